"""Hosting capacity on the map, and curtailment over size."""

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize

from simgrid.results.plots import style
from simgrid.results.plots.grid_map import node_positions

_LABELLED = 3  # of the buses with the least room
_GREY = "#B4B4B4"


def hosting_map(
    buses: pd.DataFrame, branches: pd.DataFrame, size_mw: pd.Series, ax: Axes | None = None
) -> Axes:
    """The grid with each bus coloured by `size_mw`; grey where there is no size or no limit."""
    ax = style.axes_for(ax)
    if "bus" in buses:  # an unbalanced grid has a row per phase
        buses = buses.drop_duplicates("bus").set_index("bus")
    buses = buses.assign(size_mw=size_mw.set_axis(size_mw.index.astype(str)))
    buses = buses.astype({"x": float, "y": float})
    ends = branches.loc[branches.in_service, ["from_node", "to_node"]].to_numpy().tolist()
    graph = nx.Graph()
    graph.add_nodes_from(buses.node)
    graph.add_edges_from(ends)
    position = node_positions(graph, buses)
    lines = [(position[a], position[b]) for a, b in ends if a in position and b in position]
    ax.add_collection(LineCollection(lines, colors=_GREY, linewidths=1, zorder=1))
    (x, y), area = np.array([position[node] for node in buses.node]).T, np.clip(4000 / len(buses), 5, 70)
    sized = np.isfinite(buses.size_mw).to_numpy()
    ax.scatter(x[~sized], y[~sized], area / 2, _GREY, zorder=2)
    if sized.any():
        values_mw = buses.size_mw[sized]
        is_wide = 0 < 20 * values_mw.min() < values_mw.max()
        dots = ax.scatter(
            x[sized], y[sized], area, values_mw, norm=LogNorm() if is_wide else Normalize(), zorder=3
        )
        title = {"firm_mw": "Firm", "flexible_mw": "Flexible"}.get(str(size_mw.name), "Hosting")
        ax.figure.colorbar(dots, ax=ax, label=f"{title} capacity (MW)")
        for rank, (bus, value_mw) in enumerate(values_mw.nsmallest(_LABELLED).items()):
            label, place = f"{style.plain(bus)}: {value_mw:.3g} MW", position[buses.node[bus]]
            pointer = {"arrowstyle": "-", "color": "#666666", "linewidth": 0.5}
            offset = -14, 14 + 12 * rank
            ax.annotate(
                label, place, offset, textcoords="offset points", ha="right", size=8, arrowprops=pointer
            )
    ax.set_axis_off()
    return ax


def hosting_curve(curve: pd.DataFrame, row: pd.Series, ax: Axes | None = None) -> Axes:
    """Curtailment over size at one bus, with its firm and flexible size marked."""
    ax = style.axes_for(ax)
    ax.plot(np.r_[0, curve.index], np.r_[0, curve.curtailed_percent], color="#0072B2")
    for name, size_mw in (("firm", row.firm_mw), ("flexible", row.flexible_mw)):
        if np.isfinite(size_mw):
            percent = float(np.interp(size_mw, curve.index, curve.curtailed_percent))
            ax.plot(size_mw, percent, "o", color="#0072B2", clip_on=False)
            label = f"{name}: {size_mw:.3g} MW"
            ax.annotate(label, (size_mw, percent), (-5, 7), textcoords="offset points", ha="right")
    ax.set(xlabel=f"Size at bus {style.plain(row.name)} (MW)", ylabel="Curtailed (% of its energy)")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    return ax
