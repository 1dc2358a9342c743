"""First iterates: Torres's four heuristics (section 6.1), and the warm start."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.optimize.program import Point
from simgrid.optimize.residuals import Problem

_GAMMA = 0.15  # the least share of its range that a slack starts with
_COLD_MU = 1.0


class Guess(NamedTuple):
    """A solution of a nearby problem, with multipliers in the objective's own units."""

    x: Floats
    y: Floats
    z: Floats  # per side
    mu: float = 1e-4  # how far to back off from the limits; larger for a problem that differs more


def cold_start(problem: Problem, heuristic: str) -> Point:
    program, x = problem.program, problem.x_start
    width = program.upper - program.lower
    width = np.where((width < np.inf) & (width > 0), width, 1.0)
    if heuristic in "AB":
        inside = np.clip(x, program.lower + _GAMMA * width, program.upper - _GAMMA * width)
        x = np.where(problem.free, inside, x)
    span, room = np.concatenate([program.span, width, width]), _room(problem, x)
    margin = _GAMMA * span if heuristic in "AB" else np.zeros_like(span)
    s = room if heuristic == "C" else np.maximum(room, margin)
    if heuristic == "A":
        z = _COLD_MU / s
    elif heuristic == "B":
        z = np.where(s <= 1.001 * margin, 1 - _GAMMA, np.where(s >= 0.999 * (span - margin), _GAMMA, 0.5))
    elif heuristic == "C":
        z = np.ones_like(s)
    else:
        z = np.where(s == 0, 0.35, 0.175)
    return _completed(problem, x, program.y_start, s, z, room, _COLD_MU)


def warm_start(problem: Problem, guess: Guess) -> Point:
    """Keep x and y, and move each pair to the nearest point with s·z ≥ μ."""
    x = np.where(problem.free, guess.x, problem.x_start)
    room = _room(problem, x)
    s, z = np.maximum(room, 0.0), guess.z * problem.scale
    larger = np.maximum(np.maximum(s, z), np.sqrt(guess.mu))
    other = np.maximum(np.minimum(s, z), guess.mu / larger)
    s, z = np.where(s > z, larger, other), np.where(s > z, other, larger)
    return _completed(problem, x, guess.y * problem.scale, s, z, room, guess.mu)


def _room(problem: Problem, x: Floats) -> Floats:
    """bound − q(x); one where there is no bound."""
    q = np.concatenate([problem.program.functions.evaluate(x).h, -x, x])
    return np.where(problem.bound < np.inf, problem.bound - q, 1.0)


def _completed(
    problem: Problem, x: Floats, y: Floats, s: Floats, z: Floats, room: Floats, mu: float
) -> Point:
    """Add the pairs of the soft sides. Where the guess pays the penalty, the excess takes the violation."""
    soft, penalty = problem.soft, problem.penalty
    violation = np.maximum(-room[soft], 0.0)
    paying = z[soft] > 0.5 * penalty
    w = np.where(paying, np.minimum(0.5 * penalty, mu / (violation + 1e-300)), penalty - z[soft])
    z[soft] = penalty - w
    present = problem.present > 0
    s, z = np.concatenate([s, mu / w]), np.concatenate([z, w])
    return Point(x, y * problem.rows, np.where(present, s, 1.0), z * present)
