"""The arrowhead KKT solver (Kardoš, section 4; BATTPOWER), in three stages.

1. A border variable that touches at most one site is a *leaf*. Its Hessian is a number, so it is
   eliminated first. All EVs at one bus thereby share one column of their block (`coupling`).
2. The blocks are factored side by side on their shared pattern (`blocks`, `tile_ldl`).
3. The border's rows and its other variables remain, in the Schur complement (`fronts`).

The inertia is the sum over the three (Haynsworth). Threads factor blocks at the same time, but add them to
the fronts in their order, so the result doesn't depend on how many there are.
"""

from functools import partial

import numpy as np
from scipy import sparse

from simgrid._arrays import Floats, Ints
from simgrid._cores import default_threads
from simgrid.kernels.lanes import EIGHT_LANES, aligned_zeros
from simgrid.optimize.interior_point.products import add_sparse_product
from simgrid.optimize.interior_point.program import Layout
from simgrid.optimize.kkt.blocks import Blocks
from simgrid.optimize.kkt.coupling import couple
from simgrid.optimize.kkt.elimination import trace_ports
from simgrid.optimize.kkt.fronts import (
    Fronts,
    FrontWork,
    close_front,
    factor_fronts,
    front_of,
    front_work,
    plan_fronts,
    remainder,
    solve_fronts,
    tallest,
)
from simgrid.optimize.kkt.large_fronts import close_large_front, is_large
from simgrid.optimize.kkt.merging import add_chunk_share, links_by_chunk, merge_links, move_share
from simgrid.optimize.kkt.protocol import KktMatrix, Outer
from simgrid.optimize.kkt.threads import share_in_order
from simgrid.optimize.kkt.tile_ldl import BlockMatrix

