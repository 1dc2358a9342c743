"""Tables of time series that aren't simply a header above a row for each interval."""

import re
from pathlib import Path

import numpy as np

from simgrid.formats.series.time_columns import DATE_NAMES, TIME_NAMES
from simgrid.formats.tables import DataTable, TableOptions, read_table
from simgrid.formats.tables.numbers import readings
from simgrid.formats.tables.times import DAY_S

HEADER_WORDS = (*DATE_NAMES, *TIME_NAMES, "hour", "minute")  # what shows a time series' header row
_CAPTION_ROWS = 5  # the most that may stand between the header and the data
_CLOCK_HEADER = re.compile(r"(\d\d?):(\d\d)(?::00)?(?: ?[-–_ ] ?\d\d?:\d\d(?::00)?)?")
_COUNT_HEADER = re.compile(r"(?i)(?:h|he|hh|hr|hour|hora|ora|stunde|p|period|q|qh)?[ _]?(\d{1,3})")
_COUNTS_PER_DAY = (24, 25, 48, 50, 96, 100)  # with and without room for the day when clocks go back


def read_series_table(path: Path, columns: list[str], options: TableOptions) -> DataTable:
    """Read a table of time series, in whose header the names in `columns` are expected."""
    table = read_table(path, [*columns, *HEADER_WORDS], options._replace(may_lack_header=True))
    return without_captions(table)


def without_captions(table: DataTable) -> DataTable:
    """Move rows of words between the header and the data, such as units, out of the data."""
    count, columns = 0, table.cells.columns
    while count < min(_CAPTION_ROWS, len(table) - 1) and _is_caption([cells[count] for cells in columns]):
        table.notes.append(f"{table.path.name}, line {table.cells.lines[count]} holds no data.")
        count += 1
    if not count:
        return table
    captions = ([cells[row] for cells in columns] for row in range(count))
    rest = table.take(slice(count, None))
    return rest.with_cells(rest.cells._replace(units=(*table.cells.units, *captions)))


def _is_caption(cells: list[object]) -> bool:
    """Words without a digit, and not just the mark of a missing value."""
    if any(not isinstance(cell, str) or re.search(r"\d", cell) for cell in cells):
        return False
    return any(readings(cell).point is None for cell in cells)


def by_interval(table: DataTable) -> DataTable:
    """A table with a row per day and a column per time of day, as one with a row per interval.

    The times of day become the column `time` or `period`, and the values `value`. Other tables stay.
    """
    places, name, labels = _times_of_day(table.header)
    if not places:
        return table
    cells, others = table.cells, [place for place in range(len(table.header)) if place not in places]
    header = ["date" if table.header[place].casefold() == name else table.header[place] for place in others]
    columns = [np.repeat(cells.columns[place], len(places)) for place in others]
    values = np.column_stack([cells.columns[place] for place in places]).ravel()
    columns += [np.tile(np.array(labels, dtype=object), len(table)), values]
    table.notes.append(f"{table.path.name}: each row is a day, with {len(places)} values.")
    lines = np.repeat(cells.lines, len(places))
    long = table.with_cells(
        cells._replace(header=[*header, name, "value"], columns=columns, lines=lines, units=())
    )
    if len(places) % 24 and name == "period":  # the columns for the longest day are empty on all others
        spare = np.tile(np.arange(len(places)) >= len(places) // 25 * 23, len(table))
        long = long.take(~spare | ((values != "") & (values == values)))
    return long


def _times_of_day(header: list[str]) -> tuple[list[int], str, list[str]]:
    """The columns that are times of day, the name for their new column, and the start of each."""
    clocks = {place: found for place, name in enumerate(header) if (found := _CLOCK_HEADER.fullmatch(name))}
    if len(clocks) >= 4 and len(clocks) < len(header):
        seconds = [int(found[1]) * 3600 + int(found[2]) * 60 for found in clocks.values()]
        if seconds[0] > 0 and seconds[-1] % DAY_S == 0:  # from 0:30 to 0:00: these are the intervals' ends
            seconds = [0, *seconds[:-1]]
        return list(clocks), "time", [f"{second // 3600:02}:{second // 60 % 60:02}" for second in seconds]
    counts = {
        place: int(found[1]) for place, name in enumerate(header) if (found := _COUNT_HEADER.fullmatch(name))
    }
    numbers = list(counts.values())
    if len(numbers) in _COUNTS_PER_DAY and numbers[0] < 2 and (np.diff(numbers) == 1).all():
        return list(counts), "period", [str(number + 1) for number in range(len(numbers))]
    return [], "", []
