"""Direct and diffuse irradiance, from whichever parts a file has."""

from collections.abc import Mapping

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.formats.tables.times import DAY_S
from simgrid.scenario.profiles.shapes import MODEL_STEP_S
from simgrid.scenario.profiles.weather import Sky

_MOST_DIRECT_W_M2 = 1100.0  # about the most that the atmosphere lets through


def completed_sky(given: Mapping[str, Floats], edges_s: Ints, place: tuple[float, float]) -> Sky:
    """From two parts of ghi = dni · cos(zenith) + dhi, or from ghi alone by Erbs' model (1982), in W/m².

    bhi is dni · cos(zenith). The values are means over the intervals between `edges_s`.
    """
    from pvlib import irradiance

    if {"ghi", "dni", "dhi"} <= given.keys():
        return Sky(given["ghi"], given["dni"], given["dhi"])
    height = _mean_cos_zenith(edges_s, *place)
    if "bhi" in given or "dni" in given:
        direct = given["bhi"] if "bhi" in given else given["dni"] * height
    elif "dhi" in given:
        direct = given["ghi"] - given["dhi"]
    else:
        day_of_year = edges_s[:-1] / DAY_S % 365.2425 + 1
        direct = (
            given["ghi"] - irradiance.erbs(given["ghi"], np.degrees(np.arccos(height)), day_of_year)["dhi"]
        )
    ghi = given["ghi"] if "ghi" in given else direct + given["dhi"]
    dni = (direct.clip(0, ghi) / np.maximum(height, 1e-9)).clip(max=_MOST_DIRECT_W_M2) * (height > 0.01)
    return Sky(ghi, dni, (ghi - dni * height).clip(min=0))


def _mean_cos_zenith(edges_s: Ints, latitude: float, longitude: float) -> Floats:
    """Over each interval, counting 0 at night."""
    import pandas as pd
    from pvlib import solarposition

    count = max(int(np.median(np.diff(edges_s))) // MODEL_STEP_S, 1)
    times_s = edges_s[:-1, None] + np.diff(edges_s)[:, None] * (2 * np.arange(count) + 1) // (2 * count)
    sun = solarposition.ephemeris(pd.to_datetime(times_s.ravel(), unit="s", utc=True), latitude, longitude)
    return np.cos(np.radians(sun["apparent_zenith"].to_numpy())).clip(min=0).reshape(-1, count).mean(axis=1)
