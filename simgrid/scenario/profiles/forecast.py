"""What controllers are told about the future."""

from enum import IntEnum

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.formats.tables.times import DAY_S
from simgrid.scenario.loading.context import random_stream
from simgrid.scenario.model import Forecaster, Scaled, Shapes, Timeline
from simgrid.scenario.profiles.shapes import MODEL_STEP_S, smooth_noise
from simgrid.scenario.schema.profiles import ForecastSection
from simgrid.scenario.timeline import start_s

_NOISE_ROWS = 65_521  # quarter-hours; a prime, so that the errors keep to no daily or weekly pattern
_ERROR_MEMORY_H = 6
_GROWS_FOR_DAYS = 4
_REVISION_STRIDE = 7_919  # rows between the errors of two hours' forecasts


class Role(IntEnum):
    """What a shape stands for. Shapes of one role err together."""

    KNOWN = 0
    LOAD = 1
    OTHER_PLANT = 2
    WIND = 3
    PV = 4


def ceilings(width: int, output_mw: Scaled, rated_mw: Floats) -> Floats:
    """For each shape, the value at which the first of the plants that follow it reaches its rating.

    That is 1 for a shape in per unit, and the rating for one in MW. Other shapes have no ceiling.
    """
    ceiling, rated = np.full(width, np.inf), (rated_mw > 0) & (output_mw.factor > 0)
    np.minimum.at(ceiling, output_mw.shape[rated], rated_mw[rated] / output_mw.factor[rated])
    return ceiling


def forecaster(
    section: ForecastSection,
    shapes: Shapes,
    roles: Ints,
    time: Timeline,
    seed: int,
    ceiling: Floats | float = 1.0,
) -> Forecaster:
    """The forecaster that the scenario asks for. `roles` and `ceiling` have an entry for each shape."""
    if section.method == "persistence":
        return Persistence(shapes, roles, time)
    return (
        Erring(section, shapes, roles, time, seed, ceiling) if section.method == "error" else Perfect(shapes)
    )


class Perfect:
    """The future is known."""

    def __init__(self, shapes: Shapes) -> None:
        self._shapes = shapes

    def predict(self, now: int, count: int) -> Floats:
        """[interval, shape] for `count` intervals from `now`."""
        return self._shapes.window(now, now + count)


class Persistence:
    """Each time of day is expected to be as it last was."""

    def __init__(self, shapes: Shapes, roles: Ints, time: Timeline) -> None:
        self._shapes, self._known, self._solar = shapes, roles == Role.KNOWN, roles == Role.PV
        self._per_day = max(round(DAY_S / time.step_s), 1)

    def predict(self, now: int, count: int) -> Floats:
        """[interval, shape] for `count` intervals from `now`."""
        truth = self._shapes.window(now, now + count)
        past = self._shapes.window(max(now - self._per_day + 1, 0), now + 1)
        ago = -np.arange(count) % self._per_day
        expected = past[-1 - np.where(ago < len(past), ago, 0)]
        return np.where(self._known | (self._solar & (truth <= 0)), truth, expected)


class Erring:
    """truth · exp(σ·e − σ²/2), with σ growing as the root of the lead time.

    Most of e belongs to the time that is forecast, so that it fades as that time comes near. The rest is
    drawn anew each hour, so that a controller can't work out the truth from two forecasts.
    """

    def __init__(
        self,
        section: ForecastSection,
        shapes: Shapes,
        roles: Ints,
        time: Timeline,
        seed: int,
        ceiling: Floats | float = 1.0,
    ) -> None:
        self._shapes, self._roles, self._start_s, self._step_s = shapes, roles, start_s(time), time.step_s
        day_ahead = np.array([0.0, section.load_error, *[section.renewable_error] * 3])
        self._sigma = np.sqrt(np.log1p(day_ahead**2))
        white = random_stream(seed, "forecast").standard_normal((_NOISE_ROWS, len(Role)))
        self._noise = np.ascontiguousarray(smooth_noise(white, _ERROR_MEMORY_H * 3600 / MODEL_STEP_S))
        self._ceiling = np.where(roles > Role.LOAD, ceiling, np.inf)

    def predict(self, now: int, count: int) -> Floats:
        """[interval, shape] for `count` intervals from `now`."""
        truth = self._shapes.window(now, now + count)
        now_s, lead_s = self._start_s + now * self._step_s, np.arange(count) * self._step_s
        row = (now_s + lead_s) // MODEL_STEP_S
        revised = row + (now_s // 3600) * _REVISION_STRIDE
        # 0.9² + 0.436² = 1 keeps the variance.
        error = 0.9 * self._noise[row % _NOISE_ROWS] + 0.436 * self._noise[revised % _NOISE_ROWS]
        sigma = np.sqrt(np.minimum(lead_s / DAY_S, _GROWS_FOR_DAYS))[:, None] * self._sigma
        expected = truth * np.exp(sigma * error - sigma**2 / 2)[:, self._roles]
        return np.minimum(expected, np.maximum(truth, self._ceiling))  # no plant exceeds its rating
