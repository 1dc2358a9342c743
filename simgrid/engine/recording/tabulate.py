"""From settled intervals to the tables that are stored."""

from typing import Any, NamedTuple

import numpy as np

from simgrid.engine.recording.columns import grid_columns
from simgrid.engine.recording.control_log import ControlLog
from simgrid.engine.span import Columns, Rows, Trace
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
# For each trace of the grid: the entry of `run.traces` that keeps it, and its array in `Flows`.
_GRID_TRACES = {
    "voltages": ("voltages", "vm_pu"),
    "loadings": ("loadings", "loading_percent"),
    "unbalance": ("voltages", "unbalance_percent"),
    "neutral_current": ("loadings", "neutral_a"),
}


class SpanTables(NamedTuple):
    """All that is recorded of one span."""

    traces: dict[str, Trace]
    lists: dict[str, Columns]  # tables with a fixed set of columns; "intervals" is always there


class Tabulator:
    """Gathers what the power flow, the devices and the controllers have to say. It changes none of them."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._columns = {
            name: columns
            for name, columns in grid_columns(system.grid, system.gauges).items()
            if _GRID_TRACES[name][0] in system.scenario.traces
        }
        self._blank: dict[str, Any] = dict.fromkeys(_ORDER)

    def tables(self, count: int, log: ControlLog, own_tables: dict[str, Columns]) -> SpanTables:
        """The span's first `count` intervals, with the tables that the devices gave on closing."""
        system, span = self._system, self._system.span
        time, traces = span.time[:count], {}
        for name, columns in self._columns.items():
            values = getattr(span.flows, _GRID_TRACES[name][1])[:, :count]
            is_in_order = np.array_equal(columns.measured, np.arange(len(values)))
            traces[name] = Trace(columns.names, time, values, None if is_in_order else columns.measured)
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
        if self._system.grid.phases:
            columns["unbalance"] = flags & limits.UNBALANCE != 0
            columns["unbalance_max_percent"] = 100 * totals[block.UNBALANCE_MAX]
            columns["neutral_max_a"] = totals[block.NEUTRAL_MAX_A]
            for phase in range(3):
                columns[f"phase_{phase + 1}_vm_min_pu"] = totals[block.VM_MIN_PHASE + phase]
                columns[f"phase_{phase + 1}_vm_max_pu"] = totals[block.VM_MAX_PHASE + phase]
        for device in self._system.devices.values():
            own = device.totals(rows)
            if "cost" in own:
                cost = cost + own["cost"]
            columns |= own
        columns["cost"] = cost
        columns["beyond_control"] = columns["beyond_control"] & (flags != 0) & columns["converged"]
        return columns
