"""The process in which OpenDSS runs: `python -m simgrid.formats.opendss.child MASTER`.

It works in a scratch folder and leaves there model.json and arrays.npz, or error.txt. The file `place`
always names the line that it is at, for the case that it hangs or crashes.
"""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simgrid.errors import InputError
from simgrid.formats.opendss.files import Files
from simgrid.formats.opendss.script import Script

_MEMORY_LIMIT_BYTES = 8 << 30  # `npts=2e9` alone asks for twice this
_WHOLE_MATRIX = 2  # OpenDSS's code for an admittance matrix with the shunts
_PASSIVE = ("vsource", "line", "transformer", "autotrans", "reactor", "capacitor", "fault")
_DEVICES = ("load", "pvsystem", "generator", "storage")
_OTHERS = ("regcontrol", "capcontrol", "invcontrol", "fuse", "relay", "recloser", "xycurve")
_WITH_PROPERTIES = ("vsource", "transformer", "autotrans", *_DEVICES, *_OTHERS)


class _Circuit:
    """Takes the elements out of a compiled circuit, as plain data and numbered arrays."""

    def __init__(self, engine: Any) -> None:
        self._engine, self._circuit = engine, engine.ActiveCircuit
        self.arrays: list[np.ndarray] = []

    def _keep(self, values: Any) -> int:
        self.arrays.append(np.asarray(values, float).ravel())
        return len(self.arrays) - 1

    def _properties(self, kind: str, only_given: bool = False) -> list[dict[str, Any]]:
        from dss.enums import DSSJSONFlags

        self._engine.SetActiveClass(kind)
        flags = DSSJSONFlags.LowercaseKeys | DSSJSONFlags.IncludeDefaultObjs
        if not self._engine.ActiveClass.Count:
            return []
        found = json.loads(
            self._engine.ActiveClass.ToJSON(flags if only_given else flags | DSSJSONFlags.Full)
        )
        return [{key.lower(): value for key, value in one.items()} for one in found]

    def _build(self) -> None:
        self._circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, True)

    def _enabled(self, kind: str) -> Iterator[dict[str, Any]]:
        """The enabled elements of a class, each while it is the active one."""
        self._engine.SetActiveClass(kind)
        names = self._engine.ActiveClass.AllNames if self._engine.ActiveClass.Count else []
        records = self._properties(kind) if kind in _WITH_PROPERTIES else [{"name": name} for name in names]
        for record in records:
            self._circuit.SetActiveElement(f"{kind}.{record['name']}")
            element = self._circuit.ActiveCktElement
            if element.Enabled:
                yield record | {
                    "kind": kind,
                    "buses": [name.partition(".")[0].lower() for name in element.BusNames],
                    "nodes": np.reshape(element.NodeOrder, (element.NumTerminals, -1)).tolist(),
                    "phases": element.NumPhases,
                }

    def _is_open(self) -> bool:
        """Whether all phases of the active element are open at one of its terminals."""
        element = self._circuit.ActiveCktElement
        return any(
            all(element.IsOpen(terminal + 1, phase + 1) for phase in range(element.NumPhases))
            for terminal in range(element.NumTerminals)
        )

    def _passive(self) -> list[dict[str, Any]]:
        records = []
        for kind in _PASSIVE:
            for record in self._enabled(kind):
                element = self._circuit.ActiveCktElement
                record |= {"y": self._keep(element.Yprim), "is_open": self._is_open()}
                record["normamps"] = element.NormalAmps
                if kind == "line":
                    record["is_switch"] = element.Properties("switch").Val.lower().startswith(("y", "t"))
                elif kind == "autotrans" and record["conns"][0] == "series":
                    self._join_windings(record)
                records.append(record)
        self._add_steps([record for record in records if record["kind"] == "capacitor"])
        return records

    def _join_windings(self, record: dict[str, Any]) -> None:
        """An autotransformer's series winding ends at the second bus, though it is listed at the first."""
        phases, width = record["phases"], len(record["nodes"][0])
        y_s = self.arrays[record["y"]].view(complex).reshape(width * len(record["nodes"]), -1)
        for matrix in (y_s, y_s.T):
            matrix[width : width + phases] += matrix[phases:width]
            matrix[phases:width] = 0
        record["nodes"][0][phases:] = [0] * phases

    def _add_steps(self, banks: list[dict[str, Any]]) -> None:
        """Find the admittance of each step of each capacitor bank, by closing it alone."""
        capacitors = self._circuit.Capacitors
        for bank in banks:
            capacitors.Name = bank["name"]
            closed = [bool(state) and not bank["is_open"] for state in capacitors.States]
            bank |= {"closed": closed, "kvar": capacitors.kvar, "is_delta": capacitors.IsDelta, "steps": []}
            for terminal in range(len(bank["buses"]) if bank["is_open"] else 0):
                self._circuit.ActiveCktElement.Close(terminal + 1, 0)
        for step in range(max((len(bank["closed"]) for bank in banks), default=0)):
            having = [bank for bank in banks if step < len(bank["closed"])]
            for bank in having:
                capacitors.Name = bank["name"]
                capacitors.States = [int(other == step) for other in range(len(bank["closed"]))]
            self._build()
            for bank in having:
                capacitors.Name = bank["name"]
                bank["steps"].append(self._keep(self._circuit.ActiveCktElement.Yprim))

    def _shapes(self, kind: str, values: str) -> dict[str, Any]:
        shapes = {}
        for shape in self._properties(kind):
            arrays = {"p": shape[values], "q": shape.get("qmult"), "hours": shape["hour"]}
            if any(isinstance(array, dict) for array in arrays.values()):
                raise InputError(f"the values of {kind}.{shape['name']} can't be read.")
            shapes[shape["name"]] = {
                "interval_h": shape["interval"],
                "actual": shape.get("useactual", False),
            } | {key: self._keep(array) for key, array in arrays.items() if array}
        return shapes

    def describe(self) -> dict[str, Any]:
        """All that the conversion needs."""
        circuit, solution = self._circuit, self._circuit.Solution
        for switch in self._properties("swtcontrol", only_given=True):
            # OpenDSS carries out a switch's action only when it solves.
            action, state = switch.get("action"), switch.get("state", switch.get("normal", "close"))
            if switch.get("enabled", True) and not switch.get("lock") and action and action[0] != state[0]:
                circuit.SetActiveElement(switch["switchedobj"])
                element = circuit.ActiveCktElement
                (element.Open if action == "open" else element.Close)(switch.get("switchedterm", 1), 0)
        self._build()
        model: dict[str, Any] = {kind: list(self._enabled(kind)) for kind in _DEVICES}
        for kind in _OTHERS:
            model[kind] = [record for record in self._properties(kind) if record.get("enabled", True)]
        for kind in ("load", "pvsystem"):
            by_kvar = {one["name"] for one in self._properties(kind, only_given=True) if "kvar" in one}
            for record in model[kind]:
                record["by_kvar"] = record["name"] in by_kvar
        return model | {
            "name": circuit.Name,
            "base_kv": {bus.Name: bus.kVBase for bus in map(circuit.Buses, range(circuit.NumBuses))},
            "passive": self._passive(),
            "loadshape": self._shapes("loadshape", "mult"),
            "tshape": self._shapes("tshape", "temp"),
            "load_factor": solution.LoadMult,
            "generator_factor": solution.GenMult,
            "controls_on": solution.ControlMode >= 0,
            "limits_pu": [circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu],
        }


