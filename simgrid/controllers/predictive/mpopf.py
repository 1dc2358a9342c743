"""`mpopf`: receding-horizon control by the multi-period OPF."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from simgrid._arrays import Floats, Ints
from simgrid.controllers.curtailment.common import tight_causes
from simgrid.controllers.curtailment.optimal import Dca
from simgrid.controllers.curtailment.rule import MinEffect
from simgrid.controllers.predictive.caps import EarlierCaps
from simgrid.controllers.predictive.expected_evs import ExpectedEvs
from simgrid.controllers.predictive.horizons import (
    Orders,
    battery_stores,
    exports_freely,
    horizon_of,
    in_control_space,
    ordered_fields,
)
from simgrid.controllers.predictive.planners import (
    InControlSpace,
    InVoltageSpace,
    Planned,
    Planner,
    Request,
)
from simgrid.controllers.predictive.pricing import curtailing_pays, priced
from simgrid.engine import Controller, Forecast, Observation, Setpoints, Setup
from simgrid.errors import InputError
from simgrid.opf.curtailment.sensitivity import MIN_EFFECT
from simgrid.opf.multi_period.horizon import Horizon

Hours = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Minutes = Annotated[float, Field(ge=0, allow_inf_nan=False)]

_MARGIN_SPREADS = 3.0  # one departure in 740 is earlier than that, if they scatter normally
_STILL_AHEAD = 0.75  # the share of its horizon that a plan for batteries must have left to stay in force
_AS_PLANNED = 1e-6  # the share of its capacity by which a store's energy may differ from the plan's
_CURTAILS = 1e-4  # the share of a plant's power below which curtailment is the solver's rounding
_VOLTAGE_FIELDS = "generator_vm_pu", "generator_q_mvar", "battery_q_mvar", "ev_q_mvar"


@dataclass
class Mpopf(Controller):
    """Plans batteries, EVs, generators and curtailment ahead; `dca` corrects what forecasts missed."""

    horizon_h: Annotated[Hours, Field(description="how far each plan looks ahead")] = 24.0
    replan_h: Annotated[Hours, Field(description="time between plans, unless an EV surprises")] = 1.0
    coarse_after_h: Annotated[Hours | None, Field(description="from here on, plan in longer steps")] = None
    coarse_step_h: Annotated[Hours, Field(description="the length of those steps")] = 1.0
    warm_start: Annotated[bool, Field(description="keep the last plan if it holds, or start from it")] = True
    departure_margin_min: Annotated[
        Minutes | None,
        Field(description="EVs are ready so long before they say they leave; default 3 spreads"),
    ] = field(default=None, kw_only=True)
    min_effect: MinEffect = field(default=MIN_EFFECT, kw_only=True)
    space: Annotated[
        Literal["control", "voltage"] | None,
        Field(description="the plan's variables; by default as the grid needs"),
    ] = field(default=None, kw_only=True)

    def start(self, setup: Setup) -> None:
        """Choose the planner, and begin without a plan."""
        if self.replan_h > min(self.horizon_h, self.coarse_after_h or np.inf):
            raise InputError("replan_h must not be longer than horizon_h or coarse_after_h")
        self._setup, self._period = setup, max(1, round(self.replan_h / setup.time.step_h))
        self._offsets = self._period_offsets()
        self._fine_periods = int(np.count_nonzero(self._offsets == np.arange(len(self._offsets)))) - 1
        self._is_in_control_space = in_control_space(setup, self.space)
        self._fields = ordered_fields(setup, self._is_in_control_space)
        self._planner: Planner = (
            InControlSpace(setup, self.min_effect)
            if self._is_in_control_space
            else InVoltageSpace(setup, len(self._offsets) - 1, self.min_effect)
        )
        self._limits_are_left_to_dca = exports_freely(setup) and "generator_p_mw" not in self._fields
        # With nothing to store and no price to curtail for, a plan would be empty, and `dca` is all there is.
        is_idle = not (len(setup.batteries) or len(setup.ev_names) or setup.has_prices)
        self.only_on_violation = is_idle and self._is_in_control_space and self._limits_are_left_to_dca
        self._corrector = Dca(trim=True, min_effect=self.min_effect)
        self._corrector.start(setup)
        margin_min = self.departure_margin_min
        margin_s = _MARGIN_SPREADS * setup.ev_departure_spread_s if margin_min is None else 60 * margin_min
        self._evs, self._caps = ExpectedEvs(setup, margin_s), EarlierCaps(setup)
        self._batteries = battery_stores(setup, setup.batteries.initial_mwh)
        self._in_force = _InForce(self._planner.memory_type._fields)
        self._due, self._generated_mw = 0, np.full(len(setup.grid.generators), np.nan)
        parts = {
            "_in_force": tuple(vars(self._in_force)),
            "_corrector": self._corrector.remembers or (),
            "_evs": ExpectedEvs.REMEMBERS,
            "_caps": EarlierCaps.REMEMBERS,
        }
        self.remembers = ("_due", "_generated_mw")
        self.remembers += tuple(f"{part}.{name}" for part, names in parts.items() for name in names)

    def _period_offsets(self) -> Ints:
        """The edges of a plan's periods, in intervals from its start."""
        end, fine, step = (
            max(1, round(hours / self._setup.time.step_h))
            for hours in (self.horizon_h, self.coarse_after_h or self.horizon_h, self.coarse_step_h)
        )
        end = min(end, self._setup.time.intervals)
        return np.concatenate([np.arange(min(fine, end)), np.arange(fine, end, step), [end]])

    def control(self, observation: Observation) -> Setpoints | None:
        """Plan if it is time, send the plan's setpoints within the earlier caps, and correct them."""
        if self.only_on_violation:
            return self._corrector.control(observation)
        now, setpoints, plan = observation.interval, Setpoints(), self._in_force
        is_surprised = self._caps.observe(observation) or self._evs.surprise(observation)
        if is_surprised or now >= self._due:
            self._due, setpoints.solves = (now // self._period + 1) * self._period, 1
            if is_surprised or not self._still_holds(observation):
                self._plan(observation, setpoints)
        if now < plan.edges[-1]:
            period = int(plan.edges.searchsorted(now, "right")) - 1
            for name in self._fields:
                setattr(setpoints, name, getattr(plan, name)[period])
            self._generated_mw = plan.generator_p_mw[period]
            if not plan.curtails[period]:
                setpoints.renewable_p_mw = None
        if setpoints.renewable_p_mw is not None and self._caps.plant_mw is not None:
            setpoints.renewable_p_mw = np.minimum(setpoints.renewable_p_mw, self._caps.plant_mw)
        if setpoints.ev_p_mw is not None:
            if setpoints.fallback:  # EVs that the plan in force doesn't know charge as they would without it
                setpoints.ev_p_mw = np.where(
                    self._evs.are_known(observation), setpoints.ev_p_mw, observation.ev_p_mw
                )
            setpoints.ev_p_mw = np.minimum(setpoints.ev_p_mw, self._caps.ev_mw)
        chosen = self._harmless(observation, setpoints)
        chosen.causes = tight_causes(observation, chosen)
        return chosen

    def _still_holds(self, observation: Observation) -> bool:
        """Whether the plan in force may run until the next is due: all that it assumed has come true."""
        plan, now = self._in_force, observation.interval
        if not self.warm_start or min(self._due, self._setup.time.intervals) > plan.good_until:
            return False
        passed, batteries = now - int(plan.edges[0]), len(self._batteries)
        planned_mwh = plan.energy_mwh[passed - 1]
        if batteries:
            off_mwh = abs(observation.batteries.energy_mwh - planned_mwh[:batteries])
            if np.count_nonzero(off_mwh > _AS_PLANNED * self._batteries.capacity_mwh):
                return False
        if len(planned_mwh) > batteries:
            evs = observation.evs
            off_mwh = abs(evs.energy_mwh - planned_mwh[batteries:])
            if np.count_nonzero(evs.connected & (off_mwh > _AS_PLANNED * evs.capacity_mwh)):
                return False
        if observation.tap_position.tobytes() != plan.tap_position.tobytes():
            return False
        assumed = _assumptions(observation.forecast(int(plan.edges[-1]) - now))
        return not np.count_nonzero(assumed != plan.assumed[passed:])

    def _plan(self, observation: Observation, statistics: Setpoints) -> None:
        """Replace the plan in force, unless the solver fails from a warm start and from a cold one."""
        setup, now, plan = self._setup, observation.interval, self._in_force
        end = min(now + int(self._offsets[-1]), setup.time.intervals)
        self._evs.look(observation)
        if self._is_in_control_space and not len(setup.batteries):  # nothing outlasts the last EV
            end = min(end, max(self._evs.last_interval or end, self._due))
        edges = now + self._offsets[: self._offsets.searchsorted(end - now) + 1]
        edges[-1] = end
        forecast = observation.forecast(end - now)
        stays = self._evs.stays(observation, end * setup.time.step_s, self._caps.ev_mw)
        batteries = self._batteries
        if len(batteries):
            batteries = batteries.changed(initial_mwh=observation.batteries.energy_mwh)
        horizon = horizon_of(setup, forecast, edges, batteries, stays)
        horizon = self._caps.expected(horizon._replace(earlier_mw=self._generated_mw))
        horizon, dearest = priced(setup, horizon, ends_the_run=end == setup.time.intervals)
        request = Request(horizon, dearest, min(self._due, end) - now, None, None)
        if self.warm_start and not len(stays.stores):
            # A plan that may run to its end has no far periods, which begin at twice those kept.
            share = 0.5 if self._last_use(edges) == end else 1 - _STILL_AHEAD
            kept = max(self._due - now, share * self._offsets[-1])
            request = request._replace(kept_periods=int(self._offsets.searchsorted(kept)))
        requests = [request]
        if self.warm_start and len(plan.edges) > 1 and now <= plan.edges[-1]:
            memory = self._planner.memory_type._make(
                getattr(plan, name) for name in self._planner.memory_type._fields
            )
            requests.insert(0, request._replace(earlier=(memory, self._planner.alike(plan.edges, edges))))
        for attempt in requests:
            planned, iterations = self._planner.solve(attempt, observation)
            statistics.iterations += iterations
            if planned is not None:
                self._adopt(observation, forecast, edges, horizon, planned)
                plan.good_until = min(int(edges[planned.sound_periods]), self._last_use(edges))
                return
        statistics.fallback, self._due, plan.good_until = True, now + 1, 0

    def _adopt(
        self, observation: Observation, forecast: Forecast, edges: Ints, horizon: Horizon, planned: Planned
    ) -> None:
        """Put a plan in force. Curtailment that only serves a limit is left to `dca`, which sees more."""
        plan = self._in_force
        curtails = planned.orders.renewable_p_mw < (1 - _CURTAILS) * horizon.available_mw
        if self._limits_are_left_to_dca and np.count_nonzero(curtails):
            curtails &= curtailing_pays(horizon)[:, None]
        planned.orders.renewable_p_mw[~curtails] = np.inf
        vars(plan).update(planned.orders._asdict(), **planned.memory._asdict())
        plan.edges, plan.energy_mwh, plan.curtails = edges, planned.energy_mwh, curtails.sum(axis=1) > 0
        plan.tap_position, plan.assumed = observation.tap_position.copy(), _assumptions(forecast)
        self._evs.note()

    def _last_use(self, edges: Ints) -> int:
        """The interval up to which a plan with these periods may run, if all comes true."""
        setup, end, ahead = self._setup, int(edges[-1]), int(self._offsets[-1])
        if self._caps.are_expected:
            return 0
        last = min(end, int(edges[0]) + self._fine_periods)
        outlasts = len(setup.batteries) or "generator_p_mw" in self._fields or self._evs.last_interval > end
        if outlasts and end < setup.time.intervals:
            return min(last, end - int(_STILL_AHEAD * ahead), setup.time.intervals - ahead)
        return last

    def _harmless(self, observation: Observation, setpoints: Setpoints) -> Setpoints:
        """The corrected setpoints, less any part of the plan that breaks a limit which holds without it."""
        corrected = self._corrected(observation, setpoints)
        if corrected is setpoints or not observation.state.converged:
            return corrected
        for left_out in _VOLTAGE_FIELDS, Orders._fields:
            state = observation.what_if(corrected)
            if state.converged and not (state.violated & ~observation.state.violated).any():
                break
            if any(getattr(setpoints, name) is not None for name in left_out):
                unset: dict[str, Any] = dict.fromkeys(left_out)
                setpoints = replace(setpoints, **unset, fallback=True)
                corrected = self._corrected(observation, setpoints)
        if setpoints.generator_p_mw is None and "generator_p_mw" in self._fields:
            self._generated_mw, self._in_force.good_until = observation.forecast(1).generator_p_mw[0], 0
        return corrected

    def _corrected(self, observation: Observation, setpoints: Setpoints) -> Setpoints:
        """The setpoints themselves if they keep all limits, or else a copy that `dca` has changed."""
        correction = self._corrector.control(observation.after(setpoints))
        if correction is None:
            return setpoints
        powers = {name: getattr(correction, name) for name in ("renewable_p_mw", "battery_p_mw", "ev_p_mw")}
        return replace(
            setpoints,
            **{name: power for name, power in powers.items() if power is not None},
            fallback=setpoints.fallback or correction.fallback,
            infeasible=correction.infeasible,
            beyond_control=correction.beyond_control,
            relief_mw=correction.relief_mw,
        )


def _assumptions(forecast: Forecast) -> Floats:
    """[interval, anything]: all of a forecast that a plan depends on."""
    prices = forecast.import_price_per_mwh, forecast.export_price_per_mwh, forecast.curtailment_price_per_mwh
    known = [price[:, None] for price in prices if price is not None]
    return np.concatenate([forecast.places_pu.view(float), forecast.generator_p_mw, *known], axis=1)


class _InForce:
    """The plan in force, as attributes where a resumed run can put them back.

    Besides these it has the arrays of `Orders` and of the planner's memory.
    """

    generator_p_mw: Floats

    def __init__(self, memory: tuple[str, ...]) -> None:
        vars(self).update({name: np.zeros(0) for name in (*Orders._fields, *memory)})
        self.edges: Ints = np.zeros(1, np.int64)  # of its periods, in intervals of the run
        self.good_until = 0  # the interval up to which it may run if nothing changes
        self.curtails = np.zeros(0, bool)  # per period
        self.energy_mwh: Floats = np.zeros(0)
        self.assumed: Floats = np.zeros(0)
        self.tap_position: Ints = np.zeros(0, np.int64)
