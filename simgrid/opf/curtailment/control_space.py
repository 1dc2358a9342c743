"""Least curtailment by DC programming in the controls: the work space, and the warm start between solves."""

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import direct
from simgrid.opf.curtailment.convex_concave import minimise
from simgrid.opf.curtailment.headroom import new_headroom
from simgrid.opf.curtailment.problem import Correction, Outcome, Task
from simgrid.opf.curtailment.working_set import new_working_set
from simgrid.optimize.dc.layout import new_subproblem

# These were set by trial on the SimBench and PGLib grids.
_SOFT_ACCURACY = 1e-3  # with soft limits, a gain below this share of all gains so far is negligible too
_PATIENCE_WARM, _PATIENCE_COLD = 2, 30  # points in a row from which no step meets the hard limits

# Each keeps the types of its first call: plain, with bends, and with bends and headroom.
_MINIMISERS = direct(minimise), direct(minimise), direct(minimise)


class ControlSpace:
    """Solves task after task. A plain one starts from the working set of the solve before."""

    WARM_START = ("limit", "multiplier")

    def __init__(self) -> None:
        self.limit, self.multiplier = np.zeros(0, np.int64), np.zeros(0)  # per row of the working set
        self._is_laid_out = False
        self._unit_cost = 1.0  # of the last subproblem's objective

    def _lay_out(self, task: Task) -> None:
        """Make the work space for the task's controls and curves, and take over the warm start."""
        count, self._laws = len(task.controls.node), task.solver.network.laws
        self._working = new_working_set(len(task.solver.catalogue))
        rows = len(self._working.merit_weight)
        self._headroom = headroom = new_headroom(task, rows)
        is_bent = headroom is not None or bool(task.controls.direction.imag.any())
        self._sub, self._bends = new_subproblem(
            count + (len(headroom.plant) if headroom else 0), rows, is_bent
        )
        self._minimise = _MINIMISERS[is_bent + (headroom is not None)]
        self._x_pu, self._v_pu = np.zeros((4, count)), task.solver.new_voltages(2)
        self._injection_pu = np.zeros(len(task.injection_pu), complex)
        self._working.limit[: len(self.limit)] = self.limit
        self._sub.multiplier[: len(self.multiplier)] = self.multiplier
        self.limit, self.multiplier, self._is_laid_out = self._working.limit, self._sub.multiplier, True

    def forget(self) -> None:
        """Drop the warm start."""
        self.limit[:], self.multiplier[:] = -1, 0.0

    def solve(self, task: Task) -> Correction:
        """A local optimum, or a failure. The answer's array is reused."""
        if not self._is_laid_out or task.solver.network.laws is not self._laws:
            self._lay_out(task)
        solver, working, has_start = task.solver, self._working, task.start_pu is not None
        is_cold = has_start or task.allowance is not None or task.price is not None
        least_unit_cost = self._start_cold(task) if is_cold else 0.0
        solved, iterations, self._unit_cost = self._minimise(
            solver.network, solver.limits, solver.work, task.controls, self._sub, self._bends,
            self._headroom, working, self._x_pu, self._v_pu, self._injection_pu, task.injection_pu, task.v_pu,
            has_start, least_unit_cost, _PATIENCE_COLD if is_cold else _PATIENCE_WARM,
            0.0 if task.price is None else _SOFT_ACCURACY,
        )  # fmt: skip
        if is_cold:
            working.price[:], working.allowance[:] = np.inf, 0.0
        return Correction(Outcome.OPTIMAL if solved else Outcome.FAILED, self._x_pu[0], iterations)

    def _start_cold(self, task: Task) -> float:
        """Empty the working set, and put in the task's extras. Returns the least unit of cost."""
        working, controls = self._working, task.controls
        working.limit[:] = -1
        if task.start_pu is not None:
            self._x_pu[1] = task.start_pu
        if task.allowance is not None:
            working.allowance[:] = task.allowance
        if task.price is None:
            return 0.0
        # Prices are scaled to at most 1, far below the penalty on hard limits.
        dearest = task.price[task.price < np.inf].max(initial=1e-300)
        unit_cost = max(dearest, controls.weight.max(initial=0) * controls.upper_pu.sum())
        working.price[:] = task.price / unit_cost
        return unit_cost

    def binding(self) -> tuple[Ints, Floats]:
        """The limits that bound in the last solve, and what a unit more of each would save of Σ weight·x."""
        rows = np.flatnonzero((self.limit[:-1] >= 0) & (self.multiplier > 0))
        return self.limit[rows], self.multiplier[rows] * self._unit_cost
