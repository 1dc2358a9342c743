"""Plots of a study. Each draws on the `ax` given, or on a new figure, and returns the axes.

Where `controller` is left out, a plot of one run shows the run with the most violations.
"""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from simgrid._arrays import Floats
from simgrid.results import appearance
from simgrid.results.metrics.by_period import curtailed_mwh
from simgrid.results.metrics.periods import By
from simgrid.results.metrics.sweeps import curves
from simgrid.results.plots import style
from simgrid.results.plots.bus_boxes import bus_boxes
from simgrid.results.plots.grid_map import grid_map
from simgrid.results.store.runs import Results, Run
from simgrid.results.store.totals import violating

__all__ = [
    "bus_boxes",
    "curtailment",
    "duration_curves",
    "grid_map",
    "heat_map",
    "in_feed",
    "phase_voltages",
    "solve_times",
    "sweep_curves",
    "voltage_band",
    "worst_week",
]

_POINTS = 800  # longer runs are drawn by the day or the week


def _bins(run: Run) -> tuple[np.ndarray, Floats, str]:
    """Where the bins of a run's intervals start, their edges in days, and what to call their values."""
    days = style.day_numbers(run)
    width, called = (1, "daily") if np.ptp(days) < _POINTS else (7, "weekly")
    starts = np.flatnonzero(np.diff(days // width, prepend=-np.inf))
    if np.ptp(days) < 32:
        starts, called = np.arange(len(days)), ""
    return starts, np.maximum.accumulate(np.r_[days[starts], days[-1] + run.step_h / 24]), called


def _last_again(values: Floats) -> Floats:
    return np.r_[values, values[-1]]


def voltage_band(results: Results, controller: str | None = None, ax: Axes | None = None) -> Axes:
    """The range of all bus voltages over time, with the limits."""
    ax, run = style.axes_for(ax), style.run_of(results, controller)
    starts, edges, _ = _bins(run)
    low = _last_again(np.fmin.reduceat(run.intervals.vm_min_pu.to_numpy(), starts))
    high = _last_again(np.fmax.reduceat(run.intervals.vm_max_pu.to_numpy(), starts))
    ax.fill_between(edges, low, high, step="post", color=appearance.colour_of(results, run.name), linewidth=0)
    style.draw_limit(ax, results, "vm_min_pu")
    style.draw_limit(ax, results, "vm_max_pu")
    style.time_axis(ax, edges[0], edges[-1])
    style.name_run(ax, run)
    ax.set_ylabel("Voltage (pu)")
    return ax


def phase_voltages(results: Results, controller: str | None = None, ax: Axes | None = None) -> Axes:
    """The highest and the lowest voltage of each phase over time, on an unbalanced grid."""
    ax, run, phases = style.axes_for(ax), style.run_of(results, controller), appearance.phases_of(results)
    (starts, edges, _), lines = _bins(run), []
    for phase in phases:
        for key, extreme in (("vm_max_pu", np.fmax), ("vm_min_pu", np.fmin)):
            values = _last_again(extreme.reduceat(run.intervals[f"phase_{phase}_{key}"].to_numpy(), starts))
            lines += ax.step(
                edges, values, where="post", color=appearance.PHASE_COLOURS[phase], linewidth=0.8
            )
    style.draw_limit(ax, results, "vm_min_pu")
    style.draw_limit(ax, results, "vm_max_pu")
    style.time_axis(ax, edges[0], edges[-1])
    style.name_run(ax, run)
    style.legend(ax, lines[::2], [f"phase {phase}" for phase in phases], side="right")
    ax.set_ylabel("Voltage (pu)")
    return ax


def in_feed(results: Results, ax: Axes | None = None) -> Axes:
    """What the renewables could feed in, and what they did under each controller."""
    ax, runs = style.axes_for(ax), results.recorded()
    lines: list[Artist] = []
    longest = max(runs.values(), key=lambda run: len(run.intervals))
    for run in (longest, *runs.values()):
        starts, edges, called = _bins(run)
        p_mw = run.intervals.available_mw - run.intervals.curtailed_mw * bool(lines)
        mean_mw = _last_again(np.add.reduceat(p_mw.to_numpy(), starts) / np.diff(starts, append=len(p_mw)))
        if lines:
            lines += ax.step(
                edges, mean_mw, where="post", color=appearance.colour_of(results, run.name), linewidth=0.9
            )
        else:
            lines.append(ax.fill_between(edges, mean_mw, step="post", color=appearance.BACKDROP, linewidth=0))
            style.time_axis(ax, edges[0], edges[-1])
            ax.set_ylabel(f"In-feed (MW{f', {called} mean' if called else ''})")
    ax.set_ylim(bottom=0)
    style.legend(ax, lines, ["available", *runs])
    return ax


def curtailment(results: Results, by: By = "month", ax: Axes | None = None) -> Axes:
    """Curtailed energy by period, for the controllers that curtail."""
    ax, table = style.axes_for(ax), curtailed_mwh(results, by)
    periods = table.index.unique("period")
    names = [name for name in table.index.unique("controller") if table[name].any()]
    width, bars = 0.8 / max(len(names), 1), []
    for place, name in enumerate(names):
        left = periods.get_indexer(table[name].index) - 0.4 + place * width
        corners = [
            [(x, 0), (x, top), (x + width, top), (x + width, 0)]
            for x, top in zip(left, table[name], strict=True)
        ]
        bars.append(
            ax.add_collection(PolyCollection(corners, color=appearance.colour_of(results, name), linewidth=0))
        )
    every = -(-len(periods) // 12)
    labels = periods if by != "month" else pd.to_datetime(periods).strftime("%b %Y")
    one_year = by != "year" and periods[0][:4] == periods[-1][:4]
    labels = [
        label.replace(periods[0][:4], "").strip() if one_year else label.replace(" ", "\n")
        for label in labels
    ]
    style.label_x(ax, range(0, len(periods), every), labels[::every])
    ax.set(xlim=(-0.6, len(periods) - 0.4), ylim=(0, 1.05 * table.max() or 1), ylabel="Curtailed (MWh)")
    if bars:
        style.legend(ax, bars, names)
    return ax


def duration_curves(results: Results, quantity: str = "vm_max_pu", ax: Axes | None = None) -> Axes:
    """For how much of the time a column of `intervals` is at least as bad as each value."""
    ax, runs, lines = style.axes_for(ax), results.recorded(), []
    ax.set(ylabel=appearance.label_of(results, quantity), xlabel="Share of the time (%)", xlim=(-1, 100))
    for name, run in runs.items():
        values = np.sort(run.intervals[quantity].dropna().to_numpy())[:: 1 if "vm_min" in quantity else -1]
        # Dense at the start, where the rare and severe values are.
        rank = np.unique(
            (np.linspace(0, 1, min(len(values), 400)) ** 2 * (len(values) - 1)).round().astype(int)
        )
        lines += ax.plot(
            100 * rank / max(len(values) - 1, 1), values[rank], color=appearance.colour_of(results, name)
        )
    style.draw_limit(ax, results, quantity)
    style.legend(ax, lines, runs)
    return ax


def heat_map(
    results: Results,
    controller: str | None = None,
    quantity: str = "vm_max_pu",
    ax: Axes | None = None,
    *,
    colour_bar: bool = True,
) -> Axes:
    """A column of `intervals` by day and local hour, on one colour scale for all controllers."""
    ax, run, label = (
        style.axes_for(ax),
        style.run_of(results, controller),
        appearance.label_of(results, quantity),
    )
    days, slots = style.day_numbers(run) + 1e-7, max(1, min(96, round(24 / run.step_h)))
    first, lowest_is_worst = int(days[0]), "vm_min" in quantity
    cells = np.full((slots, int(days[-1]) - first + 1), np.nan)
    place = (days % 1 * slots).astype(int), days.astype(int) - first
    (np.fmin if lowest_is_worst else np.fmax).at(cells, place, run.intervals[quantity].to_numpy())
    every = pd.concat([other.intervals[quantity] for other in results.recorded().values()])
    image = ax.imshow(
        cells,
        cmap="viridis_r" if lowest_is_worst else "viridis",
        vmin=every.min(),
        vmax=every.max(),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        interpolation_stage="rgba",
        extent=(first, first + cells.shape[1], 0, 24),
    )
    if colour_bar:
        ax.figure.colorbar(image, cax=ax.inset_axes((1.015, 0, 0.015, 1)), label=label.replace(" (", "\n("))
    style.time_axis(ax, first, first + cells.shape[1])
    ax.set(yticks=(0, 12, 24), ylabel="Hour")
    style.name_run(ax, run)
    return ax


def worst_week_start(results: Results) -> float:
    """The local Monday, in matplotlib's days, of the week with most violations and curtailment in any run."""
    epoch, weeks, scores = dates.date2num(np.datetime64("1970-01-05")), [], []
    for run in results.recorded().values():
        rows = run.intervals
        trouble = (violating(rows) | ~rows.converged).to_numpy(float)
        loss_mw = np.nan_to_num(rows.loss_mw.to_numpy())  # decides where nothing is violated
        scores.append(
            trouble + (rows.curtailed_mw.to_numpy() > 0) + 1e-6 * loss_mw / (abs(loss_mw).max() or 1)
        )
        weeks.append((style.day_numbers(run) - epoch) // 7)
    week = np.concatenate(weeks).astype(int)
    return epoch + 7.0 * (week.min() + np.bincount(week - week.min(), np.concatenate(scores)).argmax())


def worst_week(results: Results, quantity: str = "in_feed_mw", ax: Axes | None = None) -> Axes:
    """The worst week under each controller: "in_feed_mw", "charging_mw", or a column of `intervals`."""
    ax, runs, monday, lines = style.axes_for(ax), results.recorded(), worst_week_start(results), []
    derived = {
        "in_feed_mw": ("In-feed (MW)", "available_mw", "curtailed_mw", -1),
        "charging_mw": ("Charging (MW)", "ev_mw", "battery_mw", 1),
    }
    stored = quantity, quantity, 0
    label, first, second, sign = derived.get(quantity) or (appearance.label_of(results, quantity), *stored)
    shown = []
    for name, run in runs.items():
        days = style.day_numbers(run)
        week = (days >= monday) & (days < monday + 7)
        rows = run.intervals[week]
        lines += ax.step(
            days[week],
            rows[first] + sign * rows[second],
            where="post",
            color=appearance.colour_of(results, name),
            linewidth=1,
        )
        shown += [*days[week][:1], *days[week][-1:] + run.step_h / 24]
    style.draw_limit(ax, results, quantity)
    style.time_axis(ax, min(shown), max(shown))
    style.legend(ax, lines, runs)
    ax.set_ylabel(label)
    return ax


def solve_times(results: Results, ax: Axes | None = None) -> Axes:
    """The distribution of each controller's time in the intervals in which it solved something."""
    ax, lines, names, share = style.axes_for(ax), [], [], np.linspace(0, 100, 201)
    for name, run in results.recorded().items():
        seconds = run.intervals.controller_seconds[run.intervals.solves > 0]
        if len(seconds):
            # Logarithms on a plain axis: a log axis would need mathtext, which is slow to load.
            lines += ax.plot(
                np.log10(np.percentile(1e3 * seconds.clip(1e-7), share)),
                share,
                color=appearance.colour_of(results, name),
            )
            names.append(name)
    if lines:
        decades = np.arange(np.floor(ax.get_xlim()[0]), np.ceil(ax.get_xlim()[1]) + 1)
        style.label_x(ax, decades, [f"{10**decade:g}" for decade in decades])
        style.legend(ax, lines, names)
    ax.set(xlabel="Time in an interval with a solve (ms)", ylabel="Share done (%)", ylim=(0, 101))
    return ax


def sweep_curves(table: pd.DataFrame, metric: str = "curtailed_percent", ax: Axes | None = None) -> Axes:
    """A sweep's metric over its first key: the mean over seeds, with its 95 % confidence interval."""
    ax, found, handles = style.axes_for(ax), curves(table, metric), []
    colours, key = appearance.colours(table.controller.unique()), table.columns[0]
    values = pd.Index(table[key].unique())
    numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
    for place, (controller, curve) in enumerate(found.values()):
        x = curve.index if numeric else values.get_indexer(curve.index)
        marker = "osD^v<>"[place % 7]
        handles.append(
            ax.errorbar(
                x,
                curve["mean"],
                curve.high - curve["mean"],
                color=colours[controller],
                marker=marker,
                markersize=4,
                capsize=3,
                linestyle="-" if numeric else "",
            )
        )
    if not numeric:
        style.label_x(ax, range(len(values)), [style.plain(value) for value in values])
    ax.set(xlabel=style.plain(key), ylabel=metric)
    ax.legend(handles, [" " + style.plain(name) for name in found], frameon=False)
    return ax
