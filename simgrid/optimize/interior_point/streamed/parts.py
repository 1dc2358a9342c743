"""A programme cut into *parts*: runs of blocks, each with the border's variables that belong to it.

Every variable lies in exactly one part. A row of the border that ties the variables of several parts, such as
a battery's balance across a cut, is a *joint* row: each of those parts has a copy with its own terms.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from simgrid._arrays import Floats, Ints
from simgrid.optimize.interior_point.program import Layout, Program


@dataclass(frozen=True, eq=False)
class Part:
    """Where a part lies in the whole programme. Parts that are alike share `layout` and `border`."""

    layout: Layout
    border: sparse.csc_array
    first_chunk: int
    variables: Ints  # of the border, counted among all variables of the whole
    rows: Ints  # of the border, counted among all rows of the whole
    joint_rows: Ints  # counted among the part's own rows
    joint_numbers: Ints  # of these, among the joint rows of all parts
    foreign_rows: Ints  # the joint rows whose right-hand side is in an earlier part

    def program(self, whole: Program, scale: float) -> Program:
        """The part as a programme of its own, with its objective multiplied by `scale`."""
        rhs, limits = self.of_rows(whole.rhs), self._limits()
        rhs[self.foreign_rows] *= 0.0  # NaN still drops the row
        lower = self.of_variables(whole.lower)
        return replace(
            whole,
            layout=self.layout,
            border=self.border,
            functions=whole.functions.part(self.layout, self.first_chunk),
            cost=np.stack([self.of_variables(row) for row in whole.cost]),
            lower=lower,
            upper=self.of_variables(whole.upper),
            rhs=rhs,
            limit=whole.limit[limits],
            span=whole.span[limits],
            penalty=np.broadcast_to(np.inf, limits.stop - limits.start + 2 * len(lower)),
            x_start=self.of_variables(whole.x_start),
            y_start=self.of_rows(whole.y_start),
            scale=scale,
        )

    def of_variables(self, whole: Floats) -> Floats:
        """The part's entries of a vector over all variables."""
        return np.concatenate([whole[self._blocks()], whole[self.variables]])

    def of_rows(self, whole: Floats) -> Floats:
        """The part's entries of a vector over all equality rows."""
        return np.concatenate([whole[self._blocks()], whole[self.rows]])

    def variable_places(self) -> Ints:
        """Where the part's variables lie among those of the whole."""
        return np.r_[self._blocks(), self.variables]

    def row_places(self) -> Ints:
        """Where the part's equality rows lie among those of the whole."""
        return np.r_[self._blocks(), self.rows]

    def side_places(self, whole: Program) -> Ints:
        """Where the part's sides lie among those of the whole."""
        below = len(whole.limit) + self.variable_places()
        return np.r_[self._limits(), below, below + len(whole.lower)]

    def _blocks(self) -> slice:
        return self._span(2 * self.layout.pattern.sites)

    def _limits(self) -> slice:
        return self._span(len(self.layout.pattern.limit_tiles))

    def _span(self, per_block: int) -> slice:
        first = self.first_chunk * len(self.layout.lanes) * per_block
        return slice(first, first + self.layout.padded_blocks * per_block)


def cut(program: Program, chunks_per_part: int) -> list[Part] | None:
    """The parts of a programme, or None if a variable feeds the blocks of several, as under outages."""
    layout, border = program.layout, program.border
    width = len(layout.lanes)
    # The last part takes the remainder, so that it has enough blocks to be stored in lanes like the others.
    starts = chunks_per_part * np.arange(max((layout.blocks - 3) // (chunks_per_part * width), 0) + 1)
    homes = _homes(layout, border, starts)
    if homes is None:
        return None
    own_rows = sparse.coo_array(border[layout.size :])
    # Which part holds which of the border's rows. The first takes those that have no variable.
    empty = np.setdiff1d(np.arange(own_rows.shape[0]), own_rows.row)
    count = max(own_rows.shape[0], 1)
    holder, row = np.divmod(np.union1d(homes[own_rows.col] * count + own_rows.row, empty), count)
    is_joint = np.bincount(row, minlength=count) > 1
    joint_number, owner = np.cumsum(is_joint) - 1, holder[np.unique(row, return_index=True)[1]]

    parts: list[Part] = []
    by_home = np.argsort(homes, kind="stable")
    column_start = np.searchsorted(homes[by_home], np.arange(len(starts) + 1))
    row_start = np.searchsorted(holder, np.arange(len(starts) + 1))
    for k, (first, last) in enumerate(pairwise([*(starts * width), layout.blocks])):
        own = Layout(layout.pattern, int(last - first))
        columns, rows = by_home[column_start[k] : column_start[k + 1]], row[row_start[k] : row_start[k + 1]]
        piece = border[:, columns]
        index = np.where(
            piece.indices < layout.size,
            piece.indices - 2 * layout.pattern.sites * first,
            own.size + np.searchsorted(rows, piece.indices - layout.size),
        )
        piece = sparse.csc_array((piece.data, index, piece.indptr), (own.size + len(rows), len(columns)))
        joint = np.flatnonzero(is_joint[rows])
        parts.append(
            Part(
                *_reused(parts, own, piece),
                first_chunk=int(starts[k]),
                variables=layout.size + columns,
                rows=layout.size + rows,
                joint_rows=own.size + joint,
                joint_numbers=joint_number[rows[joint]],
                foreign_rows=own.size + np.flatnonzero(owner[rows] != k),
            )
        )
    return parts


def _reused(parts: list[Part], layout: Layout, border: sparse.csc_array) -> tuple[Layout, sparse.csc_array]:
    """This layout and border, as the very objects of the part before if it has the same."""
    if not parts or parts[-1].layout.blocks != layout.blocks:
        return layout, border
    before, names = parts[-1].border, ("shape", "indptr", "indices", "data")
    is_same = all(np.array_equal(getattr(before, name), getattr(border, name)) for name in names)
    return parts[-1].layout, before if is_same else border


def _homes(layout: Layout, border: sparse.csc_array, starts: Ints) -> Ints | None:
    """By variable of the border, the part whose blocks it feeds. None if one feeds several."""
    column = np.repeat(np.arange(border.shape[1]), np.diff(border.indptr))
    inside, per_chunk = border.indices < layout.size, layout.size // layout.chunks
    part = np.searchsorted(starts * per_chunk, border.indices[inside], side="right") - 1
    homes = np.full(border.shape[1], -1)
    homes[column[inside]] = part
    if (homes[column[inside]] != part).any():
        return None
    # One that feeds no block, such as a stored energy, goes to the part in which one of its rows ends first.
    row, column = border.indices[~inside] - layout.size, column[~inside]
    row_end, last = np.full(border.shape[0] - layout.size, -1), len(starts) - 1
    np.maximum.at(row_end, row, homes[column])
    row_end[row_end < 0] = last
    earliest = np.full(len(homes), last)
    np.minimum.at(earliest, column, row_end[row])
    return np.where(homes < 0, earliest, homes)
