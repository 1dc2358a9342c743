"""Switched capacitor banks, which only unbalanced grids have."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simgrid.engine.devices.base import Device
from simgrid.engine.devices.clipping import Nonsense
from simgrid.engine.setpoints import Applied
from simgrid.engine.span import Rows, Span, Trace, column_names
from simgrid.grid.conductors import Capacitors as CapacitorTable
from simgrid.scenario.model import Scenario


class Capacitors(Device):
    """Banks stay as they were last switched. Like taps, they select the power flow's solver."""

    name = "capacitors"
    setpoints = ("capacitor_closed",)

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        table = scenario.grid.phases.capacitors if scenario.grid.phases else CapacitorTable.of()
        self.closed, self._names = table.closed, column_names(table.name)

    def open(self, span: Span) -> None:
        """Expect the banks to stay."""
        self.span = span
        self._trace = np.tile(self.closed, (span.count, 1))
        self._switchings = np.zeros(span.count, np.int64)

    def clip(self, row: int, asked: Mapping[str, Any], applied: Applied) -> None:
        """A bank is either closed or open."""
        closed = np.asarray(asked["capacitor_closed"])
        if closed.dtype.kind not in "bi" or closed.shape not in ((), self.closed.shape):
            raise Nonsense(f"capacitor_closed must be one truth value, or {len(self.closed)}")
        applied["capacitor_closed"] = np.full(len(self.closed), closed, bool)

    def finish(self, row: int, applied: Applied) -> None:
        """Switch the banks, and count those that change."""
        if changed := (applied["capacitor_closed"] != self.closed).sum():
            self._switchings[row] = changed
            self.closed = self._trace[row:] = applied["capacitor_closed"]

    def totals(self, rows: Rows) -> dict[str, Any]:
        """The switchings, if the grid has any bank."""
        return {"capacitor_switchings": self._switchings[rows]} if self._names else {}

    def traces(self, count: int) -> dict[str, Trace]:
        """1 where a bank is closed."""
        return {
            "capacitors": Trace(self._names, self.span.time[:count], self._trace[:count].T.astype(np.int8))
        }

    def save(self) -> dict[str, np.ndarray]:
        """Which banks are closed."""
        return {"closed": self.closed}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Switch the banks back."""
        self.closed = saved["closed"]
