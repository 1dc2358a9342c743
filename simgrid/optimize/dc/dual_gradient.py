"""Merkli's inner solver: accelerated projected gradient on the dual of a sparse, separable QCLP.

    minimise  ε‖d‖² + Σ_i w_i · max(0, c_i + σ_i·g_f·d + α_i·Σ_{j∈J_f} |d_j|²),   f = function[i]

d is complex, and a·b means Re(conj(a)·b). The dual (37) has only the box 0 ≤ λ ≤ w, and one of its
iterations costs time and memory linear in the number of entries of g.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats, Indices
from simgrid.kernels.compiling import inner_kernel

_EPSILON = 1e-3  # keeps diag(Dᵀλ) invertible; has no effect once d = 0


class Hinges(NamedTuple):
    """The problem. Several rows i share a function f: its two bounds, and the pieces of its cost."""

    start: Indices  # function f has the entries start[f] ≤ k < start[f + 1]
    variable: Indices  # J_f
    gradient: Complexes
    function: Indices  # per row
    sign: Floats  # σ
    value: Floats  # c
    curvature: Floats  # α
    weight: Floats  # w


class DualWork(NamedTuple):
    """The answer and the work space."""

    multiplier: Floats  # λ: the warm start, then the answer
    step: Complexes  # d(λ)
    per_row: Floats  # extrapolated λ, trial λ, the rows' values at d, the metric
    per_function: Floats
    stiffness: Floats  # per variable


def new_dual_work(hinges: Hinges, variables: int) -> DualWork:
    """Room for a problem in this many complex variables, with all multipliers at 0."""
    rows = len(hinges.function)
    per_function = np.zeros((2, len(hinges.start) - 1))
    return DualWork(
        np.zeros(rows), np.zeros(variables, complex), np.zeros((4, rows)), per_function, np.zeros(variables)
    )


@inner_kernel
def _dual_value(hinges: Hinges, multiplier: Floats, work: DualWork) -> float:
    """Set d(λ) = −Cᵀλ / (2·(ε + Dᵀλ)), and return the dual's value there."""
    pull, bend, d, value = work.per_function[0], work.per_function[1], work.step, 0.0
    work.per_function[:] = 0.0
    for i in range(len(multiplier)):
        own = hinges.function[i]
        pull[own] += multiplier[i] * hinges.sign[i]
        bend[own] += max(multiplier[i], 0.0) * hinges.curvature[i]  # extrapolation can leave the box
        value += multiplier[i] * hinges.value[i]
    d[:] = 0
    work.stiffness[:] = _EPSILON
    for f in range(len(pull)):
        if pull[f] != 0 or bend[f] != 0:
            for k in range(hinges.start[f], hinges.start[f + 1]):
                j = hinges.variable[k]
                d[j] += pull[f] * hinges.gradient[k]
                work.stiffness[j] += bend[f]
    for j in range(len(d)):
        d[j] *= -0.5 / work.stiffness[j]
        value -= work.stiffness[j] * (d[j].real ** 2 + d[j].imag ** 2)
    return value


@inner_kernel
def _dual_gradient(hinges: Hinges, work: DualWork, rows: Floats) -> None:
    """The dual's gradient is each row's convex bound at d(λ)."""
    slope, length = work.per_function[0], work.per_function[1]
    for f in range(len(slope)):
        along = squared = 0.0
        for k in range(hinges.start[f], hinges.start[f + 1]):
            d, g = work.step[hinges.variable[k]], hinges.gradient[k]
            along += g.real * d.real + g.imag * d.imag
            squared += d.real**2 + d.imag**2
        slope[f], length[f] = along, squared
    for i in range(len(rows)):
        f = hinges.function[i]
        rows[i] = hinges.value[i] + hinges.sign[i] * slope[f] + hinges.curvature[i] * length[f]


@inner_kernel
def _set_metric(hinges: Hinges, work: DualWork, metric: Floats) -> None:
    """The dual Hessian's diagonal, had every row a multiplier of 1: it evens out stiff and weak branches."""
    metric[:] = 1.0
    _dual_value(hinges, metric, work)
    for i in range(len(metric)):
        f, total = hinges.function[i], 1e-12
        for k in range(hinges.start[f], hinges.start[f + 1]):
            total += abs(hinges.sign[i] * hinges.gradient[k]) ** 2 / work.stiffness[hinges.variable[k]]
        metric[i] = total


@inner_kernel
def maximise_dual(hinges: Hinges, work: DualWork, iterations: int) -> None:
    """Nesterov's method with backtracking from twice the last step size. Leaves λ and d(λ) in `work`."""
    multiplier = work.multiplier
    ahead, trial, gradient, metric = work.per_row[0], work.per_row[1], work.per_row[2], work.per_row[3]
    _set_metric(hinges, work, metric)
    for i in range(len(multiplier)):
        multiplier[i] = ahead[i] = min(multiplier[i], hinges.weight[i])
    size, momentum = 0.1, 1.0
    for _ in range(iterations):
        value = _dual_value(hinges, ahead, work)
        _dual_gradient(hinges, work, gradient)
        size = min(4 * size, 1e6)
        for _ in range(60):
            size *= 0.5
            promised = 0.0
            for i in range(len(trial)):
                trial[i] = min(max(ahead[i] + size * gradient[i] / metric[i], 0.0), hinges.weight[i])
                move = trial[i] - ahead[i]
                promised += move * (gradient[i] - 0.5 * move * metric[i] / size)
            if _dual_value(hinges, trial, work) >= value + promised - 1e-14 * abs(value):
                break
        next_momentum = 0.5 + math.sqrt(0.25 + momentum**2)
        for i in range(len(trial)):
            ahead[i] = trial[i] + (momentum - 1) / next_momentum * (trial[i] - multiplier[i])
            multiplier[i] = trial[i]
        momentum = next_momentum
    _dual_value(hinges, multiplier, work)
