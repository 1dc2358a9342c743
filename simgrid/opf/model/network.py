"""A grid as the blocks of a programme: one block per period or contingency, all on one pattern.

The sites are the nodes, followed by three kinds of helper:
- an *inner* point behind a variable ideal transformer, for each tap or shunt that is a control. Its one
  row keeps it in phase with its node, and two limits bound the ratio;
- a *tie*, whose one row is a node's |v|², to be held at a value or shared between blocks;
- the load factor.

Each angle is counted from the node's no-load angle, so phase shifts of any size cost nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.errors import InputError
from simgrid.grid.admittance import branch_admittances
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply, supply
from simgrid.kernels.lanes import aligned_empty
from simgrid.opf.model import flows
from simgrid.opf.model.no_load import no_load_voltages, typical_power_mw
from simgrid.optimize.interior_point.program import Evaluation, Layout, Pattern
from simgrid.optimize.kkt.elimination import ANYWHERE, FIRST, LAST

_NONE = np.zeros(0, np.int64)


class Taps(NamedTuple):
    """Windings whose turns may change, by these factors on what the branch table holds."""

    branch: Ints = _NONE
    on_to_side: Bools = np.zeros(0, bool)
    lowest: Floats = np.zeros(0)
    highest: Floats = np.zeros(0)


class Extras(NamedTuple):
    """What a problem adds to the plain network."""

    taps: Taps = Taps()
    shunts: Ints = _NONE  # nodes whose susceptance may be anything from none to all
    ties: Ints = _NONE
    scaled_load_mva: Complexes | None = None  # per node, what the load factor multiplies
    held_pu: Floats | None = None  # per node, a voltage that doesn't move; NaN elsewhere


class LimitRows(NamedTuple):
    """Consecutive rows of h that mean the same."""

    kind: str
    element: Ints  # a branch or a node
    i: Ints
    j: Ints
    y_own: Complexes
    y_mutual: Complexes
    limit: Floats
    span: Floats


class AcNetwork:
    """`states` are the grid's switching states, and `state` says which of them each block is in."""

    def __init__(
        self,
        grid: Grid,
        coordinates: str = "polar",
        states: Sequence[Supply] | None = None,
        state: Ints | None = None,
        extras: Extras | None = None,
    ) -> None:
        self.grid, self.quadratic, self.extras = grid, coordinates == "rectangular", extras or Extras()
        self.fed, self.unit_mw = supply(grid), typical_power_mw(grid)
        states, state = states or [self.fed], np.zeros(1, np.int64) if state is None else state
        self.node_on, self.branch_on, self.generator_on = (
            np.array([getattr(one, part) for one in states])[state]
            for part in ("node", "branch", "generator")
        )
        self.notes = _check(grid, self.fed)
        self._find_voltage_bands()
        self._number_sites()
        self._build_terms(len(state))
        self._bound_variables()

    def _find_voltage_bands(self) -> None:
        generators, count = self.grid.generators, len(self.grid.nodes)
        held_pu = np.full(count, np.nan) if self.extras.held_pu is None else self.extras.held_pu.copy()
        external = self.fed.generator & generators.is_external
        held_pu[generators.node[external]] = generators.vm_set_pu[external]
        self.vm_min_pu = np.where(np.isnan(held_pu), self.grid.nodes.vm_min_pu, held_pu)
        self.vm_max_pu = np.where(np.isnan(held_pu), self.grid.nodes.vm_max_pu, held_pu)
        self.is_slack = np.zeros(count, bool)
        self.is_slack[generators.node[self.fed.generator & generators.is_slack]] = True
        self._vm_start_pu, self.frame_rad = no_load_voltages(
            self.grid, self.fed, self.vm_min_pu, self.vm_max_pu
        )

    def _number_sites(self) -> None:
        branches, taps, count = self.grid.branches, self.extras.taps, len(self.grid.nodes)
        # |v| is a variable, which bounds can limit, in polar coordinates and at a slack, where f = 0.
        self._has_magnitude = self.is_slack | (not self.quadratic)
        self._held = np.flatnonzero(self.fed.node & ~self._has_magnitude & (self.vm_min_pu == self.vm_max_pu))
        tapped = np.where(taps.on_to_side, branches.to_node[taps.branch], branches.from_node[taps.branch])
        self.hosts = np.concatenate([tapped, self.extras.shunts])
        self.inner = count + np.arange(len(self.hosts))
        self.tied = np.concatenate([self.extras.ties, self._held])
        self.tie_sites = count + len(self.hosts) + np.arange(len(self.tied))
        self.factor_site = count + len(self.hosts) + len(self.tied)
        self._sites = self.factor_site + (self.extras.scaled_load_mva is not None)

    def _build_terms(self, blocks: int) -> None:
        grid, branches, extras = self.grid, self.grid.branches, self.extras
        to_unit, taps = grid.base_mva / self.unit_mw, extras.taps
        two_port = branch_admittances(branches, self.fed.branch)
        turn = np.exp(1j * (self.frame_rad[branches.to_node] - self.frame_rad[branches.from_node]))
        # [end, branch]: the node, and the site whose voltage the π-section sees.
        node = np.stack([branches.from_node, branches.to_node])
        site, rating = node.copy(), np.stack([branches.rating_from_pu, branches.rating_to_pu])
        tap_end = taps.on_to_side.astype(int), taps.branch
        site[tap_end] = self.inner[: len(taps.branch)]
        rating[tap_end] *= np.where(branches.rates_current[taps.branch], taps.lowest, 1.0)
        own, mutual = np.stack([two_port.ff, two_port.tt]), np.stack([two_port.ft * turn, two_port.tf / turn])

        end, branch = np.nonzero(np.stack([self.fed.branch] * 2))
        shunt = grid.nodes.shunt_pu * self.fed.node
        switched = 1j * shunt[extras.shunts].imag  # it draws through |v_inner|² − |v|², from none to all
        shunt[extras.shunts] -= 2 * switched
        at, behind = np.flatnonzero(shunt), self.inner[len(taps.branch) :]
        row, i, j, y_own, y_mutual = _joined(
            (node[end, branch], site[end, branch], site[1 - end, branch],
             to_unit * own[end, branch], to_unit * mutual[end, branch]),
            (at, at, at, to_unit * shunt[at], 0j),
            (extras.shunts, behind, behind, to_unit * switched, 0j),
            (self.inner, self.inner, self.hosts, 0j, 1j),
            (self.tie_sites, self.tied, self.tied, 1 + 0j, 0j),
        )  # fmt: skip
        live = np.ones((blocks, len(row)))
        live[:, : len(branch)] = self.branch_on[:, branch]

        end, rated = np.nonzero(self.fed.branch & (rating < np.inf))
        kappa, per_rating = branches.rates_current[rated].astype(float), 1 / rating[end, rated]
        ends = (
            site[end, rated],
            site[1 - end, rated],
            own[end, rated] * per_rating,
            mutual[end, rated] * per_rating,
        )
        self.limit_rows = [_rows("loading", rated, *ends, 0.5 * (1 - kappa), 0.5), *self._plain_limits()]
        limit_i, limit_j, *limit_terms = _joined(*(rows[2:6] for rows in self.limit_rows))

        load = (
            np.zeros(0, complex) if extras.scaled_load_mva is None else extras.scaled_load_mva * self.fed.node
        )
        loaded = np.flatnonzero(load)
        factor = np.full(len(loaded), self.factor_site)
        tiles = _Tiles(self._sites, (i, j), (row, i), (row, j), (limit_i, limit_j), (loaded, factor))
        follows = np.full(self._sites, ANYWHERE)
        follows[: len(grid.nodes)][self.is_slack] = follows[self.factor_site :] = LAST
        follows[self.inner], follows[self.tie_sites] = FIRST, self.tied
        pattern = Pattern(self._sites, tiles.row, tiles.column, tiles.corners(3), follows)
        self.layout = Layout(pattern, blocks)
        self._equations = flows.Equations(
            polar=not self.quadratic,
            balance=flows.Terms(tiles.corners(0), y_own, y_mutual),
            balance_rows=np.column_stack([row, tiles.corners(1)[:, 1], tiles.corners(2)[:, 1]]),
            live=self.layout.pack(live, 0.0),
            scaled_tiles=tiles.corners(4)[:, 1].copy(),
            scaled_load=np.asarray(load[loaded] / self.unit_mw, complex),
            limits=flows.Terms(pattern.limit_tiles, *limit_terms),
            kappa=kappa,
        )

    def _plain_limits(self) -> list[LimitRows]:
        """The rows of the form Re S ≤ limit."""
        branches, taps, found = self.grid.branches, self.extras.taps, []
        start, end = branches.from_node, branches.to_node
        frames_rad = self.frame_rad[start] - self.frame_rad[end]
        reach_rad = self._greatest_angles_rad()
        width_rad = np.minimum(branches.angle_max_rad - branches.angle_min_rad, 1.0)
        for kind, sign, bound_rad in (
            ("angle_min", -1, branches.angle_min_rad),
            ("angle_max", 1, branches.angle_max_rad),
        ):
            # ±|vᵢ||vⱼ|·sin(θ − bound) ≤ 0 says the same as the bound within a half turn of it.
            k = np.flatnonzero(self.fed.branch & (sign * (bound_rad - branches.shift_rad) <= reach_rad))
            y_mutual = sign * 1j * np.exp(1j * (bound_rad[k] - frames_rad[k]))
            found.append(_rows(kind, k, start[k], end[k], 0j, y_mutual, 0.0, width_rad[k].clip(1e-3)))
        free = self.fed.node & ~self._has_magnitude & (self.vm_min_pu < self.vm_max_pu)
        band_pu = np.minimum(self.vm_max_pu - self.vm_min_pu, 0.5)
        for kind, sign, bound_pu in (("vm_min", -1, self.vm_min_pu), ("vm_max", 1, self.vm_max_pu)):
            k = np.flatnonzero(free & (bound_pu > 0) & (bound_pu < np.inf))
            found.append(_rows(kind, k, k, k, sign * 0.5 + 0j, 0j, sign * 0.5 * bound_pu[k] ** 2, band_pu[k]))
        shunts, count = self.extras.shunts, len(taps.branch)
        for name, element, part, lowest, highest in (
            ("tap", taps.branch, slice(count), taps.lowest, taps.highest),
            ("shunt", shunts, slice(count, None), 0.5**0.5, 1.0),
        ):  # in phase, ±(|v|² − ratio·|v||v_inner|) ≤ 0 bounds |v| / |v_inner|
            pair, span = (self.hosts[part], self.inner[part]), np.subtract(highest, lowest)
            found.append(_rows(f"{name}_min", element, *pair, -1 + 0j, np.add(lowest, 0j), 0.0, span))
            found.append(_rows(f"{name}_max", element, *pair, 1 + 0j, -np.add(highest, 0j), 0.0, span))
        return found

    def _greatest_angles_rad(self) -> Floats:
        """Per branch, the angle that its rating allows, or 90°. A wider limit on the angle needs no row.

        The series current is |v_from − v_to| / |z|, and |v_from − v_to| ≥ 2·√(|v_from||v_to|)·sin(θ/2).
        """
        branches = self.grid.branches
        low_from = self.vm_min_pu[branches.from_node] / abs(branches.ratio)
        low_to = self.vm_min_pu[branches.to_node]
        with np.errstate(divide="ignore", invalid="ignore"):
            current_pu = branches.rating_to_pu / np.where(branches.rates_current, 1.0, low_to)
            current_pu += abs(branches.y_to_pu) * self.vm_max_pu[branches.to_node]
            sine = abs(branches.z_pu) * current_pu / (2 * np.sqrt(low_from * low_to))
        sine[self.extras.taps.branch] = np.inf
        return 2 * np.arcsin(np.fmin(sine, 0.5**0.5))

    def _bound_variables(self) -> None:
        """The blocks' part of a programme's vectors."""
        layout, count, taps = self.layout, len(self.grid.nodes), self.extras.taps
        start, lower, upper = np.zeros((3, self._sites, 2))
        start[:count, 1] = self._vm_start_pu
        ratio = np.concatenate(
            [np.clip(1.0, taps.lowest, taps.highest), np.full(len(self.extras.shunts), 0.75)]
        )
        ratio *= 1 + 1e-3 * np.sin(self.inner)  # twin transformers that start alike could end on a saddle
        start[self.inner, 1] = self._vm_start_pu[self.hosts] / ratio
        voltages = count + len(self.inner)
        lower[:voltages], upper[:voltages] = -np.inf, np.inf
        lower[:count, 1] = np.where(self._has_magnitude, self.vm_min_pu, -np.inf)
        upper[:count, 1] = np.where(self._has_magnitude, self.vm_max_pu, np.inf)
        lower[:count, 0][self.is_slack] = upper[:count, 0][self.is_slack] = 0.0
        start[self.factor_site :, 1], upper[self.factor_site :, 1] = 1.0, np.inf
        on = np.column_stack([self.node_on, self.node_on[:, self.hosts], self.node_on[:, self.tied]])
        on = np.repeat(
            np.column_stack([on, np.ones((layout.blocks, self._sites - self.factor_site), bool)]), 2, 1
        )
        self.x_start = layout.pack(start.ravel(), 0.0)
        self.lower, self.upper = (
            layout.pack(np.where(on, side.ravel(), start.ravel()), 0.0) for side in (lower, upper)
        )

        rhs = np.zeros((self._sites, 2))
        rhs[count:, 1] = rhs[self.factor_site :] = np.nan
        rhs[self.tie_sites[len(self.extras.ties) :], 0] = self.vm_min_pu[self._held] ** 2
        self.rhs = layout.pack(np.where(on, rhs.ravel(), np.nan), np.nan)
        applies = [
            (self.node_on if rows.kind.startswith(("vm", "shunt")) else self.branch_on)[:, rows.element]
            for rows in self.limit_rows
        ]
        limit, span = _joined(*(rows[6:] for rows in self.limit_rows))
        self.limit = layout.pack(np.where(np.hstack(applies), limit, np.inf), np.inf)
        self.span = layout.pack(span, 1.0)

    def evaluate(self, x: Floats) -> Evaluation:
        layout, pattern = self.layout, self.layout.pattern
        limits, tiles = (len(part) * layout.padded_blocks for part in (pattern.limit_tiles, pattern.tile_row))
        out = Evaluation(*map(aligned_empty, (layout.size, limits, 4 * tiles, 4 * limits, layout.size)))
        flows.evaluate(self._equations, pattern, layout.lanes, layout.chunks, x, out)
        return out

    def hessian(self, x: Floats, at: Evaluation, y: Floats, z: Floats) -> Floats:
        layout, out = self.layout, aligned_empty(len(at.jacobian))
        flows.hessian(self._equations, layout.pattern, layout.lanes, layout.chunks, x, at.kept, (y, z), out)
        return out

    def site_voltages_pu(self, x: Floats, sites: Ints | slice = slice(None)) -> Complexes:
        """[block, site], each in its own frame."""
        pairs = self.layout.unpack(x[: self.layout.size])
        first, second = pairs[:, 0::2][:, sites], pairs[:, 1::2][:, sites]
        return second + 1j * first if self.quadratic else second * np.exp(1j * first)

    def voltages_pu(self, x: Floats, nodes: Ints | None = None) -> Complexes:
        """[block, node], for all nodes or some; NaN where dead."""
        nodes = np.arange(len(self.frame_rad)) if nodes is None else nodes
        v_pu = self.site_voltages_pu(x, nodes) * np.exp(1j * self.frame_rad[nodes])
        return np.where(self.node_on[:, nodes], v_pu, np.nan)


