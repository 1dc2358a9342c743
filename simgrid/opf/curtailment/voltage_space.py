"""The least-curtailment problem of one interval, posed for Merkli's voltage-space method."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.opf.curtailment.problem import Correction, Outcome, Task
from simgrid.opf.curtailment.sensitivity import excess_at, list_limits
from simgrid.opf.single.merkli import Descent, Rows, VoltageProblem
from simgrid.opf.single.merkli_factored import FactoredDescent
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.network import PQ, PV
from simgrid.powerflow.solver import Solver

_TOLERANCE = 1e-6
_FACTORED_ITERATIONS = 100
_OUTER_ITERATIONS = 300  # of the published method
_INNER_ITERATIONS = (200, 1000, 5000)  # the paper's limit first; more while the power flow shows a violation


def admittance_of(solver: Solver) -> sparse.csr_array:
    """The solver's Y without its fill-in."""
    pattern = solver.network.pattern
    matrix = sparse.csr_array(
        (solver.network.y, pattern.column.astype(int), pattern.start.astype(int)), copy=True
    )
    matrix.eliminate_zeros()
    return matrix


def _relaxed(limits: Limits, allowance: Floats | None) -> Limits:
    """The limits of a balanced grid, each moved outwards by its allowance. An infinite one removes it."""
    if allowance is None:
        return limits
    upper, lower, ends = np.split(allowance, [len(limits.vm_range_pu), 2 * len(limits.vm_range_pu)])
    vm_range_pu = (limits.vm_range_pu + np.c_[-lower, upper]).clip(0)
    return limits._replace(vm_range_pu=vm_range_pu, per_rating=limits.per_rating / (1 + ends))


class VoltageSpace:
    """Solves tasks without soft limits, starting from the last change of voltages and its multipliers.

    It knows only balanced grids with constant powers. It tries the preconditioned method first, unless
    `factored` is false, and then the method as published.
    """

    WARM_START = ("shift_pu", "multiplier")

    def __init__(self, factored: bool = True) -> None:
        self._tries_factored = factored
        self._posed: tuple[Solver, bytes, bytes] | None = None
        self.shift_pu, self.multiplier = np.zeros(0, complex), np.zeros(0)

    def _pose(self, task: Task) -> None:
        """Rows: the cost of each control, both bounds on each power, both bounds on each held voltage."""
        solver, kind, controls = task.solver, task.solver.network.kind, task.controls
        self._tolerance = list_limits(solver).tolerance
        if not len(self.shift_pu):
            self.shift_pu = np.zeros(len(kind), complex)
        # A node's controls in one direction are used cheapest first, which makes their cost piecewise linear.
        self._function = solver.grid.connections.node[controls.node] + len(kind) * (
            controls.direction.imag != 0
        )
        self._sign = controls.direction.real + controls.direction.imag
        self._order = order = np.lexsort((task.controls.weight, self._sign, self._function))
        queue = (2 * self._function + (self._sign > 0))[order]
        self._first = np.searchsorted(queue, queue)  # of each control's queue, in that order
        self._bounded = np.flatnonzero(np.r_[kind <= PV, kind == PQ])
        self._acts = np.isin(self._function, self._bounded)
        weight = task.controls.weight[order] / task.controls.weight.max(initial=1e-300)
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
        self._problem = VoltageProblem(admittance, _relaxed(solver.limits, task.allowance), kind <= PV, rows)
        self._factored = FactoredDescent(self._problem) if self._tries_factored else None
        self._admittance = admittance

    def solve(self, task: Task) -> Correction:
        """A local optimum that the power flow confirms, or a failure."""
        solver, v_pu = task.solver, task.v_pu
        injection_pu = solver.grid.connections.by_node(task.injection_pu)
        allowance = task.allowance.tobytes() if task.allowance is not None and task.allowance.any() else b""
        if (posed := (solver, allowance, task.controls.weight.tobytes())) != self._posed:
            self._pose(task)
            self._posed = posed
        upper_pu, iterations = task.controls.upper_pu * self._acts, 0
        start_pu = v_pu
        if np.isfinite(start_pu).all():
            powers_pu = np.r_[injection_pu.real, injection_pu.imag]
            ahead_pu = self._set_bounds(powers_pu, upper_pu)
            shifted_pu = start_pu + self.shift_pu * (solver.network.kind <= PV)
            for descent, v_pu, multiplier in self._attempts(shifted_pu):
                iterations += descent.iterations
                s_pu = v_pu * (self._admittance @ v_pu).conj()
                change_pu = (np.r_[s_pu.real, s_pu.imag] - powers_pu)[self._function]
                x_pu = (self._sign * change_pu - ahead_pu).clip(0, upper_pu)
                if descent.converged and self._keeps_limits(task, x_pu):
                    self.shift_pu, self.multiplier = v_pu - start_pu, multiplier.copy()
                    return Correction(Outcome.OPTIMAL, x_pu, iterations)
        self.shift_pu, self.multiplier = np.zeros_like(self.shift_pu), np.zeros(0)
        return Correction(Outcome.FAILED, upper_pu, iterations)

    def _attempts(self, start_pu: Complexes) -> Iterator[tuple[Descent, Complexes, Floats]]:
        """Each run in turn, with its voltages and multipliers. The last ones suit only their own method."""
        for own in [self._problem.multiplier, *([self._factored.multiplier] if self._factored else [])]:
            own[:] = self.multiplier if self.multiplier.shape == own.shape else 0
        if self._factored:
            v_pu = start_pu.copy()
            yield (
                self._factored.descend(v_pu, _TOLERANCE, _FACTORED_ITERATIONS),
                v_pu,
                self._factored.multiplier,
            )
        v_pu = start_pu.copy()
        for inner in _INNER_ITERATIONS:
            yield (
                self._problem.descend(v_pu, _TOLERANCE, _OUTER_ITERATIONS, inner),
                v_pu,
                self._problem.multiplier,
            )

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

    def _keeps_limits(self, task: Task, x_pu: Floats) -> bool:
        """Whether, in the power flow at x, every limit of the task counts as kept."""
        accepted = self._tolerance if task.allowance is None else np.maximum(task.allowance, self._tolerance)
        return bool((excess_at(task.solver, task.voltages_at(x_pu)) <= accepted).all())

    def binding(self) -> tuple[Ints, Floats]:
        """None: this method's multipliers are too coarse to price a limit."""
        return np.zeros(0, np.int64), np.zeros(0)
