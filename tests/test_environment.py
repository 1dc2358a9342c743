"""Running on Windows, and without numba's compiler."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from simgrid.study import workers


def test_without_the_compiler_there_is_one_clear_line():
    command = [sys.executable, "-m", "simgrid", "powerflow", str(Path(__file__).parent / "data/format1/grid")]
    ran = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    (line,) = ran.stderr.splitlines()
    assert ran.returncode != 0
    assert "NUMBA_DISABLE_JIT is set" in line


def test_windows_gets_at_most_61_workers(monkeypatch):
    started = []

    def process(target, args):
        started.append(target)
        return SimpleNamespace(start=int, is_alive=lambda: True, join=int)

    def pipe():  # it answers every call at once with the call itself
        receiving, sending = multiprocessing.Pipe(duplex=False)
        receiving.send_bytes = sending.send_bytes
        return receiving, SimpleNamespace(close=int)

    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(multiprocessing, "get_context", lambda _: SimpleNamespace(Pipe=pipe, Process=process))
    assert len(dict(workers.in_processes([int] * 100, jobs=128))) == 100
    assert len(started) == 61
