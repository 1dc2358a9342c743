"""Columns by name, read as text, numbers, flags or times."""

import difflib
import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from simgrid._arrays import Bools, Floats, Ints, Texts
from simgrid.errors import InputError, suggest
from simgrid.formats.checks import listing
from simgrid.formats.tables.cells import Cells, TableOptions, key_of, read_cells
from simgrid.formats.tables.frames import cells_hash, frame_cells
from simgrid.formats.tables.numbers import marks_shown, readings
from simgrid.formats.tables.times import Stamps, join_time, order_matters, parse_stamps
from simgrid.formats.text import read_bytes

_YES = ("true", "yes", "y", "t", "1", "on", "x", "wahr", "ja", "vrai", "waar")
_NO = ("false", "no", "n", "f", "0", "off", "falsch", "nein", "faux", "onwaar")
_TERMINAL_CODES = re.compile(r"\x1b(\[[\d;]*[A-Za-z])?")
_NAMED_ROWS = 10  # faulty rows that get a message each, per fault


def read_table(path: Path, expected: Collection[str], options: TableOptions | None = None) -> "DataTable":
    """Read a CSV, TSV, Excel or Parquet file. The `expected` column names show where its header is."""
    data, options = read_bytes(path), options or TableOptions()
    return DataTable(
        path, read_cells(data, path, expected, options), options, hashlib.sha256(data).hexdigest()
    )


def table_from_frame(data: Any, name: str | Path, options: TableOptions | None = None) -> "DataTable":
    """A pandas Series or DataFrame as a table, with `name` for its path in messages."""
    cells = frame_cells(data, str(name))
    return DataTable(Path(name), cells, options or TableOptions(), cells_hash(cells))


def frame_hash(data: Any) -> str:
    """What stands for a file's SHA-256 where the input is a pandas object."""
    return cells_hash(frame_cells(data, "data"))


