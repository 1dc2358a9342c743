"""A profile from a table: which rows and columns it takes, their times, and their unit."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats import series as layouts
from simgrid.formats.series import IRREGULAR, TimeAxis, stated_price_factor, stated_unit, values_along
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.times import show
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.resampling import is_absolute, only_rises, to_run
from simgrid.scenario.profiles.shapes import Series, Steps
from simgrid.scenario.schema.fields import step_seconds
from simgrid.scenario.schema.profiles import FileProfile
from simgrid.scenario.timeline import seconds

_REGISTER = re.compile(r"(?i)cumul|kumul|register|reading|counter|stand(?!ard|by)")
_TABLE_KEYS = {"file", "where", "time_column", "decimal", "date_order", "encoding", "sheet"}
_AXIS_KEYS = {*_TABLE_KEYS, "zone", "label", "start", "step", "cumulative"}


class FromFile(NamedTuple):
    """A profile that was read."""

    series: Series | Steps
    in_mw: bool
    doubt: str = ""  # a warning for the case that plants follow it


def open_table(keys: FileProfile, wanted: Collection[str], reading: Reading) -> DataTable:
    """The rows that `where` picks from a profile's table, whose header has the `wanted` names."""
    expected = [*wanted, *(keys.time_column or ()), *(keys.where or ()), *layouts.HEADER_WORDS]
    table = reading.table(keys.file, expected, keys.table_options()._replace(may_lack_header=True))
    return layouts.without_captions(table).where(keys.where or {})


def axis_of(table: DataTable, keys: FileProfile, time: Timeline) -> TimeAxis:
    """The intervals of a table's rows, from its times or else from the keys `start` and `step`."""
    zone = keys.zone or time.zone
    step_s = IRREGULAR if keys.step == "irregular" else step_seconds(keys.step) if keys.step else None
    if not keys.start:
        return layouts.time_axis(
            table,
            keys.time_column,
            zone,
            keys.label,
            bool(keys.zone),
            step_s=step_s,
            at_edges=bool(keys.cumulative),
        )
    if not step_s or keys.time_column:
        raise InputError(
            '`start` is for a plain list. It needs a `step` such as "15min", and no `time_column`.'
        )
    if len(table) <= bool(keys.cumulative):
        raise InputError(f"{table.path}: it has too few rows.")
    axis = layouts.counted_axis(
        table, seconds(keys.start, zone) - step_s * (keys.label == "end"), step_s, zone
    )
    if keys.cumulative:
        return axis._replace(
            edges_s=axis.edges_s[1:] if keys.label == "end" else axis.edges_s[:-1], at_edges=True
        )
    return axis


def unit_of(table: DataTable, column: str, keys: FileProfile) -> str:
    """The key's unit, else the one that the file states, else "pu". The table gets a note or a warning."""
    stated, what = stated_unit(table, column), f"{table.path.name} gives '{column}' in"
    if stated is None or stated == keys.unit:
        return keys.unit or "pu"
    if keys.unit:
        if keys.unit != "pu" and not keys.normalize and abs(keys.scale) == 1:
            table.warnings.append(f'{what} {stated}, but unit = "{keys.unit}" was used.')
        else:
            table.notes.append(f'{what} {stated}; unit = "{keys.unit}" was used.')
        return keys.unit
    if abs(keys.scale) != 1 and not keys.normalize:  # the scale may well be there to convert the unit
        table.warnings.append(
            f"{what} {stated}, but with `scale` and no `unit` its values multiply each element's own power. "
            f'Set unit = "{stated}", or "pu" to keep it so.'
        )
        return "pu"
    table.notes.append(f"{what} {stated}.")
    return stated


