"""The memory that a solve needs, and refusing a problem that wouldn't fit before it is built."""

import os
from contextlib import suppress
from pathlib import Path

from simgrid.errors import InputError
from simgrid.kernels.lanes import EIGHT_LANES
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Layout
from simgrid.optimize.kkt.tile_ldl import factor_size

# How many vectors of each length the driver holds at its peak, counted with tracemalloc.
_PER_TILE, _PER_LIMIT, _PER_VARIABLE = 16, 28, 70
_DIRECT = 8  # its matrix, index maps and factor, in factors of the arrowhead solver
# The same for a streamed solve, with the programme itself.
_STREAMED_PER_LIMIT, _STREAMED_PER_VARIABLE = 7, 24
_PART_BYTES = 2**24  # what an ordinary solve of one part would need
_LEAST_PARTS = 16  # with fewer, streaming would cost time and save little beside the interpreter's own memory


def chunks_per_part(layout: Layout) -> int:
    """How many chunks of this layout's pattern a streamed solve works on at once."""
    return max(_PART_BYTES // (len(EIGHT_LANES) * _bytes_per_block(layout, factors=1)), 1)


def is_streamed(layout: Layout, blocks: int, options: Options) -> bool:
    """Whether so many blocks are solved part by part, if the border allows it; see `streamed`."""
    is_default = (options.method or "pc", options.barrier or "mehrotra") == ("pc", "mehrotra")
    if not (
        options.low_memory and is_default and (options.step, options.curvature) == ("separate", "inertia")
    ):
        return False
    return blocks >= _LEAST_PARTS * chunks_per_part(layout) * len(EIGHT_LANES)


def estimate_bytes(one_block: Layout, blocks: int, border_variables: int, options: Options) -> int:
    """The peak memory of a solve, but for dense fronts."""
    if not is_streamed(one_block, blocks, options):
        return unstreamed_bytes(one_block, blocks, border_variables, options)
    limits, variables = len(one_block.pattern.limit_tiles), 2 * one_block.pattern.sites
    numbers = _STREAMED_PER_LIMIT * blocks * limits + _STREAMED_PER_VARIABLE * (
        blocks * variables + border_variables
    )
    return 8 * numbers + _PART_BYTES


def unstreamed_bytes(layout: Layout, blocks: int, border_variables: int, options: Options) -> int:
    """`estimate_bytes` of the ordinary driver."""
    factors = _DIRECT if options.kkt == "direct" else 0 if options.low_memory else 1
    return blocks * _bytes_per_block(layout, factors) + 8 * _PER_VARIABLE * border_variables


def _bytes_per_block(layout: Layout, factors: int) -> int:
    pattern = layout.pattern
    return 8 * (
        _PER_TILE * len(pattern.tile_row)
        + _PER_LIMIT * len(pattern.limit_tiles)
        + _PER_VARIABLE * 2 * pattern.sites
        + factors * factor_size(layout.elimination)
    )


def require_memory(needed_bytes: int, options: Options, reason: str = "") -> None:
    """Raise InputError, starting with `reason`, if that is more than `memory_gb` or than the machine has."""
    limit_bytes = _machine_bytes() if options.memory_gb is None else options.memory_gb * 1e9
    if needed_bytes > limit_bytes:
        hint = "" if options.low_memory else ", or set low_memory with kkt 'schur'"
        raise InputError(
            f"{reason}This problem needs about {needed_bytes / 1e9:,.2f} GB of memory, and "
            f"{limit_bytes / 1e9:,.2f} GB are available. Use fewer periods or outages{hint}."
        )


def _machine_bytes() -> float:
    """The physical memory, or a container's share of it."""
    limit = float("inf")
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):  # a container's share, or "max"
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
