"""Simple resource allocation by Slager's primal-dual method, with the explicit O(n) direction.

    minimise Σ ½·a_i·x_i² − c_i·x_i   subject to   Σ x_i = C,   0 ≤ x_i ≤ u_i

Every iterate is feasible. Nothing is allocated: all work is done in WORK_ROWS rows of n numbers.
"""

from simgrid._arrays import Floats
from simgrid.kernels.compiling import finite_kernel

A, C, U, X, LOW, HIGH, DX, D_LOW, D_HIGH = range(9)  # rows; LOW and HIGH are the bounds' multipliers
WORK_ROWS = 9
_TO_BOUNDARY = 0.99
_EXACT = 1e-13  # relative to Σu
_FINISHING_STEPS = 3


@finite_kernel
def allocate(a: Floats, c: Floats, upper: Floats, total: float, x: Floats, work: Floats, cap: int) -> int:
    """Write the schedule to x. Returns the iterations, or −1 if `cap` cut them short.

    `total` is cut to what the bounds allow.
    """
    room = 0.0
    for i in range(len(x)):
        room += upper[i]
    if not _EXACT * room < total < (1 - _EXACT) * room:  # no interior, and only one answer
        for i in range(len(x)):
            x[i] = upper[i] if 2 * total > room else 0.0
        return 0
    n, least = 0, 1e-3 * _EXACT * room / len(x)
    for i in range(len(x)):
        if upper[i] > least:  # an interval without capacity has no interior either
            work[A, n], work[C, n], work[U, n] = a[i], c[i], upper[i]
            n += 1
    iterations = _iterate(work, n, total, room, cap)
    n = 0
    for i in range(len(x)):
        x[i] = work[X, n] if upper[i] > least else 0.0
        n += upper[i] > least
    return iterations


@finite_kernel
def _iterate(work: Floats, n: int, total: float, room: float, cap: int) -> int:
    """Slager's Algorithm 1, from an even spread and multipliers that make the dual residual zero."""
    a, c, u, x, low, high = work[A], work[C], work[U], work[X], work[LOW], work[HIGH]
    level = spread = 0.0  # `level` is ν, the multiplier of Σx = C
    for i in range(n):
        x[i] = u[i] * (total / room)
        level += (c[i] - a[i] * x[i]) / n
    for i in range(n):
        spread += (abs(a[i] * x[i] - c[i] + level) + 1e-3 * a[i] * u[i]) / n
    gap = 0.0
    for i in range(n):
        gradient = a[i] * x[i] - c[i] + level
        low[i], high[i] = max(gradient, 0.0) + 0.1 * spread, max(-gradient, 0.0) + 0.1 * spread
        gap += low[i] * x[i] + high[i] * (u[i] - x[i])

    first_gap, size = gap, 1.0
    for iteration in range(1, cap + 1):
        centring = min(0.5, max(0.05, (1 - size) ** 2))
        d_level, longest = direction(work, n, total, level, centring * gap / (2 * n))
        size, gap = min(1.0, _TO_BOUNDARY * longest), 0.0
        for i in range(n):
            x[i] += size * work[DX, i]
            low[i] += size * work[D_LOW, i]
            high[i] += size * work[D_HIGH, i]
            gap += low[i] * x[i] + high[i] * (u[i] - x[i])
        if finish(work, n, total, room, level + d_level) or gap < 1e-15 * first_gap:
            return iteration
        level += size * d_level
    return -1


@finite_kernel
def direction(work: Floats, n: int, total: float, level: float, mu: float) -> tuple[float, float]:
    """The Newton step (10) towards x·λ_low = (u − x)·λ_high = μ. Returns Δν and the longest step inside.

    With D = a + λ_low/x + λ_high/(u − x) and r = c − a·x − ν + μ/x − μ/(u − x):
    Δν = (Σ r/D − (C − Σx)) / Σ 1/D  and  Δx = (r − Δν)/D.
    """
    a, c, u, x, low, high = work[A], work[C], work[U], work[X], work[LOW], work[HIGH]
    dx, d_low, d_high = work[DX], work[D_LOW], work[D_HIGH]
    surplus, compliance = -total, 0.0
    for i in range(n):
        gone, left = x[i], max(u[i] - x[i], 1e-17 * u[i])
        scale = 1.0 / (a[i] * gone * left + low[i] * left + high[i] * gone)
        dx[i] = ((c[i] - a[i] * gone - level) * gone * left + mu * (left - gone)) * scale  # r/D
        d_low[i] = gone * left * scale  # 1/D
        surplus += gone + dx[i]
        compliance += d_low[i]
    d_level, fastest = surplus / compliance, 1e-3
    for i in range(n):
        step = dx[i] - d_level * d_low[i]
        per_low, per_high = 1.0 / (x[i] * low[i]), 1.0 / (max(u[i] - x[i], 1e-17 * u[i]) * high[i])
        x_rate, left_rate = step * low[i] * per_low, -step * high[i] * per_high  # each relative to itself
        low_rate, high_rate = mu * per_low - 1.0 - x_rate, mu * per_high - 1.0 - left_rate
        dx[i], d_low[i], d_high[i] = step, low_rate * low[i], high_rate * high[i]
        fastest = max(fastest, -min(min(x_rate, left_rate), min(low_rate, high_rate)))
    return d_level, 1.0 / fastest


@finite_kernel
def finish(work: Floats, n: int, total: float, room: float, level: float) -> bool:
    """Near the end, x(ν) = clip((c − ν)/a) and a few Newton steps on ν give the optimum exactly."""
    a, c, u, trial = work[A], work[C], work[U], work[DX]
    shift = 0.0  # kept apart from ν, whose rounding would be too coarse where c is far larger than a·u
    for _ in range(_FINISHING_STEPS + 1):
        surplus, slope = -total, 0.0
        for i in range(n):
            per_a = 1.0 / a[i]
            free = (c[i] - level - shift) * per_a
            trial[i] = min(max(free, 0.0), u[i])
            surplus += trial[i]
            slope += per_a if trial[i] == free else 0.0
        if abs(surplus) <= _EXACT * room:
            for i in range(n):
                work[X, i] = trial[i]
            return True
        if slope == 0:
            break
        shift += surplus / slope
    return False
