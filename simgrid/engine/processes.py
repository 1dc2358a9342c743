"""The simpy processes that change the plant. Time is in seconds from the run's start."""

from collections.abc import Generator
from itertools import pairwise
from typing import Any

import numpy as np
import simpy
from simpy.events import URGENT, Event, Timeout

from simgrid.engine.plant import Plant
from simgrid.engine.vehicles import Vehicles

Process = Generator[Event, Any, None]


class IntervalEnd(Event):
    """A timeout that goes before all others at its instant, which belong to the next interval."""

    def __init__(self, env: simpy.Environment, at_s: float) -> None:
        super().__init__(env)
        self._ok, self._value = True, None
        env.schedule(self, URGENT, at_s - env.now)


def load_process(env: simpy.Environment, plant: Plant) -> Process:
    """Puts a span's demand into the plant, all at once so that it can be solved as a block."""
    plant.add_demand()
    yield env.timeout(0)


def generation_process(env: simpy.Environment, plant: Plant) -> Process:
    """The same for renewables and scheduled generators."""
    plant.add_renewables()
    plant.add_generators()
    yield env.timeout(0)


def outage_process(env: simpy.Environment, plant: Plant, number: int) -> Process:
    """Takes elements out of service and brings them back."""
    outage, step_s = plant.scenario.outages[number], plant.scenario.time.step_s
    if outage.last * step_s > env.now:
        yield env.timeout(max(outage.first * step_s - env.now, 0))
        plant.switching.active_outages.add(number)
        yield env.timeout(outage.last * step_s - env.now)
        plant.switching.active_outages.remove(number)


def start_ev_processes(env: simpy.Environment, vehicles: Vehicles, end_s: float) -> None:
    """One process for each EV that has a session in the span."""
    sessions = vehicles.sessions
    by_ev = np.argsort(sessions.ev, kind="stable")
    times = sessions.arrival_s[by_ev].tolist(), sessions.departure_s[by_ev].tolist()
    stays = list(zip(by_ev.tolist(), *times, strict=True))
    bounds = np.flatnonzero(np.diff(sessions.ev[by_ev], prepend=-1, append=-1)).tolist()
    for first, last in pairwise(bounds):
        env.process(_ev_process(env, vehicles, stays[first:last], end_s))


def _ev_process(
    env: simpy.Environment, vehicles: Vehicles, stays: list[tuple[int, float, float]], end_s: float
) -> Process:
    """One EV arriving and leaving at its true times. The plant learns of a departure only from here."""
    arrived_s, left_s, now_s = vehicles.stays.arrived_s, vehicles.stays.left_s, env.now
    for session, arrival_s, departure_s in stays:
        if session >= vehicles.carried:
            yield Timeout(env, arrival_s - now_s)
            arrived_s[session] = now_s = arrival_s
        if departure_s < end_s:  # otherwise the next span's process takes over
            yield Timeout(env, departure_s - now_s)
            left_s[session] = now_s = departure_s
            vehicles.departures.append(session)
