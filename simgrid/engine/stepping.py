"""The main loop with the caller in charge: one interval per call, and its outcome at once."""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from simgrid.engine.chain import Chain, carry_out, setup_of
from simgrid.engine.devices.clipping import Nonsense
from simgrid.engine.grid_state import GridState
from simgrid.engine.observation import Observation, SteppedObservation
from simgrid.engine.processes import UserProcess
from simgrid.engine.setpoints import Applied, Setpoints
from simgrid.engine.simulation import Simulation
from simgrid.engine.span import Columns
from simgrid.engine.world import World
from simgrid.errors import InputError, SimgridError
from simgrid.scenario.model import Scenario


class Step(NamedTuple):
    """The outcome of one interval."""

    observation: Observation | None  # of the next interval; None after the last
    state: GridState  # the solved grid
    interval: dict[str, Any]  # that row of the table `intervals`, by column name
    applied: Applied  # the setpoints that were given, as the devices and the later controllers left them
    ev_short_mwh: float  # what the EVs that left in this interval lack of their targets


class SteppedRun:
    """Drives `Simulation.loop` from outside. `simgrid.Stepper` adds loading and controllers by name."""

    def __init__(self, scenario: Scenario, chain: Chain, processes: Sequence[UserProcess]) -> None:
        self.scenario, self.setup = scenario, setup_of(scenario)
        self._chain = chain
        self._simulation = Simulation(scenario, chain, processes)
        self._loop: Generator[None, Applied, None] | None = None
        self._is_fresh = True
        self._sessions: list[Columns] = []

    def reset(self, first: int = 0, intervals: int | None = None, seed: int | None = None) -> Observation:
        """Begin a run and return its first observation.

        It covers `intervals` intervals from the one numbered `first`, by default all of the scenario.
        Batteries and taps start as the scenario says; EVs have charged on arrival until then. `seed`
        replaces the scenario's for your own processes, not for weather, loads or EVs.
        """
        total = self.scenario.time.intervals
        last = total if intervals is None else first + intervals
        if not 0 <= first < last <= total:
            raise InputError(f"the intervals {first} to {last} aren't among the scenario's {total}")
        if not self._is_fresh:
            self._simulation.start_again()
        self._is_fresh, self._sessions = False, []
        seed = self.scenario.seed if seed is None else seed
        loop = self._simulation.loop(int(first), int(last), seed, self._on_span, self._on_interval)
        self._loop = None
        next(loop)
        self._loop, self._observation = loop, SteppedObservation(self._simulation.system, Applied())
        return self._observation

    def step(self, setpoints: Setpoints | None = None) -> Step:
        """Finish the present interval with these setpoints, solve it, and move on to the next.

        Setpoints that make no sense raise `InputError` and change nothing, so the step can be tried again.
        """
        if (loop := self._loop) is None:
            raise SimgridError("no run is under way; call reset() first")
        system, applied = self._simulation.system, Applied()
        if setpoints is not None:
            try:
                applied = carry_out(setpoints, system, applied, self._simulation.log)
            except Nonsense as error:
                raise InputError(str(error).replace("control() must return", "step() takes")) from None
        self._observation.expire()
        self._loop = None  # stays so if the run ends, or a controller or a process fails
        try:
            loop.send(applied)
        except StopIteration:
            return Step(None, *self._outcome)
        self._loop, self._observation = loop, SteppedObservation(system, {})
        return Step(self._observation, *self._outcome)

    @property
    def world(self) -> World:
        """For outages and load steps between calls. A change holds from the next observation on."""
        if self._loop is None:
            raise SimgridError("no run is under way; call reset() first")
        return self._simulation.clock.world

    @property
    def sessions(self) -> pd.DataFrame:
        """The table `sessions`, which is whole once the run has ended. It is empty without EVs."""
        table = pd.concat([pd.DataFrame(part) for part in self._sessions or [{}]], ignore_index=True)
        times = table.select_dtypes("datetime")
        return table.assign(**{key: times[key].dt.tz_localize("UTC") for key in times})

    def _on_interval(self, applied: Applied, state: GridState) -> None:
        simulation = self._simulation
        system = simulation.system
        row = simulation.tabulator.intervals(system.row, simulation.log)
        row["time"] = self.scenario.time.at(system.interval)
        self._outcome = state, row, applied, system.vehicles.short_mwh()

    def _on_span(self, count: int, own_tables: dict[str, Columns]) -> None:
        if "sessions" in own_tables:
            self._sessions.append(own_tables["sessions"])
