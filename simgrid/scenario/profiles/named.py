"""The scenario's named profiles, and the shapes that those in use become."""

import copy
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Ints
from simgrid.errors import InputError, suggest
from simgrid.formats.tables.times import show
from simgrid.grid.model import GridProfiles
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.demand import Demand, public_holidays, variation
from simgrid.scenario.profiles.from_files import ProfileFiles
from simgrid.scenario.profiles.generation import PvOutput, Weather, WindOutput
from simgrid.scenario.profiles.recorded_weather import RecordedWeather
from simgrid.scenario.profiles.shapes import FromNewYear, Series, ShapeSet, Source, Steps, Wide
from simgrid.scenario.profiles.weather import SyntheticWeather
from simgrid.scenario.profiles.weather_files import read_weather
from simgrid.scenario.schema.profiles import MODELS, DemandModel, FileProfile, PvModel, WindModel
from simgrid.scenario.schema.sections import ScenarioFile
from simgrid.scenario.timeline import seconds, start_s

_CLIMATE_KEYS = {"file", "latitude", "longitude", "clearness", "mean_wind_m_s", "mean_temperature_c"}
_LARGEST_FACTOR = 10.0  # a relative profile beyond this is probably in kW


class Followed(NamedTuple):
    """What some elements follow."""

    shape: Ints  # of each
    factor: float = 1.0
    in_mw: bool = False  # otherwise relative to the element's own power


class _Entry(NamedTuple):
    source: Source
    curves: int = 1
    in_mw: bool = False
    doubt: str = ""  # a warning for the case that plants follow it


