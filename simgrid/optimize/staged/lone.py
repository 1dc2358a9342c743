"""Rows that share no variable with any other, such as the one balance of an EV that no limit sees.

Such a row is a programme of its own: minimise Σ (cost·x + ½·curvature·x²) subject to Σ a·x = b and bounds.
At a multiplier y each x is (a·y − cost) / curvature, cut to its range, so Σ a·x rises with y along straight
pieces. A search among the corners finds the piece that passes b.
"""

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inner_kernel
from simgrid.optimize.staged.matrix import Matrix
from simgrid.optimize.staged.program import Variables

_STEEP = 1e-9  # a variable without curvature crosses its range within this share of 1 + |y|
_STRIDE = 2_147_483_647  # a prime beyond any count of columns, so that its multiples visit each once
_FROM, _TO, _PER_Y, _GAIN = range(4)  # the rows of the work array


@inner_kernel
def settle_lone_rows(
    variables: Variables, matrix: Matrix, count: int, x: Floats, rhs: Floats, y: Floats, work: Floats
) -> int:
    """Solve for x and y of the lone rows whose columns are neighbours and bounded, and drop those columns.

    x and the balances' rhs come as `condense` left them. Returns the number of columns that remain.
    """
    source, at, entry, long = matrix
    dummy, kept, first = len(long) - 1, 0, 0
    long[: len(rhs)] = 0.0
    for k in range(count):  # count each row's entries
        for side in range(2):
            if at[k, side] < len(rhs):
                long[at[k, side]] += 1.0
    while first < count:
        row, end, is_lone = at[first, 0], first, True
        while end < count and at[end, 0] == row:
            is_lone &= at[end, 1] == dummy and entry[end, 0] != 0 and variables.upper[source[end]] < np.inf
            end += 1
        if is_lone and row < len(rhs) and long[row] == end - first:
            y[row], rhs[row] = _settle(variables, matrix, first, end, x, rhs[row], work)
        else:
            for k in range(first, end):
                source[kept], at[kept, 0], at[kept, 1] = source[k], at[k, 0], at[k, 1]
                entry[kept, 0], entry[kept, 1] = entry[k, 0], entry[k, 1]
                kept += 1
        first = end
    return kept


@inner_kernel
def _settle(
    variables: Variables, matrix: Matrix, first: int, end: int, x: Floats, b: float, work: Floats
) -> tuple[float, float]:
    """Solve the row of these columns. Returns its multiplier, and what is left of b if it can't be met."""
    count, total, low, high = end - first, 0.0, np.inf, -np.inf
    for k in range(count):  # each column adds its gain to Σ a·x while y goes from one corner to the other
        j, a = matrix.source[first + k], matrix.entry[first + k, 0]
        lower, upper, curvature = variables.lower[j], variables.upper[j], variables.curvature[j]
        start = (variables.cost[j] + curvature * (lower if a > 0 else upper)) / a
        span = max(curvature * (upper - lower) / abs(a), _STEEP * (1 + abs(start)))
        work[_FROM, k], work[_TO, k], work[_PER_Y, k] = start, start + span, 1 / span
        work[_GAIN, k] = abs(a) * (upper - lower)
        b, total = b - min(a, 0.0) * (upper - lower), total + work[_GAIN, k]
        low, high = min(low, start), max(high, start + span)
    at_low, at_high = 0.0, total
    for turn in range(2 * count):  # in a scattered order, so that few corners are still in the bracket
        corner = work[turn % 2, turn // 2 * _STRIDE % count]
        if low < corner < high:
            reached = 0.0
            for k in range(count):
                reached += work[_GAIN, k] * _share(work, k, corner)
            if reached < b:
                low, at_low = corner, reached
            else:
                high, at_high = corner, reached
    along = min(max((b - at_low) / max(at_high - at_low, 1e-300), 0.0), 1.0)
    for k in range(count):
        j, share = (
            matrix.source[first + k],
            (1 - along) * _share(work, k, low) + along * _share(work, k, high),
        )
        b -= work[_GAIN, k] * share
        share = share if matrix.entry[first + k, 0] > 0 else 1 - share
        x[j] = min(x[j] + share * (variables.upper[j] - variables.lower[j]), variables.upper[j])
    return low + along * (high - low), b


@inner_kernel
def _share(work: Floats, k: int, y: float) -> float:
    """How much of its gain column k gives at the multiplier y."""
    return 1.0 if y >= work[_TO, k] else max((y - work[_FROM, k]) * work[_PER_Y, k], 0.0)
