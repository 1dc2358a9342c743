"""Time series in a table: its times as equal steps in UTC, and its columns along them."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.limits import MAX_INTERVALS
from simgrid.formats.tables import DataTable, TableOptions, read_table
from simgrid.formats.tables.cells import key_of
from simgrid.formats.tables.times import Stamps, parse_stamps, show, to_utc

_DATE_NAMES = ("date", "datum", "day")
_TIME_NAMES = ("time", "timestamp", "datetime", "utc_timestamp", "time_utc", "zeit", "zeitstempel", "uhrzeit")
_STATED_OFFSET = re.compile(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?([-+])(\d\d?)(?::?(\d\d))?)?")
_CLOCK_ONLY = re.compile(r"\d\d?:\d\d")


class TimeAxis(NamedTuple):
    """Where a table's rows lie among equal intervals."""

    start_s: int  # since 1970, in UTC
    step_s: int
    slot: Ints  # per row
    columns: tuple[str, ...]  # those that hold the times


def read_series_table(path: Path, columns: list[str], options: TableOptions) -> DataTable:
    return read_table(path, [*columns, *_DATE_NAMES, *_TIME_NAMES], options)


def time_axis(
    table: DataTable, time_column: str | None, zone: str, label: str, zone_is_sure: bool = False
) -> TimeAxis:
    """Read the times, which label the start or the end of each interval. Rows may be in any order.

    A header such as "Time (UTC+1)" overrules the zone, unless that is sure.
    """
    if len(table) < 2:
        raise InputError(f"{table.path}: a profile needs at least two rows, so that its step is known.")
    columns = _time_columns(table, time_column)
    parts = [table.texts(name) for name in columns]
    if len(parts) == 2:  # a spreadsheet's dates come with a time of midnight
        parts = [np.char.add(np.char.replace(parts[0], "T00:00:00", ""), np.char.add(" ", parts[1]))]
    (stamps,) = table.stamps((columns[-1], parts[0]))
    table.finish()
    if not zone_is_sure and (stated := _STATED_OFFSET.search(columns[-1])):
        offset_s = (int(stated[2] or 0) * 3600 + int(stated[3] or 0) * 60) * (-1 if stated[1] == "-" else 1)
        stamps = stamps._replace(offset_s=np.nan_to_num(stamps.offset_s, nan=offset_s))
        table.notes.append(
            f"{table.path.name}: times are in {stated[0].strip().upper()}, as the header says."
        )
    if label == "start":
        return _axis(table, _instants(table, stamps, zone), zone, columns)
    step_s = _usual_step(table, stamps.clock_s)
    # At a clock change, some meters write an end on the old clock and others on the new.
    try:
        times_s = _instants(table, stamps._replace(clock_s=stamps.clock_s - step_s), zone)
        if len(np.unique(times_s)) == len(times_s) == np.ptp(times_s) / step_s + 1:
            return _axis(table, times_s, zone, columns)
    except InputError:
        pass
    return _axis(table, _instants(table, stamps, zone) - step_s, zone, columns)


def values_along(table: DataTable, axis: TimeAxis, column: str, zone: str) -> Floats:
    """A column by interval, with NaN where it has no value."""
    numbers = table.numbers(column, gaps=True)
    table.finish()
    values = np.full(axis.slot.max() + 1, np.nan)
    given = ~np.isnan(numbers)
    values[axis.slot[given][::-1]] = numbers[given][::-1]
    if (clash := given & (values[axis.slot] != numbers)).any():
        row = int(clash.argmax())
        raise InputError(
            f"{table.place(row)}: {show(axis.start_s + axis.slot[row] * axis.step_s, zone)} comes twice, "
            f"with different values of {column}. If clocks change then, give the file's `zone`."
        )
    return values


def only_value_column(table: DataTable, axis: TimeAxis) -> str | None:
    times = {key_of(name) for name in axis.columns}
    others = [name for name in table.header if key_of(name) and key_of(name) not in times]
    return others[0] if len(others) == 1 else None


def _time_columns(table: DataTable, named: str | None) -> tuple[str, ...]:
    day, time = table.find(*_DATE_NAMES), named or table.find(*_TIME_NAMES)
    if day and time and _CLOCK_ONLY.match(table.texts(time, required=False)[0]):
        return day, time
    if found := time or day:
        return (found,)
    dated = [
        name
        for name, cells in zip(table.header, table.cells.columns, strict=True)
        if isinstance(first := cells[0], str)
        and not first.replace(".", "", 1).replace(",", "", 1).isdecimal()
        if any(np.isfinite(parse_stamps([first], order).clock_s[0]) for order in (True, False))
    ]
    if len(dated) != 1:
        raise InputError(
            f"{table.path}: which of {listing(dated or table.header, 12)} holds the times? "
            "Name that column 'time', or give its name with the key `time_column`."
        )
    return (dated[0],)


def _instants(table: DataTable, stamps: Stamps, zone: str) -> Floats:
    """UTC, with the order of the rows telling the two passes of a repeated hour apart."""
    earlier, later, skipped = to_utc(stamps, zone)
    if skipped.any():
        raise InputError(
            f"{table.place(int(skipped.argmax()))}: this time doesn't exist in {zone}: the clocks skip it. "
            'If the file ignores summer time, say so with the key `zone`, such as "UTC" or "Etc/GMT-1".'
        )
    twofold = np.flatnonzero(earlier != later)
    if not twofold.size:
        return earlier
    steps = np.diff(np.delete(earlier, twofold))
    falling = steps.size and (steps < 0).all()
    if not falling and (steps < 0).any() and (np.diff(twofold)[np.diff(earlier[twofold]) < 7200] != 1).any():
        raise InputError(
            f"{table.place(int(twofold[0]))}: this time comes twice when the clocks go back, and the rows "
            "are in no order that tells which is which. Sort them, or write the times with their UTC offset."
        )
    times_s, seen, passes = earlier.copy(), set(), Counter(earlier[twofold].tolist())
    # A file that begins within the repeated hour begins in its second pass, unless a time recurs.
    begins_within = steps.size and earlier.min() == earlier[twofold].min()
    for row in twofold[::-1] if falling else twofold:
        if earlier[row] in seen or (begins_within and passes[earlier[row]] == 1):
            times_s[row] = later[row]
        seen.add(earlier[row])
    return times_s


def _usual_step(table: DataTable, times_s: Floats) -> int:
    steps, counts = np.unique(np.diff(np.unique(times_s)), return_counts=True)
    if not steps.size:
        raise InputError(f"{table.path}: all rows have the same time.")
    return int(steps[counts.argmax()])


def _axis(table: DataTable, times_s: Floats, zone: str, columns: tuple[str, ...]) -> TimeAxis:
    step_s, start_s = _usual_step(table, times_s), int(times_s.min())
    phases, counts = np.unique(times_s % step_s, return_counts=True)
    if len(phases) > 1:
        row = int((times_s % step_s != phases[counts.argmax()]).argmax())
        raise InputError(
            f"{table.place(row)}: {show(times_s[row], zone)} is off the file's step of {step_s / 60:g} min."
        )
    slot = (times_s.astype(np.int64) - start_s) // step_s
    if slot.max() >= MAX_INTERVALS:
        raise InputError(f"{table.path}: its times span more than the limit of {MAX_INTERVALS:,} intervals.")
    return TimeAxis(start_s, step_s, slot, columns)
