"""The two reference feeders, whose answers are OpenDSS's and IPOPT's."""

import json

import numpy as np
import pytest

import simgrid
from simgrid.grid.regulation import frozen
from tests.formats.opendss.feeders import CASES, by_phase, run, summary

CASES_AND_MODES = [("lv_orchard", ""), ("mv_prairie", ""), ("mv_prairie", "_frozen")]


def reference(case):
    return json.loads((CASES / case / "reference.json").read_text())


@pytest.mark.parametrize(("case", "mode"), CASES_AND_MODES)
def test_snapshot(case, mode):
    right, grid = reference(case)[f"snapshot{mode}"], simgrid.load_grid(CASES / case / "Master.dss")
    grid = frozen(grid) if mode else grid
    flow = simgrid.power_flow(grid)
    ours = by_phase(flow)
    assert {key: ours[key] for key in right["vm_pu_monitored"]} == pytest.approx(
        right["vm_pu_monitored"], abs=1e-5
    )
    assert 1e3 * flow.loss_mw == pytest.approx(right["losses_kw"], rel=5e-3)
    assert 1e3 * flow.import_mw == pytest.approx(right["source_kw"], rel=1e-4)
    assert grid.taps.position[grid.taps.on_load].tolist() == list(right["taps"].values())
    capacitors = grid.phases.capacitors
    assert dict(zip(capacitors.name, capacitors.closed, strict=True)) == right["capacitors"]


@pytest.mark.parametrize(("case", "mode"), CASES_AND_MODES)
def test_day(case, mode):
    right = reference(case)[f"day{mode}"]
    low_pu, high_pu = right["limit_pu"]
    controls = "frozen" if mode else "active"
    ours = run(
        CASES / case / "Master.dss", grid__vm_min_pu=low_pu, grid__vm_max_pu=high_pu, grid__controls=controls
    )
    series, totals = right["series"], summary(ours)
    voltages = ours.table("voltages")
    monitored = voltages[[name for name in voltages if not name.startswith(("mv.", "grid."))]]
    assert monitored.max(axis=1).to_numpy() == pytest.approx(series["vm_max_pu"], abs=1e-5)
    assert monitored.min(axis=1).to_numpy() == pytest.approx(series["vm_min_pu"], abs=1e-5)
    assert 1e3 * ours.intervals.loss_mw.to_numpy() == pytest.approx(series["losses_kw"], rel=5e-3)
    assert totals["overvoltage_intervals"] == right["intervals_above"]
    assert totals["undervoltage_intervals"] == right["intervals_below"]
    assert 1e3 * totals["available_mwh"] == pytest.approx(right["pv_kwh"], rel=1e-6)
    assert totals["tap_operations"] == sum(right["tap_steps"].values())
    if case == "mv_prairie":
        assert ours.intervals.capacitor_switchings.sum() == sum(right["capacitor_switchings"].values())
        assert np.array_equal(ours.table("taps").T, list(series["taps"].values()))
        assert np.array_equal(ours.table("capacitors").T, list(series["capacitors"].values()))


def test_least_curtailment_on_four_wires():
    ours = run(CASES / "lv_orchard" / "Master.dss", "dca")
    right = reference("lv_orchard")["curtailment"]
    assert 1e3 * summary(ours)["curtailed_mwh"] == pytest.approx(right["least_kwh"], rel=2e-3)
    assert summary(ours)["overvoltage_intervals"] == 0


def test_daily_shapes_repeat_from_local_midnight_when_the_clocks_change():
    days = {"time__start": "2025-03-29", "time__end": "2025-04-01", "time__zone": "Europe/Berlin"}
    losses = run(CASES / "lv_orchard" / "Master.dss", **days).intervals.loss_mw.to_numpy()
    day = np.array(reference("lv_orchard")["day"]["series"]["losses_kw"])
    assert 1e3 * losses == pytest.approx(np.r_[day, day[:8], day[12:], day], rel=5e-3)
