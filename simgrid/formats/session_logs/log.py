"""From the table of a session log to sessions: where they are, what they ask for, and at which power."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple, TypeVar

import numpy as np

from simgrid._arrays import Floats, Ints, Texts
from simgrid.errors import suggest
from simgrid.formats.buses import BusFinder
from simgrid.formats.series.stated import unit_in
from simgrid.formats.session_logs import acn
from simgrid.formats.session_logs.layouts import Columns, Layout, layout_of
from simgrid.formats.session_logs.rows import LogTable
from simgrid.formats.session_logs.stays import stay_times
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.numbers import readings
from simgrid.grid.table import Table, column

Value = TypeVar("Value")

_KWH = {"kwh": 1e-3, "mwh": 1.0, "wh": 1e-6}
_KW = {"kw": 1e-3, "mw": 1.0, "w": 1e-6}
_SLOWEST_STATION_KW = 3.68  # 16 A at 230 V
_FASTEST_CAR_KW = 400.0  # about the most that chargers for cars give
_LONGEST_USUAL_STAY_DAYS = 14
_STATION_QUANTILE = 0.95  # of its sessions' mean powers; the very highest are often faults of the clock


@dataclass(frozen=True, eq=False)
class LoggedSessions(Table):
    """Times are seconds since 1970 in UTC."""

    ev: Texts = column(str)
    node: Ints = column(np.int64)
    arrival_s: Floats = column(float)
    departure_s: Floats = column(float)
    declared_departure_s: Floats = column(float)
    energy_mwh: Floats = column(float)  # into the battery
    max_charge_mw: Floats = column(float)
    arrival_mwh: Floats = column(float, 0.0)
    capacity_mwh: Floats = column(float, np.nan)  # NaN: just enough for the request
    max_discharge_mw: Floats = column(float, 0.0)
    min_mwh: Floats = column(float, 0.0)
    station: Texts = column(str, "")
    wiring: Ints = column(np.int64, -1)  # for the scenario to fill in


class LogOptions(NamedTuple):
    """What a log itself may leave open. In the tables by station, `*` and `?` are wildcards."""

    zone: str | None  # of times without an offset, if the scenario names one for the log
    local_zone: str
    stations: Mapping[str, str]  # the bus of each
    station_kw: Mapping[str, float]
    columns: Columns
    charge_efficiency: float = 1.0
    metered: bool | None = None  # None: all layouts are but simgrid's own
    use_requests: bool = False  # ACN-Data: what the driver asked for, not what was delivered
    skip_bad_rows: bool = False


def read_sessions(source: DataTable, finder: BusFinder, options: LogOptions) -> LoggedSessions:
    """The sessions of a log. Faulty rows are all named, or skipped; remarks are added to the table's."""
    table = LogTable(source)
    layout = layout_of(table, options.columns)
    own = layout.kind == "own"
    metered = not own if options.metered is None else options.metered
    station, ev, node = _places(table, layout, finder, options)
    given_zone = None if layout.kind == "ElaadNL" else options.zone
    usual_zone = "UTC" if layout.kind in ("ElaadNL", "ACN-Data") else options.local_zone
    arrival_s, departure_s, declared_s = stay_times(table, layout, given_zone, usual_zone)
    logged_mwh = _quantity(table, layout, "energy", _KWH)
    asked_mwh = _requests_mwh(table, logged_mwh) if options.use_requests else logged_mwh
    rated_mw = np.array(by_station(station, options.station_kw, np.nan)) * 1e-3
    must_give_power = not metered and layout.kind != "ACN-Data" and not options.station_kw
    capacity_mwh = _quantity(table, layout, "capacity", _KWH, np.nan)
    soc = table.numbers(layout.name("arrival_soc"), np.nan)
    sessions = LoggedSessions.of(
        len(table),
        ev=ev,
        node=node,
        station=station,
        arrival_s=arrival_s,
        departure_s=departure_s,
        declared_departure_s=declared_s if own else np.where(declared_s > arrival_s, declared_s, departure_s),
        energy_mwh=asked_mwh * (options.charge_efficiency if metered else 1.0),
        max_charge_mw=_quantity(table, layout, "max_charge", _KW, None if must_give_power else rated_mw),
        arrival_mwh=_quantity(table, layout, "arrival", _KWH, np.nan_to_num(soc * capacity_mwh)),
        capacity_mwh=capacity_mwh,
        max_discharge_mw=_quantity(table, layout, "max_discharge", _KW, 0.0),
        min_mwh=_quantity(table, layout, "min", _KWH, 0.0),
    )
    if layout.kind == "ACN-Data" and not metered:
        unrated = np.isnan(sessions.max_charge_mw)
        sessions = sessions.changed(
            max_charge_mw=np.where(unrated, acn.CHARGER_KW / 1e3, sessions.max_charge_mw)
        )
    if not metered and not must_give_power:
        table.refuse(np.isnan(sessions.max_charge_mw), "neither the row nor ev.max_charge_kw gives a power.")
    _refuse_impossible(table, sessions, soc, own)
    if own:
        table.check_other_columns()
    kept = table.good_rows(options.skip_bad_rows, logged_mwh * 1e3)
    if (instant := kept & (departure_s == arrival_s)).any():
        table.notes.append(
            f"{table.path.name}: {instant.sum():,} sessions that end as they begin, with "
            f"{logged_mwh[instant].sum() * 1e3:,.6g} kWh, are left out."
        )
    kept &= ~instant
    sessions = sessions.take(kept)
    if metered:
        sessions = _with_metered_power(table, layout, sessions, station[kept], logged_mwh[kept])
    _doubt(table, sessions, table.cells.lines[kept])
    return sessions


