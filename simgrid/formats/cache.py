"""Converted grids on disk, so that pandapower and SimBench are needed only the first time."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from dataclasses import MISSING, fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

import simgrid
from simgrid.errors import InputError
from simgrid.formats.stored_grid import outline, read_stored_grid, write_grid
from simgrid.grid import model
from simgrid.grid.model import Grid
from simgrid.grid.table import Table

__all__ = ["cache_folder", "cached", "grid_hash", "write_grid"]

# Stored studies carry their grid's hash. These columns always count for it, and anything else only where it
# differs from its default, so that a new column leaves the hashes of existing grids as they are.
_ALWAYS_HASHED = {
    "nodes": "base_kv vm_min_pu vm_max_pu shunt_pu in_service v_start_pu",
    "buses": "id node name x y",
    "branches": "name from_node to_node z_pu y_from_pu y_to_pu ratio shift_rad in_service is_transformer "
    "rating_from_pu rating_to_pu rates_current angle_min_rad angle_max_rad",
    "generators": "name node p_mw q_mvar in_service regulates is_slack is_external vm_set_pu va_set_rad "
    "p_min_mw p_max_mw q_min_mvar q_max_mvar",
    "loads": "name node p_mw q_mvar",
    "renewables": "name node p_mw rated_mw rated_mva q_mvar kind",
    "storage": "name node capacity_mwh max_charge_mw max_discharge_mw max_q_mvar charge_efficiency "
    "discharge_efficiency self_discharge_per_h initial_mwh min_mwh p_mw q_mvar",
    "taps": "branch position lowest highest step_pu neutral on_to_side vm_set_pu on_load",
    "profiles": "shapes load_p load_q renewable_p storage_p generator_p",
}
_FACTS = ("base_mva", "p_costs", "q_costs")
# No run depends on these; `sequences` counts through the `phases` that are made from it.
_NEVER_HASHED = ("name", "label", "plant_kind", "notes", "warnings", "opf", "sequences")


def cache_folder() -> Path:
    """Where converted grids are kept: under `SIMGRID_CACHE_DIR`, or else in the user's cache."""
    root = os.environ.get("SIMGRID_CACHE_DIR") or platformdirs.user_cache_dir("simgrid", appauthor=False)
    return Path(root) / "grids"


def cached(key: str, convert: Callable[[], Grid]) -> Grid:
    """The grid stored under `key`; if it is missing or damaged, convert and store it."""
    path = cache_folder() / f"{_versioned(key)}.npz"
    with contextlib.suppress(InputError):
        return read_stored_grid(path)
    grid = convert()
    with contextlib.suppress(OSError):  # without a cache it is only slower
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / path.name
            write_grid(grid, draft)
            draft.replace(path)
    return grid


def grid_hash(grid: Grid) -> str:
    """A SHA-256 of everything in a grid that a run depends on."""
    arrays: dict[str, Any] = {}
    facts = {name: getattr(grid, name) for name in _FACTS}
    others = _changed_fields(grid, [*_ALWAYS_HASHED, *_FACTS])
    if own := grid.profiles:
        facts["time"] = (own.start.isoformat(), own.step_s, own.zone)
    for name, columns in _ALWAYS_HASHED.items():
        if (table := getattr(grid, name)) is not None:
            arrays |= {f"{name}.{column}": getattr(table, column) for column in columns.split()}
            rest = _changed_fields(table, [*columns.split(), "start", "step_s", "zone"])
            others |= {f"{name}.{column}": values for column, values in rest.items()}
    if others:
        facts["others"] = outline(others, "others", arrays)
    digest = hashlib.sha256()
    for name, values in (arrays | {"facts": np.array(json.dumps(facts))}).items():
        digest.update(f"{name}{values.shape}".encode())
        digest.update(repr(values.tolist()).encode() if values.dtype.kind == "U" else values.tobytes())
    return digest.hexdigest()


def _changed_fields(record: Any, but: list[str]) -> dict[str, Any]:
    """The fields of a dataclass that don't hold their defaults, except those named."""
    changed = {}
    for spec in fields(record):
        value, default = getattr(record, spec.name), spec.metadata.get("default", MISSING)
        if spec.name in but or spec.name in _NEVER_HASHED:
            continue
        if default is not MISSING:
            is_default = ((value == default) | ((value != value) & (default != default))).all()
        else:
            is_default = value is spec.default or (isinstance(value, Table | tuple | dict) and not len(value))
        if not is_default:
            changed[spec.name] = value
    return changed


def _versioned(key: str) -> str:
    """A digest of the key and of all the code that decides what it converts to."""
    digest = hashlib.sha256(f"{key} {simgrid.__version__}".encode())
    for package in ("pandapower", "simbench"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            digest.update(f"{package} {metadata.version(package)}".encode())
    here = Path(__file__).parent
    models = (
        Path(model.__file__).with_name(f"{name}.py") for name in ("model", "sequences", "sequence_data")
    )
    for source in (
        *models,
        here / "checks.py",
        here / "unbalancing.py",
        *sorted(here.glob("pandapower/*.py")),
    ):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:32]
