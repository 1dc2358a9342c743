"""Metrics against values worked out by hand, or by plain loops, on made-up traces."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest

from simgrid import simulate
from simgrid.results import branch_metrics, bus_metrics, metrics, plant_metrics, voltage_quality
from tests.results.made_up import store
from tests.support import scenario


def test_months_and_seasons_follow_local_time(tmp_path):
    """Four hours around local midnight on 1 March. In UTC the third still belongs to February."""
    days = pd.DatetimeIndex(["2025-02-28 21:00", "2025-02-28 23:00"], tz="UTC", name="time")
    sessions = {
        "arrival": days,
        "requested_kwh": [10.0, 20.0],
        "delivered_kwh": [10.0, 15.0],
        "unmet_kwh": [0.0, 5.0],
    }
    run = {
        "intervals": {
            "available_mw": [4.0, 4.0, 10.0, 10.0],
            "curtailed_mw": [1.0, 1.0, 0.0, 5.0],
            "converged": [True, False, True, True],
            "overvoltage": [True, False, True, True],
            "loss_mw": [0.1, np.nan, 0.2, 0.3],
            "import_mw": [2.0, np.nan, -7.0, 1.0],
            "cost": [5.0, np.nan, -1.0, 2.0],
            "battery_drawn_mwh": [1.0, 0.0, 2.0, 4.0],
            "solves": [0, 0, 1, 1],
            "controller_seconds": [9.0, 9.0, 0.001, 0.003],
        },
        "daily_available": pd.DataFrame({"p": [4.0, 10.0], "q": [4.0, 10.0]}, days),
        "daily_curtailed": pd.DataFrame({"p": [1.0, 5.0], "q": [1.0, 0.0]}, days),
        "sessions": pd.DataFrame(sessions),
    }
    baseline = {"intervals": {"available_mw": [4.0, 4.0, 10.0, 10.0], "curtailed_mw": [2.0, 2.0, 5.0, 5.0]}}
    results = store(tmp_path, "2025-02-28 22:00", 3600, 4, {"dca": run, "rule": baseline}, cuts=[3])
    expected = {
        "intervals": [2, 2],
        "failed_intervals": [1, 0],
        "overvoltage_intervals": [1, 2],
        "curtailed_mwh": [2, 5],
        "curtailed_percent": [25, 25],
        "curtailment_fairness": [1, 0.5],
        "in_feed_gain_mwh": [2, 5],
        "in_feed_gain_percent": [50, 50],
        "loss_mwh": [0.1, 0.5],
        "peak_import_mw": [2, 1],
        "peak_export_mw": [0, 7],
        "cost": [5, 1],
        "ev_unmet_kwh": [0, 5],
        "battery_cycles": [0.25, 1.5],
        "solve_median_ms": [np.nan, 2],
        "solve_max_ms": [np.nan, 3],
    }
    for by, periods in (("month", ["2025-02", "2025-03"]), ("season", ["2025 DJF", "2025 MAM"])):
        table = metrics(results, by).loc["dca"]
        assert table.index.tolist() == periods
        for key, values in expected.items():
            assert table[key].tolist() == pytest.approx(values, nan_ok=True), key
    year = metrics(results, "year", baseline="dca")
    assert year.curtailment_fairness["dca", "2025"] == pytest.approx(7**2 / (2 * (6**2 + 1**2)))
    assert year.in_feed_gain_mwh["rule", "2025"] == -7
    assert plant_metrics(results).curtailed_percent.tolist() == pytest.approx([600 / 14, 100 / 14])


@pytest.mark.parametrize("by", ["month", "season", "year"])
def test_violations_equal_a_plain_count_across_parts_and_months(tmp_path, by):
    rng, count = np.random.default_rng(3), 1700
    vm_pu = 1 + 0.09 * np.sin(np.cumsum(rng.normal(0.02, 0.05, count)))
    vm_pu[rng.integers(0, count, 8)] = np.nan
    tables = {"voltages": {"a": vm_pu, "b": vm_pu}, "loadings": {"line": 100 * vm_pu}}
    results = store(tmp_path, "2024-11-20", 6 * 3600, count, {"x": tables}, cuts=[100, 777, 778])
    local = results["x"].local_time
    season = np.array(["DJF", "MAM", "JJA", "SON"])[local.month % 12 // 3]
    period = {
        "month": local.strftime("%Y-%m"),
        "season": local.strftime("%Y ") + season,
        "year": local.strftime("%Y"),
    }[by]
    buses, branches = bus_metrics(results, by).loc["x"], branch_metrics(results, by).loc["x"]

    def spells(violates, name):
        return [len(list(run)) for key, run in groupby(violates & (period == name)) if key]

    for name in period.unique():
        for kind, excess_pu in (("overvoltage", vm_pu - 1.05), ("undervoltage", 0.95 - vm_pu)):
            lengths, row = spells(excess_pu > 1e-5, name), buses.loc[name, "a"]
            assert row[f"{kind}_intervals"] == sum(lengths)
            assert row[f"{kind}_longest_h"] == 6 * max(lengths, default=0)
            assert row[f"{kind}_depth_pu"] == pytest.approx(max(np.nanmax(excess_pu[period == name]), 0))
        assert branches.loc[name, "line"].overload_intervals == sum(spells(vm_pu > 1.0001, name))
    assert not buses.xs("b", level="bus")[["overvoltage_intervals", "undervoltage_intervals"]].any(axis=None)


def test_voltage_quality_judges_ten_minute_means_by_local_week(tmp_path):
    """Four weeks of five-minute values from a Monday; the clocks go back in the second."""
    week = 2016
    starts = [0, week, 2 * week + 12, 3 * week + 12]
    a, b = np.ones((2, 4 * week + 12))
    a[starts[0] : starts[0] + 1000 : 2] = 1.15  # single peaks that average out
    a[starts[1] : starts[1] + 102] = 0.88  # 51 of 1,014 means: just over 5 %
    b[starts[2] : starts[2] + 100] = 0.88  # 50 of 1,008: just under
    b[-2:] = 1.11  # one mean beyond the outer band
    results = store(
        tmp_path, "2025-10-13", 300, len(a), {"x": {"voltages": {"a": a, "b": b}}}, cuts=[7, 2021]
    )
    table = voltage_quality(results).loc["x"]
    assert table.index.tolist() == ["2025-10-13", "2025-10-20", "2025-10-27", "2025-11-03"]
    assert table.hours.tolist() == pytest.approx([168, 169, 168, 168])
    assert table.passes.tolist() == [True, False, True, False]
    assert table.worst_bus.tolist() == ["a", "a", "b", "b"]
    assert table.lowest_share_in_band.tolist() == pytest.approx([1, 963 / 1014, 958 / 1008, 1007 / 1008])
    assert table.vm_max_pu.iloc[0] == pytest.approx(1.075) and table.ten_minute_means.all()
    assert voltage_quality(results, share=0.9, outer_band_pu=(0.8, 1.2)).passes.all()


def test_a_coarse_step_is_said_to_be_too_coarse():
    table = voltage_quality(simulate(scenario(days=1)))
    assert not table.ten_minute_means.any() and "15 minutes is too coarse" in table.attrs["basis"]


def test_the_plants_add_up_to_the_whole():
    results = simulate(scenario(days=45), "dca")
    whole, plants = metrics(results), plant_metrics(results, "month").groupby(["controller", "period"]).sum()
    assert whole.curtailed_mwh.sum() == pytest.approx(results.summary.curtailed_mwh["dca"])
    for key in ("available_mwh", "curtailed_mwh"):
        assert plants[key].tolist() == pytest.approx(whole[key].tolist())
