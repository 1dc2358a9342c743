"""`GridEnv`: episodes of a scenario, for reinforcement learning."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from gymnasium import spaces

from simgrid.engine import Controller, Observation
from simgrid.engine.processes import UserProcess
from simgrid.engine.stepping import Step
from simgrid.errors import InputError
from simgrid.gym.interface import OBSERVATIONS, Actions, Arrays, Interface, Policy, listed
from simgrid.scenario.model import Scenario
from simgrid.study.simulate import Choice
from simgrid.study.stepper import Stepper

_SHORTFALL_WEIGHT = 10.0  # a choice: a kWh that a driver lacks weighs as much as ten that are wasted


class GridEnv(gymnasium.Env[Arrays, np.ndarray]):
    """A scenario as a Gymnasium environment, with one step per interval.

    actions: names from `ACTIONS`, or a mapping from those to the names of chosen devices; by default the
        active power of all plants, batteries and EVs. `action_names` labels the entries, each from −1 to 1.
    observations: names from `OBSERVATIONS`; by default all that the scenario has.
    reward: a function of the `Step`; by default `default_reward`.
    episode_h: the length of an episode, or None for all the rest of the scenario.
    then: a controller or chain that acts after the agent, such as "dca" as a safety layer.
    processes: simpy processes, which get other random numbers in each episode.
    """

    def __init__(
        self,
        scenario: Scenario | str | Path | Mapping[str, Any],
        actions: Actions | None = None,
        observations: Sequence[str] | None = None,
        reward: Callable[[Step], float] | None = None,
        *,
        episode_h: float | None = 24.0,
        then: Choice | Sequence[Choice] | None = None,
        processes: Sequence[UserProcess] = (),
    ) -> None:
        if episode_h is not None and not episode_h > 0:
            raise InputError(f"episode_h must be above 0, not {episode_h}")
        self.stepper = Stepper(scenario, then, processes=processes)
        self._setup = setup = self.stepper.setup
        self._reward = reward or self.default_reward
        total = setup.time.intervals
        self._length = min(total, math.ceil(episode_h / setup.time.step_h)) if episode_h else total
        seen = list(OBSERVATIONS) if observations is None else listed(observations)
        self._interface = Interface(setup, actions, seen)

        sizes = {
            name: len(part) for name, part in self._interface.see(self.stepper.reset(0, 1), setup).items()
        }
        if observations is not None and (empty := [name for name, size in sizes.items() if not size]):
            raise InputError(f"observations: the scenario has nothing for '{empty[0]}'")
        self._interface.observations = [name for name, size in sizes.items() if size]
        self.observation_space = spaces.Dict(  # type: ignore[assignment]
            {
                name: spaces.Box(OBSERVATIONS[name].low, OBSERVATIONS[name].high, (sizes[name],), np.float32)
                for name in self._interface.observations
            }
        )
        self.action_names = self._interface.action_names
        self.action_space = spaces.Box(-1.0, 1.0, (len(self.action_names),), np.float32)
        self._observation: Observation | None = None
        grid = setup.grid
        self._installed_mw = float(grid.renewables.rated_mw.sum() + abs(grid.loads.p_mw).sum())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Arrays, dict[str, Any]]:
        """Begin an episode at a random interval, or at `options["start"]`: an interval's number or a time."""
        super().reset(seed=seed)
        total = self._setup.time.intervals
        start = (options or {}).get("start", self.np_random.integers(total - self._length + 1))
        first = self._interval_of(start)
        self._last = min(first + self._length, total)
        # One more interval, so that the last step has a true next observation to learn from.
        count = max(min(self._last + 1, total) - first, 1)
        self._observation = self.stepper.reset(first, count, int(self.np_random.integers(2**63)))
        self._arrays = self._interface.see(self._observation, self._setup)
        return self._copy(), {"time": self._observation.time}

    def step(self, action: np.ndarray) -> tuple[Arrays, float, bool, bool, dict[str, Any]]:
        """Carry out an action. `info` is the interval's row of the table `intervals`, but for the timing.

        A grid has no terminal state, so an episode is only ever truncated.
        """
        if (observation := self._observation) is None:
            raise gymnasium.error.ResetNeeded("no episode is under way; call reset() first")
        step = self.stepper.step(self._interface.act(action, observation, self._setup))
        reward, is_over = float(self._reward(step)), observation.interval + 1 == self._last
        self._observation = None if is_over else step.observation
        if step.observation is not None:
            self._arrays = self._interface.see(step.observation, self._setup)
        info = {key: value for key, value in step.interval.items() if key != "controller_seconds"}
        return self._copy(), reward, False, is_over, info

    def default_reward(self, step: Step) -> float:
        """Minus the MWh curtailed and lost, ten times those that departing EVs lack, and a penalty.

        An interval that violates a limit or has no solution costs the rated power of all plants and loads
        for its length, which is more than curtailing everything would.
        """
        wasted_mw = step.interval["curtailed_mw"] + (
            step.interval["loss_mw"] if step.state.converged else 0.0
        )
        penalty_mw = 0.0 if step.state.within_limits else self._installed_mw
        return float(
            -(wasted_mw + penalty_mw) * self._setup.time.step_h - _SHORTFALL_WEIGHT * step.ev_short_mwh
        )

    def controller(self, policy: Callable[[Arrays], Any]) -> Controller:
        """A policy, from this environment's observation to its action, as a controller for `simulate`.

        The safety layer isn't part of it: chain them, as in `[env.controller(policy), "dca"]`.
        """
        return Policy(policy, self._interface)

    def _copy(self) -> Arrays:
        return {name: values.copy() for name, values in self._arrays.items()}

    def _interval_of(self, start: Any) -> int:
        if isinstance(start, int | np.integer):
            return int(start)
        time = self._setup.time
        try:
            moment = pd.Timestamp(start)
            moment = moment if moment.tzinfo else moment.tz_localize(time.zone)
            return int((moment - time.start).total_seconds() // time.step_s)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"start: {start!r} is neither an interval's number nor a time ({error})"
            ) from None
