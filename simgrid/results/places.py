"""Where each node lies on a map of the grid."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

Place = tuple[float, float]


def neighbours_of(buses: pd.DataFrame, branches: pd.DataFrame) -> dict[int, list[int]]:
    """For each node, those that these branches join it to."""
    graph: dict[int, list[int]] = {node: [] for node in buses.node}
    for one, other in zip(branches.from_node, branches.to_node, strict=True):
        graph.setdefault(one, []).append(other)
        graph.setdefault(other, []).append(one)
    return graph


def has_coordinates(buses: pd.DataFrame) -> bool:
    """Whether the grid's file places every bus."""
    return bool(buses[["x", "y"]].notna().all(axis=None) and buses.x.nunique() > 1)


def node_positions(graph: Mapping[int, Iterable[int]], buses: pd.DataFrame) -> dict[int, Place]:
    """The file's coordinates if every bus has them, otherwise a tree that grows away from the slacks."""
    if has_coordinates(buses):
        position = dict(zip(buses.node, zip(buses.x, buses.y, strict=True), strict=True))
        for node in set(graph) - set(position):  # star points and open line ends lie among their neighbours
            if near := [position[other] for other in graph[node] if other in position]:
                position[node] = tuple(np.mean(near, axis=0))
        return position
    import networkx as nx  # slow to import, and only needed here

    position, row, network = {}, 0, nx.Graph(graph)
    for root in [*buses.node[buses.is_slack], *graph]:
        if root not in position:
            tree = nx.bfs_tree(network, root)
            depth = nx.shortest_path_length(tree, root)
            for node in nx.dfs_postorder_nodes(tree, root):
                below = [position[child][1] for child in tree[node]]
                position[node] = depth[node], (below[0] + below[-1]) / 2 if below else row
                row -= not below
    return position
