"""Metrics, plots and the report on an unbalanced grid, against plain pandas on the stored traces."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from simgrid import InputError, simulate
from simgrid.results import branch_metrics, bus_metrics, metrics, plots, voltage_quality, write_report
from tests.powerflow.test_laws import unbalanced, with_laws
from tests.results.test_report import Page
from tests.support import feeder, scenario


@pytest.fixture(scope="module")
def results():
    return simulate(scenario(unbalanced(with_laws(feeder(plant_mw=0.8, rating_pu=1.0))), days=1))


def axes():
    return Figure().add_subplot()


def test_metrics_are_by_phase_with_unbalance_and_neutral_current(results):
    run = results["none"]
    voltages, unbalance = run.table("voltages"), run.table("unbalance")
    buses, branches = (of(results).droplevel([0, 1]) for of in (bus_metrics, branch_metrics))
    for phase in (1, 2, 3):
        own = buses[buses.phase == phase]
        assert own.vm_max_pu.tolist() == voltages.filter(like=f".{phase}").max().tolist()
        assert own.unbalance_max_percent.tolist() == unbalance.max().tolist()
        assert own.unbalance_intervals.tolist() == (unbalance > 2.001).sum().tolist()
        assert metrics(results)[f"phase_{phase}_vm_min_pu"].item() == pytest.approx(own.vm_min_pu.min())
    assert branches.neutral_max_a[branches.phase == 2].tolist() == run.table("neutral_current").max().tolist()
    assert metrics(results).unbalance_intervals.item() == (unbalance.max(axis=1) > 2.001).sum() > 0


def test_voltage_quality_judges_unbalance_and_counts_buses_once(results):
    wide, unbalance = {"band_pu": (0.5, 1.5), "outer_band_pu": (0.5, 1.5)}, results["none"].table("unbalance")
    share = (unbalance <= 2.001).mean()
    (week,) = voltage_quality(results, **wide).itertuples()
    assert not week.passes and 0 < week.failing_buses == (share < 0.95).sum() < 10
    assert week.lowest_share_balanced == pytest.approx(share.min())
    assert share[week.worst_unbalance_bus] == share.min()
    assert voltage_quality(results, **wide, unbalance_percent=50).passes.item()
    assert voltage_quality(results, band_pu=(1.4, 1.5)).failing_buses.item() == 10


def test_plots_show_each_phase_and_the_map_names_the_worst_bus(results):
    run = results["none"]
    highest = [line.get_ydata()[:-1] for line in plots.phase_voltages(results, ax=axes()).lines[:6:2]]
    assert np.array(highest) == pytest.approx(run.intervals.filter(regex="phase_._vm_max").to_numpy().T)
    curve = plots.duration_curves(results, "neutral_max_a", axes()).lines[0]
    assert curve.get_ydata()[0] == pytest.approx(run.table("neutral_current").max(axis=None))
    drawn = plots.grid_map(results, ax=axes())
    assert sum(len(dots.get_offsets()) for dots in drawn.collections[1:3]) == 10
    assert len(drawn.texts) == 3 and any(text.get_text().startswith("Bus 9: ") for text in drawn.texts)


def test_the_report_has_the_phases(results):
    text, voltages = Page(write_report(results)).text, results["none"].table("voltages").filter(like=".3")
    assert "Voltage by phase" in text and "Unbalance and neutral current" in text
    assert f"{voltages.min(axis=None):.4f} to {voltages.max(axis=None):.4f} pu" in text


def test_a_balanced_study_refuses_plots_by_phase():
    balanced = simulate(scenario(days=1))
    assert "phase" not in bus_metrics(balanced) and "unbalance_max_percent" not in voltage_quality(balanced)
    with pytest.raises(InputError, match="the grid is balanced"):
        plots.phase_voltages(balanced, ax=axes())
    with pytest.raises(InputError, match="of a balanced grid"):
        plots.heat_map(balanced, quantity="neutral_max_a", ax=axes())
