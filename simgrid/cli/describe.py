"""`simgrid check` and `simgrid list`."""

import inspect
import json
import textwrap
from dataclasses import MISSING
from zoneinfo import ZoneInfo

import numpy as np

from simgrid.controllers import registry
from simgrid.engine import SPAN_INTERVALS, Forecast, Injections
from simgrid.errors import InputError
from simgrid.results.report.wording import number
from simgrid.scenario import shipped_scenarios
from simgrid.scenario.model import Scenario
from simgrid.study.manifest import notes_of
from simgrid.study.simulate import jobs_for


def scenario(study: Scenario) -> None:
    """Start each controller to check its options, then print what the scenario holds and assumes."""
    jobs_for(study, None)
    grid, time, zone = study.grid, study.time, ZoneInfo(study.time.zone)
    start, end = (f"{time.at(k).astimezone(zone):%Y-%m-%d %H:%M}" for k in (0, time.intervals))
    load_mw, available_mw, sessions = _totals(study)

    def energy(p_mw: np.ndarray) -> str:
        return f"{number(p_mw.sum() * time.step_h)} MWh, peak {number(p_mw.max())} MW"

    lines = {
        "Grid": (
            f"{grid.name}: {len(grid.buses):,} buses, {len(grid.branches):,} branches, "
            f"{len(grid.generators):,} generators and slacks"
        ),
        "Time": f"{start} to {end} ({time.zone}): {time.intervals:,} intervals of {time.step_s / 60:g} min",
        "Loads": f"{len(grid.loads):,}: {energy(load_mw)}",
        "Renewables": (
            f"{len(grid.renewables):,}, rated {number(grid.renewables.rated_mw.sum())} MW: "
            f"{energy(available_mw)}"
        ),
        "Batteries": f"{len(study.batteries):,} with {number(study.batteries.capacity_mwh.sum())} MWh",
        "EVs": f"{len(study.fleet.names) if study.fleet else 0:,} with {sessions:,} sessions",
        "Outages": f"{len(study.outages):,}",
        "Controllers": ", ".join(study.controllers),
    }
    print(f"{study.name} is ready to run.\n")
    print("\n".join(f"{key:<12} {value}" for key, value in lines.items()))
    if notes := [note for note in notes_of(study) if not note.startswith("Time: ")]:
        print("\nRead and assumed:\n" + "\n".join(f"- {note}" for note in notes))


def _totals(study: Scenario) -> tuple[np.ndarray, np.ndarray, int]:
    """Load and available power per interval, and the number of EV sessions."""
    injections, load_mw, available_mw, sessions = Injections(study), [], [], 0
    for first in range(0, study.time.intervals, SPAN_INTERVALS):
        last = min(first + SPAN_INTERVALS, study.time.intervals)
        span = Forecast(injections, study.shapes.window(first, last))
        load_mw.append(span.load_p_mw.sum(axis=1))
        available_mw.append(span.available_mw.sum(axis=1))
        sessions += len(study.fleet.arriving(first, last)) if study.fleet else 0
    return np.concatenate(load_mw), np.concatenate(available_mw), sessions


def catalogue() -> None:
    """Print the shipped scenarios, and each controller with its options and their defaults."""
    print("Scenarios")
    for name, description in shipped_scenarios().items():
        _entry(name, description)
    print(
        "\nControllers (chain them with +; options go under [controllers.NAME] or in --set "
        "controllers.NAME.KEY=VALUE)"
    )
    _entry(registry.NO_CONTROL, "No control: all in-feed is taken, EVs charge on arrival, batteries rest.")
    for name in registry.known_names()[1:]:
        try:
            made = registry.controller_class(name)
        except InputError as error:
            _entry(name, str(error))
            continue
        _entry(name, (inspect.getdoc(made) or "").partition("\n")[0])
        for option in registry.options_of(made):
            has_default = option.default is not MISSING and option.default is not None
            default = f" = {json.dumps(option.default, default=str)}" if has_default else ""
            _entry("", f"{option.name}{default}{': ' * bool(option.description)}{option.description}", 2)


def _entry(name: str, text: str, deeper: int = 0) -> None:
    first = f"  {name:<17} " + " " * deeper
    print(textwrap.fill(text or "-", 110, initial_indent=first, subsequent_indent=" " * (20 + 2 * deeper)))
