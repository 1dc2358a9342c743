"""Tap changers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simgrid.engine.devices.base import Device
from simgrid.engine.devices.clipping import clipped
from simgrid.engine.setpoints import Applied
from simgrid.engine.span import Rows, Span, Trace, column_names
from simgrid.scenario.model import Scenario


class Taps(Device):
    """Taps stay where they were last put. They inject nothing, but select the power flow's solver."""

    name = "taps"
    setpoints = ("tap_position",)

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        taps = scenario.grid.taps
        self.position = taps.position
        self._range = np.array([taps.lowest, taps.highest], float)
        self._names = column_names(scenario.grid.branches.name[taps.branch])

    def open(self, span: Span) -> None:
        """Expect the taps to stay."""
        self.span = span
        self._trace = np.tile(self.position.astype(np.int16), (span.count, 1))
        self._operations = np.zeros(span.count, np.int64)

    def clip(self, row: int, asked: Mapping[str, Any], applied: Applied) -> None:
        """The nearest position that exists."""
        position = clipped("tap_position", asked["tap_position"], *self._range)
        applied["tap_position"] = np.rint(position).astype(np.int64)

    def finish(self, row: int, applied: Applied) -> None:
        """Move the taps; each step is one operation."""
        if steps := abs(applied["tap_position"] - self.position).sum():
            self._operations[row] = steps
            self.position = self._trace[row:] = applied["tap_position"]

    def totals(self, rows: Rows) -> dict[str, Any]:
        """The steps taken."""
        return {"tap_operations": self._operations[rows]}

    def traces(self, count: int) -> dict[str, Trace]:
        """The positions."""
        return {"taps": Trace(self._names, self.span.time[:count], self._trace[:count].T)}

    def save(self) -> dict[str, np.ndarray]:
        """The positions."""
        return {"position": self.position}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Put the taps back."""
        self.position = saved["position"]
