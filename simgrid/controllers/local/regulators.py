"""The controls that come with a grid. They join every run on it, whichever controllers are asked for."""

from collections.abc import Sequence
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats
from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.engine.grid_state import StatesAhead
from simgrid.grid.model import Grid
from simgrid.grid.regulation import Regulation, Switching

# The packages whose controllers keep the grid's limits, and so have to see the taps where they will be.
_KEEPING_LIMITS = ("simgrid.controllers.curtailment.", "simgrid.controllers.predictive.")

Links = list[tuple[str, Controller]]


def with_grid_controls(links: Sequence[tuple[str, Controller]], grid: Grid) -> Links:
    """A chain with the grid's own controls in it.

    Its inverter curves go first, so that a controller can replace them. Regulators and capacitor controls
    go before the first controller that keeps limits, or else last.
    """
    chain = list(links)
    if grid.controls and grid.controls.switches:
        keeps = [
            any(kind.__module__.startswith(_KEEPING_LIMITS) for kind in type(controller).__mro__)
            for _, controller in chain
        ]
        chain.insert([*keeps, True].index(True), ("the grid's regulators", Regulators()))
    if grid.controls and len(grid.controls.corners):
        chain.insert(0, ("the grid's inverter curves", GridCurves()))
    return chain


class GridCurves(Controller):
    """Puts the plants on the inverter curves that the grid's file gives them."""

    remembers = ()

    def start(self, setup: Setup) -> None:
        """Make the curves once, since they select the solver."""
        assert setup.grid.controls
        curves = setup.grid.controls.curves(len(setup.grid.renewables))
        self.constant_setpoints = Setpoints(renewable_curves=curves)

    def control(self, observation: Observation) -> Setpoints | None:
        """The same in every interval."""
        return self.constant_setpoints


class Regulators(Controller):
    """Moves taps and capacitors as the grid's own regulators and capacitor controls do."""

    remembers = ("in_reverse",)

    def start(self, setup: Setup) -> None:
        """Start from the snapshot's state."""
        assert setup.grid.controls
        self._regulation, self._time = Regulation(setup.grid), setup.time
        self._has_clock = "time" in setup.grid.controls.capacitor_controls.kind
        self.in_reverse = setup.grid.controls.regulators.in_reverse.copy()

    def needs_call(self, states: StatesAhead) -> Bools:
        """Where any control wants to act."""
        hours = self._hours(states.first, len(states.v_pu))
        return self._regulation.would_act(states.v_pu, self._state_of(states.solver.grid), hours)

    def control(self, observation: Observation) -> Setpoints | None:
        """Let the controls act until they rest. If they hunt, they stop before they would repeat."""
        before, v_pu = self._state_of(observation.grid), observation.state.conductor_v_pu

        def solve(state: Switching) -> Complexes:
            # Most states on the way are never met again, so `what_if` would solve a block ahead in vain.
            if state is not before:
                trial = observation.after(_asking(state))
                if trial.solver.solve(trial.places_pu, v_pu) < 0:
                    v_pu[:] = np.nan
            return v_pu

        after, _ = self._regulation.settle(before, solve, self._hours(observation.interval, 1)[0])
        self.in_reverse = after.in_reverse
        return None if after is before else _asking(after)

    def _state_of(self, grid: Grid) -> Switching:
        return Switching.of(grid)._replace(in_reverse=self.in_reverse)

    def _hours(self, first: int, count: int) -> Floats:
        """The local hour at the end of each interval, which is where OpenDSS reads its clock."""
        if not self._has_clock:
            return np.zeros(count)
        zone, step = ZoneInfo(self._time.zone), timedelta(seconds=self._time.step_s)
        ends = [(self._time.at(first + row) + step).astimezone(zone) for row in range(count)]
        return np.array([end.hour + end.minute / 60 + end.second / 3600 or 24.0 for end in ends])


def _asking(state: Switching) -> Setpoints:
    return Setpoints(tap_position=state.position, capacitor_closed=state.closed)
