"""Finding the bus that a scenario or a table means."""

import re
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np

from simgrid._arrays import Ints, Texts
from simgrid.errors import suggest
from simgrid.formats.checks import listing
from simgrid.formats.tables import DataTable
from simgrid.grid.model import Buses


class BusFinder:
    """Finds a bus by its id or, failing that, by its name, in any letter case if that is unique."""

    def __init__(self, buses: Buses) -> None:
        self.buses = buses
        self._exact = dict(zip(buses.id.tolist(), buses.node.tolist(), strict=True))
        self._loose = _unique(buses.name.tolist(), buses.node) | _unique(buses.id.tolist(), buses.node)

    def node(self, bus: object) -> int:
        """The bus's node, or -1."""
        return self._exact.get(str(bus), self._loose.get(_loosely(str(bus)), -1))

    def complaint(self, bus: object) -> str:
        """Why this bus wasn't found, as the end of an error message."""
        ids = self.buses.id.tolist()
        if str(bus) in self.buses.name:
            return f"several buses are named '{bus}'; use the bus's number."
        hint = suggest(bus, [*ids, *self.buses.name.tolist()])
        return f"the grid has no bus '{bus}'.{hint or f' It has {listing(ids)}.'}"

    def nodes(self, table: DataTable, buses: Texts) -> Ints:
        """The nodes for a column of a table, to whose faults the unknown buses are added."""
        known = {bus: self.node(bus) for bus in set(buses.tolist())}
        nodes = np.array([known[bus] for bus in buses.tolist()], dtype=np.int64)
        unknown = (nodes < 0) & (buses != "")
        said = np.full(len(buses), "", dtype=object)
        for row in np.flatnonzero(unknown)[:20]:
            said[row] = self.complaint(buses[row])
        table.refuse(unknown, "{}", said)
        return nodes


def _loosely(label: str) -> str:
    """Spreadsheets turn 018 into 18 and 18 into 18.0."""
    whole = re.fullmatch(r"0*(\d+)(?:[.,]0{1,2})?", label.strip())
    return whole[1] if whole else " ".join(normalize("NFC", label).casefold().split())


def _unique(labels: Iterable[str], nodes: Ints) -> dict[str, int]:
    found: dict[str, int] = {}
    for label, node in zip(map(_loosely, labels), nodes.tolist(), strict=True):
        found[label] = node if found.get(label, node) == node else -1
    return found | {"": -1}
