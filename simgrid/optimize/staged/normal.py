"""The normal equations A·Θ·Aᵀ·y = r of a staged programme, for a positive diagonal Θ.

There are two orders of elimination, and `new_normal` takes the one with less work.

By period: the rows are sorted by time and factored as a skyline, which keeps each row from its first
entry to the diagonal. The work is linear in the periods, and cubic in the stores that can discharge.

By store: each store's balances form a tridiagonal *chain*, and are eliminated first. That leaves a dense
matrix of the couplings. The work is linear in the stores, and cubic in the couplings.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.optimize.staged.program import Couplings, Variables, add_multiple, dot

_LOST_PIVOT = 1e-15  # of its diagonal entry; such a row depends on earlier ones, and is passed over
_ROW_OVERHEAD = 12  # what starting a skyline's inner product costs, in multiplications


class Skyline(NamedTuple):
    """A symmetric matrix or its Cholesky factor. Entry (i, k) is values[origin[i] + k], first[i] ≤ k ≤ i."""

    first: Ints
    origin: Ints
    values: Floats
    vector: Floats


class Chains(NamedTuple):
    """The balances as a tridiagonal matrix T = L·D·Lᵀ. All arrays are empty in the order by period."""

    chain: Ints  # per balance
    row: Ints  # [period, chain]: the balance that holds the period, or −1
    pivot: Floats  # per balance, T's diagonal and then 1/D
    below: Floats  # per balance, the entry of T and then of L that ties it to the next
    inverse: Floats  # per balance, the diagonal of T⁻¹
    entries: Floats  # [coupling, chain]: the matrix's entry between the coupling and its period's balance
    link: Floats  # [period, chain]: T⁻¹[t, t'] / T⁻¹[t + 1, t'] for t < t'
    vector: Floats  # per chain


class Normal(NamedTuple):
    """The matrix with its work arrays."""

    place: Ints  # per row of A, its row in the skyline
    skyline: Skyline
    chains: Chains
    ports: Floats  # [period, port]
    weighted: Floats  # per port


def new_normal(
    variables: Variables, couplings: Couplings, balances: int, by_store: bool | None = None
) -> Normal:
    """Choose the order of elimination, unless `by_store` does, and lay the matrix out."""
    periods, (count, ports) = len(couplings.start) - 1, couplings.gradient.shape
    time, chain = np.zeros(balances + count, np.int64), np.zeros(balances, np.int64)
    chains = _survey(variables, couplings, time, chain)
    place, first = np.empty_like(time), np.arange(len(time))
    place[np.argsort(time, kind="stable")] = first
    work_by_period = _find_envelope(variables, couplings, place, first)
    if by_store is None:
        by_store = count**2 * (count / 6 + chains / 2 + _ROW_OVERHEAD) < work_by_period
    if by_store and chains > 0:
        place, first = np.arange(len(time)) - balances, np.zeros(count, np.int64)
    else:
        balances = chains = 0
    ends = np.cumsum(np.arange(1, len(first) + 1) - first)
    skyline = Skyline(
        first, ends - 1 - np.arange(len(first)), np.empty(ends[-1] if len(ends) else 0), np.empty(len(first))
    )
    tridiagonal = Chains(
        chain[:balances],
        np.full((periods, chains), -1),
        np.empty(balances),
        np.empty(balances),
        np.empty(balances),
        np.empty((count, chains)),
        np.ones((periods, chains)),
        np.empty(chains),
    )
    return Normal(place, skyline, tridiagonal, np.empty((periods, ports)), np.empty(ports))


@kernel
def _survey(variables: Variables, couplings: Couplings, time: Ints, chain: Ints) -> int:
    """Give each row its time, a period's balances after its couplings, and each balance its chain.

    Returns the number of chains, or 0 if a balance is tied to another than that of the next period.
    """
    row, balances, are_chains = variables.row, len(chain), True
    for t in range(len(couplings.start) - 1):
        time[balances + couplings.start[t] : balances + couplings.start[t + 1]] = 2 * t
    for j in range(len(row)):
        if variables.period[j] >= 0 and row[j, 0] >= 0:
            time[row[j, 0]] = max(time[row[j, 0]], 2 * variables.period[j] + 1)
    chain[:] = 1
    for j in range(len(row)):
        if row[j, 1] >= 0:
            are_chains &= row[j, 1] == row[j, 0] + 1 and time[row[j, 1]] == time[row[j, 0]] + 2
            chain[row[j, 1]] = 0
    chains = 0
    for i in range(balances):
        chains += chain[i]
        chain[i] = chains - 1
    return chains * are_chains


@kernel
def _find_envelope(variables: Variables, couplings: Couplings, place: Ints, first: Ints) -> float:
    """Lower `first` to each row's first entry in the order by period. Returns the multiplications."""
    row, start, balances = variables.row, couplings.start, len(place) - len(couplings.gradient)
    for t in range(len(start) - 1):
        for r in range(start[t], start[t + 1]):
            first[place[balances + r]] = place[balances + start[t]]
    for j in range(len(row)):
        t = variables.period[j]
        if row[j, 1] >= 0:
            one, other = place[row[j, 0]], place[row[j, 1]]
            first[max(one, other)] = min(first[max(one, other)], min(one, other))
        elif row[j, 0] >= 0 and t >= 0 and start[t] < start[t + 1]:
            first[place[row[j, 0]]] = min(first[place[row[j, 0]]], place[balances + start[t]])
    work = 0.0
    for i in range(len(first)):
        for k in range(first[i], i):
            work += k - max(first[i], first[k]) + _ROW_OVERHEAD
    return work


