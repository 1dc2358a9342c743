"""Demand that follows its profile, and storage that replays one."""

from typing import Any

import numpy as np

from simgrid.engine.devices.base import Device
from simgrid.engine.injections import total_mw
from simgrid.engine.span import Rows, Span
from simgrid.powerflow.block import DEMAND_CHANGE


class Loads(Device):
    """Loads take no setpoints. One that an outage cuts off is unserved."""

    name = "loads"

    def open(self, span: Span) -> None:
        """Add up the span's demand."""
        grid, series = self.scenario.grid, span.injections
        self.span, self._has_laws = span, bool(grid.phases or grid.connections.law.any())
        dead = span.dead[grid.loads.node]
        self._totals = {
            "load_mw": total_mw(series.load_p_mw, ~dead, span.shapes),
            "unserved_mw": total_mw(series.load_p_mw, dead & (series.load_p_mw.factor > 0), span.shapes),
            "replayed_storage_mw": total_mw(series.storage_p_mw, ~span.dead[grid.storage.node], span.shapes),
        }

    def totals(self, rows: Rows) -> dict[str, Any]:
        """The demand that is served and that isn't, and the net charging of replayed storage.

        Loads that depend on their voltage count with what they really draw, or without a solution as rated.
        """
        totals, grid = {key: values[rows] for key, values in self._totals.items()}, self.scenario.grid
        if self._has_laws:
            change_mw = np.nan_to_num(self.span.flows.totals[DEMAND_CHANGE, rows]) * grid.base_mva
            totals["load_mw"] = totals["load_mw"] + change_mw
        return totals
