"""The intervals that a table's rows stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.limits import MAX_INTERVALS
from simgrid.formats.series.instants import Written, instants, without_skipped_hour, written_times
from simgrid.formats.series.stated import PVGIS_STAMP, facts
from simgrid.formats.series.time_columns import (
    end_texts,
    names_an_end,
    stated_lengths_s,
    time_columns,
    written,
)
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.times import DAY_S, offsets_s, show

IRREGULAR = 0  # as a step: each row lasts until the next
# So many equal steps in a row are a change of step, and fewer are missing rows.
_STEADY_WITHIN, _STEADY_AT_AN_END = 12, 3


class TimeAxis(NamedTuple):
    """Intervals that follow each other without a gap, and where a table's rows lie among them."""

    edges_s: Ints  # their borders, since 1970 in UTC
    step_s: int  # their usual length
    slot: Ints  # per row, its interval; -1 if it is left out
    columns: tuple[str, ...]  # those that hold the times
    at_edges: bool = False  # the rows are a register's readings, and `slot` is each one's border

    @property
    def start_s(self) -> int:
        """When the first interval starts."""
        return int(self.edges_s[0])

    @property
    def length(self) -> int:
        """How many values a column has along this axis."""
        return len(self.edges_s) - (not self.at_edges)


def counted_axis(table: DataTable, start_s: int, step_s: int, zone: str) -> TimeAxis:
    """The axis of a plain list, whose rows follow each other from a stated start. Days are local days."""
    lines = table.cells.lines
    slot = np.arange(len(table))
    if len(table.header) == 1 and len(table) and table.cells.delimiter and (np.diff(lines) == 1).any():
        slot = lines - lines[0]  # here a blank line is a missing value
    edges_s = start_s + step_s * np.arange(slot.max(initial=0) + 2)
    if step_s == DAY_S:
        offset_s = offsets_s(edges_s, zone)
        edges_s += offset_s[0] - offset_s
    return TimeAxis(edges_s, step_s, slot, ())


def time_axis(
    table: DataTable,
    time_column: str | Sequence[str] | None,
    zone: str,
    label: str | None,
    zone_is_sure: bool = False,
    *,
    step_s: int | None = None,
    at_edges: bool = False,
) -> TimeAxis:
    """Read the times, which label the "start" or the "end" of each interval. Rows may be in any order.

    A zone that the file states overrules `zone`, unless that is sure. Without `step_s` the times show the
    step, which may change within the file. With `at_edges` they are instants at any distance.
    """
    if len(table) < 2:
        raise InputError(f"{table.path}: a profile needs at least two rows, so that its step is known.")
    columns = time_columns(table, time_column)
    times = written_times(table, columns, zone, zone_is_sure)
    by_end = not at_edges and _labels_ends(times, columns, label)
    times, times_s = _from_ends(times, columns) if by_end else _from_starts(times, columns)
    if step_s and not at_edges:
        grain_s = np.gcd(step_s, 3600)
        times_s = np.round(times_s / grain_s) * grain_s
    distinct_s, row_of, place = np.unique(times_s.astype(np.int64), return_index=True, return_inverse=True)
    usual_s = step_s or _usual_step(table, distinct_s)
    slot = np.full(len(table), -1)
    if at_edges:
        slot[times.rows] = place
        return TimeAxis(distinct_s, usual_s, slot, columns, at_edges=True)
    if (
        not by_end
        and usual_s == 3600
        and (PVGIS_STAMP.fullmatch(times.texts[0]) or "nsrdb" in _source(table))
    ):
        if past_s := int(times.stamps.clock_s[0] % 3600):
            table.notes.append(f"{table.path.name}: a value at {past_s // 60} min past stands for that hour.")
        distinct_s -= past_s
    lengths_s = _lengths(times, columns, distinct_s, row_of, step_s, by_end)
    starts_s = distinct_s - lengths_s * by_end
    edges_s = _edges(table, starts_s, lengths_s)
    slot[times.rows] = np.searchsorted(edges_s, starts_s)[place]
    return TimeAxis(edges_s, usual_s, slot, columns)


def _source(table: DataTable) -> str:
    return facts(table).get("source", "").casefold()


