"""Lines, transformers, reactors, capacitors and sources, from the admittance matrices that OpenDSS gives."""

from collections import defaultdict
from typing import Any, TypeVar

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.formats.opendss.buses import LEAK_S, TRANSFORMERS, Layout, source_voltages_v
from simgrid.formats.opendss.compiling import Model, Record, label
from simgrid.grid.conductors import EARTH, NEUTRAL, Capacitors, Couplings, Ends
from simgrid.grid.model import Branches, Generators, TapChangers
from simgrid.grid.table import Table

BASE_MVA = 1.0
_PHASE_VA = BASE_MVA * 1e6 / 3
_DEFAULT_RATING_A = 400.0  # what OpenDSS gives a line whose script names no rating
_SOLID_S = 1e6  # how OpenDSS earths a star point with rneut = xneut = 0

T = TypeVar("T", bound=Table)


def table_of(kind: type[T], rows: list[dict[str, Any]]) -> T:
    """A table from rows that all have the same keys."""
    return kind.of(len(rows), **{key: [row[key] for row in rows] for key in (rows[0] if rows else ())})


def earthing_s(r_ohm: float, x_ohm: float) -> complex:
    """The admittance of a star point's own earthing. A negative resistance means that it has none."""
    return 0 if r_ohm < 0 else 1 / complex(r_ohm, x_ohm) if r_ohm or x_ohm else _SOLID_S


def winding_v(transformer: Record, winding: int) -> float:
    """The rated voltage across one phase of a winding."""
    is_star = transformer["phases"] > 1 and transformer["conns"][winding] != "delta"
    return transformer["kvs"][winding] * 1e3 / (np.sqrt(3) if is_star else 1)


