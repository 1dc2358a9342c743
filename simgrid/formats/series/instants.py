"""The instant in UTC that each row of a table names."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.series.stated import stated_zone
from simgrid.formats.series.time_columns import counts_periods, end_texts, period_stamps, written
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.numbers import readings
from simgrid.formats.tables.times import Stamps, offsets_s, to_utc

_FOOTER_ROWS = 3  # the most that may follow the data without a time


class Written(NamedTuple):
    """The rows of a table that have a time, and those times as written."""

    table: DataTable
    rows: Ints  # their places in the whole table
    texts: list[str]
    stamps: Stamps
    zone: str  # of the stamps without an offset
    counted: bool  # periods are numbered, so the stamps are their starts


def written_times(table: DataTable, columns: Sequence[str], zone: str, zone_is_sure: bool) -> Written:
    """Read the times. A zone that the file states overrules `zone`, unless that is sure."""
    for name in columns:
        if len(table.places(name)) != 1:
            table.texts(name)
    table.finish()
    count = _rows_before_totals(table, columns)
    for line in table.cells.lines[count:]:
        table.notes.append(f"{table.path.name}, {table.row_word} {line} was taken for a total and left out.")
    table = table.take(slice(count))
    texts, counted = table.joined(columns), counts_periods(table, columns)
    stated = stated_zone(table, [written(table, name) for name in columns], str(texts[0]))
    used = stated.name if stated and stated.name and not zone_is_sure else zone
    is_fixed = stated is not None and stated.name is None and not zone_is_sure
    if counted:
        stamps = period_stamps(table, columns, "UTC" if is_fixed else used)
    else:
        (stamps,) = table.stamps((columns[-1], texts))
    table.finish()
    local = np.isnan(stamps.offset_s)
    if stated and is_fixed:
        stamps = stamps._replace(offset_s=np.where(local, stated.offset_s, stamps.offset_s))
    if stated and zone_is_sure and local.any():
        theirs_s = offsets_s(stamps.clock_s, stated.name) if stated.name else stated.offset_s
        if (abs(theirs_s - offsets_s(stamps.clock_s, zone)) > 0)[local].any():
            table.warnings.append(
                f'{table.path.name}: the times are in {stated.said}, but zone = "{zone}" was used.'
            )
    elif local.any():
        said = stated.said if stated else f"{zone}, as the key `zone` says" if zone_is_sure else None
        table.notes.append(
            f"{table.path.name}: times are in {said}."
            if said
            else f"{table.path.name}: it names no zone, so its times are taken as {zone}."
        )
    return Written(table, np.arange(count), texts.tolist(), stamps, used, counted)


def _rows_before_totals(table: DataTable, columns: Sequence[str]) -> int:
    """A total has no time, or it runs from the first row's start to the last row's end."""
    tail = table.take(slice(-_FOOTER_ROWS - 1, None))
    dated = [bool(re.search(r"\d", text)) for text in tail.texts(columns[0], required=False).tolist()]
    count = len(table) - (dated[::-1].index(True) if any(dated) else 0)
    if count > 3:
        some = table.take(np.array([0, count - 2, count - 1]))
        starts = some.joined(columns, required=False).tolist()
        ends = end_texts(some, columns, starts)
        if ends and starts[0] == starts[2] and ends[0] != ends[1] == ends[2]:
            return count - 1
    return count


def without_skipped_hour(times: Written, columns: Sequence[str], back_s: int = 0) -> Written:
    """Leave out the rows for the hour that the clocks skip, if they hold nothing.

    `back_s` leads from a row's time to the start of its interval.
    """
    table, stamps = times.table, times.stamps
    earlier_s, later_s, skipped = to_utc(stamps._replace(clock_s=stamps.clock_s - back_s), times.zone)
    if not skipped.any():
        return times
    rows = f"{table.path.name}, {table.row_word} {table.cells.lines[skipped.argmax()]}: the rows for the hour"
    twofold_s = earlier_s[earlier_s < later_s]
    if _hold_nothing(table, columns, skipped):
        table.notes.append(f"{rows} that the clocks skip are empty or zero, and were left out.")
    elif (
        0 < len(twofold_s) == 2 * len(set(twofold_s))
        and len(set(stamps.clock_s)) > len(table) * 0.9
        and not back_s
    ):
        table.warnings.append(
            f"{rows} that the clocks skip were left out, although they have values, since the file repeats "
            "an hour in autumn and so keeps summer time."
        )
    else:
        return times
    texts = [text for text, gone in zip(times.texts, skipped.tolist(), strict=True) if not gone]
    kept = Stamps(stamps.clock_s[~skipped], stamps.offset_s[~skipped])
    return times._replace(table=table.take(~skipped), rows=times.rows[~skipped], texts=texts, stamps=kept)


def _hold_nothing(table: DataTable, columns: Sequence[str], rows: Bools) -> bool:
    """Zeros count only between other values, since a file without summer time has them at night too."""
    around = np.convolve(rows, [1, 1, 1])[1:-1].astype(bool) & ~rows
    taken = {place for name in columns for place in table.places(name)}
    shown = False
    for place, cells in enumerate(table.cells.columns):
        if place in taken:
            continue
        inside, outside = ([_number(cell) for cell in cells[part].tolist()] for part in (rows, around))
        if any(value and value == value for value in inside) and len({*inside, *outside}) > 1:
            return False  # a number that is the same in all rows is a meter's name
        shown |= all(value is not None and value != value for value in inside) and (
            any(cell != "" for cell in cells[around].tolist())
        )
        shown |= all(value == 0 for value in inside) and all(value and value == value for value in outside)
    return shown


def _number(cell: object) -> float | None:
    point, comma = readings(cell)
    return comma if point is None else point


def instants(table: DataTable, stamps: Stamps, zone: str) -> Floats:
    """Seconds since 1970, with the order of the rows telling the two passes of a repeated hour apart."""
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
    falling = steps.size and (steps < 0).any() and (steps <= 0).all()
    if (
        not falling
        and (steps < 0).any()
        and (np.diff(twofold)[abs(np.diff(earlier[twofold])) < 7200] != 1).any()
    ):
        raise InputError(
            f"{table.place(int(twofold[0]))}: this time comes twice when the clocks go back, and the rows "
            "are in no order that tells which is which. Sort them, or write the times with their UTC offset."
            + filter_hint(table, np.flatnonzero(earlier == earlier.min()))
        )
    times_s, seen, passes = earlier.copy(), set(), Counter(earlier[twofold].tolist())
    # A file that begins within the repeated hour begins in its second pass, unless a time recurs.
    begins_within = steps.size and earlier.min() == earlier[twofold].min()
    for row in twofold[::-1] if falling else twofold:
        if earlier[row] in seen or (begins_within and passes[earlier[row]] == 1):
            times_s[row] = later[row]
        seen.add(earlier[row])
    return times_s


def filter_hint(table: DataTable, rows: Ints, but: str = "") -> str:
    """For rows with the same time, a sentence on the column that tells them apart; "" if none does."""
    choices = []
    for place, cells in enumerate(table.cells.columns):
        if place not in table.places(but) and len(set(cells[rows].tolist())) > 1:
            kinds = np.unique(table.texts(f"#{place + 1}", required=False)).tolist()
            is_number = all(_number(kind) is not None for kind in kinds[:20])
            if len(kinds) <= len(table) / 2 and "" not in cells[rows].tolist():
                choices.append((is_number, len(kinds), table.name_of(place), kinds))
    if not choices:
        return ""
    *_, name, kinds = min(choices)
    return (
        f" The rows differ in '{name}', which has {listing(kinds, 8)}; "
        f'pick some with the key where = {{ "{name}" = "{kinds[0]}" }}.'
    )
