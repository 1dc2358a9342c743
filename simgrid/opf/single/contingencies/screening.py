"""Contingency screening: the AC power flow after each outage, its limits, and their sensitivities.

The flows are solved as blocks of one pattern, on the same equations as the optimal power flow. A generator
keeps its active power, and its voltage if it regulates or else its reactive power. The optimal power flow
also lets a slack's voltage and that reactive power change with the outage, so an outage that passes here
is secure, and one that doesn't may still be. Powers are in the network's typical power.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Floats, Ints
from simgrid._communicator import ALONE
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply, supply
from simgrid.opf.model.generators import reactive_range_mvar
from simgrid.opf.model.network import AcNetwork
from simgrid.opf.single.problems import snapshot_mva
from simgrid.opf.single.security import Dispatch
from simgrid.optimize.interior_point.products import add_side_transpose, add_tile_product
from simgrid.optimize.kkt.arrowhead import ArrowheadSolver
from simgrid.optimize.kkt.protocol import RIGID, KktMatrix

_PER_PU = 10.0  # as in restoration, 0.01 pu beyond a voltage limit counts as much as a tenth of a rating
_BALANCED_WITHIN = 1e-8  # as in the interior-point method
_NEWTON_STEPS = 15  # from the intact state, a power flow that exists takes three to six
_FREE_STEPS = 4  # after so many, a mismatch that grows ends a flow
_TRIAL_PU = 1e-4  # a change of voltage that shows the slopes, far above the flows' rounding
_REMEMBERED_BYTES = 2e8
_BATCH_NODES = 12_000  # of the flows that are solved together; more would leave the processor's cache


class Case(NamedTuple):
    """A switching state that cuts off no node, and by how much the slacks' voltage rises in it."""

    state: Supply
    slack_rise_pu: float = 0.0


