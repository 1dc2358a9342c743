"""The order of elimination by store (see `normal`): each store's balances are a tridiagonal *chain*."""

from typing import NamedTuple

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.sums import dot
from simgrid.optimize.staged.skyline import LOST_PIVOT, Skyline


class Chains(NamedTuple):
    """The balances as a tridiagonal matrix T = L·D·Lᵀ. In the order by period there are no chains."""

    chain: Ints  # per balance
    row: Ints  # [period, chain]: the balance that holds the period, or −1
    pivot: Floats  # per balance, T's diagonal and then 1/D
    below: Floats  # per balance, the entry of T and then of L that ties it to the next
    inverse: Floats  # per balance, the diagonal of T⁻¹
    entries: Floats  # [coupling, chain]: the matrix's entry between the coupling and its period's balance
    link: Floats  # [period, chain]: T⁻¹[t, t'] / T⁻¹[next period with couplings, t'] for t < t'
    vector: Floats  # per chain


@inner_kernel
def factor_chains(chains: Chains) -> None:
    """T = L·D·Lᵀ in place."""
    pivot, below, taken = chains.pivot, chains.below, 0.0
    for i in range(len(pivot)):
        left = pivot[i] - taken
        pivot[i] = 1 / left if left > LOST_PIVOT * pivot[i] else 0.0
        taken = below[i] ** 2 * pivot[i]
        below[i] *= pivot[i]


@inner_kernel
def eliminate_chains(start: Ints, chains: Chains, skyline: Skyline) -> None:
    """Take B·T⁻¹·Bᵀ from the couplings' matrix, with B the `entries`.

    Above its diagonal, each entry of T⁻¹ is the one below it times −L, so a column is a running product.
    """
    _, row, pivot, below, inverse, entries, link, column = chains
    later = 0.0
    for i in range(len(pivot) - 1, -1, -1):
        inverse[i] = later = pivot[i] + below[i] ** 2 * later
    for t in range(len(row) - 2, -1, -1):
        for c in range(len(column)):
            link[t, c] = -below[row[t, c]] if 0 <= row[t, c] < row[t + 1, c] else 1.0
        if t + 2 < len(row) and start[t + 1] == start[t + 2]:
            _scale(link[t], link[t + 1])
    for t in range(len(row)):
        for r in range(start[t], start[t + 1]):
            for c in range(len(column)):
                column[c] = entries[r, c] * inverse[row[t, c]]
            for earlier in range(t, -1, -1):
                if earlier < t and start[earlier] < start[earlier + 1]:
                    _scale(column, link[earlier])
                for other in range(start[earlier], min(start[earlier + 1], r + 1)):
                    skyline.values[skyline.origin[r] + other] -= dot(column, entries[other])


@inner_kernel
def _scale(out: Floats, factors: Floats) -> None:
    """out *= factors. What has all but vanished becomes zero, since subnormal numbers are slow."""
    for k in range(len(out)):
        product = out[k] * factors[k]
        out[k] = product if abs(product) > 1e-100 else 0.0


@inner_kernel
def solve_chains(chains: Chains, y: Floats) -> None:
    """y ← T⁻¹·y, in the entries of the balances."""
    pivot, below, carried = chains.pivot, chains.below, 0.0
    for i in range(len(pivot)):
        y[i] -= carried
        carried = below[i] * y[i]
    later = 0.0
    for i in range(len(pivot) - 1, -1, -1):
        y[i] = later = y[i] * pivot[i] - below[i] * later
