"""Rule-based curtailment: today's practice, and the baseline of Merkli's study."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid.engine import Controller, GridState, Observation, Setpoints, Setup

Fraction = Annotated[float, Field(ge=0, le=1)]


@dataclass
class Rule(Controller):
    """On an overvoltage or overload, caps all plants at the first fraction of rated power that clears it."""

    stages: Annotated[
        tuple[Fraction, ...],
        Field(min_length=1, description="fractions of rated power, tried from the highest"),
    ] = (0.6, 0.3, 0.0)
    fraction: Annotated[Fraction | None, Field(description="one fixed fraction in place of the stages")] = (
        None
    )
    hold_minutes: Annotated[
        float, Field(ge=0, description="how long a cap stays after it was last needed")
    ] = 0.0

    remembers = ("_held", "_held_until")

    def start(self, setup: Setup) -> None:
        fractions = sorted(self.stages, reverse=True) if self.fraction is None else [self.fraction]
        self._caps_mw = [fraction * setup.grid.renewables.rated_mw for fraction in fractions]
        self._hold_intervals = math.ceil(60 * self.hold_minutes / setup.time.step_s)
        self._held, self._held_until = 0, 0
        self.only_on_violation = self._hold_intervals <= 1

    def control(self, observation: Observation) -> Setpoints | None:
        stage = self._needed_stage(observation) if _calls_for_cap(observation.state) else -1
        if observation.interval < self._held_until and stage < self._held:
            stage = self._held
        elif stage >= 0:
            self._held, self._held_until = stage, observation.interval + self._hold_intervals
        return self._capped(observation, stage) if stage >= 0 else None

    def _needed_stage(self, observation: Observation) -> int:
        last = len(self._caps_mw) - 1
        for stage in range(last):
            if not _calls_for_cap(observation.what_if(self._capped(observation, stage))):
                return stage
        return last

    def _capped(self, observation: Observation, stage: int) -> Setpoints:
        return Setpoints(renewable_p_mw=np.minimum(observation.renewable_p_mw, self._caps_mw[stage]))


def _calls_for_cap(state: GridState) -> bool:
    return state.overvoltage or state.overload or not state.converged
