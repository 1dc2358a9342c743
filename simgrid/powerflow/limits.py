"""Branch flows, and how a state stands against its limits."""

import math

from simgrid._arrays import Complexes, Floats
from simgrid.grid.model import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.powerflow.network import Limits

OVERVOLTAGE, UNDERVOLTAGE, OVERLOAD, NOT_CONVERGED = 1, 2, 4, 8  # flags


@inner_kernel
def squared(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@inner_kernel
def end_flow(own: complex, mutual: complex, v_near: complex, v_far: complex, by_current: bool) -> complex:
    """At one end of a branch: the active power that enters, and j times the rated quantity squared."""
    current = own * v_near + mutual * v_far
    rated = squared(current) * (1.0 if by_current else squared(v_near))
    return complex(v_near.real * current.real + v_near.imag * current.imag, rated)


@kernel
def measure(limits: Limits, v: Complexes, vm_pu: Floats, loading: Floats) -> int:
    """Fill |v| per node and the loading per [branch, end], as a fraction. Returns the flags."""
    flags = NOT_CONVERGED if math.isnan(v[0].real) else 0
    for i in range(len(v)):
        vm_pu[i] = math.sqrt(squared(v[i]))
        flags |= OVERVOLTAGE * (vm_pu[i] > limits.vm_range_pu[i, 1] + VOLTAGE_TOLERANCE_PU)
        flags |= UNDERVOLTAGE * (vm_pu[i] < limits.vm_range_pu[i, 0] - VOLTAGE_TOLERANCE_PU)
    y = limits.two_port
    for b in range(len(y)):
        v_from, v_to = v[limits.ends[b, 0]], v[limits.ends[b, 1]]
        at_from = end_flow(y[b, 0], y[b, 1], v_from, v_to, limits.rates_current[b])
        at_to = end_flow(y[b, 3], y[b, 2], v_to, v_from, limits.rates_current[b])
        loading[b, 0] = math.sqrt(at_from.imag) * limits.per_rating[b, 0]
        loading[b, 1] = math.sqrt(at_to.imag) * limits.per_rating[b, 1]
        flags |= OVERLOAD * (max(loading[b, 0], loading[b, 1]) > 1.0 + LOADING_TOLERANCE)
    return flags
