"""The table `causes`: for which limits the controllers curtailed, and what more room there would save."""

from math import sqrt
from weakref import WeakKeyDictionary

import numpy as np

from simgrid._arrays import Floats
from simgrid.engine.span import Columns
from simgrid.engine.system import System
from simgrid.grid.model import Grid
from simgrid.powerflow.gauges import Catalogue, Gauges
from simgrid.powerflow.solver import Solver

_labels: WeakKeyDictionary[Gauges, Columns] = WeakKeyDictionary()


def causes_table(system: System, reports: Floats) -> Columns:
    """The columns for the rows of `reports`: a row of the span, then an entry of `Setpoints.causes`."""
    if system.gauges not in _labels:
        _labels[system.gauges] = _label(system.grid, system.intact_solver)
    labels, (row, limit) = _labels[system.gauges], reports[:, :2].T.astype(np.int64)
    return {
        "time": system.span.time[row],
        "element": labels["element"][limit],
        "limit": labels["limit"][limit],
        "curtailed_mw": reports[:, 2],
        "saving_mw_per_percent": reports[:, 3] / 100,
        "percent_in_v_or_a": labels["percent_in_v_or_a"][limit],
    }


def _label(grid: Grid, solver: Solver) -> Columns:
    """Per limit, its names and the size of one percent of it."""
    catalogue = solver.catalogue
    sizes = _percent_in_v(grid, catalogue)
    rated = np.flatnonzero(catalogue.branch >= 0)
    # Both ends of a branch are one limit, counted in amperes at the end with the lower voltage.
    branches, branch, column = grid.branches, catalogue.branch[rated], catalogue.column[rated]
    base_kv = grid.nodes.base_kv[np.c_[branches.from_node, branches.to_node][branch]]
    is_second = np.r_[False, np.diff(column) == 0][: len(rated)]
    with np.errstate(divide="ignore", invalid="ignore"):
        base_a = 1e3 * grid.base_mva / (sqrt(3) * base_kv[np.arange(len(rated)), is_second.astype(int)])
        rating_a = base_a / solver.limits.per_rating
    largest_a = np.full(len(solver.gauges.column_branch), np.nan)
    np.fmax.at(largest_a, column, np.where(np.isfinite(rating_a), rating_a, np.nan))
    sizes[rated] = largest_a[column] / 100
    return {
        "element": catalogue.element.astype(object),
        "limit": catalogue.kind.astype(object),
        "percent_in_v_or_a": sizes,
    }


def _percent_in_v(grid: Grid, catalogue: Catalogue) -> Floats:
    """0.01 pu of each voltage in V: between phases, or to the neutral on an unbalanced grid; else NaN."""
    base_kv = grid.nodes.base_kv[catalogue.node] / (sqrt(3) if grid.phases else 1.0)
    is_voltage = np.isin(catalogue.kind, ("vm_max_pu", "vm_min_pu"))
    return np.where(is_voltage & (base_kv > 0), 10 * base_kv, np.nan)
