"""Meters from a wide table, a long table or a folder, a few at a time.

A small table is read whole, like any other. A large one is read in pieces; if that fails, and the file
isn't too large for it, the table reader takes over, as it knows more layouts and names each faulty line.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.meters.files import check_file, meter_files
from simgrid.formats.meters.pieces import FrameTable, LargeTable, ParquetTable, open_large
from simgrid.formats.meters.regroup import METERS_AT_ONCE, by_column, by_meter, rows_where
from simgrid.formats.series import HEADER_WORDS, TimeAxis, by_interval, values_along, without_captions
from simgrid.formats.tables import DataTable
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.meters.axes import Axes, along
from simgrid.scenario.meters.columns import (
    Channel,
    meter_named,
    places_of,
    time_places,
    value_places,
    wide_channels,
    with_units,
)
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.from_files import axis_of
from simgrid.scenario.schema.measured import Measured

IN_PIECES_FROM_BYTES = 100_000
IN_PIECES_FROM_ROWS = 5_000  # of a long DataFrame
WHOLE_UP_TO_BYTES = 50_000_000  # the table reader needs some 20 times a file's size in memory
WHOLE_UP_TO_ROWS = 2_000_000

OneMeter = tuple[str, bool] | None  # for a folder's file: its meter, and whether it holds reactive power


class Block(NamedTuple):
    """Some channels on one time axis."""

    file: str
    axis: TimeAxis
    channels: list[Channel]
    values: Floats  # [channel, interval], with NaN for gaps


class MeterTables:
    """Reads the files of one entry. `is_wanted` is asked about each meter before its values are parsed."""

    def __init__(
        self, entry: Measured, time: Timeline, is_wanted: Callable[[str], bool], reading: Reading
    ) -> None:
        self._entry, self._time, self._is_wanted, self._reading = entry, time, is_wanted, reading
        self._keys, self._zone = entry.as_profile(), entry.zone or time.zone
        named = [*(entry.time_column or ()), *(entry.column or ()), *(entry.where or ())]
        self._expected = [*filter(None, [entry.id_column, entry.q_column]), *named, *HEADER_WORDS]
        self._axes: tuple[object, Axes] | None = None  # the last, with the kind of file that it serves

    def blocks(self) -> Iterator[Block]:
        """Those of the entry's table, or of every table in its folder. The hash is recorded at the end."""
        entry, reading = self._entry, self._reading
        if entry.file in reading.objects or not (folder := reading.path(entry.file)).is_dir():
            yield from self._of_file(entry.file, None)
            return
        digest = hashlib.sha256()
        for path in meter_files(folder):
            meter = None if entry.id_column else meter_named(path.stem, entry)
            if entry.id_column or (meter and self._is_wanted(meter[0])):
                name = f"{entry.file.rstrip('/')}/{path.name}"
                yield from self._of_file(name, meter)
                digest.update(f"{path.name} {reading.hashes.pop(name)}".encode())
        # Entries may take different files of one folder.
        digest.update(reading.hashes.get(entry.file, "").encode())
        reading.hashes[entry.file] = digest.hexdigest()

    def _of_file(self, name: str, meter: OneMeter) -> Iterable[Block]:
        if (frame := self._reading.objects.get(name)) is not None:
            is_long = self._entry.id_column and isinstance(frame, pd.DataFrame)
            in_pieces = bool(is_long) and len(frame) >= IN_PIECES_FROM_ROWS
            may_be_whole = len(frame) <= WHOLE_UP_TO_ROWS
        else:
            size = check_file(self._reading.path(name))
            in_pieces, may_be_whole = size >= IN_PIECES_FROM_BYTES, size <= WHOLE_UP_TO_BYTES
        blocks = self._in_pieces(name, meter) if in_pieces else self._whole(name, meter)
        if not in_pieces or not may_be_whole:
            return blocks
        return _or_else(blocks, lambda: self._whole(name, meter))

    def _whole(self, name: str, meter: OneMeter) -> Iterator[Block]:
        entry = self._entry
        options = entry.table_options()._replace(may_lack_header=meter is not None)
        table = without_captions(self._reading.table(name, self._expected, options)).where(entry.where or {})
        if meter or entry.id_column:  # a wide table's columns 0 to 23 are meters, not hours
            table = by_interval(table)
        for rows, channels in self._parts(table, meter):
            axis = axis_of(rows, self._keys, self._time)
            for group in _groups(list(with_units(rows, channels))):
                columns = [values_along(rows, axis, rows.name_of(c.place), self._zone) for c in group]
                yield Block(name, axis, group, np.array(columns))
        self._report(table)

    def _parts(self, table: DataTable, meter: OneMeter) -> Iterator[tuple[DataTable, list[Channel]]]:
        """Rows that have one time axis, each with its channels."""
        if not self._entry.id_column:
            if channels := self._channels(table, meter):
                yield table, channels
            return
        ids, places = table.texts(self._entry.id_column), value_places(table, self._entry)
        table.finish()
        for name, rows in pd.Series(ids).groupby(ids, sort=False).indices.items():
            if found := self._long_meter(name):
                yield table.take(rows), [Channel(found, *place) for place in places]

    def _channels(self, table: DataTable, meter: OneMeter) -> list[Channel]:
        if not meter:
            return wide_channels(table, self._entry, self._is_wanted)
        return [Channel(meter[0], place, q or meter[1]) for place, q in value_places(table, self._entry)]

    def _long_meter(self, name: str) -> str | None:
        """The meter that an id of a long table stands for, if it is wanted."""
        if not name:
            raise InputError(f"{self._entry.file}: some rows have no {self._entry.id_column}.")
        found = meter_named(name, self._entry)
        return found[0] if found and self._is_wanted(found[0]) else None

    def _in_pieces(self, name: str, meter: OneMeter) -> Iterator[Block]:
        entry, reading = self._entry, self._reading
        options = entry.table_options()._replace(may_lack_header=meter is not None)
        source: LargeTable | None
        if name in reading.objects:
            source = FrameTable(reading.objects[name], name, options)
        else:
            source = open_large(reading.path(name), self._expected, options)
        if not source or ((meter or entry.id_column) and by_interval(source.head) is not source.head):
            yield from self._whole(name, meter)
            return
        if not (times := time_places(head := source.head, entry)):  # a plain list
            yield from self._whole(name, meter)
            return
        kind = head.header, times, head.cells.remarks, head.cells.units
        if not self._axes or self._axes[0] != kind:
            self._axes = kind, Axes(head, times, self._keys, self._time)
        read = self._long(name, source, times) if entry.id_column else self._wide(name, source, times, meter)
        yield from read
        reading.hashes[name] = source.sha256
        self._report(head)

    def _wide(self, name: str, source: LargeTable, times: list[int], meter: OneMeter) -> Iterator[Block]:
        assert self._axes
        axes, channels, where = self._axes[1], self._channels(source.head, meter), self._where(source.head)
        if not channels:
            return
        if isinstance(source, ParquetTable) and not where:
            codes = axes.codes.of(source.labels(times))
            columns = source.numbers([[channel.place for channel in group] for group in _groups(channels)])
        else:
            pieces = source.pieces(sorted({*times, *where}), [channel.place for channel in channels])
            codes, columns = by_column(rows_where(pieces, where), axes.codes)
        table, axis = axes.of(codes)
        for group, values in zip(_groups(list(with_units(table, channels))), columns, strict=True):
            names = [f"{name}, meter {channel.meter}" for channel in group]
            yield Block(name, axis, group, along(axis, values, names, self._zone))

    def _long(self, name: str, source: LargeTable, times: list[int]) -> Iterator[Block]:
        assert self._axes
        axes, head, where = self._axes[1], source.head, self._where(source.head)
        (ids,), places = places_of(head, self._entry.id_column), value_places(head, self._entry)
        pieces = source.pieces(sorted({*times, *where, ids}), [place for place, _ in places])
        units: tuple[DataTable, list[Channel]] | None = None  # meters that share a table share these
        for rows in by_meter(rows_where(pieces, where), ids, axes.codes, lambda n: bool(self._long_meter(n))):
            meter = str(self._long_meter(rows.meter))
            try:
                table, axis = axes.of(rows.time_codes)
            except InputError as error:
                raise InputError(*(f"meter {meter}: {problem}" for problem in error.problems)) from None
            if not units or units[0] is not table:
                units = table, list(with_units(table, [Channel("", *place) for place in places]))
            values = along(axis, rows.values, [f"{name}, meter {meter}"] * len(places), self._zone)
            yield Block(name, axis, [channel._replace(meter=meter) for channel in units[1]], values)

    def _where(self, head: DataTable) -> dict[int, Sequence[str]]:
        where = self._entry.where or {}
        return dict(zip(places_of(head, *where), where.values(), strict=True))

    def _report(self, table: DataTable) -> None:
        self._reading.notes += table.notes
        self._reading.warnings += table.warnings


def _groups(channels: list[Channel]) -> list[list[Channel]]:
    return [channels[first : first + METERS_AT_ONCE] for first in range(0, len(channels), METERS_AT_ONCE)]


def _or_else(blocks: Iterator[Block], other_way: Callable[[], Iterator[Block]]) -> Iterator[Block]:
    """The blocks, or after a fault those of the other way that haven't come yet."""
    done: set[tuple[str, int]] = set()
    try:
        for block in blocks:
            done.update(channel[:2] for channel in block.channels)
            yield block
    except InputError:
        for block in other_way():
            if fresh := [k for k, channel in enumerate(block.channels) if channel[:2] not in done]:
                yield block._replace(channels=[block.channels[k] for k in fresh], values=block.values[fresh])
