"""Single passes over the driver's long vectors."""

import math

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inner_kernel, kernel


@inner_kernel
def _ordinal(value: float) -> np.int64:
    """Positive floats sort as their bits do, with NaN on top, and a maximum of integers vectorises."""
    return np.float64(value).view(np.int64)


@kernel
def largest(values: Floats) -> float:
    """‖values‖∞; NaN if any is."""
    most = np.int64(0)
    for k in range(len(values)):
        most = max(most, _ordinal(abs(values[k])))
    return float(np.int64(most).view(np.float64))


@kernel
def largest_product(values: Floats, weights: Floats) -> float:
    """‖values·weights‖∞."""
    most = np.int64(0)
    for k in range(len(values)):
        most = max(most, _ordinal(abs(values[k] * weights[k])))
    return float(np.int64(most).view(np.float64))


@kernel
def total(values: Floats) -> float:
    """‖values‖₁."""
    result = 0.0
    for k in range(len(values)):
        result += abs(values[k])
    return result


@kernel
def total_product(values: Floats, weights: Floats) -> float:
    """‖values·weights‖₁."""
    result = 0.0
    for k in range(len(values)):
        result += abs(values[k] * weights[k])
    return result


@kernel
def longest_step(values: Floats, change: Floats, fraction: float) -> float:
    """The ratio test, Torres (3.28–31): the largest α ≤ 1 with values + α·change ≥ (1 − fraction)·values."""
    most = _ordinal(fraction)
    for k in range(len(values)):
        most = max(most, _ordinal(-change[k] / (values[k] + 1e-300)))
    return fraction / float(np.int64(most).view(np.float64))


@kernel
def gap_after(s: Floats, ds: Floats, primal: float, z: Floats, dz: Floats, dual: float) -> float:
    """(s + primal·Δs)·(z + dual·Δz)."""
    result = 0.0
    for k in range(len(s)):
        result += (s[k] + primal * ds[k]) * (z[k] + dual * dz[k])
    return result


@kernel
def move(values: Floats, length: float, change: Floats, out: Floats) -> None:
    """out = values + length·change."""
    for k in range(len(values)):
        out[k] = values[k] + length * change[k]


@kernel
def log_sum(values: Floats) -> float:
    """Σ log(values), with one logarithm for every eight."""
    result, eighth = 0.0, len(values) // 8
    for k in range(eighth):
        product = 1.0
        for j in range(8):
            product *= values[8 * k + j]
        result += math.log(product)
    for k in range(8 * eighth, len(values)):
        result += math.log(values[k])
    return result
