"""Box plots of each bus's voltage."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from simgrid._arrays import Bools, Floats
from simgrid.results import appearance
from simgrid.results.metrics.phases import has_phases
from simgrid.results.metrics.violations import bus_metrics
from simgrid.results.plots import style
from simgrid.results.store.runs import Results, Run

_MOST_BOXES = 120
_MOST_LABELS = 12
_QUARTILE_SAMPLE = 8000


def _five_numbers(run: Run, wanted: Bools) -> list[Floats]:
    """Per wanted bus: the exact extremes, and between them the quartiles of an even sample of intervals."""
    stride, per_day = -(-len(run.intervals) // _QUARTILE_SAMPLE), round(24 / run.step_h)
    while math.gcd(stride, 7 * per_day or 1) > 1:  # so that it meets every time of the week
        stride += 1
    lows, highs, samples = [], [], []
    for values in run._arrays("voltages"):
        lows.append(np.fmin.reduce(values, axis=1)[wanted])
        highs.append(np.fmax.reduce(values, axis=1)[wanted])
        samples.append(values[:, ::stride][wanted])
    ordered = np.sort(np.hstack(samples))  # NaN goes last
    last = (np.count_nonzero(ordered == ordered, axis=1) - 1).clip(0)
    quartiles = np.take_along_axis(ordered, np.rint(np.outer(last, [0.25, 0.5, 0.75])).astype(int), axis=1)
    return [np.fmin.reduce(lows), *quartiles.T, np.fmax.reduce(highs)]


def bus_boxes(results: Results, controller: str | None = None, ax: Axes | None = None) -> Axes:
    """Each bus's voltage: quartiles, median and full range. Large grids show their most extreme buses.

    An unbalanced grid has a box per bus and phase, coloured by phase.
    """
    ax, run = style.axes_for(ax), style.run_of(results, controller, "voltages")
    buses = every_bus = pd.Index(results.study["elements"]["buses"]["name"])
    if len(buses) > _MOST_BOXES:
        extremes = bus_metrics(results).groupby("bus")
        off_nominal = np.fmax(extremes.vm_max_pu.max() - 1, 1 - extremes.vm_min_pu.min())
        buses = buses[buses.isin(off_nominal.nlargest(_MOST_BOXES // 2).index)]
    low, lower, median, upper, high = _five_numbers(run, every_bus.isin(buses))
    x, colour, half = np.arange(len(buses)), [appearance.colour_of(results, run.name)], 0.35
    if has_phases(results):
        colour = [appearance.PHASE_COLOURS[phase] for phase in results.elements("buses").phase[buses]]
        phases = appearance.phases_of(results)
        patches = [Patch(color=appearance.PHASE_COLOURS[phase]) for phase in phases]
        style.legend(ax, patches, [f"phase {phase}" for phase in phases], side="right")
    ax.vlines(x, low, high, color=colour, linewidth=0.8)
    corners = np.dstack([x[:, None] + [-half, -half, half, half], np.c_[lower, upper, upper, lower]])
    ax.add_collection(PolyCollection(list(corners), color=colour, linewidth=0))
    ax.hlines(median, x - half, x + half, color=appearance.LIMIT, linewidth=0.8)
    style.draw_limit(ax, results, "vm_min_pu")
    style.draw_limit(ax, results, "vm_max_pu")
    labels = [style.plain(bus)[:12].rstrip("\\") for bus in buses]
    every = -(-len(buses) // min(_MOST_LABELS, 90 // (max(map(len, labels)) + 1)))
    style.label_x(ax, x[::every], labels[::every])
    ax.set(xlim=(-1, len(buses)), ylabel="Voltage (pu)")
    ax.set_xlabel("Bus and phase" if has_phases(results) else "Bus")
    style.name_run(ax, run)
    return ax
