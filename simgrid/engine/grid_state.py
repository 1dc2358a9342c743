"""One solved power flow, and how it stands against the grid's limits."""

from typing import TypeVar

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.model import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.powerflow.limits import NOT_CONVERGED, OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE
from simgrid.powerflow.solver import Measured, Solver

Array = TypeVar("Array", bound=np.ndarray)
LimitRows = list[tuple[str, str, float, float]]


class GridState:
    """A solved power flow. Arrays over nodes are indexed like `state.vm_pu[grid.renewables.node]`."""

    def __init__(self, solver: Solver, v_pu: Complexes, flags: int | None) -> None:
        self._solver, self._v_pu = solver, v_pu
        self._magnitudes: Measured | None = None
        self._flags = self._measured[0] if flags is None else flags

    @property
    def _measured(self) -> Measured:
        if self._magnitudes is None:
            self._magnitudes = self._solver.measure(self._v_pu)
        return self._magnitudes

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
    def within_limits(self) -> bool:
        """Converged, and nothing is violated."""
        return not self._flags

    @property
    def v_pu(self) -> Complexes:
        """The complex voltage per node; NaN where dead."""
        return self._blank_dead(self._v_pu)

    @property
    def vm_pu(self) -> Floats:
        """The voltage magnitude per node; NaN where dead."""
        return self._blank_dead(self._measured[1])

    @property
    def loading_percent(self) -> Floats:
        """Per branch, at its more loaded end; 0 where it has no rating."""
        return 100 * self._measured.loading

    @property
    def excess(self) -> Floats:
        """Per limit, how far it is exceeded: in pu of voltage or as a fraction of the rating.

        Limits are numbered: the upper voltage of each node, the lower voltage of each node, then the from
        end and the to end of each branch. It is negative where a limit holds, and −inf at dead nodes.
        """
        return self._measured.excess.copy()

    @property
    def violated(self) -> Bools:
        """Per limit, whether `excess` is above the tolerance by which all results count violations."""
        excess, voltages = self.excess, 2 * len(self._v_pu)
        violated = excess > LOADING_TOLERANCE
        violated[:voltages] = excess[:voltages] > VOLTAGE_TOLERANCE_PU
        return violated

    def describe(self, limits: Ints) -> LimitRows:
        """The element, kind, value and bound of some limits, by their numbers in `excess`."""
        grid, nodes = self._solver.grid, len(self._v_pu)
        _, vm_pu, loading, _ = self._measured
        range_pu, rows = self._solver.limits.vm_range_pu, LimitRows()
        for limit in limits.tolist():
            if limit < 2 * nodes:
                lower, node = divmod(limit, nodes)
                kind = "vm_min_pu" if lower else "vm_max_pu"
                rows.append((grid.node_names[node], kind, vm_pu[node], range_pu[node, 1 - lower]))
            else:
                branch = limit // 2 - nodes
                rows.append(
                    (str(grid.branches.name[branch]), "loading_percent", 100 * loading[branch], 100.0)
                )
        return rows

    def _blank_dead(self, values: Array) -> Array:
        values = values.copy()
        values[self._solver.dead] = np.nan
        return values
