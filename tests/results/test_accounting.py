"""Figures that a planner has to defend: EVs' energy, stored energy, bills, and limits beyond control."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import Controller, ControllerError, Setpoints, simulate
from simgrid.grid.model import Generators
from simgrid.results import metrics, voltage_quality, write_report
from simgrid.results.report.wording import caveats, comparison, finding
from tests.results.made_up import store
from tests.support import BATTERIES, FLEET, feeder, scenario


class Charge(Controller):
    def __init__(self, p_mw, from_interval=0):
        self.p_mw, self.from_interval = p_mw, from_interval

    def control(self, observation):
        return (
            Setpoints(ev_p_mw=self.p_mw)
            if observation.interval < self.from_interval or not self.from_interval
            else None
        )


def test_evs_request_the_same_under_every_controller_and_it_adds_up():
    study = scenario(days=33, step="2h", ev=FLEET)
    runs = {
        "none": "none",
        "cra": "cra",
        "never": Charge(0),
        "late": Charge(0, 36),
        "full": Charge(1),
        "drain": Charge(-1),
    }
    results = simulate(study, runs)
    summary, months = results.summary, metrics(results).groupby("controller")
    assert summary.ev_requested_kwh.to_numpy() == pytest.approx(summary.ev_requested_kwh["none"], rel=1e-12)
    stays = study.fleet.arriving(0, study.time.intervals)
    assert summary.ev_requested_kwh["none"] == pytest.approx(1e3 * stays.trip_mwh.sum(), rel=0.03)
    assert (summary.ev_delivered_kwh + summary.ev_unmet_kwh).tolist() == pytest.approx(
        summary.ev_requested_kwh.tolist()
    )
    assert summary.ev_unmet_kwh.min() > -1e-9 and summary.ev_delivered_kwh["never"] == pytest.approx(0)
    assert summary.ev_surplus_kwh["full"] >= 12 * 6 - 1e-6  # from 90 to 100 % of 60 kWh
    # Three days without charging leave EVs short, but all of it is made up later.
    assert summary.ev_unmet_kwh["late"] == pytest.approx(summary.ev_unmet_kwh["none"], abs=1e-6)
    short_kwh = results["late"].table("sessions").short_kwh.loc[lambda kwh: kwh > 0.01]
    assert summary.ev_short_sessions["late"] == len(short_kwh) > summary.ev_short_sessions["none"] + 12
    assert summary.ev_short_mean_kwh["late"] == pytest.approx(short_kwh.mean())
    assert summary.ev_short_max_kwh["late"] == short_kwh.max() == months.ev_short_max_kwh.max()["late"]
    for key in ("ev_requested_kwh", "ev_delivered_kwh", "ev_unmet_kwh", "ev_short_sessions"):
        assert months[key].sum()[list(runs)].tolist() == pytest.approx(summary[key].tolist(), abs=1e-6)
    assert any(line.startswith(f"late: {len(short_kwh)} of ") for line in caveats(results))


def test_stored_energy_is_shown_at_the_start_and_the_end():
    results = simulate(scenario(days=45, step="1h", storage=BATTERIES), "self_consumption")
    end_mwh, months = 2 * results["self_consumption"].table("battery_soc").sum(axis=1), metrics(results)
    assert results.summary[["stored_start_mwh", "stored_end_mwh"]].iloc[0].tolist() == pytest.approx(
        [2, end_mwh.iloc[-1]]
    )
    assert months.stored_start_mwh.tolist() == pytest.approx([2, end_mwh.iloc[30 * 24 - 1]])
    assert months.stored_end_mwh.tolist() == pytest.approx(end_mwh.iloc[[30 * 24 - 1, -1]].tolist())
    assert "Stored at the end (MWh)" in comparison(results).index


def test_the_bill_of_several_slacks_can_be_checked_from_the_stored_tables():
    units = Generators.of(
        4,
        name=list("abcd"),
        node=[1, 9, 9, 5],
        is_slack=[True, True, True, False],
        regulates=[True, True, True, False],
        p_mw=[0, 0, 0, 0.3],
        vm_set_pu=[1.0, 1.03, 1.03, 1.0],
    )
    prices = {"import_per_mwh": 100, "export_per_mwh": 40}
    results = simulate(scenario(replace(feeder(), generators=units), days=1, prices=prices))
    run, is_slack = results["none"], results.elements("generators").is_slack
    power_mw, price = run.table("generator_power"), run.table("prices")
    slack_mw = power_mw.loc[:, is_slack]
    bill = (
        slack_mw.clip(lower=0).sum(axis=1) * price.import_per_mwh
        + slack_mw.clip(upper=0).sum(axis=1) * price.export_per_mwh
    )
    assert ((slack_mw.a < 0) & (slack_mw.b > 0)).any() and (power_mw.d == 0.3).all()
    assert run.intervals.cost.to_numpy() == pytest.approx(0.25 * bill)
    assert run.intervals.import_mw.to_numpy() == pytest.approx(slack_mw.sum(axis=1))
    assert "Each slack is billed on its own" in write_report(results).read_text("utf-8")


class Excuse(Controller):
    """Takes a tenth off the in-feed, and names the slack's own voltage, or all that is violated."""

    def __init__(self, everything):
        self.everything = everything

    def control(self, observation):
        limits = np.arange(len(observation.state.limits)) if self.everything else [0]
        relief_mw = 0.1 * observation.available_mw.sum()
        return Setpoints(
            renewable_p_mw=0.9 * observation.available_mw, beyond_control=limits, relief_mw=relief_mw
        )


