"""From a CSV, Excel or Parquet file to a header and columns of cells."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from simgrid._arrays import Ints
from simgrid.errors import InputError, suggest
from simgrid.formats.checks import listing
from simgrid.formats.limits import MAX_TABLE_CELLS
from simgrid.formats.tables.nem12 import NEM12_START, nem12_rows
from simgrid.formats.text import check_workbook, decode

Row = tuple[int, list[Any]]  # its line, and its cells

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 200  # rows
_DATE = re.compile(r"\d[-/.]\d\d?[-/.]\d|\d{8}:\d")
_CLOCK = re.compile(r"\d:\d\d")
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_CLOCKS_IN_A_HEADER = 6  # a row with so many clock times and no date is the header of a row per day
_TOTAL = re.compile(r"(?i)(grand )?(total|totals|sum|summe|gesamt|totaal):?")
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|[kM]?(Wh?|var|VA|V|A)|p\.?u\.?|[-%€$£]|eur|usd|utc|k?m|\S{1,3}/\w{2,3}|"
)


class TableOptions(NamedTuple):
    """What settles a file that doesn't speak for itself. All but the last are keys of the scenario."""

    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    may_lack_header: bool = False  # then columns without one are named #1, #2, ...


class Cells(NamedTuple):
    """A table as it was found, before any cell is interpreted."""

    header: list[str]
    columns: list[np.ndarray]  # trimmed text, or numbers where the file stores numbers
    lines: Ints
    delimiter: str  # "" if the file isn't text
    notes: list[str]
    warnings: tuple[str, ...] = ()
    remarks: tuple[list[Any], ...] = ()  # the rows above the header and below the data
    units: tuple[list[Any], ...] = ()  # the rows between the header and the data


def key_of(name: object) -> str:
    """What counts in a column's name: "Energy (kWh)" is energy_kwh."""
    return re.sub(r"[\W_]+", "", normalize("NFKC", str(name)).casefold())