def _places(
    table: DataTable, layout: Layout, finder: BusFinder, options: LogOptions
) -> tuple[Texts, Texts, Ints]:
    """Each session's station, EV and node. Where a log knows no cars, each connector stands for one."""
    own = layout.kind == "own"
    has_bus, has_station = (bool(table.find(layout.name(key))) for key in ("bus", "station"))
    by_bus = (
        (has_bus and "station" not in layout.columns) or "bus" in layout.columns or (own and not has_station)
    )
    station = table.texts(layout.name("station"), required=has_station and not by_bus)
    buses = table.texts(layout.name("bus")) if by_bus else _buses_of(table, station, options.stations)
    if not by_bus and not has_station and "*" not in options.stations:
        table.problems.append(
            f"{table.path}: no column is known to say where a session is. Name `station` or `bus` in "
            'ev.columns, or put all at one bus with ev.stations = { "*" = BUS }.'
        )
    ev = table.texts(layout.name("ev"), required=own)
    if not own:
        where = np.where(station == "", np.char.add("at ", buses), station)
        plug = table.texts(layout.name("connector"), required=False)
        ev = np.where(ev == "", np.where(plug == "", where, np.char.add(np.char.add(where, "/"), plug)), ev)
    return station, ev, finder.nodes(table, buses)


def by_station(stations: Texts, values: Mapping[str, Value], otherwise: Value) -> list[Value]:
    """Each row's value: that of its station's name, else of the first pattern that fits, else of "*"."""
    patterns = sorted((key for key in values if "*" in key or "?" in key), key=lambda key: key == "*")
    found = {
        name: values.get(name, next((values[p] for p in patterns if fnmatchcase(name, p)), otherwise))
        for name in set(stations.tolist())
    }
    return [found[name] for name in stations.tolist()]


def _buses_of(table: DataTable, stations: Texts, mapping: Mapping[str, str]) -> Texts:
    buses = np.array(by_station(stations, mapping, ""), str)
    unknown = (buses == "") & (stations != "")
    said = {
        name: f"station '{name}' has no bus in ev.stations.{suggest(name, mapping)}"
        for name in set(stations[unknown].tolist())
    }
    causes = [said.get(name, "") for name in stations.tolist()]
    first = np.zeros(len(stations), bool)
    first[np.unique(stations, return_index=True)[1]] = True
    # Each station is named once before any is named again.
    table.refuse(unknown & first, "{}", causes)
    table.refuse(unknown & ~first, "its station has no bus in ev.stations either.")
    return buses


def _quantity(
    table: DataTable,
    layout: Layout,
    stem: str,
    units: Mapping[str, float],
    default: float | Floats | None = None,
) -> Floats:
    """In MW or MWh, from the column that is named for `stem` in any of the units."""
    for unit, factor in units.items():
        if names := layout.columns.get(f"{stem}_{unit}"):
            if (stated := unit_in(names[0])) and stated.lower() in set(units) - {unit}:
                table.warnings.append(
                    f"{table.path}: {names[0]} states {stated}, but ev.columns names it as {stem}_{unit}."
                )
            return table.numbers(names[0], None if default is None else default / factor) * factor
    return table.quantity(stem, units, default)


def _requests_mwh(table: DataTable, delivered_mwh: Floats) -> Floats:
    """What ACN-Data's drivers asked for, where they did."""
    if table.find("kWhRequested"):
        return table.numbers("kWhRequested", delivered_mwh * 1e3) * 1e-3
    cells = acn.last_input(table.texts("userInputs", required=False), "kWhRequested")
    asked_kwh = np.array([readings(cell).point for cell in cells.tolist()], dtype=float)
    return np.where(np.isnan(asked_kwh), delivered_mwh, asked_kwh * 1e-3)


