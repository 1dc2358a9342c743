"""Columns by name, read as text, numbers, flags or times."""

import difflib
import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from unicodedata import normalize

import numpy as np

from simgrid._arrays import Bools, Floats, Texts
from simgrid.errors import InputError, suggest
from simgrid.formats.checks import listing
from simgrid.formats.tables.cells import Cells, TableOptions, key_of, read_cells
from simgrid.formats.tables.numbers import marks_shown, readings
from simgrid.formats.tables.times import Stamps, order_matters, parse_stamps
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
        return next((name for name in names if key_of(name) in self._places), None)

    def place(self, row: int) -> str:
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
        places = self._places.get(key_of(name), [])
        if len(places) > 1:
            places = [place for place in places if self.header[place] == name] or places
        if len(places) > 1:
            self.problems.append(f"{self.path}: {len(places)} columns are named '{name}'.")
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
        texts = np.array([_text(cell) for cell in cells.tolist()], dtype=str)
        if required:
            self.refuse(texts == "", f"{name} is empty.")
        return texts

    def flags(self, name: str, default: bool) -> Bools:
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
