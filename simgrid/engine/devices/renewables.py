"""PV, wind and other plants that can be curtailed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.engine.devices.base import Device, add_change, read_only
from simgrid.engine.devices.clipping import Nonsense, clipped
from simgrid.engine.injections import total_mw
from simgrid.engine.setpoints import Applied
from simgrid.engine.span import SPAN_INTERVALS, Rows, Span, Trace, column_names
from simgrid.grid.curves import Curves
from simgrid.kernels.compiling import kernel
from simgrid.powerflow.solver import Solver
from simgrid.scenario.model import Scenario


class Renewables(Device):
    """Plants feed in what is available unless they are curtailed, within their inverter's rating."""

    name = "renewables"
    setpoints = ("renewable_p_mw", "renewable_q_mvar", "renewable_curves")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._table = table = scenario.grid.renewables
        self._names, self._none, self._each = (
            column_names(table.name),
            np.zeros(len(table)),
            np.ones(len(table)),
        )
        size = min(SPAN_INTERVALS, scenario.time.intervals)
        self._available_mw, self._curtailed_mw = np.zeros((2, size, len(table)))
        self.available_mw = read_only(self._available_mw)  # [row, plant]
        self._curtailed_trace_mw = np.zeros((len(table), size), np.float32)
        self._q_mvar = np.zeros((size, len(table)), np.float32)
        self._is_curtailed, self._has_q = np.zeros((2, size), bool)  # rows in which a controller had a say
        self._connection = scenario.grid.connections.renewables

    def open(self, span: Span) -> None:
        """Find what is available. A plant in a dead island has nothing."""
        self.span, series = span, span.injections.renewable_p_mw
        supplied = ~span.dead[self._table.node]
        _fill_available(series.shape, series.factor * supplied, span.shapes, self._available_mw)
        self._total_mw = self._available_mw[: span.count] @ self._each
        self._own_consumption_mw = (self._total_mw - total_mw(series, supplied, span.shapes)).clip(0)
        self._price_per_mwh = span.truth.curtailment_price_per_mwh
        self._curtailed_mw[self._is_curtailed] = 0
        self._is_curtailed[:] = self._has_q[:] = False

    def scheduled_q_mvar(self, row: int) -> Floats:
        """Per plant, the reactive power of its profile."""
        return self.span.injections.renewable_q_mvar.values(self.span.shapes[row])

    def clip(self, row: int, asked: Mapping[str, Any], applied: Applied) -> None:
        """0 ≤ P ≤ available, and then P² + Q² ≤ the inverter's rating squared."""
        if (curves := asked.get("renewable_curves")) is not None:
            applied["renewable_curves"] = self._checked(curves).over(applied.get("renewable_curves"))
        available_mw = self._available_mw[row]
        if (p_mw := asked.get("renewable_p_mw")) is not None:
            applied["renewable_p_mw"] = clipped("renewable_p_mw", p_mw, self._none, available_mw)
        if (q_mvar := asked.get("renewable_q_mvar", applied.get("renewable_q_mvar"))) is not None:
            in_feed_mw = applied.get("renewable_p_mw", available_mw)
            spare_mvar = np.sqrt(np.maximum(self._table.rated_mva**2 - in_feed_mw**2, 0))
            applied["renewable_q_mvar"] = clipped("renewable_q_mvar", q_mvar, -spare_mvar, spare_mvar)

    def _checked(self, curves: Any) -> Curves:
        if not isinstance(curves, Curves):
            raise Nonsense(f"renewable_curves must be Curves, not {type(curves).__name__}")
        for curve in (curves.volt_var, curves.volt_watt, curves.cos_phi):
            if curve is not None and len(curve.x) != len(self._names):
                raise Nonsense(f"a curve has {len(curve.x)} rows, but there are {len(self._names)} plants")
        return curves

    def inject(self, row: int, applied: Applied, injection_pu: Complexes) -> None:
        """Take out what is curtailed, and exchange the profile's reactive power for the setpoint."""
        at, to_pu = self._connection, self.to_pu
        if "renewable_p_mw" in applied:
            add_change(injection_pu, at, applied["renewable_p_mw"], self._available_mw[row], to_pu)
        if "renewable_q_mvar" in applied:
            add_change(injection_pu, at, applied["renewable_q_mvar"], self.scheduled_q_mvar(row), 1j * to_pu)

    def finish(self, row: int, applied: Applied) -> None:
        """Note curtailment and reactive power."""
        if "renewable_p_mw" in applied:
            np.subtract(self._available_mw[row], applied["renewable_p_mw"], self._curtailed_mw[row])
            self._is_curtailed[row] = True
        if "renewable_q_mvar" in applied:
            self._q_mvar[row], self._has_q[row] = applied["renewable_q_mvar"], True

    def curtail_rows(self, rows: Ints, p_mw: Floats) -> None:
        """`clip`, `finish` and `inject` at once, for the in-feed [row, plant] of skipped rows."""
        available_mw = self._available_mw[rows]
        self._curtailed_mw[rows] = cut_mw = available_mw - p_mw.clip(0, available_mw)
        self._is_curtailed[rows] = True
        self.span.injection_pu.real[rows[:, None], self._connection] -= self.to_pu.real * cut_mw

    def take_outputs(self, rows: slice, solver: Solver) -> None:
        """Replace the setpoints of settled rows by what the plants really gave on the solver's curves."""
        span, laws, curves = self.span, solver.network.laws, solver.curves
        if laws is None or curves is None or not len(laws.plant):
            return
        follows = np.zeros(len(self._names), bool)
        follows[laws.plant] = True
        _note_outputs(
            span.injection_pu[rows],
            span.flows.plant_pu[rows],
            self._connection,
            follows,
            self.scenario.grid.base_mva,
            self._available_mw[rows],
            self._curtailed_mw[rows],
            self._q_mvar[rows],
        )
        self._is_curtailed[rows] = True
        self._has_q[rows] |= curves.volt_var is not None or curves.cos_phi is not None

    def totals(self, rows: Rows) -> dict[str, Any]:
        """Available and curtailed power, what idle plants draw, and the compensation for curtailment."""
        curtailed_mw = self._curtailed_mw[rows] @ self._each
        totals = {
            "available_mw": self._total_mw[rows],
            "curtailed_mw": curtailed_mw,
            "own_consumption_mw": self._own_consumption_mw[rows],
        }
        if self._price_per_mwh is not None:
            totals["cost"] = self._price_per_mwh[rows] * curtailed_mw * self.scenario.time.step_h
        return totals

    def traces(self, count: int) -> dict[str, Trace]:
        """Energy by the local day in MWh, curtailment in MW, and reactive power in Mvar."""
        time, timeline, traces = self.span.time[:count], self.scenario.time, {}
        if count:
            days = self.span.day_starts(count)
            in_day_h = timeline.step_h * (
                np.searchsorted(days, np.arange(count), "right") == np.arange(1, len(days) + 1)[:, None]
            )
            for name, p_mw in (("available", self._available_mw), ("curtailed", self._curtailed_mw)):
                traces[f"daily_{name}"] = Trace(self._names, time[days], (in_day_h @ p_mw[:count]).T)
        if "curtailment" in self.scenario.traces:
            rows = np.flatnonzero(self._is_curtailed)
            self._curtailed_trace_mw[:] = 0
            self._curtailed_trace_mw[:, rows] = self._curtailed_mw[rows].T
            traces["curtailment"] = Trace(self._names, time, self._curtailed_trace_mw[:, :count])
        if "reactive" in self.scenario.traces and len(rows := np.flatnonzero(self._has_q[:count])):
            traces["reactive"] = Trace(self._names, time[rows], self._q_mvar[rows].T)
        return traces


