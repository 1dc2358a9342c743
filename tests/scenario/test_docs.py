"""The pages on inputs and scenarios say what the code does, and their examples run."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from simgrid import simulate
from simgrid.formats import limits
from simgrid.scenario import load_scenario
from simgrid.scenario.reference import reference_page

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ("grids.md", "profiles.md", "sessions.md", "inputs.md")
INPUTS = "\n".join((DOCS / page).read_text(encoding="utf-8") for page in PAGES)


def test_the_reference_is_what_the_schema_generates():
    assert (DOCS / "scenario.md").read_text(encoding="utf-8") == reference_page()


def test_the_references_examples_run(tmp_path):
    study, controllers = re.findall(r"```toml\n(.*?)```", reference_page(), re.DOTALL)
    (tmp_path / "study.toml").write_text(study)
    for settings, names in (({}, ["none", "dca"]), (tomllib.loads(controllers), ["rule", "half"])):
        scenario = load_scenario(tmp_path / "study.toml", set=settings, end="2026-06-02")
        results = simulate(scenario, out=tmp_path / names[0])
        assert results.summary.index.tolist() == names


def test_the_files_on_the_inputs_page_make_a_study(tmp_path):
    (tmp_path / "grid").mkdir()
    for name, text in re.findall(r"^`(\S+)`\n\n```\w+\n(.*?)```", INPUTS, re.DOTALL | re.MULTILINE):
        (tmp_path / name).write_text(text)
    scenario = load_scenario(tmp_path)
    demand_mw = scenario.load_p_mw.values(scenario.shapes.window(0, 12))
    np.testing.assert_allclose(demand_mw[::4, 0], [0.0125, 0.01725, 0.009])
    assert scenario.fleet.arriving(0, 12).target_mwh == pytest.approx([0.02])
    assert not scenario.warnings


def test_the_python_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", INPUTS, re.DOTALL)[1], {})
    assert capsys.readouterr().out.startswith("() 0.91309")


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+)(?: bytes)? \|$", INPUTS.rpartition("## Limits")[2], re.MULTILINE)
    assert stated == [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")]
