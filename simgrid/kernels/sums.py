"""Sums over vectors that the kernels of several packages need."""

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inner_kernel


@inner_kernel
def dot(one: Floats, other: Floats) -> float:
    """Σ one·other, over the length of `one`."""
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total
