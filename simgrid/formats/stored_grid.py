"""A grid as a NumPy .npz file: its arrays, and a JSON outline of the tables that they belong to."""

import dataclasses
import io
import json
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from simgrid.errors import InputError
from simgrid.formats.text import read_bytes
from simgrid.grid.model import Grid
from simgrid.grid.table import Table


def write_grid(grid: Grid, path: Path) -> None:
    """Store the whole grid, so that `read_stored_grid` gives it back to the last bit."""
    arrays: dict[str, Any] = {}
    text = json.dumps(outline(grid, "grid", arrays))
    with path.open("wb") as file:
        np.savez(file, outline=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_stored_grid(path: Path) -> Grid:
    """Read what `write_grid` wrote. Columns that the file lacks get their defaults."""
    data = read_bytes(path)
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            grid = _rebuild(json.loads(stored["outline"].tobytes()), stored, _classes())
    except Exception:  # damage shows as any of a dozen errors from zipfile, numpy and json
        grid = None
    if not isinstance(grid, Grid):
        raise InputError(f"{path}: this is not a grid that simgrid stored, or it is damaged.")
    return grid


def outline(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """The value in a form that JSON can hold. Its arrays go into `arrays`, named after their place."""
    if isinstance(value, np.ndarray):
        arrays[place] = value
        return {"array": place}
    if isinstance(value, datetime):
        return {"time": value.isoformat()}
    if dataclasses.is_dataclass(value):
        parts = {spec.name: getattr(value, spec.name) for spec in dataclasses.fields(value)}
    elif isinstance(value, tuple) and hasattr(value, "_asdict"):
        parts = value._asdict()
    elif isinstance(value, tuple | list):
        return [outline(item, f"{place}.{k}", arrays) for k, item in enumerate(value)]
    elif isinstance(value, dict):
        parts = value
    else:
        return value.item() if isinstance(value, np.generic) else value
    fields = {name: outline(part, f"{place}.{name}", arrays) for name, part in parts.items()}
    return {"class": type(value).__name__, "fields": fields}


def _classes() -> dict[str, Any]:
    """The only classes that a file may name: the plain records of the package `grid`."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("simgrid.grid.")]
    return {"dict": dict} | {
        name: kind
        for module in modules
        for name, kind in vars(module).items()
        if isinstance(kind, type) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))
    }


def _rebuild(node: Any, arrays: Any, classes: dict[str, Any]) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, arrays, classes) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "time" in node:
        return datetime.fromisoformat(node["time"])
    kind = classes[node["class"]]
    parts = {name: _rebuild(part, arrays, classes) for name, part in node["fields"].items()}
    return kind.of(len(next(iter(parts.values()))), **parts) if issubclass(kind, Table) else kind(**parts)
