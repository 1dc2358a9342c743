"""What a user waits for: whole commands, each in a new process."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.common import Section, duration, in_new_process, require_same, times
from benchmarks.year import GRID


def sections() -> Iterator[Section]:
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"NUMBA_CACHE_DIR": f"{scratch}/kernels", "SIMGRID_CACHE_DIR": f"{scratch}/grids"}
        run = ("run", "rural-feeder", "--out", f"{scratch}/out", "--overwrite")
        commands = {
            "`simgrid --help`": ("--help",),
            "`simgrid run rural-feeder`, the first time: compiles": run,
            "the same again: three years and the report": run,
            "`simgrid report` of that": ("report", f"{scratch}/out"),
            f"`simgrid check {GRID}`, the first time: converts the grid": ("check", GRID),
            "the same again, from the cache": ("check", GRID),
            "`simgrid opf pglib:case118_ieee`, the first time: compiles": ("opf", "pglib:case118_ieee"),
            "the same again": ("opf", "pglib:case118_ieee"),
        }
        rows = [
            (label, duration(in_new_process("-m", "simgrid", *words, **caches)[0]))
            for label, words in commands.items()
        ]
    yield Section(
        "Whole commands",
        "Wall time from the shell, Python's start included, beginning with empty caches. One run each.",
        ("command", "time"),
        rows,
    )
    yield _sweep()


def _sweep() -> Section:
    words = "sweep pv-hosting --vary renewables.pv_scale=1.5,2,2.5,3 --seeds 4"
    with tempfile.TemporaryDirectory() as scratch:
        in_new_process(
            "-m", "simgrid", *words.split()[:2], "--out", f"{scratch}/warm", "--set", "renewables.pv_scale=3"
        )
        seconds = {
            jobs: in_new_process(
                "-m", "simgrid", *words.split(), "--jobs", str(jobs), "--out", f"{scratch}/{jobs}"
            )[0]
            for jobs in (1, 2)
        }
        one, two = (pd.read_csv(Path(scratch, str(jobs), "sweep.csv")).curtailed_mwh for jobs in seconds)
    require_same("curtailment", abs(one - two).max(), 0, 1e-9)
    return Section(
        "A sweep on two cores",
        f"`simgrid {words}`: {len(one)} simulated years, timed as a whole command. Both tables are the same.",
        ("jobs", "time", "speed"),
        [(str(jobs), duration(time), times(seconds[1] / time)) for jobs, time in seconds.items()],
    )
