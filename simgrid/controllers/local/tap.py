"""On-load tap changers with a dead band."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from simgrid._arrays import Bools
from simgrid.engine import Controller, Observation, Setpoints, Setup, StatesAhead
from simgrid.errors import InputError, suggest

_DEFAULT_BAND_STEPS = 0.75  # half the band; a choice that leaves a quarter step against hunting
_LEAST_EFFECT = 0.05  # the share of a step that has to show at the watched side, as for curtailment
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
        """Choose the transformers, and set each one's band in pu."""
        self._topology, self._effect = b"", np.zeros(0)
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

    def needs_call(self, states: StatesAhead) -> Bools:
        """Per interval, whether a voltage is outside its band, or within single precision of its edge."""
        tap, voltage = states.solver.gauges.voltages_of(self._node)
        vm_pu = states.phase_vm_pu[:, voltage]
        outside = (vm_pu < self._low_pu[tap] + 1e-6) | (vm_pu > self._high_pu[tap] - 1e-6)
        return np.asarray(outside.any(axis=1))

    def control(self, observation: Observation) -> Setpoints | None:
        """Step all taps whose voltage is outside its band, again and again until none is."""
        position, vm_pu = observation.tap_position, observation.state.vm_pu[self._node]
        tried: list[bytes] = []
        while ((low := vm_pu < self._low_pu) | (high := vm_pu > self._high_pu)).any():
            tried.append(position.tobytes())
            wanted = (position + self._raises * (1 * low - high)).clip(self._taps.lowest, self._taps.highest)
            moved = np.where(self._has_effect(observation, wanted != position), wanted, position)
            if moved.tobytes() in tried:  # at the end of the range, or transformers pull against each other
                break
            state = observation.what_if(Setpoints(tap_position=moved))
            if not state.converged:
                break
            position, vm_pu = moved, state.vm_pu[self._node]
        return Setpoints(tap_position=position) if tried else None

    def _has_effect(self, observation: Observation, asked: Bools) -> Bools:
        """Which of the asked taps move the voltage that they watch, found by one trial step per topology.

        One doesn't if it is switched off, fed from its low-voltage side, or a generator holds that side.
        """
        grid, taps, position = observation.grid, self._taps, observation.tap_position
        topology = grid.branches.in_service.tobytes() + grid.generators.in_service.tobytes()
        if topology != self._topology:
            self._topology, self._effect = topology, np.full(len(taps), np.nan)
        for tap in np.flatnonzero(asked & np.isnan(self._effect)):
            step = 1 if position[tap] < taps.highest[tap] else -1
            trial = observation.what_if(
                Setpoints(tap_position=position + step * (np.arange(len(taps)) == tap))
            )
            rise_pu = (trial.vm_pu - observation.state.vm_pu)[self._node[tap]]
            self._effect[tap] = rise_pu * step * self._raises[tap] / abs(taps.step_pu[tap])
        return asked & (self._effect >= _LEAST_EFFECT)
