"""Curtailable plants that a grid's file lists as something else."""

from dataclasses import replace

import numpy as np

from simgrid._arrays import Ints
from simgrid.formats.checks import listing
from simgrid.grid.model import Grid, Renewables
from simgrid.scenario.loading.context import Reading

# A profile that never draws more than this share of its peak in-feed doesn't charge from the grid.
# SimBench's wind farms with storage draw up to 1e-5 when they stand still.
_STANDBY_SHARE = 1e-3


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
