"""How a grid answers the injections of a horizon's periods: power flows and their derivatives."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.model import Grid
from simgrid.opf.curtailment.sensitivity import slopes
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.powerflow.block import LANES
from simgrid.powerflow.network import scheduled_generation
from simgrid.powerflow.solver import Solver

_KEPT_SOLVERS = 16  # of switching states that lie ahead
_SLACK_TOLERANCE_MW = 1e-6  # a limit on a slack's power holds to a watt


class States(NamedTuple):
    """The solved periods. A period without a power flow has NaN."""

    injection_pu: Complexes  # [period, place]
    v_pu: Complexes  # [period, conductor]
    excess: Floats  # [period, limit]
    slack_pu: Floats  # [period, slack]: active power into the grid


class Response:
    """The power flow of one grid in the switching state of each period.

    Limits are numbered as in `Solver.catalogue`. Where slacks have limits on their power, the upper limit of
    each slack follows, and then the lower.
    """

    def __init__(self, grid: Grid, like: Solver) -> None:
        """`grid` has no outage. `like` is a solver of it in any switching state."""
        self.grid, self.catalogue, self.slack_count = grid, like.catalogue, len(like.slack_nodes)
        units = grid.generators.take(grid.generators.is_slack & grid.generators.in_service)
        slack = np.searchsorted(like.slack_nodes, units.node)
        self.slack_range_pu = np.array(
            [
                np.bincount(slack, mw / grid.base_mva, self.slack_count)
                for mw in (units.p_max_mw, units.p_min_mw)
            ]
        )
        self.limits_slacks = bool(np.isfinite(self.slack_range_pu).any())
        self.tolerance = np.append(
            self.catalogue.tolerance,
            [_SLACK_TOLERANCE_MW / grid.base_mva] * (2 * self.slack_count * self.limits_slacks),
        )
        self.is_rating = np.append(self.catalogue.branch >= 0, np.zeros(2 * self.slack_count, bool))
        self._slack_nodes, self._has_schedules = like.slack_nodes, not grid.generators.is_slack.all()
        self._ahead: dict[tuple[Solver, bytes], Solver] = {}

    def open(self, horizon: Horizon, present: Solver) -> Complexes:
        """Take on a horizon whose first period `present` solves, with its taps and curves.

        Returns the injections [period, place] with generators on schedule, stores idle and nothing curtailed.
        """
        self._present, self._state = present, np.zeros(len(horizon.hours), np.int64)
        self._solvers = [present]
        if np.count_nonzero(horizon.lost_branches) or np.count_nonzero(horizon.lost_generators):
            lost = np.hstack([horizon.lost_branches, horizon.lost_generators])
            states, self._state = np.unique(lost, axis=0, return_inverse=True)
            self._solvers = [self._solver_without(state) for state in states]
        self.supplies_all = not any(np.count_nonzero(solver.dead) for solver in self._solvers)
        units, injection_mva = self.grid.generators, horizon.injection_mva
        if self._has_schedules:
            gives_p, gives_q = scheduled_generation(self.grid)
            scheduled_mva = gives_p * horizon.scheduled_mw + 1j * gives_q * units.q_mvar
            injection_mva = injection_mva.copy()
            np.add.at(injection_mva.T, units.wired, (scheduled_mva * ~horizon.lost_generators).T)
        return injection_mva * (1 / self.grid.base_mva)

    def _solver_without(self, lost: np.ndarray) -> Solver:
        """The present solver with these branches, then generators, out of service."""
        present, key = self._present, (self._present, lost.tobytes())
        if key not in self._ahead:
            if len(self._ahead) == _KEPT_SOLVERS:
                self._ahead.clear()
            branches, units = np.split(lost, [len(self.grid.branches)])
            grid = replace(
                present.grid,
                branches=present.grid.branches.changed(in_service=self.grid.branches.in_service & ~branches),
                generators=present.grid.generators.changed(
                    in_service=self.grid.generators.in_service & ~units
                ),
            )
            self._ahead[key] = Solver(grid, present.enforce_q_limits, present, present.curves)
        return self._ahead[key]

    def supplied(self, period: Ints, place: Ints) -> Bools:
        """Whether these places have a supply in these periods."""
        dead = np.array([solver.dead for solver in self._solvers])
        return ~dead[self._state[period], self.grid.connections.node[place]]

    def _by_solver(self, period: Ints) -> Iterator[tuple[Solver, np.ndarray]]:
        """Each switching state's solver, with the entries of `period` that it solves."""
        for number, solver in enumerate(self._solvers):
            yield solver, np.flatnonzero(self._state[period] == number)

    def solve(self, injection_pu: Complexes) -> States:
        """The power flow of every period."""
        if len(self._solvers) == 1:
            v_pu, excess, slack_pu = self._solvers[0].solve_many(injection_pu)
        else:
            groups = list(self._by_solver(np.arange(len(injection_pu))))
            back = np.argsort(np.concatenate([rows for _, rows in groups]))
            parts = zip(*(solver.solve_many(injection_pu[rows]) for solver, rows in groups), strict=True)
            v_pu, excess, slack_pu = (np.concatenate(part)[back] for part in parts)
        if self.limits_slacks:
            excess = np.hstack([excess, slack_pu - self.slack_range_pu[0], self.slack_range_pu[1] - slack_pu])
        return States(injection_pu, v_pu, excess, slack_pu)

    def gradients(self, states: States, period: Ints, limit: Ints, places: Ints) -> Complexes:
        """[pair, place]: ∂/∂P + j·∂/∂Q of the excess of each pair of period and limit, sorted by period.

        The numbers after the catalogue's give the slacks' powers, whether or not those have limits.
        """
        if self.limits_slacks:
            is_lower = limit >= len(self.catalogue) + self.slack_count
            limit = limit - self.slack_count * is_lower
        if len(self._solvers) == 1:
            gradients = self._solvers[0].gradients(states.injection_pu, states.v_pu, period, limit, places)
        else:
            gradients = np.empty((len(period), len(places)), complex)
            for solver, k in self._by_solver(period):
                gradients[k] = solver.gradients(states.injection_pu, states.v_pu, period[k], limit[k], places)
        if self.limits_slacks:
            gradients[is_lower] *= -1
        return gradients

    def derivatives(self, states: States, keys: Ints, places: Ints) -> tuple[Complexes, Complexes]:
        """The `gradients` of each period's slacks, and those of the limits with these keys.

        A key is period · (number of limits) + limit. Each period costs one factorisation for both.
        """
        slacks = len(states.v_pu) * self.slack_count
        period, limit = np.divmod(np.arange(slacks), self.slack_count)
        limit += len(self.catalogue)
        if not len(keys):
            gradients = self.gradients(states, period, limit, places)
            return gradients, gradients[:0]
        period, limit = np.concatenate([(period, limit), np.divmod(keys, len(self.tolerance))], axis=1)
        order, gradients = period.argsort(kind="stable"), np.empty((len(period), len(places)), complex)
        gradients[order] = self.gradients(states, period[order], limit[order], places)
        return gradients[:slacks], gradients[slacks:]

    def power_pu(self, states: States, period: Ints, limit: Ints) -> Floats:
        """Per pair, the power at the element itself that moves the excess by one.

        A gradient times this is the share of a device's change that reaches the element, as `dca` counts it.
        """
        power_pu, is_listed, none = np.ones(len(limit)), limit < len(self.catalogue), np.zeros(0, np.int64)
        for t in np.unique(period[is_listed]):
            k, state = is_listed & (period == t), (states.injection_pu[t], states.v_pu[t])
            found = slopes(self._solvers[self._state[t]], *state, limit[k], none, np.zeros(0, complex))
            power_pu[k] = found.power_pu
        return power_pu

    def generator_p_mw(self, horizon: Horizon, states: States) -> Floats:
        """[period, generator]: the schedule, and each slack node's power shared among its units."""
        units = self.grid.generators
        on = units.in_service & ~horizon.lost_generators
        p_mw = horizon.scheduled_mw * on * ~units.is_slack
        for slack, node in enumerate(self._slack_nodes):
            sharing = on & units.is_slack & (units.node == node)
            each_mw = self.grid.base_mva * states.slack_pu[:, slack] / sharing.sum(axis=1).clip(1)
            p_mw += sharing * each_mw[:, None]
        return p_mw

    def voltage_table(self, states: States) -> pd.DataFrame:
        """|v| in pu, with a column per bus, or on an unbalanced grid per "bus.phase"; NaN where dead."""
        buses, gauges = self.grid.buses, self._present.gauges
        bus, voltage = gauges.voltages_of(buses.node)
        solvers = (self._solvers[state] for state in self._state)
        vm_pu = [solver.measure(v).vm_pu[voltage] for solver, v in zip(solvers, states.v_pu, strict=True)]
        by_phase = [
            f"{name}.{phase}"
            for name, phase in zip(buses.id[bus], gauges.voltage_phase[voltage], strict=True)
        ]
        return pd.DataFrame(np.array(vm_pu), columns=by_phase if self.grid.phases else buses.labels())

    def violations(self, states: States) -> pd.DataFrame:
        """A row for each period and violated limit. A branch's more loaded end stands for both."""
        catalogue, base_mva, count = self.catalogue, self.grid.base_mva, self.slack_count
        kind = np.array(
            [kind.rsplit("_", 1)[0] for kind in catalogue.kind] + ["p_max"] * count + ["p_min"] * count
        )
        unit = np.r_[np.where(np.char.endswith(catalogue.kind, "_pu"), "pu", "%"), ["MW"] * 2 * count]
        element = np.r_[catalogue.element, np.tile(np.array(self.grid.node_names)[self._slack_nodes], 2)]
        bound = np.r_[catalogue.bound, base_mva * self.slack_range_pu.ravel()]
        scale = np.r_[catalogue.scale, np.repeat([base_mva, -base_mva], count)]
        period, k = np.nonzero(states.excess > self.tolerance)
        beyond = scale[k] * states.excess[period, k]
        columns = {
            "period": period,
            "kind": kind[k],
            "element": element[k],
            "unit": unit[k],
            "limit": bound[k],
        }
        table = pd.DataFrame(columns | {"value": bound[k] + beyond, "excess": abs(beyond)})
        worst = table.sort_values("excess", ascending=False).drop_duplicates(["period", "kind", "element"])
        return worst.sort_index(ignore_index=True)


