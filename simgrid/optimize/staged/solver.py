"""Mehrotra's predictor-corrector method for a staged programme, in one kernel.

It expects variables and ordinary costs of about one. Penalties may be many orders of magnitude larger.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import finite_kernel, inner_kernel
from simgrid.optimize.staged.normal import Normal, factor, new_normal, solve
from simgrid.optimize.staged.program import Couplings, Variables, multiply, multiply_transposed

_MAX_ITERATIONS = 80
_TO_BOUNDARY = 0.995  # the share of the longest step that is taken
_PROXIMAL = 1e-8  # a curvature on every step, which bounds Θ and leaves the solution where it is
_FIXED = 1e-10  # a range below which a variable stays at its lower bound
_FAR = 1e30  # stands for a missing upper bound, since the kernel is compiled for finite numbers
_ACCEPTABLE = 1e3  # times the tolerance, where rounding keeps the method from reaching it


class QpSolution(NamedTuple):
    """Unless it `is_solved`, this is only where the search ended."""

    is_solved: bool
    iterations: int
    x: Floats
    y: Floats  # per row, what the objective gains in cost per unit of its right-hand side


class _Side(NamedTuple):
    """The lower or the upper bounds. Where a variable has none, s = 1 and z = 0."""

    present: Floats  # 1 or 0
    s: Floats  # the distance from the bound
    z: Floats  # its multiplier
    dz: Floats
    per_s: Floats  # present / s
    aim: Floats  # the change wanted in s·z


class _Work(NamedTuple):
    x: Floats
    dx: Floats
    theta: Floats
    dual: Floats  # the residual of stationarity
    pull: Floats
    y: Floats
    dy: Floats
    primal: Floats  # rhs − A·x
    spare: Floats
    low: _Side
    high: _Side


def solve_qp(
    variables: Variables,
    couplings: Couplings,
    rhs: Floats,
    tolerance: float = 1e-7,
    by_store: bool | None = None,
) -> QpSolution:
    """Solve until the mean product of a bound's distance and its multiplier is below `tolerance`.

    by_store: the order of elimination (see `normal`); by default the one with less work.
    """
    variables = variables._replace(upper=np.minimum(variables.upper, _FAR))
    normal = new_normal(variables, couplings, len(rhs) - len(couplings.gradient), by_store)
    columns = np.empty((17, len(variables.cost)))
    work = _Work._make([*columns[:5], *np.empty((4, len(rhs))), _Side(*columns[5:11]), _Side(*columns[11:])])
    iterations = 0
    # The first start assumes that no penalty is paid. If one is, the multipliers are of its size.
    for attempt in range(2):
        mu = max(1.0, np.abs(variables.cost).max(initial=0.0)) if attempt else 1.0
        spent, error = _iterate(variables, couplings, rhs, normal, work, mu, tolerance)
        iterations += spent
        if error <= _ACCEPTABLE * tolerance and np.isfinite(work.x.sum()):
            return QpSolution(True, iterations, work.x.clip(variables.lower, variables.upper), work.y)
    return QpSolution(False, iterations, work.x, work.y)


@finite_kernel
def _iterate(
    variables: Variables,
    couplings: Couplings,
    rhs: Floats,
    normal: Normal,
    work: _Work,
    first_mu: float,
    tolerance: float,
) -> tuple[int, float]:
    """Returns the iterations, and the largest of the mean product and the scaled residuals."""
    low, high, dx = work.low, work.high, work.dx
    pairs, error = _start(variables, work, first_mu), _FAR
    for iteration in range(_MAX_ITERATIONS + 1):
        mu = _gap(work, 0.0, 0.0) / pairs
        error = max(mu, _residuals(variables, couplings, rhs, normal.ports, work))
        if error <= tolerance or mu < 1e-4 * tolerance or iteration == _MAX_ITERATIONS:
            return iteration, error
        for j in range(len(dx)):
            low.per_s[j], high.per_s[j] = low.present[j] / low.s[j], high.present[j] / high.s[j]
        for j in range(len(dx)):
            stiffness = low.z[j] * low.per_s[j] + high.z[j] * high.per_s[j]
            work.theta[j] = low.present[j] / (variables.curvature[j] + stiffness + _PROXIMAL)
        factor(variables, couplings, work.theta, normal)

        primal = dual = target = 0.0
        for corrects in range(2):
            for j in range(len(dx)):
                low.aim[j] = target - low.s[j] * low.z[j] - corrects * dx[j] * low.dz[j]
            for j in range(len(dx)):
                high.aim[j] = target - high.s[j] * high.z[j] + corrects * dx[j] * high.dz[j]
            _find_step(variables, couplings, normal, work)
            primal, dual = _step_lengths(work)
            if not corrects:
                target = mu * min(_gap(work, primal, dual) / pairs / mu, 1.0) ** 3
                for j in range(len(dx)):  # a predictor that is cut short says little about the product
                    dx[j] *= min(1.0, 10 * primal * dual)
        _advance(work, primal, dual)
    return _MAX_ITERATIONS, error


@inner_kernel
def _start(variables: Variables, work: _Work, mu: float) -> int:
    """Put each variable where its cost balances a barrier of weight μ. Returns the number of bounds."""
    low, high, pairs = work.low, work.high, 0
    work.y[:] = 0.0
    for j in range(len(work.x)):
        width, cost = variables.upper[j] - variables.lower[j], variables.cost[j]
        is_free, is_boxed = width > _FIXED, _FIXED < width < _FAR / 2
        above = below = 1.0
        if is_boxed:  # μ/s − μ/(width − s) = |cost|, with s the distance from the cheaper bound
            steepness = abs(cost) * width / mu
            near = 2 * width / (steepness + 2 + math.sqrt(steepness**2 + 4))
            above, below = (near, width - near) if cost > 0 else (width - near, near)
        elif is_free:
            above = mu / max(cost, math.sqrt(mu))
        work.x[j] = variables.lower[j] + above * is_free
        low.present[j], low.s[j], low.z[j] = is_free, above, is_free * mu / above
        high.present[j], high.s[j], high.z[j] = is_boxed, below, is_boxed * mu / below
        work.dx[j] = low.dz[j] = high.dz[j] = 0.0
        pairs += is_free + is_boxed
    return max(pairs, 1)


@inner_kernel
def _residuals(variables: Variables, couplings: Couplings, rhs: Floats, ports: Floats, work: _Work) -> float:
    """Fill in both residuals. Returns their size, that of stationarity relative to the multipliers."""
    low, high, x, dual = work.low, work.high, work.x, work.dual
    multiply(variables, couplings, x, ports, work.primal)
    multiply_transposed(variables, couplings, work.y, ports, dual)
    worst_primal = worst_dual = largest_y = 0.0
    for i in range(len(rhs)):
        work.primal[i] = rhs[i] - work.primal[i]
        worst_primal, largest_y = max(worst_primal, abs(work.primal[i])), max(largest_y, abs(work.y[i]))
    for j in range(len(x)):
        slope = variables.cost[j] + variables.curvature[j] * x[j]
        dual[j] = low.present[j] * (slope - low.z[j] + high.z[j] - dual[j])
        worst_dual = max(worst_dual, abs(dual[j]))
    return max(worst_primal, worst_dual / (100 + 0.01 * largest_y))


@inner_kernel
def _find_step(variables: Variables, couplings: Couplings, normal: Normal, work: _Work) -> None:
    """Newton's step to the aims: Δx = Θ·(Aᵀ·Δy + pull), with A·Θ·Aᵀ·Δy = primal − A·Θ·pull."""
    low, high, dx, dy, pull = work.low, work.high, work.dx, work.dy, work.pull
    for j in range(len(dx)):
        pull[j] = work.theta[j] * (low.aim[j] * low.per_s[j] - high.aim[j] * high.per_s[j] - work.dual[j])
    multiply(variables, couplings, pull, normal.ports, dy)
    for i in range(len(dy)):
        dy[i] = work.primal[i] - dy[i]
    solve(couplings, normal, dy, work.spare)
    multiply_transposed(variables, couplings, dy, normal.ports, dx)
    for j in range(len(dx)):
        dx[j] = work.theta[j] * dx[j] + pull[j]
    for j in range(len(dx)):
        low.dz[j] = (low.aim[j] - low.z[j] * dx[j]) * low.per_s[j]
    for j in range(len(dx)):
        high.dz[j] = (high.aim[j] + high.z[j] * dx[j]) * high.per_s[j]


