"""Plans in control space, by sequential quadratic programming.

Each round solves the AC power flow of all periods at the present powers, takes the derivatives of the slacks'
power and of the limits that matter, and steps to the optimum of that model (see `step`). It needs nothing of
the grid but `Solver`, so it takes unbalanced grids, voltage laws and inverter curves as they come.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.model import Grid
from simgrid.opf.multi_period.control_space.exchange import Prices, compare
from simgrid.opf.multi_period.control_space.levers import Levers
from simgrid.opf.multi_period.control_space.step import Model, Step
from simgrid.opf.multi_period.control_space.watched import BEYOND_CONTROL, MEETABLE, Watched
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.response import LossCurvature, Response, States
from simgrid.opf.multi_period.stores import StoreSchedule
from simgrid.optimize.interior_point.driver import Status
from simgrid.powerflow.solver import Solver

_LOCKING_ROUNDS = 3  # of fixing single directions of stores, before all are fixed at once
_LATER = 100.0  # times its tolerance, by which a limit may be missed in periods that will be planned again
_FAR_ERRORS = 0.1  # the weight of the model's errors in periods beyond twice those kept
_NO_KEYS = np.zeros(0, np.int64)


class Accuracy(NamedTuple):
    """When a plan is finished."""

    gain: float  # what a step may still change, as a share of the money that passes the slacks
    step: float  # the tolerance of each step's programme
    rounds: int


class Start(NamedTuple):
    """A plan in arrays that don't depend on its layout, for another to start from."""

    device_p_mw: Floats  # [period, device]; charging is positive
    device_q_mvar: Floats
    curtailed_mw: Floats  # [period, plant]
    binding: Ints  # [limit that binds, (period, number)]


class Found(NamedTuple):
    """A plan with the power flow that it gives. It keeps the stores' balances whatever its status."""

    status: Status  # infeasible: some limits can't be met; stalled: also where a period has no power flow
    is_finished: bool  # the search came to its end, rather than failed or ran out of rounds
    iterations: int
    cost: float  # of the exchange and of curtailment
    stores: StoreSchedule
    curtailed_mw: Floats
    reachable_mwh: Floats  # per store, what full power would give it
    states: States
    sound_periods: int  # so many periods from the first keep every limit that can be kept
    missed: float  # the worst excess of such a limit in the periods that bind, in tolerances
    binding: Ints  # as in `Start`


class ControlSpacePlanner:
    """Plans horizons on one grid. An answer depends on the arguments of `solve` alone."""

    def __init__(self, grid: Grid, enforce_q_limits: bool, accuracy: Accuracy, min_effect: float) -> None:
        """`min_effect`: how much of a device's change must reach a limit beyond control for it to act."""
        self._accuracy, self._min_effect = accuracy, min_effect
        curves = grid.controls.curves(len(grid.renewables)) if grid.controls else None
        self._intact = Solver(grid, enforce_q_limits, curves=curves)
        self.response, self._losses = Response(grid, self._intact), LossCurvature(self._intact)

    def solve(
        self,
        horizon: Horizon,
        present: Solver | None = None,
        earlier: tuple[Start, Ints] | None = None,
        binding_periods: int | None = None,
        kept_periods: int | None = None,
    ) -> Found | None:
        """The cheapest plan that a local search finds, or None if not even its first step can be solved.

        present: the solver of the first period, with its taps and curves; by default that of the grid.
        earlier: a plan to start from, and for each period the one of it that is most alike.
        binding_periods: only so many periods will be carried out, and the others may be a little rough.
        kept_periods: the periods beyond these may be rougher still, since they only have to give the stores'
            energy a value. If they miss a limit widely, the plan counts as sound no further.
        """
        idle_pu = self.response.open(horizon, present or self._intact)
        levers = Levers(horizon, self.response, self._losses)
        point, keys = np.zeros(len(levers.width)), _NO_KEYS
        if earlier:
            point, keys = _recall(horizon, levers, *earlier, len(self.response.tolerance))
        prices = Prices.of(horizon, levers.unit_mw)
        if np.count_nonzero(prices.sold > prices.bought):
            # The cost is concave. Plans that start from each other drift into poor local optima.
            point[:] = 0.0
        binding = binding_periods or len(idle_pu)
        kept = max(kept_periods or len(idle_pu), binding)

        def search(start: Floats, wanted: Floats) -> Found | None:
            watched = Watched(self.response, levers, keys, self._min_effect)
            rounds = _Search(prices, self.response, levers, watched, idle_pu, binding, kept)
            return rounds.run(start, wanted, self._accuracy)

        found = search(point, point)
        if (
            binding_periods is None
            and not (found and found.status is Status.OPTIMAL)
            and levers.curtailed(levers.most).any()
        ):
            # Far beyond its limits, a grid's slopes can point the wrong way. So come from the other side.
            again = search(levers.without_plants(point), point)
            found = (
                again
                if again and (again.status is Status.OPTIMAL or not (found and found.is_finished))
                else found
            )
        return found


