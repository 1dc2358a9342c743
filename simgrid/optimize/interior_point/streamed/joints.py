"""The Schur complement on the rows that join parts. Its factors are the only ones that are kept."""

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.optimize.interior_point.streamed.parts import Part
from simgrid.optimize.kkt.fronts import factor_fronts, front_work, plan_fronts, solve_fronts


class Joints:
    """A chain of fronts, to which each part is what a block is to the arrowhead solver's own."""

    def __init__(self, parts: list[Part]) -> None:
        numbers, none = [part.joint_numbers for part in parts], np.zeros(0, np.int64)
        unknown = np.concatenate(numbers)
        self.count, self._ones = int(unknown.max(initial=-1)) + 1, np.ones(len(unknown))
        if self.count:
            block = np.repeat(np.arange(len(parts)), [len(own) for own in numbers])
            port = np.concatenate([np.arange(len(own)) for own in numbers])
            self._fronts = plan_fronts(self.count, len(parts), (block, port, unknown), (none, none), none)
            self._work = front_work(self._fronts, self.count)

    def add(self, part: int, schur: Floats) -> None:
        """Take in a part's Schur complement on its joint rows. Parts come in their order, from the first."""
        if self.count:
            factor_fronts(
                self._fronts, part, part + 1, -schur[None], self._ones, np.zeros(0), self._work, True
            )

    def inertia(self) -> int:
        """The negative pivots, once all parts are in."""
        return int(np.count_nonzero(self._work.inverse_pivots < 0)) if self.count else 0

    def solved(self, vector: Floats) -> Floats:
        """The solution for the sum of the parts' right-hand sides."""
        solution = vector.copy()
        for forwards in (True, False) if self.count else ():
            solve_fronts(self._fronts, self._work, forwards, solution)
        return solution


class Handover:
    """The `Outer` of one part's solver: it holds the part's Schur complement, and a solution found before."""

    schur: Floats
    solution: Floats

    def __init__(self, rows: Ints) -> None:
        self.rows, self.variables = rows, np.zeros(0, np.int64)

    def factor(self, schur: Floats) -> None:
        """As in `Outer`."""
        self.schur = schur

    def solve(self, vector: Floats) -> None:
        """As in `Outer`."""
        vector[:] = self.solution
