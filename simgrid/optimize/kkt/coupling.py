"""How the border couples the blocks, once the variables that touch at most one site are eliminated."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Floats, Ints
from simgrid.optimize.interior_point.products import Columns
from simgrid.optimize.interior_point.program import Layout


class Coupling(NamedTuple):
    """What the border adds to the matrix once the leaves are gone.

    `sums` takes the leaves' −1/diagonal to a vector of values: the diagonal of all rows, the cross terms
    within sites, the links Q between blocks and Schur unknowns, and the entries of C off its diagonal.
    """

    leaves: Columns
    shared: Ints  # the variables among the Schur unknowns; they follow the border's rows
    sums: Columns
    constant: Floats  # the part of the values that comes from shared variables
    link_row: Ints
    link_unknown: Ints
    entry_ends: tuple[Ints, Ints]


def couple(layout: Layout, border: sparse.csc_array, outer_variables: Ints) -> Coupling:
    """Sort the border's variables into leaves and shared ones. The `outer_variables` are always shared."""
    size, (rows, count) = layout.size, border.shape
    row, per_column = border.indices.astype(np.int64), np.diff(border.indptr)
    column = np.repeat(np.arange(count), per_column)
    block, entry = layout.locate(row)
    inside, site = row < size, block * layout.pattern.sites + entry // 2
    some_site = np.zeros(count, np.int64)
    some_site[column[inside]] = site[inside]
    is_shared: Bools = np.zeros(count, bool)
    is_shared[column[inside & (site != some_site[column])]] = True
    is_shared[outer_variables] = True
    unknown_of_column = rows - size + np.cumsum(is_shared) - 1
    unknowns = max(rows - size + int(is_shared.sum()), 1)

    # Every pair a ≤ b of entries in a leaf's column, and every entry of a shared variable's.
    leaf, shared = np.flatnonzero(~is_shared[column]), np.flatnonzero(is_shared[column])
    partners = border.indptr[column[leaf] + 1] - leaf
    a = np.repeat(leaf, partners)
    b = a + np.arange(len(a)) - np.repeat(np.cumsum(partners) - partners, partners)
    one = np.concatenate([a, shared])
    other = np.concatenate([row[b] - size, unknown_of_column[column[shared]]])
    slot = np.where(row[one] == other + size, row[one], -1)
    slot[: len(a)][(a != b) & inside[b]] = rows + row[a[(a != b) & inside[b]]]
    slot[len(a) :] = -1
    is_link, is_entry = (slot < 0) & inside[one], (slot < 0) & ~inside[one]
    by_block = block[one[is_link]] * 2 * layout.pattern.sites + entry[one[is_link]]
    links, link = np.unique(by_block * unknowns + other[is_link], return_inverse=True)
    slot[is_link] = rows + size + link
    slot[is_entry] = rows + size + len(links) + np.arange(is_entry.sum())
    constant = np.zeros(rows + size + len(links) + is_entry.sum())
    constant[slot[len(a) :]] = border.data[shared]
    return Coupling(
        leaves=Columns(row[leaf], column[leaf], border.data[leaf]),
        shared=np.flatnonzero(is_shared),
        sums=Columns(slot[: len(a)], column[a], border.data[a] * border.data[b]),
        constant=constant,
        link_row=layout.index(*np.divmod(links // unknowns, 2 * layout.pattern.sites)),
        link_unknown=links % unknowns,
        entry_ends=(row[one[is_entry]] - size, other[is_entry]),
    )
