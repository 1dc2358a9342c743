"""Stationary batteries that controllers dispatch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.engine.devices.base import Device, add_change, read_only
from simgrid.engine.devices.clipping import clipped
from simgrid.engine.setpoints import Applied
from simgrid.engine.span import Rows, Span, Trace, column_names
from simgrid.kernels.compiling import kernel
from simgrid.scenario.model import Scenario


class BatteryState(NamedTuple):
    """The batteries at the start of an interval. Their fixed data are in `Setup.batteries`."""

    energy_mwh: Floats
    lowest_mw: Floats  # the power that is possible in this interval; charging is positive
    highest_mw: Floats
    max_q_mvar: Floats


class Batteries(Device):
    """Batteries rest unless they are told otherwise, and keep to their ratings and their energy range."""

    name = "batteries"
    setpoints = ("battery_p_mw", "battery_q_mvar")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        table, step_h = scenario.batteries, scenario.time.step_h
        self._table, self._names, self.has_memory = table, column_names(table.name), len(table) > 0
        self._state = BatteryState(table.initial_mwh.copy(), *np.zeros((3, len(table))))
        self.shown = BatteryState._make(map(read_only, self._state))
        self._at_rest, self._each = np.zeros(len(table)), np.ones(len(table))
        self._connection = table.wired
        self._taken_per_mw = step_h / table.discharge_efficiency
        kept = (1 - table.self_discharge_per_h) ** step_h
        self._fixed = np.array(
            [kept, table.min_mwh, table.capacity_mwh, table.charge_efficiency * step_h, self._taken_per_mw]
        )

    def open(self, span: Span) -> None:
        """Set the ratings of each interval of the span, and clear its traces."""
        self.span, table = span, self._table
        if not self.has_memory:
            return
        ratings = np.array([table.max_charge_mw, table.max_discharge_mw, table.max_q_mvar])
        self._ratings = np.tile(ratings * ~span.dead[table.node], (span.count, 1, 1))
        for rule in self.scenario.restrictions:
            rows = slice(max(rule.first - span.first, 0), max(rule.last - span.first, 0))
            for which in np.flatnonzero([rule.no_charge, rule.no_discharge, rule.no_reactive]):
                self._ratings[rows, which, rule.batteries] = 0.0
        self._least_mwh = None
        if reserve := self.scenario.reserves.battery_soc:
            self._least_mwh = np.maximum(table.min_mwh, reserve.values(span.shapes) * table.capacity_mwh)
        self._p_mw, self._q_mvar = np.zeros((2, span.count, len(table)))
        energy_mwh = np.tile(self._state.energy_mwh, (span.count + 1, 1))
        self._start_mwh, self._end_mwh = energy_mwh[:-1], energy_mwh[1:]

    def begin(self, row: int) -> None:
        """Find the power that is possible in this interval."""
        if self._least_mwh is not None:
            self._fixed[1] = self._least_mwh[row]
        _find_range(self._fixed, self._ratings[row], *self._state)

    def clip(self, row: int, asked: Mapping[str, Any], applied: Applied) -> None:
        """Active and reactive power each have a range of their own."""
        state = self._state
        if (p_mw := asked.get("battery_p_mw")) is not None:
            applied["battery_p_mw"] = clipped("battery_p_mw", p_mw, state.lowest_mw, state.highest_mw)
        if (q_mvar := asked.get("battery_q_mvar")) is not None:
            applied["battery_q_mvar"] = clipped("battery_q_mvar", q_mvar, -state.max_q_mvar, state.max_q_mvar)

    def inject(self, row: int, applied: Applied, injection_pu: Complexes) -> None:
        """Charging and reactive power are drawn from the grid."""
        for name, to_pu in (("battery_p_mw", -self.to_pu), ("battery_q_mvar", -1j * self.to_pu)):
            if name in applied:
                add_change(injection_pu, self._connection, applied[name], self._at_rest, to_pu)

    def finish(self, row: int, applied: Applied) -> None:
        """Move the stored energy."""
        if not self.has_memory:
            return
        if "battery_p_mw" in applied:
            self._p_mw[row] = applied["battery_p_mw"]
        if "battery_q_mvar" in applied:
            self._q_mvar[row] = applied["battery_q_mvar"]
        _store(self._fixed, self._p_mw[row], self._state.energy_mwh)
        self._end_mwh[row] = self._state.energy_mwh

    def totals(self, rows: Rows) -> dict[str, Any]:
        """Net charging, the energy taken out of the cells, and what is stored before and after."""
        if not self.has_memory:
            keys = "battery_mw", "battery_drawn_mwh", "stored_start_mwh", "stored_end_mwh"
            return dict.fromkeys(keys, self.span.zeros[rows])
        p_mw = self._p_mw[rows]
        return {
            "battery_mw": p_mw @ self._each,
            "battery_drawn_mwh": np.maximum(-p_mw, 0) @ self._taken_per_mw,
            "stored_start_mwh": self._start_mwh[rows] @ self._each,
            "stored_end_mwh": self._end_mwh[rows] @ self._each,
        }

    def traces(self, count: int) -> dict[str, Trace]:
        """Power in MW, reactive power in Mvar, and the state of charge at each interval's end."""
        if "batteries" not in self.scenario.traces or not self.has_memory:
            return {}
        soc = self._end_mwh / self._table.capacity_mwh.clip(1e-300)
        values = {"battery_power": self._p_mw, "battery_reactive": self._q_mvar, "battery_soc": soc}
        time = self.span.time[:count]
        return {name: Trace(self._names, time, trace[:count].T) for name, trace in values.items()}

    def save(self) -> dict[str, np.ndarray]:
        """The stored energy."""
        return {"energy_mwh": self._state.energy_mwh}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Put the stored energy back."""
        self._state.energy_mwh[:] = saved["energy_mwh"]


@kernel
def _find_range(
    fixed: Floats, ratings: Floats, energy_mwh: Floats, lowest_mw: Floats, highest_mw: Floats, q_mvar: Floats
) -> None:
    """The power that keeps both the ratings and min ≤ E ≤ capacity."""
    for k in range(len(energy_mwh)):
        kept, min_mwh, capacity_mwh, stored_per_mw, taken_per_mw = fixed[:, k]
        left_mwh = kept * energy_mwh[k]
        highest_mw[k] = max(0.0, min(ratings[0, k], (capacity_mwh - left_mwh) / stored_per_mw))
        lowest_mw[k] = -max(0.0, min(ratings[1, k], (left_mwh - min_mwh) / taken_per_mw))
        q_mvar[k] = ratings[2, k]


@kernel
def _store(fixed: Floats, p_mw: Floats, energy_mwh: Floats) -> None:
    """E ← (1 − self-discharge)^Δt·E + Δt·(η_charge·p⁺ − p⁻ / η_discharge)."""
    for k in range(len(energy_mwh)):
        kept, _, _, stored_per_mw, taken_per_mw = fixed[:, k]
        energy_mwh[k] = kept * energy_mwh[k] + p_mw[k] * (stored_per_mw if p_mw[k] > 0 else taken_per_mw)
