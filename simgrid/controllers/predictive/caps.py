"""The caps that earlier controllers of a chain have set, and what a plan expects of them."""

import numpy as np

from simgrid._arrays import Floats
from simgrid.engine import Observation, Setup
from simgrid.kernels.compiling import kernel
from simgrid.opf.multi_period.horizon import Horizon

_ROUNDING_MW = 1e-9  # a smaller cut is no cap
_ALIKE = 0.99  # two shares, or two powers, whose ratio is above this count as the same


class EarlierCaps:
    """A cap is seen only while it binds, so a plant is expected to be capped as it was over the last day.

    Its in-feed is then min(share · available, ceiling). The share is the largest that it was left. The
    ceiling is the largest in-feed at which it was left less than that, unless it has also fed in more.
    An EV is expected to keep its present cap.
    """

    REMEMBERS = ("_day_mw", "ev_mw")

    def __init__(self, setup: Setup) -> None:
        self._setup, self._plants = setup, setup.grid.connections.renewables
        self._per_day = max(round(24 / setup.time.step_h), 1)
        # [available or allowed, interval of the day, plant]; empty until a cap is first seen.
        self._day_mw = np.zeros((2, 0, len(self._plants)))
        self.plant_mw: Floats | None = None  # what each may feed in now, if any is capped
        self.ev_mw = np.full(len(setup.ev_names), np.inf)  # what each may draw now

    def observe(self, observation: Observation) -> bool:
        """Note the present caps. Returns whether a plan made before would be wrong about them."""
        available_mw, allowed_mw = observation.available_mw, observation.renewable_set_p_mw
        is_same = allowed_mw.tobytes() == available_mw.tobytes()  # the usual case, and the quickest test
        is_capped = not is_same and (allowed_mw < available_mw - _ROUNDING_MW).any()
        self.plant_mw = allowed_mw if is_capped else None
        is_first = self.plant_mw is not None and not self._day_mw.size
        if is_first:
            self._day_mw = np.zeros((2, self._per_day, len(self._plants)))
        if self._day_mw.size:
            self._day_mw[:, observation.interval % self._per_day] = available_mw, allowed_mw
        if not len(self.ev_mw):
            return is_first
        evs, stored_h = observation.evs, self._setup.ev_charge_efficiency * self._setup.time.step_h
        drawn = evs.energy_mwh, evs.target_mwh, evs.highest_mw, observation.ev_p_mw
        return _note_ev_caps(*drawn, stored_h, self.ev_mw) or is_first

    @property
    def are_expected(self) -> bool:
        """Whether any plant was capped in the last day."""
        return self._day_mw.size > 0 and bool((self._day_mw[1] < self._day_mw[0] - _ROUNDING_MW).any())

    def expected(self, horizon: Horizon) -> Horizon:
        """The horizon with its plants' power cut to what the caps will leave."""
        if not self.are_expected:
            return horizon
        available_mw, allowed_mw = self._day_mw
        is_seen = available_mw > _ROUNDING_MW
        left = allowed_mw / np.where(is_seen, available_mw, np.inf)
        share = np.where(is_seen.any(axis=0), left.max(axis=0), 1.0)
        is_clipped = is_seen & (left < _ALIKE * share)
        ceiling_mw = (allowed_mw * is_clipped).max(axis=0)
        ceiling_mw[~is_clipped.any(axis=0) | (ceiling_mw < _ALIKE * allowed_mw.max(axis=0))] = np.inf
        capped_mw = np.minimum(share * horizon.available_mw, ceiling_mw)
        capped_mw[0] = horizon.available_mw[0] if self.plant_mw is None else self.plant_mw
        injection_mva = horizon.injection_mva.copy()
        injection_mva[:, self._plants] -= horizon.available_mw - capped_mw
        return horizon._replace(available_mw=capped_mw, injection_mva=injection_mva)


@kernel
def _note_ev_caps(
    energy_mwh: Floats, target_mwh: Floats, highest_mw: Floats, p_mw: Floats, stored_h: float, cap_mw: Floats
) -> bool:
    """An EV that draws less than it could and would is capped there. Returns whether any cap has changed.

    stored_h: the MWh that a MW stores in one interval.
    """
    has_changed = False
    for ev in range(len(cap_mw)):
        drawn_mw, wanted_mw = max(p_mw[ev], 0.0), (target_mwh[ev] - energy_mwh[ev]) / stored_h
        new_mw = drawn_mw if drawn_mw < min(wanted_mw, highest_mw[ev]) - _ROUNDING_MW else np.inf
        has_changed |= new_mw != cap_mw[ev]
        cap_mw[ev] = new_mw
    return has_changed
