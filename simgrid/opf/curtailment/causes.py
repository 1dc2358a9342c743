"""Putting curtailment down to the limits that caused it.

A cause is [limit, MW curtailed for it, MW that a unit more of its excess would save]. At an optimum, limit i
pays λ_i·(−∂c_i/∂x_j) for a unit of plant j's curtailment, and the plant's cut is split in that proportion.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.kernels.compiling import direct, kernel
from simgrid.opf.curtailment.contract import Decision
from simgrid.opf.curtailment.control_space import ControlSpace
from simgrid.opf.curtailment.problem import Task
from simgrid.opf.curtailment.sensitivity import MIN_EFFECT, effects, excess_at, is_real, list_limits
from simgrid.powerflow.solver import Solver

Causes = list[list[float]]
_TIGHT = 100.0  # in tolerances: a limit this close counts as just met, which is 0.001 pu or 1 % of a rating
_MOST_BLAMED = 256  # bounds the memory of the gradients


@direct
@kernel
def split_cuts(
    limit: Ints,
    multiplier: Floats,
    gradient: Floats,
    cut_pu: Floats,
    plants: int,
    unit_cost: float,
    base_mva: float,
    causes: Floats,
) -> int:
    """Fill `causes` from the rows of a solved problem, and return how many there are.

    `limit` is −1 after the last row, `gradient` is [row, control] in any unit, and the first controls curtail
    the `plants`. A multiplier times `unit_cost` is in pu.
    """
    count = 0
    for row in range(len(multiplier)):
        if limit[row] < 0:
            break
        if multiplier[row] > 0:
            causes[count, 0], causes[count, 1], causes[count, 2] = row, 0.0, multiplier[row]
            count += 1
    for j in range(plants):
        if cut_pu[j] > 0:
            total = 0.0
            for k in range(count):
                total += causes[k, 2] * (max(-gradient[int(causes[k, 0]), j], 0.0) + 1e-100)
            for k in range(count):
                paid = causes[k, 2] * (max(-gradient[int(causes[k, 0]), j], 0.0) + 1e-100)
                causes[k, 1] += cut_pu[j] * base_mva * (paid / total)
    for k in range(count):
        causes[k, 0] = limit[int(causes[k, 0])]
        causes[k, 2] *= unit_cost * base_mva
    return count


@direct
@kernel
def last_to_clear(before: Floats, after: Floats, tolerance: Floats) -> int:
    """Of the limits that a cut clears, the one that needs most of it; −1 if it clears none.

    Each excess is taken to fall in a straight line from `before` to `after`.
    """
    last, most = -1, 0.0
    for limit in range(len(before)):
        if before[limit] > tolerance[limit] >= after[limit]:
            needed = before[limit] / (before[limit] - after[limit])
            if needed > most:
                last, most = limit, needed
    return last


@direct
@kernel
def cut_of(in_feed_mw: Floats, cap_mw: Floats) -> float:
    """The power above the caps, summed over the plants."""
    cut_mw = 0.0
    for j in range(len(cap_mw)):
        cut_mw += max(in_feed_mw[j] - cap_mw[j], 0.0)
    return cut_mw


class ExplainingControlSpace(ControlSpace):
    """The control-space method, which has the gradients at hand to say why it curtails."""

    def _lay_out(self, task: Task) -> None:
        super()._lay_out(task)
        self._causes, grid = np.zeros((len(self.multiplier), 3)), task.solver.grid
        self._plants, self._base_mva = len(grid.renewables), float(grid.base_mva)

    def causes(self, x_pu: Floats) -> Causes:
        """The causes of the last solve's answer x."""
        count = split_cuts(
            self.limit, self.multiplier, self._sub.gradient, x_pu, self._plants, self._unit_cost,
            self._base_mva, self._causes,
        )  # fmt: skip
        return self._causes[:count].tolist()


class Solved(NamedTuple):
    """A state with a power flow, in which the causes of each plant's cut are looked for."""

    solver: Solver
    injection_pu: Complexes
    v_pu: Complexes

    @classmethod
    def after(cls, task: Task, x_pu: Floats) -> "Solved":
        """The state after a task's changes x."""
        return cls(task.solver, task.injection_at(x_pu), task.voltages_at(x_pu))

    def explain(self, cut_pu: Floats, decision: Decision, min_effect: float) -> Causes:
        """The causes of a decision: relief goes to the limits beyond control, the rest to those that bind."""
        if not cut_pu.any():
            return []
        causes, beyond = Causes(), decision.beyond_control
        if decision.relief_pu > 0 and len(beyond):
            helping_pu = cut_pu * self.helps(beyond, min_effect)
            relief_pu = helping_pu * min(1.0, decision.relief_pu / max(helping_pu.sum(), 1e-300))
            causes, cut_pu = self.by_effect(relief_pu, beyond, 0.0), cut_pu - relief_pu
        limits, price_pu = decision.priced_by.binding() if decision.priced_by else (beyond[:0], np.zeros(0))
        if (price_pu > 0).any():
            return causes + [cause for cause in self.by_multipliers(cut_pu, limits, price_pu) if cause[1]]
        return causes + self.by_effect(cut_pu, self.tight_limits())

    def tight_limits(self) -> Ints:
        """The limits that are violated or just met."""
        tolerance = list_limits(self.solver).tolerance
        return np.flatnonzero(excess_at(self.solver, self.v_pu) > -_TIGHT * tolerance)

    def helps(self, limits: Ints, min_effect: float) -> Bools:
        """Per plant, whether curtailing it has a real effect on any of these limits."""
        return np.asarray(is_real(self._effects(self._worst(limits)), min_effect).any(axis=0))

    def by_multipliers(self, cut_pu: Floats, limits: Ints, price_pu: Floats) -> Causes:
        """The causes of each plant's cut, from the multipliers of the limits that bind here."""
        solver, causes = self.solver, np.empty((len(limits), 3))
        place = solver.grid.connections.renewables
        gradient = -solver.gradients(self.injection_pu[None], self.v_pu[None], 0, limits, place).real
        arrays = np.array(limits, np.int64), np.array(price_pu), gradient, np.array(cut_pu)
        return list(
            causes[: split_cuts(*arrays, len(place), 1.0, float(solver.grid.base_mva), causes)].tolist()
        )

    def by_effect(self, cut_pu: Floats, limits: Ints, saving_mw: float = np.nan) -> Causes:
        """The causes where there are no multipliers, among these limits.

        A plant's cut goes to the worst limit on which it has a real effect, or else to the one on which it
        has most. If it helps none, no limit is blamed.
        """
        if not len(limits) or not cut_pu.any():
            return []
        effect = self._effects(limits := self._worst(limits))
        real = is_real(effect, MIN_EFFECT)
        blamed = np.where(real.any(axis=0), real.argmax(axis=0), effect.argmax(axis=0))
        cut_mw = np.bincount(blamed, cut_pu * is_real(effect, 0.0).any(axis=0)) * self.solver.grid.base_mva
        return [[int(limits[k]), float(cut_mw[k]), saving_mw] for k in np.flatnonzero(cut_mw > 0)]

    def _worst(self, limits: Ints) -> Ints:
        """The limits by their excess, counted in tolerances, the worst first."""
        severity = (excess_at(self.solver, self.v_pu) / list_limits(self.solver).tolerance)[limits]
        return limits[np.argsort(-severity, kind="stable")[:_MOST_BLAMED]]

    def _effects(self, limits: Ints) -> Floats:
        """[limit, plant]: the effect of curtailing."""
        place = self.solver.grid.connections.renewables
        return effects(*self, limits, place, np.full(len(place), -1))
