"""Active power by local voltage, P(V)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid.controllers.local.droop import Curve, settle
from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.errors import InputError


@dataclass
class VoltWatt(Controller):
    """Inverters cap their in-feed as their voltage rises; the defaults are those of IEEE 1547-2018."""

    start_pu: Annotated[float, Field(description="up to here the cap is the rated power")] = 1.06
    end_pu: Annotated[float, Field(description="from here on it is the floor")] = 1.10
    floor: Annotated[float, Field(ge=0, le=1, description="fraction of rated power")] = 0.0

    remembers = ()

    def start(self, setup: Setup) -> None:
        if self.end_pu <= self.start_pu:
            raise InputError(f"end_pu ({self.end_pu}) must be above start_pu ({self.start_pu})")
        plants = setup.grid.renewables
        self._curve = Curve(
            vm_pu=np.array([self.start_pu, self.end_pu], float),
            output=np.array([1.0, self.floor]),
            node=plants.node,
            scale_mw=plants.rated_mw.copy(),
            sets_q=False,
            yields_at_mva=np.full(len(plants), np.inf),
        )

    def control(self, observation: Observation) -> Setpoints | None:
        if (
            observation.state.converged
            and not (observation.state.vm_pu[self._curve.node] > self.start_pu).any()
        ):
            return None
        settled = settle(observation, self._curve, observation.renewable_p_mw.copy())
        if not settled.converged:
            return Setpoints(fallback=True)
        return Setpoints(renewable_p_mw=settled.p_mw, iterations=settled.iterations)
