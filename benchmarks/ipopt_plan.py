"""A scenario's multi-period OPF written out for IPOPT, from the scenario alone.

It covers what the comparisons use: batteries, EVs that only charge and state their energy on arrival,
curtailment, ramps, prices, outages and restrictions. It needs generator costs or an import price.
"""

from typing import Any

import casadi as ca
import numpy as np

from benchmarks.ipopt_opf import Model, add_generators, add_network, add_powers, at_nodes, cost_per_h
from simgrid.grid.topology import supply
from simgrid.scenario.model import Scenario, Sessions


def least_cost(scenario: Scenario) -> Model:
    """Batteries end with at least the energy that they began with."""
    model, time, batteries, base_mva = Model(), scenario.time, scenario.batteries, scenario.grid.base_mva
    sessions = scenario.fleet.arriving(0, time.intervals) if scenario.fleet else Sessions.of()
    stored: Any = ca.DM(batteries.initial_mwh)
    charged, p_before, ran = ca.SX.zeros(len(sessions)), None, False
    for t, shapes in enumerate(scenario.shapes.window(0, time.intervals)):
        grid = scenario.grid
        for outage in scenario.outages:
            grid = (
                grid.without(outage.branches, outage.generators) if outage.first <= t < outage.last else grid
            )
        units, loads, plants = grid.generators, grid.loads, grid.renewables
        p, q = add_generators(model, grid)
        p_mw = at_nodes(grid, units.node, p) - at_nodes(grid, loads.node, scenario.load_p_mw.values(shapes))
        q_mvar = at_nodes(grid, units.node, q) - at_nodes(
            grid, loads.node, scenario.load_q_mvar.values(shapes)
        )
        import_price, export_price, curtailment_price = (
            price and price.values(shapes)[0] for price in scenario.prices
        )

        counted = supply(grid).generator & ~(units.is_slack & (import_price is not None))
        per_h = cost_per_h(model, grid.p_costs, p, counted)
        if import_price is not None:
            per_h += _exchange_cost(
                model, ca.sum1(p[np.flatnonzero(units.is_slack).tolist()]), import_price, export_price
            )
        if k := np.flatnonzero((scenario.ramp_mw_per_h < np.inf) & ran & units.in_service).tolist():
            model.require((p - p_before)[k], *np.outer([-1, 1], scenario.ramp_mw_per_h[k] * time.step_h))
        p_before, ran = p, units.in_service

        if len(plants):
            available_mw = scenario.renewable_p_mw.values(shapes)
            curtailed = add_powers(model, grid, 0 * available_mw, available_mw.clip(0))
            p_mw += at_nodes(grid, plants.node, available_mw - curtailed)
            q_mvar += at_nodes(grid, plants.node, scenario.renewable_q_mvar.values(shapes))
            per_h += (curtailment_price or 0.0) * ca.sum1(curtailed)
        if len(batteries):
            ratings = np.array([batteries.max_charge_mw, batteries.max_discharge_mw, batteries.max_q_mvar])
            for rule in scenario.restrictions:
                if rule.first <= t < rule.last:
                    ratings[np.ix_([rule.no_charge, rule.no_discharge, rule.no_reactive], rule.batteries)] = (
                        0.0
                    )
            charge, discharge = (add_powers(model, grid, 0 * rating, rating) for rating in ratings[:2])
            p_mw += at_nodes(grid, batteries.node, discharge - charge)
            q_mvar += at_nodes(grid, batteries.node, add_powers(model, grid, -ratings[2], ratings[2]))
            least_mwh = batteries.initial_mwh if t == time.intervals - 1 else batteries.min_mwh
            gain = charge * batteries.charge_efficiency - discharge / batteries.discharge_efficiency
            before, stored = stored, add_powers(model, grid, least_mwh, batteries.capacity_mwh)
            kept = (1 - batteries.self_discharge_per_h) ** time.step_h
            model.require((stored - before * kept - time.step_h * gain) / base_mva)
        there_s = np.minimum(sessions.departure_s, (t + 1) * time.step_s) - np.maximum(
            sessions.arrival_s, t * time.step_s
        )
        if k := np.flatnonzero(there_s > 0).tolist():
            most_mw = sessions.max_charge_mw[k] * there_s[k] / time.step_s
            charge = add_powers(model, grid, 0 * most_mw, most_mw)
            p_mw -= at_nodes(grid, sessions.node[k], charge)
            charged[k] += charge * time.step_h
        add_network(model, grid, p_mw, q_mvar)
        model.objective += time.step_h * per_h
    if scenario.fleet:
        wanted_mwh = np.array([sessions.target_mwh, sessions.capacity_mwh]) - sessions.arrival_mwh
        model.require(charged * scenario.fleet.charge_efficiency / base_mva, *wanted_mwh / base_mva)
    return model


def _exchange_cost(model: Model, import_mw: Any, import_price: float, export_price: float) -> Any:
    if import_price == export_price:
        return import_price * import_mw
    bought_mw = model.variables(1, 0.0)
    model.require(bought_mw - import_mw, 0.0, np.inf)
    return export_price * import_mw + (import_price - export_price) * bought_mw
