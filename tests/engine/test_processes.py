"""Users' own processes, and a new kind of device."""

from functools import partial

import numpy as np
import pytest

from simgrid import Controller, ControllerError, InputError, Setpoints, Stepper, simulate
from simgrid.engine import system
from simgrid.engine.devices import KINDS, Device
from simgrid.engine.devices.base import add_change
from simgrid.engine.devices.clipping import clipped
from simgrid.engine.span import Trace
from tests.engine.test_physics import imbalance_mw
from tests.engine.test_stepping import assert_same_tables, run_through
from tests.support import BATTERIES, FLEET, assert_same_run, feeder, scenario


def load_step(env, world, at_h=6.1, factor=1.5):
    yield env.timeout(at_h * 3600)
    world.scale_loads(factor)


def random_outages(env, world):
    while True:
        yield env.timeout(world.random.exponential(8 * 3600))
        line = world.random.choice(world.grid.branches.name[1:])
        world.take_out(branches=line)
        yield env.timeout(world.random.exponential(2 * 3600))
        world.put_back(branches=line)


@pytest.mark.parametrize("controller", ["none", "dca"])
@pytest.mark.parametrize(("at_h", "first"), [(0, 0), (6, 24), (6.1, 25), (240, 960)])
def test_a_load_step_holds_from_the_next_interval_that_starts(controller, at_h, first):
    study = scenario(days=11)
    plain, stepped = (
        simulate(study, controller, processes=processes)[controller].intervals
        for processes in ([], [partial(load_step, at_h=at_h)])
    )
    factor = np.where(np.arange(len(plain)) >= first, 1.5, 1)
    assert stepped.load_mw.to_numpy() == pytest.approx(plain.load_mw * factor)
    assert imbalance_mw(stepped) < 1e-7


def test_a_process_does_what_a_scheduled_outage_does():
    def outage(env, world):
        yield env.timeout(19 * 3600)
        world.take_out("branch 6")
        yield env.timeout(14 * 3600)
        world.put_back(5)

    period = {"branches": [6], "start": "2025-06-01 19:00", "end": "2025-06-02 09:00"}
    own = simulate(scenario(ev=FLEET, storage=BATTERIES), "sra+dca", processes=[outage])["sra+dca"]
    scheduled = simulate(scenario(ev=FLEET, storage=BATTERIES, outages=[period]), "sra+dca")["sra+dca"]
    assert own.intervals.unserved_mw.any()
    assert own.table("sessions").equals(scheduled.table("sessions"))
    assert own.table("voltages").to_numpy() == pytest.approx(
        scheduled.table("voltages").to_numpy(), nan_ok=True
    )


def test_every_controller_meets_the_same_random_outages_also_when_stepped():
    study = scenario(ev=FLEET)
    results = simulate(study, ["none", "sra+rule"], processes=[random_outages])
    unserved_mw = results["none"].intervals.unserved_mw
    assert 0 < (unserved_mw > 0).mean() < 0.6 and unserved_mw.equals(
        results["sra+rule"].intervals.unserved_mw
    )
    stepper = Stepper(study, "sra+rule", processes=[random_outages])
    assert_same_tables(stepper, run_through(stepper), results["sra+rule"])
    assert [step.interval["unserved_mw"] for step in run_through(stepper, seed=9)] != unserved_mw.tolist()


def test_the_caller_of_a_stepper_can_change_the_world():
    stepper = Stepper(scenario(days=1))
    stepper.reset(first=10)
    stepper.world.take_out("branch 2")
    assert [stepper.step().interval["unserved_mw"] > 0 for _ in range(3)] == [False, True, True]


@pytest.mark.parametrize("at_h", [0, 6.1, 240])
def test_a_failing_process_stops_the_run_and_keeps_what_was_done(at_h):
    def typo(env, world):
        yield env.timeout(at_h * 3600)
        world.take_out("brnch 2")

    with pytest.raises(
        ControllerError, match=r"process 'typo' failed at 2025.*Did you mean 'branch 2'"
    ) as caught:
        simulate(scenario(days=11, ev=FLEET), processes=[typo])
    run = caught.value.results["none"]
    assert run.status == "stopped" and run.manifest["totals"]["intervals"] == int(4 * at_h)


def test_a_run_with_processes_resumes_whole_and_only_with_the_same_ones(tmp_path):
    def interrupt(name, done):
        raise KeyboardInterrupt

    study, both = scenario(), [load_step, random_outages]
    with pytest.raises(KeyboardInterrupt):
        simulate(study, "rule", out=tmp_path, processes=both, progress=interrupt)
    for other in ([], [partial(load_step, factor=2), random_outages]):
        with pytest.raises(InputError, match="the processes changed"):
            simulate(study, "dca", out=tmp_path, processes=other, resume=True)
    resumed = simulate(study, "rule", out=tmp_path, processes=both, resume=True)
    assert_same_run(resumed["rule"], simulate(study, "rule", processes=both)["rule"])


class Boiler(Device):
    """Draws up to 1 MW at node 5 until its tank holds 3 MWh."""

    name, setpoints, has_memory = "boiler", ("boiler_p_mw",), True

    def __init__(self, scenario):
        super().__init__(scenario)
        self.shown = (np.zeros(1),)

    def open(self, span):
        self.span, self.p_mw = span, np.zeros((span.count, 1))

    def clip(self, row, asked, applied):
        room_mw = (3 - self.shown[0]) / self.scenario.time.step_h
        applied["boiler_p_mw"] = clipped("boiler_p_mw", asked["boiler_p_mw"], np.zeros(1), room_mw.clip(0, 1))

    def inject(self, row, applied, injection_pu):
        add_change(injection_pu, np.array([5]), applied["boiler_p_mw"], np.zeros(1), -self.to_pu)

    def finish(self, row, applied):
        self.p_mw[row] = applied.get("boiler_p_mw", 0)
        self.shown[0][:] += self.p_mw[row] * self.scenario.time.step_h

    def totals(self, rows):
        return {"boiler_mw": self.p_mw[rows, 0]}

    def traces(self, count):
        return {"boiler_power": Trace(["boiler"], self.span.time[:count], self.p_mw[:count].T)}


def test_a_new_kind_of_device_is_one_class(monkeypatch):
    class Heat(Controller):
        def control(self, observation):
            self.tank_mwh = observation.device("boiler")[0].item()
            return Setpoints(other={"boiler_p_mw": 5.0})

    with pytest.raises(ControllerError, match="no device takes the setpoint 'battery_mw'"):
        simulate(
            scenario(days=1),
            type("Typo", (Controller,), {"control": lambda *_: Setpoints(other={"battery_mw": 1})})(),
        )
    monkeypatch.setattr(system, "KINDS", [*KINDS, Boiler])
    run = simulate(scenario(feeder(), days=1), heat := Heat())["Heat"]
    assert run.table("boiler_power").boiler.tolist() == [1.0] * 12 + [0.0] * 84 and heat.tank_mwh == 3
    assert imbalance_mw(run.intervals.assign(load_mw=run.intervals.load_mw + run.intervals.boiler_mw)) < 1e-7
