"""The `Communicator` of several processes, on MPI.

Every operation begins with the same small message from each process to all, the *header*, which names the
operation and carries its scalars. A process that fails sends a header that says so. Whichever operation the
others have reached receives it, so all of them raise one error and end in good order.
"""

import os
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from simgrid._arrays import Floats
from simgrid._communicator import ALONE, Communicator, Scalar
from simgrid.errors import InputError, SimgridError, SolveError, import_extra

T = TypeVar("T")

_HEADER = 8  # numbers: the operation, its length, and up to six values
_EAGER_S = 2e-3  # a process polls for so long, and then sleeps between polls to leave the core to others
_NAP_S = 1e-4
_INTERRUPTED = 130  # the shell's status for Ctrl-C


class _Operation(IntEnum):
    FAILED, DONE, SUM, MAX, ADD_UP, EVERYONE, BROADCAST, DELIVER, SPLIT = range(9)


def launched_processes() -> int:
    """How many processes `mpiexec` says that it started, without loading MPI. 1 if it didn't start this."""
    counts = (os.environ.get(name, "") for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    return max((int(count) for count in counts if count.isdecimal()), default=1)


@contextmanager
def joined(mpi: object) -> Iterator[Communicator]:
    """The processes that the argument `mpi` stands for, `together`.

    That is one alone for False, all that `mpiexec` started for True, or those of an mpi4py communicator.
    """
    if mpi is None or mpi is False or isinstance(mpi, Communicator):
        processes = mpi or ALONE
        with processes.together():
            yield processes
        return
    given = _mpi4py_communicator(mpi)
    if given.size == 1:
        yield ALONE
        return
    own = given.Dup()  # so that our messages never meet the caller's
    try:
        processes = MpiCommunicator(own)
        with processes.together(), threadpool_limits(1):  # idle BLAS threads would spin on the others' cores
            yield processes
    finally:
        own.Free()


def _mpi4py_communicator(mpi: object) -> Any:
    if mpi is not True:
        if not (hasattr(mpi, "Dup") and mpi):  # COMM_NULL is false
            raise InputError(f"mpi is {mpi!r}; it must be True, False or a communicator of mpi4py.")
        return mpi
    try:
        library = import_extra("mpi4py.MPI", "mpi", "Solving on MPI")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py can't load an MPI library ({str(error).splitlines()[0]}). Install your system's MPI, "
            'or in the simgrid checkout run: pip install ".[mpi]"'
        ) from None
    if library.COMM_WORLD.size == 1 and launched_processes() > 1:
        raise InputError(
            f"mpiexec started {launched_processes()} processes, but MPI sees this one alone. Use the mpiexec "
            f"of the library that mpi4py loads, which is {library.get_vendor()[0]}."
        )
    return library.COMM_WORLD


