"""Running calls here, in local processes or on a Dask cluster.

Each way yields a call's place in the list with its result, or with the exception that it raised.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any

from threadpoolctl import threadpool_limits

from simgrid.errors import InputError, import_extra

Call = Callable[[], Any]
Finished = Iterator[tuple[int, Any]]

# Windows waits on at most 63 handles at once, and Python's process pool needs two for itself.
MAX_WINDOWS_WORKERS = 61


def _outcome(call: Call) -> Any:
    try:
        return call()
    except Exception as error:
        return error


def in_turn(calls: Sequence[Call]) -> Finished:
    """Run the calls one after another, in this process."""
    return enumerate(map(_outcome, calls))


def in_processes(calls: Sequence[Call], jobs: int, waiting: Callable[[], None] = lambda: None) -> Finished:
    """Run the calls in up to `jobs` processes. `waiting` is called a few times a second meanwhile."""
    if sys.platform == "win32":
        jobs = min(jobs, MAX_WINDOWS_WORKERS)
    todo = dict(enumerate(calls))
    while todo:
        yield from _in_pool(todo, jobs, waiting)
        # A worker that dies takes its pool along. The calls it may have held get a process each.
        for place in list(todo)[:jobs]:
            alone = {place: todo.pop(place)}
            yield from _in_pool(alone, 1, waiting)
            if alone:
                yield place, RuntimeError("its process was killed, perhaps for lack of memory")


def _in_pool(todo: dict[int, Call], jobs: int, waiting: Callable[[], None]) -> Finished:
    """Take the calls that end out of `todo`."""
    # A fork would inherit Arrow's and BLAS's threads in an unknown state.
    context = multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    pool = futures.ProcessPoolExecutor(min(jobs, len(todo)), context, initializer=_start_worker)
    try:
        places = {pool.submit(call): place for place, call in todo.items()}
        while places:
            for future in futures.wait(places, 0.25, futures.FIRST_COMPLETED).done:
                place = places.pop(future)
                if not isinstance(future.exception(), futures.BrokenExecutor):
                    del todo[place]
                    yield place, _outcome(future.result)
            waiting()
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()  # what they have stored is safe at any moment
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    threadpool_limits(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A worker that outlived a killed parent would write to a folder that nobody holds."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def on_cluster(calls: Iterable[Call], scheduler: str) -> Finished:
    """Calls are drawn only as workers become free. The scheduler hands those of a lost worker to another."""
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers there ({error})") from None
    with client:
        pending, places = distributed.as_completed(loop=client.loop), {}
        for place, call in enumerate(calls):
            future = client.submit(_outcome, call, pure=False)
            places[future] = place
            pending.add(future)
            while len(places) > 2 * max(1, sum(client.nthreads().values())):
                future = next(pending)
                yield places.pop(future), _outcome(future.result)
        for future in pending:
            yield places.pop(future), _outcome(future.result)
