"""`mpopf`: receding-horizon control by the multi-period OPF."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid._arrays import Bools, Floats, Ints
from simgrid.controllers.curtailment.optimal import Dca
from simgrid.controllers.predictive.horizons import (
    NO_STAYS,
    Orders,
    Stays,
    battery_stores,
    horizon_of,
    ordered_fields,
    orders_of,
    variables_per_period,
)
from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.errors import InputError
from simgrid.opf.model.formulation import require_room
from simgrid.opf.multi_period.horizon import Horizon, typical_price_per_mwh
from simgrid.opf.multi_period.shifting import Memo
from simgrid.opf.multi_period.solver import MultiPeriodOpf, Softness
from simgrid.opf.multi_period.stores import Stores
from simgrid.optimize.interior_point.driver import Status
from simgrid.optimize.interior_point.options import Options

Hours = Annotated[float, Field(gt=0, allow_inf_nan=False)]

_OPTIONS = Options(tolerance=1e-5, max_iterations=150, kkt="schur")
_SHORTFALL = 100.0  # what a MWh short of an EV's target costs, in dearest prices of the horizon


@dataclass
class Mpopf(Controller):
    """Plans batteries, EVs, generators and curtailment ahead; `dca` corrects what forecasts missed."""

    horizon_h: Annotated[Hours, Field(description="how far each plan looks ahead")] = 24.0
    replan_h: Annotated[Hours, Field(description="time between plans, unless an EV surprises")] = 1.0
    coarse_after_h: Annotated[Hours | None, Field(description="from here on, plan in longer steps")] = None
    coarse_step_h: Annotated[Hours, Field(description="the length of those steps")] = 1.0
    warm_start: Annotated[bool, Field(description="start from the last plan, shifted")] = True

    def start(self, setup: Setup) -> None:
        if self.replan_h > min(self.horizon_h, self.coarse_after_h or np.inf):
            raise InputError("replan_h must not be longer than horizon_h or coarse_after_h")
        self._setup, self._fields, grid = setup, ordered_fields(setup), setup.grid
        self._period = self._intervals(self.replan_h)
        self._offsets = self._period_offsets()
        require_room(grid, len(self._offsets) - 1, variables_per_period(setup), _OPTIONS)
        self._solver: MultiPeriodOpf | None = None
        self._taps = grid.taps.position
        self._corrector = Dca(trim=True)
        self._corrector.start(setup)

        # The plan in force: its periods' edges, its setpoints, and its solution for the next warm start.
        self._edges: Ints = np.zeros(1, np.int64)
        self._due = 0
        self._expected_s = np.full((2, len(setup.ev_names)), np.nan)  # arrivals and departures
        self._generated_mw = np.full(len(grid.generators), np.nan)
        self._stored = _Stored()
        parts = {"_stored": tuple(vars(self._stored)), "_corrector": self._corrector.remembers or ()}
        self.remembers = ("_edges", "_due", "_expected_s", "_generated_mw")
        self.remembers += tuple(f"{part}.{name}" for part, names in parts.items() for name in names)

    def _intervals(self, hours: float) -> int:
        return max(1, round(hours / self._setup.time.step_h))

    def _period_offsets(self) -> Ints:
        """The edges of a plan's periods, in intervals from its start."""
        end = min(self._intervals(self.horizon_h), self._setup.time.intervals)
        fine = min(self._intervals(self.coarse_after_h or self.horizon_h), end)
        return np.concatenate(
            [np.arange(fine), np.arange(fine, end, self._intervals(self.coarse_step_h)), [end]]
        )

    def control(self, observation: Observation) -> Setpoints | None:
        now, setpoints = observation.interval, Setpoints()
        if now >= self._due or self._surprised(observation):
            self._plan(observation, setpoints)
        if now < self._edges[-1]:
            period = int(np.searchsorted(self._edges, now, "right")) - 1
            for name in self._fields:
                setattr(setpoints, name, getattr(self._stored, name)[period])
            self._generated_mw = self._stored.generator_p_mw[period]
        if setpoints.fallback or now >= self._edges[-1]:
            self._serve_unplanned(observation, setpoints)
        return self._corrected(observation, setpoints)

    def _surprised(self, observation: Observation) -> bool:
        """Whether an EV has come, has left early, or is still there and in need after its time."""
        evs, (arrival_s, departure_s) = observation.evs, self._expected_s
        if not len(arrival_s):
            return False
        expected = departure_s > observation.interval * self._setup.time.step_s
        in_need = evs.energy_mwh < evs.target_mwh - 1e-6
        return bool(
            np.where(evs.connected, (evs.arrival_s != arrival_s) | (in_need & ~expected), expected).any()
        )

    def _plan(self, observation: Observation, statistics: Setpoints) -> None:
        """Replace the plan in force, unless the solver fails."""
        setup, now, evs = self._setup, observation.interval, observation.evs
        edges = np.unique(np.minimum(now + self._offsets, setup.time.intervals))
        stays = self._stays(observation, edges[-1] * setup.time.step_s)
        batteries = battery_stores(setup, observation.batteries.energy_mwh)
        horizon = horizon_of(setup, observation.forecast(edges[-1] - now), edges, batteries, stays)
        horizon, softness = self._priced(horizon._replace(earlier_mw=self._generated_mw))
        if self._solver is None or (observation.tap_position != self._taps).any():
            self._taps = observation.tap_position.copy()
            moved = (self._taps != setup.grid.taps.position).any()
            self._solver = MultiPeriodOpf(setup.grid.with_taps(self._taps) if moved else setup.grid, _OPTIONS)
        has_recent = self.warm_start and len(self._edges) > 1 and now <= self._edges[-1]
        self._due, statistics.solves = (now // self._period + 1) * self._period, 1
        for earlier in (self._shifted(edges), None) if has_recent else (None,):
            schedule = self._solver.solve(horizon, softness, earlier, self._due - now)
            statistics.iterations += schedule.solution.iterations
            if schedule.solution.status is Status.OPTIMAL:
                break
        else:
            statistics.fallback, self._due = True, now + 1
            return
        orders = orders_of(setup, schedule)
        orders.renewable_p_mw[~self._curtails_by_plan(horizon, schedule.curtailed_mw)] = np.inf
        vars(self._stored).update(orders._asdict(), **schedule.memo()._asdict())
        self._edges = edges
        self._expected_s = np.where(evs.connected, [evs.arrival_s, self._departures_s(observation)], np.nan)

    def _departures_s(self, observation: Observation) -> Floats:
        """As declared; an EV that is past that time is expected for the rest of this interval."""
        evs, start_s = observation.evs, observation.interval * self._setup.time.step_s
        is_ahead = evs.declared_departure_s > np.maximum(evs.arrival_s, start_s)
        return np.where(is_ahead, evs.declared_departure_s, start_s + self._setup.time.step_s)

    def _stays(self, observation: Observation, end_s: float) -> Stays:
        """The EVs that are here. One that stays beyond the horizon must get its share of energy within it."""
        setup, evs = self._setup, observation.evs
        ev = np.flatnonzero(evs.connected)
        if not len(ev):
            return NO_STAYS
        since_s = np.maximum(evs.arrival_s[ev], observation.interval * setup.time.step_s)
        departure_s = self._departures_s(observation)[ev]
        energy_mwh, target_mwh = evs.energy_mwh[ev], evs.target_mwh[ev]
        beyond = ((departure_s - end_s) / (departure_s - since_s)).clip(0)
        stores = Stores.of(
            len(ev),
            name=setup.ev_names[ev],
            device=ev,
            node=evs.node[ev],
            capacity_mwh=np.maximum(evs.capacity_mwh[ev], energy_mwh),
            initial_mwh=energy_mwh,
            min_mwh=evs.min_mwh[ev] * (evs.max_discharge_mw[ev] > 0),
            target_mwh=target_mwh - beyond * (target_mwh - energy_mwh).clip(0),
            charge_efficiency=setup.ev_charge_efficiency,
            discharge_efficiency=setup.ev_discharge_efficiency,
        )
        return Stays(stores, since_s, departure_s, evs.max_charge_mw[ev], evs.max_discharge_mw[ev])

    def _priced(self, horizon: Horizon) -> tuple[Horizon, Softness]:
        """Value the batteries' last energy, and make EV targets and then the grid's limits soft."""
        stores, slots, grid = horizon.stores, horizon.slots, self._setup.grid
        typical = typical_price_per_mwh(grid, horizon)
        prices = [part for part in (horizon.import_per_mwh, horizon.export_per_mwh) if part is not None]
        prices.append(-horizon.curtailment_per_mwh)
        dearest = max(abs(typical), np.abs(prices).max()) or 1.0
        is_battery = stores.device < len(self._setup.batteries)
        round_trip = stores.charge_efficiency * stores.discharge_efficiency
        # Between what a stored MWh would earn and what it would cost, so the end neither fills nor empties.
        value = max(typical, 0.0) * np.sqrt(round_trip) / stores.charge_efficiency
        stores = stores.changed(
            value_per_mwh=value * is_battery,
            shortfall_per_mwh=np.where(is_battery, np.inf, _SHORTFALL * dearest),
        )
        # Just enough wear that wasting energy in a round trip never pays, however low the price.
        lowest = np.min(prices, axis=0).clip(max=0.0) - 1e-2 * dearest
        wear = -lowest[slots.period] * (1 / round_trip[slots.store] - 1)
        softness = Softness(dearest, _SHORTFALL * max(100, len(grid.nodes)))
        return horizon._replace(stores=stores, wear_per_mwh=wear), softness

    def _curtails_by_plan(self, horizon: Horizon, curtailed_mw: Floats) -> Bools:
        """[period, plant]. Curtailment that only serves a limit is left to `dca`, which sees the truth."""
        curtails, units = curtailed_mw > 1e-4 * horizon.available_mw, self._setup.grid.generators
        can_always_export = (
            np.isinf(units.p_min_mw[units.is_slack]).all() and "generator_p_mw" not in self._fields
        )
        if horizon.export_per_mwh is None or horizon.import_per_mwh is None or not can_always_export:
            return curtails
        pays = np.minimum(horizon.export_per_mwh, horizon.import_per_mwh) + horizon.curtailment_per_mwh < 0
        return curtails & pays[:, None]

    def _shifted(self, edges: Ints) -> tuple[Memo, Ints]:
        """Each period starts from the old one at its time, or from the old last.

        That one has the multipliers of the horizon's end, which mislead over a stretch of several new
        periods. Such a stretch starts from the last but one, up to the new end.
        """
        middle, last = (edges[:-1] + edges[1:] - 1) // 2, len(self._edges) - 2
        source = (np.searchsorted(self._edges, middle, "right") - 1).clip(0, last)
        if (source == last).sum() > 2:
            source[:-1] = source[:-1].clip(max=max(last - 1, 0))
        return Memo(*(getattr(self._stored, name) for name in Memo._fields)), source

    def _serve_unplanned(self, observation: Observation, setpoints: Setpoints) -> None:
        """EVs that the plan in force doesn't know charge as they would without it."""
        if setpoints.ev_p_mw is not None:
            is_planned = observation.evs.arrival_s == self._expected_s[0]
            setpoints.ev_p_mw = np.where(is_planned, setpoints.ev_p_mw, observation.ev_p_mw)

    def _corrected(self, observation: Observation, setpoints: Setpoints) -> Setpoints:
        correction = self._corrector.control(observation.after(setpoints))
        if correction is not None:
            for name in "renewable_p_mw", "battery_p_mw", "ev_p_mw":
                if getattr(correction, name) is not None:
                    setattr(setpoints, name, getattr(correction, name))
            setpoints.fallback |= correction.fallback
            setpoints.infeasible = correction.infeasible
        return setpoints


class _Stored:
    """The arrays of `Orders` and `Memo` as attributes, where a resumed run can put them back."""

    generator_p_mw: Floats

    def __init__(self) -> None:
        vars(self).update({name: np.zeros(0) for name in (*Orders._fields, *Memo._fields)})
