"""What a script can't do, and how its files are found. Every script here acts on its own folder only."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import simgrid
from simgrid import InputError
from simgrid.formats.opendss import model_files, reader
from simgrid.formats.opendss.files import Files
from simgrid.formats.opendss.script import Script
from simgrid.formats.opendss.syntax import Word, split_words
from tests.formats.opendss.feeders import SMALL, dss, write


class Listening:
    """OpenDSS, with a record of the commands that reach it."""

    def __init__(self, engine):
        vars(self).update(engine=engine, heard=[], Text=self)

    def __getattr__(self, name):
        return getattr(self.engine, name)

    def __setattr__(self, name, command):
        self.heard.append(command.lower())
        self.engine.Text.Command = command


@pytest.fixture
def feed(tmp_path):
    """Runs the small feeder and some more lines in this process. Gives the script and what OpenDSS heard."""

    def run(more):
        scratch, engine = tmp_path / "scratch", Listening(dss.DSS)
        scratch.mkdir(exist_ok=True)
        dss.DSS.AllowChangeDir = False
        dss.DSS.DataPath = str(scratch)
        script = Script(engine, Files(scratch), lambda place: None)
        engine.heard.clear()
        script.run(write(tmp_path, more))
        return script, "\n".join(engine.heard)

    return run


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_script_runs_no_program_and_writes_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    (tmp_path / "mine.csv").write_text("keep me")
    program = tmp_path / "program.sh"
    program.write_text(f"#!/bin/sh\ntouch {tmp_path}/ran\n")
    program.chmod(0o755)
    text = f"""{SMALL}
        Set datapath={tmp_path} editor={program} tracecontrol=yes recorder=yes log=yes demandinterval=yes
        New EnergyMeter.m Line.main 1 action=save
        New Loadshape.s npts=2 mult=[1 2] action=dblsave
        New Generator.g bus1=Town kv=12.47 debug=yes
        Solve mode=yearly number=100000000
        DOScmd {program}
        Show voltages
        Plot profile
        Export voltages {tmp_path}/mine.csv
        sa circuit dir={tmp_path}/saved
        Dump debug
        AlignFile {tmp_path}/mine.csv
    """
    master = write(tmp_path, text=text)
    before = contents(tmp_path)
    grid = simgrid.load_grid(master)
    assert contents(tmp_path) == before
    assert Path.cwd() == tmp_path
    assert "DOScmd is passed over" in grid.warnings[0]
    notes = " ".join(grid.notes)
    for word in (
        "Show (Master.dss, line 17)",
        "Plot",
        "Export",
        "Save",
        "Set editor",
        "debugtrace=",
        "action=",
    ):
        assert word in notes


@pytest.mark.parametrize(
    "lines",
    [
        "New Generator.g bus1=Town usermodel=./mine.so",
        "New Generator.g bus1=Town USERM=./mine.so",
        "New Generator.g bus1=Town d=1 ./mine.so",  # the property after D
        "New Generator.g bus1=Town\n~ shaftm=./mine.so",
        "New Generator.g bus1=Town\nGenerator.g.user=./mine.so",
        "New Generator.g bus1=Town\nuserm=./mine.so",
        "New PVSystem.p bus1=Town\nBatchEdit PVSystem..* usermodel=./mine.so",
        "New Storage.s bus1=Town\nSelect Line.main\nSet object=Storage.s\nmore dynad=./mine.so",
        "var @do=New @what=Storage.s\n@do @what bus1=Town usermodel=./mine.so",
        "New Capacitor.c bus1=Town\nNew CapControl.c Line.main 1 c usermodel=./mine.so",
    ],
)
def test_no_library_is_loaded_however_it_is_named(lines, feed):
    script, heard = feed(lines)
    assert "mine.so" not in heard
    assert "can't load a library" in script.warnings[0]


@pytest.mark.parametrize("value", ["a usermodel=x", 'a" b=(c', "a)]} !b", "a//b", "(a", "a,b", "=", "a\tb"])
def test_a_value_stays_one_value_for_opendss(value):
    line = f"name={Word('', value).written()} next=1"
    parser = dss.DSS.Parser
    parser.CmdString = line
    assert [(parser.NextParam, parser.StrValue) for _ in range(2)] == [("name", value), ("next", "1")]
    assert [word.value for word in split_words(line)] == [value, "1"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("Redirect master.DSS", "line 7: Master.dss redirects to itself"),
        ("Redirect Lines.dss", r"line 7: .*Lines.dss: there is no such file"),
        ("Redirect .", "not an ordinary file|no such file"),
        ("Nwe Load.a", "line 7: 'Nwe' is not a command"),
        ("New Laod.a", "names no class of OpenDSS. Did you mean 'load'"),
        ("New Load.a kwatt=3", "load.a has no property 'kwatt'"),
        ("New Load.a kw=many", "line 7: OpenDSS says: .*many"),
        ("New Line.b bus1=a bus2=b linecode=none2", "line 7: OpenDSS says: .*none2"),
        ("var @a=x\n" + "var @a=(@a @a)\n" * 40, "make a value longer"),
        ("Edit Load.missing kw=3", "there is no load.missing to edit"),
        ("Reconductor Line1=main Line2=main editstring=(length=2)", "doesn't run Reconductor"),
    ],
)
def test_faults_are_named_with_their_place(lines, message, feed):
    with pytest.raises(InputError, match=message):
        feed(lines)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no named pipes among its files")
def test_a_pipe_is_not_waited_for(tmp_path, feed):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        feed("New Loadshape.s npts=2 mult=(file=pipe)")


def test_a_script_that_takes_for_ever_is_stopped(tmp_path, monkeypatch):
    for depth in range(30):  # 2³⁰ lines, without a circle
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n" * 2)
    (tmp_path / "30.dss").write_text("! nothing")
    monkeypatch.setenv("SIMGRID_OPENDSS_SECONDS", "2")
    with pytest.raises(InputError, match="stopped here after 2 s"):
        simgrid.load_grid(write(tmp_path, "Redirect 0.dss"))


def test_a_crash_is_a_message(tmp_path, monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], -11, b"", b""))
    with pytest.raises(InputError, match=r"Master.dss: OpenDSS broke down here \(status -11\)"):
        simgrid.load_grid(write(tmp_path))


def test_a_file_without_a_circuit(tmp_path):
    with pytest.raises(InputError, match="makes no circuit"):
        simgrid.load_grid(write(tmp_path, text="Clear ! and nothing else"))


def test_files_from_windows_are_found_and_a_change_in_any_is_noticed(tmp_path, monkeypatch):
    inner = tmp_path / "Süd (new)" / "Data"
    inner.mkdir(parents=True)
    (inner / "More.DSS").write_text(
        "New Loadshape.s npts=2 mult=(file=SHAPE.csv)\r\nLoad.town.daily=s", "utf-16"
    )
    (inner / "shape.CSV").write_text("\ufeff0.25\r\n0.5\r\n", "utf-8")
    (tmp_path / "xy.txt").write_text("bus, x, y\nTOWN, 1.5, 2\n")
    master = tmp_path / "Master.dss"
    more = 'Redirect "süd (NEW)\\data\\more"\nBusCoords XY.TXT\nBusCoords lost.txt'
    master.write_text(SMALL.replace("{more}", more), "cp1252")
    grid = simgrid.load_grid(master)
    assert grid.profiles.shapes[:, 1].tolist() == [0.25, 0.5]
    assert grid.buses.x[1] == 1.5
    assert "coordinates are left out" in grid.warnings[0]
    with monkeypatch.context() as patch:
        patch.setattr(reader, "compile_script", None)
        assert simgrid.load_grid(master).warnings == grid.warnings
        assert [path.name for path in model_files(master)] == [
            "Master.dss",
            "More.DSS",
            "shape.CSV",
            "xy.txt",
        ]
    (inner / "shape.CSV").write_text("0.75\n0.5\n")
    assert simgrid.load_grid(master).profiles.shapes[:, 1].tolist() == [0.75, 0.5]
