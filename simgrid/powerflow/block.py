"""Many states at once. Time is the innermost axis, so each loop runs in vector registers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid._jit import kernel
from simgrid.grid.model import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.powerflow.limits import (
    NOT_CONVERGED,
    OVERLOAD,
    OVERVOLTAGE,
    UNDERVOLTAGE,
    end_flow,
    squared,
)
from simgrid.powerflow.network import DEAD, PQ, SLACK, Limits, Network
from simgrid.powerflow.single import FIXED_POINT_ITERATIONS, FIXED_POINT_STEP_PU

LANES = 64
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
    """Solved states. What gets recorded has time last, as Parquet's columns do; NaN marks a failure."""

    v_pu: Complexes  # [interval, node]
    flags: NDArray[np.int8]
    vm_pu: NDArray[np.float32]  # [node, interval]; NaN where dead
    loading_percent: NDArray[np.float32]  # [branch, interval]
    totals: Floats  # [VM_MIN | VM_MAX | LOADING_MAX | LOSS, interval], per unit
    slack_pu: Floats  # [slack, interval]: active power into the grid


def new_lanes(nodes: int) -> Lanes:
    return Lanes._make([*np.zeros((6, nodes, LANES)), np.zeros((_SCRATCH + 1, LANES))])


def new_flows(intervals: int, nodes: int, branches: int, slacks: int) -> Flows:
    return Flows(
        np.empty((intervals, nodes), complex),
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
    p, q, v_re, v_im, x_re, x_im, totals = lanes
    factors, w, count = network.y_factors, network.v_starts[0], p.shape[1]
    for i in range(len(w)):
        for t in range(count):
            s = injection[rows[min(t, len(rows) - 1)], i] if network.kind[i] == PQ else 0j
            p[i, t], q[i, t] = s.real, s.imag
        v_re[i, :] = w[i].real
        v_im[i, :] = w[i].imag

    moved = totals[_SCRATCH]
    for _ in range(FIXED_POINT_ITERATIONS):
        for i in order:
            _load_currents(p[i], q[i], v_re[i], v_im[i], x_re[i], x_im[i])
            for k in range(start[i], diagonal[i]):
                _subtract(x_re[i], x_im[i], factors[k], x_re[column[k]], x_im[column[k]])
        moved[:] = 0.0
        for rank in range(len(order) - 1, -1, -1):
            i = order[rank]
            for k in range(diagonal[i] + 1, start[i + 1]):
                _subtract(x_re[i], x_im[i], factors[k], x_re[column[k]], x_im[column[k]])
            _update(x_re[i], x_im[i], factors[diagonal[i]], w[i], v_re[i], v_im[i], moved)
        unsettled = 0
        for t in range(count):
            unsettled += not moved[t] < FIXED_POINT_STEP_PU**2
        if unsettled == 0:
            return True
    for t in range(count):
        if not moved[t] < FIXED_POINT_STEP_PU**2:
            v_re[:, t] = np.nan
    return False


@kernel
def _load_currents(p: Floats, q: Floats, v_re: Floats, v_im: Floats, x_re: Floats, x_im: Floats) -> None:
    """x ← conj(s / v)."""
    for t in range(len(p)):
        e, f, active, reactive = v_re[t], v_im[t], p[t], q[t]
        scale = 1.0 / (e * e + f * f)
        x_re[t], x_im[t] = (active * e + reactive * f) * scale, (active * f - reactive * e) * scale


@kernel
def _subtract(x_re: Floats, x_im: Floats, a: complex, y_re: Floats, y_im: Floats) -> None:
    """x ← x − a·y."""
    for t in range(len(x_re)):
        x = complex(x_re[t], x_im[t]) - a * complex(y_re[t], y_im[t])
        x_re[t], x_im[t] = x.real, x.imag


@kernel
def _update(
    x_re: Floats, x_im: Floats, per_pivot: complex, w: complex, v_re: Floats, v_im: Floats, moved: Floats
) -> None:
    """x ← x / u_ii and v ← w + x, adding up |Δv|²."""
    for t in range(len(x_re)):
        x = per_pivot * complex(x_re[t], x_im[t])
        moved[t] += squared(w + x - complex(v_re[t], v_im[t]))
        x_re[t], x_im[t] = x.real, x.imag
        v_re[t], v_im[t] = w.real + x.real, w.imag + x.imag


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
        _raise_to(above, vm, 1.0, -vm_max_pu)
        _raise_to(below, vm, -1.0, vm_min_pu)
        if has_bus[i]:
            _raise_to(highest, vm, 1.0, 0.0)
            for t in range(len(vm)):
                lowest[t] = vm[t] if vm[t] < lowest[t] else lowest[t]
        for t in range(len(rows)):
            flows.vm_pu[i, np.uint64(rows[t])] = vm[t]
    for t, row in enumerate(rows):
        for i in range(len(has_bus)):
            flows.v_pu[row, i] = complex(v_re[i, t], v_im[i, t])
        failed = math.isnan(v_re[0, t])
        flows.totals[VM_MIN, row] = np.nan if failed else lowest[t]
        flows.totals[VM_MAX, row] = np.nan if failed else highest[t]
        flows.flags[row] = (
            NOT_CONVERGED * failed
            + OVERVOLTAGE * (above[t] > VOLTAGE_TOLERANCE_PU)
            + UNDERVOLTAGE * (below[t] > VOLTAGE_TOLERANCE_PU)
        )


@kernel
def _raise_to(largest: Floats, values: Floats, scale: float, offset: float) -> None:
    """largest ← max(largest, scale·values + offset), passing over NaN."""
    for t in range(len(largest)):
        value = scale * values[t] + offset
        largest[t] = value if value > largest[t] else largest[t]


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
            one, other = at_from.imag * per_from, at_to.imag * per_to
            loading[t] = math.sqrt(one if one > other else other)
        _raise_to(highest, loading, 1.0, 0.0)
        for t in range(len(rows)):
            flows.loading_percent[b, np.uint64(rows[t])] = 100.0 * loading[t]
    for t, row in enumerate(rows):
        blank = 0.0 * v_re[0, t]
        flows.totals[LOSS, row] = loss[t] + blank
        flows.totals[LOADING_MAX, row] = highest[t] + blank
        flows.flags[row] |= OVERLOAD * (highest[t] > 1.0 + LOADING_TOLERANCE)


@kernel
def store_exchange(network: Network, slacks: Ints, injection: Complexes, rows: Ints, flows: Flows) -> None:
    """Write what each slack supplies: Re(v·conj(Yv)) at its node, less the other injections there."""
    _, start, _, column = network.pattern
    for place, i in enumerate(slacks):
        for row in rows:
            v, current = flows.v_pu[row], 0j
            for k in range(start[i], start[i + 1]):
                current += network.y[k] * v[column[k]]
            supplied = (v[i] * current.conjugate() - injection[row, i]).real
            flows.slack_pu[place, row] = supplied * (network.kind[i] == SLACK)