@inner_kernel
def factor(variables: Variables, couplings: Couplings, theta: Floats, normal: Normal) -> None:
    """Form A·Θ·Aᵀ and factor it."""
    _add_columns(variables, couplings, theta, normal)
    place, (_, origin, values, _), ports, weighted = (
        normal.place,
        normal.skyline,
        normal.ports,
        normal.weighted,
    )
    gradient, balances = couplings.gradient, len(place) - len(couplings.gradient)
    for t in range(len(ports)):
        for r in range(couplings.start[t], couplings.start[t + 1]):
            for k in range(len(weighted)):
                weighted[k] = ports[t, k] * gradient[r, k]
            for other in range(couplings.start[t], r + 1):
                values[origin[place[balances + r]] + place[balances + other]] += dot(
                    weighted, gradient[other]
                )
    if len(normal.chains.chain):
        _eliminate_chains(couplings, normal.chains, normal.skyline)
    _cholesky(normal.skyline)


@inner_kernel
def _add_columns(variables: Variables, couplings: Couplings, theta: Floats, normal: Normal) -> None:
    """All entries but those between two couplings, for which Θ is summed by port."""
    place, (_, origin, values, _), chains, ports = normal.place, normal.skyline, normal.chains, normal.ports
    row, entry, balances = variables.row, variables.factor, len(place) - len(couplings.gradient)
    values[:] = 0.0
    ports[:] = 0.0
    chains.pivot[:] = 0.0
    chains.below[:] = 0.0
    chains.entries[:] = 0.0
    for j in range(len(theta)):
        t, port, i, second = variables.period[j], variables.port[j], row[j, 0], row[j, 1]
        if t >= 0:
            ports[t, port] += theta[j]
        if i < 0:
            continue
        weight, at = theta[j] * entry[j, 0], place[i]
        if at < 0:
            chains.pivot[i] += weight * entry[j, 0]
            if second >= 0:
                chains.pivot[second] += theta[j] * entry[j, 1] ** 2
                chains.below[i] += weight * entry[j, 1]
        else:
            values[origin[at] + at] += weight * entry[j, 0]
            if second >= 0:
                other = place[second]
                values[origin[other] + other] += theta[j] * entry[j, 1] ** 2
                values[origin[max(at, other)] + min(at, other)] += weight * entry[j, 1]
        if t >= 0:
            if at < 0:
                chains.row[t, chains.chain[i]] = i
            for r in range(couplings.start[t], couplings.start[t + 1]):
                value = weight * variables.sign[j] * couplings.gradient[r, port]
                if at < 0:
                    chains.entries[r, chains.chain[i]] += value
                else:
                    values[origin[at] + place[balances + r]] += value


