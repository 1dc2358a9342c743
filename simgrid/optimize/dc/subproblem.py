"""The convex problem of one convex–concave step with few constraints, solved in its dual.

    minimise    w·d + ρ₀/2·‖d‖² + Σ min(β, p_i)·t_i
    subject to  c_i + g_i·d + α_i‖d‖² ≤ t_i,   t ≥ 0,   lower ≤ d ≤ upper

For multipliers 0 ≤ λ ≤ min(β, p) the minimiser is d(λ) = clip(−(w + Σλ_i g_i) / ρ),
with ρ = ρ₀ + 2Σλ_i α_i. Newton steps with an exact line search maximise the dual. With α = 0 and the
tiny ρ₀ used here they are the long steps of a dual simplex method.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.references import by_reference

_PROXIMAL = 1e-7  # ρ₀ / β: makes d(λ) unique, and has no effect once d = 0
_SMOOTHINGS = 4  # where degenerate constraints make the steps zigzag, ρ₀ is raised tenfold
_TOLERANCE = 1e-9  # on the constraints


@by_reference
class Subproblem(NamedTuple):
    """Data, answer and work space. Only the first `count` constraints are used."""

    weight: Floats
    lower: Floats
    upper: Floats
    value: Floats  # c
    gradient: Floats  # g, [constraint, variable]
    curvature: Floats  # α
    price: Floats  # p: finite for a constraint that may be exceeded at that cost
    multiplier: Floats  # λ: the warm start, then the answer
    step: Floats  # d
    model: Floats  # c + g·d + α‖d‖²
    vectors: Floats  # two of the variables' length
    small: Floats  # three of the constraints' length, then the dual Hessian
    moving: Ints  # the multipliers that a Newton step changes


def new_subproblem(variables: int, constraints: int) -> Subproblem:
    """Room for a problem of up to this size."""

    def per_constraint() -> Floats:
        return np.zeros(constraints)

    weight, lower, upper, step = np.zeros((4, variables))
    return Subproblem(
        weight,
        lower,
        upper,
        value=per_constraint(),
        gradient=np.zeros((constraints, variables)),
        curvature=per_constraint(),
        price=np.full(constraints, np.inf),
        multiplier=per_constraint(),
        step=step,
        model=per_constraint(),
        vectors=np.zeros((2, variables)),
        small=np.zeros((3 + constraints, constraints)),
        moving=np.zeros(constraints, np.int64),
    )


@inner_kernel
def dot(a: Floats, b: Floats) -> float:
    """a·b over the length of a."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inner_kernel
def solve_subproblem(sub: Subproblem, count: int, penalty: float) -> bool:
    """Maximise the dual from `sub.multiplier`. Returns whether it converged."""
    multiplier, price, ascent, norm = sub.multiplier, sub.vectors[0], sub.small[0], sub.small[1]
    for i in range(count):
        g, best = sub.gradient[i], sub.value[i]
        for j in range(len(g)):
            best += g[j] * (sub.lower[j] if g[j] > 0 else sub.upper[j])
        norm[i] = math.sqrt(dot(g, g))
        ceiling = _ceiling(sub, i, penalty)
        multiplier[i] = ceiling if best > 0 else min(multiplier[i], ceiling)  # no d meets this one

    patience = 30 + 10 * count
    for iteration in range(patience * (1 + _SMOOTHINGS)):
        rho = _PROXIMAL * 10.0 ** (iteration // patience) * penalty + 2 * dot(
            multiplier[:count], sub.curvature
        )
        _combine(sub.gradient, multiplier[:count], price)
        for j in range(len(price)):
            price[j] += sub.weight[j]
            sub.step[j] = min(max(-price[j] / rho, sub.lower[j]), sub.upper[j])
        length = dot(sub.step, sub.step)
        moving, optimal, rounding = 0, True, 1e-15 * (1 + dot(multiplier[:count], norm)) / rho  # of d
        for i in range(count):
            slope = sub.value[i] + dot(sub.gradient[i], sub.step) + sub.curvature[i] * length
            sub.model[i] = slope
            if (multiplier[i] > 0 or slope > 0) and (multiplier[i] < _ceiling(sub, i, penalty) or slope < 0):
                sub.moving[moving] = i
                moving += 1
                optimal &= abs(slope) <= _TOLERANCE + rounding * norm[i]
        if optimal:
            return True
        _newton_direction(sub, count, moving, rho, penalty)

        reach, blocking = np.inf, 0
        for i in range(count):
            if ascent[i] != 0:
                room = ((_ceiling(sub, i, penalty) if ascent[i] > 0 else 0.0) - multiplier[i]) / ascent[i]
                if room < reach:
                    reach, blocking = room, i
        size = _line_search(sub, count, rho, reach)
        for i in range(count):
            multiplier[i] = min(max(multiplier[i] + size * ascent[i], 0.0), _ceiling(sub, i, penalty))
        if size == reach:
            multiplier[blocking] = _ceiling(sub, blocking, penalty) if ascent[blocking] > 0 else 0.0
    return False


