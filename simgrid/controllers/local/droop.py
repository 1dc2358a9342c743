"""The point at which inverters that follow a voltage curve and the grid agree."""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.engine import Observation
from simgrid.kernels.compiling import direct, inner_kernel, kernel
from simgrid.powerflow.network import Network
from simgrid.powerflow.single import FAILED, Workspace, solve_state

_SETTLED = 1e-7  # of the curve's range
_MAX_ITERATIONS = 2000


class Curve(NamedTuple):
    """Each plant aims for clip(scale · curve(|v|), ±limit) of active or reactive power."""

    vm_pu: Floats  # the corners; the curve is flat beyond them
    output: Floats
    node: Ints
    scale_mw: Floats
    sets_q: bool
    yields_at_mva: Floats  # active power gives way to reactive power at this rating; inf if it never does


class Settled(NamedTuple):
    p_mw: Floats
    q_mvar: Floats
    iterations: int
    converged: bool


def settle(observation: Observation, curve: Curve, limit_mw: Floats) -> Settled:
    """The plants' powers once their curves and the power flow agree."""
    solver, before_mva = observation.solver, observation.renewable_p_mw + 1j * observation.renewable_q_mvar
    per_plant, per_node = np.zeros((2, len(before_mva))), np.empty((3, len(solver.dead)), complex)
    per_node[0], per_node[1], after_mva = observation.injection_pu, np.nan, before_mva.copy()
    arrays = limit_mw, before_mva, after_mva, per_plant, per_node
    iterations = _relax(solver.network, solver.work, curve, solver.grid.base_mva, *arrays)
    return Settled(after_mva.real, after_mva.imag, abs(iterations), iterations > 0)


@inner_kernel
def _curve_at(curve: Curve, vm_pu: float) -> float:
    output = curve.output[0]
    for k in range(1, len(curve.vm_pu)):
        passed = (vm_pu - curve.vm_pu[k - 1]) / max(curve.vm_pu[k] - curve.vm_pu[k - 1], 1e-12)
        output += min(max(passed, 0.0), 1.0) * (curve.output[k] - curve.output[k - 1])
    return output


@direct
@kernel
def _relax(
    network: Network,
    work: Workspace,
    curve: Curve,
    base_mva: float,
    limit_mw: Floats,
    before_mva: Complexes,
    after_mva: Complexes,
    per_plant: Floats,
    per_node: Complexes,
) -> int:
    """u ← u + ω·(curve(|v(u)|) − u). Returns the iterations, negative if it didn't settle.

    Undamped, steep curves on weak grids swing for ever. ω is the secant estimate of 1/(1 + loop gain),
    under a ceiling that drops whenever the gap grows.
    """
    u, gap, injection, v, s = per_plant[0], per_plant[1], per_node[0], per_node[1], per_node[2]
    for k in range(len(u)):
        u[k] = before_mva[k].imag if curve.sets_q else before_mva[k].real
    damping, ceiling, last_size = 1.0, 1.0, np.inf
    for iteration in range(1, _MAX_ITERATIONS + 1):
        for i in range(len(s)):
            s[i] = injection[i]
        for k in range(len(u)):
            p_mw = min(before_mva[k].real, math.sqrt(max(curve.yields_at_mva[k] ** 2 - u[k] ** 2, 0.0)))
            after_mva[k] = complex(p_mw, u[k]) if curve.sets_q else complex(u[k], before_mva[k].imag)
            s[curve.node[k]] += (after_mva[k] - before_mva[k]) * (1 / base_mva)
        if solve_state(network, s, v, work) == FAILED:
            break
        size = along = change = 0.0
        unsettled = False
        for k in range(len(u)):
            aim = curve.scale_mw[k] * _curve_at(curve, abs(v[curve.node[k]]))
            new_gap = min(max(aim, -limit_mw[k]), limit_mw[k]) - u[k]
            size += new_gap**2
            along += gap[k] * (gap[k] - new_gap)
            change += (gap[k] - new_gap) ** 2
            unsettled |= abs(new_gap) > _SETTLED * curve.scale_mw[k] + 1e-15
            gap[k] = new_gap
        if not unsettled:
            return iteration
        ceiling = 0.5 * damping if size > last_size else min(1.0, 1.5 * ceiling)
        damping, last_size = min(ceiling, damping * along / change if along > 0 else 1.0), size
        for k in range(len(u)):
            u[k] += damping * gap[k]
    return -iteration
