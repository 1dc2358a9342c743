"""What a controller can see and do, and what happens when it misbehaves."""

import numpy as np
import pytest

import simgrid
from simgrid import Controller, ControllerError, Observation, Setpoints, simulate
from tests.support import BATTERIES, DATA, FLEET, scenario

HEADER = "ev,bus,arrival,departure,declared_departure,energy_kwh,max_charge_kw\n"


def logged(tmp_path, *rows, **settings):
    (tmp_path / "log.csv").write_text(HEADER + "\n".join(rows))
    return scenario(days=1, ev={"sessions": str(tmp_path / "log.csv")}, **settings)


def numbers_in(value):
    """Every number that public attributes lead to."""
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, tuple):
        return [number for part in value for number in numbers_in(part)]
    if type(value).__name__ == "Solver":  # its work arrays are scratch
        return numbers_in((value.network, value.limits))
    if not type(value).__module__.startswith("simgrid"):
        return [] if callable(value) else [value]
    return [number for name in dir(value) if name[0] != "_" for number in numbers_in(getattr(value, name))]


class Spy(Controller):
    def start(self, setup):
        self.seen = [repr(numbers_in(setup))]

    def control(self, observation):
        visible = observation, observation.forecast(96), observation.what_if(Setpoints(ev_p_mw=1.0))
        self.seen.append(repr(numbers_in(visible)))


def test_no_controller_can_tell_the_true_departure(tmp_path):
    """Two days that differ in it alone look the same, up to and including the interval of the earlier one."""
    spies = Spy(), Spy()
    for spy, departure in zip(spies, ("10:07", "15:40"), strict=True):
        simulate(logged(tmp_path, f"a,5,2025-06-01 08:00,2025-06-01 {departure},2025-06-01 12:00,80,11"), spy)
    same = [one == other for one, other in zip(spies[0].seen, spies[1].seen, strict=True)]
    assert same.index(False) == 1 + 41  # the set-up, then 10:15
    assert len(spies[0].seen[1]) > 10_000


def test_an_observation_is_read_only():
    class Vandal(Controller):
        tried = 0

        def control(self, observation):
            shared = [*observation.evs, *observation.batteries, observation.available_mw, observation.ev_p_mw]
            for array in (
                *shared,
                observation.renewable_p_mw,
                observation.tap_position,
                observation.grid.loads.p_mw,
            ):
                with pytest.raises(ValueError, match="read-only"):
                    array[0] = 0
                self.tried += 1
            observation.injection_pu[:] = observation.state.v_pu[:] = observation.forecast(2).injection_pu[
                :
            ] = 0

    study, vandal = scenario(days=1, storage=BATTERIES, ev=FLEET), Vandal()
    results = simulate(study, ["none", vandal])
    assert vandal.tried > 96
    assert results["Vandal"].table("voltages").to_numpy() == pytest.approx(
        results["none"].table("voltages").to_numpy()
    )


def test_each_link_of_a_chain_sees_what_the_one_before_left():
    class Halve(Controller):
        def start(self, setup):
            self.vm_max_pu = []

        def control(self, observation: Observation):
            self.vm_max_pu.append(observation.state.vm_pu.max())
            return Setpoints(renewable_p_mw=observation.renewable_p_mw / 2)

    second = Halve()
    results = simulate(scenario(days=11), {"half": Halve(), "quarter": [Halve(), second]})
    assert results.summary.curtailed_mwh.tolist() == pytest.approx(
        results.summary.available_mwh * [0.5, 0.75]
    )
    assert second.vm_max_pu == pytest.approx(results["half"].intervals.vm_max_pu.tolist(), abs=1e-8)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError: division by zero (test_protocol.py, line"),
        (lambda: [1, 2], "must return Setpoints or None, not list"),
        (lambda: Setpoints(renewable_p_mw=[1, 2]), "renewable_p_mw has shape (2,); give one number, or 8"),
        (lambda: Setpoints(renewable_q_mvar=np.nan), "renewable_q_mvar[0] is nan"),
        (lambda: Setpoints(ev_p_mw="lots"), "ev_p_mw must be real numbers"),
        (lambda: Setpoints(battery_p_mw=[[1], [1, 2]]), "battery_p_mw must be real numbers"),
        (lambda: Setpoints(generator_p_mw=np.inf), "generator_p_mw[0] is inf"),
        (lambda: Setpoints(curtail=1), "unexpected keyword argument 'curtail'"),
    ],
)
def test_a_failing_controller_stops_only_its_own_run(answer, cause):
    class Flaky(Controller):
        def control(self, observation):
            return answer() if observation.interval == 1000 else None

    with pytest.raises(ControllerError, match="'Flaky' failed at 2025-06-11 08:00 UTC") as caught:
        simulate(scenario(days=12, ev=FLEET), [Flaky(), "none"])
    assert cause in str(caught.value)
    results = caught.value.results
    assert results.summary.status.tolist() == ["stopped", "complete"]
    kept = results["Flaky"].table("voltages").to_numpy()
    assert kept == pytest.approx(results["none"].table("voltages").to_numpy()[:1000])


@pytest.mark.parametrize("minutes", [5, 15, 60])
def test_awkward_sessions(minutes):
    settings = {
        "time.start": "2026-01-14T12:00",
        "time.end": "2026-01-15T12:00",
        "time.step": f"{minutes}min",
        "ev.sessions": str(DATA / "inputs" / "awkward_sessions.csv"),
    }
    study = simgrid.load_scenario("matpower:case33bw", set=settings)
    assert "after_the_run" in " ".join(study.notes)
    results = simulate(study, ["none", "sra", "cra"])
    delivered = {"short": 1.0, "too_much": 7.4, "off_grid_times": 13.75, "nothing": 0, "exactly_enough": 22}
    unmet = dict.fromkeys(delivered, 0) | {"too_much": 22.6, "off_grid_times": 6.25}
    for run in results.values():
        sessions = run.table("sessions").set_index("ev")
        assert sessions.delivered_kwh.to_dict() == pytest.approx(delivered, abs=1e-9)
        assert sessions.unmet_kwh.to_dict() == pytest.approx(unmet, abs=1e-9)
    assert results.summary[["ev_requested_kwh", "ev_delivered_kwh"]].to_numpy() == pytest.approx(
        np.tile([73, 44.15], (3, 1))
    )


@pytest.mark.parametrize("controller", ["none", "sra", "cra"])
def test_arrivals_and_departures_on_and_off_the_interval_boundaries(tmp_path, controller):
    """Every request is more than the time allows, so the energy delivered measures the time connected."""
    stays = {  # arrival, departure, declared
        "back_to_back": [
            ("00:00", "01:00", "01:00"),
            ("01:00", "01:15", "01:15"),
            ("01:15", "01:20", "01:20"),
        ],
        "same_interval": [("02:00", "02:04", "02:04"), ("02:06", "02:50", "02:50")],
        "early": [("03:10", "03:35", "09:00")],
        "late": [("04:00", "06:00", "05:00")],
    }
    day = "2025-06-01 "
    rows = [f"{ev},5,{day}{a},{day}{b},{day}{c},500,60" for ev, visits in stays.items() for a, b, c in visits]
    sessions = (
        simulate(logged(tmp_path, *rows), controller)[controller].table("sessions").sort_values("arrival")
    )
    assert sessions.delivered_kwh.tolist() == pytest.approx([60, 15, 5, 4, 44, 25, 120])
