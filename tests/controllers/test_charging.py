"""`sra`, `cra` and `self_consumption` in a run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simgrid
from simgrid import InputError, simulate
from simgrid.controllers.registry import controller_class
from tests.optimize.test_allocation import water_filling
from tests.support import BATTERIES, feeder, scenario, without_plants

LOG = "ev,bus,arrival,departure,energy_kwh,max_charge_kw,capacity_kwh,arrival_soc,max_discharge_kw\n"
HOURS = pd.date_range("2025-06-01", periods=96, freq="h", name="time")


def study_of(tmp_path, rows, days=1, **settings):
    """Hourly steps; each row is "ev,bus,from hour,to hour," and the log's other columns."""
    lines = []
    for row in rows:
        ev, bus, first, last, *rest = row.split(",")
        lines.append(",".join([ev, bus, str(HOURS[int(first)]), str(HOURS[int(last)]), *rest]))
    (tmp_path / "log.csv").write_text(LOG + "\n".join(lines))
    pd.Series(100 + 40 * np.cos(np.arange(96) / 3), HOURS, name="price").to_csv(tmp_path / "price.csv")
    prices = {"profiles__price": {"file": str(tmp_path / "price.csv")}, "prices__import_per_mwh": "price"}
    grid = without_plants(feeder(load_mw=0.004))
    return scenario(grid, days, "1h", ev={"sessions": str(tmp_path / "log.csv")}, **prices | settings)


def test_each_ev_fills_the_valleys_left_by_those_before(tmp_path):
    run = simulate(study_of(tmp_path, ["a,5,1,23,60,11,,,", "b,7,2,20,90,22,,,"]), "sra")["sra"]
    load_kw, p_kw = 1e3 * run.intervals.load_mw.to_numpy(), run.table("ev_power")
    hours = np.arange(24)
    first = water_filling(1.0, -load_kw, 11.0 * ((hours >= 1) & (hours < 23)), 60)
    second = water_filling(1.0, -load_kw - first, 22.0 * ((hours >= 2) & (hours < 20)), 90)
    assert p_kw.a.to_numpy() == pytest.approx(first, abs=1e-5)
    assert p_kw.b.to_numpy() == pytest.approx(second, abs=1e-5)
    assert run.intervals.solves.sum() == 2


def test_a_household_signal_ignores_the_neighbours(tmp_path):
    options = {"controllers__sra": {"signal": "household"}}
    alone, together = (
        simulate(study_of(tmp_path, rows, **options), "sra")["sra"].table("ev_power").b
        for rows in (["b,7,2,20,20,22,,,"], ["a,5,1,23,60,11,,,", "b,7,2,20,20,22,,,"])
    )
    assert alone.to_numpy() == pytest.approx(together.to_numpy())


def test_under_a_price_one_ev_takes_the_cheap_hours_and_many_spread_out(tmp_path):
    options = {"controllers__sra": {"signal": "price"}}
    one = simulate(study_of(tmp_path, ["a,5,0,20,33,11,,,"], **options), "sra")["sra"].table("ev_power").a
    assert one.iloc[7:13].sum() == pytest.approx(33)  # the price is lowest at 9:25
    crowd = simulate(
        study_of(tmp_path, [f"ev{k},5,0,20,11,11,,," for k in range(20)], **options), ["none", "sra"]
    )
    assert crowd["sra"].intervals.ev_mw.max() < 0.35 * crowd["none"].intervals.ev_mw.max()
    assert crowd.summary.cost["sra"] < crowd.summary.cost["none"]
    with pytest.raises(InputError, match=r"needs \[prices\]"):
        simulate(scenario(**options), "sra")


def test_a_plan_is_made_again_after_a_deviation(tmp_path):
    class Blackout(simgrid.Controller):
        def control(self, observation):
            return simgrid.Setpoints(ev_p_mw=0.0) if observation.interval < 6 else None

    run = simulate(study_of(tmp_path, ["a,5,0,12,60,11,,,"]), {"cut": ["sra", Blackout()]})["cut"]
    assert run.table("sessions").delivered_kwh.tolist() == pytest.approx([60])
    assert run.intervals.solves.sum() == 7


@pytest.mark.parametrize("controller", ["sra", "cra"])
def test_a_stay_longer_than_the_horizon_is_served(tmp_path, controller):
    run = simulate(study_of(tmp_path, ["a,5,3,90,300,3.7,,,"], days=4), controller)[controller]
    assert run.table("sessions").delivered_kwh.tolist() == pytest.approx([300])


