"""Running one scenario under several controllers."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from simgrid._cores import default_threads
from simgrid.controllers.local.regulators import with_grid_controls
from simgrid.controllers.registry import Link, check_controllers, resolve
from simgrid.engine import Controller
from simgrid.engine.chain import Chain, setup_of
from simgrid.engine.processes import UserProcess, checked_processes, process_name
from simgrid.engine.recording.recorder import Recorder
from simgrid.engine.running import record
from simgrid.engine.simulation import Simulation
from simgrid.errors import ControllerError, InputError, SimgridError
from simgrid.kernels.compiling import work_clock
from simgrid.results.store import files as layout
from simgrid.results.store.runs import Results
from simgrid.results.store.spreadsheet import write_csv
from simgrid.scenario import load_scenario
from simgrid.scenario.model import Scenario
from simgrid.study import folder as folders
from simgrid.study import identity, manifest
from simgrid.study.workers import in_processes

Choice = str | Controller
Choices = Choice | Sequence[Choice] | Mapping[str, Choice | Sequence[Choice]] | None
Progress = Callable[[str, int], None]  # a run's name, and the intervals it has done


@dataclass(frozen=True)
class Job:
    """One run, in a form that another process can take."""

    scenario: Scenario
    name: str
    links: Sequence[Link | Controller]
    described: list[dict[str, Any]]  # the links as they were before any run
    processes: tuple[UserProcess, ...] = ()
    threads: int = 1  # no result depends on it, so it isn't described

    def chain(self) -> Chain:
        """The controllers, newly made where they were given by name."""
        links = [
            (link.name, link.build()) if isinstance(link, Link) else (type(link).__name__, link)
            for link in self.links
        ]
        return Chain(with_grid_controls(links, self.scenario.grid))

    def describe(self) -> list[dict[str, Any]]:
        """All that decides what this run does beyond the scenario, for the manifest."""
        return self.described

    def run(self, folder: Path, progress: Progress | None = None) -> str | None:
        """Do what the folder doesn't hold yet. Returns the message if a controller failed."""
        chain, described = self.chain(), manifest.run_manifest(self.scenario, self.name, self.describe())
        stored = layout.read_json(folder / layout.MANIFEST) if (folder / layout.MANIFEST).exists() else {}
        if stored.get("status") == "complete":
            return None
        started = work_clock()
        simulation = Simulation(self.scenario, chain, self.processes)
        # A process that is under way can't be stored, and a checkpoint is only for the version that wrote it.
        if (
            chain.can_resume()
            and not self.processes
            and stored.get("versions", {}).get("simgrid") == described["versions"]["simgrid"]
            and stored.get("checkpoint_layout") == described["checkpoint_layout"]
        ):
            described["checkpoint"] = stored.get("checkpoint")
        recorder = Recorder(folder, described, started)
        try:
            record(simulation, recorder, partial(progress or _ignore, self.name), self.threads)
        except ControllerError as error:
            return str(error)
        except KeyboardInterrupt:
            recorder.flush()
            raise
        return None


def _ignore(name: str, intervals: int) -> None:
    """Progress that nobody has asked to hear of."""


@contextmanager
def _using(jobs: Sequence[Job]) -> Iterator[None]:
    """What happens to the controller objects in here is their own doing, not a change of their settings."""
    try:
        yield
    finally:
        for link in (link for job in jobs for link in job.links if isinstance(link, Controller)):
            identity.note_run(link)


