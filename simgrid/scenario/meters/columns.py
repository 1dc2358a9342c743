"""Which columns of a table of meters hold times, and which hold whose values."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from simgrid.errors import InputError
from simgrid.formats.series import TimeAxis, stated_unit, value_column
from simgrid.formats.series.stated import UNIT_COLUMNS, ZONE_COLUMNS, unit_clues, unit_in
from simgrid.formats.series.time_columns import names_an_end, time_columns
from simgrid.formats.tables import DataTable
from simgrid.scenario.schema.measured import Measured

_UNIT_AT_THE_END = re.compile(r"(?i)(?:[ _]*[\[(] ?[km]?(?:w|var)h? ?[\])]|[ _][km](?:w|var)h?)$")
_REACTIVE_UNIT = re.compile(r"(?i)(?<![^\W_])[km]varh?(?![^\W_])|[\[(]varh?[\])]|^varh?$")


class Channel(NamedTuple):
    """A column with a meter's active or reactive power."""

    meter: str
    place: int  # in the header
    reactive: bool
    stated_unit: str | None = None  # as the active unit of its size


def places_of(table: DataTable, *names: str | None) -> list[int]:
    """Where the columns with these names are. Each must be there, and only once."""
    for name in filter(None, names):
        if len(table.places(name)) != 1:
            table.texts(name)  # records why, with the nearest name
    table.finish()
    return [table.places(name)[0] for name in names if name]


def time_places(table: DataTable, entry: Measured) -> list[int]:
    """The columns of times, and those that say how to read the rest: ends of intervals, zones and units."""
    places = [] if entry.start else places_of(table, *time_columns(table, entry.time_column))
    beside = range(max(places) + 1, min(max(places) + 3, len(table.header))) if places else ()
    places += [place for place in beside if names_an_end(table.header[place]) and _is_text(table, place)]
    places += [place for name in (*ZONE_COLUMNS, *UNIT_COLUMNS, "local_time") for place in table.places(name)]
    return sorted(set(places))


def _is_text(table: DataTable, place: int) -> bool:
    return any(
        isinstance(cell, str) and re.search(r"\d[-/:]\d|\d\.\d+\.\d", cell)
        for cell in table.cells.columns[place][:1]
    )


def meter_named(name: str, entry: Measured) -> tuple[str, bool] | None:
    """The meter that a column, file or id stands for, and whether by `q_pattern`; None if no pattern fits."""
    for pattern, reactive in ((entry.q_pattern, True), (entry.pattern or "*", False)):
        if pattern:
            before, after = map(re.escape, pattern.split("*"))
            for text in (_UNIT_AT_THE_END.sub("", name), name):
                if found := re.fullmatch(f"{before}(.+){after}", text, re.IGNORECASE):
                    return found[1].strip(), reactive
    return None


def wide_channels(table: DataTable, entry: Measured, is_wanted: Callable[[str], bool]) -> list[Channel]:
    """A channel for each column whose meter is wanted."""
    if entry.q_column:
        raise InputError(
            "`q_column` is for a long table or a folder. In a wide table, `q_pattern` picks the columns of "
            'reactive power; a table that has only those is an entry with a unit such as "kvar".'
        )
    others = {*time_places(table, entry), *places_of(table, *(entry.where or ()))}
    places = places_of(table, *entry.column) if entry.column else range(len(table.header))
    named = ((place, meter_named(table.header[place], entry)) for place in places if place not in others)
    return [Channel(found[0], place, found[1]) for place, found in named if found and is_wanted(found[0])]


def value_places(table: DataTable, entry: Measured) -> list[tuple[int, bool]]:
    """In a table that is long or has one meter: each column of values, and whether it is `q_column`."""
    reactive = places_of(table, entry.q_column)
    taken = [*time_places(table, entry), *places_of(table, entry.id_column, *(entry.where or ())), *reactive]
    axis = TimeAxis(np.zeros(0, np.int64), 0, np.zeros(0, np.int64), tuple(map(table.name_of, taken)))
    names = [value_column(table, axis, name) for name in entry.column or [""]]
    return [(place, False) for place in places_of(table, *names)] + [(place, True) for place in reactive]


def with_units(table: DataTable, channels: list[Channel]) -> Iterator[Channel]:
    """Add what the file says of each channel's unit. One in var is reactive, whatever the keys say."""
    cells = table.cells
    only_in_names = not (cells.remarks or cells.units or table.find(*UNIT_COLUMNS))  # quicker for thousands
    for channel in channels:
        name = f"#{channel.place + 1}"
        clues = [table.header[channel.place]] if only_in_names else list(unit_clues(table, name))
        reactive = channel.reactive or any(map(_REACTIVE_UNIT.search, clues))
        stated = unit_in(clues[0]) if only_in_names else stated_unit(table, name)
        yield Channel(channel.meter, channel.place, reactive, stated)
