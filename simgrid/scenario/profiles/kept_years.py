"""Years of the built-in models on disk, since importing pvlib and demandlib takes longer than a run."""

import contextlib
import hashlib
import tempfile
from collections.abc import Callable
from functools import cache
from importlib import util
from pathlib import Path

import numpy as np

import simgrid
from simgrid._arrays import Floats
from simgrid.formats.cache import cache_folder

_MOST_BYTES = 100_000_000  # in all: some 350 years of one curve
_LIBRARIES = ("numpy", "scipy", "pandas", "pvlib", "demandlib", "holidays", "tzdata")


def kept_year(settings: str, make: Callable[[int], Floats], year: int) -> Floats:
    """`make(year)`, or what it gave before with these settings and this code."""
    name = hashlib.sha256(f"{settings} {year} {_code()}".encode()).hexdigest()[:32]
    path = cache_folder().with_name("profiles") / f"{name}.npz"
    with contextlib.suppress(Exception), np.load(path) as stored:  # missing, or damaged in any way
        return stored["values"]
    values = make(year)
    if 4 * values.nbytes < _MOST_BYTES:
        with contextlib.suppress(OSError):  # without a cache it is only slower
            _store(values, path)
    return values


def _store(values: Floats, path: Path) -> None:
    """Write the file, and drop the oldest others until the folder is small enough."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        np.savez(draft, values=values)
        draft.replace(path)
    files, total_bytes = [(file.stat(), file) for file in path.parent.glob("*.npz")], 0
    for facts, file in sorted(files, key=lambda found: -found[0].st_mtime_ns):
        total_bytes += facts.st_size
        if total_bytes > _MOST_BYTES:
            file.unlink(missing_ok=True)


@cache
def _code() -> str:
    """What changes whenever the models' code or a library does, found without importing any of them."""
    libraries = [spec.origin for spec in map(util.find_spec, _LIBRARIES) if spec and spec.origin]
    sources = [*sorted(Path(__file__).parent.glob("*.py")), *map(Path, libraries)]
    return f"{simgrid.__version__} {[(str(source), source.stat().st_mtime_ns) for source in sources]}"