class Screening:
    """Solves the power flows of one grid under any dispatch.

    The *limits* of a flow are, in this order: the network's ratings and angle limits; then per node the
    lower and upper limits of voltage, of the slacks' active power and of the regulators' reactive power.
    The *controls* are every generator's p, every generator's q, and the voltages of the `regulated` nodes.
    """

    processes = ALONE  # that screen together; see `divided`

    def __init__(self, grid: Grid) -> None:
        fed, units = supply(grid), grid.generators
        self._size = 8 * min(max(_BATCH_NODES // (8 * len(grid.nodes)), 1), 4)
        self.network = network = AcNetwork(grid, "polar", [fed], np.zeros(self._size, np.int64))
        self.regulated = np.unique(units.node[fed.generator & (units.regulates | units.is_slack)])
        self.slack_may_move = bool((network.vm_min_pu < network.vm_max_pu)[network.is_slack].all())
        self._first_node_limit = len(network.layout.pattern.limit_tiles)
        self._solver = ArrowheadSolver(network.layout, sparse.csc_array((network.layout.size, 0)), threads=1)
        # What each switching state did to the voltages last time, which starts its next flow. The states
        # are told apart by identity, so the caller has to keep them.
        self._shifts: dict[int, Floats] = {}
        self._fixed = np.ascontiguousarray(snapshot_mva(grid) / network.unit_mw, complex).view(float)

    def excess(
        self, dispatch: Dispatch, cases: Sequence[Case], above: float
    ) -> tuple[sparse.csr_array, Bools]:
        """[case, limit]: how far each limit's excess lies beyond `above`. And which flows were found."""
        parts, solved = [], []
        for flows, taken in self._batches(dispatch, cases):
            beyond = flows.excess()[: len(cases[taken])] - above
            at = np.nonzero(beyond > 0)
            parts.append(sparse.csr_array((beyond[at], at), beyond.shape))
            solved.append(flows.solved[: len(beyond)])
        return sparse.vstack(parts, format="csr"), np.concatenate(solved)

    def linearised(
        self, dispatch: Dispatch, cases: Sequence[Case], limits: Sequence[Ints]
    ) -> tuple[Floats, Floats]:
        """The excess over some limits of each case, case by case, and its derivatives by the controls."""
        values, slopes = [], []
        for flows, taken in self._batches(dispatch, cases):
            count = np.array([len(some) for some in limits[taken]])
            block, limit = np.repeat(np.arange(len(count)), count), np.concatenate(limits[taken])
            turn = np.arange(len(block)) - (np.cumsum(count) - count)[block]
            values.append(flows.excess()[block, limit])
            slopes.append(np.empty((len(block), 2 * len(dispatch.p) + len(self.regulated))))
            for now in (turn == k for k in range(count.max())):  # one solve serves a limit of every block
                slopes[-1][now] = flows.slopes(block[now], limit[now], self.regulated)
        return np.concatenate(values), np.vstack(slopes)

    def intact_slopes(self, dispatch: Dispatch, nodes: Ints, reactive: bool) -> Floats:
        """[node, control]: the derivatives of slack nodes' active or regulated nodes' reactive power."""
        limits = self._first_node_limit + (5 if reactive else 3) * len(dispatch.x) + nodes  # the upper ones
        parts = np.array_split(limits, min(len(limits), self._size))
        return self.linearised(dispatch, [Case(self.network.fed)] * len(parts), parts)[1]

    def with_best_slack_voltage(self, dispatch: Dispatch, cases: Sequence[Case]) -> list[Case]:
        """The cases with the slacks' voltage moved to where, by the limits' slopes, all of them hold.

        A case stays as it is where no voltage does that, and so do all if a slack's voltage is fixed.
        """
        found = list(cases)
        if not self.slack_may_move:
            return found
        now, higher = (
            self._batches(dispatch, [Case(case.state, rise) for case in cases]) for rise in (0, _TRIAL_PU)
        )
        for (flows, taken), (trial, _) in zip(now, higher, strict=True):
            with np.errstate(all="ignore"):  # most limits are absent, or have no slope
                excess = flows.excess()
                slope = (trial.excess() - excess) / _TRIAL_PU
                reach = -excess / slope
                low = reach.max(axis=1, where=slope < -1e-3, initial=-1.0)
                high = reach.min(axis=1, where=slope > 1e-3, initial=1.0)
            inset = np.minimum((high - low) / 2, 10 * _TRIAL_PU)  # leaves room for the curvature
            rise_pu = np.clip(0.0, low + inset, high - inset)
            for k in np.flatnonzero((low < high)[: len(cases[taken])]):
                found[taken.start + k] = Case(cases[taken.start + k].state, float(rise_pu[k]))
        return found

    def flows(self, dispatch: Dispatch, cases: Sequence[Case]) -> list[Dispatch | None]:
        """The state in each case, or None where its power flow isn't found."""
        found = []
        for flows, taken in self._batches(dispatch, cases):
            states = zip(*flows.outputs(dispatch), flows.voltages(), strict=True)
            solved = [
                Dispatch(*state) if ok else None for state, ok in zip(states, flows.solved, strict=True)
            ]
            found += solved[: len(cases[taken])]
        return found

    def _batches(self, dispatch: Dispatch, cases: Sequence[Case]) -> Iterator[tuple["_Flows", slice]]:
        """The solved flows of so many cases at a time. They share a solver, so `slopes` serves the latest."""
        for first in range(0, len(cases), self._size):
            batch = list(cases[first : first + self._size])
            batch += batch[-1:] * (self._size - len(batch))
            x = np.tile(dispatch.x, (self._size, 1, 1))
            x[:, self.network.is_slack, 1] += [[case.slack_rise_pu] for case in batch]
            keys = [id(case.state) for case in batch]
            shifts = np.array([self._shifts.get(key, np.zeros_like(dispatch.x)) for key in keys])
            network = self.network.switched([case.state for case in batch])
            flows = _Flows(network, self._solver, self._fixed, dispatch, x + shifts)
            for key, shift, is_solved in zip(keys, flows.voltages() - x, flows.solved, strict=True):
                self._shifts.pop(key, None)
                if is_solved and len(self._shifts) * shift.nbytes < _REMEMBERED_BYTES:
                    self._shifts[key] = shift.copy()
            yield flows, slice(first, first + self._size)


class _Flows:
    """The power flows of a network's blocks. `fixed` is the injection of all but generators, per row."""

    def __init__(
        self, network: AcNetwork, solver: ArrowheadSolver, fixed: Floats, dispatch: Dispatch, x: Floats
    ) -> None:
        self._network, self._solver, self._fixed, layout = network, solver, fixed, network.layout
        units = network.grid.generators
        self._is_regulated = self._at_nodes(units.regulates | units.is_slack) > 0
        # An angle is unknown where P is given, and a magnitude where Q is.
        given = np.stack([~network.is_slack & network.node_on, ~self._is_regulated & network.node_on], -1)
        scheduled = np.stack([self._at_nodes(dispatch.p), self._at_nodes(dispatch.q)], -1)
        self._given, self._x, target = (
            layout.pack(part.reshape(layout.blocks, -1), 0.0)
            for part in (given, x, scheduled + fixed.reshape(-1, 2))
        )
        self._diagonals = np.where(self._given, 1.0, RIGID), np.where(self._given, -1e-14, -RIGID)
        self._is_factored_here = False
        with np.errstate(all="ignore"):  # a flow that diverges may overflow
            self.solved = self._solve(target)

    def _solve(self, target: Floats) -> Bools:
        """Newton's method, which keeps its factors while the mismatch falls fast.

        The KKT solver gives the shortest step with J·Δx = mismatch, and that is the only one.
        """
        layout, before = self._network.layout, np.zeros(self._network.layout.blocks)
        is_open = np.ones(layout.blocks, bool)
        for steps in range(_NEWTON_STEPS + 1):
            self._at = self._network.evaluate(self._x)
            lacking = (target - self._at.g) * self._given
            worst = abs(layout.unpack(lacking)).max(axis=1)
            is_open &= (worst > _BALANCED_WITHIN) & (worst < (1e8 if steps < _FREE_STEPS else before))
            if steps == _NEWTON_STEPS or not is_open.any():
                break
            if (is_open & (worst > 0.02 * before)).any():
                self._factor()
            step, before = np.zeros(layout.size), worst
            self._solver.solve(step, lacking)
            self._x += step * self._given
        return worst <= _BALANCED_WITHIN

    def _factor(self) -> None:
        self._solver.factor(KktMatrix(np.zeros_like(self._at.jacobian), self._at.jacobian, *self._diagonals))

    def voltages(self) -> Floats:
        """[block, node, (angle, magnitude)]."""
        return self._network.layout.unpack(self._x).reshape(*self._is_regulated.shape, 2)

    def generation(self) -> Floats:
        """[block, node, (P, Q)]: what the generators there have to feed in."""
        return (self._network.layout.unpack(self._at.g) - self._fixed).reshape(*self._is_regulated.shape, 2)

    @np.errstate(all="ignore")
    def outputs(self, dispatch: Dispatch) -> Iterator[Floats]:
        """p and then q, as [block, generator]. The generators at a node share its change equally."""
        node, on = self._network.grid.generators.node, self._network.generator_on
        count = self._at_nodes(np.ones(len(node))).clip(1)
        for needed, scheduled in zip(self.generation().transpose(2, 0, 1), dispatch[:2], strict=True):
            yield on * (scheduled + ((needed - self._at_nodes(scheduled)) / count)[:, node])

    @np.errstate(all="ignore")
    def excess(self) -> Floats:
        """[block, limit]; minus infinity where there is no such limit, or no flow."""
        network, units = self._network, self._network.grid.generators
        vm_pu, generation = self.voltages()[..., 1], self.generation()
        parts = [network.layout.unpack(self._at.h - network.limit)]
        for value, applies, low, high, weight in (
            (vm_pu, network.node_on, network.vm_min_pu, network.vm_max_pu, _PER_PU),
            (generation[..., 0], network.is_slack, *self._ranges(units.p_min_mw, units.p_max_mw), 1.0),
            (generation[..., 1], self._is_regulated, *self._ranges(*reactive_range_mvar(units)), 1.0),
        ):
            parts += [np.where(applies, weight * over, -np.inf) for over in (low - value, value - high)]
        excess = np.hstack(parts)
        excess[~self.solved] = -np.inf
        return excess

    def slopes(self, block: Ints, limit: Ints, regulated: Ints) -> Floats:
        """[limit, control], for one limit c each of some blocks, by the adjoint method.

        With Jᵀλ = ∇c over the unknowns, c rises by λ per injection and by ∇c − Jᵀλ per held voltage.
        """
        network, layout, at = self._network, self._network.layout, self._at
        if not self._is_factored_here:
            self._factor()
            self._is_factored_here = True
        blocks, rows = (layout.pattern, layout.lanes, layout.chunks), len(layout.pattern.limit_tiles)
        picked = np.zeros((layout.blocks, rows + 6 * layout.pattern.sites))
        picked[block, limit] = 1.0
        low, high = picked[:, rows:].reshape(layout.blocks, 3, 2, -1).transpose(2, 1, 0, 3)
        vm, p, q = high - low
        gradient = layout.pack(np.stack([0 * vm, _PER_PU * vm], -1).reshape(layout.blocks, -1), 0.0)
        balances = layout.pack(np.stack([p, q], -1).reshape(layout.blocks, -1), 0.0)
        add_tile_product(*blocks, at.jacobian, True, balances, gradient)
        sides = np.concatenate([layout.pack(picked[:, :rows], 0.0), np.zeros(2 * layout.size)])
        add_side_transpose(*blocks, at.gradients, sides, gradient)
        adjoint = np.zeros(layout.size)
        self._solver.solve(gradient * self._given, adjoint)
        adjoint *= self._given
        add_tile_product(*blocks, at.jacobian, True, -adjoint, gradient)
        by_power, node = layout.unpack(adjoint)[block], network.grid.generators.node
        by_voltage = layout.unpack(gradient)[block][:, 2 * regulated + 1]
        on, held = network.generator_on[block], self._is_regulated[block][:, regulated]
        return np.hstack([by_power[:, 2 * node] * on, by_power[:, 2 * node + 1] * on, by_voltage * held])

    def _ranges(self, low_mw: Floats, high_mw: Floats) -> tuple[Floats, Floats]:
        return self._at_nodes(low_mw / self._network.unit_mw), self._at_nodes(high_mw / self._network.unit_mw)

    def _at_nodes(self, values: np.ndarray) -> Floats:
        """[block, node]: the sum over the generators that run there."""
        network, (blocks, nodes) = self._network, self._network.node_on.shape
        place = network.grid.generators.node + nodes * np.arange(blocks)[:, None]
        running = np.where(network.generator_on, values, 0.0)
        total = np.bincount(place.ravel(), running.ravel(), blocks * nodes)
        return np.asarray(total, float).reshape(blocks, nodes)
