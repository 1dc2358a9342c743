"""The direct KKT solver: one sparse LDLᵀ of the whole matrix, by QDLDL."""

import numpy as np
import qdldl
from scipy import sparse

from simgrid._arrays import Floats
from simgrid.optimize.interior_point.program import Layout
from simgrid.optimize.kkt.protocol import KktMatrix

# QDLDL doesn't pivot, so it needs a quasi-definite matrix; refinement takes the shift out again.
_SHIFT = 1e-8


class DirectSolver:
    """Knows nothing of blocks, and orders the unknowns by approximate minimum degree."""

    def __init__(self, layout: Layout, border: sparse.csc_array) -> None:
        pattern, width = layout.pattern, len(layout.lanes)
        self._variables = layout.size + border.shape[1]
        size = self._variables + border.shape[0]
        block = np.arange(layout.padded_blocks).reshape(-1, 1, width)
        row = layout.index(block, (2 * pattern.tile_row[:, None] + np.arange(4) // 2).reshape(-1, 1)).ravel()
        column = layout.index(
            block, (2 * pattern.tile_column[:, None] + np.arange(4) % 2).reshape(-1, 1)
        ).ravel()
        self._above = np.flatnonzero(row <= column)
        entries = border.tocoo()
        self._border_values = entries.data
        rows = np.concatenate([row[self._above], column, layout.size + entries.col, np.arange(size)])
        columns = np.concatenate(
            [column[self._above], self._variables + row, self._variables + entries.row, np.arange(size)]
        )
        keys, self._slot = np.unique(columns * size + rows, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._upper = sparse.csc_matrix((np.zeros(len(keys)), keys % size, starts), shape=(size, size))
        self._ldl: qdldl.Solver | None = None

    def factor(self, matrix: KktMatrix) -> None:
        """As in `KktSolver`. A zero pivot leaves no factors."""
        diagonal = matrix.primal + _SHIFT, matrix.dual - _SHIFT
        values = [matrix.curvature[self._above], matrix.jacobian, self._border_values, *diagonal]
        self._upper.data = np.bincount(self._slot, np.concatenate(values))
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(self._upper, upper=True)
            else:
                self._ldl.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            self._ldl = None

    def solve(self, x: Floats, y: Floats) -> None:
        """As in `KktSolver`."""
        both = np.concatenate([x, y])
        both = both * np.nan if self._ldl is None else self._ldl.solve(both)
        x[:], y[:] = both[: self._variables], both[self._variables :]

    def inertia(self) -> int:
        """The negative entries of D, or 0 without factors."""
        return 0 if self._ldl is None else int(np.count_nonzero(self._ldl.factors()[1] < 0))
