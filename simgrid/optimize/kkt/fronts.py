"""The Schur complement S = C − Σ Qᵦ·Kᵦ⁻¹·Qᵦᵀ of the border, as a chain of dense fronts.

An unknown of the border enters the front with the first block that touches it and is eliminated after
the last. Energy rows make that a block-tridiagonal factorisation whose blocks follow the devices that
are present; variables that all blocks share make it one dense matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.kernels.lanes import EIGHT_LANES, Packs, aligned_zeros, packs, plus, raw


class Fronts(NamedTuple):
    """A front is stored by columns, lower triangle, with its height padded to a multiple of eight."""

    stage: Ints  # by block, and one more: the front that it adds to
    member_start: Ints  # by stage
    member: Ints  # the unknowns of each front, in the order of elimination
    eliminated: Ints  # by stage, how many of them
    carried: Ints  # by member, its place in the next front
    factor_start: Ints  # by stage
    link_start: Ints  # by block: the entries of Qᵦ
    link_port: Ints
    link_place: Ints
    entry_start: Ints  # by stage: the entries of C
    entry_index: Ints
    entry_row: Ints
    entry_column: Ints


class FrontWork(NamedTuple):
    """The factors of the fronts, and the arrays in which they are made."""

    factor: Floats  # the eliminated columns of L, with zeros on the diagonal
    inverse_pivots: Floats  # by unknown
    fronts: Floats  # [2, ·]: this front and the next
    column: Floats  # scratch: as long as a front is high
    weights: Floats  # four times that


def plan_fronts(
    count: int, blocks: int, links: tuple[Ints, Ints, Ints], entries: tuple[Ints, Ints], outer: Ints
) -> Fronts:
    """Lay out `count` unknowns, given the (block, port, unknown) of Q, by block, and the (i, j) of C.

    The `outer` unknowns end the last front, in their given order, and aren't eliminated.
    """
    block, port, linked = links
    first, last = np.full(count, blocks - 1), np.full(count, -1)
    np.minimum.at(first, linked, block)
    np.maximum.at(last, linked, block)
    last[last < 0] = last[outer] = blocks - 1
    meeting = np.minimum(last[entries[0]], last[entries[1]])
    for end in entries:
        np.minimum.at(first, end, meeting)
    entered, left = (np.cumsum(np.bincount(at, minlength=blocks + 1)) for at in (first, last + 1))
    if count <= 1.5 * (entered - left).max():  # nearly dense: moving fronts would cost more than it saves
        last[:] = blocks - 1
    some_port = np.zeros(count, np.int64)
    some_port[linked] = port
    some_port[outer] = -1 - np.arange(len(outer))
    unknown = np.lexsort((-some_port, last))  # so that the front's lower triangle needs only that of G
    ends = np.unique(np.append(last, blocks - 1))
    stage = np.searchsorted(ends, np.arange(blocks + 1))

    rank, stays = np.argsort(unknown), stage[last] - stage[first] + 1
    stage_of_stay = np.repeat(stage[last] + 1 - np.cumsum(stays), stays) + np.arange(stays.sum())
    keys = np.sort(stage_of_stay * count + np.repeat(rank, stays))
    member_start = np.searchsorted(keys, np.arange(len(ends) + 1) * count)

    def place(in_stage: Ints, of_rank: Ints) -> Ints:
        return np.searchsorted(keys, in_stage * count + of_rank) - member_start[in_stage]

    eliminated = np.bincount(stage[last], minlength=len(ends))
    eliminated[-1] -= len(outer)
    entry_stage = stage[np.minimum(last[entries[0]], last[entries[1]])]
    by_stage = np.argsort(entry_stage, kind="stable")
    one, other = (place(entry_stage, rank[end])[by_stage] for end in entries)
    return Fronts(
        stage=stage,
        member_start=member_start,
        member=unknown[keys % count],
        eliminated=eliminated,
        carried=place(keys // count + 1, keys % count),
        factor_start=np.concatenate([[0], np.cumsum(eliminated * (-(-np.diff(member_start) // 8) * 8))]),
        link_start=np.searchsorted(block, np.arange(blocks + 1)),
        link_port=port,
        link_place=place(stage[block], rank[linked]),
        entry_start=np.searchsorted(entry_stage[by_stage], np.arange(len(ends) + 1)),
        entry_index=by_stage,
        entry_row=np.maximum(one, other),
        entry_column=np.minimum(one, other),
    )


def tallest(fronts: Fronts) -> int:
    """The padded height of the largest front."""
    return int(-(-np.diff(fronts.member_start).max() // 8) * 8)


def front_work(fronts: Fronts, unknowns: int) -> FrontWork:
    """Room for factoring these fronts."""
    height = tallest(fronts)
    return FrontWork(
        factor=aligned_zeros(fronts.factor_start[-1]),
        inverse_pivots=np.zeros(unknowns),
        fronts=aligned_zeros(2 * height**2).reshape(2, -1),
        column=aligned_zeros(height),
        weights=aligned_zeros(4 * height),
    )


def front_of(fronts: Fronts, work: FrontWork, stage: int) -> Floats:
    """A stage's front as [column, row]. What lies above its diagonal means nothing."""
    height = -(-int(fronts.member_start[stage + 1] - fronts.member_start[stage]) // 8) * 8
    return work.fronts[stage % 2, : height**2].reshape(height, height)


def remainder(fronts: Fronts, work: FrontWork) -> Floats:
    """The Schur complement on the outer unknowns, which the last front is left with."""
    stage, size = len(fronts.eliminated) - 1, fronts.member_start[-1] - fronts.member_start[-2]
    outer = slice(fronts.eliminated[stage], size)
    triangle = np.triu(front_of(fronts, work, stage)[outer, outer])
    return triangle + np.triu(triangle, 1).T


@inner_kernel
def _height(fronts: Fronts, stage: int) -> int:
    """The rows of a stage's front, rounded up to whole vectors of eight."""
    return (fronts.member_start[stage + 1] - fronts.member_start[stage] + 7) // 8 * 8


@inner_kernel
def _add_block(
    fronts: Fronts, block: int, values: Floats, inverse: Floats, front: Floats, height: int, work: FrontWork
) -> None:
    """front −= Qᵦ·G·Qᵦᵀ, with G the lower triangle of Kᵦ⁻¹ at the ports."""
    first, last, ports = fronts.link_start[block], fronts.link_start[block + 1], len(inverse)
    links, link_port, place = raw(values), raw(fronts.link_port), raw(fronts.link_place)
    bottom, port = 0, -1
    for link in range(first, last):
        bottom = max(bottom, place[link] // 8 + 1)
    g, products = raw(inverse), raw(work.column)
    wide, into = packs(work.column, EIGHT_LANES, 0), packs(front, EIGHT_LANES, 0)
    for link in range(first, last):
        if link_port[link] != port:  # links come by port, so each row of G·Qᵦᵀ is formed once
            port, top = link_port[link], height
            for other in range(link, last):
                if link_port[other] != port:
                    break
                top = min(top, place[other])
            for i in range(top // 8, bottom):
                wide[i] = 0.0
            for other in range(first, last):
                if place[other] >= top:
                    q = link_port[other]
                    products[place[other]] += links[other] * g[max(port, q) * ports + min(port, q)]
        start, weight = place[link] * (height // 8), links[link]
        for i in range(place[link] // 8, bottom):
            into[start + i] -= weight * wide[i]


@inner_kernel
def _update_panel(f: Packs, rows: int, j: int, done: int, weights: Any) -> None:
    """Columns j to j + 3, less the first `done` columns times their weights, in registers of 16 rows."""
    for i in range(j // 8, rows, 2):
        at, below = j * rows + i, min(1, rows - 1 - i)
        upper = f[at], f[at + rows], f[at + 2 * rows], f[at + 3 * rows]
        lower = f[at + below], f[at + rows + below], f[at + 2 * rows + below], f[at + 3 * rows + below]
        for k in range(done):
            w = weights[4 * k], weights[4 * k + 1], weights[4 * k + 2], weights[4 * k + 3]
            upper, lower = plus(upper, f[k * rows + i], w), plus(lower, f[k * rows + i + below], w)
        f[at + below], f[at + rows + below], f[at + 2 * rows + below], f[at + 3 * rows + below] = lower
        f[at], f[at + rows], f[at + 2 * rows], f[at + 3 * rows] = upper


@inner_kernel
def _eliminate(front: Floats, size: int, height: int, count: int, work: FrontWork) -> None:
    """Left-looking LDLᵀ of the first `count` columns, four at a time. D⁻¹ goes to `work.column`."""
    f, entry, rows = packs(front, EIGHT_LANES, 0), raw(front), height // 8
    weights, inverse = raw(work.weights), raw(work.column)
    for j in range(0, size, 4):
        for k in range(min(j, count)):
            for c in range(4):
                weights[4 * k + c] = -entry[k * height + j + c] * inverse[k]
        _update_panel(f, rows, j, min(j, count), weights)
        for k in range(j, min(j + 4, count)):
            inverse[k] = 1.0 / entry[k * height + k]
            for c in range(k + 1, j + 4):
                weight = entry[k * height + c] * inverse[k]
                for i in range(j // 8, rows):
                    f[c * rows + i] -= weight * f[k * rows + i]


@inner_kernel
def _clear(front: Floats, height: int) -> None:
    """Zero a front's lower triangle."""
    f, rows = packs(front, EIGHT_LANES, 0), height // 8
    for j in range(height):
        for i in range(j // 8, rows):
            f[j * rows + i] = 0.0


@inner_kernel
def _carry(fronts: Fronts, stage: int, work: FrontWork) -> None:
    """Start the next front, if there is one, with the unknowns that this one hasn't eliminated."""
    if stage + 1 < len(fronts.eliminated):
        first, height, entry = fronts.member_start[stage], _height(fronts, stage), raw(work.fronts[stage % 2])
        size = fronts.member_start[stage + 1] - first
        next_height, place = _height(fronts, stage + 1), raw(fronts.carried[first:])
        _clear(work.fronts[1 - stage % 2], next_height)
        following = raw(work.fronts[1 - stage % 2])
        for j in range(fronts.eliminated[stage], size):
            for i in range(j, size):
                following[place[j] * next_height + place[i]] = entry[j * height + i]


@inner_kernel
def _close(fronts: Fronts, stage: int, entries: Floats, work: FrontWork) -> None:
    """Add C, eliminate what no later block touches, and start the next front with the rest."""
    front, height, count = work.fronts[stage % 2], _height(fronts, stage), fronts.eliminated[stage]
    first, entry, rows = fronts.member_start[stage], raw(front), height // 8
    size = fronts.member_start[stage + 1] - first
    for k in range(fronts.entry_start[stage], fronts.entry_start[stage + 1]):
        entry[fronts.entry_column[k] * height + fronts.entry_row[k]] += entries[fronts.entry_index[k]]
    _eliminate(front, size, height, count, work)
    f, kept = packs(front, EIGHT_LANES, 0), packs(work.factor, EIGHT_LANES, fronts.factor_start[stage] // 8)
    for k in range(count):
        for i in range(k // 8 * 8, k + 1):
            entry[k * height + i] = 0.0
    for k in range(count):
        work.inverse_pivots[fronts.member[first + k]] = inverse = work.column[k]
        for i in range(k // 8, rows):
            kept[k * rows + i] = inverse * f[k * rows + i]
    _carry(fronts, stage, work)


@kernel
def close_front(fronts: Fronts, stage: int, entries: Floats, work: FrontWork) -> None:
    """Add C, eliminate what no later block touches, and start the next front with the rest."""
    _close(fronts, stage, entries, work)


@kernel
def eliminate_whole(front: Floats, size: int, height: int, work: FrontWork) -> None:
    """Overwrite a small matrix, laid out like a front, with its L·D. D⁻¹ goes to `work.column`."""
    _eliminate(front, size, height, size, work)


@kernel
def carry_over(fronts: Fronts, stage: int, work: FrontWork) -> None:
    """Start the next front with what is left of this one."""
    _carry(fronts, stage, work)


@kernel
def factor_fronts(
    fronts: Fronts,
    first: int,
    last: int,
    inverses: Floats,
    links: Floats,
    entries: Floats,
    work: FrontWork,
    closing: bool,
) -> None:
    """Take in the blocks first ≤ b < last, whose port inverses are given.

    With `closing`, each front is eliminated after its last block; otherwise that is left to the caller.
    """
    if first == 0:
        _clear(work.fronts[0], _height(fronts, 0))
    for block in range(first, last):
        stage = fronts.stage[block]
        front, height = work.fronts[stage % 2], _height(fronts, stage)
        _add_block(fronts, block, links, inverses[block - first], front, height, work)
        if closing and fronts.stage[block + 1] != stage:
            _close(fronts, stage, entries, work)


@kernel
def solve_fronts(fronts: Fronts, work: FrontWork, forwards: bool, solution: Floats) -> None:
    """Half of solution = S⁻¹·solution: forwards through the fronts with L and D, or backwards with Lᵀ."""
    stages, x, v, parts = len(fronts.eliminated), raw(solution), raw(work.column), raw(work.weights)
    wide, total = packs(work.column, EIGHT_LANES, 0), packs(work.weights, EIGHT_LANES, 0)
    for turn in range(stages):
        stage = turn if forwards else stages - 1 - turn
        members = fronts.member[fronts.member_start[stage] : fronts.member_start[stage + 1]]
        rows, count = _height(fronts, stage) // 8, fronts.eliminated[stage]
        columns = packs(work.factor, EIGHT_LANES, fronts.factor_start[stage] // 8)
        for i in range(8 * rows):
            v[i] = x[members[i]] if i < len(members) else 0.0
        if forwards:
            for k in range(count):
                weight = v[k]
                for i in range(k // 8, rows):
                    wide[i] -= weight * columns[k * rows + i]
            for k in range(count):
                v[k] *= work.inverse_pivots[members[k]]
        else:
            for k in range(count - 1, -1, -1):
                product = 0.0
                for i in range(rows - 1, k // 8 - 1, -1):
                    product += columns[k * rows + i] * wide[i]
                total[0] = product
                for lane in range(8):
                    v[k] -= parts[lane]
        for i in range(len(members)):
            x[members[i]] = v[i]
