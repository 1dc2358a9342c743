"""What to do in one interval, also where some limits can't be met: the contract of docs/controllers.md.

1. If all limits can be kept, keep them at least cost.
2. Otherwise find those that can't be met without breaking one that holds, and meet the rest at least cost.
3. Relieve the former, with the controls that have a real effect on them.

Limits are an opaque list here, and the methods that solve each step are interchangeable.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.opf.curtailment.problem import Method, Outcome, Task
from simgrid.opf.curtailment.sensitivity import Slopes, excess_at, is_real, list_limits, slopes

# A limit is out of reach at once if this many times its first-order gain doesn't meet it. Curvature adds
# some tens of percent to that gain on real grids.
_GAIN_MARGIN = 3.0
_LIMITS_AT_ONCE = 256  # bounds the memory of the gradients
_BISECTIONS = 20
_ROUNDING = 1e-6  # the share of a control's range below which it counts as unused


class Decision(NamedTuple):
    """The changes to make in one interval."""

    x_pu: Floats | None  # None if every method failed, which says nothing about the limits
    beyond_control: Ints  # the limits that stay violated because they can't be met
    relief_pu: float  # the active power changed for their sake
    iterations: int
    fallback: bool  # a step's first method failed
    priced_by: Method | None  # whose `binding` has the limits that set the cost; None if none did


class Search:
    """Works through the three steps for one task.

    `least_cost` are the methods for tasks with hard limits only, and `least_violation` those for tasks with
    soft limits too, each in the order in which they are tried.
    """

    def __init__(
        self,
        task: Task,
        least_cost: Sequence[Method],
        least_violation: Sequence[Method],
        min_effect: float,
    ) -> None:
        self._task, self._limits, self._min_effect = task, list_limits(task.solver), min_effect
        self._least_cost, self._least_violation = least_cost, least_violation
        self._iterations, self._fallback = 0, False
        self._priced_by: Method | None = None
        self._nothing = np.zeros(len(task.controls.node))

    def decide(self) -> Decision:
        """Take the three steps."""
        x_pu, beyond, relief_pu = None, np.zeros(0, np.int64), 0.0
        if (found := self._sort_limits()) is not None:
            x_pu, allowance = found
            if x_pu.any():
                x_pu = self._cheapest(self._task._replace(allowance=allowance), x_pu)
            if (allowance == np.inf).any():
                needed_pu, x_pu = x_pu, self._relieve(x_pu, allowance)
                relief_pu = max(float((x_pu - needed_pu) @ abs(self._task.controls.direction.real)), 0.0)
                beyond = np.flatnonzero(self._excess(x_pu) > self._limits.tolerance)
        fallback = self._fallback or x_pu is None
        return Decision(x_pu, beyond, relief_pu, self._iterations, fallback, self._priced_by)

    def _sort_limits(self) -> tuple[Floats, Floats] | None:
        """An x that meets all limits that can be met, and the allowance of each limit: inf for the others."""
        tolerance = self._limits.tolerance
        start_pu, at_start = self._nothing, self._excess(self._nothing)
        if np.isfinite(at_start).all():
            held = at_start <= tolerance
        elif self._corners:  # without control there is no power flow, and so no limit that holds
            (start_pu, at_start), held = self._corners[0], np.zeros(len(tolerance), bool)
        else:
            return None
        allowance, violated = self._allowance(at_start, held), at_start > tolerance

        def give_up(limits: Bools) -> Bools:
            """Returns the limits that are still to be met."""
            allowance[limits | self._limits.whole(limits) & ~held] = np.inf
            return ~held & (allowance < np.inf)

        wanted = give_up(self._out_of_reach(start_pu, at_start, violated, _GAIN_MARGIN))
        if (linked := self._linked(start_pu, violated & wanted, violated & ~wanted)).any():
            wanted = give_up(self._out_of_reach(start_pu, at_start, linked, _GAIN_MARGIN, real_only=True))
        x_pu, excess, is_first, is_confirmed = start_pu, at_start, True, False
        while (excess > tolerance)[wanted].any():
            task = self._task._replace(allowance=allowance)
            nearest_pu = self._nearest(task, x_pu, wanted)
            if nearest_pu is not None:
                x_pu, excess = nearest_pu, self._excess(nearest_pu)
                if is_first and (excess > tolerance)[wanted].any():
                    x_pu = self._nearest_from_corners(task, x_pu, wanted)
                    excess, is_first = self._excess(x_pu), False
            left = (excess > tolerance) & (allowance < np.inf)
            hopeless = self._out_of_reach(x_pu, excess, left, 1.0)
            if left.any() and not hopeless.any():  # limits are in each other's way, or the search is stuck
                if not is_confirmed and (met_pu := self._second_opinion(task, x_pu, left)) is not None:
                    x_pu, excess = met_pu, self._excess(met_pu)
                    break
                if nearest_pu is None:
                    return None
                severity, is_confirmed = left * excess / tolerance, True
                hopeless = severity >= 0.5 * severity.max()
            wanted = give_up(hopeless)
        if (linked := self._linked(start_pu, violated & wanted, violated & ~wanted)).any():
            wanted = give_up(self._need_weak_controls(start_pu, linked, np.where(wanted, np.inf, allowance)))
        if held.any() and not wanted.any():
            return self._nothing, allowance
        return x_pu, np.maximum(allowance, self._allowance(excess, allowance < np.inf))

    def _linked(self, x_pu: Floats, asked: Bools, beyond: Bools) -> Bools:
        """Which asked limits belong to the same trouble as one that can't be met, as along a feeder.

        Two limits do if power fed in at either has a real effect, for better or worse, on the other.
        """
        linked, nodes = np.zeros(len(asked), bool), self._limits.nodes
        if asked.any() and beyond.any():
            for _, effect in self._probe(x_pu, beyond, probed := np.unique(nodes[asked])):
                linked |= np.isin(nodes, probed[is_real(effect, self._min_effect).any(axis=0)]).any(axis=1)
            for limits, effect in self._probe(x_pu, asked & ~linked, np.unique(nodes[beyond])):
                linked[limits] = is_real(effect, self._min_effect).any(axis=1)
        return linked & asked

    def _probe(self, x_pu: Floats, asked: Bools, nodes: Ints) -> Iterator[tuple[Ints, Floats]]:
        """The asked limits in batches, and [limit, node]: the effect of power at the best power factor."""
        for limits, found in self._slopes(x_pu, asked, np.tile(nodes, 2), np.repeat([1, 1j], len(nodes))):
            yield limits, np.hypot(*np.hsplit(found.effect, 2))

    def _need_weak_controls(self, start_pu: Floats, asked: Bools, allowance: Floats) -> Bools:
        """Which asked limits stay violated if only the controls with a real effect on them may act."""
        controls, acts = self._task.controls, start_pu > 0
        for _, found in self._slopes(start_pu, asked):
            acts |= is_real(found.effect, self._min_effect).any(axis=0)
        if acts[controls.upper_pu > 0].all():
            return np.zeros(len(asked), bool)
        strong = controls._replace(upper_pu=controls.upper_pu * acts)
        task = self._task._replace(controls=strong, allowance=np.where(asked, 0.0, allowance))
        x_pu = self._nearest(task, start_pu, asked)
        return asked & (x_pu is not None and self._excess(x_pu) > self._limits.tolerance)

    def _allowance(self, excess: Floats, kept: Bools) -> Floats:
        """A kept limit that is exceeded within its tolerance may stay so, with a little room to move in."""
        return np.minimum(2 * excess, (excess + self._limits.tolerance) / 2).clip(0) * kept

    def _out_of_reach(
        self, x_pu: Floats, excess: Floats, asked: Bools, margin: float, real_only: bool = False
    ) -> Bools:
        """Which asked limits even all controls together, or all with a real effect, can't meet."""
        gain, upper_pu, tolerance = np.zeros(len(asked)), self._task.controls.upper_pu, self._limits.tolerance
        for limits, found in self._slopes(x_pu, asked):
            gradient = found.gradient * (not real_only or is_real(found.effect, self._min_effect))
            gain[limits] = gradient.clip(0) @ x_pu - gradient.clip(None, 0) @ (upper_pu - x_pu)
        hopeless = asked & (excess - margin * gain > tolerance)
        # On long lines a voltage first rises as in-feed is cut, and then falls, so slopes can mislead.
        for _, at_corner in self._corners if hopeless.any() and not real_only else ():
            hopeless &= at_corner > np.maximum(
                tolerance, np.minimum(excess / 2, excess - _GAIN_MARGIN * gain)
            )
        return hopeless

    def _nearest_from_corners(self, task: Task, x_pu: Floats, soft: Bools) -> Floats:
        """The best of x and of `_nearest` from each corner that violates the soft limits less than x does."""

        def violation(excess: Floats) -> float:
            return float((excess / self._limits.tolerance)[soft].clip(0).sum())

        least, fallback = violation(self._excess(x_pu)), self._fallback
        for corner_pu, at_corner in self._corners:
            if (
                violation(at_corner) < least
                and (found_pu := self._nearest(task, corner_pu, soft)) is not None
            ):
                least, x_pu = min(
                    (least, x_pu), (violation(self._excess(found_pu)), found_pu), key=itemgetter(0)
                )
        self._fallback = fallback  # a corner may break hard limits, so a search from it can fail
        return x_pu

    def _nearest(self, task: Task, start_pu: Floats, soft: Bools) -> Floats | None:
        """The x with the least sum of the soft limits' excess, each counted in its tolerances."""
        tolerance = self._limits.tolerance
        price = np.where(soft, tolerance.min() / tolerance, np.inf)
        free = task.controls._replace(weight=self._nothing)
        return self._solve(self._least_violation, task._replace(controls=free, price=price), [start_pu])

    def _second_opinion(self, task: Task, x_pu: Floats, left: Bools) -> Floats | None:
        """Ask every method for an x that meets all limits of the task, before any more is given up."""
        tolerance = self._limits.tolerance
        corners = [corner_pu for corner_pu, excess in self._corners if (excess <= tolerance)[left].all()]
        for corner_pu in corners:
            if self._keeps(task, corner_pu):
                return corner_pu
        fallback = self._fallback  # this only looks for a start, from which the first method goes on
        met_pu, self._fallback = self._solve(self._least_cost, task, [*corners, x_pu]), fallback
        return met_pu

    def _cheapest(self, task: Task, feasible_pu: Floats) -> Floats:
        """The task's optimum. If every method fails, the least share of a feasible x, found by bisection."""
        if (x_pu := self._solve(self._least_cost, task, [None, feasible_pu])) is not None:
            return x_pu
        too_little, enough = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (too_little + enough) / 2
            too_little, enough = (
                (too_little, share) if self._keeps(task, share * feasible_pu) else (share, enough)
            )
        # There a limit binds, so a search from it can't step blindly across a bend in a curve.
        if (x_pu := self._solve(self._least_cost, task, [enough * feasible_pu])) is not None:
            return x_pu
        self._fallback, self._priced_by = True, None
        return enough * feasible_pu

    def _keeps(self, task: Task, x_pu: Floats) -> bool:
        """Whether the power flow at x keeps the task's limits."""
        accepted = np.maximum(self._limits.tolerance / 2, 0.0 if task.allowance is None else task.allowance)
        return bool((self._excess(x_pu) <= accepted).all())

    def _relieve(self, x_pu: Floats, allowance: Floats) -> Floats:
        """Add to x what has a real effect on the limits that can't be met, and keep the others.

        Each unit of change costs the threshold, and each unit that reaches an element earns one. So a
        control also stops where its effect fades, as that of reactive power does.
        """
        controls, excess = self._task.controls, self._excess(x_pu)
        beyond, price = allowance == np.inf, np.full(len(excess), np.inf)
        acts, room_pu = np.zeros(len(x_pu), bool), controls.upper_pu - x_pu
        for limits, found in self._slopes(x_pu, beyond):
            violated = excess[limits] > self._limits.tolerance[limits]
            acts |= is_real(found.effect[violated], self._min_effect).any(axis=0)
            price[limits] = np.where(found.power_pu > 0, found.power_pu, np.inf)
        acts &= room_pu > _ROUNDING * controls.upper_pu
        if not acts.any():
            return x_pu
        further = self._task.beyond(x_pu, room_pu * acts)
        further = further._replace(
            controls=further.controls._replace(weight=np.full(len(x_pu), max(self._min_effect, 1e-4))),
            allowance=np.where(price < np.inf, 0.0, np.maximum(allowance, excess)),
            price=price,
        )
        more_pu = self._solve(self._least_violation, further, [None])
        if more_pu is None:
            self._fallback = True
            return x_pu
        moved = more_pu > _ROUNDING * controls.upper_pu
        if not moved.any() or not (x_pu > _ROUNDING * controls.upper_pu)[~moved].any():
            return x_pu + more_pu
        # The relief may have done part of the other controls' work, so those are chosen again.
        relief_pu = (x_pu + more_pu) * moved
        rest = self._task.beyond(relief_pu, controls.upper_pu * ~moved)
        rest = rest._replace(allowance=np.maximum(allowance, self._excess(x_pu + more_pu)))
        rest_pu = self._solve(self._least_cost, rest, [x_pu * ~moved])
        weight, relieved_pu = controls.weight, x_pu + more_pu
        if rest_pu is None or weight @ (relief_pu + rest_pu) >= weight @ relieved_pu:
            return relieved_pu
        return relief_pu + rest_pu

    def _solve(self, methods: Sequence[Method], task: Task, starts: list[Floats | None]) -> Floats | None:
        """The first answer from these methods, each tried from every start."""
        for method in methods:
            for start_pu in starts:
                correction = method.solve(task._replace(start_pu=start_pu))
                self._iterations += correction.iterations
                if correction.outcome == Outcome.OPTIMAL:
                    self._fallback |= method is not methods[0]
                    if methods is self._least_cost:
                        self._priced_by = method
                    return correction.x_pu.copy()
        return None

    def _excess(self, x_pu: Floats) -> Floats:
        """Per limit, in the power flow at x."""
        return excess_at(self._task.solver, self._task.voltages_at(x_pu))

    def _slopes(self, x_pu: Floats, asked: Bools, *changes: np.ndarray) -> Iterator[tuple[Ints, Slopes]]:
        """The asked limits in batches, with their slopes at x in the controls, or in other `changes`."""
        task, numbers = self._task, np.flatnonzero(asked)
        if len(numbers):
            state = task.solver, task.injection_at(x_pu), task.voltages_at(x_pu)
            for first in range(0, len(numbers), _LIMITS_AT_ONCE):
                limits = numbers[first : first + _LIMITS_AT_ONCE]
                yield limits, slopes(*state, limits, *(changes or task.controls[:2]))

    @cached_property
    def _corners(self) -> list[tuple[Floats, Floats]]:
        """x and the excess with all in-feed cut, all charging cut, and both, wherever there is a power flow.

        If there is none, with both cut by half: in-feed can be what keeps a heavy load from collapse.
        """
        controls = self._task.controls
        in_feed_pu, charging_pu = (controls.upper_pu * (controls.direction == way) for way in (-1, 1))
        corners = [x_pu for x_pu in (in_feed_pu, charging_pu) if x_pu.any()]
        corners += [in_feed_pu + charging_pu] * (len(corners) == 2)
        for tried in (corners, [(in_feed_pu + charging_pu) / 2]):
            states = [(x_pu, self._excess(x_pu)) for x_pu in tried]
            if solved := [(x_pu, excess) for x_pu, excess in states if np.isfinite(excess).all()]:
                return solved
        return []
