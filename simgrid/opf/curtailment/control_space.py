"""Least curtailment by the convex–concave procedure, with the power-flow equations eliminated.

Each limit c(x) ≤ 0 of the working set is replaced by the convex bound c + ∇c·d + α‖d‖². On feeders
voltage is close to concave in the injections, so α = 0 holds; α is raised only when the power flow
shows that a bound failed and the step didn't pay. docs/methods.md has the details.
"""

import math

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.grid.model import Grid
from simgrid.kernels.compiling import direct, inner_kernel, kernel
from simgrid.opf.curtailment.problem import Controls, Correction, Outcome
from simgrid.opf.curtailment.working_set import (
    FEASIBLE,
    WorkingSet,
    add_violated,
    find_excess,
    keep_binding,
    linearise,
    new_working_set,
)
from simgrid.optimize.dc.subproblem import Subproblem, dot, new_subproblem, solve_subproblem
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.network import Network
from simgrid.powerflow.single import FAILED, Workspace, solve_state
from simgrid.powerflow.solver import Solver

_MAX_ITERATIONS = 1000
_MAX_WORKING_SET = 512
_NEGLIGIBLE_GAIN = 1e-7  # as a share of all the power that could be changed
_POWER_FLOW_NOISE = 3e-10
_OVERSHOOT = 0.01  # a step may violate unwatched limits by this much, or by as much as it set out to cure
_FIRST_PENALTY, _LAST_PENALTY, _PENALTY_GROWTH = 1e2, 1e6, 1e2
_OUTCOMES = tuple(Outcome)
_OPTIMAL, _LEAST_VIOLATING, _FAILED = map(int, _OUTCOMES)


class ControlSpace:
    """Solves the problem of `opf.controls` interval after interval, keeping the working set between them."""

    WARM_START = ("limit", "multiplier")

    def __init__(self, grid: Grid, controls: Controls) -> None:
        nodes, branches = len(grid.nodes), len(grid.branches)
        rows = min(2 * nodes + 2 * branches, _MAX_WORKING_SET)
        self._controls, self._sub = controls, new_subproblem(len(controls.node), rows)
        self._sub.weight[:] = controls.weight / controls.weight.max(initial=1e-300)
        self._working = new_working_set(nodes, branches, rows)
        self._x_pu, self._per_node = np.zeros((2, len(controls.node))), np.zeros((3, nodes), complex)
        self.limit, self.multiplier = self._working.limit, self._sub.multiplier

    def solve(self, solver: Solver, injection_pu: Complexes, v_pu: Complexes) -> Correction:
        """`v_pu` is the power flow at x = 0, or NaN if that failed. The answer's array is reused."""
        grid = solver.network, solver.limits, solver.work
        outcome, iterations = _minimise(
            *grid, self._controls, self._sub, self._working, self._x_pu, self._per_node, injection_pu, v_pu
        )
        return Correction(_OUTCOMES[outcome], self._x_pu[0], iterations)


@direct
@kernel
def _minimise(
    network: Network,
    limits: Limits,
    work: Workspace,
    controls: Controls,
    sub: Subproblem,
    working: WorkingSet,
    per_control: Floats,
    per_node: Complexes,
    injection: Complexes,
    v_start: Complexes,
) -> tuple[int, int]:
    """Merkli's Algorithm 1 on the controls. Returns the outcome and the number of convex problems solved."""
    x, x_trial, v, v_trial, s = per_control[0], per_control[1], per_node[0], per_node[1], per_node[2]
    unit_pu, solvable = _begin(network, work, controls, v_start, x_trial, v)
    count = keep_binding(working, sub)
    penalty, reach, promised, worst = _FIRST_PENALTY, 1.0, 0.0, 0.0
    stays, complete, settled = True, False, False  # `stays`: the trial point is x itself, so it needs no test
    for iteration in range(_MAX_ITERATIONS):
        for i in range(len(v)):
            s[i], v_trial[i] = injection[i], v[i]
        for j in range(len(x)):
            s[controls.node[j]] += controls.direction[j] * x_trial[j]
        known = iteration == 0 and solvable and not network.has_pv
        if known or solve_state(network, s, v_trial, work) != FAILED:
            worst_trial = find_excess(limits, v_trial, working)
            if stays or _step_pays(sub, working, count, promised):
                watched = count
                count, complete = add_violated(limits, working, sub, count, 4 + 4 * iteration, not settled)
                if not stays and count > watched and worst_trial > max(worst, _OVERSHOOT):
                    _copy(x, x_trial)  # go back, now watching the limits that the step ran into
                    stays = True
                    continue
                _copy(x_trial, x)
                _copy(v_trial, v)
                worst, reach = worst_trial, min(1.0, 2 * reach)
                linearise(network, limits, work, controls, s, v, working, sub, count, unit_pu)
        elif stays:
            break
        else:
            reach = 0.25 * min(reach, math.sqrt(dot(sub.step, sub.step)))

        for j in range(len(x)):
            sub.lower[j] = max(-x[j] / unit_pu, -reach)
            sub.upper[j] = min((controls.upper_pu[j] - x[j]) / unit_pu, reach)
        penalty = _solve_with_penalty_update(sub, count, penalty)
        if math.isnan(penalty):
            break
        promised, settled = _promised_gain(sub, working, count, penalty)
        if settled and complete:
            return _OPTIMAL if worst <= 10 * FEASIBLE else _LEAST_VIOLATING, iteration + 1
        stays = settled  # and takes in the limits that were left waiting
        for j in range(len(x)):
            x_trial[j] = min(max(x[j] + (not stays) * unit_pu * sub.step[j], 0.0), controls.upper_pu[j])
    working.limit[:] = -1
    return _FAILED, iteration + 1