_BATCH_BYTES = 2**23  # of port inverses that a thread holds between the blocks and the fronts
_MANY_PORTS = 64  # from here on, merging the blocks of a chunk can pay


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
        self._layout, self._threads = layout, threads or default_threads()
        none = np.zeros(0, np.int64)
        rows, variables = (outer.rows, outer.variables) if outer else (none, none)
        self._coupling = coupling = couple(layout, border, variables)
        among_shared = border.shape[0] + np.searchsorted(coupling.shared, variables)
        self._outer, self._outer_unknowns = outer, np.concatenate([rows, among_shared]) - layout.size
        self._unknowns = border.shape[0] - layout.size + len(coupling.shared)
        block, entry = layout.locate(coupling.link_row)
        port_rows, port = np.unique(entry, return_inverse=True)
        self._ports, place = trace_ports(layout.elimination, port_rows)
        self._blocks = Blocks(layout, self._ports, low_memory, self._threads)
        self._fronts: Fronts | None = None
        self._merged_slot: Ints | None = None  # by link, its place in the packs of merged links
        if self._unknowns:
            self._plan_fronts((block, place[port], coupling.link_unknown))

        # Each thread holds the port inverses of a batch of chunks, or the merged share of one.
        per_chunk = len(layout.lanes) * len(port_rows) ** 2
        self._batch = max(min(self._blocks.batch, _BATCH_BYTES // (8 * per_chunk + 1)), 1)
        self._held_size = self._batch * per_chunk
        if self._merged_slot is not None:
            self._batch, self._held_size = 1, self.front_size**2
        self._held: list[Floats] = []

    def _plan_fronts(self, links: tuple[Ints, Ints, Ints]) -> None:
        """Lay out the fronts, for merged chunks if their blocks share most links and ports have few."""
        layout, ports, blocks = self._layout, len(self._ports.pivot), self._layout.blocks
        if ports >= _MANY_PORTS and layout.lanes == EIGHT_LANES:
            merged, slot = merge_links(links)
            if 3 * len(merged[0]) <= len(slot) and np.bincount(merged[0]).max() <= 2 * ports:
                links, blocks, self._merged_slot = merged, layout.chunks, slot
        diagonal = np.arange(self._unknowns)
        one, other = (np.concatenate([end, diagonal]) for end in self._coupling.entry_ends)
        self._fronts = fronts = plan_fronts(self._unknowns, blocks, links, (one, other), self._outer_unknowns)
        self._is_large = is_large(fronts)
        self._with_blas = bool(self._is_large.any())
        if self._merged_slot is not None:
            self._chunk_links = links_by_chunk(layout.elimination, self._ports, fronts)
            self._no_ports = trace_ports(layout.elimination, diagonal[:0])[0]

    @property
    def front_size(self) -> int:
        """The order of the largest dense matrix."""
        return 0 if self._fronts is None else tallest(self._fronts)

    def memory_bytes(self) -> int:
        """What the first factorisation will allocate."""
        fronts = 0 if self._fronts is None else int(self._fronts.factor_start[-1]) + 2 * self.front_size**2
        return 8 * (self._blocks.size() + self._blocks.threads * self._held_size + fronts)

    def factor(self, matrix: KktMatrix) -> None:
        """Eliminate the leaves, factor the blocks, and then the fronts of the Schur complement."""
        layout, coupling, blocks, rows = self._layout, self._coupling, self._blocks, len(matrix.dual)
        if not self._held:
            blocks.allocate()
            self._held = [aligned_zeros(self._held_size) for _ in range(blocks.threads)]
            if self._fronts is not None:
                self._work: FrontWork = front_work(self._fronts, self._unknowns)
        self._leaf_weight = -1 / matrix.primal[layout.size :]
        self._leaf_weight[coupling.shared] = 0.0
        values = coupling.constant.copy()
        values[:rows] = matrix.dual
        add_sparse_product(*coupling.sums, self._leaf_weight, values)
        first_link = rows + layout.size
        first_entry = first_link + len(coupling.link_row)
        self._links = values[first_link:first_entry]
        blocks.matrix = BlockMatrix(*matrix[:3], values[:rows], values[rows:first_link])
        diagonal = values[layout.size : rows], matrix.primal[layout.size + coupling.shared]
        entries = np.concatenate([values[first_entry:], *diagonal])
        if self._fronts is None or self._merged_slot is None:
            steps = self._invert_batch, partial(self._take_batch, entries)
        else:
            weights = aligned_zeros(len(layout.lanes) * len(self._fronts.link_port))
            weights[self._merged_slot] = self._links
            steps = partial(self._merge_chunk, self._fronts, weights), partial(self._take_chunk, entries)
        negative = share_in_order(*steps, -(-layout.chunks // self._batch), blocks.threads)
        self._negative = sum(negative) + int(np.count_nonzero(self._leaf_weight > 0))
        if self._outer:
            self._outer.factor(remainder(self._fronts, self._work) if self._fronts else np.zeros((0, 0)))

    def _inverses(self, thread: int) -> Floats:
        """[block of a batch, port, port]."""
        ports = len(self._ports.pivot)
        return self._held[thread].reshape(self._batch * len(self._layout.lanes), ports, ports)

    def _invert_batch(self, batch: int, thread: int) -> int:
        """Factor a batch of chunks, and hold their port inverses. Counts negative pivots."""
        first, last = batch * self._batch, min((batch + 1) * self._batch, self._layout.chunks)
        return self._blocks.factor(first, last, thread, self._ports, self._inverses(thread))

    def _take_batch(self, entries: Floats, batch: int, thread: int) -> None:
        """Add the blocks of a batch to the fronts."""
        if (fronts := self._fronts) is None:
            return
        inverses = self._inverses(thread)
        first, last = batch * len(inverses), min((batch + 1) * len(inverses), self._layout.blocks)
        if not self._with_blas:
            factor_fronts(fronts, first, last, inverses, self._links, entries, self._work, True)
            return
        for block in range(first, last):
            factor_fronts(
                fronts, block, block + 1, inverses[block - first :], self._links, entries, self._work, False
            )
            if fronts.stage[block + 1] != fronts.stage[block]:
                self._close(fronts, int(fronts.stage[block]), entries)

    def _merge_chunk(self, fronts: Fronts, weights: Floats, chunk: int, thread: int) -> int:
        """Factor a chunk, and hold its share of the front. Counts negative pivots."""
        blocks, height = self._blocks, len(front_of(fronts, self._work, fronts.stage[chunk]))
        negative = blocks.factor(chunk, chunk + 1, thread, self._no_ports, np.empty((0, 0, 0)))
        add_chunk_share(
            self._layout.elimination,
            *self._chunk_links[chunk],
            weights,
            blocks.factor_of(chunk, thread),
            blocks.scratch[thread],
            self._held[thread],
            height,
        )
        return negative

    def _take_chunk(self, entries: Floats, chunk: int, thread: int) -> None:
        """Add a chunk's share to the fronts."""
        assert self._fronts is not None
        fronts, stage = self._fronts, int(self._fronts.stage[chunk])
        front = front_of(fronts, self._work, stage)
        if chunk == 0:
            front[:] = 0.0
        move_share(self._held[thread], front.reshape(-1), len(front))
        if fronts.stage[chunk + 1] != stage:
            self._close(fronts, stage, entries)

    def _close(self, fronts: Fronts, stage: int, entries: Floats) -> None:
        """Eliminate a front that has all its blocks."""
        if self._is_large[stage]:
            close_large_front(fronts, stage, entries, self._work, self._threads)
        else:
            close_front(fronts, stage, entries, self._work)

    def inertia(self) -> int:
        """The negative pivots of the leaves, the blocks and the fronts together."""
        in_fronts = 0 if self._fronts is None else np.count_nonzero(self._work.inverse_pivots < 0)
        return self._negative + int(in_fronts)

    def solve(self, x: Floats, y: Floats) -> None:
        """As in `KktSolver`: fold in the leaves, solve the fronts, then the blocks, then the leaves."""
        layout, coupling, leaves = self._layout, self._coupling, self._coupling.leaves
        schur = self._forward(x, y)
        if self._outer:
            common = schur[self._outer_unknowns]
            self._outer.solve(common)
            schur[self._outer_unknowns] = common
        if self._fronts is not None:
            solve_fronts(self._fronts, self._work, False, schur)
            add_sparse_product(coupling.link_row, coupling.link_unknown, self._links, schur, y)
            y[layout.size :] = -schur[: len(y) - layout.size]
        self._blocks.solve(x, y, x, y)
        border = x[layout.size :]
        np.negative(border, out=border)
        add_sparse_product(leaves.column, leaves.row, leaves.value, y, border)
        border *= self._leaf_weight
        if len(coupling.shared):
            border[coupling.shared] = -schur[len(y) - layout.size :]

    def outer_share(self, x: Floats, y: Floats) -> Floats:
        """What `solve` would hand to the outer solver for this right-hand side, which is used up."""
        return self._forward(x, y)[self._outer_unknowns]

    def _forward(self, x: Floats, y: Floats) -> Floats:
        """Fold the leaves into y. Returns minus the Schur complement's right-hand side, swept forwards."""
        layout, coupling, border = self._layout, self._coupling, x[self._layout.size :]
        add_sparse_product(*coupling.leaves, self._leaf_weight * border, y)
        if self._fronts is None:
            return np.zeros(0)
        trial = np.empty(layout.size)  # the blocks' Δy without the border; their Δx isn't needed
        self._blocks.solve(x, y, trial, trial)
        schur = -np.concatenate([y[layout.size :], border[coupling.shared]])
        add_sparse_product(coupling.link_unknown, coupling.link_row, self._links, trial, schur)
        solve_fronts(self._fronts, self._work, True, schur)
        return schur
