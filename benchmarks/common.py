"""What every comparison shares: timing, the check that answers agree, and its section of the page."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Section(NamedTuple):
    """One table of docs/performance.md."""

    title: str
    method: str  # what is timed, against which peer, and how the answers are compared
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    finding: str = ""  # worked out from the rows, never typed in

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        table = "\n".join("| " + " | ".join(cells) + " |" for cells in lines)
        return "\n\n".join(part for part in (f"## {self.title}", self.method, table, self.finding) if part)


def best_of(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The shortest time of some runs in seconds, and the last answer."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
    return min(times), answer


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