@kernel
def _note_outputs(
    set_pu: Complexes,
    output_pu: Complexes,
    connection: Ints,
    follows: Bools,
    base_mva: float,
    available_mw: Floats,
    curtailed_mw: Floats,
    q_mvar: np.ndarray,
) -> None:
    """What a curve takes off the set power is curtailed too. Without a solution, the setpoints count."""
    for t in range(len(set_pu)):
        for plant in range(len(connection)):
            given_pu = asked_pu = set_pu[t, np.uint64(connection[plant])]
            if follows[plant] and output_pu[t, plant].real == output_pu[t, plant].real:
                given_pu = output_pu[t, plant]
            taken_mw = max(asked_pu.real - given_pu.real, 0.0) * base_mva
            curtailed_mw[t, plant] = min(curtailed_mw[t, plant] + taken_mw, available_mw[t, plant])
            q_mvar[t, plant] = given_pu.imag * base_mva


@kernel
def _fill_available(shape: Ints, factor_mw: Floats, shapes: Floats, available_mw: Floats) -> None:
    """available[t, plant] = max(0, factor · shape): a plant's own consumption doesn't count."""
    for t in range(len(shapes)):
        for plant in range(len(shape)):
            p_mw = factor_mw[plant] * shapes[t, np.uint64(shape[plant])]
            available_mw[t, plant] = p_mw if p_mw > 0 else 0.0
