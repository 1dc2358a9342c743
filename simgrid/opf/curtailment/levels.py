"""Curtailing in a fixed order, just far enough: the method of `pro_rata` and `lifo`.

At the level t, from 0 to 1, plant j may feed in top_j − fall_j·t. Each watched limit has a level of its own,
which is 0 or else just meets it, and a plant follows the highest level among the limits that it contributes
to. Beyond 1, a limit's level reaches the plants with a weak effect on it, which follow t − 1.

Newton's method finds the levels: Gauss–Seidel solves the limits' tangents, and the power flow checks them.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.kernels.compiling import direct, inner_kernel, kernel
from simgrid.kernels.references import by_reference
from simgrid.opf.curtailment.causes import Causes
from simgrid.opf.curtailment.problem import Correction, Outcome, Task
from simgrid.opf.curtailment.sensitivity import FAR_INSIDE, list_limits
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.limits import find_excess, is_peak
from simgrid.powerflow.network import Network
from simgrid.powerflow.sensitivity import by_injection, differentiate, linearise
from simgrid.powerflow.single import FAILED, Workspace, solve_state

_ACCURACY = 0.05  # of a limit's tolerance: how closely its excess is brought to zero
_KEEP_SLOPES = 100.0  # in tolerances: closer than this to the answer, the slopes aren't taken again
_MAX_ITERATIONS, _MAX_SWEEPS, _MAX_STEPS, _MAX_ROWS = 60, 30, 60, 256
_NEW_ROWS = 4  # per iteration, times its number; the worst limits usually cure the others
_SAVING_ACCURACY = 1e-3
_NO_EFFECT = 1e-6  # as in `is_real`
_NEVER = 4.0  # a lag that no level reaches


@by_reference
class Order(NamedTuple):
    """A task, the work space and the answer. Powers are in pu, and a row belongs to a watched limit."""

    place: Ints  # per plant
    top: Floats
    fall: Floats
    upper: Floats  # the in-feed as it stands
    x: Floats  # what is cut from it
    x_solved: Floats  # at the last point with a power flow
    others: Floats  # the level that all rows but one ask of each plant
    allowance: Floats  # per limit
    tolerance: Floats
    element: Ints  # as in `LimitList`
    yardstick: Ints
    excess: Floats
    watched: Bools
    limit: Ints  # per row
    level: Floats
    constant: Floats  # the tangent is constant + gradient·x
    gradient: Floats  # [row, plant]
    lag: Floats  # [row, plant]: by how much the plant's level stays behind the row's
    causes: Floats  # [cause, 3]
    s: Complexes  # per place
    v: Complexes  # per conductor


class Levels:
    """Solves tasks whose first controls curtail the plants, and leaves any others at zero.

    Set `order.top` and `order.fall` for each interval. With `min_effect` None, all plants take part.
    """

    def __init__(self, task: Task, min_effect: float | None) -> None:
        listed, place = list_limits(task.solver), task.solver.grid.connections.renewables
        plants, limits = len(place), len(listed.kind)
        rows, self._x_pu = min(limits, _MAX_ROWS), np.zeros(len(task.controls.node))
        top, fall, upper, x_solved, others = np.zeros((5, plants))
        self.order = Order(
            place=np.array(place, np.int64),
            top=top,
            fall=fall,
            upper=upper,
            x=self._x_pu[:plants],
            x_solved=x_solved,
            others=others,
            allowance=np.zeros(limits),
            tolerance=np.array(listed.tolerance),
            element=np.array(listed.element, np.int64),
            yardstick=np.array(listed.yardstick, np.int64),
            excess=np.zeros(limits),
            watched=np.zeros(limits, bool),
            limit=np.zeros(rows, np.int64),
            level=np.zeros(rows),
            constant=np.zeros(rows),
            gradient=np.zeros((rows, plants)),
            lag=np.zeros((rows, plants)),
            causes=np.zeros((rows, 3)),
            s=np.zeros(len(task.injection_pu), complex),
            v=task.solver.new_voltages(),
        )
        self._min_effect = -1.0 if min_effect is None else max(float(min_effect), _NO_EFFECT)
        self._base_mva, self._count = float(task.solver.grid.base_mva), 0

    def solve(self, task: Task) -> Correction:
        """The cuts, or a failure if the order can't meet the limits. The answer's array is reused."""
        solver, order, has_start = task.solver, self.order, task.start_pu is not None
        if task.start_pu is not None:
            order.x[:] = task.start_pu[: len(order.x)]
        if task.allowance is not None:
            order.allowance[:] = task.allowance
        count, iterations = _find_levels(
            solver.network, solver.limits, solver.work, order, task.controls.upper_pu, task.injection_pu,
            task.v_pu, has_start, self._min_effect, self._base_mva,
        )  # fmt: skip
        if task.allowance is not None:
            order.allowance[:] = 0.0
        self._count = max(count, 0)
        return Correction(Outcome.FAILED if count < 0 else Outcome.OPTIMAL, self._x_pu, iterations)

    def causes(self) -> Causes:
        """After a solve: each plant's cut goes to the limit that set its level."""
        return self.order.causes[: self._count].tolist()

    def binding(self) -> tuple[Ints, Floats]:
        """As in `Method`."""
        causes = self.order.causes[: self._count]
        return causes[:, 0].astype(np.int64), causes[:, 2] / self._base_mva


