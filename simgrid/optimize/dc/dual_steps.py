"""One step on the dual of the problem in `subproblem.py`: Newton's direction, and how far to go along it.

A step changes each multiplier λ by δ, and each product λ·s by s·δ + ν. So δ alone leaves the tilt s as it
is. `Subproblem.ascent` holds all δ, then all ν.
"""

import math

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.sums import dot
from simgrid.optimize.dc.layout import Bends, Subproblem

_REGULARISATION = 1e-12  # ε / ‖g‖², for constraints that no free variable can meet
# A multiplier can't reach 0 while its tilt moves. It goes this share of the way, and then its tilt is held.
_TOWARDS_ZERO = 0.9


@inner_kernel
def ceiling_of(sub: Subproblem, i: int, penalty: float) -> float:
    """The largest multiplier of constraint i."""
    return min(sub.price[i], penalty)


@inner_kernel
def add_rows(rows: Floats, factors: Floats, total: Floats) -> None:
    """total += Σ factors[i] · rows[i]."""
    for i in range(len(factors)):
        factor = factors[i]
        if factor != 0:
            for j in range(len(total)):
                total[j] += factor * rows[i, j]


@inner_kernel
def newton_direction(
    sub: Subproblem, bends: Bends | None, count: int, moving: int, free: int, rho: float, penalty: float
) -> None:
    """Solve (J Jᵀ + D)·ascent = ρ·slope for the moving dual variables, over the variables that are free.

    A multiplier has J = g + s·h + 2α·d and D = ε, and a tilt has J = h and D = ρ/λ. A stiff variable's column
    is scaled by √(ρ / (ρ + κ)). A multiplier at a bound that the answer would push outwards is taken out, and
    the factorisation is done again from its row on.
    """
    duals, forward, ascent, cholesky = sub.moving, sub.forward, sub.ascent, sub.cholesky
    if bends is not None:
        for k in range(free):
            sub.cost_rate[k] = math.sqrt(rho / (rho + bends.stiffness[sub.free[k]]))
    done = 0
    while True:
        for a in range(done, moving):  # Cholesky, with the forward substitution
            i, own, row = duals[a], sub.free_rows[a * free : (a + 1) * free], cholesky[a * (a + 1) // 2 :]
            if bends is not None and i >= count:
                for k in range(free):
                    own[k] = bends.across[i - count, sub.free[k]]
                diagonal = rho / sub.multiplier[i - count]
            else:
                for k in range(free):
                    own[k] = sub.gradient[i, sub.free[k]] + 2 * sub.curvature[i] * sub.step[sub.free[k]]
                    if bends is not None:
                        own[k] += bends.tilt[i] * bends.across[i, sub.free[k]]
                diagonal = _REGULARISATION * sub.norm[i] ** 2 + 1e-30
            if bends is not None:
                for k in range(free):
                    own[k] *= sub.cost_rate[k]
            for b in range(a):
                other = cholesky[b * (b + 1) // 2 :]
                row[b] = (dot(own, sub.free_rows[b * free :]) - dot(row[:b], other)) * other[b]
            diagonal += dot(own, own)
            row[a] = 1 / math.sqrt(max(diagonal - dot(row[:a], row), 1e-14 * diagonal))
            forward[a] = (rho * sub.slope[i] - dot(row[:a], forward)) * row[a]
        ascent[:] = 0.0
        for a in range(moving - 1, -1, -1):
            first = a * (a + 1) // 2
            change = ascent[duals[a]] = (forward[a] + ascent[duals[a]]) * cholesky[first + a]
            for b in range(a):
                ascent[duals[b]] -= cholesky[first + b] * change
        kept, done = 0, moving
        for a in range(moving):
            i = duals[a]
            if i >= count or sub.multiplier[i] != (ceiling_of(sub, i, penalty) if ascent[i] > 0 else 0.0):
                duals[kept] = i
                kept += 1
            else:
                done = min(done, a)
        if kept == moving:
            return
        moving = kept


@inner_kernel
def climb(sub: Subproblem, bends: Bends | None, count: int, rho: float, penalty: float) -> None:
    """Go along the direction to the dual's maximum, or until a multiplier meets a bound."""
    multiplier, ascent, reach, blocking = sub.multiplier, sub.ascent, np.inf, 0
    for i in range(count):
        if ascent[i] != 0:
            room = ((ceiling_of(sub, i, penalty) if ascent[i] > 0 else 0.0) - multiplier[i]) / ascent[i]
            if bends is not None and ascent[i] < 0 and ascent[count + i] != 0:
                room *= _TOWARDS_ZERO
            if room < reach:
                reach, blocking = room, i
    size = _line_search(sub, bends, count, rho, reach)
    for j in range(len(sub.reduced_cost)):
        sub.reduced_cost[j] += size * sub.cost_rate[j]
    for i in range(count):
        multiplier[i] = min(max(multiplier[i] + size * ascent[i], 0.0), ceiling_of(sub, i, penalty))
        if bends is not None:
            bends.is_held[i] &= ascent[i] < 0
            if ascent[count + i] != 0:
                bends.tilt[i] += size * ascent[count + i] / multiplier[i]
    if size == reach:
        if bends is not None and ascent[blocking] < 0 and ascent[count + blocking] != 0:
            bends.is_held[blocking] = True
        else:
            multiplier[blocking] = ceiling_of(sub, blocking, penalty) if ascent[blocking] > 0 else 0.0


@inner_kernel
def _line_search(sub: Subproblem, bends: Bends | None, count: int, rho: float, reach: float) -> float:
    """The τ ≤ reach at which the dual's slope along the direction is zero: Newton within a bracket."""
    ascent, cost, cost_rate = sub.ascent[:count], sub.reduced_cost, sub.cost_rate
    cost_rate[:] = 0.0
    add_rows(sub.gradient, ascent, cost_rate)
    constant, rho_rate, at_zero = (
        dot(ascent, sub.value),
        2 * dot(ascent, sub.curvature),
        dot(ascent, sub.slope),
    )
    if bends is not None:
        for i in range(count):
            tilt, turn = bends.tilt[i], sub.ascent[count + i]
            bends.factor[i] = tilt * ascent[i] + turn
            constant -= tilt * (0.5 * tilt * ascent[i] + turn)
            at_zero += turn * sub.slope[count + i]
        add_rows(bends.across, bends.factor[:count], cost_rate)
    low, high, size, bracketed = 0.0, reach, min(1.0, reach), False
    for _ in range(100):
        per_rho = 1.0 / (rho + size * rho_rate)
        slope, bend = constant, 0.0
        for j in range(len(cost)):
            if bends is not None:
                per_rho = 1.0 / (rho + size * rho_rate + bends.stiffness[j])
            free = -(cost[j] + size * cost_rate[j]) * per_rho
            d = sub.lower[j] if free < sub.lower[j] else free
            d = sub.upper[j] if d > sub.upper[j] else d
            slope += (cost_rate[j] + 0.5 * rho_rate * d) * d
            bend += (cost_rate[j] + rho_rate * d) ** 2 * per_rho if d == free else 0.0
        if bends is not None:  # the derivatives of −½λ·s², as far as they come from the change of s
            for i in range(count):
                turn = sub.ascent[count + i]
                if turn != 0:
                    per_multiplier = 1 / (sub.multiplier[i] + size * ascent[i])
                    tilted = size * turn * per_multiplier
                    slope += tilted * (0.5 * tilted * ascent[i] - turn)
                    bend += (turn - tilted * ascent[i]) ** 2 * per_multiplier
        if abs(slope) <= 1e-4 * at_zero or (slope > 0 and size == reach):
            break
        if slope > 0:
            low = size
        else:
            high, bracketed = size, True
        size += slope / bend
        if not low < size < high:
            size = 0.5 * (low + high) if bracketed else reach
    return size
