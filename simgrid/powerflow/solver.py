"""The power flow of one switching state, for any number of injections."""

import numpy as np

from simgrid._arrays import Complexes, Ints
from simgrid.grid.model import Grid
from simgrid.kernels.compiling import direct
from simgrid.powerflow import block
from simgrid.powerflow.network import DEAD, Network, lay_out
from simgrid.powerflow.single import Workspace, new_workspace, solve_state

_iterate_lanes, _solve_state = direct(block.iterate_lanes), direct(solve_state)
_store_voltages, _store_branch_flows = direct(block.store_voltages), direct(block.store_branch_flows)
_store_exchange, _store_phasors = direct(block.store_exchange), direct(block.store_phasors)


class Solver:
    """Injections are per node and per unit, and leave out what slacks and regulating generators add."""

    def __init__(self, grid: Grid, enforce_q_limits: bool = False, like: "Solver | None" = None) -> None:
        """`like` is the same grid in another switching state; its pattern and work arrays are shared."""
        self.grid = grid
        self.network: Network
        self.network, self.limits = lay_out(grid, enforce_q_limits, like.network.pattern if like else None)
        self.work: Workspace = like.work if like else new_workspace(self.network)
        self._lanes: block.Lanes = like._lanes if like else block.new_lanes(len(grid.nodes))
        self.dead = self.network.kind == DEAD
        self.slack_nodes = np.unique(grid.generators.node[grid.generators.is_slack])
        self._has_bus = np.bincount(grid.buses.node, minlength=len(grid.nodes)) > 0

    def new_flows(self, intervals: int) -> block.Flows:
        return block.new_flows(intervals, len(self.dead), len(self.grid.branches), len(self.slack_nodes))

    def solve(self, injection_pu: Complexes, v_pu: Complexes) -> int:
        """Solve one state in place, from `v_pu` unless that is NaN. Returns the iterations, or −1."""
        self._check(injection_pu, v_pu)
        return _solve_state(self.network, injection_pu, v_pu, self.work)

    def solve_rows(
        self, injection_pu: Complexes, rows: Ints, flows: block.Flows, v_pu: Complexes | None = None
    ) -> None:
        """Solve some rows of an [interval, node] array into the same rows of `flows` and `v_pu`."""
        self._check(injection_pu, injection_pu if v_pu is None else v_pu)
        network, lanes, rows = self.network, self._lanes, np.ascontiguousarray(rows, np.int64)
        last_pu = np.full(len(self.dead), np.nan, complex)
        for first in range(0, len(rows), block.LANES):
            batch = rows[first : first + block.LANES]
            if network.has_pv or not _iterate_lanes(network, injection_pu, batch, lanes):
                for lane, row in enumerate(batch):
                    if network.has_pv or np.isnan(lanes.v_re[0, lane]):
                        self.solve(injection_pu[row], last_pu)
                        lanes.v_re[:, lane], lanes.v_im[:, lane] = last_pu.real, last_pu.imag
            self._store(injection_pu, batch, flows)
            if v_pu is not None:
                _store_phasors(lanes, batch, v_pu)

    def flows_at(self, injection_pu: Complexes, v_pu: Complexes) -> block.Flows:
        """The flows of one solved state."""
        self._check(injection_pu)
        flows = self.new_flows(1)
        self._lanes.v_re[:], self._lanes.v_im[:] = v_pu.real[:, None], v_pu.imag[:, None]
        self._store(injection_pu[None], np.zeros(1, np.int64), flows)
        return flows

    def _store(self, injection_pu: Complexes, rows: Ints, flows: block.Flows) -> None:
        _store_voltages(self.network, self.limits, self._has_bus, self._lanes, rows, flows)
        _store_branch_flows(self.limits, self._lanes, rows, flows)
        _store_exchange(self.network, self.slack_nodes, injection_pu, self._lanes, rows, flows)

    def _check(self, *arrays: Complexes) -> None:
        """The kernels trust what they get."""
        for array in arrays:
            if (
                array.dtype != np.complex128
                or array.shape[-1] != len(self.dead)
                or not array.flags.c_contiguous
            ):
                raise ValueError(f"expected a contiguous complex array over {len(self.dead)} nodes")
