"""The plant: it clips setpoints to what is possible, moves energy, and solves the AC power flow.

It works on a span of intervals at a time. States without intervention are solved ahead in one block,
and every interval that ends up different is solved in another block when the span closes. A single
solve happens only when a controller asks to see a state that the block doesn't hold.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.engine.batteries import Batteries
from simgrid.engine.clipping import Nonsense, clipped
from simgrid.engine.injections import Injections, add_change, fill_available
from simgrid.engine.protocol import Setpoints
from simgrid.engine.switching import Switching
from simgrid.engine.vehicles import Vehicles
from simgrid.powerflow.network import scheduled_generation
from simgrid.powerflow.solver import Solver
from simgrid.scenario.model import Scenario

SPAN_INTERVALS = 960


class Applied(NamedTuple):
    """Setpoints after clipping. None where nothing has been asked."""

    renewable_p_mw: Floats | None = None
    renewable_q_mvar: Floats | None = None
    battery_p_mw: Floats | None = None
    battery_q_mvar: Floats | None = None
    ev_p_mw: Floats | None = None
    tap_position: Ints | None = None
    generator_p_mw: Floats | None = None
    generator_q_mvar: Floats | None = None
    generator_vm_pu: Floats | None = None


UNTOUCHED = Applied()


class Plant:
    """The grid and its devices during one run. `row` is the interval under way, counted within the span."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, time = scenario, scenario.time
        self.grid = grid = replace(scenario.grid, profiles=None)  # they hold the true future
        self.injections = Injections(scenario)
        self.switching = Switching(grid, scenario.outages, scenario.enforce_q_limits)
        self.tap_position = grid.taps.position.copy()
        size = min(SPAN_INTERVALS, time.intervals)
        self.batteries = Batteries(scenario.batteries, scenario.restrictions, time.step_h)
        self.vehicles = Vehicles(scenario.fleet, time.step_s, size) if scenario.fleet else None
        self.has_batteries = len(scenario.batteries) > 0
        self.has_devices = self.has_batteries or self.vehicles is not None

        self.injection_pu = np.zeros((size, len(grid.nodes)), complex)
        self.available_mw, self.curtailed_mw = np.zeros((2, size, len(grid.renewables)))
        self.flows = self.switching.intact.new_flows(size)
        self._ahead_v_pu = np.empty_like(self.injection_pu)
        self.curtailed_rows: list[int] = []
        self._to_pu = complex(1 / grid.base_mva)
        self._no_renewables, self._no_batteries = (
            np.zeros(len(grid.renewables)),
            np.zeros(len(scenario.batteries)),
        )
        self._no_evs = np.zeros(len(scenario.fleet.names) if scenario.fleet else 0)

    def open(self, first: int, last: int) -> None:
        """Begin a span. Outages don't change within one; the processes then add demand and generation."""
        self.first, self.count, self.row = first, last - first, 0
        self.shapes = self.scenario.shapes.window(first, last)
        self.switching.hold_outages()
        self.solver = self.switching.solver(self.tap_position)
        self.injection_pu[:] = 0
        self.curtailed_mw[self.curtailed_rows] = 0
        self.curtailed_rows = []
        self.reactive_mvar: dict[int, Floats] = {}  # by row, where a controller set it
        self.tap_trace = np.tile(self.tap_position, (self.count + 1, 1))  # row 0 is before the span
        self.batteries.open(first, last, self.solver.dead)
        if self.vehicles:
            self.vehicles.open(first, last, self.solver.dead)
        self._ahead: Solver | None = None  # whose block holds the states without intervention
        self._solved = np.zeros(self.count, bool)
        self._switches = [(0, self.solver)]  # from which row on each solver holds
        self._v_pu = np.full(len(self.grid.nodes), np.nan, complex)

    def add_demand(self) -> None:
        self.injections.demand.add_to(self.injection_pu, self.shapes)

    def add_renewables(self) -> None:
        self.injections.renewables.add_to(self.injection_pu, self.shapes)
        series, supplied = self.injections.renewable_p_mw, ~self.solver.dead[self.grid.renewables.node]
        fill_available(series.shape, series.factor * supplied, self.shapes, self.available_mw)

    def add_generators(self) -> None:
        generators = self.grid.generators
        self._gives_p, self._gives_q = scheduled_generation(self.solver.grid)
        self.generator_p_mw = np.ascontiguousarray(self.injections.generator_p_mw.values(self.shapes))
        self.generator_p_mw *= self._gives_p
        for k in np.flatnonzero(self._gives_p):
            scheduled_mva = self.generator_p_mw[:, k] + 1j * generators.q_mvar[k] * self._gives_q[k]
            self.injection_pu[: self.count, generators.node[k]] += scheduled_mva * self._to_pu

    def begin(self, row: int) -> None:
        self.row = row
        if self.has_batteries:
            self.batteries.begin(row)
        if self.vehicles:
            self.vehicles.begin(row)

    def next_violation(self, row: int) -> int:
        """The first row from this one on that may violate a limit if left alone, or the span's end."""
        self.row = row
        if row < self.count and self._holds_ahead():
            return int(self._next_flagged[row])
        return row

    def scheduled_q_mvar(self) -> Floats:
        return self.injections.renewable_q_mvar.values(self.shapes[self.row])

    def apply(self, applied: Applied, asked: Setpoints) -> Applied:
        """Lay setpoints over those already applied, cut to what is physically possible."""
        p_mw, q_mvar, battery_p_mw, battery_q_mvar, ev_p_mw, tap_position, *generator_setpoints = applied
        available_mw, battery = self.available_mw[self.row], self.batteries.state
        if asked.renewable_p_mw is not None:
            p_mw = clipped("renewable_p_mw", asked.renewable_p_mw, self._no_renewables, available_mw)
        wanted_q_mvar = q_mvar if asked.renewable_q_mvar is None else asked.renewable_q_mvar
        if wanted_q_mvar is not None:
            in_feed_mw = available_mw if p_mw is None else p_mw
            spare_mvar = np.sqrt(np.maximum(self.grid.renewables.rated_mva**2 - in_feed_mw**2, 0))
            q_mvar = clipped("renewable_q_mvar", wanted_q_mvar, -spare_mvar, spare_mvar)
        if asked.battery_p_mw is not None:
            battery_p_mw = clipped("battery_p_mw", asked.battery_p_mw, battery.lowest_mw, battery.highest_mw)
        if asked.battery_q_mvar is not None:
            limit_mvar = battery.max_q_mvar
            battery_q_mvar = clipped("battery_q_mvar", asked.battery_q_mvar, -limit_mvar, limit_mvar)
        if asked.ev_p_mw is not None:
            evs = self.vehicles.state if self.vehicles else None
            ev_range = (evs.lowest_mw, evs.highest_mw) if evs else (self._no_evs, self._no_evs)
            ev_p_mw = clipped("ev_p_mw", asked.ev_p_mw, *ev_range)
        if asked.tap_position is not None:
            taps = self.grid.taps
            position = clipped(
                "tap_position", asked.tap_position, *np.array([taps.lowest, taps.highest], float)
            )
            tap_position = np.rint(position).astype(np.int64)
        wanted = asked.generator_p_mw, asked.generator_q_mvar, asked.generator_vm_pu
        if wanted[0] is not None or wanted[1] is not None or wanted[2] is not None:
            new = self._clip_generators(asked)
            generator_setpoints = [
                a if b is None else b for a, b in zip(generator_setpoints, new, strict=True)
            ]
        return Applied(
            p_mw, q_mvar, battery_p_mw, battery_q_mvar, ev_p_mw, tap_position, *generator_setpoints
        )

    def _clip_generators(self, asked: Setpoints) -> list[Floats | None]:
        units, p_mw, q_mvar, vm_pu = self.grid.generators, None, None, None
        if asked.generator_p_mw is not None:
            p_mw = clipped("generator_p_mw", asked.generator_p_mw, units.p_min_mw, units.p_max_mw)
            p_mw *= self._gives_p
        if asked.generator_q_mvar is not None:
            q_mvar = clipped("generator_q_mvar", asked.generator_q_mvar, units.q_min_mvar, units.q_max_mvar)
            q_mvar = np.where(self._gives_q, q_mvar, units.q_mvar)
        if asked.generator_vm_pu is not None:
            unbounded = np.full(len(units), np.inf)
            vm_pu = clipped("generator_vm_pu", asked.generator_vm_pu, -unbounded, unbounded)
            vm_pu = np.where(units.is_external, units.vm_set_pu, vm_pu)
            if (vm_pu[units.in_service & units.regulates] <= 0).any():
                raise Nonsense("generator_vm_pu must be above 0")
        return [p_mw, q_mvar, vm_pu]

    def solver_for(self, applied: Applied) -> Solver:
        if applied.tap_position is None and applied.generator_vm_pu is None:
            return self.solver
        position = self.tap_position if applied.tap_position is None else applied.tap_position
        return self.switching.solver(position, applied.generator_vm_pu)

    def injection_with(self, applied: Applied) -> Complexes:
        """The interval's injections per node if these setpoints hold."""
        injection_pu = self.injection_pu[self.row].copy()
        self._add_changes(injection_pu, applied)
        return injection_pu

    def _add_changes(self, injection_pu: Complexes, applied: Applied) -> None:
        to_pu, plants, units = self._to_pu, self.grid.renewables.node, self.grid.generators
        if applied.renewable_p_mw is not None:
            add_change(injection_pu, plants, applied.renewable_p_mw, self.available_mw[self.row], to_pu)
        if applied.renewable_q_mvar is not None:
            add_change(injection_pu, plants, applied.renewable_q_mvar, self.scheduled_q_mvar(), 1j * to_pu)
        if applied.battery_p_mw is not None:
            add_change(
                injection_pu, self.batteries.table.node, applied.battery_p_mw, self._no_batteries, -to_pu
            )
        if applied.battery_q_mvar is not None:
            nodes = self.batteries.table.node
            add_change(injection_pu, nodes, applied.battery_q_mvar, self._no_batteries, -1j * to_pu)
        if self.vehicles:
            add_change(injection_pu, self.vehicles.state.node, self.ev_p_mw(applied), self._no_evs, -to_pu)
        if applied.generator_p_mw is not None:
            add_change(injection_pu, units.node, applied.generator_p_mw, self.generator_p_mw[self.row], to_pu)
        if applied.generator_q_mvar is not None:
            add_change(injection_pu, units.node, applied.generator_q_mvar, units.q_mvar, 1j * to_pu)

    def ev_p_mw(self, applied: Applied) -> Floats:
        if applied.ev_p_mw is not None:
            return applied.ev_p_mw
        return self.vehicles.on_arrival_mw if self.vehicles else self._no_evs

    def voltages_with(self, applied: Applied) -> tuple[Solver, Complexes, int | None]:
        """The power flow if these setpoints hold, with its flags where they are already known."""
        if self._holds_ahead():
            if applied is UNTOUCHED:
                return self.solver, self._ahead_v_pu[self.row].copy(), int(self.flows.flags[self.row])
            self._v_pu[:] = self._ahead_v_pu[self.row]
        solver = self.solver_for(applied)
        solver.solve(self.injection_with(applied), self._v_pu)
        return solver, self._v_pu.copy(), None

    def _holds_ahead(self) -> bool:
        """Whether the block has this interval's state without intervention; solves it on first need."""
        if self._ahead is None and not self.vehicles:  # what EVs will draw isn't known ahead
            self._ahead, rows = self.solver, np.arange(self.row, self.count)
            self.solver.solve_rows(self.injection_pu, rows, self.flows, self._ahead_v_pu)
            self._solved[self.row :] = True
            flagged = np.where(self.flows.flags[: self.count] != 0, np.arange(self.count), self.count)
            self._next_flagged = np.minimum.accumulate(flagged[::-1])[::-1]
        return self._ahead is self.solver

    def finish(self, applied: Applied) -> None:
        """End the interval with these setpoints: move energy once, and note what is left to solve."""
        row = self.row
        if self.vehicles:
            self.vehicles.finish(row, self.ev_p_mw(applied))
        if applied is not UNTOUCHED or self.vehicles:
            self._add_changes(self.injection_pu[row], applied)
            self._solved[row] = False
            self._note(applied)
        if self.has_batteries:
            self.batteries.finish(row)

    def _note(self, applied: Applied) -> None:
        row = self.row
        if applied.renewable_p_mw is not None:
            np.subtract(self.available_mw[row], applied.renewable_p_mw, self.curtailed_mw[row])
            self.curtailed_rows.append(row)
        if applied.renewable_q_mvar is not None:
            self.reactive_mvar[row] = applied.renewable_q_mvar
        if applied.battery_p_mw is not None:
            self.batteries.p_mw[row] = applied.battery_p_mw
        if applied.battery_q_mvar is not None:
            self.batteries.q_mvar[row] = applied.battery_q_mvar
        if applied.generator_p_mw is not None:
            self.generator_p_mw[row] = applied.generator_p_mw
        solver = self.solver_for(applied)
        if solver is not self.solver:
            if applied.tap_position is not None:
                self.tap_position = self.tap_trace[row + 1 :] = applied.tap_position
                self.solver = self.switching.solver(self.tap_position)
            self._switches += [(row, solver), (row + 1, self.solver)]
            if len(self._switches) > 2 * self.switching.capacity:
                self.settle(row + 1)

    def settle(self, end: int) -> None:
        """Solve every row before `end` that the block solved ahead doesn't hold."""
        rows_by_solver: dict[Solver, list[Ints]] = {}
        ends = [row for row, _ in self._switches[1:]] + [end]
        for (first, solver), last in zip(self._switches, ends, strict=True):
            rows = np.arange(first, min(last, end))
            stale = rows[~self._solved[rows]] if solver is self._ahead else rows
            rows_by_solver.setdefault(solver, []).append(stale)
        for solver, parts in rows_by_solver.items():
            solver.solve_rows(self.injection_pu, np.concatenate(parts), self.flows)
        self._switches = [(end, self.solver)]
