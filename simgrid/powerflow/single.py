"""One state: the iteration where it applies, and Newton–Raphson from several starts behind it."""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.kernels.lanes import ONE_LANE
from simgrid.kernels.references import by_reference
from simgrid.powerflow.iteration import States, Sweep, iterate, new_states, new_sweep, take_powers
from simgrid.powerflow.network import PV, Network
from simgrid.powerflow.newton import FAILED, Newton, new_newton, newton

_ITERATIONS = 50  # beyond this Newton–Raphson is quicker
_STEP_PU = 6e-10  # root mean square; on feeders the error left is about a tenth of the last step


@by_reference
class Workspace(NamedTuple):
    """The arrays in which one state is solved."""

    newton: Newton
    states: States
    sweep: Sweep
    first_row: Ints
    adjoint: Complexes  # per conductor: see `sensitivity.differentiate`
    v: Complexes  # the state that was last linearised


def new_workspace(network: Network, like: Workspace | None = None) -> Workspace:
    """Room to solve states of a network. It shares what it can with that of another switching state."""
    if like:
        return like._replace(sweep=new_sweep(network))
    adjoint, v = np.zeros((2, len(network.kind)), complex)
    first_row = np.zeros(1, np.int64)
    return Workspace(new_newton(network), new_states(network, 1), new_sweep(network), first_row, adjoint, v)


@kernel
def solve_state(network: Network, injection: Complexes, v: Complexes, work: Workspace) -> int:
    """Solve one state, in pu, starting from v unless it holds NaN. Returns the iterations or FAILED.

    After a failure v is NaN, so that it can neither pass as a result nor mislead the next solve.
    """
    is_warm, places = not math.isnan(v[0].real), len(network.feeds.start) - 1
    outer_pu = injection[places].real if len(injection) > places else 0.0
    if not network.has_pv:
        iterations = _iterate_one(network, injection, v, work, is_warm)
        if iterations != FAILED:
            return iterations
    for attempt in range(-1 if is_warm else 0, len(network.v_starts)):
        for i in range(len(v)):
            start = network.v_starts[max(attempt, 0), i] + outer_pu * network.v_outer[i]
            if attempt >= 0 or network.kind[i] > PV:
                v[i] = start
            elif network.kind[i] == PV:
                v[i] *= abs(start) / abs(v[i])
        iterations = newton(network, injection, v, work.newton)
        if iterations != FAILED:
            return iterations
    v[:] = complex(np.nan, np.nan)
    return FAILED


@inner_kernel
def _iterate_one(network: Network, injection: Complexes, v: Complexes, work: Workspace, is_warm: bool) -> int:
    """The iteration in a single lane. It leaves v as it was unless it settles."""
    states = work.states
    take_powers(network, injection.reshape(1, len(injection)), work.first_row, states, work.sweep, ONE_LANE)
    for i in range(len(v) * is_warm):
        states.v_re[i, 0], states.v_im[i, 0] = v[i].real, v[i].imag
    iterations = iterate(network, states, work.sweep, ONE_LANE, is_warm, _STEP_PU, _ITERATIONS)
    for i in range(len(v) * (iterations != FAILED)):
        v[i] = complex(states.v_re[i, 0], states.v_im[i, 0])
    return iterations
