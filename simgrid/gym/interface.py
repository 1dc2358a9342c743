"""From an observation to named arrays, and from numbers between −1 and 1 to setpoints."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from simgrid._arrays import Floats, Ints, Texts
from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.errors import InputError, suggest

Actions = Sequence[str] | Mapping[str, Sequence[str] | None]  # setpoints, with the names of chosen devices
Arrays = dict[str, np.ndarray]
_LARGE = 1e6  # the bound of observations that have none of their own


class Feature(NamedTuple):
    """One named observation."""

    read: Callable[[Observation, Setup], Any]
    low: float = -_LARGE
    high: float = _LARGE


class Lever(NamedTuple):
    """One kind of action."""

    names: Callable[[Setup], Texts]
    scale: Callable[[Observation, Setup], tuple[Any, Any, Any]]  # the setpoints at −1, 0 and 1
    present: Callable[[Observation], Any]  # what devices do that aren't chosen


def _clock(observation: Observation, setup: Setup) -> list[float]:
    """Sine and cosine of the local time of day and of the time of year."""
    local = observation.time.astimezone(ZoneInfo(setup.time.zone))
    turns = (local.hour + local.minute / 60) / 24, local.timetuple().tm_yday / 365.25
    return [wave(math.tau * turn) for turn in turns for wave in (math.sin, math.cos)]


def _price(observation: Observation, setup: Setup) -> list[float]:
    """The import and the export price per MWh."""
    now = observation.forecast(1)
    return [price[0] for price in (now.import_price_per_mwh, now.export_price_per_mwh) if price is not None]


def _hours_left(observation: Observation, setup: Setup) -> Floats:
    """Until each EV's declared departure."""
    evs = observation.evs
    return (evs.declared_departure_s / 3600 - observation.interval * observation.step_h) * evs.connected


def _between(low: Any, high: Any) -> tuple[Any, Any, Any]:
    return low, (low + high) / 2, high


#: What an agent can see, by name.
OBSERVATIONS = {
    "time": Feature(_clock, -1, 1),
    "available_mw": Feature(lambda seen, _: seen.available_mw, 0),
    "load_p_mw": Feature(lambda seen, _: seen.load_p_mw),
    "vm_pu": Feature(lambda seen, _: seen.state.phase_vm_pu, 0, 2),
    "loading_percent": Feature(lambda seen, _: seen.state.loading_percent, 0),
    "price_per_mwh": Feature(_price),
    "battery_soc": Feature(
        lambda seen, setup: seen.batteries.energy_mwh / setup.batteries.capacity_mwh.clip(1e-300), 0, 1
    ),
    "ev_connected": Feature(lambda seen, _: seen.evs.connected, 0, 1),
    "ev_need_mwh": Feature(lambda seen, _: (seen.evs.target_mwh - seen.evs.energy_mwh) * seen.evs.connected),
    "ev_hours_left": Feature(_hours_left, 0),
    "tap_position": Feature(lambda seen, _: seen.tap_position),
}

#: What an agent can set, by the name of the setpoint.
ACTIONS = {
    "renewable_p_mw": Lever(
        lambda setup: setup.grid.renewables.name,
        lambda seen, _: _between(0.0, seen.available_mw),
        lambda seen: seen.renewable_set_p_mw,
    ),
    "renewable_q_mvar": Lever(
        lambda setup: setup.grid.renewables.name,
        lambda _, setup: _between(-setup.grid.renewables.rated_mva, setup.grid.renewables.rated_mva),
        lambda seen: seen.renewable_q_mvar,
    ),
    "battery_p_mw": Lever(
        lambda setup: setup.batteries.name,
        lambda seen, _: (seen.batteries.lowest_mw, 0.0, seen.batteries.highest_mw),
        lambda seen: seen.battery_p_mw,
    ),
    "ev_p_mw": Lever(
        lambda setup: setup.ev_names,
        lambda seen, _: (seen.evs.lowest_mw, 0.0, seen.evs.highest_mw),
        lambda seen: seen.ev_p_mw,
    ),
    "tap_position": Lever(
        lambda setup: setup.grid.branches.name[setup.grid.taps.branch],
        lambda _, setup: _between(setup.grid.taps.lowest, setup.grid.taps.highest),
        lambda seen: seen.tap_position,
    ),
}
_DEFAULT_ACTIONS = ("renewable_p_mw", "battery_p_mw", "ev_p_mw")


