"""Refusing a problem that wouldn't fit in memory, before it is built."""

import os
from contextlib import suppress
from pathlib import Path

from simgrid.errors import InputError
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Layout
from simgrid.optimize.kkt.tile_ldl import factor_size

# How many vectors of each length the driver holds at its peak, counted with tracemalloc.
_PER_TILE, _PER_LIMIT, _PER_VARIABLE = 16, 28, 70
_DIRECT = 8  # its matrix, index maps and factor, in factors of the arrowhead solver


def estimate_bytes(one_block: Layout, blocks: int, border_variables: int, options: Options) -> int:
    """The peak memory of a solve, but for dense fronts."""
    pattern = one_block.pattern
    factors = _DIRECT if options.kkt == "direct" else 0 if options.low_memory else 1
    per_block = (
        _PER_TILE * len(pattern.tile_row)
        + _PER_LIMIT * len(pattern.limit_tiles)
        + _PER_VARIABLE * 2 * pattern.sites
        + factors * factor_size(one_block.elimination)
    )
    return 8 * (blocks * per_block + _PER_VARIABLE * border_variables)


def require_memory(needed_bytes: int, options: Options) -> None:
    """Raise InputError if that is more than `memory_gb`, or than the machine has."""
    limit_bytes = _machine_bytes() if options.memory_gb is None else options.memory_gb * 1e9
    if needed_bytes > limit_bytes:
        hint = "" if options.low_memory else ", or set low_memory with kkt 'schur'"
        raise InputError(
            f"This problem needs about {needed_bytes / 1e9:,.2f} GB of memory, and "
            f"{limit_bytes / 1e9:,.2f} GB are available. Use fewer periods or outages{hint}."
        )


def _machine_bytes() -> float:
    limit = float("inf")
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):  # a container's share, or "max"
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
