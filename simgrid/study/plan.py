"""`plan`: one multi-period OPF over a scenario's whole range, with perfect knowledge of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from simgrid.controllers.predictive.horizons import (
    NO_STAYS,
    Orders,
    Stays,
    battery_stores,
    by_device,
    horizon_of,
    ordered_fields,
    orders_of,
    variables_per_period,
)
from simgrid.engine import Controller, Forecast, Observation, Setpoints, Setup
from simgrid.engine.chain import setup_of
from simgrid.engine.injections import Injections
from simgrid.errors import InputError, SolveError
from simgrid.kernels.compiling import work_clock
from simgrid.opf.model.formulation import require_room
from simgrid.opf.model.limits import violated_limits
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.solver import MultiPeriodOpf, Schedule
from simgrid.opf.multi_period.stores import Stores
from simgrid.opf.single.problems import cost_notes
from simgrid.opf.single.solve import COORDINATES
from simgrid.optimize.interior_point.driver import Status
from simgrid.optimize.interior_point.options import Options, check_choice
from simgrid.scenario.model import Scenario, Sessions


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The tables have a row per interval and a column per element; without a solution they are empty.

    Charging is positive, and stored energy is that at the interval's end.
    """

    status: Status
    objective: float | None
    iterations: int
    seconds: float
    notes: tuple[str, ...]
    violations: pd.DataFrame = field(default_factory=pd.DataFrame)  # limits that can't be met
    vm_pu: pd.DataFrame = field(default_factory=pd.DataFrame)
    price_per_mwh: pd.DataFrame = field(default_factory=pd.DataFrame)  # of one more MWh of demand at the bus
    generator_p_mw: pd.DataFrame = field(default_factory=pd.DataFrame)
    generator_q_mvar: pd.DataFrame = field(default_factory=pd.DataFrame)
    curtailed_mw: pd.DataFrame = field(default_factory=pd.DataFrame)
    battery_p_mw: pd.DataFrame = field(default_factory=pd.DataFrame)
    battery_q_mvar: pd.DataFrame = field(default_factory=pd.DataFrame)
    battery_energy_mwh: pd.DataFrame = field(default_factory=pd.DataFrame)
    ev_p_mw: pd.DataFrame = field(default_factory=pd.DataFrame)
    ev_energy_mwh: pd.DataFrame = field(default_factory=pd.DataFrame)  # NaN while away
    _orders: Orders | None = None

    def __repr__(self) -> str:
        return f"Plan(status='{self.status}', objective={self.objective}, iterations={self.iterations})"

    def controller(self) -> Controller:
        """A controller that carries out the plan, for `simulate` on the same scenario."""
        if self._orders is None:
            raise SolveError(f"A plan that is {self.status} can't be carried out.")
        return Replay(self._orders)


class Replay(Controller):
    """Sends a finished plan's setpoints, whatever happens."""

    remembers = ()

    def __init__(self, orders: Orders) -> None:
        self._orders = orders

    def start(self, setup: Setup) -> None:
        grid, orders = setup.grid, self._orders
        planned = orders.renewable_p_mw, orders.battery_p_mw, orders.ev_p_mw, orders.generator_p_mw
        counts = len(grid.renewables), len(setup.batteries), len(setup.ev_names), len(grid.generators)
        if any(
            table.shape != (setup.time.intervals, count) for table, count in zip(planned, counts, strict=True)
        ):
            raise InputError("the plan was made for other intervals or devices than this scenario has")
        self._fields = ordered_fields(setup)

    def control(self, observation: Observation) -> Setpoints | None:
        return Setpoints(**{name: getattr(self._orders, name)[observation.interval] for name in self._fields})


def plan(
    scenario: Scenario,
    *,
    kkt: str | None = None,
    low_memory: bool = False,
    keep_energy: bool = True,
    coordinates: str = "polar",
    **options: Any,
) -> Plan:
    """Find the cheapest schedule of generators, batteries, EVs and curtailment that keeps every limit.

    kkt: the linear solver, "schur" or "direct".
    low_memory: factor the periods again for each solve instead of keeping their factors.
    keep_energy: batteries end with at least the energy that they began with.
    options: as for `solve_opf`, such as method, tolerance, threads and memory_gb.
    """
    started = work_clock()
    check_choice("coordinates", coordinates, COORDINATES)
    settings = Options.of(kkt=kkt, low_memory=low_memory, **options)
    setup, grid, intervals = setup_of(scenario), scenario.grid, scenario.time.intervals
    require_room(grid, intervals, variables_per_period(setup), settings)
    horizon = whole_horizon(scenario, keep_energy)
    notes = [*_objective_notes(setup, horizon)]
    schedule = MultiPeriodOpf(setup.grid, settings, coordinates).solve(horizon)
    formulation, solution = schedule.model.formulation, schedule.solution
    notes += [*formulation.network.notes, *_shortfall_notes(schedule)]

    times = pd.date_range(
        scenario.time.start, periods=intervals, freq=f"{scenario.time.step_s}s", name="time"
    )
    tables: dict[str, Any] = {}
    if solution.status is Status.OPTIMAL:
        tables = _tables(setup, schedule, times)
    elif solution.status is Status.INFEASIBLE:
        tables["violations"] = violations = violated_limits(formulation, solution)
        violations.insert(0, "time", times[violations.pop("block")])
    objective = float(schedule.objective) if solution.status is Status.OPTIMAL else None
    return Plan(
        solution.status, objective, solution.iterations, work_clock() - started, tuple(notes), **tables
    )


