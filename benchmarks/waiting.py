"""What a user waits for: whole commands, each in a new process."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from benchmarks.common import Section, Timing, in_new_process, in_turn, require_same, times
from benchmarks.year import GRID

_SWEEP = "sweep pv-hosting --vary renewables.pv_scale=1.5,2,2.5,3 --seeds 4"


def _command(*words: str, **environment: str) -> Callable[[], Timing]:
    return lambda: Timing([in_new_process("-m", "simgrid", *words, **environment)[0]])


def sections() -> Iterator[Section]:
    """Single commands, and a sweep."""
    yield _commands()
    yield _sweep()


def _commands() -> Section:
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"NUMBA_CACHE_DIR": f"{scratch}/kernels", "SIMGRID_CACHE_DIR": f"{scratch}/cache"}
        run = ("run", "rural-feeder", "--out", f"{scratch}/out", "--overwrite")
        words = {
            "`simgrid --help`": ("--help",),
            "`simgrid run rural-feeder`: three years and the report": (*run, "--threads", "2"),
            "the same with `--threads 1`": (*run, "--threads", "1"),
            "the same with `--threads 2 --no-report`": (*run, "--threads", "2", "--no-report"),
            "`simgrid report` of that": ("report", f"{scratch}/out"),
            f"`simgrid check {GRID}`": ("check", GRID),
            "`simgrid opf pglib:case118_ieee`": ("opf", "pglib:case118_ieee"),
        }
        commands = {label: _command(*command, **caches) for label, command in words.items()}
        fill_a_cache = [label for label in words if label.split()[1] in ("run", "check", "opf")]
        first, later = in_turn({label: commands[label] for label in fill_a_cache}, 1), in_turn(commands)
    return Section(
        "Whole commands",
        "This is the wall time from the shell on two cores, Python's start included. The first time, the "
        "caches are empty, so that `run` and `opf` compile their kernels and `check` converts the grid.",
        ("command", "the first time", "later"),
        [(label, str(first.get(label, "")), str(timing)) for label, timing in later.items()],
    )


def _sweep() -> Section:
    with tempfile.TemporaryDirectory() as scratch:
        _command(*_SWEEP.split()[:2], "--out", f"{scratch}/warm", "--set", "renewables.pv_scale=3")()
        sweeps = {
            jobs: _command(*_SWEEP.split(), "--jobs", jobs, "--out", f"{scratch}/{jobs}", "--overwrite")
            for jobs in ("1", "2")
        }
        timings = in_turn(sweeps)
        one, two = (pd.read_csv(Path(scratch, jobs, "sweep.csv")).curtailed_mwh for jobs in sweeps)
    require_same("curtailment", abs(one - two).max(), 0, 1e-9)
    return Section(
        "A sweep on two cores",
        f"`simgrid {_SWEEP}` simulates {len(one)} years, with one thread per job. It is timed as a whole "
        "command, and both tables are the same.",
        ("jobs", "time", "speed"),
        [
            (jobs, str(timing), times(timings["1"].seconds / timing.seconds))
            for jobs, timing in timings.items()
        ],
    )
