"""The primal-dual driver, which all six methods and every optimal power flow run through."""

import logging
from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Floats
from simgrid.optimize.arrowhead import ArrowheadSolver
from simgrid.optimize.direct import DirectSolver
from simgrid.optimize.kkt import KktSolver
from simgrid.optimize.line_search import InteriorStepper
from simgrid.optimize.memory import require_memory
from simgrid.optimize.newton import NewtonSystem
from simgrid.optimize.non_interior import NonInteriorStepper
from simgrid.optimize.options import Options
from simgrid.optimize.program import Layout, Point, Program
from simgrid.optimize.residuals import Problem, State
from simgrid.optimize.starts import Guess, cold_start, warm_start
from simgrid.optimize.vectors import largest

_ROW_LENIENCY = 1e3  # the cost of missing an equality row by one, beside the sides' `leniency`
_FEASIBLE = 1e-6
_SETTLING_SHIFT = 1e-5
_FRONT_PER_BLOCK = 500

_log = logging.getLogger(__name__)


class Status(StrEnum):
    OPTIMAL = "optimal"  # a local optimum
    INFEASIBLE = "infeasible"  # a local minimum of the violation, which isn't zero
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"


class Solution(NamedTuple):
    """Unless the status is optimal, this is only where the search ended."""

    status: Status
    objective: float
    iterations: int
    x: Floats
    y: Floats  # in the objective's own units, as is z
    z: Floats  # per side
    room: Floats  # per side, bound − q(x): negative where it is violated, inf where there is none
    missing: Floats  # per equality row, g + A·x − rhs
    scale: float  # by which the objective was multiplied

    @property
    def guess(self) -> Guess:
        return Guess(self.x, self.y, self.z)


class InteriorPoint:
    """Solves programmes of one layout and border, and keeps what it can between them."""

    def __init__(self, layout: Layout, border: sparse.csc_array, options: Options) -> None:
        self._layout, self._border, self._options = layout, border, options
        self._kkt = choose_kkt(layout, border, options)

    def solve(self, program: Program, guess: Guess | None = None, restore: bool = True) -> Solution:
        """Run the method; if it stalls, restore feasibility or find that it can't be, and run it again."""
        problem, options = Problem(program), self._options
        start = cold_start(problem, options.start) if guess is None else warm_start(problem, guess)
        status, state, iterations = _run(problem, self._kkt, options, start, options.max_iterations)
        if status is Status.STALLED and restore:
            status, x, spent = self._restore(program, options.max_iterations - iterations)
            iterations += spent
            if status is Status.OPTIMAL:
                problem = Problem(replace(program, x_start=x, scale=problem.scale))
                careful = replace(options, method="pd", barrier="monotone", step="separate")
                start = warm_start(
                    problem, Guess(x, program.y_start / problem.scale, np.zeros(len(problem.bound)), 1e-2)
                )
                status, state, spent = _run(
                    problem, self._kkt, careful, start, options.max_iterations - iterations
                )
                iterations += spent
            else:
                state = problem.evaluate(start._replace(x=x))
        x, y, _, z = state.point
        room = problem.bound - np.concatenate([state.evaluation.h, -x, x])
        y, z = y / problem.scale, z[: len(room)] / problem.scale
        objective = state.objective / problem.scale
        return Solution(status, objective, iterations, x, y, z, room, state.residuals.equality, problem.scale)

    def _restore(self, program: Program, budget: int) -> tuple[Status, Floats, int]:
        """Minimise the weighted 1-norm of the violations, with a faint pull towards the start."""
        rows, count = len(program.rhs), len(program.lower)
        border, kkt = self._elastic
        limits = len(program.limit)
        hard = program.penalty == np.inf
        weight = np.where(hard, program.leniency, 1e-3)
        none, infinite = np.zeros(2 * rows), np.full(2 * rows, np.inf)
        pull = np.stack([-1e-7 * program.x_start, np.full(count, 0.5e-7)])
        elastic = replace(
            program,
            border=border,
            cost=np.hstack([pull, [none + _ROW_LENIENCY, none]]),
            lower=np.concatenate([program.lower, none]),
            upper=np.concatenate([program.upper, np.where(np.isnan(np.tile(program.rhs, 2)), 0.0, np.inf)]),
            penalty=np.concatenate([weight[: limits + count], infinite, weight[limits + count :], infinite]),
            x_start=np.concatenate([program.x_start, none]),
            y_start=np.zeros(rows),
            scale=0.1,
        )
        problem = Problem(elastic)
        options = replace(self._options, method="pc", start="A", step="separate", barrier=None)
        status, state, iterations = _run(problem, kkt, options, cold_start(problem, "A"), budget)
        x = state.point.x[:count]
        original = Problem(program)
        room = original.bound - np.concatenate([state.evaluation.h, -x, x])
        slack = state.point.x[count:]
        worst = max(-room[hard].min(initial=0.0), largest(slack[:rows] - slack[rows:]))
        if worst <= _FEASIBLE and status is not Status.ITERATION_LIMIT:
            return Status.OPTIMAL, x, iterations
        return Status.INFEASIBLE if status is Status.OPTIMAL else status, x, iterations

    @cached_property
    def _elastic(self) -> tuple[sparse.csc_array, KktSolver]:
        """The border with two more variables per row, by which the row may be missed."""
        identity = sparse.eye_array(self._border.shape[0], format="csc")
        border = sparse.hstack([self._border, identity, -identity], format="csc")
        return border, choose_kkt(self._layout, border, self._options)


