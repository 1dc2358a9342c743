"""The factors of all blocks of an arrowhead matrix, in batches of chunks that threads share."""

from simgrid._arrays import Floats
from simgrid.kernels.compiling import kernel
from simgrid.kernels.lanes import Lanes, aligned_zeros, packs
from simgrid.optimize.interior_point.program import Layout, Pattern
from simgrid.optimize.kkt.elimination import Elimination, Ports
from simgrid.optimize.kkt.threads import share
from simgrid.optimize.kkt.tile_ldl import (
    BlockMatrix,
    factor_chunk,
    factor_size,
    port_inverse,
    scratch_size,
    solve_chunk,
)

_THREAD_SIZE = 2**18  # factor entries below which waking a thread costs more than it saves
_BATCHES_PER_THREAD = 4  # so that a thread that is held up doesn't hold up the others


class Blocks:
    """With `low_memory`, each thread keeps one chunk's factor, which is computed again for each solve."""

    matrix: BlockMatrix  # to be set before `factor`

    def __init__(self, layout: Layout, ports: Ports, low_memory: bool, threads: int) -> None:
        self._layout, self._low_memory, width = layout, low_memory, len(layout.lanes)
        self._chunk_size = factor_size(layout.elimination) * width
        self._scratch_size = scratch_size(layout.elimination, ports) * width
        worthwhile = layout.chunks * self._chunk_size // _THREAD_SIZE
        self.threads = max(1, min(threads, layout.chunks, worthwhile))
        batches = 1 if self.threads == 1 else _BATCHES_PER_THREAD * self.threads
        self.batch = max(layout.chunks // batches, 1)  # in chunks
        self._kept = self.threads if low_memory else layout.chunks

    def size(self) -> int:
        """The numbers that `allocate` makes room for."""
        return self._kept * self._chunk_size + self.threads * self._scratch_size

    def allocate(self) -> None:
        """Make room for the factors, and scratch for each thread."""
        self._factors = aligned_zeros(self._kept * self._chunk_size).reshape(self._kept, -1)
        self.scratch = aligned_zeros(self.threads * self._scratch_size).reshape(self.threads, -1)

    def factor(self, first: int, last: int, thread: int, ports: Ports, inverses: Floats) -> int:
        """Factor the chunks first ≤ c < last and invert their blocks at the ports. Counts negative pivots."""
        return _factor_blocks(*self._arguments(first, last, thread), ports, inverses)

    def factor_of(self, chunk: int, thread: int) -> Floats:
        """The factor of the chunk that a thread has just factored."""
        factor: Floats = self._factors[thread if self._low_memory else chunk]
        return factor

    def solve(self, x: Floats, y: Floats, dx: Floats, dy: Floats) -> None:
        """Solve every block for the right-hand side (x, y). Arrays may coincide; dy is written after dx."""
        chunks, batch = self._layout.chunks, self.batch

        def run(task: int, thread: int) -> None:
            _solve_blocks(
                *self._arguments(task * batch, min((task + 1) * batch, chunks), thread), x, y, dx, dy
            )

        share(run, -(-chunks // batch), self.threads)

    def _arguments(
        self, first: int, last: int, thread: int
    ) -> tuple[Pattern, Elimination, Lanes, BlockMatrix, bool, int, int, Floats, Floats]:
        layout, factors = self._layout, self._factors[thread:] if self._low_memory else self._factors
        fixed = layout.pattern, layout.elimination, layout.lanes, self.matrix, self._low_memory
        return *fixed, first, last, factors, self.scratch[thread]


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
        out = inverses[(chunk - first) * len(lanes) :]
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
    dx: Floats,
    dy: Floats,
) -> None:
    """Solve the chunks from `first` to `last`; with `low_memory` each is factored again first."""
    for chunk in range(first, last):
        factor, start = packs(factors[0 if low_memory else chunk], lanes, 0), 2 * pattern.sites * chunk
        if low_memory:
            factor_chunk(pattern, order, lanes, matrix, chunk, factor)
        given = packs(x, lanes, start), packs(y, lanes, start)
        found = packs(dx, lanes, start), packs(dy, lanes, start)
        solve_chunk(order, factor, given[0], given[1], found[0], found[1], packs(scratch, lanes, 0))