@direct
@kernel
def _find_levels(
    network: Network,
    limits: Limits,
    work: Workspace,
    order: Order,
    upper: Floats,
    injection: Complexes,
    v_start: Complexes,
    has_start: bool,
    min_effect: float,
    base_mva: float,
) -> tuple[int, int]:
    """Fill `order.x` and `order.causes`. Returns the number of causes, or −1, and the iterations."""
    x, s, v, excess = order.x, order.s, order.v, order.excess
    is_known = not has_start and not math.isnan(v_start[0].real)
    for j in range(len(x)):  # without a power flow at x = 0, start with all plants off
        order.upper[j] = order.x_solved[j] = upper[j]
        x[j] = x[j] if has_start else 0.0 if is_known else upper[j]
    for i in range(len(v)):
        v[i] = v_start[i]
    order.watched[:] = False
    count, follows_levels, moved = 0, is_known, True
    for iteration in range(_MAX_ITERATIONS):
        for k in range(len(s)):
            s[k] = injection[k]
        for j in range(len(x)):
            s[order.place[j]] -= x[j]
        if (iteration > 0 or not is_known) and solve_state(network, s, v, work) == FAILED:
            if iteration == 0 and not has_start:
                break
            for j in range(len(x)):
                x[j] = 0.5 * (x[j] + order.x_solved[j])
            follows_levels, moved = False, True
            continue
        find_excess(limits, v, excess)
        error = 0.0
        for limit in range(len(excess)):
            excess[limit] = max(excess[limit] - order.allowance[limit], FAR_INSIDE)
            if excess[limit] > 0:
                error = max(error, excess[limit] / order.tolerance[limit])
        for row in range(count):
            if order.level[row] > 0:
                error = max(error, -excess[order.limit[row]] / order.tolerance[order.limit[row]])
        if follows_levels and error <= _ACCURACY:
            return _note_causes(order, count, base_mva), iteration
        watched = count
        count = _watch(limits, order, count, _NEW_ROWS * (1 + iteration))
        if not moved and count == watched:
            break
        if count > watched or error > _KEEP_SLOPES or iteration > 3:
            linearise(network, s, v, work)
            for row in range(count):
                _take_slopes(network, limits, work, order, row, row >= watched, min_effect)
        for row in range(count):
            constant = excess[order.limit[row]]
            for j in range(len(x)):
                constant -= order.gradient[row, j] * x[j]
            order.constant[row] = constant
        for j in range(len(x)):
            order.x_solved[j] = x[j]
        _settle(order, count)
        follows_levels, moved = True, False
        for j in range(len(x)):
            moved |= x[j] != order.x_solved[j]
    return -1, iteration + 1


@inner_kernel
def _watch(limits: Limits, order: Order, count: int, most: int) -> int:
    """Give rows to up to `most` violated limits, the worst first. Along a feeder, only the peak gets one."""
    excess, first = order.excess, count
    while count < min(first + most, len(order.limit)):
        worst, severity = -1, _ACCURACY
        for limit in range(len(excess)):
            is_worse = excess[limit] > severity * order.tolerance[limit] and not order.watched[limit]
            if is_worse and is_peak(limits, excess, limit):
                worst, severity = limit, excess[limit] / order.tolerance[limit]
        if worst < 0:
            break
        order.limit[count], order.level[count], order.watched[worst] = worst, 0.0, True
        count += 1
    return count


@inner_kernel
def _take_slopes(
    network: Network, limits: Limits, work: Workspace, order: Order, row: int, is_new: bool, min_effect: float
) -> None:
    """Fill a row's gradient, and for a new row, which plants contribute: as in `Slopes.effect`."""
    limit, gradient = order.limit[row], order.gradient[row]
    differentiate(network, limits, limit, order.v, work)
    for j in range(len(gradient)):
        gradient[j] = -by_injection(network, work, order.place[j]).real
    if is_new and min_effect < 0:
        order.lag[row, :] = 0.0
    elif is_new:
        if order.yardstick[limit] < 0:
            own = limits.per_rating[limit - 2 * len(limits.per_base)] / limits.per_phase
        else:
            if order.yardstick[limit] != limit:
                differentiate(network, limits, order.yardstick[limit], order.v, work)
            own = abs(by_injection(network, work, order.element[limit]))
        for j in range(len(gradient)):
            effect = -gradient[j] / own if own > 1e-12 else 0.0
            order.lag[row, j] = 0.0 if effect >= min_effect else 1.0 if effect >= _NO_EFFECT else _NEVER


