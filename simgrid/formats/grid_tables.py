"""simgrid's own grid format: a folder of tables in physical units."""

import difflib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from simgrid._arrays import Floats, Ints, Texts
from simgrid.errors import InputError
from simgrid.formats import phase_columns
from simgrid.formats.buses import BusFinder
from simgrid.formats.checks import check_bus_count, checked
from simgrid.formats.tables import DataTable, TableOptions, read_table
from simgrid.formats.tables.cells import key_of
from simgrid.formats.unbalancing import as_unbalanced
from simgrid.grid.model import Branches, Buses, Cost, Generators, Grid, Loads, Nodes, Renewables, TapChangers
from simgrid.grid.sequence_data import SequenceData

Part = TypeVar("Part")

TABLES = ("buses", "external_grids", "lines", "transformers", "loads", "renewables", "generators")
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_HEADER_WORDS = (
    "name",
    "bus",
    "vn_kv",
    "from_bus",
    "to_bus",
    "hv_bus",
    "lv_bus",
    "vm_pu",
    "p_mw",
    "p_kw",
    "kind",
)
_BASE_MVA = 1.0
_MW = {"mw": 1.0, "kw": 1e-3}
_MVAR = {"mvar": 1.0, "kvar": 1e-3}
_MVA = {"mva": 1.0, "kva": 1e-3}
_KV = {"kv": 1.0, "v": 1e-3}


def table_files(folder: Path) -> dict[str, Path]:
    """The folder's grid tables by kind."""
    found: dict[str, Path] = {}
    try:
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    except OSError as error:
        raise InputError(f"{folder}: the folder can't be read ({error.strerror}).") from None
    kinds = {key_of(kind): kind for kind in TABLES}
    files = [path for path in files if not path.name.startswith((".", "~"))]
    for path in files:
        if (kind := kinds.get(key_of(path.stem))) and found.setdefault(kind, path) != path:
            raise InputError(f"{folder}: keep only one of {found[kind].name} and {path.name}.")
    for path in set(files) - set(found.values()):
        if close := difflib.get_close_matches(path.stem.lower(), set(TABLES) - set(found), n=1, cutoff=0.75):
            raise InputError(
                f"{path}: this is none of a grid's tables. Did you mean '{close[0]}{path.suffix}'?"
            )
    if "buses" not in found:
        raise InputError(f"{folder}: a grid's folder needs buses.csv, or SimBench's Node.csv.")
    return found


def read_grid_tables(folder: Path, options: TableOptions | None = None) -> Grid:
    """Read the tables that docs/grids.md describes."""
    tables = {kind: read_table(path, _HEADER_WORDS, options) for kind, path in table_files(folder).items()}
    marks = {mark for table in tables.values() for mark in table.marks}
    for table in tables.values():
        table.neighbour_marks = marks
        if not len(table):
            table.warnings.append(f"{table.path}: the table has no rows.")
    check_bus_count(len(tables["buses"]), str(tables["buses"].path))
    if "external_grids" not in tables and "generators" not in tables:
        raise InputError(f"{folder}: the grid needs external_grids.csv, with the bus that feeds it.")

    with np.errstate(all="ignore"):  # faulty rows hold NaN until they are reported
        reader = _Reader(tables["buses"])

        def part(kind: str, read: Callable[[DataTable], Part], absent: Part) -> Part:
            return read(tables[kind]) if kind in tables else absent

        lines = part("lines", reader.lines, Branches.of())
        transformers, taps = part("transformers", reader.transformers, (Branches.of(), TapChangers.of()))
        outer = part("external_grids", reader.external_grids, Generators.of())
        units = part("generators", reader.generators, Generators.of())
        loads = part("loads", reader.loads, Loads.of())
        renewables = part("renewables", reader.renewables, Renewables.of())
        costs = [
            cost for kind in ("external_grids", "generators") for cost in part(kind, _costs, list[Cost]())
        ]
    for table in tables.values():
        table.check_other_columns()
    if problems := [problem for table in tables.values() for problem in table.problems]:
        raise InputError(*dict.fromkeys(problems))
    grid = Grid(
        name=f"{place.parent.name}/grid" if (place := folder.resolve()).name == "grid" else place.name,
        base_mva=_BASE_MVA,
        nodes=reader.nodes,
        buses=reader.buses,
        branches=lines.joined(transformers),
        taps=taps.changed(branch=taps.branch + len(lines)),
        generators=outer.joined(units),
        loads=loads,
        renewables=renewables,
        sequences=(data := reader.sequences),
        p_costs=tuple(costs) if any(cost != Cost() for cost in costs) else (),
        notes=tuple(note for table in tables.values() for note in table.notes),
        warnings=(*(warning for table in tables.values() for warning in table.warnings), *reader.warnings),
    )
    grid = checked(grid, str(folder))
    has_phases = any(part.phase.any() for part in (data.line_phases, data.load_phases, data.plant_phases))
    return as_unbalanced(grid) if has_phases else grid


