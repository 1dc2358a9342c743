"""The matrix A of a staged programme as the iterations use it, and the products with it.

It has a column only for each *live* variable: one that isn't fixed, and that some row sees. The others
are settled beforehand, each on its own. A column has two entries at most, in a *long vector* that holds the
rows, then the ports as [period, port], and last a dummy that stands for no entry.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Indices, Ints
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.lanes import raw
from simgrid.kernels.sums import dot
from simgrid.optimize.staged.program import Couplings, Variables

_FIXED = 1e-10  # a range below which a variable stays at its lower bound


class Matrix(NamedTuple):
    """The live columns. The arrays have room for more, and the kernels are told the `count`."""

    source: Ints  # per column, its variable
    at: Indices  # [column, 2]: the places of its entries in the long vector, rows first
    entry: Floats  # [column, 2]
    long: Floats  # a long vector to work in


def new_matrix(columns: int, rows: int, couplings: Couplings) -> Matrix:
    """Room for so many columns and rows."""
    size = rows + (len(couplings.start) - 1) * couplings.gradient.shape[1] + 1
    return Matrix(
        np.empty(columns, np.int64), np.empty((columns, 2), np.uint32), np.empty((columns, 2)), np.empty(size)
    )


@inner_kernel
def condense(variables: Variables, couplings: Couplings, matrix: Matrix, x: Floats, rhs: Floats) -> int:
    """Fill in the live columns, and return their number.

    x gets the lower bound of each live variable and the best value of each other, and rhs ← rhs − A·x.
    """
    cost, curvature, lower, upper, row, factor, period, port, sign = variables
    source, at, entry, long = matrix
    start, rows, ports, dummy, count = (
        couplings.start,
        len(rhs),
        couplings.gradient.shape[1],
        len(long) - 1,
        0,
    )
    _clear(couplings, rows, long)
    for j in range(len(x)):
        one, other, by_one, by_other, t = row[j, 0], row[j, 1], factor[j, 0], factor[j, 1], period[j]
        if t >= 0 and start[t] < start[t + 1]:
            other, by_other = rows + t * ports + port[j], sign[j]
        elif other < 0:
            other, by_other = dummy, 0.0
        if one < 0:
            one, other, by_one, by_other = other, dummy, by_other, 0.0
        x[j] = lower[j]
        if one == dummy and (curvature[j] > 0 or cost[j] >= 0 or upper[j] < np.inf):
            x[j] = min(max(-cost[j] / max(curvature[j], 1e-300), lower[j]), upper[j])
        elif upper[j] - lower[j] > _FIXED:
            source[count], at[count, 0], at[count, 1] = j, one, other
            entry[count, 0], entry[count, 1] = by_one, by_other
            count += 1
        if x[j] != 0:
            long[one] += by_one * x[j]
            long[other] += by_other * x[j]
    _take_from(couplings, long, rhs, rhs)
    return count


@inner_kernel
def _clear(couplings: Couplings, rows: int, long: Floats) -> None:
    """Zero a long vector, but for the ports of periods without couplings, which are never used."""
    start, ports = couplings.start, couplings.gradient.shape[1]
    long[:rows] = 0.0
    long[-1] = 0.0
    for t in range(len(start) - 1):
        if start[t] < start[t + 1]:
            long[rows + t * ports : rows + (t + 1) * ports] = 0.0


@inner_kernel
def _take_from(couplings: Couplings, long: Floats, rhs: Floats, out: Floats) -> None:
    """out ← rhs less the rows of a long vector, and less what its ports add to the couplings."""
    start, gradient = couplings
    rows, balances = len(rhs), len(rhs) - len(gradient)
    for i in range(rows):
        out[i] = rhs[i] - long[i]
    for t in range(len(start) - 1):
        for r in range(start[t], start[t + 1]):
            out[balances + r] -= dot(gradient[r], long[rows + t * gradient.shape[1] :])


@inner_kernel
def residual(matrix: Matrix, couplings: Couplings, count: int, x: Floats, rhs: Floats, out: Floats) -> None:
    """out ← rhs − A·x, for x over the live columns."""
    _clear(couplings, len(rhs), matrix.long)
    at, entry, long, dummy = raw(matrix.at), raw(matrix.entry), raw(matrix.long), len(matrix.long) - 1
    place, total = dummy, 0.0  # neighbours often share their first row, whose sum then stays in a register
    for j in range(count):
        if at[2 * j] != place:
            long[place] += total
            place, total = at[2 * j], 0.0
        total += entry[2 * j] * x[j]
        if at[2 * j + 1] != dummy:
            long[at[2 * j + 1]] += entry[2 * j + 1] * x[j]
    long[place] += total
    _take_from(couplings, matrix.long, rhs, out)


@inner_kernel
def multiply_transposed(matrix: Matrix, couplings: Couplings, count: int, y: Floats, out: Floats) -> None:
    """out ← Aᵀ·y in the first `count` columns, and zero in the four that follow."""
    start, gradient = couplings
    rows, ports = len(y), gradient.shape[1]
    _clear(couplings, rows, matrix.long)
    at, entry, long = raw(matrix.at), raw(matrix.entry), raw(matrix.long)
    for i in range(rows):
        long[i] = y[i]
    for t in range(len(start) - 1):
        for r in range(start[t], start[t + 1]):
            weight, first = y[rows - len(gradient) + r], rows + t * ports
            for k in range(ports):
                long[first + k] += weight * gradient[r, k]
    for j in range(count):
        out[j] = entry[2 * j] * long[at[2 * j]] + entry[2 * j + 1] * long[at[2 * j + 1]]
    out[count : count + 4] = 0.0


@inner_kernel
def square(matrix: Matrix, couplings: Couplings, count: int, rows: int, theta: Floats) -> None:
    """Put Σ Θ·entry² over the columns into each place of the matrix's long vector."""
    _clear(couplings, rows, matrix.long)
    at, entry, long, dummy = raw(matrix.at), raw(matrix.entry), raw(matrix.long), len(matrix.long) - 1
    place, total = dummy, 0.0
    for j in range(count):
        if at[2 * j] != place:
            long[place] += total
            place, total = at[2 * j], 0.0
        total += entry[2 * j] ** 2 * theta[j]
        if at[2 * j + 1] != dummy:
            long[at[2 * j + 1]] += entry[2 * j + 1] ** 2 * theta[j]
    long[place] += total
