"""Sun, temperature and wind by the quarter-hour: what the models of plants take, and a synthetic kind."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.scenario.loading.context import random_stream
from simgrid.scenario.profiles.shapes import MODEL_STEP_S, quarter_hours, smooth_noise
from simgrid.scenario.schema.profiles import WeatherSection

_PER_DAY = 86_400 // MODEL_STEP_S
_LEAD_IN = 30 * _PER_DAY  # of last year's noise, so that the weather runs on through New Year
_CLOUD_WIND_CORRELATION = 0.35
SHEAR_EXPONENT = 1 / 7  # wind grows with this power of the height, over open land


class Sun(NamedTuple):
    """Where the sun appears; the azimuth is clockwise from north."""

    zenith_degree: Floats
    azimuth_degree: Floats
    day_of_year: Floats


class Sky(NamedTuple):
    """Irradiance in W/m²."""

    global_horizontal: Floats
    direct_normal: Floats
    diffuse_horizontal: Floats


class Air(NamedTuple):
    """What cools a module."""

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
        """Degrees north and east."""
        return self.climate.latitude, self.climate.longitude

    def sky(self, year: int) -> Sky:
        """Haurwitz's clear sky times a clearness of up to 1.05, split by Erbs' model."""
        import pandas as pd
        from pvlib import clearsky, irradiance

        position = sun(year, self.zone, *self.place)
        typical = np.log(self.climate.clearness / (1.05 - self.climate.clearness))
        logit = typical + 0.45 * self._summer(year) - 1.5 * self._clouds(year)
        clear = clearsky.haurwitz(pd.Series(position.zenith_degree))["ghi"].to_numpy()
        total = clear * 1.05 / (1 + np.exp(-logit))
        split = irradiance.erbs(total, position.zenith_degree, position.day_of_year)
        return Sky(total, split["dni"], split["dhi"])

    def in_plane(self, year: int) -> None:
        """Only a file can hold the irradiance on the modules."""

    def wind_m_s(self, year: int, height_m: float) -> Floats:
        """By quarter-hour, at a height above the ground."""
        return self.air(year).wind_m_s * (height_m / 10) ** SHEAR_EXPONENT

    def air(self, year: int) -> Air:
        """Temperature swings by 9 K over the year and 3.5 K over the day; winter has 18 % more wind."""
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
        """Of unit variance, as 0.9² + 0.436² = 1."""
        return 0.9 * self._noise("fronts", year, 30) + 0.436 * self._noise("clouds", year, 1)

    def _noise(self, name: str, year: int, memory_h: float) -> Floats:
        last, this = (
            random_stream(self.seed, "weather", name, y).standard_normal(len(quarter_hours(y, self.zone)))
            for y in (year - 1, year)
        )
        return smooth_noise(np.concatenate([last[-_LEAD_IN:], this]), memory_h * 3600 / MODEL_STEP_S)[
            _LEAD_IN:
        ]
