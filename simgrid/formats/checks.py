"""What every grid must satisfy, whichever reader made it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from simgrid._arrays import Bools
from simgrid.errors import InputError
from simgrid.formats.limits import MAX_BUSES
from simgrid.grid.model import Grid
from simgrid.grid.table import Table
from simgrid.grid.topology import supply

# Infinity means "no limit" in these columns, and NaN "not given" in those.
_UNBOUNDED = ("rating_", "angle_", "p_min", "p_max", "q_min", "q_max", "vm_max", "unbalance_max")
_OPTIONAL = ("v_start_pu",)


def listing(names: Sequence[object] | np.ndarray, most: int = 5) -> str:
    """The first names and how many follow, as in "a, b, c and 7 more", for messages."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(str(name) for name in names[:most]) + rest


def check_bus_count(count: int, where: str) -> None:
    """Refuse a grid with no bus, or with more than the limit."""
    if not 0 < count <= MAX_BUSES:
        raise InputError(f"{where}: the grid has {count:,} buses; it needs 1 to {MAX_BUSES:,}.")


def checked(grid: Grid, where: str) -> Grid:
    """Refuse a grid that no solver could use, and add warnings about a doubtful one."""
    problems = [
        f"{where}: {listing(names[bad])}: {cause}." for names, bad, cause in _faults(grid) if bad.any()
    ]
    generators = grid.generators
    if not (generators.is_slack & generators.in_service & grid.nodes.in_service[generators.node]).any():
        problems.append(f"{where}: the grid has no slack (reference bus or external grid) in service.")
    if problems:
        raise InputError(*problems)
    nodes, doubts = grid.nodes, []
    for odd, what in (
        (nodes.in_service & ~supply(grid).node, "No path to a slack, so no voltage and no supply,"),
        # A power flow needs no limits; the OPF and scenarios refuse these.
        (nodes.vm_min_pu > nodes.vm_max_pu, "The lower voltage limit is above the upper one"),
    ):
        if odd[grid.buses.node].any():
            doubts.append(f"{what} at bus {listing(grid.buses.id[odd[grid.buses.node]])}.")
    return replace(grid, warnings=(*grid.warnings, *doubts)) if doubts else grid


def _faults(grid: Grid) -> Iterator[tuple[np.ndarray, Bools, str]]:
    nodes, branches, generators, storage = grid.nodes, grid.branches, grid.generators, grid.storage
    node_names = np.array(grid.node_names)
    yield from _not_finite(nodes, node_names)
    for table in (branches, generators, grid.loads, grid.renewables, storage):
        yield from _not_finite(table, table.name)
    on = branches.in_service
    yield branches.name, on & (branches.z_pu == 0), "the impedance is zero; join the buses or give it one"
    yield branches.name, branches.ratio <= 0, "the turns ratio must be above zero"
    rating = np.minimum(branches.rating_from_pu, branches.rating_to_pu)
    yield branches.name, rating <= 0, "the rating must be above zero"
    holding = generators.in_service & generators.regulates
    yield generators.name, holding & (generators.vm_set_pu <= 0), "the voltage setpoint must be above zero"
    yield grid.renewables.name, grid.renewables.rated_mw < 0, "the rated power is negative"


def _not_finite(table: Table, names: np.ndarray) -> Iterator[tuple[np.ndarray, Bools, str]]:
    for column, values in table.columns().items():
        if values.dtype.kind in "fc" and column not in _OPTIONAL:
            bad = np.isnan(values) if column.startswith(_UNBOUNDED) else ~np.isfinite(values)
            yield names, bad, f"{column} is missing or not a finite number"
