"""`plan` against IPOPT, and against the engine, which carries its plans out."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import ipopt_plan
from benchmarks.plan import ieee118, town
from simgrid import InputError, load_scenario, plan, simulate
from simgrid.errors import SolveError
from tests.support import BATTERIES, DATA, FLEET, feeder, scenario

# From IPOPT 3.14 on the whole range at once.
REFERENCES = {
    "storage-ieee30": 130519.85,
    "storage-rts24": 1187814.72,
    "storage-ieee118": 7146082.56,
    "ev-case33": 5956.78,
}


def reference(name, **settings):
    return load_scenario(DATA / "reference" / name / "scenario.toml", set=settings)


def too_weak(**settings):
    """`ev-case33` on an outer grid, with a lower limit that the evening's load breaks even without EVs."""
    study = reference("ev-case33", **{"grid.vm_min_pu": 0.925}, **settings)
    return replace(
        study, grid=replace(study.grid, generators=study.grid.generators.changed(is_external=True))
    )


def carried_out(study, result):
    """Run the plan, check that the plant does what it says, and return the run's summary."""
    assert result.status == "optimal"
    results = simulate(study, {"plan": result.controller()})
    run, summary = results["plan"], results.summary.loc["plan"]
    assert run.table("voltages").to_numpy() == pytest.approx(result.vm_pu.to_numpy(), abs=1e-6, nan_ok=True)
    if len(study.batteries):
        stored_mwh = run.table("battery_soc").to_numpy() * study.batteries.capacity_mwh
        assert stored_mwh == pytest.approx(result.battery_energy_mwh.to_numpy(), abs=1e-6)
    if study.fleet:
        assert run.table("ev_power").to_numpy() == pytest.approx(1e3 * result.ev_p_mw.to_numpy(), abs=1e-3)
    assert (summary.violating_intervals, summary.failed_intervals) == (0, 0)
    return summary


def tariff(tmp_path, prices):
    """Settings for an hourly price that repeats daily."""
    rows = [f"2025-06-01 {hour:02}:00,{price}" for hour, price in enumerate(prices)]
    (tmp_path / "tariff.csv").write_text("\n".join(["time,price", *rows]))
    return {
        "profiles__tariff": {"file": str(tmp_path / "tariff.csv"), "repeat": True},
        "prices__import_per_mwh": "tariff",
    }


WAVE = 100 + 60 * np.cos(np.arange(24) / 2)


@pytest.mark.parametrize("kkt", ["schur", "direct"])
@pytest.mark.parametrize("name", REFERENCES)
def test_references(name, kkt):
    assert plan(reference(name), kkt=kkt).objective == pytest.approx(REFERENCES[name], rel=1e-5)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_engine_follows_the_plan(name):
    study = reference(name)
    result = plan(study)
    summary = carried_out(study, result)
    assert summary.cost == pytest.approx(result.objective, rel=1e-6)
    assert summary.ev_delivered_kwh == pytest.approx(summary.ev_requested_kwh, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"low_memory": True}, {"coordinates": "rectangular"}, {"method": "pc"}, {"method": "nip"}],
    ids=str,
)
def test_other_ways_to_the_same_plan(options):
    assert plan(reference("storage-rts24"), **options).objective == pytest.approx(
        REFERENCES["storage-rts24"], rel=1e-5
    )


def test_threads_change_nothing():
    study = ieee118(200)
    assert plan(study, threads=2).battery_p_mw.equals(plan(study, threads=1).battery_p_mw)


def test_ramps_outages_and_restrictions_agree_with_ipopt():
    idle = {"start": "2026-01-12T16:00", "end": "2026-01-12T19:00", "what": ["discharge", "reactive"]}
    study = reference(
        "storage-rts24",
        **{
            "generators.ramp_mw_per_h": 45,
            "storage": [
                {
                    "buses": [3, 6],
                    "capacity_mwh": 300,
                    "max_charge_mw": 80,
                    "max_q_mvar": 20,
                    "initial_soc": 0.3,
                    "self_discharge_per_day": 0.1,
                    "unavailable": [idle],
                }
            ],
            "outages": [
                {"start": "2026-01-12T08:00", "end": "2026-01-12T11:00", "branches": [7], "generators": [3]}
            ],
        },
    )
    result = plan(study)
    assert result.objective == pytest.approx(ipopt_plan.least_cost(study).compiled()().objective, rel=1e-6)
    assert result.generator_p_mw.drop(columns="gen 3").diff().abs().max().max() == pytest.approx(45, abs=1e-4)
    assert (result.battery_p_mw.iloc[16:19] >= -1e-9).all().all()
    assert (result.battery_energy_mwh.iloc[-1] >= 90 - 1e-6).all()
    carried_out(study, result)
    emptied = plan(study, keep_energy=False)
    assert emptied.battery_energy_mwh.iloc[-1].to_numpy() == pytest.approx(0, abs=1e-3)


