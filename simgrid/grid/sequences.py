"""From symmetrical components to phases, and putting devices on single phases."""

from dataclasses import replace

import numpy as np

from simgrid._arrays import Complexes, Ints
from simgrid.grid.admittance import BranchAdmittances, branch_admittances
from simgrid.grid.conductors import Conductors, Couplings, Ends, Phases, Terminals, Wirings
from simgrid.grid.model import Grid

# Fortescue's matrix: the phases' values from those of the zero, positive and negative sequence.
_TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))


def in_phases(zero: Complexes, positive: Complexes, negative: Complexes) -> Complexes:
    """[..., phase, phase] admittances of symmetrical elements with these admittances per sequence."""
    by_sequence = np.stack(np.broadcast_arrays(zero, positive, negative), axis=-1)
    return np.einsum("as,...s,bs->...ab", _TO_PHASES, by_sequence, _TO_PHASES.conj()) / 3


def with_three_phases(
    grid: Grid,
    zero: BranchAdmittances,
    zero_shunt_pu: Complexes | None = None,
    source_z_pu: Complexes | None = None,
) -> Grid:
    """A balanced grid written as three phases, with neutral and earth as one return path.

    zero: the branches' zero-sequence two-ports in pu, at the present taps.
    zero_shunt_pu: per node; by default its positive-sequence shunt.
    source_z_pu: [generator, (zero, positive, negative)], the impedance behind each slack. Without it, or
        where a row is NaN, the slack holds its node's three voltages.
    """
    branches, generators, taps, count = grid.branches, grid.generators, grid.taps, len(grid.nodes)
    every, phase = np.ones(len(branches), bool), np.arange(3)
    positive = branch_admittances(branches, every)
    negative = branch_admittances(branches.changed(shift_rad=-branches.shift_rad), every)
    two_ports = in_phases(*(np.column_stack(part).reshape(-1, 2, 2) for part in (zero, positive, negative)))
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
    return replace(grid, phases=Phases(conductors, ends, couplings))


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


def with_wirings(grid: Grid, node: Ints, phase: Ints) -> tuple[Grid, Ints]:
    """The grid with a way to connect a device to each of these phases, and the `wiring` for each device.

    Phase 0 stands for all phases of the node. A device lies between its phase and what that is judged
    against, which is the neutral where there is one. Raises KeyError(node, phase) if a node lacks a phase.
    """
    assert grid.phases
    circuit, wiring = grid.phases, np.full(len(node), -1)
    conductors, judged = circuit.conductors, circuit.judged
    places = zip(conductors.node[judged].tolist(), conductors.phase[judged].tolist(), strict=True)
    conductor_at = dict(zip(places, judged.tolist(), strict=True))
    single = np.flatnonzero(phase)
    wanted = [conductor_at[pair] for pair in zip(node[single].tolist(), phase[single].tolist(), strict=True)]
    chosen, which = np.unique(np.array(wanted, np.int64), return_inverse=True)
    wiring[single] = len(grid.nodes) + len(circuit.wirings) + which
    wirings = Wirings.of(len(chosen), node=conductors.node[chosen], rated_pu=circuit.base_pu(chosen))
    terminals = Terminals.of(
        len(chosen),
        wiring=len(circuit.wirings) + np.arange(len(chosen)),
        conductor=chosen,
        other_conductor=conductors.reference[chosen],
    )
    more = {"wirings": circuit.wirings.joined(wirings), "terminals": circuit.terminals.joined(terminals)}
    return replace(grid, phases=replace(circuit, **more)), wiring  # type: ignore[arg-type]