def _recall(horizon: Horizon, levers: Levers, start: Start, source: Ints, limits: int) -> tuple[Floats, Ints]:
    """The levers and the watched limits of a plan whose period t is like the period source[t] of `start`."""
    slot = (
        source[horizon.slots.period] * start.device_p_mw.shape[1] + horizon.stores.device[horizon.slots.store]
    )
    reactive = [start.device_q_mvar.take(slot)] if levers.has_reactive else []
    given_mw = np.concatenate([start.device_p_mw.take(slot), *reactive, start.curtailed_mw[source].ravel()])
    point = np.minimum(np.maximum(given_mw / levers.unit_mw, levers.least), levers.most)
    if not len(start.binding):
        return point, _NO_KEYS
    period, row = np.nonzero(source[:, None] == start.binding[:, 0])
    return point, period * limits + start.binding[row, 1]


class _Search:
    """The rounds of one plan."""

    def __init__(
        self,
        prices: Prices,
        response: Response,
        levers: Levers,
        watched: Watched,
        idle_pu: Complexes,
        binding: int,
        kept: int,
    ) -> None:
        self._response, self._levers, self._watched, self._idle_pu = response, levers, watched, idle_pu
        self._prices, self._binding, self._kept = prices, binding, kept
        self._radius: Floats | None = None
        self._last_move: Floats | None = None

    def run(self, point: Floats, heading: Floats, accuracy: Accuracy) -> Found | None:
        """Step from `point` to the end. The first step watches the limits that `heading` would violate."""
        levers, locked, lockings, binding = self._levers, _NO_KEYS, 0, self._binding
        status, iterations, step, wanted = Status.ITERATION_LIMIT, 0, None, levers.ports(heading)
        states, ports, is_exact = self._solved(wanted if point is heading else levers.ports(point), 0.0)
        for _ in range(accuracy.rounds):
            model = Model(levers, self._prices, self._response, self._watched, states, ports, wanted)
            following = model.solve(point, self._radius, locked, accuracy.step, step)
            if following is None:
                status = Status.STALLED
                break
            # What a first step breaks gets one correction even further out, so that the stores can prepare.
            near = self._kept if step else 2 * self._kept
            step, iterations, before = following, iterations + following.solution.iterations, ports
            states, ports, is_exact = self._solved(step.ports, before)
            cost, is_small = self._judge(step, states, accuracy.gain)
            gave_up = self._give_up(step, is_small)
            wasteful = levers.against_the_flow(
                step.by_slot, binding, lockings >= _LOCKING_ROUNDS, 1e4 * accuracy.step
            )
            missed = self._missed(states)
            is_sound = missed[:binding].max() <= 0.5 and missed[:near].max() <= _LATER
            is_settled = is_exact is None or (is_exact | self._is_blind)[:binding].all()
            if is_small and is_sound and is_settled and not gave_up and not len(wasteful):
                status = Status.OPTIMAL
                break
            if len(wasteful):
                locked, lockings = np.union1d(locked, wasteful), lockings + 1
            self._damp(step.ports - before, point, step.point, restart=gave_up or len(wasteful) > 0)
            point, wanted = step.point, step.ports
        if step is None:
            return None
        if status is Status.STALLED:  # the failed step's model may have given up more limits
            missed = self._missed(states)
        if is_exact is not None:
            missed[~is_exact] = np.inf
        found = self._found(status, iterations, cost, step, states, missed)
        if found.sound_periods > self._kept and missed.max() > _LATER:
            return found._replace(sound_periods=self._kept)
        return found

    def _solved(self, ports: Floats, anchor: Floats | float) -> tuple[States, Floats, Bools | None]:
        """The power flow at `ports`, the ports at which it was taken, and per period whether they agree.

        The last is None where all are. A period without a solution goes back towards `anchor`, and then
        tries the ends of the levers' ranges. If nothing helps it is *blind*: it has no losses and no limits,
        and the derivatives of no load.
        """
        levers = self._levers
        states = self._response.solve(levers.injection_pu(self._idle_pu, ports))
        failed = self._is_blind = np.isnan(states.v_pu[:, 0])
        if not np.count_nonzero(failed):
            return states, ports, None
        wanted, is_exact = ports, ~failed
        no_plants = levers.ports(levers.without_plants(0 * levers.most))
        for instead in (ports + anchor) / 2, anchor, no_plants, levers.highest_ports, no_plants / 2:
            ports = np.where(failed[:, None], instead, ports)
            states = self._response.solve(levers.injection_pu(self._idle_pu, ports))
            failed = self._is_blind = np.isnan(states.v_pu[:, 0])
            if not failed.any():
                return states, ports, is_exact
        ports = np.where(failed[:, None], wanted, ports)
        injection_pu = levers.injection_pu(self._idle_pu, ports)
        states = self._response.solve(injection_pu * ~failed[:, None])
        states.excess[failed] = -np.inf
        states.slack_pu[failed] = (
            -injection_pu[failed, :-1].real.sum(axis=1, keepdims=True) / self._response.slack_count
        )
        return states, ports, is_exact

    def _judge(self, step: Step, states: States, gain: float) -> tuple[float, bool]:
        """The exchange's true cost, and whether damping and model error are too small for another step."""
        errors, slack = step.damping.copy(), np.divide(states.slack_pu, self._levers.to_pu, order="C")
        cost, passing = compare(self._prices, step.exchange, step.ports, slack, errors)
        errors[2 * self._kept :] *= _FAR_ERRORS
        return cost, bool(errors.sum() <= gain * passing)

    def _give_up(self, step: Step, is_small: bool) -> bool:
        """Mark the limits that the step couldn't meet as beyond control. Returns whether there are any.

        Where a limit holds with the levers at rest, or a radius held the step back, that needs a small step.
        """
        rows, tolerance = step.rows, self._response.tolerance
        if not len(rows.key):
            return False
        unmet = (step.excess > 0.25 * tolerance[rows.key % len(tolerance)]) & (rows.price > BEYOND_CONTROL)
        first = unmet & (rows.price == MEETABLE)
        unmet = first if first.any() else unmet & is_small
        if self._radius is not None and not is_small:
            return False
        self._watched.give_up(rows.key[unmet])
        return bool(unmet.any())

    def _missed(self, states: States) -> Floats:
        """Per period, the worst excess in tolerances, but for limits beyond control."""
        missed = states.excess / self._response.tolerance
        missed.ravel()[self._watched.beyond_control] = 0.0
        return np.fmax.reduce(missed, axis=1, initial=0.0)

    def _damp(self, move: Floats, before: Floats, after: Floats, restart: bool) -> None:
        """Halve the radius of a period whose ports swing back and forth, and widen it where they go on."""
        last, self._last_move = self._last_move, None if restart else move
        if restart:
            self._radius = None
        if last is None or restart:
            return
        along, square, last_square = (
            np.einsum("tp,tp->t", a, b) for a, b in ((move, last), (move, move), (last, last))
        )
        swings = (
            (along < -0.5 * np.sqrt(square * last_square)) & (square > 0.25 * last_square) & (square > 1e-10)
        )
        if self._radius is None and not swings.any():
            return
        share, levers = np.zeros(len(move)), self._levers
        np.maximum.at(share, levers.period, abs(after - before) / np.maximum(levers.width, 1e-9))
        radius = np.ones(len(move)) if self._radius is None else self._radius
        self._radius = np.where(swings, share / 2, np.where(along > 0, np.minimum(1.5 * radius, 1.0), radius))

    def _found(
        self, status: Status, iterations: int, cost: float, step: Step, states: States, missed: Floats
    ) -> Found:
        """`cost` is the exchange's, and `missed` is infinite in periods whose state isn't the step's."""
        levers, prices, tolerance = self._levers, self._prices, self._response.tolerance
        curtailed, worst = levers.curtailed(step.point), float(missed[: self._binding].max())
        is_finished, is_unsound = status is Status.OPTIMAL, missed > 1.0
        if is_finished and worst == np.inf:
            status = Status.STALLED
        elif is_finished and np.count_nonzero(states.excess[: self._binding] > tolerance):
            status = Status.INFEASIBLE
        binding = np.empty((len(step.binding), 2), np.int64)
        binding[:, 0], binding[:, 1] = np.divmod(step.binding, len(tolerance))
        return Found(
            status=status,
            is_finished=is_finished,
            iterations=iterations,
            cost=(cost + float((prices.curtailed @ curtailed).sum())) * prices.money,
            stores=StoreSchedule(step.by_slot[0], step.by_slot[1], step.by_slot[2]),
            curtailed_mw=curtailed * levers.unit_mw,
            reachable_mwh=levers.layout.reachable_mwh,
            states=states,
            sound_periods=int(is_unsound.argmax()) if np.count_nonzero(is_unsound) else len(missed),
            missed=worst,
            binding=binding,
        )
