"""Threads that stand in for MPI's processes, so that the quick tests need neither mpiexec nor a core each."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cached_property
from queue import Queue
from types import SimpleNamespace

import numpy as np

from simgrid._mpi import MpiCommunicator
from simgrid.optimize.interior_point.driver import InteriorPoint
from simgrid.optimize.interior_point.newton import NewtonSystem

PATIENCE_S = 90  # one thread may be compiling; after this a hang fails the test

# Python 3.11 locks a cached property for all instances, and these wait for the other threads while computed.
for member in (*vars(NewtonSystem).values(), *vars(InteriorPoint).values()):
    if isinstance(member, cached_property):
        member.lock = nullcontext()


class Room:
    def __init__(self, size):
        self.barrier, self.items = threading.Barrier(size, timeout=PATIENCE_S), [None] * size
        self.mail = [[Queue() for _ in range(size)] for _ in range(size)]


class ThreadComm:
    """As much of an mpi4py communicator as simgrid uses. Items are copied, as between processes."""

    def __init__(self, room, rank):
        self.room, self.rank, self.size = room, rank, len(room.items)

    def _shared(self, item):
        self.room.items[self.rank] = item
        self.room.barrier.wait()
        items = list(self.room.items)
        self.room.barrier.wait()
        return items

    def allgather(self, item):
        return [pickle.loads(data) for data in self._shared(pickle.dumps(item))]

    def bcast(self, item):
        return self.allgather(None if self.rank else item)[0]

    def Iallgather(self, own, out):
        out[:] = self._shared(own.copy())
        return SimpleNamespace(Test=lambda: True)

    def Allreduce(self, own, out):
        out[:] = np.sum(self._shared(own.copy()), axis=0)

    def send(self, item, to):
        self.room.mail[to][self.rank].put(pickle.dumps(item))

    def recv(self, source):
        return pickle.loads(self.room.mail[self.rank][source].get(timeout=PATIENCE_S))

    def Split(self, colour, key):
        members = [rank for rank, other in enumerate(self._shared(colour)) if other == colour]
        return ThreadComm(self._shared(Room(len(members)))[members[0]], members.index(key))

    def Free(self):
        pass

    def Abort(self, status):
        self.room.barrier.abort()


def outcomes(size, work):
    """What `work(processes)` returns or raises in each of so many processes."""
    room = Room(size)

    def run(rank):
        processes = MpiCommunicator(ThreadComm(room, rank))
        with processes.together():
            return work(processes)

    with ThreadPoolExecutor(size) as pool:
        return [
            future.exception() or future.result() for future in [pool.submit(run, k) for k in range(size)]
        ]


def results(size, work):
    """The same, where nothing may be raised."""
    found = outcomes(size, work)
    for failed in (outcome for outcome in found if isinstance(outcome, BaseException) and outcome.__cause__):
        raise failed
    assert not any(isinstance(outcome, BaseException) for outcome in found), found
    return found
