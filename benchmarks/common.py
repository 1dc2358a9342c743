"""What every comparison shares: timing, the check that answers agree, and its section of the page."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple


class Section(NamedTuple):
    """One table of docs/performance.md or docs/papers.md."""

    title: str
    method: str  # what is timed, against which peer, and how the answers are compared
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    finding: str = ""  # worked out from the rows, never typed in
    figure: str = ""  # the name of a picture in docs/ that the comparison has drawn

    def markdown(self, level: int = 2) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        table = "\n".join("| " + " | ".join(cells) + " |" for cells in lines)
        picture = f"![{self.title}]({self.figure})" if self.figure else ""
        parts = (f"{'#' * level} {self.title}", self.method, table, picture, self.finding)
        return "\n\n".join(part for part in parts if part)


class Timing(NamedTuple):
    """The times of some runs of one piece of work, and the answer of the last."""

    runs_s: Sequence[float]
    answer: Any = None

    @property
    def seconds(self) -> float:
        """The median."""
        return statistics.median(self.runs_s)

    def __str__(self) -> str:
        """The median and its spread, which is half the range as a share of the median."""
        if len(self.runs_s) == 1:
            return duration(self.seconds)
        spread = (max(self.runs_s) - min(self.runs_s)) / 2 / self.seconds
        return f"{duration(self.seconds)} ± {100 * spread:.0f} %"


def in_turn(works: Mapping[str, Callable[[], Any]], repeats: int = 3) -> dict[str, Timing]:
    """Time each piece of work once per round, so that a drifting machine slows them all alike.

    Work that keeps its own clock returns a `Timing` of one run, which then counts in place of ours.
    """
    timings = dict.fromkeys(works, Timing(()))
    for _ in range(repeats):
        for name, work in works.items():
            started = time.perf_counter()
            answer = work()
            run = answer if isinstance(answer, Timing) else Timing([time.perf_counter() - started], answer)
            timings[name] = Timing([*timings[name].runs_s, *run.runs_s], run.answer)
    return timings


def require_same(what: str, ours: float, theirs: float, tolerance: float) -> None:
    """A time counts only beside the same answer. The tolerance is absolute."""
    if not abs(ours - theirs) <= tolerance:
        raise AssertionError(f"{what}: simgrid has {ours!r}, the peer {theirs!r}")


def duration(seconds: float) -> str:
    for unit, scale in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds:.3g} s"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.1f}×"


def in_new_process(*arguments: str, **environment: str) -> tuple[float, float]:
    """Run Python with these arguments. Returns the wall time in seconds and the peak memory in MB."""
    # A small process in between, because a child's peak starts at its parent's size.
    measure = (
        "import resource, subprocess, sys, time; started = time.perf_counter();"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", measure, *arguments],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)