def read_cells(data: bytes, path: Path, expected: Collection[str], options: TableOptions) -> Cells:
    """The kind of file is told by its content, and the header by the `expected` names."""
    keys = {key_of(name) for name in expected}
    if data.startswith(b"PAR1"):
        return _parquet(data, path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, path, keys, options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or encrypted Excel file; save it as .xlsx or CSV.")
    text, guesses = decode(data, path, options.encoding)
    if NEM12_START.match(text):
        return _body(nem12_rows(text, path), path, {"channel"}, ",", options)
    if re.match(r'\s*\[?\s*\{\s*"', text):
        raise InputError(f"{path}: this is JSON. A table may be CSV, TSV, Excel (.xlsx) or Parquet.")
    if re.match(r'"[^"\n]*,""[^"\n].*"""\n', text):  # a spreadsheet has saved each line as one cell
        text = re.sub(r'(?m)^"(.*)"$', lambda line: line[1].replace('""', '"'), text)
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        delimiter, text = hint[1], text[hint.end() - 1 :]
    else:
        start = text[:1_000_000]
        delimiter = max(_DELIMITERS, key=lambda mark: _fit(_head(_rows(start, mark, None)), keys))
    cells = _body(_rows(text, delimiter, path), path, keys, delimiter, options)
    doubts = (f"{guess} The key `encoding` names another." for guess in guesses)
    return cells._replace(warnings=(*doubts, *cells.warnings))


def _rows(text: str, delimiter: str, path: Path | None) -> Iterator[Row]:
    """Without a path this is a trial, which ends quietly at a fault."""
    lines, line = io.StringIO(text).readlines(), 1
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            # A stray quotation mark would swallow the rows after it.
            if reader.line_num > line and any(delimiter in c.partition("\n")[2] for c in row):
                list(csv.reader(lines[line - 1 : reader.line_num], delimiter=delimiter, strict=True))
            yield line, [cell.strip() for cell in row]
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        if path:
            raise InputError(f"{path}, line {line}: is a quotation mark left open? ({error})") from None


def _head(rows: Iterable[Row]) -> list[Row]:
    return list(islice((row for row in rows if _filled(row[1])), _HEADER_WITHIN))


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _matches(cells: list[Any], keys: set[str]) -> int:
    return len({key_of(cell) for cell in cells if isinstance(cell, str)} & keys)


def _is_dated(cells: list[Any]) -> bool:
    texts = [cell for cell in cells if isinstance(cell, str)]
    return (
        any(map(_DATE.search, texts)) or 0 < sum(map(bool, map(_CLOCK.search, texts))) < _CLOCKS_IN_A_HEADER
    )


def _is_units(cells: list[Any]) -> bool:
    return all(isinstance(cell, str) and _UNIT.fullmatch(cell) for cell in cells)


def _header_row(head: list[Row], keys: set[str]) -> int:
    """The row with the most expected names, or else the one above the longest run of dated rows."""
    scores = [(_matches(cells, keys), not _is_dated(cells), _filled(cells)) for _, cells in head]
    # A title such as "Date: 2026-01-31" is no header.
    if (best := max(scores))[:2] >= (1, True):
        return scores.index(best)
    below, above = Counter[int](), 0
    for place, (_, cells) in enumerate(head):
        if _is_dated(cells):
            below[above] += 1
        elif not _is_comment(cells, 2) and not (
            _is_units(cells) and place and _filled(head[place - 1][1]) > 1
        ):
            above = place
    return below.most_common(1)[0][0] if below else scores.index(best)


def _fit(head: list[Row], keys: set[str]) -> tuple[bool, int, int]:
    """How much a delimiter's or a sheet's rows look like the table that is wanted."""
    if not head:
        return False, -1, 0
    header = head[_header_row(head, keys)][1]
    alike = sum(len(cells) == len(header) for _, cells in head)
    return len(header) > 1, _matches(header, keys), alike


def _body(rows: Iterable[Row], path: Path, keys: set[str], delimiter: str, options: TableOptions) -> Cells:
    filled, count = [], 0
    for row in rows:
        if (count := count + len(row[1])) > MAX_TABLE_CELLS:
            raise InputError(f"{path}: the table has more than the limit of {MAX_TABLE_CELLS:,} cells.")
        if _filled(row[1]):
            filled.append(row)
    if not filled:
        raise InputError(f"{path}: the file is empty.")
    top = _header_row(filled[:_HEADER_WITHIN], keys)
    header, below, notes = filled[top][1], filled[top + 1 :], []
    width = max(place for place, cell in enumerate(header, start=1) if cell != "")
    is_numbers = options.may_lack_header and all(_NUMBER.fullmatch(str(cell)) for cell in header[:width])
    if (is_numbers or _is_dated(header)) and not _matches(header, keys):
        if not options.may_lack_header:
            raise InputError(f"{path}: the table needs a header row that names its columns.")
        width = max(len(cells) for _, cells in filled[top : top + _HEADER_WITHIN])
        header, below = [f"#{place + 1}" for place in range(width)], filled[top:]
        notes.append(f"{path.name} has no header, so line {filled[top][0]} is data.")
    doubts = _cut_second_table(below, header, path)
    body = [row for row in below if row[1] != header and not _is_comment(row[1], width)]
    units, footer = _trim(body, width)
    if dropped := [line for line, _ in units + footer]:
        which = f"line {dropped[0]} holds no data and was" if len(dropped) == 1 else ""
        notes.append(f"{path.name}, {which or f'lines {listing(dropped)} hold no data and were'} left out.")
    if len(body) * width > MAX_TABLE_CELLS:
        raise InputError(f"{path}: the table has more than the limit of {MAX_TABLE_CELLS:,} cells.")
    table = np.full((len(body), width), "", dtype=object)
    for place, (line, cells) in enumerate(body):
        # Under a header's empty cells, a number may be the second half of one with a decimal comma.
        is_split = delimiter == "," and any(map(_NUMBER.fullmatch, cells[width:]))
        if is_split or _filled(cells[len(header) :]):
            hint = " Numbers with a decimal comma need quotation marks here." if delimiter == "," else ""
            raise InputError(f"{path}, line {line}: it has more cells than the header's {width}.{hint}")
        table[place, : min(len(cells), width)] = cells[:width]
    lines = np.array([line for line, _ in body], dtype=np.int64)
    names, remarks = [str(cell) for cell in header[:width]], tuple(row[1] for row in filled[:top] + footer)
    return Cells(
        names, list(table.T), lines, delimiter, notes, doubts, remarks, tuple(row[1] for row in units)
    )


def _cut_second_table(rows: list[Row], header: list[Any], path: Path) -> tuple[str, ...]:
    """Remove a second table, which follows a rule, or a blank line with another header; return a warning."""
    for place, (line, cells) in enumerate(rows):
        is_header = cells[0] == header[0] != "" and cells != header and rows[place - 1][0] < line - 1
        is_rule = len(cells) == 1 and str(cells[0]).startswith("=====") and _is_dated(rows[0][1][:1])
        if place and (is_header or (is_rule and any(_is_dated(later) for _, later in rows[place:]))):
            del rows[place:]
            return (f"{path}, line {line}: a second table begins here, and was left out.",)
    return ()


def _is_comment(cells: list[Any], width: int) -> bool:
    first = cells[0]
    return (
        isinstance(first, str)
        and first.startswith("#")
        and (first[1:2] == " " or _filled(cells) == 1 < width)
    )


def _trim(body: list[Row], width: int) -> tuple[list[Row], list[Row]]:
    """Remove a row of units at the top, and totals and remarks at the bottom, and return both."""
    units = [body.pop(0)] if len(body) > 1 and _is_units(body[0][1]) else []
    footer: list[Row] = []
    while len(body) > 1:
        cells = body[-1][1]
        first = str(next(cell for cell in cells if cell != ""))
        # Below a column of dates, words are a legend even if they hold a delimiter.
        is_apart = _filled(cells) == 1 < width or (
            _is_dated(body[0][1][:1]) and not _is_dated(cells[:1]) and cells[0] != ""
        )
        is_prose = " " in first or (_filled(cells) > 1 and not any(_NUMBER.fullmatch(str(c)) for c in cells))
        remark = is_apart and ((first[0].isalpha() and is_prose) or not first.strip("=*_"))
        if not remark and not _TOTAL.fullmatch(first):
            break
        footer.insert(0, body.pop())
    return units, footer


def _workbook(data: bytes, path: Path, keys: set[str], options: TableOptions) -> Cells:
    import openpyxl

    check_workbook(data, path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which don't matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            name = options.sheet or _best_sheet(sheets, keys, path)
            if name not in sheets:
                raise InputError(f"{path}: there is no sheet '{name}'.{suggest(name, sheets)}")
            cells = _body(_sheet_rows(sheets[name]), path, keys, "", options)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise InputError(f"{path}: this is not an Excel workbook, or it is damaged ({error}).") from None
    if len(sheets) > 1:
        cells.notes.append(f"{path.name}: the sheet '{name}' was read.")
    return cells


def _best_sheet(sheets: dict[str, Any], keys: set[str], path: Path) -> str:
    shown = {name: sheet for name, sheet in sheets.items() if sheet.sheet_state == "visible"} or sheets
    fits = {name: _fit(_head(_sheet_rows(sheet)), keys)[:2] for name, sheet in shown.items()}
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1 and fits[best[0]][1] > 0:
        raise InputError(f"{path}: the sheets {', '.join(best)} all fit. Choose one with the key `sheet`.")
    return best[0]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size
    for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        yield line, [cell_of(value) for value in row]


def cell_of(value: Any) -> str | float:
    """A stored value as a number or as trimmed text; times become ISO text."""
    if isinstance(value, datetime) and value.tzinfo is None:  # adding to a zoned time would lose its fold
        # Spreadsheets hold times as fractions of a day, a hair off the second.
        return (value + timedelta(milliseconds=500)).replace(microsecond=0).isoformat()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()


def _parquet(data: bytes, path: Path) -> Cells:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_TABLE_CELLS:
            raise InputError(f"{path}: the table has more than the limit of {MAX_TABLE_CELLS:,} cells.")
        table = file.read()
        columns = [
            column.to_numpy()
            if pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
            else np.array([cell_of(value) for value in column.to_pylist()], dtype=object)
            for column in table.columns
        ]
        return Cells(table.column_names, columns, np.arange(1, table.num_rows + 1), "", [])
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: this Parquet file is damaged ({error}).") from None
