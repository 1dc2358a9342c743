"""Least curtailment by the convex–concave procedure, with the power-flow equations eliminated.

Each limit c(x) ≤ 0 of the working set is replaced by the convex bound c + ∇c·d + α‖d‖². On feeders
voltage is close to concave in the injections, so α = 0 holds; α is raised only when the power flow
shows that a bound failed and the step didn't pay. docs/methods.md has the details.
"""

import math

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.kernels.compiling import direct, inner_kernel, kernel
from simgrid.opf.curtailment.problem import Controls, Correction, Outcome, Task
from simgrid.opf.curtailment.working_set import (
    FEASIBLE,
    WorkingSet,
    add_violated,
    keep_binding,
    measure_limits,
    new_working_set,
)
from simgrid.optimize.dc.subproblem import Subproblem, dot, new_subproblem, solve_subproblem
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.network import Network
from simgrid.powerflow.sensitivity import by_injection, differentiate, linearise
from simgrid.powerflow.single import FAILED, Workspace, solve_state

# These were set by trial on the SimBench and PGLib grids.
_MAX_ITERATIONS = 1000
_NEGLIGIBLE_GAIN = 1e-7  # as a share of all the power that could be changed
_SOFT_ACCURACY = 1e-3  # with soft limits, a gain below this share of all gains so far is negligible too
_POWER_FLOW_NOISE = 3e-10
_OVERSHOOT = 0.01  # a step may violate unwatched limits by this much, or by as much as it set out to cure
_FIRST_PENALTY, _LAST_PENALTY, _PENALTY_GROWTH = 1e2, 1e6, 1e2
_PATIENCE_WARM, _PATIENCE_COLD = 2, 30  # points in a row from which no step meets the hard limits
_PROGRESS = 0.9  # that count starts again when the worst excess has fallen to this share
# The power flow jumps where generators meet reactive limits, and steps across a jump can cycle. After so
# many steps from a feasible point to an excess of this size, such steps are shortened instead.
_MAX_RELAPSES, _RELAPSE = 5, 1e-4
_MAX_RETREATS = 3  # from a dead end to the last feasible point


