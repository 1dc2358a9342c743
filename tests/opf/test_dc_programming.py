"""DC programming in both spaces against IPOPT, and Lemma 1 against dense eigenvalues."""

import numpy as np
import pytest
from scipy import sparse

import simgrid
from benchmarks.ipopt_change import as_power_flow
from benchmarks.merkli import Experiment
from simgrid.kernels.compiling import kernel
from simgrid.opf.curtailment.control_space import ControlSpace
from simgrid.opf.curtailment.problem import Controls, Outcome, Task
from simgrid.opf.curtailment.voltage_space import VoltageSpace, admittance_of
from simgrid.opf.single.merkli import power_eigenvalues
from simgrid.optimize.dc.normal_equations import factor, new_normal_equations, solve
from simgrid.powerflow.snapshot import snapshot_injection_pu
from simgrid.powerflow.solver import Solver
from tests.support import dense_admittance, feeder

CASES = {
    "voltage": {},
    "current": {"plant_mw": 1.1, "rating_pu": 0.5},
    "apparent power": {"plant_mw": 1.1, "rating_pu": 0.5, "rates_current": False},
    "meshed": {"loops": 5, "plant_mw": 2.5, "rating_pu": 1.2},
    "pv buses": {"loops": 5, "pv_buses": 2, "plant_mw": 2.0, "rating_pu": 1.2},
    "undervoltage": {"plant_mw": 0.0, "load_mw": 1.0},
    "no power flow": {"plant_mw": 40.0},
}


def pose(case, seed, reactive, count=16):
    grid, rng = feeder(count, seed, **CASES[case]), np.random.default_rng(seed)
    nodes = grid.renewables.node
    first, upper_pu = (1, 0.1) if case == "undervoltage" else (-1, grid.renewables.p_mw[0] / grid.base_mva)
    groups = 3 if reactive else 1
    controls = Controls(
        np.tile(nodes, groups),
        np.repeat([first, 1j, -1j][:groups], len(nodes)).astype(complex),
        np.repeat([1, 0.1, 0.1][:groups], len(nodes)) * rng.uniform(1, 1 + seed % 2, groups * len(nodes)),
        np.repeat([upper_pu, 0.03, 0.03][:groups], len(nodes)),
    )
    return grid, controls


def flow_at(solver, controls, x_pu):
    injection_pu, v_pu = snapshot_injection_pu(solver.grid), np.full(len(solver.dead), np.nan, complex)
    np.add.at(injection_pu, controls.node, controls.direction * x_pu)
    solver.solve(injection_pu, v_pu)
    return v_pu, solver.measure(v_pu).flags


def compare(method, grid, controls, tolerance, from_ours=False):
    solver, injection_pu = Solver(grid), snapshot_injection_pu(grid)
    v_pu, flags = flow_at(solver, controls, 0.0)
    assert flags, "the case should violate something"
    correction = method().solve(Task(solver, controls, injection_pu, v_pu))
    corrected_pu, flags = flow_at(solver, controls, correction.x_pu)
    assert (correction.outcome, flags) == (Outcome.OPTIMAL, 0)
    oracle = as_power_flow(grid, controls, warm=from_ours).solve(
        injection_pu, corrected_pu, correction.x_pu * from_ours
    )
    assert oracle.solved
    assert controls.weight @ correction.x_pu == pytest.approx(oracle.objective_pu, rel=tolerance)


@pytest.mark.parametrize("reactive", [False, True])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(4))
def test_control_space_reaches_ipopts_optimum(case, seed, reactive):
    # Far beyond collapse there are many local optima, so IPOPT is asked whether it can improve on ours.
    compare(ControlSpace, *pose(case, seed, reactive), tolerance=1e-3, from_ours=case == "no power flow")


@pytest.mark.parametrize("case", ["meshed", "pv buses", "apparent power"])
def test_voltage_space_as_published_reaches_ipopts_optimum(case):
    compare(lambda: VoltageSpace(factored=False), *pose(case, 1, False, count=12), tolerance=1e-2)


