"""The physics of stationary batteries."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats
from simgrid.grid.model import Storage
from simgrid.kernels.compiling import kernel
from simgrid.scenario.model import Restriction


class BatteryState(NamedTuple):
    """The batteries at the start of an interval. Their fixed data are in `Setup.batteries`."""

    energy_mwh: Floats
    lowest_mw: Floats  # the power that is possible in this interval; charging is positive
    highest_mw: Floats
    max_q_mvar: Floats


class Batteries:
    """Steps the stored energy through a span of intervals."""

    def __init__(self, table: Storage, restrictions: tuple[Restriction, ...], step_h: float) -> None:
        self.table, self._restrictions = table, restrictions
        self.state = BatteryState(table.initial_mwh.copy(), *np.zeros((3, len(table))))
        self._fixed = np.array(
            [
                (1 - table.self_discharge_per_h) ** step_h,
                table.min_mwh,
                table.capacity_mwh,
                table.charge_efficiency * step_h,
                step_h / table.discharge_efficiency,
            ]
        )

    def open(self, first: int, last: int, dead: Bools) -> None:
        """Set the ratings of each interval of the span, and clear its traces."""
        table = self.table
        ratings = (
            np.array([table.max_charge_mw, table.max_discharge_mw, table.max_q_mvar]) * ~dead[table.node]
        )
        self._ratings = np.tile(ratings, (last - first, 1, 1))
        for rule in self._restrictions:
            rows = slice(max(rule.first - first, 0), max(rule.last - first, 0))
            for which in np.flatnonzero([rule.no_charge, rule.no_discharge, rule.no_reactive]):
                self._ratings[rows, which, rule.batteries] = 0.0
        self.p_mw, self.q_mvar, self.energy_mwh = np.zeros((3, last - first, len(table)))

    def begin(self, row: int) -> None:
        _find_range(self._fixed, self._ratings[row], *self.state)

    def finish(self, row: int) -> None:
        _store(self._fixed, self.p_mw[row], self.state.energy_mwh)
        self.energy_mwh[row] = self.state.energy_mwh


@kernel
def _find_range(
    fixed: Floats, ratings: Floats, energy_mwh: Floats, lowest_mw: Floats, highest_mw: Floats, q_mvar: Floats
) -> None:
    """The power that keeps both the ratings and min ≤ E ≤ capacity."""
    for k in range(len(energy_mwh)):
        kept, min_mwh, capacity_mwh, stored_per_mw, taken_per_mw = fixed[:, k]
        left_mwh = kept * energy_mwh[k]
        highest_mw[k] = max(0.0, min(ratings[0, k], (capacity_mwh - left_mwh) / stored_per_mw))
        lowest_mw[k] = -max(0.0, min(ratings[1, k], (left_mwh - min_mwh) / taken_per_mw))
        q_mvar[k] = ratings[2, k]


@kernel
def _store(fixed: Floats, p_mw: Floats, energy_mwh: Floats) -> None:
    """E ← (1 − self-discharge)^Δt·E + Δt·(η_charge·p⁺ − p⁻ / η_discharge)."""
    for k in range(len(energy_mwh)):
        kept, _, _, stored_per_mw, taken_per_mw = fixed[:, k]
        energy_mwh[k] = kept * energy_mwh[k] + p_mw[k] * (stored_per_mw if p_mw[k] > 0 else taken_per_mw)
