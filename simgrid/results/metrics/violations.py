"""Violations by bus and by branch: how often, how deep and for how long."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from simgrid._arrays import Floats, Ints
from simgrid.grid.model import LOADING_TOLERANCE, UNBALANCE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.results.metrics.periods import By, by_controller, per_element, period_of
from simgrid.results.metrics.phases import has_phases, owners, whole_columns
from simgrid.results.store.runs import Results, Run


class Exceedance(NamedTuple):
    """How a trace stands against one limit, month by month."""

    months: Ints
    peak: Floats  # [month, element]: the value furthest towards the limit
    spells: Ints  # [(element, first interval, end, month), spell]; cut where a month or a part ends


def exceedance(run: Run, table: str, limit: Floats, tolerance: float) -> Exceedance:
    """Scan a trace once per run. A negative tolerance marks a lower limit."""
    key = (table, tolerance, limit.tobytes())
    if key not in run._memo:
        months, peaks, spells, offset = [], [], [], 0
        beyond, extreme = (np.greater, np.fmax) if tolerance > 0 else (np.less, np.fmin)
        for values in run._arrays(table):
            month = run._months[offset : offset + values.shape[1]]
            starts = np.flatnonzero(np.diff(month, prepend=-(2**62)))
            for first, last in zip(starts, [*starts[1:], len(month)], strict=True):
                months.append(month[first])
                peaks.append(extreme.reduce(values[:, first:last], axis=1))
                rows = np.flatnonzero(beyond(peaks[-1], limit + tolerance))
                outside = beyond(values[rows, first:last], limit[rows, None] + tolerance)
                row, edge = np.nonzero(np.diff(outside, axis=1, prepend=False, append=False))
                edge += offset + first
                spells.append([rows[row[::2]], edge[::2], edge[1::2], np.full(len(row) // 2, month[first])])
            offset += len(month)
        run._memo[key] = Exceedance(np.array(months), np.array(peaks, float), np.hstack(spells))
    return run._memo[key]


def _per_period(found: Exceedance, by: By, extreme: np.ufunc) -> tuple[Ints, Floats, Ints, Ints]:
    """The periods, then [period, element]: the peak, the violating intervals, the longest spell."""
    periods, place = np.unique(period_of(found.months, by), return_inverse=True)
    peak = np.array([extreme.reduce(found.peak[place == k]) for k in range(len(periods))])
    element, first, end, month = found.spells[:, np.lexsort(found.spells[1::-1])]
    cell = np.searchsorted(periods, period_of(month, by)) * peak.shape[1] + element
    begins = (first != np.roll(end, 1)) | (np.diff(cell, prepend=-1) != 0)
    length = np.bincount(np.cumsum(begins) - 1, end - first).astype(np.int64)
    count, longest = np.zeros((2, peak.size), np.int64)
    np.add.at(count, cell[begins], length)
    np.maximum.at(longest, cell[begins], length)
    return periods, peak, count.reshape(peak.shape), longest.reshape(peak.shape)


def _of_wholes(
    run: Run, table: str, names: pd.Index, limit: Floats, tolerance: float, by: By
) -> tuple[Floats, Ints, Ints]:
    """[period, name] of a trace that only some buses or branches have: peak, violations, longest spell."""
    if table not in run.tables:
        shape = len(np.unique(period_of(run._months, by))), len(names)
        return np.full(shape, np.nan), np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    column = whole_columns(run, table, names)
    has, of_columns = column >= 0, np.full(len(run._columns(table)), np.inf)
    of_columns[column[has]] = limit[has]
    _, peak, count, longest = _per_period(exceedance(run, table, of_columns, tolerance), by, np.fmax)
    return np.where(has, peak[:, column], np.nan), has * count[:, column], has * longest[:, column]


def bus_metrics(results: Results, by: By = "year") -> pd.DataFrame:
    """Voltage extremes and violations by controller, period and bus. A spell ends with its period.

    An unbalanced grid has a row per bus and phase, and each row repeats the unbalance of its bus.
    """
    tables, buses = {}, results.elements("buses")
    sides = (
        ("overvoltage", "vm_max_pu", 1, np.fmax, buses.vm_max_pu.fillna(np.inf).to_numpy()),
        ("undervoltage", "vm_min_pu", -1, np.fmin, buses.vm_min_pu.to_numpy()),
    )
    for name, run in results.recorded("voltages").items():
        columns: dict[str, np.ndarray] = {}
        for kind, key, sign, extreme, limit_pu in sides:
            found = exceedance(run, "voltages", limit_pu, sign * VOLTAGE_TOLERANCE_PU)
            periods, columns[key], count, longest = _per_period(found, by, extreme)
            columns[f"{kind}_intervals"] = count
            columns[f"{kind}_depth_pu"] = np.where(count > 0, sign * (columns[key] - limit_pu), 0.0)
            columns[f"{kind}_longest_h"] = longest * run.step_h
        if has_phases(results):
            limit = (
                pd.Series(buses.get("unbalance_max_percent"), buses.index, float).fillna(np.inf).to_numpy()
            )
            peak, count, longest = _of_wholes(
                run, "unbalance", owners(results, "buses"), limit, 100 * UNBALANCE_TOLERANCE, by
            )
            columns |= {
                "phase": np.tile(buses.phase, len(periods)),
                "unbalance_max_percent": peak,
                "unbalance_intervals": count,
                "unbalance_longest_h": longest * run.step_h,
            }
        tables[name] = per_element(periods, by, buses.index.rename("bus"), **columns)
    return by_controller(tables)


def branch_metrics(results: Results, by: By = "year") -> pd.DataFrame:
    """Highest loading and overloads by controller, period and branch.

    An unbalanced grid has a row per conductor, and each row repeats its branch's highest neutral current.
    """
    tables, branches = {}, results.elements("branches")
    names = branches.index.rename("branch")
    for name, run in results.recorded("loadings").items():
        found = exceedance(run, "loadings", np.full(len(names), 100.0), 100 * LOADING_TOLERANCE)
        periods, peak, count, longest = _per_period(found, by, np.fmax)
        columns: dict[str, np.ndarray] = {
            "loading_max_percent": peak,
            "overload_intervals": count,
            "overload_longest_h": longest * run.step_h,
        }
        if has_phases(results):
            wholes, no_limit = owners(results, "branches"), np.full(len(names), np.inf)
            columns["phase"] = np.tile(branches.phase, len(periods))
            columns["neutral_max_a"] = _of_wholes(run, "neutral_current", wholes, no_limit, 1.0, by)[0]
        tables[name] = per_element(periods, by, names, **columns)
    return by_controller(tables)
