"""Finding a scenario: a file, a folder, or one of those that ship with simgrid."""

import os
from pathlib import Path

from simgrid.scenario.schema.document import read_document

FILE_NAME = "scenario.toml"


def _shipped_files() -> dict[str, Path]:
    here = Path(__file__).parents[1]
    # A wheel has them inside the package, and a checkout at its top.
    root = here / "shipped" if (here / "shipped").is_dir() else here.parents[1] / "scenarios"
    return {path.parent.name: path for path in sorted(root.glob(f"*/{FILE_NAME}"))}


def shipped_scenarios() -> dict[str, str]:
    """The descriptions of the scenarios that run by name."""
    return {name: read_document(path).get("description", "") for name, path in _shipped_files().items()}


def scenario_file(source: object) -> Path | None:
    """The TOML file that `source` means, or None if it can only be a grid."""
    if not isinstance(source, str | Path):
        return None
    path = Path(source)
    if path.suffix.lower() == ".toml":
        return path
    if os.path.isfile(path / FILE_NAME):  # noqa: PTH113 (unlike Path.is_file, it never raises)
        return path / FILE_NAME
    return _shipped_files().get(str(source))
