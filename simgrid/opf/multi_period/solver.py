"""Solving horizons on one grid, one after another, with as much as possible kept between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Floats, Ints
from simgrid.grid.model import Grid
from simgrid.grid.topology import supply
from simgrid.opf.model.network import AcNetwork
from simgrid.opf.multi_period.beyond_control import BeyondControl
from simgrid.opf.multi_period.horizon import Horizon, HorizonModel
from simgrid.opf.multi_period.shifting import Memo, recall, remember
from simgrid.opf.multi_period.stores import StoreSchedule
from simgrid.optimize.interior_point.driver import InteriorPoint, Solution, Status
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Program
from simgrid.powerflow.solver import Solver

_ROUNDS = 3  # of fixing single directions, before all are fixed at once


class Softness(NamedTuple):
    """Makes the grid's limits soft, at an exact penalty."""

    price_per_mwh: float  # the size of the objective's ordinary prices
    factor: float  # how many times that price a limit's leniency costs
    present: Solver  # the power flow of the first period, to tell limits beyond control and their effects
    min_effect: float  # the share of a device's change that must reach such a limit for it to act


class Schedule(NamedTuple):
    """A horizon with its solution. The methods make sense only if that is optimal."""

    model: HorizonModel
    solution: Solution

    @property
    def x_mw(self) -> Floats:
        """All variables; those of devices are in MW, Mvar or MWh."""
        return self.solution.x * self.model.formulation.unit_mw

    @property
    def objective(self) -> float:
        """The horizon's cost, constant terms included."""
        return self.solution.objective + self.model.formulation.constant

    @property
    def generator_p_mw(self) -> Floats:
        """[period, generator]."""
        return self.model.p.values(self.model.formulation, self.solution)

    @property
    def generator_q_mvar(self) -> Floats:
        """[period, generator]."""
        return self.model.q.values(self.model.formulation, self.solution)

    @property
    def curtailed_mw(self) -> Floats:
        """[period, plant]."""
        curtailed_mw = self.model.formulation.values(self.solution, self.model.curtailed)
        return curtailed_mw.clip(0, self.model.horizon.available_mw)

    @property
    def renewable_q_mvar(self) -> Floats | None:
        """[period, plant], injected; None unless the horizon has `inverters`."""
        return self.model.inverters.q_mvar(self.x_mw) if self.model.inverters else None

    @property
    def stores(self) -> StoreSchedule:
        """The power and the energy of each slot."""
        return self.model.stores.schedule(self.x_mw)

    def memo(self) -> Memo:
        """What a later plan needs to start from this one."""
        return remember(self.model.formulation, self.solution, self.model.horizon.hours)


