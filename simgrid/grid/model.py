"""The grid as every reader delivers it and every solver takes it.

A *bus* is what the user's file names. A *node* is an electrical point: buses joined by a closed switch
share one, and the open end of a line or the star point of a transformer has one without a bus.
Impedances and ratings are per unit on `Grid.base_mva`; powers are in MW and Mvar.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints, Texts
from simgrid.grid.conductors import Phases
from simgrid.grid.connections import Connections, lay_out_connections
from simgrid.grid.display import as_html, describe
from simgrid.grid.regulators import Controls
from simgrid.grid.sequence_data import SequenceData
from simgrid.grid.table import Table, column

# A state counts as violating a limit only beyond these.
VOLTAGE_TOLERANCE_PU = 1e-5
LOADING_TOLERANCE = 1e-4  # of the rating
UNBALANCE_TOLERANCE = 1e-5  # of the positive-sequence voltage


@dataclass(frozen=True, eq=False)
class Nodes(Table):
    """Electrical points, with their voltage limits and shunts."""

    base_kv: Floats = column(float, 0.0)  # 0 where the file stays in per unit
    vm_min_pu: Floats = column(float, 0.0)  # 0 and inf mean no limit
    vm_max_pu: Floats = column(float, np.inf)
    shunt_pu: Complexes = column(complex, 0.0)  # admittance to ground
    in_service: Bools = column(bool, True)
    v_start_pu: Complexes = column(complex, np.nan)  # the file's stored solution, if it has one
    unbalance_max: Floats = column(float, np.inf)  # negative- over positive-sequence voltage


@dataclass(frozen=True, eq=False)
class Buses(Table):
    """The buses that the file names, each on its node."""

    id: Texts = column(str)  # the file's own number or index
    node: Ints = column(np.int64)
    name: Texts = column(str, "")
    x: Floats = column(float, np.nan)  # for drawing
    y: Floats = column(float, np.nan)

    def labels(self) -> list[int] | list[str]:
        """The ids, as integers if all of them are."""
        ids = self.id.tolist()
        try:
            numbers = [int(text) for text in ids]
        except ValueError:
            return ids
        return numbers if [str(number) for number in numbers] == ids else ids


@dataclass(frozen=True, eq=False)
class Branches(Table):
    """π-sections behind an ideal transformer ratio·exp(j·shift) : 1 at the from end."""

    name: Texts = column(str)  # unique: "branch 7" (1-based MATPOWER row), "line 3", "trafo 0"
    from_node: Ints = column(np.int64)
    to_node: Ints = column(np.int64)
    z_pu: Complexes = column(complex)
    y_from_pu: Complexes = column(complex, 0.0)  # shunt legs of the π
    y_to_pu: Complexes = column(complex, 0.0)
    ratio: Floats = column(float, 1.0)
    shift_rad: Floats = column(float, 0.0)
    in_service: Bools = column(bool, True)
    is_transformer: Bools = column(bool, False)
    rating_from_pu: Floats = column(float, np.inf)  # 100 % loading at each end
    rating_to_pu: Floats = column(float, np.inf)
    rates_current: Bools = column(bool, False)  # the rating bounds |I|, otherwise |S|
    angle_min_rad: Floats = column(float, -np.inf)  # on θ_from − θ_to
    angle_max_rad: Floats = column(float, np.inf)


@dataclass(frozen=True, eq=False)
class TapChangers(Table):
    """In-phase tap changers. The branch table already holds the effect of `position`."""

    branch: Ints = column(np.int64)
    position: Ints = column(np.int64)
    lowest: Ints = column(np.int64)
    highest: Ints = column(np.int64)
    step_pu: Floats = column(float)  # the winding has 1 + step·(position − neutral) of its turns
    neutral: Floats = column(float, 0.0)
    on_to_side: Bools = column(bool, False)
    vm_set_pu: Floats = column(float, np.nan)  # the file's target for the to end, if it has one
    on_load: Bools = column(bool, False)  # the file marks it as switching under load


@dataclass(frozen=True, eq=False)
class TapSteps(Table):
    """For transformers with a tap characteristic: the branch's values at each position."""

    branch: Ints = column(np.int64)
    position: Ints = column(np.int64)
    z_pu: Complexes = column(complex)
    y_from_pu: Complexes = column(complex)
    y_to_pu: Complexes = column(complex)
    ratio: Floats = column(float)
    shift_rad: Floats = column(float)


