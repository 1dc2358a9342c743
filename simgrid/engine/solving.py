"""The power flows of one span, solved in blocks wherever that is possible.

States as scheduled are solved ahead, a block at a time, for whichever solver a controller looks at.
Intervals that end up different are solved together when they are settled. A single solve happens only
when someone asks to see a state that no block holds.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from simgrid._arrays import Complexes, Ints
from simgrid.engine.grid_state import GridState, StatesAhead
from simgrid.engine.span import Span
from simgrid.powerflow.block import LANES
from simgrid.powerflow.solver import Solver


class PowerFlows:
    """Fills `span.flows`. Rows are looked at, finished and settled in their order.

    `on_curves` is told of settled rows in which plants followed curves, and of their solver.
    """

    def __init__(self, span: Span, most_switches: int, on_curves: Callable[[slice, Solver], None]) -> None:
        self._span, self._most_switches, self._on_curves = span, most_switches, on_curves
        self._blocks: dict[Solver, list[StatesAhead]] = {}
        self._switches = [(0, span.solver)]  # from which unsettled row on each solver holds
        self._changed = np.zeros(span.count, bool)  # rows whose injections aren't the scheduled ones
        self._v_pu = span.solver.new_voltages()  # where the next single solve starts
        self._stepped_v_pu: Complexes | None = None
        self.settled: list[tuple[int, int, Solver]] = []  # the rows that `settle` has done, by solver

    def ahead(self, row: int, solver: Solver) -> StatesAhead:
        """The block with this row's scheduled state; it is solved on first need.

        A solver may soon be replaced, as when a tap moves, so its blocks start short and then grow.
        """
        if (block := self._holding(row, solver)) is not None:
            return block
        span, blocks = self._span, self._blocks.setdefault(solver, [])
        if blocks and blocks[-1].last == span.first + row:
            length = 2 * len(blocks[-1])
        else:
            length = 1 if solver.network.has_pv else LANES  # with PV nodes, a block saves nothing
        injection_pu = span.injection_pu[row : row + length]
        flows = solver.new_flows(len(injection_pu))
        v_pu = np.empty((len(injection_pu), len(self._v_pu)), complex)
        solver.solve_rows(injection_pu, np.arange(len(injection_pu)), flows, v_pu)
        blocks.append(StatesAhead(solver, span.first + row, flows, v_pu))
        return blocks[-1]

    def _holding(self, row: int, solver: Solver) -> StatesAhead | None:
        blocks = self._blocks.get(solver)
        return blocks[-1] if blocks and blocks[-1].first <= self._span.first + row < blocks[-1].last else None

    def trial(self, row: int, solver: Solver, injection_pu: Complexes) -> GridState:
        """The state of a row with other injections than the scheduled ones."""
        if (block := self._holding(row, solver)) is not None:
            self._v_pu[:] = block.v_pu[self._span.first + row - block.first]
        solver.solve(injection_pu, self._v_pu)
        return GridState(solver, self._v_pu.copy(), None)

    def hold(self, row: int, solver: Solver) -> None:
        """From this row on, the grid is that of this solver."""
        if solver is not self._switches[-1][1]:
            if len(self._switches) > self._most_switches:  # let go of old solvers and their blocks
                self.settle(row)
            self._switches.append((row, solver))

    def finish(self, row: int, solver: Solver, changed: bool) -> None:
        """Note a finished row's solver, and whether its injections differ from the schedule."""
        self._changed[row] = changed
        self.hold(row, solver)

    def mark_changed(self, rows: Ints) -> None:
        """Note that the injections of these rows, which the clock skips, differ from the schedule."""
        self._changed[rows] = True

    def settle(self, end: int) -> None:
        """Fill in the flows of every row before `end`: from a block if one holds it, else by solving."""
        span, unsolved = self._span, dict[Solver, list[Ints]]()
        ends = [min(row, end) for row, _ in self._switches[1:]] + [end]
        runs = [(a, b, solver) for (a, solver), b in zip(self._switches, ends, strict=True) if a < b]
        for first, last, solver in runs:
            missing = np.ones(last - first, bool)
            for block in self._blocks.get(solver, ()):
                start, stop = max(first, block.first - span.first), min(last, block.last - span.first)
                if start < stop:
                    self._copy(block, start, stop)
                    missing[start - first : stop - first] = self._changed[start:stop]
            unsolved.setdefault(solver, []).append(first + np.flatnonzero(missing))
        for solver, parts in unsolved.items():
            solver.solve_rows(span.injection_pu, np.concatenate(parts), span.flows)
        for first, last, solver in runs:
            if solver.curves:
                self._on_curves(slice(first, last), solver)
        self.settled += runs
        self._switches = [(end, self._switches[-1][1])]
        self._forget_blocks_before(end)

    def settle_now(self, row: int, solver: Solver) -> GridState:
        """Settle the row that has just finished, all before it being settled, and return its state."""
        span, self._switches = self._span, [(row + 1, solver)]
        if self._changed[row]:
            if self._stepped_v_pu is None:
                self._stepped_v_pu = np.empty((span.count, len(self._v_pu)), complex)
            solver.solve_rows(span.injection_pu, np.array([row]), span.flows, self._stepped_v_pu)
            state = GridState(solver, self._stepped_v_pu[row].copy(), int(span.flows.flags[row]))
        else:
            block = self.ahead(row, solver)
            self._copy(block, row, row + 1)
            state = block.state(span.first + row)
        if solver.curves:
            self._on_curves(slice(row, row + 1), solver)
        if len(self._blocks) > self._most_switches:
            self._forget_blocks_before(row)
        return state

    def _forget_blocks_before(self, row: int) -> None:
        interval = self._span.first + row
        self._blocks = {
            solver: held[-1:] for solver, held in self._blocks.items() if held[-1].last >= interval
        }

    def _copy(self, block: StatesAhead, start: int, stop: int) -> None:
        flows, offset = self._span.flows, self._span.first - block.first
        rows, block_rows = slice(start, stop), slice(start + offset, stop + offset)
        for ours, theirs in zip(cast(Any, flows), cast(Any, block.flows), strict=True):
            if ours is flows.plant_pu:  # the one array that has time first
                if block.solver.curves:
                    ours[rows] = theirs[block_rows]
            elif ours.size:
                ours[..., rows] = theirs[..., block_rows]