@pytest.mark.parametrize("reactive", [False, True])
@pytest.mark.parametrize("case", list(CASES)[:-1])
def test_voltage_space_reaches_ipopts_optimum_without_its_fallback(case, reactive, monkeypatch):
    monkeypatch.setattr("simgrid.opf.curtailment.voltage_space._INNER_ITERATIONS", ())
    compare(VoltageSpace, *pose(case, 3, reactive), tolerance=1e-3)


def test_voltage_space_falls_back_on_the_published_method(monkeypatch):
    monkeypatch.setattr("simgrid.opf.curtailment.voltage_space._FACTORED_ITERATIONS", 1)
    compare(VoltageSpace, *pose("meshed", 1, False, count=12), tolerance=1e-2)


@pytest.mark.parametrize("case", ["case9", "case30", "case118"])
def test_least_change_from_a_perturbed_optimum(case):
    experiment = Experiment(case)
    for start_pu in map(experiment.start, range(2)):
        optimum_pu = experiment.by_ipopt(start_pu).objective_pu
        rough, accurate = (experiment.by_factored(start_pu, tolerance) for tolerance in (1e-2, 1e-5))
        assert rough.violation <= 1e-2
        assert rough.objective_pu <= 1.01 * optimum_pu  # it may be lower, since it may exceed limits a little
        assert accurate.violation <= 1e-5
        assert accurate.objective_pu == pytest.approx(optimum_pu, rel=1e-3)


@kernel
def factor_and_solve(equations, entries, weight, diagonal):
    factor(equations, entries, weight, diagonal)
    solve(equations)


def test_normal_equations_equal_a_dense_solve():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(40, 50)).view(complex) * (rng.random((40, 25)) < 0.12)
    rows, weight, diagonal = sparse.csr_array(dense), rng.random(40).round(1), rng.random(25) + 0.1
    equations = new_normal_equations(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), 25)
    right = rng.normal(size=50)
    equations.vector[:] = right.view(complex)
    factor_and_solve(equations, rows.data, weight, diagonal)
    matrix = np.diag(diagonal.repeat(2)) + dense.view(float).T * weight @ dense.view(float)
    assert equations.vector.view(float) == pytest.approx(np.linalg.solve(matrix, right))


def test_no_other_point_violates_less():
    grid, controls = pose("undervoltage", 0, True)
    controls.upper_pu[:] *= 0.05
    solver = Solver(grid)
    task = Task(solver, controls, snapshot_injection_pu(grid), flow_at(solver, controls, 0.0)[0])
    assert ControlSpace().solve(task).outcome == Outcome.FAILED
    correction = ControlSpace().solve(task._replace(price=np.full(len(solver.catalogue), 1e4)))

    def violation(x_pu):
        return (0.95 - abs(flow_at(solver, controls, x_pu)[0])).clip(0).sum()

    assert correction.outcome == Outcome.OPTIMAL
    rng = np.random.default_rng(0)
    nearby = (correction.x_pu + controls.upper_pu * rng.normal(0, 0.1, (200, len(controls.node)))).clip(
        0, controls.upper_pu
    )
    assert 0 < violation(correction.x_pu) <= min(map(violation, nearby))


def test_analytic_eigenvalues_equal_dense_ones():
    grid = simgrid.load_grid("matpower:case14")
    y, found = dense_admittance(grid), power_eigenvalues(admittance_of(Solver(grid)))
    for row, eigenvalues in enumerate(found):
        own = np.zeros_like(y)
        own[row % 14] = y[row % 14] * (1 if row < 14 else 1j)  # P = Re(v̄·Yv), Q = Re(v̄·jYv)
        real_form = np.block([[own.real, -own.imag], [own.imag, own.real]])
        assert np.linalg.eigvalsh((real_form + real_form.T) / 2)[[-1, 0]] == pytest.approx(eigenvalues)