@inner_kernel
def _step_lengths(work: _Work) -> tuple[float, float]:
    """The primal and the dual length that keep every s and z positive, up to one."""
    low, high, dx = work.low, work.high, work.dx
    primal = dual = _TO_BOUNDARY  # the largest share of an s or z that the whole step uses up
    for j in range(len(dx)):
        primal = max(primal, max(-dx[j] * low.per_s[j], dx[j] * high.per_s[j]))
        dual = max(dual, max(-low.dz[j] / (low.z[j] + 1e-300), -high.dz[j] / (high.z[j] + 1e-300)))
    return _TO_BOUNDARY / primal, _TO_BOUNDARY / dual


@inner_kernel
def _gap(work: _Work, primal: float, dual: float) -> float:
    """Σ s·z after a step of these lengths."""
    low, high, dx, total = work.low, work.high, work.dx, 0.0
    for j in range(len(dx)):
        total += (low.s[j] + primal * dx[j]) * (low.z[j] + dual * low.dz[j])
        total += (high.s[j] - primal * dx[j]) * (high.z[j] + dual * high.dz[j])
    return total


@inner_kernel
def _advance(work: _Work, primal: float, dual: float) -> None:
    """Take the step."""
    low, high, dx = work.low, work.high, work.dx
    for j in range(len(dx)):
        work.x[j] += primal * dx[j]
        low.s[j] += primal * dx[j]
        high.s[j] -= primal * dx[j] * high.present[j]
    for j in range(len(dx)):
        low.z[j] += dual * low.dz[j]
        high.z[j] += dual * high.dz[j]
    for i in range(len(work.y)):
        work.y[i] += dual * work.dy[i]
