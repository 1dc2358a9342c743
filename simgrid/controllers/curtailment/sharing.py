"""The rules by which operators share out curtailment: `pro_rata` and `lifo`."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simgrid._arrays import Floats
from simgrid.controllers.curtailment.common import MinEffect, follow_caps, under_the_curves
from simgrid.engine import Controller, Observation, Setpoints, Setup
from simgrid.errors import InputError, suggest
from simgrid.opf.curtailment.causes import Solved
from simgrid.opf.curtailment.contract import Decision, Search
from simgrid.opf.curtailment.control_space import ControlSpace
from simgrid.opf.curtailment.levels import Levels, Order
from simgrid.opf.curtailment.problem import Controls, Outcome, Task
from simgrid.opf.curtailment.sensitivity import MIN_EFFECT

_NO_LIMITS = np.zeros(0, np.int64)


@dataclass(kw_only=True)
class _InOrder(Controller):
    """Curtails just enough, in an order that a subclass lays down."""

    scope: Annotated[
        Literal["contributing", "all"],
        Field(description="only the plants with a real effect on a violated limit take part, or all"),
    ] = "contributing"
    min_effect: MinEffect = MIN_EFFECT

    only_on_violation = True
    remembers = ()

    def start(self, setup: Setup) -> None:
        """Lay out one control per plant."""
        if self.scope not in ("contributing", "all"):
            raise InputError(f"scope must be 'contributing' or 'all', not {self.scope!r}")
        place, self._base_mva = setup.grid.connections.renewables, setup.grid.base_mva
        count = len(place)
        self._controls = Controls(np.array(place), np.full(count, -1 + 0j), np.ones(count), np.zeros(count))
        self._levels: Levels | None = None
        self._least_cost, self._sorter = ControlSpace(), ControlSpace()

    def _set_order(self, order: Order, available_mw: Floats) -> None:
        """Fill `order.top` and `order.fall` for this interval."""
        raise NotImplementedError

    def control(self, observation: Observation) -> Setpoints | None:
        """Go down the order until all limits are kept. Where that can't be, the contract's steps decide."""
        if observation.state.within_limits:
            return None
        seen = under_the_curves(observation)
        in_feed_mw = seen.renewable_set_p_mw
        np.divide(in_feed_mw, self._base_mva, self._controls.upper_pu)
        task = Task(seen.solver, self._controls, seen.places_pu, seen.state.conductor_v_pu)
        if (levels := self._levels) is None:
            levels = self._levels = Levels(task, None if self.scope == "all" else self.min_effect)
        self._set_order(levels.order, observation.available_mw)
        outcome, x_pu, iterations = levels.solve(task)
        if outcome == Outcome.OPTIMAL and seen is observation:
            p_mw = in_feed_mw - x_pu * self._base_mva
            return Setpoints(renewable_p_mw=p_mw, solves=1, iterations=iterations, causes=levels.causes())

        decision = Decision(x_pu.copy(), _NO_LIMITS, 0.0, 0, False, levels)
        if outcome != Outcome.OPTIMAL:
            decision = Search(task, [levels, self._least_cost], [self._sorter], self.min_effect).decide()
        report = Setpoints(solves=1, iterations=iterations + decision.iterations, fallback=decision.fallback)
        if decision.x_pu is None:
            return report
        cut_pu, in_feed_pu = decision.x_pu, self._controls.upper_pu
        if len(decision.beyond_control):
            report.infeasible, report.beyond_control = True, decision.beyond_control
            report.relief_mw = decision.relief_pu * self._base_mva
        elif seen is not observation and not decision.fallback:
            cut_pu, in_feed_pu = follow_caps(levels, task, cut_pu, observation.places_pu)
        x_pu = cut_pu - (in_feed_pu - self._controls.upper_pu)
        report.renewable_p_mw = in_feed_mw - x_pu * self._base_mva
        if cut_pu.any():
            report.causes = Solved.after(task, x_pu).explain(cut_pu, decision, self.min_effect)
        return report


@dataclass(kw_only=True)
class ProRata(_InOrder):
    """Curtails the plants behind a violated limit by the same share, just enough to keep it."""

    basis: Annotated[
        Literal["available", "rated"],
        Field(description="the same share of what is available, or the same cap in shares of rated power"),
    ] = "available"

    independent_spans = True

    def start(self, setup: Setup) -> None:
        """Note the plants' ratings."""
        super().start(setup)
        if self.basis not in ("available", "rated"):
            raise InputError(f"basis must be 'available' or 'rated', not {self.basis!r}")
        self._rated_mw = rated_mw = setup.grid.renewables.rated_mw
        self._unrated = np.flatnonzero(~((rated_mw > 0) & (rated_mw < np.inf)))

    def _set_order(self, order: Order, available_mw: Floats) -> None:
        if self.basis == "available":
            np.divide(available_mw, self._base_mva, order.top)
        else:
            rated_mw = self._rated_mw
            if len(self._unrated):  # what such a plant offers stands for its rating
                rated_mw = rated_mw.copy()
                rated_mw[self._unrated] = np.maximum(available_mw[self._unrated], 1e-12)
            # The cap starts where it meets the first plant, which can be above 100 %.
            np.multiply(rated_mw, (available_mw / rated_mw).max(initial=0.0) / self._base_mva, order.top)
        order.fall[:] = order.top


@dataclass(kw_only=True)
class Lifo(_InOrder):
    """Last in, first out: curtails the newest plant behind a violated limit to zero before the next."""

    order: Annotated[
        tuple[str, ...],
        Field(description="plants' names from oldest to newest; any others are older, in the grid's order"),
    ] = ()

    independent_spans = True

    def start(self, setup: Setup) -> None:
        """Rank the plants. Those of one name keep the grid's order among themselves."""
        super().start(setup)
        names = setup.grid.renewables.name.tolist()
        known, place = set(names), {name: k for k, name in enumerate(self.order)}
        problems = [
            f"order: no plant has the name '{name}'.{suggest(name, known)}"
            for name in place
            if name not in known
        ]
        problems += [f"order: '{name}' is listed twice" for name, n in Counter(self.order).items() if n > 1]
        if problems:
            raise InputError(*problems)
        newest_first = np.argsort([place.get(name, -1) for name in names], kind="stable")[::-1]
        # Each plant goes from all to nothing in a stretch of 1 / count of the level.
        self._top_per_mw = (1 + np.argsort(newest_first)) / self._base_mva
        self._fall_per_mw = len(names) / self._base_mva

    def _set_order(self, order: Order, available_mw: Floats) -> None:
        np.multiply(available_mw, self._top_per_mw, order.top)
        np.multiply(available_mw, self._fall_per_mw, order.fall)
