"""Least curtailment in each violating interval: `opf` by interior point, `dca` by DC programming."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from simgrid._arrays import Floats, Ints
from simgrid.controllers.curtailment.common import MinEffect, can_cut, follow_caps, under_the_curves
from simgrid.controllers.curtailment.fairness import Redistribution, YearlyCap
from simgrid.engine import Batch, Controller, Curtailed, Observation, Setpoints, Setup
from simgrid.errors import InputError, suggest
from simgrid.grid.model import Grid
from simgrid.opf.curtailment.causes import Causes, ExplainingControlSpace, Solved
from simgrid.opf.curtailment.contract import Decision, Search
from simgrid.opf.curtailment.control_space import ControlSpace
from simgrid.opf.curtailment.problem import Controls, Correction, Method, Outcome, Task
from simgrid.opf.curtailment.sensitivity import MIN_EFFECT
from simgrid.opf.curtailment.voltage_space import VoltageSpace
from simgrid.powerflow.solver import Solver

if TYPE_CHECKING:
    from simgrid.opf.curtailment.interior_point import CurtailmentOpf

Weight = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_KEPT_SWITCHING_STATES = 16
_NO_LIMITS = np.zeros(0, np.int64)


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
    min_effect: MinEffect = field(default=MIN_EFFECT, kw_only=True)

    only_on_violation = True
    independent_spans = True

    def start(self, setup: Setup) -> None:
        """Lay out the controls: curtailment, then Q up and down, then less charging and less discharging."""
        self._setup, plants, self.remembers = setup, setup.grid.renewables, ()
        places = setup.grid.connections
        if setup.grid.phases and not self._knows_phases():
            raise InputError(
                f"{setup.grid.name} is unbalanced, and this method takes only balanced grids. "
                "Use dca in control space."
            )
        known = {*plants.name.tolist(), *plants.kind.tolist()}
        if unknown := [key for key in self.weights if key not in known]:
            raise InputError(
                *(f"weights: no plant has the name or kind '{key}'.{suggest(key, known)}" for key in unknown)
            )
        cost = [
            self.weights.get(name, self.weights.get(kind, 1.0))
            for name, kind in zip(plants.name, plants.kind, strict=True)
        ]
        groups: list[tuple[np.ndarray, complex, float | list[float]]] = [(places.renewables, -1, cost)]
        if self.reactive_power:
            groups += [(places.renewables, direction, self.reactive_weight) for direction in (1j, -1j)]
        if self.trim:  # by wiring, since an EV's can change from session to session
            self._trimmed = (
                np.arange(places.wiring.max() + 1)
                if len(setup.ev_names)
                else np.unique(setup.batteries.wired)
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
        self._control_space, self._interior_point = ExplainingControlSpace(), _InteriorPoints()
        self._sorter = ControlSpace()  # for soft limits; apart, so that the other keeps its multipliers
        self._priced_by: Method | None = None
        self._redistribution: Redistribution | None = None
        self._cap: YearlyCap | None = None

    def begin_span(self) -> None:
        """Drop the warm starts, so that a span doesn't depend on those before it."""
        self._control_space.forget()
        self._sorter.forget()

    def _knows_phases(self) -> bool:
        """Whether the controller's own method takes unbalanced grids."""
        return False

    def control(self, observation: Observation) -> Setpoints | None:
        """Change what the contract calls for. If every method fails, nothing is changed."""
        self._priced_by, cap = None, self._cap
        if cap:
            cap.observe(observation)
        if observation.state.within_limits:
            return None
        seen = under_the_curves(observation)
        self._set_ranges(seen)
        task = Task(seen.solver, self._controls, seen.places_pu, seen.state.conductor_v_pu)
        decision = self._decide(task)
        if decision.x_pu is None:
            return Setpoints(solves=1, iterations=decision.iterations, fallback=True)
        base_mva, self._priced_by = self._setup.grid.base_mva, decision.priced_by
        x_pu, in_feed_mw, causes = decision.x_pu, seen.renewable_set_p_mw, None
        if self._redistribution:
            left_pu = cap.left_mw / base_mva if cap else None
            decision, causes = self._redistribution.revise(
                task, decision, seen.available_mw / base_mva, left_pu
            )
            x_pu = x_pu if decision.x_pu is None else decision.x_pu
            if cap:
                cap.lost_mw += x_pu[: self._plant_count] * base_mva
        elif seen is not observation and not len(decision.beyond_control):
            x_pu, in_feed_pu = follow_caps(self._control_space, task, x_pu.copy(), observation.places_pu)
            in_feed_mw = in_feed_pu * base_mva
        setpoints = self._setpoints(observation, in_feed_mw, x_pu * base_mva)
        if causes is None and decision.priced_by is self._control_space and not decision.relief_pu:
            causes = self._control_space.causes(x_pu)
        setpoints.causes = causes or self._causes(task, decision, x_pu, in_feed_mw / base_mva)
        setpoints.solves, setpoints.iterations, setpoints.fallback = 1, decision.iterations, decision.fallback
        if len(decision.beyond_control):
            setpoints.infeasible, setpoints.beyond_control = True, decision.beyond_control
            setpoints.relief_mw = decision.relief_pu * base_mva
        return setpoints

    def _causes(self, task: Task, decision: Decision, x_pu: Floats, in_feed_pu: Floats) -> Causes:
        """The causes of the changes x, whose curtailment counts from `in_feed_pu`, for any method."""
        count, from_task_pu = self._plant_count, x_pu.copy()
        if not x_pu[:count].any():
            return []
        from_task_pu[:count] -= in_feed_pu - task.controls.upper_pu[:count]
        return Solved.after(task, from_task_pu).explain(x_pu[:count].clip(0), decision, self.min_effect)

    def binding(self) -> tuple[Ints, Floats]:
        """The limits that set the last interval's cost, and the weighted MW that a unit more of each saves.

        Limits are numbered as in `GridState.excess`. A unit is a pu of voltage or a whole rating.
        """
        if self._priced_by is None:
            return _NO_LIMITS, np.zeros(0)
        limits, multiplier_pu = self._priced_by.binding()
        return limits, multiplier_pu * self._setup.grid.base_mva

    def _decide(self, task: Task) -> Decision:
        """Go through the contract's steps."""
        return Search(task, *self._methods(task.solver), self.min_effect).decide()

    def _methods(self, solver: Solver) -> tuple[list[Method], list[Method]]:
        """The methods for least cost and for least violation, each in the order in which they are tried."""
        if solver.curves or solver.grid.phases:  # which the interior-point model doesn't know
            return [self._control_space], [self._sorter]
        return self._least_cost(solver), [self._sorter, self._interior_point]

    def _least_cost(self, solver: Solver) -> list[Method]:
        """The controller's own method, then its fallback."""
        return [self._interior_point, self._control_space]

    def _set_ranges(self, observation: Observation) -> None:
        """How far each control can go from the setpoints as they stand, so that earlier caps are kept."""
        upper, count, p_mw = self._controls.upper_pu, self._plant_count, observation.renewable_set_p_mw
        upper[:count] = p_mw
        if self.reactive_power:
            plants, q_mvar = self._setup.grid.renewables, observation.renewable_q_mvar
            spare_mvar = np.sqrt((plants.rated_mva**2 - p_mw**2).clip(0))
            limit_mvar = np.minimum(spare_mvar, plants.rated_mw * np.tan(np.arccos(self.min_power_factor)))
            upper[count : 3 * count] = np.concatenate([limit_mvar - q_mvar, limit_mvar + q_mvar]).clip(0)
            if observation.curves:
                upper[count : 3 * count] *= np.tile(~observation.curves.sets_q(count), 2)
        if self.trim:
            place, device_mw = self._devices(observation)
            upper[self._trim_from :] = np.bincount(place, abs(device_mw), 2 * len(self._trimmed))
        upper /= self._setup.grid.base_mva

    def _devices(self, observation: Observation) -> tuple[np.ndarray, Floats]:
        """For batteries, then EVs: the place among the trimming controls, and the power."""
        wired = np.concatenate([self._setup.batteries.wired, observation.evs.wired])
        p_mw = np.concatenate([observation.battery_p_mw, observation.ev_p_mw])
        return np.searchsorted(self._trimmed, wired) + len(self._trimmed) * (p_mw < 0), p_mw

    def _setpoints(self, observation: Observation, in_feed_mw: Floats, x_mw: Floats) -> Setpoints:
        """The devices' setpoints after the changes x, in MW and Mvar."""
        count = self._plant_count
        setpoints = Setpoints(renewable_p_mw=in_feed_mw - x_mw[:count])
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
        Literal["control", "voltage"], Field(description="'voltage' is Merkli's method, in the bus voltages")
    ] = "control"
    fairness: Annotated[
        float, Field(ge=0, le=1, description="from least curtailment at 0 to equal shares at 1")
    ] = field(default=0.0, kw_only=True)
    yearly_cap_percent: Annotated[
        Annotated[float, Field(ge=0, le=100)] | None,
        Field(description="the most that a plant should lose of its year's energy"),
    ] = field(default=None, kw_only=True)

    independent_spans = True

    def start(self, setup: Setup) -> None:
        """As for `opf`, with DC programming first."""
        super().start(setup)
        self._method = self._control_space if self.space == "control" else VoltageSpace()
        self.remembers = tuple(f"_method.{name}" for name in self._method.WARM_START)
        self.only_on_violation = self.yearly_cap_percent is None  # a cap counts every interval's energy
        self.independent_spans = self.yearly_cap_percent is None
        if self.yearly_cap_percent is not None:
            self._cap = YearlyCap(setup, self.yearly_cap_percent)
            self.remembers += tuple(f"_cap.{name}" for name in YearlyCap.REMEMBERS)
        if self.fairness or self._cap:
            self._redistribution = Redistribution(self.fairness, self.min_effect)

    def begin_span(self) -> None:
        """As for `opf`."""
        super().begin_span()
        if self.space == "voltage":
            self._method = VoltageSpace()
        if self._redistribution:
            self._redistribution = Redistribution(self.fairness, self.min_effect)

    def curtail_batch(self, batch: Batch) -> Curtailed | None:
        """Decide intervals in turn, for as long as one warm-started solve keeps all limits."""
        has_more_to_do = self.reactive_power or self.trim or self._redistribution or self.space != "control"
        if has_more_to_do or can_cut(batch.solver.curves):
            return None
        method, controls, base_mva = self._control_space, self._controls, self._setup.grid.base_mva
        cut_pu, iterations, causes = batch.available_mw / base_mva, [], []
        for row, (places_pu, v_pu) in enumerate(zip(batch.places_pu, batch.v_pu, strict=True)):
            controls.upper_pu[:] = cut_pu[row]
            outcome, cut_pu[row], taken = method.solve(Task(batch.solver, controls, places_pu, v_pu))
            if outcome != Outcome.OPTIMAL:
                break
            iterations.append(taken)
            causes += [[row, *cause] for cause in method.causes(cut_pu[row])]
        rows = np.arange(len(iterations))
        p_mw = batch.available_mw[rows] - cut_pu[rows] * base_mva
        return Curtailed(rows, p_mw, np.array(iterations, np.int64), causes)

    def _knows_phases(self) -> bool:
        return self.space == "control"

    def _least_cost(self, solver: Solver) -> list[Method]:
        if self.space == "voltage" and solver.network.laws is None:
            return [self._method, self._interior_point, self._control_space]
        return [self._control_space, self._interior_point]

    def _decide(self, task: Task) -> Decision:
        """In most intervals all limits can be kept, and one warm-started solve shows it."""
        if self.space != "control":
            return super()._decide(task)
        outcome, x_pu, iterations = self._method.solve(task)
        if outcome == Outcome.OPTIMAL:
            return Decision(x_pu, _NO_LIMITS, 0.0, iterations, False, self._method)
        decision = super()._decide(task)
        return decision._replace(iterations=iterations + decision.iterations)


class _InteriorPoints:
    """The interior-point method, with a programme for each recent switching state, built on first need."""

    def __init__(self) -> None:
        self._problems: dict[Grid, CurtailmentOpf] = {}

    def solve(self, task: Task) -> Correction:
        """A local optimum, or a failure."""
        from simgrid.opf.curtailment import interior_point  # dca rarely needs it, and its kernels are large

        grid = task.solver.grid
        if grid not in self._problems:
            if len(self._problems) == _KEPT_SWITCHING_STATES:
                del self._problems[next(iter(self._problems))]
            self._problems[grid] = interior_point.CurtailmentOpf(task.solver, task.controls)
        self._last = self._problems[grid]
        return self._last.solve(task)

    def binding(self) -> tuple[Ints, Floats]:
        """As in `Method`."""
        return self._last.binding()
