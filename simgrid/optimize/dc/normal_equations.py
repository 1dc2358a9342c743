"""LDLᵀ of S + Gᵀ·diag(ρ)·G for a diagonal S > 0 and a sparse G with a fixed pattern.

Each variable is complex, so the matrix is made of real 2×2 tiles, stored by rows. It is positive definite
and needs no pivoting.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats, Indices
from simgrid.kernels.compiling import inner_kernel
from simgrid.optimize.kkt.elimination import ANYWHERE, analyse


class NormalEquations(NamedTuple):
    """The factor, numbered as in `Elimination`, and where each product of two entries of G goes in it."""

    variable: Indices  # by pivot
    column_start: Indices
    tile_variable: Indices  # by tile, the variable of its row
    updates: Indices
    pair_start: Indices  # row f of G has the pairs of entries pair_start[f] ≤ p < pair_start[f + 1]
    pairs: Indices  # [pair, (the entry whose variable is eliminated later, the other, their tile)]
    tiles: Floats  # [tile, 4]; after `factor`, the inverses of the pivots and then L
    vector: Complexes  # by variable: the right-hand side, then the solution


def new_normal_equations(start: Indices, variable: Indices, count: int) -> NormalEquations:
    """Analyse the pattern of G, whose row f has the columns variable[start[f]:start[f + 1]] among `count`."""
    sizes = np.diff(start).astype(np.int64)
    row_first = np.repeat(start[:-1].astype(np.int64), sizes)
    partners = np.arange(len(variable)) - row_first + 1  # an entry pairs with itself and those before it
    pair_start = np.concatenate([[0], np.cumsum(partners)])
    one = np.repeat(np.arange(len(variable)), partners)
    other = row_first[one] + np.arange(len(one)) - pair_start[one]
    i, j = variable[one].astype(np.int64), variable[other].astype(np.int64)
    wanted = np.concatenate([np.minimum(i, j) * count + np.maximum(i, j), np.arange(count) * (count + 1)])
    keys, place = np.unique(wanted, return_inverse=True)
    order = analyse(count, *np.divmod(keys, count), np.full(count, ANYWHERE))
    is_later = order.pivot[i] >= order.pivot[j]
    pairs = np.where(is_later, one, other), np.where(is_later, other, one), order.target[place[: len(one)]]
    indices = order.site, order.column_start, order.site[order.tile_pivot], order.updates, pair_start[start]
    return NormalEquations._make(
        [
            *(part.astype(np.uint32) for part in (*indices, np.column_stack(pairs))),
            np.zeros((len(order.tile_pivot), 4)),
            np.zeros(count, complex),
        ]
    )


@inner_kernel
def _assemble(equations: NormalEquations, entries: Complexes, weight: Floats, diagonal: Floats) -> None:
    """tiles ← S + Σ_f ρ_f·g_f·g_fᵀ."""
    tiles, pairs = equations.tiles, equations.pairs
    tiles[:] = 0.0
    for k in range(len(diagonal)):
        tiles[k, 0] = tiles[k, 3] = diagonal[equations.variable[k]]
    for f in range(len(weight)):
        if weight[f] > 0:
            for p in range(equations.pair_start[f], equations.pair_start[f + 1]):
                row, column, tile = entries[pairs[p, 0]], entries[pairs[p, 1]], pairs[p, 2]
                tiles[tile, 0] += weight[f] * row.real * column.real
                tiles[tile, 1] += weight[f] * row.real * column.imag
                tiles[tile, 2] += weight[f] * row.imag * column.real
                tiles[tile, 3] += weight[f] * row.imag * column.imag


@inner_kernel
def factor(equations: NormalEquations, entries: Complexes, weight: Floats, diagonal: Floats) -> None:
    """Form and factor the matrix, from the entries of G, ρ per row of G and S per variable."""
    _assemble(equations, entries, weight, diagonal)
    tiles, start, update = equations.tiles, equations.column_start, 0
    for k in range(len(diagonal)):
        per_determinant = 1 / (tiles[k, 0] * tiles[k, 3] - tiles[k, 2] ** 2)
        a, b, c = tiles[k, 3] * per_determinant, -tiles[k, 2] * per_determinant, tiles[k, 0] * per_determinant
        tiles[k, 0], tiles[k, 1], tiles[k, 2], tiles[k, 3] = a, b, b, c
        for right in range(start[k], start[k + 1]):
            l00, l01 = tiles[right, 0] * a + tiles[right, 1] * b, tiles[right, 0] * b + tiles[right, 1] * c
            l10, l11 = tiles[right, 2] * a + tiles[right, 3] * b, tiles[right, 2] * b + tiles[right, 3] * c
            for left in range(right, start[k + 1]):
                tile = equations.updates[update]
                a00, a01, a10, a11 = tiles[left, 0], tiles[left, 1], tiles[left, 2], tiles[left, 3]
                tiles[tile, 0] -= a00 * l00 + a01 * l01
                tiles[tile, 1] -= a00 * l10 + a01 * l11
                tiles[tile, 2] -= a10 * l00 + a11 * l01
                tiles[tile, 3] -= a10 * l10 + a11 * l11
                update += 1
            tiles[right, 0], tiles[right, 1], tiles[right, 2], tiles[right, 3] = l00, l01, l10, l11


@inner_kernel
def solve(equations: NormalEquations) -> None:
    """Replace `equations.vector` by the solution: forwards through L and D, then backwards through Lᵀ."""
    tiles, start, x = equations.tiles, equations.column_start, equations.vector
    for k in range(len(x)):
        re, im = x[equations.variable[k]].real, x[equations.variable[k]].imag
        for t in range(start[k], start[k + 1]):
            x[equations.tile_variable[t]] -= complex(
                tiles[t, 0] * re + tiles[t, 1] * im, tiles[t, 2] * re + tiles[t, 3] * im
            )
        x[equations.variable[k]] = complex(
            tiles[k, 0] * re + tiles[k, 1] * im, tiles[k, 2] * re + tiles[k, 3] * im
        )
    for k in range(len(x) - 1, -1, -1):
        re = im = 0.0
        for t in range(start[k], start[k + 1]):
            later = x[equations.tile_variable[t]]
            re += tiles[t, 0] * later.real + tiles[t, 2] * later.imag
            im += tiles[t, 1] * later.real + tiles[t, 3] * later.imag
        x[equations.variable[k]] -= complex(re, im)
