"""Weather as a file holds it, in common units."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.limits import MAX_INTERVALS
from simgrid.formats.tables.times import DAY_S

# Global, direct normal, diffuse and direct horizontal, and all that reaches a tilted plane.
IRRADIANCES = ("ghi", "dni", "dhi", "bhi", "poa_global")
_COMMON_YEAR, _LEAP_YEAR = np.datetime64("2001", "Y"), np.datetime64("2004", "Y")


@dataclass(frozen=True, eq=False)
class WeatherRecord:
    """Irradiances in W/m², `temp_air` in °C, and `wind_speed` and `wind_aloft` in m/s; NaN if missing."""

    kind: str  # for a message
    edges_s: Ints  # the borders of the rows' intervals, since 1970 in UTC
    columns: dict[str, Floats]
    place: tuple[float, float] | None = None  # degrees north and east
    typical: bool = False  # its dates stand for those of any year
    offset_s: int = 0  # of the standard time in which its days and years are counted
    wind_heights_m: tuple[float, float] = (10.0, 10.0)  # of wind_speed and wind_aloft
    air_lag_s: int = 0  # by how much temperature and wind are later than the intervals
    plane_degree: tuple[float, float] | None = None  # tilt and azimuth of poa_global


def typical_edges_s(hours: int, offset_s: int, path: Path) -> Ints:
    """The hours of a year that stands for any, from New Year in a standard time."""
    if hours not in (8760, 8784):
        raise InputError(f"{path}: it has {hours:,} rows, and needs every hour from 1 January on.")
    new_year_s = (_COMMON_YEAR if hours == 8760 else _LEAP_YEAR).astype("datetime64[s]").astype(np.int64)
    return new_year_s - offset_s + 3600 * np.arange(hours + 1)


def is_typical(clock_s: np.ndarray) -> bool:
    """Whether these are a year's hours in order, with its months taken from different years."""
    if len(clock_s) != 8760:
        return False
    steps_s = np.diff(clock_s)
    return bool((steps_s % DAY_S == 3600).all() and 0 < np.count_nonzero(abs(steps_s) > 300 * DAY_S) < 12)


def around(
    times_s: Ints, offset_s: int, columns: dict[str, Floats], path: Path
) -> tuple[Ints, dict[str, Floats], bool]:
    """For values at instants: the intervals that they are the middles of, the columns along those
    intervals, and whether they make a typical year."""
    if is_typical(times_s):
        past_s = (times_s[0] + offset_s + 1800) % DAY_S - 1800
        return typical_edges_s(8760, offset_s, path) + past_s - 1800, columns, True
    steps_s = np.diff(np.unique(times_s))
    if not steps_s.size or (steps_s % steps_s.min()).any() or steps_s.sum() // steps_s.min() > MAX_INTERVALS:
        raise InputError(f"{path}: its times don't keep to one step.")
    step_s = int(steps_s.min())
    slot = (times_s - times_s.min()) // step_s
    along = {name: np.full(slot.max() + 1, np.nan) for name in columns}
    for name, values in columns.items():
        along[name][slot] = values
    return times_s.min() - step_s // 2 + step_s * np.arange(slot.max() + 2), along, False
