"""The kernels that plug EVs in, find the power that they can draw, and charge them."""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.kernels.compiling import direct, inner_kernel, kernel
from simgrid.kernels.references import by_reference


@by_reference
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
    wired: Ints  # its place in the power flow's input: its node, unless it is on single phases


@by_reference
class Stays(NamedTuple):
    """The sessions of a span as the kernels see them, in the order of their arrival."""

    ev: Ints
    node: Ints
    wired: Ints
    given: Floats  # [session, the columns in GIVEN]
    arrival_s: Floats
    departure_s: Floats
    by_departure: Ints  # the sessions in the order in which they end
    arrival_mwh: Floats
    departure_mwh: Floats  # NaN while the session is open
    nominal_mwh: Floats  # the energy on arrival, had the EV left its last session at its target


GIVEN = (
    "declared_departure_s",
    "target_mwh",
    "min_mwh",
    "capacity_mwh",
    "max_charge_mw",
    "max_discharge_mw",
    "trip_mwh",
)


@direct
@kernel
def plug(
    stays: Stays,
    evs: EvState,
    moves: tuple[int, int, int, int],
    supplied: Floats,
    start_s: float,
    step_s: float,
    efficiencies: tuple[float, float],
    on_arrival_mw: Floats,
) -> None:
    """Unplug EVs that left just as the interval began, plug in its arrivals, and find each EV's range.

    `moves` counts the sessions that have begun and that have ended, before this interval and with it.
    """
    arrived_before, left_before, arrived, left = moves
    for session in stays.by_departure[left_before:left]:
        if session < arrived_before and stays.departure_s[session] <= start_s:
            stays.departure_mwh[session] = evs.energy_mwh[stays.ev[session]]
            evs.connected[stays.ev[session]] = False
    for session in range(arrived_before, arrived):
        ev = stays.ev[session]
        is_new, last_target_mwh = evs.capacity_mwh[ev] == 0, evs.target_mwh[ev]
        evs.connected[ev], evs.node[ev] = True, stays.node[session]
        evs.arrival_s[ev], evs.wired[ev] = stays.arrival_s[session], stays.wired[session]
        (
            evs.declared_departure_s[ev],
            evs.target_mwh[ev],
            evs.min_mwh[ev],
            evs.capacity_mwh[ev],
            evs.max_charge_mw[ev],
            evs.max_discharge_mw[ev],
            trip_mwh,
        ) = stays.given[session]
        if math.isnan(stays.arrival_mwh[session]):
            if is_new:  # the run began after this EV's first session, so it is taken to have left charged
                evs.energy_mwh[ev] = last_target_mwh = evs.target_mwh[ev]
            stays.arrival_mwh[session] = max(0.0, evs.energy_mwh[ev] - trip_mwh)
            stays.nominal_mwh[session] = max(0.0, last_target_mwh - trip_mwh)
        evs.energy_mwh[ev] = stays.arrival_mwh[session]
    _find_range(evs, supplied, start_s, step_s, efficiencies, on_arrival_mw)


@inner_kernel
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
def charge(
    stays: Stays,
    evs: EvState,
    left_before: int,
    left: int,
    start_s: float,
    step_s: float,
    efficiencies: tuple[float, float],
    p_mw: Floats,
    trace_kw: Floats,
    trace_soc: Floats,
) -> float:
    """E ← E + Δt·(η_charge·p⁺ − p⁻ / η_discharge), then unplug those that left. Returns Σp.

    `p_mw` is cut in place for EVs that left earlier than they had declared.
    """
    leaving = stays.by_departure[left_before:left]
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