@inner_kernel
def _eliminate_chains(couplings: Couplings, chains: Chains, skyline: Skyline) -> None:
    """Factor T, and take B·T⁻¹·Bᵀ from the couplings' matrix, with B the `entries`.

    Above its diagonal, each entry of T⁻¹ is the one below it times −L, so a column is a running product.
    """
    _, row, pivot, below, inverse, entries, link, column = chains
    taken = 0.0
    for i in range(len(pivot)):
        left = pivot[i] - taken
        pivot[i] = 1 / left if left > _LOST_PIVOT * pivot[i] else 0.0
        taken = below[i] ** 2 * pivot[i]
        below[i] *= pivot[i]
    later = 0.0
    for i in range(len(pivot) - 1, -1, -1):
        inverse[i] = later = pivot[i] + below[i] ** 2 * later
    for t in range(len(row) - 1):
        for c in range(len(column)):
            if 0 <= row[t, c] < row[t + 1, c]:
                link[t, c] = -below[row[t, c]]
    start = couplings.start
    for t in range(len(row)):
        for r in range(start[t], start[t + 1]):
            for c in range(len(column)):
                column[c] = entries[r, c] * inverse[row[t, c]]
            for earlier in range(t, -1, -1):
                for other in range(start[earlier], min(start[earlier + 1], r + 1)):
                    skyline.values[skyline.origin[r] + other] -= dot(column, entries[other])
                if earlier:
                    _scale(column, link[earlier - 1])


@inner_kernel
def _scale(out: Floats, factors: Floats) -> None:
    """out *= factors. What has all but vanished becomes zero, since subnormal numbers are slow."""
    for k in range(len(out)):
        product = out[k] * factors[k]
        out[k] = product if abs(product) > 1e-100 else 0.0


@inner_kernel
def _cholesky(skyline: Skyline) -> None:
    """L·Lᵀ in place, row by row. The diagonal gets 1/lᵢᵢ."""
    first, origin, values, _ = skyline
    for i in range(len(first)):
        mine = origin[i]
        for k in range(first[i], i):
            since, theirs = max(first[i], first[k]), origin[k]
            known = _overlap(values, mine + since, theirs + since, k - since)
            values[mine + k] = (values[mine + k] - known) * values[theirs + k]
        left = values[mine + i] - _overlap(values, mine + first[i], mine + first[i], i - first[i])
        values[mine + i] = 1 / math.sqrt(left) if left > _LOST_PIVOT * abs(values[mine + i]) else 0.0


@inner_kernel
def _overlap(values: Floats, one: int, other: int, length: int) -> float:
    """The inner product of two stretches of an array."""
    total = 0.0
    for k in range(length):
        total += values[np.uint64(one + k)] * values[np.uint64(other + k)]
    return total


@inner_kernel
def solve(couplings: Couplings, normal: Normal, y: Floats, spare: Floats) -> None:
    """y ← (A·Θ·Aᵀ)⁻¹·y. `spare` is a work array of the same length."""
    place, (first, origin, values, x), chains = normal.place, normal.skyline, normal.chains
    chained = len(chains.chain)
    if chained:
        for i in range(chained):
            spare[i] = y[i]
        _solve_chains(chains, spare)
        for t in range(len(chains.row)):
            for r in range(couplings.start[t], couplings.start[t + 1]):
                for c in range(len(chains.vector)):
                    y[chained + r] -= chains.entries[r, c] * spare[max(chains.row[t, c], 0)]
    for i in range(chained, len(y)):
        x[place[i]] = y[i]
    for i in range(len(x)):
        x[i] = (x[i] - dot(x[first[i] : i], values[origin[i] + first[i] :])) * values[origin[i] + i]
    for i in range(len(x) - 1, -1, -1):
        x[i] *= values[origin[i] + i]
        add_multiple(x[first[i] : i], -x[i], values[origin[i] + first[i] :])
    for i in range(chained, len(y)):
        y[i] = x[place[i]]
    if chained:
        for t in range(len(chains.row)):
            for r in range(couplings.start[t], couplings.start[t + 1]):
                for c in range(len(chains.vector)):
                    y[max(chains.row[t, c], 0)] -= chains.entries[r, c] * y[chained + r]
        _solve_chains(chains, y)


@inner_kernel
def _solve_chains(chains: Chains, y: Floats) -> None:
    """y ← T⁻¹·y, in the entries of the balances."""
    pivot, below, carried = chains.pivot, chains.below, 0.0
    for i in range(len(pivot)):
        y[i] -= carried
        carried = below[i] * y[i]
    later = 0.0
    for i in range(len(pivot) - 1, -1, -1):
        y[i] = later = y[i] * pivot[i] - below[i] * later
