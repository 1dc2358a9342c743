"""Screening on several processes: each takes some of the outages, and all get every answer."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Floats, Ints
from simgrid._communicator import Communicator
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply
from simgrid.kernels.lanes import EIGHT_LANES
from simgrid.opf.single.contingencies import alone
from simgrid.opf.single.contingencies.screening import Case, Screening
from simgrid.opf.single.security import Dispatch

T = TypeVar("T")


class DividedScreening(Screening):
    """All processes call `excess` and `linearised` in step. `flows` stays each one's own affair."""

    def __init__(self, grid: Grid, processes: Communicator) -> None:
        super().__init__(grid)
        self.processes = processes

    def excess(
        self, dispatch: Dispatch, cases: Sequence[Case], above: float
    ) -> tuple[sparse.csr_array, Bools]:
        """As in `Screening`."""
        own = super().excess
        parts = _by_batch(self.processes, len(cases), self._size, lambda at: own(dispatch, cases[at], above))
        excess, solved = zip(*parts, strict=True)
        return sparse.vstack(excess, format="csr"), np.concatenate(solved)

    def linearised(
        self, dispatch: Dispatch, cases: Sequence[Case], limits: Sequence[Ints]
    ) -> tuple[Floats, Floats]:
        """As in `Screening`."""
        own = super().linearised
        parts = _by_batch(
            self.processes, len(cases), self._size, lambda at: own(dispatch, cases[at], limits[at])
        )
        values, slopes = zip(*parts, strict=True)
        return np.concatenate(values), np.vstack(slopes)


def hopeless(
    processes: Communicator, grid: Grid, states: Mapping[str, Supply], start_mw: Floats
) -> list[str]:
    """As in `alone`."""
    items = list(states.items())
    parts = _by_batch(
        processes, len(items), len(EIGHT_LANES), lambda at: alone.hopeless(grid, dict(items[at]), start_mw)
    )
    return [name for part in parts for name in part]


def _by_batch(processes: Communicator, count: int, size: int, work: Callable[[slice], T]) -> list[T]:
    """`work` on each batch of `count` things. The batches are dealt out, and come back in order."""
    return processes.gathered([work(slice(k, k + size)) for k in processes.dealt(range(0, count, size))])
