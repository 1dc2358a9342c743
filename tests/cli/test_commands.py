"""The command line as users meet it."""

import json
import subprocess
import sys

import pandas as pd
import pytest

from simgrid.cli import main
from tests.support import DATA, environment

SUMMARY_KEYS = """controller intervals vm_min_pu vm_max_pu loading_max_percent overvoltage_intervals
undervoltage_intervals overload_intervals available_mwh curtailed_mwh loss_mwh ev_requested_kwh
ev_delivered_kwh cost failed_intervals solves fallbacks controller_seconds seconds"""
WEEK = ("rural-feeder", "--start", "2025-06-01", "--end", "2025-06-08")


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Call it with a command's words; it returns the exit status and both streams."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["simgrid", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return call


def test_run_prints_the_comparison_and_stores_what_pandas_opens(cli, tmp_path):
    status, out, err = cli("run", *WEEK)
    assert status == 0 and "Curtailed (MWh)" in out and "dca: 672 of 672 intervals" in err
    folder = tmp_path / "results" / "rural-feeder"
    assert (folder / "report.html").exists() and (folder / "plots" / "in_feed.png").exists()
    voltages = pd.read_parquet(folder / "dca" / "voltages")
    assert voltages.index[0] == pd.Timestamp("2025-06-01", tz="Europe/Berlin") and len(voltages) == 672
    manifest = json.loads((folder / "dca" / "manifest.json").read_text())
    assert manifest["seed"] == 1 and manifest["input_hashes"] and "numba" in manifest["versions"]
    assert cli("run", *WEEK)[0] == 2
    (folder / "report.html").unlink()
    assert cli("report", folder)[0] == 0 and (folder / "report.html").exists()


def test_json_is_alone_on_standard_output_and_equals_the_summary(cli, tmp_path):
    (tmp_path / "loud.py").write_text(
        "import simgrid\nprint('hello')\nclass Loud(simgrid.Controller):\n    def control(self, o): "
        "print('hi')\n"
    )
    status, out, _ = cli(
        "run", *WEEK, "-c", "loud.py:Loud", "-c", "dca", "--json", "--no-report", "--out", "out"
    )
    rows = pd.DataFrame(json.loads(out))
    assert status == 0 and list(rows)[:19] == SUMMARY_KEYS.split()
    pd.testing.assert_frame_equal(rows, pd.read_csv(tmp_path / "out" / "summary.csv"))


def test_new_then_check_then_run(cli):
    assert cli("new", "mine", "--from", "ev-neighbourhood")[0] == 0
    status, out, _ = cli("check", "mine/scenario.toml", "--end", "2025-01-03", "-c", "sra")
    assert status == 0 and "192 intervals of 15 min" in out and "EVs          60 with" in out
    assert cli("run", "mine/scenario.toml", "--end", "2025-01-03", "-c", "sra", "--no-report")[0] == 0
    assert cli("new", "mine")[0] == 2


def test_list_shows_scenarios_and_options(cli):
    status, out, _ = cli("list")
    assert status == 0 and all(words in out for words in ("storage-mpc", "stages = [0.6, 0.3, 0.0]", "mpopf"))


def test_powerflow(cli):
    status, out, _ = cli("powerflow", DATA / "inputs" / "awkward_case.m", "--json")
    answer = json.loads(out)
    assert (
        status == 0
        and answer["converged"] is True
        and answer["loss_mw"] == pytest.approx(0.09522199, rel=1e-6)
    )
    assert answer["buses"][-1] == {"bus": 77, "vm_pu": None, "va_degree": None}
    assert "dead" in cli("powerflow", DATA / "inputs" / "awkward_case.m")[1]


def test_no_solution_is_status_1(cli, tmp_path):
    (tmp_path / "heavy.m").write_text(
        (DATA / "inputs" / "awkward_case.m").read_text().replace("* 1e-3", "* 10")
    )
    status, out, err = cli("powerflow", "heavy.m", "--json")
    assert status == 1 and json.loads(out)["vm_min_pu"] is None and "didn't converge" in err


def test_opf_and_plan(cli, tmp_path):
    status, out, _ = cli("opf", "pglib:case24_ieee_rts", "--outages", "7,23,25,28", "--json")
    assert status == 0 and json.loads(out)["objective"] == pytest.approx(63368.97, rel=1e-6)
    status, out, _ = cli("opf", "pglib:case57_ieee", "--outages", "3,8,15,22", "--json")
    answer = json.loads(out)
    assert (status, answer["status"], answer["objective"]) == (1, "infeasible", None) and answer["violations"]
    assert (
        "Binding limits"
        in cli("opf", "pglib:case14_ieee", "--method", "mcc", "--coordinates", "rectangular")[1]
    )
    status, out, _ = cli(
        "plan", DATA / "reference" / "storage-ieee30" / "scenario.toml", "--json", "--out", "plan"
    )
    assert status == 0 and json.loads(out)["objective"] == pytest.approx(130519.85, rel=1e-5)
    assert list((tmp_path / "plan").glob("*.csv"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("run", "rural-feder"), "Did you mean 'rural-feeder'?"),
        (("run", *WEEK, "-c", "dac", "--set", "grid.vm_max=1.1"), "2 problems"),
        (("run", *WEEK, "--set", "nonsense"), "KEY=VALUE"),
        (("run", *WEEK, "--resume", "--overwrite"), "contradict"),
        (("run", "rural-feeder", "--start", "yesterday"), "time.start"),
        (("sweep", "rural-feeder", "--vary", "renewables.scale"), "KEY=A,B,C"),
        (("sweep", "rural-feeder", "--metric", "curtailed"), "Did you mean"),
        (("report", "."), "no simgrid results here"),
        (("powerflow", "absent.m"), "absent.m"),
        (("opf", "pglib:case14_ieee", "--method", "pcc"), "pcc"),
        (("opf", "pglib:case14_ieee", "--outages", "99"), "99"),
    ],
)
def test_bad_input_is_status_2_and_writes_nothing(cli, tmp_path, words, message):
    status, out, err = cli(*words)
    assert (status, out) == (2, "") and message in err
    assert not list(tmp_path.iterdir())


def test_help_loads_no_heavy_package():
    probe = (
        "import atexit, sys; from simgrid.cli import main; sys.argv = ['simgrid', '--help'];"
        "atexit.register(lambda: print({'numpy', 'pandas', 'numba', 'pydantic'} & set(sys.modules))); main()"
    )
    done = subprocess.run([sys.executable, "-c", probe], env=environment(), capture_output=True, text=True)
    assert done.returncode == 0 and "powerflow" in done.stdout and done.stdout.endswith("set()\n")