class Cost(NamedTuple):
    """Cost per hour of an output in MW or Mvar: a polynomial, or straight lines through points."""

    coefficients: tuple[float, ...] = ()  # constant term first
    points: tuple[tuple[float, float], ...] = ()  # (output, cost), by rising output


class Wired(Table):
    """A table of devices. Their `wiring` is −1 for all phases of the node; otherwise see `Wirings`."""

    node: Ints
    wiring: Ints

    @property
    def wired(self) -> Ints:
        """Each device's wiring, with the node's number standing for all of its phases."""
        return np.where(self.wiring < 0, self.node, self.wiring)


@dataclass(frozen=True, eq=False)
class Generators(Wired):
    """Dispatchable units and connections to an outer grid."""

    name: Texts = column(str)
    node: Ints = column(np.int64)
    p_mw: Floats = column(float, 0.0)
    q_mvar: Floats = column(float, 0.0)  # counts only where the unit doesn't regulate
    in_service: Bools = column(bool, True)
    regulates: Bools = column(bool, True)  # holds vm_set_pu in a power flow
    is_slack: Bools = column(bool, False)  # also holds va_set_rad, and balances its island
    is_external: Bools = column(bool, False)  # an outer grid: not even an OPF moves its voltage
    vm_set_pu: Floats = column(float, 1.0)
    va_set_rad: Floats = column(float, 0.0)
    p_min_mw: Floats = column(float, -np.inf)
    p_max_mw: Floats = column(float, np.inf)
    q_min_mvar: Floats = column(float, -np.inf)
    q_max_mvar: Floats = column(float, np.inf)
    wiring: Ints = column(np.int64, -1)
    label: Texts = column(str, "")  # the name that the file gives, which needn't be unique
    plant_kind: Texts = column(str, "")  # "pv" or "wind" if the file gives that as its fuel


@dataclass(frozen=True, eq=False)
class Loads(Wired):
    """Demand. Loads, renewables and storage that are out of service aren't listed.

    At v pu a load draws p_mw·(p_z·v² + p_i·v + (1 − p_z − p_i)·v^p_exponent), and the like in Mvar.
    """

    name: Texts = column(str)
    node: Ints = column(np.int64)
    label: Texts = column(str, "")  # the name that the file gives, which needn't be unique
    p_mw: Floats = column(float)
    q_mvar: Floats = column(float, 0.0)
    p_z: Floats = column(float, 0.0)  # the share of constant impedance
    p_i: Floats = column(float, 0.0)  # the share of constant current
    p_exponent: Floats = column(float, 0.0)  # of the rest; 0 is constant power
    q_z: Floats = column(float, 0.0)
    q_i: Floats = column(float, 0.0)
    q_exponent: Floats = column(float, 0.0)
    wiring: Ints = column(np.int64, -1)


@dataclass(frozen=True, eq=False)
class Renewables(Wired):
    """Curtailable plants; in-feed is positive."""

    name: Texts = column(str)
    node: Ints = column(np.int64)
    label: Texts = column(str, "")  # the name that the file gives, which needn't be unique
    p_mw: Floats = column(float)  # in the file's snapshot
    rated_mw: Floats = column(float)
    rated_mva: Floats = column(float)  # of the inverter
    q_mvar: Floats = column(float, 0.0)
    kind: Texts = column(str, "other")  # "pv", "wind" or "other"
    scaling: Floats = column(float, 1.0)  # the file's factor: in p_mw already, and not yet in the ratings
    wiring: Ints = column(np.int64, -1)


