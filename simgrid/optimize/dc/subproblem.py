"""The convex problem of one convex–concave step with few constraints, solved in its dual.

    minimise    w·d + ½Σ(ρ₀ + κ_j)·d_j² + Σ min(β, p_i)·t_i
    subject to  c_i + g_i·d + ½(h_i·d)² + α_i‖d‖² ≤ t_i,   t ≥ 0,   lower ≤ d ≤ upper

Only a *bent* constraint has an h_i. Since ½b² is the largest of s·b − ½s² over all s, it acts in the dual
as its tangent at a *tilt* s_i, and λ_i·s_i is one more dual variable. For multipliers 0 ≤ λ ≤ min(β, p)
the minimiser is

    d = clip(−(w + Σλ_i·(g_i + s_i·h_i)) / (ρ + κ)),   ρ = ρ₀ + 2Σλ_i·α_i.

Newton steps with an exact line search maximise the dual. With α = 0 and the tiny ρ₀ used here they are the
long steps of a dual simplex method.
"""

import math

from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.sums import dot
from simgrid.optimize.dc.dual_steps import add_rows, ceiling_of, climb, newton_direction
from simgrid.optimize.dc.layout import Bends, Subproblem

# ρ₀ makes d unique, and has no effect once d = 0. A larger one takes fewer Newton steps, but shorter steps d.
# The largest weight is 1, which sets the scale of a hard problem. Soft constraints can pay far less.
_PROXIMAL_PER_PENALTY, _LEAST_HARD_PROXIMAL = 1e-8, 1e-4
_SMOOTHINGS = 4  # where degenerate constraints make the steps zigzag, ρ₀ is raised tenfold
_TOLERANCE = 1e-9  # on the constraints
_OFF_BOUND = 1e-9  # the share of its range by which a variable has to be inside it to count as free


