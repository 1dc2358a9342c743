"""Example: dim EV chargers while the grid is strained, and for a while after.

simgrid run ev-neighbourhood --controller controllers/dimming.py:Dimming
"""

from simgrid import Controller, Observation, Setpoints


class Dimming(Controller):
    """Scales all charging down until a what-if power flow keeps the limits."""

    remembers = ("share",)  # saved with each checkpoint

    def __init__(self, recovery: float = 0.25) -> None:
        self.recovery = recovery
        self.share = 1.0

    def control(self, observation: Observation) -> Setpoints:
        self.share = min(1.0, self.share + self.recovery)
        while True:
            dimmed = Setpoints(ev_p_mw=self.share * observation.ev_p_mw)
            state = observation.what_if(dimmed)
            if self.share == 0 or not (state.overload or state.undervoltage):
                return dimmed
            self.share = max(0.0, self.share - 0.1)
