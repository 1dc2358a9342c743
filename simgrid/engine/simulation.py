"""One run: a scenario under one chain of controllers, from its start or from a checkpoint."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np
import simpy

from simgrid._garbage import collected_rarely
from simgrid.engine import processes
from simgrid.engine.chain import Chain, setup_of
from simgrid.engine.observation import Observation
from simgrid.engine.plant import SPAN_INTERVALS, Plant
from simgrid.engine.processes import IntervalEnd, Process
from simgrid.engine.recorder import Recorder
from simgrid.engine.tabulate import Tabulator
from simgrid.errors import ControllerError
from simgrid.scenario.model import Scenario, Sessions

Checkpoint = Mapping[str, np.ndarray]


class Simulation:
    """Steps the plant through time and hands each finished span to a recorder."""

    def __init__(self, scenario: Scenario, chain: Chain) -> None:
        self._scenario, self._chain = scenario, chain
        self._plant = Plant(scenario)
        self._observation = Observation(self._plant)
        self._tabulator = Tabulator(self._plant)
        chain.start(setup_of(scenario))

    @collected_rarely()
    def run(self, recorder: Recorder, progress: Callable[[int], None]) -> None:
        """Run what the recorder doesn't have yet. `progress` is told how many intervals are done."""
        if recorder.intervals:
            self._restore(recorder.checkpoint)
        env = simpy.Environment(recorder.intervals * self._scenario.time.step_s)
        for number in range(len(self._scenario.outages)):
            env.process(processes.outage_process(env, self._plant, number))
        self._failure: ControllerError | None = None
        env.run(env.process(self._clock(env, recorder, progress)))
        if self._failure:
            raise self._failure

    def _spans(self, first: int) -> list[tuple[int, int]]:
        """The same cuts wherever a run resumes, so that it does the same arithmetic."""
        end = self._scenario.time.intervals
        cuts = {*range(0, end, SPAN_INTERVALS), end}
        cuts.update(cut for outage in self._scenario.outages for cut in (outage.first, outage.last))
        return list(pairwise(sorted(cut for cut in cuts if first <= cut <= end)))

    def _clock(self, env: simpy.Environment, recorder: Recorder, progress: Callable[[int], None]) -> Process:
        plant, chain, step_s = self._plant, self._chain, self._scenario.time.step_s
        for first, last in self._spans(recorder.intervals):
            yield env.timeout(0)  # outages that begin or end now go first
            plant.open(first, last)
            chain.statistics[:] = 0
            yield env.process(processes.load_process(env, plant))
            yield env.process(processes.generation_process(env, plant))
            if plant.vehicles:
                processes.start_ev_processes(env, plant.vehicles, last * step_s)
            try:
                yield from self._control(env)
            except ControllerError as failure:
                self._failure = failure
                plant.settle(plant.row)
                recorder.stop(self._tabulator.tables(plant.row, chain.statistics), str(failure))
                return
            yield IntervalEnd(env, last * step_s)
            plant.settle(plant.count)
            recorder.add(self._tabulator.tables(plant.count, chain.statistics), self._save())
            progress(last)

    def _control(self, env: simpy.Environment) -> Process:
        """Call the chain as each interval ends, when it is known which EVs came during it."""
        plant, chain, step_s = self._plant, self._chain, self._scenario.time.step_s
        if not chain.links and not plant.has_devices:
            return
        skips = not plant.has_devices and all(controller.only_on_violation for _, controller in chain.links)
        row = 0
        while (row := plant.next_violation(row) if skips else row) < plant.count:
            yield IntervalEnd(env, (plant.first + row + 1) * step_s)
            plant.begin(row)
            plant.finish(chain.decide(plant, self._observation))
            row += 1

    def _save(self) -> Checkpoint:
        """All that carries over between spans. Random streams depend on time alone."""
        plant = self._plant
        saved = {"taps": plant.tap_position, "battery_mwh": plant.batteries.state.energy_mwh}
        if plant.vehicles:
            saved |= {f"ev.{key}": values for key, values in plant.vehicles.state._asdict().items()}
            saved |= {
                f"session.{key}": values for key, values in plant.vehicles.open_sessions.columns().items()
            }
        return {key: values.copy() for key, values in saved.items()} | self._chain.save()

    def _restore(self, saved: Checkpoint) -> None:
        plant = self._plant
        plant.tap_position = saved["taps"]
        plant.batteries.state.energy_mwh[:] = saved["battery_mwh"]
        if plant.vehicles:
            for key, values in plant.vehicles.state._asdict().items():
                values[:] = saved[f"ev.{key}"]
            columns = {key: saved[f"session.{key}"] for key in Sessions.of().columns()}
            plant.vehicles.open_sessions = Sessions.of(len(columns["ev"]), **columns)
        self._chain.restore(saved)
