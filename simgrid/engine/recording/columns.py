"""The columns of the grid's traces: per bus and branch, or per phase and conductor of an unbalanced grid."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Ints, Texts
from simgrid.engine.span import column_names
from simgrid.grid.model import Grid
from simgrid.powerflow.gauges import Gauges

_SUFFIX = np.array([".N", ".1", ".2", ".3"])


class TraceColumns(NamedTuple):
    """One entry per column of a trace."""

    names: list[str]
    element: Ints  # its row in the table of buses or of branches
    measured: Ints  # its row in the power flow's array
    phase: Ints | None = None  # 1 to 3, or 0 for a neutral


def grid_columns(grid: Grid, gauges: Gauges | None = None) -> dict[str, TraceColumns]:
    """The columns of `voltages` and `loadings`, and with phases of `unbalance` and `neutral_current`."""
    buses, branches = grid.buses, grid.branches
    if grid.phases is None:
        each_branch = np.arange(len(branches))
        return {
            "voltages": TraceColumns(column_names(buses.id), np.arange(len(buses)), buses.node),
            "loadings": TraceColumns(column_names(branches.name), each_branch, each_branch),
        }
    gauges = gauges or Gauges(grid, grid.phases)
    bus, voltage = gauges.voltages_of(buses.node)
    three = np.flatnonzero(np.isin(buses.node, gauges.three_phase_node))
    branch, returning = gauges.column_branch, gauges.neutral_branch
    return {
        "voltages": _by_phase(buses.id, bus, voltage, gauges.voltage_phase[voltage]),
        "loadings": _by_phase(branches.name, branch, np.arange(len(branch)), gauges.column_phase),
        "unbalance": TraceColumns(
            column_names(buses.id[three]), three, np.searchsorted(gauges.three_phase_node, buses.node[three])
        ),
        "neutral_current": TraceColumns(
            column_names(branches.name[returning]), returning, np.arange(len(returning))
        ),
    }


def _by_phase(names: Texts, element: Ints, measured: Ints, phase: Ints) -> TraceColumns:
    return TraceColumns(column_names(np.char.add(names[element], _SUFFIX[phase])), element, measured, phase)
