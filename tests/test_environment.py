"""Running on Windows, and without numba's compiler."""

import os
import subprocess
import sys
from concurrent import futures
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
    sizes = []

    def pool(size, *_, **__):
        sizes.append(size)
        return futures.ThreadPoolExecutor(1)

    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(futures, "ProcessPoolExecutor", pool)
    assert len(dict(workers.in_processes([int] * 100, jobs=128))) == 100
    assert sizes == [61]
