"""From the values in a table to a series that covers the run: registers, units, gaps and repetition.

Every step works on [row, column] arrays, so that many meters pass through at once.
"""

from collections.abc import Sequence

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.limits import MAX_INTERVALS
from simgrid.formats.series import TimeAxis
from simgrid.formats.tables.times import DAY_S, offsets_s, show
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.shapes import Series, Steps
from simgrid.scenario.schema.profiles import FileProfile
from simgrid.scenario.timeline import start_s

_FACTORS = {"pu": 1.0, "percent": 0.01, "W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3}
_RISES_OF_A_REGISTER = 5  # fewer may be chance
_FIRST_ROWS = 100  # in which any other series falls at least once


def is_absolute(keys: FileProfile, unit: str) -> bool:
    """Whether the series is a power in MW, and not relative to an element's own power."""
    return unit not in ("pu", "percent") and not (keys.normalize and keys.unit is None)


def to_run(
    values: Floats,
    axis: TimeAxis,
    keys: FileProfile,
    unit: str,
    time: Timeline,
    names: Sequence[str],
    reading: Reading,
) -> Series | Steps:
    """The columns of `values` for the whole run, without gaps; in MW if `is_absolute`.

    `values` lies along the axis, has NaN for what is missing, and is overwritten. `names` says in messages
    what each column is.
    """
    if (empty := np.isnan(values).all(axis=0)).any():
        raise InputError(f"{listing(np.array(names)[empty])} has no values.")
    edges_s = axis.edges_s + keys.shift_days * DAY_S
    if axis.at_edges:
        if unit.endswith("W"):
            raise InputError(
                f'{names[0]} is a register, so its `unit` should be one of energy, such as "kWh".'
            )
        values = _differences(values, edges_s, time, names, reading)
    elif keys.cumulative is None and (rising := only_rises(values)).any():
        reading.warnings.append(
            f"{listing(np.array(names)[rising])} only ever rises, as a meter's register does. If it is one, "
            "set cumulative = true; if not, cumulative = false ends this warning."
        )
    lengths_s = np.diff(edges_s)
    if (axis.at_edges or unit.endswith("Wh")) and (lengths_s != axis.step_s).any():
        values *= (axis.step_s / lengths_s)[:, None]  # energy per usual step
    if keys.normalize:
        peak = np.fmax(np.fmax.reduce(values), -np.fmin.reduce(values))
        values /= np.where(peak > 0, peak, 1.0)
    if is_absolute(keys, unit):
        values *= (
            _FACTORS[unit.removesuffix("h")] * (3600 / axis.step_s if unit[-1] == "h" else 1) * keys.scale
        )
    else:
        values *= (1.0 if keys.normalize and not keys.unit else _FACTORS[unit]) * keys.scale
    if keys.repeat:
        return _repeated(values, edges_s, keys, time, names, reading)
    covered_s = edges_s[[0, -1]]
    values, edges_s = _padded(values, edges_s, time)
    first = np.searchsorted(edges_s, start_s(time), side="right") - 1
    last = np.searchsorted(edges_s, start_s(time, time.intervals))
    _fill(values, edges_s, slice(first, last), covered_s, keys, time, names, reading)
    return _series(values[first:last], edges_s[first : last + 1])


def only_rises(values: Floats) -> Bools:
    """Which columns look like a register: they rise, and fall at most once for a hundred rises."""
    start = values[:_FIRST_ROWS]
    rising = np.array(~(start < np.fmax.accumulate(start)).any(axis=0))
    for column in np.flatnonzero(rising):
        changes = np.diff(values[~np.isnan(values[:, column]), column])
        rises = np.count_nonzero(changes > 0)
        rising[column] = rises >= _RISES_OF_A_REGISTER and rises >= 100 * np.count_nonzero(changes < 0)
    return rising


def _differences(
    readings: Floats, edges_s: Ints, time: Timeline, names: Sequence[str], reading: Reading
) -> Floats:
    """The energy between a register's readings. What is metered across missing ones is spread evenly."""
    in_run = (edges_s[1:] > start_s(time)) & (edges_s[:-1] < start_s(time, time.intervals))
    spread = np.diff(edges_s) > 2 * np.median(np.diff(edges_s))
    for column in np.flatnonzero(np.isnan(readings).any(axis=0)):
        known = ~np.isnan(readings[:, column])
        readings[:, column] = np.interp(edges_s, edges_s[known], readings[known, column], np.nan, np.nan)
        spread |= ~known[1:] & ~np.isnan(readings[1:, column])
    if (spread := spread & in_run).any():
        reading.warnings.append(
            f"{listing(names, 2)}: readings are missing after {show(edges_s[spread.argmax()], time.zone)}. "
            "The energy metered across each gap was spread evenly over it."
        )
    energy = np.diff(readings, axis=0)
    falls = energy < 0
    # A net meter runs backwards whenever it exports, and any other only when it is swapped or reset.
    resets = falls & (readings[1:] < readings[:-1] / 2) & (readings[1:] >= 0)
    resets &= -energy > 2 * np.fmax.reduce(energy)
    energy[resets] = np.nan
    for found, cause in (
        (resets, "starts anew at {}, so that interval has no value."),
        (falls & ~resets, "runs backwards at {}, which counts as negative power."),
    ):
        if (found := found & in_run[:, None]).any():
            at = show(edges_s[found.any(axis=1).argmax()], time.zone)
            reading.warnings.append(
                f"{listing(np.array(names)[found.any(axis=0)])}: the register {cause.format(at)}"
            )
    return energy


def _series(values: Floats, edges_s: Ints) -> Series | Steps:
    lengths_s = np.diff(edges_s)
    if (lengths_s == lengths_s[0]).all():
        return Series(int(edges_s[0]), int(lengths_s[0]), values)
    return Steps(edges_s, values)


def _padded(values: Floats, edges_s: Ints, time: Timeline) -> tuple[Floats, Ints]:
    """With missing values before and after, as far as the run reaches."""
    first_s, last_s = edges_s[1] - edges_s[0], edges_s[-1] - edges_s[-2]
    before = max(-((start_s(time) - edges_s[0]) // first_s), 0)
    after = max(-((edges_s[-1] - start_s(time, time.intervals)) // last_s), 0)
    if not before and not after:
        return values, edges_s
    outside = edges_s[0] >= start_s(time, time.intervals) or edges_s[-1] <= start_s(time)
    if outside or before + after > MAX_INTERVALS:  # one long interval says the same
        first_s, last_s, before, after = before * first_s, after * last_s, min(before, 1), min(after, 1)
    added_s = (
        edges_s[0] - first_s * np.arange(before, 0, -1),
        edges_s[-1] + last_s * np.arange(1, after + 1),
    )
    padded = np.pad(values, ((before, after), (0, 0)), constant_values=np.nan)
    return padded, np.concatenate([added_s[0], edges_s, added_s[1]])


def _repeated(
    values: Floats, edges_s: Ints, keys: FileProfile, time: Timeline, names: Sequence[str], reading: Reading
) -> Series | Steps:
    pattern = Steps(edges_s, values)
    if keys.repeat == "local":
        # The end is on the clock of the last interval, even if the clocks change just then.
        clock_s = edges_s + offsets_s(edges_s - (edges_s == edges_s[-1]), time.zone)
        if (length_s := clock_s[-1] - clock_s[0]) % DAY_S:
            raise InputError(
                f'{names[0]} covers {length_s / 3600:g} h, and repeat = "local" needs whole days.'
            )
        pattern = Steps(np.maximum.accumulate(clock_s), values, time.zone)
    last_s = min(start_s(time, time.intervals), start_s(time) + 2 * int(edges_s[-1] - edges_s[0]))
    needed = np.unique(pattern.pieces(np.array([start_s(time), last_s]))[1])
    _fill(values, edges_s, needed, edges_s[[0, -1]], keys, time, names, reading)
    values[np.isnan(values)] = 0.0  # the run doesn't reach these
    return pattern if pattern.zone else _series(values, edges_s)


def _fill(
    values: Floats,
    edges_s: Ints,
    needed: slice | Ints,
    covered_s: Ints,
    keys: FileProfile,
    time: Timeline,
    names: Sequence[str],
    reading: Reading,
) -> None:
    """Fill the gaps in the rows that the run needs, or refuse them. `covered_s` is the file's range."""
    missing, rows = np.isnan(values[needed]), np.arange(len(values))[needed]
    if not missing.any():
        return
    unfillable = missing.all(axis=0) if keys.fill else missing.any(axis=0)
    if unfillable.any():
        gaps = missing[:, unfillable.argmax()]
        first_s = edges_s[rows[gaps][0]] if keys.repeat or not gaps.all() else start_s(time)
        count = (
            "nor for any other time of the run"
            if gaps.all()
            else f"the first of {gaps.sum():,} that the run lacks"
        )
        others = np.array(names)[unfillable][1:]
        raise InputError(
            f"{names[int(unfillable.argmax())]} has no value for {show(first_s, time.zone)}, {count}. "
            f"The file runs from {' to '.join(show(end_s, time.zone) for end_s in covered_s)}. "
            + ("" if gaps.all() else "The key `fill` fills gaps. ")
            + "The keys `zone`, `label`, `shift_days` and `repeat` change which times it covers."
            + (f" Values are also missing in {listing(others)}." if others.size else "")
        )
    middles_s = (edges_s[:-1] + edges_s[1:]) / 2
    columns = np.flatnonzero(missing.any(axis=0))
    for column in columns:
        gaps, known = rows[missing[:, column]], np.flatnonzero(~np.isnan(values[:, column]))
        if keys.fill == "linear":
            values[gaps, column] = np.interp(middles_s[gaps], middles_s[known], values[known, column])
        elif keys.fill == "previous":
            values[gaps, column] = values[known[(np.searchsorted(known, gaps) - 1).clip(min=0)], column]
        else:
            values[gaps, column] = 0.0
    first = show(edges_s[rows[missing.any(axis=1).argmax()]], time.zone)
    reading.warnings.append(
        f"{listing(np.array(names)[columns])}: {missing.sum():,} missing values from {first} on were filled "
        f"({keys.fill})."
    )
