"""What the interior-point driver asks of a linear solver: factor, solve, inertia."""

from typing import NamedTuple, Protocol

from simgrid._arrays import Floats

# On the diagonal, this takes a fixed variable or a dropped row out of the system, and keeps the pattern.
RIGID = 1e40


class KktMatrix(NamedTuple):
    """[[curvature + diag(primal), Jᵀ], [J, diag(dual)]], with J the blocks' Jacobian plus A."""

    curvature: Floats  # tiles
    jacobian: Floats  # tiles
    primal: Floats
    dual: Floats


class KktSolver(Protocol):
    """A solver for all KKT matrices of one layout and border."""

    def factor(self, matrix: KktMatrix) -> None:
        """Factor a matrix for the solves that follow."""

    def solve(self, x: Floats, y: Floats) -> None:
        """Overwrite the right-hand side with the solution. A singular matrix gives NaN."""

    def inertia(self) -> int:
        """The number of negative eigenvalues of the matrix last factored."""
