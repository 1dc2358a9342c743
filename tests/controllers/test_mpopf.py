"""`mpopf` in a run: against the best plan, against the rules, and when things go wrong."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import Controller, InputError, Setpoints, load_scenario, plan, simulate
from simgrid.controllers.predictive.mpopf import Mpopf
from simgrid.opf.multi_period.control_space.solver import ControlSpacePlanner
from simgrid.opf.multi_period.solver import MultiPeriodOpf
from tests.controllers.test_planning import WAVE, reference, tariff, too_weak
from tests.support import BATTERIES, DATA, FLEET, feeder, scenario


def run(study, **options):
    results = simulate(study, {"mpopf": Mpopf(**options)})
    return results["mpopf"], results.summary.loc["mpopf"]


def sunny(**settings):
    return scenario(feeder(plant_mw=2.2, rating_pu=0.7), days=3, step="1h", storage=BATTERIES, **settings)


@pytest.mark.parametrize("space", ["control", "voltage"])
def test_it_curtails_less_than_the_rules_and_warm_starts_halve_the_work(space):
    study = sunny()
    (warm, summary), (cold, cold_summary) = run(study, space=space), run(study, space=space, warm_start=False)
    assert (summary.violating_intervals, summary.fallbacks, summary.solves) == (0, 0, 72)
    assert summary.curtailed_mwh < simulate(study, "self_consumption+dca").summary.curtailed_mwh.iloc[0]
    assert summary.curtailed_mwh == pytest.approx(cold_summary.curtailed_mwh, rel=1e-3)
    assert warm.intervals.iterations.sum() <= 0.5 * cold.intervals.iterations.sum()


@pytest.mark.parametrize("method", ["error", "persistence"])
def test_forecast_errors_violate_nothing(method):
    _, summary = run(sunny(forecast__method=method, ev=FLEET), replan_h=4)
    assert (summary.violating_intervals, summary.fallbacks) == (0, 0)


def test_it_comes_close_to_the_best_plan_though_evs_arrive_unannounced():
    study = reference("ev-case33")
    _, summary = run(study)
    assert (summary.violating_intervals, summary.fallbacks) == (0, 0)
    assert summary.ev_delivered_kwh == pytest.approx(summary.ev_requested_kwh, abs=0.1)
    assert summary.cost == pytest.approx(5956.78, rel=1e-3)


def test_it_dispatches_generators_within_their_ramps():
    study = reference("storage-rts24", **{"generators.ramp_mw_per_h": 45})
    result, summary = run(study, replan_h=3, horizon_h=6)
    assert (summary.violating_intervals, summary.fallbacks) == (0, 0)
    assert summary.cost == pytest.approx(plan(study).objective, rel=2e-2)
    dispatched = study.grid.generators.name[~study.grid.generators.is_slack]
    steps_mw = result.table("generator_power")[dispatched].diff().abs()
    assert steps_mw.max().max() == pytest.approx(45, abs=1e-2)
    assert steps_mw.iloc[3::3].max().max() == pytest.approx(45, abs=1e-2)  # from one plan to the next


def test_a_plan_stays_in_force_only_while_all_comes_true(tmp_path):
    settings = {"days": 2, "step": "1h", "storage": BATTERIES, **tariff(tmp_path, WAVE)}
    perfect, erring = (run(scenario(**settings, forecast__method=how))[0] for how in ("perfect", "error"))
    assert np.flatnonzero(perfect.intervals.iterations).tolist() == [0, 6, 12, 18, 24]
    assert erring.intervals.iterations.all()


def test_where_nothing_can_store_it_plans_only_to_curtail_for_a_price(tmp_path):
    def both(**settings):
        study = scenario(feeder(plant_mw=2.2, rating_pu=0.7), days=2, step="1h", **settings)
        return simulate(study, ["dca", "mpopf"]).summary

    for summary in both(), both(**tariff(tmp_path, WAVE)):
        assert summary.curtailed_mwh.mpopf == pytest.approx(summary.curtailed_mwh.dca, rel=1e-6)
        assert summary.curtailed_mwh.mpopf > 0 == summary.violating_intervals.mpopf
    assert both().solves.nunique() == 1
    summary = both(prices__import_per_mwh=100, prices__export_per_mwh=-50)
    assert summary.cost.mpopf < summary.cost.dca - 100


@pytest.mark.parametrize("shift_h", [0, 3, 5])
def test_rough_far_periods_cost_nothing_where_the_batteries_overload_the_grid(shift_h, tmp_path):
    """Left to the prices, the batteries would break a rating in each cheap and each dear hour."""
    battery = BATTERIES[0] | {"capacity_mwh": 6, "max_charge_mw": 3, "max_discharge_mw": 3}
    prices = tariff(tmp_path, np.roll(WAVE, shift_h))
    study = scenario(feeder(plant_mw=0.5, rating_pu=0.25), days=3, step="1h", storage=[battery], **prices)
    rough, exact = run(study)[1], run(study, warm_start=False)[1]
    assert (rough.violating_intervals, rough.fallbacks) == (0, 0)
    assert rough.loading_max_percent == pytest.approx(100, abs=0.02)
    idle = simulate(study, "dca").summary.cost.iloc[0]
    assert idle - rough.cost == pytest.approx(idle - exact.cost, rel=2e-3)


class Meddles(Controller):
    remembers = ()

    def __init__(self, **setpoints):
        self.setpoints = Setpoints(**setpoints)

    def control(self, observation):
        return self.setpoints if observation.interval == 2 else None


@pytest.mark.parametrize("setpoints", [{"battery_p_mw": 0.123}, {"tap_position": 1}], ids=str)
def test_a_plan_is_made_again_after_another_controller_has_meddled(setpoints, tmp_path):
    study = scenario(days=2, step="1h", storage=BATTERIES, **tariff(tmp_path, WAVE))
    result = simulate(study, {"chain": [Mpopf(), Meddles(**setpoints)]})["chain"]
    assert np.flatnonzero(result.intervals.iterations)[:2].tolist() == [0, 3]


def test_an_ev_that_outlasts_the_horizon_gets_its_share_within_it(tmp_path):
    rows = "ev,bus,arrival,departure,energy_kwh,max_charge_kw", "a,5,2025-06-01 00:00,2025-06-01 20:00,40,11"
    (tmp_path / "evs.csv").write_text("\n".join(rows))
    fleet = {"sessions": str(tmp_path / "evs.csv"), "charge_efficiency": 1}
    result, _ = run(scenario(days=1, step="1h", ev=fleet), horizon_h=4, replan_h=4)
    assert result.table("ev_power").to_numpy().reshape(6, 4).sum(axis=1) == pytest.approx(
        [8] * 5 + [0], abs=1e-3
    )


def test_it_plans_again_when_an_ev_arrives_or_leaves_early():
    study = scenario(days=2, ev={"fleet": {"count": 3, "departure_error_min": 120}})
    result, _ = run(study, replan_h=24, departure_margin_min=0)
    sessions, planned = study.fleet.arriving(0, 192), set(np.flatnonzero(result.intervals.solves))
    early_s = sessions.departure_s[sessions.departure_s < sessions.declared_departure_s - 1800]
    assert len(early_s)
    assert {0, 96, *(sessions.arrival_s // 900), *np.ceil(early_s / 900)} - {192} <= planned
    assert len(planned) < 30


@pytest.mark.parametrize("step", ["15min", "1h"])
def test_an_impossible_ev_does_not_lose_the_plan(step):
    settings = {
        "ev.sessions": str(DATA / "inputs" / "awkward_sessions.csv"),
        "ev.charge_efficiency": 1,
        "time.step": step,
    }
    _, summary = run(reference("ev-case33", **settings, **{"loads.p_profile": 0.5}))
    assert (summary.fallbacks, summary.ev_delivered_kwh) == (0, pytest.approx(44.15, abs=1e-2))


def test_the_grid_comes_before_the_evs_and_a_hopeless_limit_is_only_recorded():
    study = too_weak(**{"time.step": "1h"})
    tight, summary = run(study, space="control")
    assert summary.fallbacks == 0
    low = tight.intervals.undervoltage.to_numpy()
    assert low.any() and not low.all()
    assert tight.intervals.infeasible.to_numpy()[low].all()
    # Buses 19 to 22 branch off at the feeder's head, so their EVs have no real effect on its ends.
    sessions, p_kw = study.fleet.arriving(0, 24), tight.table("ev_power").to_numpy()[low]
    assert p_kw[:, sessions.ev[np.isin(sessions.node, range(7, 18))]].max() < 1e-2
    assert p_kw[:, sessions.ev[np.isin(sessions.node, range(18, 22))]].max() > 1
    assert summary.ev_delivered_kwh > 0.9 * summary.ev_requested_kwh


def test_batteries_are_not_emptied_because_the_horizon_ends():
    study = scenario(feeder(plant_mw=0.0), days=1, step="1h", storage=BATTERIES, prices__import_per_mwh=100)
    result, _ = run(study, horizon_h=3)
    assert result.table("battery_soc").iloc[-1].to_numpy() == pytest.approx(0.5 * 0.95, abs=1e-3)
    assert result.table("battery_power").abs().max().max() < 1e-3


def test_at_negative_prices_the_plant_stores_what_was_planned(tmp_path, monkeypatch):
    planned, solve = [], MultiPeriodOpf.solve

    def watched(self, horizon, *arguments):
        schedule = solve(self, horizon, *arguments)
        stores, formulation = schedule.model.stores, schedule.model.formulation
        flows = (formulation.values(schedule.solution, part) for part in (stores.charge, stores.discharge))
        planned.append(np.minimum(*flows)[horizon.slots.period == 0].max())
        return schedule

    monkeypatch.setattr(MultiPeriodOpf, "solve", watched)
    study = sunny(**tariff(tmp_path, WAVE - 120), prices__curtailment_per_mwh=40)
    (_, summary), (_, quick) = run(study, space="voltage"), run(study)
    assert (
        (summary.violating_intervals, summary.fallbacks)
        == (quick.violating_intervals, quick.fallbacks)
        == (0, 0)
    )
    assert max(planned) < 1e-4
    assert summary.cost < simulate(study, "dca").summary.cost.iloc[0]
    assert quick.cost == pytest.approx(summary.cost, rel=5e-3)


def test_where_export_earns_more_than_import_costs_a_warm_start_changes_nothing(tmp_path):
    """The cost is concave then, and has many local optima."""
    prices = tariff(tmp_path, WAVE) | {"prices__export_per_mwh": 170}
    study = scenario(feeder(plant_mw=0.2, load_mw=0.05), days=3, step="1h", storage=BATTERIES, **prices)
    warm, cold = (run(study, replan_h=6, warm_start=is_warm)[1].cost for is_warm in (True, False))
    assert warm == pytest.approx(cold, rel=1e-3)


def test_longer_steps_further_out_cost_little(tmp_path):
    study = scenario(days=2, storage=BATTERIES, ev=FLEET, **tariff(tmp_path, WAVE))
    fine, coarse = run(study)[1], run(study, coarse_after_h=3, coarse_step_h=2)[1]
    idle = simulate(study, "dca").summary.cost.iloc[0]
    assert (coarse.violating_intervals, coarse.fallbacks) == (0, 0)
    assert idle - coarse.cost == pytest.approx(idle - fine.cost, rel=0.1)


def test_after_a_failed_solve_the_last_plan_goes_on(tmp_path, monkeypatch):
    study = scenario(days=1, step="1h", storage=BATTERIES, **tariff(tmp_path, WAVE))
    expected, solve = run(study, replan_h=24)[0].table("battery_power"), ControlSpacePlanner.solve

    def failing(self, horizon, *arguments):
        return solve(self, horizon, *arguments) if len(horizon.hours) == 24 else None

    monkeypatch.setattr(ControlSpacePlanner, "solve", failing)
    result, summary = run(study, warm_start=False)
    assert summary.fallbacks == 23 and summary.violating_intervals == 0
    assert result.table("battery_power").to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)


def test_it_follows_outages_and_a_tap_changer_before_it():
    outage = {"start": "2025-06-02T10:00", "end": "2025-06-02T13:00", "branches": ["branch 9"]}
    study = sunny(outages=[outage])
    study = replace(
        study, grid=replace(study.grid, taps=study.grid.taps.changed(on_load=True, vm_set_pu=1.0))
    )
    summary = simulate(study, "tap+mpopf").summary.iloc[0]
    assert (summary.violating_intervals, summary.fallbacks) == (0, 0)


def test_options_that_contradict_each_other():
    with pytest.raises(InputError, match="replan_h must not be longer"):
        run(sunny(), horizon_h=2, replan_h=3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["perfect", "error"])
def test_simbench_year(method):
    study = load_scenario(
        "simbench:1-LV-rural1--2-sw", set={"grid.storage": "dispatch", "forecast.method": method}
    )
    summary = simulate(study, ["mpopf", "self_consumption+dca"]).summary
    ours = summary.loc["mpopf"]
    assert (ours.solves, ours.violating_intervals, ours.failed_intervals) == (8784, 0, 0)
    assert ours.fallbacks < 1e-3 * ours.solves
    assert ours.curtailed_mwh < summary.curtailed_mwh["self_consumption+dca"]
