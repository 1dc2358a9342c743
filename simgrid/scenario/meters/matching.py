"""Which load or plant a meter belongs to."""

import re
from collections import defaultdict
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np

from simgrid.errors import InputError, suggest
from simgrid.formats.buses import BusFinder
from simgrid.formats.checks import listing
from simgrid.grid.model import Loads, Renewables
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.schema.measured import Measured

Targets = list[tuple[int, float]]  # rows of the grid's table, each with its share of the meter

_ELEMENT_COLUMNS = ("element", "load", "plant", "name")
_NUMBERED = re.compile(r"(?:load|sgen|gen|plant) (\d+)")


class Elements:
    """Finds an element by its name, by its name in the grid's file, or by the number in "load 7"."""

    def __init__(self, table: Loads | Renewables, word: str) -> None:
        self.table, self.word = table, word
        names, labels = table.name.tolist(), table.label.tolist()
        self._exact = [_rows_by(names), _rows_by(labels)]
        numbers = (found[1] if (found := _NUMBERED.fullmatch(name)) else "" for name in names)
        self._loose = [_rows_by(map(_loosely, names)), _rows_by(map(_loosely, labels)), _rows_by(numbers)]

    def find(self, name: str) -> int | None:
        """The element's row. It is an error if several go by this name."""
        rows = self._exact[0].get(name) or self._exact[1].get(name)
        rows = rows or next(filter(None, (index.get(_loosely(name)) for index in self._loose)), [])
        if len(rows) > 1:
            raise InputError(
                f"'{name}' fits several {self.word}s: {listing(self.table.name[rows])}. "
                "Say which is meant with the key `mapping`."
            )
        return rows[0] if rows else None

    def complaint(self, name: str) -> str:
        """That nothing has this name, and what was perhaps meant."""
        known = [*self.table.name.tolist(), *filter(None, self.table.label.tolist())]
        return f"no {self.word} is named '{name}'.{suggest(name, known)}"

    def shown(self, rows: Iterable[int], most: int = 5) -> str:
        """A list for a message, with both names of each."""
        names, labels = self.table.name, self.table.label
        return listing([f"{names[row]} ({labels[row]})" if labels[row] else names[row] for row in rows], most)


class Matcher:
    """The elements of one entry's meters: by its mapping if it has one, and else by name."""

    def __init__(self, entry: Measured, elements: Elements, buses: BusFinder, reading: Reading) -> None:
        self._elements = elements
        self.mapped: dict[str, Targets] = defaultdict(list)
        if isinstance(entry.mapping, str):
            self._read_mapping(entry.mapping, buses, reading)
        elif entry.mapping:
            rows = {meter: elements.find(name) for meter, name in entry.mapping.items()}
            if unknown := [entry.mapping[meter] for meter, row in rows.items() if row is None]:
                raise InputError(*(f"mapping: {elements.complaint(name)}" for name in unknown[:10]))
            self.mapped |= {meter: [(row, 1.0)] for meter, row in rows.items() if row is not None}
        self._loosely_mapped = {_loosely(meter): meter for meter in self.mapped}
        self.unmatched: dict[str, None] = {}  # meters, in the order in which they came
        self.seen: set[str] = set()  # of the mapping's meters

    def targets(self, meter: str) -> Targets:
        """Where the meter's values go; nowhere if it is unmatched."""
        if not self.mapped and (row := self._elements.find(meter)) is not None:
            return [(row, 1.0)]
        if listed := meter if meter in self.mapped else self._loosely_mapped.get(_loosely(meter)):
            self.seen.add(listed)
            return self.mapped[listed]
        self.unmatched[meter] = None
        return []

    def _read_mapping(self, file: str, buses: BusFinder, reading: Reading) -> None:
        table, elements = reading.table(file, ("meter", "bus", "share", *_ELEMENT_COLUMNS)), self._elements
        column = table.find(*_ELEMENT_COLUMNS) or table.find("bus")
        if not column or not table.find("meter"):
            raise InputError(
                f"{table.path}: a mapping needs the column 'meter', and '{elements.word}' or 'bus'. "
                f"It has {listing(table.header, 12)}."
            )
        meters, names, shares = table.texts("meter"), table.texts(column), table.numbers("share", 1.0)
        nodes = buses.nodes(table, names) if column == "bus" else None
        faults = np.full(len(table), "", dtype=object)
        for line, (meter, name) in enumerate(zip(meters.tolist(), names.tolist(), strict=True)):
            if nodes is None:
                row = elements.find(name)
                if row is None and name:  # suggestions are slow, and only the first few are shown
                    faults[line] = elements.complaint(name) if np.count_nonzero(faults) < 10 else "unknown"
            else:
                there = np.flatnonzero(elements.table.node == nodes[line]).tolist()
                row = there[0] if len(there) == 1 else None
                if row is None and nodes[line] >= 0:
                    faults[line] = f"bus {name} has {len(there)} {elements.word}s, so it names none of them."
            if row is not None:
                if any(row == other for other, _ in self.mapped[meter]):
                    faults[line] = f"the meter '{meter}' goes to '{name}' twice."
                self.mapped[meter].append((row, float(shares[line])))
        table.refuse(faults != "", "{}", faults)
        table.check_other_columns()
        table.finish()
        if not self.mapped:
            raise InputError(f"{table.path}: the mapping has no rows.")
        if split := [m for m, to in self.mapped.items() if sum(share for _, share in to) > 1.001 and to[1:]]:
            reading.warnings.append(
                f"{file}: more than the whole of a meter is handed out, for {listing(split)}. "
                "A column `share` divides a meter among its elements."
            )


def _loosely(name: str) -> str:
    """Letter case and the kind of space don't count. Spreadsheets turn 018 into 18 and 18 into 18.0."""
    whole = re.fullmatch(r"0*(\d+)(?:\.0)?", name.strip())
    return whole[1] if whole else re.sub(r"[\s_]+", " ", normalize("NFC", name).casefold()).strip()


def _rows_by(names: Iterable[str]) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, name in enumerate(names):
        if name:
            rows[name].append(row)
    return dict(rows)
