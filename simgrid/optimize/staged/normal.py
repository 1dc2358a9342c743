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
from simgrid.optimize.staged.chains import Chains, eliminate_chains, factor_chains, solve_chains
from simgrid.optimize.staged.matrix import Matrix, square
from simgrid.optimize.staged.program import Couplings, Variables
from simgrid.optimize.staged.skyline import Skyline, factor_skyline, solve_skyline

_ROW_OVERHEAD = 12  # what starting a skyline's inner product costs, in multiplications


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
    factor_chains(chains)
    if len(chains.row) and len(chains.chain):
        eliminate_chains(start, chains, normal.skyline)
    factor_skyline(normal.skyline)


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
def solve(start: Ints, normal: Normal, y: Floats, spare: Floats) -> None:
    """y ← (A·Θ·Aᵀ)⁻¹·y. `start` is that of the couplings, and `spare` a work array as long as y."""
    place, skyline, chains, _ = normal
    chained, row, entries, column = len(chains.chain), chains.row, chains.entries, chains.vector
    if chained and len(row):
        for i in range(chained):
            spare[i] = y[i]
        solve_chains(chains, spare)
        for t in range(len(row)):
            if start[t] < start[t + 1]:
                for c in range(len(column)):
                    column[c] = spare[max(row[t, c], 0)]
                for r in range(start[t], start[t + 1]):
                    y[chained + r] -= dot(column, entries[r])
    for i in range(chained, len(y)):
        skyline.vector[place[i]] = y[i]
    solve_skyline(skyline)
    for i in range(chained, len(y)):
        y[i] = skyline.vector[place[i]]
    for t in range(len(row)):
        for r in range(start[t], start[t + 1]):
            for c in range(len(column)):
                y[max(row[t, c], 0)] -= entries[r, c] * y[chained + r]
    solve_chains(chains, y)
