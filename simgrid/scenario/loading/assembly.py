"""From a scenario's source to the Scenario that the engine runs."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from simgrid.errors import InputError, suggest
from simgrid.formats import load_grid
from simgrid.formats.tables.times import show
from simgrid.grid.model import Grid
from simgrid.scenario.ev.fleet import logged_fleet, model_fleet
from simgrid.scenario.ev.phases import check_phase_key
from simgrid.scenario.loading.batteries_and_outages import resolve_outages, resolve_reserves, resolve_storage
from simgrid.scenario.loading.catalogue import FILE_NAME, scenario_file, shipped_scenarios
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.loading.grid import resolve_grid, with_outer_voltage
from simgrid.scenario.loading.injections import (
    LoadSeries,
    PlantSeries,
    resolve_generators,
    resolve_loads,
    resolve_plants,
)
from simgrid.scenario.loading.objects import is_document, lift_objects
from simgrid.scenario.loading.phases import Phasing
from simgrid.scenario.loading.plausibility import doubts
from simgrid.scenario.loading.selection import Selector
from simgrid.scenario.model import TRACES, Fleet, Prices, Scaled, Scenario, Timeline
from simgrid.scenario.profiles.forecast import Role, ceilings, forecaster
from simgrid.scenario.profiles.named import Library
from simgrid.scenario.profiles.shapes import ShapeSet
from simgrid.scenario.schema.document import apply_setting, read_document, validate
from simgrid.scenario.schema.sections import PricesSection, ScenarioFile
from simgrid.scenario.timeline import resolve_time, start_s

ControllerCheck = Callable[[Sequence[str], Mapping[str, Mapping[str, Any]], Path], list[str]]


def load_scenario(
    source: str | Path | Mapping[str, Any] | Grid | Any,
    *,
    start: str | date | None = None,
    end: str | date | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    check_controllers: ControllerCheck | None = None,
) -> Scenario:
    """Read a TOML file, a dict shaped like one, a shipped scenario, or a grid that brings its own profiles.

    A dict may hold a net or a Grid as `grid.source`, and pandas objects in place of files; its paths are
    relative to the working folder. `start`, `end`, `seed` and the dotted keys in `set` replace what the
    source says. `check_controllers(names, options, folder)` may add problems; all are raised in one
    InputError.
    """
    overrides = {"time.start": start, "time.end": end, "seed": seed}
    settings = {**(set or {}), **{key: value for key, value in overrides.items() if value is not None}}
    document, reading, name = _document(source)
    for key, value in settings.items():
        with reading.at("setting"):
            apply_setting(document, key, value)
            document = lift_objects(document, reading.objects)
    file, problems = validate(document, reading.where)
    reading.problems += problems
    if file and check_controllers:
        reading.problems += check_controllers(file.run.controllers, file.controllers, reading.folder)
    scenario = _resolve(file, file.name or folder_name(name), reading) if file else None
    if reading.problems or not scenario:
        raise InputError(*dict.fromkeys(reading.problems))
    return replace(scenario, warnings=tuple(dict.fromkeys([*scenario.warnings, *doubts(scenario)])))


def _document(source: Any) -> tuple[dict[str, Any], Reading, str]:
    """The source's tables, the reading that they begin, and the scenario's default name."""
    if path := scenario_file(source):
        reading = Reading(str(path), path.parent)
        name = path.resolve().parent.name if path.name == FILE_NAME else path.stem
        return read_document(path, reading.warnings), reading, name
    if is_document(source):
        reading = Reading("scenario", Path())
        return lift_objects(source, reading.objects), reading, "scenario"
    grid = grid_of(source)
    label = str(source) if isinstance(source, str | Path) else grid.name
    return {"grid": {"source": label}}, Reading(label, Path(), objects={_as_path(label): grid}), grid.name


def _as_path(label: str) -> str:
    """As the schema writes a path."""
    return label.strip().replace("\\", "/")


def grid_of(source: Any) -> Grid:
    """The grid that stands in for a scenario."""
    if isinstance(source, str | Path) and ":" not in str(source) and not os.path.exists(source):  # noqa: PTH110
        names = list(shipped_scenarios())
        raise InputError(
            f"{source}: there is no such file, folder or shipped scenario."
            + (suggest(source, names) or f" The shipped ones are {', '.join(names)}.")
        )
    return load_grid(source)


def folder_name(text: str) -> str:
    """The text, made fit to name a folder on any system."""
    return re.sub(r"[^\w.+ -]+", "-", text).strip(". -")[:100] or "scenario"


def _resolve(file: ScenarioFile, name: str, reading: Reading) -> Scenario | None:
    """Check all that can be checked; return a Scenario only if there is no problem."""
    for trace in (trace for trace in file.run.traces if trace not in TRACES):
        reading.problem("run.traces", f"'{trace}' is none of {', '.join(TRACES)}.{suggest(trace, TRACES)}")
    grid = None
    if file.grid:
        with reading.at("grid.source"):
            given = reading.objects.get(file.grid.source)
            grid = resolve_grid(file.grid, None if given is None else load_grid(given), reading, file.time)
    time = None
    if file.time and (grid or (file.time.start and file.time.end)):
        with reading.at("time"):
            time = resolve_time(file.time, grid.profiles if grid else None)
    library = Library(file, time, reading)
    if grid and grid.profiles:
        library.adopt(grid.profiles)
    prices = _prices(file.prices, library, reading)
    if not grid or not file.grid:
        return None

    grid, outer_voltage_pu = with_outer_voltage(grid, file.grid.outer_vm_pu, library, reading)
    select = Selector(grid, reading)
    loads = resolve_loads(file.loads, select, library, time, reading)
    plants = resolve_plants(file.renewables, select, library, time, reading)
    generator_p_mw, ramp_mw_per_h = resolve_generators(file.generators, select, library)
    storage = resolve_storage(file, select, time, reading)
    reserves = resolve_reserves(file, len(storage.batteries), library, reading)
    outages = resolve_outages(file, select, time, reading)
    phasing = Phasing(file, select, reading)
    load_table, plant_table, replayed, batteries = phasing.devices(
        loads.table, plants.table, storage.replayed, storage.batteries
    )
    if not time:
        return None
    fleet = _fleet(file, select, load_table.node, time, reading, phasing)
    if grid.profiles:
        followed = (
            loads.p_mw,
            loads.q_mvar,
            plants.p_mw,
            plants.q_mvar,
            storage.replayed_p_mw,
            generator_p_mw,
        )
        library.check_own(np.concatenate([series.shape for series in followed]), time)
    if reading.problems:
        return None

    reading.warnings += [f"Nothing follows the profile '{unused}'." for unused in library.unused()]
    shapes = ShapeSet(time, library.sources)
    roles = _roles(shapes.width, loads, plants, storage.replayed_p_mw)
    highest = ceilings(shapes.width, plants.p_mw, plants.table.rated_mw)
    span = f"{show(start_s(time), time.zone)} to {show(start_s(time, time.intervals), time.zone)}"
    timing = (
        f"Time: {time.intervals:,} intervals of {time.step_s / 60:g} min, {span}; local time is {time.zone}."
    )
    return Scenario(
        name=name,
        grid=replace(phasing.grid, loads=load_table, renewables=plant_table, storage=replayed, profiles=None),
        time=time,
        shapes=shapes,
        forecaster=forecaster(file.forecast, shapes, roles, time, file.seed, highest),
        load_p_mw=loads.p_mw,
        load_q_mvar=loads.q_mvar,
        renewable_p_mw=plants.p_mw,
        renewable_q_mvar=plants.q_mvar,
        storage_p_mw=storage.replayed_p_mw,
        generator_p_mw=generator_p_mw,
        ramp_mw_per_h=ramp_mw_per_h,
        batteries=batteries,
        restrictions=storage.restrictions,
        reserves=reserves,
        fleet=fleet,
        ev_q_share=file.ev.max_q_share if file.ev and fleet else 0.0,
        outages=outages,
        prices=prices,
        profiles=library.detached(),
        outer_voltage_pu=outer_voltage_pu,
        enforce_q_limits=file.grid.enforce_q_limits,
        seed=file.seed,
        controllers=tuple(file.run.controllers),
        controller_options=file.controllers,
        traces=tuple(trace for trace in TRACES if trace in file.run.traces),
        folder=reading.folder.resolve(),
        settings=_settings(file, name, time),
        input_hashes=reading.hashes,
        notes=tuple(dict.fromkeys([timing, *grid.notes, *reading.notes])),
        warnings=(*grid.warnings, *reading.warnings),
    )


def _prices(section: PricesSection, library: Library, reading: Reading) -> Prices:
    prices = {}
    for key, signal in section:
        if signal is not None:
            followed = library.follow(signal, 1, f"prices.{key}", is_price=True)
            prices[key] = Scaled(followed.shape, np.array([followed.factor]))
            if isinstance(signal, float) and 0 < signal < 1:
                reading.warnings.append(f"prices.{key} is {signal:g} per MWh. Is it a price per kWh?")
    if "import_per_mwh" in prices and "export_per_mwh" not in prices:
        prices["export_per_mwh"] = prices["import_per_mwh"]
        reading.notes.append("Exports earn the import price, since prices.export_per_mwh isn't given.")
    if "export_per_mwh" in prices and "import_per_mwh" not in prices:
        reading.problem("prices", "export_per_mwh needs import_per_mwh.")
    return Prices(**prices)


def _fleet(
    file: ScenarioFile,
    select: Selector,
    homes: np.ndarray,
    time: Timeline,
    reading: Reading,
    phasing: Phasing,
) -> Fleet | None:
    with reading.at("ev"):
        if file.ev:
            check_phase_key(file.ev, phasing)
        if file.ev and file.ev.sessions:
            return logged_fleet(file.ev, select, time, reading, phasing)
        if file.ev and file.ev.fleet and file.ev.fleet.count:
            return model_fleet(file.ev, select, homes, time, file.seed, phasing)
    return None


def _roles(width: int, loads: LoadSeries, plants: PlantSeries, storage_p_mw: Scaled) -> np.ndarray:
    roles = np.full(width, Role.KNOWN, dtype=np.int64)
    roles[np.concatenate([loads.p_mw.shape, loads.q_mvar.shape, storage_p_mw.shape])] = Role.LOAD
    for kind, role in (("other", Role.OTHER_PLANT), ("wind", Role.WIND), ("pv", Role.PV)):
        roles[plants.p_mw.shape[plants.table.kind == kind]] = role
    roles[0] = Role.KNOWN
    return roles


def _settings(file: ScenarioFile, name: str, time: Timeline) -> dict[str, Any]:
    """Every key with its default filled in, and the time range in UTC."""
    resolved = {
        "start": time.start.isoformat(),
        "end": time.at(time.intervals).isoformat(),
        "step": f"{time.step_s}s" if time.step_s % 60 else f"{time.step_s // 60}min",
        "zone": time.zone,
    }
    try:
        return file.model_dump(mode="json", exclude_none=True) | {"name": name, "time": resolved}
    except ValueError as error:
        raise InputError(f"{name}: a controller's option is not a plain value ({error}).") from None
