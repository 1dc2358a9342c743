"""The least-curtailment problem of one interval, by the interior-point method."""

from dataclasses import replace

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.grid.admittance import branch_admittances, bus_admittance
from simgrid.grid.model import Grid
from simgrid.grid.topology import supply
from simgrid.opf.curtailment.problem import Controls, Correction, Outcome, Task
from simgrid.opf.curtailment.sensitivity import Kind, excess_at, list_limits
from simgrid.opf.model.formulation import Formulation
from simgrid.opf.model.generators import Outputs, add_outputs
from simgrid.opf.model.network import AcNetwork, Extras
from simgrid.optimize.interior_point.driver import InteriorPoint, Solution, Status
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Program
from simgrid.powerflow.network import PV
from simgrid.powerflow.solver import Solver

_OPTIONS = Options(tolerance=1e-6, max_iterations=300)
_WIDE_BAND_PU = 0.1
_SWITCHING_ROUNDS = 8  # of finding which generators are at a reactive limit; most solves need one or two
_VOLTAGE_LET_GO_PU = 1e-8  # a generator further than this from its setpoint is at a reactive limit


def pose_power_flow(
    grid: Grid, coordinates: str, injection_mva: Complexes, scheduled: bool
) -> tuple[Formulation, Outputs, Outputs]:
    """Slacks and regulating generators hold their voltage with unlimited power.

    Scheduled outputs are added if `scheduled`; otherwise they are part of the injection.
    """
    generators = grid.generators
    holds = supply(grid).generator & (generators.regulates | generators.is_slack)
    held_pu = np.full(len(grid.nodes), np.nan)
    for which in (holds, holds & generators.is_slack):
        held_pu[generators.node[which]] = generators.vm_set_pu[which]
    network = AcNetwork(grid, coordinates, extras=Extras(held_pu=held_pu))
    formulation, outputs = Formulation(network, injection_mva), []
    for quantity, free, setpoint in (
        ("p", generators.is_slack, generators.p_mw),
        ("q", holds, generators.q_mvar),
    ):
        reach = np.where(free, np.inf, 0.0)
        bounds = scheduled * setpoint - reach, scheduled * setpoint + reach
        outputs.append(output := add_outputs(formulation, quantity, bounds, network.generator_on))
        formulation.inject(output.variables, 0, generators.node, int(quantity == "p"), int(quantity == "q"))
    return formulation, outputs[0], outputs[1]


