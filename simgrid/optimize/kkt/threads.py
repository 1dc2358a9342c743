"""Sharing work among threads that stay alive between calls. Kernels release the interpreter's lock.

The caller always works too, and never waits for a thread that hasn't started, so calls may be nested.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from threading import Event
from typing import Any, TypeVar

T = TypeVar("T")


@cache
def _pool(threads: int, nested: bool) -> ThreadPoolExecutor:
    """No more helpers than a call needs: spare ones would take turns, and start later for it."""
    return ThreadPoolExecutor(threads - 1, "simgrid-kkt")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share(work: Callable[[int, int], T], tasks: int, threads: int, nested: bool = False) -> list[T]:
    """The results of `work(task, thread)` for every task. Each thread takes the next one as it gets free.

    A `nested` call has helpers of its own, since those of the outer call may be waiting for their turn.
    """
    if threads == 1 or tasks < 2:
        return [work(task, 0) for task in range(tasks)]
    results: list[Any] = [None] * tasks
    waiting = iter(range(tasks))

    def serve(thread: int) -> None:
        try:
            for task in waiting:
                results[task] = work(task, thread)
        finally:
            deque(waiting, maxlen=0)  # after a failure, nobody starts another task

    helpers = [_pool(threads, nested).submit(serve, thread) for thread in range(1, min(threads, tasks))]
    try:
        serve(0)
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


def share_in_order(
    prepare: Callable[[int, int], T], finish: Callable[[int, int], None], tasks: int, threads: int
) -> list[T]:
    """`share(prepare, ...)`, where each task ends with `finish(task, thread)` after all earlier ones have.

    What `finish` adds up is therefore rounded in the same way on any number of threads.
    """
    finished = [Event() for _ in range(tasks if threads > 1 else 0)]

    def work(task: int, thread: int) -> T:
        try:
            result = prepare(task, thread)
            if finished and task:
                finished[task - 1].wait()
            finish(task, thread)
        finally:
            if finished:
                finished[task].set()
        return result

    return share(work, tasks, threads)
