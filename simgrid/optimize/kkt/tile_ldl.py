"""LDLᵀ of the blocks of a KKT matrix, with one 4×4 pivot per site (Torres, chapter 6).

A site's two rows are eliminated together with its two variables, so the zeros on the diagonal of a
saddle-point matrix never become pivots, and one static order serves every block and every iteration.
A factored pivot tile holds T with T·P·Tᵀ = D; a tile below it holds W = K·Tᵀ; D⁻¹ follows the tiles.
"""

from typing import NamedTuple

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.lanes import Four, Lanes, Pack, Packs, add_four, dot, four, packs, plus, put_four, raw
from simgrid.optimize.interior_point.program import Pattern
from simgrid.optimize.kkt.elimination import Elimination, Ports

Tile = tuple[Four, Four, Four, Four]


class BlockMatrix(NamedTuple):
    """[[curvature + primal, jacobianᵀ], [jacobian, dual]] for all blocks."""

    curvature: Floats  # tiles
    jacobian: Floats
    primal: Floats  # diagonal
    dual: Floats  # diagonal
    dual_cross: Floats  # between the two rows of a site, kept at the first


def factor_size(order: Elimination) -> int:
    """The packs in the factor of one chunk."""
    return 16 * len(order.tile_pivot) + 4 * len(order.site)


@inner_kernel
def _tile(factor: Packs, tile: int) -> Tile:
    """The four rows of a 4×4 tile."""
    first = 16 * tile
    return four(factor, first), four(factor, first + 4), four(factor, first + 8), four(factor, first + 12)


@inner_kernel
def _times(m: Tile, v: Four) -> Four:
    """m·v."""
    return dot(m[0], v), dot(m[1], v), dot(m[2], v), dot(m[3], v)


@inner_kernel
def _scaled(a: Four, b: Four) -> Four:
    """a·b, entry by entry."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@inner_kernel
def _subtract_product(view: Packs, first: int, m: Tile, v: Four) -> None:
    """Take m·v from four consecutive packs."""
    add_four(view, first, -dot(m[0], v), -dot(m[1], v), -dot(m[2], v), -dot(m[3], v))


@inner_kernel
def _load(
    pattern: Pattern, order: Elimination, lanes: Lanes, matrix: BlockMatrix, chunk: int, f: Packs
) -> None:
    """Put one chunk of the matrix into the factor's tiles."""
    tiles, size = len(pattern.tile_row), 2 * pattern.sites
    curvature = packs(matrix.curvature, lanes, 4 * tiles * chunk)
    jacobian = packs(matrix.jacobian, lanes, 4 * tiles * chunk)
    for k in range(16 * len(order.tile_pivot)):
        f[k] = 0.0
    for k in range(tiles):
        at, j = 16 * order.target[k], four(jacobian, 4 * k)
        row, column = order.pivot[pattern.tile_row[k]], order.pivot[pattern.tile_column[k]]
        if row >= column:
            f[at], f[at + 1], f[at + 4], f[at + 5] = four(curvature, 4 * k)
            f[at + 8], f[at + 9], f[at + 12], f[at + 13] = j
        if row <= column:
            f[at + 2], f[at + 6], f[at + 3], f[at + 7] = j
    primal, dual = packs(matrix.primal, lanes, size * chunk), packs(matrix.dual, lanes, size * chunk)
    cross = packs(matrix.dual_cross, lanes, size * chunk)
    for site in range(pattern.sites):
        at, i = 16 * order.pivot[site], 2 * site
        f[at] += primal[i]
        f[at + 5] += primal[i + 1]
        f[at + 10], f[at + 11], f[at + 14], f[at + 15] = dual[i], cross[i], cross[i], dual[i + 1]


