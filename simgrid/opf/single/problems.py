"""The problems of one period (Torres, chapter 2), each posed on a grid's snapshot."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.grid.model import Grid
from simgrid.grid.topology import supply
from simgrid.opf.curtailment.interior_point import pose_power_flow
from simgrid.opf.model.formulation import Formulation
from simgrid.opf.model.generators import (
    Outputs,
    add_outputs,
    add_reactive_power,
    convex_corners,
    even_dispatch_mw,
)
from simgrid.opf.model.network import AcNetwork, Extras, Taps

Outages = str | Sequence[int | str]

_TAP_RANGE = 0.9, 1.1  # of the ratio, where a file lists transformers but no tap changers


class Freedom(NamedTuple):
    """Which controls may move, besides the generators' voltages."""

    redispatch: bool
    taps: bool
    shunts: bool


class Posed(NamedTuple):
    """A problem, with what is needed to read its solution."""

    formulation: Formulation
    p: Outputs
    q: Outputs
    notes: tuple[str, ...] = ()
    reductions: tuple[str, Ints, Ints] | None = (
        None  # a column of the bus table; its nodes and variables in MW
    )
    sign: float = 1.0  # −1 where the objective is maximised
    block_names: tuple[str, ...] = ()
    outages: Mapping[str, str] = MappingProxyType({})  # all that were asked for; why left out, or ""
    slack_rise_pu: Mapping[str, float] = MappingProxyType({})  # of its voltage, in outages that were screened


def snapshot_mva(grid: Grid) -> np.ndarray:
    """Per node, the injection of everything but generators."""
    return grid.fixed_injection_pu() * grid.base_mva


def cost_notes(grid: Grid) -> tuple[str, ...]:
    """Raise InputError unless the grid has costs; say which of them are changed."""
    if grid.opf.cost_faults:
        raise InputError(*grid.opf.cost_faults)
    if not grid.p_costs:
        raise InputError(f"{grid.name} has no generator costs; choose another objective, such as 'losses'.")
    notes = []
    for name, cost in [
        *zip(grid.generators.name, grid.p_costs, strict=True),
        *zip(grid.generators.name, grid.q_costs, strict=False),
    ]:
        if len(cost.points) > 2:
            output, value = np.transpose(cost.points)
            if (value - np.interp(output, *np.transpose(convex_corners(cost)))).max() > 1e-6 * abs(
                value
            ).max():
                notes.append(f"The piecewise cost of {name} isn't convex; its convex hull is used.")
    return tuple(notes)


def least_cost(grid: Grid, coordinates: str) -> Posed:
    """The least cost per hour of all generators' active and reactive power, within every limit."""
    notes = cost_notes(grid)
    formulation = Formulation(AcNetwork(grid, coordinates), snapshot_mva(grid))
    p = _add_active_power(formulation, redispatch=True, costs=grid.p_costs)
    return Posed(formulation, p, add_reactive_power(formulation, grid.q_costs), notes)


def least_losses(grid: Grid, coordinates: str, freedom: Freedom) -> Posed:
    """(2.18). The losses are all generation less all demand, so they include those of shunts."""
    extras, notes = _controls(grid, freedom)
    network = AcNetwork(grid, coordinates, extras=extras._replace(has_tally=bool(grid.connections.law.any())))
    formulation = Formulation(network, snapshot_mva(grid))
    p = _add_active_power(formulation, freedom.redispatch)
    formulation.charge(p.variables, 1.0)
    beyond_rated = formulation.add(np.full(len(network.sites.tally), -np.inf), np.inf)  # is demand, not loss
    formulation.enter(network.layout.index(0, 2 * network.sites.tally), beyond_rated, -1.0)
    formulation.charge(beyond_rated, -1.0)
    formulation.constant += snapshot_mva(grid).real[network.fed.node].sum()
    if not freedom.redispatch and not grid.generators.is_slack.all():
        notes += ("Generators keep the file's active power and the slack balances; `redispatch` frees them.",)
    return Posed(formulation, p, add_reactive_power(formulation), notes)


def scaled_load(grid: Grid, coordinates: str, freedom: Freedom, shed: bool) -> Posed:
    """(2.24) and (2.25): the greatest factor on all loads. When shedding, it stops at one."""
    load_mva = _load_mva(grid)
    extras, notes = _controls(grid, freedom)
    network = AcNetwork(grid, coordinates, extras=extras._replace(scaled_load_mva=load_mva))
    factor = network.layout.index(0, np.array([2 * network.factor_site + 1]))
    total_mw = load_mva.real[network.fed.node].sum()
    if not total_mw > 0:
        raise InputError(f"{grid.name} has no supplied load to scale.")
    if shed:
        network.upper[factor] = 1.0
    formulation = Formulation(network, snapshot_mva(grid) + load_mva)
    p = _add_active_power(formulation, freedom.redispatch)
    # The factor is no power, so its cost is given per typical power; the scale makes that of a MW one.
    per_mw = 1.0 if shed else 1 / total_mw
    formulation.charge(factor, -per_mw * total_mw / network.unit_mw)
    formulation.scale = 1 / (per_mw * network.unit_mw)
    formulation.constant += total_mw * shed
    return Posed(formulation, p, add_reactive_power(formulation), notes, sign=1.0 if shed else -1.0)


