"""What a rolling plan expects of the EVs that are connected, and when they surprise it."""

import math

import numpy as np

from simgrid._arrays import Bools, Floats
from simgrid.controllers.predictive.horizons import NO_STAYS, Stays
from simgrid.engine import Observation, Setup
from simgrid.opf.multi_period.stores import Stores

_IN_NEED_MWH = 1e-6


class ExpectedEvs:
    """An EV should be ready `margin_s` before its declared departure. After that it charges at once."""

    REMEMBERS = ("_times_s",)

    def __init__(self, setup: Setup, margin_s: float) -> None:
        self._setup, self._margin_s = setup, margin_s
        self._fleet = Stores.of(
            len(setup.ev_names),
            name=setup.ev_names,
            device=np.arange(len(setup.ev_names)),
            place=0,
            capacity_mwh=0.0,
            initial_mwh=0.0,
            charge_efficiency=setup.ev_charge_efficiency,
            discharge_efficiency=setup.ev_discharge_efficiency,
        )
        # Per EV that the plan in force knows: its arrival, when it should be ready, and when it says it goes.
        self._times_s = np.full((3, len(setup.ev_names)), np.nan)

    def note(self, observation: Observation) -> None:
        """A plan has been made for the EVs that are here."""
        evs = observation.evs
        times_s = evs.arrival_s, self._ready_s(observation), evs.declared_departure_s
        self._times_s = np.where(evs.connected, times_s, np.nan)

    def are_known(self, observation: Observation) -> Bools:
        """Per EV, whether the plan in force has its present stay."""
        return observation.evs.arrival_s == self._times_s[0]

    def surprise(self, observation: Observation) -> bool:
        """Whether an EV has come, has left early, or is still in need after its time."""
        if not self._times_s.size:
            return False
        evs, (arrival_s, ready_s, departure_s) = observation.evs, self._times_s
        now_s = observation.interval * self._setup.time.step_s
        is_late = (ready_s <= now_s) & (evs.energy_mwh < evs.target_mwh - _IN_NEED_MWH)
        return bool(
            np.where(evs.connected, (evs.arrival_s != arrival_s) | is_late, departure_s > now_s).any()
        )

    def last_interval(self, observation: Observation) -> int:
        """The interval at whose start all connected EVs should be ready; 0 if there are none."""
        last_s = self._ready_s(observation).max(where=observation.evs.connected, initial=0.0)
        return math.ceil(last_s / self._setup.time.step_s)

    def _ready_s(self, observation: Observation) -> Floats:
        """The margin before the declared departure, but no sooner than full power can reach the target.

        An EV that is past its declared departure is expected for the rest of this interval.
        """
        evs, step_s = observation.evs, self._setup.time.step_s
        start_s = observation.interval * step_s
        since_s, ready_s = np.maximum(evs.arrival_s, start_s), evs.declared_departure_s
        if self._margin_s:
            stored_mw = np.maximum(evs.max_charge_mw * self._setup.ev_charge_efficiency, 1e-12)
            earliest_s = since_s + np.maximum(3600 * (evs.target_mwh - evs.energy_mwh) / stored_mw, 0.0)
            early_s = (ready_s - self._margin_s) // step_s * step_s  # a setpoint lasts its whole interval
            ready_s = np.maximum(early_s, earliest_s)
            ready_s = np.minimum(np.maximum(ready_s, start_s + step_s), evs.declared_departure_s)
        return np.where(ready_s > since_s, ready_s, start_s + step_s)

    def stays(self, observation: Observation, end_s: float, cap_mw: Floats) -> Stays:
        """The EVs that are here, each drawing no more than its `cap_mw` in an interval like this one.

        One that stays beyond the horizon's `end_s` must get its share of energy within it.
        """
        setup, evs = self._setup, observation.evs
        ev = np.flatnonzero(evs.connected)
        if not len(ev):
            return NO_STAYS
        since_s = np.maximum(evs.arrival_s[ev], observation.interval * setup.time.step_s)
        ready_s = self._ready_s(observation)[ev]
        energy_mwh, target_mwh = evs.energy_mwh[ev], evs.target_mwh[ev]
        beyond = np.maximum((ready_s - end_s) / (ready_s - since_s), 0.0)
        stores = self._fleet.take(ev).changed(
            place=evs.wired[ev],
            capacity_mwh=np.maximum(evs.capacity_mwh[ev], energy_mwh),
            initial_mwh=energy_mwh,
            min_mwh=evs.min_mwh[ev] * (evs.max_discharge_mw[ev] > 0),
            target_mwh=target_mwh - beyond * np.maximum(target_mwh - energy_mwh, 0.0),
        )
        most_mw = np.minimum(evs.max_charge_mw[ev], cap_mw[ev] / np.maximum(evs.share[ev], 1e-9))
        return Stays(stores, since_s, ready_s, most_mw, evs.max_discharge_mw[ev])
