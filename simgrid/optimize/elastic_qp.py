"""A small dense quadratic programme whose rows may be exceeded, each at its own price.

    minimise  gradient·d + ½ dᵀ·curvature·d + Σ price·max(rows·d + offset, 0)  over  lower ≤ d ≤ upper

Mehrotra's predictor-corrector method solves it. A row r has a slack s and an excess t, with t − s = r, and
their multipliers z and price − z. The bounds are rows too, at a price that is never paid.
"""

import numpy as np
from scipy import linalg

from simgrid._arrays import Floats
from simgrid.optimize.interior_point.vectors import longest_step

_FAR = 1e3  # stands for an infinite bound; the variables are expected to be of order one
_ITERATIONS = 60


def solve_elastic_qp(
    gradient: Floats,
    curvature: Floats,
    bounds: tuple[Floats, Floats],
    rows: Floats,
    offset: Floats,
    price: Floats,
    gap: float = 1e-8,
) -> tuple[Floats, Floats]:
    """The minimum d, and the rows' multipliers. `gap` is the mean product of slack and multiplier to reach.

    The curvature must be positive definite. Where rounding ends the search sooner, this is the last iterate.
    """
    count, size = rows.shape
    lower, upper = np.maximum(bounds[0], -_FAR), np.minimum(bounds[1], _FAR)
    inset = np.minimum((upper - lower) / 4, 1.0)
    d = np.clip(0.0, lower + inset, upper - inset)
    r = np.concatenate([offset + rows @ d, lower - d, d - upper])
    price = np.concatenate([price, np.full(2 * size, 1e4 * price.max(initial=1.0))])

    def times(d: Floats) -> Floats:
        return np.concatenate([rows @ d, -d, d])

    def transposed(z: Floats) -> Floats:
        return z[:count] @ rows - z[count : count + size] + z[count + size :]

    slacks, multipliers = _centred(r, price, (price * r).max(initial=1.0))
    for _ in range(_ITERATIONS):
        mean = float((slacks * multipliers).mean())
        residual = gradient + curvature @ d + transposed(multipliers[0])
        if mean < gap and abs(residual).max() < 1e3 * gap:
            break
        sigma = 1 / (slacks / multipliers).sum(axis=0)
        weighted = rows * np.sqrt(sigma[:count, None])
        matrix = (curvature + weighted.T @ weighted).T  # in LAPACK's order
        matrix[np.diag_indices(size)] += sigma[count:].reshape(2, size).sum(axis=0)
        factor, failed = linalg.lapack.dpotrf(matrix, overwrite_a=True)
        if failed:
            break
        aim = -slacks * multipliers
        for is_corrector in (False, True):
            pull = sigma * (aim[0] / multipliers[0] - aim[1] / multipliers[1])
            step = linalg.lapack.dpotrs(factor, -residual - transposed(pull))[0]
            dz = np.outer([1.0, -1.0], sigma * times(step) + pull)
            ds = (aim - slacks * dz) / multipliers
            length = min(
                longest_step(a.ravel(), b.ravel(), 0.995) for a, b in ((slacks, ds), (multipliers, dz))
            )
            if not is_corrector:
                left = ((slacks + length * ds) * (multipliers + length * dz)).mean() / mean
                aim += max(left**2 * mean, 0.3 * gap) - min(1.0, 10 * length**2) * ds * dz
        d, slacks, multipliers = d + length * step, slacks + length * ds, multipliers + length * dz
    return d.clip(*bounds), multipliers[0, :count]


def _centred(r: Floats, price: Floats, mu: float) -> tuple[Floats, Floats]:
    """(s, t) and their multipliers, with both products at μ: the root of μ/s + μ/t = price."""
    m = mu / price
    smaller = m + m**2 / (np.hypot(r / 2, m) + abs(r) / 2)
    slacks = smaller + np.maximum([-r, r], 0.0)
    return slacks, mu / slacks
