"""Compiles a script in a child process, which can hang or crash without harm."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.errors import InputError, import_extra
from simgrid.formats.checks import listing

Record = dict[str, Any]  # an element's properties under OpenDSS's names, in lower case

_TIME_LIMIT_S = 120.0  # the largest public feeders take a few seconds
_TIME_LIMIT_VARIABLE = "SIMGRID_OPENDSS_SECONDS"


@dataclass
class Model:
    """A compiled circuit, as `child` describes it, and what the conversion has to say about it."""

    path: Path
    facts: Record
    arrays: list[Floats]
    notes: list[str] = field(default_factory=list)
    _doubts: dict[str, list[str]] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return self.facts[key]

    def admittance_s(self, array: int) -> Complexes:
        """An element's admittance matrix in siemens, with a row per conductor of each terminal."""
        values = self.arrays[array].view(complex)
        size = round(len(values) ** 0.5)
        return values.reshape(size, size).T.copy()

    def warn(self, what: str, name: str) -> None:
        """Collect the names of the elements that a sentence holds for."""
        if name not in (names := self._doubts.setdefault(what, []))[-1:]:
            names.append(name)

    def warnings(self) -> list[str]:
        """Those of the script, and a sentence for each doubt."""
        return [*self["warnings"], *(f"{what}: {listing(names)}." for what, names in self._doubts.items())]


def label(record: Record) -> str:
    """An element's name as a script writes it."""
    return f"{record['kind']}.{record['name']}"


def compile_script(master: Path) -> Model:
    """Have OpenDSS compile the circuit. It doesn't solve it."""
    if importlib.util.find_spec("dss") is None:
        import_extra("dss", "opendss", f"Reading {master}")
    limit_s = _time_limit_s()
    # The child finds the same packages, and none in its working folder.
    paths = [str(Path(__file__).parents[3]), *(str(Path(entry).absolute()) for entry in sys.path if entry)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory(prefix="simgrid-") as folder:
        scratch = Path(folder)

        def place() -> str:
            file = scratch / "place"
            text = file.read_text(encoding="utf-8", errors="replace") if file.exists() else ""
            return text.partition("\n")[0] or str(master)

        try:
            done = subprocess.run(
                [sys.executable, "-P", "-m", "simgrid.formats.opendss.child", str(master.absolute())],
                cwd=scratch,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=limit_s,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{place()}: the script was stopped here after {limit_s:g} s. If the model is that large, "
                f"raise the limit with the environment variable {_TIME_LIMIT_VARIABLE}."
            ) from None
        if (scratch / "error.txt").exists():
            raise InputError((scratch / "error.txt").read_text(encoding="utf-8"))
        if done.returncode or not (scratch / "model.json").exists():
            said = done.stderr.decode(errors="replace").strip().splitlines() or [f"status {done.returncode}"]
            raise InputError(f"{place()}: OpenDSS broke down here ({said[-1][:200]}).")
        with np.load(scratch / "arrays.npz") as stored:
            arrays = np.split(stored["values"], np.cumsum(stored["sizes"])[:-1])
        return Model(master, json.loads((scratch / "model.json").read_text(encoding="utf-8")), arrays)


def _time_limit_s() -> float:
    text = os.environ.get(_TIME_LIMIT_VARIABLE)
    try:
        limit_s = float(text or _TIME_LIMIT_S)
    except ValueError:
        limit_s = 0.0
    if not 0 < limit_s < 1e6:
        raise InputError(f"{_TIME_LIMIT_VARIABLE} should be a number of seconds, not '{text}'.")
    return limit_s
