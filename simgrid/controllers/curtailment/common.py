"""What `rule`, `dca` and `opf` share."""

from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid.engine import Observation, Setpoints

MinEffect = Annotated[
    float,
    Field(
        ge=0, le=1, description="the share of a device's change that has to reach a limit that can't be met"
    ),
]
BELOW_CURVE = 1e-6  # the share by which a setpoint stays under a curve's cap, to be on the side with a slope


def under_the_curves(observation: Observation) -> Observation:
    """The same state, with each plant set to what its curves let it give, so that less has an effect.

    It is the observation itself if no curve can cut active power.
    """
    curves = observation.curves
    if not curves or (curves.volt_watt is None and not np.any(curves.reactive_first)):
        return observation
    return observation.after(Setpoints(renewable_p_mw=observation.renewable_p_mw * (1 - BELOW_CURVE)))
