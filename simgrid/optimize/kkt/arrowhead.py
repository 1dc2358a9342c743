"""The arrowhead KKT solver (Kardoš, section 4; BATTPOWER), in three stages.

1. A border variable that touches at most one site is a *leaf*. Its Hessian is a number, so it is
   eliminated first. All EVs at one bus thereby share one column of their block.
2. The blocks are factored side by side on their shared pattern (`tile_ldl`).
3. The border's rows and its other variables remain, in the Schur complement (`fronts`).

The inertia is the sum over the three (Haynsworth).
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Floats, Ints
from simgrid.kernels.compiling import kernel
from simgrid.kernels.lanes import Lanes, aligned_zeros, packs
from simgrid.optimize.interior_point.products import Columns, add_sparse_product
from simgrid.optimize.interior_point.program import Layout, Pattern
from simgrid.optimize.kkt.elimination import Elimination, Ports, trace_ports
from simgrid.optimize.kkt.fronts import (
    Fronts,
    FrontWork,
    factor_fronts,
    plan_fronts,
    remainder,
    solve_fronts,
    tallest,
)
from simgrid.optimize.kkt.protocol import KktMatrix, Outer
from simgrid.optimize.kkt.tile_ldl import (
    BlockMatrix,
    factor_chunk,
    factor_size,
    port_inverse,
    scratch_size,
    solve_chunk,
)

_WAVE_BYTES = 2**23  # of port inverses between the blocks and the fronts
_THREAD_SIZE = 2**19  # factor entries below which waking a thread costs more than it saves


class _Coupling(NamedTuple):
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


def _couple(layout: Layout, border: sparse.csc_array, outer_variables: Ints) -> _Coupling:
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
    return _Coupling(
        leaves=Columns(row[leaf], column[leaf], border.data[leaf]),
        shared=np.flatnonzero(is_shared),
        sums=Columns(slot[: len(a)], column[a], border.data[a] * border.data[b]),
        constant=constant,
        link_row=layout.index(*np.divmod(links // unknowns, 2 * layout.pattern.sites)),
        link_unknown=links % unknowns,
        entry_ends=(row[one[is_entry]] - size, other[is_entry]),
    )


class ArrowheadSolver:
    """With `low_memory`, the blocks' factors are computed again for each solve instead of being kept.

    With `outer`, this is one process's part of a larger matrix, and `inertia` leaves those unknowns out.
    """

    def __init__(
        self,
        layout: Layout,
        border: sparse.csc_array,
        low_memory: bool = False,
        threads: int | None = None,
        outer: Outer | None = None,
    ) -> None:
        self._layout, self._low_memory = layout, low_memory
        self._order = order = layout.elimination
        none = np.zeros(0, np.int64)
        rows, variables = (outer.rows, outer.variables) if outer else (none, none)
        self._coupling = coupling = _couple(layout, border, variables)
        among_shared = border.shape[0] + np.searchsorted(coupling.shared, variables)
        self._outer, self._outer_unknowns = outer, np.concatenate([rows, among_shared]) - layout.size
        block, entry = layout.locate(coupling.link_row)
        port_rows, port = np.unique(entry, return_inverse=True)
        self._ports, place = trace_ports(order, port_rows)
        self._unknowns = border.shape[0] - layout.size + len(coupling.shared)
        self._fronts: Fronts | None = None
        if self._unknowns:
            diagonal = np.arange(self._unknowns)
            one, other = (np.concatenate([end, diagonal]) for end in coupling.entry_ends)
            links = block, place[port], coupling.link_unknown
            self._fronts = plan_fronts(
                self._unknowns, layout.blocks, links, (one, other), self._outer_unknowns
            )

        width = len(layout.lanes)
        self._chunk_size = factor_size(order) * width
        worthwhile = max(1, min(layout.chunks, layout.chunks * self._chunk_size // _THREAD_SIZE))
        self._threads = min(threads or _available_threads(), worthwhile)
        per_chunk = 8 * width * max(len(port_rows), 1) ** 2
        self._wave = min(layout.chunks, max(self._threads, _WAVE_BYTES // per_chunk))
        self._scratch_size = scratch_size(order, self._ports) * width
        self._factors: Floats = np.empty(0)

    @property
    def front_size(self) -> int:
        """The order of the largest dense matrix."""
        return 0 if self._fronts is None else tallest(self._fronts)

    def memory_bytes(self) -> int:
        """What the first factorisation will allocate."""
        kept = (self._threads if self._low_memory else self._layout.chunks) * self._chunk_size
        inverses = self._wave * len(self._layout.lanes) * len(self._ports.pivot) ** 2
        fronts = 0 if self._fronts is None else int(self._fronts.factor_start[-1]) + 2 * self.front_size**2
        return 8 * (kept + inverses + fronts + self._threads * self._scratch_size)

    def _allocate(self) -> None:
        kept = self._threads if self._low_memory else self._layout.chunks
        self._factors = aligned_zeros(kept * self._chunk_size).reshape(kept, -1)
        self._scratch = aligned_zeros(self._threads * self._scratch_size).reshape(self._threads, -1)
        ports, height = len(self._ports.pivot), self.front_size
        self._inverses = np.zeros((self._wave * len(self._layout.lanes), ports, ports))
        if self._fronts is not None:
            self._work = FrontWork(
                factor=aligned_zeros(self._fronts.factor_start[-1]),
                fronts=aligned_zeros(2 * height**2).reshape(2, -1),
                inverse_pivots=np.zeros(self._unknowns),
                column=aligned_zeros(height),
                weights=aligned_zeros(4 * height),
            )

    def factor(self, matrix: KktMatrix) -> None:
        """Eliminate the leaves, factor the blocks, and then the fronts of the Schur complement."""
        if not self._factors.size:
            self._allocate()
        layout, coupling, rows = self._layout, self._coupling, len(matrix.dual)
        self._leaf_weight = -1 / matrix.primal[layout.size :]
        self._leaf_weight[coupling.shared] = 0.0
        values = coupling.constant.copy()
        values[:rows] = matrix.dual
        add_sparse_product(*coupling.sums, self._leaf_weight, values)
        first_link = rows + layout.size
        first_entry = first_link + len(coupling.link_row)
        self._links = values[first_link:first_entry]
        self._blocks = BlockMatrix(*matrix[:3], values[:rows], values[rows:first_link])
        self._negative = int(np.count_nonzero(self._leaf_weight > 0))
        diagonal = values[layout.size : rows], matrix.primal[layout.size + coupling.shared]
        entries = np.concatenate([values[first_entry:], *diagonal])
        width = len(layout.lanes)
        for first in range(0, layout.chunks, self._wave):
            last = min(first + self._wave, layout.chunks)
            self._negative += self._share(_factor_blocks, first, last, self._ports, first, self._inverses)
            if self._fronts is not None:
                blocks = first * width, min(last * width, layout.blocks)
                factor_fronts(self._fronts, *blocks, self._inverses, self._links, entries, self._work)
        if self._outer:
            self._outer.factor(remainder(self._fronts, self._work) if self._fronts else np.zeros((0, 0)))

    def inertia(self) -> int:
        """The negative pivots of the leaves, the blocks and the fronts together."""
        in_fronts = 0 if self._fronts is None else np.count_nonzero(self._work.inverse_pivots < 0)
        return self._negative + int(in_fronts)

    def solve(self, x: Floats, y: Floats) -> None:
        """As in `KktSolver`: fold in the leaves, solve the fronts, then the blocks, then the leaves."""
        layout, coupling, leaves = self._layout, self._coupling, self._coupling.leaves
        outer = x[layout.size :]
        add_sparse_product(*leaves, self._leaf_weight * outer, y)
        if self._fronts is not None:
            trial = y[: layout.size].copy()
            self._share(_solve_blocks, 0, layout.chunks, x[: layout.size].copy(), trial)
            schur = -np.concatenate([y[layout.size :], outer[coupling.shared]])
            add_sparse_product(coupling.link_unknown, coupling.link_row, self._links, trial, schur)
            solve_fronts(self._fronts, self._work, True, schur)
            if self._outer:
                common = schur[self._outer_unknowns]
                self._outer.solve(common)
                schur[self._outer_unknowns] = common
            solve_fronts(self._fronts, self._work, False, schur)
            add_sparse_product(coupling.link_row, coupling.link_unknown, self._links, schur, y)
            y[layout.size :] = -schur[: len(y) - layout.size]
        elif self._outer:
            self._outer.solve(np.zeros(0))
        self._share(_solve_blocks, 0, layout.chunks, x, y)
        np.negative(outer, out=outer)
        add_sparse_product(leaves.column, leaves.row, leaves.value, y, outer)
        outer *= self._leaf_weight
        if len(coupling.shared):
            outer[coupling.shared] = -schur[len(y) - layout.size :]

    def _share(self, work: Callable[..., int], first: int, last: int, *arguments: object) -> int:
        """Run a kernel on the chunks first ≤ c < last, divided among the threads; add up what it returns."""
        fixed = self._layout.pattern, self._order, self._layout.lanes, self._blocks, self._low_memory

        def run(thread: int, span: tuple[int, int]) -> int:
            factors = self._factors[thread:] if self._low_memory else self._factors
            return work(*fixed, *span, factors, self._scratch[thread], *arguments)

        if self._threads == 1:
            return run(0, (first, last))
        cuts = [first + (last - first) * k // self._threads for k in range(self._threads + 1)]
        with ThreadPoolExecutor(self._threads) as pool:
            return sum(pool.map(run, range(self._threads), pairwise(cuts)))


def _available_threads() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdigit() and int(asked) else os.cpu_count() or 1


@kernel
def _factor_blocks(
    pattern: Pattern,
    order: Elimination,
    lanes: Lanes,
    matrix: BlockMatrix,
    low_memory: bool,
    first: int,
    last: int,
    factors: Floats,
    scratch: Floats,
    ports: Ports,
    wave_start: int,
    inverses: Floats,
) -> int:
    """Factor the chunks from `first` to `last` and invert them at their ports. Counts negative pivots."""
    negative = 0
    for chunk in range(first, last):
        factor = factors[0 if low_memory else chunk]
        factor_chunk(pattern, order, lanes, matrix, chunk, packs(factor, lanes, 0))
        pivots = factor[16 * len(order.tile_pivot) * len(lanes) :]
        for k in range(len(pivots)):
            negative += pivots[k] < 0.0
        out = inverses[(chunk - wave_start) * len(lanes) :]
        port_inverse(order, ports, lanes, packs(factor, lanes, 0), scratch, out)
    return negative


@kernel
def _solve_blocks(
    pattern: Pattern,
    order: Elimination,
    lanes: Lanes,
    matrix: BlockMatrix,
    low_memory: bool,
    first: int,
    last: int,
    factors: Floats,
    scratch: Floats,
    x: Floats,
    y: Floats,
) -> int:
    """Solve the chunks from `first` to `last` in place; with `low_memory` each is factored again first."""
    for chunk in range(first, last):
        factor, start = packs(factors[0 if low_memory else chunk], lanes, 0), 2 * pattern.sites * chunk
        if low_memory:
            factor_chunk(pattern, order, lanes, matrix, chunk, factor)
        solve_chunk(order, factor, packs(x, lanes, start), packs(y, lanes, start), packs(scratch, lanes, 0))
    return 0
