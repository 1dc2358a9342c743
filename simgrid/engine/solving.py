"""The power flows of one span, solved in blocks wherever that is possible.

States as scheduled are solved ahead, a block at a time, for whichever solver a controller looks at.
Intervals that end up different are solved together when they are settled. A single solve happens only
when someone asks to see a state that no block holds.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Ints
from simgrid.engine.grid_state import GridState
from simgrid.engine.span import Span
from simgrid.powerflow.block import LANES, Flows
from simgrid.powerflow.solver import Solver


class _Block(NamedTuple):
    """The scheduled states of the rows first ≤ row < last under one solver."""

    first: int
    last: int
    flows: Flows
    v_pu: Complexes  # [row − first, node]
    flags: list[int]
    next_flagged: list[int]  # the first row from each one on that violates a limit, or `last`


class PowerFlows:
    """Fills `span.flows`. Rows are looked at, finished and settled in their order."""

    def __init__(self, span: Span, most_switches: int) -> None:
        self._span, self._most_switches = span, most_switches
        self._blocks: dict[Solver, list[_Block]] = {}
        self._switches = [(0, span.solver)]  # from which unsettled row on each solver holds
        self._changed = np.zeros(span.count, bool)  # rows whose injections aren't the scheduled ones
        self._v_pu = np.full(len(span.dead), np.nan, complex)  # where the next single solve starts

    def scheduled(self, row: int, solver: Solver) -> GridState:
        """The state of a row if nobody changes its injections."""
        block = self._ahead(row, solver)
        return GridState(solver, block.v_pu[row - block.first], block.flags[row - block.first])

    def trial(self, row: int, solver: Solver, injection_pu: Complexes) -> GridState:
        """The state of a row with other injections."""
        if block := self._holding(row, solver) or self._holding(row, self._switches[-1][1]):
            self._v_pu[:] = block.v_pu[row - block.first]
        solver.solve(injection_pu, self._v_pu)
        return GridState(solver, self._v_pu.copy(), None)

    def next_violation(self, row: int, solver: Solver) -> int:
        """The first row from this one on whose scheduled state violates a limit, or the span's end."""
        while row < self._span.count:
            block = self._ahead(row, solver)
            if (row := block.next_flagged[row - block.first]) < block.last:
                break
        return row

    def _holding(self, row: int, solver: Solver) -> _Block | None:
        blocks = self._blocks.get(solver)
        return blocks[-1] if blocks and blocks[-1].first <= row < blocks[-1].last else None

    def _ahead(self, row: int, solver: Solver) -> _Block:
        """The block that holds this row; it is solved on first need."""
        if block := self._holding(row, solver):
            return block
        span, blocks = self._span, self._blocks.setdefault(solver, [])
        if solver is span.solver:
            length = span.count
        elif blocks and blocks[-1].last == row:  # another solver may be dropped soon, so its blocks grow
            length = 2 * len(blocks[-1].flags)
        else:
            length = 1 if solver.network.has_pv else LANES
        last = min(row + length, span.count)
        rows = np.arange(last - row)
        flows, v_pu = solver.new_flows(len(rows)), np.empty((len(rows), len(self._v_pu)), complex)
        solver.solve_rows(span.injection_pu[row:last], rows, flows, v_pu)
        flagged = np.where(flows.flags != 0, row + rows, last)
        next_flagged = np.minimum.accumulate(flagged[::-1])[::-1].tolist()
        blocks.append(_Block(row, last, flows, v_pu, flows.flags.tolist(), next_flagged))
        return blocks[-1]

    def finish(self, row: int, solver: Solver, standing: Solver, changed: bool) -> None:
        """Note the solver of a finished row, the one that stays after it, and if its injections changed."""
        self._changed[row] = changed
        if solver is not self._switches[-1][1]:
            self._switches.append((row, solver))
        if standing is not solver:
            self._switches.append((row + 1, standing))
        if len(self._switches) > self._most_switches:
            self.settle(row + 1)

    def settle(self, end: int) -> None:
        """Fill in the flows of every row before `end`: from a block if one holds it, else by solving."""
        span, unsolved = self._span, dict[Solver, list[Ints]]()
        ends = [row for row, _ in self._switches[1:]] + [end]
        for (first, solver), last in zip(self._switches, ends, strict=True):
            if first < last:
                missing = np.ones(last - first, bool)
                for block in self._blocks.get(solver, ()):
                    start, stop = max(first, block.first), min(last, block.last)
                    if start < stop:
                        self._copy(block, start, stop)
                        missing[start - first : stop - first] = self._changed[start:stop]
                unsolved.setdefault(solver, []).append(first + np.flatnonzero(missing))
        for solver, parts in unsolved.items():
            solver.solve_rows(span.injection_pu, np.concatenate(parts), span.flows)
        self._switches = [(end, self._switches[-1][1])]
        self._blocks = {
            solver: blocks[-1:] for solver, blocks in self._blocks.items() if blocks[-1].last >= end
        }

    def settle_now(self, row: int, solver: Solver) -> GridState:
        """Settle the row that has just finished, all before it being settled, and return its state."""
        self._switches = [(row + 1, self._switches[-1][1])]
        if self._changed[row]:
            span, v_pu = self._span, np.empty((1, len(self._v_pu)), complex)
            flows = solver.new_flows(1)
            solver.solve_rows(span.injection_pu[row : row + 1], np.zeros(1, np.int64), flows, v_pu)
            block = _Block(row, row + 1, flows, v_pu, flows.flags.tolist(), [])
        else:
            block = self._ahead(row, solver)
        self._copy(block, row, row + 1)
        return GridState(solver, block.v_pu[row - block.first], block.flags[row - block.first])

    def _copy(self, block: _Block, start: int, stop: int) -> None:
        for ours, theirs in zip(self._span.flows, block.flows, strict=True):
            ours[..., start:stop] = theirs[..., start - block.first : stop - block.first]
