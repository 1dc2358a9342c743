"""The curves that inverters follow on their own: Q(V), P(V) and cos φ(P)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Bools, Floats


class Curve(NamedTuple):
    """Straight lines through corners, flat beyond the outer ones. Both arrays are [plant, corner].

    A plant whose row of `y` is NaN doesn't follow the curve.
    """

    x: Floats
    y: Floats

    @classmethod
    def of(cls, x: ArrayLike, y: ArrayLike) -> "Curve":
        """From arrays that broadcast to [plant, corner], with x rising along each row."""
        x, y = (np.array(part, float) for part in np.broadcast_arrays(x, y))
        if x.ndim != 2 or (np.diff(x) < 0).any():
            raise ValueError("a curve needs corners as [plant, corner], with x rising along each row")
        return cls(x, y)

    @property
    def followed(self) -> Bools:
        """Per plant, whether it follows this curve."""
        return ~np.isnan(self.y[:, 0])


@dataclass(frozen=True, eq=False)
class Curves:
    """What the plants' inverters do with their setpoints. Make it once per run, since it selects a solver.

    A plant's voltage is the mean over its terminals, in pu. A curve for reactive power takes the place of
    the reactive setpoint; where a plant has both, Q(V) counts.
    """

    volt_var: Curve | None = None  # injected Mvar by voltage in pu
    volt_watt: Curve | None = None  # the cap on active power in MW, by voltage in pu
    cos_phi: Curve | None = None  # the power factor by active power in MW; under-excited
    reactive_first: ArrayLike = False  # per plant: at the inverter's rating, active power gives way

    def sets_q(self, count: int) -> Bools:
        """For each of `count` plants, whether a curve decides its reactive power."""
        masks = [curve.followed for curve in (self.volt_var, self.cos_phi) if curve is not None]
        return np.any([np.zeros(count, bool), *masks], axis=0)

    def over(self, earlier: "Curves | None") -> "Curves":
        """These curves, and for each plant the earlier ones for the power that these leave alone."""
        return self if earlier is None or earlier is self else _combined(self, earlier)


@lru_cache(64)
def _combined(later: Curves, earlier: Curves) -> Curves:
    """Cached, so that a chain gives the same object, and with it the same solver, in every interval."""
    given = [curve for curve in (later.volt_var, later.volt_watt, later.cos_phi) if curve is not None]
    if not given:
        return earlier
    count = len(given[0].x)
    sets_q = later.sets_q(count)
    sets_p = np.zeros(count, bool) if later.volt_watt is None else later.volt_watt.followed
    return Curves(
        volt_var=_pick(sets_q, later.volt_var, earlier.volt_var),
        volt_watt=_pick(sets_p, later.volt_watt, earlier.volt_watt),
        cos_phi=_pick(sets_q, later.cos_phi, earlier.cos_phi),
        reactive_first=np.where(sets_q, later.reactive_first, earlier.reactive_first),
    )


def _pick(takes_later: Bools, later: Curve | None, earlier: Curve | None) -> Curve | None:
    if earlier is None:
        return later
    later = later or Curve(earlier.x, np.full_like(earlier.y, np.nan))
    corners = max(later.x.shape[1], earlier.x.shape[1])

    def padded(values: Floats) -> Floats:
        return np.pad(values, ((0, 0), (0, corners - values.shape[1])), "edge")

    return Curve._make(
        np.where(takes_later[:, None], padded(new), padded(old))
        for new, old in zip(later, earlier, strict=True)
    )
