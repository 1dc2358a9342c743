"""A grid in one switching state, laid out for the kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from simgrid._arrays import Bools, Complexes, Floats, Indices
from simgrid.errors import InputError
from simgrid.grid.conductors import EARTH, Phases
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply
from simgrid.kernels.compiling import kernel
from simgrid.kernels.references import by_reference
from simgrid.powerflow.pattern import Pattern, elimination_pattern, pattern_by_node, places_in
from simgrid.powerflow.terminals import Feeds, Laws

PQ, PV, SLACK, DEAD = range(4)


@by_reference
class Network(NamedTuple):
    """The equations, per conductor. Slack and dead ones stay in the matrices, as rows of the identity."""

    pattern: Pattern
    y: Complexes
    y_factors: Complexes  # LU with inverted pivots; used where there are no PV nodes
    kind: NDArray[np.int8]
    v_starts: Complexes  # [attempt, conductor]; without PV nodes the first is the no-load voltage
    v_outer: Complexes  # what one pu more at the outer grids adds to each start
    q_range_pu: Floats  # [node, (min, max)] of the regulating generators; infinite unless enforced
    branch_ends: Indices  # [closed branch, (from, to)], on a balanced grid
    branch_turn: Complexes  # exp(j·shift) of those
    has_pv: bool
    is_balanced: bool
    feeds: Feeds
    laws: Laws | None  # with None, kernels are compiled without the code for laws and phases

    @property
    def variant(self) -> bool:
        """Which of the two compiled forms of a kernel this network needs."""
        return self.laws is None


class Equations:
    """What all switching states of a grid share: the pattern, and where each admittance goes in it."""

    def __init__(self, grid: Grid, circuit: Phases) -> None:
        self._circuit, conductor = circuit, circuit.ends.conductor
        rows, columns = conductor[circuit.couplings.end], conductor[circuit.couplings.other_end]
        self._used = np.flatnonzero((rows != EARTH) & (columns != EARTH))
        self._rows, self._columns = rows[self._used], columns[self._used]
        if grid.phases:
            _refuse_pv_nodes(grid)
            tables = grid.loads, grid.renewables, grid.storage, grid.generators
            has_device = np.isin(np.arange(len(grid.nodes)), np.concatenate([t.node for t in tables]))
            self.pattern = pattern_by_node(circuit.conductors.node, self._rows, self._columns, has_device)
        else:
            self.pattern = elimination_pattern(len(grid.nodes), self._rows, self._columns)
        self._place = places_in(self.pattern, self._rows, self._columns)
        self._supplied: dict[bytes, Bools] = {}

    def network(
        self, grid: Grid, fed: Supply, couplings_pu: Complexes, enforce_q_limits: bool, feeds: Feeds
    ) -> Network:
        """The kernels' view of one switching state, without laws."""
        pattern, values = self.pattern, couplings_pu[self._used]
        y = np.bincount(self._place, values.real, len(pattern.column)).astype(complex)
        y.imag = np.bincount(self._place, values.imag, len(pattern.column))
        kind, carried, v_outer = self._sources(grid, fed, values) if grid.phases else _setpoints(grid, fed)
        has_pv = bool((kind == PV).any())

        y_factors = np.where(np.repeat(kind, np.diff(pattern.start)) == PQ, y, 0)
        y_factors[pattern.diagonal[kind != PQ]] = 1
        if has_pv:
            guesses = [grid.nodes.v_start_pu, np.exp(1j * _linear_angles(grid, fed, kind, np.angle(carried)))]
        else:
            _factor(pattern, y_factors, np.empty(len(kind), np.uint32))
            guesses = [np.where(kind == PQ, 0, carried)]
            substitute(pattern, y_factors, guesses[0])
            substitute(pattern, y_factors, v_outer)
        if not grid.phases:
            guesses += [carried] if has_pv else [grid.nodes.v_start_pu, carried]
            guesses = [_with_setpoints(guess, carried, kind) for guess in guesses]
            guesses = [guess for guess in guesses if np.isfinite(guess).all()]

        branches, closed = grid.branches, fed.branch & (grid.phases is None)
        supplied = np.r_[kind != DEAD, True][feeds.ends].all(axis=1)
        return Network(
            pattern=pattern,
            y=y,
            y_factors=y_factors,
            kind=kind,
            v_starts=np.array(guesses),
            v_outer=v_outer,
            q_range_pu=_reactive_ranges(grid, fed, enforce_q_limits),
            branch_ends=np.c_[branches.from_node, branches.to_node][closed].astype(np.uint32),
            branch_turn=np.exp(1j * branches.shift_rad[closed]),
            has_pv=has_pv,
            is_balanced=grid.phases is None,
            feeds=feeds._replace(factor=feeds.factor * supplied[feeds.terminal]),
            laws=None,
        )

    def _sources(
        self, grid: Grid, fed: Supply, values: Complexes
    ) -> tuple[NDArray[np.int8], Complexes, Complexes]:
        """`_setpoints` for an unbalanced grid. A conductor that nothing ties to a source is dead."""
        conductors, generators = self._circuit.conductors, grid.generators
        source, coupled = conductors.source, values != 0
        held = (source >= 0) & fed.generator[source]
        if (key := coupled.tobytes() + held.tobytes()) not in self._supplied:
            places = self._rows[coupled], self._columns[coupled]
            links = sparse.coo_array((np.ones(len(places[0])), places), shape=(len(held), len(held)))
            island = csgraph.connected_components(links, directed=False)[1]
            self._supplied[key] = np.isin(island, island[held])
        kind = np.select([held, self._supplied[key]], [SLACK, PQ], DEAD).astype(np.int8)
        phasor = held * np.exp(1j * (generators.va_set_rad[source] + conductors.source_rad))
        return kind, phasor * generators.vm_set_pu[source], phasor * generators.is_external[source]