class Library:
    """Hands out shapes. Without a timeline, which is then faulty, it only checks the names."""

    def __init__(self, file: ScenarioFile, time: Timeline | None, reading: Reading) -> None:
        self._file, self._time, self._reading = file, time, reading
        self.sources: list[Source] = []
        self._width = 1
        self._first_shape: dict[tuple[str, bool], int] = {}
        self._handed_out: dict[str, int] = {}
        self._entries: dict[str, _Entry | None] = dict.fromkeys(file.profiles)
        if time:
            files = {name: p for name, p in file.profiles.items() if isinstance(p, FileProfile)}
            self._files = ProfileFiles(files, [signal for _, signal in file.prices], time, reading)
            for name, profile in file.profiles.items():
                with reading.at(f"profiles.{name}"):
                    self._entries[name] = self._entry(name, profile, time)

    def follow(
        self, signal: float | str, count: int, key: str, is_price: bool = False, is_known: bool = False
    ) -> Followed:
        """The shapes for `count` elements.

        A price, or anything else that `is_known` ahead, gets a shape of its own, as forecasts don't blur it.
        """
        ones = np.zeros(count, np.int64)
        if not isinstance(signal, str):
            return Followed(ones, signal)
        if signal not in self._entries and signal not in MODELS:
            hint = suggest(signal, [*self._entries, *MODELS])
            self._reading.problem(key, f"there is no profile '{signal}' in [profiles].{hint}")
            return Followed(ones)
        if signal not in self._entries and self._time:
            kind = {"pv": PvModel, "wind": WindModel}.get(signal, DemandModel)
            self._entries[signal] = None
            with self._reading.at(key):
                self._entries[signal] = self._entry(signal, kind(model=signal), self._time)
        turn = self._handed_out.setdefault(signal, 0)
        if not (entry := self._entries.get(signal)):
            return Followed(ones, in_mw=True)  # reported already; this asks nothing more of the caller
        if not count:
            return Followed(ones)
        if (use := (signal, is_price or is_known)) not in self._first_shape:
            self._first_shape[use] = self._add(entry.source, entry.curves)
        self._doubt(signal, entry, count, key, is_price)
        self._handed_out[signal] += count
        curve = (turn + np.arange(count)) % entry.curves
        return Followed(self._first_shape[use] + curve, in_mw=entry.in_mw)

    def extremes(self, signal: float | str) -> tuple[float, float]:
        """The lowest and highest value of a number or a profile; 0 to 1 for a model, NaN if it is faulty."""
        if not isinstance(signal, str):
            return signal, signal
        if not (entry := self._entries.get(signal)):
            return np.nan, np.nan
        if not isinstance(entry.source, Series | Steps):
            return 0.0, 1.0
        return float(entry.source.values.min()), float(entry.source.values.max())

    def detached(self) -> "Library":
        """A copy for `relative_values`, without the tables and objects that only loading needs."""
        light = copy.copy(self)
        light._reading, light.sources = Reading(self._reading.where, self._reading.folder), []
        vars(light).pop("_files", None)
        return light

    def relative_values(self, name: str) -> np.ndarray:
        """A profile's value in each interval. One with a unit of power is divided by its peak."""
        assert self._time
        asked = self.detached()
        asked._width, asked._first_shape, asked._handed_out, asked._entries = 1, {}, {}, dict(self._entries)
        followed = asked.follow(name, 1, "profile")
        if asked._reading.problems:
            raise InputError(*asked._reading.problems)
        values = ShapeSet(self._time, asked.sources).window(0, self._time.intervals)[:, followed.shape[0]]
        return values / (values.max() or 1.0) if followed.in_mw else values

    def adopt(self, own: GridProfiles) -> None:
        """Take the grid's own shapes, under their own numbers. This comes before any `follow`."""
        self._own: Series | FromNewYear = Series(seconds(own.start, own.zone), own.step_s, own.shapes[:, 1:])
        if own.repeats:
            self._own = FromNewYear(
                own.step_s, own.shapes[:, 1:], self._time.zone if self._time else own.zone
            )
        self._add(self._own, own.shapes.shape[1] - 1)

    def check_own(self, used: Ints, time: Timeline) -> None:
        """The grid's own profiles must cover the run, if anything still follows them."""
        if not isinstance(own := self._own, Series):
            return
        rows = own.rows(start_s(time), start_s(time, time.intervals))
        if ((used > 0) & (used <= own.values.shape[1])).any() and (
            rows.start < 0 or rows.stop > len(own.values)
        ):
            first_s, last_s = own.start_s, own.start_s + len(own.values) * own.step_s
            lacking_s = start_s(time) if rows.start < 0 else max(last_s, start_s(time))
            self._reading.problem(
                "time",
                f"the grid's profiles have no value for {show(lacking_s, time.zone)}; "
                f"they run from {show(first_s, time.zone)} to {show(last_s, time.zone)}.",
            )

    def add_wide(self, source: Source, width: int) -> int:
        """Take `width` shapes that are too many to keep in memory, and return the number of the first."""
        return self._add(Wide(source, width), width)

    def unused(self) -> list[str]:
        """The profiles that nothing follows."""
        return [name for name in self._file.profiles if name not in self._handed_out]

    def _add(self, source: Source, curves: int) -> int:
        self.sources.append(source)
        self._width += curves
        return self._width - curves

    def _entry(self, name: str, profile: object, time: Timeline) -> _Entry | None:
        if isinstance(profile, FileProfile):
            read = self._files.read(name)
            return _Entry(read.series, 1, read.in_mw, read.doubt) if read else None
        if isinstance(profile, DemandModel):
            curves = profile.shapes if variation(profile) else 1
            if profile.holidays:
                public_holidays(profile.holidays, time.start.year)  # refuses an unknown region
            demand = Demand(profile, name, curves, time.zone, self._file.seed)
            return _Entry(demand, curves, in_mw=profile.annual_kwh is not None)
        if (
            isinstance(profile, WindModel)
            and not profile.cut_in_m_s < profile.rated_m_s <= profile.cut_out_m_s
        ):
            raise InputError("cut_in_m_s, rated_m_s and cut_out_m_s should rise in that order.")
        if isinstance(profile, PvModel | WindModel) and isinstance(self._weather, RecordedWeather):
            self._weather.prepare(profile)
        if isinstance(profile, PvModel) and self._weather:
            return _Entry(PvOutput(profile, self._weather, time.zone))
        if isinstance(profile, WindModel) and self._weather:
            return _Entry(WindOutput(profile, self._weather, time.zone))
        return None

    @cached_property
    def _weather(self) -> Weather | None:
        assert self._time
        section, zone, reading = self._file.weather, self._time.zone, self._reading
        weather: Weather | None = None if section.file else SyntheticWeather(section, zone, self._file.seed)
        idle = (
            section.model_fields_set & {"clearness"}
            if section.file
            else section.model_fields_set - _CLIMATE_KEYS
        )
        if idle:
            case = "with a file" if section.file else "without a file"
            reading.problem("weather", f"{case}, {', '.join(sorted(idle))} would have no effect.")
        if section.file:
            with reading.at("weather.file"):
                weather = read_weather(section, self._time, reading)
        if weather and weather.place:
            latitude, longitude = weather.place
            reading.notes.append(
                f"Weather: {section.file or 'synthetic'}, at {latitude:g}° N, {longitude:g}° E."
            )
            clock_h = (seconds(datetime(2025, 1, 1), "UTC") - seconds(datetime(2025, 1, 1), zone)) / 3600
            if abs((clock_h - longitude / 15 + 12) % 24 - 12) > 3:
                reading.warnings.append(
                    f"The sun at {longitude:g}° E is hours off the clocks of {zone}. Check time.zone."
                )
        return weather

    def _doubt(self, name: str, entry: _Entry, count: int, key: str, is_price: bool) -> None:
        if is_price and entry.in_mw:
            self._reading.problem(
                key, f"the profile '{name}' has a unit of power or energy, so it is no price."
            )
        if not isinstance(entry.source, Series | Steps):
            return
        if entry.doubt and key.startswith("renewables"):
            self._reading.warnings.append(f"{key}: {entry.doubt}")
        peak, warn = abs(entry.source.values).max(), self._reading.warnings.append
        if is_price and 0 < peak < 2:
            warn(
                f"{key}: the prices in '{name}' stay below 2 per MWh. If they are per kWh, set scale = 1000."
            )
        elif not is_price and not entry.in_mw and peak > _LARGEST_FACTOR:
            warn(f"{key}: '{name}' multiplies power by up to {peak:g}. If it is a power, give its `unit`.")
        elif entry.in_mw and count > 1:
            self._reading.notes.append(f"{key}: each of {count} elements takes the full power of '{name}'.")