class ControlSpace:
    """Solves task after task. A plain one starts from the working set of the solve before."""

    WARM_START = ("limit", "multiplier")

    def __init__(self) -> None:
        self.limit, self.multiplier = np.zeros(0, np.int64), np.zeros(0)  # per row of the working set
        self._is_laid_out = False
        self._unit_cost = 1.0  # of the last subproblem's objective

    def _lay_out(self, task: Task) -> None:
        """Make the work space, and take over the warm start that a resumed run has put back."""
        count = len(task.controls.node)
        self._working = new_working_set(len(task.solver.catalogue))
        self._sub = new_subproblem(count, len(self._working.merit_weight))
        self._x_pu, self._v_pu = np.zeros((3, count)), task.solver.new_voltages(2)
        self._injection_pu = np.zeros(len(task.injection_pu), complex)
        self._working.limit[: len(self.limit)] = self.limit
        self._sub.multiplier[: len(self.multiplier)] = self.multiplier
        self.limit, self.multiplier, self._is_laid_out = self._working.limit, self._sub.multiplier, True

    def solve(self, task: Task) -> Correction:
        """A local optimum, or a failure. The answer's array is reused."""
        if not self._is_laid_out:
            self._lay_out(task)
        solver, working, has_start = task.solver, self._working, task.start_pu is not None
        is_cold = has_start or task.allowance is not None or task.price is not None
        least_unit_cost = self._start_cold(task) if is_cold else 0.0
        solved, iterations, self._unit_cost = _minimise(
            solver.network, solver.limits, solver.work, task.controls, self._sub, working, self._x_pu,
            self._v_pu, self._injection_pu, task.injection_pu, task.v_pu, has_start, least_unit_cost,
            _PATIENCE_COLD if is_cold else _PATIENCE_WARM, 0.0 if task.price is None else _SOFT_ACCURACY,
        )  # fmt: skip
        if is_cold:
            working.price[:], working.allowance[:] = np.inf, 0.0
        return Correction(Outcome.OPTIMAL if solved else Outcome.FAILED, self._x_pu[0], iterations)

    def _start_cold(self, task: Task) -> float:
        """Empty the working set, and put in the task's extras. Returns the least unit of cost."""
        working, controls = self._working, task.controls
        working.limit[:] = -1
        if task.start_pu is not None:
            self._x_pu[1] = task.start_pu
        if task.allowance is not None:
            working.allowance[:] = task.allowance
        if task.price is None:
            return 0.0
        # Prices are scaled to at most 1, far below the penalty on hard limits.
        dearest = task.price[task.price < np.inf].max(initial=1e-300)
        unit_cost = max(dearest, controls.weight.max(initial=0) * controls.upper_pu.sum())
        working.price[:] = task.price / unit_cost
        return unit_cost

    def binding(self) -> tuple[Ints, Floats]:
        """The limits that bound in the last solve, and what a unit more of each would save of Σ weight·x."""
        rows = np.flatnonzero((self.limit[:-1] >= 0) & (self.multiplier > 0))
        return self.limit[rows], self.multiplier[rows] * self._unit_cost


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
    per_conductor: Complexes,
    s: Complexes,
    injection: Complexes,
    v_start: Complexes,
    has_start: bool,
    least_unit_cost: float,
    patience: int,
    accuracy: float,
) -> tuple[bool, int, float]:
    """Merkli's Algorithm 1 on the controls; with `has_start`, from the x in `per_control[1]`.

    Returns whether it succeeded, the number of convex problems solved, and their unit of cost.
    """
    x, x_trial, x_feasible = per_control[0], per_control[1], per_control[2]
    v, v_trial = per_conductor[0], per_conductor[1]
    solvable = _begin(controls, v_start, has_start, x_trial, v)
    unit_pu, unit_cost = _scale(controls, least_unit_cost, sub.weight)
    count = keep_binding(working, sub)
    penalty, reach, promised, gained, worst = _FIRST_PENALTY, 1.0, 0.0, 0.0, 0.0
    relapses, retreats, unmet, worst_before, was_feasible = 0, 0, 0, np.inf, False
    stays, complete, settled = True, False, False  # `stays`: the trial point is x itself, so it needs no test
    for iteration in range(_MAX_ITERATIONS):
        _copy(injection, s)
        _copy(v, v_trial)
        for j in range(len(x)):
            s[controls.node[j]] += controls.direction[j] * x_trial[j]
        moved = False
        known = iteration == 0 and solvable and not has_start
        if known or solve_state(network, s, v_trial, work) != FAILED:
            worst_trial = measure_limits(limits, v_trial, working)
            relapse = not stays and worst <= 10 * FEASIBLE and worst_trial > _RELAPSE
            relapses += relapse
            if relapse and relapses > _MAX_RELAPSES:
                reach = 0.25 * min(reach, math.sqrt(dot(sub.step, sub.step)))
            elif stays or _step_pays(sub, working, count, promised):
                watched = count
                count, complete = add_violated(limits, working, sub, count, 4 + 4 * iteration, not settled)
                if not stays and count > watched and worst_trial > max(worst, _OVERSHOOT):
                    _copy(x, x_trial)  # go back, now watching the limits that the step ran into
                    stays = True
                    continue
                _copy(x_trial, x)
                _copy(v_trial, v)
                worst, reach, gained = (
                    worst_trial,
                    min(1.0, 2 * reach),
                    gained + (not stays) * max(promised, 0.0),
                )
                moved = True
                if worst <= 10 * FEASIBLE:
                    _copy(x, x_feasible)
                    was_feasible = True
                linearise(network, s, v, work)
                for row in range(count):  # one adjoint solve each
                    sub.value[row] = working.excess[working.limit[row]]
                    differentiate(network, limits, working.limit[row], v, work)
                    for j in range(len(x)):
                        by_power = by_injection(network, work, controls.node[j])
                        sub.gradient[row, j] = unit_pu * (by_power * controls.direction[j].conjugate()).real
        elif stays:
            break
        else:
            reach = 0.25 * min(reach, math.sqrt(dot(sub.step, sub.step)))

        for j in range(len(x)):
            sub.lower[j] = max(-x[j] / unit_pu, -reach)
            sub.upper[j] = min((controls.upper_pu[j] - x[j]) / unit_pu, reach)
        penalty = _solve_with_penalty_update(sub, count, penalty)
        unmet = unmet + moved if _largest(sub.multiplier[:count]) >= _LAST_PENALTY else 0
        if worst < _PROGRESS * worst_before:
            unmet, worst_before = 0, worst
        promised, settled = _promised_gain(sub, working, count, penalty, accuracy * gained)
        if math.isnan(penalty) or unmet >= patience or (settled and complete and worst > 10 * FEASIBLE):
            if not was_feasible or retreats == _MAX_RETREATS:
                break
            # A dead end. Go back to the last feasible point, and stay close to the limits from there.
            _copy(x_feasible, x_trial)
            sub.multiplier[:count], sub.curvature[:count] = 0.0, 0.0
            retreats, relapses, unmet = retreats + 1, _MAX_RELAPSES, 0
            penalty, reach, promised, stays, settled = _FIRST_PENALTY, 0.1**retreats, 0.0, True, False
            continue
        if settled and complete:
            return True, iteration + 1, unit_cost
        stays = settled  # and takes in the limits that were left waiting
        for j in range(len(x)):
            x_trial[j] = min(max(x[j] + (not stays) * unit_pu * sub.step[j], 0.0), controls.upper_pu[j])
    working.limit[:] = -1
    return False, iteration + 1, unit_cost


