"""`mpopf` under the controllers' contract: limits beyond control, earlier caps, and the end of a run."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import Controller, Setpoints, load_scenario, plan, simulate
from simgrid.controllers.predictive.mpopf import Mpopf
from tests.contract import Audited, audit
from tests.controllers.test_planning import WAVE, reference, tariff
from tests.support import BATTERIES, DATA, feeder, scenario, without_plants

SPACES = ["control", "voltage"]


def audited(study, before=(), **options):
    """Run `mpopf`, check the contract in every interval, and return the run with its summary."""
    breaches, results = audit(study, {"mpopf": Audited(Mpopf(**options), plans=True)}, before)
    assert not breaches["mpopf"]
    return results["mpopf"], results.summary.loc["mpopf"]


def two_feeders(overload_mw):
    """Buses 2 to 5 and 6 to 9 behind one transformer. The second feeder's head is rated 2 MVA."""
    grid = feeder(plant_mw=0.3, load_mw=0.1)
    rating_pu = np.where(np.arange(9) == 5, 0.2, np.inf)
    branches = grid.branches.changed(
        from_node=[0, 1, 2, 3, 4, 1, 6, 7, 8], rating_from_pu=rating_pu, rating_to_pu=rating_pu
    )
    loads = grid.loads.changed(
        p_mw=np.where(grid.loads.node == 7, overload_mw, 0.1), q_mvar=0.8 * (grid.loads.node == 3)
    )
    return replace(
        grid, branches=branches, loads=loads, renewables=grid.renewables.take(grid.renewables.node < 6)
    )


@pytest.mark.parametrize("space", SPACES)
def test_devices_on_another_feeder_ignore_a_limit_that_cannot_be_met(space, tmp_path):
    fleet = {"fleet": {"count": 6, "buses": [3, 4, 5]}}
    settings = {"storage": [BATTERIES[0] | {"buses": [4]}], "ev": fleet, "loads__p_profile": 1.0}
    studies = [
        scenario(two_feeders(mw), days=2, step="1h", **settings, **tariff(tmp_path, WAVE))
        for mw in (2.5, 2.5)
    ]
    unrated = studies[1].grid.branches.changed(rating_from_pu=np.inf, rating_to_pu=np.inf)
    studies[1] = replace(studies[1], grid=replace(studies[1].grid, branches=unrated))
    (run, summary), (_, free) = (audited(study, space=space, replan_h=4) for study in studies)
    assert run.intervals.infeasible.all() and summary.fallbacks == 0
    assert summary.ev_delivered_kwh == pytest.approx(free.ev_delivered_kwh, abs=1e-2)
    assert summary.cost == pytest.approx(free.cost, abs=0.5)
    assert summary.curtailed_mwh == 0


@pytest.mark.parametrize("space", SPACES)
def test_the_threshold_decides_whether_a_battery_acts(space):
    """At a flat price a battery has no reason of its own to move."""
    battery = BATTERIES[0] | {"self_discharge_per_day": 0, "max_q_mvar": 0, "initial_soc": 1.0}
    profiles = {"loads__p_profile": 1.0, "prices__import_per_mwh": 100}

    def first_mw(bus, **options):
        study = scenario(
            two_feeders(2.7), days=1, step="1h", storage=[battery | {"buses": [bus]}], **profiles
        )
        run = simulate(study, {"mpopf": Mpopf(space=space, horizon_h=4, replan_h=4, **options)})["mpopf"]
        return run.table("battery_power").iloc[:4, 0].mean()

    assert first_mw(8) < -0.2
    assert first_mw(4) == pytest.approx(0, abs=1e-3)
    assert first_mw(4, min_effect=1e-3) == pytest.approx(0, abs=1e-3)  # its effect is about half of that
    assert first_mw(4, min_effect=1e-4) < -0.2


def test_no_voltage_is_raised_beyond_its_band_for_a_hopeless_one_elsewhere():
    grid = without_plants(feeder(load_mw=2.0))
    grid = replace(grid, generators=grid.generators.changed(is_external=False))
    run, summary = audited(scenario(grid, days=1, step="1h", loads__p_profile=1.0), replan_h=12)
    assert run.intervals.undervoltage.all() and summary.fallbacks == 0
    assert summary.vm_max_pu == pytest.approx(1.05, abs=1e-5)


