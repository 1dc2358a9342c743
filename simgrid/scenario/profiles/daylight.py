"""Warnings about sunshine at the wrong time of day, which betrays a wrong zone or label."""

from collections.abc import Iterator

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.formats.checks import listing
from simgrid.formats.tables.times import DAY_S, offsets_s
from simgrid.scenario.model import Scenario
from simgrid.scenario.timeline import start_s

_SAMPLE_DAYS = 7
_DAYTIME_H = (9.0, 16.5)  # solar noon is between 11:00 and 15:00 on any clock; roofs shift it a little
_DAILY_RHYTHM = 0.3  # a flat curve has none, and PV about 0.7
_BRIGHT_W_M2 = 50.0
_MOST_LAG_MIN = 20  # the smallest slip, an hour's end taken for its middle, is 30 minutes


def middle_of_day(clock_s: np.ndarray, weights: Floats) -> tuple[Floats, Floats]:
    """The circular mean of the time of day in hours, and how closely it is kept, from 0 to 1.

    `weights` is [time] or [time, column].
    """
    angle = 2 * np.pi * (clock_s % DAY_S) / DAY_S
    mean = (np.cos(angle) @ weights + 1j * (np.sin(angle) @ weights)) / np.maximum(
        weights.sum(axis=0), 1e-300
    )
    return np.angle(mean) / (2 * np.pi) % 1 * 24, abs(mean)


def pv_at_night(scenario: Scenario) -> Iterator[str]:
    """A warning if the output of PV plants centres on the night or its edge, in the run's first days."""
    time, plants = scenario.time, scenario.grid.renewables
    days = min(time.intervals * time.step_s // DAY_S, _SAMPLE_DAYS, max(time.step_s // 60, 1))
    solar = np.flatnonzero((plants.kind == "pv") & (scenario.renewable_p_mw.shape > 0))
    if not days or not solar.size or time.step_s > 3 * 3600:
        return
    count = days * DAY_S // time.step_s
    shapes, shape_of = np.unique(scenario.renewable_p_mw.shape[solar], return_inverse=True)
    times_s = start_s(time) + time.step_s * np.arange(count) + time.step_s // 2
    output = abs(scenario.shapes.window(0, count)[:, shapes])
    middle_h, rhythm = middle_of_day(times_s + offsets_s(times_s, time.zone), output)
    odd = ((rhythm > _DAILY_RHYTHM) & ((middle_h < _DAYTIME_H[0]) | (middle_h > _DAYTIME_H[1])))[shape_of]
    if odd.any():
        hour_h = middle_h[shape_of[odd.argmax()]]
        yield (
            f"{listing(plants.name[solar[odd]])}: this PV peaks at about {round(hour_h) % 24:02}:00 "
            f"in {time.zone}, which is at night or close to it. Check the profile's `zone`, and time.zone."
        )


def out_of_step(edges_s: Ints, irradiance_w_m2: Floats, longitude: float) -> str:
    """A warning if the middle of the daylight in these intervals is away from solar noon; else "".

    Only dawn and dusk count, so that a climate with clear mornings and cloudy afternoons isn't out of step.
    """
    from pvlib.solarposition import equation_of_time_spencer71

    days, middles_s = (edges_s[-1] - edges_s[0]) // DAY_S, (edges_s[:-1] + edges_s[1:]) / 2
    whole = middles_s < edges_s[0] + days * DAY_S
    equation_min = equation_of_time_spencer71(middles_s / DAY_S % 365.2425 + 1)
    solar_s = middles_s + longitude * 240 + 60 * equation_min
    middle_h, rhythm = middle_of_day(solar_s[whole], irradiance_w_m2[whole].clip(0, _BRIGHT_W_M2))
    lag_min = float(middle_h - 12) * 60
    if rhythm < 0.1 or abs(lag_min) < (_MOST_LAG_MIN if days >= 7 else 2 * _MOST_LAG_MIN):
        return ""
    return (
        f"its irradiance is out of step with the sun at {longitude:g}° E, about {abs(lag_min):.0f} min "
        f"{'late' if lag_min > 0 else 'early'}. Check the keys `zone` and `label`, and the place."
    )
