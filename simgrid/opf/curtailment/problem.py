"""The least-curtailment problem of one interval, as all its solvers take and answer it.

    minimise    Σ weight·x + Σ_soft price·max(0, c)
    subject to  c ≤ allowance for each hard limit,   0 ≤ x ≤ upper

c is a limit's excess in the AC power flow with the injections s + Σ direction·x at each control's place.
Slacks and PV buses behave as in the power flow. With one control per direction of change, the cost is
Merkli's 1-norm (8a). Unless a task says otherwise, every limit is hard and has no allowance.
"""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.powerflow.solver import Solver


class Controls(NamedTuple):
    """Changes that may be made to the injections. Only `weight` and `upper_pu` vary between solves."""

    node: Ints  # a place of `grid.connections`; the first ones are the nodes
    direction: Complexes  # −1 curtails, +1 trims charging, ±1j moves reactive power
    weight: Floats
    upper_pu: Floats


class Task(NamedTuple):
    """One problem. Arrays over limits are numbered as in `sensitivity`."""

    solver: Solver
    controls: Controls
    injection_pu: Complexes  # per place, at x = 0
    v_pu: Complexes  # per conductor, the power flow at x = 0, or NaN if that failed
    allowance: Floats | None = None  # per limit, the excess that is accepted; inf leaves the limit out
    price: Floats | None = None  # per limit, the cost of a unit of excess; inf makes the limit hard
    start_pu: Floats | None = None  # the x to search from, in place of 0 and of any warm start

    def injection_at(self, x_pu: Floats) -> Complexes:
        """Per place, the injections after the changes x."""
        injection_pu = self.injection_pu.copy()
        np.add.at(injection_pu, self.controls.node, self.controls.direction * x_pu)
        return injection_pu

    def voltages_at(self, x_pu: Floats) -> Complexes:
        """Per conductor, the power flow after the changes x; NaN if there is none."""
        v_pu = self.v_pu.copy()
        self.solver.solve(self.injection_at(x_pu), v_pu)
        return v_pu

    def beyond(self, x_pu: Floats, upper_pu: Floats) -> "Task":
        """The task of making further changes, of up to `upper_pu`, after the changes x."""
        controls = self.controls._replace(upper_pu=upper_pu.clip(0))
        return self._replace(
            controls=controls, injection_pu=self.injection_at(x_pu), v_pu=self.voltages_at(x_pu)
        )


class Outcome(IntEnum):
    """How a solve ended. A failure doesn't show that the hard limits can't be kept."""

    OPTIMAL = 0
    FAILED = 1


class Correction(NamedTuple):
    """The answer to a task."""

    outcome: Outcome
    x_pu: Floats  # meaningless after a failure
    iterations: int


class Method(Protocol):
    """A solver of tasks, built for one layout of controls."""

    def solve(self, task: Task) -> Correction:
        """A local optimum, or a failure."""

    def binding(self) -> tuple[Ints, Floats]:
        """The limits that bound in the last solve, and what a unit more of each would save of Σ weight·x."""
