"""The Schur complement S = C − Σ Qᵦ·Kᵦ⁻¹·Qᵦᵀ of the border, as a chain of dense fronts.

An unknown of the border enters the front with the first block that touches it and is eliminated after
the last. Energy rows make that a block-tridiagonal factorisation whose blocks follow the devices that
are present; variables that all blocks share make it one dense matrix.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid._jit import kernel
from simgrid.optimize.lanes import EIGHT_LANES, packs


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
    factor: Floats  # the eliminated columns of L·D, with D⁻¹ on the diagonal
    fronts: Floats  # [2, ·]: this front and the next
    products: Floats  # Kᵦ⁻¹·Qᵦᵀ at the ports
    column: Floats


def plan_fronts(
    count: int, blocks: int, links: tuple[Ints, Ints, Ints], entries: tuple[Ints, Ints]
) -> Fronts:
    """Lay out `count` unknowns, given the (block, port, unknown) of Q, by block, and the (i, j) of C."""
    block, port, linked = links
    first, last = np.full(count, blocks - 1), np.full(count, -1)
    np.minimum.at(first, linked, block)
    np.maximum.at(last, linked, block)
    last[last < 0] = blocks - 1
    meeting = np.minimum(last[entries[0]], last[entries[1]])
    for end in entries:
        np.minimum.at(first, end, meeting)
    entered, left = (np.cumsum(np.bincount(at, minlength=blocks + 1)) for at in (first, last + 1))
    unknown = np.lexsort((first, last))
    if count <= 1.5 * (entered - left).max():  # nearly dense: moving fronts would cost more than it saves
        last[:] = blocks - 1
    ends = np.unique(np.append(last, blocks - 1))
    stage = np.searchsorted(ends, np.arange(blocks + 1))

    rank, stays = np.argsort(unknown), stage[last] - stage[first] + 1
    stage_of_stay = np.repeat(stage[last] + 1 - np.cumsum(stays), stays) + np.arange(stays.sum())
    keys = np.sort(stage_of_stay * count + np.repeat(rank, stays))
    member_start = np.searchsorted(keys, np.arange(len(ends) + 1) * count)

    def place(in_stage: Ints, of_rank: Ints) -> Ints:
        return np.searchsorted(keys, in_stage * count + of_rank) - member_start[in_stage]

    eliminated = np.bincount(stage[last], minlength=len(ends))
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


@kernel
def _height(fronts: Fronts, stage: int) -> int:
    return (fronts.member_start[stage + 1] - fronts.member_start[stage] + 7) // 8 * 8


@kernel
def _add_block(
    fronts: Fronts, block: int, links: Floats, inverse: Floats, front: Floats, height: int, products: Floats
) -> None:
    """front −= Qᵦ·G·Qᵦᵀ, with G the lower triangle of Kᵦ⁻¹ at the ports."""
    first, last = fronts.link_start[block], fronts.link_start[block + 1]
    top, bottom = height, 0
    for link in range(first, last):
        top, bottom = min(top, fronts.link_place[link]), max(bottom, fronts.link_place[link] + 1)
    top, bottom = top // 8, (bottom + 7) // 8
    wide, into = packs(products, EIGHT_LANES, 0), packs(front, EIGHT_LANES, 0)
    port = -1
    for link in range(first, last):
        if fronts.link_port[link] != port:  # links come by port, so each row of G·Qᵦᵀ is formed once
            port = fronts.link_port[link]
            for i in range(top, bottom):
                wide[i] = 0.0
            for other in range(first, last):
                q = fronts.link_port[other]
                products[fronts.link_place[other]] += links[other] * inverse[max(port, q), min(port, q)]
        column, weight = fronts.link_place[link], links[link]
        for i in range(column // 8, bottom):
            into[column * height // 8 + i] -= weight * wide[i]


@kernel
def _eliminate(front: Floats, size: int, height: int, count: int, weights: Floats) -> int:
    """Left-looking LDLᵀ of the first `count` columns, four at a time. Returns the negative pivots."""
    f, rows, negative = packs(front, EIGHT_LANES, 0), height // 8, 0
    for j in range(0, size, 4):
        done = min(j, count)
        for k in range(done):
            for c in range(4):
                weights[4 * k + c] = front[k * height + j + c] * front[k * height + k]
        for i in range(j // 8, rows):
            at = j * rows + i
            c0, c1, c2, c3 = f[at], f[at + rows], f[at + 2 * rows], f[at + 3 * rows]
            for k in range(done):
                left = f[k * rows + i]
                c0, c1 = c0 - weights[4 * k] * left, c1 - weights[4 * k + 1] * left
                c2, c3 = c2 - weights[4 * k + 2] * left, c3 - weights[4 * k + 3] * left
            f[at], f[at + rows], f[at + 2 * rows], f[at + 3 * rows] = c0, c1, c2, c3
        for k in range(j, min(j + 4, count)):
            inverse = 1.0 / front[k * height + k]
            negative += inverse < 0.0
            for c in range(k + 1, j + 4):
                weight = front[k * height + c] * inverse
                for i in range(j // 8, rows):
                    f[c * rows + i] -= weight * f[k * rows + i]
            front[k * height + k] = inverse
    return negative


@kernel
def _close(fronts: Fronts, stage: int, entries: Floats, work: FrontWork) -> int:
    """Add C, eliminate what no later block touches, and start the next front with the rest."""
    front, height, count = work.fronts[stage % 2], _height(fronts, stage), fronts.eliminated[stage]
    first = fronts.member_start[stage]
    size = fronts.member_start[stage + 1] - first
    for k in range(fronts.entry_start[stage], fronts.entry_start[stage + 1]):
        front[fronts.entry_column[k] * height + fronts.entry_row[k]] += entries[fronts.entry_index[k]]
    negative = _eliminate(front, size, height, count, work.column)
    kept = work.factor[fronts.factor_start[stage] :]
    for k in range(count * height):
        kept[k] = front[k]
    if stage + 1 < len(fronts.eliminated):
        following, next_height = work.fronts[1 - stage % 2], _height(fronts, stage + 1)
        following[: next_height * next_height] = 0.0
        place = fronts.carried[first:]
        for j in range(count, size):
            for i in range(j, size):
                following[place[j] * next_height + place[i]] = front[j * height + i]
    return negative


@kernel
def factor_fronts(
    fronts: Fronts, first: int, last: int, inverses: Floats, links: Floats, entries: Floats, work: FrontWork
) -> int:
    """Take in the blocks first ≤ b < last, whose port inverses are given. Returns the negative pivots."""
    negative = 0
    if first == 0:
        work.fronts[0, : _height(fronts, 0) ** 2] = 0.0
    for block in range(first, last):
        stage = fronts.stage[block]
        front, height = work.fronts[stage % 2], _height(fronts, stage)
        _add_block(fronts, block, links, inverses[block - first], front, height, work.products)
        if fronts.stage[block + 1] != stage:
            negative += _close(fronts, stage, entries, work)
    return negative


@kernel
def solve_fronts(fronts: Fronts, work: FrontWork, x: Floats) -> None:
    """Overwrite x with S⁻¹x."""
    stages, v = len(fronts.eliminated), work.column
    for sweep in range(2 * stages):
        stage = sweep if sweep < stages else 2 * stages - 1 - sweep
        members = fronts.member[fronts.member_start[stage] : fronts.member_start[stage + 1]]
        size, height, count = len(members), _height(fronts, stage), fronts.eliminated[stage]
        for i in range(size):
            v[i] = x[members[i]]
        for step in range(count):
            k = step if sweep < stages else count - 1 - step
            diagonal = fronts.factor_start[stage] + k * height + k
            column, rest = work.factor[diagonal + 1 : diagonal + size - k], v[k + 1 :]
            if sweep < stages:
                weight = v[k] * work.factor[diagonal]
                for i in range(len(column)):
                    rest[i] -= weight * column[i]
            else:
                total = v[k]
                for i in range(len(column)):
                    total -= column[i] * rest[i]
                v[k] = total * work.factor[diagonal]
        for i in range(size):
            x[members[i]] = v[i]
