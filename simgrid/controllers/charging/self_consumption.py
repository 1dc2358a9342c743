"""The usual rule of home batteries."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.grid.topology import feeders


@dataclass
class SelfConsumption(Controller):
    """Batteries take up a surplus and cover a deficit as soon as there is one, EVs included."""

    meter: Annotated[
        Literal["household", "feeder"],
        Field(description="balance the battery's bus, or all behind its transformer"),
    ] = "household"

    remembers = ()

    def start(self, setup: Setup) -> None:
        """Find the meter of each node and battery."""
        grid = setup.grid
        self._base_mva = grid.base_mva
        self._meter_of_node = np.arange(len(grid.nodes)) if self.meter == "household" else feeders(grid)
        self._meter = self._meter_of_node[setup.batteries.node]

    def control(self, observation: Observation) -> Setpoints | None:
        """Each meter's batteries take its net injection, as far as they can."""
        if not len(self._meter):
            return None
        meter, batteries = self._meter, observation.batteries
        surplus_mw = np.bincount(self._meter_of_node, observation.injection_pu.real)[meter] * self._base_mva
        surplus_mw += np.bincount(meter, observation.battery_p_mw)[meter]  # as if they were at rest
        # Batteries behind one meter share in proportion to what they can do now.
        able_mw = np.where(surplus_mw > 0, batteries.highest_mw, -batteries.lowest_mw)
        share = able_mw / np.maximum(np.bincount(meter, able_mw)[meter], 1e-300)
        return Setpoints(battery_p_mw=surplus_mw * share)