def test_a_voltage_planned_on_a_wrong_forecast_breaks_no_limit():
    """The plan raises the slack to the limit for lower losses; then a generator's in-feed pushes it over."""
    grid = feeder(load_mw=0.3, plant_mw=0.0)
    loads = grid.loads.changed(p_mw=np.where(grid.loads.node == 9, -2.0, 0.3))
    grid = replace(grid, loads=loads, generators=grid.generators.changed(is_external=False, vm_set_pu=1.0))
    study = scenario(grid, days=1, step="1h", forecast__method="error", forecast__load_error=0.5)
    _, summary = audited(study, replan_h=12)
    assert summary.violating_intervals == 0 < summary.fallbacks


def test_generators_keep_their_reactive_limits():
    study = reference("storage-rts24", **{"grid.enforce_q_limits": True})
    result = plan(study)
    units = study.grid.generators
    assert (result.generator_q_mvar <= units.q_max_mvar + 1e-4).all().all()
    assert (result.generator_q_mvar >= units.q_min_mvar - 1e-4).all().all()
    run = simulate(study, {"plan": result.controller()})["plan"]
    assert run.table("voltages").to_numpy() == pytest.approx(result.vm_pu.to_numpy(), abs=1e-5)


def test_a_plan_says_that_an_outer_grid_lies_outside_its_band():
    grid = feeder(plant_mw=0.0)
    nodes = grid.nodes.changed(vm_max_pu=np.where(np.arange(10) == 0, 1.01, 1.05))
    assert "outside its band" in plan(scenario(replace(grid, nodes=nodes), days=1, step="1h")).notes[-1]


class Cap(Controller):
    remembers = ()

    def __init__(self, share=1.0, plant_mw=np.inf, ev_mw=np.inf):
        self.share, self.plant_mw, self.ev_mw = share, plant_mw, ev_mw

    def control(self, observation):
        p_mw = np.minimum(self.share * observation.available_mw, self.plant_mw)
        return Setpoints(renewable_p_mw=p_mw, ev_p_mw=np.minimum(observation.ev_p_mw, self.ev_mw))


@pytest.mark.parametrize("cap", [{"share": 0.2}, {"plant_mw": 0.15}], ids=str)
def test_it_plans_with_an_earlier_cap_on_plants(cap, tmp_path):
    """Uncapped, the sun would fill the batteries. Capped, they must be filled in the cheap night."""
    grid = feeder(plant_mw=1.2, load_mw=0.6)
    grid = replace(grid, renewables=grid.renewables.changed(kind="pv"))
    prices = tariff(tmp_path, np.select([np.arange(24) < 4, np.arange(24) > 17], [60, 400], 70))
    study = scenario(grid, days=3, step="1h", storage=BATTERIES, **prices, prices__export_per_mwh=0)
    run, _ = audited(study, [Cap(**cap)])
    assert run.table("battery_soc").iloc[48 + 3].min() > 0.95
    assert audited(study)[0].table("battery_soc").iloc[48 + 3].max() < 0.7


def test_curtailing_for_a_price_lifts_no_earlier_cap(tmp_path):
    study = scenario(
        days=1, step="1h", storage=BATTERIES, **tariff(tmp_path, WAVE - 120), prices__export_per_mwh=-200
    )
    assert audited(study, [Cap(plant_mw=0.3)], replan_h=6)[1].fallbacks == 0


def test_it_keeps_the_curve_of_an_earlier_volt_watt():
    settings = {"controllers.volt_watt": {"start_pu": 1.01, "end_pu": 1.05}}
    study = load_scenario("storage-mpc", start="2025-06-01", end="2025-06-03", set=settings)
    results = simulate(study, ["volt_watt", "volt_watt+mpopf"])
    run, plants = results["volt_watt+mpopf"], study.grid.renewables
    available_mw = study.renewable_p_mw.values(study.shapes.window(0, 192)).clip(0)
    fed_in_mw = available_mw - run.table("curtailment").to_numpy()
    vm_pu = run.table("voltages").to_numpy()[:, plants.node]
    assert (fed_in_mw <= plants.rated_mw * np.interp(vm_pu, [1.01, 1.05], [1, 0]) + 1e-6).all()
    alone, chained = results.summary.curtailed_mwh
    assert 0.01 < chained < alone and not results.summary.fallbacks.any()


def test_it_keeps_an_earlier_cap_on_evs_and_still_fills_them(tmp_path):
    fleet = {"fleet": {"count": 6, "charger_kw": [11], "charger_shares": [1], "distance_km": 80}}
    study = scenario(feeder(plant_mw=0.0), days=2, step="1h", ev=fleet, **tariff(tmp_path, WAVE))
    run, summary = audited(study, [Cap(ev_mw=0.003)])
    assert run.table("ev_power").max().max() == pytest.approx(3.0, abs=1e-4)
    capped = simulate(study, {"cap": Cap(ev_mw=0.003)}).summary.loc["cap"]
    assert summary.ev_unmet_kwh <= capped.ev_unmet_kwh + 1e-2 and summary.cost < capped.cost


