"""Logs of charging sessions: simgrid's own table, ElaadNL's and ACN-Data's exports."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints, Texts
from simgrid.errors import InputError, suggest
from simgrid.formats.buses import BusFinder
from simgrid.formats.tables import DataTable, TableOptions, read_table
from simgrid.formats.tables.cells import Cells
from simgrid.formats.tables.times import to_utc
from simgrid.formats.text import decode, read_bytes
from simgrid.grid.table import Table, column

_KWH = {"kwh": 1e-3, "mwh": 1.0, "wh": 1e-6}
_KW = {"kw": 1e-3, "mw": 1.0, "w": 1e-6}
_HEADER_WORDS = (
    *("ev", "bus", "station", "arrival", "departure", "energy_kwh", "max_charge_kw"),
    *("TransactionId", "ChargePoint", "UTCTransactionStart", "UTCTransactionStop", "TotalEnergy"),
)
# ACN-Data doesn't record it; its chargers give 32 A at 208 V.
_ACN_CHARGER_KW = 6.656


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


class LogOptions(NamedTuple):
    """What a log itself may leave open."""

    zone: str
    stations: Mapping[str, object]  # bus by station; "*" stands for all others
    max_charge_kw: float | None = None
    charge_efficiency: float = 1.0
    use_requests: bool = False  # ACN-Data: what the driver asked for, not what was delivered
    table: TableOptions = TableOptions()


class SessionLog(NamedTuple):
    sessions: LoggedSessions
    sha256: str
    notes: list[str]
    warnings: list[str]


def read_session_log(path: Path, finder: BusFinder, options: LogOptions) -> SessionLog:
    """Read a log in any of the three formats, naming every faulty row."""
    if path.suffix.lower() == ".json":
        table = _acn_table(path, options.use_requests)
        if options.max_charge_kw is None:
            options = options._replace(max_charge_kw=_ACN_CHARGER_KW)
            table.notes.append(
                f"{path.name}: chargers are taken to give {_ACN_CHARGER_KW} kW (ev.max_charge_kw)."
            )
        sessions = _export(table, finder, options, _ACN_COLUMNS)
    else:
        table = read_table(path, _HEADER_WORDS, options.table)
        is_elaad = table.find(_ELAAD_COLUMNS.arrival)
        sessions = (
            _export(table, finder, options, _ELAAD_COLUMNS) if is_elaad else _own(table, finder, options)
        )
    table.finish()
    warnings = table.warnings
    for what, values, low, high in (
        ("energy", sessions.energy_mwh * 1e3, 0.1, 1000),
        ("charging power", sessions.max_charge_mw * 1e3, 0.5, 1500),
    ):
        if (values > 0).any() and not low <= (usual := np.median(values[values > 0])) <= high:
            unit = "kWh" if what == "energy" else "kW"
            warnings.append(f"{path}: the usual {what} of a session is {usual:g} {unit}. Is the unit right?")
    return SessionLog(sessions, table.sha256, table.notes, warnings)


def _own(table: DataTable, finder: BusFinder, options: LogOptions) -> LoggedSessions:
    by_station = table.find("bus", "station") == "station"
    buses = _buses_of(table, table.texts("station"), options.stations) if by_station else table.texts("bus")
    arrival_s, departure_s, declared_s = _times(
        table, options.zone, "arrival", "departure", "declared_departure"
    )
    capacity_mwh, soc = table.quantity("capacity", _KWH, np.nan), table.numbers("arrival_soc", np.nan)
    default_mw = None if options.max_charge_kw is None else options.max_charge_kw * 1e-3
    sessions = LoggedSessions.of(
        len(table),
        ev=table.texts("ev"),
        node=finder.nodes(table, buses),
        arrival_s=arrival_s,
        departure_s=departure_s,
        declared_departure_s=declared_s,
        energy_mwh=table.quantity("energy", _KWH),
        max_charge_mw=table.quantity("max_charge", _KW, default_mw),
        arrival_mwh=table.quantity("arrival", _KWH, np.nan_to_num(soc * capacity_mwh)),
        capacity_mwh=capacity_mwh,
        max_discharge_mw=table.quantity("max_discharge", _KW, 0.0),
        min_mwh=table.quantity("min", _KWH, 0.0),
    )
    table.refuse(departure_s <= arrival_s, "the departure is not after the arrival.")
    table.refuse(
        declared_s < np.minimum(arrival_s, departure_s), "the declared departure is before the arrival."
    )
    table.refuse((soc < 0) | (soc > 1), "arrival_soc must lie between 0 and 1.")
    table.refuse(~np.isnan(soc) & np.isnan(capacity_mwh), "arrival_soc needs capacity_kwh.")
    fullest_mwh = np.maximum(sessions.arrival_mwh + sessions.energy_mwh, sessions.min_mwh)
    table.refuse(fullest_mwh > capacity_mwh * (1 + 1e-9), "the energy doesn't fit into capacity_kwh.")
    _refuse_negative(table, sessions)
    _refuse_overlaps(table, sessions)
    table.check_other_columns()
    return sessions


class _Export(NamedTuple):
    """The columns of a charge point operator's export."""

    station: str
    connector: str
    arrival: str
    departure: str
    declared: str
    energy_kwh: str
    power_kw: str


