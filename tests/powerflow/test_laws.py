"""Voltage laws, curves and phases against Kirchhoff's laws, and sensitivities against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import power_flow
from simgrid.grid.admittance import branch_admittances
from simgrid.grid.conductors import Terminals, Wirings
from simgrid.grid.curves import Curve, Curves
from simgrid.grid.sequences import with_three_phases, with_wirings
from simgrid.powerflow import block
from simgrid.powerflow.snapshot import snapshot_places_pu
from simgrid.powerflow.solver import Solver
from tests.support import dense_admittance, feeder


def with_laws(grid, seed=0):
    rng, count = np.random.default_rng(seed), len(grid.loads)
    shares = {
        name: rng.uniform(0, 0.5, count) * rng.integers(2, size=count)
        for name in ("p_z", "p_i", "q_z", "q_i")
    }
    exponents = {
        name: rng.uniform(0, 3, count) * rng.integers(2, size=count) for name in ("p_exponent", "q_exponent")
    }
    return replace(grid, loads=grid.loads.changed(**shares, **exponents))


def three_phases(grid, source_z_pu=None):
    branches = grid.branches.changed(z_pu=3 * grid.branches.z_pu, shift_rad=0.0)
    return with_three_phases(grid, branch_admittances(branches, branches.in_service), None, source_z_pu)


def unbalanced(grid, seed=0, source_z_pu=None):
    """Devices on random phases, and the first load between two phases."""
    rng, grid = np.random.default_rng(seed), three_phases(grid, source_z_pu)
    for name in ("loads", "renewables"):
        table = getattr(grid, name)
        grid, wiring = with_wirings(grid, table.node, rng.integers(4, size=len(table)))
        grid = replace(grid, **{name: table.changed(wiring=wiring)})
    phases, node, wiring = grid.phases, grid.loads.node[0], grid.loads.wiring.copy()
    wiring[0] = len(grid.nodes) + len(phases.wirings)
    delta = Terminals.of(1, wiring=len(phases.wirings), conductor=3 * node + 2, other_conductor=3 * node)
    phases = replace(
        phases,
        wirings=phases.wirings.joined(Wirings.of(1, node=node, rated_pu=np.sqrt(3))),
        terminals=phases.terminals.joined(delta),
    )
    return replace(
        grid,
        phases=phases,
        loads=grid.loads.changed(wiring=wiring),
        nodes=grid.nodes.changed(unbalance_max=0.02),
    )


def curves_of(grid, kind):
    rated_mw = grid.renewables.rated_mw[:, None]
    return {
        "none": None,
        "volt_var": Curves(volt_var=Curve.of([0.93, 0.97, 1.03, 1.07], 0.48 * rated_mw * [1, 0, 0, -1])),
        "steep": Curves(volt_var=Curve.of([1.025, 1.03], 0.48 * rated_mw * [1, -1]), reactive_first=True),
        "volt_watt": Curves(volt_watt=Curve.of([1.03, 1.06], rated_mw * [1, 0])),
        "cos_phi": Curves(cos_phi=Curve.of(rated_mw * [0.5, 1], [1, 0.9])),
    }[kind]


def expected_output_mva(grid, curves, vm_pu):
    plants = grid.renewables
    p_mw, q_mvar = plants.p_mw.copy(), plants.q_mvar.copy()
    for k, rated_mva in enumerate(plants.rated_mva * (curves is not None)):
        if not curves:
            break
        if curves.volt_watt:
            p_mw[k] = min(p_mw[k], np.interp(vm_pu[k], curves.volt_watt.x[k], curves.volt_watt.y[k]))
        if curves.volt_var:
            q_mvar[k] = np.interp(vm_pu[k], curves.volt_var.x[k], curves.volt_var.y[k])
        if curves.cos_phi:
            q_mvar[k] = -p_mw[k] * np.tan(
                np.arccos(np.interp(p_mw[k], curves.cos_phi.x[k], curves.cos_phi.y[k]))
            )
        if curves.reactive_first:
            p_mw[k] = min(p_mw[k], np.sqrt(rated_mva**2 - q_mvar[k] ** 2))
        spare_mvar = np.sqrt(rated_mva**2 - p_mw[k] ** 2)
        q_mvar[k] = np.clip(q_mvar[k], -spare_mvar, spare_mvar)
    return p_mw + 1j * q_mvar


def drawn_mva(loads, vm_pu):
    def factor(z, i, exponent):
        return z * vm_pu**2 + i * vm_pu + (1 - z - i) * vm_pu**exponent

    return loads.p_mw * factor(loads.p_z, loads.p_i, loads.p_exponent) + 1j * loads.q_mvar * factor(
        loads.q_z, loads.q_i, loads.q_exponent
    )


CURVES = ["none", "volt_var", "steep", "volt_watt", "cos_phi"]


@pytest.mark.parametrize("pv_buses", [0, 1])
@pytest.mark.parametrize("kind", CURVES)
def test_laws_and_curves_hold_at_every_node(kind, pv_buses):
    for seed in range(4):
        grid = with_laws(feeder(14, seed, loops=seed % 2, pv_buses=pv_buses), seed)
        curves = curves_of(grid, kind)
        solver, injection_pu = Solver(grid, curves=curves), snapshot_places_pu(grid)
        flows, v_pu = solver.new_flows(1), solver.new_voltages(1)
        solver.solve_rows(injection_pu[None], np.arange(1), flows, v_pu)
        v_pu, vm_pu = v_pu[0], abs(v_pu[0])
        assert power_flow(grid, curves=curves).v_pu == pytest.approx(v_pu, abs=1e-8)
        left_mva = grid.base_mva * v_pu * (dense_admittance(grid) @ v_pu).conj()
        given_mva, taken_mva = expected_output_mva(grid, curves, vm_pu[2:]), drawn_mva(grid.loads, vm_pu[2:])
        left_mva[2:] -= given_mva - taken_mva
        left_mva[grid.generators.node] -= grid.generators.p_mw
        assert abs(left_mva.real[1:]).max() < 2e-6
        assert abs(np.delete(left_mva.imag, grid.generators.node)).max() < 2e-6
        assert grid.base_mva * solver.plant_output_pu(injection_pu, v_pu) == pytest.approx(
            given_mva, abs=1e-9
        )
        assert not curves or grid.base_mva * flows.plant_pu[0] == pytest.approx(given_mva, abs=1e-9)
        more_mw = (taken_mva.real - grid.loads.p_mw).sum()
        assert grid.base_mva * flows.totals[block.DEMAND_CHANGE, 0] == pytest.approx(more_mw, abs=1e-9)


def test_volt_watt_has_a_solution_where_full_output_has_none():
    grid = feeder(14, plant_mw=60.0)
    assert not power_flow(grid).converged
    curves = curves_of(grid, "volt_watt")
    v_pu = power_flow(grid, curves=curves).v_pu
    left_mva = (grid.base_mva * v_pu * (dense_admittance(grid) @ v_pu).conj())[2:]
    given_mva = expected_output_mva(grid, curves, abs(v_pu[2:]))
    assert left_mva == pytest.approx(given_mva - drawn_mva(grid.loads, abs(v_pu[2:])), abs=1e-5)


@pytest.mark.parametrize("kind", ["none", "volt_var"])
@pytest.mark.parametrize("rates_current", [True, False])
def test_a_balanced_grid_in_three_phases_gives_the_balanced_results(kind, rates_current):
    grid = with_laws(feeder(12, loops=2, rating_pu=0.5, rates_current=rates_current)).with_taps(np.array([2]))
    grid = replace(grid, nodes=grid.nodes.changed(shunt_pu=0.001 + 0.004j))
    for position in (2, -1):
        one, three = (
            power_flow(form.with_taps(np.array([position])), curves=curves_of(grid, kind))
            for form in (grid, three_phases(grid))
        )
        assert three.buses.phase.tolist() == [1, 2, 3] * 12
        assert three.buses.vm_pu.to_numpy() == pytest.approx(
            np.repeat(one.buses.vm_pu, 3).to_numpy(), abs=1e-8
        )
        assert three.branches.loading_percent.to_numpy() == pytest.approx(
            one.branches.loading_percent.to_numpy(), rel=1e-6
        )
        assert (three.loss_mw, three.import_mw) == pytest.approx((one.loss_mw, one.import_mw), abs=1e-7)
        assert three.buses.unbalance_percent.max() < 1e-6 and three.branches.neutral_a.max() < 1e-4


@pytest.mark.parametrize("source_z_pu", [None, np.array([[0.03j, 0.001 + 0.01j, 0.012j]])])
@pytest.mark.parametrize("kind", CURVES)
def test_both_methods_agree_on_unbalanced_grids_and_energy_is_conserved(kind, source_z_pu):
    grid = unbalanced(with_laws(feeder(10, loops=1, plant_mw=0.9, rating_pu=0.5)), 1, source_z_pu)
    solver = Solver(grid, curves=curves_of(grid, kind))
    injection_pu = snapshot_places_pu(grid) * np.random.default_rng(0).uniform(
        0, 1, (5, len(grid.connections))
    )
    injection_pu[:, grid.connections.outer_voltage] = np.linspace(-0.02, 0.02, 5)
    injection_pu[:, 0] = 0.01  # at the slack
    flows, v_pu = solver.new_flows(5), solver.new_voltages(5)
    solver.solve_rows(injection_pu, np.arange(5), flows, v_pu)
    solver.network = solver.network._replace(has_pv=True)  # straight to Newton–Raphson
    for row in range(5):
        newton_pu = solver.new_voltages()
        assert 0 < solver.solve(injection_pu[row], newton_pu) < (9 if kind == "none" else 40)
        assert newton_pu == pytest.approx(v_pu[row], abs=2e-8)
        measured = solver.measure(newton_pu)
        assert measured.flags == flows.flags[row]
        assert 100 * (measured.excess[-10:] + 0.02) == pytest.approx(
            flows.unbalance_percent[:, row], abs=1e-5
        )
        others_pu = np.delete(injection_pu[row], [*grid.connections.renewables, -1]).sum().real
        fed_pu = (
            others_pu
            + solver.plant_output_pu(injection_pu[row], newton_pu).sum().real
            + flows.slack_pu[0, row]
        )
        assert fed_pu - flows.totals[block.DEMAND_CHANGE, row] == pytest.approx(
            flows.totals[block.LOSS, row], abs=1e-7
        )
    held = solver.network.kind == 2
    assert abs(v_pu[:, held]) == pytest.approx(np.repeat(np.linspace(1.0, 1.04, 5)[:, None], 3, 1))


GRIDS = {
    "plain": lambda: feeder(9, loops=2, rating_pu=0.5),
    "pv buses": lambda: with_laws(feeder(9, loops=2, pv_buses=2, rating_pu=0.5, rates_current=False)),
    "unbalanced": lambda: unbalanced(with_laws(feeder(9, plant_mw=1.0, rating_pu=0.5))),
    "with a source": lambda: unbalanced(
        feeder(9, plant_mw=1.0, rating_pu=0.5, rates_current=False), 2, np.array([[0.03j, 0.01j, 0.01j]])
    ),
}


@pytest.mark.parametrize("kind", ["none", "volt_var", "volt_watt", "cos_phi"])
@pytest.mark.parametrize("name", GRIDS)
def test_sensitivities_match_finite_differences(name, kind):
    grid = GRIDS[name]()
    solver, places = Solver(grid, curves=curves_of(grid, kind)), len(grid.connections) - 1
    injection_pu = 0.9 * snapshot_places_pu(grid)[None]
    steps = 5e-5 * np.r_[np.eye(places, places + 1), 1j * np.eye(places, places + 1)]
    more, less = (np.c_[solver.solve_many(injection_pu + sign * steps)[1:]] for sign in (1, -1))
    finite = np.flatnonzero((np.isfinite(more) & (abs(more + 1) > 1e-3)).all(axis=0))  # |I| has a corner at 0
    expected = (more[:, finite] - less[:, finite]).T / 1e-4
    gradients = solver.gradients(
        injection_pu, solver.solve_many(injection_pu)[0], 0, finite, np.arange(places)
    )
    assert np.c_[gradients.real, gradients.imag] == pytest.approx(expected, rel=2e-3, abs=3e-4)
