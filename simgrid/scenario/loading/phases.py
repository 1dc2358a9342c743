"""Putting a scenario's devices on the phases of an unbalanced grid."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from simgrid._arrays import Bools, Floats, Ints, Texts
from simgrid.errors import suggest
from simgrid.formats.tables import DataTable
from simgrid.formats.unbalancing import is_low_voltage, missing_phases
from simgrid.grid.model import Loads, Renewables, Storage
from simgrid.grid.sequence_data import ALL_PHASES, PHASE_WORDS
from simgrid.grid.sequences import lacks_phase, phase_conductors, phases_of, with_wirings
from simgrid.scenario.loading.context import Reading, entries, random_stream
from simgrid.scenario.loading.selection import Selector
from simgrid.scenario.schema.phases import AUTO, CHOICES, HOME, RANDOM, wish_of
from simgrid.scenario.schema.sections import ScenarioFile

Devices = TypeVar("Devices", Loads, Renewables, Storage)

_KEEP = -9  # in place of a wish: the device stays as the grid's file has it
_SINGLE_PHASE_MAX_KW = 7.4  # 32 A at 230 V
_THREE_PHASE_CHARGER_KW = 11.0  # 3 × 16 A at 230 V


def wishes_in(table: DataTable, required: bool) -> Ints:
    """The column `phase` of a table, with AUTO where it is empty or faulty."""
    texts = table.texts("phase", required)
    wishes = [wish_of(text or "auto") for text in texts.tolist()]
    table.refuse(np.array([wish is None for wish in wishes], bool), f"phase is '{{}}', not {CHOICES}.", texts)
    return np.array([AUTO if wish is None else wish for wish in wishes], np.int64)


class Phasing:
    """Gives devices their wirings, which `grid` gains on the way. Loads come first, as they are the homes."""

    def __init__(self, file: ScenarioFile, select: Selector, reading: Reading) -> None:
        assert file.grid
        self.grid, self._file, self._select, self._reading = select.grid, file, select, reading
        self._section, limit_kw = file.grid, file.grid.single_phase_max_kw
        self._small_mw = (_SINGLE_PHASE_MAX_KW if limit_kw is None else limit_kw) / 1e3
        self._homes: dict[int, list[int]] = {}  # by node, the phases of its loads
        self._by_name, self._by_node = dict[str, int](), dict[int, int]()
        if self.grid.phases is None:
            for key in ("phase_table", "single_phase_max_kw"):
                if getattr(file.grid, key) is not None:
                    self.refuse_if_balanced(f"grid.{key}")
        elif file.grid.phase_table:
            with reading.at("grid.phase_table"):
                self._read_table(file.grid.phase_table)

    @property
    def three_phase_charger_mw(self) -> float:
        """From this power on, a charger is on all phases unless the scenario says otherwise."""
        return _THREE_PHASE_CHARGER_KW / 1e3 * (1 - 1e-9) if self._small_mw else 0.0

    def refuse_if_balanced(self, key: str) -> None:
        """Report a key that needs phases, unless the scenario asks for the balanced view."""
        if self.grid.phases is None and self._section.phases == 1:
            self._reading.notes.append("With grid.phases = 1, what the scenario says of phases is left out.")
        elif self.grid.phases is None:
            self._reading.problem(key, "the grid is balanced. grid.phases = 3 gives it phases.")

    def devices(
        self, loads: Loads, plants: Renewables, replayed: Storage, batteries: Storage
    ) -> tuple[Loads, Renewables, Storage, Storage]:
        """The scenario's tables, each with the grid's own rows before the added ones, on their phases."""
        grid, file, data = self.grid, self._file, self.grid.sequences
        for name in self._by_name.keys() - (known := _names(loads, plants, replayed, batteries)):
            self._reading.problem("grid.phase_table", f"nothing is named '{name}'.{suggest(name, known)}")
        # Sizes are taken before the scenario's scales, so that a sweep over those moves no device.
        size_mw = np.r_[abs(grid.loads.p_mw), _each(file.loads.add, "p_mw")]
        loads = self._placed("loads", loads, size_mw, data.load_phases.name if data else None)
        size_mw = np.r_[grid.renewables.rated_mw, _each(file.renewables.add, "rated_mw")]
        plants = self._placed("renewables", plants, size_mw, data.plant_phases.name if data else None)
        stated = np.array([], str) if data else None
        replayed = self._placed("grid.storage", replayed, replayed.max_charge_mw, stated)
        return loads, plants, replayed, self._placed("storage", batteries, batteries.max_charge_mw, stated)

    def chargers(self, names: Texts, node: Ints, wishes: Ints) -> Ints:
        """The wirings of chargers while they draw less than `three_phase_charger_mw`."""
        wishes = np.where(wishes == AUTO, [self._by_node.get(at, AUTO) for at in node.tolist()], wishes)
        phase = self._phases("ev.phase", names, node, wishes, np.ones(len(node), bool))
        if (wishes == AUTO).any() and self._small_mw:
            self._reading.notes.append(
                f"Chargers below {_THREE_PHASE_CHARGER_KW:g} kW are on the phase of a load at their bus, or "
                "else at low voltage on one drawn by the seed. The others are on all phases of their bus."
            )
        self.grid, wiring = with_wirings(self.grid, node, phase)
        return wiring

    def _read_table(self, name: str) -> None:
        table = self._reading.table(name, ("name", "bus", "phase"))
        wishes, names, buses = wishes_in(table, True), table.texts("name", False), table.texts("bus", False)
        table.refuse((names == "") & (buses == ""), "it needs a name or a bus.")
        node = self._select.finder.nodes(table, buses)
        clashes = np.zeros(len(table), bool)
        for row, (one, at, wish) in enumerate(
            zip(names.tolist(), node.tolist(), wishes.tolist(), strict=True)
        ):
            first = self._by_name.setdefault(one, wish) if one else self._by_node.setdefault(at, wish)
            clashes[row] = first != wish and (one != "" or at >= 0)
        table.refuse(clashes, "a row above gives it another phase.")
        table.finish()

    def _placed(self, section: str, table: Devices, size_mw: Floats, stated: Texts | None) -> Devices:
        """`stated` names the devices whose phase the grid's file gives; None stands for all of its own."""
        wishes, keys = self._wishes(section, table, stated)
        if self.grid.phases is None:
            return table
        is_small = (size_mw <= self._small_mw) & (self._small_mw > 0)
        wiring, own_count = table.wiring.copy(), len(self.grid.loads) if section == "loads" else 0
        # Added loads may follow the grid's own, so those are settled first.
        for part in np.split(np.arange(len(table)), [own_count]):
            rows = part[(wishes[part] != _KEEP) & (table.node[part] >= 0)]
            phase = self._phases(keys[rows], table.name[rows], table.node[rows], wishes[rows], is_small[rows])
            self.grid, wiring[rows] = with_wirings(self.grid, table.node[rows], phase)
            if section == "loads":
                for at, number in zip(table.node[part], phases_of(self.grid, wiring[part]), strict=True):
                    self._homes.setdefault(int(at), []).append(int(number))
        if (chosen := (wishes == AUTO) | (wishes == RANDOM)).any():
            self._note(section, phases_of(self.grid, wiring[chosen]))
        return table.changed(wiring=wiring)

    def _wishes(self, section: str, table: Devices, stated: Texts | None) -> tuple[Ints, np.ndarray]:
        """What is asked for each device, and the key that asks it. A key goes before the table of phases."""
        part = getattr(self._file, section, [])
        additions = list(
            entries(section, part) if isinstance(part, list) else entries(f"{section}.add", part.add)
        )
        first = len(table) - sum(len(entry.buses) for _, entry in additions)
        wishes, keys = np.full(len(table), AUTO), np.full(len(table), "grid.phase_table", object)
        wishes[:first] = _KEEP
        if stated is not None and self._section.phases == 3:
            wishes[:first][~np.isin(table.name[:first], stated)] = AUTO
        if self._by_name or self._by_node:
            labels = table.columns().get("label", table.name)
            for row, at in enumerate(table.node.tolist()):
                by_label = self._by_name.get(labels[row], self._by_node.get(at, wishes[row]))
                wishes[row] = self._by_name.get(table.name[row], by_label)
        asked: list[tuple[str, str | None, Any]] = []
        for key, entry in additions:
            asked.append((key, entry.phase, slice(first, first := first + len(entry.buses))))
        for key, override in entries(f"{section}.override", getattr(part, "override", [])):
            if override.phase and not isinstance(table, Storage):
                asked.append((key, override.phase, self._select.rows(table, override, key)))
        for key, text, rows in asked:
            if text is not None:
                wishes[rows], keys[rows] = wish_of(text), f"{key}.phase"
                if text not in ("all", "auto"):
                    self.refuse_if_balanced(f"{key}.phase")
        return wishes, keys

    def _phases(self, keys: Any, names: Texts, node: Ints, wishes: Ints, is_small: Bools) -> Ints:
        """Turn wishes into phases. One that can't be met is reported under its key."""
        present, keys = phase_conductors(self.grid) >= 0, np.broadcast_to(keys, len(node))
        takes_one = is_low_voltage(self.grid) & present.all(axis=1)
        phase, followers = wishes.clip(min=ALL_PHASES), Counter[int]()
        for row in np.flatnonzero((wishes < 0) & (is_small | (wishes != AUTO))).tolist():
            at, wish = int(node[row]), wishes[row]
            single = [number for number in self._homes.get(at, ()) if number != ALL_PHASES]
            if wish != RANDOM and single:
                phase[row] = single[followers[at] % len(single)]
                followers[at] += 1
            elif wish == RANDOM or (wish == AUTO and takes_one[at]):
                stream = random_stream(self._file.seed, "phase", str(names[row]))
                phase[row] = stream.choice(np.flatnonzero(present[at])) + 1
            elif wish == HOME and at not in self._homes:
                cause = f"there is no load at {self.grid.node_names[at]} whose phase {names[row]} could take."
                self._reading.problem(keys[row], cause)
        lacks = lacks_phase(self.grid, node, phase)
        for key, cause in zip(keys[lacks], missing_phases(self.grid, names, node, phase), strict=False):
            self._reading.problem(key, cause)
        return np.where(lacks, ALL_PHASES, phase)

    def _note(self, section: str, phase: Ints) -> None:
        what = {"loads": "loads", "renewables": "plants"}.get(section, "storage units")
        counts = ", ".join(
            f"{count:,} on {PHASE_WORDS[number]}" for number, count in sorted(Counter(phase.tolist()).items())
        )
        self._reading.notes.append(f"Phases assumed for {what}: {counts}.")
        self._reading.notes.append(
            f"A device of up to {self._small_mw * 1e3:g} kW (grid.single_phase_max_kw) is on the phase of a "
            "load at its bus, or else at low voltage on one drawn by the seed, unless its phase is given."
        )


def _each(additions: Sequence[Any], key: str) -> Floats:
    """A key's size for each added device. A load whose power comes from its meter counts as small."""
    sizes = [abs(getattr(entry, key) or 0.0) for entry in additions if entry for _ in entry.buses]
    return np.array(sizes, float)


def _names(*tables: Loads | Renewables | Storage) -> set[str]:
    columns = (table.columns().get(key, table.name) for table in tables for key in ("name", "label"))
    return {name for names in columns for name in names.tolist()}
