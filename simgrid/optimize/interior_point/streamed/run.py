"""The predictor-corrector method as three sweeps over the parts of a programme per iteration.

1. *Survey*: the errors, the joint rows' Schur complement, and their right-hand side for the predictor.
2. *Predict*: the predictor, which gives μ, and the joint rows' right-hand side for the corrector.
3. *Correct*: the step and its lengths. Each round of refinement, which is rare, takes two more sweeps.

These are the ordinary driver's steps, but for the rounding of Δs and Δz to single precision. Where that
driver would turn to its line search or restore feasibility, this gives up and leaves the programme to it.
"""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Floats
from simgrid._cores import default_threads
from simgrid.optimize.interior_point.memory import chunks_per_part, is_streamed
from simgrid.optimize.interior_point.newton import shifts
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Point, Program
from simgrid.optimize.interior_point.progress import JAMMED, Progress
from simgrid.optimize.interior_point.residuals import Errors, Problem
from simgrid.optimize.interior_point.starts import Guess, cold_start, warm_start
from simgrid.optimize.interior_point.streamed.joints import Joints
from simgrid.optimize.interior_point.streamed.parts import Part, cut
from simgrid.optimize.interior_point.streamed.storage import Shelf
from simgrid.optimize.interior_point.streamed.visits import Outcome, Survey, Visitor
from simgrid.optimize.interior_point.vectors import largest, total, total_product
from simgrid.optimize.kkt.threads import share, share_in_order

T = TypeVar("T")

_FRACTION = 0.995  # α₀, as in `line_search`
_PATIENCE = 15  # iterations without progress, after which the ordinary driver would hold μ
_REFINEMENTS = 3
_PARTS_PER_THREAD = 8  # at least, since each thread holds all that belongs to one part

_log = logging.getLogger(__package__)


class Optimum(NamedTuple):
    """The fields of the driver's `Solution`, after its status."""

    objective: float
    iterations: int
    x: Floats
    y: Floats
    z: Floats
    room: Floats
    missing: Floats
    scale: float


def solve_streamed(program: Program, options: Options, guess: Guess | None) -> Optimum | int:
    """The optimum, or the iterations that were spent without finding it; none if this isn't for `program`."""
    is_plain = program.overlap.processes.size == 1 and program.penalty.min() == np.inf
    if not (is_plain and is_streamed(program.layout, program.layout.blocks, options)):
        return 0
    parts = cut(program, chunks_per_part(program.layout))
    return 0 if parts is None else _Run(program, parts, options, guess).finish()


