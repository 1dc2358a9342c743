"""From a finished span of the plant to the tables that are stored."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from simgrid._arrays import Floats, Ints
from simgrid.engine.chain import STATISTICS
from simgrid.engine.injections import Forecast, total_mw
from simgrid.engine.plant import Plant
from simgrid.grid.model import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU, Cost
from simgrid.powerflow import block, limits

Columns = dict[str, np.ndarray]


class Trace(NamedTuple):
    """Rows of a table with one column per element."""

    names: Sequence[str]
    time: np.ndarray  # datetime64, UTC
    values: np.ndarray  # [element, row]
    pick: Ints | None = None  # the row of `values` for each name, if not one to one


class Span(NamedTuple):
    traces: dict[str, Trace]
    lists: dict[str, Columns]  # tables with a fixed set of columns; "intervals" is always there


def column_names(names: Sequence[str] | np.ndarray) -> list[str]:
    """The names made unique, since files repeat them and Parquet doesn't allow that."""
    taken, repeats, unique = {"time"}, Counter[str](), []
    for name in map(str, names):
        label = name
        while label in taken:
            repeats[name] += 1
            label = f"{name} ({repeats[name] + 1})"
        taken.add(label)
        unique.append(label)
    return unique


class Tabulator:
    def __init__(self, plant: Plant) -> None:
        self._plant, scenario, grid = plant, plant.scenario, plant.grid
        self._start = np.datetime64(scenario.time.start.replace(tzinfo=None), "us")
        self._buses, self._branches = column_names(grid.buses.id), column_names(grid.branches.name)
        self._plants, self._batteries = (
            column_names(grid.renewables.name),
            column_names(scenario.batteries.name),
        )
        self._evs = column_names(scenario.fleet.names if scenario.fleet else [])
        self._taps = column_names(grid.branches.name[grid.taps.branch])
        self._bus_of_node = np.array([name.removeprefix("bus ") for name in grid.node_names])
        self._curtailed_mw = np.zeros(plant.curtailed_mw.shape[::-1], np.float32)

    def tables(self, count: int, statistics: Floats) -> Span:
        """The span's first `count` intervals."""
        plant = self._plant
        time = self._instants((plant.first + np.arange(count)) * plant.scenario.time.step_s)
        lists = {"intervals": self._intervals(time, statistics[:count])}
        if plant.vehicles:
            lists["sessions"] = self._sessions(plant.first + count == plant.scenario.time.intervals)
        if (infeasible := np.flatnonzero(lists["intervals"]["infeasible"])).size:
            lists["violations"] = self._violations(time, infeasible)
        return Span({name: trace for name, trace in self._traces(time).items() if trace.names}, lists)

    def _instants(self, seconds: np.ndarray) -> np.ndarray:
        return self._start + np.rint(seconds * 1e6).astype("timedelta64[us]")

    def _traces(self, time: np.ndarray) -> dict[str, Trace]:
        plant, count, wanted = self._plant, len(time), self._plant.scenario.traces
        traces = {"taps": Trace(self._taps, time, plant.tap_trace[1 : count + 1].T.astype(np.int16))}
        if count:
            local_day = pd.DatetimeIndex(time, tz="UTC").tz_convert(plant.scenario.time.zone).day.to_numpy()
            days = np.flatnonzero(np.diff(local_day, prepend=0))
            for name, p_mw in (("available", plant.available_mw), ("curtailed", plant.curtailed_mw)):
                energy_mwh = np.add.reduceat(p_mw[:count], days) * plant.scenario.time.step_h
                traces[f"daily_{name}"] = Trace(self._plants, time[days], energy_mwh.T)
        if "voltages" in wanted:
            traces["voltages"] = Trace(self._buses, time, plant.flows.vm_pu[:, :count], plant.grid.buses.node)
        if "loadings" in wanted:
            traces["loadings"] = Trace(self._branches, time, plant.flows.loading_percent[:, :count])
        if "curtailment" in wanted:
            self._curtailed_mw[:] = 0
            self._curtailed_mw[:, plant.curtailed_rows] = plant.curtailed_mw[plant.curtailed_rows].T
            traces["curtailment"] = Trace(self._plants, time, self._curtailed_mw[:, :count])
        if "reactive" in wanted and plant.reactive_mvar:
            q_mvar = np.array(list(plant.reactive_mvar.values()), np.float32)
            traces["reactive"] = Trace(self._plants, time[list(plant.reactive_mvar)], q_mvar.T)
        if "batteries" in wanted:
            batteries = plant.batteries
            soc = batteries.energy_mwh[:count] / batteries.table.capacity_mwh.clip(1e-300)
            traces["battery_power"] = Trace(self._batteries, time, batteries.p_mw[:count].T)
            traces["battery_reactive"] = Trace(self._batteries, time, batteries.q_mvar[:count].T)
            traces["battery_soc"] = Trace(self._batteries, time, soc.T)
        if "evs" in wanted and plant.vehicles:
            traces["ev_power"] = Trace(self._evs, time, plant.vehicles.p_kw[:count].T)
            traces["ev_soc"] = Trace(self._evs, time, plant.vehicles.soc[:count].T)
        return traces

    def _intervals(self, time: np.ndarray, statistics: Floats) -> Columns:
        plant, count, grid = self._plant, len(time), self._plant.grid
        scenario, shapes, dead = plant.scenario, plant.shapes[:count], plant.solver.dead
        flags, totals = plant.flows.flags[:count], plant.flows.totals[:, :count]
        slack_mw = plant.flows.slack_pu[:, :count] * grid.base_mva
        live_plants, every_plant = ~dead[grid.renewables.node], np.ones(len(grid.renewables))
        available_mw = plant.available_mw[:count] @ every_plant
        curtailed_mw = plant.curtailed_mw[:count] @ every_plant
        battery_mw, step_h = plant.batteries.p_mw[:count], scenario.time.step_h
        cut_off = dead[grid.loads.node] & (scenario.load_p_mw.factor > 0)
        solver = dict(zip(STATISTICS, statistics.T, strict=True))
        return {
            "time": time,
            "converged": flags & limits.NOT_CONVERGED == 0,
            "overvoltage": flags & limits.OVERVOLTAGE != 0,
            "undervoltage": flags & limits.UNDERVOLTAGE != 0,
            "overload": flags & limits.OVERLOAD != 0,
            "vm_min_pu": totals[block.VM_MIN].copy(),
            "vm_max_pu": totals[block.VM_MAX].copy(),
            "loading_max_percent": 100 * totals[block.LOADING_MAX],
            "load_mw": total_mw(scenario.load_p_mw, ~dead[grid.loads.node], shapes),
            "unserved_mw": total_mw(scenario.load_p_mw, cut_off, shapes),
            "available_mw": available_mw,
            "curtailed_mw": curtailed_mw,
            "own_consumption_mw": (
                available_mw - total_mw(scenario.renewable_p_mw, live_plants, shapes)
            ).clip(0),
            "generation_mw": plant.generator_p_mw[:count] @ (1.0 - dead[grid.generators.node]),
            "replayed_storage_mw": total_mw(scenario.storage_p_mw, ~dead[grid.storage.node], shapes),
            "battery_mw": battery_mw.sum(axis=1),
            "battery_drawn_mwh": -battery_mw.clip(None, 0)
            @ (step_h / scenario.batteries.discharge_efficiency),
            "ev_mw": plant.vehicles.total_mw[:count].copy() if plant.vehicles else np.zeros(count),
            "loss_mw": totals[block.LOSS] * grid.base_mva,
            "import_mw": slack_mw.sum(axis=0),
            "cost": self._cost_per_h(slack_mw, curtailed_mw) * step_h,
            "tap_operations": abs(np.diff(plant.tap_trace[: count + 1], axis=0)).sum(axis=1),
            "solves": solver["solves"].astype(np.int64),
            "iterations": solver["iterations"].astype(np.int64),
            "fallback": solver["fallback"] != 0,
            "infeasible": solver["infeasible"] != 0,
            "controller_seconds": solver["controller_seconds"].copy(),
        }

    def _cost_per_h(self, slack_mw: Floats, curtailed_mw: Floats) -> Floats:
        """Exchange and curtailment at their prices, and generators at their costs."""
        plant, count = self._plant, len(curtailed_mw)
        prices, units = Forecast(plant.injections, plant.shapes[:count]), plant.solver.grid.generators
        bought, sold = prices.import_price_per_mwh, prices.export_price_per_mwh
        cost = np.zeros(count)
        if bought is not None and sold is not None:
            cost += (slack_mw * np.where(slack_mw > 0, bought, sold)).sum(axis=0)
        if (compensation := prices.curtailment_price_per_mwh) is not None:
            cost += compensation * curtailed_mw
        running = units.in_service & ~plant.solver.dead[units.node]
        for k, curve in enumerate(plant.grid.p_costs):
            if running[k] and not units.is_slack[k]:
                cost += _cost_of(curve, plant.generator_p_mw[:count, k])
            elif running[k] and bought is None:
                sharing = (running & units.is_slack & (units.node == units.node[k])).sum()
                cost += _cost_of(
                    curve, slack_mw[np.searchsorted(plant.solver.slack_nodes, units.node[k])] / sharing
                )
        return cost

    def _sessions(self, run_ends: bool) -> Columns:
        assert self._plant.vehicles
        sessions, departure_mwh = self._plant.vehicles.close(run_ends)
        return {
            "ev": np.array(self._evs, object)[sessions.ev],
            "bus": self._bus_of_node.astype(object)[sessions.node],
            "arrival": self._instants(sessions.arrival_s),
            "departure": self._instants(sessions.departure_s),
            "declared_departure": self._instants(sessions.declared_departure_s),
            "requested_kwh": 1e3 * (sessions.target_mwh - sessions.arrival_mwh).clip(0),
            "delivered_kwh": 1e3 * (departure_mwh - sessions.arrival_mwh),
            "unmet_kwh": 1e3 * (sessions.target_mwh - departure_mwh).clip(0),
        }

    def _violations(self, time: np.ndarray, rows: Ints) -> Columns:
        """Every limit that is violated in these rows."""
        flows, nodes = self._plant.flows, self._plant.grid.nodes
        node_names, full = np.array(self._plant.grid.node_names, object), np.full(len(self._branches), 100.0)
        checks = (
            ("vm_max_pu", node_names, flows.vm_pu, nodes.vm_max_pu, VOLTAGE_TOLERANCE_PU),
            ("vm_min_pu", node_names, flows.vm_pu, nodes.vm_min_pu, -VOLTAGE_TOLERANCE_PU),
            (
                "loading_percent",
                np.array(self._branches, object),
                flows.loading_percent,
                full,
                100 * LOADING_TOLERANCE,
            ),
        )
        found = []
        for kind, names, trace, bound, tolerance in checks:
            values = trace[:, rows].T.astype(float)
            row, element = np.nonzero((values - bound) / tolerance > 1)
            kinds = np.full(len(row), kind, object)
            found.append((time[rows[row]], names[element], kinds, values[row, element], bound[element]))
        columns = [np.concatenate(parts) for parts in zip(*found, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return {
            key: values[order]
            for key, values in zip(("time", "element", "limit", "value", "bound"), columns, strict=True)
        }


def _cost_of(curve: Cost, p_mw: Floats) -> Floats:
    if not curve.points:
        return np.polyval(curve.coefficients[::-1], p_mw).astype(float)
    output_mw, cost = np.array(curve.points).T
    piece = np.searchsorted(output_mw, p_mw).clip(1, len(cost) - 1) - 1  # the end pieces extend outwards
    return cost[piece] + (np.diff(cost) / np.diff(output_mw))[piece] * (p_mw - output_mw[piece])
