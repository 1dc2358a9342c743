"""Products with the derivatives of a programme, block by block."""

from typing import NamedTuple

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import kernel
from simgrid.kernels.lanes import Lanes, add_four, dot, four, packs, raw
from simgrid.optimize.interior_point.program import Pattern


class Columns(NamedTuple):
    """The entries of the border matrix A, with columns counted among all variables."""

    row: Ints
    column: Ints
    value: Floats


@kernel
def add_sparse_product(rows: Ints, columns: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """out += M·x for a list of entries. Swap rows and columns for the transpose."""
    source, target = raw(x), raw(out)
    for k in range(len(values)):
        target[rows[k]] += values[k] * source[columns[k]]


@kernel
def add_tile_product(
    pattern: Pattern, lanes: Lanes, chunks: int, tiles: Floats, transposed: bool, x: Floats, out: Floats
) -> None:
    """out += M·x or Mᵀ·x for a matrix in tiles."""
    count, size = len(pattern.tile_row), 2 * pattern.sites
    rows, columns, upper, lower = pattern.tile_row, pattern.tile_column, 1, 2
    if transposed:
        rows, columns, upper, lower = columns, rows, 2, 1
    for chunk in range(chunks):
        m = packs(tiles, lanes, 4 * count * chunk)
        v, result = packs(x, lanes, size * chunk), packs(out, lanes, size * chunk)
        for k in range(count):
            i, j = 2 * rows[k], 2 * columns[k]
            first, second = v[j], v[j + 1]
            result[i] += m[4 * k] * first + m[4 * k + upper] * second
            result[i + 1] += m[4 * k + lower] * first + m[4 * k + 3] * second


@kernel
def side_product(
    pattern: Pattern, lanes: Lanes, chunks: int, gradients: Floats, x: Floats, out: Floats
) -> None:
    """out = ∇q·x = (∇h·x, −x, x)."""
    count = len(pattern.limit_tiles)
    for chunk in range(chunks):
        slope, result = packs(gradients, lanes, 4 * count * chunk), packs(out, lanes, count * chunk)
        v = packs(x, lanes, 2 * pattern.sites * chunk)
        for k in range(count):
            i, j = 2 * pattern.limit_tiles[k, 0], 2 * pattern.limit_tiles[k, 3]
            result[k] = dot(four(slope, 4 * k), (v[i], v[i + 1], v[j], v[j + 1]))
    below = out[count * chunks * len(lanes) :]
    above = below[len(x) :]
    for k in range(len(x)):
        below[k], above[k] = -x[k], x[k]


@kernel
def add_side_transpose(
    pattern: Pattern, lanes: Lanes, chunks: int, gradients: Floats, z: Floats, out: Floats
) -> None:
    """out += ∇qᵀ·z."""
    count = len(pattern.limit_tiles)
    for chunk in range(chunks):
        slope, weight = packs(gradients, lanes, 4 * count * chunk), packs(z, lanes, count * chunk)
        result = packs(out, lanes, 2 * pattern.sites * chunk)
        for k in range(count):
            i, j = 2 * pattern.limit_tiles[k, 0], 2 * pattern.limit_tiles[k, 3]
            a, w = four(slope, 4 * k), weight[k]
            result[i] += w * a[0]
            result[i + 1] += w * a[1]
            result[j] += w * a[2]
            result[j + 1] += w * a[3]
    below = z[count * chunks * len(lanes) :]
    above = below[len(out) :]
    for k in range(len(out)):
        out[k] += above[k] - below[k]


@kernel
def add_side_curvature(
    pattern: Pattern,
    lanes: Lanes,
    chunks: int,
    gradients: Floats,
    sigma: Floats,
    stiffest: float,
    tiles: Floats,
) -> None:
    """tiles += ∇hᵀ·Σ·∇h: what eliminating the slacks of h leaves in the Hessian.

    Σ is first lowered, in place, to where rounding in this term doesn't erase the Hessian under it.
    """
    count, where = len(pattern.limit_tiles), pattern.limit_tiles
    for chunk in range(chunks):
        slope, weight = packs(gradients, lanes, 4 * count * chunk), packs(sigma, lanes, count * chunk)
        m = packs(tiles, lanes, 4 * len(pattern.tile_row) * chunk)
        for k in range(count):
            a, b, c, d = row = four(slope, 4 * k)
            weight[k] /= 1.0 + weight[k] * dot(row, row) / stiffest
            wa, wb, wc, wd = weight[k] * a, weight[k] * b, weight[k] * c, weight[k] * d
            add_four(m, 4 * where[k, 0], wa * a, wa * b, wa * b, wb * b)
            add_four(m, 4 * where[k, 1], wa * c, wa * d, wb * c, wb * d)
            add_four(m, 4 * where[k, 2], wa * c, wb * c, wa * d, wb * d)
            add_four(m, 4 * where[k, 3], wc * c, wc * d, wc * d, wd * d)
