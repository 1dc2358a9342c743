"""Batteries, the periods in which they are restricted, reserves of stored energy, and outages."""

from typing import NamedTuple

import numpy as np

from simgrid.formats.checks import listing
from simgrid.grid.model import Storage
from simgrid.scenario.loading.context import Reading, entries
from simgrid.scenario.loading.injections import own_shapes
from simgrid.scenario.loading.selection import Selector, fresh_names
from simgrid.scenario.model import Outage, Reserves, Restriction, Scaled, Timeline
from simgrid.scenario.profiles.named import Library
from simgrid.scenario.schema.sections import Batteries, Period, ScenarioFile
from simgrid.scenario.timeline import intervals_of


class StoragePlan(NamedTuple):
    """The storage that replays its file's power in MW, and the batteries that controllers dispatch."""

    replayed: Storage
    replayed_p_mw: Scaled
    batteries: Storage
    restrictions: tuple[Restriction, ...]


def resolve_storage(
    file: ScenarioFile, select: Selector, time: Timeline | None, reading: Reading
) -> StoragePlan:
    """Sort the grid's own storage by `grid.storage`, and add the batteries of `[[storage]]`."""
    assert file.grid
    own, mode = select.grid.storage, file.grid.storage
    replayed = np.full(len(own), mode == "replay")
    batteries = own.changed(p_mw=0.0, q_mvar=0.0) if mode == "dispatch" else Storage.of()
    if (unsized := (batteries.capacity_mwh <= 0) | (batteries.max_charge_mw <= 0)).any():
        which = listing(batteries.name[unsized])
        reading.problem("grid.storage", f"{which} can't be dispatched without max_e_mwh and sn_mva.")
    if len(own):
        fate = {"replay": "inject as its file says", "dispatch": "are batteries", "ignore": "are left out"}[
            mode
        ]
        reading.notes.append(f'The grid\'s {len(own)} storage units {fate} (grid.storage = "{mode}").')
    restrictions = []
    for key, entry in entries("storage", file.storage):
        rows = len(batteries) + np.arange(len(entry.buses))
        batteries = batteries.joined(_batteries(entry, select.nodes(entry.buses, key), batteries))
        for period_key, period in entries(f"{key}.unavailable", entry.unavailable):
            if span := _span(period, period_key, time, reading):
                barred = (what in period.what for what in ("charge", "discharge", "reactive"))
                restrictions.append(Restriction(span.start, span.stop, rows, *barred))
    p_mw = Scaled(own_shapes(select.grid, "storage_p", len(own))[replayed], own.p_mw[replayed])
    return StoragePlan(own.take(replayed), p_mw, batteries, tuple(restrictions))


def _batteries(entry: Batteries, nodes: np.ndarray, others: Storage) -> Storage:
    return Storage.of(
        len(nodes),
        name=fresh_names(entry.name, "battery", entry.buses, others.name),
        node=nodes,
        capacity_mwh=entry.capacity_mwh,
        max_charge_mw=entry.max_charge_mw,
        max_discharge_mw=entry.max_charge_mw if entry.max_discharge_mw is None else entry.max_discharge_mw,
        max_q_mvar=entry.max_q_mvar,
        charge_efficiency=entry.charge_efficiency,
        discharge_efficiency=entry.discharge_efficiency,
        self_discharge_per_h=1 - (1 - entry.self_discharge_per_day) ** (1 / 24),
        initial_mwh=(entry.initial_soc or entry.min_soc) * entry.capacity_mwh,
        min_mwh=entry.min_soc * entry.capacity_mwh,
    )


def resolve_reserves(file: ScenarioFile, batteries: int, library: Library, reading: Reading) -> Reserves:
    """The `reserve_soc` of the EVs and of so many batteries, the last of which are `[[storage]]`."""

    def follow(signal: float | str, key: str) -> tuple[int, float]:
        followed, (lowest, highest) = library.follow(signal, 1, key, is_known=True), library.extremes(signal)
        if lowest < 0 or highest > 1:
            reading.problem(
                key, f"it should be from 0 to 1, but reaches {lowest if lowest < 0 else highest:g}."
            )
        elif followed.in_mw and not np.isnan(lowest):
            reading.problem(key, f"it should be a share from 0 to 1, but '{signal}' is a power.")
        return int(followed.shape[0]), followed.factor

    listed = list(entries("storage", file.storage))
    battery_soc = Scaled(np.zeros(batteries, np.int64), np.zeros(batteries))
    first = batteries - sum(len(entry.buses) for _, entry in listed)
    for key, entry in listed:
        rows, first = slice(first, first + len(entry.buses)), first + len(entry.buses)
        if entry.reserve_soc is not None:
            battery_soc.shape[rows], battery_soc.factor[rows] = follow(
                entry.reserve_soc, f"{key}.reserve_soc"
            )
    ev_soc = None
    if file.ev and file.ev.reserve_soc is not None:
        shape, factor = follow(file.ev.reserve_soc, "ev.reserve_soc")
        ev_soc = Scaled(np.array([shape]), np.array([factor]))
    return Reserves(battery_soc if battery_soc.factor.any() else None, ev_soc)


def resolve_outages(
    file: ScenarioFile, select: Selector, time: Timeline | None, reading: Reading
) -> tuple[Outage, ...]:
    """The entries of `[[outages]]` that touch the run, as intervals and rows of the grid's tables."""
    outages = []
    for key, entry in entries("outages", file.outages):
        branches = select.named(select.grid.branches.name, entry.branches, f"{key}.branches", "branch")
        units = select.named(select.grid.generators.name, entry.generators, f"{key}.generators", "gen")
        if len(plants := np.intersect1d(select.grid.generators.name[units], select.grid.renewables.name)):
            reading.problem(
                f"{key}.generators",
                f"grid.genfuel makes a plant of {listing(plants)}, whose outage belongs in its profile.",
            )
        if span := _span(entry, key, time, reading):
            outages.append(Outage(span.start, span.stop, branches, units))
    return tuple(outages)


def _span(period: Period, key: str, time: Timeline | None, reading: Reading) -> range | None:
    if time:
        with reading.at(key):
            if not (span := intervals_of(period, time)):
                reading.notes.append(f"{key} lies outside the run.")
            return span
    return None