def whole_horizon(scenario: Scenario, keep_energy: bool = True) -> Horizon:
    """The scenario as it will truly be, one period per interval."""
    setup, intervals = setup_of(scenario), scenario.time.intervals
    batteries = battery_stores(setup, scenario.batteries.initial_mwh)
    if keep_energy:
        batteries = batteries.changed(target_mwh=batteries.initial_mwh)
    stays = _stays(setup, scenario.fleet.arriving(0, intervals)) if scenario.fleet else NO_STAYS
    truth = Forecast(Injections(scenario), scenario.shapes.window(0, intervals))
    return horizon_of(setup, truth, np.arange(intervals + 1), batteries, stays)


def _stays(setup: Setup, sessions: Sessions) -> Stays:
    """A plan counts on an EV until it leaves or has said that it will, whichever is first."""
    by_ev = np.argsort(sessions.ev, kind="stable")
    before = np.empty(len(sessions), np.int64)
    before[by_ev] = np.roll(by_ev, 1)
    follows = np.isnan(sessions.arrival_mwh)
    stores = Stores.of(
        len(sessions),
        name=setup.ev_names[sessions.ev],
        device=sessions.ev,
        node=sessions.node,
        capacity_mwh=sessions.capacity_mwh,
        initial_mwh=np.where(follows, -sessions.trip_mwh, sessions.arrival_mwh),
        previous=np.where(follows, before, -1),
        min_mwh=sessions.min_mwh * (sessions.max_discharge_mw > 0),
        target_mwh=sessions.target_mwh,
        charge_efficiency=setup.ev_charge_efficiency,
        discharge_efficiency=setup.ev_discharge_efficiency,
    )
    # The plant cuts the power in the interval in which an EV leaves without notice.
    step_s, early = setup.time.step_s, sessions.departure_s < sessions.declared_departure_s
    departure_s = np.where(early, sessions.departure_s // step_s * step_s, sessions.declared_departure_s)
    return Stays(stores, sessions.arrival_s, departure_s, sessions.max_charge_mw, sessions.max_discharge_mw)


def _objective_notes(setup: Setup, horizon: Horizon) -> list[str]:
    notes = [*cost_notes(setup.grid)] if setup.grid.p_costs else []
    if setup.has_prices and setup.grid.p_costs:
        notes.append("The exchange at the slacks is priced in place of their generator costs.")
    if not setup.has_prices and not setup.grid.p_costs:
        notes.append(
            "There are no prices or costs, so the objective is the net energy drawn from the slacks, in MWh: "
            "the plan has the least curtailment plus losses."
        )
    if horizon.stores.target_mwh[: len(setup.batteries)].any():
        notes.append("Batteries end with at least the energy that they began with.")
    return notes


def _shortfall_notes(schedule: Schedule) -> list[str]:
    stores = schedule.model.horizon.stores
    short_kwh = 1e3 * (stores.target_mwh - schedule.model.stores.reachable_mwh)
    named = [f"{stores.name[k]} by {short_kwh[k]:.4g} kWh" for k in np.flatnonzero(short_kwh > 1e-6)]
    if not named:
        return []
    more = f", and {len(named) - 10} more" if len(named) > 10 else ""
    return [
        f"These miss their target even at full power, and get all they can: {', '.join(named[:10])}{more}."
    ]


def _tables(setup: Setup, schedule: Schedule, times: pd.DatetimeIndex) -> dict[str, Any]:
    grid, horizon, formulation = setup.grid, schedule.model.horizon, schedule.model.formulation
    orders, buses = orders_of(setup, schedule), grid.buses.labels()
    battery_mwh, ev_mwh = by_device(setup, horizon, schedule.stores.energy_mwh, np.nan)
    prices = formulation.prices(schedule.solution).real[:, grid.buses.node] / horizon.hours[:, None]
    contents = {
        "vm_pu": (abs(formulation.network.voltages_pu(schedule.solution.x, grid.buses.node)), buses),
        "price_per_mwh": (prices, buses),
        "generator_p_mw": (orders.generator_p_mw, grid.generators.name),
        "generator_q_mvar": (orders.generator_q_mvar, grid.generators.name),
        "curtailed_mw": (schedule.curtailed_mw, grid.renewables.name),
        "battery_p_mw": (orders.battery_p_mw, setup.batteries.name),
        "battery_q_mvar": (orders.battery_q_mvar, setup.batteries.name),
        "battery_energy_mwh": (battery_mwh, setup.batteries.name),
        "ev_p_mw": (orders.ev_p_mw, setup.ev_names),
        "ev_energy_mwh": (ev_mwh, setup.ev_names),
    }
    tables = {
        name: pd.DataFrame(values, times, columns, copy=True) for name, (values, columns) in contents.items()
    }
    return {**tables, "_orders": orders}
