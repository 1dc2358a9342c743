"""Least curtailment in each violating interval: `opf` by interior point, `dca` by DC programming."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from simgrid._arrays import Complexes, Floats
from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.errors import InputError, suggest
from simgrid.grid.model import Grid
from simgrid.opf.curtailment.control_space import ControlSpace
from simgrid.opf.curtailment.problem import Controls, Correction, Outcome
from simgrid.opf.curtailment.voltage_space import VoltageSpace

if TYPE_CHECKING:
    from simgrid.opf.curtailment.interior_point import CurtailmentOpf

Weight = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_KEPT_SWITCHING_STATES = 16


@dataclass
class Opf(Controller):
    """Curtails as little as keeps all limits, by the interior-point OPF."""

    reactive_power: Annotated[bool, Field(description="also use the plants' reactive power")] = False
    min_power_factor: Annotated[float, Field(gt=0, le=1, description="bounds |Q| by rated power × tan φ")] = (
        0.9
    )
    reactive_weight: Annotated[
        Weight, Field(description="cost of a Mvar beside a MW; 1 in Merkli's study")
    ] = 0.01
    weights: Annotated[
        dict[str, Weight], Field(description="cost of curtailing, by plant name or kind; otherwise 1")
    ] = field(default_factory=dict)
    trim: Annotated[bool, Field(description="also cut back battery and EV power")] = False
    trim_weight: Annotated[Weight, Field(description="cost of a MW cut back")] = 2.0

    only_on_violation = True

    def start(self, setup: Setup) -> None:
        """Lay out the controls: curtailment, then Q up and down, then less charging and less discharging."""
        self._setup, plants, self.remembers = setup, setup.grid.renewables, ()
        known = {*plants.name.tolist(), *plants.kind.tolist()}
        if unknown := [key for key in self.weights if key not in known]:
            raise InputError(
                *(f"weights: no plant has the name or kind '{key}'.{suggest(key, known)}" for key in unknown)
            )
        cost = [
            self.weights.get(name, self.weights.get(kind, 1.0))
            for name, kind in zip(plants.name, plants.kind, strict=True)
        ]
        groups: list[tuple[np.ndarray, complex, float | list[float]]] = [(plants.node, -1, cost)]
        if self.reactive_power:
            groups += [(plants.node, direction, self.reactive_weight) for direction in (1j, -1j)]
        if self.trim:  # by node, since an EV's node can change from session to session
            self._trimmed = (
                np.arange(len(setup.grid.nodes)) if len(setup.ev_names) else np.unique(setup.batteries.node)
            )
            groups += [(self._trimmed, direction, self.trim_weight) for direction in (1, -1)]
        sizes = [len(nodes) for nodes, _, _ in groups]
        self._controls = Controls(
            node=np.concatenate([nodes for nodes, _, _ in groups]),
            direction=np.repeat([complex(direction) for _, direction, _ in groups], sizes),
            weight=np.concatenate(
                [np.broadcast_to(np.array(cost, float), len(nodes)) for nodes, _, cost in groups]
            ),
            upper_pu=np.zeros(sum(sizes)),
        )
        self._plant_count, self._trim_from = len(plants), sum(sizes[: 3 if self.reactive_power else 1])
        self._problems: dict[Grid, CurtailmentOpf] = {}

    def control(self, observation: Observation) -> Setpoints | None:
        if observation.state.within_limits:
            return None
        self._set_ranges(observation)
        correction, fallback = self._solve(observation, observation.injection_pu, observation.state.v_pu)
        if correction.outcome == Outcome.FAILED:  # nothing is applied, and the interval shows its violations
            return Setpoints(solves=1, iterations=correction.iterations, fallback=True, infeasible=True)
        setpoints = self._setpoints(observation, correction.x_pu * self._setup.grid.base_mva)
        setpoints.solves, setpoints.iterations, setpoints.fallback = 1, correction.iterations, fallback
        setpoints.infeasible = correction.outcome == Outcome.LEAST_VIOLATING
        return setpoints

    def _solve(
        self, observation: Observation, injection_pu: Complexes, v_pu: Complexes
    ) -> tuple[Correction, bool]:
        """The correction, and whether it comes from a fallback."""
        from simgrid.opf.curtailment.interior_point import (
            CurtailmentOpf,  # dca rarely needs it, and its kernels are large
        )

        grid = observation.grid
        if grid not in self._problems:
            if len(self._problems) == _KEPT_SWITCHING_STATES:
                del self._problems[next(iter(self._problems))]
            self._problems[grid] = CurtailmentOpf(grid, self._controls)
        return self._problems[grid].solve(injection_pu, v_pu), False

    def _set_ranges(self, observation: Observation) -> None:
        upper, count, p_mw = self._controls.upper_pu, self._plant_count, observation.renewable_p_mw
        upper[:count] = p_mw
        if self.reactive_power:
            plants, q_mvar = self._setup.grid.renewables, observation.renewable_q_mvar
            spare_mvar = np.sqrt((plants.rated_mva**2 - p_mw**2).clip(0))
            limit_mvar = np.minimum(spare_mvar, plants.rated_mw * np.tan(np.arccos(self.min_power_factor)))
            upper[count : 3 * count] = np.concatenate([limit_mvar - q_mvar, limit_mvar + q_mvar]).clip(0)
        if self.trim:
            place, device_mw = self._devices(observation)
            upper[self._trim_from :] = np.bincount(place, abs(device_mw), 2 * len(self._trimmed))
        upper /= self._setup.grid.base_mva

    def _devices(self, observation: Observation) -> tuple[np.ndarray, Floats]:
        """For batteries, then EVs: the place among the trimming controls, and the power."""
        node = np.concatenate([self._setup.batteries.node, observation.evs.node])
        p_mw = np.concatenate([observation.battery_p_mw, observation.ev_p_mw])
        return np.searchsorted(self._trimmed, node) + len(self._trimmed) * (p_mw < 0), p_mw

    def _setpoints(self, observation: Observation, x_mw: Floats) -> Setpoints:
        count = self._plant_count
        setpoints = Setpoints(renewable_p_mw=observation.renewable_p_mw - x_mw[:count])
        if self.reactive_power:
            setpoints.renewable_q_mvar = (
                observation.renewable_q_mvar + x_mw[count : 2 * count] - x_mw[2 * count : 3 * count]
            )
        if self.trim:  # the devices of a node give way in proportion
            place, p_mw = self._devices(observation)
            whole_mw = self._controls.upper_pu[self._trim_from :] * self._setup.grid.base_mva
            p_mw *= 1 - (x_mw[self._trim_from :] / whole_mw.clip(1e-300)).clip(0, 1)[place]
            setpoints.battery_p_mw, setpoints.ev_p_mw = np.split(p_mw, [len(self._setup.batteries)])
        return setpoints


@dataclass
class Dca(Opf):
    """Curtails as little as keeps all limits, by warm-started DC programming; falls back on `opf`."""

    space: Annotated[
        Literal["control", "voltage"], Field(description="'voltage' is Merkli's method as published")
    ] = "control"

    def start(self, setup: Setup) -> None:
        super().start(setup)
        method = ControlSpace if self.space == "control" else VoltageSpace
        self._method = method(setup.grid, self._controls)
        self.remembers = tuple(f"_method.{name}" for name in method.WARM_START)

    def _solve(
        self, observation: Observation, injection_pu: Complexes, v_pu: Complexes
    ) -> tuple[Correction, bool]:
        correction = self._method.solve(observation.solver, injection_pu, v_pu)
        if correction.outcome != Outcome.FAILED:
            return correction, False
        return super()._solve(observation, injection_pu, v_pu)[0], True
