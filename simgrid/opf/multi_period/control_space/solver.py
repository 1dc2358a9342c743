"""Plans in control space, by sequential quadratic programming.

Each round solves the AC power flow of all periods at the present powers, takes the derivatives of the slacks'
power and of the limits that matter, and steps to the optimum of that model (see `step`). It needs nothing of
the grid but `Solver`, so it takes unbalanced grids, voltage laws and inverter curves as they come.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.model import Grid
from simgrid.opf.multi_period.control_space.levers import Levers, Point
from simgrid.opf.multi_period.control_space.step import Model, Prices, Step
from simgrid.opf.multi_period.control_space.watched import BEYOND_CONTROL, MEETABLE, Watched
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.response import LossCurvature, Response, States
from simgrid.opf.multi_period.stores import StoreSchedule
from simgrid.optimize.interior_point.driver import Status
from simgrid.powerflow.solver import Solver

_LOCKING_ROUNDS = 3  # of fixing single directions of stores, before all are fixed at once
_LATER = 100.0  # times its tolerance, by which a limit may be missed in periods that will be planned again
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
    ) -> Found | None:
        """The cheapest plan that a local search finds, or None if not even its first step can be solved.

        present: the solver of the first period, with its taps and curves; by default that of the grid.
        earlier: a plan to start from, and for each period the one of it that is most alike.
        binding_periods: only so many periods will be carried out, and the others may be a little rough.
        """
        idle_pu = self.response.open(horizon, present or self._intact)
        levers = Levers(horizon, self.response, self._losses)
        point, keys = Point._make(0 * part for part in levers.most), _NO_KEYS
        if earlier:
            point, keys = _recall(horizon, levers, *earlier, len(self.response.tolerance))
        binding, accuracy = binding_periods or len(idle_pu), self._accuracy

        def search(start: Point, wanted: Point) -> Found | None:
            watched = Watched(self.response, levers, keys, self._min_effect)
            return _Search(horizon, self.response, levers, watched, idle_pu, binding).run(
                start, wanted, accuracy
            )

        found = search(point, point)
        if (
            binding_periods is None
            and not (found and found.status is Status.OPTIMAL)
            and levers.available.any()
        ):
            # Far beyond its limits, a grid's slopes can point the wrong way. So come from the other side.
            again = search(point._replace(curtailed=levers.available), point)
            found = (
                again
                if again and (again.status is Status.OPTIMAL or not (found and found.is_finished))
                else found
            )
        return found


def _recall(horizon: Horizon, levers: Levers, start: Start, source: Ints, limits: int) -> tuple[Point, Ints]:
    """The levers and the watched limits of a plan whose period t is like the period source[t] of `start`."""
    slot = source[levers.slots.period], horizon.stores.device[levers.slots.store]
    given_mw = start.device_p_mw[slot], start.device_q_mvar[slot], start.curtailed_mw[source]
    point = Point._make(
        np.minimum(np.maximum(mw / levers.unit_mw, least), most)
        for mw, least, most in zip(given_mw, levers.least, levers.most, strict=True)
    )
    period, row = np.nonzero(source[:, None] == start.binding[:, 0])
    return point, period * limits + start.binding[row, 1]


class _Search:
    """The rounds of one plan."""

    def __init__(
        self,
        horizon: Horizon,
        response: Response,
        levers: Levers,
        watched: Watched,
        idle_pu: Complexes,
        binding: int,
    ) -> None:
        self._response, self._levers, self._watched, self._idle_pu = response, levers, watched, idle_pu
        self._prices, self._binding = Prices.of(horizon, levers.unit_mw), binding
        self._radius: Floats | None = None
        self._last_move: Floats | None = None

    def run(self, point: Point, heading: Point, accuracy: Accuracy) -> Found | None:
        """Step from `point` to the end. The first step watches the limits that `heading` would violate."""
        levers, locked, lockings = self._levers, _NO_KEYS, 0
        status, iterations, step = Status.ITERATION_LIMIT, 0, None
        states, ports, is_exact = self._solved(levers.ports(point), np.zeros(levers.shape))
        wanted = levers.ports(heading)
        for _ in range(accuracy.rounds):
            model = Model(levers, self._prices, self._response, self._watched, states, ports, wanted)
            following = model.solve(point, self._radius, locked, accuracy.step)
            if following is None:
                status = Status.STALLED
                break
            step, iterations, move = following, iterations + following.iterations, following.ports - ports
            states, ports, is_exact = self._solved(step.ports, ports)
            is_small = self._is_small(step, states, accuracy.gain)
            gave_up = self._give_up(step, is_small)
            wasteful = levers.stores.against_the_flow(
                step.x_mw, self._binding, lockings >= _LOCKING_ROUNDS, 1e4 * accuracy.step
            )
            missed = self._missed(states).max(axis=1, initial=0.0)
            is_sound = missed[: self._binding].max() <= 0.5 and missed.max() <= _LATER
            is_settled = (is_exact | self._is_blind)[: self._binding].all()
            if is_small and is_sound and is_settled and not gave_up and not len(wasteful):
                status = Status.OPTIMAL
                break
            if len(wasteful):
                locked, lockings = np.union1d(locked, wasteful), lockings + 1
            self._damp(move, point, step.point, restart=gave_up or len(wasteful) > 0)
            point, wanted = step.point, step.ports
        return None if step is None else self._found(status, iterations, step, states, is_exact)

    def _solved(self, ports: Floats, anchor: Floats) -> tuple[States, Floats, Bools]:
        """The power flow at `ports`, the ports at which it was taken, and whether those are the same.

        A period without a solution goes back towards `anchor`, and then tries the ends of the levers' ranges.
        If nothing helps it is *blind*: it has no losses and no limits, and the derivatives of no load.
        """
        levers, is_exact = self._levers, np.ones(len(ports), bool)
        states = self._response.solve(levers.injection_pu(self._idle_pu, ports))
        failed = self._is_blind = np.isnan(states.v_pu[:, 0])
        if not failed.any():
            return states, ports, is_exact
        wanted, is_exact = ports, ~failed
        no_plants = levers.ports(Point(0 * levers.most.p, 0 * levers.most.q, levers.available))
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

    def _is_small(self, step: Step, states: States, gain: float) -> bool:
        """Whether the step's damping and the error of its model are too small for another to pay."""
        slack = states.slack_pu / self._levers.to_pu
        cost = (self._prices.of_exchange(slack) * slack).sum(axis=1)
        passing = (abs(slack).sum(axis=1) + 1e-2) @ self._prices.dearest
        return bool(step.damping.sum() + abs(cost - step.exchange_cost).sum() <= gain * passing)

    def _give_up(self, step: Step, is_small: bool) -> bool:
        """Mark the limits that the step couldn't meet as beyond control. Returns whether there are any.

        Where a limit holds with the levers at rest, or a radius held the step back, that needs a small step.
        """
        rows, tolerance = step.rows, self._response.tolerance
        unmet = (step.excess > 0.25 * tolerance[rows.key % len(tolerance)]) & (rows.price > BEYOND_CONTROL)
        first = unmet & (rows.price == MEETABLE)
        unmet = first if first.any() else unmet & is_small
        if self._radius is not None and not is_small:
            return False
        self._watched.give_up(rows.key[unmet])
        return bool(unmet.any())

    def _missed(self, states: States) -> Floats:
        """[period, limit]: the excess in tolerances, but for limits beyond control."""
        missed = np.fmax(states.excess / self._response.tolerance, 0.0)
        missed.ravel()[self._watched.beyond_control] = 0.0
        return missed

    def _damp(self, move: Floats, before: Point, after: Point, restart: bool) -> None:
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
        p, q, curtailed = (
            abs(new - old) / np.maximum(width, 1e-9)
            for new, old, width in zip(after, before, self._levers.width, strict=True)
        )
        share = curtailed.max(axis=1, initial=0.0)
        np.maximum.at(share, self._levers.slots.period, np.maximum(p, q))
        radius = np.ones(len(move)) if self._radius is None else self._radius
        self._radius = np.where(swings, share / 2, np.where(along > 0, np.minimum(1.5 * radius, 1.0), radius))

    def _found(self, status: Status, iterations: int, step: Step, states: States, is_exact: Bools) -> Found:
        levers, prices, tolerance = self._levers, self._prices, self._response.tolerance
        slack = states.slack_pu / levers.to_pu
        cost = (prices.of_exchange(slack) * slack).sum() + prices.curtailed @ step.point.curtailed.sum(axis=1)
        is_finished = status is Status.OPTIMAL
        if is_finished and not is_exact[: self._binding].all():
            status = Status.STALLED
        elif is_finished and (states.excess > tolerance)[: self._binding].any():
            status = Status.INFEASIBLE
        missed = np.where(is_exact, self._missed(states).max(axis=1, initial=0.0), np.inf)
        return Found(
            status=status,
            is_finished=is_finished,
            iterations=iterations,
            cost=float(cost * prices.money),
            stores=step.stores,
            curtailed_mw=step.point.curtailed * levers.unit_mw,
            reachable_mwh=levers.stores.reachable_mwh,
            states=states,
            sound_periods=int(np.append(missed <= 1.0, False).argmin()),
            missed=float(missed[: self._binding].max()),
            binding=np.column_stack(np.divmod(step.binding, len(tolerance))),
        )
