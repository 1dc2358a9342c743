"""Running the driver's kernels on pieces of long vectors, one for each of a solve's threads.

Only kernels that treat each entry or chunk on its own are cut, never sums, so the result stays the same.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from simgrid._arrays import Floats
from simgrid._cores import default_threads
from simgrid.optimize.kkt.threads import share

T = TypeVar("T")

_PIECE = 2**17  # entries below which waking a thread costs more than it saves
_GRAIN = 64  # cuts fall between the passes of a vectorised loop, whose remainder may round otherwise
_threads = ContextVar("threads", default=1)


@contextmanager
def on_threads(threads: int | None, longest: int) -> Iterator[None]:
    """Within this, the calling thread shares long vectors among so many. None is the default number."""
    token = _threads.set(1 if longest < 2 * _PIECE else threads or default_threads())
    try:
        yield
    finally:
        _threads.reset(token)


def by_entries(kernel: Callable[..., T], length: int, *arguments: Any) -> list[T]:
    """Call a kernel on pieces of its array arguments, which are all of this length or empty."""
    if (threads := _threads.get()) == 1 or (count := min(threads, length // _PIECE)) < 2:
        return [kernel(*arguments)]
    step = -(-length // (count * _GRAIN)) * _GRAIN

    def run(piece: int, thread: int) -> T:
        span = slice(piece * step, (piece + 1) * step)
        return kernel(*(part[span] if isinstance(part, np.ndarray) else part for part in arguments))

    return share(run, count, threads)


def by_chunks(work: Callable[..., None], chunks: int, *arrays: Floats) -> None:
    """Call `work(chunks, *arrays)` on runs of chunks. Each array has the same length for every chunk."""
    if (threads := _threads.get()) == 1 or (
        count := min(threads, chunks, max(map(len, arrays)) // _PIECE)
    ) < 2:
        work(chunks, *arrays)
        return

    def run(piece: int, thread: int) -> None:
        first, last = chunks * piece // count, chunks * (piece + 1) // count
        work(
            last - first, *(part[len(part) * first // chunks : len(part) * last // chunks] for part in arrays)
        )

    share(run, count, threads)
