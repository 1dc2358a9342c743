"""What a rolling plan expects of the EVs that are connected, and when they surprise it."""

import math

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.controllers.predictive.horizons import NO_STAYS, Stays
from simgrid.engine import EvState, Observation, Setup
from simgrid.kernels.compiling import kernel
from simgrid.opf.multi_period.stores import Stores

_IN_NEED_MWH = 1e-6  # a Wh short of the target is more than rounding
_ARRIVAL, _READY, _DEPARTURE = range(3)  # the rows of the EVs' times


class ExpectedEvs:
    """An EV should be ready `margin_s` before its declared departure. After that it charges at once."""

    REMEMBERS = ("_times_s",)

    def __init__(self, setup: Setup, margin_s: float) -> None:
        self._setup, self._margin_s = setup, float(margin_s)
        # Per EV that the plan in force knows: its arrival, when it should be ready, and when it says it goes.
        self._times_s = np.full((3, len(setup.ev_names)), np.nan)
        # The same for those that are here, and the last of their times to be ready; see `look`.
        self._seen_s, self._last_s = self._times_s, 0.0

    def look(self, observation: Observation) -> None:
        """Work out when the EVs that are here should be ready, for a plan that is about to be made."""
        if self._times_s.size:
            setup, self._seen_s = self._setup, np.empty(self._times_s.shape)
            clock_s = (
                float(observation.interval * setup.time.step_s),
                float(setup.time.step_s),
                self._margin_s,
            )
            self._last_s = _find_times(
                observation.evs, clock_s, float(setup.ev_charge_efficiency), self._seen_s
            )

    def note(self) -> None:
        """That plan has been made."""
        self._times_s = self._seen_s

    def are_known(self, observation: Observation) -> Bools:
        """Per EV, whether the plan in force has its present stay."""
        return observation.evs.arrival_s == self._times_s[0]

    def surprise(self, observation: Observation) -> bool:
        """Whether an EV has come, has left early, or is still in need after its time."""
        if not self._times_s.size:
            return False
        evs, now_s = observation.evs, float(observation.interval * self._setup.time.step_s)
        return _is_surprise(
            evs.connected, evs.arrival_s, evs.energy_mwh, evs.target_mwh, self._times_s, now_s
        )

    @property
    def last_interval(self) -> int:
        """The interval at whose start all EVs of the last `look` should be ready; 0 if there are none."""
        return math.ceil(self._last_s / self._setup.time.step_s)

    def stays(self, observation: Observation, end_s: float, cap_mw: Floats) -> Stays:
        """The EVs of the last `look`, each drawing no more than its `cap_mw` in an interval like this one.

        One that stays beyond the horizon's `end_s` must get its share of energy within it.
        """
        if not self._last_s:
            return NO_STAYS
        setup, evs = self._setup, observation.evs
        ev = evs.connected.nonzero()[0]
        table, span_s = (
            np.zeros((12, len(ev))),
            (float(observation.interval * setup.time.step_s), float(end_s)),
        )
        _describe(evs, ev, self._seen_s[_READY], span_s, cap_mw, table)
        table[9], table[10], table[11] = setup.ev_charge_efficiency, setup.ev_discharge_efficiency, np.inf
        stores = Stores(
            name=setup.ev_names[ev],
            device=ev,
            place=evs.wired[ev],
            previous=np.full(len(ev), -1),
            capacity_mwh=table[4],
            initial_mwh=table[5],
            min_mwh=table[6],
            target_mwh=table[7],
            value_per_mwh=table[8],
            self_discharge_per_h=table[8],
            charge_efficiency=table[9],
            discharge_efficiency=table[10],
            shortfall_per_mwh=table[11],
        )
        return Stays(stores, table[0], table[1], table[2], table[3])


@kernel
def _is_surprise(
    connected: Bools, arrival_s: Floats, energy_mwh: Floats, target_mwh: Floats, times_s: Floats, now_s: float
) -> bool:
    """See `ExpectedEvs.surprise`."""
    for ev in range(len(connected)):
        if not connected[ev]:
            if times_s[_DEPARTURE, ev] > now_s:
                return True
        elif arrival_s[ev] != times_s[_ARRIVAL, ev] or (
            times_s[_READY, ev] <= now_s and energy_mwh[ev] < target_mwh[ev] - _IN_NEED_MWH
        ):
            return True
    return False


@kernel
def _find_times(
    evs: EvState, clock_s: tuple[float, float, float], efficiency: float, times_s: Floats
) -> float:
    """Fill in the times of the EVs that are here, and NaN for the others. Returns when the last is ready.

    That is the margin before the declared departure, but no sooner than full power can reach the target.
    An EV that is past its declared departure is expected for the rest of this interval.
    clock_s: this interval's start, its length, and the margin.
    """
    (start_s, step_s, margin_s), last_s = clock_s, 0.0
    times_s[:] = np.nan
    for ev in range(len(evs.connected)):
        if evs.connected[ev]:
            since_s, departure_s = max(evs.arrival_s[ev], start_s), evs.declared_departure_s[ev]
            ready_s = departure_s
            if margin_s:
                needed_h = (evs.target_mwh[ev] - evs.energy_mwh[ev]) / max(
                    evs.max_charge_mw[ev] * efficiency, 1e-12
                )
                early_s = (departure_s - margin_s) // step_s * step_s  # a setpoint lasts its whole interval
                ready_s = min(
                    max(early_s, since_s + 3600 * max(needed_h, 0.0), start_s + step_s), departure_s
                )
            ready_s = ready_s if ready_s > since_s else start_s + step_s
            times_s[_ARRIVAL, ev], times_s[_READY, ev], times_s[_DEPARTURE, ev] = (
                evs.arrival_s[ev],
                ready_s,
                departure_s,
            )
            last_s = max(last_s, ready_s)
    return last_s


@kernel
def _describe(
    evs: EvState, here: Ints, ready_s: Floats, span_s: tuple[float, float], cap_mw: Floats, table: Floats
) -> None:
    """Fill a column per EV that is `here`, for a horizon from span_s[0] to span_s[1].

    The rows are the four arrays of `Stays`, then the capacity and the initial, least and target energy.
    """
    for k in range(len(here)):
        ev = here[k]
        since_s, energy_mwh = max(evs.arrival_s[ev], span_s[0]), evs.energy_mwh[ev]
        beyond = max((ready_s[ev] - span_s[1]) / (ready_s[ev] - since_s), 0.0)
        table[0, k], table[1, k] = since_s, ready_s[ev]
        table[2, k] = min(evs.max_charge_mw[ev], cap_mw[ev] / max(evs.share[ev], 1e-9))
        table[3, k] = evs.max_discharge_mw[ev]
        table[4, k], table[5, k] = max(evs.capacity_mwh[ev], energy_mwh), energy_mwh
        table[6, k] = evs.min_mwh[ev] if evs.max_discharge_mw[ev] > 0 else 0.0
        table[7, k] = evs.target_mwh[ev] - beyond * max(evs.target_mwh[ev] - energy_mwh, 0.0)