@inner_kernel
def _diagonalise(p: Tile, zero: Pack) -> tuple[Tile, Four]:
    """T and D⁻¹ with T·P·Tᵀ = D for P = [[H, Jᵀ], [J, E]], by Gram–Schmidt in the product u·P·v.

    The variables' directions start tilted towards the rows. That adds about JᵀJ/|J| to H, as an augmented
    Lagrangian would, so no pivot vanishes even where H and E do, and no lane needs to exchange rows.
    """
    one = zero + 1.0
    a = one / (abs(p[2][0]) + abs(p[2][1]) + abs(p[2][2]))
    b = one / (abs(p[3][0]) + abs(p[3][1]) + abs(p[3][3]))
    t0, t1 = (one, zero, a * p[2][0], b * p[3][0]), (zero, one, a * p[2][1], b * p[3][1])
    t2, t3 = (zero, zero, one, zero), (zero, zero, zero, one)
    m = _times(p, t0)
    d0 = one / dot(t0, m)
    t1, t2, t3 = plus(t1, -d0 * dot(t1, m), t0), plus(t2, -d0 * m[2], t0), plus(t3, -d0 * m[3], t0)
    m = _times(p, t1)
    d1 = one / dot(t1, m)
    t2, t3 = plus(t2, -d1 * dot(t2, m), t1), plus(t3, -d1 * dot(t3, m), t1)
    m = _times(p, t2)
    d2 = one / dot(t2, m)
    t3 = plus(t3, -d2 * dot(t3, m), t2)
    return (t0, t1, t2, t3), (d0, d1, d2, one / dot(t3, _times(p, t3)))


@inner_kernel
def factor_chunk(
    pattern: Pattern, order: Elimination, lanes: Lanes, matrix: BlockMatrix, chunk: int, f: Packs
) -> None:
    """Right-looking: after pivot k, Kᵢⱼ −= Wᵢₖ·D⁻¹·Wⱼₖᵀ for the tiles below it."""
    _load(pattern, order, lanes, matrix, chunk, f)
    inverse, update = 16 * len(order.tile_pivot), 0
    f[inverse] = 0.0
    zero = f[inverse]
    for k in range(pattern.sites):
        t, d = _diagonalise(_tile(f, k), zero)
        put_four(f, inverse + 4 * k, d)
        for row in range(4):
            put_four(f, 16 * k + 4 * row, t[row])
        first, last = order.column_start[k], order.column_start[k + 1]
        for row in range(4 * first, 4 * last):
            put_four(f, 4 * row, _times(t, four(f, 4 * row)))
        for right in range(first, last):
            w = _tile(f, right)
            w = _scaled(w[0], d), _scaled(w[1], d), _scaled(w[2], d), _scaled(w[3], d)
            for left in range(right, last):
                at = 16 * order.updates[update]
                update += 1
                for row in range(4):
                    _subtract_product(f, at + 4 * row, w, four(f, 16 * left + 4 * row))


@inner_kernel
def solve_chunk(order: Elimination, f: Packs, x: Packs, y: Packs, dx: Packs, dy: Packs, work: Packs) -> None:
    """Solve one chunk for the right-hand side (x, y). Arrays may coincide; dy is written after dx."""
    inverse, count = 16 * len(order.tile_pivot), len(order.site)
    for k in range(count):
        i = 2 * order.site[k]
        put_four(work, 4 * k, (x[i], x[i + 1], y[i], y[i + 1]))
    for k in range(count):
        u = _times(_tile(f, k), four(work, 4 * k))
        put_four(work, 4 * k, u)
        u = _scaled(u, four(f, inverse + 4 * k))
        for tile in range(order.column_start[k], order.column_start[k + 1]):
            _subtract_product(work, 4 * order.tile_pivot[tile], _tile(f, tile), u)
    for k in range(count - 1, -1, -1):
        u = four(work, 4 * k)
        for tile in range(order.column_start[k], order.column_start[k + 1]):
            w, v = _tile(f, tile), four(work, 4 * order.tile_pivot[tile])
            u = plus(plus(plus(plus(u, -v[0], w[0]), -v[1], w[1]), -v[2], w[2]), -v[3], w[3])
        t, u = _tile(f, k), _scaled(u, four(f, inverse + 4 * k))
        u = plus(plus(plus(_scaled(t[0], (u[0], u[0], u[0], u[0])), u[1], t[1]), u[2], t[2]), u[3], t[3])
        put_four(work, 4 * k, u)
        i = 2 * order.site[k]
        dx[i], dx[i + 1], dy[i], dy[i + 1] = u


