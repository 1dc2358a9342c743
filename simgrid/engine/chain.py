"""Calling controllers in turn, and keeping their statistics and their state."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from simgrid.engine.clipping import Nonsense
from simgrid.engine.observation import Observation
from simgrid.engine.plant import SPAN_INTERVALS, UNTOUCHED, Applied, Plant
from simgrid.engine.protocol import Controller, Setpoints, Setup
from simgrid.errors import ControllerError, InputError
from simgrid.kernels.compiling import work_clock
from simgrid.scenario.model import Scenario

STATISTICS = ("controller_seconds", "solves", "iterations", "fallback", "infeasible")


class Chain:
    """Named controllers, each of which sees the state left by the one before."""

    def __init__(self, links: Sequence[tuple[str, Controller]]) -> None:
        self.links = links
        self.statistics = np.zeros((SPAN_INTERVALS, len(STATISTICS)))

    def start(self, setup: Setup) -> None:
        for name, controller in self.links:
            try:
                controller.start(setup)
            except InputError as error:
                raise InputError(*(f"controller '{name}': {problem}" for problem in error.problems)) from None
            except Exception as error:
                raise ControllerError(f"controller '{name}' failed to start: {_describe(error)}") from error

    def decide(self, plant: Plant, observation: Observation) -> Applied:
        """The setpoints of one interval."""
        applied = UNTOUCHED
        observation._show(applied)
        seconds, solves, iterations, fallback, infeasible = 0.0, 0, 0, False, False
        for name, controller in self.links:
            if controller.only_on_violation and observation.state.within_limits:
                continue
            try:
                started = work_clock()
                asked = controller.control(observation)
                seconds += work_clock() - started
                if asked is None:
                    continue
                if not isinstance(asked, Setpoints):
                    raise Nonsense(f"control() must return Setpoints or None, not {type(asked).__name__}")
                applied = plant.apply(applied, asked)
                solves, iterations = solves + int(asked.solves), iterations + int(asked.iterations)
                fallback, infeasible = fallback or bool(asked.fallback), infeasible or bool(asked.infeasible)
            except (Exception, SystemExit) as error:
                place = f"{observation.time:%Y-%m-%d %H:%M} UTC (interval {observation.interval})"
                raise ControllerError(f"controller '{name}' failed at {place}: {_describe(error)}") from error
            observation._show(applied)
        self.statistics[plant.row] = seconds, solves, iterations, fallback, infeasible
        return applied

    def can_resume(self) -> bool:
        return all(controller.remembers is not None for _, controller in self.links)

    def save(self) -> dict[str, np.ndarray]:
        saved = {}
        for key, owner, attribute in self._remembered():
            saved[key] = np.array(getattr(owner, attribute, None))
            if saved[key].dtype.kind not in "biufc":
                name = self.links[int(key.split(".")[1])][0]
                raise ControllerError(f"controller '{name}' remembers '{attribute}', which isn't numeric")
        return saved

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        for key, owner, attribute in self._remembered():
            value, present = saved[key], getattr(owner, attribute, None)
            if isinstance(present, np.ndarray) and (present.shape, present.dtype) == (
                value.shape,
                value.dtype,
            ):
                present[...] = value  # in place, since kernels may hold it in a tuple
            else:
                plain = value.ndim == 0 or isinstance(present, list)
                setattr(owner, attribute, value.tolist() if plain else value)

    def _remembered(self) -> Iterator[tuple[str, Any, str]]:
        for place, (_, controller) in enumerate(self.links):
            for path in controller.remembers or ():
                *parts, attribute = path.split(".")
                yield f"controller.{place}.{path}", reduce(getattr, parts, controller), attribute


def setup_of(scenario: Scenario) -> Setup:
    fleet = scenario.fleet
    return Setup(
        grid=replace(scenario.grid, profiles=None),  # they hold the true future
        time=scenario.time,
        batteries=scenario.batteries,
        ev_names=fleet.names if fleet else np.zeros(0, str),
        ev_charge_efficiency=fleet.charge_efficiency if fleet else 1.0,
        ev_discharge_efficiency=fleet.discharge_efficiency if fleet else 1.0,
        ramp_mw_per_h=scenario.ramp_mw_per_h,
        outages=scenario.outages,
        restrictions=scenario.restrictions,
        has_prices=scenario.prices.import_per_mwh is not None,
        enforce_q_limits=scenario.enforce_q_limits,
        ev_departure_spread_s=getattr(fleet, "departure_spread_s", 0.0),
    )


def _describe(error: BaseException) -> str:
    """The cause, with the line of the controller's own file that it came from."""
    if isinstance(error, Nonsense):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"
