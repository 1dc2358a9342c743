"""The simpy processes that change the plant. Time is in seconds from the run's start."""

from collections.abc import Generator, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import simpy
from simpy.events import NORMAL, URGENT, Event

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
    session = np.repeat(np.argsort(sessions.ev, kind="stable"), 2)
    leaves = np.arange(len(session)) % 2 == 1
    at_s = np.where(leaves, sessions.departure_s[session], sessions.arrival_s[session])
    # The span before saw the arrival of a session carried over, and the next one sees late departures.
    in_span = np.where(leaves, at_s < end_s, session >= vehicles.carried)
    at_s, moves = at_s[in_span], (2 * session + leaves)[in_span]
    bounds = np.flatnonzero(np.diff(sessions.ev[session[in_span]], prepend=-1, append=-1))
    wait_s = np.diff(at_s, prepend=0.0)
    wait_s[bounds[:-1]] = at_s[bounds[:-1]] - env.now
    for first, last in pairwise(bounds.tolist()):
        steps = zip(wait_s[first:last].data, moves[first:last].data, strict=True)
        env.process(_ev_process(env, vehicles.moves, steps))


def _ev_process(env: simpy.Environment, moves: list[int], steps: Iterable[tuple[float, int]]) -> Process:
    """One EV arriving and leaving at its true times. The plant learns of either only from here."""
    alarm = Event(env).succeed()
    yield alarm
    for wait_s, move in steps:
        alarm.callbacks = []  # set again and again: a new Timeout each time is the larger part of the cost
        env.schedule(alarm, NORMAL, wait_s)
        yield alarm
        moves.append(move)
