"""The border's variables and rows that several processes hold, when each has some blocks of a programme.

The whole programme is the sum of the processes' parts. A variable that the blocks of several processes
depend on, such as a generator's power under outages, has a copy in each. So has a row that ties their
variables, such as a battery's balance across the cut between two periods; each part has its own terms of it.

Copies of x and y are kept equal. Residuals are added up at the first holder, the *owner*, and are zero in
the other copies, so that a norm or a product with a residual counts everything once.
"""

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid._communicator import ALONE, Communicator

_NONE = np.zeros(0, np.int64)


class Copies:
    """This process's entries of one vector that others hold too, from candidates at `index`.

    Entries of different processes with the same `key` are copies of each other.
    """

    def __init__(self, processes: Communicator, index: Ints = _NONE, key: Ints = _NONE) -> None:
        self._processes, held = processes, processes.everyone(key)
        keys, which, holders = np.unique(np.concatenate(held), return_inverse=True, return_counts=True)
        rank = np.repeat(np.arange(processes.size), [len(part) for part in held])
        first, last = np.full(len(keys), processes.size), np.zeros(len(keys), np.int64)
        np.minimum.at(first, which, rank)
        np.maximum.at(last, which, rank)
        is_common, own = holders > 1, which[rank == processes.rank]
        #: Of each entry that has copies anywhere: the first and the last process that holds it.
        self.first, self.last = first[is_common], last[is_common]
        #: Of this process's copies: the place in its vector, and the number among all those entries.
        self.index, self.number = index[is_common[own]], (np.cumsum(is_common) - 1)[own[is_common[own]]]
        #: The places of those that another process owns.
        self.foreign = self.index[self.first[self.number] != processes.rank]

    def collect(self, residual: Floats) -> None:
        """Add up the processes' terms at the owner, in place."""
        if len(self.first):
            self._add_up(residual)
            residual[self.foreign] = 0.0

    def align(self, values: Floats) -> None:
        """Give every copy its owner's value, in place."""
        if len(self.first):
            values[self.foreign] = 0.0
            self._add_up(values)

    def _add_up(self, values: Floats) -> None:
        total = np.zeros(len(self.first))
        total[self.number] = values[self.index]
        self._processes.add_up(total)
        values[self.index] = total[self.number]


class Overlap:
    """The processes of a programme, and what this one's part has in common with the others'."""

    def __init__(
        self,
        processes: Communicator,
        variables: tuple[Ints, Ints] = (_NONE, _NONE),
        rows: tuple[Ints, Ints] = (_NONE, _NONE),
    ) -> None:
        """`variables` and `rows` are the index and the key of candidates; see `Copies`."""
        self.processes = processes
        self.variables, self.rows = Copies(processes, *variables), Copies(processes, *rows)


WHOLE = Overlap(ALONE)  # of a programme that one process has to itself
