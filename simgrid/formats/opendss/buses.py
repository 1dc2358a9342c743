"""From OpenDSS's buses and their numbered conductors to nodes, phases, neutrals and references.

OpenDSS gives the numbers no meaning, so the voltages of the circuit without load decide: a conductor
near earth potential is a neutral.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from simgrid._arrays import Bools, Complexes, Ints
from simgrid.errors import InputError
from simgrid.formats.checks import check_bus_count, listing
from simgrid.formats.opendss.compiling import Model, Record, label
from simgrid.grid.conductors import EARTH, NEUTRAL, Conductors
from simgrid.grid.model import Buses, Nodes

TRANSFORMERS = ("transformer", "autotrans")
LEAK_S = 1e-9  # to earth, so that a conductor that nothing holds has a voltage
_QUIET = 0.2  # of the bus's voltage: no phase is lower without load, and no neutral higher
_EARTHED = 1e-6  # of the windings' admittance; what OpenDSS gives a floating winding is about 1e-7 or less


def source_voltages_v(source: Record) -> Complexes:
    """The ideal voltage behind each phase of a Vsource, whose `basekv` is between neighbouring phases."""
    phases = source["phases"]
    size_v = source["basekv"] * source["pu"] * 1e3 / (1 if phases == 1 else 2 * np.sin(np.pi / phases))
    turning = {"n": 1, "z": 0}.get(source["sequence"][0].lower(), -1)
    return size_v * np.exp(
        1j * (np.radians(source["angle"]) + turning * 2 * np.pi * np.arange(phases) / phases)
    )


class _Points:
    """The pairs of bus and conductor number that the elements touch, and their state without load."""

    def __init__(self, model: Model) -> None:
        self.number: dict[tuple[str, int], int] = {}
        self.bus_number = {name: number for number, name in enumerate(model["base_kv"])}
        passive = model["passive"]
        places = [self._of(record) for record in passive]
        self.wired_count = len(self.number)  # the others have only devices on them
        devices = [
            self._of(one) for kind in ("load", "pvsystem", "generator", "storage") for one in model[kind]
        ]
        carrying = [at for at, one in zip(places, passive, strict=True) if one["kind"] != "capacitor"]
        self.carries = np.isin(np.arange(len(self.number)), np.concatenate(carrying + devices))
        self.carries[self.wired_count :] = False
        matrices = [model.admittance_s(record["y"]) for record in passive]
        for record, y_s in zip(passive, matrices, strict=True):
            if not np.isfinite(y_s).all():
                raise InputError(f"{model.path}: the admittance of {label(record)} is not a finite number.")
        self.v_v = self._solve(model, places, matrices)
        island = self._joined(passive, TRANSFORMERS)
        self.is_fed = np.isin(island, island[self._source_buses(passive)])
        self.is_earthed = self._earthed(passive, matrices)

    def _of(self, record: Record) -> Ints:
        pairs = [(bus, n) for bus, nodes in zip(record["buses"], record["nodes"], strict=True) for n in nodes]
        return np.array([self.number.setdefault(p, len(self.number)) if p[1] else EARTH for p in pairs])

    def _source_buses(self, passive: list[Record]) -> list[int]:
        return [self.bus_number[one["buses"][0]] for one in passive if one["kind"] == "vsource"]

    def _solve(self, model: Model, places: list[Ints], matrices: list[Complexes]) -> Complexes:
        count = len(self.number)
        current_a = np.zeros(count + 1, complex)  # the last place is earth's
        for record, at, y_s in zip(model["passive"], places, matrices, strict=True):
            if record["kind"] == "vsource":
                np.add.at(current_a, at, y_s[:, : record["phases"]] @ source_voltages_v(record))
        rows = np.concatenate([at.repeat(len(at)) for at in places]) % (count + 1)
        columns = np.concatenate([np.tile(at, len(at)) for at in places]) % (count + 1)
        values = np.concatenate([y_s.ravel() for y_s in matrices])
        matrix = sparse.csc_array((values, (rows, columns)), shape=(count + 1, count + 1))[:count, :count]
        leak_s = LEAK_S * 1e-3 + 1e-14 * abs(matrix.diagonal())  # just above the rounding errors
        try:
            return splu(sparse.csc_array(matrix + sparse.diags_array(leak_s))).solve(current_a[:count])
        except RuntimeError:
            raise InputError(f"{model.path}: the circuit's admittance matrix is singular.") from None

    def _joined(self, passive: list[Record], also: tuple[str, ...]) -> Ints:
        """Per bus, the number of the part that closed elements join; transformers only if named."""
        pairs = [
            (self.bus_number[one["buses"][0]], self.bus_number[bus])
            for one in passive
            if not one["is_open"] and (one["kind"] in also or one["kind"] not in TRANSFORMERS)
            for bus, nodes in zip(one["buses"], one["nodes"], strict=True)
            if any(nodes)
        ]
        count = len(self.bus_number)
        links = sparse.csr_array((np.ones(len(pairs)), np.transpose(pairs)), shape=(count, count))
        return csgraph.connected_components(links, directed=False)[1]

    def _earthed(self, passive: list[Record], matrices: list[Complexes]) -> Bools:
        """Per bus, whether a winding, a reactor or a source resists its whole part rising against earth."""
        part = self._joined(passive, ("autotrans",))
        to_earth_s, windings_s = np.zeros(part.max() + 1, complex), np.zeros(part.max() + 1)
        for record, y_s in zip(passive, matrices, strict=True):
            if record["kind"] not in ("line", "capacitor"):
                parts = part[[self.bus_number[bus] for bus in record["buses"]]]
                of_end = np.where(record["nodes"], parts[:, None], -1).ravel()
                for number in set(parts.tolist()):
                    block = y_s[np.ix_(of_end == number, of_end == number)]
                    to_earth_s[number] += block.sum()
                    windings_s[number] += abs(block.trace()) * (record["kind"] in TRANSFORMERS)
        is_earthed = abs(to_earth_s) > _EARTHED * windings_s
        is_earthed[part[self._source_buses(passive)]] = True
        return is_earthed[part]


class _Row(NamedTuple):
    """A row of `Conductors`."""

    node: int
    phase: int
    reference: int = EARTH
    source: int = -1
    source_rad: float = 0.0
    is_inner: bool = False


class Layout:
    """The nodes and conductors of a circuit. A bus with more than three phases becomes several nodes."""

    def __init__(self, model: Model) -> None:
        check_bus_count(len(model["base_kv"]), str(model.path))
        self._model, self._points = model, _Points(model)
        self.sources = [record for record in model["passive"] if record["kind"] == "vsource"]
        self.inner: list[list[int]] = [[] for _ in self.sources]  # each source's ideal conductors
        self.base_v: dict[str, float] = {}  # per bus, from phase to neutral
        self.unsupplied: set[int] = set()  # conductors at live buses that no line or winding holds
        self._conductor: dict[tuple[str, int], int] = {}
        self._rows: list[_Row] = []
        self._ids: list[tuple[str, str]] = []  # per node: its id, and its bus
        self._guessed: list[str] = []
        numbers = defaultdict(list)
        for bus, number in sorted(self._points.number):
            numbers[bus].append(number)
        for bus in model["base_kv"]:
            self._add_bus(bus, numbers[bus])
        if self._guessed:
            model.notes.append(
                f"No voltage base, so the voltage without load is the base at {listing(self._guessed)}."
            )
        columns = dict(zip(_Row._fields, zip(*self._rows, strict=True), strict=True))
        self.conductors = Conductors.of(len(self._rows), **columns)

    def of(self, record: Record) -> Ints:
        """The conductors of an element as [terminal, conductor]."""
        terminals = zip(record["buses"], record["nodes"], strict=True)
        return np.array([[self.at(bus, number) for number in numbers] for bus, numbers in terminals])

    def at(self, bus: str, number: int) -> int:
        """The conductor with this number at a bus. Number 0, and one that nothing touches, is earth."""
        return self._conductor.get((bus, number), EARTH)

    def bus_of(self, conductor: int) -> str:
        """The bus that a conductor belongs to."""
        return self._ids[self._rows[conductor].node][1]

    def tables(self) -> tuple[Nodes, Buses]:
        """The nodes, with the script's voltage limits if it sets them, and one bus for each."""
        model, (ids, buses) = self._model, zip(*self._ids, strict=True)
        limits = {
            column: value
            for column, option, value in zip(
                ("vm_min_pu", "vm_max_pu"), ("normvminpu", "normvmaxpu"), model["limits_pu"], strict=True
            )
            if option in model["options"]
        }
        base_kv = np.array([self.base_v[bus] for bus in buses]) * np.sqrt(3) / 1e3
        x, y = np.transpose([model["coordinates"].get(bus, (np.nan, np.nan)) for bus in buses])
        return (
            Nodes.of(len(ids), base_kv=base_kv, **limits),
            Buses.of(len(ids), id=ids, node=np.arange(len(ids)), name=ids, x=x, y=y),
        )

    def _add_bus(self, bus: str, numbers: list[int]) -> None:
        points, model = self._points, self._model
        point = {number: points.number[bus, number] for number in numbers}
        v_v = {number: complex(points.v_v[point[number]]) for number in numbers}
        is_fed = points.is_fed[points.bus_number[bus]]
        highest_v = max(map(abs, v_v.values()), default=0.0)
        base_v = model["base_kv"][bus] * 1e3
        if not base_v > 0:
            base_v = highest_v / self.sources[0]["pu"] if highest_v > 1 else 1e3
            self._guessed.append(bus)
        self.base_v[bus] = base_v
        if not numbers:  # just a name for earth
            return

        quiet_v = _QUIET * max(highest_v, base_v / 4)
        live = [n for n in numbers if (abs(v_v[n]) > quiet_v if is_fed else n <= 3)]
        others = [n for n in numbers if n not in live]
        neutrals = [n for n in others if n > 3 and points.carries[point[n]]]
        circuits = [live[first : first + 3] for first in range(0, len(live), 3)] or [[]]
        first_node = len(self._ids)
        for circuit in circuits:
            self._ids.append((bus if circuit is circuits[0] else f"{bus}.{circuit[0]}", bus))
            free = iter(phase for phase in (1, 2, 3) if phase not in circuit)
            for phase, number in sorted((n if n <= 3 else next(free), n) for n in circuit):
                self._add(bus, number, _Row(len(self._ids) - 1, phase))
            if circuit is circuits[0]:
                for number in others:
                    self._add(bus, number, _Row(first_node, NEUTRAL))
                self._add_sources(bus, first_node)

        for circuit in circuits:
            conductors = sorted(self.at(bus, number) for number in circuit)
            references = [self.at(bus, neutrals[0]) if neutrals else EARTH] * len(circuit)
            floats = not neutrals and not points.is_earthed[points.bus_number[bus]]
            if floats and _is_delta([v_v[number] for number in circuit], base_v):
                references = conductors[1:] + conductors[:1]
            for conductor, reference in zip(conductors, references, strict=True):
                self._rows[conductor] = self._rows[conductor]._replace(reference=reference)
        if is_fed:
            self.unsupplied |= {self.at(bus, n) for n in others if point[n] >= points.wired_count}
            for number in (n for n in others if n <= 3 and live):
                model.warn("Phases without voltage, which no limit applies to", f"{bus}.{number}")
            if live and not 0.7 < highest_v / base_v < 1.8:  # the high leg of a four-wire delta has 1.5
                model.warn("The voltage base is far from the voltage without load, at bus", bus)

    def _add(self, bus: str, number: int, row: _Row) -> None:
        self._conductor[bus, number] = len(self._rows)
        self._rows.append(row)

    def _add_sources(self, bus: str, node: int) -> None:
        for number, source in enumerate(self.sources):
            if source["buses"][0] == bus:
                v_v = source_voltages_v(source)
                for index, conductor in enumerate(source["nodes"][0]):
                    phase = conductor if 1 <= conductor <= 3 else index % 3 + 1
                    self.inner[number].append(len(self._rows))
                    self._rows.append(_Row(node, phase, EARTH, number, np.angle(v_v[index] / v_v[0]), True))


def _is_delta(v_v: list[complex], base_v: float) -> bool:
    """Whether phases that float are judged against each other. Two are, if that fits the base better."""
    if len(v_v) != 2:
        return len(v_v) == 3
    return bool(abs(abs(v_v[0] - v_v[1]) / np.sqrt(3) - base_v) <= abs(abs(v_v[0]) - base_v))
