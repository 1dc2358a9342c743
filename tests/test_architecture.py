"""Imports point the way that docs/architecture.md says, and the public names stay."""

import ast
import inspect
import re
from graphlib import TopologicalSorter

import pytest

import simgrid
from tests.support import ROOT

TABLE = re.findall(
    r"^\| `(\w+)` \| .* \|(.*)\|$", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE
)
ALLOWED = {package: set(re.findall(r"`(\w+)`", others)) for package, others in TABLE}

# Each function's leading arguments, then its keywords. Names may be added, never changed or removed.
PROMISED = {
    "load_grid": "source |",
    "load_scenario": "source | start end seed set",
    "simulate": "scenario controllers | out resume overwrite jobs progress processes",
    "Stepper": "scenario then | processes",
    "sweep": "scenario vary controllers | seeds set out overwrite jobs scheduler progress",
    "open_results": "folder |",
    "power_flow": "grid | enforce_q_limits",
    "solve_opf": "grid | objective method coordinates outages kkt",
    "plan": "scenario | kkt",
    "optimize.solve_sra": "c upper total | weights max_iterations",
    "optimize.solve_cra": "c lower upper cumulative_min cumulative_max | weights max_iterations",
    "results.metrics": "results by | baseline",
    "results.plant_metrics": "results by |",
    "results.bus_metrics": "results by |",
    "results.branch_metrics": "results by |",
    "results.voltage_quality": "results | band_pu share outer_band_pu",
    "results.write_report": "results | plots baseline",
}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("simgrid."))


def test_the_table_lists_every_package_and_has_no_cycle():
    packages = {path.parent.name for path in (ROOT / "simgrid").glob("*/__init__.py")}
    assert set(TopologicalSorter(ALLOWED).static_order()) == set(ALLOWED) == packages


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_point_one_way(package):
    used = {name for path in (ROOT / "simgrid" / package).rglob("*.py") for name in imported_packages(path)}
    assert used & set(ALLOWED) - {package} == ALLOWED[package]


def test_no_module_imports_another_in_a_circle():
    """Imports inside functions and those for type checkers count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "simgrid").rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                source = getattr(node, "module", alias.name)
                graph[module].add(name if (name := f"{source}.{alias.name}") in paths else source)
    graph["simgrid"] = set()  # it loads its names on first use
    assert len(graph["simgrid.engine.simulation"] & set(paths)) > 5
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("name", PROMISED)
def test_promised_arguments_stay(name):
    function = simgrid
    for part in name.split("."):
        function = getattr(function, part)
    leading, keywords = map(str.split, PROMISED[name].split("|"))
    parameters = list(inspect.signature(function).parameters)
    assert parameters[: len(leading)] == leading and set(keywords) <= set(parameters)


def test_every_public_name_resolves_and_is_documented():
    assert all(getattr(simgrid, name).__doc__ for name in simgrid.__all__)
