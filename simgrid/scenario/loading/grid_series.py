"""Putting the time series that come with a grid on the scenario's calendar."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from simgrid.errors import InputError
from simgrid.formats.tables.times import show
from simgrid.grid.model import Grid, GridProfiles
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.schema.fields import step_seconds
from simgrid.scenario.schema.grid import GridSection
from simgrid.scenario.schema.sections import TimeSection
from simgrid.scenario.timeline import seconds

_COLUMNS = {
    "load_p": ("loads", "p_mw"),
    "load_q": ("loads", "q_mvar"),
    "renewable_p": ("renewables", "p_mw"),
    "renewable_q": ("renewables", "q_mvar"),
    "storage_p": ("storage", "p_mw"),
    "generator_p": ("generators", "p_mw"),
}


def with_dated_profiles(grid: Grid, section: GridSection, time: TimeSection, reading: Reading) -> Grid:
    """The grid with profiles that start at a time in UTC and multiply the powers in its tables."""
    own = grid.profiles if section.profiles == "follow" else None
    if (section.profiles_start or section.profiles_step) and not (own and own.step_s == 0):
        reading.warnings.append(
            "grid.profiles_start and grid.profiles_step have no effect: the grid has no series without times."
        )
    if own and not own.zone and not own.repeats:
        undated, own = own, None
        with reading.at("grid.profiles_start"):
            own = _dated(undated, section, time, reading)
    if own is None:
        return replace(grid, profiles=None) if grid.profiles else grid
    tables = {name: getattr(grid, name) for name, _ in _COLUMNS.values()}
    for key, base in own.bases.items():
        name, column = _COLUMNS[key]
        tables[name] = tables[name].changed(**{column: base})
    if "renewable_p" in own.bases:
        plants = tables["renewables"]
        rated_mw = np.maximum(plants.rated_mw, plants.p_mw)
        tables["renewables"] = plants.changed(
            rated_mw=rated_mw, rated_mva=np.maximum(plants.rated_mva, rated_mw)
        )
    return replace(grid, profiles=replace(own, bases={}), **tables)


def _dated(own: GridProfiles, section: GridSection, time: TimeSection, reading: Reading) -> GridProfiles:
    zone, start, step_s = time.zone or "UTC", own.start, own.step_s
    if step_s:
        reading.warnings.append(
            f"The times of the net's ConstControl series have no zone, so the first is taken as {zone} "
            "time. to_json saves times with a zone as UTC; pass the net itself to keep theirs."
        )
    elif given := section.profiles_start or time.start:
        start, step_s = given, step_seconds(section.profiles_step or time.step or "15min")
    else:
        raise InputError("the net's ConstControl series have no times, so give this key or time.start.")
    first_s = seconds(start, zone)
    reading.notes.append(
        f"The net's ConstControl series: {len(own.shapes):,} rows of {step_s / 60:g} min from "
        f"{show(first_s, zone)}."
    )
    return replace(own, start=datetime.fromtimestamp(first_s, UTC), step_s=step_s, zone=zone)
