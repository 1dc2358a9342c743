"""Many states at once. Time is the innermost axis, so each loop runs in vector registers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.model import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.kernels.lanes import aligned_zeros, packs
from simgrid.powerflow.limits import (
    NOT_CONVERGED,
    OVERLOAD,
    OVERVOLTAGE,
    UNDERVOLTAGE,
    end_flow,
)
from simgrid.powerflow.network import DEAD, PQ, SLACK, Limits, Network
from simgrid.powerflow.single import FIXED_POINT_ITERATIONS, FIXED_POINT_STEP_PU

LANES = 32
_WIDTH = (0,) * LANES
VM_MIN, VM_MAX, LOADING_MAX, LOSS, _ABOVE, _BELOW, _SCRATCH = range(7)


class Lanes(NamedTuple):
    """[node, lane] arrays, real and imaginary parts apart."""

    p: Floats
    q: Floats
    v_re: Floats
    v_im: Floats
    x_re: Floats
    x_im: Floats
    totals: Floats  # [quantity, lane]


class Flows(NamedTuple):
    """Solved states. Time comes last, as in Parquet's columns; NaN marks a failure."""

    flags: NDArray[np.int8]
    vm_pu: NDArray[np.float32]  # [node, interval]; NaN where dead
    loading_percent: NDArray[np.float32]  # [branch, interval]
    totals: Floats  # [VM_MIN | VM_MAX | LOADING_MAX | LOSS, interval], per unit
    slack_pu: Floats  # [slack, interval]: active power into the grid


def new_lanes(nodes: int) -> Lanes:
    return Lanes._make(
        aligned_zeros(rows * LANES).reshape(rows, LANES) for rows in [nodes] * 6 + [_SCRATCH + 1]
    )


def new_flows(intervals: int, nodes: int, branches: int, slacks: int) -> Flows:
    return Flows(
        np.empty(intervals, np.int8),
        np.empty((nodes, intervals), np.float32),
        np.empty((branches, intervals), np.float32),
        np.empty((LOSS + 1, intervals)),
        np.empty((slacks, intervals)),
    )


@kernel
def iterate_lanes(network: Network, injection: Complexes, rows: Ints, lanes: Lanes) -> bool:
    """v ← w + Y⁻¹ conj(s / v) for the states in `rows`, from the no-load voltage w.

    Returns whether all settled; a state that didn't is left as NaN.
    """
    order, start, diagonal, column = network.pattern
    factors, w = network.y_factors, network.v_starts[0]
    for t in range(LANES):
        s = injection[rows[min(t, len(rows) - 1)]]
        for i in range(len(w)):
            lanes.p[i, t], lanes.q[i, t] = s[i].real, s[i].imag
    p, q = packs(lanes.p, _WIDTH, 0), packs(lanes.q, _WIDTH, 0)
    v_re, v_im = packs(lanes.v_re, _WIDTH, 0), packs(lanes.v_im, _WIDTH, 0)
    x_re, x_im = packs(lanes.x_re, _WIDTH, 0), packs(lanes.x_im, _WIDTH, 0)
    for i in range(len(w)):
        v_re[i], v_im[i] = w[i].real, w[i].imag
        if network.kind[i] != PQ:
            p[i] = q[i] = 0.0

    moved, settled = packs(lanes.totals, _WIDTH, _SCRATCH), len(w) * FIXED_POINT_STEP_PU**2  # Σ|Δv|²
    for _ in range(FIXED_POINT_ITERATIONS):
        for i in order:  # x ← L⁻¹ conj(s / v)
            e, f = v_re[i], v_im[i]
            scale = 1.0 / (e * e + f * f)
            re, im = (p[i] * e + q[i] * f) * scale, (p[i] * f - q[i] * e) * scale
            for k in range(start[i], diagonal[i]):
                a, j = factors[k], column[k]
                re, im = re - a.real * x_re[j] + a.imag * x_im[j], im - a.real * x_im[j] - a.imag * x_re[j]
            x_re[i], x_im[i] = re, im
        moved[0] = 0.0
        for rank in range(len(order) - 1, -1, -1):  # x ← U⁻¹ x and v ← w + x
            i = order[rank]
            re, im = x_re[i], x_im[i]
            for k in range(diagonal[i] + 1, start[i + 1]):
                a, j = factors[k], column[k]
                re, im = re - a.real * x_re[j] + a.imag * x_im[j], im - a.real * x_im[j] - a.imag * x_re[j]
            a = factors[diagonal[i]]
            re, im = a.real * re - a.imag * im, a.real * im + a.imag * re
            e, f = w[i].real + re, w[i].imag + im
            moved[0] += (e - v_re[i]) * (e - v_re[i]) + (f - v_im[i]) * (f - v_im[i])
            x_re[i], x_im[i], v_re[i], v_im[i] = re, im, e, f
        unsettled = 0
        for t in range(LANES):
            unsettled += not lanes.totals[_SCRATCH, t] < settled
        if unsettled == 0:
            return True
    for t in range(LANES):
        if not lanes.totals[_SCRATCH, t] < settled:
            lanes.v_re[:, t] = np.nan
    return False


