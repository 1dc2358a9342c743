"""A grid as the blocks of a programme: one block per period or contingency, all on one pattern.

Each angle is counted from the node's no-load angle, so phase shifts of any size cost nothing.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.errors import InputError
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply, supply
from simgrid.kernels.lanes import aligned_empty
from simgrid.opf.model import constraints, flows
from simgrid.opf.model.constraints import BalanceTerms, BranchEnds, LimitRows, joined
from simgrid.opf.model.load_laws import LoadLaws, law_terms
from simgrid.opf.model.no_load import no_load_voltages, typical_power_mw
from simgrid.opf.model.sites import Extras, Sites, Taps, Tiles
from simgrid.optimize.interior_point.pieces import by_chunks
from simgrid.optimize.interior_point.program import Evaluation, Layout, Pattern, Program

__all__ = ["AcNetwork", "Extras", "Taps"]


class AcNetwork:
    """`states` are the grid's switching states, and `state` says which of them each block is in.

    Loads that depend on their voltage have the powers of the grid's snapshot, until `loaded` gives others.
    """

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
        # |v| is a variable, which bounds can limit, in polar coordinates and at a slack, where f = 0.
        self._has_magnitude = self.is_slack | (not self.quadratic)
        self._held = np.flatnonzero(self.fed.node & ~self._has_magnitude & (self.vm_min_pu == self.vm_max_pu))
        self.sites = sites = Sites(grid, self.extras, self._held)
        self.hosts, self.inner, self.tied, self.tie_sites = sites.hosts, sites.inner, sites.tied, sites.ties
        self.factor_site = int(sites.factor[0]) if len(sites.factor) else sites.count
        self._scaling = sites.scaling(self.fed.node, self.unit_mw)

        ends = constraints.branch_ends(
            grid.branches, self.fed.branch, self.frame_rad, self.extras.taps, sites
        )
        self.limit_rows = self._limits(ends)
        self._lay_out(self._balances(ends), ends)
        self._bound_variables()
        self._bound_rows()

    def _find_voltage_bands(self) -> None:
        """An outer grid holds its voltage, whatever the band of its node."""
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

    def _balances(self, ends: BranchEnds) -> list[BalanceTerms]:
        """What the equality rows add up. The branches come first."""
        to_unit, behind_shunts = self.grid.base_mva / self.unit_mw, self.inner[len(self.extras.taps.branch) :]
        shunts = to_unit * self.grid.nodes.shunt_pu * self.fed.node
        return [
            constraints.power_into_branches(ends, to_unit),
            constraints.power_into_shunts(shunts, self.extras.shunts, behind_shunts),
            constraints.inner_points_in_phase(self.sites),
            constraints.squared_voltages_of_ties(self.sites),
        ]

    def _limits(self, ends: BranchEnds) -> list[LimitRows]:
        """The inequality rows. The ratings come first."""
        branches, taps, band_pu = self.grid.branches, self.extras.taps, (self.vm_min_pu, self.vm_max_pu)
        reach_rad = constraints.greatest_angles_rad(branches, *band_pu, taps)
        at_taps, at_shunts = np.split(np.stack([self.hosts, self.inner]), [len(taps.branch)], axis=1)
        return [
            constraints.ratings(ends, branches.rates_current),
            *constraints.angle_limits(branches, self.fed.branch, self.frame_rad, reach_rad),
            *constraints.voltage_limits(self.fed.node & ~self._has_magnitude, *band_pu),
            *constraints.ratio_limits("tap", taps.branch, at_taps[0], at_taps[1], taps.lowest, taps.highest),
            *constraints.ratio_limits("shunt", self.extras.shunts, at_shunts[0], at_shunts[1], 0.5**0.5, 1.0),
        ]

    def _lay_out(self, balances: list[BalanceTerms], ends: BranchEnds) -> None:
        """Find the pattern of all derivatives, and tell the kernels where in it each term belongs."""
        grid, sites, scaling, laws = self.grid, self.sites, self._scaling, law_terms(self.grid)
        row, i, j, y_own, y_mutual = joined(*balances)
        limit_i, limit_j, *limit_terms = joined(*(rows[2:6] for rows in self.limit_rows))
        tiles = Tiles(
            sites.count,
            terms=(i, j),
            row_by_i=(row, i),
            row_by_j=(row, j),
            limits=(limit_i, limit_j),
            scalers=(scaling.node, scaling.site),
            tally=(np.repeat(sites.tally, len(laws.node)), np.tile(laws.node, len(sites.tally))),
        )
        corners, polar = tiles.corners, not self.quadratic
        pattern = Pattern(
            sites.count, tiles.row, tiles.column, corners["limits"], sites.follows(self.is_slack)
        )
        self.layout = Layout(pattern, len(self.node_on))
        self._branch_of_term = ends.branch
        self._equations = flows.Equations(
            polar=polar,
            balance=flows.PowerTerms(corners["terms"], y_own, y_mutual),
            balance_rows=np.column_stack([row, corners["row_by_i"][:, 1], corners["row_by_j"][:, 1]]),
            live=self._live_terms(len(row)),
            scaled_tiles=corners["scalers"][:, 1].copy(),
            scaled_load=scaling.load * scaling.slope,
            limits=flows.PowerTerms(pattern.limit_tiles, *limit_terms),
            kappa=grid.branches.rates_current[self.limit_rows[0].element].astype(float),
        )
        self._laws: LoadLaws | None = None
        if len(laws.node):
            self._law_places = polar, scaling, corners["scalers"], corners["tally"]
            self._laws = LoadLaws(laws, self.layout, *self._law_places)
            snapshot_mva = np.zeros((1, len(grid.connections)), complex)
            np.add.at(snapshot_mva[0], grid.connections.loads, -(grid.loads.p_mw + 1j * grid.loads.q_mvar))
            self._draws = (
                laws.draws(np.asarray(snapshot_mva / self.unit_mw, complex)) * self.node_on[:, laws.node]
            )

    def _live_terms(self, count: int) -> Floats:
        """Per block and term of the balances: one, or zero where its branch is out."""
        live = np.ones((self.layout.blocks, count))
        live[:, : len(self._branch_of_term)] = self.branch_on[:, self._branch_of_term]
        return self.layout.pack(live, 0.0)

    def switched(self, states: Sequence[Supply]) -> "AcNetwork":
        """This network with one state per block, far quicker than a new one. No node's supply may change."""
        other = copy.copy(self)
        other.branch_on = np.array([state.branch for state in states])
        other.generator_on = np.array([state.generator for state in states])
        other._equations = self._equations._replace(live=other._live_terms(len(self._equations.balance_rows)))
        other._bound_rows()
        return other

    def _bound_variables(self) -> None:
        """The start and the bounds of the blocks' variables. Those of a dead or unused one are its start."""
        sites, count, taps = self.sites, len(self.grid.nodes), self.extras.taps
        start, lower, upper = np.zeros((3, sites.count, 2))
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
        start[sites.factor, 1], upper[sites.factor, 1] = 1.0, np.inf
        upper[sites.sheds, 1] = self._scaling.load[: len(sites.sheds)].real
        on = np.repeat(sites.are_on(self.node_on), 2, axis=1)
        self.x_start = self.layout.pack(start.ravel(), 0.0)
        self.lower, self.upper = (
            self.layout.pack(np.where(on, side.ravel(), start.ravel()), 0.0) for side in (lower, upper)
        )

    def _bound_rows(self) -> None:
        """The right-hand sides and the limits. NaN and infinity drop the rows that a block doesn't have."""
        layout, sites = self.layout, self.sites
        rhs = np.zeros((sites.count, 2))
        rhs[len(self.grid.nodes) :, 1] = rhs[sites.factor] = rhs[sites.sheds] = np.nan
        rhs[sites.ties[len(self.extras.ties) :], 0] = self.vm_min_pu[self._held] ** 2
        on = np.repeat(sites.are_on(self.node_on), 2, axis=1)
        self.rhs = layout.pack(np.where(on, rhs.ravel(), np.nan), np.nan)
        applies = [
            (self.node_on if rows.kind.startswith(("vm", "shunt")) else self.branch_on)[:, rows.element]
            for rows in self.limit_rows
        ]
        limit, span = joined(*(rows[6:] for rows in self.limit_rows))
        self.limit = layout.pack(np.where(np.hstack(applies), limit, np.inf), np.inf)
        self.span = layout.pack(span, 1.0)

    def loaded(self, program: Program, injection_mva: Complexes) -> Program:
        """A programme on this network, with `injection_mva[block, node]` added to the nodes' balances.

        The injections may instead be per place of `grid.connections`: base_mva times the power flow's input.
        They then also give the powers of voltage-dependent loads, and move the outer grids' voltage.
        """
        layout, connections, units = self.layout, self.grid.connections, self.grid.generators
        injection_mva = np.broadcast_to(injection_mva, (layout.blocks, injection_mva.shape[-1]))
        given, rhs = np.zeros((layout.blocks, self.sites.count), complex), program.rhs.copy()
        given[:, : connections.node_count] = connections.by_node(injection_mva) / self.unit_mw
        rhs[: layout.size] += layout.pack(given.view(float), 0.0)
        if injection_mva.shape[1] < len(connections):
            return replace(program, rhs=rhs)
        functions = copy.copy(self)
        if self._laws is not None:
            terms = self._laws.terms
            functions._draws = terms.draws(injection_mva / self.unit_mw) * self.node_on[:, terms.node]
        outer = np.unique(units.node[self.fed.generator & units.is_external])
        magnitudes = layout.index(np.arange(layout.blocks)[:, None], 2 * outer + 1)
        shift = np.zeros(len(program.lower))
        shift[magnitudes] = injection_mva[:, [connections.outer_voltage]].real / self.grid.base_mva
        lower, upper, x_start = (part + shift for part in (program.lower, program.upper, program.x_start))
        return replace(program, functions=functions, rhs=rhs, lower=lower, upper=upper, x_start=x_start)

    def evaluate(self, x: Floats) -> Evaluation:
        """The balances g and the limits h of all blocks, with their first derivatives."""
        layout, pattern = self.layout, self.layout.pattern
        limits, tiles = (len(part) * layout.padded_blocks for part in (pattern.limit_tiles, pattern.tile_row))
        out = Evaluation(*map(aligned_empty, (layout.size, limits, 4 * tiles, 4 * limits, layout.size)))

        def fill(chunks: int, live: Floats, x: Floats, *parts: Floats) -> None:
            flows.evaluate(self._with_live(live), pattern, layout.lanes, chunks, x, Evaluation(*parts))

        by_chunks(fill, layout.chunks, self._equations.live, x[: layout.size], *out)
        if self._laws is not None:
            self._laws.add_values(self._draws, x, out)
        return out

    def hessian(self, x: Floats, at: Evaluation, y: Floats, z: Floats) -> Floats:
        """The tiles of ∇²(y·g + z·h)."""
        layout, out = self.layout, aligned_empty(len(at.jacobian))

        def fill(
            chunks: int, live: Floats, x: Floats, kept: Floats, y: Floats, z: Floats, out: Floats
        ) -> None:
            flows.hessian(self._with_live(live), layout.pattern, layout.lanes, chunks, x, kept, (y, z), out)

        own = x[: layout.size], at.kept, y[: layout.size], z[: len(at.h)]
        by_chunks(fill, layout.chunks, self._equations.live, *own, out)
        if self._laws is not None:
            self._laws.add_curvature(self._draws, x, y, out)
        return out

    def _with_live(self, live: Floats) -> flows.Equations:
        """The equations of the blocks that this piece of their `live` belongs to."""
        return self._equations if live is self._equations.live else self._equations._replace(live=live)

    def part(self, layout: Layout, first_chunk: int) -> "AcNetwork":
        """The `Functions` of as many blocks as `layout` has, from this chunk on. Nothing else is cut."""
        other, first = copy.copy(self), first_chunk * len(layout.lanes)
        terms = len(self._equations.balance_rows)
        live = self._equations.live[first * terms : (first + layout.padded_blocks) * terms]
        other.layout, other._equations = layout, self._with_live(live)
        if self._laws is not None:
            other._laws = LoadLaws(self._laws.terms, layout, *self._law_places)
            other._draws = self._draws[first : first + layout.blocks]
        return other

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
    if grid.phases is not None:
        raise InputError(
            f"{grid.name} is unbalanced, and the interior-point OPF takes only balanced grids. "
            "`plan` and the controllers `dca` and `mpopf` take this one."
        )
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