def _labels_ends(times: Written, columns: Sequence[str], label: str | None) -> bool:
    table, name = times.table, written(times.table, columns[-1])
    if times.counted:
        return False
    if names_an_end(name) and label == "start":
        table.warnings.append(f"{table.path.name}: '{name}' names ends, but label = \"start\" was used.")
    if label:
        return label == "end"
    if names_an_end(name):
        table.notes.append(f"{table.path.name}: each time is its interval's end, as '{name}' says.")
        return True
    first_s, second_s, last_s = np.sort(times.stamps.clock_s)[[0, min(1, len(table) - 1), -1]]
    if 0 < first_s % DAY_S == second_s - first_s and last_s % DAY_S == 0:
        table.warnings.append(
            f"{table.path.name}: its times run from one step after midnight to midnight, as the ends of "
            "intervals do. They were taken as starts; the key `label` says which they are."
        )
    return False


def _from_starts(times: Written, columns: Sequence[str]) -> tuple[Written, Floats]:
    times = without_skipped_hour(times, columns)
    return times, instants(times.table, times.stamps, times.zone)


def _from_ends(times: Written, columns: Sequence[str]) -> tuple[Written, Floats]:
    """At a clock change, some meters write an end on the old clock and others on the new."""
    step_s, on_old_clock = _usual_step(times.table, times.stamps.clock_s), None
    try:
        if step_s <= 3600:
            kept = without_skipped_hour(times, columns, step_s)
            starts = kept.stamps._replace(clock_s=kept.stamps.clock_s - step_s)
            on_old_clock = kept, (ends_s := instants(kept.table, starts, kept.zone) + step_s)
            if len(np.unique(ends_s)) == len(ends_s) == np.ptp(ends_s) / step_s + 1:
                return on_old_clock
    except InputError:
        pass
    try:
        on_new_clock = times, instants(times.table, times.stamps, times.zone)
    except InputError:
        return on_old_clock or _from_starts(times, columns)
    # The right reading leaves no time twice and opens no gap.
    readings = [on_new_clock, on_old_clock or on_new_clock]
    return min(readings, key=lambda found: np.count_nonzero(np.diff(np.sort(found[1])) != step_s))


def _usual_step(table: DataTable, times_s: np.ndarray) -> int:
    steps, counts = np.unique(_by_calendar(np.diff(np.unique(times_s))), return_counts=True)
    if not steps.size:
        raise InputError(
            f"{table.path}: all rows have the same time. If a second column has the time of day, "
            'name both with the key time_column = ["date", "clock"].'
        )
    return int(steps[counts.argmax()])


def _by_calendar(gaps_s: np.ndarray) -> np.ndarray:
    """Days of 23 and 25 hours count as whole days."""
    days_s = np.round(gaps_s / DAY_S).astype(np.int64) * DAY_S
    return np.where((days_s > 0) & (abs(gaps_s - days_s) == 3600), days_s, gaps_s)


