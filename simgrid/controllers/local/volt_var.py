"""Reactive power by local voltage, Q(V)."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simgrid.controllers.local.droop import Curve, settle
from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.errors import InputError

Priority = Annotated[
    Literal["active", "reactive"], Field(description="which power is kept at the inverter's rating")
]

# Corners, the largest |Q|, and the rating that it is a fraction of.
_PRESETS = {
    "vde4105": ((0.93, 0.97, 1.03, 1.07), math.tan(math.acos(0.9)), "rated_mw"),  # VDE-AR-N 4105
    "ieee1547": ((0.92, 0.98, 1.02, 1.08), 0.44, "rated_mva"),  # IEEE 1547-2018, category B
}


@dataclass
class VoltVar(Controller):
    """Inverters inject reactive power at low voltage and absorb it at high voltage."""

    preset: Annotated[
        Literal["vde4105", "ieee1547"], Field(description="VDE-AR-N 4105, or IEEE 1547-2018 category B")
    ] = "vde4105"
    corners_pu: Annotated[
        tuple[float, float, float, float] | None, Field(description="in place of the preset's")
    ] = None
    max_q: Annotated[
        float | None, Field(gt=0, le=1, description="fraction of the rating, in place of the preset's")
    ] = None
    priority: Priority = "active"

    remembers = ()

    def start(self, setup: Setup) -> None:
        corners_pu, max_q, rating = _PRESETS[self.preset]
        low, dead_low, dead_high, high = corners_pu = self.corners_pu or corners_pu
        if not low < dead_low <= dead_high < high:
            raise InputError(f"corners_pu must rise from first to last, but are {list(corners_pu)}")
        self._plants = plants = setup.grid.renewables
        self._curve = Curve(
            vm_pu=np.array(corners_pu, float),
            output=np.array([1.0, 0.0, 0.0, -1.0]),
            node=plants.node,
            scale_mw=(self.max_q or max_q) * getattr(plants, rating),
            sets_q=True,
            yields_at_mva=plants.rated_mva + (0.0 if self.priority == "reactive" else np.inf),
        )

    def control(self, observation: Observation) -> Setpoints:
        kept_mw = observation.renewable_p_mw * (self.priority == "active")
        settled = settle(
            observation, self._curve, np.sqrt(np.maximum(self._plants.rated_mva**2 - kept_mw**2, 0))
        )
        if not settled.converged:
            return Setpoints(fallback=True)
        return Setpoints(
            renewable_p_mw=settled.p_mw, renewable_q_mvar=settled.q_mvar, iterations=settled.iterations
        )
