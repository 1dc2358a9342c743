"""On-load tap changers with a dead band."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.errors import InputError, suggest

_DEFAULT_BAND_STEPS = 0.75
_NARROWEST_BAND_STEPS = 0.55  # a step must not be able to jump across the band


@dataclass
class Tap(Controller):
    """Steps tap changers until the voltage at their low-voltage side is within a band."""

    vm_set_pu: Annotated[
        float | None, Field(gt=0, description="middle of the band; by default the file's, or 1")
    ] = None
    dead_band_pu: Annotated[
        float | None, Field(gt=0, description="half its width, at least 0.55 steps; by default 0.75 steps")
    ] = None
    transformers: Annotated[
        tuple[str, ...], Field(description="by default those marked on-load, or all if none is")
    ] = ()

    remembers = ()

    def start(self, setup: Setup) -> None:
        self._taps = taps = setup.grid.taps
        names = setup.grid.branches.name[taps.branch]
        if not len(taps):
            raise InputError(f"the grid {setup.grid.name} has no transformer with a tap changer")
        if unknown := [name for name in self.transformers if name not in names]:
            raise InputError(
                *(f"transformers: '{name}' has no tap changer.{suggest(name, names)}" for name in unknown)
            )
        chosen = (
            np.isin(names, self.transformers) if self.transformers else taps.on_load | ~taps.on_load.any()
        )
        set_pu = self.vm_set_pu or np.nan_to_num(taps.vm_set_pu, nan=1.0)
        step_pu = abs(taps.step_pu)
        band_pu = np.maximum(
            self.dead_band_pu or _DEFAULT_BAND_STEPS * step_pu, _NARROWEST_BAND_STEPS * step_pu
        )
        self._low_pu, self._high_pu = (
            np.where(chosen, set_pu - band_pu, 0),
            np.where(chosen, set_pu + band_pu, np.inf),
        )
        self._node = setup.grid.branches.to_node[taps.branch]
        self._raises = np.sign(taps.step_pu).astype(np.int64) * np.where(taps.on_to_side, 1, -1)

    def control(self, observation: Observation) -> Setpoints | None:
        position, vm_pu = observation.tap_position, observation.state.vm_pu[self._node]
        tried: list[bytes] = []
        while ((low := vm_pu < self._low_pu) | (high := vm_pu > self._high_pu)).any():
            tried.append(position.tobytes())
            step = self._raises * (1 * low - high) * observation.grid.branches.in_service[self._taps.branch]
            moved = (position + step).clip(self._taps.lowest, self._taps.highest)
            if moved.tobytes() in tried:  # at the end of the range, or transformers pull against each other
                break
            position, vm_pu = moved, observation.what_if(Setpoints(tap_position=moved)).vm_pu[self._node]
        return Setpoints(tap_position=position) if tried else None
