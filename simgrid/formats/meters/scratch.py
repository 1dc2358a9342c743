"""Room for arrays that moves from memory to a temporary file as it grows."""

import contextlib
import io
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from simgrid.errors import InputError

IN_MEMORY_BYTES = 128_000_000  # a year of 450 meters at 15 minutes
Array = TypeVar("Array", bound=np.ndarray)


class Scratch:
    """Bytes by offset. The file is read and not mapped, since mapped pages count as the process's memory.

    A pickled copy holds the bytes if they are in memory, and else only the file's path. The file lasts as
    long as the original.
    """

    def __init__(self, expected_bytes: int = 0) -> None:
        self.size, self._expected_bytes = 0, expected_bytes
        self._memory, self._path = io.BytesIO(), ""

    def write_each(self, arrays: Mapping[int, np.ndarray]) -> None:
        """Store contiguous arrays, each at its offset."""
        self.size = max([self.size, *(offset + values.nbytes for offset, values in arrays.items())])
        # If much may come, moving early saves copying.
        limit = IN_MEMORY_BYTES // 8 if self._expected_bytes > 8 * IN_MEMORY_BYTES else IN_MEMORY_BYTES
        with self._opened("r+b", spill=self.size > limit) as file:
            for offset, values in arrays.items():
                file.seek(offset)
                file.write(values.data)

    def append(self, values: np.ndarray) -> int:
        """Store a contiguous array after all others, and return its offset."""
        self.write_each({(offset := self.size): values})
        return offset

    def read(self, offset: int, into: Array) -> Array:
        """Fill a contiguous array."""
        self.read_each([offset], [into])
        return into

    def read_each(self, offsets: Iterable[int], arrays: Iterable[np.ndarray]) -> None:
        """Fill several contiguous arrays, each from its own offset."""
        with self._opened("rb") as file:
            for offset, into in zip(offsets, arrays, strict=True):
                file.seek(offset)
                if file.readinto(into.data) != into.nbytes:  # type: ignore[attr-defined]
                    raise InputError(f"{self._path}: the scratch file of the meters has been cut short.")

    @contextlib.contextmanager
    def _opened(self, mode: str, spill: bool = False) -> Iterator[BinaryIO]:
        try:
            if spill and not self._path:
                handle, self._path = tempfile.mkstemp(prefix="simgrid-meters-")
                weakref.finalize(self, _remove, self._path)
                with os.fdopen(handle, "wb") as first:
                    first.write(self._memory.getbuffer())
                self._memory = io.BytesIO()
            with Path(self._path).open(mode) if self._path else contextlib.nullcontext(self._memory) as file:
                yield file  # type: ignore[misc]
        except OSError as error:
            raise InputError(
                f"{self._path or tempfile.gettempdir()}: the scratch file of the meters can't be used "
                f"({error.strerror}). The variable TMPDIR names its folder, which needs room, and which the "
                "workers of a cluster must share."
            ) from None


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        Path(path).unlink()
