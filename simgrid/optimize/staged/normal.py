"""The normal equations A·Θ·Aᵀ·y = r of a staged programme, for a positive diagonal Θ.

There are two orders of elimination, and `new_normal` takes the one with less work.

By period: the rows are sorted by time and factored as a skyline, which keeps each row from its first
entry to the diagonal. The work is linear in the periods, and cubic in the stores that can discharge.

By store: each store's balances form a tridiagonal *chain*, and are eliminated first. That leaves a dense
matrix of the couplings. The work is linear in the stores, and cubic in the couplings.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.kernels.lanes import raw
from simgrid.kernels.sums import dot
from simgrid.optimize.staged.matrix import Matrix, square
from simgrid.optimize.staged.program import Couplings, Variables

_LOST_PIVOT = 1e-15  # of its diagonal entry; such a row depends on earlier ones, and is passed over
_ROW_OVERHEAD = 12  # what starting a skyline's inner product costs, in multiplications


class Skyline(NamedTuple):
    """A symmetric matrix or its factors L·D·Lᵀ. Entry (i, k) is values[origin[i] + k], first[i] ≤ k ≤ i."""

    first: Ints
    origin: Ints
    values: Floats
    vector: Floats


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


class Normal(NamedTuple):
    """The matrix with its work arrays."""

    place: Ints  # per row of A, its row in the skyline; negative for a balance in a chain
    skyline: Skyline
    chains: Chains
    weighted: Floats  # per port


def new_normal(
    variables: Variables, couplings: Couplings, balances: int, by_store: bool | None = None
) -> Normal:
    """Choose the order of elimination, unless `by_store` does, and lay the matrix out."""
    periods, (count, ports) = len(couplings.start) - 1, couplings.gradient.shape
    layout = np.zeros((5, balances + count), np.int64)
    choice, tally = -1 if by_store is None else int(by_store), np.zeros(2 * periods + 2, np.int64)
    chains, size = _lay_out(variables, couplings.start, choice, layout, tally)
    chained = balances if chains else 0
    rows = balances + count - chained
    row, by_chain = (
        np.empty((periods * (count > 0), chains), np.int64),
        np.empty((count + periods + 1, chains)),
    )
    if row.size:
        _find_rows(variables, layout[1], row)
    pivot, below, inverse = np.empty((3, chained))
    values = np.empty(size + rows + ports)
    return Normal(
        layout[2],
        Skyline(layout[3, :rows], layout[4, :rows], values[:size], values[size : size + rows]),
        Chains(
            layout[1, :chained],
            row,
            pivot,
            below,
            inverse,
            by_chain[:count],
            by_chain[count:-1],
            by_chain[-1],
        ),
        values[size + rows :],
    )


@kernel
def _lay_out(variables: Variables, start: Ints, by_store: int, layout: Ints, tally: Ints) -> tuple[int, int]:
    """Fill `layout` with each row's time, chain and place, and with the skyline's `first` and `origin`.

    `by_store` is 1 or 0, or −1 for the order with less work. Returns the numbers of chains and of entries.
    """
    time, chain, place, first, origin = layout[0], layout[1], layout[2], layout[3], layout[4]
    count, balances = start[-1], len(time) - start[-1]
    chains = _survey(variables, start, time, chain[:balances])
    if chains == 0 or by_store == 0 or (by_store < 0 and count > 0):
        for i in range(len(time)):  # a counting sort
            tally[time[i] + 1] += 1
        for k in range(1, len(tally)):
            tally[k] += tally[k - 1]
        for i in range(len(time)):
            place[i], first[i] = tally[time[i]], i
            tally[time[i]] += 1
        work_by_store = count**2 * (count / 6 + chains / 2 + _ROW_OVERHEAD) * (chains > 0)
        if not _find_envelope(variables, start, place, first, work_by_store) or by_store == 0:
            chains = 0
    if chains:
        for i in range(len(time)):
            place[i], first[i] = i - balances, 0
    size = 0
    for i in range(count if chains else len(time)):
        origin[i], size = size - first[i], size + i + 1 - first[i]
    return chains, size


@inner_kernel
def _survey(variables: Variables, start: Ints, time: Ints, chain: Ints) -> int:
    """Give each row its time, a period's balances after its couplings, and each balance its chain.

    Returns the number of chains, or 0 if a balance is tied to another than that of the next period.
    """
    row, balances, are_chains = variables.row, len(chain), True
    for t in range(len(start) - 1):
        time[balances + start[t] : balances + start[t + 1]] = 2 * t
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


@inner_kernel
def _find_envelope(variables: Variables, start: Ints, place: Ints, first: Ints, most: float) -> bool:
    """Lower `first` to each row's first entry in the order by period.

    Returns whether factoring it takes more than `most` multiplications.
    """
    row, balances = variables.row, len(place) - start[-1]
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
        if work > most:
            return True
    return False


@kernel
def _find_rows(variables: Variables, chain: Ints, row: Ints) -> None:
    """Fill `Chains.row`."""
    row[:] = -1
    for j in range(len(variables.row)):
        if variables.period[j] >= 0 and variables.row[j, 0] >= 0:
            row[variables.period[j], chain[variables.row[j, 0]]] = variables.row[j, 0]


@inner_kernel
def factor(matrix: Matrix, couplings: Couplings, count: int, theta: Floats, normal: Normal) -> None:
    """Form A·Θ·Aᵀ from the first `count` columns, and factor it."""
    place, (_, origin, values, _), chains, weighted = normal
    start, gradient = couplings
    rows, balances = len(place), len(place) - len(gradient)
    square(matrix, couplings, count, rows, theta)
    values[:] = 0.0
    for i in range(len(chains.chain)):
        chains.pivot[i], chains.below[i] = matrix.long[i], 0.0
    for i in range(len(chains.chain), rows):
        values[origin[place[i]] + place[i]] = matrix.long[i]
    if len(gradient) or len(chains.chain) == 0 or len(chains.chain) > len(chains.vector):
        _add_ties(matrix, couplings, count, theta, normal)
    for t in range(len(start) - 1):
        ports = matrix.long[rows + t * len(weighted) :]
        for r in range(start[t], start[t + 1]):
            for k in range(len(weighted)):
                weighted[k] = ports[k] * gradient[r, k]
            for other in range(start[t], r + 1):
                values[origin[place[balances + r]] + place[balances + other]] += dot(
                    weighted, gradient[other]
                )
    _factor_chains(chains)
    if len(chains.row) and len(chains.chain):
        _eliminate_chains(start, chains, normal.skyline)
    _factor_skyline(normal.skyline)


@inner_kernel
def _add_ties(matrix: Matrix, couplings: Couplings, count: int, theta: Floats, normal: Normal) -> None:
    """The entries between two balances, and between a balance and a coupling."""
    chains, ports, rows = normal.chains, len(normal.weighted), len(normal.place)
    place, origin, values = raw(normal.place), raw(normal.skyline.origin), raw(normal.skyline.values)
    at, entry, start, gradient = (
        raw(matrix.at),
        raw(matrix.entry),
        raw(couplings.start),
        raw(couplings.gradient),
    )
    entries, width, balances = raw(chains.entries), len(chains.vector), rows - len(couplings.gradient)
    chains.entries[:] = 0.0
    per_port = 1 / max(ports, 1)
    for j in range(count):
        one, other = np.int64(at[2 * j]), np.int64(at[2 * j + 1])
        if other == len(matrix.long) - 1:
            continue
        weight, mine = theta[j] * entry[2 * j] * entry[2 * j + 1], place[one]
        if other < rows:
            if mine < 0:
                chains.below[one] += weight
            else:
                values[origin[max(mine, place[other])] + min(mine, place[other])] += weight
            continue
        t = np.int64((other - rows + 0.5) * per_port)
        port = other - rows - t * ports
        for r in range(start[t], start[t + 1]):
            if mine < 0:
                entries[r * width + chains.chain[one]] += weight * gradient[r * ports + port]
            else:
                values[origin[mine] + place[balances + r]] += weight * gradient[r * ports + port]


@inner_kernel
def _factor_chains(chains: Chains) -> None:
    """T = L·D·Lᵀ in place."""
    pivot, below, taken = chains.pivot, chains.below, 0.0
    for i in range(len(pivot)):
        left = pivot[i] - taken
        pivot[i] = 1 / left if left > _LOST_PIVOT * pivot[i] else 0.0
        taken = below[i] ** 2 * pivot[i]
        below[i] *= pivot[i]


@inner_kernel
def _eliminate_chains(start: Ints, chains: Chains, skyline: Skyline) -> None:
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
def _factor_skyline(skyline: Skyline) -> None:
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
        values[mine + i] = 1 / left if left > _LOST_PIVOT * abs(values[mine + i]) else 0.0


@inner_kernel
def solve(start: Ints, normal: Normal, y: Floats, spare: Floats) -> None:
    """y ← (A·Θ·Aᵀ)⁻¹·y. `start` is that of the couplings, and `spare` a work array as long as y."""
    place, skyline, chains, _ = normal
    chained, row, entries, column = len(chains.chain), chains.row, chains.entries, chains.vector
    if chained and len(row):
        for i in range(chained):
            spare[i] = y[i]
        _solve_chains(chains, spare)
        for t in range(len(row)):
            if start[t] < start[t + 1]:
                for c in range(len(column)):
                    column[c] = spare[max(row[t, c], 0)]
                for r in range(start[t], start[t + 1]):
                    y[chained + r] -= dot(column, entries[r])
    for i in range(chained, len(y)):
        skyline.vector[place[i]] = y[i]
    _solve_skyline(skyline)
    for i in range(chained, len(y)):
        y[i] = skyline.vector[place[i]]
    for t in range(len(row)):
        for r in range(start[t], start[t + 1]):
            for c in range(len(column)):
                y[max(row[t, c], 0)] -= entries[r, c] * y[chained + r]
    _solve_chains(chains, y)


@inner_kernel
def _solve_skyline(skyline: Skyline) -> None:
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