def _check(grid: Grid, fed: Supply) -> tuple[str, ...]:
    """Raise InputError for limits that contradict themselves. Returns notes on what is left out."""
    nodes, units, branches = grid.nodes, grid.generators, grid.branches
    if not fed.node.any():
        raise InputError(f"{grid.name} has no slack in service, so nothing is supplied.")
    crossed = [
        f"{grid.node_names[k]} has vm_min_pu above vm_max_pu."
        for k in np.flatnonzero(fed.node & (nodes.vm_min_pu > nodes.vm_max_pu))
    ]
    for what, wrong in (
        ("p_min_mw above p_max_mw", units.p_min_mw > units.p_max_mw),
        ("q_min_mvar above q_max_mvar", units.q_min_mvar > units.q_max_mvar),
    ):
        crossed += [f"{name} has {what}." for name in units.name[fed.generator & wrong]]
    if crossed:
        raise InputError(*(f"{grid.name}: {problem}" for problem in crossed))
    notes = []
    if unserved_mw := grid.loads.p_mw[~fed.node[grid.loads.node]].clip(0).sum():
        notes.append(f"{unserved_mw:.6g} MW of demand lies in islands without a slack and is left out.")
    wide_rad = np.array([-branches.angle_min_rad, branches.angle_max_rad]) + np.outer(
        [1, -1], branches.shift_rad
    )
    if wide := np.count_nonzero(fed.branch & ((wide_rad > np.pi / 2) & (wide_rad < np.inf)).any(axis=0)):
        notes.append(f"Angle limits wider than 90° are left out, on {wide} branches.")
    return tuple(notes)


