"""What the engine asks of a kind of device."""

from collections.abc import Generator, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import simpy

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.engine.setpoints import Applied
from simgrid.engine.span import Columns, Rows, Span, Trace
from simgrid.kernels.compiling import kernel
from simgrid.scenario.model import Scenario

Array = TypeVar("Array", bound=np.ndarray)
Process = Generator[simpy.Event, Any, None]


class Device:
    """All devices of one kind during a run. Every method does nothing unless a kind overrides it.

    For each span the engine calls `open`; then for each interval `begin`, `clip` and `inject` as often
    as controllers ask, and `finish`; then `close`, `totals`, `traces` and `save`. A kind without memory
    is called only in the intervals in which one of its setpoints is given.
    """

    name: ClassVar[str]
    setpoints: ClassVar[tuple[str, ...]] = ()  # the names that this kind answers to

    has_memory = False  # whether an interval depends on the one before, so that none may be skipped
    acts_alone = False  # whether, without any setpoint, its power differs from what `open` scheduled
    shown: tuple[np.ndarray, ...] = ()  # read-only views of its state, for `Observation.device`

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.to_pu = complex(1 / scenario.grid.base_mva)  # from MW

    def start_at(self, span: Span) -> None:
        """Take a plausible state for a run that begins with this span, later than the scenario does."""

    def open(self, span: Span) -> None:
        """Clear the traces, and add any schedule to `span.injection_pu`. The profiles are in it already."""
        self.span = span

    def process(self, env: simpy.Environment) -> Process | None:
        """A simpy process for the span just opened, if events change this kind."""
        return None

    def begin(self, row: int) -> None:
        """Find what is possible in this interval."""

    def clip(self, row: int, asked: Mapping[str, Any], applied: Applied) -> None:
        """Put into `applied` this kind's setpoints among `asked`, cut to what is possible."""

    def inject(self, row: int, applied: Applied, injection_pu: Complexes) -> None:
        """Add to one interval's injections how far the applied power differs from the schedule."""

    def finish(self, row: int, applied: Applied) -> None:
        """End the interval with these setpoints: move energy, and note the traces."""

    def close(self, count: int) -> dict[str, Columns]:
        """End the span after `count` intervals. Returns rows for tables that aren't traces."""
        return {}

    def totals(self, rows: Rows) -> dict[str, Any]:
        """This kind's columns of the table `intervals`, for settled rows. All kinds' `cost` is added up."""
        return {}

    def traces(self, count: int) -> dict[str, Trace]:
        """The tables with a column per device, for the span's first `count` intervals."""
        return {}

    def save(self) -> dict[str, np.ndarray]:
        """All that carries over from one span to the next."""
        return {}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Put back what `save` returned."""


def read_only(array: Array) -> Array:
    """A view that follows the array but can't change it."""
    view = array.view()
    view.setflags(write=False)
    return view


@kernel
def add_change(injection_pu: Complexes, connection: Ints, new: Floats, old: Floats, to_pu: complex) -> None:
    """injection[connection] += to_pu · (new − old)."""
    for k in range(len(connection)):
        if new[k] != old[k]:  # most of a fleet is at rest
            injection_pu[np.uint64(connection[k])] += to_pu * (new[k] - old[k])
