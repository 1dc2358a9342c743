import base64
import subprocess

import pytest

from simgrid import simulate
from simgrid.results.report import figures
from simgrid.results.report.painter import command_painter
from tests.support import run_cli, scenario


@pytest.fixture(scope="module")
def results():
    return simulate(scenario(days=1, step="1h"), "none")


def test_a_second_process_draws_the_same_plots(results, monkeypatch):
    """The other side is a new process too, since other tests can leave their mark on this one's pixels."""
    monkeypatch.delattr(figures, "paint")
    with command_painter(threads=2) as painter:
        assert run_cli("report", results.folder).returncode == 0
        alone = {file.read_bytes() for file in (results.folder / "plots").iterdir()}
        drawn = {base64.b64decode(sheet["png"]) for sheet in painter.order(results, "png")()}
    assert drawn == alone and len(alone) > 3


def test_the_first_process_draws_if_the_second_is_lost(results, monkeypatch):
    monkeypatch.setattr(figures, "paint", lambda results, picture: [{"title": picture}])
    with command_painter(threads=2) as painter:
        painter._helper.kill()
        painter._helper.wait()
        assert painter.order(results, "svg")() == [{"title": "svg"}]


def test_no_process_is_left_after_a_failed_run():
    with pytest.raises(ZeroDivisionError), command_painter(threads=2) as painter:
        assert isinstance(painter._helper, subprocess.Popen) and 1 / 0
    assert painter._helper.returncode is not None