class _Reader:
    """Reads the buses, and then the tables that refer to them."""

    def __init__(self, table: DataTable) -> None:
        ids = table.texts("bus")
        table.refuse(_repeated(ids), "bus '{}' is listed more than once.", ids)
        self.nodes = Nodes.of(
            len(table),
            base_kv=_positive(table, "vn_kv", table.quantity("vn", _KV)),
            vm_min_pu=table.numbers("vm_min_pu", 0.0),
            vm_max_pu=table.numbers("vm_max_pu", np.inf),
            shunt_pu=1j * table.quantity("capacitor", _MVAR, 0.0) / _BASE_MVA,
        )
        crossed = self.nodes.vm_min_pu > self.nodes.vm_max_pu
        table.refuse(crossed, "the lower voltage limit is above the upper one.")
        x, y = table.numbers("x", np.nan), table.numbers("y", np.nan)
        name = table.texts("name", required=False)
        self.buses = Buses.of(len(table), id=ids, node=np.arange(len(table)), name=name, x=x, y=y)
        table.finish()
        self.finder = BusFinder(self.buses)
        self.warnings: list[str] = []
        self.sequences = SequenceData()
        self._names: dict[str, list[str]] = {}
        self.doubt(table, self.nodes.base_kv > 1200, "vn_kv is above 1,200. Is it in V?")

    def doubt(self, table: DataTable, odd: np.ndarray, question: str) -> None:
        if odd.any():
            self.warnings.append(f"{table.place(int(odd.argmax()))}: {question}")

    def node(self, table: DataTable, column: str = "bus") -> Ints:
        return self.finder.nodes(table, table.texts(column))

    def names(self, table: DataTable, word: str, family: str) -> Texts:
        """The given names, or "line 3" for the third row. Those of one family are unique."""
        given = table.texts("name", required=False).tolist()
        names = [name or f"{word} {row}" for row, name in enumerate(given, start=1)]
        earlier = self._names.setdefault(family, [])
        table.refuse(_repeated(np.array(earlier + names))[len(earlier) :], "the name '{}' is taken.", names)
        earlier += names
        return np.array(names, dtype=str)

    def ends(self, table: DataTable, first: str, second: str) -> tuple[Ints, Ints, np.ndarray]:
        start, end = self.node(table, first), self.node(table, second)
        known = (start >= 0) & (end >= 0)
        table.refuse(known & (start == end), "both ends are at the same bus.")
        return start, end, known

    def lines(self, table: DataTable) -> Branches:
        start, end, known = self.ends(table, "from_bus", "to_bus")
        kv = self.nodes.base_kv[start]
        table.refuse(known & ~np.isclose(kv, self.nodes.base_kv[end]), "its buses differ in vn_kv.")
        length_km = _positive(table, "the length", table.quantity("length", {"km": 1.0, "m": 1e-3}))
        parallel = _positive(table, "parallel", table.numbers("parallel", 1.0))
        per_km = table.numbers("r_ohm_per_km") + 1j * table.numbers("x_ohm_per_km")
        table.refuse(per_km.real < 0, "r_ohm_per_km is negative.")
        at_50_hz = 2 * np.pi * 50 * table.numbers("c_nf_per_km", 0.0) * 1e-3
        siemens = table.numbers("b_us_per_km", at_50_hz) * 1e-6 * length_km * parallel
        limit_ka = _positive(
            table, "the current limit", table.quantity("max_i", {"a": 1e-3, "ka": 1.0}, np.inf)
        )
        self.doubt(
            table, length_km > 5 + 10 * kv, "the line is very long for its voltage. Is its length in m?"
        )
        self.doubt(
            table, (limit_ka < 0.005) | ((limit_ka > 20) & (limit_ka < np.inf)), "Are A and kA mixed up?"
        )
        base_ohm, rating_pu = kv**2 / _BASE_MVA, np.sqrt(3) * kv * limit_ka * parallel / _BASE_MVA
        lines = Branches.of(
            len(table),
            name=self.names(table, "line", "branches"),
            from_node=start,
            to_node=end,
            z_pu=per_km * length_km / parallel / base_ohm,
            y_from_pu=0.5j * siemens * base_ohm,
            y_to_pu=0.5j * siemens * base_ohm,
            in_service=table.flags("in_service", True),
            rating_from_pu=rating_pu,
            rating_to_pu=rating_pu,
            rates_current=True,
        )
        factors = length_km / parallel / base_ohm, 1e-6 * length_km * parallel * base_ohm
        self.sequences = replace(
            self.sequences,
            branches=phase_columns.line_sections(table, lines, *factors),
            line_phases=phase_columns.stated_phases(table, lines.name, is_line=True),
        )
        return lines

    def transformers(self, table: DataTable) -> tuple[Branches, TapChangers]:
        """π-sections with the tap changer on the high-voltage side."""
        start, end, known = self.ends(table, "hv_bus", "lv_bus")
        bus_kv = self.nodes.base_kv
        table.refuse(known & (bus_kv[start] < bus_kv[end]), "hv_bus has the lower voltage of the two.")
        hv = _positive(table, "vn_hv_kv", table.quantity("vn_hv", _KV, bus_kv[start])) / bus_kv[start]
        lv = _positive(table, "vn_lv_kv", table.quantity("vn_lv", _KV, bus_kv[end])) / bus_kv[end]
        rated_mva = _positive(table, "the rating", table.quantity("rated", _MVA))
        vk, vkr = _positive(table, "vk_percent", table.numbers("vk_percent")), table.numbers("vkr_percent")
        table.refuse((vkr < 0) | (vkr > vk), "vkr_percent must lie between 0 and vk_percent.")
        self.doubt(table, vk < 0.5, "vk_percent is below 0.5. Is it a fraction?")
        self.doubt(
            table, rated_mva > 25 * bus_kv[end], "the rating is very high for its voltage. Is it in kVA?"
        )
        iron_pu = table.quantity("iron_loss", {"kw": 1e-3}, 0.0) / _BASE_MVA / lv**2
        step_pu = table.numbers("tap_step_percent", 0.0) / 100
        position, lowest, highest = (table.numbers(f"tap_{what}", 0.0) for what in ("pos", "min", "max"))
        whole = (position % 1 == 0) & (lowest % 1 == 0) & (highest % 1 == 0)
        within = whole & (lowest <= position) & (position <= highest)
        table.refuse(~within, "tap_min, tap_pos and tap_max must be whole numbers in that order.")
        table.refuse((lowest < highest) & (step_pu == 0), "a tap changer needs tap_step_percent.")
        branches = Branches.of(
            len(table),
            name=self.names(table, "transformer", "branches"),
            from_node=start,
            to_node=end,
            z_pu=(vkr + 1j * np.sqrt(vk**2 - vkr**2)) / 100 * lv**2 * _BASE_MVA / rated_mva,
            y_from_pu=iron_pu / 2,
            y_to_pu=iron_pu / 2,
            ratio=hv / lv * (1 + step_pu * position),
            shift_rad=np.radians(table.numbers("shift_degree", 0.0)),
            in_service=table.flags("in_service", True),
            is_transformer=True,
            rating_from_pu=rated_mva / _BASE_MVA / hv,
            rating_to_pu=rated_mva / _BASE_MVA / lv,
            rates_current=True,
        )
        taps = TapChangers.of(
            len(table),
            branch=np.arange(len(table)),
            position=position,
            lowest=lowest,
            highest=highest,
            step_pu=step_pu,
            vm_set_pu=table.numbers("tap_vm_pu", np.nan),
            on_load=table.flags("on_load", False),
        )
        notes: list[str] = []
        sections = self.sequences.branches.joined(
            phase_columns.transformer_sections(table, branches, vk, notes)
        )
        self.sequences = replace(self.sequences, branches=sections, notes=tuple(notes))
        return branches, taps.take(lowest < highest)

    def external_grids(self, table: DataTable) -> Generators:
        units = self._units(table, "external grid")
        table.refuse(_repeated(units.node) & (units.node >= 0), "this bus has an external grid already.")
        outer = phase_columns.outer_impedances(table, units.name, _BASE_MVA)
        self.sequences = replace(self.sequences, outer=outer)
        return units.changed(
            is_slack=True,
            is_external=True,
            vm_set_pu=table.numbers("vm_pu", 1.0),
            va_set_rad=np.radians(table.numbers("va_degree", 0.0)),
        )

    def generators(self, table: DataTable) -> Generators:
        vm_pu, is_slack = table.numbers("vm_pu", np.nan), table.flags("slack", False)
        units = self._units(table, "generator", p_min_mw=0.0)
        return units.changed(
            p_mw=table.quantity("p", _MW),
            q_mvar=table.quantity("q", _MVAR, 0.0),
            regulates=~np.isnan(vm_pu) | is_slack,
            is_slack=is_slack,
            vm_set_pu=np.nan_to_num(vm_pu, nan=1.0),
        )

    def _units(self, table: DataTable, word: str, p_min_mw: float = -np.inf) -> Generators:
        self.doubt(table, table.numbers("vm_pu", 1.0) > 1.5, "vm_pu is above 1.5. Is it in kV or in percent?")
        return Generators.of(
            len(table),
            name=self.names(table, word, "generators"),
            node=self.node(table),
            in_service=table.flags("in_service", True),
            p_min_mw=table.quantity("p_min", _MW, p_min_mw),
            p_max_mw=table.quantity("p_max", _MW, np.inf),
            q_min_mvar=table.quantity("q_min", _MVAR, -np.inf),
            q_max_mvar=table.quantity("q_max", _MVAR, np.inf),
        )

    def loads(self, table: DataTable) -> Loads:
        p_mw, cos_phi = table.quantity("p", _MW), table.numbers("power_factor", 1.0)
        table.refuse((cos_phi <= 0) | (cos_phi > 1), "power_factor must be above 0 and at most 1.")
        q_mvar = table.quantity("q", _MVAR, p_mw * np.tan(np.arccos(cos_phi)))
        name, node = self.names(table, "load", "loads"), self.node(table)
        loads = Loads.of(len(table), name=name, node=node, p_mw=p_mw, q_mvar=q_mvar, **_voltage_law(table))
        self.sequences = replace(self.sequences, load_phases=phase_columns.stated_phases(table, name))
        return loads.take(table.flags("in_service", True))

    def renewables(self, table: DataTable) -> Renewables:
        kind = np.char.lower(table.texts("kind"))
        table.refuse(
            ~np.isin(kind, ("pv", "wind", "other", "")), "kind is '{}', not pv, wind or other.", kind
        )
        rated_mw = table.quantity("rated", _MW)
        plants = Renewables.of(
            len(table),
            name=self.names(table, "plant", "renewables"),
            node=self.node(table),
            kind=kind,
            rated_mw=rated_mw,
            rated_mva=table.quantity("inverter", _MVA, rated_mw),
            p_mw=table.quantity("p", _MW, rated_mw),
            q_mvar=table.quantity("q", _MVAR, 0.0),
        )
        table.refuse(plants.rated_mva < rated_mw * (1 - 1e-9), "the inverter is rated below the plant.")
        self.sequences = replace(self.sequences, plant_phases=phase_columns.stated_phases(table, plants.name))
        return plants.take(table.flags("in_service", True))


def _voltage_law(table: DataTable) -> dict[str, Floats]:
    """The loads' ZIP shares and exponents. A column without `p` or `q` in its name counts for both."""
    law = {}
    for power in "pq":
        for part in "zi":
            both = table.numbers(f"const_{part}_percent", 0.0)
            law[f"{power}_{part}"] = table.numbers(f"const_{part}_{power}_percent", both) / 100
        law[f"{power}_exponent"] = table.numbers(f"{power}_exponent", table.numbers("exponent", 0.0))
    return law


def _costs(table: DataTable) -> list[Cost]:
    columns = [table.numbers(name, 0.0) for name in ("cost_per_h", "cost_per_mwh", "cost_per_mw2h")]
    return [Cost(tuple(row)) if any(row) else Cost() for row in np.column_stack(columns).tolist()]


def _positive(table: DataTable, what: str, values: Floats) -> Floats:
    table.refuse(values <= 0, f"{what} must be above zero.")
    return values


def _repeated(labels: np.ndarray) -> np.ndarray:
    """True for all but the first of equal labels, unless they are empty."""
    again = np.array([label != "" for label in labels.tolist()], dtype=bool)
    again[np.unique(labels, return_index=True)[1]] = False
    return again
