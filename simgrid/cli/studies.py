"""`simgrid run`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from simgrid.cli import output
from simgrid.controllers.registry import check_controllers
from simgrid.errors import ControllerError, SimgridError, SolveError
from simgrid.results.report.painter import Painter
from simgrid.results.report.wording import caveats, comparison
from simgrid.results.store import files as layout
from simgrid.scenario import load_scenario, parse_setting
from simgrid.scenario.model import Scenario
from simgrid.study.manifest import warnings_of
from simgrid.study.simulate import simulate


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    """The KEY=VALUE texts of `--set` as values by dotted key."""
    return dict(map(parse_setting, settings or []))


def load(
    source: str,
    controllers: list[str] | None,
    settings: list[str] | None,
    start: str | None,
    end: str | None,
    seed: int | None = None,
) -> Scenario:
    """The scenario, with the controllers of the command line checked along with the rest."""
    with redirect_stdout(sys.stderr):  # whatever a user's controller prints
        scenario = load_scenario(
            source,
            start=start,
            end=end,
            seed=seed,
            set=parse_settings(settings),
            check_controllers=lambda named, *where: check_controllers(controllers or named, *where),
        )
    output.warn(warnings_of(scenario))
    return replace(scenario, controllers=tuple(controllers or scenario.controllers))


@contextmanager
def resumable(folder: Path, how: str) -> Iterator[None]:
    """Say how to go on after Ctrl-C or a full disk, and keep standard output for the results."""
    advice = f"What was finished is in {folder}; {how}."
    try:
        with redirect_stdout(sys.stderr):
            yield
    except KeyboardInterrupt:
        output.say(f"Interrupted. {advice}")
        sys.exit(130)
    except OSError as error:
        raise SimgridError(f"can't write to {folder}: {error.strerror or error}. {advice}") from None


def run(
    scenario: Scenario,
    out: Path | None,
    resume: bool,
    overwrite: bool,
    jobs: int,
    threads: int | None,
    painter: Painter | None,
    as_json: bool,
) -> None:
    """Run a study, print its summary and, given a painter, write its report. A failure is raised last."""
    folder, failure = out or Path("results", layout.safe_name(scenario.name)), None
    with (
        resumable(folder, "continue with --resume"),
        output.progress_bars(scenario.time.intervals, "intervals") as update,
    ):
        try:
            results = simulate(
                scenario,
                out=folder,
                resume=resume,
                overwrite=overwrite,
                jobs=jobs,
                threads=threads,
                progress=update,
            )
        except ControllerError as error:
            if error.results is None:
                raise
            results, failure = error.results, error
    if as_json:
        output.print_json(results.summary_rows())
    else:
        output.print_table(comparison(results), scenario.name, max_rows=None)
    output.warn(caveats(results))
    output.say(f"Results: {folder}")
    if painter:
        from simgrid.results.report.page import write

        output.say(f"Report:  {write(results, 'png', None, painter)}")
        output.say(f"Explore: {folder / 'explorer.html'}")
    if failure:
        raise failure
    if (results.summary.failed_intervals == results.summary.intervals).all():
        raise SolveError("the power flow converged in no interval; check the units of loads and impedances")
