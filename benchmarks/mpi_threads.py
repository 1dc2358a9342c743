"""Threads that stand in for MPI's processes, so that any number of them can run on one core.

They take turns, and each notes its processor time between one message to all and the next. The slowest
thread of each such step is the one that real machines would wait for.
"""

import gc
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from queue import Queue
from types import SimpleNamespace
from typing import Any

from simgrid._arrays import Floats
from simgrid._communicator import Communicator
from simgrid._mpi import MpiCommunicator
from simgrid.optimize.interior_point.driver import InteriorPoint
from simgrid.optimize.interior_point.newton import NewtonSystem

_PATIENCE_S = 600  # one thread may be compiling; after this a hang is an error

# Python 3.11 locks a cached property for all instances, and these wait for the other threads while computed.
for member in (*vars(NewtonSystem).values(), *vars(InteriorPoint).values()):
    if isinstance(member, cached_property):
        member.lock = nullcontext()


@dataclass
class Step:
    """What one process did from one header to the next."""

    seconds: float = 0.0  # of the processor
    hops: int = 0  # messages that it would have waited for, one after another
    received_bytes: int = 0


@dataclass
class _Room:
    """What the threads of one communicator share."""

    size: int
    turn: Any = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self.barrier, self.items = threading.Barrier(self.size, timeout=_PATIENCE_S), [None] * self.size
        self.mail = [[Queue() for _ in range(self.size)] for _ in range(self.size)]


class ThreadComm:
    """As much of an mpi4py communicator as simgrid uses. Items are copied, as between processes."""

    def __init__(self, room: _Room, rank: int) -> None:
        self._room, self.rank, self.size = room, rank, room.size
        self._depth = (self.size - 1).bit_length()  # of the trees on which MPI runs its collectives
        self.steps, self._resumed = [Step()], time.thread_time()

    def Iallgather(self, own: Floats, out: Floats) -> SimpleNamespace:
        """The header, with which each step begins."""
        out[:] = self._shared(own.copy())
        self.steps.append(Step(0.0, self._depth, out.nbytes))
        self._resumed = time.thread_time()
        return SimpleNamespace(Test=lambda: True)

    def Allreduce(self, own: Floats, out: Floats) -> None:
        """MPI scatters the partial sums and gathers them again, which moves the vector twice."""
        out[:] = sum(self._shared(own.copy()))
        self._note(2 * self._depth, 2 * own.nbytes)
        self._resumed = time.thread_time()

    def allgather(self, item: Any) -> list[Any]:
        """mpi4py sends the sizes first, and then the pickles."""
        pickles = self._shared(pickle.dumps(item))
        self._note(2 * self._depth, sum(map(len, pickles)))
        return [pickle.loads(data) for data in pickles]

    def bcast(self, item: Any) -> Any:
        """MPI scatters a long message and gathers it again."""
        data = self._shared(None if self.rank else pickle.dumps(item))[0]
        self._note(2 * self._depth, 2 * len(data))
        return pickle.loads(data)

    def send(self, item: Any, to: int) -> None:
        """Never waits."""
        self._room.mail[to][self.rank].put(pickle.dumps(item))

    def recv(self, source: int) -> Any:
        """The next item from that process."""
        with self.waiting():
            data = self._room.mail[self.rank][source].get(timeout=_PATIENCE_S)
        self._note(1, len(data))
        return pickle.loads(data)

    def Split(self, colour: int, key: int) -> "ThreadComm":
        """The communicator of those with this colour, whose keys must be their ranks."""
        members = [rank for rank, other in enumerate(self._shared(colour)) if other == colour]
        room = self._shared(_Room(len(members), self._room.turn))[members[0]]
        return ThreadComm(room, members.index(key))

    def Free(self) -> None:
        """Threads have nothing to give back."""

    def Abort(self, status: int) -> None:
        """Raise BrokenBarrierError in all threads."""
        self._room.barrier.abort()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Give the turn to another thread, and stop the clock."""
        self.steps[-1].seconds += time.thread_time() - self._resumed
        self._room.turn.release()
        try:
            yield
        finally:
            self._room.turn.acquire()
            self._resumed = time.thread_time()

    def _shared(self, item: Any) -> list[Any]:
        with self.waiting():
            self._room.items[self.rank] = item
            self._room.barrier.wait()
            items = list(self._room.items)
            self._room.barrier.wait()
        return items

    def _note(self, hops: int, received_bytes: int) -> None:
        self.steps[-1].hops += hops
        self.steps[-1].received_bytes += received_bytes


def on_threads(size: int, work: Callable[[Communicator], Any]) -> tuple[list[Any], list[list[Step]]]:
    """By rank, what `work` returns or raises in each of so many processes, and the steps that it took."""
    room, steps = _Room(size), [list[Step]() for _ in range(size)]

    def run(rank: int) -> Any:
        with room.turn:
            comm = ThreadComm(room, rank)
            steps[rank], processes = comm.steps, MpiCommunicator(comm)
            with processes.together():
                return work(processes)

    gc.disable()  # a collection would charge one thread for the objects of all
    try:
        with ThreadPoolExecutor(size) as pool:
            futures = [pool.submit(run, rank) for rank in range(size)]
    finally:
        gc.enable()
    return [future.exception() or future.result() for future in futures], steps
