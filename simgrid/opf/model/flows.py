"""Power flows with their exact first and second derivatives, in polar and rectangular coordinates.

Everything nonlinear in an OPF is made of one kind of *term*, on the voltages of two sites i and j:

    S = conj(y_own)·|vᵢ|² + conj(y_mutual)·vᵢ·conj(vⱼ)

It is the power into one end of a branch, or into a shunt. With other coefficients its real part is a
squared voltage, or the sine of an angle difference. A site's variables are (θ, |v|) or (f, e), v = e + jf.
"""

import math
from typing import NamedTuple

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.kernels.lanes import Four, Lanes, Pack, Packs, add_four, packs, plus, put_four
from simgrid.optimize.interior_point.program import Evaluation, Pattern


class PowerTerms(NamedTuple):
    """A list of terms. Their admittances are in typical powers per pu², or per rating in a limit."""

    tiles: Ints  # [term, (ii, ij, ji, jj)]; a diagonal tile has the number of its site
    y_own: Complexes
    y_mutual: Complexes


class Equations(NamedTuple):
    """The g and h of one block."""

    polar: bool
    balance: PowerTerms  # each adds its P and Q to the two rows of one site
    balance_rows: Ints  # [term, (the site r of those rows, tile ri, tile rj)]
    live: Floats  # per term and block: 0 in an outage
    scaled_tiles: Ints  # where a scaler enters: its site's second variable, in the rows of a load's site
    scaled_load: Complexes
    limits: PowerTerms  # one per row of h: ½(|S|² − κ·|vᵢ|²) for the first len(kappa), Re S for the others
    kappa: Floats  # 1 where the rating bounds the current, 0 where it bounds the power


@inner_kernel
def _polar_term(terms: PowerTerms, k: int, x: Packs, phasor: Packs) -> tuple[Pack, Pack, Four, Four]:
    """P, Q and their gradients in (θᵢ, vᵢ, θⱼ, vⱼ): Torres (2.6–9)."""
    i, j, own = 2 * terms.tiles[k, 0], 2 * terms.tiles[k, 3], terms.y_own[k]
    a, b = _turned(terms.y_mutual[k], phasor, i, j)
    vi, vj = x[i + 1], x[j + 1]
    dp = -vi * vj * b, 2 * own.real * vi + vj * a, vi * vj * b, vi * a
    dq = vi * vj * a, -2 * own.imag * vi + vj * b, -vi * vj * a, vi * b
    return vi * (own.real * vi + vj * a), vi * (vj * b - own.imag * vi), dp, dq


@inner_kernel
def _turned(y: complex, phasor: Packs, i: int, j: int) -> tuple[Pack, Pack]:
    """a + jb = conj(y)·exp(j(θᵢ − θⱼ))."""
    cos = phasor[i] * phasor[j] + phasor[i + 1] * phasor[j + 1]
    sin = phasor[i + 1] * phasor[j] - phasor[i] * phasor[j + 1]
    return y.real * cos + y.imag * sin, y.real * sin - y.imag * cos


@inner_kernel
def _rectangular_term(terms: PowerTerms, k: int, x: Packs) -> tuple[Pack, Pack, Four, Four]:
    """P, Q and their gradients in (fᵢ, eᵢ, fⱼ, eⱼ): Torres (2.1–4). S = vᵢ·conj(c) for the current c."""
    i, j, own, y = 2 * terms.tiles[k, 0], 2 * terms.tiles[k, 3], terms.y_own[k], terms.y_mutual[k]
    fi, ei, fj, ej = x[i], x[i + 1], x[j], x[j + 1]
    c_real = own.real * ei - own.imag * fi + y.real * ej - y.imag * fj
    c_imag = own.real * fi + own.imag * ei + y.real * fj + y.imag * ej
    own_a, own_b = own.real * ei + own.imag * fi, own.real * fi - own.imag * ei
    a, b = y.real * ei + y.imag * fi, y.real * fi - y.imag * ei
    dp, dq = (c_imag + own_b, c_real + own_a, b, a), (c_real - own_a, own_b - c_imag, -a, b)
    return ei * c_real + fi * c_imag, fi * c_real - ei * c_imag, dp, dq


@inner_kernel
def _term(polar: bool, terms: PowerTerms, k: int, x: Packs, phasor: Packs) -> tuple[Pack, Pack, Four, Four]:
    """P, Q and their gradients, in either coordinates."""
    return _polar_term(terms, k, x, phasor) if polar else _rectangular_term(terms, k, x)


@inner_kernel
def _add_curvature(
    polar: bool,
    terms: PowerTerms,
    k: int,
    x: Packs,
    phasor: Packs,
    wp: Pack,
    wq: Pack,
    w_square: Pack,
    out: Packs,
) -> None:
    """out += ∇²(wp·P + wq·Q + w_square·|vᵢ|²)."""
    ii, ij, ji, jj = terms.tiles[k, 0], terms.tiles[k, 1], terms.tiles[k, 2], terms.tiles[k, 3]
    own, y = terms.y_own[k], terms.y_mutual[k]
    square = 2 * (wp * own.real - wq * own.imag + w_square)
    if polar:
        a, b = _turned(y, phasor, 2 * ii, 2 * jj)
        vi, vj = x[2 * ii + 1], x[2 * jj + 1]
        value, slope = wp * a + wq * b, wq * a - wp * b  # of the mutual part, and its derivative in θᵢ
        bend = vi * vj * value
        add_four(out, 4 * ii, -bend, vj * slope, vj * slope, square)
        add_four(out, 4 * ij, bend, vi * slope, -vj * slope, value)
        add_four(out, 4 * ji, bend, -vj * slope, vi * slope, value)
        add_four(out, 4 * jj, -bend, -vi * slope, -vi * slope, 0.0 * bend)
    else:
        alike, crossed = wp * y.real - wq * y.imag, wp * y.imag + wq * y.real
        out[4 * ii] += square
        out[4 * ii + 3] += square
        add_four(out, 4 * ij, alike, crossed, -crossed, alike)
        add_four(out, 4 * ji, alike, -crossed, crossed, alike)