def jobs_for(scenario: Scenario, controllers: Choices) -> list[Job]:
    """The runs of a study, each checked against the scenario so that bad input shows before any starts."""
    if controllers is None or isinstance(controllers, str | Controller):
        controllers = scenario.controllers if controllers is None else [controllers]
    if not isinstance(controllers, Mapping):
        names = [choice if isinstance(choice, str) else type(choice).__name__ for choice in controllers]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"the controller '{repeated.pop()}' is named twice; each run needs its own name")
        controllers = dict(zip(names, controllers, strict=True))
    chains = {
        name: [chain] if isinstance(chain, str | Controller) else chain for name, chain in controllers.items()
    }
    where = scenario.controller_options, scenario.folder
    named = [choice for chain in chains.values() for choice in chain if isinstance(choice, str)]
    if problems := check_controllers(named, *where):
        raise InputError(*problems)

    jobs: list[Job] = []
    for name, chain in chains.items():
        links: list[Link | Controller] = []
        for choice in chain:
            if not isinstance(choice, str | Controller):
                raise InputError(f"{choice!r} is neither a controller's name nor an instance of Controller")
            links += resolve(choice, *where) if isinstance(choice, str) else [choice]
        described = [link.describe() if isinstance(link, Link) else identity.describe(link) for link in links]
        jobs.append(Job(scenario, name, links, described))
    with _using(jobs):
        for job in jobs:
            try:
                job.chain().start(setup_of(scenario))
            except InputError as error:
                problems += error.problems
    if problems or not jobs:
        raise InputError(*dict.fromkeys(problems or ["name at least one controller"]))
    return jobs


def simulate(
    scenario: Scenario | str | Path | Mapping[str, Any],
    controllers: Choices = None,
    *,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    jobs: int = 1,
    progress: Progress | None = None,
    processes: Sequence[UserProcess] = (),
    threads: int | None = None,
) -> Results:
    """Run a scenario under each controller, and return the stored results.

    controllers: names as on the command line, or `Controller` objects; by default the scenario's own list.
        A mapping gives the runs their names, and a list as one of its values is a chain.
    out: the folder for the results; by default a temporary one that lasts as long as they are in use.
    resume: finish the interrupted runs in `out`, and add new controllers to them.
    overwrite: replace the results in `out`.
    jobs: how many runs go side by side, each in a process of its own.
    progress: a function that is called with a run's name and the number of intervals that it has done.
    processes: simpy processes of your own, such as random outages. They are generator functions that take
        `(env, world)`. Each run starts them anew, with the same random numbers.
    threads: the most threads that one run uses; the results don't depend on it. By default the jobs share
        all usable cores, or as many as `OMP_NUM_THREADS` says.

    A controller that fails stops only its own run. `ControllerError` is raised once the others are
    done; its `results` hold all that was recorded.
    """
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; give one of them")
    if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
        raise InputError(f"threads must be a whole number of at least 1, not {threads!r}")
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario, check_controllers=check_controllers)
    processes = checked_processes(processes)
    extras = [{"process": process_name(process), "sha256": identity.digest(process)} for process in processes]
    todo = jobs_for(scenario, controllers)
    threads = threads or max(1, default_threads() // max(1, min(jobs, len(todo))))
    todo = [
        replace(job, described=job.described + extras, processes=processes, threads=threads) for job in todo
    ]
    temporary = tempfile.TemporaryDirectory(prefix="simgrid-") if out is None else None
    folder = Path(temporary.name if temporary else str(out))
    with folders.locked(folder), _using(todo):
        places = folders.prepare(
            folder, scenario, {job.name: job.describe() for job in todo}, resume, overwrite
        )
        if jobs > 1 and len(todo) > 1:
            failures = _run_side_by_side(todo, places, jobs, progress)
        else:
            failures = [job.run(places[job.name], progress) for job in todo]
        results = Results(folder, temporary)
        write_csv(results.summary, folder / "summary.csv")
    if any(failures):
        error = ControllerError("\n".join(filter(None, failures)))
        error.results = results
        raise error
    return results


def _run_side_by_side(
    todo: list[Job], places: Mapping[str, Path], jobs: int, progress: Progress | None
) -> list[str | None]:
    def show_progress() -> None:
        for name, place in places.items():
            if progress and (place / layout.MANIFEST).exists():
                progress(name, layout.read_json(place / layout.MANIFEST)["totals"]["intervals"])

    outcomes = dict(in_processes([partial(job.run, places[job.name]) for job in todo], jobs, show_progress))
    for job, place in zip(todo, sorted(outcomes), strict=True):
        if isinstance(outcomes[place], SimgridError | OSError):
            raise outcomes[place]
        if isinstance(outcomes[place], Exception):
            raise SimgridError(f"the run '{job.name}' failed: {outcomes[place]}") from outcomes[place]
    return [outcomes[place] for place in sorted(outcomes)]
