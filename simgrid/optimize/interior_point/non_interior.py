"""Torres's non-interior continuation method (section 5.3).

Complementarity is the equation ψ(s, z) = s + z − √(s² + z² + 2μ) = 0, whose solutions have s, z > 0 and
s·z = μ. The iterates need not be positive, so there is no ratio test.
"""

import numpy as np

from simgrid._arrays import Floats
from simgrid.optimize.interior_point.newton import NewtonSystem
from simgrid.optimize.interior_point.program import Point
from simgrid.optimize.interior_point.residuals import Errors, Problem, State, moved


class NonInteriorStepper:
    """Takes the steps of one run of nip."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._mu, self._sigma, self._length = np.inf, 0.2, 1.0
        self._merits: list[float] = []

    def errors(self, state: State) -> Errors:
        """A negative slack is a violated limit, and a negative multiplier a wrong sign."""
        primal, dual, gap = self._problem.errors(state)
        overrun, wrong_sign = self._problem.processes.maxima(-state.point.s.min(), -state.point.z.min())
        return Errors(max(primal, overrun), max(dual, wrong_sign), gap)

    def slopes(self, state: State, errors: Errors, gap_wanted: float) -> tuple[Floats, Floats]:
        """Update μ by (5.38). The slopes are those of (5.26), times the square root."""
        pairs, (_, _, s, z) = self._problem.pairs, state.point
        if self._mu == np.inf:
            self._mu = max(self._sigma * errors.gap / pairs, 0.01)
        elif self._length > 0.3:
            wanted = max(self._sigma * errors.gap / pairs, 0.1 * self._mu)
            self._mu = max(min(wanted, 0.9 * self._mu), 0.1 * gap_wanted / pairs)
        self._sigma = max(0.99 * self._sigma, 0.1)
        root = self._root(state.point)
        # root − s loses every digit once s ≫ z, and this form of it doesn't.
        a = np.where(s > 0, (z**2 + 2 * self._mu) / (root + np.abs(s)), root - s)
        b = np.where(z > 0, (s**2 + 2 * self._mu) / (root + np.abs(z)), root - z)
        return a * self._problem.present, b

    def advance(self, system: NewtonSystem) -> State | None:
        """Newton's step (5.25) under the non-monotone Armijo rule (5.33)."""
        state = system.state
        step = system.refined(system.solve(-self._root(state.point) * self._psi(state.point)))
        self._merits = [*self._merits[-4:], self._merit(state)]
        for cuts in range(40):
            self._length = 0.7**cuts
            trial = self._problem.evaluate(moved(state.point, step, self._length, self._length))
            if self._merit(trial) <= max(self._merits) - 1e-4 * self._length * self._merits[-1]:
                return trial
        return None

    def _root(self, point: Point) -> Floats:
        return np.sqrt(point.s**2 + point.z**2 + 2 * self._mu)

    def _psi(self, point: Point) -> Floats:
        both, root = point.s + point.z, self._root(point)
        exact = np.where(both > 0, 2 * (point.s * point.z - self._mu) / (np.abs(both) + root), both - root)
        return exact * self._problem.present

    def _merit(self, state: State) -> float:
        """‖Ψ‖², (5.29)."""
        dual, equality, side = state.residuals
        parts = dual * self._problem.dual_weight(state), equality, side, self._psi(state.point)
        return self._problem.processes.sum(float(sum(part @ part for part in parts)))
