"""The report, the plots and the CSV files, also with hostile names and unfinished runs."""

import csv
import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from simgrid import Controller, ControllerError, Setpoints, simulate
from simgrid.results import limit_metrics, metrics, plots, write_report
from simgrid.results.metrics.worst import worst_elements
from simgrid.results.report.tables import short_tables
from tests.support import BATTERIES, feeder, scenario

HOSTILE = [
    "<script>alert(1)</script>",
    r"$\frac{$",
    "=HYPERLINK(1)",
    "_under",
    "@SUM(1)",
    "-2+3",
    "time",
    "電網",
    '"',
    "+x",
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def results():
    return simulate(
        scenario(days=40, storage=BATTERIES, ev={"fleet": {"count": 12}}), ["none", "rule", "cra+dca"]
    )


def test_the_report_is_one_offline_file_with_the_finding_first(results):
    page = Page(write_report(results))
    explorer, *pictures = page.links
    assert (results.folder / explorer).exists() and "script" not in page.tags
    assert len(pictures) == 9 and all(link.startswith("data:image/png") for link in pictures)
    order = [
        "“cra+dca” curtails least",
        "Comparison",
        "Voltage band",
        "Assumptions",
        "Warnings",
        "None: the power flow",
    ]
    places = [page.text.index(words) for words in order]
    assert places == sorted(places)
    assert f"{results.summary.overvoltage_intervals['none']:,} of 3,840 intervals" in page.text
    assert len(list((results.folder / "metrics").glob("*.csv"))) == 14


@pytest.mark.parametrize(("picture", "signature"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plots_are_saved_in_other_formats(results, picture, signature):
    write_report(results, plots=picture)
    assert [path.read_bytes()[: len(signature)] for path in results.folder.glob(f"plots/*.{picture}")] == [
        signature
    ] * 9


def test_a_controller_has_one_colour_in_every_plot(results):
    def axes():
        return Figure().add_subplot()

    band = to_hex(plots.voltage_band(results, "rule", axes()).collections[0].get_facecolor()[0])
    lines = [
        plot(results, ax=axes()).lines[:3]
        for plot in (plots.in_feed, plots.duration_curves, plots.worst_week)
    ]
    assert {to_hex(three[1].get_color()) for three in lines} == {band}
    assert len({line.get_color() for line in lines[0]}) == 3
    bars = plots.curtailment(results, "season", axes()).collections[0]
    assert to_hex(bars.get_facecolor()[0]) == band
    assert bars.get_paths()[0].vertices[:, 1].max() == pytest.approx(results.summary.curtailed_mwh["rule"])


def test_plots_draw_the_stored_values(results):
    matplotlib.use("agg")
    rows = results["none"].intervals
    assert (
        plots.heat_map(results).images[0].get_array().reshape(-1, order="F").tolist()
        == rows.vm_max_pu.tolist()
    )
    assert plots.duration_curves(results).lines[0].get_ydata()[[0, -1]].tolist() == [
        rows.vm_max_pu.max(),
        rows.vm_max_pu.min(),
    ]
    box = plots.bus_boxes(results).collections[1].get_paths()[9].vertices[:2, 1]
    assert box == pytest.approx(
        results["none"].table("voltages")["9"].quantile([0.25, 0.75]).tolist(), abs=1e-4
    )


def test_names_stay_text_everywhere(tmp_path):
    grid = feeder()
    grid = replace(
        grid,
        name=HOSTILE[0],
        buses=grid.buses.changed(id=HOSTILE),
        renewables=grid.renewables.changed(name=HOSTILE[:8]),
    )
    results = simulate(scenario(grid), dict.fromkeys(HOSTILE[:4], "rule"), out=tmp_path)
    page = Page(write_report(results, plots="svg"))
    assert "script" not in page.tags and all(name in page.text for name in HOSTILE[:4])
    assert HOSTILE[1] in (tmp_path / "plots" / "in_feed.svg").read_text(encoding="utf-8")
    for path in tmp_path.rglob("*.csv"):
        with path.open(encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert "'=HYPERLINK(1)" in cells
        assert all(
            re.fullmatch(r"-[\d.e+-]+", cell) and cell != "-2+3"
            for cell in cells
            if cell[:1] in tuple("=+-@")
        )


@pytest.mark.parametrize("fails_at", [0, 1, 50])
@pytest.mark.parametrize("traces", [[], ["voltages"]])
def test_unfinished_runs_and_failed_intervals_are_reported(fails_at, traces):
    class Flaky(Controller):
        def control(self, observation):
            assert observation.interval < fails_at

    study = scenario(feeder(load_mw=7.0), days=1, run__traces=traces)
    with pytest.raises(ControllerError) as caught:
        simulate(study, [Flaky(), "none"])
    results = caught.value.results
    text, failed = Page(write_report(results)).text, results.summary.failed_intervals["none"]
    assert 0 < failed < 96 and f"none: {failed} of 96 intervals had no power-flow solution" in text
    assert f"Flaky: stopped after {fails_at} of 96" in text and "keeps all limits" not in text
    assert "× 15 min" in text


def test_short_tables_name_who_bears_it(results):
    tables = {table.title: table.cells for table in short_tables(results, worst_elements(results))}
    lost_mwh = {name: results[name].table("curtailment").sum() / 4 for name in ("rule", "cra+dca")}
    most = max(lost_mwh, key=lambda name: lost_mwh[name].max())
    plants = tables["Plants that lose most"]
    assert plants.index[0].startswith(f"{lost_mwh[most].idxmax()}, at bus") and "none" not in plants
    assert float(plants[most].iloc[0].split()[0]) == pytest.approx(lost_mwh[most].max(), rel=5e-3)

    (top,) = limit_metrics(results).loc["cra+dca"][:1].itertuples()
    energy, saving = tables["Binding limits"]["cra+dca"][f"Upper voltage of {top.element}"].split("\n")
    assert float(energy.split()[0]) == pytest.approx(top.curtailed_mwh, rel=5e-3)
    assert energy.endswith(f" in {top.binding_intervals:,} intervals") and " more saves " in saving

    fairness, extra_mwh = tables["What fairness costs"], lost_mwh["rule"].sum() - lost_mwh["cra+dca"].sum()
    beyond = fairness.loc["Beyond the least curtailment"]
    assert beyond["cra+dca"] == "the reference"
    assert float(beyond["rule"].split()[0]) == pytest.approx(extra_mwh, rel=5e-3)
    assert (
        fairness.rule["Fairness index"]
        == f"{metrics(results, 'year').curtailment_fairness['rule'].item():.2f}"
    )

    voltages = results["none"].table("voltages")
    hours = (voltages["9"] > results.elements("buses").vm_max_pu["9"] + 1e-5).sum() / 4
    assert tables["Worst buses"].none.iloc[:1].to_dict() == {
        "9": f"{voltages['9'].max():.4f} pu, {hours:g} h"
    }


def test_evs_that_leave_short_are_listed():
    class Stingy(Controller):
        def control(self, observation):
            return Setpoints(ev_p_mw=np.zeros(12))

    results = simulate(scenario(days=3, ev={"fleet": {"count": 12}}), [Stingy(), "none"])
    *_, table = short_tables(results, worst_elements(results))
    short_kwh = results["Stingy"].table("sessions").groupby("ev").short_kwh.sum().nlargest(5)
    assert table.title == "EVs that leave short" and table.cells.index.tolist() == short_kwh.index.tolist()
    assert float(table.cells.Stingy.iloc[0].split()[0]) == pytest.approx(short_kwh.iloc[0], rel=5e-3)
