"""Finding the next interval in which a chain has anything to decide, so that the clock can jump there."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from simgrid.engine.batches import Batches
from simgrid.engine.chain import Chain
from simgrid.engine.grid_state import StatesAhead
from simgrid.engine.protocol import Controller
from simgrid.engine.recording.control_log import ControlLog
from simgrid.engine.setpoints import Applied
from simgrid.engine.system import System

_LEAST_BATCH = 3  # fewer intervals are quicker in a call each


def skipper(system: System, chain: Chain, log: ControlLog | None) -> Callable[[int], int] | None:
    """A function from a row of the open span to the next that needs deciding; None if all do.

    With the span's `log`, it may decide rows on the way, in batches. Nothing must end the span early then.
    """
    if system.with_memory or not all(_can_wait(controller) for _, controller in chain.links):
        return None
    return _Skipper(system, chain, log).next_row


def _can_wait(controller: Controller) -> bool:
    if controller.constant_setpoints is not None:  # any other setpoint has to pass through its device
        return controller.constant_setpoints.by_name().keys() <= {"renewable_curves"}
    return controller.only_on_violation or _chooses(controller)


def _chooses(controller: Controller) -> bool:
    return type(controller).needs_call is not Controller.needs_call


class _Skipper:
    """Each controller is asked about the states that those before it would leave."""

    def __init__(self, system: System, chain: Chain, log: ControlLog | None) -> None:
        self._system, self._applied, self._log = system, Applied(), log
        self._watches: list[_Watch] = []
        for _, controller in chain.links:
            if controller.constant_setpoints is None:
                self._watches.append(_Watch(controller, self._applied))
            else:
                self._applied = system.apply(self._applied, controller.constant_setpoints)
        self._batches: Batches | None = None
        if log and chain.links and Batches.suit(system, chain.links[-1][1]):
            self._batches = Batches(system, log, *chain.links[-1])

    def next_row(self, row: int) -> int:
        """The first row from this one on that needs a call, or the span's end."""
        system, start = self._system, row
        first, count = system.span.first, system.span.count
        while row < count:
            needed = reach = first + count
            for watch in self._watches:
                block = system.power_flows.ahead(row, system.solver_for(watch.applied))
                if self._batches and watch is self._watches[-1]:  # as far as no other controller acts
                    watch.offer(self._batches, block, first + row, min(needed, reach))
                needed, reach = min(needed, watch.next_call(block, first + row)), min(reach, block.last)
            row = needed - first
            if needed < reach:
                break
        if row > start:
            system.power_flows.hold(start, system.solver_for(self._applied))
            if self._log:
                self._log.done = row
        return row


class _Watch:
    """One controller's answer for the block that it was last asked about."""

    def __init__(self, controller: Controller, applied: Applied) -> None:
        self._controller, self.applied, self._chooses = controller, applied, _chooses(controller)
        self._block: StatesAhead | None = None
        self._calls: list[int] = []
        self._due = self._offered_until = -1

    def next_call(self, block: StatesAhead, interval: int) -> int:
        """The first interval of the block from this one on that needs a call, or the block's end."""
        # A call that the controller had asked for may have changed its mind about later ones.
        if block is not self._block or (self._chooses and self._due < interval):
            needed = np.flatnonzero(self._controller.needs_call(block))
            self._block, self._calls = block, [*(block.first + needed).tolist(), block.last]
        self._due = self._calls[bisect_left(self._calls, interval)]
        return self._due

    def offer(self, batches: Batches, block: StatesAhead, first: int, last: int) -> None:
        """Offer the block's calls for the intervals first ≤ t < last as a batch, each no more than once."""
        first, last = max(first, self._offered_until), min(last, block.last)
        if first < last and not block.solver.network.has_pv:  # with PV nodes, a block saves nothing
            self.next_call(block, first)
            start, stop = bisect_left(self._calls, first), bisect_left(self._calls, last)
            if stop - start >= _LEAST_BATCH:
                self._calls[start:stop] = batches.decide(block, self._calls[start:stop])
            self._offered_until = last
