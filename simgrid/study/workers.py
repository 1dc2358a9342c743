"""Running calls in local processes or on a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

from threadpoolctl import threadpool_limits

from simgrid.errors import InputError, import_extra

Finished = Iterator[tuple[int, Any]]  # a call's place in the list and its future, as they end


def in_processes(
    function: Callable[..., Any],
    calls: Sequence[tuple[Any, ...]],
    jobs: int,
    waiting: Callable[[], None] = lambda: None,
) -> Finished:
    """`waiting` is called a few times a second until all are done."""
    # A fork would inherit Arrow's and BLAS's threads in an unknown state.
    context = multiprocessing.get_context("spawn")
    pool = futures.ProcessPoolExecutor(min(jobs, len(calls)), context, initializer=_start_worker)
    try:
        places = {pool.submit(function, *arguments): place for place, arguments in enumerate(calls)}
        while places:
            for future in futures.wait(places, 0.25, futures.FIRST_COMPLETED).done:
                yield places.pop(future), future
            waiting()
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    threadpool_limits(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A worker that outlived a killed parent would write to a folder that nobody holds."""
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)


def on_cluster(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], scheduler: str) -> Finished:
    """The scheduler hands the calls of a lost worker to another."""
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers there ({error})") from None
    with client:
        places = {
            client.submit(function, *arguments, pure=False): place for place, arguments in enumerate(calls)
        }
        for future in distributed.as_completed(list(places), loop=client.loop):
            yield places.pop(future), future
