"""One state: the fixed-point iteration where it applies, and Newton–Raphson behind it."""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.powerflow.jacobian import Jacobian, factor_jacobian, new_jacobian, solve_jacobian
from simgrid.powerflow.network import PQ, PV, Network, substitute

FAILED = -1  # in place of an iteration count
FIXED_POINT_ITERATIONS = 40
FIXED_POINT_STEP_PU = 1e-9  # on feeders the error left is about a tenth of the last step
_NEWTON_ITERATIONS = 30
_NEWTON_STEP = 1e-6  # the error left is about its square
_LARGEST_STEP = 0.7  # in radians and in ln|v|


class Workspace(NamedTuple):
    jacobian: Jacobian
    injection: Complexes  # with the reactive power of generators that met a limit
    step: Complexes


def new_workspace(network: Network) -> Workspace:
    count = len(network.kind)
    return Workspace(new_jacobian(network.pattern), np.zeros(count, complex), np.zeros(count, complex))


@kernel
def solve_state(network: Network, injection: Complexes, v: Complexes, work: Workspace) -> int:
    """Solve v·conj(Yv) = s, starting from v unless it holds NaN. Returns the iterations or FAILED.

    After a failure v is NaN, so that it can neither pass as a result nor mislead the next solve.
    """
    for attempt in range(-1, len(network.v_starts)):
        if attempt < 0 and math.isnan(v[0].real):
            continue
        for i in range(len(v)):
            work.jacobian.kind[i] = network.kind[i]
            work.injection[i] = injection[i]
            start = network.v_starts[max(attempt, 0), i]
            if attempt >= 0 or network.kind[i] > PV:
                v[i] = start
            elif network.kind[i] == PV:
                v[i] *= abs(start) / abs(v[i])
        if attempt <= 0 and not network.has_pv:
            iterations = _fixed_point(network, injection, v, work.step)
            if iterations != FAILED:
                return iterations
            for i in range(len(v)):
                v[i] = network.v_starts[0, i]
        iterations = _newton(network, v, work)
        if iterations != FAILED:
            return iterations
    v[:] = complex(np.nan, np.nan)
    return FAILED


@inner_kernel
def _fixed_point(network: Network, s: Complexes, v: Complexes, rise: Complexes) -> int:
    """v ← w + Y⁻¹ conj(s / v), with w the no-load voltage."""
    for iteration in range(1, FIXED_POINT_ITERATIONS + 1):
        for i in range(len(v)):
            scale = (network.kind[i] == PQ) / (v[i].real ** 2 + v[i].imag ** 2)
            current = s[i].conjugate() * v[i]
            rise[i] = complex(current.real * scale, current.imag * scale)
        substitute(network.pattern, network.y_factors, rise)
        unsettled = 0
        for i in range(len(v)):
            new = network.v_starts[0, i] + rise[i]
            change = new - v[i]
            unsettled += not change.real**2 + change.imag**2 < FIXED_POINT_STEP_PU**2
            v[i] = new
        if unsettled == 0:
            return iteration
    return FAILED


@inner_kernel
def _newton(network: Network, v: Complexes, work: Workspace) -> int:
    """Damped Newton–Raphson in polar form. A generator that passes a reactive limit is held at it."""
    jacobian, s, step = work
    total = since_switch = 0
    while since_switch < _NEWTON_ITERATIONS:
        total += 1
        since_switch += 1
        factor_jacobian(network.pattern, network.y, v, jacobian)
        for i in range(len(v)):
            mismatch, kind = s[i] - jacobian.power[i], jacobian.kind[i]
            step[i] = complex(mismatch.real if kind <= PV else 0.0, mismatch.imag if kind == PQ else 0.0)
        solve_jacobian(network.pattern, jacobian.blocks, step)
        largest = 0.0
        for i in range(len(v)):
            size = max(abs(step[i].real), abs(step[i].imag))
            if not size < np.inf:
                return FAILED
            largest = max(largest, size)
        damping = min(1.0, _LARGEST_STEP / largest)
        for i in range(len(v)):
            turn_rad, growth = damping * step[i].real, 1.0 + damping * step[i].imag
            v[i] *= complex(growth * math.cos(turn_rad), growth * math.sin(turn_rad))
        if largest < _NEWTON_STEP:
            for i in range(len(v)):
                q_pu = jacobian.power[i].imag - s[i].imag
                allowed_pu = min(max(q_pu, network.q_range_pu[i, 0]), network.q_range_pu[i, 1])
                if jacobian.kind[i] == PV and allowed_pu != q_pu:
                    jacobian.kind[i] = PQ
                    s[i] += complex(0.0, allowed_pu)
                    since_switch = 0
            if since_switch:
                return total
    return FAILED
