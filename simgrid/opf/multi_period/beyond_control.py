"""Limits that a plan with soft limits can't meet, and what the interior-point method then pays for them.

At its full penalty such a limit would outweigh all else: every device that moves it by a hair would act, and
other limits would be broken for it. So its penalty falls to where a device with the least real effect earns
the dearest price, and what that penalty would pay to devices without a real effect is taken back as a cost.
"""

from dataclasses import replace

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.grid.model import Grid
from simgrid.opf.multi_period.horizon import HorizonModel
from simgrid.opf.multi_period.response import Response, States
from simgrid.optimize.interior_point.driver import Solution
from simgrid.optimize.interior_point.program import Program
from simgrid.powerflow.solver import Solver

_VIOLATED = 5e-6  # in pu of voltage or in ratings; half of the smaller tolerance of a run
_LEAST_EFFECT = 1e-3  # the penalty rises no further below this threshold, since at zero it would be infinite


class BeyondControl:
    """The limits beyond control of one horizon, posed in polar coordinates."""

    def __init__(self, grid: Grid, present: Solver, min_effect: float, price_per_mwh: float) -> None:
        """`present` solves the first period, and `price_per_mwh` is the horizon's dearest price."""
        self._price_per_mwh = price_per_mwh
        self._grid, self._present, self._min_effect = grid, present, min_effect
        self._side, self._penalty = np.zeros(0, np.int64), np.zeros(0)
        self._hard = np.zeros(0, np.int64)
        self._refund: Floats | float = 0.0

    def finds_more(self, model: HorizonModel, solution: Solution, generator_p_mw: Floats) -> bool:
        """Take on the limits that this solution violates. Returns whether there are new ones.

        If it has given up a limit that holds on schedule with idle devices, then first all such limits of
        that period become hard.
        """
        if solution.room.min(initial=0.0) > -_VIOLATED:
            return False
        side, response = _sides_of_limits(model, len(solution.x)), Response(self._grid, self._present)
        is_new = (side >= 0) & (solution.room[side] < -_VIOLATED) & ~np.isin(side, self._side)
        idle = response.solve(response.open(model.horizon, self._present))
        holds = (side >= 0) & (idle.excess[:, : side.shape[1]] <= 0)
        if (is_new & holds).any():
            self._hard = np.union1d(self._hard, side[holds & np.any(is_new & holds, axis=1, keepdims=True)])
            return True
        period, limit = np.nonzero(is_new)
        if not len(period):
            return False

        dispatched = response.open(model.horizon._replace(scheduled_mw=generator_p_mw), self._present)
        states, nodes = response.solve(dispatched), np.arange(len(self._grid.nodes))
        power_pu = np.nan_to_num(response.power_pu(states, period, limit))[:, None]
        gradient = np.nan_to_num(response.gradients(states, period, limit, nodes)).view(float)
        per_excess, stray = self._row_slopes(response, states, period, limit)
        weight = (
            model.horizon.hours[period] / max(self._min_effect, _LEAST_EFFECT) / np.bincount(period)[period]
        )
        paid = weight[:, None] * power_pu * (gradient * (abs(gradient) * power_pu < self._min_effect) + stray)
        refund = np.zeros((len(side), 2 * model.formulation.layout.pattern.sites))
        np.add.at(refund[:, : paid.shape[1]], period, paid)
        self._refund += model.formulation.layout.pack(refund, 0.0) * model.formulation.unit_mw
        # No power moves a held voltage. Only its setpoint does, at no cost, so any penalty will do.
        power_mw = np.where(power_pu > 0, power_pu, 1.0)[:, 0] * self._grid.base_mva
        self._side = np.append(self._side, side[period, limit])
        self._penalty = np.append(self._penalty, weight * power_mw / per_excess)
        return True

    def _row_slopes(
        self, response: Response, states: States, period: Ints, limit: Ints
    ) -> tuple[Floats, Floats]:
        """d(row) = per_excess·(d(excess) + stray·d(injection)), with stray as [pair, (P, Q) of each node].

        The row of a rating is ½·(loading² − 1), times |v|² where it bounds the current.
        """
        branches, count = self._grid.branches, len(self._grid.nodes)
        per_excess, stray, k = np.ones(len(limit)), np.zeros((len(limit), 2 * count)), limit >= 2 * count
        branch, end = np.divmod(limit[k] - 2 * count, 2)
        near, by_current = (
            np.where(end, branches.to_node[branch], branches.from_node[branch]),
            branches.rates_current[branch],
        )
        loading = np.fmax(1 + states.excess[period[k], limit[k]], 1.0)
        vm_pu = np.nan_to_num(abs(states.v_pu[period[k], near]), nan=1.0)
        per_excess[k] = loading * np.where(by_current, vm_pu**2, 1.0)
        by_voltage = np.nan_to_num(response.gradients(states, period[k], near, np.arange(count))).view(float)
        stray[k] = (by_current * (loading**2 - 1) / (loading * vm_pu))[:, None] * by_voltage
        return per_excess, stray

    def repriced(self, model: HorizonModel, program: Program) -> Program:
        """The programme with these limits at their lower penalty."""
        if not len(self._side) + len(self._hard):
            return program
        penalty, cost, size = program.penalty.copy(), program.cost.copy(), program.layout.size
        penalty[self._side] = np.minimum(penalty[self._side], self._price_per_mwh * self._penalty)
        penalty[self._hard] = np.inf
        cost[0, size:] += self._price_per_mwh * (program.border[:size].T @ (np.zeros(size) + self._refund))
        return replace(program, penalty=penalty, cost=cost)


def _sides_of_limits(model: HorizonModel, variables: int) -> Ints:
    """[period, limit as in `Solver.catalogue`]: its place among the programme's sides, or −1."""
    network, layout = model.formulation.network, model.formulation.layout
    branches, ratings, rows = network.grid.branches, network.limit_rows[0], len(network.limit)
    magnitude = layout.index(np.arange(layout.blocks)[:, None], 2 * np.arange(len(network.grid.nodes)) + 1)
    flows = np.full((layout.blocks, 2 * len(branches)), -1)
    end = 2 * ratings.element + (ratings.i != branches.from_node[ratings.element])
    flows[:, end] = layout.unpack(np.arange(rows))[:, : len(end)]
    return np.hstack([rows + variables + magnitude, rows + magnitude, flows])
