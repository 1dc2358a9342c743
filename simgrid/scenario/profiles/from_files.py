"""A profile from a file: its unit, its gaps, and whether it covers the run."""

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.series import TimeAxis, only_value_column, read_series_table, time_axis, values_along
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.times import DAY_S, show
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.shapes import Series
from simgrid.scenario.schema.profiles import FileProfile
from simgrid.scenario.timeline import start_s

_FACTORS = {"pu": 1.0, "percent": 0.01, "W": 1e-6, "kW": 1e-3, "MW": 1.0}


class ProfileFiles:
    """Reads each file once, however many profiles it holds."""

    def __init__(self, profiles: dict[str, FileProfile], time: Timeline, reading: Reading) -> None:
        self._profiles, self._time, self._reading = profiles, time, reading
        self._read: dict[tuple[object, ...], tuple[DataTable, TimeAxis] | None] = {}

    def series(self, name: str) -> Series | None:
        """In MW if the profile has a unit. None if its file has been reported as faulty."""
        profile, time = self._profiles[name], self._time
        zone = profile.zone or time.zone
        if not (found := self._table(profile, zone)):
            return None
        table, axis = found
        column = profile.column or table.find(name) or only_value_column(table, axis)
        if column is None:
            raise InputError(
                f"{table.path}: choose one of {listing(table.header, 12)} with the key `column`."
            )
        values = values_along(table, axis, column, zone)
        if np.isnan(values).all():
            raise InputError(f"{table.path}: the column '{column}' has no values.")
        if profile.normalize:
            values = values / (np.nanmax(abs(values)) or 1.0)
        per_hour = 3600 / axis.step_s if profile.unit.endswith("Wh") else 1.0
        values = values * (_FACTORS[profile.unit.removesuffix("h")] * per_hour * profile.scale)
        series = Series(axis.start_s + profile.shift_days * DAY_S, axis.step_s, values[:, None])
        series = self._complete(series, profile, f"{table.path}: '{column}'")
        self._reading.notes.append(
            f"Profile {name}: '{column}' of {profile.file}, {len(table):,} rows at {axis.step_s / 60:g} min "
            f"from {show(axis.start_s, zone)}; "
            f"in the run {series.values.min():.6g} to {series.values.max():.6g}"
            + (" MW" if has_unit(profile) else "")
            + ("." if axis.step_s == time.step_s else f", resampled to {time.step_s / 60:g} min.")
        )
        return series

    def _table(self, profile: FileProfile, zone: str) -> tuple[DataTable, TimeAxis] | None:
        key = (profile.file, profile.table_options(), profile.time_column, profile.zone, profile.label)
        if key not in self._read:
            self._read[key] = None
            wanted = [p.column or name for name, p in self._profiles.items() if p.file == profile.file]
            wanted += [profile.time_column] if profile.time_column else []
            table = read_series_table(self._reading.path(profile.file), wanted, profile.table_options())
            self._read[key] = (
                table,
                time_axis(table, profile.time_column, zone, profile.label, bool(profile.zone)),
            )
            self._reading.hashes[profile.file] = table.sha256
            self._reading.notes += table.notes
            self._reading.warnings += table.warnings
        return self._read[key]

    def _complete(self, series: Series, profile: FileProfile, what: str) -> Series:
        """The part that the run needs, without gaps."""
        time, values = self._time, series.values[:, 0]
        needed = series.rows(start_s(time), start_s(time, time.intervals))
        if profile.repeat:
            needed = range(needed.start, min(needed.stop, needed.start + len(values)))
        rows = np.arange(needed.start, needed.stop)
        at = rows % len(values) if profile.repeat else rows
        picked = np.where((at >= 0) & (at < len(values)), values[at % len(values)], np.nan)
        if (missing := np.isnan(picked)).any():
            first = show(series.start_s + rows[missing][0] * series.step_s, time.zone)
            if missing.all() or not profile.fill:
                ends = (show(series.start_s + row * series.step_s, time.zone) for row in (0, len(values)))
                raise InputError(
                    f"{what} has no value for {first}, the first of {missing.sum():,} that the run lacks. "
                    f"The file runs from {' to '.join(ends)}. "
                    + ("" if missing.all() else "The key `fill` fills gaps. ")
                    + "The keys `zone`, `label`, `shift_days` and `repeat` change which times it covers."
                )
            picked[missing] = _filled(values, at[missing], profile.fill)
            self._reading.warnings.append(
                f"{what}: {missing.sum():,} missing values from {first} on were filled ({profile.fill})."
            )
        return Series(series.start_s + needed.start * series.step_s, series.step_s, picked[:, None])


def has_unit(profile: FileProfile) -> bool:
    return profile.unit not in ("pu", "percent")


def _filled(values: Floats, rows: np.ndarray, method: str) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    if method == "linear":
        return np.interp(rows, known, values[known])
    if method == "previous":
        return values[known[(np.searchsorted(known, rows) - 1).clip(min=0)]]
    return np.zeros(len(rows))
