"""From pieces of a table, in the order of its rows, to all the values of one meter after another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.meters.pieces import Piece
from simgrid.formats.meters.scratch import Scratch
from simgrid.formats.tables.table import text_fits

METERS_AT_ONCE = 64  # a year of them at 15 minutes takes 18 MB


class Codes:
    """Numbers the distinct values of a column in the order in which they first come."""

    def __init__(self) -> None:
        self.values: pa.Array | None = None

    def __len__(self) -> int:
        return 0 if self.values is None else len(self.values)

    def of(self, column: pa.ChunkedArray | pa.Array) -> np.ndarray:
        """The number of each cell's value."""
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        if pa.types.is_dictionary(whole.type) and whole.null_count:
            whole = whole.dictionary_decode()
        if not pa.types.is_dictionary(whole.type):
            whole = compute.dictionary_encode(whole, null_encoding="encode")
        distinct = whole.dictionary
        if self.values is None:
            self.values = distinct[:0]
        if distinct.type != self.values.type:
            raise InputError(f"a column holds {self.values.type} in some rows and {distinct.type} in others.")
        numbers = compute.index_in(distinct, self.values)
        if numbers.null_count:
            self.values = pa.concat_arrays([self.values, distinct.filter(numbers.is_null())])
            numbers = compute.index_in(distinct, self.values)
        return np.asarray(numbers.to_numpy().take(whole.indices.to_numpy()))

    def texts(self) -> list[str]:
        """The values by number, as the table reader shows cells."""
        return [] if self.values is None else [_text(value) for value in self.values.to_pylist()]


class TimeCodes:
    """Numbers the distinct times, which may be spread over several columns, so that each is parsed once."""

    def __init__(self, places: Sequence[int]) -> None:
        self._columns = {place: Codes() for place in places}
        self._pairs = [Codes() for _ in places[1:]]  # of the columns so far with the next

    def __len__(self) -> int:
        return len([*self._columns.values(), *self._pairs][-1])

    def is_constant(self, place: int) -> bool:
        """Whether the column at this place has had only one value."""
        return len(self._columns[place]) == 1

    def of(self, piece: Piece) -> np.ndarray:
        """The number of each row's time."""
        codes, *others = (column.of(piece.labels[place]) for place, column in self._columns.items())
        for pairs, other in zip(self._pairs, others, strict=True):
            codes = pairs.of(pa.array(codes.astype(np.int64) << 32 | other))
        return codes

    def frame(self, codes: np.ndarray) -> pd.DataFrame:
        """The time columns of the rows with these numbers."""
        parts = []
        for pairs in reversed(self._pairs):
            both = np.asarray(pairs.values)[codes]
            parts.append(both & 0xFFFFFFFF)
            codes = both >> 32
        columns = zip(self._columns.items(), [codes, *reversed(parts)], strict=True)
        return pa.table({str(at): compute.take(c.values, rows) for (at, c), rows in columns}).to_pandas()


def rows_where(pieces: Iterable[Piece], wanted: Mapping[int, Sequence[str]]) -> Iterator[Piece]:
    """Only the rows that have one of the given texts in the column at each place, as in `DataTable.where`."""
    columns, count = {place: Codes() for place in wanted}, 0
    for piece in pieces:
        kept = np.ones(piece.values.shape[1], bool)
        for place, column in columns.items():
            codes = column.of(piece.labels[place])
            fitting = [any(text_fits(text, pattern) for pattern in wanted[place]) for text in column.texts()]
            kept &= np.array(fitting, bool).take(codes)
        count += int(np.count_nonzero(kept))
        if kept.all():
            yield piece
        elif kept.any():
            yield Piece({at: cells.filter(kept) for at, cells in piece.labels.items()}, piece.values[:, kept])
    if wanted and not count:
        found = "; ".join(listing(column.texts(), 8) for column in columns.values())
        raise InputError(f"no row is as `where` asks. Its columns have {found}.")


