"""The sparsity pattern that Y, the Jacobian and their LU factors share."""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from simgrid._arrays import Complexes, Indices


class Pattern(NamedTuple):
    """Compressed rows with room for fill-in. Nodes keep their numbers; rows are sorted by `order`."""

    order: Indices  # the nodes, as they are eliminated
    start: Indices  # row i is start[i] ≤ k < start[i + 1]: first L, then the diagonal, then U
    diagonal: Indices
    column: Indices


def elimination_pattern(matrix: sparse.csr_array) -> Pattern:
    """Order a structurally symmetric matrix for little fill, and find where its factors have entries."""
    count = matrix.shape[0]
    links = sparse.csc_matrix((np.full(matrix.nnz, -1.0), matrix.indices, matrix.indptr), shape=matrix.shape)
    stand_in = links + sparse.diags(np.diff(matrix.indptr) + 1.0)  # the same pattern, positive definite
    lower, _, order = qdldl.Solver(stand_in.tocsc()).factors()
    lower.data[:] = 1.0
    by_rank = (lower + lower.T + sparse.identity(count)).tocsr()
    filled = by_rank[np.argsort(order)]
    filled.sort_indices()
    column = order[filled.indices]
    diagonal = np.flatnonzero(column == np.repeat(np.arange(count), np.diff(filled.indptr)))
    return Pattern(*(part.astype(np.uint32) for part in (order, filled.indptr, diagonal, column)))


def on_pattern(pattern: Pattern, matrix: sparse.csr_array) -> Complexes:
    """The matrix's entries in the pattern's order, with zeros for the fill-in."""
    rows = np.repeat(np.arange(len(pattern.order)), np.diff(pattern.start))
    return np.asarray(matrix[rows, pattern.column.astype(np.int64)], dtype=complex)