@dataclass(frozen=True, eq=False)
class Storage(Wired):
    """Batteries; charging is positive, and powers are measured at the grid."""

    name: Texts = column(str)
    node: Ints = column(np.int64)
    capacity_mwh: Floats = column(float)
    max_charge_mw: Floats = column(float)
    max_discharge_mw: Floats = column(float)
    max_q_mvar: Floats = column(float, 0.0)  # in either direction
    charge_efficiency: Floats = column(float, 1.0)
    discharge_efficiency: Floats = column(float, 1.0)
    self_discharge_per_h: Floats = column(float, 0.0)  # E ← E·(1 − this)^hours, then the interval's flows
    initial_mwh: Floats = column(float, 0.0)
    min_mwh: Floats = column(float, 0.0)
    p_mw: Floats = column(float, 0.0)  # in the file's snapshot
    q_mvar: Floats = column(float, 0.0)
    wiring: Ints = column(np.int64, -1)
    plant_kind: Texts = column(str, "")  # of the plant whose output the unit's profile includes, if any


@dataclass(frozen=True, eq=False)
class GridProfiles:
    """Time series that come with a grid: an element's power is its snapshot value times its shape.

    If `zone` is empty, the scenario has yet to date them: `start` is a local time, or with a `step_s` of 0
    the rows have no times at all.
    """

    start: datetime  # UTC
    step_s: int
    zone: str
    shapes: Floats  # [interval, shape]; shape 0 is all ones
    load_p: Ints  # each element's shape
    load_q: Ints
    renewable_p: Ints
    storage_p: Ints
    generator_p: Ints
    renewable_q: Ints | None = None  # None if it is constant for all
    # The shapes begin at each local New Year and repeat by the local clock; `start` is then a local time,
    # and only the default start of a run.
    repeats: bool = False
    # By the names of the fields above: the MW or Mvar that the shapes multiply, if not the snapshot's.
    bases: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class VoltageBands(Table):
    """Generators' own voltage limits. Equal bounds are a setpoint, which overrules the bus's limits.

    An outer grid that is listed here may move its voltage.
    """

    generator: Ints = column(np.int64)
    vm_min_pu: Floats = column(float, 0.0)
    vm_max_pu: Floats = column(float, np.inf)


@dataclass(frozen=True, eq=False)
class OpfData:
    """What a file says for the optimal power flow of its snapshot alone."""

    # The loads, plants and storage units that may be dispatched, under their names; in-feed is positive.
    controllable: Generators = field(default_factory=Generators.of)
    p_costs: tuple[Cost, ...] = ()  # one for each of those, or none at all
    q_costs: tuple[Cost, ...] = ()
    voltage_bands: VoltageBands = field(default_factory=VoltageBands.of)
    cost_faults: tuple[str, ...] = ()  # why the file's costs were left out


