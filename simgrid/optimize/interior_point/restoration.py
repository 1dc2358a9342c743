"""The feasibility problem that the driver turns to when a method stalls.

It minimises the weighted 1-norm of the violations. Each side is soft at its `leniency`, and each equality
row gets two variables by which it may be missed, at a higher cost. If the minimum isn't zero, it says
which limits can't be met.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Program
from simgrid.optimize.interior_point.residuals import Problem, State
from simgrid.optimize.interior_point.vectors import largest

FIRST_MU = 30.0  # of the size of the scaled penalties, as the multipliers will be
_ROW_LENIENCY = 1e3
_PULL = 1e-7  # towards the start: the barrier would push a variable with one bound away for ever
_ALREADY_SOFT = 1e-3
_TOLERANCE = 1e-5  # rows then hold to 1e-6, below which no violation is reported


def cautious(options: Options) -> Options:
    """The settings after a stall: plain primal-dual steps are slower, but harder to derail."""
    return replace(options, method="pd", start="A", step="separate", barrier="mehrotra")


def coarse(options: Options) -> Options:
    """The settings of the feasibility problem, whose minimum only has to be told from zero."""
    return replace(cautious(options), barrier="guarded", tolerance=max(options.tolerance, _TOLERANCE))


def elastic_border(border: sparse.csc_array) -> sparse.csc_array:
    """The border with two more variables per row, which make up for what it lacks either way."""
    identity = sparse.eye_array(border.shape[0], format="csc")
    return sparse.hstack([border, identity, -identity], format="csc")


def elastic(program: Program, border: sparse.csc_array) -> Program:
    """The feasibility problem of a programme, on its `elastic_border`."""
    rows, first_upper = len(program.rhs), len(program.limit) + len(program.lower)
    weight = np.where(program.penalty == np.inf, program.leniency, _ALREADY_SOFT)
    none, hard = np.zeros(2 * rows), np.full(2 * rows, np.inf)
    pull = np.stack([-_PULL * program.x_start, np.full(len(program.lower), _PULL / 2)])
    return replace(
        program,
        border=border,
        cost=np.hstack([pull, [none + _ROW_LENIENCY, none]]),
        lower=np.concatenate([program.lower, none]),
        upper=np.concatenate([program.upper, np.where(np.isnan(np.tile(program.rhs, 2)), 0.0, np.inf)]),
        penalty=np.concatenate([weight[:first_upper], hard, weight[first_upper:], hard]),
        x_start=np.concatenate([program.x_start, none]),
        y_start=np.zeros(rows),
        scale=0.1,
    )


def worst_violation(problem: Problem, state: State) -> float:
    """By how much a point of the feasibility problem misses the hard limits of the original."""
    counts = problem.program.penalty[problem.soft] != _ALREADY_SOFT
    excess, missed = state.point.s[len(problem.bound) :][counts], state.point.x[-2 * len(problem.rhs) :]
    parts = excess, missed, state.residuals.equality, state.residuals.side
    return problem.processes.max(max(largest(part) for part in parts))
