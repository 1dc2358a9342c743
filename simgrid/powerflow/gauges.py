"""What is measured in a solved state, laid out for the kernels: voltages, currents, exchange and unbalance.

Each measurement with a bound is a limit. Limits are numbered: the upper bounds of the voltages, their
lower bounds, the currents at the branches' ends, then the unbalance of each node with three phases.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Complexes, Floats, Indices, Ints, Texts
from simgrid.grid.conductors import EARTH, NEUTRAL, Phases
from simgrid.grid.model import LOADING_TOLERANCE, UNBALANCE_TOLERANCE, VOLTAGE_TOLERANCE_PU, Grid
from simgrid.grid.table import Table, column
from simgrid.kernels.references import by_reference
from simgrid.powerflow.network import DEAD, SLACK, Network


@by_reference
class Currents(NamedTuple):
    """Row r is the current Σ y[k]·v[conductor[k]] for start[r] ≤ k < start[r + 1], in pu."""

    start: Indices
    conductor: Indices
    y: Complexes
    across: Indices  # [row, 2]: the voltage between these two, times the current, is the row's power


@by_reference
class Limits(NamedTuple):
    """What a solved state is measured against. Earth has the number after the last conductor."""

    voltage_ends: Indices  # [voltage, 2]
    per_base: Floats  # 1 / what counts as 1 pu there; NaN where dead
    vm_range_pu: Floats  # [voltage, (min, max)]
    phase: Ints  # 0 to 2, or −1 for a voltage that counts in no extreme, as its node has no bus
    flows: Currents  # into the branches, sorted by column
    per_rating: Floats  # per row: 1 / rating, so 0 where there is none
    rates_current: Bools
    column: Indices  # the branch, or the branch's conductor, whose loading the row belongs to
    neutral: Ints  # the return current that the row adds to, or −1; such rows of a branch have no gap
    neutral_base_a: Floats
    exchange: Currents  # out of the slacks
    slack: Indices  # per row of `exchange`
    slack_of_conductor: Ints  # −1 unless devices there are fed by a slack directly
    three_phases: Indices  # [node with three phases, 3]
    unbalance_max: Floats
    rival_start: Indices  # per limit: its neighbours of the same kind
    rival: Indices
    per_phase: float  # the share of base_mva that a conductor counts in


@dataclass(frozen=True, eq=False)
class Catalogue(Table):
    """The limits by number. A limit's value is bound + scale·excess; it is violated beyond `tolerance`."""

    element: Texts = column(str)  # "bus 7" or "line 3"; on an unbalanced grid "bus 7.2" or "line 3.N"
    kind: Texts = column(str)  # "vm_max_pu", "vm_min_pu", "loading_percent" or "unbalance_percent"
    bound: Floats = column(float)
    scale: Floats = column(float)
    tolerance: Floats = column(float)
    node: Ints = column(np.int64, -1)
    branch: Ints = column(np.int64, -1)
    phase: Ints = column(np.int64, 0)  # 0 on a balanced grid, for a neutral and for unbalance
    column: Ints = column(np.int64)  # its row among the voltages, the loadings or the unbalances


