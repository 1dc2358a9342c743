"""Stepping and `simulate` are one engine, and skipping intervals changes nothing."""

import numpy as np
import pandas as pd
import pytest

from simgrid import Controller, ControllerError, InputError, Setpoints, Stepper, simulate
from simgrid.controllers.registry import controller_class, known_names
from simgrid.errors import SimgridError
from tests.support import BATTERIES, FLEET, feeder, scenario

OUTAGE = [{"branches": [10], "start": "2025-06-01 19:00", "end": "2025-06-02 09:00"}]


def study(with_devices):
    devices = {"storage": BATTERIES, "ev": FLEET} if with_devices else {}
    settings = {"grid__vm_max_pu": 1.03, "prices__import_per_mwh": 100, "controllers__tap__vm_set_pu": 1.0}
    return scenario(feeder(loops=1), days=2, step="1h", outages=OUTAGE, **settings, **devices)


def run_through(stepper, decide=lambda observation: None, **where):
    observation, steps = stepper.reset(**where), []
    while observation is not None:
        steps.append(stepper.step(decide(observation)))
        observation = steps[-1].observation
    return steps


def assert_same_tables(stepper, steps, run):
    rows = pd.DataFrame([step.interval for step in steps]).set_index("time")
    pd.testing.assert_frame_equal(
        *(table.drop(columns="controller_seconds") for table in (rows, run.intervals)),
        check_index_type=False,
        rtol=1e-7,
        atol=1e-6,
    )
    for name, field in (("voltages", "phase_vm_pu"), ("loadings", "loading_percent")):
        stepped = np.array([getattr(step.state, field) for step in steps])
        assert stepped == pytest.approx(run.table(name).to_numpy(), rel=2e-7, nan_ok=True)
    if "sessions" in run.tables:
        pd.testing.assert_frame_equal(stepper.sessions, run.table("sessions"), check_dtype=False)
        ev_kw = [1e3 * step.applied["ev_p_mw"] for step in steps if "ev_p_mw" in step.applied]
        if len(ev_kw) == len(steps):
            assert np.array(ev_kw) == pytest.approx(run.table("ev_power").to_numpy(), abs=1e-5)


@pytest.mark.parametrize("with_devices", [False, True])
@pytest.mark.parametrize("controller", [*known_names(), "tap+volt_var+dca", "cra+dca"])
def test_stepping_gives_the_tables_of_simulate(controller, with_devices):
    stepper = Stepper(study(with_devices), then=controller)
    assert_same_tables(stepper, run_through(stepper), simulate(stepper.scenario, controller)[controller])


def test_the_caller_can_be_the_controller_and_can_run_again():
    stepper, cra = Stepper(study(True), then="dca"), controller_class("cra")()
    run = simulate(stepper.scenario, "cra+dca")["cra+dca"]
    for _ in range(2):
        cra.start(stepper.setup)
        assert_same_tables(stepper, run_through(stepper, cra.control), run)


def test_bad_setpoints_can_be_tried_again_and_a_finished_run_says_so():
    stepper = Stepper(study(False))
    with pytest.raises(SimgridError, match="call reset"):
        stepper.step()
    stepper.reset(first=12, intervals=1)
    for bad, cause in ((Setpoints(renewable_p_mw=[1, 2]), "has shape"), (0.5, r"step\(\) takes Setpoints")):
        with pytest.raises(InputError, match=cause):
            stepper.step(bad)
    step = stepper.step(Setpoints(renewable_p_mw=0))
    assert step.observation is None and step.interval["curtailed_mw"] == step.interval["available_mw"] > 0
    with pytest.raises(SimgridError, match="call reset"):
        stepper.step()
    with pytest.raises(InputError, match="aren't among the scenario's 48"):
        stepper.reset(first=40, intervals=9)


def test_an_observation_keeps_its_values_after_its_step():
    stepper, seen = Stepper(study(True)), []

    def decide(observation):
        now = observation.available_mw, observation.batteries.energy_mwh, observation.ev_p_mw
        seen.append((observation, [values.copy() for values in now]))
        return Setpoints(battery_p_mw=0.01)

    run_through(stepper, decide)
    for number, (kept, then) in enumerate(seen):
        assert kept.interval == number
        assert all(map(np.array_equal, (kept.available_mw, kept.batteries.energy_mwh, kept.ev_p_mw), then))
    with pytest.raises(RuntimeError, match="interval is over"):
        seen[0][0].what_if(Setpoints())


def test_a_run_from_midway_meets_the_same_evs():
    stepper = Stepper(
        scenario(days=9, step="1h", ev={"fleet": {"count": 12, "charger_kw": [3.7], "charger_shares": [1]}})
    )
    whole, late = run_through(stepper), run_through(stepper, first=7 * 24 + 19, intervals=24)
    expected = [step.interval["ev_mw"] for step in whole[7 * 24 + 19 :][:24]]
    assert expected[0] > 0
    assert [step.interval["ev_mw"] for step in late] == pytest.approx(expected, abs=1e-12)


def test_a_failing_safety_layer_ends_the_run():
    class Broken(Controller):
        def control(self, observation):
            return 1 / 0

    stepper = Stepper(study(False), then=Broken())
    stepper.reset()
    with pytest.raises(ControllerError, match="'Broken' failed"):
        stepper.step()
    with pytest.raises(SimgridError, match="call reset"):
        stepper.step()


def test_a_controller_that_chooses_its_intervals_is_called_only_in_those():
    class Band(Controller):
        def start(self, setup):
            self.calls = 0

        def control(self, observation):
            self.calls += 1
            vm_pu = observation.state.vm_pu[9]
            step = int(vm_pu > 1.04) - int(vm_pu < 1.01)
            return Setpoints(tap_position=observation.tap_position + step) if step else None

    class Choosy(Band):
        def needs_call(self, states):
            return abs(states.phase_vm_pu[:, 9] - 1.025) > 0.015 - 1e-6

    always, choosy = Band(), Choosy()
    results = simulate(scenario(days=12), {"always": [always, "dca"], "choosy": [choosy, "dca"]})
    taps = results["choosy"].table("taps")
    assert taps.equals(results["always"].table("taps")) and taps.nunique().item() > 3
    assert choosy.calls < always.calls / 3
    assert results["choosy"].table("voltages").to_numpy() == pytest.approx(
        results["always"].table("voltages").to_numpy(), abs=1e-6
    )