class CurtailmentOpf:
    """Built once for one switching state and its controls. An answer depends on its task alone."""

    def __init__(self, solver: Solver, controls: Controls) -> None:
        grid, self._limits = solver.grid, list_limits(solver)
        no_injection = np.zeros(len(grid.nodes), complex)
        formulation, _, reactive = pose_power_flow(grid, "polar", no_injection, scheduled=False)
        self._network = network = formulation.network
        self._to_unit = grid.base_mva / network.unit_mw
        self._x = formulation.add(np.zeros(len(controls.node)), 0.0)
        node = grid.connections.node[controls.node]
        formulation.inject(self._x, 0, node, controls.direction.real, controls.direction.imag)
        program = formulation.program()
        self._program = replace(program, y_start=0 * program.y_start)
        self._solver = InteriorPoint(program.layout, program.border, _OPTIONS)
        self._side = self._sides_of_limits()
        self._multiplier = np.zeros(len(self._side))

        # The nodes whose generators have a reactive limit, and the variables of those generators.
        self._limited = np.flatnonzero(
            (solver.network.kind == PV) & np.isfinite(solver.network.q_range_pu).any(axis=1)
        )
        self._admittance = bus_admittance(grid, branch_admittances(grid.branches, network.fed.branch))[
            self._limited
        ]
        at_node, q = grid.generators.node[reactive.owner], reactive.variables[0]
        self._q = [q[(at_node == node) & (program.upper[q] > program.lower[q])] for node in self._limited]

    def _sides_of_limits(self) -> Ints:
        """Per limit, its place among the programme's sides; −1 for a branch that is unrated or dead."""
        limits, program, rows = self._limits, self._program, self._network.limit_rows[0]
        row_of_end = np.full((len(self._network.grid.branches), 2), -1)
        is_to_end = rows.i != self._network.grid.branches.from_node[rows.element]
        row_of_end[rows.element, is_to_end.astype(int)] = np.arange(len(rows.element))
        is_upper, rated = limits.kind == Kind.UPPER_VOLTAGE, limits.kind == Kind.RATING
        side = len(program.limit) + is_upper * len(program.lower) + 2 * limits.element + 1
        side[rated] = row_of_end[limits.element[rated], limits.end[rated]]
        return side

    def solve(self, task: Task) -> Correction:
        """A local optimum that the power flow confirms, or a failure.

        The programme can't choose between holding a voltage and holding a reactive limit. So it is posed
        with each generator as the last power flow left it, until the power flow at its answer agrees.
        A generator that keeps changing sides is at the corner: it holds its voltage within its range.
        """
        v_pu = task.v_pu if task.start_pu is None else task.voltages_at(task.start_pu)
        at_limit = self._at_limit(task, v_pu, task.start_pu)
        switches = np.zeros(len(self._limited), int)
        best, iterations = Correction(Outcome.FAILED, task.controls.upper_pu, 0), 0
        is_feasible = task.start_pu is not None and self._keeps_hard_limits(
            task, v_pu
        )  # so a stall is no end
        for _ in range(_SWITCHING_ROUNDS):
            solution = self._solver.solve(
                self._posed(task, v_pu, at_limit, switches >= 2), restore=is_feasible
            )
            iterations += solution.iterations
            if solution.status is not Status.OPTIMAL:
                break
            x_pu = np.clip(solution.x[self._x] / self._to_unit, 0.0, task.controls.upper_pu)
            v_pu, weight = task.voltages_at(x_pu), task.controls.weight
            is_better = best.outcome == Outcome.FAILED or weight @ x_pu < weight @ best.x_pu
            if is_better and self._keeps_hard_limits(task, v_pu):
                best = Correction(Outcome.OPTIMAL, x_pu, 0)
                if task.price is None:
                    self._note_multipliers(solution)
            now_at_limit = self._at_limit(task, v_pu, x_pu)
            switched = (now_at_limit != at_limit) & (switches < 2)
            if not switched.any():
                break
            switches += switched
            at_limit = now_at_limit * (switches < 2)
        return best._replace(iterations=iterations)

    def binding(self) -> tuple[Ints, Floats]:
        """The limits that bound in the last solve, and what a unit more of each would save of Σ weight·x."""
        limits = np.flatnonzero(self._multiplier)
        return limits, self._multiplier[limits]

    def _note_multipliers(self, solution: Solution) -> None:
        """A limit binds if its multiplier outweighs its room. A held voltage is no limit of the task."""
        z, network, limits = solution.z[self._side], self._network, self._limits
        binds = (self._side >= 0) & (z * solution.scale > solution.room[self._side])
        self._multiplier = np.where(binds, z, 0.0)
        rated, by_current = limits.kind == Kind.RATING, network.grid.branches.rates_current
        near = network.limit_rows[0].i[self._side[binds & rated]]
        vm_pu = np.where(by_current[limits.element[binds & rated]], solution.x[2 * near + 1], 1.0)
        self._multiplier[binds & rated] *= vm_pu**2  # a current's row is ½|v|²(loading² − 1)

    def _at_limit(self, task: Task, v_pu: Complexes, x_pu: Floats | None) -> Ints:
        """Per node with reactive limits, in the state `v_pu` at x: +1 at the upper, −1 at the lower, or 0."""
        if not len(self._limited):
            return self._limited
        nodes, v_pu = self._limited, np.nan_to_num(v_pu)
        injection_pu = task.injection_pu if x_pu is None else task.injection_at(x_pu)
        injection_pu = task.solver.grid.connections.by_node(injection_pu)
        q_pu = (v_pu[nodes] * (self._admittance @ v_pu).conj() - injection_pu[nodes]).imag
        to_lower, to_upper = abs(task.solver.network.q_range_pu[nodes].T - q_pu)
        has_let_go = (
            abs(abs(v_pu[nodes]) - self._network.vm_max_pu[nodes]) > _VOLTAGE_LET_GO_PU
        ) & v_pu.any()
        return np.where(to_upper < to_lower, 1, -1) * has_let_go

    def _keeps_hard_limits(self, task: Task, v_pu: Complexes) -> bool:
        """Whether there is a power flow, in which every hard limit counts as kept."""
        accepted = np.maximum(self._limits.tolerance, 0.0 if task.allowance is None else task.allowance)
        if task.price is not None:
            accepted[task.price < np.inf] = np.inf
        return bool((excess_at(task.solver, v_pu) <= accepted).all())

    def _posed(self, task: Task, v_pu: Complexes, at_limit: Ints, at_corner: np.ndarray) -> Program:
        """The task's programme, starting from the state `v_pu`."""
        network = self._network
        program = network.loaded(self._program, task.injection_pu * network.grid.base_mva)
        lower, upper, x_start = program.lower.copy(), program.upper.copy(), program.x_start.copy()
        upper[self._x] = self._to_unit * task.controls.upper_pu
        if task.start_pu is not None:
            x_start[self._x] = self._to_unit * task.start_pu
        known = np.flatnonzero(np.isfinite(v_pu) & network.fed.node)
        turned = v_pu[known] * np.exp(-1j * network.frame_rad[known])
        x_start[2 * known], x_start[2 * known + 1] = np.angle(turned), abs(turned)
        cost = program.cost.copy()
        cost[0, self._x] = task.controls.weight / self._to_unit

        for k in np.flatnonzero(at_corner | (at_limit != 0)):
            node, q = self._limited[k], self._q[k]
            q_range = self._to_unit * task.solver.network.q_range_pu[node] / len(q)
            lower[q], upper[q] = q_range if at_corner[k] else [q_range[int(at_limit[k] > 0)]] * 2
            if not at_corner[k]:
                band = network.grid.nodes.vm_min_pu[node], network.grid.nodes.vm_max_pu[node]
                lower[2 * node + 1], upper[2 * node + 1] = band
        program = replace(program, lower=lower, upper=upper, cost=cost, x_start=x_start)
        return self._with_limits_of(task, program)

    def _with_limits_of(self, task: Task, program: Program) -> Program:
        """Apply the task's allowances and prices. Limits on angles, which a run doesn't check, go."""
        rows, count, limits = len(program.limit), len(program.lower), self._limits
        bound = np.concatenate([program.limit, -program.lower, program.upper])
        bound[len(self._network.limit_rows[0].element) : rows] = np.inf
        rated, penalty = limits.kind == Kind.RATING, program.penalty.copy()
        is_free = program.lower < program.upper
        applies = np.where(rated, self._side >= 0, is_free[2 * limits.element * ~rated + 1])
        if task.allowance is not None:
            # A voltage keeps a wide band: with one bound only, the method would start it 0.15 pu away.
            wide_pu = np.nan_to_num(excess_at(task.solver, task.v_pu)).clip(0) + _WIDE_BAND_PU
            squared = task.allowance * (1 + task.allowance / 2)  # a rating's row is about ½(loading² − 1)
            bound[self._side[applies]] += np.where(rated, squared, np.minimum(task.allowance, wide_pu))[
                applies
            ]
        scale = None
        if task.price is not None and (task.price[applies] < np.inf).any():
            penalty[self._side[applies]] = task.price[applies]
            scale = 1e3 / penalty[penalty < np.inf].max()
        limit, lower, upper = bound[:rows], -bound[rows : rows + count], bound[rows + count :]
        return replace(program, limit=limit, lower=lower, upper=upper, penalty=penalty, scale=scale)
