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
_RUNS = ("IPOPT", 96), ("default", 96), ("default", _YEAR), ("`low_memory`", _YEAR)


class Run(NamedTuple):
    """One solve in a process of its own."""

    objective: float
    iterations: int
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
    """The two tables."""
    yield _memory()
    yield _time()


def _memory() -> Section:
    runs, rows = {}, []
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer.json"
        for solver, hours in _RUNS:
            in_new_process("-m", "benchmarks.memory", solver, str(hours), str(answer))
            runs[solver, hours] = Run(*json.loads(answer.read_text()))
    for (solver, hours), run in runs.items():
        ours = runs["default", hours].objective
        require_same(f"{solver}, {hours}", ours, run.objective, (1e-5 if solver == "IPOPT" else 1e-8) * ours)
        memory = f"{run.peak_mb:,.0f} MB", f"{run.added_mb:,.0f} MB", f"{run.added_mb / hours:.3f} MB"
        rows.append([solver, f"{hours:,}", str(run.iterations), *memory])
    theirs, day, year, low = runs.values()
    return Section(
        "The memory of long plans",
        "IEEE 118 with 10 batteries and hourly periods, on one thread, each row in a process of its own. The "
        "peak is that of the whole process. The next column is the most that the solve added to it: for "
        "simgrid all of `plan`, and for IPOPT only the solver, without the model that CasADi has built. "
        "IPOPT has its best settings. Costs agree to 1e-8 with `low_memory`, and to 1e-5 with IPOPT.",
        ["solver", "periods", "iterations", "peak", "added", "per period"],
        rows,
        f"For a year, `low_memory` divides the peak by {year.peak_mb / low.peak_mb:.1f}. At 96 periods IPOPT "
        f"adds {times(theirs.added_mb / day.added_mb)} the memory of the default, and per period "
        f"{times(theirs.added_mb / 96 / (low.added_mb / _YEAR))} that of the year with `low_memory`.",
    )


def _time() -> Section:
    rows = []
    plan(ieee118(768), low_memory=True, threads=1, max_iterations=1)  # loads the kernels
    for hours, low_memory in ((96, False), (384, False), (1536, False), (1536, True)):
        solved = plan(ieee118(hours), low_memory=low_memory, threads=1)
        pace = duration(solved.seconds / solved.iterations / hours)
        label = f"{hours:,}" + ", `low_memory`" * low_memory
        rows.append([label, str(solved.iterations), duration(solved.seconds), pace])
    return Section(
        "The time of long plans",
        "The same plans on one thread, one run each. With `low_memory`, every period is evaluated and "
        "factored three times in each iteration.",
        ["periods", "iterations", "time", "per iteration and period"],
        rows,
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
    return Run(solved.objective, solved.iterations, added_mb, max(peak_mb, _status_mb("VmHWM")))


if __name__ == "__main__":  # one row
    Path(sys.argv[3]).write_text(json.dumps(_measure(sys.argv[1], int(sys.argv[2]))))