def _run(
    problem: Problem, kkt: KktSolver, options: Options, start: Point, budget: int
) -> tuple[Status, State, int]:
    stepper = NonInteriorStepper(problem) if options.method == "nip" else InteriorStepper(problem, options)
    state, shift, tolerance = problem.evaluate(start), 0.0, options.tolerance
    best, best_at, least_shift = np.inf, 0, 0.0
    for iteration in range(budget + 1):
        errors = stepper.errors(state)
        gap_wanted = max(tolerance * abs(state.objective), 1e-4 * tolerance * problem.pairs)
        _log.debug(
            "%d: objective %.9g, primal %.1e, dual %.1e, gap %.1e",
            iteration,
            state.objective / problem.scale,
            *errors,
        )
        if errors.primal <= 0.1 * tolerance and errors.dual <= 10 * tolerance and errors.gap <= gap_wanted:
            return Status.OPTIMAL, state, iteration
        if state.objective < -1e12 and largest(state.point.x) > 1e9:
            return Status.UNBOUNDED, state, iteration
        error = sum(errors)
        if error < 0.5 * best:
            best, best_at = error, iteration
        if not error < np.inf or largest(state.point.y) > 1e12 or iteration > best_at + 60:
            return Status.STALLED, state, iteration
        if iteration == budget:
            break
        system = NewtonSystem(problem, kkt, state, *stepper.slopes(state, errors, gap_wanted))
        # Once only feasibility is missing, a growing shift stops the drift along flat valleys.
        is_settling = errors.gap <= 2 * gap_wanted and errors.dual <= 10 * tolerance
        least_shift = min(max(10 * least_shift, _SETTLING_SHIFT), 1.0) if is_settling else least_shift / 100
        is_factored = system.factor(least_shift, shift, options.curvature == "inertia")
        following = stepper.advance(system) if is_factored else None
        if following is None:
            return Status.STALLED, state, iteration + 1
        state, shift = following, system.shift if system.shift > least_shift else shift
    return Status.ITERATION_LIMIT, state, budget


def choose_kkt(layout: Layout, border: sparse.csc_array, options: Options) -> KktSolver:
    """The arrowhead solver, unless a few blocks with many ports make its fronts dearer than all else."""
    if options.kkt == "direct":
        return DirectSolver(layout, border)
    arrowhead = ArrowheadSolver(layout, border, options.low_memory, options.threads)
    if (
        options.kkt is None
        and not options.low_memory
        and arrowhead.front_size > _FRONT_PER_BLOCK * layout.blocks
    ):
        return DirectSolver(layout, border)
    if layout.blocks > 1:
        require_memory(arrowhead.memory_bytes(), options)
    return arrowhead
