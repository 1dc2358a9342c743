"""Reactive power by in-feed, cos φ(P)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid.controllers.local.inverters import CurveController, Priority
from simgrid.grid.curves import Curve, Curves
from simgrid.grid.model import Renewables


@dataclass
class CosPhi(CurveController):
    """Inverters absorb reactive power as they feed in; the default is the curve of VDE-AR-N 4105."""

    power_factor: Annotated[float, Field(gt=0, le=1, description="under-excited, at rated power")] = 0.9
    start_at: Annotated[
        float, Field(ge=0, lt=1, description="fraction of rated power up to which cos φ is 1")
    ] = 0.5
    fixed: Annotated[bool, Field(description="use power_factor at every output")] = False
    priority: Priority = "active"

    independent_spans = True

    def curves(self, plants: Renewables) -> Curves:
        """The power factor, falling in a straight line from `start_at` to rated power."""
        cos_phi = [self.power_factor if self.fixed else 1.0, self.power_factor]
        curve = Curve.of(np.outer(plants.rated_mw, [self.start_at, 1.0]), cos_phi)
        return Curves(cos_phi=curve, reactive_first=self.priority == "reactive")