class MultiPeriodOpf:
    """Solves horizons by the interior-point method.

    An answer depends on the arguments of `solve` alone; what is kept between calls only saves work.
    """

    def __init__(self, grid: Grid, options: Options, coordinates: str = "polar") -> None:
        self._grid, self._options, self._coordinates = grid, options, coordinates
        self._network: tuple[bytes, AcNetwork] | None = None
        self._solver: tuple[Program, InteriorPoint] | None = None

    def solve(
        self,
        horizon: Horizon,
        softness: Softness | None = None,
        earlier: tuple[Memo, Ints] | None = None,
        binding_periods: int | None = None,
    ) -> Schedule:
        """The cheapest schedule of a horizon, or the reason why there is none.

        `earlier` is a plan to start from, and for each period the one of it that is most alike.
        No store charges and discharges at once in the first `binding_periods`, by default in any.
        """
        network, periods = self._network_for(horizon), binding_periods or len(horizon.hours)
        exports: Bools = horizon.surplus_mw > 0
        locked, guess, iterations = np.zeros(0, np.int64), None, 0
        beyond = None
        if softness:
            beyond = BeyondControl(self._grid, softness.present, softness.min_effect, softness.price_per_mwh)
        for rounds in range(_ROUNDS + 2):
            model = self._model(network, horizon, exports)
            program = self._program(model, softness)
            program.upper[locked] = 0.0
            if earlier and not rounds:
                guess = recall(model.formulation, program, *earlier, horizon.hours)
            solution = self._solver_for(program).solve(
                beyond.repriced(model, program) if beyond else program, guess
            )
            iterations += solution.iterations
            schedule = Schedule(model, solution._replace(iterations=iterations))
            if solution.status is not Status.OPTIMAL:
                break
            if beyond:
                schedule = self._repriced(schedule, program, beyond)
                solution, iterations = schedule.solution, schedule.solution.iterations
            wasteful = model.stores.against_the_flow(schedule.x_mw, periods, everywhere=rounds >= _ROUNDS)
            turned = self._turned(schedule, exports) & (rounds < _ROUNDS)
            if not model.formulation.processes.any(len(wasteful) or turned.any()):
                break
            locked, exports, guess = np.union1d(locked, wasteful), exports ^ turned, solution.guess
        return schedule

    def _model(self, network: AcNetwork, horizon: Horizon, exports: Bools) -> HorizonModel:
        """A process that has only a part of the horizon builds another; see `parts`."""
        return HorizonModel(network, horizon, exports)

    def _repriced(self, schedule: Schedule, program: Program, beyond: BeyondControl) -> Schedule:
        """Solve again for as long as limits turn out to be beyond control. A failure changes nothing."""
        model, iterations = schedule.model, schedule.solution.iterations
        for _ in range(_ROUNDS):
            if not beyond.finds_more(model, schedule.solution, schedule.generator_p_mw):
                break
            solution = self._solver_for(program).solve(beyond.repriced(model, program))
            iterations += solution.iterations
            if solution.status is not Status.OPTIMAL:
                break
            schedule = Schedule(model, solution)
        return Schedule(model, schedule.solution._replace(iterations=iterations))

    def _program(self, model: HorizonModel, softness: Softness | None) -> Program:
        if softness is None:
            return model.formulation.program()
        typical = softness.price_per_mwh * model.formulation.unit_mw * model.horizon.hours[0]
        return replace(model.formulation.program(softness.factor * typical), scale=1 / typical)

    def _turned(self, schedule: Schedule, exports: Bools) -> Bools:
        """The periods whose concave exchange was priced for the wrong direction."""
        horizon = schedule.model.horizon
        if horizon.import_per_mwh is None or horizon.export_per_mwh is None:
            return np.zeros_like(exports)
        import_mw = schedule.generator_p_mw[:, self._grid.generators.is_slack].sum(axis=1)
        wrong = np.where(exports, import_mw, -import_mw) > 1e-6 * schedule.model.formulation.unit_mw
        return wrong & (horizon.export_per_mwh > horizon.import_per_mwh)

    def _network_for(self, horizon: Horizon) -> AcNetwork:
        lost = np.hstack([horizon.lost_branches, horizon.lost_generators])
        if self._network is None or self._network[0] != lost.tobytes():
            numbers: dict[bytes, int] = {}
            state = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in lost])
            states = [
                supply(
                    self._grid.without(
                        np.flatnonzero(horizon.lost_branches[t]), np.flatnonzero(horizon.lost_generators[t])
                    )
                )
                for t in np.unique(state, return_index=True)[1]
            ]
            self._network = lost.tobytes(), AcNetwork(self._grid, self._coordinates, states, state)
        return self._network[1]

    def _solver_for(self, program: Program) -> InteriorPoint:
        kept = self._solver
        if not (kept and kept[0].layout is program.layout and _same(kept[0].border, program.border)):
            self._solver = kept = (
                program,
                InteriorPoint(program.layout, program.border, self._options, program.overlap),
            )
        return kept[1]


def _same(one: sparse.csc_array, other: sparse.csc_array) -> bool:
    parts = "shape", "indptr", "indices", "data"
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)
