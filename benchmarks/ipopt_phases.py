"""A scenario's plan on an unbalanced grid, written out for IPOPT: currents balance at every conductor.

It takes the elements' admittances from the grid, and nothing from simgrid's power flow or planners. It covers
constant-power devices, one source, batteries without reactive power, EVs that only charge and state their
energy on arrival, curtailment and prices.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from benchmarks.ipopt_opf import Model
from simgrid.grid.admittance import coupling_admittances
from simgrid.grid.conductors import EARTH, NEUTRAL
from simgrid.grid.model import Grid
from simgrid.grid.topology import supply
from simgrid.scenario.model import Scenario


class _Circuit:
    """The grid as sparse matrices on the conductors' voltages. Earth is the column after the last."""

    def __init__(self, grid: Grid) -> None:
        assert grid.phases is not None
        self.grid, self.phases, conductors, ends = grid, grid.phases, grid.phases.conductors, grid.phases.ends
        couplings, self.count = grid.phases.couplings, len(conductors)
        places = couplings.end, couplings.other_end
        y_pu = sparse.csr_array((coupling_admittances(grid, supply(grid)), places), (len(ends), len(ends)))
        self.at_ends = self.across(ends.conductor, np.full(len(ends), EARTH))
        self.into_ends = y_pu @ self.at_ends
        y = (self.at_ends.T @ self.into_ends).toarray()
        self.is_held, units = conductors.source >= 0, grid.generators
        held_pu = units.vm_set_pu[conductors.source] * np.exp(
            1j * (units.va_set_rad[conductors.source] + conductors.source_rad)
        )
        self.no_load_pu, free = held_pu * self.is_held, ~self.is_held
        self.no_load_pu[free] = np.linalg.solve(y[free][:, free], -y[free] @ self.no_load_pu)

        # Each way of wiring shares its power among terminals: first those to all phases of a node.
        phases, terminals = (
            np.flatnonzero((conductors.phase != NEUTRAL) & ~conductors.is_inner),
            grid.phases.terminals,
        )
        wiring = np.r_[conductors.node[phases], len(grid.nodes) + terminals.wiring]
        self.terminals = self.across(
            np.r_[phases, terminals.conductor], np.r_[conductors.reference[phases], terminals.other_conductor]
        )
        self.share = sparse.csc_array((3 / np.bincount(wiring)[wiring], (np.arange(len(wiring)), wiring)))

    def across(self, one: np.ndarray, other: np.ndarray) -> sparse.csr_array:
        """The matrix that gives v[one] − v[other]."""
        rows, columns = np.tile(np.arange(len(one)), 2), np.r_[one, other] % (self.count + 1)
        signs = np.repeat([1.0, -1.0], len(one))
        return sparse.csr_array((signs, (rows, columns)), (len(one), self.count + 1))[:, :-1]

    def fed(self, wired: np.ndarray, power_mw: Any) -> Any:
        """Per terminal, in a conductor's pu, the powers of devices that are wired so."""
        return _times(self.share[:, wired] / self.grid.base_mva, power_mw)

    def add(self, model: Model, p_pu: Any, q_pu: Any) -> Any:
        """One period's balances and limits. Returns the MW that the source supplies."""
        ends, grid, reach = self.phases.ends, self.grid, np.where(self.is_held, 0.0, np.inf)
        v = [
            model.variables(self.count, part - reach, part + reach, part)
            for part in (self.no_load_pu.real, self.no_load_pu.imag)
        ]
        (e, f), (a, b) = _complex_times(self.terminals, v), _complex_times(self.into_ends, v)
        fed = (p_pu * e + q_pu * f) / (e**2 + f**2), (p_pu * f - q_pu * e) / (e**2 + f**2)
        for drawn, injected in zip((a, b), fed, strict=True):
            balance = _times(self.at_ends.T, drawn) - _times(self.terminals.T, injected)
            model.require(balance[np.flatnonzero(~self.is_held).tolist()])

        judged, conductors = self.phases.judged, self.phases.conductors
        u = _complex_times(self.across(judged, conductors.reference[judged]), v)
        band_pu = np.array([grid.nodes.vm_min_pu, grid.nodes.vm_max_pu])[:, conductors.node[judged]]
        model.require(u[0] ** 2 + u[1] ** 2, *(band_pu * self.phases.base_pu(judged)) ** 2)
        (e, f), rated = (
            _complex_times(self.at_ends, v),
            np.flatnonzero((ends.rating_pu < np.inf) & (ends.conductor != EARTH)),
        )
        by_power = ca.DM(1.0 * ~grid.branches.rates_current[ends.branch])
        squared = (a**2 + b**2) * (1 + by_power * (e**2 + f**2 - 1))
        model.require(squared[rated.tolist()] / ends.rating_pu[rated] ** 2, -np.inf, 1.0)
        outlet = np.flatnonzero(
            (ends.source >= 0) & ~np.r_[conductors.is_inner, True][ends.conductor]
        ).tolist()
        return -ca.sum1((e * a + f * b)[outlet]) * grid.base_mva / 3


