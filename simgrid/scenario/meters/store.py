"""Meters' values on the run's intervals: in memory while they are few, and else in a scratch file."""

from collections.abc import Iterable

import numpy as np

from simgrid._arrays import Floats
from simgrid.formats.meters.scratch import Scratch
from simgrid.scenario.model import Timeline
from simgrid.scenario.timeline import start_s

_READ_AHEAD = 960  # intervals; the engine asks for about as many at a time
_MARGIN = 96  # forecasts look a little before and beyond them


class MeterStore:
    """A series for each of some elements. It is filled by element and read by time."""

    def __init__(self, time: Timeline, most: int) -> None:
        """`most` is the number of series that may come."""
        self._start_s, self._intervals = start_s(time), time.intervals
        self._scratch = Scratch(8 * time.intervals * most)
        self.places: dict[int, int] = {}  # the column of each element's row in the grid's table
        self._first, self._window = 0, np.empty((0, 0))

    def add(self, series: Iterable[tuple[int, Floats]]) -> None:
        """Add values [interval] to the series of their elements."""
        sums: dict[int, Floats] = {}  # by offset
        for element, values in series:
            known = element in self.places
            offset = 8 * self._intervals * self.places.setdefault(element, len(self.places))
            if known and offset not in sums:
                sums[offset] = self._scratch.read(offset, np.empty(self._intervals))
            sums[offset] = sums[offset] + values if known else np.ascontiguousarray(values, dtype=float)
        self._scratch.write_each(sums)

    def means(self, first_s: int, step_s: int, count: int) -> Floats:
        """[interval, column] for `count` of the run's own intervals. The caller must not change it."""
        first = (first_s - self._start_s) // step_s
        last = first + count
        if not self._first <= first < last <= self._first + len(self._window):
            goes_on = self._first - _MARGIN <= first <= self._first + len(self._window) and len(self._window)
            self._window = np.empty((0, 0))  # frees the old one first
            self._first = max(first - _MARGIN, 0) if goes_on else first
            stop = min(max(last, first + _READ_AHEAD) + _MARGIN, self._intervals) if goes_on else last
            by_column = np.empty((len(self.places), stop - self._first))
            offsets = 8 * (self._intervals * np.arange(len(self.places)) + self._first)
            self._scratch.read_each(offsets.tolist(), by_column)
            self._window = np.ascontiguousarray(by_column.T)
        return self._window[first - self._first : last - self._first]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_window": np.empty((0, 0))}
