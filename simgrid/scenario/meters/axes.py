"""The time axes of thousands of meters, for which each distinct time is parsed about once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.meters.regroup import TimeCodes
from simgrid.formats.series import TimeAxis
from simgrid.formats.series.stated import UNIT_COLUMNS
from simgrid.formats.tables import DataTable, table_from_frame
from simgrid.formats.tables.times import show
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.from_files import axis_of
from simgrid.scenario.schema.profiles import FileProfile

_AXES_KEPT = 8


class Timed(NamedTuple):
    """A meter's axis, and a table with the file's header in which only the times are filled in."""

    table: DataTable
    axis: TimeAxis


class _Calendar(NamedTuple):
    """An axis with all the times of a file, and the interval of each by its number."""

    timed: Timed
    first_slot: Ints
    second_slot: Ints  # in the hour that the clocks repeat; −1 for all other times


class Axes:
    """Axes for tables with one header. Meters with the same times share one, and so do those with gaps."""

    def __init__(self, head: DataTable, places: Sequence[int], keys: FileProfile, time: Timeline) -> None:
        self.codes = TimeCodes(places)
        self._head, self._places, self._keys, self._time = head, places, keys, time
        self._known: dict[bytes, Timed] = {}
        self._calendar: _Calendar | None = None
        # A calendar would change a meter's own span, which `repeat` and a register's ends depend on.
        self._may_share = not keys.repeat and not keys.start
        self._units = [place for name in UNIT_COLUMNS for place in head.places(name)]

    def of(self, codes: np.ndarray) -> Timed:
        """For the rows whose times have these numbers."""
        if timed := self._known.get(key := codes.tobytes()):
            return timed
        if self._calendar and (timed := _within(self._calendar, codes)):
            return timed
        timed = self._parsed(codes)
        if len(self._known) == _AXES_KEPT:
            del self._known[next(iter(self._known))]
        self._known[key] = timed
        if len(self._known) > 1 and self._may_share and all(map(self.codes.is_constant, self._units)):
            self._calendar = self._calendar_around(codes)
        return timed

    def _parsed(self, codes: np.ndarray, quietly: bool = False) -> Timed:
        head, filled = self._head, table_from_frame(self.codes.frame(codes), "times").cells.columns
        columns = [np.broadcast_to(np.array("", dtype=object), len(codes))] * len(head.header)
        for place, column in zip(self._places, filled, strict=True):
            columns[place] = column
        table = head.with_cells(head.cells._replace(columns=columns, lines=np.arange(1, len(codes) + 1)))
        table.row_word = "value"
        if quietly:
            table.notes, table.warnings = [], []
        return Timed(table, axis_of(table, self._keys, self._time))

    def _calendar_around(self, codes: np.ndarray) -> _Calendar | None:
        """From one meter's times, whose order tells the repeated hour's passes apart, and all the others."""
        codes = np.concatenate([codes, np.setdiff1d(np.arange(len(self.codes)), codes)])
        try:
            timed = self._parsed(codes, quietly=True)
        except InputError:
            return self._calendar
        slot = timed.axis.slot
        first_slot, last_slot = np.full((2, len(self.codes)), -1)
        first_slot[codes[::-1]], last_slot[codes] = slot[::-1], slot
        if np.ptp(np.diff(timed.axis.edges_s)) or (slot < 0).any():
            return self._calendar
        return _Calendar(timed, first_slot, np.where(last_slot != first_slot, last_slot, -1))


def _within(calendar: _Calendar, codes: np.ndarray) -> Timed | None:
    """The meter's rows on the calendar's axis; None unless it plainly has that step, with some gaps."""
    if codes.max() >= len(calendar.first_slot):
        return None
    slot, second = calendar.first_slot.take(codes), calendar.second_slot.take(codes)
    twofold = np.flatnonzero(second >= 0)
    again = np.delete(twofold, np.unique(codes[twofold], return_index=True)[1])
    slot[again] = second[again]
    steps = np.diff(slot)
    if (steps <= 0).any():
        steps = np.diff(np.sort(slot))
    coarser = (steps[2:] > 1) & (steps[2:] == steps[1:-1]) & (steps[2:] == steps[:-2])
    if len(steps) < 3 or steps.min() != 1 or coarser.any():
        return None
    return calendar.timed._replace(axis=calendar.timed.axis._replace(slot=slot))


def along(axis: TimeAxis, values: Floats, names: Sequence[str], zone: str) -> Floats:
    """From [column, row] to [column, interval], with NaN where no row has a value."""
    slot = axis.slot
    if len(slot) == axis.length and slot[0] == 0 and (slot[1:] > slot[:-1]).all():
        return values
    placed = np.full((len(values), axis.length), np.nan)
    for name, numbers, into in zip(names, values, placed, strict=True):
        given = np.flatnonzero(~np.isnan(numbers) & (slot >= 0))
        into[slot[given]] = numbers[given]
        if (clash := into[slot[given]] != numbers[given]).any():
            raise InputError(
                f"{name}: {show(axis.edges_s[slot[given][clash][0]], zone)} comes twice, with different "
                "values. The key `where` picks among rows; if clocks change then, give the file's `zone`."
            )
    return placed