@inner_kernel
def _ceiling(sub: Subproblem, i: int, penalty: float) -> float:
    """The largest multiplier of constraint i."""
    return min(sub.price[i], penalty)


@inner_kernel
def _combine(rows: Floats, factors: Floats, total: Floats) -> None:
    """total ← Σ factors[i] · rows[i]."""
    total[:] = 0.0
    for i in range(len(factors)):
        factor = factors[i]
        if factor != 0:
            for j in range(len(total)):
                total[j] += factor * rows[i, j]


@inner_kernel
def _newton_direction(sub: Subproblem, count: int, moving: int, rho: float, penalty: float) -> None:
    """Solve (J Jᵀ/ρ + εI) p = model, where J_i = g_i + 2α_i d over the variables off their bounds.

    A multiplier at a bound that the answer would push outwards is taken out, and the rest solved again.
    """
    ascent, norm, p, hessian, rows = sub.small[0], sub.small[1], sub.small[2], sub.small[3:], sub.moving
    while True:
        for a in range(moving):
            hessian[a, :a] = 0.0
            hessian[a, a] = 1e-12 * norm[rows[a]] ** 2 + 1e-30
        for j in range(len(sub.step)):
            if sub.lower[j] < sub.step[j] < sub.upper[j]:
                for a in range(moving):
                    p[a] = sub.gradient[rows[a], j] + 2 * sub.curvature[rows[a]] * sub.step[j]
                    for b in range(a + 1):
                        hessian[a, b] += p[a] * p[b]
        for a in range(moving):  # Cholesky, with the forward substitution
            for b in range(a):
                hessian[a, b] = (hessian[a, b] - dot(hessian[a, :b], hessian[b])) / hessian[b, b]
            pivot = hessian[a, a] - dot(hessian[a, :a], hessian[a])
            hessian[a, a] = math.sqrt(max(pivot, 1e-14 * hessian[a, a]))
            p[a] = (rho * sub.model[rows[a]] - dot(hessian[a, :a], p)) / hessian[a, a]
        ascent[:count] = 0.0
        for a in range(moving - 1, -1, -1):
            ascent[rows[a]] = p[a] / hessian[a, a]
            for b in range(a):
                p[b] -= hessian[a, b] * ascent[rows[a]]
        kept = 0
        for a in range(moving):
            i = rows[a]
            if sub.multiplier[i] != (_ceiling(sub, i, penalty) if ascent[i] > 0 else 0.0):
                rows[kept] = i
                kept += 1
        if kept == moving:
            return
        moving = kept


@inner_kernel
def _line_search(sub: Subproblem, count: int, rho: float, reach: float) -> float:
    """The τ ≤ reach at which the dual's slope along the direction is zero: Newton within a bracket."""
    ascent, price, price_rate = sub.small[0, :count], sub.vectors[0], sub.vectors[1]
    _combine(sub.gradient, ascent, price_rate)
    constant, rho_rate, at_zero = (
        dot(ascent, sub.value),
        2 * dot(ascent, sub.curvature),
        dot(ascent, sub.model),
    )
    low, high, size, bracketed = 0.0, reach, min(1.0, reach), False
    for _ in range(100):
        per_rho = 1.0 / (rho + size * rho_rate)
        slope, bend = constant, 0.0
        for j in range(len(price)):
            free = -(price[j] + size * price_rate[j]) * per_rho
            d = sub.lower[j] if free < sub.lower[j] else free
            d = sub.upper[j] if d > sub.upper[j] else d
            slope += (price_rate[j] + 0.5 * rho_rate * d) * d
            bend += (price_rate[j] + rho_rate * d) ** 2 if d == free else 0.0
        if abs(slope) <= 1e-4 * at_zero or (slope > 0 and size == reach):
            break
        if slope > 0:
            low = size
        else:
            high, bracketed = size, True
        size += slope / (bend * per_rho)
        if not low < size < high:
            size = 0.5 * (low + high) if bracketed else reach
    return size
