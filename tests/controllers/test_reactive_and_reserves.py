"""Reactive power of chargers and plants, and reserves that vary in time: in the engine and in plans."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest

from benchmarks.ipopt_opf import Model, add_generators, add_network, add_powers, at_nodes
from simgrid import Controller, InputError, Setpoints, plan, simulate
from tests.controllers.test_planning import carried_out
from tests.support import BATTERIES, FLEET, feeder, scenario

HOURS = pd.date_range("2025-06-01", periods=24, freq="h", tz="Europe/Berlin")
PRICE = 100 + 60 * np.cos(np.arange(24) / 2)
RESERVE = np.where((np.arange(24) >= 11) & (np.arange(24) < 15), 0.8, 0.0)  # while energy is dear


def day(grid=None, reserve=RESERVE, **settings):
    profiles = {"price": pd.Series(PRICE, HOURS), "reserve": pd.Series(reserve, HOURS)}
    return scenario(grid, days=1, step="1h", profiles=profiles, prices__import_per_mwh="price", **settings)


def depot(max_q_share=0.0, **keys):
    """Three lorries at the feeder's end, which are there from the night to the evening."""
    sessions = pd.DataFrame(
        {
            "ev": ["a", "b", "c"],
            "bus": [9, 8, 9],
            "arrival": HOURS[[1, 2, 4]] + pd.Timedelta("20min"),
            "departure": HOURS[[22, 20, 21]],
            "energy_kwh": [2600, 2500, 1700],
            "arrival_kwh": 200,
            "capacity_kwh": [3000, 3000, 2000],
            "max_charge_kw": 500,
            "max_discharge_kw": [0, 0, 300],
        }
    )
    return {"sessions": sessions, "charge_efficiency": 0.9, "max_q_share": max_q_share, **keys}


def by_ipopt(study, tan_phi=0.0):
    """The least cost, with an energy variable for each store and hour, and the inverters' exact circles."""
    model, grid, table = Model(), study.grid, study.batteries
    plants, evs = grid.renewables, study.fleet.arriving(0, 24) if study.fleet else ()
    stored = [*table.initial_mwh, *(evs.arrival_mwh if study.fleet else ())]

    def variable(low, high):
        return add_powers(model, grid, np.array([float(low)]), np.array([float(high)]))

    for t, shapes in enumerate(study.shapes.window(0, 24)):
        p, q = add_generators(model, grid)
        drawn = (
            at_nodes(grid, grid.loads.node, x.values(shapes)) for x in (study.load_p_mw, study.load_q_mvar)
        )
        p_mw, q_mvar = (
            at_nodes(grid, grid.generators.node, x) - y for x, y in zip((p, q), drawn, strict=True)
        )
        if len(plants):
            fed = add_powers(model, grid, 0 * plants.rated_mw, study.renewable_p_mw.values(shapes))
            given = add_powers(model, grid, -tan_phi * plants.rated_mw, tan_phi * plants.rated_mw)
            model.require((fed**2 + given**2) / ca.DM(plants.rated_mva**2), -np.inf, 1.0)
            p_mw, q_mvar = (
                p_mw + at_nodes(grid, plants.node, fed),
                q_mvar + at_nodes(grid, plants.node, given),
            )
        for k in range(len(stored)):
            if k < len(table):
                of, row, share, most_mvar = table, k, 1.0, table.max_q_mvar[k]
                into, out_of = table.charge_efficiency[k], table.discharge_efficiency[k]
                kept, last_mwh = 1 - table.self_discharge_per_h[k], table.initial_mwh[k] * (t == 23)
                soc = RESERVE[t] * (study.reserves.battery_soc is not None)
            else:
                of, row, into, out_of, kept = evs, k - len(table), 0.9, 1.0, 1.0
                share = min(evs.departure_s[row] / 3600, t + 1) - max(evs.arrival_s[row] / 3600, t)
                most_mvar = study.ev_q_share * evs.max_charge_mw[row] * share
                last_mwh = evs.target_mwh[row] * (evs.departure_s[row] == 3600 * (t + 1))
                soc = RESERVE[t] * (study.reserves.ev_soc is not None)
            if share > 0:
                charge, discharge = (
                    variable(0, share * x[row]) for x in (of.max_charge_mw, of.max_discharge_mw)
                )
                energy = variable(
                    max(of.min_mwh[row], soc * of.capacity_mwh[row], last_mwh), of.capacity_mwh[row]
                )
                model.require(energy - kept * stored[k] - into * charge + discharge / out_of)
                stored[k] = energy
                p_mw += at_nodes(grid, of.node[[row]], discharge - charge)
                q_mvar += at_nodes(grid, of.node[[row]], variable(-most_mvar, most_mvar))
        add_network(model, grid, p_mw, q_mvar)
        model.objective += PRICE[t] * p[0]
    answer = model.compiled()()
    assert answer.solved
    return answer.objective


