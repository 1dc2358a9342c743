"""A grid in one switching state, laid out for the kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from simgrid._arrays import Bools, Complexes, Floats, Indices
from simgrid.grid.admittance import branch_admittances, bus_admittance
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply, supply
from simgrid.kernels.compiling import kernel
from simgrid.powerflow.pattern import Pattern, elimination_pattern, on_pattern

PQ, PV, SLACK, DEAD = range(4)


class Network(NamedTuple):
    """The equations. Slack and dead nodes stay in the matrices, as rows of the identity."""

    pattern: Pattern
    y: Complexes
    y_factors: Complexes  # LU with inverted pivots; used where there are no PV nodes
    kind: NDArray[np.int8]
    v_starts: Complexes  # [attempt, node]; without PV nodes the first is the no-load voltage
    q_range_pu: Floats  # [node, (min, max)] of the regulating generators; infinite unless enforced
    has_pv: bool


class Limits(NamedTuple):
    """What a solved state is measured against."""

    vm_range_pu: Floats  # [node, (min, max)]; no limit where dead
    ends: Indices  # [branch, (from, to)]
    two_port: Complexes  # [branch, (ff, ft, tf, tt)]
    per_rating: Floats  # [branch, (from, to)]: 1 / rating, so 0 where there is none
    rates_current: Bools


def lay_out(grid: Grid, enforce_q_limits: bool, pattern: Pattern | None = None) -> tuple[Network, Limits]:
    """Build the kernels' view of a grid. The pattern of any other switching state of it can be reused."""
    fed = supply(grid)
    nodes, branches, generators = grid.nodes, grid.branches, grid.generators
    two_ports = branch_admittances(branches, fed.branch)
    admittance = bus_admittance(grid, two_ports)
    pattern = pattern or elimination_pattern(admittance)
    y = on_pattern(pattern, admittance)

    slack = fed.generator & generators.is_slack
    holds = fed.generator & generators.regulates | slack
    kind = np.where(fed.node, PQ, DEAD).astype(np.int8)
    kind[generators.node[holds]] = PV
    kind[generators.node[slack]] = SLACK
    has_pv = bool((kind == PV).any())

    q_range_pu = np.full((len(nodes), 2), [-np.inf, np.inf])
    if enforce_q_limits:
        for side, limit_mvar in enumerate((generators.q_min_mvar, generators.q_max_mvar)):
            q_range_pu[:, side] = np.bincount(generators.node[holds], limit_mvar[holds], len(nodes))
        q_range_pu /= grid.base_mva

    carried = np.exp(1j * fed.angle_rad)
    carried[generators.node[holds]] *= generators.vm_set_pu[holds]
    carried[generators.node[slack]] = (generators.vm_set_pu * np.exp(1j * generators.va_set_rad))[slack]
    y_factors = np.where(np.repeat(kind, np.diff(pattern.start)) == PQ, y, 0)
    y_factors[pattern.diagonal[kind != PQ]] = 1
    if has_pv:
        guesses = [nodes.v_start_pu, np.exp(1j * _linear_angles(grid, fed, kind, np.angle(carried)))]
    else:
        _factor(pattern, y_factors, np.empty(len(nodes), np.uint32))
        guesses = [np.where(kind == PQ, 0, carried)]
        substitute(pattern, y_factors, guesses[0])
        guesses.append(nodes.v_start_pu)
    starts = [_with_setpoints(guess, carried, kind) for guess in guesses]
    v_starts = np.array([start for start in starts if np.isfinite(start).all()] + [carried])

    limits = Limits(
        vm_range_pu=np.where(fed.node[:, None], np.c_[nodes.vm_min_pu, nodes.vm_max_pu], [0, np.inf]),
        ends=np.c_[branches.from_node, branches.to_node].astype(np.uint32),
        two_port=np.column_stack(two_ports),
        per_rating=1 / np.c_[branches.rating_from_pu, branches.rating_to_pu],
        rates_current=branches.rates_current.copy(),
    )
    return Network(pattern, y, y_factors, kind, v_starts, q_range_pu, has_pv), limits


def scheduled_generation(grid: Grid) -> tuple[Bools, Bools]:
    """Which generators inject their scheduled active power, and which their reactive power too."""
    generators = grid.generators
    active = generators.in_service & ~generators.is_slack
    return active, active & ~generators.regulates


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
    order, start, diagonal, column = pattern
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
    order, start, diagonal, column = pattern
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
