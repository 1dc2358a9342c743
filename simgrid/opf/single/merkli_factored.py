"""Merkli's method with a preconditioned inner solver, which makes it quick on stiff and on large grids.

As in `merkli`, the variables are the bus voltages, and each step solves a convex problem whose curvature is
diagonal and comes from Lemma 1. Two things differ:
- The split (29) is applied to the Lagrangian instead of to each bound, and is scaled down to the curvature
  that the last step met. At full size it allows only steps of the order of 1/|Y_kk|.
- The convex problem goes to `minimise_by_splitting`, at the price of one sparse factorisation per step.
The paper's proof of convergence doesn't cover this, so callers check the answer.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.opf.single.merkli import Descent, Quadratics, Rows, VoltageProblem, linearise
from simgrid.optimize.dc.dual_gradient import Hinges
from simgrid.optimize.dc.splitting import Splitting, minimise_by_splitting, new_splitting
from simgrid.powerflow.limits import squared

# These were tuned on the cases of the paper's Table 1, and on curtailment in MV and LV grids.
_INNER_ITERATIONS = 30
_PENALTY = 1e3  # β, for costs of at most 1; it doesn't slow the steps here, so it is large from the start
_SETTLED = 0.3  # the cost has settled when two steps in a row change it by less than this times the tolerance
# The share of the Lagrangian's bound that the curvature takes: at first, at least, and its change in a step.
_FIRST_SHARE, _LEAST_SHARE, _SHARE_SWING = 3e-3, 1e-4, 4.0
_IDLE_MULTIPLIER = 0.3  # added to that of each power, so that every node has some curvature
# Firmness (see `_set_couplings`) of a fixed power, of a limit that binds, of one that doesn't, and at most.
_FIXED, _BINDING, _SLACK, _FIRMEST = 100.0, 0.3, 1e-5, 1e3
_TIGHTENING, _LOOSENING = 4.0, 0.1  # factors on the firmness, per step
# A voltage follows power by the grid's impedance, not by that of its stiffest branch. So its scale is at
# most this share of the median node's.
_VOLTAGE_SCALE = 0.3


class _Steering(NamedTuple):
    """Per function, what the next convex problem is set up from."""

    curvature: Floats  # the largest α of its rows
    scale: Floats  # the factor that makes it comparable to a power; 0 if it has no rows
    firmness: Floats
    last_value: Floats


class FactoredDescent:
    """Solves a `VoltageProblem`, whose bounds may change between calls."""

    def __init__(self, problem: VoltageProblem) -> None:
        hinges, nodes, self._problem = problem.hinges, len(problem.quadratics.is_free), problem
        self._work = new_splitting(hinges, nodes)
        self._steering = steering = _Steering(*np.zeros((4, len(hinges.start) - 1)))
        size, acts = abs(hinges.sign), hinges.sign != 0
        np.maximum.at(steering.curvature, hinges.function[acts], hinges.curvature[acts] / size[acts])
        np.maximum.at(steering.scale, hinges.function, size)
        if (voltages := steering.scale[2 * nodes : 3 * nodes]).any():
            np.minimum(voltages, _VOLTAGE_SCALE * np.median(voltages[voltages > 0]), out=voltages)
        self.multiplier = self._work.multiplier  # per function

    def descend(self, v_pu: Complexes, tolerance: float, outer: int) -> Descent:
        """Move `v_pu` in place, starting from `multiplier`, by at most `outer` convex problems.

        It ends when no limit is exceeded by more than `tolerance` and the cost has settled to that share.
        """
        problem = self._problem
        arrays = problem.quadratics, problem.rows, problem.hinges, self._work, self._steering
        return Descent(*_descend(*arrays, v_pu, tolerance, outer))


@inner_kernel
def _cost_and_mean_violation(rows: Rows, hinges: Hinges) -> tuple[float, float]:
    """The objective, and the mean value of the limits that are violated, in pu of power or its equivalent."""
    cost = violated = violation = 0.0
    for row in range(len(rows.cost)):
        above = max(hinges.value[row], 0.0)
        cost += rows.cost[row] * above
        if rows.cost[row] == 0 and above > 0:
            violated, violation = violated + 1, violation + above
    return cost, violation / max(violated, 1.0)


@inner_kernel
def _set_couplings(
    quadratics: Quadratics,
    rows: Rows,
    hinges: Hinges,
    work: Splitting,
    steering: _Steering,
    typical_pu: float,
    tolerance: float,
) -> None:
    """ρ = firmness·scale² / typical change of power.

    ADMM is quick if ρ is large where a function can't move and small where it is free. So the firmness
    rises while a limit stays violated, and falls once it no longer binds.
    """
    for f in range(len(work.coupling)):
        excess, lowest, highest = -np.inf, -np.inf, np.inf
        for k in range(work.row_start[f], work.row_start[f + 1]):
            row = work.row[k]
            if rows.cost[row] == 0:
                excess = max(excess, hinges.value[row] * quadratics.to_excess[row])
                if rows.sign[row] > 0:
                    highest = min(highest, rows.bound[row])
                else:
                    lowest = max(lowest, rows.bound[row])
        firmness, is_power = steering.firmness[f], f < 2 * len(work.step)
        if lowest >= highest:
            firmness = _FIXED
        elif excess > 0 or work.at_corner[f]:
            firmness *= _TIGHTENING if excess > tolerance and work.at_corner[f] else 1.0
            firmness = min(max(firmness, 1.0 if is_power else _BINDING), _FIRMEST)
        else:
            firmness = max(firmness * _LOOSENING, 1.0 if is_power else _SLACK)
        steering.firmness[f], work.coupling[f] = firmness, firmness * steering.scale[f] ** 2 / typical_pu


@inner_kernel
def _set_stiffness(hinges: Hinges, work: Splitting, steering: _Steering, share: float) -> None:
    """S_j = 2·share·Σ |μ_f|·α_f over the functions of node j. At a share of 1 it bounds the Lagrangian."""
    work.stiffness[:] = 1e-9  # for a node that is in no function
    for f in range(len(work.coupling)):
        multiplier = abs(work.multiplier[f]) + (_IDLE_MULTIPLIER if f < 2 * len(work.step) else 0.0)
        for k in range(hinges.start[f], hinges.start[f + 1]):
            work.stiffness[hinges.variable[k]] += 2 * share * multiplier * steering.curvature[f]


@inner_kernel
def _next_share(quadratics: Quadratics, work: Splitting, steering: _Steering, share: float) -> float:
    """Twice the share that would have matched the last step. Also makes the targets count from its end."""
    allowed, met = 1e-300, 0.0
    for j in range(len(work.step)):
        allowed += 0.5 * work.stiffness[j] * squared(work.step[j])
    for f in range(len(work.coupling)):
        moved = quadratics.value[f] - steering.last_value[f]
        met += work.multiplier[f] * (moved - work.change[f])
        work.target[f] -= moved
        steering.last_value[f] = quadratics.value[f]
    share *= min(max(2 * abs(met) / allowed, 1 / _SHARE_SWING), _SHARE_SWING)
    return min(max(share, _LEAST_SHARE), 1.0)


@kernel
def _descend(
    quadratics: Quadratics,
    rows: Rows,
    hinges: Hinges,
    work: Splitting,
    steering: _Steering,
    v: Complexes,
    tolerance: float,
    outer: int,
) -> tuple[bool, int, float]:
    """Convexify, solve and step, until the limits hold and the cost has settled. Returns a `Descent`."""
    violation = linearise(quadratics, rows, hinges, v)
    cost, mean_violation = _cost_and_mean_violation(rows, hinges)
    typical_pu, share, settled = max(mean_violation, cost / len(v), tolerance), _FIRST_SHARE, 0
    for row in range(len(rows.cost)):
        hinges.weight[row] = rows.cost[row] if rows.cost[row] > 0 else _PENALTY
    for f in range(len(work.coupling)):
        steering.firmness[f] = work.target[f] = work.change[f] = 0.0
        steering.last_value[f], work.at_corner[f] = quadratics.value[f], abs(work.multiplier[f]) > 1e-9
    for iteration in range(1, outer + 1):
        _set_couplings(quadratics, rows, hinges, work, steering, typical_pu, tolerance)
        _set_stiffness(hinges, work, steering, share)
        minimise_by_splitting(hinges, work, _INNER_ITERATIONS)
        for j in range(len(v)):
            v[j] += work.step[j]
        violation, last_cost = linearise(quadratics, rows, hinges, v), cost
        cost, _ = _cost_and_mean_violation(rows, hinges)
        if not violation < np.inf:
            return False, iteration, violation
        settled = settled + 1 if abs(cost - last_cost) <= _SETTLED * tolerance * max(cost, tolerance) else 0
        if violation <= tolerance and settled >= 2:
            return True, iteration, violation
        share = _next_share(quadratics, work, steering, share)
    return False, outer, violation