class _Run:
    """One solve. Sums are taken part by part in their order, so threads don't change them."""

    def __init__(self, program: Program, parts: list[Part], options: Options, guess: Guess | None) -> None:
        self._program, self._parts, self._options, self._joints = program, parts, options, Joints(parts)
        self._threads = max(min(options.threads or default_threads(), len(parts) // _PARTS_PER_THREAD), 1)
        sizes = np.array([self._size_up(part) for part in parts])
        priced, slopes = sizes[:, 3:].sum(axis=0)
        self._scale = program.scale or float(priced / slopes if priced else 1.0)  # as in `Problem`
        lengths = sizes[:, :3].astype(np.int64)
        self._pairs = max(int(lengths[:, 2].sum()), 1)
        self._points, self._steps = Shelf(lengths), Shelf(lengths, np.float32)
        self._visitors = [
            Visitor(program, self._scale, parts, self._points, self._steps) for _ in range(self._threads)
        ]
        for k, part in enumerate(parts):
            problem = Problem(part.program(program, self._scale))
            if guess is None:
                point = cold_start(problem, options.start)
            else:
                own = part.of_variables(guess.x), part.of_rows(guess.y), guess.z[part.side_places(program)]
                point = warm_start(problem, Guess(*own, guess.mu))
            self._points.put(k, point, problem.present)

    def _size_up(self, part: Part) -> tuple[float, ...]:
        """A part's variables, rows and limited sides, and the count and 1-norm of its costs' slopes."""
        problem = Problem(part.program(self._program, 1.0))
        cost, x = problem.cost, problem.x_start
        slope = problem.free * sum((power + 1) * row * x**power for power, row in enumerate(cost))
        return len(x), len(problem.rows), problem.present.sum(), int(np.count_nonzero(slope)), total(slope)

    def finish(self) -> Optimum | int:
        """Iterate to the optimum, or give up and return the iterations."""
        progress, last_shift = Progress(self._options.tolerance, self._pairs), 0.0
        most_violation, best, least_mean, idle = np.inf, np.inf, np.inf, 0
        for iteration in range(self._options.max_iterations + 1):
            shift = progress.coming_shift()
            survey = self._survey(shift)
            dual = survey.stationarity / max(survey.multipliers / len(self._program.rhs), 1.0)
            errors, mean = Errors(survey.primal, dual, survey.gap), survey.gap / self._pairs
            objective = survey.objective / self._scale
            _log.debug("%d: objective %.9g, primal %.1e, dual %.1e, gap %.1e", iteration, objective, *errors)
            progress.observe(errors, survey.objective, 0.0, partial(float, survey.steepest))
            if progress.is_optimal:
                return self._optimum(objective, iteration)

            # The tests by which `Barrier` and `InteriorStepper` leave their free mode.
            error, idle = errors.primal + errors.dual + mean, idle + 1
            if error < 0.9 * best:
                best, idle = error, 0
            if mean < 0.5 * least_mean and error < 1e2 * best:
                least_mean, idle = mean, 0
            most_violation = most_violation if iteration else 1e4 * max(survey.violation, 1.0)
            is_jammed = errors.primal > 1e-5 and survey.largest_multiplier > JAMMED
            is_lost = is_jammed or idle >= _PATIENCE or not survey.violation < most_violation
            if is_lost or progress.is_stalled or iteration == self._options.max_iterations:
                break

            for candidate in shifts(progress.least_shift, last_shift):
                if candidate != shift:
                    shift, survey = candidate, self._survey(candidate)
                if survey.negative == len(self._program.rhs):
                    break
            else:
                break
            last_shift = shift if shift > progress.least_shift else last_shift
            self._step(survey, shift, 0.1 * progress.gap_wanted / self._pairs)
        return iteration

    def _survey(self, shift: float) -> Survey:
        """The first sweep. Returns the sum of all parts, with the joint rows taken into its scalars."""
        surveys = share_in_order(
            lambda k, thread: self._visitors[thread].survey(k, shift),
            lambda k, thread: self._joints.add(k, self._visitors[thread].handover.schur),
            len(self._parts),
            self._threads,
        )
        every = Survey._make(zip(*surveys, strict=True))  # each field for all parts
        residual, y = self._joined(every.residual), np.zeros(self._joints.count)
        for k, part in enumerate(self._parts):
            y[part.joint_numbers] = self._points.stored(k).y[part.joint_rows]
        return Survey(
            objective=_sum(every.objective),
            primal=_most(every.primal, residual),
            equality=_most(every.equality, residual),
            stationarity=_most(every.stationarity),
            violation=_sum(every.violation) + total(residual),
            gap=_sum(every.gap),
            gap_of_residuals=_sum(every.gap_of_residuals) + total_product(residual, y),
            multipliers=_sum(every.multipliers),
            largest_multiplier=_most(every.largest_multiplier),
            steepest=_most(every.steepest),
            negative=int(_sum(every.negative)) + self._joints.inertia(),
            residual=residual,
            right_side=self._joined(every.right_side),
        )

    def _step(self, survey: Survey, shift: float, least_mu: float) -> None:
        """The other sweeps, with Mehrotra's μ as in `Barrier`, and the move to the next iterate."""
        solved = self._joints.solved
        ahead = self._sweep(partial(Visitor.predict, shift=shift, solution=solved(survey.right_side)))
        primal, dual = np.min([(one.primal, one.dual) for one in ahead], axis=0)
        change = np.sum([one.products for one in ahead], axis=0) @ [primal, dual, primal * dual]
        sigma = min(1 + change / survey.gap, 1.0) ** 2 if survey.gap else 0.0
        mu = max(sigma * max(survey.gap, survey.gap_of_residuals) / self._pairs, least_mu)
        weight, fraction = min(1.0, 10 * primal * dual), max(_FRACTION, 1 - max(mu, 1e-5))

        right_side = survey.right_side + self._joined(
            mu * one.centring + weight * one.second_order for one in ahead
        )
        outcomes = self._sweep(
            partial(
                Visitor.correct,
                shift=shift,
                solution=solved(right_side),
                mu=mu,
                weight=weight,
                fraction=fraction,
            )
        )
        before, enough = np.inf, max(1e-4 * max(survey.stationarity, survey.equality), 1e-10)
        for _ in range(_REFINEMENTS):
            if not enough < (error := self._error(outcomes)) < 0.3 * before:
                break
            solution, before = (
                solved(self._joined(self._sweep(partial(Visitor.left_over, shift=shift)))),
                error,
            )
            outcomes = self._sweep(partial(Visitor.refine, shift=shift, solution=solution, fraction=fraction))

        primal, dual = np.min([(one.primal, one.dual) for one in outcomes], axis=0)
        for k in range(len(self._parts)):
            point, step = self._points.stored(k), self._steps.stored(k)
            for values, length, direction in zip(point, (primal, dual, primal, dual), step, strict=True):
                values += np.multiply(length, direction, dtype=float)

    def _error(self, outcomes: list[Outcome]) -> float:
        return _most([one.error for one in outcomes], self._joined(one.residual for one in outcomes))

    def _sweep(self, visit: Callable[[Visitor, int], T]) -> list[T]:
        return share(lambda k, thread: visit(self._visitors[thread], k), len(self._parts), self._threads)

    def _joined(self, terms: Iterable[Floats]) -> Floats:
        """The sum over all parts of a vector by joint row."""
        whole = np.zeros(self._joints.count)
        for part, own in zip(self._parts, terms, strict=True):
            whole[part.joint_numbers] += own
        return whole

    def _optimum(self, objective: float, iterations: int) -> Optimum:
        """The iterate as vectors of the whole programme. What they replace is dropped first."""
        program, scale, sides = self._program, self._scale, len(self._program.penalty)
        del self._visitors, self._steps
        x, y, z = np.empty(len(program.lower)), np.empty(len(program.rhs)), np.zeros(sides)
        for k, part in enumerate(self._parts):
            point = self._points.get(k, Problem(part.program(program, scale)).present, 1.0)
            x[part.variable_places()], y[part.row_places()] = point.x, point.y / scale
            z[part.side_places(program)] = point.z / scale
        del self._points, point
        room, missing = np.empty(sides), np.zeros(len(y))
        for part in self._parts:
            problem, own = Problem(part.program(program, scale)), part.of_variables(x)
            none = np.zeros(len(problem.bound))
            state = problem.evaluate(Point(own, np.zeros(len(problem.rows)), none, none))
            room[part.side_places(program)] = problem.bound - np.concatenate([state.evaluation.h, -own, own])
            missing[part.row_places()] += state.residuals.equality
        return Optimum(objective, iterations, x, y, z, room, missing, scale)


def _sum(values: ArrayLike) -> float:
    return float(np.sum(values))


def _most(*values: ArrayLike) -> float:
    """The largest magnitude; NaN if any is."""
    return largest(np.hstack(values))
