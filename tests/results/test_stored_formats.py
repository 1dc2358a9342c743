"""A study stored in format 1 opens whole, and formats that this version can't read are refused."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from simgrid import InputError, load_scenario, open_results, simulate
from simgrid.results import metrics, write_report
from tests.support import DATA, assert_same_run

FORMAT_1 = DATA / "format1"
TABLES = """battery_power battery_reactive battery_soc curtailment daily_available daily_curtailed
ev_power ev_soc intervals loadings reactive sessions taps voltages"""


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FORMAT_1 / "stored", tmp_path / "stored")


def test_format_1_results_open_whole(stored):
    results = open_results(stored)
    assert results["smart"].tables == TABLES.split()
    pd.testing.assert_frame_equal(
        results.summary, pd.read_csv(stored / "summary.csv", index_col=0), check_dtype=False
    )
    assert results["none"].table("voltages")["end"].max() == pytest.approx(1.0932, abs=1e-4)
    assert results.elements("batteries").capacity_mwh.tolist() == [0.03]
    assert metrics(results).curtailed_mwh.tolist() == pytest.approx([0, 0.050465], abs=1e-6)
    assert "“smart” keeps all limits" in write_report(results).read_text(encoding="utf-8")


def test_the_format_1_scenario_still_gives_its_results():
    """But for a corrected fault: where `dca` curtailed, the stored reactive power is off its Q(V) curve."""
    for name, run in simulate(FORMAT_1 / "scenario.toml").items():
        before = open_results(FORMAT_1 / "stored")[name]
        for table in before.tables:
            old = before.table(table).drop(columns=["controller_seconds", "iterations"], errors="ignore")
            new = run.table(table)[old.columns]
            if name == "smart" and table in ("curtailment", "reactive", "voltages", "loadings", "intervals"):
                untouched = before.intervals.curtailed_mw == 0
                new, old = new[untouched], old[untouched]
            elif name == "smart" and table == "daily_curtailed":
                old = old * 0 + run.table("curtailment").sum().item()
            pd.testing.assert_frame_equal(new, old, rtol=1e-5, atol=1e-6)
    vm_pu = run.table("voltages")["end"].to_numpy()
    on_curve_mvar = np.interp(vm_pu, [1.03, 1.07], [0, -0.14 * np.tan(np.arccos(0.9))])
    assert vm_pu == pytest.approx(before.table("voltages")["end"].to_numpy(), abs=1e-6)
    assert run.table("reactive").roof.to_numpy() == pytest.approx(on_curve_mvar, abs=1e-6)


@pytest.mark.parametrize("name", ["study.json", "smart/manifest.json"])
def test_a_newer_format_is_refused(stored, name):
    (stored / name).write_text(json.dumps(json.loads((stored / name).read_text()) | {"format": 2}))
    with pytest.raises(InputError, match=r"format 2, and this simgrid reads up to 1\. Upgrade"):
        open_results(stored)


def test_damaged_and_missing_files_are_named(stored):
    (stored / "none" / "voltages" / "part-00000.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"part-00000\.parquet: damaged"):
        open_results(stored)["none"].table("voltages")
    with pytest.raises(InputError, match=r"no table 'voltage'\. Did you mean 'voltages'"):
        open_results(stored)["none"].table("voltage")
    (stored / "study.json").write_text("{")
    with pytest.raises(InputError, match=r"study\.json: can't be read"):
        open_results(stored)


def test_a_format_1_study_is_finished_and_added_to(stored):
    """Its checkpoints have another layout, so an unfinished run starts again. Finished ones stay."""
    path = stored / "smart" / "manifest.json"
    manifest = json.loads(path.read_text())
    checkpoint = {"parts": 1, "totals": manifest["totals"] | {"intervals": 10}}
    path.write_text(json.dumps(manifest | {"status": "incomplete", "checkpoint": checkpoint}))
    kept = (stored / "none" / "manifest.json").read_bytes()
    with pytest.raises(InputError, match="'seed' changed"):
        simulate(load_scenario(FORMAT_1 / "scenario.toml", seed=99), out=stored, resume=True)
    results = simulate(FORMAT_1 / "scenario.toml", ["none", "smart", "rule"], out=stored, resume=True)
    assert (results.summary.status == "complete").all() and (
        stored / "none" / "manifest.json"
    ).read_bytes() == kept
    assert results.summary.missed_intervals.isna().tolist() == [True, False, False]
    fresh = simulate(FORMAT_1 / "scenario.toml", "smart")
    assert_same_run(results["smart"], fresh["smart"])
    assert metrics(results).curtailed_mwh["smart"].item() == pytest.approx(fresh.summary.curtailed_mwh.item())
    assert "“smart”" in write_report(results).read_text(encoding="utf-8")