class ProfileFiles:
    """Reads each file once, however many profiles it holds."""

    def __init__(
        self,
        profiles: Mapping[str, FileProfile],
        prices: Collection[object],
        time: Timeline,
        reading: Reading,
    ) -> None:
        self._profiles, self._prices, self._time, self._reading = profiles, prices, time, reading
        self._tables: dict[str, DataTable | None] = {}
        self._axes: dict[str, TimeAxis | None] = {}

    def read(self, name: str) -> FromFile | None:
        """The profile of this name. None if its file has been reported as faulty."""
        keys = self._profiles[name]
        if (table := self._table(keys)) is None:
            return None
        try:
            return self._read(name, keys, table)
        finally:
            self._reading.notes += table.notes
            self._reading.warnings += table.warnings

    def _read(self, name: str, keys: FileProfile, table: DataTable) -> FromFile | None:
        time, zone = self._time, keys.zone or self._time.zone
        if (axis := self._axis(table, keys)) is None:
            return None
        columns = [layouts.value_column(table, axis, named, name) for named in keys.column or [""]]
        what = " + ".join(f"'{column}'" for column in columns)
        values = _added(table, axis, columns, zone)
        if keys.cumulative is None and all(map(_REGISTER.search, columns)) and only_rises(values)[0]:
            table.notes.append(
                f"{table.path.name}: {what} is read as a meter's register, since it only rises."
            )
            keys = keys.model_copy(update={"cumulative": True})
            values = _added(table, axis := axis_of(table, keys, time), columns, zone)
        units: set[str]
        if name in self._prices:
            keys, units = _as_price(table, columns[0], keys), {keys.unit or "pu"}
        else:
            units = {unit_of(table, column, keys) for column in columns}
        if len(units) > 1:
            raise InputError(f"{table.path}: {what} have different units, so they can't be added up.")
        unit, doubt = units.pop(), ""
        in_mw = is_absolute(keys, unit)
        if in_mw and not keys.unit and unit == "kW" and np.nanmax(values, initial=0) <= 1:
            doubt = f"'{name}' is read in kW, as its file says, and stays below 1 kW. "
            doubt += 'If it is the output per kW of rating, set unit = "pu".'
        series = to_run(values, axis, keys, unit, time, [f"{table.path}: {what}"], self._reading)
        table.notes.append(
            f"Profile {name}: {what} of {keys.file}, {np.count_nonzero(axis.slot >= 0):,} rows "
            f"at {axis.step_s / 60:g} min from {show(axis.start_s, zone)}"
            + (f" by {' and '.join(repr(column) for column in axis.columns)}" if axis.columns else "")
            + (", each time ending its interval" if keys.label == "end" and not axis.at_edges else "")
            + f"; in the run {series.values.min():.6g} to {series.values.max():.6g}"
            + (" MW" if in_mw else "" if name in self._prices else " times each element's own power")
            + ("." if axis.step_s == time.step_s else f", resampled to {time.step_s / 60:g} min.")
        )
        return FromFile(series, in_mw, doubt)

    def _table(self, keys: FileProfile) -> DataTable | None:
        key = repr((keys.model_dump(include=_TABLE_KEYS), keys.column is None or keys.column == ["value"]))
        if key not in self._tables:
            self._tables[key] = None
            sharing = {name: other for name, other in self._profiles.items() if other.file == keys.file}
            table = open_table(
                keys, [c for name, p in sharing.items() for c in p.column or [name]], self._reading
            )
            is_picked = keys.column and all(table.places(column) for column in keys.column)
            self._tables[key] = table if is_picked or keys.start else layouts.by_interval(table)
        return self._tables[key]

    def _axis(self, table: DataTable, keys: FileProfile) -> TimeAxis | None:
        key = repr((keys.model_dump(include=_AXIS_KEYS), id(table)))
        if key not in self._axes:
            self._axes[key] = None
            self._axes[key] = axis_of(table, keys, self._time)
        return self._axes[key]


def _added(table: DataTable, axis: TimeAxis, columns: Sequence[str], zone: str) -> Floats:
    """The sum of some columns, as [row, 1]. Tariffs' columns take turns, but registers must all be read."""
    parts = np.column_stack([values_along(table, axis, column, zone) for column in columns])
    missing = np.isnan(parts).any(axis=1) if axis.at_edges else np.isnan(parts).all(axis=1)
    return np.where(missing, np.nan, np.nansum(parts, axis=1))[:, None]


def _as_price(table: DataTable, column: str, keys: FileProfile) -> FileProfile:
    """The keys with the scale that turns the file's prices into prices per MWh. Prices may well rise."""
    factor, scale = stated_price_factor(table, column), keys.scale
    said = f"{table.path.name} gives '{column}' {'in cents ' if factor == 10 else ''}per kWh"
    if factor != 1 and "scale" not in keys.model_fields_set:
        table.notes.append(f"{said}, so it was multiplied by {(scale := factor):g}.")
    elif factor != 1 and not factor / 3 < abs(scale) < factor * 3:
        table.warnings.append(f"{said}, which calls for scale = {factor:g}, but scale = {scale:g} was used.")
    return keys.model_copy(update={"scale": scale, "cumulative": bool(keys.cumulative)})
