"""Each limit of each kind of device binds when a controller asks for too much."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import InputError, Setpoints, Stepper
from tests.controllers.test_charging import study_of
from tests.engine.test_stepping import run_through
from tests.support import BATTERIES, feeder, scenario

CUT_OFF = [{"branches": [1], "start": "2025-06-01 00:00", "end": "2025-06-02 00:00"}]


def applied(study, first=48, **asked):
    stepper = Stepper(study)
    observation = stepper.reset(first)
    return observation, stepper.step(Setpoints(**asked)).applied


def trace(study, name, value):
    return np.array(
        [step.applied[name][0] for step in run_through(Stepper(study), lambda _: Setpoints(**{name: value}))]
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_plants_keep_to_what_is_available_and_to_their_inverters(sign):
    seen, given = applied(scenario(days=1), renewable_p_mw=sign * 9, renewable_q_mvar=sign * 9)
    assert seen.available_mw.min() > 0
    assert given["renewable_p_mw"] == pytest.approx(seen.available_mw * (sign > 0))
    assert given["renewable_q_mvar"] == pytest.approx(sign * np.sqrt(1.76**2 - given["renewable_p_mw"] ** 2))


def test_more_in_feed_takes_room_from_earlier_reactive_power():
    seen = Stepper(scenario(days=1)).reset(48)
    later = seen.after(Setpoints(renewable_p_mw=0, renewable_q_mvar=9)).after(Setpoints(renewable_p_mw=9))
    assert np.hypot(later.renewable_p_mw, later.renewable_q_mvar) == pytest.approx(1.76)


def test_batteries_keep_to_their_ratings_and_their_energy():
    study = scenario(days=1, step="1h", storage=[BATTERIES[0] | {"self_discharge_per_day": 0}])
    assert trace(study, "battery_p_mw", 9)[:3] == pytest.approx([0.6, 1 / 0.9 - 0.6, 0])
    assert trace(study, "battery_p_mw", -9)[:3] == pytest.approx([-0.4, 0.4 - 0.8 * 0.8, 0])
    assert [trace(study, "battery_q_mvar", q_mvar)[0] for q_mvar in (9, -9)] == [0.2, -0.2]


@pytest.mark.parametrize(
    ("what", "name", "value"),
    [
        ("charge", "battery_p_mw", 1e-3),
        ("discharge", "battery_p_mw", -1e-3),
        ("reactive", "battery_q_mvar", 0.1),
    ],
)
def test_batteries_rest_while_unavailable_or_cut_off(what, name, value):
    period = {"start": "2025-06-01 01:00", "end": "2025-06-01 03:00", "what": [what]}
    study = scenario(days=1, step="1h", storage=[BATTERIES[0] | {"unavailable": [period]}])
    assert np.flatnonzero(trace(study, name, value) == 0).tolist() == [1, 2]
    assert not trace(scenario(days=1, step="1h", storage=BATTERIES, outages=CUT_OFF), name, value).any()


def test_evs_keep_to_their_chargers_and_their_batteries(tmp_path):
    study = study_of(tmp_path, ["a,5,1,9,6,11,40,0.5,7"])
    assert 1e3 * trace(study, "ev_p_mw", 9)[:4] == pytest.approx([0, 11, 9, 0])
    sessions = study.fleet.sessions.changed(min_mwh=0.010)
    study = replace(study, fleet=replace(study.fleet, sessions=sessions))
    assert 1e3 * trace(study, "ev_p_mw", -9)[:4] == pytest.approx([0, -7, -3, 0])


def test_generators_keep_to_their_ranges_and_an_outer_grid_to_its_voltage():
    grid = feeder(pv_buses=2)
    ranges = {"p_min_mw": 0.1, "p_max_mw": 0.5, "q_min_mvar": -0.2, "q_max_mvar": 0.3}
    study = scenario(replace(grid, generators=grid.generators.changed(regulates=[1, 1, 0], **ranges)), days=1)
    for asked, p_mw, q_mvar in ((9, 0.5, 0.3), (-9, 0.1, -0.2)):
        given = applied(study, generator_p_mw=asked, generator_q_mvar=asked, generator_vm_pu=1.03)[1]
        assert given["generator_p_mw"].tolist() == [0, p_mw, p_mw]
        assert given["generator_q_mvar"].tolist() == [0, 0, q_mvar]
        assert given["generator_vm_pu"][:2].tolist() == [1.02, 1.03]
    with pytest.raises(InputError, match="must be above 0"):
        applied(study, generator_vm_pu=0)


def test_taps_keep_to_the_positions_that_exist():
    study = scenario(days=1)
    assert [applied(study, tap_position=to)[1]["tap_position"].item() for to in (9, -9, 1.7)] == [5, -5, 2]