@inner_kernel
def _add_outer(out: Packs, tile: int, w: Pack, p: Four, q: Four, row: int, column: int) -> None:
    """One tile of w·(∇P·∇Pᵀ + ∇Q·∇Qᵀ)."""
    for r in range(2):
        for c in range(2):
            out[4 * tile + 2 * r + c] += w * (p[row + r] * p[column + c] + q[row + r] * q[column + c])


@kernel
def evaluate(
    model: Equations, pattern: Pattern, lanes: Lanes, chunks: int, point: Floats, out: Evaluation
) -> None:
    """Fill in g, h and their first derivatives."""
    size, tiles = 2 * pattern.sites, len(pattern.tile_row)
    terms, limits = len(model.balance_rows), len(pattern.limit_tiles)
    for chunk in range(chunks):
        x, phasor = packs(point, lanes, size * chunk), packs(out.kept, lanes, size * chunk)
        g, jacobian = packs(out.g, lanes, size * chunk), packs(out.jacobian, lanes, 4 * tiles * chunk)
        h, gradients = packs(out.h, lanes, limits * chunk), packs(out.gradients, lanes, 4 * limits * chunk)
        live = packs(model.live, lanes, terms * chunk)
        for i in range(0, size, 2):
            g[i] = g[i + 1] = 0.0
            if model.polar:
                phasor[i], phasor[i + 1] = math.cos(x[i]), math.sin(x[i])
        for i in range(4 * tiles):
            jacobian[i] = 0.0

        for k in range(terms):
            p, q, dp, dq = _term(model.polar, model.balance, k, x, phasor)
            row, on = 2 * model.balance_rows[k, 0], live[k]
            g[row] += on * p
            g[row + 1] += on * q
            add_four(jacobian, 4 * model.balance_rows[k, 1], on * dp[0], on * dp[1], on * dq[0], on * dq[1])
            add_four(jacobian, 4 * model.balance_rows[k, 2], on * dp[2], on * dp[3], on * dq[2], on * dq[3])
        for k in range(len(model.scaled_tiles)):
            tile, load = model.scaled_tiles[k], model.scaled_load[k]
            row, factor = 2 * pattern.tile_row[tile], x[2 * pattern.tile_column[tile] + 1]
            g[row] += load.real * factor
            g[row + 1] += load.imag * factor
            jacobian[4 * tile + 1], jacobian[4 * tile + 3] = load.real, load.imag

        for k in range(limits):
            p, q, dp, dq = _term(model.polar, model.limits, k, x, phasor)
            if k < len(model.kappa):
                i, kappa = 2 * model.limits.tiles[k, 0], model.kappa[k]
                first, second = x[i] * (0.0 if model.polar else 1.0), x[i + 1]  # |vᵢ|² = first² + second²
                h[k] = 0.5 * (p * p + q * q - kappa * (first * first + second * second))
                slope = p * dp[0] - kappa * first, p * dp[1] - kappa * second, p * dp[2], p * dp[3]
                put_four(gradients, 4 * k, plus(slope, q, dq))
            else:
                h[k] = p
                put_four(gradients, 4 * k, dp)


@kernel
def hessian(
    model: Equations,
    pattern: Pattern,
    lanes: Lanes,
    chunks: int,
    point: Floats,
    phasors: Floats,
    multipliers: tuple[Floats, Floats],
    out: Floats,
) -> None:
    """The tiles of ∇²(y·g + z·h)."""
    size, tiles = 2 * pattern.sites, len(pattern.tile_row)
    terms, limits = len(model.balance_rows), len(pattern.limit_tiles)
    for chunk in range(chunks):
        x, phasor = packs(point, lanes, size * chunk), packs(phasors, lanes, size * chunk)
        y, z = packs(multipliers[0], lanes, size * chunk), packs(multipliers[1], lanes, limits * chunk)
        live, result = packs(model.live, lanes, terms * chunk), packs(out, lanes, 4 * tiles * chunk)
        for i in range(4 * tiles):
            result[i] = 0.0
        for k in range(terms):
            row, on = 2 * model.balance_rows[k, 0], live[k]
            wp, wq = on * y[row], on * y[row + 1]
            _add_curvature(model.polar, model.balance, k, x, phasor, wp, wq, 0.0 * on, result)
        for k in range(limits):
            w = z[k]
            wp, wq, w_square = w, 0.0 * w, 0.0 * w
            if k < len(model.kappa):
                p, q, dp, dq = _term(model.polar, model.limits, k, x, phasor)
                wp, wq, w_square = w * p, w * q, -0.5 * model.kappa[k] * w
                for corner in range(4):
                    _add_outer(result, model.limits.tiles[k, corner], w, dp, dq, corner & 2, 2 * (corner & 1))
            _add_curvature(model.polar, model.limits, k, x, phasor, wp, wq, w_square, result)
