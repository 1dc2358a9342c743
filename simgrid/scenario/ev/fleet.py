"""The scenario's EVs: a session log cut to the run, or the fleet model."""

from dataclasses import dataclass

import numpy as np

from simgrid._arrays import Texts
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.session_logs import (
    LoggedSessions,
    LogOptions,
    header_words,
    read_acn_json,
    read_sessions,
)
from simgrid.scenario.ev.commuters import ModelFleet
from simgrid.scenario.ev.phases import fleet_on_phases, logged_wirings
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.loading.phases import Phasing, wishes_in
from simgrid.scenario.loading.selection import Selector
from simgrid.scenario.model import Fleet, Sessions, Timeline
from simgrid.scenario.schema.ev import EvSection
from simgrid.scenario.schema.phases import AUTO
from simgrid.scenario.timeline import start_s

_LONGEST_MODEL_STEP_S = 4 * 3600


@dataclass(frozen=True, eq=False)
class LoggedFleet:
    """EVs whose sessions are all known from a log."""

    names: Texts
    charge_efficiency: float
    discharge_efficiency: float
    sessions: Sessions  # by arrival
    step_s: int
    departure_spread_s: float = 0.0

    def arriving(self, first: int, last: int) -> Sessions:
        """Sessions that begin in the intervals first ≤ t < last, by arrival."""
        start, stop = np.searchsorted(self.sessions.arrival_s, [first * self.step_s, last * self.step_s])
        return self.sessions.take(np.arange(start, stop))


def model_fleet(
    section: EvSection, select: Selector, homes: np.ndarray, time: Timeline, seed: int, phasing: Phasing
) -> Fleet:
    """The fleet model, at its own buses or else at `homes`."""
    assert section.fleet
    nodes = select.nodes(section.fleet.buses, "ev.fleet") if section.fleet.buses else homes
    if not len(nodes):
        raise InputError("the grid has no loads, so [ev.fleet] needs `buses`.")
    if time.step_s > _LONGEST_MODEL_STEP_S:
        raise InputError("the fleet model needs a time step of at most 4 h.")
    if phasing.grid.phases is None or (nodes < 0).any():
        return ModelFleet(section, nodes, time, seed)
    return fleet_on_phases(ModelFleet(section, np.arange(len(nodes)), time, seed), nodes, section, phasing)


def logged_fleet(
    section: EvSection, select: Selector, time: Timeline, reading: Reading, phasing: Phasing
) -> Fleet:
    """The sessions of a log that fall within the run."""
    assert section.sessions
    columns = section.columns.named()
    buses, station_kw, station_phases = _stations(section, reading)
    options = LogOptions(
        zone=section.zone,
        local_zone=time.zone,
        stations=buses,
        station_kw=station_kw,
        columns=columns,
        charge_efficiency=section.charge_efficiency,
        metered=section.metered,
        use_requests=section.request == "requested",
        skip_bad_rows=section.skip_bad_rows,
    )
    if section.sessions.lower().endswith(".json"):
        named = tuple(name for names in columns.values() for name in names)
        table = read_acn_json(reading.path(section.sessions), named)
        reading.hashes[section.sessions] = table.sha256
    else:
        table = reading.table(section.sessions, header_words(columns), section.table_options())
    log = read_sessions(table, select.finder, options)
    reading.notes += table.notes
    reading.warnings += table.warnings
    # The whole log decides the phases, so that they don't depend on the run's range.
    log = log.changed(wiring=logged_wirings(log, section, station_phases, phasing))
    names, sessions = _sessions(_within_run(log, time, reading), time)
    asked_mwh = sessions.target_mwh - sessions.arrival_mwh
    said = reading.notes if len(sessions) else reading.warnings
    said.append(
        f"{section.sessions}: {len(sessions):,} sessions in the run ask for {asked_mwh.sum() * 1e3:,.6g} kWh."
    )
    stay_h = (sessions.departure_s - sessions.arrival_s) / 3600
    if (short := asked_mwh > sessions.max_charge_mw * section.charge_efficiency * stay_h + 1e-12).any():
        reading.notes.append(f"Too short a stay for the request: {listing(names[sessions.ev[short]])}.")
    efficiencies = section.charge_efficiency, section.discharge_efficiency
    # The spread is stated, since one worked out from the log would tell controllers of true departures.
    return LoggedFleet(names, *efficiencies, sessions, time.step_s, 60 * section.departure_error_min)