def test_prices_and_curtailment_agree_with_ipopt(tmp_path):
    settings = tariff(tmp_path, WAVE) | {"prices__export_per_mwh": 30, "prices__curtailment_per_mwh": 5}
    small = [BATTERIES[0] | {"capacity_mwh": 20.0}]  # never full, so burning energy can't pay
    study = scenario(feeder(plant_mw=2.5, rating_pu=0.6), days=1, step="1h", storage=small, **settings)
    result = plan(study)
    assert result.curtailed_mw.sum().sum() > 1
    assert result.objective == pytest.approx(ipopt_plan.least_cost(study).compiled()().objective, rel=1e-5)
    assert carried_out(study, result).cost == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("export", [{}, {"prices__export_per_mwh": 10}], ids=["one price", "export dearer"])
def test_no_battery_burns_energy_at_negative_prices(tmp_path, export):
    study = scenario(days=1, step="1h", storage=BATTERIES, **tariff(tmp_path, WAVE - 120), **export)
    result = plan(study)
    assert carried_out(study, result).cost == pytest.approx(result.objective, rel=1e-6)
    assert (
        result.objective < plan(replace(study, batteries=study.batteries.take([False, False]))).objective - 1
    )


def test_evs_that_give_back_and_return_with_what_they_left_with(tmp_path):
    study = scenario(days=3, step="1h", ev=FLEET, **tariff(tmp_path, WAVE))
    result = plan(study)
    assert result.ev_p_mw.min().min() < -1e-3
    assert carried_out(study, result).cost == pytest.approx(result.objective, rel=1e-6)
    soc = simulate(study, {"plan": result.controller()})["plan"].table("ev_soc").to_numpy()
    planned = result.ev_energy_mwh.notna().to_numpy() & ~np.isnan(soc)
    assert planned.sum() > 300
    assert 0.06 * soc[planned] == pytest.approx(result.ev_energy_mwh.to_numpy()[planned], abs=1e-6)


@pytest.mark.parametrize("step", ["5min", "1h"])
def test_awkward_sessions(step):
    settings = {
        "ev.sessions": str(DATA / "inputs" / "awkward_sessions.csv"),
        "ev.charge_efficiency": 1,
        "time.step": step,
    }
    study = reference("ev-case33", **settings, **{"loads.p_profile": 0.5})
    result = plan(study)
    assert carried_out(study, result).ev_delivered_kwh == pytest.approx(44.15, abs=1e-3)
    assert "by 22.6 kWh" in result.notes[-1]


def test_without_prices_the_plan_wastes_least_and_says_so():
    outage = {"start": "2025-06-01T10:00", "end": "2025-06-01T12:00", "branches": ["branch 9"]}
    study = scenario(feeder(plant_mw=2.5, pv_buses=1), days=1, step="1h", storage=BATTERIES, outages=[outage])
    result = plan(study)
    assert "least curtailment plus losses" in result.notes[0]
    assert result.vm_pu[9].isna().sum() == 2
    planned, reactive = carried_out(study, result), simulate(study, "dca").summary.loc["dca"]
    assert planned.curtailed_mwh + planned.loss_mwh < reactive.curtailed_mwh + reactive.loss_mwh


def test_prices_are_those_of_the_slack_where_nothing_binds(tmp_path):
    result = plan(scenario(feeder(plant_mw=0.2), days=1, **tariff(tmp_path, WAVE)))
    assert result.price_per_mwh[0].to_numpy() == pytest.approx(np.repeat(WAVE, 4), rel=1e-5)


def test_an_infeasible_plan_says_when_and_where():
    result = plan(too_weak())
    assert (result.status, result.objective) == ("infeasible", None)
    assert result.vm_pu.empty and result.ev_p_mw.empty
    low = result.violations[result.violations.kind == "vm_min"]
    assert "bus 18" in set(low.element) and (low.excess > 0).all() and low.time.dt.year.eq(2026).all()
    with pytest.raises(SolveError, match="infeasible"):
        result.controller()


def test_a_plan_fits_only_its_own_scenario():
    with pytest.raises(InputError, match="other intervals or devices"):
        simulate(reference("storage-rts24"), {"plan": plan(reference("storage-ieee30")).controller()})


def test_a_problem_too_big_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"needs about \d\.\d+ GB of memory, and 1\.00 GB"):
        plan(ieee118(8760), memory_gb=1)


@pytest.mark.slow
def test_a_thousand_buses_with_850_evs():
    study = town()
    summary = carried_out(study, plan(study))
    assert summary.vm_min_pu == pytest.approx(0.9, abs=1e-6)
