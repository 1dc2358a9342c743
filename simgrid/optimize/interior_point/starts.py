"""First iterates: Torres's four heuristics (section 6.1), and the warm start."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import kernel
from simgrid.optimize.interior_point.program import Evaluation, Point
from simgrid.optimize.interior_point.residuals import Problem
from simgrid.optimize.interior_point.vectors import total, total_product

_GAMMA = 0.15  # the least share of its range that a slack starts with


class Guess(NamedTuple):
    """A solution of a nearby problem, with multipliers in the objective's own units."""

    x: Floats
    y: Floats
    z: Floats  # per side
    mu: float | None = None  # how far to back off from the limits; None goes by how well the guess fits


def cold_start(problem: Problem, heuristic: str = "A", mu: float = 1.0) -> Point:
    """A and B start inside the limits; C where x is, and D on the limits that it violates."""
    program, x = problem.program, problem.x_start
    width = program.upper - program.lower
    width = np.where((width < np.inf) & (width > 0), width, 1.0)
    if heuristic in "AB":
        x = np.where(
            problem.free, np.clip(x, program.lower + _GAMMA * width, program.upper - _GAMMA * width), x
        )
    span = np.concatenate([program.span, width, width])
    room = _room(problem, x, program.functions.evaluate(x))
    margin = _GAMMA * span if heuristic in "AB" else np.zeros_like(span)
    s = room if heuristic == "C" else np.maximum(room, margin)
    if heuristic == "A":
        z = mu / s
    elif heuristic == "B":
        z = np.where(s <= 1.001 * margin, 1 - _GAMMA, np.where(s >= 0.999 * (span - margin), _GAMMA, 0.5))
    elif heuristic == "C":
        z = np.ones_like(s)
    else:
        z = np.where(s == 0, 0.35, 0.175)
    return _completed(problem, x, program.y_start, s, z, room, mu)


def warm_start(problem: Problem, guess: Guess) -> Point:
    """Keep x and y, and move each pair to a nearby point with s·z ≥ μ.

    Too small a μ blocks the steps at every limit that has to change sides, and too large a one wastes the
    guess. So it follows the guess's mean residual.
    """
    x = np.where(problem.free, guess.x, problem.x_start)
    y = guess.y * problem.scale
    z = guess.z * problem.scale
    present = problem.present[: len(z)]
    state = problem.evaluate(Point(x, y * problem.rows, np.zeros(len(problem.present)), z * present))
    dual, equality, overrun = state.residuals
    room = 1 - present - overrun
    size = max(
        problem.processes.sum(total(y)) / problem.row_count, 1.0
    )  # large where the guess pays penalties
    misfit = total_product(dual, problem.dual_weight(state)) / size + total(equality) + total(overrun.clip(0))
    mu = guess.mu or size * min(max(3e3 * (problem.processes.sum(misfit) / problem.pairs) ** 2, 1e-6), 0.1)
    s = np.empty(len(z))
    _back_off(room, mu, s, z)
    return _completed(problem, x, y, s, z, room, mu)


@kernel
def _back_off(room: Floats, mu: float, s: Floats, z: Floats) -> None:
    """The larger of s and z is at least √μ, and the other at least μ over it."""
    for k in range(len(s)):
        slack = max(room[k], 0.0)
        larger = max(slack, z[k], mu**0.5)
        other = max(min(slack, z[k]), mu / larger)
        s[k], z[k] = (larger, other) if slack > z[k] else (other, larger)


def _room(problem: Problem, x: Floats, at: Evaluation) -> Floats:
    """bound − q(x); one where there is no bound."""
    return np.where(problem.bound < np.inf, problem.bound - np.concatenate([at.h, -x, x]), 1.0)


def _completed(
    problem: Problem, x: Floats, y: Floats, s: Floats, z: Floats, room: Floats, mu: float
) -> Point:
    """Add the pairs of the soft sides. Where the guess pays the penalty, the excess takes the violation."""
    soft, penalty = problem.soft, problem.penalty
    w = penalty - z[soft]
    paying = np.flatnonzero(w < 0.5 * penalty)
    w[paying] = np.minimum(0.5 * penalty[paying], mu / np.maximum(-room[soft[paying]], 1e-300))
    z[soft[paying]] = penalty[paying] - w[paying]
    s, z = np.concatenate([s, mu / w]), np.concatenate([z, w])
    return Point(x, y * problem.rows, np.where(problem.present, s, 1.0), z * problem.present)
