"""Households, businesses and farms: standard load profiles with seeded variety."""

import warnings
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.scenario.loading.context import random_stream
from simgrid.scenario.profiles.shapes import MODEL_STEP_S, YearlyModel, quarter_hours, smooth_noise
from simgrid.scenario.schema.profiles import DemandModel

_STANDARDS = {"household": "H25", "business": "G25", "farm": "L25"}
_HABIT_QUARTERS = 5.0  # how much earlier or later a customer's day runs, per unit of variation


def public_holidays(region: str, year: int) -> list[date]:
    """Those of a country such as "DE", or of a part of it such as "DE-BY" (ISO 3166), from `holidays`."""
    import holidays

    country, _, part = region.upper().partition("-")
    try:
        return sorted(holidays.country_holidays(country, subdiv=part or None, years=year))
    except NotImplementedError:
        parts = holidays.list_supported_countries().get(country)
        hint = f" {country} has {', '.join(parts)}." if parts else ""
        raise InputError(
            f'holidays is \'{region}\', which is no known country or region, such as "DE" or "DE-BY".{hint}'
        ) from None


@lru_cache(maxsize=3)
def _standard_profile(model: str, year: int, zone: str, region: str | None) -> Floats:
    """By quarter-hour, with a peak of 1. The standard knows clock times only, and no clock changes."""
    import pandas as pd

    clock = pd.date_range(f"{year}-01-01", f"{year + 1}-01-01", freq="15min", inclusive="left")
    days_off = public_holidays(region, year) if region else None
    with warnings.catch_warnings():  # demandlib changes the process's warning filters
        warnings.simplefilter("ignore")
        from demandlib import bdew

        values = getattr(bdew, _STANDARDS[model])(clock, holidays=days_off).to_numpy(dtype=float)
    local = pd.to_datetime(quarter_hours(year, zone), unit="s", utc=True).tz_convert(zone).tz_localize(None)
    return values[(local - clock[0]) // pd.Timedelta(seconds=MODEL_STEP_S)] / values.max()


def variation(model: DemandModel) -> float:
    """Of one load, in which its customers' deviations partly cancel."""
    usual = 0.6 if model.model == "household" else 0.2
    return (usual if model.variation is None else model.variation) / np.sqrt(model.customers)


@dataclass
class Demand(YearlyModel):
    """Each curve is the standard profile, shifted by a habit, times log-normal noise, with equal energy."""

    model: DemandModel
    name: str
    curves: int
    zone: str
    seed: int

    def year(self, year: int) -> Floats:
        """[quarter-hour, curve]: in MW with `annual_kwh`, else relative to the standard's peak."""
        standard = _standard_profile(self.model.model, year, self.zone, self.model.holidays)
        spread = variation(self.model)
        if self.model.annual_kwh:
            standard = standard * self.model.annual_kwh / 1e3 / (standard.sum() * MODEL_STEP_S / 3600)
        return np.column_stack([self._curve(standard, spread, curve, year) for curve in range(self.curves)])

    def _curve(self, standard: Floats, spread: float, curve: int, year: int) -> Floats:
        habit = random_stream(self.seed, "habit", self.name, curve).standard_normal()
        white = random_stream(self.seed, "demand", self.name, curve, year).standard_normal((2, len(standard)))
        # Memories of 45 minutes and of a day; 0.9² + 0.436² = 1 keeps the variance.
        noise = 0.9 * smooth_noise(white[0], 3) + 0.436 * smooth_noise(white[1], 96)
        # Unbounded, the noise would draw more than a house's fuses allow a few times a year.
        values = np.roll(standard, round(habit * spread * _HABIT_QUARTERS)) * np.exp(
            spread * noise.clip(-3, 3)
        )
        return values * (standard.sum() / values.sum())