@kernel
def store_voltages(
    network: Network, limits: Limits, has_bus: Bools, lanes: Lanes, rows: Ints, flows: Flows
) -> None:
    """Write the lanes' voltages, their extremes and their flags."""
    v_re, v_im, totals = lanes.v_re, lanes.v_im, lanes.totals
    vm, lowest, highest = totals[_SCRATCH], totals[VM_MIN], totals[VM_MAX]
    above, below = totals[_ABOVE], totals[_BELOW]
    totals[:] = 0.0
    lowest[:] = np.inf
    for i in range(len(has_bus)):
        blank = np.nan if network.kind[i] == DEAD else 0.0
        vm_min_pu, vm_max_pu = limits.vm_range_pu[i, 0], limits.vm_range_pu[i, 1]
        for t in range(len(vm)):
            vm[t] = math.sqrt(v_re[i, t] ** 2 + v_im[i, t] ** 2) + blank
        for t in range(len(vm)):
            above[t], below[t] = _larger(above[t], vm[t] - vm_max_pu), _larger(below[t], vm_min_pu - vm[t])
        for t in range(len(vm) * has_bus[i]):
            lowest[t], highest[t] = -_larger(-lowest[t], -vm[t]), _larger(highest[t], vm[t])
        for t in range(len(rows)):
            flows.vm_pu[i, np.uint64(rows[t])] = vm[t]
    for t, row in enumerate(rows):
        failed = math.isnan(v_re[0, t])
        flows.totals[VM_MIN, row] = np.nan if failed else lowest[t]
        flows.totals[VM_MAX, row] = np.nan if failed else highest[t]
        flows.flags[row] = (
            NOT_CONVERGED * failed
            + OVERVOLTAGE * (above[t] > VOLTAGE_TOLERANCE_PU)
            + UNDERVOLTAGE * (below[t] > VOLTAGE_TOLERANCE_PU)
        )


@inner_kernel
def _larger(so_far: float, value: float) -> float:
    """A maximum that passes over a NaN value."""
    return value if value > so_far else so_far


@kernel
def store_branch_flows(limits: Limits, lanes: Lanes, rows: Ints, flows: Flows) -> None:
    """Write the lanes' loadings and losses, and add the overload flag."""
    v_re, v_im = lanes.v_re, lanes.v_im
    loading, highest, loss = lanes.totals[_SCRATCH], lanes.totals[LOADING_MAX], lanes.totals[LOSS]
    highest[:] = 0.0
    loss[:] = 0.0
    for b in range(len(limits.ends)):
        ff, ft, tf, tt = limits.two_port[b]
        i, j, by_current = limits.ends[b, 0], limits.ends[b, 1], limits.rates_current[b]
        per_from, per_to = limits.per_rating[b, 0] ** 2, limits.per_rating[b, 1] ** 2
        for t in range(len(loading)):
            v_from, v_to = complex(v_re[i, t], v_im[i, t]), complex(v_re[j, t], v_im[j, t])
            at_from = end_flow(ff, ft, v_from, v_to, by_current)
            at_to = end_flow(tt, tf, v_to, v_from, by_current)
            loss[t] += at_from.real + at_to.real
            loading[t] = math.sqrt(_larger(at_from.imag * per_from, at_to.imag * per_to))
            highest[t] = _larger(highest[t], loading[t])
        for t in range(len(rows)):
            flows.loading_percent[b, np.uint64(rows[t])] = 100.0 * loading[t]
    for t, row in enumerate(rows):
        blank = 0.0 * v_re[0, t]
        flows.totals[LOSS, row] = loss[t] + blank
        flows.totals[LOADING_MAX, row] = highest[t] + blank
        flows.flags[row] |= OVERLOAD * (highest[t] > 1.0 + LOADING_TOLERANCE)


@kernel
def store_exchange(
    network: Network, slacks: Ints, injection: Complexes, lanes: Lanes, rows: Ints, flows: Flows
) -> None:
    """Write what each slack supplies: Re(v·conj(Yv)) at its node, less the other injections there."""
    _, start, _, column = network.pattern
    for place, i in enumerate(slacks):
        for t, row in enumerate(rows):
            current = 0j
            for k in range(start[i], start[i + 1]):
                current += network.y[k] * complex(lanes.v_re[column[k], t], lanes.v_im[column[k], t])
            supplied = (
                lanes.v_re[i, t] * current.real + lanes.v_im[i, t] * current.imag - injection[row, i].real
            )
            flows.slack_pu[place, row] = supplied * (network.kind[i] == SLACK)


@kernel
def store_phasors(lanes: Lanes, rows: Ints, v_pu: Complexes) -> None:
    """Write the complex voltages as [interval, node]."""
    for t, row in enumerate(rows):
        for i in range(v_pu.shape[1]):
            v_pu[row, i] = complex(lanes.v_re[i, t], lanes.v_im[i, t])
