"""The grid drawn as a map, coloured by violations."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba

from simgrid.results.metrics.phases import whole_elements
from simgrid.results.metrics.worst import worst_elements
from simgrid.results.places import Place, neighbours_of, node_positions
from simgrid.results.plots import style
from simgrid.results.store.runs import Results

_LABELLED = 3  # of the worst buses


def grid_map(results: Results, controller: str | None = None, ax: Axes | None = None) -> Axes:
    """Buses and branches, coloured by the hours in which they violate a limit, with the worst buses named.

    On an unbalanced grid each has the hours of its worst phase, or of its unbalance if those are more.
    """
    ax, run = style.axes_for(ax), style.run_of(results, controller, "voltages")
    buses, branches = whole_elements(results, "buses"), whole_elements(results, "branches")
    rankings = worst_elements(results)
    ranked = rankings.buses.loc[run.name]
    buses["hours"] = ranked.hours
    branches["hours"] = rankings.branches.loc[run.name].hours if "loadings" in run.tables else 0.0
    buses, branches = buses.sort_values("hours"), branches[branches.in_service].sort_values("hours")

    position = node_positions(neighbours_of(buses, branches), buses)
    branches = branches[branches.from_node.isin(list(position)) & branches.to_node.isin(list(position))]
    scale = ScalarMappable(
        Normalize(0, max(buses.hours.max(), branches.hours.max(), 0) or 1), colormaps["plasma_r"]
    )

    def paint(hours: pd.Series) -> np.ndarray:
        return np.where(hours.to_numpy()[:, None] > 0, scale.to_rgba(hours.to_numpy()), to_rgba("#B4B4B4"))

    ends = zip(branches.from_node, branches.to_node, strict=True)
    lines, width = [(position[a], position[b]) for a, b in ends], np.where(branches.hours > 0, 4.0, 1.0)
    ax.add_collection(LineCollection(lines, colors=paint(branches.hours), linewidths=width, zorder=1))
    size = float(np.clip(3000 / len(buses), 4, 60))
    for shown, shape, area in ((buses[~buses.is_slack], "o", size), (buses[buses.is_slack], "s", 60)):
        if len(shown):
            x, y = np.array([position[node] for node in shown.node]).T
            ax.scatter(x, y, area, paint(shown.hours), marker=shape, edgecolors="#444444", linewidths=0.4)
    if len(overloaded := branches[branches.hours > 0]):  # a transformer has next to no length on a map
        middles = np.mean(
            [[position[node] for node in overloaded[end]] for end in ("from_node", "to_node")], axis=0
        )
        x, y = middles.T
        ax.scatter(x, y, max(size, 45), paint(overloaded.hours), marker="D", edgecolors="white", zorder=3)
    ax.figure.colorbar(scale, cax=ax.inset_axes((1.015, 0, 0.015, 1)), label="Hours in violation")
    worst = ranked[:_LABELLED].dropna(subset="vm_pu")
    drawn = [*position.values(), *(((a[0] + b[0]) / 2, (a[1] + b[1]) / 2) for a, b in lines)]
    _label(ax, worst, [position[node] for node in buses.node[worst.index]], drawn)
    style.name_run(ax, run)
    ax.set_axis_off()
    return ax


def _label(ax: Axes, worst: pd.DataFrame, places: list[Place], drawn: list[Place]) -> None:
    """Name these buses, each in the nearest spot that hides least of what is drawn, and no other label."""
    ax.autoscale_view()
    width_pt, height_pt = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    taken = ax.transLimits.transform(drawn[:: 1 + len(drawn) // 2000])
    spots = np.dstack(np.meshgrid(np.linspace(0, 1, 41), np.linspace(0.03, 0.97, 21))).reshape(-1, 2)
    labels: list[tuple[np.ndarray, np.ndarray]] = []  # centre and half the size, as shares of the axes
    for (name, row), place in zip(worst.iterrows(), places, strict=True):
        text = f"Bus {style.plain(name)}: {row.vm_pu:.3f} pu" + f", {row.hours:,.6g} h" * bool(row.hours)
        half = np.array([(2.5 * len(text) + 6) / width_pt, 9 / height_pt])  # a letter is some 5 pt wide
        hidden = (abs(spots[:, None] - taken) < half).all(axis=2).sum(axis=1)
        clashes = sum((abs(spots - centre) < half + 0.7 * other).all(axis=1) for centre, other in labels)
        sticks_out = abs(spots[:, 0] - 0.5) > 0.53 - half[0]
        gap = (abs(spots - ax.transLimits.transform(place)) - half / 2) * [width_pt / height_pt, 1]
        spot = spots[np.argmin(1e4 * (clashes + sticks_out) + hidden + np.hypot(*gap.T))]
        labels.append((spot, half))
        pointer = {"arrowstyle": "-", "linewidth": 0.5, "shrinkB": 4}
        ax.annotate(
            text,
            place,
            spot,
            textcoords="axes fraction",
            ha="center",
            va="center",
            size=8.5,
            arrowprops=pointer,
        )
