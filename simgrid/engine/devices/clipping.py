"""Turning what a controller returned into numbers within a range."""

import math
from typing import Any

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import kernel

_FLOAT = np.dtype(float)


class Nonsense(ValueError):
    """A setpoint that no clipping can mend."""


def clipped(name: str, asked: Any, lowest: Floats, highest: Floats) -> Floats:
    """A new array with the setpoint `name` cut to its range."""
    if type(asked) is np.ndarray and asked.dtype is _FLOAT and asked.shape == lowest.shape:
        values = asked.copy()
        if _clip(values, lowest, highest):  # the usual case, kept short
            return values
    try:
        values = np.array(asked)
    except ValueError:
        values = np.array(None)
    if values.dtype != np.float64:
        if values.dtype.kind not in "iuf":
            raise Nonsense(f"{name} must be real numbers, not {asked!r:.60}")
        values = values.astype(float)
    if values.ndim == 0:
        values = np.full(len(lowest), values)
    elif values.shape != lowest.shape:
        raise Nonsense(f"{name} has shape {values.shape}; give one number, or {len(lowest)}")
    if not _clip(values, lowest, highest):
        place = np.flatnonzero(~np.isfinite(values))[0]
        raise Nonsense(f"{name}[{place}] is {values[place]}")
    return values


@kernel
def _clip(values: Floats, lowest: Floats, highest: Floats) -> bool:
    """Clip in place. Returns whether all came out finite."""
    bad = 0
    for k in range(len(values)):
        value = lowest[k] if values[k] < lowest[k] else values[k]
        values[k] = highest[k] if value > highest[k] else value
        bad += not math.isfinite(values[k])
    return bad == 0
