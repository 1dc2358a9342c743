"""The sparsity pattern that Y, the Jacobian and their LU factors share."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from simgrid._arrays import Bools, Indices, Ints
from simgrid.kernels.references import by_reference

# Taking the feeders in turn, and not one after the other, lets the processor overlap their chains of
# dependent steps. On larger grids that would cost more in cache misses than it saves.
_INTERLEAVED_UP_TO = 1000


@by_reference
class Pattern(NamedTuple):
    """Compressed rows with room for fill-in. Conductors keep their numbers; rows are sorted by `order`."""

    order: Indices  # the conductors, as they are eliminated
    start: Indices  # row i is start[i] ≤ k < start[i + 1]: first L, then the diagonal, then U
    diagonal: Indices
    column: Indices


def elimination_pattern(count: int, rows: Ints, columns: Ints) -> Pattern:
    """Order a matrix with entries at these places for little fill, and find those of its factors."""
    lower, order = _minimum_degree(_links(count, rows, columns))
    if count <= _INTERLEAVED_UP_TO:
        by_height = np.argsort(_heights(lower), kind="stable")
        lower, order = lower[by_height][:, by_height], order[by_height]
    return _with_fill(lower, order)


def pattern_by_node(node: Ints, rows: Ints, columns: Ints, has_device: Bools) -> Pattern:
    """The same for conductors, which are eliminated node by node; `has_device` is per node.

    Dead ends and chains without devices go first. The iteration then never visits them, which on a
    feeder with few customers per pole leaves a tenth of the work.
    """
    node_order = _passive_first(_links(len(has_device), node[rows], node[columns]), has_device)
    order = np.argsort(np.argsort(node_order)[node], kind="stable")
    member = sparse.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))
    links = (_links(len(node), rows, columns) + member @ member.T)[order][:, order]  # devices join any two
    later = sparse.csr_array(sparse.triu(links, 1))
    filled = _rows_as_sets(later)
    for neighbours in filled:
        if neighbours:
            parent = min(neighbours)
            filled[parent] |= neighbours - {parent}
    above = np.repeat(np.arange(len(node)), [len(neighbours) for neighbours in filled])
    below = np.array([rank for neighbours in filled for rank in neighbours], np.int64)
    return _with_fill(sparse.csr_array((np.ones(len(above)), (below, above)), shape=links.shape), order)


def places_in(pattern: Pattern, rows: Ints, columns: Ints) -> Ints:
    """Where the entries (row, column) lie among the pattern's."""
    count = len(pattern.order)
    keys = np.repeat(np.arange(count), np.diff(pattern.start)) * count + pattern.column
    by_key = np.argsort(keys)
    return by_key[np.searchsorted(keys[by_key], rows * count + columns)]


def _links(count: int, rows: Ints, columns: Ints) -> sparse.csr_array:
    """Ones at these places, at their mirror images and on the diagonal."""
    every = np.arange(count)
    places = np.r_[rows, columns, every], np.r_[columns, rows, every]
    links = sparse.csr_array((np.ones(len(places[0])), places), shape=(count, count))
    links.data[:] = 1.0
    return links


def _rows_as_sets(matrix: sparse.csr_array) -> list[set[int]]:
    columns = matrix.indices.tolist()
    return [set(columns[first:last]) for first, last in pairwise(matrix.indptr.tolist())]


def _minimum_degree(links: sparse.csr_array) -> tuple[sparse.csc_matrix, Ints]:
    """The pattern of L, by rank, and the order."""
    stand_in = sparse.diags(np.diff(links.indptr) + 1.0) - links  # the same pattern, positive definite
    lower, _, order = qdldl.Solver(sparse.csc_matrix(stand_in)).factors()
    lower.data[:] = 1.0
    return lower, order


def _heights(lower: sparse.csc_matrix) -> list[int]:
    """Per rank, its height in the elimination tree. Any order by rising height has the same fill."""
    heights = [0] * lower.shape[0]
    for rank, later in enumerate(_rows_as_sets(sparse.csr_array(lower.T))):
        if later:
            heights[min(later)] = max(heights[min(later)], heights[rank] + 1)
    return heights


def _passive_first(links: sparse.csr_array, has_device: Bools) -> Ints:
    """Nodes without devices while they have one neighbour, then two; then the rest by minimum degree."""
    neighbours = {node: row - {node} for node, row in enumerate(_rows_as_sets(links))}
    order: list[int] = []
    for most in (1, 2):
        waiting = deque(neighbours)
        while waiting:
            node = waiting.popleft()
            if node in neighbours and not has_device[node] and len(neighbours[node]) <= most:
                order.append(node)
                others = neighbours.pop(node)
                for other in others:
                    neighbours[other] = (neighbours[other] | others) - {node, other}
                waiting.extend(others)
    rest = np.array(list(neighbours), np.int64)
    if len(rest):
        pairs = np.array([(a, b) for a in neighbours for b in neighbours[a]], np.int64).reshape(-1, 2)
        rest = rest[_minimum_degree(_links(len(rest), *np.searchsorted(rest, pairs).T))[1]]
    return np.r_[np.array(order, np.int64), rest]


def _with_fill(lower: sparse.csr_array, order: Ints) -> Pattern:
    count = len(order)
    filled = sparse.csr_array(lower + lower.T + sparse.identity(count))[np.argsort(order)]
    filled.sort_indices()
    column = order[filled.indices]
    diagonal = np.flatnonzero(column == np.repeat(np.arange(count), np.diff(filled.indptr)))
    return Pattern(*(part.astype(np.uint32) for part in (order, filled.indptr, diagonal, column)))