def _with_metered_power(
    table: DataTable, layout: Layout, sessions: LoggedSessions, station: Texts, metered_mwh: Floats
) -> LoggedSessions:
    """Give every session a power, and at least the mean power that its meter shows."""
    mean_mw = metered_mwh * 3600 / (sessions.departure_s - sessions.arrival_s)
    power_mw, name = sessions.max_charge_mw.copy(), table.path.name
    if (unrated := np.isnan(power_mw)).any():
        is_acn = layout.kind == "ACN-Data"
        least_kw = acn.CHARGER_KW if is_acn else _SLOWEST_STATION_KW
        for one in np.unique(station[unrated]):
            shown_mw = np.quantile(mean_mw[station == one], _STATION_QUANTILE, method="higher")
            power_mw[unrated & (station == one)] = max(shown_mw, least_kw * 1e-3)
        (table.notes if is_acn else table.warnings).append(
            f"{name}: chargers are taken to give {least_kw} kW, or the mean power that the fastest "
            f"{1 - _STATION_QUANTILE:.0%} of their sessions reach, which is up to "
            f"{power_mw[unrated].max() * 1e3:.4g} kW. "
            "The key ev.max_charge_kw sets it, for all or by station."
        )
    if (faster := mean_mw > power_mw * (1 + 1e-9)).any():
        table.notes.append(
            f"{name}: {faster.sum():,} sessions metered more than their charger's power gives in their stay, "
            f"so they get their own mean power, up to {mean_mw[faster].max() * 1e3:.4g} kW."
        )
    return sessions.changed(max_charge_mw=np.maximum(power_mw, mean_mw))


def _doubt(table: DataTable, sessions: LoggedSessions, lines: Ints) -> None:
    """Warn of what looks like a slip of units or dates."""
    power_kw = sessions.max_charge_mw * 1e3
    for what, values, unit, low, high in (
        ("energy", sessions.energy_mwh * 1e3, "kWh", 0.1, 1000),
        ("charging power", power_kw, "kW", 0.5, 1500),
    ):
        if (values > 0).any() and not low <= (usual := np.median(values[values > 0])) <= high:
            table.warnings.append(
                f"{table.path}: the usual {what} of a session is {usual:g} {unit}. Is the unit right?"
            )
    if len(sessions) and np.median(power_kw) < _FASTEST_CAR_KW < power_kw.max():
        table.warnings.append(
            f"{table.path}: {(power_kw > _FASTEST_CAR_KW).sum():,} sessions charge at over "
            f"{_FASTEST_CAR_KW:g} kW, up to {power_kw.max():,.0f} kW in {table.row_word} "
            f"{lines[power_kw.argmax()]}. Are their times and energies right?"
        )
    days = (sessions.departure_s - sessions.arrival_s) / 86_400
    if (long := days > _LONGEST_USUAL_STAY_DAYS).any():
        table.warnings.append(
            f"{table.path}: {long.sum():,} sessions last over {_LONGEST_USUAL_STAY_DAYS} days, the first in "
            f"{table.row_word} {lines[long][0]}. Has the export swapped the day and the month of some dates?"
        )


def _refuse_impossible(table: DataTable, sessions: LoggedSessions, soc: Floats, own: bool) -> None:
    """Operators' logs do have stays of no length, and a card that is in use at two places."""
    arrival_s, departure_s, capacity_mwh = sessions.arrival_s, sessions.departure_s, sessions.capacity_mwh
    if own:
        table.refuse(departure_s <= arrival_s, "the departure is not after the arrival.")
    table.refuse(departure_s < arrival_s, "the departure is before the arrival.")
    table.refuse(sessions.declared_departure_s < arrival_s, "the declared departure is before the arrival.")
    table.refuse((soc < 0) | (soc > 1), "arrival_soc must lie between 0 and 1.")
    table.refuse(~np.isnan(soc) & np.isnan(capacity_mwh), "arrival_soc needs capacity_kwh.")
    fullest_mwh = np.maximum(sessions.arrival_mwh + sessions.energy_mwh, sessions.min_mwh)
    table.refuse(fullest_mwh > capacity_mwh * (1 + 1e-9), "the energy doesn't fit into capacity_kwh.")
    _refuse_negative(table, sessions)
    if own:
        _refuse_overlaps(table, sessions)


def _refuse_negative(table: DataTable, sessions: LoggedSessions) -> None:
    for name, values in sessions.columns().items():
        if name.endswith(("_mw", "_mwh")):
            table.refuse(values < 0, f"{name.replace('_mw', '_kw')} is negative.")


def _refuse_overlaps(table: DataTable, sessions: LoggedSessions) -> None:
    last_to_leave: dict[str, int] = {}
    other_line = np.zeros(len(sessions), np.int64)
    for row in np.argsort(sessions.arrival_s, kind="stable").tolist():
        before = last_to_leave.setdefault(sessions.ev[row], row)
        if before != row and sessions.arrival_s[row] < sessions.departure_s[before]:
            other_line[row] = table.cells.lines[before]
        if sessions.departure_s[row] > sessions.departure_s[before]:
            last_to_leave[sessions.ev[row]] = row
    cause = f"this session overlaps the same EV's session in {table.row_word} {{}}."
    table.refuse((other_line > 0) & (sessions.ev != ""), cause, other_line)