@inner_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """target ← source, which numba can't spell as a slice without its runtime."""
    for k in range(len(source)):
        target[k] = source[k]


@inner_kernel
def _begin(controls: Controls, v_start: Complexes, has_start: bool, x: Floats, v: Complexes) -> bool:
    """Unless x is given, start at 0, or with all active power changed if there is no power flow at 0.

    Returns whether there is one.
    """
    solvable = not math.isnan(v_start[0].real)
    _copy(v_start, v)
    if not has_start:
        for j in range(len(x)):
            x[j] = 0.0 if solvable or controls.direction[j].imag else controls.upper_pu[j]
    return solvable


@inner_kernel
def _scale(controls: Controls, least_unit_cost: float, weight: Floats) -> tuple[float, float]:
    """The subproblem's units of power and of cost: all that could be changed, and at the highest weight."""
    unit_pu = 1e-12
    for upper_pu in controls.upper_pu:
        unit_pu += upper_pu
    unit_cost = max(_largest(controls.weight) * unit_pu, least_unit_cost, 1e-300)
    for j in range(len(weight)):
        weight[j] = controls.weight[j] * (unit_pu / unit_cost)
    return unit_pu, unit_cost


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
def _largest(values: Floats) -> float:
    """The largest value, or 0."""
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    return largest


@inner_kernel
def _promised_gain(
    sub: Subproblem, working: WorkingSet, count: int, penalty: float, also_negligible: float
) -> tuple[float, bool]:
    """By how much the convex bounds say that w·x + Σ μ_i·max(0, c_i) falls, and whether x is final."""
    gain, negligible, met = -dot(sub.weight, sub.step), _NEGLIGIBLE_GAIN + also_negligible, True
    for row in range(count):
        ceiling = min(sub.price[row], penalty)
        is_paid = sub.multiplier[row] == ceiling  # otherwise the bound is met, up to rounding
        weight = min(ceiling, max(0.2 * working.merit_weight[row], 2 * sub.multiplier[row]))
        working.merit_weight[row] = weight
        gain += weight * (max(sub.value[row], 0.0) - is_paid * max(sub.model[row], 0.0))
        negligible += _POWER_FLOW_NOISE * weight
        met &= sub.value[row] <= FEASIBLE or is_paid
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
