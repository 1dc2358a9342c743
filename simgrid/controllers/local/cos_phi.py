"""Reactive power by in-feed, cos φ(P)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid.controllers.local.volt_var import Priority
from simgrid.engine import Controller, Observation, Setpoints, Setup


@dataclass
class CosPhi(Controller):
    """Inverters absorb reactive power as they feed in; the default is the curve of VDE-AR-N 4105."""

    power_factor: Annotated[float, Field(gt=0, le=1, description="under-excited, at rated power")] = 0.9
    start_at: Annotated[
        float, Field(ge=0, lt=1, description="fraction of rated power up to which cos φ is 1")
    ] = 0.5
    fixed: Annotated[bool, Field(description="use power_factor at every output")] = False
    priority: Priority = "active"

    remembers = ()

    def start(self, setup: Setup) -> None:
        self._plants = setup.grid.renewables
        self._per_rated_mw = 1 / self._plants.rated_mw.clip(1e-300)

    def control(self, observation: Observation) -> Setpoints:
        p_mw, at_start = observation.renewable_p_mw, self.power_factor if self.fixed else 1.0
        cos_phi = np.interp(p_mw * self._per_rated_mw, (self.start_at, 1.0), (at_start, self.power_factor))
        if self.priority == "reactive":
            p_mw = np.minimum(p_mw, self._plants.rated_mva * cos_phi)
        return Setpoints(renewable_p_mw=p_mw, renewable_q_mvar=-p_mw * np.sqrt(1 / cos_phi**2 - 1))