def _compile(master: Path, scratch: Path) -> None:
    from dss import DSS, DSSException

    DSS.AllowEditor = DSS.AllowForms = DSS.AllowDOScmd = DSS.AllowChangeDir = False
    DSS.DataPath = str(scratch)
    files = Files(scratch)
    with (scratch / "place").open("wb", buffering=0) as place:

        def report(text: str) -> None:
            place.seek(0)
            place.write(f"{text}\n".encode(errors="replace"))

        script = Script(DSS, files, report)
        script.run(master)
        report(str(master))
    if not DSS.NumCircuits:
        raise InputError(f"{master}: the script makes no circuit. Name the master file, with `New Circuit`.")
    circuit = _Circuit(DSS)
    try:
        model = circuit.describe()
    except (DSSException, InputError) as error:
        raise InputError(f"{master}: OpenDSS says: {' '.join(str(error.args[-1]).split())}") from None
    model |= {name: getattr(script, name) for name in ("passed_over", "warnings", "left_out", "coordinates")}
    model |= {"options": script.options, "digests": files.digests}
    sizes = [len(array) for array in circuit.arrays]
    np.savez(scratch / "arrays.npz", values=np.concatenate(circuit.arrays), sizes=sizes)
    (scratch / "model.json").write_text(json.dumps(model), encoding="utf-8")


def main() -> None:
    """Compile the script that the command line names."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_LIMIT_BYTES, _MEMORY_LIMIT_BYTES))
    try:
        _compile(Path(sys.argv[1]), Path.cwd())
    except InputError as error:
        Path("error.txt").write_text(str(error), encoding="utf-8", errors="replace")


if __name__ == "__main__":
    main()
