"""Mehrotra's predictor-corrector method for a staged programme, in one kernel.

It expects variables and ordinary costs of about one. Penalties may be many orders of magnitude larger.
Each live variable (see `matrix` and `lone`) is kept as its distances s and w from its lower and upper
bound, which have the multipliers z and v. Without an upper bound, w = 1 and v = 0.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inlined_kernel, inner_kernel, kernel
from simgrid.kernels.lanes import Pack, Packs, larger, packs
from simgrid.optimize.staged.lone import settle_lone_rows
from simgrid.optimize.staged.matrix import Matrix, condense, multiply_transposed, new_matrix, residual
from simgrid.optimize.staged.normal import Normal, factor, new_normal, solve
from simgrid.optimize.staged.program import Couplings, Variables

_MAX_ITERATIONS = 80  # plans take 10 to 25
_WARM_ITERATIONS = 25  # a warm start that takes longer has misled, and a cold one follows
_TO_BOUNDARY = 0.995  # the share of the longest step that is taken
_PROXIMAL = 1e-8  # a curvature on every step, which bounds Θ and leaves the solution where it is
_ACCEPTABLE = 1e3  # times the tolerance, where rounding keeps the method from reaching it
_LANES = (0,) * 4  # variables are worked on four at a time

# The rows of the work array, each with an entry per live variable.
_S, _W, _Z, _V, _DZ, _DV = range(6)
_BOXED, _CURVATURE, _REDUCED = range(6, 9)  # 1 with an upper bound, else 0; cost − Aᵀ·y at the lower bound
_THETA, _DX, _PRODUCT = range(9, 12)  # the last holds what goes into A or comes out of Aᵀ
_FIELDS = 12  # one more row is for `_across`


class QpSolution(NamedTuple):
    """Unless it `is_solved`, this is only where the search ended."""

    is_solved: bool
    iterations: int
    x: Floats
    y: Floats  # per row, what the objective gains in cost per unit of its right-hand side


class Guess(NamedTuple):
    """The solution of a similar programme, to start from."""

    x: Floats
    y: Floats
    mu: float  # the first barrier weight: the less alike the programmes, the larger


def solve_qp(
    variables: Variables,
    couplings: Couplings,
    rhs: Floats,
    tolerance: float = 1e-7,
    by_store: bool | None = None,
    guess: Guess | None = None,
) -> QpSolution:
    """Solve until the mean product of a bound's distance and its multiplier is below `tolerance`.

    by_store: the order of elimination (see `normal`); by default the one with less work.
    """
    count, iterations = len(variables.cost), 0
    normal = new_normal(variables, couplings, len(rhs) - len(couplings.gradient), by_store)
    room = count // 8 * 8 + 8
    matrix, work = new_matrix(room, len(rhs), couplings), np.empty((_FIELDS + 1, room))
    x, by_row = np.empty(count), np.empty((4, len(rhs)))
    # The first cold start assumes that no penalty is paid. If one is, the multipliers are of its size.
    for attempt in range(guess is None, 3):
        near_x, by_row[0], mu = guess if guess and not attempt else (x[:0], 0.0, 1.0)
        if attempt == 2:
            mu = max(1.0, np.abs(variables.cost).max(initial=0.0))
        by_row[1] = rhs
        spent, error = _iterate(variables, couplings, matrix, normal, work, by_row, x, near_x, mu, tolerance)
        iterations += max(spent, count > 0)  # what needs no iteration counts as one
        if error <= (_ACCEPTABLE if attempt else 1.0) * tolerance:
            return QpSolution(True, iterations, x, by_row[0])
    return QpSolution(False, iterations, x, by_row[0])


@kernel
def _iterate(
    variables: Variables,
    couplings: Couplings,
    matrix: Matrix,
    normal: Normal,
    work: Floats,
    by_row: Floats,
    x: Floats,
    near_x: Floats,
    first_mu: float,
    tolerance: float,
) -> tuple[int, float]:
    """Solve into x and y. `by_row` comes with the first y and the right-hand side, and two spare rows.

    Returns the iterations, and the largest of the mean product and the scaled residuals; NaN after overflow.
    """
    y, rhs, dy, spare = by_row[0], by_row[1], by_row[2], by_row[3]
    count = condense(variables, couplings, matrix, x, rhs)
    count = settle_lone_rows(variables, matrix, count, x, rhs[: len(rhs) - len(couplings.gradient)], y, work)
    chunks, most = count // 4 + 1, _WARM_ITERATIONS if len(near_x) else _MAX_ITERATIONS
    multiply_transposed(matrix, couplings, count, y, work[_PRODUCT])
    pairs = _start(variables, matrix, count, work[:, : 4 * chunks], near_x, first_mu)
    iteration, error, primal, dual = 0, np.inf, 0.0, 0.0
    while True:
        gap, worst_dual = _advance(work, chunks, primal, dual)
        mu, largest_y = gap / pairs, 0.0
        for i in range(len(y)):
            largest_y = larger(largest_y, abs(y[i]))
        error = larger(mu, worst_dual / (100 + 0.01 * largest_y))
        is_last = not mu >= 1e-4 * tolerance or iteration == most
        if error <= tolerance or is_last or count == 0:
            residual(matrix, couplings, count, work[_S], rhs, dy)
            error = error if count else 0.0
            for i in range(len(dy)):
                error = larger(error, abs(dy[i]))
            if error <= tolerance or is_last or count == 0:
                break
        factor(matrix, couplings, count, work[_THETA], normal)
        for corrects in range(2):  # Δx = Θ·Aᵀ·Δy + pull, with A·Θ·Aᵀ·Δy = rhs − A·(s + pull)
            residual(matrix, couplings, count, work[_PRODUCT], rhs, dy)
            solve(couplings.start, normal, dy, spare)
            multiply_transposed(matrix, couplings, count, dy, work[_PRODUCT])
            if corrects:
                primal, dual = _finish_corrector(work, chunks)
            else:
                primal, dual, change = _finish_predictor(work, chunks)
                # A predictor that is cut short says little about the product.
                _aim(work, chunks, mu * min(1 + change / gap, 1.0) ** 3, min(1.0, 10 * primal * dual))
        for i in range(len(y)):
            y[i] += dual * dy[i]
        iteration += 1
    for k in range(count):
        j = matrix.source[k]
        x[j] = min(x[j] + work[_S, k], variables.upper[j])
    return iteration, error


@inner_kernel
def _start(variables: Variables, matrix: Matrix, count: int, work: Floats, near_x: Floats, mu: float) -> int:
    """Start with all products at μ, from Aᵀ·y in the work array. Returns the number of bounds.

    A variable goes where its cost balances the barrier, or to `near_x` as far as the barrier lets it.
    The columns beyond `count` fill the last four, with variables between 0 and 2 that nothing sees.
    """
    pairs, root = work.shape[1], math.sqrt(mu)
    for k in range(work.shape[1]):
        width, curvature, cost, j = 2.0, 0.0, 0.0, 0
        if k < count:
            j = matrix.source[k]
            width, curvature = variables.upper[j] - variables.lower[j], variables.curvature[j]
            cost = variables.cost[j] + curvature * variables.lower[j] - work[_PRODUCT, k]
        is_boxed = width < np.inf
        if len(near_x) and k < count:
            s = min(max(near_x[j] - variables.lower[j], 0.0), width)
            slope = cost + curvature * s
            s = max(s, min(mu / (max(slope, 0.0) + root), width / 4))
            w = max(width - s, min(mu / (max(-slope, 0.0) + root), width / 4))
            s = width - w if w < s else s
        elif is_boxed:  # μ/near − μ/(width − near) = |cost|, for the distance from the cheaper bound
            steepness = abs(cost) * width / mu
            near = 2 * width / (steepness + 2 + math.sqrt(steepness**2 + 4))
            s, w = (near, width - near) if cost > 0 else (width - near, near)
        else:
            s, w = mu / max(cost, root), 1.0
        w = w if is_boxed else 1.0
        work[_S, k], work[_W, k], work[_Z, k], work[_V, k] = s, w, mu / s, is_boxed * mu / w
        work[_BOXED, k], work[_CURVATURE, k], work[_REDUCED, k] = is_boxed, curvature, cost
        work[_DX, k] = work[_DZ, k] = work[_DV, k] = 0.0
        pairs += is_boxed
    return pairs


@inlined_kernel
def _field(work: Floats, field: int) -> Packs:
    """A row of the work array, four entries at a time."""
    return packs(work, _LANES, field * (work.shape[1] // 4))


@inlined_kernel
def _across(work: Floats, pack: Pack) -> tuple[float, float]:
    """The sum and the largest of a pack's lanes. It passes through the work array's last row."""
    _field(work, _FIELDS)[0] = pack
    a, b, c, d = work[_FIELDS, 0], work[_FIELDS, 1], work[_FIELDS, 2], work[_FIELDS, 3]
    return a + b + c + d, max(a, b, c, d)


@inner_kernel
def _advance(work: Floats, chunks: int, primal: float, dual: float) -> tuple[float, float]:
    """Take a step of these lengths. Then set Θ and the predictor's pull, which aims at products of zero.

    Returns Σ (s·z + w·v), and the largest residual of stationarity.
    """
    ss, ws, zs, vs = _field(work, _S), _field(work, _W), _field(work, _Z), _field(work, _V)
    dxs, dzs, dvs, products = _field(work, _DX), _field(work, _DZ), _field(work, _DV), _field(work, _PRODUCT)
    boxed, curvature, reduced = _field(work, _BOXED), _field(work, _CURVATURE), _field(work, _REDUCED)
    thetas, gap, worst = _field(work, _THETA), 0.0, 0.0
    for k in range(chunks):
        s, w = ss[k] + primal * dxs[k], ws[k] - primal * dxs[k] * boxed[k]
        z, v, cost = zs[k] + dual * dzs[k], vs[k] + dual * dvs[k], reduced[k] - dual * products[k]
        slope, theta = cost + curvature[k] * s, s * w / ((curvature[k] + _PROXIMAL) * s * w + z * w + v * s)
        ss[k], ws[k], zs[k], vs[k], reduced[k], thetas[k] = s, w, z, v, cost, theta
        dxs[k], products[k] = -theta * slope, s - theta * slope
        gap, worst = gap + s * z + w * v, larger(worst, abs(slope - z + v))
    return _across(work, gap)[0], _across(work, worst)[1]


@inner_kernel
def _finish_predictor(work: Floats, chunks: int) -> tuple[float, float, float]:
    """Complete Δx from Aᵀ·Δy. Returns the step's primal and dual length, and what it adds to the gap."""
    ss, ws, zs, vs = _field(work, _S), _field(work, _W), _field(work, _Z), _field(work, _V)
    dxs, dzs, dvs, products = _field(work, _DX), _field(work, _DZ), _field(work, _DV), _field(work, _PRODUCT)
    boxed, thetas = _field(work, _BOXED), _field(work, _THETA)
    used = used_dual = _TO_BOUNDARY  # the largest share of a distance or multiplier that the step uses up
    by_primal = by_dual = by_both = 0.0
    for k in range(chunks):
        s, w, z, v, dx = ss[k], ws[k], zs[k], vs[k], dxs[k] + thetas[k] * products[k]
        share = dx / (s * w)
        up, down = share * w, share * s * boxed[k]
        dz, dv = -z * (1.0 + up), -v * (1.0 - down)
        dzs[k], dvs[k] = dx * dz, dx * dv
        used = larger(used, larger(-up, down))
        used_dual = larger(used_dual, larger(1.0 + up, boxed[k] - down))
        by_primal, by_dual = by_primal + dx * (z - v), by_dual + s * dz + w * dv
        by_both = by_both + dx * (dz - dv)
    primal, dual = _TO_BOUNDARY / _across(work, used)[1], _TO_BOUNDARY / _across(work, used_dual)[1]
    return primal, dual, _across(work, primal * by_primal + dual * by_dual + primal * dual * by_both)[0]


