"""The grid drawn with networkx, coloured by violations."""

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba

from simgrid.results.metrics.violations import branch_metrics, bus_metrics
from simgrid.results.plots import style
from simgrid.results.store.runs import Results


def grid_map(results: Results, controller: str | None = None, ax: Axes | None = None) -> Axes:
    """Buses and branches, coloured by the hours in which they violate a limit."""
    ax, run = style.axes_for(ax), style.run_of(results, controller, "voltages")
    buses, branches = results.elements("buses"), results.elements("branches")
    by_bus = bus_metrics(results).loc[run.name].groupby("bus").sum()
    buses["hours"] = (by_bus.overvoltage_intervals + by_bus.undervoltage_intervals) * run.step_h
    branches["hours"] = 0.0
    if "loadings" in run.tables:
        branches["hours"] = (
            branch_metrics(results).loc[run.name].overload_intervals.groupby("branch").sum() * run.step_h
        )
    buses, branches = buses.sort_values("hours"), branches[branches.in_service].sort_values("hours")

    graph = nx.Graph()
    graph.add_nodes_from(buses.node)
    graph.add_edges_from(zip(branches.from_node, branches.to_node, strict=True))
    position = node_positions(graph, buses)
    branches = branches[branches.from_node.isin(list(position)) & branches.to_node.isin(list(position))]
    scale = ScalarMappable(
        Normalize(0, max(buses.hours.max(), branches.hours.max(), 0) or 1), colormaps["plasma_r"]
    )

    def paint(hours: pd.Series) -> np.ndarray:
        return np.where(hours.to_numpy()[:, None] > 0, scale.to_rgba(hours.to_numpy()), to_rgba("#B4B4B4"))

    ends = list(zip(branches.from_node, branches.to_node, strict=True))
    width = np.where(branches.hours > 0, 4.0, 1.0)
    nx.draw_networkx_edges(graph, position, ends, width, paint(branches.hours), ax=ax)
    size = float(np.clip(3000 / len(buses), 4, 60))
    for shown, shape, area in ((buses[~buses.is_slack], "o", size), (buses[buses.is_slack], "s", 60)):
        if len(shown):
            colour = paint(shown.hours)
            nx.draw_networkx_nodes(
                graph,
                position,
                list(shown.node),
                area,
                colour,
                shape,
                ax=ax,
                edgecolors="#444444",
                linewidths=0.4,
            )
    if len(overloaded := branches[branches.hours > 0]):  # a transformer has next to no length on a map
        middles = np.mean(
            [[position[node] for node in overloaded[end]] for end in ("from_node", "to_node")], axis=0
        )
        x, y = middles.T
        ax.scatter(x, y, max(size, 45), paint(overloaded.hours), marker="D", edgecolors="white", zorder=3)
    ax.figure.colorbar(scale, cax=ax.inset_axes((1.015, 0, 0.015, 1)), label="Hours in violation")
    style.name_run(ax, run)
    ax.set_axis_off()
    return ax


def node_positions(graph: nx.Graph, buses: pd.DataFrame) -> dict[int, tuple[float, float]]:
    """The file's coordinates if every bus has them, otherwise a tree that grows away from the slacks."""
    if buses[["x", "y"]].notna().all(axis=None) and buses.x.nunique() > 1:
        position = dict(zip(buses.node, zip(buses.x, buses.y, strict=True), strict=True))
        for node in set(graph) - set(position):  # star points and open line ends lie among their neighbours
            if near := [position[other] for other in graph[node] if other in position]:
                position[node] = tuple(np.mean(near, axis=0))
        return position
    position, row = {}, 0
    for root in [*buses.node[buses.is_slack], *graph]:
        if root not in position:
            tree = nx.bfs_tree(graph, root)
            depth = nx.shortest_path_length(tree, root)
            for node in nx.dfs_postorder_nodes(tree, root):
                below = [position[child][1] for child in tree[node]]
                position[node] = depth[node], (below[0] + below[-1]) / 2 if below else row
                row -= not below
    return position