@inner_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@inner_kernel
def _begin(
    network: Network, work: Workspace, controls: Controls, v_start: Complexes, x: Floats, v: Complexes
) -> tuple[float, bool]:
    """Start at x = 0, or with all active power changed if there is no power flow at 0.

    Returns the subproblem's unit of power, and whether there is one.
    """
    solvable = False
    for i in range(len(v)):
        solvable |= not math.isnan(v_start[i].real)
    for i in range(len(v)):
        v[i] = network.v_starts[0, i] if solvable and math.isnan(v_start[i].real) else v_start[i]
    total_pu = 1e-12
    for j in range(len(x)):
        x[j] = 0.0 if solvable or controls.direction[j].imag else controls.upper_pu[j]
        total_pu += controls.upper_pu[j]
    return total_pu, solvable


@inner_kernel
def _solve_with_penalty_update(sub: Subproblem, count: int, penalty: float) -> float:
    """Raise β while a multiplier is held back by it. Returns β, or NaN if the subproblem failed."""
    if penalty > _FIRST_PENALTY and _largest(sub.multiplier[:count]) < 0.5 * penalty / _PENALTY_GROWTH:
        penalty /= _PENALTY_GROWTH
    while solve_subproblem(sub, count, penalty):
        if _largest(sub.multiplier[:count]) < penalty or penalty >= _LAST_PENALTY:
            return penalty
        penalty *= _PENALTY_GROWTH
    return np.nan


@inner_kernel
def _largest(multipliers: Floats) -> float:
    largest = 0.0
    for multiplier in multipliers:
        largest = max(largest, multiplier)
    return largest


@inner_kernel
def _promised_gain(sub: Subproblem, working: WorkingSet, count: int, penalty: float) -> tuple[float, bool]:
    """By how much the convex bounds say that w·x + Σ μ_i·max(0, c_i) falls, and whether x is final."""
    gain, negligible, met = -dot(sub.weight, sub.step), _NEGLIGIBLE_GAIN, True
    for row in range(count):
        at_penalty = sub.multiplier[row] == penalty  # otherwise the bound is met, up to rounding
        weight = min(penalty, max(0.2 * working.merit_weight[row], 2 * sub.multiplier[row]))
        working.merit_weight[row] = weight
        gain += weight * (max(sub.value[row], 0.0) - at_penalty * max(sub.model[row], 0.0))
        negligible += _POWER_FLOW_NOISE * weight
        met &= sub.value[row] <= FEASIBLE or at_penalty
    return gain if gain > negligible else -np.inf, met and gain <= negligible


@inner_kernel
def _step_pays(sub: Subproblem, working: WorkingSet, count: int, promised: float) -> bool:
    """Hold the step against the power flow. If it gains too little, raise α wherever the bound failed."""
    gain, length = -dot(sub.weight, sub.step), dot(sub.step, sub.step)
    for row in range(count):
        excess = working.excess[working.limit[row]]
        gain += working.merit_weight[row] * (max(sub.value[row], 0.0) - max(excess, 0.0))
    pays = gain >= 0.2 * promised
    for row in range(count):
        failure = working.excess[working.limit[row]] - sub.model[row]
        # A step that promised nothing was made for feasibility alone, so there the bound has to hold.
        if failure > 0 and (not pays or (promised == -np.inf and failure > FEASIBLE)):
            sub.curvature[row] += 1.2 * failure / length
        elif failure < 0:  # looser than it had to be
            sub.curvature[row] = max(0.0, sub.curvature[row] + 0.5 * failure / length)
    return pays
