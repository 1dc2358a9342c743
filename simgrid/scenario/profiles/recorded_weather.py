"""The weather from a file, by the quarter-hour: checked, completed, and put on the run's dates."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.tables.times import DAY_S, show
from simgrid.formats.weather import (
    IRRADIANCES,
    WeatherRecord,
)
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.daylight import out_of_step
from simgrid.scenario.profiles.shapes import MODEL_STEP_S, Steps, quarter_hours
from simgrid.scenario.profiles.sunshine import completed_sky
from simgrid.scenario.profiles.weather import SHEAR_EXPONENT, Air, Sky
from simgrid.scenario.schema.profiles import PvModel, WeatherSection, WindModel
from simgrid.scenario.timeline import start_s

_PER_DAY = DAY_S // MODEL_STEP_S
_LEAP_DAY = 59  # days after New Year
_RANGES = {"temp_air": (-90, 70), "wind_speed": (0, 90), "wind_aloft": (0, 90)}
_RANGES |= dict.fromkeys(IRRADIANCES, (-20, 1600))  # a pyranometer reads below zero at night
_SHORT_AT_MOST_S = 14 * 3600  # a year in UTC lacks at most this much of a local year


class RecordedWeather:
    """Real years keep their dates. A typical year comes every year, with 28 February twice if need be."""

    def __init__(
        self, record: WeatherRecord, section: WeatherSection, time: Timeline, reading: Reading
    ) -> None:
        self._record = replace(record, edges_s=record.edges_s + (section.shift_days or 0) * DAY_S)
        self._section, self._time, self._reading = section, time, reading
        self._path, self._repeats = reading.path(section.file or ""), record.typical or bool(section.repeat)
        self._clean: dict[str, Floats] = {}
        self._quarters: dict[str, Floats] = {}
        self._has_sky = False
        self._last_year = (0, np.zeros(0, np.int64))  # the year last asked for, and its quarter-hours
        self.place = self._place()
        edges_s = self._record.edges_s
        # Only whole quarter-hours are used, but a year that comes again wraps around.
        first = edges_s[0] // MODEL_STEP_S if record.typical else -(-edges_s[0] // MODEL_STEP_S)
        last = -(-edges_s[-1] // MODEL_STEP_S) if record.typical else edges_s[-1] // MODEL_STEP_S
        if not self._repeats:
            self._check_range()
            first = max(first, (start_s(time) - DAY_S) // MODEL_STEP_S)
            last = min(last, (start_s(time, time.intervals) + DAY_S) // MODEL_STEP_S + 1)
        self._first_s = int(first) * MODEL_STEP_S
        self._count = int(min(last - first, 367 * _PER_DAY) if self._repeats else last - first)
        if self._repeats and (self._by_date < 0).any():
            raise InputError(f"{self._path}: {self._range()}, and repeat = true needs a whole year.")
        reading.notes.append(
            f"{self._path.name} is {record.kind}; "
            + ("it is repeated every year." if self._repeats else f"{self._range()}, and keeps its dates.")
        )

    def prepare(self, model: PvModel | WindModel) -> None:
        """Check and complete what a model needs. This comes before it asks for any value."""
        record, section = self._record, self._section
        if isinstance(model, WindModel):
            name = "wind_aloft" if "wind_aloft" in record.columns else "wind_speed"
            if name not in record.columns:
                raise InputError(
                    f'{self._path}: it has no wind. Name that column with columns = {{ wind_speed = "…" }}.'
                )
            self._take(name)
            self._reading.notes.append(
                f"{self._path.name}: its wind is taken as that at {record.wind_heights_m[1]:g} m."
            )
            return
        for name, key in (("temp_air", "mean_temperature_c"), ("wind_speed", "mean_wind_m_s")):
            if name in record.columns:
                self._take(name)
            else:
                self._quarters[name] = np.full(self._count, getattr(section, key))
                self._reading.notes.append(
                    f"{self._path.name} has no {name}, so PV meets {key} = {getattr(section, key):g}."
                )
        if "poa_global" in record.columns:
            self._check_plane(model)
            self._take("poa_global")
        elif not self._has_sky:
            self._has_sky = True
            self._split_sunshine()

    def sky(self, year: int) -> Sky:
        """By quarter-hour."""
        return Sky(*(self._year(name, year) for name in ("ghi", "dni", "dhi")))

    def in_plane(self, year: int) -> Floats | None:
        """The irradiance on the modules in W/m², if that is what the file holds."""
        return self._year("poa_global", year) if "poa_global" in self._quarters else None

    def air(self, year: int) -> Air:
        """By quarter-hour."""
        to_10_m = (10 / self._record.wind_heights_m[0]) ** SHEAR_EXPONENT
        return Air(self._year("temp_air", year), self._year("wind_speed", year) * to_10_m)

    def wind_m_s(self, year: int, height_m: float) -> Floats:
        """By quarter-hour, from the highest wind in the file."""
        speed = self._year("wind_aloft" if "wind_aloft" in self._quarters else "wind_speed", year)
        return speed * (height_m / self._record.wind_heights_m[1]) ** SHEAR_EXPONENT

    def _place(self) -> tuple[float, float] | None:
        section, stated = self._section, self._record.place
        given = {"latitude", "longitude"} & section.model_fields_set
        if len(given) == 1:
            raise InputError("with a file, latitude and longitude go together.")
        if (
            given
            and stated
            and max(abs(stated[0] - section.latitude), abs(stated[1] - section.longitude)) > 0.5
        ):
            self._reading.warnings.append(
                f"{self._path.name} is for {stated[0]:g}° N, {stated[1]:g}° E, "
                "but the keys latitude and longitude were used."
            )
        return (section.latitude, section.longitude) if given else stated

    def _range(self) -> str:
        first, last = (show(end_s, self._time.zone) for end_s in self._record.edges_s[[0, -1]])
        return f"it runs from {first} to {last}"

    def _check_range(self) -> None:
        time, (first_s, last_s) = self._time, self._record.edges_s[[0, -1]]
        short_s = max(first_s - start_s(time), start_s(time, time.intervals) - last_s)
        allowed_s = _SHORT_AT_MOST_S if last_s - first_s >= DAY_S else self._step_s
        if short_s > allowed_s or last_s - first_s < 2 * MODEL_STEP_S:
            raise InputError(
                f"{self._path}: {self._range()}, which doesn't cover the run. A real year keeps its dates; "
                "the key `shift_days` moves it, and repeat = true takes it for every year."
            )
        if short_s > 0:
            (self._reading.notes if short_s <= 2 * self._step_s else self._reading.warnings).append(
                f"{self._path.name}: the run reaches {short_s / 3600:.2g} h beyond it; "
                "the day next to that stands in."
            )

    def _check_plane(self, model: PvModel) -> None:
        plane = self._record.plane_degree
        said = f"a tilt of {plane[0]:g}° and an azimuth of {plane[1]:g}°" if plane else "a tracker"
        for key, own in zip(("tilt_degree", "azimuth_degree"), plane or (None, None), strict=True):
            if key in model.model_fields_set and getattr(model, key) != own:
                raise InputError(
                    f"{self._path}: its irradiance is that on {said}, so {key} can't be chosen. "
                    "Leave the key out, or download the series with a slope of 0."
                )
        self._reading.notes.append(f"{self._path.name}: its irradiance is that on {said}, and PV stands so.")

    @cached_property
    def _step_s(self) -> int:
        return int(np.median(np.diff(self._record.edges_s)))

    @cached_property
    def _by_date(self) -> Ints:
        """The file's quarter-hour for each of a leap year's; −1 where it has none."""
        quarters = np.arange(self._count)[::-1]
        found = np.full((366, _PER_DAY), -1)
        found.ravel()[self._of_leap_year(self._first_s + MODEL_STEP_S * quarters)] = quarters
        found[_LEAP_DAY] = np.where(found[_LEAP_DAY] < 0, found[_LEAP_DAY - 1], found[_LEAP_DAY])
        if (found >= 0).sum() >= found.size - _PER_DAY // 2:  # a few hours at the turn of the year
            found = np.where(
                found < 0, np.maximum(np.roll(found, 1, axis=0), np.roll(found, -1, axis=0)), found
            )
        return found.ravel()

    def _of_leap_year(self, times_s: Ints) -> Ints:
        """The quarter-hour of a leap year that has the same date and time, in the file's standard time."""
        clock = (times_s + self._record.offset_s).astype("datetime64[s]")
        new_year = clock.astype("datetime64[Y]")
        quarter = (clock - new_year).astype(np.int64) // MODEL_STEP_S
        days = ((new_year + 1).astype("datetime64[D]") - new_year.astype("datetime64[D]")).astype(np.int64)
        return quarter + _PER_DAY * ((days == 365) & (quarter >= _LEAP_DAY * _PER_DAY))

    def _quarter_at(self, times_s: Ints) -> Ints:
        if self._repeats:
            return self._by_date[self._of_leap_year(times_s)]
        quarter = (times_s - self._first_s) // MODEL_STEP_S
        if self._count >= _PER_DAY:
            quarter = quarter + _PER_DAY * (quarter < 0) - _PER_DAY * (quarter >= self._count)
        return quarter.clip(0, self._count - 1)

    def _year(self, name: str, year: int) -> Floats:
        if self._last_year[0] != year:
            self._last_year = (year, self._quarter_at(quarter_hours(year, self._time.zone)))
        return self._quarters[name][self._last_year[1]]

    @cached_property
    def _rows(self) -> slice:
        """Those of the file that lie in the quarter-hours which are kept."""
        edges_s, last_s = self._record.edges_s, self._first_s + self._count * MODEL_STEP_S
        first = max(int(np.searchsorted(edges_s, self._first_s, side="right")) - 1, 0)
        return slice(first, min(int(np.searchsorted(edges_s, last_s)), len(edges_s) - 1))

    @cached_property
    def _edges_s(self) -> Ints:
        return self._record.edges_s[self._rows.start : self._rows.stop + 1]

    @cached_property
    def _needed(self) -> Bools:
        """Which of those rows the run meets."""
        time = self._time
        times_s = np.arange(start_s(time), start_s(time, time.intervals), MODEL_STEP_S)
        met = np.zeros(self._count + 1, np.int64)
        met[self._quarter_at(times_s) + 1] = 1
        at, before = (self._edges_s - self._first_s) / MODEL_STEP_S, np.cumsum(met)
        first, last = (
            np.clip(part, 0, self._count).astype(np.int64) for part in (np.floor(at[:-1]), np.ceil(at[1:]))
        )
        return (before[last] > before[first]) | self._record.typical

    def _take(self, name: str) -> Floats:
        """A quantity by row, without gaps. Its means by the quarter-hour are kept."""
        if name not in self._clean:
            self._keep(name, self._without_gaps(name))
        return self._clean[name]

    def _keep(self, name: str, values: Floats) -> None:
        self._clean[name], lag_s = values, 0 if name in IRRADIANCES else self._record.air_lag_s
        edges_s = self._edges_s + lag_s
        edges_s[[0, -1]] = self._edges_s[[0, -1]]  # the first and the last value hold to the file's ends
        quarters, within_s = np.divmod(edges_s - self._first_s, MODEL_STEP_S)
        if not within_s.any() and (quarters[0], quarters[-1]) == (0, self._count):
            self._quarters[name] = np.repeat(values, np.diff(quarters))
        else:
            means = Steps(edges_s, values[:, None]).means(self._first_s, MODEL_STEP_S, self._count)
            self._quarters[name] = means[:, 0]

    def _without_gaps(self, name: str) -> Floats:
        values, (lowest, highest) = self._record.columns[name][self._rows].copy(), _RANGES[name]
        starts_s, bad = self._edges_s[:-1], ~((values >= lowest) & (values <= highest))
        if (lacking := bad & self._needed).any():
            at = np.datetime64(int(starts_s[lacking.argmax()]) + self._record.offset_s, "s").item()
            when = (
                f"{at:%d %B, %H:%M}"
                if self._record.typical
                else show(starts_s[lacking.argmax()], self._time.zone)
            )
            said = f"{self._path}: {name} is {values[lacking][0]:g} on {when}, which is missing or impossible"
            if not self._section.fill or bad.all():
                raise InputError(
                    f"{said}, as are {lacking.sum() - 1:,} more values. The key `fill` fills gaps."
                )
            self._reading.warnings.append(
                f"{said}. {lacking.sum():,} such values were filled ({self._section.fill})."
            )
        for row in np.flatnonzero(bad) if self._section.fill == "previous_day" else ():
            earlier = np.searchsorted(starts_s, starts_s[row] - DAY_S + self._step_s // 2, side="right") - 1
            if earlier >= 0 and not bad[earlier]:
                values[row], bad[row] = values[earlier], False
        values[bad] = np.interp(starts_s[bad], starts_s[~bad], values[~bad])
        return values.clip(min=0) if name in IRRADIANCES else values

    def _split_sunshine(self) -> None:
        """Complete the three irradiances, and hold them against the sun."""
        has = [name for name in IRRADIANCES if name in self._record.columns]
        if "ghi" not in has and not ("dhi" in has and len(has) > 1):
            raise InputError(
                f"{self._path}: it has no global irradiance. "
                'Name that column with the key columns = { ghi = "…" }.'
            )
        if self._step_s > 3 * 3600:
            raise InputError(f"{self._path}: PV needs the weather at least every three hours.")
        if not self.place:
            raise InputError(f"{self._path}: it names no place. Give the keys `latitude` and `longitude`.")
        if has == ["ghi"]:
            self._reading.notes.append(f"{self._path.name}: Erbs' model splits its ghi into dni and dhi.")
        sky = completed_sky({name: self._take(name) for name in has}, self._edges_s, self.place)
        for name, values in zip(("ghi", "dni", "dhi"), sky, strict=True):
            self._keep(name, values)
        if doubt := out_of_step(self._edges_s, sky.global_horizontal, self.place[1]):
            self._reading.warnings.append(f"{self._path.name}: {doubt}")
