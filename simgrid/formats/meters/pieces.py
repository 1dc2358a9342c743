"""A large CSV file, Parquet file or DataFrame, some rows at a time.

Its first rows go through the table reader, which finds the header, the delimiter and the decimal mark.
pyarrow reads the rest. A piece of a CSV file that pyarrow refuses goes through the table reader too.
"""

import codecs
import hashlib
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.series import without_captions
from simgrid.formats.tables import DataTable, TableOptions, table_from_frame
from simgrid.formats.tables.cells import key_of, read_cells
from simgrid.formats.tables.numbers import MISSING

Item = TypeVar("Item")

PIECE_BYTES = 32_000_000
PIECE_ROWS = 1_000_000
_HEAD_BYTES, _HEAD_LINES = 8_000, 24  # the head has at least both
_HEAD_COLUMNS = 16
_TEXT = pa.dictionary(pa.int32(), pa.string())
_GAPS = sorted({spelling for word in MISSING for spelling in (word, word.upper(), word.title())} | {"NaN"})


class Piece(NamedTuple):
    """Some rows of a table."""

    labels: dict[int, pa.ChunkedArray | pa.Array]  # times, ids and the like, by the column's place
    values: Floats  # [column, row], with NaN for gaps


class LargeTable(Protocol):
    """A table that is never in memory as a whole."""

    head: DataTable  # the header and the first rows
    sha256: str  # known once all has been read

    def pieces(self, labels: Sequence[int], numbers: Sequence[int]) -> Iterator[Piece]:
        """All rows of the columns at these places."""


def open_large(path: Path, expected: Collection[str], options: TableOptions) -> LargeTable | None:
    """None for a file that can only be read whole: a workbook, or text in UTF-16."""
    with _reading(path), path.open("rb") as file:
        start = file.read(2000)
    if start.startswith(b"PAR1"):
        return ParquetTable(path, expected, options)
    is_plain_text = b"\0" not in start and b"\r" not in start.replace(b"\r\n", b"")[:-1]
    return CsvTable(path, expected, options) if is_plain_text else None


class CsvTable:
    """A CSV file, cut at the ends of lines."""

    def __init__(self, path: Path, expected: Collection[str], options: TableOptions) -> None:
        self._path, self._expected, self.sha256 = path, expected, ""
        with _reading(path), path.open("rb") as file:
            lines = file.readlines(_HEAD_BYTES) + [file.readline() for _ in range(_HEAD_LINES)]
        cells = read_cells(b"".join(lines), path, expected, options)
        self.head = without_captions(DataTable(path, cells, options, ""))
        if not len(self.head):
            raise InputError(f"{path}: no rows follow the header.")
        self._first_line = int(self.head.cells.lines[0])
        self._top = b"".join(lines[: self._first_line - 1])
        marks = {options.decimal} if options.decimal else self.head.marks
        self._decimal = min(marks) if len(marks) == 1 else "." if self.head.cells.delimiter == "," else None

    def pieces(self, labels: Sequence[int], numbers: Sequence[int]) -> Iterator[Piece]:
        """All rows of the columns at these places."""
        return _one_ahead(self._pieces(labels, numbers))

    def _pieces(self, labels: Sequence[int], numbers: Sequence[int]) -> Iterator[Piece]:
        line = self._first_line
        with _reading(self._path), self._path.open("rb") as file, ThreadPoolExecutor(1) as hasher:
            digest = hashlib.sha256(file.read(len(self._top)))
            while text := _whole_lines(file):
                hashed = hasher.submit(digest.update, text)
                try:
                    piece = self._by_pyarrow(text, labels, numbers)
                    line += piece.values.shape[1]
                except (pa.ArrowException, UnicodeError):
                    piece = self._by_table_reader(bytes(text), line, labels, numbers)
                    line += bytes(text).count(b"\n")
                hashed.result()
                yield piece
        self.sha256 = digest.hexdigest()

    def _by_pyarrow(self, text: memoryview, labels: Sequence[int], numbers: Sequence[int]) -> Piece:
        delimiter, encoding = self.head.cells.delimiter, self.head.options.encoding or "utf8"
        # Until some number has shown the decimal mark, only whole numbers are beyond doubt.
        number = pa.float64() if self._decimal else pa.int64()
        types = {f"f{place}": _TEXT for place in labels} | {f"f{place}": number for place in numbers}
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)),
            csv.ReadOptions(
                autogenerate_column_names=True,
                encoding=codecs.lookup(encoding).name.removesuffix("-sig"),
                block_size=max(PIECE_BYTES // 4, 1_000_000),
            ),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=_GAPS,
                decimal_point=self._decimal or ".",
            ),
        )
        return _piece(table, labels, len(numbers))

    def _by_table_reader(
        self, text: bytes, line: int, labels: Sequence[int], numbers: Sequence[int]
    ) -> Piece:
        options = self.head.options._replace(decimal=self._decimal)
        cells = read_cells(self._top + text, self._path, self._expected, options)
        cells = cells._replace(lines=cells.lines + (line - self._first_line))
        table = without_captions(DataTable(self._path, cells, options, ""))
        values = np.array([table.numbers(table.name_of(place), gaps=True) for place in numbers])
        texts = {place: pa.array(table.cells.columns[place], pa.string()) for place in labels}
        table.finish()
        lines = text.splitlines()
        if left_out := sum(bool(row.strip(b" ,;\t")) for row in lines) - len(table):
            place = f"{self._path.name}, lines {line:,} to {line + len(lines) - 1:,}"
            self.head.notes.append(f"{place}: {left_out:,} of them hold no data and were left out.")
        if not self._decimal and len(table.marks) == 1:
            self._decimal = min(table.marks)
        return Piece(texts, values.reshape(len(numbers), len(table)))


