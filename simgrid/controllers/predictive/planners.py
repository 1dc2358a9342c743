"""The two ways in which `mpopf` solves a horizon, behind one interface."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.controllers.predictive.horizons import (
    Orders,
    by_device,
    device_orders,
    exports_freely,
    orders_of,
    variables_per_period,
)
from simgrid.controllers.predictive.pricing import EV_SHORTFALL, curtailing_pays
from simgrid.engine import Observation, Setup
from simgrid.opf.model.formulation import require_room
from simgrid.opf.multi_period.control_space.solver import Accuracy, ControlSpacePlanner, Start
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.shifting import Memo
from simgrid.opf.multi_period.solver import MultiPeriodOpf, Softness
from simgrid.optimize.interior_point.driver import Status
from simgrid.optimize.interior_point.options import Options

# Both are looser than for a single plan, since only a plan's first periods are carried out.
_OPTIONS = Options(tolerance=1e-5, max_iterations=150, kkt="schur")
_ACCURACY = Accuracy(gain=1e-3, step=1e-7, rounds=20)
_MENDABLE = 100.0  # tolerances, so 0.001 pu or 1 % of a rating


class Request(NamedTuple):
    """What a planner is asked."""

    horizon: Horizon
    dearest_per_mwh: float
    binding_periods: int  # so many will be carried out for certain
    kept_periods: int | None  # those beyond may be rough, since a later plan can take over; or None
    earlier: tuple[Any, Ints] | None  # the memory of a plan to start from, and each period's like in it


class Planned(NamedTuple):
    """A plan that can be carried out."""

    orders: Orders
    energy_mwh: Floats  # [period, device], at the period's end
    sound_periods: int  # so many are accurate enough to be carried out
    memory: Any  # a named tuple of arrays, of the planner's own type


class Planner(Protocol):
    """Solves horizons. An answer depends on the arguments of `solve` alone."""

    memory_type: Any

    def alike(self, old_edges: Ints, edges: Ints) -> Ints:
        """For each period between `edges`, the period of an earlier plan from which it should start."""

    def solve(self, request: Request, observation: Observation) -> tuple[Planned | None, int]:
        """The plan, or None after a failure, and the iterations spent."""


class InVoltageSpace:
    """The multi-period OPF by the interior-point method, which also dispatches generators."""

    memory_type = Memo

    def __init__(self, setup: Setup, periods: int, min_effect: float) -> None:
        require_room(setup.grid, periods, variables_per_period(setup), _OPTIONS)
        self._setup, self._min_effect, self._taps = setup, min_effect, setup.grid.taps.position
        self._solver = MultiPeriodOpf(setup.grid, _OPTIONS)

    def alike(self, old_edges: Ints, edges: Ints) -> Ints:
        """The old period at the same time, or the old last.

        That one has the multipliers of the horizon's end, which mislead over a stretch of several new
        periods. Such a stretch starts from the last but one, up to the new end.
        """
        source, last = _containing(old_edges, (edges[:-1] + edges[1:] - 1) // 2), len(old_edges) - 2
        if (source == last).sum() > 2:
            source[:-1] = np.minimum(source[:-1], max(last - 1, 0))
        return source

    def solve(self, request: Request, observation: Observation) -> tuple[Planned | None, int]:
        """As in `Planner`. Exceeding a limit costs at least 100 times an EV's shortfall."""
        grid, horizon = self._setup.grid, request.horizon
        if (observation.tap_position != self._taps).any():
            self._taps = observation.tap_position.copy()
            moved = (self._taps != grid.taps.position).any()
            self._solver = MultiPeriodOpf(grid.with_taps(self._taps) if moved else grid, _OPTIONS)
        factor = EV_SHORTFALL * max(100, len(grid.nodes))
        softness = Softness(request.dearest_per_mwh, factor, observation.solver, self._min_effect)
        schedule = self._solver.solve(horizon, softness, request.earlier, request.binding_periods)
        if schedule.solution.status is not Status.OPTIMAL:
            return None, schedule.solution.iterations
        energy_mwh = by_device(self._setup, horizon, schedule.stores.energy_mwh)
        planned = Planned(orders_of(self._setup, schedule), energy_mwh, len(horizon.hours), schedule.memo())
        return planned, schedule.solution.iterations


class InControlSpace:
    """The plan of batteries, EVs and curtailment on the power flow's sensitivities."""

    memory_type = Start

    def __init__(self, setup: Setup, min_effect: float) -> None:
        self._setup, self._exports_freely = setup, exports_freely(setup)
        self._solver = ControlSpacePlanner(setup.grid, setup.enforce_q_limits, _ACCURACY, min_effect)

    def alike(self, old_edges: Ints, edges: Ints) -> Ints:
        """The old period at the same time, or else at that time of the day before, or else the old last."""
        middle, day = (edges[:-1] + edges[1:] - 1) // 2, round(24 / self._setup.time.step_h)
        middle[middle.searchsorted(max(old_edges[-1], old_edges[0] + day)) :] -= day
        return _containing(old_edges, middle)

    def solve(self, request: Request, observation: Observation) -> tuple[Planned | None, int]:
        """As in `Planner`. An unfinished plan will do if `dca` has little left to mend."""
        horizon = request.horizon
        if not len(horizon.stores) and self._exports_freely and not curtailing_pays(horizon).any():
            idle = np.zeros((3, 0)), np.zeros(horizon.available_mw.shape), np.zeros((0, 2), np.int64)
            return self._planned(horizon, *idle, len(horizon.hours)), 0
        found = self._solver.solve(
            horizon, observation.solver, request.earlier, request.binding_periods, request.kept_periods
        )
        if found is None or not (found.is_finished or found.missed <= _MENDABLE):
            return None, found.iterations if found else 0
        by_slot = np.array(found.stores)
        return self._planned(
            horizon, by_slot, found.curtailed_mw, found.binding, found.sound_periods
        ), found.iterations

    def _planned(
        self, horizon: Horizon, by_slot: Floats, curtailed_mw: Floats, binding: Ints, sound_periods: int
    ) -> Planned:
        """From the arrays of a `StoreSchedule`, and the other parts of a `Found`."""
        p_mw, q_mvar, energy_mwh = by_device(self._setup, horizon, by_slot)
        orders = device_orders(self._setup, horizon, p_mw, q_mvar, curtailed_mw)
        return Planned(orders, energy_mwh, sound_periods, Start(p_mw, q_mvar, curtailed_mw, binding))


def _containing(edges: Ints, intervals: Ints) -> Ints:
    """The period that holds each interval; the last for those beyond it."""
    return edges[1:-1].searchsorted(intervals, "right")
