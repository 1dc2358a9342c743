"""The power-flow Jacobian in 2×2 blocks, factored on Y's pattern."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrid._arrays import Bools, Complexes, Floats, Indices
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.references import by_reference
from simgrid.powerflow.network import PQ, PV
from simgrid.powerflow.pattern import Pattern

Block = tuple[float, float, float, float]  # row by row


@by_reference
class Jacobian(NamedTuple):
    """Pairs such as (P, Q) and (θ, ln|v|) travel as the two parts of a complex number."""

    blocks: Floats  # [entry, 4]
    kind: NDArray[np.int8]  # a PV node turns PQ here when it meets a reactive limit
    power: Complexes  # v·conj(Yv) where the blocks were taken
    slot: Indices
    changed: Bools  # per conductor, whether its row has to be factored; always, on a balanced grid


def new_jacobian(pattern: Pattern) -> Jacobian:
    """Room for the Jacobian of any switching state of a grid."""
    count = len(pattern.order)
    return Jacobian(
        np.zeros((len(pattern.column), 4)),
        np.zeros(count, np.int8),
        np.zeros(count, complex),
        np.zeros(count, np.uint32),
        np.ones(count, bool),
    )


@inner_kernel
def _get(blocks: Floats, k: int) -> Block:
    """Block k."""
    return blocks[k, 0], blocks[k, 1], blocks[k, 2], blocks[k, 3]


@inner_kernel
def _put(blocks: Floats, k: int, b: Block) -> None:
    """Overwrite block k."""
    blocks[k, 0], blocks[k, 1], blocks[k, 2], blocks[k, 3] = b


@inner_kernel
def _product(a: Block, b: Block) -> Block:
    """a·b."""
    return (
        a[0] * b[0] + a[1] * b[2],
        a[0] * b[1] + a[1] * b[3],
        a[2] * b[0] + a[3] * b[2],
        a[2] * b[1] + a[3] * b[3],
    )


@inner_kernel
def _times(b: Block, x: complex) -> complex:
    """b·x, with x as a pair."""
    return complex(b[0] * x.real + b[1] * x.imag, b[2] * x.real + b[3] * x.imag)


@inner_kernel
def _transposed_times(b: Block, x: complex) -> complex:
    """bᵀ·x, with x as a pair."""
    return complex(b[0] * x.real + b[2] * x.imag, b[1] * x.real + b[3] * x.imag)


@inner_kernel
def fill_power_form(pattern: Pattern, y: Complexes, v: Complexes, jacobian: Jacobian) -> None:
    """The network's part on a balanced grid: rows (P, Q) by columns (θ, ln|v|).

    With t_ij = v_i·conj(y_ij v_j) and s_i = Σ_j t_ij:
    ∂s_i/∂θ_j = j(δ_ij s_i − t_ij) and ∂s_i/∂ln|v_j| = δ_ij s_i + t_ij.
    """
    start, diagonal, column = pattern.start, pattern.diagonal, pattern.column
    blocks, kind, power = jacobian.blocks, jacobian.kind, jacobian.power
    for i in range(len(v)):
        has_p, has_q = 1.0 * (kind[i] <= PV), 1.0 * (kind[i] == PQ)
        s = 0j
        for k in range(start[i], start[i + 1]):
            t = v[i] * (y[k] * v[column[k]]).conjugate()
            s += t
            _put(blocks, k, (has_p * t.imag, has_p * t.real, -has_q * t.real, has_q * t.imag))
        power[i] = s
        d = diagonal[i]
        blocks[d, 0] += 1.0 - has_p - has_p * s.imag
        blocks[d, 1] += has_p * s.real
        blocks[d, 2] += has_q * s.real
        blocks[d, 3] += 1.0 - has_q + has_q * s.imag


@inner_kernel
def fill_current_form(pattern: Pattern, factors: Complexes, jacobian: Jacobian) -> None:
    """The network's part on an unbalanced grid: the current's real and imaginary part by the voltage's.

    The power form fails at a neutral, whose voltage is close to zero. This part is Y itself, so rows and
    columns that aren't `changed` take their factors from Y's. The others get the Schur complement that is
    left of Y by then, which is the product of their own factors.
    """
    start, diagonal, column = pattern.start, pattern.diagonal, pattern.column
    blocks, slot, changed = jacobian.blocks, jacobian.slot, jacobian.changed
    for k in range(len(factors)):
        _put(blocks, k, _rotation(factors[k]))
    for i in range(len(diagonal)):
        if not changed[i]:
            continue
        for k in range(start[i], start[i + 1]):
            slot[column[k]] = k
        _put(blocks, diagonal[i], _rotation(1 / factors[diagonal[i]]))
        for k in range(start[i], diagonal[i]):
            if changed[column[k]]:
                _put(blocks, k, _rotation(factors[k] / factors[diagonal[column[k]]]))
        for k in range(start[i], diagonal[i]):
            j = column[k]
            if changed[j]:
                for m in range(diagonal[j] + 1, start[j + 1]):
                    target = slot[column[m]]
                    total = complex(blocks[target, 0], blocks[target, 2]) + factors[k] * factors[m]
                    _put(blocks, target, _rotation(total))


@inner_kernel
def _rotation(a: complex) -> Block:
    """Multiplication by a, as a block."""
    return a.real, -a.imag, a.imag, a.real


@inner_kernel
def add_to_block(
    pattern: Pattern, jacobian: Jacobian, i: int, j: int, by_re: complex, by_im: complex
) -> None:
    """Add two columns to the block (i, j), unless i is held or either is earth."""
    if i < len(jacobian.kind) and jacobian.kind[i] == PQ:
        for k in range(pattern.start[i], pattern.start[i + 1]):
            if pattern.column[k] == j:
                a, b, c, d = _get(jacobian.blocks, k)
                _put(jacobian.blocks, k, (a + by_re.real, b + by_im.real, c + by_re.imag, d + by_im.imag))


@inner_kernel
def factor_blocks(pattern: Pattern, jacobian: Jacobian) -> None:
    """J = LU in place, row by row without pivoting; the diagonal gets inverted pivots."""
    order, start, diagonal, column = pattern.order, pattern.start, pattern.diagonal, pattern.column
    blocks, slot = jacobian.blocks, jacobian.slot
    for i in order:
        if not jacobian.changed[i]:
            continue
        d = diagonal[i]
        for k in range(start[i], start[i + 1]):
            slot[column[k]] = k
        for k in range(start[i], d):
            j = column[k]
            if not jacobian.changed[j]:
                continue
            lower = _product(_get(blocks, k), _get(blocks, diagonal[j]))
            _put(blocks, k, lower)
            for m in range(diagonal[j] + 1, start[j + 1]):
                target = slot[column[m]]
                old, update = _get(blocks, target), _product(lower, _get(blocks, m))
                _put(
                    blocks,
                    target,
                    (old[0] - update[0], old[1] - update[1], old[2] - update[2], old[3] - update[3]),
                )
        p = _get(blocks, d)
        scale = 1.0 / (p[0] * p[3] - p[1] * p[2])
        _put(blocks, d, (p[3] * scale, -p[1] * scale, -p[2] * scale, p[0] * scale))


@inner_kernel
def solve_jacobian(pattern: Pattern, blocks: Floats, x: Complexes) -> None:
    """x ← J⁻¹ x."""
    order, start, diagonal, column = pattern.order, pattern.start, pattern.diagonal, pattern.column
    for i in order:
        total = x[i]
        for k in range(start[i], diagonal[i]):
            total -= _times(_get(blocks, k), x[column[k]])
        x[i] = total
    for rank in range(len(order) - 1, -1, -1):
        i = order[rank]
        total = x[i]
        for k in range(diagonal[i] + 1, start[i + 1]):
            total -= _times(_get(blocks, k), x[column[k]])
        x[i] = _times(_get(blocks, diagonal[i]), total)


@inner_kernel
def solve_adjoint(pattern: Pattern, blocks: Floats, x: Complexes) -> None:
    """x ← J⁻ᵀ x: from a function's gradient in the voltages to its gradient in the injections."""
    order, start, diagonal, column = pattern.order, pattern.start, pattern.diagonal, pattern.column
    for i in order:
        if x[i] != 0:  # a limit involves one or two nodes, so most of this sweep is empty
            x[i] = _transposed_times(_get(blocks, diagonal[i]), x[i])
            for k in range(diagonal[i] + 1, start[i + 1]):
                x[column[k]] -= _transposed_times(_get(blocks, k), x[i])
    for rank in range(len(order) - 1, -1, -1):
        i = order[rank]
        for k in range(start[i], diagonal[i]):
            x[column[k]] -= _transposed_times(_get(blocks, k), x[i])
