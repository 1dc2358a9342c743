"""The simulated system: the grid and its devices. It has the last word on every setpoint."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, cast

import numpy as np

from simgrid._arrays import Complexes
from simgrid.engine.devices import KINDS, Capacitors, Device, Renewables, Taps, Vehicles
from simgrid.engine.devices.clipping import Nonsense
from simgrid.engine.grid_state import GridState
from simgrid.engine.setpoints import Applied, Setpoints
from simgrid.engine.solving import PowerFlows
from simgrid.engine.span import SPAN_INTERVALS, Columns, Span
from simgrid.engine.switching import Switching
from simgrid.engine.world import Conditions
from simgrid.errors import suggest
from simgrid.powerflow.solver import Solver
from simgrid.scenario.model import Scenario

# All other setpoints change injections.
_SELECT_SOLVER = frozenset({"tap_position", "capacitor_closed", "generator_vm_pu", "renewable_curves"})


class _Involved(NamedTuple):
    """What a set of setpoints' names calls for. Working it out once keeps the time per interval low."""

    owners: list[Device]
    finishing: list[Device]  # the owners, and all kinds with memory
    injecting: list[Device]  # none if the injections stay as scheduled
    selects_solver: bool


class System:
    """The grid and its devices during one run. `row` is the interval under way, counted within the span."""

    def __init__(self, scenario: Scenario, switching: Switching) -> None:
        self.scenario = scenario
        self.grid = grid = switching.intact.grid
        self.intact_solver, self.gauges = switching.intact, switching.intact.gauges
        self.devices = {kind.name: kind(scenario) for kind in KINDS}
        self.renewables = cast(Renewables, self.devices[Renewables.name])
        self.vehicles = cast(Vehicles, self.devices[Vehicles.name])
        self._taps = cast(Taps, self.devices[Taps.name])
        self._capacitors = cast(Capacitors, self.devices[Capacitors.name])
        self.with_memory = [device for device in self.devices.values() if device.has_memory]
        self._involved: dict[tuple[str, ...], _Involved] = {}
        self._switching = switching
        size = min(SPAN_INTERVALS, scenario.time.intervals)
        self._injection_pu = np.zeros((size, len(grid.connections)), complex)
        self._flows = self.intact_solver.new_flows(size)

    def open(self, conditions: Conditions, late_start: bool = False) -> Span:
        """Begin a span under these conditions. `late_start` marks the first of a run that starts midway."""
        self._out, first, shapes = conditions.out, conditions.first, conditions.shapes
        self.solver = self._standing_solver()
        injection_pu = self._injection_pu[: len(shapes)]
        conditions.injections.fill(injection_pu, shapes)
        self.span = span = Span(
            self.scenario.time, first, shapes, conditions.injections, self.solver, injection_pu, self._flows
        )
        for device in self.devices.values():
            if late_start:
                device.start_at(span)
            device.open(span)
        self.power_flows = PowerFlows(span, 2 * self._switching.capacity, self.renewables.take_outputs)
        self.row, self.interval = 0, first
        return span

    def begin(self, row: int) -> None:
        """Begin an interval: the devices find what is possible in it."""
        self.row, self.interval = row, self.span.first + row
        for device in self.with_memory:
            device.begin(row)

    def apply(self, applied: Applied, setpoints: Setpoints) -> Applied:
        """Lay setpoints over those already applied, cut to what is physically possible."""
        asked, applied = setpoints.by_name(), applied.copy()
        for device in self._involve(asked).owners:
            device.clip(self.row, asked, applied)
        return applied

    def solver_for(self, applied: Applied) -> Solver:
        """The solver of the grid as these setpoints leave it."""
        if _SELECT_SOLVER.isdisjoint(applied):
            return self.solver
        return self._switching.solver(
            self._out,
            applied.get("tap_position", self._taps.position),
            applied.get("capacitor_closed", self._capacitors.closed),
            applied.get("generator_vm_pu"),
            applied.get("renewable_curves"),
        )

    def _standing_solver(self) -> Solver:
        """The solver that is in force without any setpoint."""
        return self._switching.solver(self._out, self._taps.position, self._capacitors.closed)

    def injection_with(self, applied: Applied) -> Complexes:
        """The interval's injections per connection if these setpoints hold, in pu."""
        injection_pu = self.span.injection_pu[self.row].copy()
        for device in self._involve(applied).injecting:
            device.inject(self.row, applied, injection_pu)
        return injection_pu

    def state_with(self, applied: Applied) -> GridState:
        """The interval's power flow if these setpoints hold."""
        if self._involve(applied).injecting:
            return self.power_flows.trial(self.row, self.solver_for(applied), self.injection_with(applied))
        return self.power_flows.ahead(self.row, self.solver_for(applied)).state(self.interval)

    def finish(self, applied: Applied) -> Solver:
        """End the interval with these setpoints: move energy, and fix its injections. Returns its solver."""
        row, involved, solver = self.row, self._involve(applied), self.solver
        if involved.selects_solver:
            solver = self.solver_for(applied)
        for device in involved.finishing:
            device.finish(row, applied)
        for device in involved.injecting:
            device.inject(row, applied, self.span.injection_pu[row])
        if involved.selects_solver:
            self.solver = self._standing_solver()
        self.power_flows.finish(row, solver, changed=bool(involved.injecting))
        return solver

    def close(self, count: int) -> dict[str, Columns]:
        """End the span after `count` intervals, with all of them solved. Returns the devices' own tables."""
        self.power_flows.settle(count)
        return {name: rows for device in self.devices.values() for name, rows in device.close(count).items()}

    def save(self) -> dict[str, np.ndarray]:
        """Copies of all that the devices carry from one span to the next."""
        return {
            f"{name}.{key}": values.copy()
            for name, device in self.devices.items()
            for key, values in device.save().items()
        }

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Put back what `save` returned."""
        for name, device in self.devices.items():
            prefix = f"{name}."
            device.restore({key.removeprefix(prefix): saved[key] for key in saved if key.startswith(prefix)})

    def _involve(self, setpoints: Collection[str]) -> _Involved:
        names = tuple(setpoints)
        if (known := self._involved.get(names)) is not None:
            return known
        devices, powers = self.devices.values(), set(names) - _SELECT_SOLVER
        offered = [name for device in devices for name in device.setpoints]
        if unknown := [name for name in names if name not in offered]:
            raise Nonsense(f"no device takes the setpoint '{unknown[0]}'.{suggest(unknown[0], offered)}")
        owners = [device for device in devices if set(names) & set(device.setpoints)]
        self._involved[names] = _Involved(
            owners=owners,
            finishing=[device for device in devices if device.has_memory or device in owners],
            injecting=[device for device in devices if device.acts_alone or powers & set(device.setpoints)],
            selects_solver=len(powers) < len(names),
        )
        return self._involved[names]
