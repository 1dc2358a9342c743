"""Dispatchable units, and the slacks that balance the grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.engine.devices.base import Device, add_change
from simgrid.engine.devices.clipping import Nonsense, clipped
from simgrid.engine.setpoints import Applied
from simgrid.engine.span import Rows, Span, Trace, column_names
from simgrid.grid.model import Cost
from simgrid.powerflow.block import OTHER_CHANGE
from simgrid.powerflow.network import scheduled_generation
from simgrid.scenario.model import Scenario


class Generators(Device):
    """Generators follow their schedule unless they are told otherwise. Slacks supply what is left."""

    name = "generators"
    setpoints = ("generator_p_mw", "generator_q_mvar", "generator_vm_pu")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._table = scenario.grid.generators
        self._connection = self._table.wired
        self._names = column_names(self._table.name)

    def open(self, span: Span) -> None:
        """Inject the schedule of the units that are in service."""
        self.span, units = span, span.solver.grid.generators
        self._gives_p, self._gives_q = scheduled_generation(span.solver.grid)
        self._p_mw = np.ascontiguousarray(span.truth.generator_p_mw * self._gives_p)
        self._scheduled_mw = self._p_mw.copy()
        for k in np.flatnonzero(self._gives_p):
            scheduled_mva = self._p_mw[:, k] + 1j * units.q_mvar[k] * self._gives_q[k]
            span.injection_pu[:, self._connection[k]] += scheduled_mva * self.to_pu
        self._supplied = 1.0 - span.dead[units.node]
        self._running = units.in_service & ~span.dead[units.node]
        # Slacks at one node share its exchange equally.
        self._slacks = np.flatnonzero(self._running & units.is_slack)
        self._place = np.searchsorted(span.solver.slack_nodes, units.node[self._slacks])
        self._share_mva = self.scenario.grid.base_mva / np.bincount(self._place)[self._place]
        self._bought, self._sold = span.truth.import_price_per_mwh, span.truth.export_price_per_mwh

    def clip(self, row: int, asked: Mapping[str, Any], applied: Applied) -> None:
        """Powers keep to the unit's range. A unit passes over setpoints that it has no say in."""
        units = self._table
        if (p_mw := asked.get("generator_p_mw")) is not None:
            p_mw = clipped("generator_p_mw", p_mw, units.p_min_mw, units.p_max_mw)
            applied["generator_p_mw"] = p_mw * self._gives_p
        if (q_mvar := asked.get("generator_q_mvar")) is not None:
            q_mvar = clipped("generator_q_mvar", q_mvar, units.q_min_mvar, units.q_max_mvar)
            applied["generator_q_mvar"] = np.where(self._gives_q, q_mvar, units.q_mvar)
        if (vm_pu := asked.get("generator_vm_pu")) is not None:
            unbounded = np.full(len(units), np.inf)
            vm_pu = clipped("generator_vm_pu", vm_pu, -unbounded, unbounded)
            movable = (units.regulates | units.is_slack) & ~units.is_external
            if not movable.any() and (vm_pu != units.vm_set_pu)[units.is_external].any():
                raise Nonsense(
                    "generator_vm_pu can't move an outer grid's voltage, and no other generator holds one. "
                    "Give the outer grid a voltage or a profile with the key grid.outer_vm_pu"
                )
            applied["generator_vm_pu"] = vm_pu = np.where(units.is_external, units.vm_set_pu, vm_pu)
            if (vm_pu[units.in_service & units.regulates] <= 0).any():
                raise Nonsense("generator_vm_pu must be above 0")

    def inject(self, row: int, applied: Applied, injection_pu: Complexes) -> None:
        """Exchange the schedule for the setpoints."""
        units = self._table
        if "generator_p_mw" in applied:
            add_change(
                injection_pu, self._connection, applied["generator_p_mw"], self._scheduled_mw[row], self.to_pu
            )
        if "generator_q_mvar" in applied:
            add_change(
                injection_pu, self._connection, applied["generator_q_mvar"], units.q_mvar, 1j * self.to_pu
            )

    def finish(self, row: int, applied: Applied) -> None:
        """Note the active power."""
        if "generator_p_mw" in applied:
            self._p_mw[row] = applied["generator_p_mw"]

    def _output_mw(self, rows: Rows) -> Floats:
        """[row, unit]: active power into the grid; the slacks' comes from the power flow."""
        p_mw = self._p_mw[rows] * self._supplied
        p_mw[..., self._slacks] = self.span.flows.slack_pu[self._place, rows].T * self._share_mva
        return p_mw

    def totals(self, rows: Rows) -> dict[str, Any]:
        """Generation, net import and their cost.

        With prices, each slack is a connection point with a meter of its own: it pays the import price
        for what it supplies and earns the export price for what it takes, whatever the others do.
        Without prices, slacks cost what their own curves say, as the other units always do.
        """
        slack_mw, cost_per_h = self.span.flows.slack_pu[:, rows] * self.scenario.grid.base_mva, 0.0
        if self._bought is not None and self._sold is not None:
            price_per_mwh = np.where(slack_mw > 0, self._bought[rows], self._sold[rows])
            cost_per_h = np.add.reduce(slack_mw * price_per_mwh)
        if curves := self.scenario.grid.p_costs:
            p_mw = self._output_mw(rows)
            for k in np.flatnonzero(self._running & (~self._table.is_slack | (self._bought is None))):
                cost_per_h = cost_per_h + _cost_per_h(curves[k], p_mw[..., k])
        generation_mw = self._p_mw[rows] @ self._supplied
        if self.scenario.grid.phases:  # there, a device outside its band of voltage misses its set power
            change_pu = np.nan_to_num(self.span.flows.totals[OTHER_CHANGE, rows])
            generation_mw = generation_mw + change_pu * self.scenario.grid.base_mva
        return {
            "generation_mw": generation_mw,
            "import_mw": np.add.reduce(slack_mw),
            "cost": cost_per_h * self.scenario.time.step_h,
        }

    def traces(self, count: int) -> dict[str, Trace]:
        """Each unit's active power in MW, and the prices per MWh: all that a bill can be checked with."""
        if "generators" not in self.scenario.traces:
            return {}
        time = self.span.time[:count]
        prices = {
            "import_per_mwh": self._bought,
            "export_per_mwh": self._sold,
            "curtailment_per_mwh": self.span.truth.curtailment_price_per_mwh,
        }
        given = {name: price[:count] for name, price in prices.items() if price is not None}
        return {
            "generator_power": Trace(self._names, time, self._output_mw(slice(count)).T),
            "prices": Trace(list(given), time, np.array(list(given.values()))),
        }


def _cost_per_h(curve: Cost, p_mw: Floats) -> Any:
    """A polynomial, or straight lines through points whose end pieces extend outwards."""
    if not curve.points:
        return np.polyval(curve.coefficients[::-1], p_mw).astype(float)
    output_mw, cost = np.array(curve.points).T
    piece = np.searchsorted(output_mw, p_mw).clip(1, len(cost) - 1) - 1
    return cost[piece] + (np.diff(cost) / np.diff(output_mw))[piece] * (p_mw - output_mw[piece])