def test_v2g_shaves_the_peak_and_still_reaches_its_target(tmp_path):
    results = simulate(study_of(tmp_path, ["a,5,0,23,6,11,200,0.5,11"]), ["sra", "cra"])
    assert results["sra"].intervals.ev_mw.min() >= 0 > results["cra"].intervals.ev_mw.min()
    assert results["cra"].intervals.import_mw[:23].std() < 0.3 * results["sra"].intervals.import_mw[:23].std()
    assert results.summary.ev_delivered_kwh.tolist() == pytest.approx([6, 6])


def test_cra_flattens_the_exchange_with_batteries_and_does_not_drain_them():
    results = simulate(scenario(without_plants(feeder()), days=5, storage=BATTERIES), ["none", "cra"])
    assert results["cra"].intervals.import_mw.std() < 0.6 * results["none"].intervals.import_mw.std()
    assert results["cra"].table("battery_soc").iloc[-1].min() > 0.2
    assert results.summary.fallbacks["cra"] == 0


def test_self_consumption_balances_the_household():
    roomy = BATTERIES[0] | {
        "buses": [5, 5],
        "capacity_mwh": 1e3,
        "max_charge_mw": 9.0,
        "max_discharge_mw": 9.0,
    }
    study = scenario(storage=[roomy | {"buses": [5], "name": name} for name in "ab"])
    run, shapes = simulate(study, "self_consumption")["self_consumption"], study.shapes.window(0, 288)
    surplus_mw = (study.renewable_p_mw.values(shapes) - study.load_p_mw.values(shapes))[:, 3]
    assert surplus_mw.min() < 0 < surplus_mw.max()
    assert run.table("battery_power").to_numpy() == pytest.approx(np.c_[surplus_mw, surplus_mw] / 2)


def test_sra_removes_the_overloads_of_the_shipped_neighbourhood():
    summary = simulate(
        simgrid.load_scenario("ev-neighbourhood", end="2025-02-01"), ["none", "sra", "sra+dca"]
    ).summary
    assert summary.violating_intervals.tolist()[1:] == [0, 0] and summary.violating_intervals["none"] > 100
    assert summary.ev_delivered_kwh.tolist() == pytest.approx(
        [summary.ev_delivered_kwh["none"]] * 3, rel=1e-3
    )


@pytest.mark.parametrize("name", ["sra", "cra"])
def test_plans_are_possible_as_they_stand(tmp_path, name):
    """The devices would clip an impossible plan, so this looks at what the controller asks for."""
    study = study_of(tmp_path, ["a,5,0,23,2,3,12,0.5,2", "b,7,3,14,10,2,40,0.2,0"])
    stays = study.fleet.sessions
    stays = stays.changed(
        arrival_s=stays.arrival_s + 2700,
        departure_s=stays.departure_s - 2700,
        declared_departure_s=stays.departure_s - 2700,
        min_mwh=[0.004, 0],
    )
    stepper = simgrid.Stepper(replace(study, fleet=replace(study.fleet, sessions=stays)))
    controller = controller_class(name)(signal="price")
    controller.start(stepper.setup)
    observation = stepper.reset()
    while observation is not None:
        asked, evs = controller.control(observation), observation.evs
        assert (asked.ev_p_mw <= evs.highest_mw + 1e-9).all() and (
            asked.ev_p_mw >= evs.lowest_mw - 1e-9
        ).all()
        observation = stepper.step(asked).observation
    assert stepper.sessions.short_kwh.tolist() == pytest.approx([0, 0], abs=1e-5)


def test_self_consumption_shares_a_feeder_by_what_each_battery_can_do():
    class Meddle(simgrid.Controller):
        def control(self, observation):
            return simgrid.Setpoints(battery_p_mw=0.3)

    big = {"buses": [5], "capacity_mwh": 1e3, "max_charge_mw": 30.0, "initial_soc": 0.5}
    study = scenario(
        days=1,
        storage=[big, big | {"buses": [8], "max_charge_mw": 0.01}],
        controllers__self_consumption={"meter": "feeder"},
    )
    rows = simulate(study, {"after": [Meddle(), "self_consumption"]})["after"].intervals
    assert rows.battery_mw.min() < 0 < rows.battery_mw.max()
    assert rows.import_mw.to_numpy() == pytest.approx(rows.loss_mw.to_numpy(), abs=1e-6)