@inner_kernel
def _settle(order: Order, count: int) -> None:
    """Find each row's level in turn, given the others', until all tangents are just met. Fills x."""
    x, others = order.x, order.others
    _ask(order, count, -1)
    for j in range(len(x)):
        x[j] = _cut(order, j, others[j])
    for _ in range(_MAX_SWEEPS):
        changed = False
        for row in range(count):
            value, accuracy = order.constant[row], 0.2 * _ACCURACY * order.tolerance[order.limit[row]]
            for j in range(len(x)):
                value += order.gradient[row, j] * x[j]
            if value > accuracy or (value < -accuracy and order.level[row] > 0):
                _ask(order, count, row)
                level = _root(order, row, 0.5 * accuracy)
                changed |= level != order.level[row]
                order.level[row] = level
        if not changed:
            break


@inner_kernel
def _ask(order: Order, count: int, but: int) -> None:
    """Fill `others` with the level that all rows but this one ask of each plant."""
    others = order.others
    others[:] = 0.0
    for row in range(count):
        level, lag = order.level[row], order.lag[row]
        if row != but and level > 0:
            for j in range(len(others)):
                others[j] = level - lag[j] if level - lag[j] > others[j] else others[j]


@inner_kernel
def _cut(order: Order, j: int, level: float) -> float:
    """What plant j loses at this level."""
    cut = order.upper[j] - order.top[j] + order.fall[j] * level if level > 0 else 0.0
    return min(max(cut, 0.0), order.upper[j])


@inner_kernel
def _root(order: Order, row: int, accuracy: float) -> float:
    """The level from 0 to 2 that just meets a row's tangent, by Newton's steps within a bracket. Fills x."""
    x, others, upper, top, fall = order.x, order.others, order.upper, order.top, order.fall
    gradient, lag, level = order.gradient[row], order.lag[row], order.level[row]
    low, high = -1.0, 3.0  # until a level on that side has been tried
    for _ in range(_MAX_STEPS):
        value, slope = order.constant[row], 0.0
        for j in range(len(x)):
            own = level - lag[j]
            followed = own if own > others[j] else others[j]
            cut = upper[j] - top[j] + fall[j] * followed
            is_moving = (own >= others[j]) & (cut >= 0) & (cut < upper[j])
            cut = cut if (cut > 0) & (followed > 0) else 0.0
            x[j] = cut if cut < upper[j] else upper[j]
            value += gradient[j] * x[j]
            slope += gradient[j] * fall[j] if is_moving else 0.0
        if abs(value) <= accuracy or level == (2.0 if value > 0 else 0.0):
            break
        low, high = (level, high) if value > 0 else (low, level)
        step = level - value / slope if slope < 0 else np.nan
        if not low < step < high:
            step = 0.0 if low < 0 else 2.0 if low >= 1 and high > 2 else 0.5 * (low + min(high, 1.0 + low))
        level = min(max(step, 0.0), 1.0 if low < 1 else 2.0)
    return level


@inner_kernel
def _note_causes(order: Order, count: int, base_mva: float) -> int:
    """Fill `causes`, and return their number.

    The savings λ solve Σ fall_j·(1 + Σ_i λ_i·∂c_i/∂x_j) = 0 for each row, summed over the plants that move
    with its level: a change of the level then costs what it is worth to all limits.
    """
    _ask(order, count, -1)
    follows, saving, causes = order.others, order.constant, order.causes
    for j in range(len(follows)):  # from the plant's level to the row that sets it
        leader = -1
        for row in range(count):
            if order.x[j] > 0 and order.level[row] > 0 and order.level[row] - order.lag[row, j] >= follows[j]:
                leader = row
        follows[j] = leader
    saving[:count] = 0.0
    for _ in range(_MAX_SWEEPS):
        changes = 0
        for row in range(count):
            cut, unpaid, slope = 0.0, 0.0, 0.0
            for j in range(len(follows) * (order.level[row] > 0)):
                if follows[j] == row:
                    cut += order.x[j]
                    fall = order.fall[j] * (order.x[j] < order.upper[j])
                    unpaid, slope = unpaid + fall, slope - fall * order.gradient[row, j]
                    for other in range(count):
                        unpaid += fall * saving[other] * order.gradient[other, j]
            causes[row, 1], step = cut * base_mva, unpaid / slope if slope > 0 else 0.0
            saving[row] += step
            changes += abs(step) > _SAVING_ACCURACY * abs(saving[row])
        if changes <= 1:
            break
    found = 0
    for row in range(count):
        if causes[row, 1] > 0:
            causes[found, 0], causes[found, 1] = order.limit[row], causes[row, 1]
            causes[found, 2] = saving[row] * base_mva
            found += 1
    return found
