"""What the controllers of inverter curves have in common."""

from typing import Annotated, Literal

from pydantic import Field

from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.grid.curves import Curves
from simgrid.grid.model import Renewables

Priority = Annotated[
    Literal["active", "reactive"], Field(description="which power is kept at the inverter's rating")
]


class CurveController(Controller):
    """Puts curves in force. The power flow settles them, also for the controllers after this one."""

    remembers = ()

    def curves(self, plants: Renewables) -> Curves:
        """The curves of these plants."""
        raise NotImplementedError

    def start(self, setup: Setup) -> None:
        """Make the curves, which are the same in every interval."""
        self.constant_setpoints = Setpoints(renewable_curves=self.curves(setup.grid.renewables))

    def control(self, observation: Observation) -> Setpoints | None:
        """Keep the curves in force."""
        return self.constant_setpoints
