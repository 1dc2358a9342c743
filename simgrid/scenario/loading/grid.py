"""The grid of a scenario, as `[grid]` describes it."""

from dataclasses import replace

import numpy as np

from simgrid.formats.cache import grid_hash
from simgrid.formats.sources import is_named_grid, read_grid
from simgrid.formats.unbalancing import as_balanced, as_unbalanced
from simgrid.grid.model import Grid
from simgrid.grid.regulation import frozen
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.loading.grid_plants import (
    with_plants_of_genfuel,
    with_plants_of_storage,
    with_scaled_ratings,
)
from simgrid.scenario.loading.grid_series import with_dated_profiles
from simgrid.scenario.model import Scaled
from simgrid.scenario.profiles.named import Library
from simgrid.scenario.schema.grid import GridSection
from simgrid.scenario.schema.sections import TimeSection

_USUAL_LIMITS_PU = (0.9, 1.1)  # EN 50160
_PLAUSIBLE_PU = (0.5, 1.5)


def resolve_grid(
    section: GridSection, grid: Grid | None, reading: Reading, time: TimeSection | None = None
) -> Grid | None:
    """Read the grid, unless it is given, and apply the keys of `[grid]`. None if it can't be read."""
    with reading.at("grid.source"):
        source = section.source if is_named_grid(section.source) else reading.path(section.source)
        grid = grid or read_grid(source, section.table_options())
    if grid is None:
        return None
    grid = with_plants_of_genfuel(with_scaled_ratings(grid, section.plant_scaling), section.genfuel, reading)
    grid = with_dated_profiles(grid, section, time or TimeSection(), reading)
    if section.storage == "dispatch":
        grid = with_plants_of_storage(grid, reading)
    if section.phases:
        with reading.at("grid.phases"):
            grid = as_unbalanced(grid) if section.phases == 3 else as_balanced(grid)
        if (grid.phases is None) != (section.phases == 1):
            return None
    reading.hashes[section.source] = grid_hash(grid)
    if section.controls == "frozen":
        grid = frozen(grid)
    return _with_voltage_limits(grid, section, reading)


def _with_voltage_limits(grid: Grid, section: GridSection, reading: Reading) -> Grid:
    has_bus = np.isin(np.arange(len(grid.nodes)), grid.buses.node)
    limits = {"vm_min_pu": (0.0, _USUAL_LIMITS_PU[0]), "vm_max_pu": (np.inf, _USUAL_LIMITS_PU[1])}
    nodes = grid.nodes
    for key, (unlimited, usual) in limits.items():
        own, given = getattr(nodes, key), getattr(section, key)
        replaced = has_bus & (own == unlimited) if given is None else has_bus
        nodes = nodes.changed(**{key: np.where(replaced, usual if given is None else given, own)})
        if given is None and replaced.any():
            reading.notes.append(f"Buses without a voltage limit of their own get {key} = {usual}.")
    if (crossed := nodes.vm_min_pu > nodes.vm_max_pu).any():
        reading.problem("grid", f"vm_min_pu is above vm_max_pu at {grid.node_names[crossed.argmax()]}.")
    if section.unbalance_max_percent is not None:
        nodes = nodes.changed(unbalance_max=np.where(has_bus, section.unbalance_max_percent / 100, np.inf))
        if grid.phases is None and section.phases != 1:
            reading.warnings.append("grid.unbalance_max_percent has no effect, since the grid is balanced.")
    return replace(grid, nodes=nodes)


def with_outer_voltage(
    grid: Grid, signal: float | str | None, library: Library, reading: Reading
) -> tuple[Grid, Scaled | None]:
    """The grid under `grid.outer_vm_pu`, and the series to add to its outer grids' voltage if that varies."""
    if signal is None:
        return grid, None
    units, key = grid.generators, "grid.outer_vm_pu"
    outer = units.is_slack & (units.is_external | ~(units.is_slack & units.is_external).any())
    followed, varies = library.follow(signal, 1, key), isinstance(signal, str)
    lowest_pu, highest_pu = library.extremes(signal)
    if lowest_pu < _PLAUSIBLE_PU[0] or highest_pu > _PLAUSIBLE_PU[1]:
        reading.problem(
            key,
            f"it runs from {lowest_pu:.4g} to {highest_pu:.4g}, which is no voltage in per unit. For a "
            "profile in volts or kilovolts, set its `scale` to 1 / the nominal voltage.",
        )
    vm_set_pu = np.where(outer, 1.0 if varies else signal, units.vm_set_pu)
    grid = replace(grid, generators=units.changed(vm_set_pu=vm_set_pu, is_external=units.is_external | outer))
    return grid, Scaled(np.r_[followed.shape, 0], np.array([followed.factor, -1.0])) if varies else None
