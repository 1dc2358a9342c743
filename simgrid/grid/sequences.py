"""From symmetrical components to phases, and putting devices on single phases."""

from dataclasses import replace

import numpy as np

from simgrid._arrays import Bools, Complexes, Ints
from simgrid.grid.admittance import BranchAdmittances, branch_admittances
from simgrid.grid.conductors import NEUTRAL, Conductors, Couplings, Ends, Phases, Terminals, Wirings
from simgrid.grid.model import Branches, Grid
from simgrid.grid.sequence_data import ALL_PHASES, PHASE_PAIRS

# Fortescue's matrix: the phases' values from those of the zero, positive and negative sequence.
_TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
# Two phases up to this base are the halves of a centre-tapped winding, 120 V each and in opposition.
_SPLIT_PHASE_MAX_KV = 0.25


def in_phases(zero: Complexes, positive: Complexes, negative: Complexes) -> Complexes:
    """[..., phase, phase] admittances of symmetrical elements with these admittances per sequence."""
    by_sequence = np.stack(np.broadcast_arrays(zero, positive, negative), axis=-1)
    return np.einsum("as,...s,bs->...ab", _TO_PHASES, by_sequence, _TO_PHASES.conj()) / 3


def with_three_phases(
    grid: Grid,
    zero: BranchAdmittances,
    zero_shunt_pu: Complexes | None = None,
    source_z_pu: Complexes | None = None,
    carried: Bools | None = None,
) -> Grid:
    """A balanced grid written as three phases, with neutral and earth as one return path.

    zero: the branches' zero-sequence two-ports in pu, at the present taps.
    zero_shunt_pu: per node; by default its positive-sequence shunt.
    source_z_pu: [generator, (zero, positive, negative)], the impedance behind each slack. Without it, or
        where a row is NaN, the slack holds its node's three voltages.
    carried: [branch, phase], the phases that each line has; by default all.
    """
    branches, generators, taps, count = grid.branches, grid.generators, grid.taps, len(grid.nodes)
    every, phase = branches.z_pu != 0, np.arange(3)
    positive = branch_admittances(branches, every)
    negative = branch_admittances(branches.changed(shift_rad=-branches.shift_rad), every)
    two_ports = in_phases(*(np.column_stack(part).reshape(-1, 2, 2) for part in (zero, positive, negative)))
    if carried is not None:
        _with_fewer_phases(two_ports, carried)
    tap, turns = np.full((len(branches), 2), -1), np.ones((len(branches), 2))
    winding = taps.branch, taps.on_to_side.astype(np.int64)
    tap[winding], turns[winding] = np.arange(len(taps)), 1 + taps.step_pu * (taps.position - taps.neutral)
    two_ports *= (turns[:, :, None] * turns[:, None, :])[..., None, None]  # couplings have taps at neutral

    slacks = np.flatnonzero(generators.is_slack)
    z_pu = np.full((len(slacks), 3), np.nan) if source_z_pu is None else source_z_pu[slacks]
    has_z = ~np.isnan(z_pu).any(axis=1)
    inner, inner_y = slacks[has_z], in_phases(*(1 / z_pu[has_z]).T)
    source = np.r_[np.full(count, -1), inner]
    for slack in slacks[~has_z][np.argsort(generators.in_service[slacks[~has_z]], kind="stable")]:
        source[generators.node[slack]] = slack
    conductors = Conductors.of(
        3 * len(source),
        node=np.repeat(np.r_[np.arange(count), generators.node[inner]], 3),
        phase=np.tile(phase + 1, len(source)),
        source=np.repeat(source, 3),
        source_rad=np.tile(-2 * np.pi / 3 * phase, len(source)),
        is_inner=np.repeat(np.arange(len(source)) >= count, 3),
    )

    shunt_pu = grid.nodes.shunt_pu
    zero_pu = shunt_pu if zero_shunt_pu is None else zero_shunt_pu
    shunts = np.flatnonzero((shunt_pu != 0) | (zero_pu != 0))
    parts = [
        _elements(
            np.c_[branches.from_node, branches.to_node],
            two_ports,
            branch=np.arange(len(branches))[:, None],
            rating_pu=np.c_[branches.rating_from_pu, branches.rating_to_pu],
            tap=tap,
        ),
        _elements(shunts[:, None], in_phases(zero_pu, shunt_pu, shunt_pu)[shunts, None, None]),
        _elements(
            np.c_[count + np.arange(len(inner)), generators.node[inner]],
            np.array([[1, -1], [-1, 1]])[:, :, None, None] * inner_y[:, None, None],
            source=inner[:, None],
        ),
    ]
    ends, couplings = Ends.of(), Couplings.of()
    for more_ends, more in parts:
        couplings = couplings.joined(
            more.changed(end=more.end + len(ends), other_end=more.other_end + len(ends))
        )
        ends = ends.joined(more_ends)
    circuit = Phases(conductors, ends, couplings)
    return replace(grid, phases=circuit if carried is None else _pruned(circuit, branches, carried))


def _elements(node: Ints, y_pu: Complexes, **columns: np.ndarray) -> tuple[Ends, Couplings]:
    """Elements at [element, side] nodes, with [element, side, side, phase, phase] admittances."""
    end = np.arange(3 * node.size).reshape(*node.shape, 3)
    columns["side"] = np.arange(node.shape[1])
    per_end = {name: np.repeat(np.broadcast_to(values, node.shape), 3) for name, values in columns.items()}
    near, far = np.broadcast_arrays(end[:, :, None, :, None], end[:, None, :, None, :])
    return (
        Ends.of(end.size, conductor=(3 * node[..., None] + np.arange(3)).ravel(), **per_end),
        Couplings.of(near.size, end=near.ravel(), other_end=far.ravel(), y_pu=y_pu.ravel()),
    )