@dataclass(frozen=True, eq=False)
class Grid:
    """An AC network with its devices. It is balanced unless it has `phases`."""

    name: str
    base_mva: float
    nodes: Nodes
    buses: Buses
    branches: Branches
    generators: Generators
    loads: Loads = field(default_factory=Loads.of)
    renewables: Renewables = field(default_factory=Renewables.of)
    storage: Storage = field(default_factory=Storage.of)
    taps: TapChangers = field(default_factory=TapChangers.of)
    p_costs: tuple[Cost, ...] = ()  # one per generator, or none at all
    q_costs: tuple[Cost, ...] = ()
    profiles: GridProfiles | None = None
    notes: tuple[str, ...] = ()  # what the reader assumed
    warnings: tuple[str, ...] = ()  # what it left out or found doubtful
    phases: Phases | None = None
    controls: Controls | None = None
    tap_steps: TapSteps = field(default_factory=TapSteps.of)
    opf: OpfData = field(default_factory=OpfData)
    sequences: SequenceData | None = None  # what `phases` is made from, unless the file gives conductors

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    @cached_property
    def connections(self) -> Connections:
        """The places of the power flow's input, and those of the loads and plants among them."""
        nodes = np.arange(len(self.nodes))
        node_of_wiring = np.r_[nodes, self.phases.wirings.node] if self.phases else nodes
        return lay_out_connections(node_of_wiring, len(nodes), self.loads, self.renewables.wired)

    @cached_property
    def node_of_bus(self) -> dict[str, int]:
        """Node by bus id."""
        return dict(zip(self.buses.id.tolist(), self.buses.node.tolist(), strict=True))

    @cached_property
    def node_names(self) -> list[str]:
        """For messages: each node's first bus, or its number if it has none."""
        first_bus = {node: bus for bus, node in reversed(self.node_of_bus.items())}
        return [
            f"bus {first_bus[node]}" if node in first_bus else f"inner node {node}"
            for node in range(len(self.nodes))
        ]

    def fixed_injection_pu(self) -> Complexes:
        """Per node, the snapshot's renewables less its loads and storage; generators aren't counted."""
        injection = np.zeros(len(self.nodes), complex)
        for table, sign in ((self.renewables, 1.0), (self.loads, -1.0), (self.storage, -1.0)):
            np.add.at(injection, table.node, sign * (table.p_mw + 1j * table.q_mvar))
        injection /= self.base_mva
        return injection

    def without(self, branches: Ints, generators: Ints) -> "Grid":
        """The grid with these branches and generators out of service."""
        branch_on, generator_on = self.branches.in_service.copy(), self.generators.in_service.copy()
        branch_on[branches] = generator_on[generators] = False
        return replace(
            self,
            branches=self.branches.changed(in_service=branch_on),
            generators=self.generators.changed(in_service=generator_on),
        )

    def with_capacitors(self, closed: Bools) -> "Grid":
        """The unbalanced grid with its capacitor banks in these states."""
        assert self.phases
        banks = self.phases.capacitors.changed(closed=closed)
        return replace(self, phases=replace(self.phases, capacitors=banks))

    def with_taps(self, position: Ints) -> "Grid":
        """The grid with its tap changers at other positions."""
        taps, branches = self.taps, self.branches
        turns = (1 + taps.step_pu * (position - taps.neutral)) / (
            1 + taps.step_pu * (taps.position - taps.neutral)
        )
        ratio, scale = branches.ratio.copy(), np.ones(len(branches))
        np.multiply.at(ratio, taps.branch, np.where(taps.on_to_side, 1 / turns, turns))
        # The π-section is referred to the to side, so it follows that winding's turns.
        np.multiply.at(scale, taps.branch, np.where(taps.on_to_side, turns**2, 1.0))
        moved = branches.changed(
            ratio=ratio,
            z_pu=branches.z_pu * scale,
            y_from_pu=branches.y_from_pu / scale,
            y_to_pu=branches.y_to_pu / scale,
        )
        if len(self.tap_steps):
            moved = self._with_characteristics(moved, position)
        return replace(self, branches=moved, taps=taps.changed(position=position))

    def _with_characteristics(self, moved: Branches, position: Ints) -> Branches:
        """Put the tabulated values in place of the computed ones, for the tap changers that moved."""
        steps, wanted = self.tap_steps, np.full(len(moved), np.nan)
        wanted[self.taps.branch] = np.where(position == self.taps.position, np.nan, position)
        rows = steps.position == wanted[steps.branch]
        columns = {}
        for name in ("z_pu", "y_from_pu", "y_to_pu", "ratio", "shift_rad"):
            columns[name] = getattr(moved, name).copy()
            columns[name][steps.branch[rows]] = getattr(steps, name)[rows]
        return moved.changed(**columns)
