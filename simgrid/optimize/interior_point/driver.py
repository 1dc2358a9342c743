"""The primal-dual driver, which all six methods and every optimal power flow run through."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.optimize.interior_point import restoration
from simgrid.optimize.interior_point.line_search import InteriorStepper
from simgrid.optimize.interior_point.memory import require_memory
from simgrid.optimize.interior_point.newton import NewtonSystem
from simgrid.optimize.interior_point.non_interior import NonInteriorStepper
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.overlap import WHOLE, Overlap
from simgrid.optimize.interior_point.program import Layout, Point, Program
from simgrid.optimize.interior_point.residuals import Errors, Problem, State
from simgrid.optimize.interior_point.starts import Guess, cold_start, warm_start
from simgrid.optimize.interior_point.vectors import largest
from simgrid.optimize.kkt.across import AcrossSolver
from simgrid.optimize.kkt.arrowhead import ArrowheadSolver
from simgrid.optimize.kkt.direct import DirectSolver
from simgrid.optimize.kkt.protocol import KktSolver

_FEASIBLE = 1e-6
_JAMMED = 1e6  # multipliers of this size, far from feasibility, mean that the steps have jammed
_PATIENCE = 60  # iterations in which the error must halve
_ACCEPTABLE_AFTER = 15  # iterations with the gap closed, after which stationarity may be 100 times coarser
_SETTLING_SHIFT = 1e-5
_LARGE_FRONT, _FRONT_PER_BLOCK = 250, 500

_log = logging.getLogger(__package__)


class Status(StrEnum):
    """How a solve ended."""

    OPTIMAL = "optimal"  # a local optimum
    INFEASIBLE = "infeasible"  # a local minimum of the violation, which isn't zero
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"


class Solution(NamedTuple):
    """Unless the status is optimal, this is only where the search ended.

    The vectors are this process's part of the programme; the scalars are those of the whole.
    """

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
        """This solution as the start of another solve."""
        return Guess(self.x, self.y, self.z)


class _Run(NamedTuple):
    status: Status
    state: State
    iterations: int  # with those of the runs before


class _JamWatch:
    """Ends a run whose multipliers grow while it gets no nearer to feasibility."""

    def __init__(self, problem: Problem) -> None:
        self._is_soft = problem.is_soft
        self._primal: list[float] = []

    def __call__(self, state: State, errors: Errors) -> Status | None:
        self._primal.append(errors.primal)
        if self._is_soft:  # such multipliers may be right, and starting again is cheap
            is_stuck = len(self._primal) > 6 and errors.primal > 0.5 * self._primal[-7]
            threshold = 1e-4 * _JAMMED if is_stuck else np.inf
        else:
            threshold = _JAMMED
        is_jammed = errors.primal > 1e-5 and state.processes.max(largest(state.point.y)) > threshold
        return Status.STALLED if is_jammed else None


class InteriorPoint:
    """Solves programmes of one layout, border and overlap, and keeps what it can between them.

    Where several processes hold a part each, all of them make one and call it in step.
    """

    def __init__(
        self, layout: Layout, border: sparse.csc_array, options: Options, overlap: Overlap = WHOLE
    ) -> None:
        self._layout, self._border, self._overlap = layout, border, overlap
        self._kkt = choose_kkt(layout, border, options, overlap)
        # Gondzio's rule: further corrections pay where factoring costs many solves.
        is_dear = (
            isinstance(self._kkt, ArrowheadSolver | AcrossSolver) and self._kkt.front_size > _LARGE_FRONT
        )
        self._options = replace(options, method=options.method or ("mcc" if is_dear else "pc"))
        # glibc hands freed memory back to the system, and faults it in again for the next iteration's
        # vectors, until it has seen one large block freed. This block is never touched.
        np.empty(4_000_000)

    def solve(self, program: Program, guess: Guess | None = None, restore: bool = True) -> Solution:
        """Run the method. If it stalls, `restore` feasibility and run again, or find that there is none."""
        problem, options = Problem(program), self._options
        start = (
            partial(cold_start, heuristic=options.start)
            if guess is None
            else partial(warm_start, guess=guess)
        )
        run = _run(problem, self._kkt, options, start, 0, _JamWatch(problem))
        if run.status is Status.STALLED and problem.is_soft:
            # Penalties are being paid, so the multipliers are of their size, and μ has to start there.
            start = partial(cold_start, mu=0.1 * problem.processes.max(problem.penalty.max(initial=0.0)))
            run = _run(problem, self._kkt, options, start, run.iterations)
        if run.status is Status.STALLED and restore:
            run = self._recover(problem, run.iterations)
        x, y, _, z = run.state.point
        room = problem.bound - np.concatenate([run.state.evaluation.h, -x, x])
        objective = run.state.objective / problem.scale
        y = y / problem.scale
        z = z[: len(room)] / problem.scale
        return Solution(
            run.status, objective, run.iterations, x, y, z, room, run.state.residuals.equality, problem.scale
        )

    def _recover(self, problem: Problem, spent: int) -> _Run:
        """By plain primal-dual steps, which are slower than corrected ones and harder to derail."""
        program, (border, kkt) = problem.program, self._elastic
        options = replace(self._options, method="pd", start="A", step="separate", barrier="mehrotra")
        lenient = Problem(restoration.elastic(program, border))

        def is_feasible(state: State, errors: Errors) -> Status | None:
            return Status.OPTIMAL if restoration.worst_violation(lenient, state) <= _FEASIBLE else None

        status, state, spent = _run(
            lenient, kkt, options, partial(cold_start, mu=restoration.FIRST_MU), spent, is_feasible
        )
        x = state.point.x[: len(program.lower)]
        y = program.y_start / problem.scale
        z = np.zeros(len(problem.bound))
        if restoration.worst_violation(lenient, state) <= _FEASIBLE:
            return _run(problem, self._kkt, options, partial(warm_start, guess=Guess(x, y, z, 1.0)), spent)
        state = problem.evaluate(
            Point(x, 0 * y, np.ones(len(problem.present)), np.zeros(len(problem.present)))
        )
        return _Run(Status.INFEASIBLE if status is Status.OPTIMAL else status, state, spent)

    @cached_property
    def _elastic(self) -> tuple[sparse.csc_array, KktSolver]:
        border = restoration.elastic_border(self._border)
        return border, choose_kkt(self._layout, border, self._options, self._overlap)


def _run(
    problem: Problem,
    kkt: KktSolver,
    options: Options,
    start: Callable[[Problem], Point],
    spent: int,
    early_end: Callable[[State, Errors], Status | None] = lambda state, errors: None,
) -> _Run:
    """The iteration itself: test, linearise, factor, step."""
    stepper = NonInteriorStepper(problem) if options.method == "nip" else InteriorStepper(problem, options)
    point = start(problem)
    problem.overlap.variables.align(point.x)  # only the owner of a variable knows its bounds
    problem.overlap.rows.align(point.y)
    state = problem.evaluate(point)
    del point
    tolerance, shift, least_shift = options.tolerance, 0.0, 0.0
    best, best_at, closed, last_primal = np.inf, spent, 0, np.inf
    for iteration in range(spent, options.max_iterations + 1):
        errors = stepper.errors(state)
        _log.debug(
            "%d: objective %.9g, primal %.1e, dual %.1e, gap %.1e",
            iteration,
            state.objective / problem.scale,
            *errors,
        )
        size = abs(state.objective - state.penalties) + 1e-3 * state.penalties
        gap_wanted = tolerance * max(size, 1e-4 * problem.pairs)
        closed += errors.gap <= gap_wanted
        dual_wanted = (10 if closed <= _ACCEPTABLE_AFTER else 1000) * tolerance
        if errors.dual <= dual_wanted and errors.gap <= gap_wanted:
            is_stuck = errors.primal > 0.5 * last_primal
            if errors.primal <= 0.1 * tolerance or (is_stuck and errors.primal <= _rounding(state)):
                return _Run(Status.OPTIMAL, state, iteration)
        last_primal = errors.primal
        if state.objective < -1e10 and problem.processes.max(largest(state.point.x)) > 1e9:
            return _Run(Status.UNBOUNDED, state, iteration)
        if sum(errors) < 0.5 * best:
            best, best_at = sum(errors), iteration
        if not sum(errors) < np.inf or iteration > best_at + _PATIENCE:
            return _Run(Status.STALLED, state, iteration)
        if status := early_end(state, errors):
            return _Run(status, state, iteration)
        if iteration == options.max_iterations:
            break

        # Once only feasibility is missing, a growing shift stops the drift along flat valleys.
        is_settling = errors.gap <= 2 * gap_wanted and errors.dual <= dual_wanted
        least_shift = min(max(10 * least_shift, _SETTLING_SHIFT), 1.0) if is_settling else least_shift / 100
        system = NewtonSystem(problem, kkt, state, *stepper.slopes(state, errors, gap_wanted))
        is_factored = system.factor(least_shift, shift, options.curvature == "inertia")
        following = stepper.advance(system) if is_factored else None
        if following is None:
            return _Run(Status.STALLED, state, iteration + 1)
        state, shift = following, system.shift if system.shift > least_shift else shift
        del system  # or two would be held at the peak
    return _Run(Status.ITERATION_LIMIT, state, options.max_iterations)


def _rounding(state: State) -> float:
    """The residual that rounding alone leaves in a balance, up to what still counts as feasible.

    A branch of almost no impedance turns the last bit of a voltage into more than the tolerance.
    """
    steepest = state.processes.max(largest(state.evaluation.jacobian))
    return min(4 * float(np.finfo(float).eps) * steepest, _FEASIBLE)


def choose_kkt(
    layout: Layout, border: sparse.csc_array, options: Options, overlap: Overlap = WHOLE
) -> KktSolver:
    """The arrowhead solver, unless a few blocks with many ports make its fronts dearer than all else."""
    if overlap.processes.size > 1:
        return _across(layout, border, options, overlap)
    if options.kkt == "direct":
        return DirectSolver(layout, border)
    arrowhead = ArrowheadSolver(layout, border, options.low_memory, options.threads)
    if (
        options.kkt is None
        and not options.low_memory
        and arrowhead.front_size > _FRONT_PER_BLOCK * layout.blocks
    ):
        return DirectSolver(layout, border)
    if arrowhead.front_size > _LARGE_FRONT:
        require_memory(arrowhead.memory_bytes(), options)
    return arrowhead


def _across(layout: Layout, border: sparse.csc_array, options: Options, overlap: Overlap) -> AcrossSolver:
    """The solver of one of several processes. Those on one machine divide its cores and its memory."""
    if options.kkt == "direct":
        raise InputError("kkt 'direct' can't be divided among processes; with mpi use 'schur'.")
    on_machine, threads = overlap.processes.on_machine, options.threads
    if threads is None and not os.environ.get("OMP_NUM_THREADS"):
        threads = max((os.cpu_count() or 1) // on_machine, 1)
    solver = AcrossSolver(layout, border, overlap, options.low_memory, threads)
    if solver.front_size > _LARGE_FRONT:
        require_memory(on_machine * solver.own.memory_bytes(), options)
    return solver
