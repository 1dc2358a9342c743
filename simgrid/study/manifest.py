"""What is stored beside the traces, so that a result can be read, checked and repeated."""

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from simgrid import __version__
from simgrid.engine.recording.columns import grid_columns
from simgrid.engine.span import column_names
from simgrid.results.store.files import FORMAT
from simgrid.scenario.model import Scenario

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "simpy", "qdldl", "pvlib", "demandlib")
_CHECKPOINT_LAYOUT = 2  # raised when what a checkpoint holds changes; the first had no number


@cache
def versions() -> dict[str, str]:
    """Of simgrid, Python and the packages that a result depends on."""
    return {"simgrid": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in _PACKAGES
    }


def fingerprint(scenario: Scenario) -> str:
    """Changes with any input but the controllers, which each run describes for itself."""
    settings = {key: value for key, value in scenario.settings.items() if key not in ("run", "controllers")}
    inputs = [settings, dict(scenario.input_hashes), scenario.seed, scenario.time, scenario.traces]
    return hashlib.sha256(json.dumps(inputs, sort_keys=True, default=str).encode()).hexdigest()


def _time(scenario: Scenario) -> dict[str, Any]:
    time = scenario.time
    return {
        "start": time.start.isoformat(),
        "step_s": time.step_s,
        "intervals": time.intervals,
        "zone": time.zone,
    }


def run_manifest(scenario: Scenario, name: str, chain: list[dict[str, Any]]) -> dict[str, Any]:
    """A run's manifest.json, before the recorder adds its status and totals."""
    return {
        "format": FORMAT,
        "controller": name,
        "chain": chain,
        "time": _time(scenario),
        "seed": scenario.seed,
        "scenario": dict(scenario.settings),
        "input_hashes": dict(scenario.input_hashes),
        "versions": versions(),
        "checkpoint_layout": _CHECKPOINT_LAYOUT,
    }


def study_manifest(scenario: Scenario, runs: dict[str, str]) -> dict[str, Any]:
    """The content of study.json. `runs` gives each run's folder by its name."""
    return {
        "format": FORMAT,
        "name": scenario.name,
        "grid": scenario.grid.name,
        "fingerprint": fingerprint(scenario),
        "time": _time(scenario),
        "runs": runs,
        "notes": notes_of(scenario),
        "warnings": warnings_of(scenario),
        "elements": element_tables(scenario),
    }


def notes_of(scenario: Scenario) -> list[str]:
    """What was read and assumed, for the scenario and its grid."""
    return list(dict.fromkeys([*scenario.notes, *scenario.grid.notes]))


def warnings_of(scenario: Scenario) -> list[str]:
    """What was left out or found doubtful, for the scenario and its grid."""
    return list(dict.fromkeys([*scenario.warnings, *scenario.grid.warnings]))


def element_tables(scenario: Scenario) -> dict[str, dict[str, list[Any]]]:
    """The buses, branches, plants, batteries and generators as JSON values, named as in the traces."""
    grid, batteries = scenario.grid, scenario.batteries
    buses, branches, plants, nodes = grid.buses, grid.branches, grid.renewables, grid.nodes
    bus_of_node = np.array([name.removeprefix("bus ") for name in grid.node_names])
    tables: dict[str, dict[str, Any]] = {
        "buses": {"name": buses.id, "label": buses.name, "node": buses.node, "x": buses.x, "y": buses.y}
        | {key: getattr(nodes, key)[buses.node] for key in ("base_kv", "vm_min_pu", "vm_max_pu")}
        | {"is_slack": np.isin(buses.node, grid.generators.node[grid.generators.is_slack])},
        "branches": {
            key: getattr(branches, key)
            for key in ("name", "from_node", "to_node", "in_service", "is_transformer")
        },
        "plants": {
            "name": plants.name,
            "bus": bus_of_node[plants.node],
            "kind": plants.kind,
            "rated_mw": plants.rated_mw,
        },
        "batteries": {
            "name": batteries.name,
            "bus": bus_of_node[batteries.node],
            "capacity_mwh": batteries.capacity_mwh,
        },
        "generators": {
            "name": grid.generators.name,
            "bus": bus_of_node[grid.generators.node],
            "is_slack": grid.generators.is_slack,
        },
    }
    if grid.phases:  # a row per column of the traces
        columns = grid_columns(grid)
        tables["buses"]["unbalance_max_percent"] = 100 * nodes.unbalance_max[buses.node]
        for kind, whole, trace in (("buses", "bus", "voltages"), ("branches", "branch", "loadings")):
            names, element, _, phase = columns[trace]
            table = {key: values[element] for key, values in tables[kind].items()}
            tables[kind] = table | {"name": names, whole: table["name"], "phase": phase}
    return {
        kind: {
            key: column_names(values) if key == "name" else _plain(values) for key, values in table.items()
        }
        for kind, table in tables.items()
    }


def _plain(values: np.ndarray) -> list[Any]:
    if values.dtype.kind == "f":
        return [value if np.isfinite(value) else None for value in values.tolist()]
    return list(values.tolist())
