"""Loads, plants and generators: the grid's own and the scenario's, each with the series it follows."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.formats.checks import listing
from simgrid.grid.connections import LAW_COLUMNS
from simgrid.grid.model import Grid, Loads, Renewables
from simgrid.scenario.loading.context import Reading, entries
from simgrid.scenario.loading.selection import Selector, fresh_names
from simgrid.scenario.meters.entries import resolve_meters, with_meters
from simgrid.scenario.model import Scaled, Timeline
from simgrid.scenario.profiles.named import Library
from simgrid.scenario.schema.sections import GeneratorsSection, LoadsSection, RenewablesSection, VoltageLaw


class Choices:
    """Which profile each element is to follow. The last choice wins, and only that one is made."""

    def __init__(self, count: int) -> None:
        self._chosen = np.full(count, -1)
        self._options: list[tuple[float | str, str]] = []

    @property
    def made(self) -> np.ndarray:
        """Per element, whether a profile has been chosen."""
        return self._chosen >= 0

    def choose(self, rows: np.ndarray | slice, signal: float | str | None, key: str) -> None:
        """Let these elements follow the profile or number that `key` gives, if it gives one."""
        if signal is not None:
            self._chosen[rows] = len(self._options)
            self._options.append((signal, key))

    def forget(self, rows: np.ndarray | slice) -> None:
        """Take back the choices for these elements."""
        self._chosen[rows] = -1

    def resolve(self, library: Library, own_power: Floats, otherwise: Scaled) -> Scaled:
        """A relative profile multiplies `own_power`; elements without a choice keep `otherwise`."""
        shape, factor = otherwise.shape.copy(), otherwise.factor.copy()
        for number, (signal, key) in enumerate(self._options):
            rows = np.flatnonzero(self._chosen == number)
            followed = library.follow(signal, len(rows), key)
            shape[rows] = followed.shape
            factor[rows] = 1.0 if followed.in_mw else own_power[rows] * followed.factor
        return Scaled(shape, factor)


class LoadSeries(NamedTuple):
    """The loads with the scenario's scales, and what each draws."""

    table: Loads
    p_mw: Scaled
    q_mvar: Scaled


class PlantSeries(NamedTuple):
    """The plants with the scenario's scales, and what each can feed in."""

    table: Renewables
    p_mw: Scaled
    q_mvar: Scaled


def own_shapes(grid: Grid, column: str, count: int) -> Ints:
    """The grid's shapes for its own elements, and ones for those added to them."""
    own = getattr(grid.profiles, column) if grid.profiles else None
    if own is None:
        return np.zeros(count, np.int64)
    return np.concatenate([own, np.zeros(count - len(own), np.int64)])


def resolve_loads(
    section: LoadsSection, select: Selector, library: Library, time: Timeline | None, reading: Reading
) -> LoadSeries:
    """The grid's loads and the added ones. Each follows its meter, else its profile, else the grid's own."""
    grid, loads, added = select.grid, select.grid.loads, []
    for key, entry in entries("loads.add", section.add):
        added.append((key, entry, slice(len(loads), len(loads) + len(entry.buses))))
        each_mw = np.nan if entry.p_mw is None else entry.p_mw
        name, node = fresh_names(entry.name, "load", entry.buses, loads.name), select.nodes(entry.buses, key)
        loads = loads.joined(Loads.of(len(node), name=name, node=node, p_mw=each_mw))
    loads = _with_law(loads, slice(None), section.voltage_law)
    q_per_p = np.divide(loads.q_mvar, loads.p_mw, out=np.zeros(len(loads)), where=loads.p_mw != 0)

    active, reactive, scale = Choices(len(loads)), Choices(len(loads)), np.full(len(loads), section.scale)
    active.choose(slice(None), section.p_profile, "loads.p_profile")
    reactive.choose(slice(None), section.q_profile, "loads.q_profile")
    for key, entry, span in added:
        q_per_p[span] = np.tan(np.arccos(entry.power_factor))
        active.choose(span, entry.p_profile, f"{key}.p_profile")
        reactive.forget(span)
    for key, override in entries("loads.override", section.override):
        rows = select.rows(loads, override, key)
        active.choose(rows, override.p_profile, f"{key}.p_profile")
        reactive.choose(rows, override.q_profile, f"{key}.q_profile")
        scale[rows] *= override.scale
        loads = _with_law(loads, rows, override.voltage_law)

    metered = resolve_meters(section.measured, loads, select.finder, time, library, reading)
    active.forget(metered.p_shape > 0)
    reactive.forget(metered.q_shape > 0)

    p = active.resolve(library, loads.p_mw, Scaled(own_shapes(grid, "load_p", len(loads)), loads.p_mw))
    p = with_meters(p, metered.p_shape)
    for key, _, span in added:
        if np.isnan(p.factor[span]).any():
            reading.problem(key, "it needs `p_mw`, or a profile with a unit, or a meter.")
    p_mw = np.nan_to_num(loads.p_mw)
    q_mvar = np.where(np.arange(len(loads)) < len(grid.loads), loads.q_mvar, p_mw * q_per_p)
    # A purely reactive load has no power factor to keep.
    follows = (active.made | (metered.p_shape > 0)) & (loads.p_mw != 0)
    q_shape = np.where(follows, p.shape, own_shapes(grid, "load_q", len(loads)))
    q = reactive.resolve(library, q_mvar, Scaled(q_shape, np.where(follows, p.factor * q_per_p, q_mvar)))
    q = with_meters(q, metered.q_shape)
    if (constant := ~active.made & (p.shape == 0)).any():
        reading.notes.append(f"No profile, so constant demand: {listing(loads.name[constant])}.")
    metered.report(constant, reading)
    return LoadSeries(
        loads.changed(p_mw=p_mw * scale, q_mvar=q_mvar * scale),
        Scaled(p.shape, p.factor * scale),
        Scaled(q.shape, q.factor * scale),
    )


