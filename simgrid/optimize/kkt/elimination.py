"""The symbolic analysis of one block: pivot order, fill, and the paths of the ports."""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from simgrid._arrays import Ints
from simgrid.kernels.compiling import kernel

ANYWHERE, FIRST, LAST = -1, -2, -3


class Elimination(NamedTuple):
    """The factor's 4×4 tiles: one pivot per site, then those below the diagonal, by column."""

    site: Ints  # by pivot
    pivot: Ints  # by site
    column_start: Ints  # by pivot, the first of its tiles below the diagonal
    tile_pivot: Ints  # by tile, the pivot of its row
    target: Ints  # by tile of the pattern, the factor's tile that holds it or its transpose
    updates: Ints  # for each column and each pair of its tiles in turn, the tile that their product changes
    depth: Ints  # by pivot, its distance from the root of the elimination tree


class Ports(NamedTuple):
    """Equality rows of a block that the border touches. L⁻¹eₚ is nonzero only from p up to the root."""

    pivot: Ints
    component: Ints  # 2 or 3: the row's place in its tile
    path_start: Ints  # where L⁻¹eₚ is kept, root first
    shared: Ints  # the number of pivots that its path has in common with the previous port's


def analyse(count: int, rows: Ints, columns: Ints, follows: Ints) -> Elimination:
    """Order the sites by approximate minimum degree, but for `follows`, and find the fill."""
    upper = rows <= columns
    dominant = np.where(rows == columns, float(count), 0.5)[upper]
    graph = sparse.csc_matrix((dominant, (rows[upper], columns[upper])), shape=(count, count))
    site = np.asarray(qdldl.Solver(graph, upper=True).factors()[2], np.int64)
    turn = np.argsort(site) + count * (follows == LAST) - count * (follows == FIRST)
    site = np.argsort(np.where(follows >= 0, turn[follows.clip(0)] + 0.5, turn), kind="stable")
    pivot = np.argsort(site)

    row, column = np.maximum(pivot[rows], pivot[columns]), np.minimum(pivot[rows], pivot[columns])
    by_row = np.argsort(row)
    parent, seen, cursor = np.full(count, -1), np.full(count, -1), np.zeros(count, np.int64)
    _walk_fill(row[by_row], column[by_row], parent, seen, cursor, np.empty(0, np.int64))
    column_start = count + np.concatenate([[0], np.cumsum(cursor)])
    tile_pivot = np.arange(column_start[-1])
    updates = np.empty(int((cursor * (cursor + 1) // 2).sum()), np.int64)
    seen[:] = -1
    _walk_fill(row[by_row], column[by_row], parent, seen, column_start[:-1].copy(), tile_pivot)

    order = Elimination(site, pivot, column_start, tile_pivot, np.empty_like(row), updates, seen)
    _map_tiles(order, row, column)
    return order


@kernel
def _walk_fill(row: Ints, column: Ints, parent: Ints, seen: Ints, cursor: Ints, tile_pivot: Ints) -> None:
    """Row i of L is the union of the tree paths from its entries up to i. Counts them, or lists them."""
    for k in range(len(row)):
        i, j = row[k], column[k]
        while j != i and seen[j] != i:
            seen[j] = i
            if len(tile_pivot):
                tile_pivot[cursor[j]] = i
            cursor[j] += 1
            if parent[j] < 0:
                parent[j] = i
            j = parent[j]


@kernel
def _map_tiles(order: Elimination, row: Ints, column: Ints) -> None:
    """Fill in `target`, `updates` and `depth`, once the fill is known."""
    start, below = order.column_start, order.tile_pivot
    for k in range(len(row)):
        tile = row[k] if row[k] == column[k] else start[column[k]]
        while below[tile] != row[k]:
            tile += 1
        order.target[k] = tile
    count = 0
    for k in range(len(order.site)):
        for right in range(start[k], start[k + 1]):
            order.updates[count], tile = below[right], start[below[right]]
            count += 1
            for left in range(right + 1, start[k + 1]):
                while below[tile] != below[left]:
                    tile += 1
                order.updates[count] = tile
                count += 1
    for k in range(len(order.site) - 1, -1, -1):
        order.depth[k] = order.depth[below[start[k]]] + 1 if start[k] < start[k + 1] else 0


def trace_ports(order: Elimination, rows: Ints) -> tuple[Ports, Ints]:
    """The ports at these rows of a block, sorted by their paths, and each row's place among them."""
    pivot = order.pivot[rows // 2]
    length = order.depth[pivot] + 1
    paths = np.full((len(rows), length.max(initial=1)), -1)
    _list_paths(order, pivot, paths)
    by_path = np.lexsort(paths.T[::-1])
    paths, length = paths[by_path], length[by_path]
    shared = np.zeros(len(rows), np.int64)
    shared[1:] = ((paths[1:] == paths[:-1]) & (paths[1:] >= 0)).sum(axis=1)
    path_start = np.concatenate([[0], np.cumsum(4 * length)])
    return Ports(pivot[by_path], 2 + rows[by_path] % 2, path_start, shared), np.argsort(by_path)


@kernel
def _list_paths(order: Elimination, pivot: Ints, paths: Ints) -> None:
    """For each port, the pivots from the root of the elimination tree down to its own."""
    for port in range(len(pivot)):
        k = pivot[port]
        for depth in range(order.depth[k], -1, -1):
            paths[port, depth] = k
            if depth:
                k = order.tile_pivot[order.column_start[k]]
