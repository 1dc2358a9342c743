"""Warnings about numbers that look like a slip of units."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from simgrid._arrays import Floats
from simgrid.formats.checks import listing
from simgrid.grid.model import Grid
from simgrid.grid.topology import closed_branches, supply
from simgrid.scenario.loading.fixed_limits import limits_that_never_hold
from simgrid.scenario.model import Scenario
from simgrid.scenario.profiles.daylight import pv_at_night

_TIMES_THE_RATING = 5.0
_SAMPLE_INTERVALS = 366 * 96
_SAMPLE_VALUES = 20_000_000  # 160 MB
_SPELL_INTERVALS = 96


def doubts(scenario: Scenario) -> Iterator[str]:
    """Warnings of powers, batteries and limits that are out of all proportion to the grid."""
    grid, batteries = scenario.grid, scenario.batteries
    peak = _peaks(scenario)
    loads_mw, plants_mw = (abs(s.values(peak)) for s in (scenario.load_p_mw, scenario.renewable_p_mw))
    bound_mw = _TIMES_THE_RATING * _carrying_mva(grid)
    live = supply(grid).node
    for table, power_mw in (
        (grid.loads, loads_mw),
        (grid.renewables, plants_mw),
        (batteries, np.maximum(batteries.max_charge_mw, batteries.max_discharge_mw)),
    ):
        if (huge := (power_mw > bound_mw[table.node]) & live[table.node]).any():
            yield (
                f"{listing(table.name[huge])}: up to {power_mw[huge].max():g} MW is far more than the "
                "grid there can carry. Are kW given as MW?"
            )
    if (beyond := plants_mw > 2 * grid.renewables.rated_mw).any() and grid.renewables.rated_mw[beyond].any():
        yield f"{listing(grid.renewables.name[beyond])}: the profile gives over twice the rated power."
    yield from pv_at_night(scenario)
    hours = batteries.capacity_mwh / np.where(batteries.max_charge_mw > 0, batteries.max_charge_mw, np.nan)
    if (odd := (hours > 500) | ((hours > 0) & (hours < 0.02))).any():
        yield f"{listing(batteries.name[odd])}: a full charge takes {hours[odd][0]:g} h. Are the units right?"
    if (dead := ~live[batteries.node]).any():
        yield f"{listing(batteries.name[dead])}: the bus has no path to a slack."
    highest_pu, lowest_pu = grid.nodes.vm_max_pu, grid.nodes.vm_min_pu
    if (lowest_pu > 1.5).any() or (highest_pu[np.isfinite(highest_pu)] > 10).any():
        yield "Some voltage limits are far above 1 pu. Are they given in volts or in percent?"
    yield from limits_that_never_hold(scenario)


def _peaks(scenario: Scenario) -> Floats:
    """Each shape's largest magnitude in the first year, or in four spells of it if there are thousands."""
    count, shapes = min(scenario.time.intervals, _SAMPLE_INTERVALS), scenario.shapes
    if count * shapes.window(0, 0).shape[1] <= _SAMPLE_VALUES:
        return np.asarray(abs(shapes.window(0, count)).max(axis=0))
    spells = [(first, min(first + _SPELL_INTERVALS, count)) for first in range(0, count, -(-count // 4))]
    return np.asarray(np.max([abs(shapes.window(*spell)).max(axis=0) for spell in spells], axis=0))


def _carrying_mva(grid: Grid) -> Floats:
    """By node, its branches' ratings or, if less, what its stiffest path to a held voltage could carry."""
    branches, units, count = grid.branches.take(closed_branches(grid)), grid.generators, len(grid.nodes)
    rated_pu = np.zeros(count)
    np.add.at(rated_pu, branches.from_node, branches.rating_from_pu)
    np.add.at(rated_pu, branches.to_node, branches.rating_to_pu)
    held = units.node[units.in_service & units.regulates]
    rated_pu[units.node] = np.inf
    links = sparse.csr_array((1 / abs(branches.z_pu), (branches.from_node, branches.to_node)), (count, count))
    links.data = 1 / links.data
    path_pu = csgraph.dijkstra(links, directed=False, indices=held, min_only=True)
    with np.errstate(divide="ignore"):
        return np.minimum(rated_pu, 0.5 / path_pu) * grid.base_mva
