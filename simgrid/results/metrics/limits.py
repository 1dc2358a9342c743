"""Why energy was curtailed: the limits that caused it, and what more room at each would save."""

import numpy as np
import pandas as pd

from simgrid._arrays import Ints
from simgrid.results.metrics.periods import By, period_names, period_of
from simgrid.results.store.runs import Results, Run

#: The `element` and `limit` of what a curve, a price or a controller that names no cause has curtailed.
NO_GRID_LIMIT = ("none", "no grid limit")
#: The same for a run that was stored before simgrid recorded causes.
NOT_RECORDED = ("unknown", "not recorded")
_SAVINGS = ["saving_mwh_per_percent", "saving_mwh_per_v", "saving_mwh_per_a"]
_COLUMNS = ["element", "limit", "binding_intervals", "curtailed_mwh", *_SAVINGS]
_ROUNDING = 1e-9  # of an interval's available power


def limit_metrics(results: Results, by: By = "year") -> pd.DataFrame:
    """Curtailed energy by the limit that caused it, indexed by controller and period, the largest first.

    The rows of a period add up to its `curtailed_mwh`. The savings say how much less would be curtailed if
    the limit were wider by a percent (0.01 pu, or 1 % of a rating), a volt or an ampere. They are first-order
    figures, and NaN where a controller gives none.
    """
    tables = []
    for name, run in results.recorded().items():
        table = _by_limit(run, period_of(run._months, by))
        tables.append(table.assign(controller=name, period=period_names(table.period.to_numpy(), by)))
    if not (tables := [table for table in tables if len(table)] or tables[:1]):
        tables = [pd.DataFrame(columns=["controller", "period", *_COLUMNS])]
    return pd.concat(tables).set_index(["controller", "period"])[_COLUMNS]


def _by_limit(run: Run, period: Ints) -> pd.DataFrame:
    """One run's rows. `period` is that of each interval."""
    rows = _causes(run)
    rows["period"] = period[rows.interval.to_numpy()]
    groups = rows.groupby(["period", "element", "limit"])
    table = groups[["curtailed_mwh", *_SAVINGS]].sum(min_count=1)
    table["binding_intervals"] = groups.interval.nunique()
    return table.reset_index().sort_values(["period", "curtailed_mwh"], ascending=[True, False])


def _causes(run: Run) -> pd.DataFrame:
    """A row per interval and cause, which add up to what was really curtailed in the interval."""
    intervals, parts = run.intervals, []
    total_mw = rest_mw = intervals.curtailed_mw.to_numpy()
    if "causes" in run.tables:
        causes = run._kept("causes")
        interval = intervals.index.get_indexer(causes.index)
        named_mw = np.bincount(interval, causes.curtailed_mw, len(total_mw))
        rest_mw = total_mw - named_mw
        # A later controller may have lifted a cap, and then less was curtailed than was named.
        is_all = (rest_mw < _ROUNDING * intervals.available_mw.to_numpy()) & (named_mw > 0)
        scale = np.divide(total_mw, named_mw, out=np.ones(len(total_mw)), where=is_all)
        rest_mw = np.where(is_all, 0.0, rest_mw)
        saving_mwh = causes.saving_mw_per_percent.to_numpy() * run.step_h
        per_v_or_a = saving_mwh / causes.percent_in_v_or_a.to_numpy()
        is_rating = (causes.limit == "loading_percent").to_numpy()
        named = {
            "interval": interval,
            "element": causes.element.to_numpy(),
            "limit": causes.limit.to_numpy(),
            "curtailed_mwh": causes.curtailed_mw.to_numpy() * scale[interval] * run.step_h,
            "saving_mwh_per_percent": saving_mwh,
            "saving_mwh_per_v": np.where(is_rating, np.nan, per_v_or_a),
            "saving_mwh_per_a": np.where(is_rating, per_v_or_a, np.nan),
        }
        parts.append(pd.DataFrame(named))
    # The column `relief_mw` came with the version that records causes.
    element, limit = NO_GRID_LIMIT if "relief_mw" in intervals else NOT_RECORDED
    interval = np.flatnonzero(rest_mw > 0)
    rest = {"interval": interval, "element": element, "limit": limit}
    if len(interval) or not parts:
        rest |= {"curtailed_mwh": rest_mw[interval] * run.step_h} | dict.fromkeys(_SAVINGS, np.nan)
        parts.append(pd.DataFrame(rest))
    return pd.concat(parts, ignore_index=True)