class Interface:
    """What an agent sees and sets. The environment and a policy's controller share it."""

    def __init__(self, setup: Setup, actions: Actions | None, observations: Sequence[str]) -> None:
        if actions is None:
            actions = [name for name in _DEFAULT_ACTIONS if len(ACTIONS[name].names(setup))]
        chosen = actions if isinstance(actions, Mapping) else dict.fromkeys(listed(actions))
        self.observations = [known(name, OBSERVATIONS, "observation") for name in observations]
        self._rows: dict[str, Ints] = {}
        self.action_names: list[str] = []
        for setpoint, devices in chosen.items():
            names = ACTIONS[known(setpoint, ACTIONS, "action")].names(setup).tolist()
            rows = (
                list(range(len(names)))
                if devices is None
                else [names.index(known(name, names, f"device for {setpoint}")) for name in listed(devices)]
            )
            if not rows:
                raise InputError(f"actions: the scenario has no device that takes {setpoint}")
            self._rows[setpoint] = np.array(rows)
            self.action_names += [f"{setpoint}: {names[row]}" for row in rows]
        if not self._rows:
            raise InputError("the scenario has no plants, batteries or EVs, so name the `actions`")

    def see(self, observation: Observation, setup: Setup) -> Arrays:
        """The named observations in single precision. What is dead or has no solution reads 0."""
        arrays = {}
        for name in self.observations:
            read, low, high = OBSERVATIONS[name]
            arrays[name] = values = np.array(read(observation, setup), np.float32)
            values[values != values] = 0
            np.minimum(np.maximum(values, low, out=values), high, out=values)
        return arrays

    def act(self, action: Any, observation: Observation, setup: Setup) -> Setpoints:
        """Setpoints from an action. Values beyond ±1 count as ±1."""
        action = np.asarray(action, float)
        if action.shape != (len(self.action_names),) or np.isnan(action).any():
            raise InputError(
                f"an action is {len(self.action_names)} numbers from −1 to 1, not {action!r:.60}"
            )
        setpoints, first = {}, 0
        for name, rows in self._rows.items():
            lever, part = ACTIONS[name], action[first : first + len(rows)].clip(-1, 1)
            values, share = np.array(lever.present(observation), float), np.zeros(len(lever.names(setup)))
            low, middle, high = lever.scale(observation, setup)
            share[rows], first = part, first + len(rows)
            values[rows] = (middle + share * np.where(share > 0, high - middle, middle - low))[rows]
            setpoints[name] = values
        return Setpoints(**setpoints)  # type: ignore[arg-type]


class Policy(Controller):
    """Runs a function from an environment's observations to its actions as a controller."""

    def __init__(self, policy: Callable[[Arrays], Any], interface: Interface) -> None:
        self.policy, self.interface = policy, interface

    def start(self, setup: Setup) -> None:
        """Keep the ratings that actions are scaled by."""
        self._setup = setup

    def control(self, observation: Observation) -> Setpoints:
        """Show the policy what it saw in the environment, and carry out its action."""
        action = self.policy(self.interface.see(observation, self._setup))
        return self.interface.act(action, observation, self._setup)


def listed(names: Sequence[str]) -> Sequence[str]:
    """One name stands for a list of it."""
    return [names] if isinstance(names, str) else names


def known(name: str, choices: Any, what: str) -> str:
    """The name, if it is among the choices."""
    if name not in choices:
        hint = suggest(name, choices) or f" There are: {', '.join(list(choices)[:12])}."
        raise InputError(f"there is no {what} '{name}'.{hint}")
    return name
