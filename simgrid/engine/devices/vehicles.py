"""A fleet of EVs at their chargers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import simpy

from simgrid._arrays import Complexes, Floats
from simgrid.engine.devices.base import Device, Process, add_change, read_only
from simgrid.engine.devices.clipping import clipped
from simgrid.engine.devices.ev_physics import GIVEN, EvState, Stays, charge, plug
from simgrid.engine.setpoints import Applied
from simgrid.engine.span import SPAN_INTERVALS, Columns, Rows, Span, Trace, column_names, instants
from simgrid.scenario.model import Scenario, Sessions

_TICKS_PER_S = 1024  # times on a binary grid add up exactly, so no event slips into a neighbouring interval
_LOOK_BACK_S = 4 * 86_400  # for EVs that are connected when a late run begins: a long weekend
_KINDS = {"connected": bool, "node": np.int64, "wired": np.int64}  # the rest are floats


class Vehicles(Device):
    """EVs charge at full power up to their target unless they are told otherwise."""

    name = "evs"
    setpoints = ("ev_p_mw", "ev_q_mvar")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._fleet = fleet = scenario.fleet
        self.has_memory = self.acts_alone = fleet is not None
        self._names = column_names(fleet.names if fleet else [])
        count, size = len(self._names), min(SPAN_INTERVALS, scenario.time.intervals)
        self._state = EvState._make(np.zeros(count, _KINDS.get(field, float)) for field in EvState._fields)
        self.shown = EvState._make(map(read_only, self._state))
        self.on_arrival_mw = np.zeros(count)  # what each draws if no controller says otherwise
        self._at_rest, self._step_s = np.zeros(count), float(scenario.time.step_s)
        self._p_kw, self._soc = np.zeros((2, size, count), np.float32)
        self._q_kvar = np.zeros((size, count), np.float32) if scenario.ev_q_share else None
        self._reserve_soc: Floats | None = None  # per interval of the span
        self._open_sessions, self._open_nominal_mwh = Sessions.of(), np.zeros(0)
        if fleet:
            self._efficiencies = (float(fleet.charge_efficiency), float(fleet.discharge_efficiency))

    def start_at(self, span: Span) -> None:
        """Let the fleet charge on arrival through the days before, so that the right EVs are connected."""
        if not self._fleet:
            return
        first = max(0, span.first - _LOOK_BACK_S // self.scenario.time.step_s)
        for start in range(first, span.first, SPAN_INTERVALS):
            self._fetch(start, min(start + SPAN_INTERVALS, span.first), np.ones(len(span.dead)))
            for row, moved in enumerate(zip(self._arrived_by, self._left_by, strict=True)):
                self._handed_over = moved
                self.begin(row)
                self.finish(row, {})
            self.close(len(self._left_by))

    def open(self, span: Span) -> None:
        """Fetch the span's sessions. What EVs will draw isn't known ahead, so nothing is scheduled."""
        self._total_mw = span.zeros
        self.span = span
        if self._fleet:
            self._fetch(span.first, span.last, 1.0 - span.dead)
            if reserve := self.scenario.reserves.ev_soc:
                self._reserve_soc = reserve.values(span.shapes)[:, 0]

    def _fetch(self, first: int, last: int, supplied: np.ndarray) -> None:
        assert self._fleet
        new = self._fleet.arriving(first, last)
        times = ("arrival_s", "departure_s", "declared_departure_s")
        new = new.changed(**{key: np.floor(getattr(new, key) * _TICKS_PER_S) / _TICKS_PER_S for key in times})
        self._sessions = sessions = self._open_sessions.joined(new)  # those still open come first
        self._first, self._supplied, self._total_mw = first, supplied, np.zeros(last - first)
        self._stays = stays = Stays(
            ev=sessions.ev,
            node=sessions.node,
            wired=sessions.wired,
            given=np.column_stack([getattr(sessions, key) for key in GIVEN]),
            arrival_s=sessions.arrival_s,
            departure_s=sessions.departure_s,
            by_departure=np.argsort(sessions.departure_s, kind="stable"),
            arrival_mwh=sessions.arrival_mwh.copy(),
            departure_mwh=np.full(len(sessions), np.nan),
            nominal_mwh=np.r_[self._open_nominal_mwh, new.arrival_mwh],
        )
        # How many sessions have begun, and how many have ended, before each interval is over.
        ends_s, departure_s = (
            np.arange(first + 1, last + 1) * self._step_s,
            stays.departure_s[stays.by_departure],
        )
        arrived, left = np.searchsorted(stays.arrival_s, ends_s), np.searchsorted(departure_s, ends_s)
        self._arrived_by, self._left_by = arrived.tolist(), left.tolist()
        latest_s = np.maximum(np.r_[-1.0, stays.arrival_s][arrived], np.r_[-1.0, departure_s][left])
        self._last_move_s = np.where(latest_s >= ends_s - self._step_s, latest_s, -1.0).tolist()
        self._handed_over = self._taken_in = (len(self._open_sessions), 0)

    def process(self, env: simpy.Environment) -> Process | None:
        """The fleet's process. The devices learn of an arrival or a departure only from there."""
        return self._come_and_go(env, self._stays) if self._fleet else None

    def _come_and_go(self, env: simpy.Environment, stays: Stays) -> Process:
        """Hand over each interval's arrivals and departures together, when the last of them happens."""
        for at_s, arrived, left in zip(self._last_move_s, self._arrived_by, self._left_by, strict=True):
            if at_s >= 0:
                yield simpy.Timeout(env, at_s - env.now)
                if stays is not self._stays:  # the span was cut short, and the next one has taken over
                    return
                self._handed_over = arrived, left

    def begin(self, row: int) -> None:
        """Take in the interval's arrivals, and find what each EV can draw."""
        self._moves, self._taken_in = self._taken_in + self._handed_over, self._handed_over
        self._start_s = (self._first + row) * self._step_s
        plug(
            self._stays,
            self._state,
            self._moves,
            self._supplied,
            self._start_s,
            self._step_s,
            self._efficiencies,
            self.on_arrival_mw,
        )
        if self._reserve_soc is not None:
            evs = self._state
            spare_mwh = np.maximum(evs.energy_mwh - self._reserve_soc[row] * evs.capacity_mwh, 0.0)
            np.maximum(
                evs.lowest_mw, -spare_mwh * self._efficiencies[1] * 3600 / self._step_s, out=evs.lowest_mw
            )

    def clip(self, row: int, asked: Mapping[str, Any], applied: Applied) -> None:
        """The mean power that the charger, the declared time of the stay and the battery allow.

        Reactive power has a range of its own, which doesn't depend on the active power or on the battery.
        """
        evs = self._state
        if (p_mw := asked.get("ev_p_mw")) is not None:
            applied["ev_p_mw"] = clipped("ev_p_mw", p_mw, evs.lowest_mw, evs.highest_mw)
        if (q_mvar := asked.get("ev_q_mvar")) is not None:
            most_mvar = self.scenario.ev_q_share * evs.share * evs.max_charge_mw
            applied["ev_q_mvar"] = clipped("ev_q_mvar", q_mvar, -most_mvar, most_mvar)

    def inject(self, row: int, applied: Applied, injection_pu: Complexes) -> None:
        """Charging and reactive power are drawn from the grid."""
        p_mw = applied.get("ev_p_mw", self.on_arrival_mw)
        add_change(injection_pu, self._state.wired, p_mw, self._at_rest, -self.to_pu)
        if "ev_q_mvar" in applied:
            add_change(injection_pu, self._state.wired, applied["ev_q_mvar"], self._at_rest, -1j * self.to_pu)

    def finish(self, row: int, applied: Applied) -> None:
        """Charge. The applied power is cut in place for EVs that left earlier than they had declared."""
        if self._fleet:
            if self._q_kvar is not None:
                self._q_kvar[row] = 1e3 * self._while_present(applied.get("ev_q_mvar", self._at_rest))
            self._total_mw[row] = charge(
                self._stays,
                self._state,
                self._moves[1],
                self._moves[3],
                self._start_s,
                self._step_s,
                self._efficiencies,
                applied.get("ev_p_mw", self.on_arrival_mw),
                self._p_kw[row],
                self._soc[row],
            )

    def _while_present(self, q_mvar: Floats) -> Floats:
        """Cut reactive power in place for EVs that leave early, as `charge` does with the active power."""
        stays, evs = self._stays, self._state
        leaving = stays.by_departure[self._moves[1] : self._moves[3]]
        leaving = leaving[np.isnan(stays.departure_mwh[leaving]) & (evs.share[stays.ev[leaving]] > 0)]
        ev = stays.ev[leaving]
        there_s = stays.departure_s[leaving] - np.maximum(evs.arrival_s[ev], self._start_s)
        q_mvar[ev] *= np.minimum(1.0, there_s / self._step_s / evs.share[ev])
        return q_mvar

    def short_mwh(self) -> float:
        """What the sessions that ended in the interval just finished lack of their targets."""
        if not self._fleet or self._moves[1] == self._moves[3]:
            return 0.0
        ended = self._stays.by_departure[self._moves[1] : self._moves[3]]
        return float((self._sessions.target_mwh[ended] - self._stays.departure_mwh[ended]).clip(0).sum())

    def close(self, count: int) -> dict[str, Columns]:
        """Carry open sessions over, and return the table `sessions` with those that have ended."""
        if not self._fleet:
            return {}
        stays, begun = self._stays, np.arange(len(self._sessions)) < self._taken_in[0]
        still_open = begun & np.isnan(stays.departure_mwh)
        if self._first + count == self.scenario.time.intervals:
            stays.departure_mwh[still_open] = self._state.energy_mwh[stays.ev[still_open]]
            still_open[:] = False
        sessions, over = self._sessions.changed(arrival_mwh=stays.arrival_mwh), begun & ~still_open
        self._open_sessions, self._open_nominal_mwh = sessions.take(still_open), stays.nominal_mwh[still_open]
        return {
            "sessions": self._account(sessions.take(over), stays.nominal_mwh[over], stays.departure_mwh[over])
        }

    def _account(self, sessions: Sessions, nominal_mwh: np.ndarray, departure_mwh: np.ndarray) -> Columns:
        """A session requests what it would need had the EV last left at its target.

        So a request doesn't depend on the controller, and a shortfall counts once: as unmet where it
        arises, and as negative unmet energy where it is made up.
        """
        timeline, bus = (
            self.scenario.time,
            [name.removeprefix("bus ") for name in self.scenario.grid.node_names],
        )
        requested_mwh = (sessions.target_mwh - nominal_mwh).clip(0)
        delivered_mwh = departure_mwh - sessions.arrival_mwh
        above_mwh = (departure_mwh - nominal_mwh - requested_mwh).clip(0)
        return {
            "ev": np.array(self._names, object)[sessions.ev],
            "bus": np.array(bus, object)[sessions.node],
            "arrival": instants(timeline, sessions.arrival_s),
            "departure": instants(timeline, sessions.departure_s),
            "declared_departure": instants(timeline, sessions.declared_departure_s),
            "requested_kwh": 1e3 * requested_mwh,
            "delivered_kwh": 1e3 * delivered_mwh,
            "unmet_kwh": 1e3 * (requested_mwh - delivered_mwh),
            "short_kwh": 1e3 * (sessions.target_mwh - departure_mwh).clip(0),
            "surplus_kwh": 1e3 * (above_mwh - (sessions.arrival_mwh - nominal_mwh).clip(0)),
        }

    def totals(self, rows: Rows) -> dict[str, Any]:
        """The fleet's net charging."""
        return {"ev_mw": self._total_mw[rows]}

    def traces(self, count: int) -> dict[str, Trace]:
        """Power in kW, the state of charge at each interval's end, and any reactive power in kvar."""
        if "evs" not in self.scenario.traces:
            return {}
        time = self.span.time[:count]
        values = {"ev_power": self._p_kw, "ev_soc": self._soc, "ev_reactive": self._q_kvar}
        return {
            name: Trace(self._names, time, trace[:count].T)
            for name, trace in values.items()
            if trace is not None
        }

    def save(self) -> dict[str, np.ndarray]:
        """Each EV's state, and the sessions that are open."""
        sessions = {f"session.{key}": values for key, values in self._open_sessions.columns().items()}
        return self._state._asdict() | sessions | {"nominal_mwh": self._open_nominal_mwh}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Put the EVs and their sessions back."""
        for key, values in self._state._asdict().items():
            values[:] = saved[key]
        columns = {key: saved[f"session.{key}"] for key in self._open_sessions.columns()}
        self._open_sessions = Sessions.of(len(columns["ev"]), **columns)
        self._open_nominal_mwh = saved["nominal_mwh"]
