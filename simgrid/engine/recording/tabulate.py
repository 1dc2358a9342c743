"""From settled intervals to the tables that are stored."""

from typing import Any, NamedTuple

import numpy as np

from simgrid.engine.recording.control_log import ControlLog
from simgrid.engine.span import Columns, Rows, Trace, column_names
from simgrid.engine.system import System
from simgrid.powerflow import block, limits

# The order of the first columns of `intervals`. Any others follow them.
_ORDER = (
    *("time", "converged", "overvoltage", "undervoltage", "overload"),
    *("vm_min_pu", "vm_max_pu", "loading_max_percent"),
    *("load_mw", "unserved_mw", "available_mw", "curtailed_mw", "own_consumption_mw", "generation_mw"),
    *("replayed_storage_mw", "battery_mw", "battery_drawn_mwh", "ev_mw", "loss_mw", "import_mw"),
    *("cost", "tap_operations", "solves", "iterations", "fallback", "infeasible", "controller_seconds"),
)


class SpanTables(NamedTuple):
    """All that is recorded of one span."""

    traces: dict[str, Trace]
    lists: dict[str, Columns]  # tables with a fixed set of columns; "intervals" is always there


class Tabulator:
    """Gathers what the power flow, the devices and the controllers have to say. It changes none of them."""

    def __init__(self, system: System) -> None:
        self._system, grid = system, system.grid
        self._buses, self._branches = column_names(grid.buses.id), column_names(grid.branches.name)
        self._blank: dict[str, Any] = dict.fromkeys(_ORDER)

    def tables(self, count: int, log: ControlLog, own_tables: dict[str, Columns]) -> SpanTables:
        """The span's first `count` intervals, with the tables that the devices gave on closing."""
        system, span = self._system, self._system.span
        time, traces = span.time[:count], {}
        if "voltages" in system.scenario.traces:
            traces["voltages"] = Trace(self._buses, time, span.flows.vm_pu[:, :count], system.grid.buses.node)
        if "loadings" in system.scenario.traces:
            traces["loadings"] = Trace(self._branches, time, span.flows.loading_percent[:, :count])
        for device in system.devices.values():
            traces |= device.traces(count)
        intervals = {key: np.array(values) for key, values in self.intervals(slice(count), log).items()}
        return SpanTables(
            {name: trace for name, trace in traces.items() if trace.names},
            {"intervals": intervals} | own_tables | log.tables(),
        )

    def intervals(self, rows: Rows, log: ControlLog) -> dict[str, Any]:
        """The columns of the table `intervals`: arrays for a slice of settled rows, numbers for one row."""
        span = self._system.span
        flags, totals, cost = span.flows.flags[rows], span.flows.totals[:, rows], span.zeros[rows]
        columns = self._blank | {
            "time": span.time[rows],
            "converged": flags & limits.NOT_CONVERGED == 0,
            "overvoltage": flags & limits.OVERVOLTAGE != 0,
            "undervoltage": flags & limits.UNDERVOLTAGE != 0,
            "overload": flags & limits.OVERLOAD != 0,
            "vm_min_pu": totals[block.VM_MIN],
            "vm_max_pu": totals[block.VM_MAX],
            "loading_max_percent": 100 * totals[block.LOADING_MAX],
            "loss_mw": totals[block.LOSS] * self._system.grid.base_mva,
        }
        columns |= log.totals(rows)
        for device in self._system.devices.values():
            own = device.totals(rows)
            if "cost" in own:
                cost = cost + own["cost"]
            columns |= own
        columns["cost"] = cost
        columns["beyond_control"] = columns["beyond_control"] & (flags != 0) & columns["converged"]
        return columns
