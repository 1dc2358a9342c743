"""The main loop. `simulate` and `Stepper` both run it."""

from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np

from simgrid.engine.chain import Chain, setup_of
from simgrid.engine.grid_state import GridState
from simgrid.engine.processes import Clock, UserProcess
from simgrid.engine.recording.control_log import ControlLog
from simgrid.engine.recording.tabulate import SpanTables, Tabulator
from simgrid.engine.setpoints import Applied
from simgrid.engine.skipping import skipper
from simgrid.engine.span import Columns
from simgrid.engine.switching import Switching
from simgrid.engine.system import System
from simgrid.scenario.model import Scenario

OnSpan = Callable[[int, dict[str, Columns]], None]  # the span's length, and the devices' own tables
OnInterval = Callable[[Applied, GridState], None]


class Simulation:
    """One run of a scenario under a chain of controllers."""

    def __init__(self, scenario: Scenario, chain: Chain, processes: Sequence[UserProcess] = ()) -> None:
        self.scenario, self.chain, self._processes = scenario, chain, processes
        self._switching = Switching(replace(scenario.grid, profiles=None), scenario.enforce_q_limits)
        self.abandoned = False  # another thread sets this to end the loop at the next interval
        self.start_again()

    def start_again(self) -> None:
        """Put the devices and the controllers into their initial state. Only the solvers are kept."""
        self.system = System(self.scenario, self._switching)
        self.tabulator = Tabulator(self.system)
        self._restored = False
        self.chain.start(setup_of(self.scenario))

    def loop(
        self, first: int, last: int, seed: int, on_span: OnSpan | None, on_interval: OnInterval | None
    ) -> Generator[None, Applied, None]:
        """Run the intervals first ≤ t < last.

        With `on_interval` the run is stepped: it pauses in each interval for the caller's setpoints, and
        solves it at once. Without, it never pauses, and intervals are solved in blocks when a span closes.
        """
        system, chain = self.system, self.chain
        self.clock = clock = Clock(self.scenario, first, last, self._processes, seed)
        late_start = first > 0 and not self._restored
        while first < last:
            clock.run_to(first)  # profiles are handed over, outages begin and end
            span = system.open(clock.world.conditions(first), late_start)
            self.log = log = ControlLog(system)
            chain.begin_span(system)
            for device in system.devices.values():
                if process := device.process(clock.env):
                    clock.env.process(process)

            skip_from = None if on_interval else skipper(system, chain, None if self._processes else log)
            row = skip_from(0) if skip_from else 0
            while clock.run_through(first + row):  # EVs come and go; a user's process can end the span
                if self.abandoned:
                    raise CancelledError
                system.begin(row)
                applied = (yield) if on_interval else {}
                applied = chain.decide(system, applied, log)
                log.judge(applied)
                solver = system.finish(applied)
                log.done = row + 1
                if on_interval:
                    on_interval(applied, system.power_flows.settle_now(row, solver))
                row = skip_from(row + 1) if skip_from else row + 1

            count = min(clock.world.steady_until - first, span.count)
            own_tables = system.close(count)
            if on_span:
                on_span(count, own_tables)
            first, late_start = first + count, False

    def run(self, first: int, last: int, on_span: OnSpan) -> None:
        """Go through the intervals first ≤ t < last without a pause."""
        next(self.loop(first, last, self.scenario.seed, on_span, None), None)

    @property
    def has_independent_spans(self) -> bool:
        """Whether a span needs nothing of those before it but the positions of taps and capacitors."""
        return self.chain.has_independent_spans and not (self.system.with_memory or self._processes)

    def tables(self, count: int, own_tables: dict[str, Columns]) -> SpanTables:
        """All that is recorded of the span that has just closed."""
        return self.tabulator.tables(count, self.log, own_tables)

    def unfinished(self, recorded: int) -> SpanTables | None:
        """The tables of the span in which a controller or a process failed, up to that interval."""
        system = self.system
        if not hasattr(system, "span") or system.span.first < recorded:
            return None
        count = max(system.row, self.log.done)
        return self.tables(count, system.close(count))

    def save(self) -> dict[str, np.ndarray]:
        """A checkpoint: copies of all that devices and controllers carry from one span to the next."""
        return self.system.save() | self.chain.save()

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Put back what `save` returned."""
        self.system.restore(saved)
        self.chain.restore(saved)
        self._restored = True