def test_evs_are_ready_a_margin_before_they_say_they_leave(tmp_path):
    fleet = {"fleet": {"count": 12, "v2g_share": 1.0, "departure_error_min": 45}}
    falling = tariff(tmp_path, np.roll(np.linspace(300, 20, 24), 9))  # cheapest just before they leave
    study = scenario(feeder(plant_mw=0.0), days=3, step="30min", ev=fleet, **falling)
    runs = {"default": Mpopf(), "no margin": Mpopf(departure_margin_min=0), "none": "none"}
    summary = simulate(study, runs).summary
    assert summary.ev_short_max_kwh["no margin"] > summary.ev_short_max_kwh["none"] + 2
    assert summary.ev_short_sessions["default"] == summary.ev_short_sessions["none"]


@pytest.mark.parametrize("space", SPACES)
def test_the_run_ends_with_the_energy_that_it_began_with(space, tmp_path):
    battery = BATTERIES[0] | {"self_discharge_per_day": 0}
    study = scenario(
        days=2, step="1h", storage=[battery], **tariff(tmp_path, WAVE[::-1]), prices__export_per_mwh=10
    )
    run, summary = audited(study, space=space, replan_h=3)
    assert run.table("battery_soc").iloc[-1].to_numpy() == pytest.approx(0.5, abs=1e-3)
    assert summary.cost == pytest.approx(plan(study).objective, rel=5e-3)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 24))]
)
def test_random_grids(seed, tmp_path):
    rng = np.random.default_rng(seed)
    sizes = {
        "plant_mw": rng.uniform(0.5, 4),
        "load_mw": rng.uniform(0.2, 2.5),
        "rating_pu": rng.uniform(0.3, 1.2),
    }
    grid = feeder(10, seed, loops=seed % 3, pv_buses=int(seed % 4 == 3), **sizes)
    fleet = {"fleet": {"count": 5, "v2g_share": 0.4, "charger_kw": [300], "charger_shares": [1]}}
    prices = tariff(tmp_path, WAVE - 70 * (seed % 2))
    method = ["perfect", "error"][seed // 2 % 2]
    study = scenario(grid, days=1, step="1h", storage=BATTERIES, ev=fleet, forecast__method=method, **prices)
    _, summary = audited(study, replan_h=3)
    assert summary.failed_intervals == 0 and summary.fallbacks <= 1 + 3 * (seed % 4 == 3)


def case(name, **settings):
    pytest.importorskip("simbench")
    return load_scenario(DATA / "control" / f"{name}.toml", **settings)


@pytest.mark.slow
def test_the_end_of_a_run_on_simbench():
    """The reference cost is without what SimBench's storage units generate."""
    study = case("end-of-run", set={"renewables.override": [{"names": ["storage*"], "scale": 0}]})
    _, summary = audited(study)
    assert [summary.cost, plan(study).objective] == pytest.approx([-189.85] * 2, rel=1e-3)
    assert summary.stored_end_mwh == pytest.approx(summary.stored_start_mwh, abs=1e-4)


@pytest.mark.slow
def test_an_overload_by_demand_curtails_nothing():
    run, summary = audited(case("overload-by-demand"))
    assert summary.curtailed_mwh == pytest.approx(0, abs=1e-3) and summary.fallbacks == 0
    assert summary.violating_intervals == run.intervals.infeasible.sum() == 147


@pytest.mark.slow
def test_an_overload_on_another_feeder_leaves_no_ev_empty():
    study = case("overload-on-another-feeder")
    _, summary = audited(study)
    assert summary.violating_intervals > 0 == summary.fallbacks
    assert summary.ev_unmet_kwh <= simulate(study, "sra").summary.ev_unmet_kwh.iloc[0] + 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 3])
@pytest.mark.parametrize("code", ["1-LV-rural1--2-sw", "1-LV-semiurb4--2-sw", "1-MV-rural--2-sw"])
def test_simbench_grids_on_a_sunny_day(code, scale):
    pytest.importorskip("simbench")
    settings = {"grid.storage": "dispatch", "renewables.scale": scale, "forecast.method": "error"}
    study = load_scenario(f"simbench:{code}", start="2016-05-28", end="2016-05-29", set=settings)
    _, summary = audited(study, replan_h=3)
    assert (summary.violating_intervals, summary.fallbacks) == (0, 0)