def _stations(
    section: EvSection, reading: Reading
) -> tuple[dict[str, str], dict[str, float], dict[str, int]]:
    """By station: bus, charging power in kW, and phase. The scenario's powers overrule the table's."""
    given = section.max_charge_kw
    power_kw = given if isinstance(given, dict) else {} if given is None else {"*": given}
    if isinstance(section.stations, dict):
        return section.stations, power_kw, {}
    table = reading.table(section.stations, ("station", "bus"))
    stations, buses = table.texts("station").tolist(), table.texts("bus").tolist()
    listed_kw = table.numbers("max_charge_kw", np.nan)
    mapping = dict(zip(stations[::-1], buses[::-1], strict=True))
    table.refuse(
        np.array([mapping[s] for s in stations]) != buses, "station '{}' has another bus above.", stations
    )
    table.refuse(listed_kw <= 0, "max_charge_kw should be above 0.")
    wishes = zip(stations, wishes_in(table, required=False).tolist(), strict=True)
    table.finish()
    rated = {station: kw for station, kw in zip(stations, listed_kw.tolist(), strict=True) if kw > 0}
    phases = {station: wish for station, wish in wishes if wish != AUTO}
    return {station: mapping[station] for station in stations}, rated | power_kw, phases


def _within_run(log: LoggedSessions, time: Timeline, reading: Reading) -> LoggedSessions:
    """Times count from the run's start. A session that is cut asks for the share of its stay that is left."""
    first_s, last_s = start_s(time), start_s(time, time.intervals)
    if (outside := (log.departure_s <= first_s) | (log.arrival_s >= last_s)).any():
        reading.notes.append(f"Sessions outside the run are left out: {listing(log.ev[outside])}.")
    log = log.take(~outside)
    arrival_s, departure_s = np.maximum(log.arrival_s, first_s), np.minimum(log.departure_s, last_s)
    stay_s = log.departure_s - log.arrival_s
    if (cut := departure_s - arrival_s < stay_s).any():
        reading.notes.append(
            f"Sessions cut by the run's range ask for that share of their energy: {listing(log.ev[cut])}."
        )
    # A driver who stays longer than declared may have declared a time before the run.
    declared_s = np.where(log.declared_departure_s > arrival_s, log.declared_departure_s, arrival_s + 1)
    log = log.changed(
        arrival_s=arrival_s - first_s,
        departure_s=departure_s - first_s,
        declared_departure_s=np.minimum(declared_s, last_s) - first_s,
        arrival_mwh=log.arrival_mwh
        + log.energy_mwh * (arrival_s - log.arrival_s) / stay_s * ~np.isnan(log.capacity_mwh),
        energy_mwh=log.energy_mwh * ((departure_s - arrival_s) / stay_s),
    )
    return log.take(np.lexsort((log.ev, log.arrival_s)))


def _sessions(log: LoggedSessions, time: Timeline) -> tuple[Texts, Sessions]:
    """Two sessions of one EV that touch the same interval go under separate names: "ev7" and "ev7 (2)"."""
    numbers: dict[tuple[str, int], int] = {}
    free_from: list[float] = []  # by number: the first interval that its sessions don't touch
    ev, names, taken = list[int](), list[str](), set(log.ev.tolist())
    touched = zip(log.arrival_s // time.step_s, np.ceil(log.departure_s / time.step_s), strict=True)
    for name, (first, stop) in zip(log.ev.tolist(), touched, strict=True):
        copy = 1
        while (copy > 1 and f"{name} ({copy})" in taken) or (
            (name, copy) in numbers and free_from[numbers[name, copy]] > first
        ):
            copy += 1
        if (name, copy) not in numbers:
            numbers[name, copy] = len(names)
            names.append(name if copy == 1 else f"{name} ({copy})")
            free_from.append(0)
        ev.append(numbers[name, copy])
        free_from[ev[-1]] = stop
    target_mwh = log.arrival_mwh + log.energy_mwh
    same = ("node", "arrival_s", "departure_s", "declared_departure_s", "max_charge_mw", "max_discharge_mw")
    return np.array(names, dtype=str), Sessions.of(
        len(log),
        ev=ev,
        target_mwh=target_mwh,
        capacity_mwh=np.fmax(log.capacity_mwh, target_mwh),
        arrival_mwh=log.arrival_mwh,
        min_mwh=log.min_mwh,
        wiring=log.wiring,
        **{name: getattr(log, name) for name in same},
    )
