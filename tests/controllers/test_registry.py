"""Controllers by name, file and entry point, and the two worked examples."""

import pytest

import simgrid
from simgrid import InputError, simulate
from simgrid.controllers.registry import check_controllers
from tests.support import ROOT, scenario

HALF = """
from simgrid import Controller, Setpoints

class Half(Controller):
    def control(self, observation):
        return Setpoints(renewable_p_mw=observation.available_mw / 2)
"""


def test_the_export_cap_example_keeps_its_limit():
    defined = {"cap": {"type": f"{ROOT / 'controllers' / 'export_cap.py'}:ExportCap", "limit_mw": 3}}
    results = simulate(scenario(controllers=defined), ["none", "cap"])
    assert -results["none"].intervals.import_mw.min() > 4
    assert (results["cap"].intervals.loss_mw - results["cap"].intervals.import_mw).max() == pytest.approx(3)


def test_the_dimming_example_removes_overloads(monkeypatch):
    monkeypatch.chdir(ROOT)
    study = simgrid.load_scenario("ev-neighbourhood", end="2025-01-08")
    summary = simulate(study, ["none", "controllers/dimming.py:Dimming"]).summary
    assert summary.overload_intervals.iloc[0] > 20 and summary.overload_intervals.iloc[1] == 0


def test_an_installed_entry_point_is_a_controller(tmp_path, monkeypatch):
    (tmp_path / "halving.py").write_text(HALF)
    (info := tmp_path / "halving-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: halving\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[simgrid.controllers]\nhalf = halving:Half\n")
    monkeypatch.syspath_prepend(tmp_path)
    row = simulate(scenario(days=1), "half+half").summary.iloc[0]
    assert row.curtailed_mwh == pytest.approx(row.available_mwh / 2)


def test_all_problems_come_together_with_suggestions(tmp_path):
    (tmp_path / "mine.py").write_text(HALF)
    (tmp_path / "broken.py").write_text("def oops(:\n")
    names = ["dcaa", "mine.py:Halve", "broken.py:X", "absent.py:X", "mine.py:Setpoints", "loop"]
    defined = {"rule": {"stage": [0.5], "fraction": 1.5}, "loop": {"type": "dca+loop"}, "none": {"x": 1}}
    expected = [
        "no controller 'dcaa'. Did you mean 'dca'?",
        "no class 'Halve'. Did you mean 'Half'?",
        "SyntaxError: invalid syntax (broken.py, line 1)",
        "absent.py: the file of controller 'absent.py:X' can't be read",
        "'Setpoints' isn't a subclass of simgrid.Controller",
        "contains itself",
        "[controllers.rule]: there is no option 'stage'. Did you mean 'stages'?",
        "[controllers.rule] fraction: Input should be less than or equal to 1, but got 1.5",
        "'none' takes no options",
    ]
    for problem, words in zip(check_controllers(names, defined, tmp_path), expected, strict=True):
        assert words in problem


def test_a_controller_named_twice_is_refused():
    with pytest.raises(InputError, match="named twice"):
        simulate(scenario(), ["rule", "rule"])
