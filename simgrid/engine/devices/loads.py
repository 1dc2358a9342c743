"""Demand that follows its profile, and storage that replays one."""

from typing import Any

from simgrid.engine.devices.base import Device
from simgrid.engine.injections import total_mw
from simgrid.engine.span import Rows, Span


class Loads(Device):
    """Loads take no setpoints. One that an outage cuts off is unserved."""

    name = "loads"

    def open(self, span: Span) -> None:
        """Draw the span's demand."""
        grid, series = self.scenario.grid, span.injections
        series.demand.add_to(span.injection_pu, span.shapes)
        dead = span.dead[grid.loads.node]
        self._totals = {
            "load_mw": total_mw(series.load_p_mw, ~dead, span.shapes),
            "unserved_mw": total_mw(series.load_p_mw, dead & (series.load_p_mw.factor > 0), span.shapes),
            "replayed_storage_mw": total_mw(series.storage_p_mw, ~span.dead[grid.storage.node], span.shapes),
        }

    def totals(self, rows: Rows) -> dict[str, Any]:
        """The demand that is served and that isn't, and the net charging of replayed storage."""
        return {key: values[rows] for key, values in self._totals.items()}
