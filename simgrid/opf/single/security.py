"""Preventive security-constrained OPF (Kardoš, section 3).

One block is the intact grid and each other block an outage. The active power of generators away from the
slack's node and the voltage of PV nodes are shared by all blocks. The slack's node makes up for changes
in losses and for a lost generator, and its voltage may change unless it is an outer grid's.
Every limit holds in every block; only the intact grid's cost counts.
"""

import networkx as nx
import numpy as np

from simgrid._arrays import Ints
from simgrid.errors import InputError, suggest
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply, graph, supply
from simgrid.opf.model.formulation import Formulation, require_room
from simgrid.opf.model.generators import add_outputs, add_reactive_power, even_dispatch_mw
from simgrid.opf.model.network import AcNetwork, Extras
from simgrid.opf.single.problems import Outages, Posed, cost_notes, snapshot_mva
from simgrid.optimize.interior_point.options import Options


def secure_least_cost(grid: Grid, coordinates: str, outages: Outages, options: Options) -> Posed:
    """The least cost of a dispatch that keeps every limit in the intact grid and after each outage.

    Generators keep their active power and their voltage through an outage, and the slack balances.
    """
    notes, generators, fed = cost_notes(grid), grid.generators, supply(grid)
    wanted = _resolve(grid, fed, outages)
    require_room(grid, 1 + len(wanted), len(generators), options)
    states, left_out = _states(grid, fed, wanted)
    at_slack = np.isin(generators.node, generators.node[fed.generator & generators.is_slack])
    regulating = fed.generator & generators.regulates & ~at_slack
    is_held = grid.nodes.vm_min_pu == grid.nodes.vm_max_pu
    is_held[generators.node[fed.generator & generators.is_external]] = True
    tied = np.unique(generators.node[regulating & ~is_held[generators.node]])
    blocks = np.arange(len(states))[:, None]
    network = AcNetwork(grid, coordinates, list(states.values()), blocks[:, 0], Extras(ties=tied))
    formulation, on = Formulation(network, snapshot_mva(grid)), network.generator_on
    formulation.priced_blocks = 1

    bounds = generators.p_min_mw, generators.p_max_mw
    demand_mw = -snapshot_mva(grid).real[fed.node].sum()
    start_mw = even_dispatch_mw(np.where(on[0], bounds[0], 0.0), np.where(on[0], bounds[1], 0.0), demand_mw)
    p = add_outputs(formulation, "p", bounds, on[:1], grid.p_costs, start=start_mw)
    shared = ~at_slack & (generators.p_min_mw < generators.p_max_mw)
    block, piece = np.nonzero(on[:, p.owner] & (shared[p.owner] | (blocks == 0)))
    formulation.inject(p.variables[0, piece], block, generators.node[p.owner[piece]], active=1)
    own = add_outputs(
        formulation, "p", bounds, on & (blocks > 0), start=start_mw, units=np.flatnonzero(~shared)
    )
    formulation.inject(own.variables, blocks, generators.node[own.owner], active=1)
    costs_count = (blocks == 0).astype(float)
    q = add_reactive_power(formulation, grid.q_costs, costs_count)

    # |v|² = the shared value, in each block in which the node still has a regulating generator.
    squares = network.unit_mw * network.x_start[network.layout.index(0, 2 * tied + 1)] ** 2
    square = formulation.add(np.full(len(tied), -np.inf), np.inf, squares)
    rows = network.layout.index(blocks, 2 * network.tie_sites[: len(tied)])
    regulated = np.zeros(network.node_on.shape, bool)
    block, unit = np.nonzero(on & regulating)
    regulated[block, generators.node[unit]] = True
    formulation.enter(rows, square, -1.0)
    formulation.drop_rows(rows[~regulated[:, tied]])
    return Posed(formulation, p, q, notes + left_out, block_names=tuple(states))


def _resolve(grid: Grid, fed: Supply, outages: Outages) -> dict[str, tuple[Ints, Ints]]:
    """By name, the branches and the generators that are lost."""
    branches, units, none = grid.branches.name.tolist(), grid.generators.name.tolist(), np.zeros(0, np.int64)
    known = {name: (none, np.array([row])) for row, name in enumerate(units)}
    known |= {name: (np.array([row]), none) for row, name in enumerate(branches)}
    if isinstance(outages, str | int):
        outages = grid.branches.name[fed.branch].tolist() if outages == "all" else [outages]
    names, problems = [], []
    for outage in outages:
        if isinstance(outage, int | np.integer) and 1 <= outage <= len(branches):
            names.append(branches[outage - 1])
        elif isinstance(outage, str) and outage in known:
            names.append(outage)
        else:
            problems.append(
                f"outages: {outage!r} is neither a branch row from 1 to {len(branches)} nor the name of a "
                f"branch or generator.{suggest(outage, known) if isinstance(outage, str) else ''}"
            )
    if problems:
        raise InputError(*problems)
    return {name: known[name] for name in names}


def _states(
    grid: Grid, fed: Supply, wanted: dict[str, tuple[Ints, Ints]]
) -> tuple[dict[str, Supply], tuple[str, ...]]:
    """The switching states by name, and notes on the outages that are left out."""
    links = graph(grid)
    bridges = {next(iter(links[a][b])) for a, b in nx.bridges(links)}
    slacks = fed.generator & grid.generators.is_slack
    states: dict[str, Supply] = {"intact": fed}
    left_out: dict[str, list[str]] = {}
    for name, (branches, units) in wanted.items():
        if not (fed.branch[branches].any() or fed.generator[units].any()):
            left_out.setdefault("they are out of service already", []).append(name)
        elif bridges.intersection(branches.tolist()):
            left_out.setdefault("they split the grid", []).append(name)
        elif slacks[units].any():
            left_out.setdefault("they are slacks", []).append(name)
        else:
            states[name] = state = fed._replace(branch=fed.branch.copy(), generator=fed.generator.copy())
            state.branch[branches] = state.generator[units] = False
    return states, tuple(
        f"Outages left out because {why}: {', '.join(names)}." for why, names in left_out.items()
    )
