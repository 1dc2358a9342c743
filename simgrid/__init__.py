"""Time-domain power-grid simulation with optimal power flow in the loop."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

__all__ = [
    "Controller",
    "ControllerError",
    "Forecast",
    "GridState",
    "InputError",
    "Observation",
    "Setpoints",
    "Setup",
    "Step",
    "Stepper",
    "World",
    "hosting",
    "load_grid",
    "load_scenario",
    "open_results",
    "plan",
    "power_flow",
    "simulate",
    "solve_opf",
    "sweep",
]

if TYPE_CHECKING:
    from simgrid.engine import Controller, Forecast, GridState, Observation, Setpoints, Setup, World
    from simgrid.engine.stepping import Step
    from simgrid.errors import ControllerError, InputError
    from simgrid.formats import load_grid
    from simgrid.opf.single.solve import solve_opf
    from simgrid.powerflow import power_flow
    from simgrid.results.store.runs import open_results
    from simgrid.scenario import load_scenario
    from simgrid.study.hosting.capacity import hosting
    from simgrid.study.plan import plan
    from simgrid.study.simulate import simulate
    from simgrid.study.stepper import Stepper
    from simgrid.study.sweep import sweep

# Names load on first use, so that `simgrid --help` doesn't wait for numba and pandas.
_HOMES = {
    "Controller": "engine",
    "ControllerError": "errors",
    "InputError": "errors",
    "Observation": "engine",
    "Setpoints": "engine",
    "Forecast": "engine",
    "GridState": "engine",
    "Setup": "engine",
    "World": "engine",
    "Step": "engine.stepping",
    "Stepper": "study.stepper",
    "hosting": "study.hosting.capacity",
    "load_grid": "formats",
    "load_scenario": "scenario",
    "open_results": "results.store.runs",
    "plan": "study.plan",
    "power_flow": "powerflow",
    "simulate": "study.simulate",
    "solve_opf": "opf.single.solve",
    "sweep": "study.sweep",
}


def __getattr__(name: str) -> Any:
    if name in ("gym", "optimize", "results"):
        return importlib.import_module(f"simgrid.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'simgrid' has no attribute '{name}'")
    return getattr(importlib.import_module(f"simgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "optimize", "results"]