@inner_kernel
def solve_subproblem(sub: Subproblem, bends: Bends | None, count: int, penalty: float, follows: bool) -> bool:
    """Maximise the dual from `sub.multiplier`, with β = `penalty`. Returns whether it converged.

    `follows` says that d = 0 is the answer of the problem before, whose multipliers these are.
    """
    multiplier, norm, is_hard = sub.multiplier, sub.norm, True
    for i in range(count):
        g, best = sub.gradient[i], sub.value[i]
        for j in range(len(g)):
            best += g[j] * (sub.lower[j] if g[j] > 0 else sub.upper[j])
        norm[i] = math.sqrt(dot(g, g))
        ceiling = ceiling_of(sub, i, penalty)
        multiplier[i] = ceiling if best > 0 else min(multiplier[i], ceiling)  # no d meets this one
        is_hard &= sub.price[i] == math.inf
    _start(sub, bends, count)
    proximal = max(is_hard * _LEAST_HARD_PROXIMAL, _PROXIMAL_PER_PENALTY * penalty)
    if bends is not None and follows:
        _keep_free_variables(sub, bends, count, proximal, penalty)

    patience = 30 + 10 * count
    for iteration in range(patience * (1 + _SMOOTHINGS)):
        rho = proximal * 10.0 ** (iteration // patience) + 2 * dot(multiplier[:count], sub.curvature)
        free = _minimise_lagrangian(sub, bends, count, rho)
        length = dot(sub.step, sub.step)
        moving, optimal, rounding = 0, True, 1e-15 * (1 + dot(multiplier[:count], norm)) / rho  # of d
        for i in range(count):
            sub.slope[i] = sub.model[i] = sub.value[i] + sub.along[i] + sub.curvature[i] * length
        if bends is not None:
            moving, optimal = _bend(sub, bends, count)
        for at_bound in range(2):  # those come last, since `newton_direction` may take them out again
            for i in range(count):
                slope, ceiling = sub.slope[i], ceiling_of(sub, i, penalty)
                can_move = (multiplier[i] > 0 or slope > 0) and (multiplier[i] < ceiling or slope < 0)
                if can_move and at_bound != (0 < multiplier[i] < ceiling):
                    sub.moving[moving] = i
                    moving += 1
                    optimal &= abs(slope) <= _TOLERANCE + rounding * norm[i]
        if optimal:
            if bends is not None and _release_tilts(bends, count):
                continue
            return True
        newton_direction(sub, bends, count, moving, free, rho, penalty)
        climb(sub, bends, count, rho, penalty)
    return False


@inner_kernel
def _start(sub: Subproblem, bends: Bends | None, count: int) -> None:
    """Find the reduced costs at the multipliers as they stand, and put d at 0."""
    for j in range(len(sub.step)):
        sub.reduced_cost[j], sub.step[j] = sub.weight[j], 0.0
    sub.along[:] = 0.0
    add_rows(sub.gradient, sub.multiplier[:count], sub.reduced_cost)
    if bends is not None:
        for i in range(count):
            bends.factor[i], bends.along[i], bends.is_held[i] = sub.multiplier[i] * bends.tilt[i], 0.0, False
        add_rows(bends.across, bends.factor[:count], sub.reduced_cost)


@inner_kernel
def _minimise_lagrangian(sub: Subproblem, bends: Bends | None, count: int, rho: float) -> int:
    """Bring d, g·d and h·d up to date. Lists the variables that are off their bounds, and returns how many.

    Few variables change from one Newton step to the next, so only their columns are read.
    """
    free = changed = 0
    for j in range(len(sub.step)):
        d = -sub.reduced_cost[j] / (rho if bends is None else rho + bends.stiffness[j])
        d = min(max(d, sub.lower[j]), sub.upper[j])
        if d != sub.step[j]:
            sub.changed[changed], sub.cost_rate[changed], sub.step[j] = j, d - sub.step[j], d
            changed += 1
        if sub.lower[j] < d < sub.upper[j]:
            sub.free[free] = j
            free += 1
    for i in range(count):
        total = 0.0
        for k in range(changed):
            total += sub.gradient[i, sub.changed[k]] * sub.cost_rate[k]
        sub.along[i] += total
        if bends is not None and bends.is_bent[i]:
            total = 0.0
            for k in range(changed):
                total += bends.across[i, sub.changed[k]] * sub.cost_rate[k]
            bends.along[i] += total
    return free


@inner_kernel
def _bend(sub: Subproblem, bends: Bends, count: int) -> tuple[int, bool]:
    """Add the bends to the models and slopes, and list the tilts that move.

    Returns how many those are, and whether each is the tangent at d already.
    """
    moving, optimal = 0, True
    for i in range(count):
        if sub.multiplier[i] == 0:  # so the tilt has no effect, and is free to choose
            bends.tilt[i], bends.is_held[i] = bends.along[i], False
        lag = sub.slope[count + i] = bends.along[i] - bends.tilt[i]
        sub.model[i] += 0.5 * bends.along[i] ** 2
        sub.slope[i] += bends.tilt[i] * (bends.along[i] - 0.5 * bends.tilt[i])
        if bends.is_bent[i] and sub.multiplier[i] > 0 and not bends.is_held[i]:
            sub.moving[moving] = count + i
            moving += 1
            optimal &= lag * lag <= _TOLERANCE
    return moving, optimal


@inner_kernel
def _release_tilts(bends: Bends, count: int) -> bool:
    """Let all tilts move again. Returns whether any was held."""
    was_held = False
    for i in range(count):
        was_held |= bends.is_held[i]
        bends.is_held[i] = False
    return was_held


@inner_kernel
def _keep_free_variables(sub: Subproblem, bends: Bends, count: int, proximal: float, penalty: float) -> None:
    """Move the multipliers to where the variables that the last answer left off their bounds stay so.

    A slight change of the gradients throws each of those onto a bound, and a line search finds only one of
    them again. This is the Newton step that takes them all as free.
    """
    multiplier, free, moving = sub.multiplier, 0, 0
    rho = proximal + 2 * dot(multiplier[:count], sub.curvature)
    for j in range(len(sub.step)):
        margin = _OFF_BOUND * (sub.upper[j] - sub.lower[j])
        if sub.lower[j] < -margin and sub.upper[j] > margin:
            sub.free[free] = j
            free += 1
    for i in range(count):
        if 0 < multiplier[i] < ceiling_of(sub, i, penalty):
            along = across = 0.0
            for j in sub.free[:free]:
                d = -sub.reduced_cost[j] / (rho + bends.stiffness[j])
                along, across = along + sub.gradient[i, j] * d, across + bends.across[i, j] * d
            sub.slope[i] = sub.value[i] + along + bends.tilt[i] * (across - 0.5 * bends.tilt[i])
            sub.slope[count + i] = across - bends.tilt[i]
            sub.moving[moving], sub.moving[moving + 1] = i, count + i
            moving += 1 + bends.is_bent[i]
    newton_direction(sub, bends, count, moving, free, rho, penalty)
    for i in range(count):
        moved = multiplier[i] + sub.ascent[i]
        if 0.1 * multiplier[i] < moved < min(10 * multiplier[i], ceiling_of(sub, i, penalty)):
            multiplier[i] = moved
            bends.tilt[i] += sub.ascent[count + i] / moved
    _start(sub, bends, count)
