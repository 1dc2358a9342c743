"""Simple resource allocation with equal weights, by a search for its one multiplier.

    minimise Σ ½·a·x_i² − c_i·x_i   subject to   Σ x_i = C,   0 ≤ x_i ≤ u_i

The optimum is x_i = clip((c_i − ν)/a, 0, u_i), and Σx falls with ν in straight pieces. A Newton step from
the right piece is therefore exact. On the short problems of a fleet this takes a fraction of the time of
`sra.allocate`, which has no bad cases and takes over if the search doesn't end.
"""

from simgrid._arrays import Floats
from simgrid.kernels.compiling import finite_kernel

_EXACT = 1e-13  # relative to Σu, as in `sra`
_PASSES = 40


@finite_kernel
def search_level(a: float, c: Floats, upper: Floats, total: float, x: Floats) -> int:
    """Write the optimum to x. Returns the passes over it, or −1 if that failed or C has no room to spare.

    Newton steps on ν that leave its bracket are replaced by the secant through the bracket's ends.
    """
    per_a, room, low, high = 1.0 / a, 0.0, c[0] - a * upper[0], c[0]
    for i in range(len(x)):
        room += upper[i]
        low, high = min(low, c[i] - a * upper[i]), max(high, c[i])
    if not _EXACT * room < total < (1 - _EXACT) * room:
        return -1
    top, low, high = high, low - high, 0.0  # ν counts from the largest c, which keeps its rounding fine
    above, below = room - total, total  # Σx − C at `low`, and C − Σx at `high`
    level = low + (high - low) * above / room
    for passes in range(1, _PASSES + 1):
        surplus, inside = -total, 0.0
        for i in range(len(x)):
            free = (c[i] - top - level) * per_a
            x[i] = min(max(free, 0.0), upper[i])
            surplus += x[i]
            inside += 1.0 if x[i] == free else 0.0
        if abs(surplus) <= _EXACT * room:
            return passes
        if surplus > 0:  # halving the far end's value keeps the secant from creeping (the Illinois rule)
            low, above, below = level, surplus, 0.5 * below
        else:
            high, above, below = level, 0.5 * above, -surplus
        level = level + a * surplus / inside if inside > 0 else high
        if not low < level < high:
            level = low + (high - low) * above / (above + below)
    return -1
