"""What a controller sees of the system: read-only, and nothing of the true future."""

from datetime import datetime
from typing import Any, cast

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.engine.devices.base import read_only
from simgrid.engine.devices.batteries import BatteryState
from simgrid.engine.devices.ev_physics import EvState
from simgrid.engine.grid_state import GridState
from simgrid.engine.injections import Forecast
from simgrid.engine.setpoints import Applied, Setpoints
from simgrid.engine.system import System
from simgrid.grid.curves import Curves
from simgrid.grid.model import Grid
from simgrid.powerflow.solver import Solver


class Observation:
    """The present interval, as the controllers earlier in the chain have left it.

    It is valid during the call of `control`. Copy any array that you keep.
    """

    def __init__(self, system: System, applied: Applied) -> None:
        self._system, self._applied, self._span, self._row = system, applied, system.span, system.row
        self._state: GridState | None = None

    def __repr__(self) -> str:
        return f"<Observation of interval {self.interval}, {self.time:%Y-%m-%d %H:%M} UTC>"

    @property
    def interval(self) -> int:
        """Counted from the scenario's start."""
        return self._span.first + self._row

    @property
    def time(self) -> datetime:
        """When the interval starts, in UTC."""
        return self._span.timeline.at(self.interval)

    @property
    def step_h(self) -> float:
        """The interval's length in hours."""
        return self._span.timeline.step_h

    @property
    def grid(self) -> Grid:
        """The grid with the present outages and tap positions."""
        return self.solver.grid

    @property
    def solver(self) -> Solver:
        """The compiled power flow of `grid`, for optimisers that run in kernels. Its layout may change."""
        return self._system.solver_for(self._applied)

    @property
    def available_mw(self) -> Floats:
        """Per renewable plant, what it could feed in."""
        return self._system.renewables.available_mw[self._row]

    @property
    def renewable_p_mw(self) -> Floats:
        """The in-feed as it stands: what is available, unless an earlier controller or a curve cut it."""
        p_mw = self.renewable_set_p_mw
        if self.curves:
            return read_only(np.minimum(p_mw, self._outputs_pu.real.clip(0) * self.grid.base_mva))
        return p_mw

    @property
    def renewable_set_p_mw(self) -> Floats:
        """The same before any curve has acted on it."""
        p_mw = self._applied.get("renewable_p_mw")
        return self.available_mw if p_mw is None else read_only(p_mw)

    @property
    def renewable_q_mvar(self) -> Floats:
        """Per plant, the reactive power that it injects as things stand."""
        if self.curves:
            return read_only(self._outputs_pu.imag * self.grid.base_mva)
        q_mvar = self._applied.get("renewable_q_mvar")
        return read_only(
            self._span.injections.renewable_q_mvar.values(self._shapes) if q_mvar is None else q_mvar
        )

    @property
    def curves(self) -> Curves | None:
        """The curves that earlier controllers have put in force."""
        return self._applied.get("renewable_curves")

    @property
    def _outputs_pu(self) -> Complexes:
        """What the plants give once their curves have settled; their setpoints if there is no solution."""
        set_pu = self.places_pu
        if not self.state.converged:
            return set_pu[self._span.injections.connections.renewables]
        return self.solver.plant_output_pu(set_pu, self.state.conductor_v_pu)

    @property
    def load_p_mw(self) -> Floats:
        """Per load, its active demand."""
        return self._span.injections.load_p_mw.values(self._shapes)

    @property
    def load_q_mvar(self) -> Floats:
        """Per load, its reactive demand."""
        return self._span.injections.load_q_mvar.values(self._shapes)

    @property
    def _shapes(self) -> Floats:
        return self._span.shapes[self._row]

    def device(self, name: str) -> tuple[np.ndarray, ...]:
        """The state that a kind of device shows, by the kind's name."""
        return self._system.devices[name].shown

    @property
    def batteries(self) -> BatteryState:
        """The stored energy, and the power that is possible now."""
        return cast(BatteryState, self.device("batteries"))

    @property
    def battery_p_mw(self) -> Floats:
        """Per battery, as it stands; charging is positive."""
        p_mw = self._applied.get("battery_p_mw")
        return read_only(np.zeros(len(self.batteries.energy_mwh)) if p_mw is None else p_mw)

    @property
    def evs(self) -> EvState:
        """Which EVs are connected, what they need and by when, and the power that is possible now."""
        return cast(EvState, self.device("evs"))

    @property
    def ev_p_mw(self) -> Floats:
        """Per EV, as it stands; charging is positive."""
        return read_only(self._applied.get("ev_p_mw", self._system.vehicles.on_arrival_mw))

    @property
    def tap_position(self) -> Ints:
        """Per tap changer, as it stands."""
        return self.grid.taps.position

    @property
    def capacitor_closed(self) -> Bools:
        """Per switched capacitor bank, as it stands. Only unbalanced grids have any."""
        phases = self.grid.phases
        return phases.capacitors.closed if phases else np.zeros(0, bool)

    @property
    def injection_pu(self) -> Complexes:
        """Per node, everything as it stands but what slacks and regulating generators add.

        Plants count with what their curves make them give, and loads with their power at rated voltage.
        """
        connections, injection_pu = self._span.injections.connections, self.places_pu
        if self.curves:
            injection_pu[connections.renewables] = self._outputs_pu
        return connections.by_node(injection_pu)

    @property
    def places_pu(self) -> Complexes:
        """What `solver` takes: the set power per place of `grid.connections`, before laws and curves."""
        return self._system.injection_with(self._applied)

    @property
    def state(self) -> GridState:
        """The power flow if this controller does nothing."""
        if self._state is None:
            self._state = self._system.state_with(self._applied)
        return self._state

    def what_if(self, setpoints: Setpoints) -> GridState:
        """The power flow if these setpoints were returned. Nothing changes in the system."""
        return self._system.state_with(self._system.apply(self._applied, setpoints))

    def after(self, setpoints: Setpoints) -> "Observation":
        """What the next controller would see after these setpoints: for one that consults another."""
        return Observation(self._system, self._system.apply(self._applied, setpoints))

    def forecast(self, intervals: int) -> Forecast:
        """Loads, renewables and prices for this many intervals, the present one first."""
        scenario, now = self._system.scenario, self.interval
        count = max(1, min(intervals, scenario.time.intervals - now))
        return Forecast(self._span.injections, scenario.forecaster.predict(now, count))


class SteppedObservation(Observation):
    """What the caller of a `Stepper` sees. After its step it keeps its values, but solves no more."""

    def expire(self) -> None:
        """Let go of the system, which is about to move on."""
        self._system = cast(System, _Past(self._system, self._row))


class _Past:
    """Stands in for the system with copies of what it showed in one interval."""

    def __init__(self, system: System, row: int) -> None:
        self.scenario, self._solver = system.scenario, system.solver
        self.renewables = self.vehicles = self
        self.available_mw = {row: system.renewables.available_mw[row].copy()}
        self.on_arrival_mw = system.vehicles.on_arrival_mw.copy()
        self.devices: dict[str, Any] = dict(system.devices)
        for device in system.with_memory:
            self.devices[device.name] = _Shown(device.shown)

    def solver_for(self, applied: Applied) -> Solver:
        """The solver that was in force."""
        return self._solver

    def _too_late(self, *arguments: Any) -> None:
        raise RuntimeError(
            "this observation's interval is over; ask for its power flow before calling step()"
        )

    apply = state_with = injection_with = _too_late


class _Shown:
    def __init__(self, shown: tuple[np.ndarray, ...]) -> None:
        self.shown = getattr(type(shown), "_make", tuple)([values.copy() for values in shown])
