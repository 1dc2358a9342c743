"""Simulated time, and the simpy processes that change the world as it passes."""

import inspect
from collections.abc import Callable, Sequence
from itertools import pairwise

import simpy

from simgrid.engine.chain import cause_of
from simgrid.engine.devices.base import Process
from simgrid.engine.span import SPAN_INTERVALS
from simgrid.engine.world import World
from simgrid.errors import ControllerError, InputError
from simgrid.scenario.model import Outage, Scenario

#: A user's own process: a generator function that yields simpy events and changes the world.
UserProcess = Callable[[simpy.Environment, World], Process]


def span_cuts(scenario: Scenario, first: int, last: int) -> list[int]:
    """The intervals at which spans begin and end, from `first` to `last`. A user's process can add more.

    They are the same wherever a run resumes, so that it does the same arithmetic.
    """
    cuts = {*range(0, last, SPAN_INTERVALS), first, last}
    cuts.update(cut for outage in scenario.outages for cut in (outage.first, outage.last))
    return sorted(cut for cut in cuts if first <= cut <= last)


def profile_process(
    env: simpy.Environment, world: World, scenario: Scenario, first: int, last: int
) -> Process:
    """Hands over the profiles of loads and renewables, many intervals at a time, to be solved as a block."""
    for start, stop in pairwise(span_cuts(scenario, first, last)):
        world.hand_over_profiles(start, scenario.shapes.window(start, stop))
        yield env.timeout((stop - start) * world.step_s)


def outage_process(env: simpy.Environment, world: World, outage: Outage) -> Process:
    """Takes the elements of a scheduled outage out of service, and brings them back."""
    if outage.last * world.step_s > env.now:
        yield env.timeout(max(outage.first * world.step_s - env.now, 0))
        world.take_out(outage.branches, outage.generators)
        yield env.timeout(outage.last * world.step_s - env.now)
        world.put_back(outage.branches, outage.generators)


def process_name(process: UserProcess) -> str:
    """For messages: the name of the function, also behind `functools.partial`."""
    function = getattr(process, "func", process)
    return getattr(function, "__name__", type(function).__name__)


def _guarded(env: simpy.Environment, world: World, process: UserProcess) -> Process:
    """A user's process, whose failure stops the run as a controller's does."""
    try:
        events = process(env, world)
        if inspect.isgenerator(events):  # a function that never waits has already done its work
            yield from events
    except Exception as error:
        raise ControllerError(
            f"process '{process_name(process)}' failed at {world.time:%Y-%m-%d %H:%M} UTC: {cause_of(error)}"
        ) from error


def checked_processes(processes: Sequence[UserProcess]) -> tuple[UserProcess, ...]:
    """Refuse anything but functions: a generator that has been started could serve only one run."""
    if not isinstance(processes, Sequence) or not all(map(callable, processes)):
        raise InputError(
            "processes must be a list of functions that take (env, world) and yield simpy events"
        )
    return tuple(processes)


class Clock:
    """The simpy environment of the intervals first ≤ t < last, with all its processes."""

    def __init__(
        self, scenario: Scenario, first: int, last: int, processes: Sequence[UserProcess], seed: int
    ) -> None:
        self._step_s = scenario.time.step_s
        self.env = env = simpy.Environment(first * self._step_s)
        self.world = world = World(scenario, env, seed)
        env.process(profile_process(env, world, scenario, first, last))
        for outage in scenario.outages:
            env.process(outage_process(env, world, outage))
        for process in processes:
            env.process(_guarded(env, world, process))

    def run_to(self, interval: int) -> None:
        """Let all happen that comes before an interval or just as it starts, and stop the clock there."""
        env, start_s = self.env, interval * self._step_s
        if env.now < start_s:
            env.run(start_s)
        while env.peek() <= start_s:
            env.step()

    def run_through(self, interval: int) -> bool:
        """Run to an interval's end, when it is known which EVs came during it.

        Returns False, and stops short of the interval, if the world's conditions change before it starts.
        """
        env, world, step_s = self.env, self.world, self._step_s
        start_s = interval * step_s
        while (next_s := env.peek()) <= start_s and next_s <= world.steady_until * step_s:
            env.step()
        if world.steady_until <= interval:
            return False
        world.earliest_change = interval + 1
        while next_s < start_s + step_s:
            env.step()
            next_s = env.peek()
        return True