_ELAAD_COLUMNS = _Export(
    "ChargePoint",
    "Connector",
    "UTCTransactionStart",
    "UTCTransactionStop",
    "declared",
    "TotalEnergy",
    "MaxPower",
)
_ACN_COLUMNS = _Export(
    "stationID",
    "connector",
    "connectionTime",
    "disconnectTime",
    "requestedDeparture",
    "kWhDelivered",
    "power",
)


def _export(table: DataTable, finder: BusFinder, options: LogOptions, names: _Export) -> LoggedSessions:
    """An export knows connectors and not cars, and meters energy at the grid."""
    station, connector = table.texts(names.station), table.texts(names.connector, required=False)
    arrival_s, departure_s, declared_s = _times(table, "UTC", names.arrival, names.departure, names.declared)
    sessions = LoggedSessions.of(
        len(table),
        ev=[f"{at}/{plug}" if plug else at for at, plug in zip(station, connector, strict=True)],
        node=finder.nodes(table, _buses_of(table, station, options.stations)),
        arrival_s=arrival_s,
        departure_s=departure_s,
        declared_departure_s=np.where(declared_s > arrival_s, declared_s, departure_s),
        energy_mwh=table.numbers(names.energy_kwh) * 1e-3 * options.charge_efficiency,
        max_charge_mw=table.numbers(names.power_kw, options.max_charge_kw) * 1e-3,
    )
    table.refuse(departure_s < arrival_s, "the departure is before the arrival.")
    _refuse_negative(table, sessions)
    if instant := int((departure_s == arrival_s).sum()):
        table.notes.append(f"{table.path.name}: {instant} sessions that end as they begin are left out.")
    return sessions.take(departure_s != arrival_s)


def _acn_table(path: Path, use_requests: bool) -> DataTable:
    data = read_bytes(path)
    try:
        content = json.loads(decode(data, path).content)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON nests too deeply.") from None
    items = content.get("_items") if isinstance(content, dict) else content
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError(f"{path}: this is not an ACN-Data export, which has a list of sessions in '_items'.")
    names = _ACN_COLUMNS
    header = [names.station, names.arrival, names.departure, names.declared, names.energy_kwh]
    rows = [_acn_row(item, use_requests) for item in items]
    columns = [np.array(["" if r.get(key) is None else str(r[key]) for r in rows], object) for key in header]
    cells = Cells(header, columns, np.arange(1, len(rows) + 1), "", [])
    table = DataTable(path, cells, TableOptions(decimal="."), hashlib.sha256(data).hexdigest())
    table.row_word = "session"
    return table


def _acn_row(item: dict[str, Any], use_requests: bool) -> dict[str, Any]:
    """A session with the driver's last input, if there was any."""
    inputs = item.get("userInputs")
    last = inputs[-1] if isinstance(inputs, list) and inputs and isinstance(inputs[-1], dict) else {}
    row = item | {"requestedDeparture": last.get("requestedDeparture")}
    if use_requests and last.get("kWhRequested") is not None:
        row["kWhDelivered"] = last["kWhRequested"]
    return row


def _buses_of(table: DataTable, stations: Texts, mapping: Mapping[str, object]) -> Texts:
    buses = np.array([str(mapping.get(station, mapping.get("*", ""))) for station in stations.tolist()], str)
    first = np.zeros(len(stations), bool)
    first[np.unique(stations, return_index=True)[1]] = True
    unknown = first & (buses == "") & (stations != "")
    said = np.full(len(stations), "", dtype=object)
    for row in np.flatnonzero(unknown)[:20]:
        said[row] = f"station '{stations[row]}' has no bus in ev.stations.{suggest(stations[row], mapping)}"
    table.refuse(unknown, "{}", said)
    return buses


def _times(table: DataTable, zone: str, arrival: str, departure: str, declared: str) -> list[Floats]:
    """Arrival, departure and declared departure. In a repeated hour the first pass that fits counts."""
    texts = [(name, table.texts(name, required=name != declared)) for name in (arrival, departure, declared)]
    times: list[Floats] = []
    for (name, cells), stamps in zip(texts, table.stamps(*texts), strict=True):
        earlier_s, later_s, skipped = to_utc(stamps, zone)
        table.refuse(skipped, f"{name} '{{}}' doesn't exist in {zone}, where the clocks skip it.", cells)
        if (twofold := later_s > earlier_s).any():
            table.notes.append(
                f"{table.place(int(twofold.argmax()))}: {name} falls in the hour that the clocks repeat; "
                "the first pass that fits was taken. An offset, such as +01:00, would settle it."
            )
        times.append(np.where(earlier_s <= times[0], later_s, earlier_s) if times else earlier_s)
    return [times[0], times[1], np.where(np.isnan(times[2]), times[1], times[2])]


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
