"""Reactive power by local voltage, Q(V)."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simgrid.controllers.local.inverters import CurveController, Priority
from simgrid.errors import InputError
from simgrid.grid.curves import Curve, Curves
from simgrid.grid.model import Renewables

# Corners, the largest |Q|, and the rating that it is a fraction of.
_PRESETS = {
    "vde4105": ((0.93, 0.97, 1.03, 1.07), math.tan(math.acos(0.9)), "rated_mw"),  # VDE-AR-N 4105
    "ieee1547": ((0.92, 0.98, 1.02, 1.08), 0.44, "rated_mva"),  # IEEE 1547-2018, category B
}


@dataclass
class VoltVar(CurveController):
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

    independent_spans = True

    def curves(self, plants: Renewables) -> Curves:
        """Full injection below the first corner, none between the middle two, full absorption above."""
        corners_pu, max_q, rating = _PRESETS[self.preset]
        low, dead_low, dead_high, high = corners_pu = self.corners_pu or corners_pu
        if not low < dead_low <= dead_high < high:
            raise InputError(f"corners_pu must rise from first to last, but are {list(corners_pu)}")
        q_mvar = np.outer((self.max_q or max_q) * getattr(plants, rating), [1.0, 0.0, 0.0, -1.0])
        return Curves(volt_var=Curve.of(corners_pu, q_mvar), reactive_first=self.priority == "reactive")
