"""What is connected to what: supplied nodes, islands and the graph."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from simgrid._arrays import Bools, Floats, Ints
from simgrid.grid.model import Grid

if TYPE_CHECKING:
    import networkx as nx


class Supply(NamedTuple):
    """The part of a grid that a slack feeds."""

    node: Bools
    branch: Bools
    generator: Bools
    angle_rad: Floats  # the slack's angle carried through the phase shifts: where solvers start


def closed_branches(grid: Grid) -> Bools:
    """Branches in service between nodes in service."""
    branches, node_on = grid.branches, grid.nodes.in_service
    return branches.in_service & node_on[branches.from_node] & node_on[branches.to_node]


def supply(grid: Grid) -> Supply:
    """Find what has a path to a slack. An island without one is dead."""
    branches, generators, count = grid.branches, grid.generators, len(grid.nodes)
    closed = closed_branches(grid)
    start, end = branches.from_node[closed], branches.to_node[closed]
    links = _links(grid, start, end)

    gain_rad = {}  # from one node to the next; most grids have no phase shift, and need none of this
    if (shift_rad := branches.shift_rad[closed]).any():
        for a, b, shift in zip(start.tolist(), end.tolist(), shift_rad.tolist(), strict=True):
            gain_rad[a, b], gain_rad[b, a] = -shift, shift
    live, angle_rad = np.zeros(count, bool), np.zeros(count)
    slacks = generators.is_slack & generators.in_service & grid.nodes.in_service[generators.node]
    for root, root_rad in zip(generators.node[slacks], generators.va_set_rad[slacks], strict=True):
        if not live[root]:
            order, parent = csgraph.breadth_first_order(links, root, directed=False)
            live[order] = True
            angle_rad[order] = root_rad
            if gain_rad:
                for node, above in zip(order[1:].tolist(), parent[order[1:]].tolist(), strict=True):
                    angle_rad[node] = angle_rad[above] + gain_rad[above, node]
    return Supply(
        node=live,
        branch=closed & live[branches.from_node],
        generator=generators.in_service & live[generators.node],
        angle_rad=angle_rad,
    )


def graph(grid: Grid) -> "nx.MultiGraph":
    """The nodes and closed branches; an edge's key is the branch's row."""
    import networkx as nx

    network = nx.MultiGraph()
    network.add_nodes_from(range(len(grid.nodes)))
    for row in np.flatnonzero(closed_branches(grid)).tolist():
        network.add_edge(int(grid.branches.from_node[row]), int(grid.branches.to_node[row]), key=row)
    return network


def feeders(grid: Grid) -> Ints:
    """Per node, its feeder's number: a feeder is all that is connected without passing a transformer."""
    lines = grid.branches.take(closed_branches(grid) & ~grid.branches.is_transformer)
    links = _links(grid, lines.from_node, lines.to_node)
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def _links(grid: Grid, start: Ints, end: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(start)), (start, end)), shape=(len(grid.nodes), len(grid.nodes)))