def _times(matrix: Any, vector: Any) -> Any:
    return ca.mtimes(ca.DM(sparse.csc_matrix(matrix).sorted_indices()), vector)


def _complex_times(matrix: Any, v: list[Any]) -> tuple[Any, Any]:
    real, imag = matrix.real.astype(float), (-1j * matrix).real.astype(float)
    return _times(real, v[0]) - _times(imag, v[1]), _times(real, v[1]) + _times(imag, v[0])


def least_cost(scenario: Scenario) -> Model:
    """Batteries end with at least the energy that they began with. Devices' variables are in kW and kWh."""
    assert scenario.fleet is not None
    model, time, batteries, grid = Model(), scenario.time, scenario.batteries, scenario.grid
    circuit, sessions = _Circuit(grid), scenario.fleet.arriving(0, time.intervals)

    def amounts(least: Any, most: np.ndarray) -> Any:
        return 1e-3 * model.variables(len(most), 1e3 * least, 1e3 * most)

    stored, charged = ca.DM(batteries.initial_mwh), 0
    for t, shapes in enumerate(scenario.shapes.window(0, time.intervals)):
        available_mw = scenario.renewable_p_mw.values(shapes).clip(0)
        there_s = np.minimum(sessions.departure_s, (t + 1) * time.step_s) - np.maximum(
            sessions.arrival_s, t * time.step_s
        )
        curtailed, evs = (
            amounts(0, available_mw),
            amounts(0, sessions.max_charge_mw * there_s.clip(0) / time.step_s),
        )
        charge, discharge = amounts(0, batteries.max_charge_mw), amounts(0, batteries.max_discharge_mw)
        p_pu = circuit.fed(grid.renewables.wired, available_mw - curtailed) - circuit.fed(sessions.wired, evs)
        p_pu += circuit.fed(batteries.wired, discharge - charge)
        p_pu -= circuit.fed(grid.loads.wired, scenario.load_p_mw.values(shapes))
        q_pu = circuit.fed(grid.renewables.wired, scenario.renewable_q_mvar.values(shapes))
        q_pu -= circuit.fed(grid.loads.wired, scenario.load_q_mvar.values(shapes))
        import_mw, bought_kw = circuit.add(model, p_pu, q_pu), model.variables(1, 0.0)
        model.require(bought_kw - 1e3 * import_mw, 0.0, np.inf)
        bought, sold, compensation = (price.values(shapes)[0] if price else 0.0 for price in scenario.prices)
        per_h = sold * import_mw + (bought - sold) * 1e-3 * bought_kw + compensation * ca.sum1(curtailed)
        model.objective += time.step_h * per_h

        least_mwh = batteries.initial_mwh if t == time.intervals - 1 else batteries.min_mwh
        gain = charge * batteries.charge_efficiency - discharge / batteries.discharge_efficiency
        before, stored = stored, amounts(least_mwh, batteries.capacity_mwh)
        kept = (1 - batteries.self_discharge_per_h) ** time.step_h
        model.require(1e3 * (stored - before * kept - time.step_h * gain))
        charged += evs * time.step_h * scenario.fleet.charge_efficiency
    model.require(
        1e3 * charged, *1e3 * (np.array([sessions.target_mwh, sessions.capacity_mwh]) - sessions.arrival_mwh)
    )
    return model
