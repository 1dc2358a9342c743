"""Running calls here, in local processes or on a Dask cluster.

Each way yields a call's place in the list with its result, or with the exception that it raised.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing import connection
from typing import Any, cast

from threadpoolctl import threadpool_limits

from simgrid.errors import InputError, import_extra

Call = Callable[[], Any]
Finished = Iterator[tuple[int, Any]]

MAX_WINDOWS_WORKERS = 61  # Windows waits on at most 63 handles at once, and Python needs two for itself
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Never "fork": a fork of this process would inherit Arrow's and BLAS's threads in an unknown state.
_start_method = "spawn"


def _outcome(call: Call) -> Any:
    try:
        return call()
    except Exception as error:
        return error


def in_turn(calls: Sequence[Call]) -> Finished:
    """Run the calls one after another, in this process."""
    return enumerate(map(_outcome, calls))


def prepare_workers() -> None:
    """On Linux, start a server that imports what workers need while this process does the same.

    Workers are then forked from it, and are ready at once. They get the environment as it is now, for as long
    as this process lives, so this is for a command and not for the library.
    """
    global _start_method
    if sys.platform != "linux":  # Windows has no fork, and macOS's libraries don't survive one
        return
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["simgrid.study.preloaded"])
    ours, on_interrupt = dict(os.environ), signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:  # the server inherits these: our modules and not the working folder's, no threads, and no Ctrl-C
        os.environ.update(_ONE_THREAD, PYTHONPATH=os.pathsep.join(sys.path), PYTHONSAFEPATH="1")
        forkserver.ensure_running()
        _start_method = "forkserver"
    except OSError:  # such as a temporary folder whose path is too long for a socket
        pass
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
        os.environ.clear()
        os.environ.update(ours)


def in_processes(
    calls: Sequence[Call],
    jobs: int,
    waiting: Callable[[], None] = lambda: None,
    groups: Sequence[Hashable] | None = None,
) -> Finished:
    """Run the calls in up to `jobs` processes. `waiting` is called a few times a second meanwhile.

    Calls with the same entry in `groups` go to the same process, as long as the others have work left.
    """
    if sys.platform == "win32":
        jobs = min(jobs, MAX_WINDOWS_WORKERS)
    shares: dict[Hashable, deque[int]] = {}
    for place, group in enumerate(groups or range(len(calls))):
        shares.setdefault(group, deque()).append(place)
    unclaimed, team = deque(shares.values()), list[_Worker]()

    def employ(worker: _Worker) -> None:
        if not worker.share:
            worker.share = unclaimed.popleft() if unclaimed else max((one.share for one in team), key=len)
        worker.place = worker.share.popleft() if worker.share else None
        if worker.place is not None:
            worker.begin(calls[worker.place])

    try:
        team.extend(_Worker() for _ in range(min(jobs, len(calls))))
        for worker in team:
            employ(worker)
        while busy := {worker.pipe: (worker, worker.place) for worker in team if worker.place is not None}:
            for pipe in connection.wait(list(busy), 0.25):
                worker, place = busy[cast(connection.Connection, pipe)]
                outcome = worker.outcome()
                employ(worker)
                yield place, outcome
            waiting()
    except BaseException:
        for worker in team:
            worker.process.kill()  # what they have stored is safe at any moment
        raise
    finally:
        for worker in team:
            worker.pipe.close()
        for worker in team:
            worker.process.join()


class _Worker:
    """A process that takes one call at a time. In a process pool, one that dies would end all the others."""

    def __init__(self) -> None:
        self.place: int | None = None  # of the call that it is at
        self.share = deque[int]()  # the places of those that it is to take next
        self._start()

    def _start(self) -> None:
        context: Any = multiprocessing.get_context(_start_method)
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,))
        self.process.start()
        far_end.close()

    def begin(self, call: Call) -> None:
        """Hand over a call, to a new process if the last has died."""
        try:
            message = pickle.dumps(call)
        except Exception as error:  # such as a lambda; it becomes this call's outcome
            message = pickle.dumps(partial(RuntimeError, f"it can't be sent to another process: {error}"))
        if not self.process.is_alive():
            self.pipe.close()
            self._start()
        with suppress(OSError):  # it has died just now, as `outcome` will say
            self.pipe.send_bytes(message)

    def outcome(self) -> Any:
        """Wait for the call's result, or for its exception."""
        try:
            return _outcome(partial(pickle.loads, self.pipe.recv_bytes()))
        except (EOFError, OSError):
            self.process.join()
            return RuntimeError("its process was killed, perhaps for lack of memory")


def _serve(pipe: connection.Connection) -> None:
    """A worker's life: answer calls until the pipe closes. Ctrl-C is left to the parent, which kills it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(_ONE_THREAD)  # for libraries that load later
    threadpool_limits(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            outcome = _outcome(partial(_unpack_and_call, pipe.recv_bytes()))
            try:
                message = pickle.dumps(outcome)
            except Exception:  # an exception that holds what can't travel
                message = pickle.dumps(RuntimeError(repr(outcome)))
            pipe.send_bytes(message)


def _unpack_and_call(message: bytes) -> Any:
    return pickle.loads(message)()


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
