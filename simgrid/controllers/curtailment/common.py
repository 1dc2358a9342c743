"""What the controllers that curtail have in common."""

from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid._arrays import Complexes, Floats
from simgrid.engine import Observation, Setpoints
from simgrid.grid.curves import Curves
from simgrid.opf.curtailment.causes import Causes, Solved
from simgrid.opf.curtailment.problem import Method, Outcome, Task

MinEffect = Annotated[
    float,
    Field(
        ge=0, le=1, description="the share of a device's change that has to reach a limit that can't be met"
    ),
]
_BELOW_CURVE = 1e-6  # the share by which a setpoint stays under a curve's cap, to be on the side with a slope
_CURVE_ROUNDS = 10


def can_cut(curves: Curves | None) -> bool:
    """Whether any of these curves can take active power off a plant's setpoint."""
    return curves is not None and (curves.volt_watt is not None or bool(np.any(curves.reactive_first)))


def under_the_curves(observation: Observation) -> Observation:
    """The same state, with each plant set to what its curves let it give, so that less has an effect.

    It is the observation itself if no curve can cut active power.
    """
    if not can_cut(observation.curves):
        return observation
    return observation.after(Setpoints(renewable_p_mw=observation.renewable_p_mw * (1 - _BELOW_CURVE)))


def follow_caps(method: Method, task: Task, x_pu: Floats, set_pu: Complexes) -> tuple[Floats, Floats]:
    """Let plants use the room that their curves give them at the voltages after the changes x.

    The task is posed `under_the_curves`, with the plants' curtailment as its first controls, and `set_pu` is
    the power flow's input before that. Returns a better x, and the in-feed per plant that it cuts from.
    """
    count, share = len(task.solver.grid.renewables), 1.0
    for _ in range(_CURVE_ROUNDS):
        upper_pu, rise_pu = task.controls.upper_pu, np.zeros(len(x_pu))
        cap_pu = task.solver.plant_output_pu(set_pu, task.voltages_at(x_pu)).real * (1 - _BELOW_CURVE)
        rise_pu[:count] = share * (cap_pu - upper_pu[:count]).clip(0)
        if rise_pu.sum() <= 10 * _BELOW_CURVE * upper_pu[:count].sum():
            break
        wider = task.beyond(-rise_pu, upper_pu + rise_pu)
        # Start just short of the limits, so that they are watched at once.
        correction = method.solve(wider._replace(start_pu=0.99 * x_pu + rise_pu))
        if correction.outcome == Outcome.OPTIMAL:
            task, x_pu = wider, correction.x_pu.copy()
        else:  # plants rose into their caps, where they have no slope
            share /= 2
    return x_pu, task.controls.upper_pu[:count]


def tight_causes(observation: Observation, setpoints: Setpoints) -> Causes:
    """For a controller without multipliers: its cuts, put down to the limits left violated or just met."""
    if setpoints.renewable_p_mw is None:
        return []
    after = observation.after(setpoints)
    cut_mw = (observation.renewable_p_mw - after.renewable_set_p_mw).clip(0)
    if not cut_mw.any() or not after.state.converged:
        return []
    solved = Solved(after.solver, after.places_pu, after.state.conductor_v_pu)
    return solved.by_effect(cut_mw / after.grid.base_mva, solved.tight_limits())
