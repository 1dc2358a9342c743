"""The explorer in headless Chromium, used with the mouse and compared with the stored tables."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from simgrid import load_scenario, open_results, simulate
from simgrid.results.explorer import page as explorer
from simgrid.results.metrics.worst import worst_elements
from tests.powerflow.test_laws import unbalanced, with_laws
from tests.results.made_up import store
from tests.support import feeder, scenario

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
NAMES = ["</script><b>x</b>", "<img src=x onerror=alert(1)>", "%{x} &amp; $a$", "<!--", "time", "電網"]


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


class Reader:
    """Someone with the page open, offline and in another time zone than the study's."""

    def __init__(self, context, path):
        self.page, self.trouble = context.new_page(), []
        self.page.on("console", lambda line: line.type == "error" and self.trouble.append(line.text))
        self.page.on("pageerror", self.trouble.append)
        self.page.on("dialog", self.trouble.append)
        self.page.on("request", lambda ask: ask.url != path.as_uri() and self.trouble.append(ask.url))
        self.page.goto(path.as_uri())
        self.wait()

    def wait(self):
        self.page.wait_for_selector("body[data-state=ready], #problem:not([hidden])")
        assert not self.trouble

    def press(self, selector):
        self.page.click(selector)
        self.wait()

    def enter(self, selector, text):
        self.page.fill(selector, text)
        self.page.locator(selector).blur()
        self.wait()

    def hover_on_map(self, kind, row):
        x, y = self.page.evaluate(
            """([kind, row]) => {
                const { xaxis, yaxis } = byId("map")._fullLayout, box = byId("map").getBoundingClientRect();
                const [x, y] = places[kind][row];
                return [box.x + xaxis._offset + xaxis.l2p(x), box.y + yaxis._offset + yaxis.l2p(y)];
            }""",
            [kind, row],
        )
        self.page.mouse.move(0, 0)
        self.page.wait_for_selector("#map .hovertext", state="detached")
        self.page.mouse.move(x, y)
        return self.page.text_content("#map .hovertext")

    def click_on_map(self, kind, row):
        self.hover_on_map(kind, row)
        self.page.wait_for_timeout(350)  # or it would be half of a double click
        self.page.mouse.down()
        self.page.mouse.up()
        self.wait()

    def lines(self, chart="trace"):
        drawn = self.page.evaluate("(id) => byId(id).data.map(({ x, y }) => [x, y])", chart)
        return [pd.Series(y, x, float) for x, y in drawn]


@pytest.fixture
def read(browser):
    context = browser.new_context(
        offline=True, timezone_id="America/Denver", viewport={"width": 1400, "height": 1100}
    )
    context.set_default_timeout(120_000)
    yield lambda results, *size: Reader(context, explorer.write(results, worst_elements(results), *size))
    context.close()


def stored(run, table, column, line):
    """The stored values at the local times at which a line has points."""
    return run.table(table)[column].set_axis(run.local_time)[pd.to_datetime(line.index)].to_numpy()


def test_clicks_show_the_stored_traces_and_names_stay_text(read):
    grid = feeder(rating_pu=1.0)
    ids = [*NAMES, *grid.buses.id[len(NAMES) :]]
    results = simulate(
        scenario(replace(grid, buses=grid.buses.changed(id=ids)), days=40), {"none": "none", NAMES[0]: "rule"}
    )
    runs, reader = list(results.values()), read(results)
    assert reader.page.locator(".caution:visible").count() == 0
    for row, name in enumerate(NAMES[:4]):
        assert reader.hover_on_map("buses", row).startswith(f"Bus {name}")
    assert NAMES[0] in reader.page.text_content("#controls") and not reader.page.locator("img").count()

    for kind, row, table, resolution in (
        ("buses", 7, "voltages", 1e-4),
        ("branches", 2, "loadings", 0.1),
        ("plants", 5, "curtailment", 1e-5),
    ):
        name = results.elements(kind).index[row]
        reader.click_on_map(kind, row)
        assert reader.page.text_content("#picked").endswith(f" {name}")
        for run, line in zip(runs, reader.lines(), strict=True):
            slack = 0.51 * resolution * (10 if table == "curtailment" else 1)
            assert line.to_numpy() == pytest.approx(stored(run, table, name, line), abs=slack)
            assert line.max() == pytest.approx(
                run.table(table)[name].max(), abs=slack
            )  # thinning keeps peaks
        assert line.max() > 0 and len(line) < 1500

    reader.enter("#find", "9")
    moment = runs[0].local_time[96 * 20 + 50]
    reader.enter("#moment", f"{moment:%Y-%m-%dT%H:%M}")
    reader.press("text='Day'")
    reader.press("input[name=run][value='0']")
    (line,) = reader.lines()
    assert pd.to_datetime(line.index).equals(pd.date_range(moment.normalize(), periods=97, freq="15min"))
    assert line.to_numpy() == pytest.approx(stored(runs[1], "voltages", "9", line), abs=5.1e-5)
    _, buses = reader.lines("profile")
    assert buses.to_numpy() == pytest.approx(runs[1].table("voltages").iloc[96 * 20 + 50], abs=5.1e-5)
    graph = nx.Graph(zip(grid.branches.from_node, grid.branches.to_node, strict=True))
    assert buses.index.tolist() == [nx.shortest_path_length(graph, 0, node) for node in range(10)]

    box = reader.page.locator("#overview .nsewdrag").bounding_box()
    reader.page.mouse.move(box["x"] + 0.505 * box["width"], box["y"] + 50)
    reader.page.mouse.down()
    reader.page.mouse.move(box["x"] + 0.745 * box["width"], box["y"] + 50, steps=3)
    reader.page.mouse.up()
    reader.page.wait_for_selector(f"#slider[min='{96 * 20 + 48}']")
    reader.wait()
    assert [clock[11:16] for clock in reader.lines()[0].index[[0, -1]]] == ["12:00", "18:00"]


