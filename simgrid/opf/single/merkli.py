"""Merkli's DC algorithm in the space of bus voltages.

Powers, squared voltages and squared currents are quadratic in v. Each bound on one is split as in (29),
with α from the analytic eigenvalues of Lemma 1, and each convex problem goes to the dual gradient method.
Functions are numbered: P per node, Q per node, |v|² per node, then |I|² at both ends of each branch.
This is the method as published; `merkli_factored` solves the same problems with a quicker inner solver.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.optimize.dc.dual_gradient import DualWork, Hinges, maximise_dual, new_dual_work
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.limits import squared

_FIRST_PENALTY, _DELTA_1, _DELTA_2 = 2.0, 0.1, 0.2  # Algorithm 1, for costs of at most 1
_POWER_OVER_CURRENT = 1.25  # |v|²·|I|² bends more than |I|² by about |v|², which this covers up to 1.1 pu


class Rows(NamedTuple):
    """Each row is sign · (function − bound) ≤ 0: a limit, or where `cost` > 0 a piece of the objective."""

    function: Ints
    sign: Floats
    bound: Floats
    cost: Floats


class Quadratics(NamedTuple):
    """The functions of the voltages that rows can bound."""

    admittance: Complexes  # per entry of the functions' supports
    near: Ints  # per function: the node whose voltage it is about
    by_power: Bools  # per function: an MVA rating, for which it is |v|²·|I|² in place of |I|²
    is_free: Floats  # per node
    value: Floats  # per function
    to_excess: Floats  # per row: turns its value into pu of power or voltage, or into a share of the rating


class Descent(NamedTuple):
    """How a run of the DC algorithm ended."""

    converged: bool
    iterations: int
    violation: float  # the largest, in pu of power or voltage or as a share of a rating


def power_eigenvalues(admittance: sparse.csr_array) -> Floats:
    """Lemma 1: the two nonzero eigenvalues (d ± √(d² + Σ_{j≠k}|Y_kj|²))/2, as [P rows then Q rows, ±]."""
    diagonal = admittance.diagonal()
    others = abs(admittance - sparse.diags_array(diagonal)).power(2).sum(axis=1)
    d = np.concatenate([diagonal.real, -diagonal.imag])
    root = np.sqrt(d**2 + np.tile(others, 2))
    return np.column_stack([d + root, d - root]) / 2


class VoltageProblem:
    """Rows on the powers, given by the caller, with the grid's voltage limits and ratings added."""

    def __init__(self, admittance: sparse.csr_array, limits: Limits, is_free: Bools, powers: Rows) -> None:
        count, ends = len(is_free), limits.flows.across[:, 0].astype(np.int64).reshape(-1, 2)
        nodes, rating = np.arange(count), limits.per_rating.ravel()
        sizes = np.r_[np.tile(np.diff(admittance.indptr), 2), np.ones(count, int), np.full(len(rating), 2)]
        current = (abs(limits.flows.y.reshape(-1, 2)) ** 2).sum(axis=1)
        current *= np.where(limits.rates_current, 1.0, _POWER_OVER_CURRENT)
        eigenvalues = np.r_[
            power_eigenvalues(admittance), np.tile([1.0, 0.0], (count, 1)), np.c_[current, 0 * current]
        ]

        # Limits are scaled to the power that moves them, so that one penalty suits all.
        low, high = limits.vm_range_pu.T
        capped, floored, rated = (
            np.flatnonzero(is_free & (high < np.inf)),
            np.flatnonzero(is_free & (low > 0)),
            np.flatnonzero(rating),
        )
        stiffness = abs(admittance.diagonal()) / 2
        parts = (
            powers,
            Rows(2 * count + capped, stiffness[capped], high[capped] ** 2, np.zeros(len(capped))),
            Rows(2 * count + floored, -stiffness[floored], low[floored] ** 2, np.zeros(len(floored))),
            Rows(3 * count + rated, 2 * rating[rated], rating[rated] ** -2.0, np.zeros(len(rated))),
        )
        self.rows = rows = Rows._make(np.concatenate(column) for column in zip(*parts, strict=True))
        # x² − limit² is about 2·limit times the excess of x.
        self.quadratics = Quadratics(
            admittance=np.r_[admittance.data, admittance.data, np.ones(count), limits.flows.y],
            near=np.r_[nodes, nodes, nodes, ends.ravel()],
            by_power=np.r_[np.zeros(3 * count, bool), ~limits.rates_current],
            is_free=is_free.astype(float),
            value=np.zeros(len(sizes)),
            to_excess=np.r_[
                np.ones(len(powers.sign)),
                0.5 / (stiffness * high)[capped],
                0.5 / (stiffness * low)[floored],
                rating[rated] / 4,
            ],
        )
        support = np.r_[admittance.indices, admittance.indices, nodes, np.repeat(ends, 2, axis=0).ravel()]
        self.hinges = Hinges(
            start=np.r_[0, np.cumsum(sizes)].astype(np.uint32),
            variable=support.astype(np.uint32),
            gradient=np.zeros(sizes.sum(), complex),
            function=rows.function.astype(np.uint32),
            sign=rows.sign,
            value=np.zeros(len(rows.sign)),
            curvature=(rows.sign[:, None] * eigenvalues[rows.function]).max(axis=1),
            weight=np.zeros(len(rows.sign)),
        )
        self._work = new_dual_work(self.hinges, count)
        self.multiplier = self._work.multiplier

    def descend(self, v_pu: Complexes, tolerance: float, outer: int, inner: int) -> Descent:
        """Move `v_pu` in place by Algorithm 1, starting from the multipliers of the last call.

        It solves at most `outer` convex problems, by `inner` iterations each, and ends when the step and
        the violation are both within `tolerance`.
        """
        return Descent(
            *_algorithm_1(self.quadratics, self.rows, self.hinges, self._work, v_pu, tolerance, outer, inner)
        )


