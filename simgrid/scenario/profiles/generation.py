"""PV and wind output, relative to the rated power, from the weather."""

from dataclasses import dataclass

import numpy as np

from simgrid._arrays import Floats
from simgrid.scenario.profiles.recorded_weather import RecordedWeather
from simgrid.scenario.profiles.shapes import YearlyModel
from simgrid.scenario.profiles.weather import SyntheticWeather, sun
from simgrid.scenario.schema.profiles import PvModel, WindModel

_POWER_PER_KELVIN = -0.0037  # crystalline silicon

Weather = SyntheticWeather | RecordedWeather


class _WeatherDriven(YearlyModel):
    weather: Weather

    @property
    def is_synthetic(self) -> bool:
        """Not with weather from a file."""
        return isinstance(self.weather, SyntheticWeather)


@dataclass
class PvOutput(_WeatherDriven):
    """Hay–Davies transposition, Faiman's cell temperature and PVWatts."""

    plant: PvModel
    weather: Weather
    zone: str

    def year(self, year: int) -> Floats:
        """[quarter-hour, 1], relative to the rated power."""
        from pvlib import pvsystem, temperature

        plant, air, in_plane = self.plant, self.weather.air(year), self.weather.in_plane(year)
        if in_plane is None:
            in_plane = self._transposed(year)
        cell_c = temperature.faiman(in_plane, air.temperature_c, air.wind_m_s / 2)  # near the ground
        direct_current = pvsystem.pvwatts_dc(in_plane, cell_c, plant.dc_ac_ratio, _POWER_PER_KELVIN)
        return (direct_current * (1 - plant.losses)).clip(0, 1)[:, None]

    def _transposed(self, year: int) -> Floats:
        """The irradiance on the modules in W/m²."""
        from pvlib import irradiance

        assert self.weather.place
        plant, sky, position = self.plant, self.weather.sky(year), sun(year, self.zone, *self.weather.place)
        equator_degree = 180.0 if self.weather.place[0] >= 0 else 0.0
        in_plane = irradiance.get_total_irradiance(
            plant.tilt_degree,
            equator_degree if plant.azimuth_degree is None else plant.azimuth_degree,
            position.zenith_degree,
            position.azimuth_degree,
            dni=sky.direct_normal,
            ghi=sky.global_horizontal,
            dhi=sky.diffuse_horizontal,
            dni_extra=irradiance.get_extra_radiation(position.day_of_year),
            model="haydavies",
        )["poa_global"]
        return np.where(position.zenith_degree < 90, in_plane, 0.0)


@dataclass
class WindOutput(_WeatherDriven):
    """P = (v³ − v_in³) / (v_rated³ − v_in³), between 0 and 1, and nothing in a storm."""

    turbine: WindModel
    weather: Weather
    zone: str

    def year(self, year: int) -> Floats:
        """[quarter-hour, 1], relative to the rated power."""
        turbine = self.turbine
        speed = self.weather.wind_m_s(year, turbine.hub_height_m)
        output = (speed**3 - turbine.cut_in_m_s**3) / (turbine.rated_m_s**3 - turbine.cut_in_m_s**3)
        return np.where(speed > turbine.cut_out_m_s, 0.0, output.clip(0, 1))[:, None]
