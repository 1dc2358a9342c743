"""A seeded fleet of commuters, drawn a day at a time."""

from datetime import date, datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.scenario.loading.context import random_stream
from simgrid.scenario.model import Sessions, Timeline
from simgrid.scenario.schema.ev import EvSection
from simgrid.scenario.timeline import start_s

_EARLIEST_H, _LATEST_H = -6, 30  # of an arrival, on its day's clock
_DAYS_AROUND = 3  # so a stay never lies further than this from its day


class _Trips(NamedTuple):
    """[day, EV]; times count from the run's start."""

    declared_leaving_s: Floats
    leaving_s: Floats
    arrival_s: Floats
    energy_mwh: Floats


class ModelFleet:
    """Commuters as in Table III of BATTPOWER.

    Every day has its own random stream, so any range of days can be drawn on its own.
    """

    def __init__(self, section: EvSection, homes: Ints, timeline: Timeline, seed: int) -> None:
        assert section.fleet
        fleet = self._fleet = section.fleet
        self._time, self._seed = timeline, seed
        self.departure_spread_s = 60.0 * fleet.departure_error_min
        self.names = np.array([f"ev{number}" for number in range(fleet.count)], dtype=str)
        self.charge_efficiency, self.discharge_efficiency = (
            section.charge_efficiency,
            section.discharge_efficiency,
        )

        # One stream for each trait: a larger fleet keeps the owners of a smaller one.
        def owners(trait: str) -> np.random.Generator:
            return random_stream(seed, "owners", trait)

        def mix(trait: str, kinds: float | list[float], shares: list[float]) -> Floats:
            drawn = owners(trait).random(fleet.count)
            return np.atleast_1d(kinds)[np.searchsorted(np.cumsum(shares)[:-1], drawn, "right")]

        self._node = np.resize(owners("home").permutation(homes), fleet.count)
        spread = fleet.distance_spread_km / fleet.distance_km if fleet.distance_km else 0.0
        self._mileage = (1 + spread * owners("distance").standard_normal(fleet.count)).clip(min=0)
        self._habit_s = 60 * fleet.arrival_spread_min * owners("arrival").standard_normal(fleet.count)
        self._charger_mw = mix("charger", fleet.charger_kw, fleet.charger_shares) / 1e3
        self._kwh_per_100km = mix(
            "consumption", fleet.consumption_kwh_per_100km, fleet.consumption_shares or [1.0]
        )
        self._feeds_back = owners("v2g").random(fleet.count) < fleet.v2g_share
        self._target_mwh = fleet.target_soc * fleet.capacity_kwh / 1e3

        self._last_drawn: dict[int, tuple[Floats, ...]] = {}  # by day; the next span needs these again
        opening = self._stays(0, 2 * _DAYS_AROUND * 86_400)
        self._first_arrival_s = np.full(fleet.count, np.inf)
        np.minimum.at(self._first_arrival_s, opening.ev, opening.arrival_s)

    def arriving(self, first: int, last: int) -> Sessions:
        """Sessions that begin in the intervals first ≤ t < last. An EV's first one follows a full charge."""
        stays = self._stays(first * self._time.step_s, last * self._time.step_s)
        is_first = stays.arrival_s == self._first_arrival_s[stays.ev]
        return stays.changed(arrival_mwh=np.where(is_first, self._target_mwh - stays.trip_mwh, np.nan))

    def _stays(self, first_s: int, last_s: int) -> Sessions:
        step_s, end_s = self._time.step_s, self._time.intervals * self._time.step_s
        days = range(self._day_of(first_s) - _DAYS_AROUND, self._day_of(last_s) + _DAYS_AROUND + 2)
        drawn = {day: self._last_drawn.get(day) or self._trips(day) for day in days}
        self._last_drawn = {day: drawn[day] for day in days[-2 * _DAYS_AROUND - 2 :]}
        trips = _Trips(*map(np.array, zip(*drawn.values(), strict=True)))
        arrival_s, trip_mwh = trips.arrival_s[:-2], trips.energy_mwh[:-2]
        # An EV leaves before the interval in which it comes back.
        back_s = np.minimum(trips.arrival_s[1:-1], trips.arrival_s[2:]) // step_s * step_s
        departure_s = np.minimum(np.maximum(trips.leaving_s[1:-1], arrival_s + 60), back_s)
        begin_s = np.maximum(arrival_s, 0)
        day, ev = np.nonzero((begin_s >= first_s) & (begin_s < min(last_s, end_s)) & (departure_s > begin_s))
        order = np.lexsort((ev, begin_s[day, ev]))
        at = day[order], ev[order]

        ev, begin_s = at[1], begin_s[at]
        trip_mwh = np.where(arrival_s[at] < 0, 0.0, trip_mwh[at])
        declared_s = np.maximum(trips.declared_leaving_s[1:-1][at], begin_s + 60)
        beyond_run = np.maximum(declared_s - end_s, 0) / (declared_s - begin_s)
        return Sessions.of(
            len(ev),
            ev=ev,
            node=self._node[ev],
            arrival_s=begin_s,
            departure_s=np.minimum(departure_s[at], end_s),
            declared_departure_s=np.minimum(declared_s, end_s),
            max_charge_mw=self._charger_mw[ev],
            max_discharge_mw=self._charger_mw[ev] * self._feeds_back[ev],
            target_mwh=self._target_mwh - trip_mwh * beyond_run,
            capacity_mwh=self._fleet.capacity_kwh / 1e3,
            trip_mwh=trip_mwh,
            min_mwh=self._fleet.min_soc * self._fleet.capacity_kwh / 1e3 * self._feeds_back[ev],
        )

    def _day_of(self, run_s: int) -> int:
        return datetime.fromtimestamp(start_s(self._time) + run_s, ZoneInfo(self._time.zone)).toordinal()

    def _trips(self, day: int) -> tuple[Floats, ...]:
        """One day's row of `_Trips`."""
        fleet, today = self._fleet, date.fromordinal(day)
        distance_km, arrival, away_h = fleet.distance_km, fleet.arrival, fleet.away_h
        if today.weekday() >= 5:
            distance_km = distance_km if fleet.weekend_distance_km is None else fleet.weekend_distance_km
            arrival, away_h = fleet.weekend_arrival or arrival, fleet.weekend_away_h or away_h
        lateness, detour, error = random_stream(self._seed, "trips", day).standard_normal((fleet.count, 3)).T

        # Clocks change at night, so the day's trips go by the clock as it stands at noon.
        noon_s = datetime.combine(today, time(12), ZoneInfo(self._time.zone)).timestamp() - start_s(
            self._time
        )
        clock_s = arrival.hour * 3600 + arrival.minute * 60 + self._habit_s
        clock_s = (clock_s + 60 * fleet.arrival_daily_spread_min * lateness).clip(
            _EARLIEST_H * 3600, _LATEST_H * 3600
        )
        arrival_s = np.round(noon_s - 12 * 3600 + clock_s)
        declared_s = arrival_s - round(away_h * 3600)
        leaving_s = np.round(declared_s + 60 * fleet.departure_error_min * error)

        km = distance_km * self._mileage * (1 + fleet.distance_daily_spread * detour).clip(min=0)
        energy_mwh = np.minimum(km * self._kwh_per_100km / 1e5, self._target_mwh)
        return declared_s, leaving_s, arrival_s, energy_mwh
