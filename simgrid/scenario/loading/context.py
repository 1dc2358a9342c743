"""What is gathered while a scenario is resolved."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from simgrid.errors import InputError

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

    def problem(self, key: str, cause: str) -> None:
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
        return self.folder / name


def entries(key: str, listed: Sequence[Entry | None]) -> Iterator[tuple[str, Entry]]:
    """The valid entries of a list, each with its own key."""
    return ((f"{key}.{number}", entry) for number, entry in enumerate(listed) if entry is not None)


def random_stream(seed: int, *labels: object) -> np.random.Generator:
    """A stream of its own for each purpose, so that adding one changes no other."""
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr((seed, *labels)).encode()).digest()))