class MeterRows(NamedTuple):
    """One meter's rows of a long table, in the table's order."""

    meter: str
    time_codes: np.ndarray
    values: Floats  # [column, row]


def by_meter(
    pieces: Iterable[Piece], id_column: int, times: TimeCodes, wanted: Callable[[str], bool]
) -> Iterator[MeterRows]:
    """Regroup a long table in any order of rows. All pieces are read before the first meter comes.

    This is a distribution sort: each piece is sorted by meter and put aside, and then the runs of a few
    meters at a time are fetched from all pieces.
    """
    ids, scratch = Codes(), Scratch()
    runs: list[tuple[int, int, np.ndarray]] = []  # per piece: where its times and values lie; meters' bounds
    width = 0
    for piece in pieces:
        meter, time_codes, values = ids.of(piece.labels[id_column]), times.of(piece), piece.values.T
        if (meter[1:] < meter[:-1]).any():
            # numpy sorts 16-bit numbers in linear time.
            order = np.argsort(meter.astype(np.uint16) if meter.max() < 2**16 else meter, kind="stable")
            meter, time_codes, values = meter.take(order), time_codes.take(order), values.take(order, axis=0)
        if len(meter):
            bounds = np.searchsorted(meter, np.arange(meter[-1] + 2, dtype=meter.dtype)).astype(np.int32)
            places = scratch.append(time_codes), scratch.append(np.ascontiguousarray(values))
            runs.append((*places, bounds))
            width = values.shape[1]
    names = ids.texts()
    for first in range(0, len(names), METERS_AT_ONCE):
        meters = np.arange(first, min(first + METERS_AT_ONCE, len(names)) + 1)
        bounds = np.array([run[2].take(meters, mode="clip") for run in runs], np.int64)  # [piece, meter]
        holding = np.flatnonzero(bounds[:, -1] > bounds[:, 0])
        bounds = bounds[holding]
        ends = np.cumsum(bounds[:, -1] - bounds[:, 0])
        if not len(ends):  # a categorical column may list meters that have no rows
            continue
        time_codes, values = np.empty(ends[-1], np.int32), np.empty((ends[-1], width))
        for side, into in enumerate((time_codes, values)):
            offsets = np.array([runs[piece][side] for piece in holding]) + bounds[:, 0] * into.strides[0]
            scratch.read_each(offsets.tolist(), np.split(into, ends[:-1]))
        starts = bounds + (ends - bounds[:, -1])[:, None]
        for place, name in enumerate(names[first : first + METERS_AT_ONCE]):
            counts = bounds[:, place + 1] - bounds[:, place]
            if counts.any() and wanted(name):
                rows = np.repeat(starts[:, place] - np.cumsum(counts) + counts, counts) + np.arange(
                    counts.sum()
                )
                yield MeterRows(name, time_codes.take(rows), values.take(rows, axis=0).T)


def _text(value: object) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).split())


def by_column(pieces: Iterable[Piece], times: TimeCodes) -> tuple[np.ndarray, Iterator[Floats]]:
    """Turn a wide table: the numbers of its times, and its values as [column, row], a few at a time."""
    scratch, width = Scratch(), 0
    tiles: list[tuple[int, np.ndarray]] = []
    for piece in pieces:
        if piece.values.size:
            tiles.append((scratch.append(np.ascontiguousarray(piece.values)), times.of(piece)))
            width = len(piece.values)

    def columns() -> Iterator[Floats]:
        for first in range(0, width, METERS_AT_ONCE):
            parts = [np.empty((min(METERS_AT_ONCE, width - first), len(codes))) for _, codes in tiles]
            scratch.read_each([offset + 8 * first * len(codes) for offset, codes in tiles], parts)
            yield np.hstack(parts)

    return np.concatenate([np.zeros(0, np.int32), *(codes for _, codes in tiles)]), columns()