class LossCurvature:
    """|∂²(losses) / ∂Pᵢ∂Pⱼ| between places at no load, in pu. It is about twice their shared resistance."""

    _STEP_PU = 1e-5  # of the finite difference; the losses are all but quadratic, so its size hardly matters

    def __init__(self, solver: Solver) -> None:
        self._solver, self._places = solver, np.arange(len(solver.grid.connections) - 1)
        self._at_rest = self._slopes(self._places[:1], 0.0)
        self._row = np.full(len(self._places), -1)  # per place, its row in the table, once it has one
        self._table = np.zeros((0, len(self._places)), np.float32)

    def between(self, places: Ints) -> Floats:
        """[place, place] for sorted places. Each place's row is found when it is first needed."""
        if len(new := places[self._row[places] < 0]):
            slopes = np.concatenate(
                [self._slopes(new[new // LANES == block], self._STEP_PU) for block in np.unique(new // LANES)]
            )
            rows = np.nan_to_num(abs(slopes - self._at_rest) / self._STEP_PU)
            self._row[new] = len(self._table) + np.arange(len(new))
            self._table = np.concatenate([self._table, rows], dtype=np.float32)
        return self._table[self._row[places]].take(places, axis=1).astype(float)

    def _slopes(self, places: Ints, p_pu: float) -> Floats:
        """[given place, any place]: the slope of all slacks' power, with `p_pu` fed in at the first alone.

        The places lie in one block of `LANES`. That is solved whole, so that a place's slopes don't depend
        on which others are asked for.
        """
        solver, first, count = self._solver, places[0] // LANES * LANES, len(self._solver.slack_nodes)
        block = self._places[first : first + LANES]
        injection_pu = np.zeros((len(block), len(self._places) + 1), complex)
        injection_pu[block - first, block] = p_pu
        slacks = np.tile(len(solver.catalogue) + np.arange(count), len(places))
        v_pu = solver.solve_many(injection_pu)[0]
        slopes = solver.gradients(injection_pu, v_pu, (places - first).repeat(count), slacks, self._places)
        return slopes.real.reshape(len(places), count, -1).sum(axis=1)
