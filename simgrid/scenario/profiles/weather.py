"""Sun, temperature and wind by the quarter-hour: synthetic, or a typical year from a file."""

import io
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.scenario.loading.context import random_stream
from simgrid.scenario.profiles.shapes import MODEL_STEP_S, quarter_hours, smooth_noise
from simgrid.scenario.schema.profiles import WeatherSection

_PER_DAY = 86_400 // MODEL_STEP_S
_LEAD_IN = 30 * _PER_DAY  # of last year's noise, so that the weather runs on through New Year
_CLOUD_WIND_CORRELATION = 0.35
_RANGES = {"ghi": (0, 1600), "dni": (0, 1600), "dhi": (0, 1600), "temp_air": (-90, 70), "wind_speed": (0, 90)}
_HOURS_BEFORE_LEAP_DAY = 59 * 24


class Sun(NamedTuple):
    zenith_degree: Floats
    azimuth_degree: Floats
    day_of_year: Floats


class Sky(NamedTuple):
    """Irradiance in W/m²."""

    global_horizontal: Floats
    direct_normal: Floats
    diffuse_horizontal: Floats


class Air(NamedTuple):
    temperature_c: Floats
    wind_m_s: Floats  # at 10 m


@lru_cache(maxsize=2)
def sun(year: int, zone: str, latitude: float, longitude: float) -> Sun:
    """Its place in the middle of each quarter-hour."""
    import pandas as pd
    from pvlib import solarposition

    times = pd.to_datetime(quarter_hours(year, zone) + MODEL_STEP_S // 2, unit="s", utc=True)
    place = solarposition.ephemeris(times, latitude, longitude)
    return Sun(place["apparent_zenith"].to_numpy(), place["azimuth"].to_numpy(), times.day_of_year.to_numpy())


@dataclass(frozen=True)
class SyntheticWeather:
    """Seasonal means, with correlated Gaussian noise mapped to clearness and to Weibull wind speeds."""

    climate: WeatherSection
    zone: str
    seed: int

    @property
    def place(self) -> tuple[float, float]:
        return self.climate.latitude, self.climate.longitude

    def sky(self, year: int) -> Sky:
        import pandas as pd
        from pvlib import clearsky, irradiance

        position = sun(year, self.zone, *self.place)
        typical = np.log(self.climate.clearness / (1.05 - self.climate.clearness))
        logit = typical + 0.45 * self._summer(year) - 1.5 * self._clouds(year)
        clear = clearsky.haurwitz(pd.Series(position.zenith_degree))["ghi"].to_numpy()
        total = clear * 1.05 / (1 + np.exp(-logit))
        split = irradiance.erbs(total, position.zenith_degree, position.day_of_year)
        return Sky(total, split["dni"], split["dhi"])

    def air(self, year: int) -> Air:
        from scipy.special import log_ndtr

        summer, rho = self._summer(year), _CLOUD_WIND_CORRELATION
        solar_hour = (quarter_hours(year, self.zone) / 3600 + self.climate.longitude / 15) % 24
        swing_c = 9 * summer + 3.5 * np.cos(2 * np.pi * (solar_hour - 15) / 24)
        temperature_c = self.climate.mean_temperature_c + swing_c + 3 * self._noise("warmth", year, 72)
        own = 0.97 * self._noise("wind", year, 24) + 0.243 * self._noise("gusts", year, 1)
        gaussian = rho * self._clouds(year) + np.sqrt(1 - rho**2) * own
        rayleigh = np.sqrt(-4 / np.pi * log_ndtr(-gaussian))  # Weibull of shape 2 and mean 1
        return Air(temperature_c, self.climate.mean_wind_m_s * (1 - 0.18 * summer) * rayleigh)

    def _summer(self, year: int) -> Floats:
        """From −1 in mid-January to 1 in mid-July; reversed in the south, and fading in the tropics."""
        count = len(quarter_hours(year, self.zone))
        phase = 2 * np.pi * (np.arange(count) - 15 * _PER_DAY) / count
        return -np.cos(phase) * np.clip(self.climate.latitude / 45, -1, 1)

    def _clouds(self, year: int) -> Floats:
        return 0.9 * self._noise("fronts", year, 30) + 0.436 * self._noise("clouds", year, 1)

    def _noise(self, name: str, year: int, memory_h: float) -> Floats:
        last, this = (
            random_stream(self.seed, "weather", name, y).standard_normal(len(quarter_hours(y, self.zone)))
            for y in (year - 1, year)
        )
        return smooth_noise(np.concatenate([last[-_LEAD_IN:], this]), memory_h * 3600 / MODEL_STEP_S)[
            _LEAD_IN:
        ]


@dataclass(frozen=True, eq=False)
class TypicalYear:
    """8,760 hours in the standard time of the file's place. 29 February repeats the day before."""

    place: tuple[float, float]
    offset_s: int
    hours: Floats  # [hour, quantity], in the order of _RANGES
    zone: str

    def sky(self, year: int) -> Sky:
        return Sky(*self._rows(year).T[:3])

    def air(self, year: int) -> Air:
        return Air(*self._rows(year).T[3:])

    def _rows(self, year: int) -> Floats:
        times = (quarter_hours(year, self.zone) + self.offset_s).astype("datetime64[s]")
        new_year = times.astype("datetime64[Y]")
        hour = (times - new_year).astype(np.int64) // 3600
        leap = (new_year + 1).astype("datetime64[D]") - new_year.astype("datetime64[D]") > np.timedelta64(
            365, "D"
        )
        return self.hours[hour - 24 * (leap & (hour >= _HOURS_BEFORE_LEAP_DAY))]


Weather = SyntheticWeather | TypicalYear


def read_typical_year(text: str, path: Path, zone: str) -> TypicalYear:
    """Read an EPW or a TMY3 file."""
    from pvlib import iotools

    read = iotools.read_epw if text.lstrip().upper().startswith("LOCATION") else iotools.read_tmy3
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table, facts = read(io.StringIO(text.lstrip()))
        hours = table[list(_RANGES)].to_numpy(dtype=float)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path}: this is neither an EPW nor a TMY3 file ({error!r}).") from None
    if len(hours) not in (8760, 8784) or (table.index[0].month, table.index[0].day) != (1, 1):
        raise InputError(f"{path}: it has {len(hours):,} rows, and needs every hour from 1 January on.")
    for values, (name, (lowest, highest)) in zip(hours.T, _RANGES.items(), strict=True):
        if (bad := ~((values >= lowest) & (values <= highest))).any():
            at = f"{table.index[bad.argmax()]:%d %B, %H:%M}"
            raise InputError(f"{path}: {name} is {values[bad][0]:g} on {at}, which is missing or impossible.")
    if len(hours) == 8784:
        hours = np.delete(hours, np.s_[_HOURS_BEFORE_LEAP_DAY : _HOURS_BEFORE_LEAP_DAY + 24], axis=0)
    return TypicalYear((facts["latitude"], facts["longitude"]), round(facts["TZ"] * 3600), hours, zone)
