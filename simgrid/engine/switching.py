"""Power-flow solvers for the switching states that a run passes through."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.grid.curves import Curves
from simgrid.grid.model import Grid
from simgrid.powerflow.solver import Solver

_CACHED_NODES = 50_000  # a tap changer moves among a few positions; big grids keep fewer states


class OutOfService(NamedTuple):
    """Rows of the grid's tables."""

    branches: frozenset[int] = frozenset()
    generators: frozenset[int] = frozenset()


class Switching:
    """Hands out the solver for any outages, taps, capacitors, voltage setpoints and curves."""

    def __init__(self, grid: Grid, enforce_q_limits: bool) -> None:
        self._grid, self._enforce_q_limits = grid, enforce_q_limits
        self.intact = Solver(grid, enforce_q_limits)
        self.capacity = max(8, min(256, _CACHED_NODES // len(grid.nodes)))
        self._cached = lru_cache(self.capacity)(self._build)
        self._switched = lru_cache(self.capacity)(self._switch)

    def solver(
        self,
        out: OutOfService,
        tap_position: Ints,
        capacitor_closed: Bools,
        vm_set_pu: Floats | None = None,
        curves: Curves | None = None,
    ) -> Solver:
        """The solver of the grid in this state. The latest ones are kept."""
        setpoints = None if vm_set_pu is None else vm_set_pu.tobytes()
        solver: Solver = self._cached(
            curves, out, tap_position.tobytes(), capacitor_closed.tobytes(), setpoints
        )
        return solver

    def _build(self, curves: Curves | None, *state: object) -> Solver:
        grid = self._switched(*state)
        if grid is self._grid and curves is None:
            return self.intact
        return Solver(grid, self._enforce_q_limits, like=self.intact, curves=curves)

    def _switch(self, out: OutOfService, taps: bytes, closed: bytes, setpoints: bytes | None) -> Grid:
        grid = self._grid
        if out.branches or out.generators:
            grid = grid.without(*(np.array(sorted(rows), np.int64) for rows in out))
        if taps != grid.taps.position.tobytes():
            grid = grid.with_taps(np.frombuffer(taps, np.int64))
        if grid.phases and closed != grid.phases.capacitors.closed.tobytes():
            grid = grid.with_capacitors(np.frombuffer(closed, bool))
        if setpoints is not None:
            grid = replace(grid, generators=grid.generators.changed(vm_set_pu=np.frombuffer(setpoints)))
        return grid
