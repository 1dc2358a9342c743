"""All the meters of the loads, or of the plants, as shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Ints
from simgrid.formats.buses import BusFinder
from simgrid.grid.model import Loads, Renewables
from simgrid.scenario.loading.context import Reading, entries
from simgrid.scenario.model import Scaled, Timeline
from simgrid.scenario.profiles.named import Library
from simgrid.scenario.schema.measured import Measured


class Metered(NamedTuple):
    """Per element, the shape that holds its meter's MW or Mvar; 0 where it has no meter."""

    p_shape: Ints
    q_shape: Ints
    unmetered: str = ""  # lists the elements that have none, if others do

    def report(self, constant: Bools, reading: Reading) -> None:
        """List the elements without a meter: as a warning if some have no profile either."""
        if self.unmetered:
            (reading.warnings if constant.any() else reading.notes).append(self.unmetered)


def resolve_meters(
    listed: Sequence[Measured | None],
    table: Loads | Renewables,
    buses: BusFinder,
    time: Timeline | None,
    library: Library,
    reading: Reading,
) -> Metered:
    """Read the entries of `measured` in turn. A later entry's meter replaces an earlier one's."""
    metered = Metered(np.zeros(len(table), np.int64), np.zeros(len(table), np.int64))
    if not listed or not time:
        return metered
    # Their readers take a while to import, and most scenarios have no meters.
    from simgrid.scenario.meters.matching import Elements
    from simgrid.scenario.meters.power import LISTED, MeteredPower

    section, word = ("loads", "load") if isinstance(table, Loads) else ("renewables", "plant")
    elements = Elements(table, word)
    for key, entry in entries(f"{section}.measured", listed):
        with reading.at(key):
            power = MeteredPower(entry, elements, buses, time, reading)
            power.read()
            power.report(key, reading)
            for store, shapes in ((power.active, metered.p_shape), (power.reactive, metered.q_shape)):
                if again := [row for row in store.places if shapes[row]]:
                    reading.notes.append(f"{key} replaces an earlier entry for {elements.shown(again)}.")
                if rows := list(store.places):
                    shapes[rows] = library.add_wide(store, len(rows)) + np.arange(len(rows))
    if (bare := np.flatnonzero(metered.p_shape == 0)).size and metered.p_shape.any():
        said = f"{word.capitalize()}s without a meter ({len(bare):,}): {elements.shown(bare, LISTED)}."
        return metered._replace(unmetered=f"{section}.measured: {said}")
    return metered


def with_meters(series: Scaled, shapes: Ints) -> Scaled:
    """The series, in which elements that have a meter follow that."""
    has_meter: Bools = shapes > 0
    return Scaled(np.where(has_meter, shapes, series.shape), np.where(has_meter, 1.0, series.factor))
