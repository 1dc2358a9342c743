"""Statistics over the seeds of a sweep's table."""

import numpy as np
import pandas as pd

from simgrid.errors import InputError, suggest
from simgrid.results.store.totals import SUMMARY

METRICS = (*SUMMARY, "curtailed_percent")


def check_metric(metric: str) -> None:
    """Refuse a name that is no column of a sweep's table."""
    if metric not in METRICS:
        raise InputError(
            f"there is no metric '{metric}'.{suggest(metric, METRICS) or f' Choose from {METRICS}.'}"
        )


def varied_keys(table: pd.DataFrame) -> list[str]:
    """The scenario keys that a sweep varied: the columns before `controller`."""
    return list(table.columns[: table.columns.get_loc("controller")])


def confidence_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Per combination, controller and metric: the mean over seeds and Student's 95 % interval.

    Runs that failed are left out; `seeds` counts the rest. One seed gives no interval.
    """
    from scipy.special import stdtrit

    labels = [*varied_keys(table), "controller"]
    long = table.melt(labels, list(METRICS), "metric", "value").astype({"value": float})
    stats = long.groupby([*labels, "metric"], sort=False).value.agg(["mean", "sem", "count"])
    half_width = stats["sem"] * stdtrit(stats["count"] - 1.0, 0.975)
    bounds = {"low": stats["mean"] - half_width, "high": stats["mean"] + half_width}
    return pd.DataFrame({"seeds": stats["count"], "mean": stats["mean"], **bounds}).reset_index()


def curves(table: pd.DataFrame, metric: str) -> dict[str, tuple[str, pd.DataFrame]]:
    """By label: the controller, and the metric's statistics over the first key."""
    check_metric(metric)
    stats, found = confidence_intervals(table), {}
    first, *others = varied_keys(table) or ["controller"]
    for (controller, *values), rows in stats[stats.metric == metric].groupby(
        ["controller", *others], sort=False
    ):
        label = ", ".join(
            [
                controller,
                *(f"{key.rpartition('.')[2]}={value}" for key, value in zip(others, values, strict=True)),
            ]
        )
        found[label] = (
            controller,
            rows.set_index(first).sort_index(key=lambda index: pd.to_numeric(index, "coerce")),
        )
    return found


def reach(table: pd.DataFrame, metric: str, at_most: float) -> pd.DataFrame:
    """Per curve: up to which value of the first key the mean stays at most this, interpolated.

    `violating_percent` says whether the controller still keeps the grid's limits there.
    """
    rows, violating, intervals = {}, curves(table, "violating_intervals"), table.intervals.max()
    for label, (_, curve) in curves(table, metric).items():
        mean = curve["mean"].dropna()
        x, y, beyond = mean.index.to_numpy(float), mean.to_numpy(), np.flatnonzero(mean > at_most)
        if not len(x):
            value, remark = np.nan, "no finished run"
        elif not len(beyond):
            value, remark = x[-1], "or more: the end of the sweep"
        elif beyond[0] == 0:
            value, remark = np.nan, "exceeded from the first value"
        else:
            around = slice(beyond[0] - 1, beyond[0] + 1)
            value, remark = np.interp(at_most, y[around], x[around]), "interpolated"
        counts = violating[label][1]["mean"]
        rows[label] = value, remark, 100 * np.interp(value, counts.index.to_numpy(float), counts) / intervals
    columns = [table.columns[0], "remark", "violating_percent"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("controller")
