"""A span: the intervals that the engine holds in memory at one time, and the tables that come of it."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.engine.injections import Forecast, Injections
from simgrid.powerflow.block import Flows
from simgrid.powerflow.solver import Solver
from simgrid.scenario.model import Timeline

SPAN_INTERVALS = 960  # ten days of quarter-hours: Python's cost per span vanishes, and the arrays stay small

Rows = int | slice  # one interval of a span or several, counted from its start
Columns = dict[str, np.ndarray]


class Span:
    """The intervals first ≤ t < last, through which no element goes out of service or comes back."""

    def __init__(
        self,
        timeline: Timeline,
        first: int,
        shapes: Floats,
        injections: Injections,
        solver: Solver,
        injection_pu: Complexes,
        flows: Flows,
    ) -> None:
        self.timeline, self.first, self.last, self.count = timeline, first, first + len(shapes), len(shapes)
        self.shapes, self.injections = shapes, injections
        self.truth = Forecast(injections, shapes)  # the series as they really are
        self.solver = solver  # the one in force when the span opened
        self.dead = solver.dead  # per node
        self.injection_pu = injection_pu  # [row, connection]: as scheduled, then as applied
        self.flows = flows  # what the power flow gave, once a row is settled
        self.zeros = np.zeros(self.count)

    @cached_property
    def time(self) -> np.ndarray:
        """When each interval starts, as datetime64 in UTC."""
        return instants(self.timeline, np.arange(self.first, self.last) * self.timeline.step_s)

    def day_starts(self, count: int) -> list[int]:
        """Among the first `count` rows: row 0, and each one that is the first to start in its local day."""
        zone, start = ZoneInfo(self.timeline.zone), self.timeline.at(self.first)
        first_day, last_day = (
            self.timeline.at(self.first + row).astimezone(zone).toordinal() for row in (0, count - 1)
        )
        midnights = (
            datetime.fromordinal(day).replace(tzinfo=zone) for day in range(first_day + 1, last_day + 1)
        )
        return sorted(
            {0, *(math.ceil((at.timestamp() - start.timestamp()) / self.timeline.step_s) for at in midnights)}
        )


class Trace(NamedTuple):
    """Rows of a table with one column per element."""

    names: Sequence[str]
    time: np.ndarray  # datetime64, UTC
    values: np.ndarray  # [element, row]
    pick: Ints | None = None  # the row of `values` for each name, if not one to one


def instants(timeline: Timeline, seconds: np.ndarray) -> np.ndarray:
    """Seconds from the run's start as datetime64 in UTC."""
    start = np.datetime64(timeline.start.replace(tzinfo=None), "us")
    return start + np.rint(seconds * 1e6).astype("timedelta64[us]")


def column_names(names: Sequence[str] | np.ndarray) -> list[str]:
    """The names made unique, since files repeat them and Parquet doesn't allow that."""
    taken, repeats, unique = {"time"}, Counter[str](), []
    for name in map(str, names):
        label = name
        while label in taken:
            repeats[name] += 1
            label = f"{name} ({repeats[name] + 1})"
        taken.add(label)
        unique.append(label)
    return unique
