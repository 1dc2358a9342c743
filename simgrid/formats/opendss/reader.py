"""From a master file to a grid, compiled once and then taken from the cache."""

import contextlib
import hashlib
import json
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import numpy as np

from simgrid._arrays import Complexes
from simgrid.errors import InputError
from simgrid.formats.cache import cache_folder, cached
from simgrid.formats.checks import checked, listing
from simgrid.formats.opendss.buses import Layout
from simgrid.formats.opendss.compiling import Model, compile_script
from simgrid.formats.opendss.controls import read_controls
from simgrid.formats.opendss.devices import Devices
from simgrid.formats.opendss.files import digest
from simgrid.formats.opendss.network import BASE_MVA, Network
from simgrid.grid import regulation
from simgrid.grid.conductors import Phases
from simgrid.grid.model import Grid
from simgrid.grid.regulation import Regulation, Switching

_HARMLESS = ("monitor", "dynamicexp")  # classes that a power flow doesn't depend on


def read_opendss(master: Path) -> Grid:
    """Read a model, with its taps and capacitors where its controls put them in the snapshot."""
    model, digests = _current(master)
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(regulation.__file__)]
    key = [str(master.absolute()), digests, [digest(source) for source in sources]]
    with contextlib.suppress(metadata.PackageNotFoundError):
        key.append(metadata.version("dss-python"))
    return cached(json.dumps(key), lambda: _settled(convert(model or compile_script(master))))


def model_files(master: Path) -> list[Path]:
    """All the files that a model reads, the master file first."""
    return list(dict.fromkeys(Path(name).resolve() for name, found in _current(master)[1].items() if found))


def _current(master: Path) -> tuple[Model | None, dict[str, str]]:
    """The digests of a model's files. Only compiling tells which those are, so their list is kept."""
    index = cache_folder() / f"{hashlib.sha256(bytes(master.absolute())).hexdigest()[:32]}.json"
    with contextlib.suppress(OSError, ValueError, AttributeError):
        digests = json.loads(index.read_text(encoding="utf-8"))
        if digests and all(digest(Path(name)) == known for name, known in digests.items()):
            return None, digests
    model = compile_script(master)
    with contextlib.suppress(OSError):  # without a cache it is only slower
        index.parent.mkdir(parents=True, exist_ok=True)
        index.write_text(json.dumps(model["digests"]), encoding="utf-8")
    return model, model["digests"]


def convert(model: Model) -> Grid:
    """The grid of a compiled circuit, with taps and capacitors as the script sets them."""
    if not any(record["kind"] == "vsource" for record in model["passive"]):
        raise InputError(f"{model.path}: the circuit has no Vsource that is enabled.")
    layout = Layout(model)
    nodes, buses = layout.tables()
    network = Network(model, layout)
    devices = Devices(model, layout, network, len(nodes))
    controls = read_controls(model, layout, network, devices.plant_of)
    branches, generators, taps, ends, couplings, capacitors = network.tables()
    loads, plants, storage, wirings, terminals = devices.tables()
    _name_what_is_left_out(model)
    grid = Grid(
        name=model["name"],
        base_mva=BASE_MVA,
        nodes=nodes,
        buses=buses,
        branches=branches,
        generators=generators,
        loads=loads,
        renewables=plants,
        storage=storage,
        taps=taps,
        profiles=devices.profiles(),
        notes=tuple(model.notes),
        warnings=tuple(model.warnings()),
        phases=Phases(layout.conductors, ends, couplings, wirings, terminals, capacitors),
        controls=controls,
    )
    return checked(grid, str(model.path))


def _name_what_is_left_out(model: Model) -> None:
    for kind, names in model["left_out"].items():
        if kind in _HARMLESS:
            model.notes.append(f"Left out, with no effect on the power flow: {kind} {listing(names)}.")
        else:
            for name in names:
                model.warn(f"Left out, since simgrid has no {kind}", name)
    if guards := [f"{kind}.{one['name']}" for kind in ("fuse", "relay", "recloser") for one in model[kind]]:
        model.notes.append(f"Protection stays as the script sets it and never trips: {listing(guards)}.")
    if "year" in model["options"]:
        model.warn("Load growth is left out, so scale the loads in the scenario", "Set year")
    if passed := [f"{what} ({Path(place).name})" for what, place in model["passed_over"].items()]:
        model.notes.append(f"Passed over in the script: {'; '.join(passed)}.")


def _settled(grid: Grid) -> Grid:
    """Let the controls act on the snapshot, at midnight as in OpenDSS."""
    if not grid.controls or not grid.controls.switches:
        return grid
    # Imported here, so that only a model with such controls waits for the compiler.
    from simgrid.powerflow.snapshot import snapshot_places_pu
    from simgrid.powerflow.solver import Solver

    curves, injection_pu = grid.controls.curves(len(grid.renewables)), snapshot_places_pu(grid)
    first = Solver(grid, curves=curves)
    v_pu = first.new_voltages()

    def solve(state: Switching) -> Complexes:
        if Solver(state.applied_to(grid), like=first, curves=curves).solve(injection_pu, v_pu) < 0:
            v_pu[:] = np.nan
        return v_pu

    state, at_rest = Regulation(grid).settle(Switching.of(grid), solve, hour=0.0)
    if np.isnan(v_pu).all():
        doubt = "The snapshot has no power flow, so taps and capacitors start as the script sets them."
        return replace(grid, warnings=(*grid.warnings, doubt))
    hunting = (
        () if at_rest else ("The controls find no rest in the snapshot; their bands may be too narrow.",)
    )
    return replace(state.applied_to(grid), warnings=grid.warnings + hunting)
