"""Parameters × controllers × seeds."""

import hashlib
import itertools
import json
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

import pandas as pd

from simgrid import __version__
from simgrid._cores import default_threads
from simgrid.controllers.registry import check_controllers
from simgrid.errors import InputError, SimgridError
from simgrid.formats.limits import MAX_SWEEP_RUNS
from simgrid.results.metrics.sweeps import confidence_intervals
from simgrid.results.report.wording import with_shares
from simgrid.results.store import files as layout
from simgrid.results.store.spreadsheet import write_csv
from simgrid.results.store.totals import SUMMARY
from simgrid.scenario import load_scenario
from simgrid.study import manifest, workers
from simgrid.study.folder import locked
from simgrid.study.simulate import Job, jobs_for


@dataclass(frozen=True)
class _Case:
    """One combination of values and a seed."""

    source: Any = field(compare=False)
    settings: Mapping[str, Any] = field(compare=False)
    seed: int | None
    controllers: tuple[str, ...] | None
    identity: UUID = field(default_factory=uuid4)  # lets a worker know the case that it has just read

    def jobs(self) -> dict[str, Job]:
        """Load the case, and return its runs by name."""
        scenario = load_scenario(
            self.source,
            seed=self.seed,
            set=self.settings,
            check_controllers=lambda named, *where: check_controllers(self.controllers or named, *where),
        )
        return {job.name: job for job in jobs_for(replace(scenario, traces=()), self.controllers)}


_jobs_of = lru_cache(1)(_Case.jobs)


def sweep(
    scenario: str | Path | Mapping[str, Any],
    vary: Mapping[str, Sequence[Any]],
    controllers: Sequence[str] | None = None,
    *,
    seeds: int = 1,
    set: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """Run every combination of the values in `vary` (by dotted scenario key), controllers and seeds.

    Returns one row per run; a run that failed has its message under `error`.

    seeds: how many seeds to run, counting up from the scenario's.
    set: scenario keys that are changed in the same way for all runs.
    out: a folder for the table. Runs that are finished there aren't repeated, unless `overwrite` is true.
    jobs: the number of local processes. With more than one, call this under `if __name__ == "__main__":`.
    scheduler: the address of a Dask scheduler to run on.
    progress: a function that is called with the number of finished runs and their total.
    """
    runs = _plan(scenario, vary, tuple(controllers) if controllers else None, seeds, dict(set or {}))
    with tempfile.TemporaryDirectory(prefix="simgrid-") as scratch, locked(folder := Path(out or scratch)):
        _claim(folder, [key for key, _, _ in runs], overwrite)
        done = {key: layout.read_json(path) for key, _, _ in runs if (path := _stored(folder, key)).exists()}
        todo = {key: (case, labels["controller"]) for key, case, labels in runs if key not in done}
        keys, total = list(todo), len(done) + len(todo)
        for place, outcome in _execute(list(todo.values()), jobs, scheduler) if todo else ():
            if isinstance(outcome, Exception):
                cause = "" if isinstance(outcome, SimgridError) else f"{type(outcome).__name__}: "
                done[keys[place]] = {"error": f"{cause}{outcome}"}
            else:
                done[keys[place]] = {"format": layout.FORMAT, **outcome}
                layout.write_json(_stored(folder, keys[place]), done[keys[place]])
            if progress:
                progress(len(done), total)
        rows = [labels | done[key] for key, _, labels in runs]
        table = with_shares(pd.DataFrame(rows, columns=[*vary, "controller", "seed", *SUMMARY]))
        table["error"] = [row.get("error", "") for row in rows]
        write_csv(table, folder / "sweep.csv")
        write_csv(confidence_intervals(table), folder / "confidence.csv")
    return table


def _plan(
    source: str | Path | Mapping[str, Any],
    vary: Mapping[str, Sequence[Any]],
    controllers: tuple[str, ...] | None,
    seeds: int,
    fixed: dict[str, Any],
) -> list[tuple[str, _Case, dict[str, Any]]]:
    """Each run's key, case and labels. Every combination is read once, so bad values show before any run."""
    if "seed" in vary:
        raise InputError("--vary seed: use --seeds N, and --set seed=FIRST")
    if seeds < 1 or not all(len(values) for values in vary.values()):
        raise InputError("a sweep needs at least one seed, and at least one value for each key")
    cases, runs = math.prod(map(len, vary.values())) * seeds, []
    _check_size(cases * len(controllers or "1"))
    for values in itertools.product(*vary.values()):
        point = dict(zip(vary, values, strict=True))
        first = _Case(source, fixed | point, None, controllers)
        jobs = first.jobs()
        _check_size(cases * len(jobs))
        scenario = next(iter(jobs.values())).scenario
        for seed in range(scenario.seed, scenario.seed + seeds):
            case = replace(first, seed=seed)
            for name, job in jobs.items():
                identity = [manifest.fingerprint(scenario), seed, job.describe(), __version__]
                key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:24]
                labels = {
                    k: v if isinstance(v, str | int | float) else json.dumps(v, default=str)
                    for k, v in point.items()
                }
                runs.append((key, case, labels | {"controller": name, "seed": seed}))
    return runs


def _check_size(runs: int) -> None:
    if runs > MAX_SWEEP_RUNS:
        raise InputError(
            f"the sweep has at least {runs:,} runs, and the limit is {MAX_SWEEP_RUNS:,}; split it"
        )


def _stored(folder: Path, key: str) -> Path:
    return folder / "runs" / f"{key}.json"


def _claim(folder: Path, keys: list[str], overwrite: bool) -> None:
    """A sweep may grow in its folder; anything that would drop rows needs --overwrite."""
    index = folder / "sweep.json"
    before = layout.read_json(index)["runs"] if index.exists() else []
    if overwrite:
        for key in before:
            _stored(folder, layout.safe_name(key)).unlink(missing_ok=True)
    elif not {*before} <= {*keys} or (not before and any(folder.glob("sweep.*"))):
        raise InputError(
            f"{folder} holds another sweep. Use --overwrite to replace it, or --out for another folder."
        )
    layout.write_json(index, {"format": layout.FORMAT, "runs": keys, "versions": manifest.versions()})


def _execute(todo: list[tuple[_Case, str]], jobs: int, scheduler: str | None) -> Iterator[tuple[int, Any]]:
    if scheduler:  # its workers have no files, so the scenarios are read here and sent whole
        return workers.on_cluster(
            (partial(_summarise, _jobs_of(case)[name]) for case, name in todo), scheduler
        )
    threads = 1 if jobs > 1 else default_threads()
    calls = [partial(_read_and_summarise, case, name, threads) for case, name in todo]
    if jobs > 1:  # a case's runs stay together, so that it is read once
        return workers.in_processes(calls, jobs, groups=[(case.identity, case.seed) for case, _ in todo])
    return workers.in_turn(calls)


def _read_and_summarise(case: _Case, name: str, threads: int) -> dict[str, Any]:
    return _summarise(replace(_jobs_of(case)[name], threads=threads))


def _summarise(job: Job) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="simgrid-") as scratch:
        if failure := job.run(Path(scratch)):
            raise SimgridError(failure)
        return dict(layout.read_json(Path(scratch, layout.MANIFEST))["totals"])