class ParquetTable:
    """A Parquet file, which can also give whole columns."""

    def __init__(self, path: Path, expected: Collection[str], options: TableOptions) -> None:
        self._path, self.sha256, keys = path, "", set(map(key_of, expected))
        with _reading(path):
            self._file = parquet.ParquetFile(path, pre_buffer=False)
            self._names = self._file.schema_arrow.names
            # Thousands of columns of numbers would be slow to open, and only their names matter here.
            kinds = zip(self._names, self._file.schema_arrow.types, strict=True)
            others = [
                name
                for place, (name, kind) in enumerate(kinds)
                if place < _HEAD_COLUMNS or not _is_number(kind) or key_of(name) in keys
            ]
            first = next(self._file.iter_batches(_HEAD_LINES, columns=others), None)
        if first is None:
            raise InputError(f"{path}: the table has no rows.")
        read = table_from_frame(first.to_pandas(ignore_metadata=True), path, options)
        columns, zeros = dict(zip(read.header, read.cells.columns, strict=True)), np.zeros(len(read))
        self.head = read.with_cells(
            read.cells._replace(header=self._names, columns=[columns.get(n, zeros) for n in self._names])
        )

    def pieces(self, labels: Sequence[int], numbers: Sequence[int]) -> Iterator[Piece]:
        """All rows of the columns at these places."""
        names = [self._names[place] for place in (*labels, *numbers)]
        with self._hashing():
            batches = self._file.iter_batches(PIECE_ROWS, columns=names)
            yield from _one_ahead(_piece(batch.select(names), labels, len(numbers)) for batch in batches)

    def labels(self, places: Sequence[int]) -> Piece:
        """Whole columns of times and the like."""
        with _reading(self._path):
            return _piece(self._read(places), places, 0)

    def numbers(self, groups: Sequence[Sequence[int]]) -> Iterator[Floats]:
        """Whole columns as [column, row], for one group of places after another."""
        with self._hashing():
            yield from _one_ahead(_piece(self._read(group), (), len(group)).values for group in groups)

    def _read(self, places: Sequence[int]) -> pa.Table:
        names = [self._names[place] for place in places]
        return self._file.read(names).select(names)

    @contextmanager
    def _hashing(self) -> Iterator[None]:
        with _reading(self._path), self._path.open("rb") as file, ThreadPoolExecutor(1) as hasher:
            digest = hasher.submit(hashlib.file_digest, file, "sha256")
            yield
            self.sha256 = digest.result().hexdigest()


class FrameTable:
    """A long DataFrame, whose times and ids would take far more memory as cells."""

    def __init__(self, frame: pd.DataFrame, name: str, options: TableOptions) -> None:
        self._frame, self.sha256 = frame, ""
        self.head = table_from_frame(frame.iloc[:_HEAD_LINES], name, options)

    def pieces(self, labels: Sequence[int], numbers: Sequence[int]) -> Iterator[Piece]:
        """All rows of the columns at these places."""
        frame, digest = self._frame, hashlib.sha256(repr(self.head.header).encode())
        from_index = len(self.head.header) - frame.shape[1]
        if from_index not in (0, frame.index.nlevels):
            raise InputError(f"{self.head.path}: make columns of its index, with reset_index().")
        for first in range(0, len(frame), PIECE_ROWS):
            part = frame.iloc[first : first + PIECE_ROWS]
            columns = [
                part.index.get_level_values(place) if place < from_index else part.iloc[:, place - from_index]
                for place in (*labels, *numbers)
            ]
            for column in columns:
                digest.update(str(column.dtype).encode())
                digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().data)
            with _reading(self.head.path):
                table = pa.table(list(map(pa.array, columns)), names=list(map(str, range(len(columns)))))
                yield _piece(table, labels, len(numbers))
        self.sha256 = digest.hexdigest()


def _piece(table: pa.Table | pa.RecordBatch, labels: Sequence[int], numbers: int) -> Piece:
    """From columns that are in the order: labels, then numbers."""
    values = np.empty((numbers, table.num_rows))
    for into, column in zip(values, table.columns[len(labels) :], strict=True):
        if not _is_number(column.type):
            column = column.cast(pa.float64())
        into[:] = column.to_numpy(zero_copy_only=False)
    return Piece(dict(zip(labels, table.columns, strict=False)), values)


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _whole_lines(file: BinaryIO) -> memoryview:
    """About PIECE_BYTES of text, up to the end of a line."""
    text = file.read(PIECE_BYTES)
    end = text.rfind(b"\n") + 1 if len(text) == PIECE_BYTES else len(text)
    if text and not end:
        return memoryview(text + file.readline())
    file.seek(end - len(text), 1)
    return memoryview(text)[:end]


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The next item is made in another thread while the caller works on this one."""
    with ThreadPoolExecutor(1) as maker:
        coming = maker.submit(list, islice(items, 1))
        while made := coming.result():
            coming = maker.submit(list, islice(items, 1))
            yield made.pop()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: the table can't be read ({error}).") from None
