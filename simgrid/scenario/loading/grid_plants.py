"""A grid's curtailable plants: their ratings, and those that its file lists as something else."""

from dataclasses import replace

import numpy as np

from simgrid._arrays import Ints
from simgrid.formats.checks import listing
from simgrid.grid.model import Cost, Grid, Renewables
from simgrid.scenario.loading.context import Reading

# A profile that never draws more than this share of its peak in-feed doesn't charge from the grid.
# SimBench's wind farms with storage draw up to 1e-5 when they stand still.
_STANDBY_SHARE = 1e-3


def with_scaled_ratings(grid: Grid, counts: bool) -> Grid:
    """Apply the file's `scaling` to the plants' ratings if it `counts`, so that it holds under a profile."""
    plants = grid.renewables
    if (plants.scaling == 1).all():
        return grid
    if not counts:
        warnings = tuple(text for text in grid.warnings if not text.startswith("scaling = 0 silences sgen"))
        return replace(grid, renewables=plants.changed(scaling=1.0), warnings=warnings)
    rated_mw = np.maximum(plants.rated_mw * plants.scaling, plants.p_mw)
    rated_mva = np.maximum(plants.rated_mva * plants.scaling, rated_mw)
    note = (
        f"scaling lowers the ratings of {listing(plants.name[plants.scaling < 1])}; "
        "grid.plant_scaling = false keeps them whole."
    )
    scaled = plants.changed(rated_mw=rated_mw, rated_mva=rated_mva, scaling=1.0)
    return replace(grid, renewables=scaled, notes=(*grid.notes, note))


def with_plants_of_genfuel(grid: Grid, genfuel: str | None, reading: Reading) -> Grid:
    """Move the active power of the wind and solar generators to plants of the same names.

    The generators stay, at 0 MW, with their reactive power and voltage control, so the snapshot's power flow
    doesn't change.
    """
    units = grid.generators
    known = (units.plant_kind != "") & grid.nodes.in_service[units.node]
    if genfuel is None and known.any():
        reading.warnings.append(
            f"genfuel is ignored: the wind and solar units {listing(units.name[known])} are dispatchable "
            'generators, also at night, and never count as curtailed. grid.genfuel = "curtailable" makes '
            'plants of those in service and "all_curtailable" of all; "dispatchable" keeps them as they are.'
        )
    if genfuel in (None, "dispatchable"):
        return grid
    if (known & units.is_slack).any():
        reading.warnings.append(
            f"{listing(units.name[known & units.is_slack])} stays a generator, as the slack."
        )
    chosen = known & ~units.is_slack & (units.in_service | (genfuel == "all_curtailable"))
    if not chosen.any():
        which = "no wind or solar unit" + " in service" * (genfuel == "curtailable")
        reading.warnings.append(f"grid.genfuel has no effect, since the grid's genfuel names {which}.")
        return grid
    old = units.take(chosen)
    p_mw = old.p_mw * old.in_service
    rated_mw = np.maximum(np.where(np.isfinite(old.p_max_mw), old.p_max_mw, 0.0), p_mw).clip(min=0)
    plants = Renewables.of(
        len(old),
        name=old.name,
        label=old.label,
        node=old.node,
        kind=old.plant_kind,
        p_mw=p_mw,
        rated_mw=rated_mw,
        rated_mva=rated_mw,
    )
    idle = {name: np.where(chosen, 0.0, getattr(units, name)) for name in ("p_mw", "p_min_mw", "p_max_mw")}
    p_costs = tuple(Cost() if moved else cost for moved, cost in zip(chosen, grid.p_costs, strict=False))
    reading.notes.append(f"By genfuel, these are curtailable plants, rated at PMAX: {listing(old.name)}.")
    grid = replace(grid, generators=units.changed(**idle), p_costs=p_costs)
    return _with_plants(grid, plants, np.zeros(len(plants), np.int64))


def with_plants_of_storage(grid: Grid, reading: Reading) -> Grid:
    """Keep the generation of storage units whose profiles a battery's dispatch is about to replace.

    A unit that feeds in and never charges has a plant behind its meter, as all of SimBench's have.
    """
    storage, own = grid.storage, grid.profiles
    if own is None:
        return grid
    lowest, highest = own.shapes.min(axis=0)[own.storage_p], own.shapes.max(axis=0)[own.storage_p]
    generates = (storage.plant_kind != "") & (storage.p_mw < 0) & (lowest >= -_STANDBY_SHARE * highest)
    units = storage.take(generates)
    if not len(units):
        return grid
    plants = Renewables.of(
        len(units),
        name=units.name,
        node=units.node,
        kind=units.plant_kind,
        p_mw=-units.p_mw,
        q_mvar=-units.q_mvar,
        rated_mw=-units.p_mw,
        rated_mva=np.hypot(units.p_mw, units.q_mvar),
    )
    reading.notes.append(
        f"The profiles of {listing(units.name)} include a plant's output, which stays as a curtailable plant."
    )
    return _with_plants(grid, plants, own.storage_p[generates])


def _with_plants(grid: Grid, plants: Renewables, shapes: Ints) -> Grid:
    """The grid with more plants, which follow these of its own shapes."""
    own = grid.profiles
    own = own and replace(own, renewable_p=np.concatenate([own.renewable_p, shapes]))
    return replace(grid, renewables=grid.renewables.joined(plants), profiles=own)