class MpiCommunicator(Communicator):
    """The processes of an mpi4py communicator that nothing else uses."""

    def __init__(self, comm: Any) -> None:
        self._comm, self.rank, self.size = comm, comm.rank, comm.size
        self._headers = np.empty((self.size, _HEADER))
        self._known: BaseException | None = None  # the last error that all processes raised
        self._hosts = self.everyone(socket.gethostname())
        self.on_machine = self._hosts.count(self._hosts[self.rank])

    def sum(self, value: Scalar) -> float:
        """As in `Communicator`."""
        return self.sums(value)[0]

    def max(self, value: float) -> float:
        """As in `Communicator`."""
        return self.maxima(value)[0]

    def min(self, value: float) -> float:
        """As in `Communicator`."""
        return -self.max(-value)

    def any(self, flag: object) -> bool:
        """As in `Communicator`."""
        return self.max(bool(flag)) > 0

    def sums(self, *values: Scalar) -> tuple[float, ...]:
        """Each process adds in the order of the ranks, so that all round alike."""
        return tuple(map(sum, self._meet(_Operation.SUM, len(values), *values).T.tolist()))

    def maxima(self, *values: float) -> tuple[float, ...]:
        """As in `Communicator`."""
        return tuple(self._meet(_Operation.MAX, len(values), *values).max(axis=0).tolist())

    def add_up(self, values: Floats) -> None:
        """As in `Communicator`."""
        own = values.copy()
        self._meet(_Operation.ADD_UP, len(values))
        with self._in_transit():
            self._comm.Allreduce(own, values)

    def everyone(self, item: T) -> list[T]:
        """As in `Communicator`."""
        self._meet(_Operation.EVERYONE)
        with self._in_transit():
            return self._comm.allgather(item)

    def broadcast(self, item: T) -> T:
        """As in `Communicator`."""
        self._meet(_Operation.BROADCAST)
        with self._in_transit():
            received = self._comm.bcast(item)
        return received if self.rank else item

    def deliver(self, item: Any, to: int | None) -> list[Any]:
        """The header tells each process from whom to receive."""
        addresses = self._meet(_Operation.DELIVER, 0, -1 if to is None else to)[:, 0]
        with self._in_transit():
            if to is not None:
                self._comm.send(item, to)
            return [self._comm.recv(source=int(rank)) for rank in np.flatnonzero(addresses == self.rank)]

    def divided(self, count: int, work: Callable[[Communicator], T]) -> T:
        """The processes that are too many sleep until the others are done."""
        if count >= self.size:
            return work(self)
        self._meet(_Operation.SPLIT, count)
        with self._in_transit():
            part = self._comm.Split(int(self.rank >= count), self.rank)
        try:
            result = None
            if self.rank < count:
                few = MpiCommunicator(part) if count > 1 else ALONE
                with few.together():
                    result = work(few)
        finally:
            part.Free()
        return self.broadcast(result)  # type: ignore[return-value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """As in `Communicator`. It may be nested."""
        try:
            yield
        except KeyboardInterrupt:
            self._comm.Abort(_INTERRUPTED)
            raise
        except BaseException as error:
            if error is not self._known:
                self._exchange(_Operation.FAILED, 0, ())
                self._raise_in_all(error)
            raise
        self._meet(_Operation.DONE)

    def _meet(self, operation: _Operation, length: int = 0, *values: float) -> Floats:
        """Exchange headers, and return their values as [rank, value]. Raises if any process has failed."""
        headers = self._exchange(operation, length, values)
        if (headers[:, :2] != (operation, length)).any():
            if (headers[:, 0] == _Operation.FAILED).any():
                self._raise_in_all(None)
            self._known = SolveError(
                "The processes are out of step. All need the same input, options and version of simgrid."
            )
            raise self._known
        return headers[:, 2 : 2 + len(values)]

    def _exchange(self, operation: _Operation, length: int, values: tuple[float, ...]) -> Floats:
        header = np.zeros(_HEADER)
        header[: 2 + len(values)] = operation, length, *values
        request, started = self._comm.Iallgather(header, self._headers), time.perf_counter()
        while not request.Test():
            if time.perf_counter() - started > _EAGER_S:
                time.sleep(_NAP_S)
        return self._headers

    def _raise_in_all(self, error: BaseException | None) -> NoReturn:
        """Raise the error of the first process that has one. Bad input stays an InputError."""
        with self._in_transit():
            reports = self._comm.allgather(error and self._report(error))
        kind, problems = next(report for report in reports if report)
        self._known = kind(*problems)
        raise self._known from (None if isinstance(error, SimgridError) else error)

    def _report(self, error: BaseException) -> tuple[type[SimgridError], tuple[str, ...]]:
        """The first process speaks as a single one would. The others say who and where they are."""
        who = f"process {self.rank + 1} of {self.size}, on {self._hosts[self.rank]}: "
        if isinstance(error, SimgridError):
            kind = InputError if isinstance(error, InputError) else SolveError
            problems = error.problems if isinstance(error, InputError) else (str(error),)
            is_named = self.rank == 0 or problems[0].startswith("process ")
            return kind, tuple(problem if is_named else who + problem for problem in problems)
        return SolveError, (who + _described(error),)

    @contextmanager
    def _in_transit(self) -> Iterator[None]:
        """Halfway through a message no header can reach the others, so a failure there has MPI end them."""
        try:
            yield
        except Exception as error:
            print(f"error: process {self.rank + 1} of {self.size}: {_described(error)}", file=sys.__stderr__)
            self._comm.Abort(1)
            raise


def _described(error: BaseException) -> str:
    """One line on an exception that isn't simgrid's own."""
    if isinstance(error, MemoryError):
        return "out of memory. Use more machines, or fewer periods or outages."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"
