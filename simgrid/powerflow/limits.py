"""How one solved state stands against its limits."""

import cmath
import math

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.grid.model import LOADING_TOLERANCE, UNBALANCE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.powerflow.gauges import Currents, Limits
from simgrid.powerflow.newton import between

OVERVOLTAGE, UNDERVOLTAGE, OVERLOAD, NOT_CONVERGED, UNBALANCE = 1, 2, 4, 8, 16  # flags
THIRD_TURN = cmath.exp(2j * math.pi / 3)


@inner_kernel
def squared(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@inner_kernel
def current_of(currents: Currents, v: Complexes, row: int) -> complex:
    """One row's current in pu."""
    total = 0j
    for k in range(currents.start[row], currents.start[row + 1]):
        total += currents.y[k] * v[currents.conductor[k]]
    return total


@inner_kernel
def sequences(limits: Limits, v: Complexes, row: int) -> tuple[complex, complex]:
    """Three times a node's positive- and negative-sequence voltage, by Fortescue's transform."""
    a, b, c = v[limits.three_phases[row, 0]], v[limits.three_phases[row, 1]], v[limits.three_phases[row, 2]]
    back = THIRD_TURN.conjugate()
    return a + THIRD_TURN * b + back * c, a + back * b + THIRD_TURN * c


@inner_kernel
def find_excess(limits: Limits, v: Complexes, excess: Floats) -> int:
    """Fill each limit's excess, which is positive beyond its bound. Returns the flags.

    It is in pu of voltage, as a fraction of a rating, or as a fraction of the positive sequence. A
    voltage without supply or without a bound has −inf.
    """
    flags, voltages, flows = NOT_CONVERGED * math.isnan(v[0].real), len(limits.per_base), len(limits.column)
    for k in range(voltages):
        vm_pu = math.sqrt(squared(between(v, limits.voltage_ends[k, 0], limits.voltage_ends[k, 1])))
        vm_pu, is_dead = vm_pu * limits.per_base[k], math.isnan(limits.per_base[k])
        above = excess[k] = -np.inf if is_dead else vm_pu - limits.vm_range_pu[k, 1]
        below = excess[voltages + k] = -np.inf if is_dead else limits.vm_range_pu[k, 0] - vm_pu
        flags |= OVERVOLTAGE * (above > VOLTAGE_TOLERANCE_PU) | UNDERVOLTAGE * (below > VOLTAGE_TOLERANCE_PU)
    for k in range(flows):
        rated = squared(current_of(limits.flows, v, k))
        if not limits.rates_current[k]:  # |S| = |v|·|I|
            rated *= squared(v[limits.flows.across[k, 0]])
        above = excess[2 * voltages + k] = math.sqrt(rated) * limits.per_rating[k] - 1.0
        flags |= OVERLOAD * (above > LOADING_TOLERANCE)
    for k in range(len(limits.unbalance_max)):
        above = excess[2 * voltages + flows + k] = _unbalance(limits, v, k) - limits.unbalance_max[k]
        flags |= UNBALANCE * (above > UNBALANCE_TOLERANCE)
    return flags


@inner_kernel
def _unbalance(limits: Limits, v: Complexes, row: int) -> float:
    """The smaller sequence over the larger, so that it doesn't matter which way the phases turn."""
    positive, negative = sequences(limits, v, row)
    one, other = squared(positive), squared(negative)
    return math.sqrt(min(one, other) / max(one, other, 1e-300))


@kernel
def measure(limits: Limits, v: Complexes, vm_pu: Floats, loading: Floats, excess: Floats) -> int:
    """Fill each judged voltage, each column's loading as a fraction, and each excess. Returns the flags."""
    flags = find_excess(limits, v, excess)
    for k in range(len(vm_pu)):
        u = between(v, limits.voltage_ends[k, 0], limits.voltage_ends[k, 1])
        vm_pu[k] = math.sqrt(squared(u)) * limits.per_base[k]
    loading[:] = 0.0 * v[0].real
    for k, column in enumerate(limits.column):
        loading[column] = max(loading[column], excess[2 * len(vm_pu) + k] + 1.0)
    return flags


@kernel
def measure_rows(limits: Limits, v: Complexes, excess: Floats) -> None:
    """`find_excess` for each row of [state, conductor] and [state, limit] arrays."""
    for row in range(len(v)):
        find_excess(limits, v[row], excess[row])


@inner_kernel
def is_peak(limits: Limits, excess: Floats, limit: int) -> bool:
    """Whether no neighbouring limit of the same kind has a larger excess."""
    for k in range(limits.rival_start[limit], limits.rival_start[limit + 1]):
        if excess[limits.rival[k]] > excess[limit]:
            return False
    return True
