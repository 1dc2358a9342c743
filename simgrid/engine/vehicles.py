"""The physics of EVs at their chargers."""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.kernels.compiling import direct, kernel
from simgrid.scenario.model import Fleet, Sessions

_TICKS_PER_S = 1024  # times on a binary grid add up exactly, so no event slips into a neighbouring interval


class EvState(NamedTuple):
    """One entry per EV of the fleet. For one that isn't connected, power is 0 and the rest is stale."""

    connected: Bools  # for some part of this interval
    node: Ints
    arrival_s: Floats  # from the run's start
    declared_departure_s: Floats
    share: Floats  # of this interval, going by the declared departure
    energy_mwh: Floats  # at the start of the interval, or on arrival
    target_mwh: Floats
    min_mwh: Floats
    capacity_mwh: Floats
    max_charge_mw: Floats
    max_discharge_mw: Floats
    lowest_mw: Floats  # the mean power that is possible in this interval; charging is positive
    highest_mw: Floats


class _Stays(NamedTuple):
    """The sessions of a span as the kernels see them."""

    ev: Ints
    node: Ints
    given: Floats  # [session, the columns in _GIVEN]
    arrival_s: Floats
    departure_s: Floats
    arrived: Bools  # once the EV's process says so
    arrival_mwh: Floats
    departure_mwh: Floats  # NaN while the session is open


_GIVEN = (
    "declared_departure_s",
    "target_mwh",
    "min_mwh",
    "capacity_mwh",
    "max_charge_mw",
    "max_discharge_mw",
    "trip_mwh",
)


class Vehicles:
    """Steps a fleet through a span of intervals."""

    def __init__(self, fleet: Fleet, step_s: int, span_intervals: int) -> None:
        self.fleet, self._step_s = fleet, float(step_s)
        count = len(fleet.names)
        self.state = EvState(np.zeros(count, bool), np.zeros(count, np.int64), *np.zeros((11, count)))
        self.on_arrival_mw = np.zeros(count)  # what each draws if no controller says otherwise
        self.p_kw, self.soc = np.zeros((2, span_intervals, count), np.float32)
        self.total_mw = np.zeros(span_intervals)
        self.open_sessions = Sessions.of()
        self._efficiencies = (float(fleet.charge_efficiency), float(fleet.discharge_efficiency))

    def open(self, first: int, last: int, dead: Bools) -> None:
        """Fetch the span's sessions. Those still open from the span before come first."""
        new = self.fleet.arriving(first, last)
        times = ("arrival_s", "departure_s", "declared_departure_s")
        new = new.changed(**{key: np.floor(getattr(new, key) * _TICKS_PER_S) / _TICKS_PER_S for key in times})
        self.sessions = sessions = self.open_sessions.joined(new)
        self.carried = self._admitted = len(self.open_sessions)
        self._first, self._supplied = first, np.where(dead, 0.0, 1.0)
        self.stays = _Stays(
            ev=sessions.ev,
            node=sessions.node,
            given=np.column_stack([getattr(sessions, key) for key in _GIVEN]),
            arrival_s=sessions.arrival_s,
            departure_s=sessions.departure_s,
            arrived=np.zeros(len(sessions), bool),
            arrival_mwh=sessions.arrival_mwh.copy(),
            departure_mwh=np.full(len(sessions), np.nan),
        )
        self.moves: list[int] = []  # of the interval under way: 2·session on arrival, one more on leaving

    def begin(self, row: int) -> None:
        """Take in the interval's arrivals, and find what each EV can draw."""
        start_s = (self._first + row) * self._step_s
        moves = np.array(self.moves, np.int64)
        self.moves.clear()
        self._admitted, leaving = _admit(self.stays, self.state, moves, self._admitted, start_s)
        self._leaving = moves[:leaving]
        _find_range(self.state, self._supplied, start_s, self._step_s, self._efficiencies, self.on_arrival_mw)

    def finish(self, row: int, p_mw: Floats) -> None:
        """Charge with `p_mw`, which is cut in place for EVs that left earlier than they had declared."""
        start_s = (self._first + row) * self._step_s
        traces = self.p_kw[row], self.soc[row]
        self.total_mw[row] = _charge(
            self.stays, self.state, self._leaving, start_s, self._step_s, self._efficiencies, p_mw, *traces
        )

    def close(self, run_ends: bool) -> tuple[Sessions, Floats]:
        """The sessions that are over, with their energy on arrival filled in, and what they left with."""
        stays, admitted = self.stays, np.arange(len(self.sessions)) < self._admitted
        still_open = admitted & np.isnan(stays.departure_mwh)
        if run_ends:
            stays.departure_mwh[still_open] = self.state.energy_mwh[stays.ev[still_open]]
            still_open[:] = False
        sessions, over = self.sessions.changed(arrival_mwh=stays.arrival_mwh), admitted & ~still_open
        self.open_sessions = sessions.take(still_open)
        return sessions.take(over), stays.departure_mwh[over]