def _lengths(
    times: Written, columns: Sequence[str], times_s: Ints, row_of: Ints, step_s: int | None, by_end: bool
) -> Ints:
    """How long the interval at each of the rising `times_s` lasts. `row_of` has a row with each time."""
    table, way = times.table, -1 if by_end else 1
    times_s, row_of = times_s[::way], row_of[::way]  # from its end, an interval reaches backwards
    gaps_s = abs(np.diff(times_s))
    if not gaps_s.size:
        raise InputError(f"{table.path}: all rows have the same time.")
    if step_s is None and gaps_s.min() > 27 * DAY_S and gaps_s.max() < 35 * DAY_S:
        table.notes.append(f"{table.path.name}: each row is a month.")
        return np.append(gaps_s, _month_s(int(times_s[-1]), times.zone, way))[::way]
    if step_s == IRREGULAR:
        return np.append(gaps_s, gaps_s[-1])[::way]

    nominal_s = _by_calendar(gaps_s)
    steady = nominal_s == step_s if step_s else _steady(nominal_s, _usual_step(table, times_s))
    if not step_s and not by_end and not steady.all() and (ends := end_texts(table, columns, times.texts)):
        for day_first in (True, False):
            steady |= stated_lengths_s(times.texts, ends, day_first)[row_of[:-1]] == nominal_s
    # A row before a gap, and the last one, last as long as their neighbours.
    known = np.flatnonzero(steady)
    steps_s = nominal_s[known] if known.size else np.array([step_s])
    following = np.searchsorted(known, np.arange(len(times_s)))
    before_s, after_s = steps_s[(following - 1).clip(min=0)], steps_s[following.clip(max=len(steps_s) - 1)]
    lengths_s = np.where(np.append(nominal_s >= before_s[:-1], True), before_s, after_s)
    unit_s = np.gcd(before_s, after_s)[:-1]
    if (
        off := ~steady & ((nominal_s < lengths_s[:-1]) | ((nominal_s % unit_s > 0) & (gaps_s % unit_s > 0)))
    ).any():
        at = int(off.argmax())
        raise InputError(
            f"{table.place(row_of[at + 1])}: {show(times_s[at + 1], times.zone)} is off the file's step of "
            f'{lengths_s[at] / 60:g} min. The key `step` rounds the times to a step such as "15min", or with '
            '"irregular" lets each row last until the next; a meter\'s register takes cumulative = true.'
        )
    if (lengths_s % DAY_S == 0).any():  # from one local midnight to another
        offset_s = offsets_s(times_s, times.zone)
        change_s = way * (offset_s - offsets_s(times_s + way * lengths_s, times.zone))
        lengths_s = lengths_s + change_s * ((lengths_s % DAY_S == 0) & ((times_s + offset_s) % DAY_S == 0))
    lengths_s[:-1] = np.where(steady, gaps_s, np.minimum(lengths_s[:-1], gaps_s))
    _tell_changes(times, _by_calendar(lengths_s)[::way], times_s[::way])
    return lengths_s[::way]


def _steady(gaps_s: Ints, usual_s: int) -> Bools:
    """Which distances between rows are the file's step there, and not missing rows."""
    starts = np.flatnonzero(np.diff(gaps_s, prepend=-1))
    counts = np.diff(starts, append=len(gaps_s))
    needed = np.full(len(starts), _STEADY_WITHIN)
    needed[[0, -1]] = _STEADY_AT_AN_END
    long_enough = np.repeat(counts >= needed, counts)
    # The finest step is the step wherever it shows; a coarser one could be a few missing rows.
    finest_s = min(usual_s, gaps_s[long_enough].min(initial=usual_s))
    if not long_enough[gaps_s == usual_s].any():
        return long_enough | (gaps_s == usual_s) | (gaps_s == finest_s)
    steady = long_enough | (gaps_s == finest_s)
    last = np.maximum.accumulate(np.where(steady, np.arange(len(gaps_s)), steady.argmax()))
    return steady | (gaps_s == gaps_s[last])


def _tell_changes(times: Written, lengths_s: Ints, times_s: Ints) -> None:
    table, changes = times.table, np.flatnonzero(np.diff(lengths_s)) + 1
    if changes.size:
        at, more = changes[0], f", and {len(changes) - 1:,} more times later" if len(changes) > 1 else ""
        (table.warnings if more else table.notes).append(
            f"{table.path.name}: the step changes from {lengths_s[at - 1] / 60:g} to {lengths_s[at] / 60:g} "
            f"min at {show(times_s[at], times.zone)}{more}. If rows are missing instead, give the key `step`."
        )


def _month_s(time_s: int, zone: str, way: int) -> int:
    """The length of the month that starts at a time, or with `way` −1 that ends at it."""
    import pandas as pd

    clock = pd.Timestamp(time_s + offsets_s(np.array([time_s]), zone)[0], unit="s")
    other = (clock + pd.DateOffset(months=way)).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return abs(round(other.timestamp()) - time_s)


def _edges(table: DataTable, starts_s: Ints, lengths_s: Ints) -> Ints:
    """The borders of the rows' intervals, with each gap cut into intervals like the one before it."""
    ends_s = starts_s + lengths_s
    pieces = np.append(1 - (ends_s[:-1] - starts_s[1:]) // lengths_s[:-1], 2)
    if pieces.sum() > MAX_INTERVALS:
        raise InputError(f"{table.path}: its times span more than the limit of {MAX_INTERVALS:,} intervals.")
    within = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.repeat(starts_s, pieces) + within * np.repeat(lengths_s, pieces)
