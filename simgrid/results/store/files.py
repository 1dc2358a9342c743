"""The files of a stored study, and how each is written without ever being seen half done."""

import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from simgrid.errors import InputError

FORMAT = 1
STUDY = "study.json"  # in the study's folder
MANIFEST = "manifest.json"  # in each controller's


def safe_name(name: str) -> str:
    """A name from a user's file as one harmless path component."""
    safe = re.sub(r"[^\w+.=-]+", "_", name).strip("._")[-100:] or "unnamed"
    return f"_{safe}" if re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?", safe) else safe


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once it is written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}")  # Parquet readers pass over hidden files
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON file, which replaces any earlier one at once."""
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, default=str), encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """A study file or a manifest, in a format that this version knows."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = int(content["format"])
    except FileNotFoundError:
        raise InputError(f"{path.parent}: no simgrid results here ({path.name} is missing)") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: can't be read as a simgrid result ({error!r})") from None
    if version > FORMAT:
        raise InputError(
            f"{path}: stored in result format {version}, and this simgrid reads up to {FORMAT}. Upgrade "
            "simgrid."
        )
    return dict(content)


def part_path(folder: Path, table: str, number: int) -> Path:
    """Where a numbered part of a run's table lies."""
    return folder / table / f"part-{number:05d}.parquet"


def remove_parts(folder: Path, first: int) -> None:
    """Remove parts from this number on: those that a killed or stopped run left behind its checkpoint."""
    for path in folder.glob("*/part-[0-9]*.parquet"):
        if int(path.stem.removeprefix("part-")) >= first:
            path.unlink()


def write_checkpoint(folder: Path, parts: int, arrays: Mapping[str, Any]) -> None:
    """Store the state from which a run goes on after this many parts."""
    with replacing(folder / f"checkpoint-{parts}.npz") as temporary:
        np.savez(temporary, **arrays)


def read_checkpoint(folder: Path, parts: int) -> dict[str, np.ndarray]:
    """The arrays that `write_checkpoint` stored."""
    path = folder / f"checkpoint-{parts}.npz"
    try:
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: the checkpoint can't be read ({error}). Run with --overwrite.") from None


def remove_checkpoints(folder: Path, but: int | None) -> None:
    """Remove all checkpoints but the one after this many parts."""
    for path in folder.glob("checkpoint-*.npz"):
        if path.name != f"checkpoint-{but}.npz":
            path.unlink()
