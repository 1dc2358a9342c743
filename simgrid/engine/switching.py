"""Power-flow solvers for the switching states that a run passes through."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.grid.model import Grid
from simgrid.powerflow.solver import Solver
from simgrid.scenario.model import Outage

_CACHED_NODES = 50_000  # a tap changer moves among a few positions; big grids keep fewer states


class Switching:
    """Tracks outages and hands out the solver for any taps and voltage setpoints."""

    def __init__(self, grid: Grid, outages: tuple[Outage, ...], enforce_q_limits: bool) -> None:
        self._grid, self._outages, self._enforce_q_limits = grid, outages, enforce_q_limits
        self.active_outages: set[int] = set()  # changed by the outage processes
        self._held_outages: frozenset[int] = frozenset()
        self.intact = Solver(grid, enforce_q_limits)
        self.capacity = max(4, min(256, _CACHED_NODES // len(grid.nodes)))
        self._cached = lru_cache(self.capacity)(self._build)

    def hold_outages(self) -> None:
        """Fix the outages for the span that begins."""
        self._held_outages = frozenset(self.active_outages)

    def solver(self, tap_position: Ints, vm_set_pu: Floats | None = None) -> Solver:
        setpoints = None if vm_set_pu is None else vm_set_pu.tobytes()
        return self._cached(self._held_outages, tap_position.tobytes(), setpoints)

    def _build(self, outages: frozenset[int], taps: bytes, setpoints: bytes | None) -> Solver:
        grid = self._grid
        for number in outages:
            grid = grid.without(self._outages[number].branches, self._outages[number].generators)
        if taps != grid.taps.position.tobytes():
            grid = grid.with_taps(np.frombuffer(taps, np.int64))
        if setpoints is not None:
            grid = replace(grid, generators=grid.generators.changed(vm_set_pu=np.frombuffer(setpoints)))
        return self.intact if grid is self._grid else Solver(grid, self._enforce_q_limits, like=self.intact)
