"""Active power by local voltage, P(V)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid.controllers.local.inverters import CurveController
from simgrid.errors import InputError
from simgrid.grid.curves import Curve, Curves
from simgrid.grid.model import Renewables


@dataclass
class VoltWatt(CurveController):
    """Inverters cap their in-feed as their voltage rises; the defaults are those of IEEE 1547-2018."""

    start_pu: Annotated[float, Field(description="up to here the cap is the rated power")] = 1.06
    end_pu: Annotated[float, Field(description="from here on it is the floor")] = 1.10
    floor: Annotated[float, Field(ge=0, le=1, description="fraction of rated power")] = 0.0

    independent_spans = True

    def curves(self, plants: Renewables) -> Curves:
        """The cap in MW, falling in a straight line between the two voltages."""
        if self.end_pu <= self.start_pu:
            raise InputError(f"end_pu ({self.end_pu}) must be above start_pu ({self.start_pu})")
        cap_mw = np.outer(plants.rated_mw, [1.0, self.floor])
        return Curves(volt_watt=Curve.of([self.start_pu, self.end_pu], cap_mw))