def as_promised(study, **options):
    result = plan(study, **options)
    summary = carried_out(study, result)
    assert summary.cost == pytest.approx(result.objective, rel=1e-6)
    assert summary.ev_delivered_kwh >= summary.ev_requested_kwh - 1e-2
    return result


def weak_feeder():
    return feeder(plant_mw=0.01, load_mw=0.9)


@pytest.mark.parametrize("space", ["voltage", "control"])
def test_chargers_reactive_power_agrees_with_ipopt(space):
    study = day(weak_feeder(), ev=depot(0.5))
    result = as_promised(study, space=space)
    assert result.objective == pytest.approx(by_ipopt(study), rel=1e-5)
    assert result.objective < plan(day(weak_feeder(), ev=depot()), space=space).objective - 5
    assert result.ev_q_mvar.a.iloc[:2].to_numpy() == pytest.approx([0, -0.25 * 2 / 3], abs=1e-4)


@pytest.mark.parametrize("space", ["voltage", "control"])
def test_reserves_agree_with_ipopt(space):
    storage = [BATTERIES[0] | {"reserve_soc": "reserve"}]
    study = day(weak_feeder(), ev=depot(reserve_soc="reserve"), storage=storage)
    result = as_promised(study, space=space)
    assert not any("reserve" in warning for warning in study.warnings)
    assert result.objective == pytest.approx(by_ipopt(study), rel=1e-5)
    assert result.objective > plan(day(weak_feeder(), ev=depot(), storage=BATTERIES)).objective + 10
    assert (result.battery_energy_mwh[RESERVE > 0] >= 0.8 * 2 - 1e-6).all(axis=None)
    assert (result.ev_energy_mwh[RESERVE > 0] >= 0.8 * np.array([3, 3, 2]) - 1e-6).all(axis=None)


@pytest.mark.parametrize("space", ["voltage", "control"])
def test_a_reserve_out_of_reach_is_named(space):
    result = as_promised(day(weak_feeder(), ev=depot(reserve_soc=0.3)), space=space)
    assert any("below their reserve" in note for note in result.notes)
    assert result.ev_p_mw.a.iloc[1] == pytest.approx(0.5 * 2 / 3, abs=1e-5)
    assert result.ev_energy_mwh.a.iloc[2] >= 0.9 - 1e-6


@pytest.mark.parametrize("space", ["voltage", "control"])
def test_mpopf_keeps_reserves_and_uses_chargers(space):
    study = day(
        weak_feeder(),
        ev=depot(0.5, reserve_soc="reserve"),
        storage=[BATTERIES[0] | {"reserve_soc": "reserve"}],
        controllers={"mpopf": {"space": space, "replan_h": 4}},
    )
    run = simulate(study, "mpopf")["mpopf"]
    for table in ("battery_soc", "ev_soc"):
        assert (run.table(table)[RESERVE > 0] >= 0.8 - 1e-4).all(axis=None)
    assert run.table("ev_reactive").to_numpy().min() == pytest.approx(-250, abs=1)


class Asks(Controller):
    def __init__(self, **setpoints):
        self.setpoints = setpoints

    def control(self, observation):
        return Setpoints(**self.setpoints)


def test_discharging_stops_at_the_reserve():
    falling = np.linspace(0.5, 0.04, 24)
    storage = [
        {"buses": 3, "capacity_mwh": 1, "max_charge_mw": 1, "initial_soc": 0.5} | keys
        for keys in ({}, {"reserve_soc": "reserve", "min_soc": 0.2})
    ]
    study = day(weak_feeder(), falling, storage=storage, ev=FLEET | {"reserve_soc": 0.6})
    run = simulate(study, {"empty": Asks(battery_p_mw=-np.inf, ev_p_mw=-np.inf)})["empty"]
    assert pytest.approx(np.array([0 * falling, falling.clip(0.2)])) == run.table("battery_soc").to_numpy().T
    feeds_back = run.table("ev_power").to_numpy() < -1e-3
    assert np.nanmin(run.table("ev_soc").to_numpy()[feeds_back]) == pytest.approx(0.6)