def least_shedding_per_bus(grid: Grid, coordinates: str, freedom: Freedom) -> Posed:
    """Each node sheds its own share, at a constant power factor."""
    extras, notes = _controls(grid, freedom)
    load_mva = _load_mva(grid)
    node = np.flatnonzero(supply(grid).node & (load_mva.real > 0))
    if grid.connections.law.any():  # what is shed depends on the voltage, so it belongs to the network
        network = AcNetwork(grid, coordinates, extras=extras._replace(sheds=node))
        formulation = Formulation(network, snapshot_mva(grid))
        shed = network.layout.index(0, 2 * network.sites.sheds + 1)
    else:
        formulation = Formulation(AcNetwork(grid, coordinates, extras=extras), snapshot_mva(grid))
        shed = formulation.add(0.0, load_mva.real[node], 0.0)
        formulation.inject(shed, 0, node, 1.0, load_mva.imag[node] / load_mva.real[node])
    formulation.charge(shed, 1.0)
    p = _add_active_power(formulation, freedom.redispatch)
    return Posed(formulation, p, add_reactive_power(formulation), notes, ("shed_mw", node, shed))


def least_curtailment(grid: Grid, coordinates: str) -> Posed:
    """Only the renewables move; generators behave as in the power flow."""
    formulation, p, q = pose_power_flow(grid, coordinates, snapshot_mva(grid), scheduled=True)
    plants = grid.renewables
    curtailed = formulation.add(0.0, plants.p_mw.clip(0) * formulation.network.fed.node[plants.node], 0.0)
    formulation.inject(curtailed, 0, plants.node, -1.0)
    formulation.charge(curtailed, 1.0)
    return Posed(formulation, p, q, reductions=("curtailed_mw", plants.node, curtailed))


def _load_mva(grid: Grid) -> np.ndarray:
    load_mva = np.zeros(len(grid.nodes), complex)
    np.add.at(load_mva, grid.loads.node, grid.loads.p_mw + 1j * grid.loads.q_mvar)
    return load_mva


def _add_active_power(formulation: Formulation, redispatch: bool, costs: tuple = ()) -> Outputs:
    """Within the generators' limits; or as in a power flow, on schedule with unlimited slacks."""
    network = formulation.network
    generators, on = network.grid.generators, network.generator_on
    bounds: tuple[Floats, Floats] = generators.p_min_mw, generators.p_max_mw
    if not redispatch:
        reach_mw = np.where(generators.is_slack, np.inf, 0.0)
        bounds = generators.p_mw - reach_mw, generators.p_mw + reach_mw
    demand_mw = -snapshot_mva(network.grid).real[network.fed.node].sum()
    start_mw = even_dispatch_mw(np.where(on, bounds[0], 0.0), np.where(on, bounds[1], 0.0), demand_mw)
    p = add_outputs(formulation, "p", bounds, on, costs, start=start_mw)
    formulation.inject(p.variables, 0, generators.node[p.owner], active=1)
    return p


def _controls(grid: Grid, freedom: Freedom) -> tuple[Extras, tuple[str, ...]]:
    fed, changers, branches, notes = supply(grid), grid.taps, grid.branches, []
    if not freedom.taps:
        movable = Taps()
    elif len(changers):
        turns = 1 + changers.step_pu * (
            np.array([changers.lowest, changers.highest, changers.position]) - changers.neutral
        )
        lowest, highest = np.sort(turns[:2] / turns[2], axis=0)
        first = np.unique(changers.branch, return_index=True)[1]
        k = first[fed.branch[changers.branch[first]] & (lowest < highest)[first]]
        movable = Taps(changers.branch[k], changers.on_to_side[k], lowest[k], highest[k])
        notes.append(f"{len(k)} tap changers move continuously over their range.")
    else:
        k = np.flatnonzero(fed.branch & branches.is_transformer)
        lowest, highest = (np.divide(ratio, branches.ratio[k]) for ratio in _TAP_RANGE)
        movable = Taps(k, np.zeros(len(k), bool), np.minimum(lowest, 1.0), np.maximum(highest, 1.0))
        if len(k):
            notes.append(
                f"The file gives no tap ranges: the ratios of {len(k)} transformers move from 0.9 to 1.1."
            )
    switched = np.flatnonzero(bool(freedom.shunts) & fed.node & (grid.nodes.shunt_pu.imag != 0))
    if len(switched):
        notes.append(f"{len(switched)} shunts take any susceptance from none to the file's.")
    return Extras(taps=movable, shunts=switched), tuple(notes)