def _with_fewer_phases(two_ports: Complexes, carried: Bools) -> None:
    """Change the [branch, side, side, phase, phase] admittances of the lines that lack a phase.

    Such a line keeps the self and mutual impedances of the conductors that it has.
    """
    for branch in np.flatnonzero(~carried.all(axis=1)):
        y_pu, kept = two_ports[branch], np.ix_(carried[branch], carried[branch])
        if y_pu.any():
            series_pu = np.zeros((3, 3), complex)
            series_pu[kept] = np.linalg.inv(np.linalg.inv(-y_pu[0, 1])[kept])
            y_pu += np.array([[1, -1], [-1, 1]])[:, :, None, None] * (series_pu + y_pu[0, 1])


def _pruned(circuit: Phases, branches: Branches, carried: Bools) -> Phases:
    """The circuit without the phases that lines lack, and without the conductors that none then reaches."""
    conductors, ends, couplings = circuit.conductors, circuit.ends, circuit.couplings
    has_end = np.r_[carried, np.ones((1, 3), bool)][ends.branch, conductors.phase[ends.conductor] - 1]
    exists = ~np.isin(conductors.node, np.r_[branches.from_node, branches.to_node]) | (conductors.source >= 0)
    exists[ends.conductor[has_end & ((ends.branch >= 0) | (ends.source >= 0))]] = True
    has_end &= exists[ends.conductor]
    couplings = couplings.take(has_end[couplings.end] & has_end[couplings.other_end])
    new_conductor, new_end = np.cumsum(exists) - 1, np.cumsum(has_end) - 1
    return Phases(
        conductors.take(exists),
        ends.changed(conductor=new_conductor[ends.conductor]).take(has_end),
        couplings.changed(end=new_end[couplings.end], other_end=new_end[couplings.other_end]),
    )


def phase_conductors(grid: Grid) -> Ints:
    """[node, phase − 1]: the conductor of each phase of an unbalanced grid, or −1 where a node lacks it."""
    assert grid.phases
    conductors, judged = grid.phases.conductors, grid.phases.judged
    found = np.full((len(grid.nodes), 3), -1)
    found[conductors.node[judged], conductors.phase[judged] - 1] = judged
    return found


def lacks_phase(grid: Grid, node: Ints, phase: Ints) -> Bools:
    """Whether each node is without a phase that its device needs. `phase` is as for `with_wirings`."""
    absent, lacks = phase_conductors(grid)[node] < 0, np.zeros(len(node), bool)
    for number, pairs in PHASE_PAIRS.items():
        needed = [one - 1 for pair in pairs for one in pair if one]
        lacks |= (phase == number) & absent[:, needed].any(axis=1)
    return lacks


def phases_of(grid: Grid, wiring: Ints) -> Ints:
    """The phase, or pair of phases, of devices with one terminal, as for `with_wirings`; else ALL_PHASES."""
    assert grid.phases
    terminals, count = grid.phases.terminals, len(grid.nodes)
    with_earth = np.r_[grid.phases.conductors.phase, NEUTRAL]
    low, high = np.sort(with_earth[np.array([terminals.conductor, terminals.other_conductor])], axis=0)
    number = 10 * low + high
    by_wiring = np.full(count + len(grid.phases.wirings) + 1, ALL_PHASES)
    alone = np.bincount(terminals.wiring)[terminals.wiring] == 1
    by_wiring[count + terminals.wiring[alone]] = np.where(number == 13, 31, number)[alone]
    by_wiring[~np.isin(by_wiring, list(PHASE_PAIRS))] = ALL_PHASES
    return by_wiring[wiring]


def with_wirings(grid: Grid, node: Ints, phase: Ints) -> tuple[Grid, Ints]:
    """The grid with a way to connect a device to each of these phases, and the `wiring` for each device.

    `phase` is ALL_PHASES or a key of `PHASE_PAIRS`. A device on one phase lies between it and what it is
    judged against, which is the neutral where there is one. Raises KeyError(node, phase) if a node lacks it.
    """
    assert grid.phases
    if (lacks := lacks_phase(grid, node, phase)).any():
        raise KeyError(int(node[lacks][0]), int(phase[lacks][0]))
    circuit, wiring, conductor_at = grid.phases, np.full(len(node), -1), phase_conductors(grid)
    own = np.flatnonzero(phase != ALL_PHASES)
    ways, which = np.unique(np.c_[node, phase][own].astype(np.int64), axis=0, return_inverse=True)
    wiring[own] = len(grid.nodes) + len(circuit.wirings) + which.ravel()
    pairs = [(way, *pair) for way, number in enumerate(ways[:, 1].tolist()) for pair in PHASE_PAIRS[number]]
    way, first, second = np.array(pairs, np.int64).reshape(-1, 3).T
    at = ways[way, 0]
    conductor = conductor_at[at, first - 1]
    is_split = (conductor_at[at] < 0).any(axis=1) & (grid.nodes.base_kv[at] <= _SPLIT_PHASE_MAX_KV)
    rated_pu = np.ones(len(ways))
    rated_pu[way] = np.where(second > 0, np.where(is_split, 2.0, np.sqrt(3)), circuit.base_pu(conductor))
    wirings = circuit.wirings.joined(Wirings.of(len(ways), node=ways[:, 0], rated_pu=rated_pu))
    others = np.where(second > 0, conductor_at[at, second - 1], circuit.conductors.reference[conductor])
    terminals = circuit.terminals.joined(
        Terminals.of(len(way), wiring=len(circuit.wirings) + way, conductor=conductor, other_conductor=others)
    )
    return replace(grid, phases=replace(circuit, wirings=wirings, terminals=terminals)), wiring
