"""The least-curtailment problem of one interval, posed for Merkli's voltage-space method."""

import numpy as np
from scipy import sparse

from simgrid._arrays import Complexes, Floats
from simgrid.grid.model import Grid
from simgrid.opf.curtailment.problem import Controls, Correction, Outcome
from simgrid.opf.single.merkli import Rows, VoltageProblem
from simgrid.powerflow.network import PQ, PV
from simgrid.powerflow.solver import Solver

_TOLERANCE = 1e-6
_OUTER_ITERATIONS = 300
_INNER_ITERATIONS = (200, 1000, 5000)  # the paper's limit first; more while the power flow shows a violation


def admittance_of(solver: Solver) -> sparse.csr_array:
    """The solver's Y without its fill-in."""
    pattern = solver.network.pattern
    matrix = sparse.csr_array(
        (solver.network.y, pattern.column.astype(int), pattern.start.astype(int)), copy=True
    )
    matrix.eliminate_zeros()
    return matrix


class VoltageSpace:
    """Solves the problem of `opf.controls`, starting from the last change of voltages and its multipliers."""

    WARM_START = ("shift_pu", "multiplier")

    def __init__(self, grid: Grid, controls: Controls) -> None:
        self._controls = controls
        self._solver: Solver | None = None
        self.shift_pu, self.multiplier = np.zeros(len(grid.nodes), complex), np.zeros(0)
        # A node's controls in one direction are used cheapest first, which makes their cost piecewise linear.
        self._function = controls.node + len(grid.nodes) * (controls.direction.imag != 0)
        self._sign = controls.direction.real + controls.direction.imag
        self._order = np.lexsort((controls.weight, self._sign, self._function))
        queue = (2 * self._function + (self._sign > 0))[self._order]
        self._first = np.searchsorted(queue, queue)  # of each control's queue, in that order

    def _pose(self, solver: Solver) -> None:
        """Rows: the cost of each control, both bounds on each power, both bounds on each held voltage."""
        kind, order = solver.network.kind, self._order
        self._bounded = np.flatnonzero(np.r_[kind <= PV, kind == PQ])
        self._acts = np.isin(self._function, self._bounded)
        weight = self._controls.weight[order] / self._controls.weight.max(initial=1e-300)
        extra = weight - np.roll(weight, 1) * (self._first < np.arange(len(order)))
        admittance, held = admittance_of(solver), np.flatnonzero(kind == PV)
        stiffness, vm_pu = abs(admittance.diagonal())[held] / 2, abs(solver.network.v_starts[0, held])
        ones = np.ones(len(self._bounded))
        function = np.r_[
            self._function[order], self._bounded, self._bounded, np.tile(2 * len(kind) + held, 2)
        ]
        rows = Rows(
            function=function,
            sign=np.r_[(self._sign * self._acts)[order], ones, -ones, stiffness, -stiffness],
            bound=np.r_[np.zeros(len(function) - 2 * len(held)), vm_pu**2, vm_pu**2],
            cost=np.r_[extra.clip(1e-12), np.zeros(len(function) - len(order))],
        )
        self._solver, self._problem = solver, VoltageProblem(admittance, solver.limits, kind <= PV, rows)
        self._admittance = admittance

    def solve(self, solver: Solver, injection_pu: Complexes, v_pu: Complexes) -> Correction:
        """`v_pu` is the power flow at x = 0. An answer counts only if the power flow confirms it."""
        if solver is not self._solver:
            self._pose(solver)
        upper_pu, problem, iterations = self._controls.upper_pu * self._acts, self._problem, 0
        start_pu = np.where(solver.dead, solver.network.v_starts[0], v_pu)
        if np.isfinite(start_pu).all():
            powers_pu = np.r_[injection_pu.real, injection_pu.imag]
            ahead_pu = self._set_bounds(powers_pu, upper_pu)
            problem.multiplier[:] = (
                self.multiplier if self.multiplier.shape == problem.multiplier.shape else 0
            )
            v_pu = start_pu + self.shift_pu * (solver.network.kind <= PV)
            for inner in _INNER_ITERATIONS:
                descent = problem.descend(v_pu, _TOLERANCE, _OUTER_ITERATIONS, inner)
                iterations += descent.iterations
                s_pu = v_pu * (self._admittance @ v_pu).conj()
                change_pu = (np.r_[s_pu.real, s_pu.imag] - powers_pu)[self._function]
                x_pu = (self._sign * change_pu - ahead_pu).clip(0, upper_pu)
                if descent.converged and self._keeps_limits(solver, injection_pu, x_pu, v_pu.copy()):
                    self.shift_pu, self.multiplier = v_pu - start_pu, problem.multiplier.copy()
                    return Correction(Outcome.OPTIMAL, x_pu, iterations)
        self.shift_pu, self.multiplier = np.zeros_like(self.shift_pu), np.zeros(0)
        return Correction(Outcome.FAILED, upper_pu, iterations)

    def _set_bounds(self, powers_pu: Floats, upper_pu: Floats) -> Floats:
        """Write this interval's bounds. Returns how much of its queue is ahead of each control."""
        before_pu, ahead_pu = (
            np.cumsum(upper_pu[self._order]) - upper_pu[self._order],
            np.zeros(len(upper_pu)),
        )
        ahead_pu[self._order] = before_pu - before_pu[self._first]
        bounds = [(powers_pu[self._function] + self._sign * ahead_pu)[self._order]]
        for sign in (1, -1):
            range_pu = np.bincount(self._function, upper_pu * (self._sign == sign), len(powers_pu))
            bounds.append((powers_pu + sign * range_pu)[self._bounded])
        self._problem.rows.bound[: sum(map(len, bounds))] = np.concatenate(bounds)
        return ahead_pu

    def _keeps_limits(self, solver: Solver, injection_pu: Complexes, x_pu: Floats, v_pu: Complexes) -> bool:
        injection_pu = injection_pu.copy()
        np.add.at(injection_pu, self._controls.node, self._controls.direction * x_pu)
        solver.solve(injection_pu, v_pu)
        return solver.measure(v_pu).flags == 0