@inner_kernel
def _aim(work: Floats, chunks: int, target: float, trust: float) -> None:
    """Set the corrector's pull: at products of `target`, less `trust` times the predictor's second order."""
    ss, ws, zs, vs = _field(work, _S), _field(work, _W), _field(work, _Z), _field(work, _V)
    dxs, dzs, dvs, products = _field(work, _DX), _field(work, _DZ), _field(work, _DV), _field(work, _PRODUCT)
    boxed, curvature, reduced = _field(work, _BOXED), _field(work, _CURVATURE), _field(work, _REDUCED)
    thetas = _field(work, _THETA)
    for k in range(chunks):
        s, w = ss[k], ws[k]
        low, high = (target - trust * dzs[k]) / s, boxed[k] * (target + trust * dvs[k]) / w
        pull = thetas[k] * (low - high - reduced[k] - curvature[k] * s)
        dzs[k], dvs[k], dxs[k], products[k] = low - zs[k], high - vs[k], pull, s + pull


@inner_kernel
def _finish_corrector(work: Floats, chunks: int) -> tuple[float, float]:
    """Complete the step from Aᵀ·Δy. Returns the primal and dual length that keep all positive, up to one."""
    ss, ws, zs, vs = _field(work, _S), _field(work, _W), _field(work, _Z), _field(work, _V)
    dxs, dzs, dvs, products = _field(work, _DX), _field(work, _DZ), _field(work, _DV), _field(work, _PRODUCT)
    boxed, thetas = _field(work, _BOXED), _field(work, _THETA)
    used = used_dual = _TO_BOUNDARY
    for k in range(chunks):
        s, w, z, v, dx = ss[k], ws[k], zs[k], vs[k], dxs[k] + thetas[k] * products[k]
        share = dx / (s * w)
        up, down = share * w, share * s * boxed[k]
        dz, dv = dzs[k] - z * up, dvs[k] + v * down
        dxs[k], dzs[k], dvs[k] = dx, dz, dv
        used = larger(used, larger(-up, down))
        used_dual = larger(used_dual, larger(-dz / (z + 1e-300), -dv / (v + 1e-300)))
    return _TO_BOUNDARY / _across(work, used)[1], _TO_BOUNDARY / _across(work, used_dual)[1]
