"""Scenarios from dicts that hold grids and pandas objects."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from simgrid import load_grid, load_scenario, simulate, sweep
from simgrid.errors import InputError
from simgrid.scenario import copy_scenario

TIMES = pd.date_range("2026-01-14", periods=4, freq="h", tz="UTC")


@pytest.fixture
def document():
    sessions = {"ev": ["van"], "bus": [5], "arrival": TIMES[:1], "departure": TIMES[3:], "energy_kwh": [20]}
    return {
        "grid": {"source": load_grid("matpower:case33bw")},
        "time": {"start": TIMES[0], "end": np.datetime64("2026-01-14T04:00"), "step": "1h"},
        "profiles": {"shape": pd.Series([0.1, 0.2, 0.3, 0.4], TIMES)},
        "loads": {
            "p_profile": "shape",
            "measured": [{"data": pd.DataFrame({2: [10, 20, 30, 40], 3: 5.0}, TIMES), "unit": "kW"}],
            "override": ({"buses": np.array([4]), "scale": np.float32(2)},),
        },
        "prices": {"import_per_mwh": pd.Series([50, 60, 70, 80], TIMES)},
        "ev": {"sessions": pd.DataFrame(sessions), "max_charge_kw": 11, "zone": None},
    }


def series_of(scenario):
    shapes = scenario.shapes.window(0, 4)
    return np.hstack([scenario.load_p_mw.values(shapes), scenario.prices.import_per_mwh.values(shapes)])


def test_a_dict_gives_its_numbers_and_stays_as_it_was(document):
    before = repr(document)
    scenario = load_scenario(document, set={"profiles.shape.scale": 0.5})
    expected = [[0.01, 0.02, 0.03, 0.04], [0.005] * 4, [0.012, 0.024, 0.036, 0.048], [50, 60, 70, 80]]
    np.testing.assert_allclose(series_of(scenario)[:, [0, 1, 2, -1]].T, expected)
    assert scenario.fleet.arriving(0, 4).target_mwh.tolist() == [0.02]
    assert repr(document) == before
    assert (
        repr(scenario)
        == "<Scenario 'scenario': 33 buses, 32 loads, 1 EV; 4 × 60 min from 2026-01-14 00:00 UTC>"
    )
    assert "&lt;loads.measured.0&gt; gives the active power of 2 of 32 loads" in scenario._repr_html_()


def test_a_copy_on_disk_is_the_same_study(document, tmp_path):
    original = load_scenario(document)
    copy_scenario(document, tmp_path / "first")
    copy = load_scenario(copy_scenario(tmp_path / "first", tmp_path / "second"))
    np.testing.assert_array_equal(series_of(copy), series_of(original))
    assert copy.fleet.arriving(0, 4).departure_s.tolist() == [10_800]


def test_resuming_takes_the_same_data_and_refuses_other_data(document, tmp_path):
    first = simulate(document, out=tmp_path).summary
    pd.testing.assert_frame_equal(simulate(document, out=tmp_path, resume=True).summary, first)
    document["loads"]["measured"][0]["data"].iloc[0, 0] = 11
    with pytest.raises(InputError, match="--overwrite"):
        simulate(document, out=tmp_path, resume=True)


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_sweep_over_a_dict(document, jobs):
    table = sweep(document, {"loads.measured.0.scale": [1, 2]}, jobs=jobs)
    doubled = simulate(load_scenario(document, set={"loads.measured.0.scale": 2})).summary.loss_mwh["none"]
    assert table.loss_mwh[0] < table.loss_mwh[1] == pytest.approx(doubled)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("loads.scale", pd.Series([1.0]), "loads.scale: a Series can't stand here"),
        ("loads.measured.0.data", "meters.csv", "A path goes under `file`"),
        ("profiles.shape", pd.Series([1.0, 2.0]), r"<profiles.shape.*`start` and `step`"),
        ("loads.mesured", [], "Did you mean 'measured'"),
    ],
)
def test_faults_name_their_key(document, key, value, message):
    with pytest.raises(InputError, match=message):
        load_scenario(document, set={key: value})


def test_the_how_to_runs(tmp_path, monkeypatch):
    pytest.importorskip("pandapower")
    monkeypatch.chdir(tmp_path)
    page, made = (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), made)
    summary = made["results"].summary
    assert not made["scenario"].warnings
    assert made["results"]["none"].intervals.load_mw.sum() == pytest.approx(
        made["meters_kw"].sum().sum() / 1e3
    )
    assert summary.violating_intervals["none"] > summary.violating_intervals["dca"] == 0
    assert made["table"].curtailed_mwh[1] == pytest.approx(summary.curtailed_mwh["dca"])
    assert "village" in made["report"].read_text(encoding="utf-8")
    assert simulate("village", "none").summary.loss_mwh["none"] == pytest.approx(summary.loss_mwh["none"])