@direct
@kernel
def _admit(stays: _Stays, evs: EvState, moves: Ints, admitted: int, start_s: float) -> tuple[int, int]:
    """Unplug EVs that left just as the interval began, then plug in its arrivals.

    Returns how many sessions have begun, and how many end in the interval. `moves` then starts with those.
    """
    leaving = 0
    for move in moves:
        session = move // 2
        if move % 2 == 0:
            stays.arrived[session] = True
            continue
        moves[leaving], leaving = session, leaving + 1
        if session < admitted and stays.departure_s[session] <= start_s:
            stays.departure_mwh[session] = evs.energy_mwh[stays.ev[session]]
            evs.connected[stays.ev[session]] = False
    while admitted < len(stays.ev) and stays.arrived[admitted]:
        ev = stays.ev[admitted]
        evs.connected[ev], evs.node[ev] = True, stays.node[admitted]
        evs.arrival_s[ev] = stays.arrival_s[admitted]
        (
            evs.declared_departure_s[ev],
            evs.target_mwh[ev],
            evs.min_mwh[ev],
            evs.capacity_mwh[ev],
            evs.max_charge_mw[ev],
            evs.max_discharge_mw[ev],
            trip_mwh,
        ) = stays.given[admitted]
        if math.isnan(stays.arrival_mwh[admitted]):
            stays.arrival_mwh[admitted] = max(0.0, evs.energy_mwh[ev] - trip_mwh)
        evs.energy_mwh[ev] = stays.arrival_mwh[admitted]
        admitted += 1
    return admitted, leaving


@direct
@kernel
def _find_range(
    evs: EvState,
    supplied: Floats,
    start_s: float,
    step_s: float,
    efficiencies: tuple[float, float],
    on_arrival_mw: Floats,
) -> None:
    """The mean power that the charger, the time connected and the battery allow."""
    end_s, step_h = start_s + step_s, step_s / 3600
    for ev in range(len(on_arrival_mw)):
        since_s, declared_s = max(evs.arrival_s[ev], start_s), evs.declared_departure_s[ev]
        # An EV that is still here after its declared departure is expected to stay.
        until_s = min(declared_s, end_s) if declared_s > since_s else end_s
        evs.share[ev] = evs.connected[ev] * (until_s - since_s) / step_s
    for ev in range(len(on_arrival_mw)):
        evs.share[ev] *= supplied[np.uint64(evs.node[ev])]
    charge_per_mwh, discharge_per_mwh = 1 / (efficiencies[0] * step_h), efficiencies[1] / step_h
    for ev in range(len(on_arrival_mw)):
        room_mw = (evs.capacity_mwh[ev] - evs.energy_mwh[ev]) * charge_per_mwh
        evs.highest_mw[ev] = max(0.0, min(evs.share[ev] * evs.max_charge_mw[ev], room_mw))
    for ev in range(len(on_arrival_mw)):
        spare_mw = (evs.energy_mwh[ev] - evs.min_mwh[ev]) * discharge_per_mwh
        evs.lowest_mw[ev] = -max(0.0, min(evs.share[ev] * evs.max_discharge_mw[ev], spare_mw))
    for ev in range(len(on_arrival_mw)):
        wanted_mw = (evs.target_mwh[ev] - evs.energy_mwh[ev]) * charge_per_mwh
        on_arrival_mw[ev] = max(0.0, min(evs.highest_mw[ev], wanted_mw))


@direct
@kernel
def _charge(
    stays: _Stays,
    evs: EvState,
    leaving: Ints,
    start_s: float,
    step_s: float,
    efficiencies: tuple[float, float],
    p_mw: Floats,
    trace_kw: Floats,
    trace_soc: Floats,
) -> float:
    """E ← E + Δt·(η_charge·p⁺ − p⁻ / η_discharge), then unplug those that left. Returns Σp."""
    for session in leaving:
        ev = stays.ev[session]
        if math.isnan(stays.departure_mwh[session]) and evs.share[ev] > 0:
            true_share = (stays.departure_s[session] - max(evs.arrival_s[ev], start_s)) / step_s
            p_mw[ev] *= min(1.0, true_share / evs.share[ev])
    stored_per_mw, taken_per_mw = efficiencies[0] * step_s / 3600, step_s / 3600 / efficiencies[1]
    total_mw = 0.0
    for ev in range(len(p_mw)):
        evs.energy_mwh[ev] += p_mw[ev] * (stored_per_mw if p_mw[ev] > 0 else taken_per_mw)
        total_mw += p_mw[ev]
        trace_kw[ev] = 1e3 * p_mw[ev]
    for ev in range(len(p_mw)):
        soc = evs.energy_mwh[ev] / evs.capacity_mwh[ev] if evs.capacity_mwh[ev] > 0 else 1.0
        trace_soc[ev] = soc if evs.connected[ev] else np.nan
    for session in leaving:
        if math.isnan(stays.departure_mwh[session]):
            stays.departure_mwh[session] = evs.energy_mwh[stays.ev[session]]
            evs.connected[stays.ev[session]] = False
    return total_mw
