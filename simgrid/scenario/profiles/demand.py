"""Households, businesses and farms: standard load profiles with seeded variety."""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from simgrid._arrays import Floats
from simgrid.scenario.loading.context import random_stream
from simgrid.scenario.profiles.shapes import MODEL_STEP_S, YearlyModel, quarter_hours, smooth_noise
from simgrid.scenario.schema.profiles import DemandModel

_STANDARDS = {"household": "H25", "business": "G25", "farm": "L25"}
_HABIT_QUARTERS = 5.0  # how much earlier or later a customer's day runs, per unit of variation


@lru_cache(maxsize=3)
def _standard_profile(model: str, year: int, zone: str) -> Floats:
    """By quarter-hour, with a peak of 1. The standard knows clock times only, and no clock changes."""
    import pandas as pd

    clock = pd.date_range(f"{year}-01-01", f"{year + 1}-01-01", freq="15min", inclusive="left")
    with warnings.catch_warnings():  # demandlib changes the process's warning filters
        warnings.simplefilter("ignore")
        from demandlib import bdew

        values = getattr(bdew, _STANDARDS[model])(clock).to_numpy(dtype=float)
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
        standard, spread = _standard_profile(self.model.model, year, self.zone), variation(self.model)
        if self.model.annual_kwh:
            standard = standard * self.model.annual_kwh / 1e3 / (standard.sum() * MODEL_STEP_S / 3600)
        return np.column_stack([self._curve(standard, spread, curve, year) for curve in range(self.curves)])

    def _curve(self, standard: Floats, spread: float, curve: int, year: int) -> Floats:
        habit = random_stream(self.seed, "habit", self.name, curve).standard_normal()
        white = random_stream(self.seed, "demand", self.name, curve, year).standard_normal((2, len(standard)))
        noise = 0.9 * smooth_noise(white[0], 3) + 0.436 * smooth_noise(white[1], 96)
        # Unbounded, the noise would draw more than a house's fuses allow a few times a year.
        values = np.roll(standard, round(habit * spread * _HABIT_QUARTERS)) * np.exp(
            spread * noise.clip(-3, 3)
        )
        return values * (standard.sum() / values.sum())