@inner_kernel
def linearise(quadratics: Quadratics, rows: Rows, hinges: Hinges, v: Complexes) -> float:
    """Values, and gradients ∂/∂Re v + j·∂/∂Im v, at v. Returns the largest violation of a limit."""
    nodes = len(v)
    for f in range(len(quadratics.value)):
        i, current = quadratics.near[f], 0j
        for k in range(hinges.start[f], hinges.start[f + 1]):
            current += quadratics.admittance[k] * v[hinges.variable[k]]
        turn = 1 + 0j if f < nodes else -1j  # Q = Re(−j·s)
        is_power = f < 2 * nodes
        by_voltage, own = 1.0, turn.conjugate() * current if is_power else 0j  # own: the part through v[i]
        if quadratics.by_power[f]:
            by_voltage, own = squared(v[i]), 2 * squared(current) * v[i]
        quadratics.value[f] = (
            (turn * v[i] * current.conjugate()).real if is_power else by_voltage * squared(current)
        )
        through_current = turn * v[i] if is_power else 2 * by_voltage * current
        for k in range(hinges.start[f], hinges.start[f + 1]):
            j, y = hinges.variable[k], quadratics.admittance[k].conjugate()
            hinges.gradient[k] = quadratics.is_free[j] * (through_current * y + (own if j == i else 0j))
    worst = 0.0
    for row in range(len(rows.sign)):
        hinges.value[row] = rows.sign[row] * (quadratics.value[rows.function[row]] - rows.bound[row])
        excess = hinges.value[row] * quadratics.to_excess[row]
        if rows.cost[row] == 0 and not excess <= worst:
            worst = excess
    return worst


@kernel
def _algorithm_1(
    quadratics: Quadratics,
    rows: Rows,
    hinges: Hinges,
    work: DualWork,
    v: Complexes,
    tolerance: float,
    outer: int,
    inner: int,
) -> tuple[bool, int, float]:
    """Convexify, solve, and raise β by δ₂ while β < min(1/‖Δx‖, ‖λ‖₁ + δ₁)."""
    penalty, violation = _FIRST_PENALTY, linearise(quadratics, rows, hinges, v)
    for iteration in range(1, outer + 1):
        for row in range(len(rows.cost)):
            hinges.weight[row] = rows.cost[row] if rows.cost[row] > 0 else penalty
        maximise_dual(hinges, work, inner)
        length = multipliers = 0.0
        for j in range(len(v)):
            v[j] += work.step[j]
            length += squared(work.step[j])
        violation = linearise(quadratics, rows, hinges, v)
        if math.sqrt(length) <= tolerance and violation <= tolerance:
            return True, iteration, violation
        for row in range(len(rows.cost)):
            multipliers += work.multiplier[row] * (rows.cost[row] == 0)
        if penalty < min(1 / math.sqrt(length), multipliers + _DELTA_1):
            penalty += _DELTA_2
    return False, outer, violation
