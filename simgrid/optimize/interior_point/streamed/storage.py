"""The iterate and the step of all parts, in as little memory as they need."""

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import kernel
from simgrid.optimize.interior_point.program import Point


class Shelf:
    """A `Point` for each part, with s and z only for the sides that have a limit.

    Each vector is one array over all parts, so the system gets its memory back when it is dropped.
    """

    def __init__(self, lengths: Ints, pair_type: type = np.float64) -> None:
        """`lengths[part]` are its variables, its rows and its sides with a limit."""
        self._starts = np.vstack([np.zeros(3, np.int64), np.cumsum(lengths, axis=0)])[:, [0, 1, 2, 2]]
        kinds = np.float64, np.float64, pair_type, pair_type
        self.vectors = [np.empty(size, kind) for size, kind in zip(self._starts[-1], kinds, strict=True)]

    def stored(self, part: int) -> Point:
        """A part's entries as they are stored. Changing them changes the shelf."""
        spans = zip(self.vectors, self._starts[part], self._starts[part + 1], strict=True)
        return Point(*(vector[first:last] for vector, first, last in spans))

    def put(self, part: int, point: Point, present: Floats) -> None:
        """Store a part's point. `present` is one for the sides that have a limit, and else zero."""
        x, y, s, z = self.stored(part)
        x[:], y[:] = point.x, point.y
        _gather(present, point.s, point.z, s, z)

    def get(self, part: int, present: Floats, absent_s: float) -> Point:
        """A part's point with all its sides. Those without a limit have `absent_s`, and z = 0."""
        x, y, s, z = self.stored(part)
        point = Point(x, y, np.empty(len(present)), np.empty(len(present)))
        _spread(present, s, z, absent_s, point.s, point.z)
        return point


@kernel
def _gather(present: Floats, s: Floats, z: Floats, kept_s: Floats, kept_z: Floats) -> None:
    """Copy the pairs that are present."""
    at = 0
    for k in range(len(present)):
        if present[k]:
            kept_s[at], kept_z[at] = s[k], z[k]
            at += 1


@kernel
def _spread(present: Floats, kept_s: Floats, kept_z: Floats, absent_s: float, s: Floats, z: Floats) -> None:
    """The inverse of `_gather`."""
    at = 0
    for k in range(len(present)):
        if present[k]:
            s[k], z[k] = kept_s[at], kept_z[at]
            at += 1
        else:
            s[k], z[k] = absent_s, 0.0