class DataTable:
    """A table whose faults are gathered as it is read; `finish` raises them all."""

    def __init__(self, path: Path, cells: Cells, options: TableOptions, sha256: str) -> None:
        self.path, self.cells, self.options, self.sha256 = path, cells, options, sha256
        self.header, self.notes, self.warnings = cells.header, cells.notes, list(cells.warnings)
        self.row_word = "line" if cells.delimiter else "row"
        self.problems: list[str] = []
        self.neighbour_marks: set[str] = set()  # decimal marks shown by files saved along with this one
        self._asked: set[str] = set()
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            self._places.setdefault(key_of(name), []).append(place)

    def __len__(self) -> int:
        return len(self.cells.lines)

    def find(self, *names: str) -> str | None:
        """The first of these names that the table has a column for."""
        self._asked.update(names)
        return next((name for name in names if self.places(name)), None)

    def places(self, name: str) -> list[int]:
        """The columns, from 0, that a name means. "#3" is the third, whatever its name."""
        if re.fullmatch(r"#[1-9]\d*", name) and name not in self.header:
            return [int(name[1:]) - 1] if int(name[1:]) <= len(self.header) else []
        places = self._places.get(key_of(name), [])
        return [place for place in places if self.header[place] == name] or places

    def name_of(self, place: int) -> str:
        """A name that means this column and no other."""
        name = self.header[place]
        return name if name and self.places(name) == [place] else f"#{place + 1}"

    def take(self, rows: Bools | Ints | slice) -> "DataTable":
        """A table of some rows. It shares this one's notes and warnings."""
        columns = [column[rows] for column in self.cells.columns]
        return self.with_cells(self.cells._replace(columns=columns, lines=self.cells.lines[rows]))

    def with_cells(self, cells: Cells) -> "DataTable":
        """The same file, laid out anew. It shares this table's notes and warnings."""
        table = DataTable(self.path, cells, self.options, self.sha256)
        table.notes, table.warnings, table.row_word = self.notes, self.warnings, self.row_word
        table.neighbour_marks, table._asked = self.neighbour_marks, self._asked
        return table

    def where(self, wanted: Mapping[str, Sequence[str]]) -> "DataTable":
        """The rows that have one of the given texts in each named column. Case is ignored; * is any text."""
        table = self
        for name, patterns in wanted.items():
            table._column(name, required=True)
            table.finish()
            texts = table.texts(name, required=False)
            kinds = np.unique(texts).tolist()
            kept = [kind for kind in kinds if any(text_fits(kind, pattern) for pattern in patterns)]
            if not kept:
                raise InputError(
                    f"{self.path}: no row has {name} = '{listing(patterns)}', as `where` asks. "
                    f"The column has {listing(kinds, 8)}."
                )
            table = table.take(np.isin(texts, kept))
        return table

    def place(self, row: int) -> str:
        """File and line of a row, for a message."""
        return f"{self.path}, {self.row_word} {self.cells.lines[row]}"

    def refuse(self, bad: Bools, cause: str, shown: Sequence[object] | np.ndarray | None = None) -> None:
        """Record a fault of some rows; "{}" in the cause stands for the row's entry in `shown`."""
        rows = np.flatnonzero(bad).tolist()
        for row in rows[:_NAMED_ROWS]:
            said = cause if shown is None else cause.replace("{}", str(shown[row])[:200])
            self.problems.append(f"{self.place(row)}: {said}")
        if len(rows) > _NAMED_ROWS:
            self.problems[-1] += f" Further {self.row_word}s with this fault: {len(rows) - _NAMED_ROWS:,}."

    def finish(self) -> None:
        """Raise the faults gathered so far, if there are any."""
        problems, self.problems = self.problems, []
        if problems:
            raise InputError(*dict.fromkeys(problems))

    def check_other_columns(self) -> None:
        """Refuse a column that looks like a mistyped optional one, and note the rest as unused."""
        absent = {key_of(name): name for name in self._asked if key_of(name) not in self._places}
        asked = {key_of(name) for name in self._asked}
        others = [name for name in self.header if key_of(name) and key_of(name) not in asked]
        for name in others:
            close = difflib.get_close_matches(key_of(name), absent, n=1, cutoff=0.8)
            if close and not any("no column" in problem for problem in self.problems):
                self.problems.append(
                    f"{self.path}: unknown column '{name}'. Did you mean '{absent[close[0]]}'?"
                )
        if others:
            self.notes.append(f"{self.path.name}: columns that weren't used: {listing(others)}.")

    def _column(self, name: str, required: bool) -> np.ndarray | None:
        self._asked.add(name)
        places = self.places(name)
        if len(places) > 1:
            by_place = " or ".join(f'"#{place + 1}"' for place in places[:4])
            self.problems.append(
                f"{self.path}: {len(places)} columns are named '{name}'. A key can name one as {by_place}."
            )
        if not places and required:
            self.problems.append(
                f"{self.path}: there is no column '{name}' among {listing(self.header, 12)}."
                + suggest(name, self.header)
            )
        return self.cells.columns[places[0]] if places else None

    def texts(self, name: str, required: bool = True) -> Texts:
        """A column as text; "" where an optional one is empty or absent."""
        cells = self._column(name, required)
        if cells is None:
            return np.full(len(self), "")
        listed = cells.tolist()
        tidy = {cell: _text(cell) for cell in set(listed)}
        texts = np.array([tidy[cell] for cell in listed], dtype=str)
        if required:
            self.refuse(texts == "", f"{name} is empty.")
        return texts

    def joined(self, names: Sequence[str], required: bool = True) -> Texts:
        """One text for `stamps` from a date and a clock time, or from year, month, day, hour and minute."""
        parts = [self.texts(name, required) for name in names]
        if len(parts) == 1:
            return parts[0]
        return np.array([join_time(row) for row in zip(*(part.tolist() for part in parts), strict=True)], str)

    def flags(self, name: str, default: bool) -> Bools:
        """A column of yes and no, in several languages; `default` where it is empty or absent."""
        texts = np.char.lower(self.texts(name, required=False))
        self.refuse(
            ~np.isin(texts, (*_YES, *_NO, "", "1.0", "0.0")), f"{name} is '{{}}', not yes or no.", texts
        )
        return np.where(texts == "", default, np.isin(texts, (*_YES, "1.0")))

    def numbers(self, name: str, default: float | Floats | None = None, gaps: bool = False) -> Floats:
        """A column of numbers. Without a default it must be there, and without `gaps` also complete."""
        cells = self._column(name, required=default is None)
        if cells is None:
            return np.full(len(self), np.nan if default is None else default, dtype=float)
        values, unread = self._parse_numbers(cells, name)
        unbounded = default is not None and np.isinf(default).any()
        self.refuse(np.isinf(values) & (not unbounded), f"{name} is '{{}}', which is not finite.", cells)
        if default is not None:
            return np.where(np.isnan(values), default, values)
        self.refuse(np.isnan(values) & ~unread & (not gaps), f"{name} has no value.")
        return values

    def quantity(
        self, stem: str, units: Mapping[str, float], default: float | Floats | None = None
    ) -> Floats:
        """Numbers from the column `stem_unit`, for one of the units, times that unit's factor."""
        given = [unit for unit in units if self.find(f"{stem}_{unit}")]
        if len(given) > 1:
            self.problems.append(f"{self.path}: keep only one of {listing([f'{stem}_{u}' for u in given])}.")
        unit = given[0] if given else next(iter(units))
        return (
            self.numbers(f"{stem}_{unit}", None if default is None else default / units[unit]) * units[unit]
        )

    def _parse_numbers(self, cells: np.ndarray, name: str) -> tuple[Floats, Bools]:
        """The values, and where the cell was refused."""
        if (plain := self._plain_numbers(cells)) is not None:
            return plain, np.zeros(len(cells), bool)
        percent_scale = 1.0 if "percent" in name.lower() or "%" in name else 0.01
        read = {
            cell: readings(_without_unit(cell, name), percent_scale) for cell in dict.fromkeys(cells.tolist())
        }
        doubtful = [cell for cell, both in read.items() if both.ambiguous]
        marks = {self.options.decimal} if self.options.decimal else marks_shown(read.values())
        if doubtful and not marks:
            marks = self.marks or self.neighbour_marks
            # Where commas part the cells, a point is a decimal point.
            if not marks and self.cells.delimiter == "," and not any("," in cell for cell in doubtful):
                marks = {"."}
        if doubtful and len(marks) != 1:
            point, comma = read[doubtful[0]]
            self.problems.append(
                f"{self.place(cells.tolist().index(doubtful[0]))}: {name} is '{doubtful[0]}', which can mean "
                f'{point:g} or {comma:g}. Say which with the key decimal = "." or decimal = ",".'
            )
        side = int(marks == {","})
        strict = len(marks) == 1
        chosen = {c: both[side] if strict or both[0] is not None else both[1] for c, both in read.items()}
        values = [chosen.get(cell, np.nan) for cell in cells.tolist()]
        unread = np.array([value is None for value in values], dtype=bool)
        self.refuse(unread, f"{name} is '{{}}', which is not a number.", cells)
        return np.array(values, dtype=float), unread

    def _plain_numbers(self, cells: np.ndarray) -> Floats | None:
        """The fast path: None unless the column is surely made of numbers with a decimal point."""
        if cells.dtype != object:
            return cells.astype(float)
        if self.options.decimal == ",":
            return None
        if self.options.decimal != "." and marks_shown(map(readings, cells[:200])) != {"."}:
            return None
        try:
            return cells.astype(float)
        except (ValueError, OverflowError):
            return None

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the table's first rows show."""
        texts = {cell for column in self.cells.columns for cell in column[:1000] if isinstance(cell, str)}
        return marks_shown(map(readings, texts))

    def stamps(self, *columns: tuple[str, Texts]) -> list[Stamps]:
        """Columns of times, by name and text, which share one order of day and month. Empty cells are NaN."""
        cells = [cell for _, texts in columns for cell in texts.tolist()]
        found = parse_stamps(cells, self.options.date_order != "month_first")
        if not self.options.date_order and order_matters(cells):
            found = self._choose_order(cells, found, parse_stamps(cells, day_first=False))
        parts = [slice(place * len(self), (place + 1) * len(self)) for place in range(len(columns))]
        for (name, texts), part in zip(columns, parts, strict=True):
            cause = f"{name} is '{{}}', which is not a date and time such as 2026-01-31 17:45."
            self.refuse(np.isnan(found.clock_s[part]) & (texts != ""), cause, texts)
        return [Stamps(found.clock_s[part], found.offset_s[part]) for part in parts]

    def _choose_order(self, cells: list[str], day_first: Stamps, month_first: Stamps) -> Stamps:
        failures = [np.isnan(stamps.clock_s).sum() for stamps in (day_first, month_first)]
        if failures[0] != failures[1]:
            return day_first if failures[0] < failures[1] else month_first
        # Dates with points, such as 01.02.2025, have the day first wherever they are in use.
        differing = np.flatnonzero(abs(day_first.clock_s - month_first.clock_s) > 0).tolist()
        if rows := [row for row in differing if cells[row][:7].count(".") < 2]:
            self.problems.append(
                f"{self.place(rows[0] % len(self))}: '{cells[rows[0]]}' can have the day or the month first, "
                'and no row settles it. Say which with the key date_order = "day_first" or "month_first".'
            )
        return day_first


def text_fits(text: str, pattern: str) -> bool:
    """Whether a cell is what a pattern of `where` asks for."""
    plain = text.removeprefix("=").strip('"').casefold()  # ="123" keeps a spreadsheet from making a number
    return fnmatchcase(plain, pattern.casefold().replace("[", "[[]"))


def _without_unit(cell: str | float, column: str) -> str | float:
    """In a column such as energy_kwh, "10 kWh" is 10."""
    stem, _, unit = column.lower().rpartition("_")
    if (
        stem
        and unit.isalpha()
        and isinstance(cell, str)
        and cell.lower().endswith(unit)
        and "_per" not in stem
    ):
        return cell[: -len(unit)].rstrip() or cell
    return cell


def _text(cell: str | float) -> str:
    if isinstance(cell, str):
        return " ".join(normalize("NFC", _TERMINAL_CODES.sub("", cell)).split())
    return "" if cell != cell else str(cell).removesuffix(".0")