def test_violations_beyond_control_are_told_from_missed_ones():
    grid = feeder(rating_pu=0.2)
    grid = replace(grid, nodes=grid.nodes.changed(vm_max_pu=[1.01] + [1.05] * 9))
    results = simulate(scenario(grid), {"none": "none", "one": Excuse(False), "all": Excuse(True)})
    summary, run = results.summary, results["one"]
    others = (
        (run.table("voltages").iloc[:, 1:].max(axis=1) > 1.05001)
        | run.intervals.overload
        | run.intervals.undervoltage
    )
    assert run.intervals.overload.any() and not others.all()
    assert summary.beyond_control_intervals.tolist() == [0, (~others).sum(), 288]
    assert summary.missed_intervals.tolist() == [288, others.sum(), 0]
    assert summary.relief_mwh.tolist() == pytest.approx(summary.curtailed_mwh.tolist())
    assert metrics(results, "year").missed_intervals.tolist() == summary.missed_intervals.tolist()
    listed = run.table("violations")
    assert (listed.beyond_control == (listed.element == "bus 0")).all()
    assert listed[listed.element == "bus 0"].value.tolist() == pytest.approx([1.02] * 288)
    loading = run.table("loadings")["branch 1"]
    assert listed[listed.element == "branch 1"].value.tolist() == pytest.approx(
        loading[loading > 100.01].tolist()
    )
    said = " ".join(finding(results))
    assert f"{others.sum()} were missed" in said and "All of them are beyond its control" in said


@pytest.mark.parametrize(
    "report", [{"beyond_control": [999]}, {"beyond_control": [0.5]}, {"relief_mw": np.nan}]
)
def test_a_report_that_makes_no_sense_is_refused(report):
    class Odd(Controller):
        def control(self, observation):
            return Setpoints(**report)

    with pytest.raises(ControllerError, match=f"{next(iter(report))} must"):
        simulate(scenario(days=1), Odd())


@pytest.mark.parametrize(
    ("vm_pu", "passes"), [(1.1, True), (1.100009, True), (1.10002, False), (0.899991, True)]
)
def test_voltage_quality_has_the_tolerance_of_all_other_limits(tmp_path, vm_pu, passes):
    voltages = {"a": np.full(96, vm_pu, np.float32), "b": np.ones(96, np.float32)}
    results = store(tmp_path, "2025-06-02", 900, 96, {"run": {"voltages": voltages}})
    assert voltage_quality(results).passes.item() == passes


def test_results_print_briefly_and_show_as_tables():
    results = simulate(scenario(days=1), {"<b>": "none"})
    for shown in (results, results["<b>"]):
        html = shown._repr_html_()
        assert len(repr(shown)) < 120 and "<table" in html and "curtailed_mwh" in html and "<b>" not in html


@pytest.mark.parametrize(
    ("zone", "step"), [("Europe/Berlin", "1h"), ("America/Santiago", "1h"), ("Asia/Kolkata", "5h")]
)
def test_daily_energies_follow_the_local_day_through_changes_of_the_clock(zone, step):
    run = simulate(scenario(step=step, time__zone=zone, time__start="2025-03-20", time__end="2025-09-11"))[
        "none"
    ]
    daily_mwh = run.table("daily_available").sum(axis=1)
    by_day = (run.intervals.available_mw * run.step_h).groupby(run.local_time.date).sum()
    assert daily_mwh.groupby(daily_mwh.index.tz_convert(zone).date).sum().to_dict() == pytest.approx(
        by_day.to_dict()
    )
