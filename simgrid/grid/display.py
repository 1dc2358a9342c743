"""How a grid prints, and how a notebook shows it."""

from html import escape
from typing import Any

import numpy as np


def describe(grid: Any) -> str:
    """One line with the grid's name and how many of each element it has."""
    parts = [f"{count:,} {name}" for name, count, _ in _inventory(grid)]
    if grid.warnings:
        parts.append(f"{len(grid.warnings)} warning{'s' * (len(grid.warnings) > 1)}")
    return f"<Grid {grid.name!r}{' (unbalanced)' if grid.phases else ''}: {', '.join(parts)}>"


def as_html(grid: Any) -> str:
    """A table with a row for each kind of element, and the reader's warnings below it."""
    rows = "".join(
        f"<tr><th>{name}</th><td>{count:,}</td><td>{escape(size)}</td></tr>"
        for name, count, size in _inventory(grid)
    )
    warnings = "".join(f"<p>Warning: {escape(warning)}</p>" for warning in grid.warnings)
    return f"<table><caption>{escape(grid.name)}</caption>{rows}</table>{warnings}"


def _inventory(grid: Any) -> list[tuple[str, int, str]]:
    """For each kind of element that the grid has: its name, how many, and their size in words."""
    levels_kv = np.unique(grid.nodes.base_kv[grid.buses.node].round(3))[::-1]
    levels = ", ".join(f"{kv:g}" for kv in levels_kv[levels_kv > 0][:8])
    transformers, outer = int(grid.branches.is_transformer.sum()), int(grid.generators.is_external.sum())
    scheduled = grid.generators.in_service & ~grid.generators.is_external
    rows = [
        ("buses", len(grid.buses), levels and f"at {levels} kV"),
        ("lines", len(grid.branches) - transformers, ""),
        ("transformers", transformers, f"{len(grid.taps):,} with a tap changer"),
        ("external grids", outer, ""),
        ("generators", len(grid.generators) - outer, f"{grid.generators.p_mw[scheduled].sum():.6g} MW"),
        ("loads", len(grid.loads), f"{grid.loads.p_mw.sum():.6g} MW"),
        ("plants", len(grid.renewables), f"{grid.renewables.rated_mw.sum():.6g} MW rated"),
        ("storage units", len(grid.storage), f"{grid.storage.capacity_mwh.sum():.6g} MWh"),
        ("profile steps", len(grid.profiles.shapes) if grid.profiles else 0, ""),
    ]
    return [(_singular(name) if count == 1 else name, count, size) for name, count, size in rows if count]


def _singular(name: str) -> str:
    return "bus" if name == "buses" else name.removesuffix("s")
