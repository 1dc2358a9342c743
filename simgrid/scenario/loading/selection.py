"""From the buses and names in a scenario to rows of the grid's tables."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from unicodedata import normalize

import numpy as np

from simgrid._arrays import Ints, Texts
from simgrid.errors import suggest
from simgrid.formats.buses import BusFinder
from simgrid.formats.checks import listing
from simgrid.grid.model import Generators, Grid, Loads, Renewables
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.schema.sections import Selection


class Selector:
    """Reports what it can't find, and goes on with the rest."""

    def __init__(self, grid: Grid, reading: Reading) -> None:
        self.grid, self.finder, self._reading = grid, BusFinder(grid.buses), reading

    def nodes(self, buses: Sequence[str], key: str) -> Ints:
        """The node of each bus; −1 for one that is unknown."""
        nodes = np.array([self.finder.node(bus) for bus in buses], dtype=np.int64)
        for row in np.flatnonzero(nodes < 0)[:10]:
            self._reading.problem(f"{key}.buses", self.finder.complaint(buses[row]))
        return nodes

    def rows(self, table: Loads | Renewables | Generators, selection: Selection, key: str) -> Ints:
        """The elements that an override applies to."""
        chosen, before = np.ones(len(table), bool), len(self._reading.problems)
        if selection.buses:
            nodes = self.nodes(selection.buses, key)
            chosen &= np.isin(table.node, nodes)
            if bare := [
                b for b, n in zip(selection.buses, nodes, strict=True) if n >= 0 and n not in table.node
            ]:
                self._reading.warnings.append(f"{key}: there are no such elements at bus {listing(bare)}.")
        if selection.names:
            chosen &= np.isin(np.arange(len(table)), self.named(table.name, selection.names, f"{key}.names"))
        if not chosen.any() and len(self._reading.problems) == before:
            self._reading.problem(key, "it selects nothing.")
        return np.flatnonzero(chosen)

    def named(self, names: Texts, patterns: Sequence[str], key: str, row_word: str = "") -> Ints:
        """The rows with these names or wildcards. A bare number n stands for "`row_word` n"."""
        known, rows = names.tolist(), list[int]()
        for pattern in patterns:
            is_row = pattern.isdecimal() and pattern not in known
            wanted = f"{row_word} {pattern}" if is_row else normalize("NFC", pattern)
            found = [row for row, name in enumerate(known) if name == wanted]
            found = found or [
                row for row, name in enumerate(known) if fnmatchcase(name.lower(), wanted.lower())
            ]
            if not found:
                hint = suggest(wanted, known) or (f" There are {listing(known)}." if known else "")
                self._reading.problem(key, f"nothing is named '{wanted.strip()}'.{hint}")
            rows += found
        return np.unique(np.array(rows, dtype=np.int64))


def fresh_names(name: str | None, kind: str, buses: Sequence[str], taken: Texts) -> list[str]:
    """Names for new elements, such as "pv at 12", or "pv at 12 (2)" if that is taken."""
    used, names = set(taken.tolist()), []
    for bus in buses:
        stem = candidate = name if name and len(buses) == 1 else f"{name or kind} at {bus}"
        copies = 1
        while candidate in used:
            copies += 1
            candidate = f"{stem} ({copies})"
        used.add(candidate)
        names.append(candidate)
    return names
