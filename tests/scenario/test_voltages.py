"""The outer grid's voltage as a profile, and loads that follow the voltage."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from simgrid import Controller, ControllerError, InputError, Setpoints, power_flow, simulate
from tests.support import feeder, scenario

HOURS = pd.date_range("2025-06-01", periods=24, freq="h", tz="Europe/Berlin")
VM_PU = pd.Series(1.02 + 0.025 * np.sin(np.arange(24) / 3), HOURS)
STEADY = {
    "days": 1,
    "step": "1h",
    "loads__p_profile": 1.0,
    "renewables__pv_profile": 1.0,
    "renewables__wind_profile": 1.0,
}


def at_voltage(grid, vm_pu):
    vm_set_pu = np.r_[vm_pu, grid.generators.vm_set_pu[1:]]
    return replace(grid, generators=grid.generators.changed(vm_set_pu=vm_set_pu))


@pytest.mark.parametrize("pv_buses", [0, 1])
def test_the_outer_voltage_follows_its_profile(pv_buses):
    grid = feeder(pv_buses=pv_buses)
    run = simulate(scenario(grid, profiles__vm=VM_PU, grid__outer_vm_pu="vm", **STEADY))["none"]
    expected = [power_flow(at_voltage(grid, vm_pu)) for vm_pu in VM_PU]
    assert run.table("voltages").to_numpy() == pytest.approx(
        np.array([flow.buses.vm_pu for flow in expected]), abs=2e-7
    )
    assert run.intervals.import_mw.tolist() == pytest.approx([flow.import_mw for flow in expected], abs=1e-7)


@pytest.mark.parametrize("controller", ["dca", "opf", "mpopf"])
def test_controllers_know_the_outer_voltage(controller):
    grid = feeder(plant_mw=1.2)
    run = simulate(scenario(grid, profiles__vm=VM_PU, grid__outer_vm_pu="vm", **STEADY), controller)[
        controller
    ]
    assert not run.intervals[["overvoltage", "fallback"]].any(axis=None)
    for hour in (4, 8, 14):
        fixed = simulate(scenario(grid, grid__outer_vm_pu=VM_PU.iloc[hour], **STEADY), "dca")["dca"]
        assert run.intervals.curtailed_mw.iloc[hour] == pytest.approx(
            fixed.intervals.curtailed_mw.iloc[0], abs=2e-3
        )
    assert run.intervals.curtailed_mw.iloc[4] > 1


def test_a_voltage_in_kilovolts_is_refused():
    with pytest.raises(InputError, match=r"grid\.outer_vm_pu.*set its `scale`"):
        scenario(profiles__vm=20 * VM_PU, grid__outer_vm_pu="vm", **STEADY)


def test_a_controller_is_told_that_it_cannot_move_the_outer_grid():
    class Raise(Controller):
        def control(self, observation):
            return Setpoints(generator_vm_pu=1.04)

    with pytest.raises(ControllerError, match=r"grid\.outer_vm_pu"):
        simulate(scenario(**STEADY), Raise())


def test_loads_follow_the_law_of_the_scenario():
    law, other = (
        {"p_z": 0.4, "p_i": 0.3},
        [{"buses": 9, "voltage_law": {"p_exponent": 0.7, "q_exponent": 2.5}}],
    )
    study = scenario(loads__voltage_law=law, loads__override=other, **STEADY)
    assert study.grid.loads.q_z.tolist() == [0.4] * 7 + [0] and study.grid.loads.q_exponent[-1] == 2.5
    run = simulate(study)["none"]
    vm_pu, row = run.table("voltages").to_numpy(float)[0, 2:], run.intervals.iloc[0]
    factors = np.r_[0.4 * vm_pu[:-1] ** 2 + 0.3 * vm_pu[:-1] + 0.3, vm_pu[-1] ** 0.7]
    assert row.load_mw == pytest.approx(0.4 * factors.sum(), rel=1e-6)
    assert row.import_mw + row.available_mw == pytest.approx(row.load_mw + row.loss_mw, abs=1e-7)