@inner_kernel
def _solve_path(
    order: Elimination, ports: Ports, port: int, f: Packs, path: Packs, scaled: Packs, slot: int
) -> None:
    """path = L⁻¹eₚ from the root down. D⁻¹ times it goes to every fourth pack of `scaled`, from `slot` on."""
    inverse, k = 16 * len(order.tile_pivot), ports.pivot[port]
    for i in range(4 * order.depth[k] + 4):
        path[i] = 0.0
    path[4 * order.depth[k] + ports.component[port]] = 1.0
    for depth in range(order.depth[k], -1, -1):
        u = _times(_tile(f, k), four(path, 4 * depth))
        put_four(path, 4 * depth, u)
        u, at = _scaled(u, four(f, inverse + 4 * k)), 16 * depth + slot
        scaled[at], scaled[at + 4], scaled[at + 8], scaled[at + 12] = u
        for tile in range(order.column_start[k], order.column_start[k + 1]):
            _subtract_product(path, 4 * order.depth[order.tile_pivot[tile]], _tile(f, tile), u)
        if depth:
            k = order.tile_pivot[order.column_start[k]]


def scratch_size(order: Elimination, ports: Ports) -> int:
    """The packs that `port_inverse` and `solve_chunk` work in."""
    return int(4 * len(ports.pivot) + 16 + ports.path_start[-1] + 16 * len(order.site))


@inner_kernel
def four_port_rows(
    order: Elimination, ports: Ports, lanes: Lanes, f: Packs, scratch: Floats, first: int
) -> None:
    """(K⁻¹)ₚq = (L⁻¹eₚ)ᵀ·D⁻¹·(L⁻¹e_q) for q ≤ p and four ports p, into pack 4·q + p − first of `scratch`.

    Call it for first = 0, 4, 8, … in turn. The sum runs over what the two paths share. Four rows are formed
    at once, so each path q is read a quarter as often. Going from q to q − 1, their scaled paths are cut
    back to what is still shared.
    """
    count, start = len(ports.pivot), 4 * len(ports.pivot) + 16
    rows, scaled = packs(scratch, lanes, 0), packs(scratch, lanes, start + ports.path_start[count])
    last, length = min(first + 4, count), 0
    for p in range(first, last):
        _solve_path(order, ports, p, f, packs(scratch, lanes, start + ports.path_start[p]), scaled, p - first)
    for q in range(last - 1, -1, -1):
        if q >= first:  # row q joins the later ones, which are zero beyond what they share with it
            for i in range(4 * length, 4 * order.depth[ports.pivot[q]] + 4):
                for slot in range(q - first + 1, 4):
                    scaled[4 * i + slot] = 0.0
            length = order.depth[ports.pivot[q]] + 1
        path = packs(scratch, lanes, start + ports.path_start[q])
        zero = 0.0 * path[0]
        total = (zero, zero, zero, zero)
        for i in range(0, 4 * length, 2):
            total = plus(plus(total, path[i], four(scaled, 4 * i)), path[i + 1], four(scaled, 4 * i + 4))
        put_four(rows, 4 * q, total)
        length = min(length, ports.shared[q])


@inner_kernel
def port_inverse(
    order: Elimination, ports: Ports, lanes: Lanes, f: Packs, scratch: Floats, out: Floats
) -> None:
    """out[lane, p, q] = (K⁻¹)ₚq for the ports q ≤ p."""
    count, width, values, result = len(ports.pivot), len(lanes), raw(scratch), raw(out)
    for first in range(0, count, 4):
        four_port_rows(order, ports, lanes, f, scratch, first)
        for p in range(first, min(first + 4, count)):
            for lane in range(width):
                for q in range(p + 1):
                    result[(lane * count + p) * count + q] = values[(4 * q + p - first) * width + lane]
