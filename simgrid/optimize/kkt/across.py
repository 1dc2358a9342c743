"""The arrowhead solver across processes (Kardoš, Algorithm 1).

Each process eliminates all that only it holds. That leaves a dense Schur complement on the unknowns that it
has in common with others. These matrices are added in pairs, up a binary tree over the ranks, and an unknown
is eliminated as soon as all its holders have been added. Under outages all processes hold the same unknowns,
so this is the paper's sum and one factorisation by the first process. In a plan only neighbours in time do,
and it is cyclic reduction: the depth grows with the logarithm of the processes, and no matrix grows at all.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from simgrid._arrays import Bools, Floats, Ints
from simgrid.optimize.interior_point.overlap import Overlap
from simgrid.optimize.interior_point.program import Layout
from simgrid.optimize.kkt.arrowhead import ArrowheadSolver
from simgrid.optimize.kkt.protocol import KktMatrix


class Junction:
    """A node of the tree: it adds two Schur complements and eliminates the unknowns that end there.

    With E the eliminated unknowns and K the kept, it passes on S_KK − S_KE·S_EE⁻¹·S_EK.
    """

    def __init__(self, ours: Ints, theirs: Ints, ends_here: Bools) -> None:
        """The unknowns of both sides by their numbers, and by number whether one may be eliminated."""
        both = np.union1d(ours, theirs)
        order = np.argsort(~ends_here[both], kind="stable")
        self._places = [np.argsort(order)[np.searchsorted(both, side)] for side in (ours, theirs)]
        self._size, self._count = len(both), int(ends_here[both].sum())
        self.kept, self.negative = both[order[self._count :]], 0

    def factor(self, *sides: Floats) -> Floats:
        """From the matrices of both sides, that of the kept unknowns. Counts the `negative` eigenvalues."""
        matrix, count = np.zeros((self._size, self._size)), self._count
        for place, side in zip(self._places, sides, strict=True):
            matrix[np.ix_(place, place)] += side
        if not count:
            return matrix
        # Pivoting goes by size, and the diagonal spans fifty orders of magnitude.
        diagonal = np.abs(matrix.diagonal()[:count])
        self._scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        scaled = (matrix[:count, :count] * self._scale * self._scale[:, None]).T
        # Bunch and Kaufman's LDLᵀ gives the inertia: each of its 2×2 pivots has an eigenvalue of each sign.
        factor, pivot, _ = lapack.dsytrf(scaled, lower=True, lwork=64 * count)
        self.negative = int(np.sum((factor.diagonal() < 0) & (pivot > 0)) + np.sum(pivot < 0) // 2)
        self._lu = lapack.dgetrf(scaled, overwrite_a=True)[:2]  # LAPACK's solves with LU are much quicker
        self._response = self._solved(matrix[:count, count:])
        return matrix[count:, count:] - matrix[count:, :count] @ self._response

    def forward(self, *sides: Floats) -> Floats:
        """From the right-hand sides of both sides, that of the kept unknowns."""
        values, count = np.zeros(self._size), self._count
        for place, side in zip(self._places, sides, strict=True):
            values[place] += side
        if not count:
            return values
        self._partial = self._solved(values[:count, None])[:, 0]
        return values[count:] - values[:count] @ self._response

    def backward(self, kept: Floats) -> list[Floats]:
        """From the solution of the kept unknowns, those of both sides."""
        values = np.concatenate([self._partial - self._response @ kept, kept]) if self._count else kept
        return [values[place] for place in self._places]

    def _solved(self, columns: Floats) -> Floats:
        scale = self._scale[:, None]
        return scale * lapack.dgetrs(*self._lu, scale * columns)[0] if columns.size else columns.copy()


class Tree:
    """The `Outer` of one process: its way up the tree, on which it takes in others or hands over to one."""

    def __init__(self, layout: Layout, overlap: Overlap) -> None:
        self._processes, rows, variables = overlap.processes, overlap.rows, overlap.variables
        self.rows, self.variables = rows.index, variables.index - layout.size
        first, last = np.append(rows.first, variables.first), np.append(rows.last, variables.last)
        held, rank = np.append(rows.number, len(rows.first) + variables.number), self._processes.rank
        # By level: the distance between partners, the junction here if any, and whom to hand over to.
        self._levels: list[tuple[int, Junction | None, int | None]] = []
        for level in range((self._processes.size - 1).bit_length()):
            distance, junction = 2**level, None
            parent = rank - distance if rank % (2 * distance) == distance else None
            for theirs in self._processes.deliver(held, parent):
                junction = Junction(held, theirs, (first >= rank) & (last < rank + 2 * distance))
                held = junction.kept
            self._levels.append((distance, junction, parent))

    @property
    def negative(self) -> int:
        """The negative eigenvalues that this process's junctions have found."""
        return sum(junction.negative for _, junction, _ in self._levels if junction)

    @np.errstate(all="ignore")  # a singular matrix gives NaN, which the driver deals with
    def factor(self, schur: Floats) -> None:
        """As in `Outer`: up the tree."""
        for _, junction, parent in self._levels:
            theirs = self._processes.deliver(schur, parent)
            if junction:
                schur = junction.factor(schur, *theirs)

    @np.errstate(all="ignore")
    def solve(self, values: Floats) -> None:
        """As in `Outer`: up the tree with the right-hand side, and down again with the solution."""
        ours = values
        for _, junction, parent in self._levels:
            theirs = self._processes.deliver(ours, parent)
            if junction:
                ours = junction.forward(ours, *theirs)
        for distance, junction, _ in reversed(self._levels):
            if junction:
                ours, handed = junction.backward(ours)
                self._processes.deliver(handed, self._processes.rank + distance)
            else:
                ours = (self._processes.deliver(None, None) or [ours])[0]
        values[:] = ours


class AcrossSolver:
    """A `KktSolver` of the sum of all processes' matrices. Right-hand sides add up in the same way."""

    def __init__(
        self,
        layout: Layout,
        border: sparse.csc_array,
        overlap: Overlap,
        low_memory: bool = False,
        threads: int | None = None,
    ) -> None:
        self._processes, self._tree = overlap.processes, Tree(layout, overlap)
        self.own = ArrowheadSolver(layout, border, low_memory, threads, self._tree)
        self.front_size = int(self._processes.max(self.own.front_size))

    def factor(self, matrix: KktMatrix) -> None:
        """As in `KktSolver`."""
        self.own.factor(matrix)

    def solve(self, x: Floats, y: Floats) -> None:
        """As in `KktSolver`. Every copy of an unknown gets its solution."""
        self.own.solve(x, y)

    def inertia(self) -> int:
        """Of the whole matrix: the sum over all processes and junctions (Haynsworth)."""
        return int(self._processes.sum(self.own.inertia() + self._tree.negative))