def _joined(*groups: tuple) -> list[np.ndarray]:
    """Columns from groups of columns, in which a number stands for a column as long as the group's first."""
    filled = [
        [np.full(len(group[0]), part) if np.ndim(part) == 0 else part for part in group] for group in groups
    ]
    return [np.concatenate(column) for column in zip(*filled, strict=True)]


def _rows(kind: str, *columns: object) -> LimitRows:
    return LimitRows(kind, *_joined(columns))


class _Tiles:
    """Numbers the pairs of sites in some lists: the diagonal first, then each pair and its mirror image."""

    def __init__(self, sites: int, *lists: tuple[Ints, Ints]) -> None:
        self._lists = lists
        i, j = (np.concatenate(ends) for ends in zip(*lists, strict=True))
        apart = i != j
        keys, pair = np.unique((np.minimum(i, j) * sites + np.maximum(i, j))[apart], return_inverse=True)
        ends = np.column_stack(np.divmod(keys, sites))
        self.row = np.concatenate([np.arange(sites), ends.ravel()])
        self.column = np.concatenate([np.arange(sites), ends[:, ::-1].ravel()])
        forward, backward = i.copy(), i.copy()
        forward[apart], backward[apart] = sites + 2 * pair + (i > j)[apart], sites + 2 * pair + (i < j)[apart]
        cuts = np.cumsum([len(ends[0]) for ends in lists])[:-1]
        self._corners = np.split(np.column_stack([i, forward, backward, j]), cuts)

    def corners(self, which: int) -> Ints:
        """[pair, (ii, ij, ji, jj)] for one of the lists."""
        return self._corners[which]