def test_a_charger_gives_reactive_power_while_its_ev_is_there():
    study = day(weak_feeder(), ev=FLEET | {"max_q_share": 0.4})
    results = simulate(study, {"none": Asks(), "q": Asks(ev_q_mvar=-np.inf)})
    evs, q_kvar = study.fleet.arriving(0, 24), results["q"].table("ev_reactive").to_numpy()
    hour_s = 3600 * np.arange(24)[:, None]
    # As for active power, an EV that overstays counts from the interval after its declared departure.
    declared_s = np.where(evs.declared_departure_s > hour_s, evs.declared_departure_s, np.inf)
    until_s = np.minimum(np.minimum(evs.departure_s, declared_s), hour_s + 3600)
    share = (until_s - np.maximum(evs.arrival_s, hour_s)).clip(0) / 3600
    assert (evs.departure_s < evs.declared_departure_s).any()
    assert q_kvar == pytest.approx(-400 * share * evs.max_charge_mw @ np.eye(12)[evs.ev], abs=1e-4)
    assert results["q"].table("ev_power").equals(results["none"].table("ev_power"))
    assert (results["q"].table("voltages") > results["none"].table("voltages")).iloc[22, 1:].all()


def test_chargers_give_no_reactive_power_by_default():
    results = simulate(day(weak_feeder(), ev=FLEET), {"none": Asks(), "q": Asks(ev_q_mvar=1.0)})
    assert results["q"].table("voltages").equals(results["none"].table("voltages"))
    assert "ev_reactive" not in results["q"].tables


def full_inverters():
    """Plants whose inverters have nothing to spare at noon, on a feeder that needs their reactive power."""
    grid = feeder(plant_mw=2.0)
    grid = replace(grid, renewables=grid.renewables.changed(rated_mva=2.0, q_mvar=0.1))
    sun = pd.Series(np.sin(np.linspace(0, np.pi, 24)).clip(0, 0.9) / 0.9, HOURS)
    return day(grid, profiles__sun=sun, renewables__pv_profile="sun", renewables__wind_profile="sun")


@pytest.mark.parametrize(("kkt", "power_factor"), [("schur", 0.9), ("direct", 0.1)])
def test_plants_reactive_power_agrees_with_ipopt(kkt, power_factor):
    study = full_inverters()
    result = as_promised(study, reactive_power=True, min_power_factor=power_factor, kkt=kkt)
    exact = by_ipopt(study, np.tan(np.arccos(power_factor)))
    assert exact - 1e-2 <= result.objective <= exact + 2e-3 * abs(exact)  # the chords lie inside the circle
    assert (result.renewable_q_mvar.iloc[12] < -0.1).any()  # which only curtailment can have freed


def test_plants_reactive_power_in_control_space():
    study = day(feeder(plant_mw=2.0), storage=[BATTERIES[0] | {"reserve_soc": "reserve"}])
    result = as_promised(study, reactive_power=True, space="control")
    assert plan(study, reactive_power=True).objective - 1e-2 <= result.objective < plan(study).objective - 100
    assert plan(study).renewable_q_mvar.empty


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"ev": FLEET | {"reserve_soc": "price"}},
            "ev.reserve_soc: it should be from 0 to 1, but reaches 160",
        ),
        ({"storage": [BATTERIES[0] | {"reserve_soc": -0.1}]}, "reserve_soc: it should be from 0 to 1"),
        ({"ev": FLEET | {"reserve_soc": "resreve"}}, "no profile 'resreve'"),
        ({"ev": FLEET | {"max_q_share": 2}}, "ev.max_q_share"),
        ({"ev__fleet": {"count": 1, "consumption_kwh_per_100km": [15, 25]}}, "one share for each"),
        ({"ev__fleet": {"count": 1, "consumption_kwh_per_100km": [15, 0]}}, "greater than 0"),
    ],
)
def test_bad_keys(settings, message):
    with pytest.raises(InputError, match=message):
        day(**settings)


def test_a_bad_power_factor():
    with pytest.raises(InputError, match="min_power_factor"):
        plan(day(), reactive_power=True, min_power_factor=0)


def test_a_mix_of_consumptions_changes_nothing_else():
    mix = {"consumption_kwh_per_100km": [15, 30], "consumption_shares": [0.8, 0.2]}
    plain, mixed = (day(ev__fleet={"count": 2000} | keys).fleet.arriving(0, 24) for keys in ({}, mix))
    for name in ("ev", "node", "arrival_s", "departure_s", "max_charge_mw"):
        assert np.array_equal(getattr(plain, name), getattr(mixed, name))
    drove = plain.trip_mwh > 0
    consumption = (18 * mixed.trip_mwh[drove] / plain.trip_mwh[drove]).round(9)
    assert set(consumption) == {15, 30}
    assert (consumption == 30).mean() == pytest.approx(0.2, abs=0.03)
