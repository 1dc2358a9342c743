"""Converted grids on disk, so that pandapower and SimBench are needed only the first time."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

import simgrid
from simgrid.grid import model
from simgrid.grid.model import Cost, Grid, GridProfiles

_TABLES: dict[str, Any] = {
    "nodes": model.Nodes,
    "buses": model.Buses,
    "branches": model.Branches,
    "generators": model.Generators,
    "loads": model.Loads,
    "renewables": model.Renewables,
    "storage": model.Storage,
    "taps": model.TapChangers,
}
_FACTS = ("name", "base_mva", "p_costs", "q_costs", "notes", "warnings")


def cached(key: str, convert: Callable[[], Grid]) -> Grid:
    """The grid stored under `key`; if it is missing or damaged, convert and store it."""
    root = os.environ.get("SIMGRID_CACHE_DIR") or platformdirs.user_cache_dir("simgrid", appauthor=False)
    path = Path(root) / "grids" / f"{_versioned(key)}.npz"
    # Damage shows as any of a dozen errors from zipfile, numpy and json.
    with contextlib.suppress(Exception), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        return _grid(dict(stored))
    grid = convert()
    with contextlib.suppress(OSError):  # without a cache it is only slower
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / path.name
            np.savez(draft, **_arrays(grid))
            draft.replace(path)
    return grid


def grid_hash(grid: Grid) -> str:
    """A SHA-256 of everything in a grid but its name and remarks."""
    digest = hashlib.sha256()
    for name, values in _arrays(grid, ("base_mva", "p_costs", "q_costs")).items():
        digest.update(f"{name}{values.shape}".encode())
        digest.update(repr(values.tolist()).encode() if values.dtype.kind == "U" else values.tobytes())
    return digest.hexdigest()


def _versioned(key: str) -> str:
    """A digest of the key and of all the code that decides what it converts to."""
    digest = hashlib.sha256(f"{key} {simgrid.__version__}".encode())
    for package in ("pandapower", "simbench"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            digest.update(f"{package} {metadata.version(package)}".encode())
    here = Path(__file__).parent
    for source in (Path(model.__file__), here / "checks.py", *sorted(here.glob("pandapower/*.py"))):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:32]


def _arrays(grid: Grid, fact_names: tuple[str, ...] = _FACTS) -> dict[str, Any]:
    arrays = {
        f"{table}.{column}": values
        for table in _TABLES
        for column, values in getattr(grid, table).columns().items()
    }
    facts = {name: getattr(grid, name) for name in fact_names}
    if profiles := grid.profiles:
        facts["time"] = (profiles.start.isoformat(), profiles.step_s, profiles.zone)
        arrays |= {f"profiles.{k}": v for k, v in vars(profiles).items() if isinstance(v, np.ndarray)}
    return arrays | {"facts": np.array(json.dumps(facts))}


def _grid(arrays: dict[str, np.ndarray]) -> Grid:
    def group(prefix: str) -> dict[str, Any]:
        return {key.partition(".")[2]: v for key, v in arrays.items() if key.startswith(f"{prefix}.")}

    def costs(stored: list[Any]) -> tuple[Cost, ...]:
        return tuple(Cost(tuple(terms), tuple(map(tuple, points))) for terms, points in stored)

    facts, profiles = json.loads(arrays["facts"].item()), None
    if "time" in facts:
        start, step_s, zone = facts["time"]
        profiles = GridProfiles(datetime.fromisoformat(start), step_s, zone, **group("profiles"))
    return Grid(
        name=facts["name"],
        base_mva=facts["base_mva"],
        p_costs=costs(facts["p_costs"]),
        q_costs=costs(facts["q_costs"]),
        profiles=profiles,
        notes=tuple(facts["notes"]),
        warnings=tuple(facts["warnings"]),
        **{name: kind(**group(name)).changed() for name, kind in _TABLES.items()},
    )
