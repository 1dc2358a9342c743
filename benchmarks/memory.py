"""The memory and time of long plans, with and without `low_memory`, beside IPOPT's. It needs Linux."""

import ctypes
import json
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from benchmarks.common import Section, duration, in_new_process, require_same, times
from benchmarks.plan import ieee118, ipopt_run
from simgrid import plan

T = TypeVar("T")

_YEAR = 8760
_RUNS = {"default": (96, 1536, _YEAR), "`low_memory`": (1536, _YEAR), "IPOPT": (48, 96)}


class Run(NamedTuple):
    """One solve in a process of its own."""

    objective: float
    iterations: int
    seconds: float
    added_mb: float  # the most that the solve added to what the process held before it
    peak_mb: float  # of the whole process


def added_peak_mb(work: Callable[[], T]) -> tuple[float, T]:
    """The most memory that some work adds to this process, and its answer. This resets the process's peak."""
    ctypes.CDLL(None).malloc_trim(0)  # or the work would reuse what was freed earlier, unseen
    Path("/proc/self/clear_refs").write_text("5")
    before_mb, answer = _status_mb("VmRSS"), work()
    return _status_mb("VmHWM") - before_mb, answer


def _status_mb(name: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def sections() -> Iterator[Section]:
    """The one table."""
    runs, rows = {}, []
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer.json"
        for solver, horizons in _RUNS.items():
            for hours in horizons:
                in_new_process("-m", "benchmarks.memory", solver, str(hours), str(answer))
                runs[solver, hours] = Run(*json.loads(answer.read_text()))
    for (solver, hours), run in runs.items():
        ours = runs.get(("default", hours), run).objective
        require_same(f"{solver}, {hours}", ours, run.objective, (1e-5 if solver == "IPOPT" else 1e-8) * ours)
        pace = duration(run.seconds / run.iterations / hours)
        memory = f"{run.peak_mb:,.0f} MB", f"{run.added_mb / hours:.2f} MB"
        rows.append([solver, f"{hours:,}", str(run.iterations), duration(run.seconds), pace, *memory])
    whole, low, theirs = runs["default", _YEAR], runs["`low_memory`", _YEAR], runs["IPOPT", 96]
    by_default, by_low = (times(theirs.added_mb / 96 / (run.added_mb / _YEAR)) for run in (whole, low))
    yield Section(
        "Long horizons and their memory",
        "IEEE 118 with 10 batteries and hourly periods, on one thread, with one run in a process of its own "
        "per row. The peak is that of the whole process. The last column is the most that the solve added to "
        "it: for simgrid all of `plan`, and for IPOPT only the solver, without the model that CasADi has "
        "built. IPOPT has its best settings. Costs agree to 1e-8 with `low_memory`, and to 1e-5 with IPOPT.",
        ["solver", "periods", "iterations", "time", "per iteration and period", "peak", "added per period"],
        rows,
        f"For a year, `low_memory` divides the peak by {whole.peak_mb / low.peak_mb:.1f} and takes "
        f"{low.seconds / whole.seconds:.1f} times as long. Per period, IPOPT at 96 periods adds {by_default} "
        f"the memory of simgrid's year, and {by_low} that with `low_memory`.",
    )


def _measure(solver: str, hours: int) -> Run:
    scenario = ieee118(hours)
    work: Callable[[], Any] = partial(plan, scenario, low_memory=solver != "default", threads=1)
    if solver == "IPOPT":
        work = ipopt_run(scenario)
    else:
        plan(ieee118(24), threads=1)  # loads the kernels
    peak_mb, (added_mb, solved) = _status_mb("VmHWM"), added_peak_mb(work)
    solved = solved.answer if solver == "IPOPT" else solved
    return Run(
        solved.objective, solved.iterations, solved.seconds, added_mb, max(peak_mb, _status_mb("VmHWM"))
    )


if __name__ == "__main__":  # one row
    Path(sys.argv[3]).write_text(json.dumps(_measure(sys.argv[1], int(sys.argv[2]))))