def scheduled_generation(grid: Grid) -> tuple[Bools, Bools]:
    """Which generators inject their scheduled active power, and which their reactive power too."""
    generators = grid.generators
    active = generators.in_service & ~generators.is_slack
    return active, active & ~generators.regulates


def _refuse_pv_nodes(grid: Grid) -> None:
    generators = grid.generators
    if (holds := generators.in_service & generators.regulates & ~generators.is_slack).any():
        raise InputError(
            f"{grid.name}: {generators.name[holds][0]} holds a voltage, which on an unbalanced grid only "
            "a slack can do. Give it a reactive power instead."
        )


def _setpoints(grid: Grid, fed: Supply) -> tuple[NDArray[np.int8], Complexes, Complexes]:
    """Per node: its kind, the held voltages carried through the shifts, and the outer grids' phasors."""
    generators = grid.generators
    slack = fed.generator & generators.is_slack
    holds = fed.generator & generators.regulates | slack
    kind = np.where(fed.node, PQ, DEAD).astype(np.int8)
    kind[generators.node[holds]] = PV
    kind[generators.node[slack]] = SLACK
    carried, v_outer = np.exp(1j * fed.angle_rad), np.zeros(len(kind), complex)
    carried[generators.node[holds]] *= generators.vm_set_pu[holds]
    phasor = np.exp(1j * generators.va_set_rad)
    carried[generators.node[slack]] = (generators.vm_set_pu * phasor)[slack]
    v_outer[generators.node[slack]] = (generators.is_external * phasor)[slack]
    return kind, carried, v_outer


def _reactive_ranges(grid: Grid, fed: Supply, enforced: bool) -> Floats:
    generators, count = grid.generators, len(grid.nodes)
    if not enforced:
        return np.full((count, 2), [-np.inf, np.inf])
    holds = fed.generator & (generators.regulates | generators.is_slack)
    limits_mvar = generators.q_min_mvar[holds], generators.q_max_mvar[holds]
    sums_mvar = [np.bincount(generators.node[holds], limit_mvar, count) for limit_mvar in limits_mvar]
    return np.column_stack(sums_mvar) / grid.base_mva


def _with_setpoints(guess: Complexes, carried: Complexes, kind: NDArray[np.int8]) -> Complexes:
    held = abs(carried) * np.exp(1j * np.angle(guess))
    return np.select([kind == PQ, kind == PV], [guess, held], carried)


def _linear_angles(grid: Grid, fed: Supply, kind: NDArray[np.int8], fixed_rad: Floats) -> Floats:
    """Angles of the lossless, linearised snapshot. Unlike carried ones they suit shifters in loops."""
    branches, generators, count = grid.branches.take(fed.branch), grid.generators, len(grid.nodes)
    rows = np.arange(len(branches))
    incidence = sparse.csr_array(
        (np.repeat([1.0, -1.0], len(rows)), (np.tile(rows, 2), np.r_[branches.from_node, branches.to_node])),
        shape=(len(rows), count),
    )
    stiffness = 1 / (abs(branches.z_pu) * branches.ratio)
    generation_mw = np.bincount(generators.node, generators.p_mw * fed.generator, count)
    p_pu = (grid.fixed_injection_pu().real + generation_mw / grid.base_mva) * fed.node
    # A surplus is the losses, which would otherwise all have to travel to the slack.
    p_pu -= fed.node * max(p_pu.sum(), 0) / fed.node.sum()
    across_rad = incidence @ fixed_rad - branches.shift_rad
    residual = p_pu - incidence.T @ (stiffness * np.angle(np.exp(1j * across_rad)))
    free = np.flatnonzero(kind <= PV)
    laplacian = (incidence.T @ sparse.diags_array(stiffness) @ incidence).tocsr()[free][:, free]
    angle_rad = fixed_rad.copy()
    angle_rad[free] += spsolve(laplacian.tocsc(), residual[free])
    return angle_rad


@kernel
def _factor(pattern: Pattern, a: Complexes, slot: Indices) -> None:
    """A = LU in place, row by row without pivoting. The diagonal gets 1/u_ii."""
    order, start, diagonal, column = pattern.order, pattern.start, pattern.diagonal, pattern.column
    for i in order:
        for k in range(start[i], start[i + 1]):
            slot[column[k]] = k
        for k in range(start[i], diagonal[i]):
            j = column[k]
            a[k] *= a[diagonal[j]]
            for m in range(diagonal[j] + 1, start[j + 1]):
                a[slot[column[m]]] -= a[k] * a[m]
        pivot = a[diagonal[i]]
        a[diagonal[i]] = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2))


@kernel
def substitute(pattern: Pattern, factors: Complexes, x: Complexes) -> None:
    """x ← U⁻¹ L⁻¹ x."""
    order, start, diagonal, column = pattern.order, pattern.start, pattern.diagonal, pattern.column
    for i in order:
        total = x[i]
        for k in range(start[i], diagonal[i]):
            total -= factors[k] * x[column[k]]
        x[i] = total
    for rank in range(len(order) - 1, -1, -1):
        i = order[rank]
        total = x[i]
        for k in range(diagonal[i] + 1, start[i + 1]):
            total -= factors[k] * x[column[k]]
        x[i] = total * factors[diagonal[i]]
