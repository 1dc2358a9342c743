"""Symmetric matrices that keep each row from its first entry to the diagonal, and their factors."""

from typing import NamedTuple

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.lanes import raw

LOST_PIVOT = 1e-15  # of its diagonal entry; such a row depends on earlier ones, and is passed over


class Skyline(NamedTuple):
    """A symmetric matrix or its factors L·D·Lᵀ. Entry (i, k) is values[origin[i] + k], first[i] ≤ k ≤ i."""

    first: Ints
    origin: Ints
    values: Floats
    vector: Floats


@inner_kernel
def factor_skyline(skyline: Skyline) -> None:
    """L·D·Lᵀ in place, row by row. The diagonal gets 1/D."""
    first, origin, values, scaled = (
        raw(skyline.first),
        raw(skyline.origin),
        raw(skyline.values),
        skyline.vector,
    )
    row = raw(scaled)  # the present row of L·D
    for i in range(len(scaled)):
        mine, left = origin[i], values[origin[i] + i]
        for k in range(first[i], i):
            theirs, known = origin[k], 0.0
            for m in range(max(first[i], first[k]), k):
                known += row[m] * values[theirs + m]
            row[k] = rest = values[mine + k] - known
            values[mine + k] = rest * values[theirs + k]
            left -= rest * values[mine + k]
        values[mine + i] = 1 / left if left > LOST_PIVOT * abs(values[mine + i]) else 0.0


@inner_kernel
def solve_skyline(skyline: Skyline) -> None:
    """Solve with its factors for its `vector`, in place."""
    first, origin, values, x = (
        raw(skyline.first),
        raw(skyline.origin),
        raw(skyline.values),
        raw(skyline.vector),
    )
    for i in range(len(skyline.vector)):
        mine, total = origin[i], x[i]
        for k in range(first[i], i):
            total -= values[mine + k] * x[k]
        x[i] = total
    for i in range(len(skyline.vector)):
        x[i] *= values[origin[i] + i]
    for i in range(len(skyline.vector) - 1, -1, -1):
        mine, known = origin[i], x[i]
        for k in range(i - 1, first[i] - 1, -1):
            x[k] -= known * values[mine + k]
