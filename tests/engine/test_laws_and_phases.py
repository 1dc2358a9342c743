"""Curves, voltage-dependent loads and phases, as the engine records them."""

import numpy as np
import pytest

from simgrid import Controller, Setpoints, Stepper, simulate
from simgrid.results import branch_metrics, bus_metrics, write_report
from tests.engine.test_physics import imbalance_mw
from tests.engine.test_stepping import run_through
from tests.powerflow.test_laws import curves_of, three_phases, unbalanced, with_laws
from tests.support import BATTERIES, FLEET, feeder, scenario


class Follow(Controller):
    def __init__(self, kind, is_constant=False):
        self.kind, self.is_constant = kind, is_constant

    def start(self, setup):
        self.setpoints, self.calls = Setpoints(renewable_curves=curves_of(setup.grid, self.kind)), 0
        self.constant_setpoints = self.setpoints if self.is_constant else None

    def control(self, observation):
        self.calls += 1
        return self.setpoints


class Halve(Controller):
    only_on_violation = True

    def start(self, setup):
        self.seen = {}

    def control(self, observation):
        self.seen[observation.interval] = observation.renewable_q_mvar.copy(), observation.state.vm_pu[2:]
        return Setpoints(renewable_p_mw=observation.renewable_p_mw / 2)


def q_on_curve_mvar(vm_pu):
    return np.interp(vm_pu, [0.93, 0.97, 1.03, 1.07], 0.48 * 1.6 * np.array([1, 0, 0, -1]))


@pytest.mark.parametrize("is_constant", [False, True])
def test_a_curve_stays_in_force_under_a_later_controller(is_constant):
    follow, halve = Follow("volt_var", is_constant), Halve()
    study = scenario(with_laws(feeder()), days=12, grid__vm_max_pu=1.04)
    run = simulate(study, {"chain": [follow, halve]})["chain"]
    assert 0 < len(halve.seen) == (run.intervals.curtailed_mw > 0).sum()
    assert follow.calls == (len(halve.seen) if is_constant else len(run.intervals))
    on_curve_mvar = q_on_curve_mvar(run.table("voltages").to_numpy()[:, 2:])
    assert on_curve_mvar.min() < -0.05
    assert run.table("reactive").to_numpy() == pytest.approx(on_curve_mvar, abs=1e-5)
    for q_mvar, vm_pu in halve.seen.values():
        assert q_mvar == pytest.approx(q_on_curve_mvar(vm_pu), abs=1e-6)
    assert imbalance_mw(run.intervals) < 1e-6


def test_what_a_curve_takes_off_counts_as_curtailed_also_when_stepping():
    study = scenario(days=2)
    run = simulate(study, {"curve": Follow("volt_watt", True)})["curve"]
    available_mw = study.renewable_p_mw.values(study.shapes.window(0, 192)).clip(0)
    cap_mw = np.interp(run.table("voltages").to_numpy()[:, 2:], [1.03, 1.06], [1.6, 0])
    assert run.table("curtailment").to_numpy() == pytest.approx((available_mw - cap_mw).clip(0), abs=2e-5)
    assert run.intervals.curtailed_mw.max() > 0.1 and imbalance_mw(run.intervals) < 1e-6
    steps = run_through(Stepper(study, then=Follow("volt_watt")))
    stepped_mw = [step.interval["curtailed_mw"] for step in steps]
    assert stepped_mw == pytest.approx(run.intervals.curtailed_mw.tolist(), abs=1e-6)


def test_a_balanced_grid_in_three_phases_gives_the_balanced_results():
    one, three = (
        simulate(scenario(grid, days=1, storage=BATTERIES, ev=FLEET), "cra")["cra"]
        for grid in (feeder(rating_pu=1.0), three_phases(feeder(rating_pu=1.0)))
    )
    for phase in "123":
        for name in ("voltages", "loadings"):
            columns = [f"{element}.{phase}" for element in one.table(name)]
            assert three.table(name)[columns].to_numpy() == pytest.approx(
                one.table(name).to_numpy(), rel=1e-6
            )
    assert three.intervals.import_mw.to_numpy() == pytest.approx(one.intervals.import_mw, abs=1e-6)
    assert "unbalance" not in one.intervals and three.intervals.unbalance_max_percent.max() < 1e-6


def test_an_unbalanced_run_is_recorded_by_phase():
    results = simulate(scenario(unbalanced(with_laws(feeder(plant_mw=0.8, rating_pu=1.0))), days=1))
    run, summary = results["none"], results.summary.loc["none"]
    voltages = run.table("voltages")
    assert run.intervals.phase_2_vm_max_pu.to_numpy() == pytest.approx(voltages.filter(like=".2").max(axis=1))
    assert summary.unbalance_max_percent == pytest.approx(run.table("unbalance").max(axis=None))
    assert summary.unbalance_intervals == (run.table("unbalance").max(axis=1) > 2.001).sum()
    assert summary.neutral_max_a == pytest.approx(run.table("neutral_current").max(axis=None))
    assert imbalance_mw(run.intervals) < 1e-6
    assert len(bus_metrics(results)) == 30 and len(branch_metrics(results)) == 27
    assert write_report(results).exists()
    state = Stepper(scenario(unbalanced(feeder()), days=1)).reset().state
    assert state.vm_pu == pytest.approx(state.phase_vm_pu.reshape(-1, 3).mean(axis=1))
