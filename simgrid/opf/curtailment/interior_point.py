"""The least-curtailment problem of `controls`, by the interior-point method."""

from dataclasses import replace

import numpy as np

from simgrid._arrays import Complexes
from simgrid.grid.model import Grid
from simgrid.grid.topology import supply
from simgrid.opf.curtailment.problem import Controls, Correction, Outcome
from simgrid.opf.model.formulation import Formulation
from simgrid.opf.model.generators import Outputs, add_outputs
from simgrid.opf.model.network import AcNetwork, Extras
from simgrid.optimize.interior_point.driver import InteriorPoint, Solution, Status
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Program

_OPTIONS = Options(tolerance=1e-6, max_iterations=60)
_COST_BESIDE_VIOLATION = 1e-7  # of a typical power, beside one pu of voltage or one rating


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
    """Built once for a grid and its controls. An answer depends on the arguments of `solve` alone."""

    def __init__(self, grid: Grid, controls: Controls) -> None:
        self._controls = controls
        formulation = pose_power_flow(grid, "polar", np.zeros(len(grid.nodes), complex), scheduled=False)[0]
        self._network = network = formulation.network
        self._to_unit = grid.base_mva / network.unit_mw
        self._x = formulation.add(np.zeros(len(controls.node)), 0.0)
        formulation.inject(self._x, 0, controls.node, controls.direction.real, controls.direction.imag)
        formulation.charge(self._x, controls.weight / network.unit_mw)
        program = formulation.program()
        self._program = replace(program, y_start=0 * program.y_start)
        self._solver = InteriorPoint(program.layout, program.border, _OPTIONS)
        # No control can help a held voltage that lies outside its band.
        held = network.fed.node & (network.vm_min_pu == network.vm_max_pu)
        held_pu, nodes = network.vm_min_pu[held], grid.nodes
        outside_pu = np.maximum(nodes.vm_min_pu[held] - held_pu, held_pu - nodes.vm_max_pu[held])
        self._hopeless = bool((outside_pu > 1e-5).any())

    def solve(self, injection_pu: Complexes, v_pu: Complexes) -> Correction:
        """`injection_pu` is per node at x = 0; `v_pu` is its power flow, or NaN if that failed."""
        program = self._posed(injection_pu, v_pu)
        solution = self._solver.solve(program, restore=False)
        iterations = solution.iterations
        if solution.status is not Status.OPTIMAL:
            solution = self._least_violating(program)
            iterations += solution.iterations
        x_pu = np.clip(solution.x[self._x] / self._to_unit, 0.0, self._controls.upper_pu)
        if solution.status is not Status.OPTIMAL:
            return Correction(Outcome.FAILED, x_pu, iterations)
        violates = self._hopeless or solution.room.min() < -1e-6
        return Correction(Outcome.LEAST_VIOLATING if violates else Outcome.OPTIMAL, x_pu, iterations)

    def _posed(self, injection_pu: Complexes, v_pu: Complexes) -> Program:
        program, network, nodes = self._program, self._network, len(v_pu)
        upper, x_start = program.upper.copy(), program.x_start.copy()
        upper[self._x] = self._to_unit * self._controls.upper_pu
        known = np.flatnonzero(np.isfinite(v_pu))
        turned = v_pu[known] * np.exp(-1j * network.frame_rad[known])
        x_start[2 * known], x_start[2 * known + 1] = np.angle(turned), abs(turned)
        rhs = program.rhs.copy()
        rhs[: 2 * nodes] += (self._to_unit * injection_pu).view(float)
        return replace(program, rhs=rhs, upper=upper, x_start=x_start)

    def _least_violating(self, program: Program) -> Solution:
        """Every limit soft. A rating's row is ½(loading² − 1), so its penalty is divided by the loading."""
        penalty = np.where(program.leniency < np.inf, 1 / _COST_BESIDE_VIOLATION, np.inf)
        soft = replace(program, penalty=penalty, scale=1e3 * _COST_BESIDE_VIOLATION)
        solution = self._solver.solve(soft)
        ratings = len(self._network.limit_rows[0].element)
        if solution.status is not Status.OPTIMAL or not (solution.room[:ratings] < -1e-3).any():
            return solution
        penalty[:ratings] /= np.sqrt(1 - 2 * solution.room[:ratings].clip(max=0.0))
        again = self._solver.solve(soft)
        best = again if again.status is Status.OPTIMAL else solution
        return best._replace(iterations=solution.iterations + again.iterations)
