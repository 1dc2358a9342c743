"""The share of a whole chunk in the Schur complement, for blocks with many ports.

Where the blocks of a chunk touch nearly the same unknowns, as with EVs that stay for hours or with outages,
their terms Qᵦ·Kᵦ⁻¹·Qᵦᵀ are added up lane by lane as they arise. No block's inverse is ever stored, and
ports that the chunk doesn't use are skipped. The fronts then take the chunk as a single block.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import kernel
from simgrid.kernels.lanes import EIGHT_LANES, packs, raw
from simgrid.optimize.kkt.elimination import Elimination, Ports, trace_ports
from simgrid.optimize.kkt.fronts import Fronts
from simgrid.optimize.kkt.tile_ldl import four_port_rows

_WIDTH = len(EIGHT_LANES)


class ChunkLinks(NamedTuple):
    """The entries of Q of one chunk, by port. Each is a pack, with zeros for the blocks that lack it."""

    first: int  # its first link, among those of all chunks
    start: Ints  # by port, and one more
    port: Ints  # by link, among the chunk's own ports
    place: Ints  # by link, of its unknown in the front


def merge_links(links: tuple[Ints, Ints, Ints]) -> tuple[tuple[Ints, Ints, Ints], Ints]:
    """The distinct (chunk, port, unknown) of some (block, port, unknown), and each one's place in packs."""
    block, port, unknown = links
    ports, unknowns = port.max() + 1, unknown.max() + 1
    keys, merged = np.unique((block // _WIDTH * ports + port) * unknowns + unknown, return_inverse=True)
    chunk, its_port = np.divmod(keys // unknowns, ports)
    return (chunk, its_port, keys % unknowns), merged * _WIDTH + block % _WIDTH


def links_by_chunk(order: Elimination, ports: Ports, fronts: Fronts) -> list[tuple[Ports, ChunkLinks]]:
    """The ports and links of each chunk, from fronts that were planned on merged links."""
    rows, chunks = 2 * order.site[ports.pivot] + ports.component - 2, []
    for first, last in zip(fronts.link_start[:-1], fronts.link_start[1:], strict=True):
        used, port = np.unique(fronts.link_port[first:last], return_inverse=True)
        start = np.searchsorted(port, np.arange(len(used) + 1))
        links = ChunkLinks(int(first), start, port, fronts.link_place[first:last])
        chunks.append((trace_ports(order, rows[used])[0], links))  # they are sorted by their paths already
    return chunks


@kernel
def add_chunk_share(
    order: Elimination,
    ports: Ports,
    links: ChunkLinks,
    weights: Floats,
    factor: Floats,
    scratch: Floats,
    share: Floats,
    height: int,
) -> None:
    """share −= Σ Qᵦ·Kᵦ⁻¹·Qᵦᵀ over the blocks of a factored chunk. `share` is laid out like a front."""
    rows, out = raw(scratch), raw(share)
    q, port, place = raw(weights[_WIDTH * links.first :]), raw(links.port), raw(links.place)
    for first in range(0, len(ports.pivot), 4):
        four_port_rows(order, ports, EIGHT_LANES, packs(factor, EIGHT_LANES, 0), scratch, first)
        for a in range(links.start[first], links.start[min(first + 4, len(ports.pivot))]):
            i, slot = place[a], port[a] - first
            for b in range(a + 1):
                j, at, total = place[b], _WIDTH * (4 * port[b] + slot), 0.0
                for lane in range(_WIDTH):
                    total += q[_WIDTH * a + lane] * q[_WIDTH * b + lane] * rows[at + lane]
                out[min(i, j) * height + max(i, j)] -= 2 * total if i == j and a != b else total


@kernel
def move_share(share: Floats, front: Floats, height: int) -> None:
    """Add a chunk's share to the front, and leave zeros for the next."""
    source, target, rows = packs(share, EIGHT_LANES, 0), packs(front, EIGHT_LANES, 0), height // 8
    for j in range(height):
        for i in range(j * rows + j // 8, (j + 1) * rows):
            target[i] += source[i]
            source[i] = 0.0
