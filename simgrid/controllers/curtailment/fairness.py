"""Moving `dca`'s least curtailment to other plants: towards equal shares, and within a yearly cap."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from simgrid._arrays import Floats
from simgrid.engine import Observation, Setup
from simgrid.opf.curtailment.causes import Causes, ExplainingControlSpace, Solved
from simgrid.opf.curtailment.contract import Decision
from simgrid.opf.curtailment.levels import Levels
from simgrid.opf.curtailment.problem import Outcome, Task
from simgrid.opf.curtailment.sensitivity import excess_at, list_limits

_FORECAST_EVERY_H = 7 * 24  # how often the rest of the year is forecast anew
# Where the caps can't all hold, a MW of a plant at its cap costs this many of the others'.
_SPENT_WEIGHT = 20.0


class YearlyCap:
    """What each plant may still lose in the local calendar year, or in the part of it that the run covers.

    That is a share of its available energy so far and as forecast, less what it has lost. Sums are of MW over
    intervals.
    """

    REMEMBERS = ("offered_mw", "expected_mw", "lost_mw", "year_end", "forecast_due")

    def __init__(self, setup: Setup, percent: float) -> None:
        self._time, self._share = setup.time, percent / 100
        self.offered_mw, self.expected_mw, self.lost_mw = np.zeros((3, len(setup.grid.renewables)))
        self.year_end = self.forecast_due = 0

    def observe(self, observation: Observation) -> None:
        """Take in an interval. This has to be called in every one."""
        now = observation.interval
        if now >= self.year_end:
            zone = ZoneInfo(str(self._time.zone))
            new_year = datetime(observation.time.astimezone(zone).year + 1, 1, 1, tzinfo=zone)
            self.year_end = now + int(
                np.ceil((new_year - observation.time).total_seconds() / self._time.step_s)
            )
            self.offered_mw[:], self.lost_mw[:], self.forecast_due = 0.0, 0.0, now
        if now >= self.forecast_due:
            self.expected_mw[:] = (
                self.offered_mw + observation.forecast(self.year_end - now).summed_available_mw
            )
            self.forecast_due = now + max(1, round(_FORECAST_EVERY_H / self._time.step_h))
        self.offered_mw += observation.available_mw

    @property
    def left_mw(self) -> Floats:
        """Per plant, the most that it may be curtailed in this interval."""
        return (self._share * self.expected_mw - self.lost_mw).clip(0)


class Redistribution:
    """Chooses the plants again, once a least-cost decision has shown which limits can be met."""

    def __init__(self, fairness: float, min_effect: float) -> None:
        self._fairness, self._min_effect = fairness, min_effect
        self._levels: Levels | None = None
        self._method = ExplainingControlSpace()

    def revise(
        self, task: Task, decision: Decision, available_pu: Floats, left_pu: Floats | None
    ) -> tuple[Decision, Causes | None]:
        """A decision that meets the same limits, and its causes; or the old one, and None.

        Every contributing plant first bears `fairness` times its equal share, and the rest is found at least
        cost. No plant loses more than `left_pu`, unless a limit that can be met needs it.
        """
        assert decision.x_pu is not None
        count, upper_pu, beyond = len(available_pu), task.controls.upper_pu, decision.beyond_control
        cut_pu, most_pu = decision.x_pu[:count], upper_pu.copy()
        if left_pu is not None:
            most_pu[:count] = np.minimum(most_pu[:count], left_pu)
        if not cut_pu.any() or (not self._fairness and (cut_pu <= most_pu[:count]).all()):
            return decision, None
        decided, limits = Solved.after(task, decision.x_pu), list_limits(task.solver)
        excess = excess_at(task.solver, decided.v_pu)
        allowance = np.minimum(2 * excess, (excess + limits.tolerance) / 2).clip(0)
        allowance[beyond] = np.inf
        task = task._replace(allowance=allowance)

        # What relieves a limit beyond control stays where it is, since only those devices have an effect.
        floor_pu, relief_pu = np.zeros(len(upper_pu)), decision.relief_pu
        if relief_pu > 0:
            floor_pu[:count] = cut_pu * decided.helps(beyond, self._min_effect)
            floor_pu[count:] = decision.x_pu[count:]
            relief_pu = max(relief_pu - (floor_pu - most_pu).clip(0).sum(), 0.0)
            floor_pu = np.minimum(floor_pu, most_pu)
        causes = decided.by_effect(floor_pu[:count], beyond, 0.0)
        if self._fairness:
            others_pu = np.r_[floor_pu[:count], decision.x_pu[count:]]
            share_pu, shared = self._equal_shares(task.beyond(others_pu, upper_pu - others_pu), available_pu)
            taken_pu = np.minimum(self._fairness * share_pu, most_pu[:count] - floor_pu[:count])
            floor_pu[:count] += taken_pu
            taken = taken_pu.sum() / max(share_pu.sum(), 1e-300)
            causes += [[limit, taken * cut_mw, taken * saving_mw] for limit, cut_mw, saving_mw in shared]
        else:
            taken = 0.0

        outcome, x_pu, iterations = self._method.solve(task.beyond(floor_pu, most_pu - floor_pu))
        if outcome != Outcome.OPTIMAL and (most_pu < upper_pu).any():
            weight = task.controls.weight * np.where(most_pu < upper_pu, _SPENT_WEIGHT, 1.0)
            task = task._replace(controls=task.controls._replace(weight=weight))
            outcome, x_pu, more = self._method.solve(task.beyond(floor_pu, upper_pu - floor_pu))
            iterations, taken = iterations + more, np.nan  # its multipliers aren't in MW
        decision = decision._replace(iterations=decision.iterations + iterations)
        if outcome != Outcome.OPTIMAL:
            return decision._replace(fallback=True), None
        causes += [[limit, mw, (1 - taken) * saving_mw] for limit, mw, saving_mw in self._method.causes(x_pu)]
        x_pu = floor_pu + x_pu
        if len(beyond):
            beyond = beyond[(excess_at(task.solver, task.voltages_at(x_pu)) > limits.tolerance)[beyond]]
        return decision._replace(x_pu=x_pu, beyond_control=beyond, relief_pu=relief_pu), causes

    def _equal_shares(self, task: Task, available_pu: Floats) -> tuple[Floats, Causes]:
        """What `pro_rata` would cut, and why; nothing where no equal share meets the limits."""
        levels = self._levels = self._levels or Levels(task, self._min_effect)
        levels.order.top[:] = levels.order.fall[:] = available_pu
        outcome, x_pu, _ = levels.solve(task)
        return x_pu[: len(available_pu)] * (outcome == Outcome.OPTIMAL), levels.causes()