class Network:
    """Collects the passive elements as branches, ends and couplings, in per unit."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout = model, layout
        self._ends: dict[str, list[np.ndarray]] = defaultdict(list)
        self._y_pu: list[Complexes] = []
        self._end_count = 0
        self._branches: list[dict[str, Any]] = []
        self._steps: list[dict[str, Any]] = []
        self._sources: list[dict[str, Any]] = []
        self.taps: list[dict[str, Any]] = []
        self.first_end: dict[str, int] = {}  # by an element's label
        self.first_step: dict[str, int] = {}  # by a capacitor bank's name
        self.tap_of: dict[tuple[str, int], int] = {}  # by a transformer's name and winding
        self._regulated = {(one["transformer"], one["tapwinding"] - 1) for one in model["regcontrol"]}
        for record in model["passive"]:
            self._add(record)
        unrated = [one for one in model["passive"] if one["kind"] == "line" and not one["is_switch"]]
        if count := sum(one["normamps"] == _DEFAULT_RATING_A for one in unrated):
            model.notes.append(
                f"{count:,} lines are rated 400 A, which is also OpenDSS's default for normamps."
            )

    def add_shunt(self, conductors: Ints, base_v: Floats | float, y_s: Complexes, **columns: Any) -> None:
        """Add an element's matrix. Without further columns of `Ends` it is a fixed shunt."""
        base_v = np.broadcast_to(base_v, len(conductors))
        columns = {"branch": -1, "capacitor": -1, "source": -1, "side": 0, "tap": -1} | columns
        for name, values in ({"rating_pu": np.inf, "conductor": conductors} | columns).items():
            self._ends[name].append(np.full(len(conductors), values))
        self._y_pu.append(y_s * np.outer(base_v, base_v) / _PHASE_VA)
        self._end_count += len(conductors)

    def _add(self, record: Record) -> None:
        at, y_s = self._layout.of(record), self._model.admittance_s(record["y"])
        conductors, side = at.ravel(), np.arange(len(at)).repeat(at.shape[1])
        base_v = np.array([self._layout.base_v[bus] for bus in record["buses"]])[side]
        nodes = list(dict.fromkeys(self._layout.conductors.node[conductors[conductors != EARTH]].tolist()))
        if record["kind"] == "fault":
            self._model.warn("Faults, which stay for the whole run", label(record))
        if not record["is_open"] or record["kind"] == "capacitor":
            self.first_end[label(record)] = self._end_count
        if record["kind"] == "vsource":
            self._add_source(record, conductors, base_v, y_s, nodes)
        elif record["kind"] == "capacitor" and len(nodes) == 1:
            self.first_step[record["name"]] = len(self._steps)
            for number, (array, closed) in enumerate(zip(record["steps"], record["closed"], strict=True)):
                y_s = self._model.admittance_s(array)
                self.add_shunt(conductors, base_v, y_s, capacitor=len(self._steps), side=side)
                name = record["name"] + (f" step {number + 1}" if len(record["steps"]) > 1 else "")
                self._steps.append({"name": name, "closed": closed})
        elif len(nodes) < 2 or record["is_open"]:  # a line that is open at one end is still charged
            self._add_branches(record, nodes, 1j, np.inf, np.inf)
            self.add_shunt(conductors, base_v, y_s, side=side)
        else:
            rating_pu = np.where(conductors == EARTH, np.inf, _ratings_a(record).ravel() * base_v / _PHASE_VA)
            branch, tap = len(self._branches), np.full(len(conductors), -1)
            z_pu = _PHASE_VA / base_v[0] ** 2 / (y_s[0, 0] or 1)
            self._add_branches(record, nodes, z_pu, rating_pu[side == 0].min(), rating_pu[side == 1].min())
            earthings = []
            for winding in self._tapped_windings(record):
                # The star point's earthing doesn't change with the tap, so it becomes an element of its own.
                star = (winding + 1) * at.shape[1] - 1
                if record["conns"][winding] == "wye" and record["rneut"][winding] >= 0:
                    earthings.append((star, earthing_s(record["rneut"][winding], record["xneut"][winding])))
                    y_s[star, star] -= earthings[-1][1]
                turns = np.where(side == winding, record["taps"][winding], 1.0)
                y_s *= np.outer(turns, turns)
                tap[side == winding] = self._add_tap(record, winding, branch)
            self.add_shunt(conductors, base_v, y_s, branch=branch, side=side, rating_pu=rating_pu, tap=tap)
            for star, admittance_s in earthings:
                self.add_shunt(conductors[[star]], base_v[star], np.array([[admittance_s]]))

    def _add_branches(self, record: Record, nodes: list[int], z_pu: complex, *rating_pu: float) -> None:
        """One row from the first node to each other. The rows after the first only carry the topology."""
        is_transformer = record["kind"] in TRANSFORMERS
        name = f"{'trafo' if record['kind'] == 'transformer' else record['kind']} {record['name']}"
        for number, node in enumerate(nodes[1:]):
            self._branches.append(
                {
                    "name": f"{name} ({number + 2})" if number else name,
                    "from_node": nodes[0],
                    "to_node": node,
                    "z_pu": z_pu,
                    "in_service": not record["is_open"],
                    "is_transformer": is_transformer,
                    "rating_from_pu": np.inf if number else rating_pu[0],
                    "rating_to_pu": np.inf if number else rating_pu[1],
                    "rates_current": True,
                }
            )

    def _tapped_windings(self, record: Record) -> list[int]:
        """Those under a regulator. A model without any gets a tap changer on each three-phase transformer."""
        if record["kind"] != "transformer":
            return []
        windings = range(len(record["kvs"]))
        if self._regulated:
            chosen = [winding for winding in windings if (record["name"], winding) in self._regulated]
        else:
            chosen = [1] if record["phases"] == 3 and len(windings) == 2 else []
        return [w for w in chosen if record["numtaps"][w] > 0 and record["maxtap"][w] > record["mintap"][w]]

    def _add_tap(self, record: Record, winding: int, branch: int) -> int:
        """Positions count from the middle of the range, as OpenDSS's `tapnum` does."""
        turns, lowest, highest = (record[key][winding] for key in ("taps", "mintap", "maxtap"))
        step_pu = (highest - lowest) / record["numtaps"][winding]
        position = round((turns - (highest + lowest) / 2) / step_pu)
        self.tap_of[record["name"], winding] = len(self.taps)
        self.taps.append(
            {
                "branch": branch,
                "position": position,
                "lowest": position - max(int((turns - lowest) / step_pu + 1e-6), 0),
                "highest": position + max(int((highest - turns) / step_pu + 1e-6), 0),
                "step_pu": step_pu,
                "neutral": round(position - (turns - 1) / step_pu, 10),
                "on_to_side": winding > 0,
                "on_load": bool(self._regulated),
            }
        )
        return len(self.taps) - 1

    def _add_source(
        self, record: Record, conductors: Ints, base_v: Floats, y_s: Complexes, nodes: list[int]
    ) -> None:
        """The current Y·(v₁ − v₂ − e) flows into the first terminal, with e at the inner conductors."""
        number, phases = len(self._sources), record["phases"]
        inner = self._layout.inner[number]
        if (conductors[phases:] == EARTH).all():
            conductors, base_v, signs = np.r_[conductors[:phases], inner], base_v[[0] * 2 * phases], [1, -1]
        else:
            conductors, base_v, signs = np.r_[conductors, inner], np.r_[base_v, base_v[:phases]], [1, -1, -1]
            self._add_branches(record, nodes, 1j, np.inf, np.inf)
        side = np.isin(conductors, inner).astype(np.int64)
        matrix_s = np.kron(np.outer(signs, signs), y_s[:phases, :phases]).astype(np.complex128)
        self.add_shunt(conductors, base_v, matrix_s, source=number, side=side)
        if record["daily"] or record["yearly"]:
            self._model.warn("Sources whose voltage stays at `pu`, without its shape", label(record))
        v_v = source_voltages_v(record)[0]
        self._sources.append(
            {
                "name": record["name"],
                "node": self._layout.conductors.node[inner[0]],
                "is_slack": True,
                "is_external": True,
                "vm_set_pu": abs(v_v) / base_v[0],
                "va_set_rad": np.radians(record["angle"]),
            }
        )

    def tables(self) -> tuple[Branches, Generators, TapChangers, Ends, Couplings, Capacitors]:
        """Finish. Conductors that nothing may hold against earth get a tiny admittance to it."""
        layout = self._layout
        loose = set(np.flatnonzero(layout.conductors.phase == NEUTRAL).tolist())
        for record in (one for one in self._model["passive"] if one["kind"] in TRANSFORMERS):
            windings = set(layout.of(record).ravel().tolist())  # OpenDSS gives these one, unless told not to
            loose = loose - windings if record["ppm_antifloat"] else loose | windings
        for conductor in sorted(loose - {EARTH}):
            base_v = layout.base_v[layout.bus_of(conductor)]
            self.add_shunt(np.array([conductor]), base_v, np.array([[LEAK_S + 0j]]))

        sizes = np.array([len(y_pu) for y_pu in self._y_pu])
        first, size = (np.repeat(values, sizes**2) for values in (np.cumsum(sizes) - sizes, sizes))
        entry = np.arange(len(first)) - np.repeat(np.cumsum(sizes**2) - sizes**2, sizes**2)
        y_pu = np.concatenate([matrix.ravel() for matrix in self._y_pu])
        couplings = Couplings.of(
            len(y_pu), end=first + entry // size, other_end=first + entry % size, y_pu=y_pu
        )
        return (
            table_of(Branches, self._branches),
            table_of(Generators, self._sources),
            table_of(TapChangers, self.taps),
            Ends.of(self._end_count, **{name: np.concatenate(parts) for name, parts in self._ends.items()}),
            couplings.take(y_pu != 0),
            table_of(Capacitors, self._steps),
        )


def _ratings_a(record: Record) -> Floats:
    """OpenDSS's normal rating for each conductor, as [terminal, conductor]."""
    rating_a = np.full(np.shape(record["nodes"]), np.inf)
    phases = record["phases"]
    if record["kind"] in TRANSFORMERS:
        share = record["normhkva"] / record["kvas"][0]
        for winding, (kva, kv) in enumerate(zip(record["kvas"], record["kvs"], strict=True)):
            if phases == 1:
                rating_a[winding] = share * kva / kv
            else:
                rating_a[winding, :phases] = share * kva / phases / (kv / np.sqrt(3))
    elif record["kind"] == "line" and not (record["is_switch"] and record["normamps"] == _DEFAULT_RATING_A):
        rating_a[:] = record["normamps"]
    return np.where(rating_a > 0, rating_a, np.inf)