class Gauges:
    """Where the measurements of a grid are taken, which is the same in all its switching states."""

    def __init__(self, grid: Grid, circuit: Phases) -> None:
        self._grid, self._circuit, conductors = grid, circuit, circuit.conductors
        self._earth = len(conductors)
        judged = circuit.judged
        self._judged = judged = judged[np.lexsort((conductors.phase[judged], conductors.node[judged]))]
        self.voltage_node, self.voltage_phase = conductors.node[judged], conductors.phase[judged]
        self.slack_nodes = np.unique(grid.generators.node[grid.generators.is_slack])

        ends, far = self._flow_ends()
        branch, phase = circuit.ends.branch[ends], conductors.phase[circuit.ends.conductor[ends]]
        keys, column = np.unique(4 * branch + (phase + 3) % 4, return_inverse=True)
        order = np.argsort(column, kind="stable")
        self._flow_end, self._column = ends[order], column[order]
        self.column_branch, self.column_phase = keys // 4, (keys + 1) % 4
        flows, self._flow_coupling = self._currents(self._flow_end, far[order])
        neutral, self.neutral_branch, base_a = self._return_currents()
        self._exchange_end, self._exchange_sign = self._exchange_ends()
        exchange, self._exchange_coupling = self._currents(self._exchange_end, EARTH)
        exchange_node = conductors.node[circuit.ends.conductor[self._exchange_end]]

        self.three_phase_node = np.flatnonzero(np.bincount(self.voltage_node) == 3)
        three = np.searchsorted(self.voltage_node, self.three_phase_node)[:, None] + np.arange(3)
        has_bus = np.isin(self.voltage_node, grid.buses.node)
        rivals = self._rivals()
        self._limits = Limits(
            voltage_ends=self._numbers(np.c_[judged, conductors.reference[judged]]),
            per_base=1 / circuit.base_pu(judged),
            vm_range_pu=np.c_[grid.nodes.vm_min_pu, grid.nodes.vm_max_pu][self.voltage_node],
            phase=np.where(has_bus, self.voltage_phase - 1, -1),
            flows=flows,
            per_rating=1 / circuit.ends.rating_pu[self._flow_end],
            rates_current=grid.branches.rates_current[circuit.ends.branch[self._flow_end]],
            column=self._column.astype(np.uint32),
            neutral=neutral,
            neutral_base_a=base_a,
            exchange=exchange,
            slack=np.searchsorted(self.slack_nodes, exchange_node).astype(np.uint32),
            slack_of_conductor=np.searchsorted(self.slack_nodes, conductors.node),
            three_phases=judged[three].astype(np.uint32),
            unbalance_max=grid.nodes.unbalance_max[self.three_phase_node],
            rival_start=rivals.indptr.astype(np.uint32),
            rival=rivals.indices.astype(np.uint32),
            per_phase=1 / 3 if grid.phases else 1.0,
        )

    def limits(self, network: Network, couplings_pu: Complexes) -> Limits:
        """The kernels' view in one switching state."""
        limits, exchange, held = self._limits, self._limits.exchange, network.kind == SLACK
        supplies = np.where(self._exchange_sign > 0, held[exchange.across[:, 0]], -1.0)
        exchange_pu = couplings_pu[self._exchange_coupling] * np.repeat(supplies, np.diff(exchange.start))
        return limits._replace(
            per_base=np.where(network.kind[self._judged] == DEAD, np.nan, limits.per_base),
            flows=limits.flows._replace(y=couplings_pu[self._flow_coupling]),
            exchange=exchange._replace(y=exchange_pu),
            slack_of_conductor=np.where(held, limits.slack_of_conductor, -1),
        )

    @cached_property
    def catalogue(self) -> Catalogue:
        """The limits by number, with their names."""
        grid, limits = self._grid, self._limits
        node_names, count = np.array(grid.node_names), len(self._judged)
        voltages = self._labels(node_names[self.voltage_node], self.voltage_phase)
        loadings = self._labels(grid.branches.name[self.column_branch], self.column_phase)
        has_phases = grid.phases is not None
        upper = Catalogue.of(
            count,
            element=voltages,
            kind="vm_max_pu",
            bound=limits.vm_range_pu[:, 1],
            scale=1.0,
            tolerance=VOLTAGE_TOLERANCE_PU,
            column=np.arange(count),
            node=self.voltage_node,
            phase=self.voltage_phase * has_phases,
        )
        lower = upper.changed(kind="vm_min_pu", bound=limits.vm_range_pu[:, 0], scale=-1.0)
        flows = Catalogue.of(
            len(self._column),
            element=loadings[self._column],
            kind="loading_percent",
            bound=100.0,
            scale=100.0,
            tolerance=LOADING_TOLERANCE,
            column=self._column,
            branch=self.column_branch[self._column],
            phase=self.column_phase[self._column] * has_phases,
        )
        unbalance = Catalogue.of(
            len(self.three_phase_node),
            element=node_names[self.three_phase_node],
            kind="unbalance_percent",
            bound=100 * limits.unbalance_max,
            scale=100.0,
            tolerance=UNBALANCE_TOLERANCE,
            column=np.arange(len(self.three_phase_node)),
            node=self.three_phase_node,
        )
        return upper.joined(lower).joined(flows).joined(unbalance)

    def voltages_of(self, nodes: Ints) -> tuple[Ints, Ints]:
        """For each judged voltage of these nodes: its node's place in `nodes`, and its own number."""
        first, last = (np.searchsorted(self.voltage_node, nodes + side) for side in (0, 1))
        place = np.repeat(np.arange(len(nodes)), last - first)
        return place, np.arange(len(place)) + (last - np.cumsum(last - first))[place]

    def _labels(self, names: Texts, phase: Ints) -> Texts:
        return np.char.add(names, np.array([".N", ".1", ".2", ".3"])[phase]) if self._grid.phases else names

    def _numbers(self, conductors: Ints) -> Indices:
        return np.where(conductors == EARTH, self._earth, conductors).astype(np.uint32)

    def _currents(self, ends: Ints, far: Ints | int) -> tuple[Currents, Ints]:
        """The currents into elements at these ends, and the coupling that each entry takes its value from."""
        couplings, conductor = self._circuit.couplings, self._circuit.ends.conductor
        row_of_end = np.full(len(conductor), -1)
        row_of_end[ends] = np.arange(len(ends))
        row, other = row_of_end[couplings.end], conductor[couplings.other_end]
        used = np.flatnonzero((row >= 0) & (other != EARTH))
        used = used[np.argsort(row[used], kind="stable")]
        start = np.searchsorted(row[used], np.arange(len(ends) + 1)).astype(np.uint32)
        across = self._numbers(np.c_[conductor[ends], np.broadcast_to(far, len(ends))])
        return Currents(start, self._numbers(other[used]), couplings.y_pu[used], across), used

    def _flow_ends(self) -> tuple[Ints, Ints]:
        """The branches' ends, each with the conductor that its power is counted against.

        A conductor of a line without shunts has one current, so one row across it serves both its ends.
        """
        ends, couplings, branches = self._circuit.ends, self._circuit.couplings, self._grid.branches
        measured, far = (ends.branch >= 0) & (ends.conductor != EARTH), np.full(len(ends), EARTH)
        if self._grid.phases and len(branches):
            is_line = (ends.branch >= 0) & (branches.rates_current & ~branches.is_transformer)[ends.branch]
            near, other = (np.flatnonzero(is_line & (ends.side == side)) for side in (0, 1))
            if np.array_equal(ends.branch[near], ends.branch[other]):
                places = couplings.end, couplings.other_end
                y = sparse.csr_array((couplings.y_pu, places), shape=(len(ends), len(ends)))
                same = abs(y[near] + y[other]).sum(axis=1) <= 1e-14 * abs(y[near]).sum(axis=1)
                same &= measured[near] & measured[other] & (ends.rating_pu[near] == ends.rating_pu[other])
                measured[other[same]], far[near[same]] = False, ends.conductor[other[same]]
        return np.flatnonzero(measured), far[measured]

    def _return_currents(self) -> tuple[Ints, Ints, Floats]:
        """`Limits.neutral`, the branch of each return current, and its base in A.

        It is the current in a branch's neutral or, where that isn't modelled, the sum of its three phases.
        A line's is taken at its start, and a transformer's on its second winding.
        """
        ends, conductors, grid = self._circuit.ends, self._circuit.conductors, self._grid
        branch, conductor = ends.branch[self._flow_end], ends.conductor[self._flow_end]
        on_side = ends.side[self._flow_end] == grid.branches.is_transformer[branch]
        is_neutral = on_side & (conductors.phase[conductor] == NEUTRAL)
        has_neutral = np.bincount(branch, is_neutral)[branch] > 0
        counts = np.where(has_neutral, is_neutral, on_side & (np.bincount(branch, on_side)[branch] == 3))
        branches, first = np.unique(branch[counts], return_index=True)
        base_kv = grid.nodes.base_kv[conductors.node[conductor[counts][first]]]
        base_a = 1e3 * grid.base_mva / np.sqrt(3) / np.where(base_kv > 0, base_kv, np.nan)
        return np.where(counts, np.searchsorted(branches, branch), -1), branches, base_a

    def _exchange_ends(self) -> tuple[Ints, Ints]:
        """The ends that a slack feeds directly (+1), and those where its impedance meets its node (−1)."""
        ends, conductors = self._circuit.ends, self._circuit.conductors
        at_slack = np.isin(conductors.node, self.slack_nodes) & ~conductors.is_inner
        chosen = np.flatnonzero(np.r_[at_slack, False][ends.conductor])
        return chosen, np.where(ends.source[chosen] >= 0, -1, 1)

    def _rivals(self) -> sparse.csr_array:
        """[limit, limit]: the same phase at the next node, and the other ends of the same conductor."""
        branches, count = self._grid.branches, len(self._grid.nodes)
        links = sparse.csr_array(
            (np.ones(len(branches)), (branches.from_node, branches.to_node)), (count, count)
        )
        links = links + links.T
        voltages = links[self.voltage_node][:, self.voltage_node].tocoo()
        voltages.data *= self.voltage_phase[voltages.row] == self.voltage_phase[voltages.col]
        voltages.eliminate_zeros()
        rows = np.arange(len(self._column))
        member = sparse.csr_array(
            (np.ones(len(rows)), (rows, self._column)), (len(rows), len(self.column_phase))
        )
        three = links[self.three_phase_node][:, self.three_phase_node]
        return sparse.csr_array(sparse.block_diag([voltages, voltages, member @ member.T, three]))
