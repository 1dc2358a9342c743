"""Weekly voltage quality in the manner of EN 50160."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from simgrid._arrays import Bools, Floats, Ints
from simgrid.grid.model import UNBALANCE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.results.metrics.periods import by_controller
from simgrid.results.metrics.phases import has_phases, owners, whole_columns
from simgrid.results.store.runs import Results, Run

_WINDOW_S = 600


def basis(step_s: float) -> str:
    """What the check is made on, in a sentence."""
    if _WINDOW_S % step_s == 0:
        return "The values are 10-minute means, as EN 50160 asks."
    trouble = "is too coarse for" if step_s > _WINDOW_S else "doesn't divide into"
    return (
        f"The step of {step_s / 60:g} minutes {trouble} the 10-minute means of EN 50160. "
        f"The check uses the {step_s / 60:g}-minute values instead, so it is an indication and no proof."
    )


def voltage_quality(
    results: Results,
    *,
    band_pu: tuple[float, float] = (0.90, 1.10),
    share: float = 0.95,
    outer_band_pu: tuple[float, float] = (0.85, 1.10),
    unbalance_percent: float = 2.0,
) -> pd.DataFrame:
    """Whether the voltages meet EN 50160, by controller and local week from Monday.

    A week passes if every bus has `share` of its values within `band_pu`, and all within `outer_band_pu`. On
    an unbalanced grid each phase is judged, and a bus with three also needs `share` of its unbalance at or
    below `unbalance_percent`. The defaults are those of the standard.

    The bands have the tolerance of every other limit, 1e-5 pu.
    A bus isn't judged while it has no supply. A week with an interval that didn't converge doesn't pass.
    `ten_minute_means` is false, and `attrs["basis"]` says why, if the step doesn't allow such means.
    """
    runs, columns = results.recorded("voltages"), results.elements("buses").index
    buses, limit_percent = owners(results, "buses"), unbalance_percent + 100 * UNBALANCE_TOLERANCE
    band_pu, outer_band_pu = (
        (low - VOLTAGE_TOLERANCE_PU, high + VOLTAGE_TOLERANCE_PU) for low, high in (band_pu, outer_band_pu)
    )
    tables = {}
    for name, run in runs.items():
        days = run.local_time.to_numpy().astype("datetime64[D]").astype(np.int64)
        mondays, week, intervals = np.unique(days - (days + 3) % 7, return_inverse=True, return_counts=True)
        inside, lowest, highest = _by_week(run, "voltages", week, band_pu)
        fails = (inside < share) | (lowest < outer_band_pu[0]) | (highest > outer_band_pu[1])
        worst = np.lexsort((-np.nan_to_num(np.fmax(highest - 1, 1 - lowest)), inside, ~fails))[:, 0]
        unbalance: dict[str, np.ndarray] = {}
        if has_phases(results):
            unbalance, too_often = _unbalance(run, buses, week, limit_percent, share)
            fails = np.logical_or.reduceat(fails | too_often, np.flatnonzero(~buses.duplicated()), axis=1)
        failed = np.bincount(week, ~run.intervals.converged.to_numpy()).astype(int)
        figures = {
            "passes": ~fails.any(axis=1) & (failed == 0),
            "failing_buses": fails.sum(axis=1),
            "worst_bus": columns[worst],
            "lowest_share_in_band": inside.min(axis=1),
            "vm_min_pu": np.fmin.reduce(lowest, axis=1),
            "vm_max_pu": np.fmax.reduce(highest, axis=1),
            "hours": intervals * run.step_h,
            "failed_intervals": failed,
            "ten_minute_means": _averages(run),
        }
        weeks = pd.Index(mondays.astype("datetime64[D]").astype(str), name="week")
        tables[name] = pd.DataFrame(figures | unbalance, index=weeks)
    table = by_controller(tables)
    table.attrs["basis"] = basis(results.study["time"]["step_s"])
    return table


def _averages(run: Run) -> bool:
    return bool(_WINDOW_S % run.manifest["time"]["step_s"] == 0)


def _means(run: Run, table: str) -> Iterator[tuple[Ints, np.ndarray]]:
    """Piece by piece: each value's first interval, and the trace as [column, value]."""
    window = run.intervals.index.as_unit("s").asi8 // _WINDOW_S
    offset, held = 0, None  # a part can end within a window
    for part in run._arrays(table):
        values = part if held is None else np.hstack([held, part])
        starts, end = np.arange(values.shape[1]), values.shape[1]
        if _averages(run):
            starts = np.flatnonzero(np.diff(window[offset : offset + end + 1], prepend=-1, append=-1))
            starts, end = starts[starts <= end][:-1], starts[starts <= end][-1]
            held, values = values[:, end:], values[:, :end]
            values = (
                np.add.reduceat(values, starts, axis=1, dtype=float) / np.diff(starts, append=end)
                if end
                else values
            )
        if end:
            yield offset + starts, values
        offset += end


def _by_week(run: Run, table: str, week: Ints, band: tuple[float, float]) -> tuple[Floats, Floats, Floats]:
    """[week, column] of a trace: the share of its values within the band, the lowest and the highest."""
    shape = week.max() + 1, len(run._columns(table))
    judged, within, lowest, highest = (
        np.zeros(shape),
        np.zeros(shape),
        np.full(shape, np.nan),
        np.full(shape, np.nan),
    )
    for first, values in _means(run, table):
        weeks, starts = np.unique(week[first], return_index=True)
        judged[weeks] += _count(values == values, starts)
        within[weeks] += _count((values >= band[0]) & (values <= band[1]), starts)
        lowest[weeks] = np.fmin(lowest[weeks], np.fmin.reduceat(values, starts, axis=1).T)
        highest[weeks] = np.fmax(highest[weeks], np.fmax.reduceat(values, starts, axis=1).T)
    return np.divide(within, judged, out=np.ones(shape), where=judged > 0), lowest, highest


def _unbalance(
    run: Run, buses: pd.Index, week: Ints, limit_percent: float, share: float
) -> tuple[dict[str, np.ndarray], Bools]:
    """The weeks' columns on unbalance, and [week, bus] whether it is too often above the limit."""
    if "unbalance" not in run.tables:  # no bus has three phases
        return {}, np.zeros((week.max() + 1, len(buses)), bool)
    inside, _, highest = _by_week(run, "unbalance", week, (-np.inf, limit_percent))
    column, names = whole_columns(run, "unbalance", buses), np.array(run._columns("unbalance"))
    figures = {
        "worst_unbalance_bus": names[np.lexsort((-np.nan_to_num(highest), inside))[:, 0]],
        "lowest_share_balanced": inside.min(axis=1),
        "unbalance_max_percent": np.fmax.reduce(highest, axis=1),
    }
    return figures, (inside[:, column] < share) & (column >= 0)


def _count(flags: Bools, starts: Ints) -> Ints:
    return np.add.reduceat(flags.view(np.uint8), starts, axis=1, dtype=np.uint32).T
