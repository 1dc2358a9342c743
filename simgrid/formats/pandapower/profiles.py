"""The time series that SimBench keeps in `net.profiles`."""

from typing import Any

import numpy as np
import pandas as pd

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.pandapower.devices import Devices
from simgrid.formats.pandapower.frames import names, words
from simgrid.grid.model import Grid, GridProfiles

_ZONE = "Europe/Berlin"


def read_profiles(devices: Devices, grid: Grid, where: str) -> GridProfiles | None:
    """The shapes that the grid's elements use, each once."""
    given = devices.net.get("profiles") or {}
    tables = {kind: table for kind, table in given.items() if "time" in table and len(table) > 1}
    if not tables:
        return None
    stamps = next(iter(tables.values()))["time"]
    if any(table["time"].tolist() != stamps.tolist() for table in tables.values() if table.shape[1] > 1):
        raise InputError(f"{where}: the tables of profiles differ in their times.")
    times = _times(stamps, where)
    shapes: list[Floats] = [np.ones(len(times))]
    known: dict[tuple[str, str], int] = {}

    def shape(kinds: tuple[str, ...], column: str, user: str) -> int:
        kind = next((kind for kind in kinds if column in tables.get(kind, ())), None)
        if kind is None:
            raise InputError(f"{where}: {user} follows the profile '{column}', which is missing.")
        if (kind, column) not in known:
            known[kind, column] = len(shapes)
            shapes.append(tables[kind][column].to_numpy(dtype=float))
            if (gaps := ~np.isfinite(shapes[-1])).any():
                raise InputError(f"{where}: the profile '{column}' has no value at {stamps[gaps].iloc[0]}.")
        return known[kind, column]

    def shapes_of(element: str, users: np.ndarray, kinds: tuple[str, ...], suffix: str = "") -> Ints:
        table = devices.net[element]
        profile = dict(zip(names(element, table), words(table, "profile").tolist(), strict=True))
        found = [shape(kinds, profile[user] + suffix, user) if profile.get(user) else 0 for user in users]
        return np.array(found, dtype=np.int64)

    plants = ("renewables", "powerplants")
    columns: dict[str, Any] = {
        "load_p": shapes_of("load", grid.loads.name, ("load",), "_pload"),
        "load_q": shapes_of("load", grid.loads.name, ("load",), "_qload"),
        "renewable_p": shapes_of("sgen", grid.renewables.name, plants),
        "storage_p": shapes_of("storage", grid.storage.name, ("storage",)),
        "generator_p": shapes_of("gen", grid.generators.name, plants),
    }
    step_s = int((times[1] - times[0]).total_seconds())
    return GridProfiles(times[0].to_pydatetime(), step_s, _ZONE, np.column_stack(shapes), **columns)


def _times(stamps: pd.Series, where: str) -> pd.DatetimeIndex:
    """SimBench writes German clock time, day first, with a missing and a repeated hour."""
    try:
        local = pd.DatetimeIndex(pd.to_datetime(stamps, format="%d.%m.%Y %H:%M"))
        times = local.tz_localize(_ZONE, ambiguous="infer").tz_convert("UTC")
    except Exception as error:  # pandas versions differ in what they raise for clock changes
        raise InputError(f"{where}: the profiles' times aren't German clock time ({error}).") from None
    steps = times[1:] - times[:-1]
    if (uneven := (steps != steps[0]) | (steps <= pd.Timedelta(0))).any():
        raise InputError(f"{where}: the profiles' step changes after {stamps.iloc[uneven.argmax()]}.")
    return times
