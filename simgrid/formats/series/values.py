"""A table's columns of values along its time axis."""

import re

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.series.axis import TimeAxis
from simgrid.formats.series.instants import filter_hint
from simgrid.formats.series.stated import UNIT_COLUMNS
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.cells import key_of
from simgrid.formats.tables.numbers import readings
from simgrid.formats.tables.times import show

_SAMPLE_ROWS = 500


def value_column(table: DataTable, axis: TimeAxis | None, named: str | None, default: str = "") -> str:
    """The column that is named, else the one called `default`, else the only one with numbers.

    A name may leave out the unit in brackets and what follows it.
    """
    if name := _whole_name(table, named or default):
        return name
    if named:
        return named  # reading it will say that there is none
    if table.find("value") and table.find(*UNIT_COLUMNS):
        return "value"
    times = {place for name in (axis.columns if axis else ()) for place in table.places(name)}
    others = [place for place, name in enumerate(table.header) if place not in times and key_of(name)]
    if len(others) > 1:
        others = [place for place in others if _has_values(table.cells.columns[place], bool(times))] or others
    if len(others) != 1:
        names = [table.name_of(place) for place in others] or table.header
        raise InputError(f"{table.path}: choose one of {listing(names, 12)} with the key `column`.")
    return table.name_of(others[0])


def _whole_name(table: DataTable, name: str) -> str | None:
    if not name or table.find(name):
        return name
    stems = [key_of(re.split(r"[\[(]", whole)[0]) for whole in table.header]
    return table.name_of(stems.index(key_of(name))) if stems.count(key_of(name)) == 1 else None


def _has_values(cells: np.ndarray, has_times: bool) -> bool:
    """Whether a column has numbers that aren't just the count of the rows."""
    sample = cells[:: max(len(cells) // _SAMPLE_ROWS, 1)].tolist()
    numbers = [next((value for value in readings(cell) if value is not None), np.nan) for cell in sample]
    steps = np.diff(numbers)
    counts_rows = not has_times and steps.size and steps[0] > 0 and (steps == steps[0]).all()
    return not np.isnan(numbers).all() and not (counts_rows and numbers[0] in (0, 1))


def values_along(table: DataTable, axis: TimeAxis, column: str, zone: str) -> Floats:
    """A column by interval, with NaN where it has no value."""
    slot = axis.slot
    if (slot < 0).any():
        table, slot = table.take(slot >= 0), slot[slot >= 0]
    numbers = table.numbers(column, gaps=True)
    table.finish()
    values = np.full(axis.length, np.nan)
    given = ~np.isnan(numbers)
    values[slot[given][::-1]] = numbers[given][::-1]
    if (clash := given & (values[slot] != numbers)).any():
        row = int(clash.argmax())
        hint = filter_hint(table, np.flatnonzero(slot == slot[row]), but=column)
        raise InputError(
            f"{table.place(row)}: {show(axis.edges_s[slot[row]], zone)} comes twice, with different values "
            f"of {column}." + (hint or " If clocks change then, give the file's `zone`.")
        )
    if repeats := int(given.sum() - np.count_nonzero(~np.isnan(values))):
        table.notes.append(
            f"{table.path.name}: {repeats:,} rows repeat another's time and value, and count once."
        )
    return values