def _with_law(loads: Loads, rows: np.ndarray | slice, law: VoltageLaw | None) -> Loads:
    """The loads, with these rows following the law in place of their own."""
    if law is None:
        return loads
    columns = {name: getattr(loads, name).copy() for name in LAW_COLUMNS}
    for name, values in columns.items():
        given = getattr(law, name)
        values[rows] = getattr(law, f"p{name[1:]}") if given is None else given
    return loads.changed(**columns)


def resolve_plants(
    section: RenewablesSection, select: Selector, library: Library, time: Timeline | None, reading: Reading
) -> PlantSeries:
    """The grid's plants and the added ones. Each follows its meter, else its profile, else the grid's own."""
    grid, plants, added = select.grid, select.grid.renewables, []
    for key, entry in entries("renewables.add", section.add):
        added.append((key, entry, slice(len(plants), len(plants) + len(entry.buses))))
        if (rated_mva := entry.rated_mva or entry.rated_mw) < entry.rated_mw:
            reading.problem(key, "rated_mva should not be below rated_mw.")
        new = Renewables.of(
            len(entry.buses),
            name=fresh_names(entry.name, entry.kind, entry.buses, plants.name),
            node=select.nodes(entry.buses, key),
            kind=entry.kind,
            p_mw=entry.rated_mw,
            rated_mw=entry.rated_mw,
            rated_mva=rated_mva,
        )
        plants = plants.joined(new)

    choices, scale = Choices(len(plants)), np.full(len(plants), section.scale)
    for key, entry, span in added:
        choices.choose(span, None if entry.kind == "other" else entry.kind, f"{key}.kind")
    choices.choose(slice(None), section.profile, "renewables.profile")
    for kind in ("pv", "wind"):
        signal, factor = getattr(section, f"{kind}_profile"), getattr(section, f"{kind}_scale")
        choices.choose(plants.kind == kind, signal, f"renewables.{kind}_profile")
        scale[plants.kind == kind] *= factor
        if kind not in plants.kind and (signal is not None or factor != 1):
            reading.warnings.append(f"No plant is of the kind {kind}, so the {kind}_ keys have no effect.")
    for key, entry, span in added:
        choices.choose(span, entry.profile, f"{key}.profile")
    for key, override in entries("renewables.override", section.override):
        rows = select.rows(plants, override, key)
        choices.choose(rows, override.profile, f"{key}.profile")
        scale[rows] *= override.scale

    metered = resolve_meters(section.measured, plants, select.finder, time, library, reading)
    choices.forget(metered.p_shape > 0)

    own = Scaled(own_shapes(grid, "renewable_p", len(plants)), plants.p_mw)
    p = with_meters(choices.resolve(library, plants.rated_mw, own), metered.p_shape)
    if (constant := ~choices.made & (p.shape == 0)).any():
        said = reading.warnings if (plants.kind[constant] != "other").any() else reading.notes
        said.append(f"No profile in [renewables], so constant output: {listing(plants.name[constant])}.")
    metered.report(constant, reading)
    # Under a meter or a profile of the scenario's, a plant keeps its power factor.
    follows = (choices.made | (metered.p_shape > 0)) & (plants.p_mw > 0)
    q_mvar = np.where(follows, p.factor * plants.q_mvar / np.where(follows, plants.p_mw, 1.0), plants.q_mvar)
    q_shape = np.where(follows, p.shape, own_shapes(grid, "renewable_q", len(plants)))
    q = with_meters(Scaled(q_shape, q_mvar), metered.q_shape)
    scaled = {name: getattr(plants, name) * scale for name in ("p_mw", "q_mvar", "rated_mw", "rated_mva")}
    return PlantSeries(
        plants.changed(**scaled),
        Scaled(p.shape, p.factor * scale),
        Scaled(q.shape, q.factor * scale),
    )


def resolve_generators(
    section: GeneratorsSection, select: Selector, library: Library
) -> tuple[Scaled, Floats]:
    """Each generator's scheduled output and its ramp limit."""
    units = select.grid.generators
    choices, ramp_mw_per_h = Choices(len(units)), np.full(len(units), np.inf)
    settings = [("generators", np.flatnonzero(~units.is_external), section.profile, section.ramp_mw_per_h)]
    for key, override in entries("generators.override", section.override):
        settings.append((key, select.rows(units, override, key), override.profile, override.ramp_mw_per_h))
    for key, rows, profile, ramp in settings:
        choices.choose(rows, profile, f"{key}.profile")
        if ramp is not None:
            ramp_mw_per_h[rows] = ramp
    own = Scaled(own_shapes(select.grid, "generator_p", len(units)), units.p_mw)
    return choices.resolve(library, units.p_mw, own), ramp_mw_per_h
