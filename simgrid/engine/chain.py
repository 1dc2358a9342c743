"""Calling controllers in turn, and keeping their statistics and their state."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from simgrid.engine.devices.clipping import Nonsense
from simgrid.engine.observation import Observation
from simgrid.engine.protocol import Controller, Setup
from simgrid.engine.recording.control_log import ControlLog
from simgrid.engine.setpoints import Applied, Setpoints
from simgrid.engine.system import System
from simgrid.errors import ControllerError, InputError
from simgrid.kernels.compiling import work_clock
from simgrid.scenario.model import Scenario


class Chain:
    """Named controllers, each of which sees the state left by the one before."""

    def __init__(self, links: Sequence[tuple[str, Controller]]) -> None:
        self.links = links

    def start(self, setup: Setup) -> None:
        """Prepare each controller for a run."""
        for name, controller in self.links:
            try:
                controller.start(setup)
            except InputError as error:
                raise InputError(*(f"controller '{name}': {problem}" for problem in error.problems)) from None
            except Exception as error:
                raise ControllerError(f"controller '{name}' failed to start: {cause_of(error)}") from error

    @property
    def has_independent_spans(self) -> bool:
        """Whether every controller, having started, lets copies of itself work on several spans at once.

        A subclass may have added a memory or a side effect, so what a parent class says doesn't count.
        """
        return all(
            "independent_spans" in vars(type(controller)) and controller.independent_spans
            for _, controller in self.links
        )

    def begin_span(self, system: System) -> None:
        """Tell each controller that a span has opened."""
        for name, controller in self.links:
            try:
                controller.begin_span()
            except Exception as error:
                raise failure_of(name, system, error) from error

    def decide(self, system: System, applied: Applied, log: ControlLog) -> Applied:
        """The setpoints of the present interval, once each controller has had its say after `applied`."""
        observation = None
        for name, controller in self.links:
            observation = observation or Observation(system, applied)
            if controller.only_on_violation and observation.state.within_limits:
                continue
            try:
                started = work_clock()
                asked = controller.control(observation)
                log.seconds[system.row] += work_clock() - started
                if asked is not None:
                    applied, observation = carry_out(asked, system, applied, log), None
            except (Exception, SystemExit) as error:
                raise failure_of(name, system, error) from error
        return applied

    def can_resume(self) -> bool:
        """Whether every controller has said what it remembers."""
        return all(controller.remembers is not None for _, controller in self.links)

    def save(self) -> dict[str, np.ndarray]:
        """Copies of all that the controllers remember, for a checkpoint."""
        saved = {}
        for key, owner, attribute in self._remembered():
            saved[key] = np.array(getattr(owner, attribute, None))
            if saved[key].dtype.kind not in "biufc":
                name = self.links[int(key.split(".")[1])][0]
                raise ControllerError(f"controller '{name}' remembers '{attribute}', which isn't numeric")
        return saved

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Put back what `save` returned."""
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


def failure_of(name: str, system: System, error: BaseException) -> ControllerError:
    """The error for a controller that raised in the present interval."""
    place = f"{system.scenario.time.at(system.interval):%Y-%m-%d %H:%M} UTC"
    return ControllerError(
        f"controller '{name}' failed at {place} (interval {system.interval}): {cause_of(error)}"
    )


def carry_out(asked: Setpoints, system: System, applied: Applied, log: ControlLog) -> Applied:
    """Lay one controller's setpoints over those before it, and log its report. `Nonsense` changes nothing."""
    if not isinstance(asked, Setpoints):
        raise Nonsense(f"control() must return Setpoints or None, not {type(asked).__name__}")
    applied = system.apply(applied, asked)
    log.note(system.row, asked)
    return applied


def setup_of(scenario: Scenario) -> Setup:
    """What controllers may know of a scenario before its run."""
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
        ev_q_share=scenario.ev_q_share,
    )


def cause_of(error: BaseException) -> str:
    """The cause, with the line of the controller's own file that it came from."""
    if isinstance(error, Nonsense):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"
