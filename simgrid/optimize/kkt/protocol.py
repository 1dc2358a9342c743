"""What the interior-point driver asks of a linear solver: factor, solve, inertia."""

from typing import NamedTuple, Protocol

from simgrid._arrays import Floats, Ints

# On the diagonal, this takes a fixed variable or a dropped row out of the system, and keeps the pattern.
RIGID = 1e40


class KktMatrix(NamedTuple):
    """[[curvature + diag(primal), Jᵀ], [J, diag(dual)]], with J the blocks' Jacobian plus A."""

    curvature: Floats  # tiles
    jacobian: Floats  # tiles
    primal: Floats
    dual: Floats


class Outer(Protocol):
    """Unknowns of the border that other processes hold too, and the solver of their common system.

    The arrowhead solver eliminates everything else. It calls each method exactly once in its own method of
    that name, even if there are no such unknowns here. Their order is `rows`, then `variables`.
    """

    @property
    def rows(self) -> Ints:
        """Equality rows of the border, counted among all rows."""

    @property
    def variables(self) -> Ints:
        """Columns of the border matrix."""

    def factor(self, schur: Floats) -> None:
        """Take this process's dense, symmetric share of the Schur complement on these unknowns."""

    def solve(self, vector: Floats) -> None:
        """Overwrite this process's share of the right-hand side with the common solution."""


class KktSolver(Protocol):
    """A solver for all KKT matrices of one layout and border."""

    def factor(self, matrix: KktMatrix) -> None:
        """Factor a matrix for the solves that follow."""

    def solve(self, x: Floats, y: Floats) -> None:
        """Overwrite the right-hand side with the solution. A singular matrix gives NaN."""

    def inertia(self) -> int:
        """The number of negative eigenvalues of the matrix last factored."""
