"""The work on one part in each sweep. It starts from the stored iterate, and only small results outlast it.

Derivatives and factors are computed anew on every visit, as in Kardoš's BELTISTOSmem (section 4.3).
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.optimize.interior_point.line_search import reset_slacks
from simgrid.optimize.interior_point.newton import NewtonSystem
from simgrid.optimize.interior_point.program import Point, Program
from simgrid.optimize.interior_point.residuals import Problem, Residuals, State, moved, step_lengths
from simgrid.optimize.interior_point.streamed.joints import Handover
from simgrid.optimize.interior_point.streamed.parts import Part
from simgrid.optimize.interior_point.streamed.storage import Shelf
from simgrid.optimize.interior_point.vectors import largest, largest_product, total, total_product
from simgrid.optimize.kkt.arrowhead import ArrowheadSolver


class Survey(NamedTuple):
    """A part's share in the iterate's errors and in the predictor. Arrays are by joint row."""

    objective: float
    primal: float  # the largest residual of a side, or of a row that isn't joint
    equality: float  # the same of the rows alone
    stationarity: float
    violation: float  # the 1-norm of those residuals
    gap: float
    gap_of_residuals: float
    multipliers: float  # ‖y‖₁
    largest_multiplier: float
    steepest: float  # the largest derivative of a balance
    negative: int  # pivots
    residual: Floats
    right_side: Floats


class Prediction(NamedTuple):
    """A part's share in what the predictor would achieve, and in the corrector. Arrays are by joint row."""

    primal: float  # the longest steps
    dual: float
    products: Floats  # Δs·z, s·Δz and Δs·Δz, each summed
    centring: Floats  # the right-hand side for aim = 1
    second_order: Floats  # and for aim = −Δs·Δz


class Outcome(NamedTuple):
    """How far a part can follow the step, and how exactly the step solves its Newton equations."""

    primal: float
    dual: float
    error: float  # without the joint rows
    residual: Floats  # of the joint rows


class Visitor:
    """One thread's way of visiting parts. It keeps its KKT solver for as long as the parts are alike."""

    def __init__(
        self, program: Program, scale: float, parts: list[Part], points: Shelf, steps: Shelf
    ) -> None:
        self._program, self._scale, self._parts = program, scale, parts
        self._points, self._steps = points, steps
        self._solved: Part | None = None  # the part that the solver was made for
        self.handover: Handover

    def survey(self, k: int, shift: float) -> Survey:
        """Evaluate and factor a part. Its Schur complement is left in `handover`."""
        part, (problem, state) = self._parts[k], self._evaluated(k)
        (dual, equality, side), (_, y, s, z) = state.residuals, state.point
        reset_slacks(s, side[: len(problem.program.limit)])
        self._points.put(k, state.point, problem.present)
        system = self._factored(k, problem, state, shift)
        own, residual = _split(part, equality)
        return Survey(
            objective=state.objective,
            primal=max(largest(own), largest(side)),
            equality=largest(own),
            stationarity=largest_product(dual, problem.dual_weight(state)),
            violation=total(own) + total(side),
            gap=total_product(s, z),
            gap_of_residuals=total_product(own, y) + total_product(side, z),
            multipliers=total(y) - total(y[part.foreign_rows]),
            largest_multiplier=largest(y),
            steepest=largest(state.evaluation.jacobian),
            negative=self._kkt.inertia(),
            residual=residual,
            right_side=self._share(system, system.aim(0.0), state.residuals),
        )

    def predict(self, k: int, shift: float, solution: Floats) -> Prediction:
        """Store a part's predictor, given its `solution` on all joint rows."""
        problem, state = self._evaluated(k)
        system, point = self._factored(k, problem, state, shift, solution), state.point
        step = self._stored(k, problem, system.solve(system.aim(0.0)))
        second_order, none = step.s * step.z, Residuals(*(np.zeros(len(part)) for part in state.residuals))
        return Prediction(
            *step_lengths(point, step),
            products=np.array([np.sum(step.s * point.z), np.sum(point.s * step.z), np.sum(second_order)]),
            centring=self._share(system, problem.present, none),
            second_order=-self._share(system, second_order, none),
        )

    def correct(
        self, k: int, shift: float, solution: Floats, mu: float, weight: float, fraction: float
    ) -> Outcome:
        """Replace a part's predictor by the corrected step, Torres (4.9)."""
        problem, state = self._evaluated(k)
        system = self._factored(k, problem, state, shift, solution)
        step = system.solve(system.aim(mu, self._steps.get(k, problem.present, 0.0), weight))
        return self._outcome(k, system, step, fraction)

    def left_over(self, k: int, shift: float) -> Floats:
        """A part's share in the right-hand side of a round of iterative refinement."""
        problem, state = self._evaluated(k)
        system, step = self._factored(k, problem, state, shift), self._steps.get(k, problem.present, 0.0)
        return self._share(system, np.zeros(len(step.s)), system.left_over(step, state.residuals))

    def refine(self, k: int, shift: float, solution: Floats, fraction: float) -> Outcome:
        """Add that round's correction to a part's step."""
        problem, state = self._evaluated(k)
        system = self._factored(k, problem, state, shift, solution)
        step = self._steps.get(k, problem.present, 0.0)
        correction = system.solve(np.zeros(len(step.s)), system.left_over(step, state.residuals))
        return self._outcome(k, system, moved(step, correction, 1.0, 1.0), fraction)

    def _evaluated(self, k: int) -> tuple[Problem, State]:
        problem = Problem(self._parts[k].program(self._program, self._scale))
        return problem, problem.evaluate(self._points.get(k, problem.present, 1.0))

    def _factored(
        self, k: int, problem: Problem, state: State, shift: float, solution: Floats | None = None
    ) -> NewtonSystem:
        """A part's Newton system. With the `solution` on all joint rows, it can be solved."""
        part, before = self._parts[k], self._solved
        if not (
            before and before.border is part.border and np.array_equal(before.joint_rows, part.joint_rows)
        ):
            self._solved, self.handover = part, Handover(part.joint_rows)
            self._kkt = ArrowheadSolver(part.layout, part.border, threads=1, outer=self.handover)
        if solution is not None:
            self.handover.solution = solution[part.joint_numbers]
        system = NewtonSystem(problem, self._kkt, state, state.point.z, state.point.s)
        system.factor_with(shift)
        return system

    def _share(self, system: NewtonSystem, aim: Floats, residuals: Residuals) -> Floats:
        """A part's share in the joint rows' right-hand side, which is linear in `aim` and `residuals`."""
        dx, dy, _ = system.right_side(aim, residuals)
        return self._kkt.outer_share(dx, dy)

    def _stored(self, k: int, problem: Problem, step: Point) -> Point:
        """Store a step, and return it as it was rounded."""
        self._steps.put(k, step, problem.present)
        return self._steps.get(k, problem.present, 0.0)

    def _outcome(self, k: int, system: NewtonSystem, step: Point, fraction: float) -> Outcome:
        problem, state = system.problem, system.state
        left = system.left_over(step, state.residuals)
        own, residual = _split(self._parts[k], left.equality)
        error = max(largest_product(left.dual, problem.dual_weight(state)), largest(own))
        return Outcome(*step_lengths(state.point, self._stored(k, problem, step), fraction), error, residual)


def _split(part: Part, equality: Floats) -> tuple[Floats, Floats]:
    """Residuals with zeros at the joint rows, and the part's terms of those rows."""
    own = equality.copy()
    own[part.joint_rows] = 0.0
    return own, equality[part.joint_rows]
