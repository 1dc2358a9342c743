"""Solved power flows, and how they stand against the grid's limits."""

from functools import cached_property

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats
from simgrid.powerflow.block import Flows
from simgrid.powerflow.gauges import Catalogue
from simgrid.powerflow.limits import NOT_CONVERGED, OVERLOAD, OVERVOLTAGE, UNBALANCE, UNDERVOLTAGE
from simgrid.powerflow.solver import Measured, Solver


class GridState:
    """A solved power flow. Arrays over nodes are indexed like `state.vm_pu[grid.renewables.node]`."""

    def __init__(self, solver: Solver, v_pu: Complexes, flags: int | None) -> None:
        self._solver, self._v_pu = solver, v_pu
        self._measurements: Measured | None = None
        self._flags = self._measured.flags if flags is None else flags

    def __repr__(self) -> str:
        if not self.converged:
            return "<GridState: no solution>"
        vm_pu, violated = self.phase_vm_pu, self.violated.sum()
        return f"<GridState: {np.nanmin(vm_pu):.4f} to {np.nanmax(vm_pu):.4f} pu, {violated} limits violated>"

    @property
    def _measured(self) -> Measured:
        if self._measurements is None:
            self._measurements = self._solver.measure(self._v_pu)
        return self._measurements

    @property
    def converged(self) -> bool:
        """Whether the power flow has a solution. If not, every array holds NaN."""
        return not self._flags & NOT_CONVERGED

    @property
    def overvoltage(self) -> bool:
        """Whether any voltage is above its upper limit by more than the tolerance."""
        return bool(self._flags & OVERVOLTAGE)

    @property
    def undervoltage(self) -> bool:
        """Whether any voltage is below its lower limit by more than the tolerance."""
        return bool(self._flags & UNDERVOLTAGE)

    @property
    def overload(self) -> bool:
        """Whether any branch is above its rating by more than the tolerance."""
        return bool(self._flags & OVERLOAD)

    @property
    def unbalance(self) -> bool:
        """Whether any node's negative-sequence voltage is above its limit by more than the tolerance."""
        return bool(self._flags & UNBALANCE)

    @property
    def within_limits(self) -> bool:
        """Converged, and nothing is violated."""
        return not self._flags

    @property
    def v_pu(self) -> Complexes:
        """The complex voltage per node, or per conductor of an unbalanced grid; NaN where dead."""
        v_pu, dead, phases = self._v_pu.copy(), self._solver.dead, self._solver.grid.phases
        v_pu[dead[phases.conductors.node] if phases else dead] = np.nan
        return v_pu

    @property
    def conductor_v_pu(self) -> Complexes:
        """The same as the solver holds it, with placeholders where dead: a start for its next solve."""
        return self._v_pu.copy()

    @property
    def vm_pu(self) -> Floats:
        """The voltage magnitude per node, on an unbalanced grid the mean of its phases; NaN where dead."""
        if self._solver.grid.phases is None:
            return self.phase_vm_pu
        node, count = self._solver.gauges.voltage_node, len(self._solver.dead)
        phases = np.bincount(node, minlength=count)
        return np.bincount(node, self._measured.vm_pu, count) / np.where(phases > 0, phases, np.nan)

    @property
    def phase_vm_pu(self) -> Floats:
        """Each voltage that has limits, in their order: per node and phase, or per node if balanced."""
        return self._measured.vm_pu.copy()

    @property
    def loading_percent(self) -> Floats:
        """Per branch, at its most loaded end and conductor; 0 where it has no rating."""
        if self._solver.grid.phases is None:
            return 100 * self._measured.loading
        loading = np.zeros(len(self._solver.grid.branches))
        np.maximum.at(loading, self._solver.gauges.column_branch, self._measured.loading)
        return 100 * loading

    @property
    def limits(self) -> Catalogue:
        """The grid's limits by number: `element`, `kind`, `bound`, and the `node` or `branch` of each.

        On a balanced grid they are the upper voltage of each node, the lower voltage of each node, then
        the from end and the to end of each branch.
        """
        return self._solver.catalogue

    @property
    def excess(self) -> Floats:
        """Per limit, how far it is exceeded: in pu of voltage or as a fraction of the rating.

        It is negative where a limit holds, and −inf at dead nodes.
        """
        return self._measured.excess.copy()

    @property
    def violated(self) -> Bools:
        """Per limit, whether `excess` is above the tolerance by which all results count violations."""
        return self._measured.excess > self.limits.tolerance


class StatesAhead:
    """The power flows of consecutive intervals if nobody changes their injections: a block solved ahead.

    It is the true future, so the engine uses a controller's view of it only to choose when to call it.
    """

    def __init__(self, solver: Solver, first: int, flows: Flows, v_pu: Complexes) -> None:
        self.solver, self.flows = solver, flows
        self.first, self.last = first, first + len(v_pu)  # intervals, counted from the scenario's start
        self.v_pu = v_pu  # [interval, node or conductor]
        self.flags: list[int] = flows.flags.tolist()

    def __len__(self) -> int:
        return len(self.v_pu)

    @property
    def within_limits(self) -> Bools:
        """Per interval: converged, and nothing is violated."""
        return self.flows.flags == 0

    @cached_property
    def phase_vm_pu(self) -> np.ndarray:
        """[interval, voltage] as `GridState.phase_vm_pu`, but in single precision: leave a margin of 1e-6."""
        return self.flows.vm_pu.T

    def state(self, interval: int) -> GridState:
        """One interval's power flow."""
        return GridState(self.solver, self.v_pu[interval - self.first], self.flags[interval - self.first])
