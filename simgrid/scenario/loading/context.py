"""What is gathered while a scenario is resolved."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from simgrid.errors import InputError
from simgrid.formats.tables import DataTable, TableOptions, read_table, table_from_frame

Entry = TypeVar("Entry")


@dataclass
class Reading:
    """Problems are collected, so that the user sees them all at once."""

    where: str
    folder: Path
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)  # given in Python, by the names that stand for them

    def problem(self, key: str, cause: str) -> None:
        """Record a problem of this dotted key."""
        self.problems.append(f"{self.where}: {key}: {cause}")

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Record an InputError of the block as a problem of this key, and go on after the block."""
        try:
            yield
        except InputError as error:
            for cause in error.problems:
                self.problem(key, cause)

    def path(self, name: str) -> Path:
        """Where a file that the scenario names lies."""
        return self.folder / name

    def table(self, name: str, expected: Collection[str], options: TableOptions | None = None) -> DataTable:
        """The table in a file or a pandas object, whose hash is recorded."""
        if name in self.objects:
            table = table_from_frame(self.objects[name], name, options)
        else:
            table = read_table(self.path(name), expected, options)
        self.hashes[name] = table.sha256
        return table


def entries(key: str, listed: Sequence[Entry | None]) -> Iterator[tuple[str, Entry]]:
    """The valid entries of a list, each with its own key."""
    return ((f"{key}.{number}", entry) for number, entry in enumerate(listed) if entry is not None)


def random_stream(seed: int, *labels: object) -> np.random.Generator:
    """A stream of its own for each purpose, so that adding one changes no other."""
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr((seed, *labels)).encode()).digest()))
