"""`Stepper`: a scenario run one interval at a time, by the caller's own loop."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from simgrid.controllers.registry import NO_CONTROL, check_controllers
from simgrid.engine import Controller
from simgrid.engine.processes import UserProcess, checked_processes
from simgrid.engine.stepping import SteppedRun
from simgrid.scenario import load_scenario
from simgrid.scenario.model import Scenario
from simgrid.study.simulate import Choice, jobs_for


class Stepper(SteppedRun):
    """Runs a scenario under the caller's own loop. Nothing is written to disk.

    `reset()` returns the first `Observation`; `step(setpoints)` returns a `Step`. `then` is a controller or
    a chain, by name or as objects, that acts after the caller in each interval. `processes` are simpy
    processes, as for `simulate`. `setup` is what a controller's `start` takes.
    """

    def __init__(
        self,
        scenario: Scenario | str | Path | Mapping[str, Any],
        then: Choice | Sequence[Choice] | None = None,
        *,
        processes: Sequence[UserProcess] = (),
    ) -> None:
        if not isinstance(scenario, Scenario):
            scenario = load_scenario(scenario, check_controllers=check_controllers)
        links = [NO_CONTROL] if then is None else [then] if isinstance(then, str | Controller) else then
        (job,) = jobs_for(scenario, {"then": links})
        super().__init__(scenario, job.chain(), checked_processes(processes))
