"""The power flow against Kirchhoff's laws on a dense Y, and its two paths against each other."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import load_grid, power_flow
from simgrid.grid.model import Generators
from simgrid.powerflow import block
from simgrid.powerflow.limits import NOT_CONVERGED
from simgrid.powerflow.snapshot import snapshot_injection_pu
from simgrid.powerflow.solver import Solver
from tests.support import DATA, dense_admittance, feeder, without_plants

KINDS = {"radial": {}, "meshed": {"loops": 6}, "pv buses": {"loops": 6, "pv_buses": 3}}


def power(grid, v_pu):
    return v_pu * (dense_admittance(grid) @ v_pu).conj()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_every_node_balances(kind, seed):
    grid = feeder(25, seed, plant_mw=0.5, **KINDS[kind])
    grid = replace(grid, nodes=grid.nodes.changed(shunt_pu=0.001 + 0.004j)).with_taps(np.array([seed - 2]))
    flow, held = power_flow(grid), grid.generators.node
    mismatch = power(grid, flow.v_pu) - snapshot_injection_pu(grid)
    assert abs(mismatch.real[1:]).max() < 1e-9
    assert abs(np.delete(mismatch.imag, held)).max() < 1e-9
    assert abs(flow.v_pu[held]) == pytest.approx(grid.generators.vm_set_pu, abs=1e-12)
    assert flow.import_mw == pytest.approx(grid.base_mva * mismatch[0].real, abs=1e-9)
    assert flow.loss_mw == pytest.approx(
        grid.base_mva * (power(grid, flow.v_pu).real - 0.001 * abs(flow.v_pu) ** 2).sum()
    )


@pytest.mark.parametrize("kind", KINDS)
def test_block_and_single_paths_agree(kind):
    grid = feeder(20, plant_mw=0.8, rating_pu=0.6, rates_current=kind == "radial", **KINDS[kind])
    solver, rng = Solver(grid), np.random.default_rng(1)
    injection_pu = (
        snapshot_injection_pu(grid) * rng.uniform(-1.5, 2.5, (150, 1)) * rng.uniform(0.5, 1.5, (150, 20))
    )
    rows, flows = rng.permutation(150)[:101], solver.new_flows(150)
    solver.solve_rows(injection_pu, rows, flows, block_pu := np.zeros_like(injection_pu))
    for row in rows:
        v_pu = solver.new_voltages()
        assert solver.solve(injection_pu[row], v_pu) > 0
        assert block_pu[row] == pytest.approx(v_pu, abs=2e-9)
        flags, vm_pu, loading, _ = solver.measure(v_pu)
        assert flows.flags[row] == flags
        assert flows.vm_pu[:, row] == pytest.approx(vm_pu, abs=1e-7)
        assert flows.loading_percent[:, row] == pytest.approx(100 * loading, rel=1e-6, abs=1e-6)
    assert len(set(flows.flags[rows])) > 1


def test_newton_takes_over_near_collapse_and_a_failure_stays_in_its_lane():
    """Two buses, where v² = ½ + √(¼ − (x·p)²) and the nose is at p = 1/(2x)."""
    grid = without_plants(feeder(2))
    grid = replace(
        grid,
        branches=grid.branches.changed(z_pu=0.1j, y_from_pu=0, y_to_pu=0),
        generators=grid.generators.changed(vm_set_pu=1.0),
    )
    p_pu, solver = np.array([1.0, 4.99, 5.2, 2.0]), Solver(grid)
    flows, v_pu = solver.new_flows(4), np.zeros((4, 2), complex)
    solver.solve_rows(np.c_[np.zeros(4), -p_pu].astype(complex), np.arange(4), flows, v_pu)
    solved = [0, 1, 3]
    assert abs(v_pu[solved, 1]) == pytest.approx(
        np.sqrt(0.5 + np.sqrt(0.25 - (0.1 * p_pu[solved]) ** 2)), abs=1e-8
    )
    assert flows.flags[2] == NOT_CONVERGED
    assert np.isnan([*flows.vm_pu[:, 2], *flows.loading_percent[:, 2], flows.totals[block.LOSS, 2]]).all()


def test_an_island_is_dead_unless_it_has_its_own_slack():
    grid = without_plants(feeder()).without(np.array([0]), np.array([], int))
    flow = power_flow(grid)
    assert flow.converged and flow.buses.vm_pu.isna().tolist() == [False] + [True] * 9
    assert flow.unserved_mw == pytest.approx(8 * 0.4)

    second = Generators.of(1, name="backup", node=5, is_slack=True, vm_set_pu=1.01, va_set_rad=0.3)
    flow = power_flow(replace(grid, generators=grid.generators.joined(second)))
    assert flow.unserved_mw == 0 and flow.v_pu[5] == pytest.approx(1.01 * np.exp(0.3j))
    assert flow.import_mw == pytest.approx(8 * 0.4 + flow.loss_mw)


def test_two_slacks_in_one_island():
    grid = feeder(loops=2)
    second = Generators.of(
        1, name="second", node=9, is_slack=True, vm_set_pu=1.03, va_set_rad=np.radians(-149)
    )
    grid = replace(grid, generators=grid.generators.joined(second))
    flow = power_flow(grid)
    assert abs((power(grid, flow.v_pu) - snapshot_injection_pu(grid))[1:9]).max() < 1e-9
    assert flow.buses.loc[9].tolist() == pytest.approx([1.03, -149])


def test_a_generator_at_its_reactive_limit_lets_its_voltage_go():
    grid = without_plants(feeder(pv_buses=2))
    grid = replace(grid, generators=grid.generators.changed(q_min_mvar=-20.0, q_max_mvar=[0.0, 0.5, 50.0]))
    nodes = grid.generators.node[1:]
    free, held = power_flow(grid), power_flow(grid, enforce_q_limits=True)

    def q_mvar(flow):
        return grid.base_mva * (power(grid, flow.v_pu) - snapshot_injection_pu(grid)).imag[nodes]

    assert q_mvar(free)[0] > 0.6
    assert q_mvar(held)[0] == pytest.approx(0.5, abs=1e-5)
    assert abs(held.v_pu[nodes[0]]) < 1.035 == pytest.approx(abs(held.v_pu[nodes[1]]))


def test_a_start_near_a_false_solution_ends_at_the_true_one():
    """The file's angles ignore a shift of 150°. pandapower gives these voltages for the same circuit."""
    grid = load_grid(DATA / "control" / "shift-150.m")
    half = power_flow(
        replace(grid, loads=grid.loads.changed(p_mw=grid.loads.p_mw / 2, q_mvar=grid.loads.q_mvar / 2))
    )
    assert half.buses.vm_pu.tolist() == pytest.approx([1.02, 1.011686, 1.01], abs=1e-6)
    assert half.loss_mw == pytest.approx(0.005017, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_no_start_leads_to_another_root(kind):
    rng = np.random.default_rng(0)
    for seed in range(20):
        grid = feeder(8, seed, plant_mw=0.1, load_mw=rng.uniform(0.2, 2.0), **KINDS[kind])
        solver, true_pu = Solver(grid), power_flow(grid).v_pu
        solver.network = solver.network._replace(has_pv=True)  # straight to Newton–Raphson
        for _ in range(20):
            v_pu = (
                true_pu
                * rng.uniform(0.02, 1.0, 8) ** rng.integers(2)
                * np.exp(1j * rng.uniform(-3, 3) * rng.integers(2))
            )
            assert solver.solve(snapshot_injection_pu(grid), v_pu) > 0
            assert v_pu == pytest.approx(true_pu, abs=1e-7)