def test_an_unbalanced_grid_shows_by_phase(read):
    results = simulate(scenario(unbalanced(with_laws(feeder(plant_mw=0.8, rating_pu=1.0))), days=1))
    run, reader = results["none"], read(results)
    reader.click_on_map("buses", 8)
    columns = [("voltages", f"8.{phase}", 1e-4) for phase in "123"] + [("unbalance", "8", 0.01)]
    for (table, column, resolution), line in zip(columns, reader.lines(), strict=True):
        assert line.to_numpy() == pytest.approx(run.table(table)[column].to_numpy(), abs=0.51 * resolution)
    reader.press("input[name=phase][value='1']")
    assert len(reader.lines()) == 3 and len(reader.lines("profile")) == 4
    reader.click_on_map("branches", 0)
    neutral_a = run.table("neutral_current").iloc[:, 0].to_numpy()
    assert reader.lines()[-1].to_numpy() == pytest.approx(neutral_a, abs=0.051)


def test_a_study_of_the_first_format_opens(read, tmp_path):
    results = open_results(
        shutil.copytree(Path(__file__).parents[1] / "data/format1/stored", tmp_path / "old")
    )
    reader = read(results)
    reader.click_on_map("buses", 1)
    assert reader.lines()[1].tolist() == pytest.approx(
        results["smart"].table("voltages").bar.tolist(), abs=5.1e-5
    )


def noisy_line(folder, buses, start, count, runs=("a", "b")):
    """A study of voltages that get worse along a line, with noise that no packing can remove."""
    rng, names = np.random.default_rng(1), [f"n{k}" for k in range(buses)]
    vm_pu = 1 + np.arange(buses)[:, None] / buses * 0.06 * rng.random((len(runs), buses, count))
    vm_pu[:, -1, 5:9] = np.nan
    store(
        folder,
        start,
        900,
        count,
        {run: {"voltages": dict(zip(names, vm_pu[k], strict=True))} for k, run in enumerate(runs)},
    )
    study = json.loads((folder / "study.json").read_text())
    same = {"label": "", "x": None, "y": None, "base_kv": 20.0, "vm_min_pu": 0.95, "vm_max_pu": 1.05}
    study["elements"] |= {
        "buses": {"name": names, "node": list(range(buses)), "is_slack": [k == 0 for k in range(buses)]}
        | {key: [value] * buses for key, value in same.items()},
        "branches": {"name": names[1:], "from_node": list(range(buses - 1)), "to_node": list(range(1, buses))}
        | {"in_service": [True] * (buses - 1)},
        "plants": {"name": [], "bus": [], "kind": [], "rated_mw": []},
    }
    (folder / "study.json").write_text(json.dumps(study))
    return open_results(folder)


def test_a_page_that_would_be_too_large_keeps_the_worst_and_says_so(read, tmp_path):
    results = noisy_line(tmp_path, 80, "2025-03-28", 96 * 6)  # the clocks change on the third day
    largest = len(explorer._plotly_js()) + 130_000
    reader = read(results, largest)
    assert (tmp_path / "explorer.html").stat().st_size < largest
    kept = int(re.search(r"traces of (\d+) of 80 buses", reader.page.text_content(".caution"))[1])
    assert 15 < kept < 60 and len(reader.lines("profile")[1]) == kept
    reader.enter("#find", "n79")
    for run, line in zip(results.values(), reader.lines(), strict=True):
        assert pd.to_datetime(line.index).equals(run.local_time) and line.isna().sum() == 4
        assert line.to_numpy() == pytest.approx(run.table("voltages").n79.to_numpy(), abs=5.1e-5, nan_ok=True)
    reader.enter("#find", "n3")
    assert "isn't in this page" in reader.page.text_content("#about") and not reader.lines()


@pytest.mark.slow
def test_a_year_of_100_buses_under_three_controllers_fits_whole(tmp_path):
    results = simulate(load_scenario("simbench:1-MV-rural--2-sw"), ["none", "rule", "dca"], out=tmp_path)
    page = explorer.write(results, worst_elements(results))
    assert len(results.elements("buses")) >= 99 and len(results["dca"].intervals) > 35_000
    assert page.stat().st_size < 15e6 and "To keep this page small" not in page.read_text(encoding="utf-8")
