"""How far an interior-point method goes along its direction: Torres's step schemes and the filter."""

from collections.abc import Callable

import numpy as np

from simgrid._arrays import Floats
from simgrid._communicator import Communicator
from simgrid.kernels.compiling import kernel
from simgrid.optimize.interior_point.barrier import Barrier
from simgrid.optimize.interior_point.methods import DIRECTIONS, primal_dual
from simgrid.optimize.interior_point.newton import NewtonSystem
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Point
from simgrid.optimize.interior_point.residuals import Errors, Problem, Residuals, State, moved
from simgrid.optimize.interior_point.vectors import log_sum

_FRACTION = 0.995  # α₀


class InteriorStepper:
    """Takes the steps of one run of pd, pc, pcn, mpc or mcc."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._scheme = problem, options.step
        self._direction = DIRECTIONS[options.method or "pc"]
        self._barrier = Barrier(
            problem, options.barrier or ("standard" if options.method == "pd" else "mehrotra")
        )
        self._filter: list[tuple[float, float]] = []
        self._filter_mu = 0.0
        self._first_violation: float | None = None

    def errors(self, state: State) -> Errors:
        """How far a state is from optimal."""
        return self._problem.errors(state)

    def slopes(self, state: State, errors: Errors, gap_wanted: float) -> tuple[Floats, Floats]:
        """The a and b of a·Δs + b·Δz = aim."""
        self._barrier.observe(state, errors, gap_wanted)
        if self._first_violation is None:
            self._first_violation = max(state.violation, 1.0)
        return state.point.z, state.point.s

    def advance(self, system: NewtonSystem) -> State | None:
        """The next iterate, or None if no step is acceptable."""
        barrier = self._barrier
        mu = barrier.choose(system)
        step = self._direction(system, mu)
        if barrier.held:
            return self._search(system, mu, self._trial(system, step, 1.0)[0])
        system.release()
        trial = self._trial(system, step, 1.0)[0]
        if trial.violation < 1e4 * (self._first_violation or 1.0):
            return trial
        barrier.hold()
        return system.state

    def _trial(self, system: NewtonSystem, step: Point, share: float) -> tuple[State, float]:
        """The state after a share of the longest primal step, and that step's length."""
        problem, point, mu = self._problem, system.state.point, self._barrier.mu
        primal, dual = problem.step_lengths(point, step, max(_FRACTION, 1 - max(mu, 1e-5)))
        primal *= share
        if self._scheme == "common":
            primal = dual = min(primal, dual)
        elif self._scheme == "box":
            dual = min(dual, _box_length(problem.processes, point, step, primal, mu))
        state = problem.evaluate(moved(point, step, primal, dual))
        reset_slacks(state.point.s, state.residuals.side[: len(problem.program.limit)])
        return state, primal

    def _search(self, system: NewtonSystem, mu: float, first: State) -> State | None:
        """The filter line search of Wächter and Biegler (2006), with one second-order correction."""
        state = system.state
        if mu != self._filter_mu:
            self._filter, self._filter_mu = [(1e4 * (self._first_violation or 1.0), -np.inf)], mu
        step = primal_dual(system, mu)
        accepts = self._test(state, step, mu)
        if accepts(first, self._problem.step_lengths(state.point, step)[0]):
            return first
        for halvings in range(20):
            trial, length = self._trial(system, step, 0.5**halvings)
            if accepts(trial, length):
                return trial
            if halvings == 0 and trial.violation >= state.violation:
                now, there = state.residuals, trial.residuals
                both = Residuals(
                    now.dual, length * now.equality + there.equality, length * now.side + there.side
                )
                corrected = system.refined(system.solve(system.aim(mu), both), both)
                trial = self._trial(system, corrected, 1.0)[0]
                if accepts(trial, length):
                    return trial
        return None

    def _test(self, state: State, step: Point, mu: float) -> Callable[[State, float], bool]:
        """A trial must lower the violation θ or the barrier function φ, and pass the filter."""
        problem = self._problem

        def barrier_function(at: State) -> float:
            return at.objective - mu * problem.processes.sum(log_sum(at.point.s))

        theta, phi = state.violation, barrier_function(state)
        own = state.gradient @ step.x + problem.penalty @ step.s[len(problem.bound) :]
        slope = problem.processes.sum(own - mu * (step.s / state.point.s).sum())
        nearly_feasible, noise = theta <= 1e-4 * (self._first_violation or 1.0), 1e-14 * abs(phi)

        def accepts(trial: State, length: float) -> bool:
            new_theta, new_phi = trial.violation, barrier_function(trial) - noise
            if not all(new_theta < old_theta or new_phi < old_phi for old_theta, old_phi in self._filter):
                return False
            # The switching condition, with the slope's exponent moved away so that it can't overflow.
            if nearly_feasible and slope < 0 and -slope * length ** (1 / 2.3) > theta ** (1.1 / 2.3):
                return bool(new_phi <= phi + 1e-8 * length * slope)
            entry = (1 - 1e-5) * theta, phi - 1e-8 * theta
            if new_theta <= entry[0] or new_phi <= entry[1]:
                self._filter.append(entry)
                return True
            return False

        return accepts


def _box_length(processes: Communicator, point: Point, step: Point, primal: float, mu: float) -> float:
    """Torres (3.33–35): the longest dual step that keeps each product within a box around μ."""
    moving = step.z != 0
    s, z, dz = (point.s + primal * step.s)[moving], point.z[moving], step.z[moving]
    products = point.s[moving] * z
    least = min(mu, (1 - _FRACTION) * processes.min(products.min(initial=np.inf)) / 2)
    most = 3 * max(mu, processes.max(products.max(initial=0.0)))
    wall = np.where(dz < 0, np.minimum(least / s, z), np.maximum(most / s, z))
    return processes.min(float(((wall - z) / dz).min(initial=1.0)))


@kernel
def reset_slacks(s: Floats, residual: Floats) -> None:
    """A row of h that has room takes it as its slack: curvature far from a limit is no violation."""
    for k in range(len(residual)):
        if residual[k] < 0.5 * s[k]:
            s[k] -= residual[k]
            residual[k] = 0.0
