"""The least-curtailment problem of one interval, as all its solvers take and answer it.

    minimise Σ weight·x  subject to  0 ≤ x ≤ upper,  the AC power flow with injections
    s + Σ direction·x at each control's node,  voltage limits and branch ratings.

Slacks and PV buses behave as in the power flow. With one control per direction of change, the cost is
Merkli's 1-norm (8a). Where no x is feasible, the answer has the least sum of violations, counted in pu
of voltage and in fractions of a rating.
"""

from enum import IntEnum
from typing import NamedTuple

from simgrid._arrays import Complexes, Floats, Ints


class Controls(NamedTuple):
    """Changes that may be made to the injections. Only `upper_pu` varies between intervals."""

    node: Ints
    direction: Complexes  # −1 curtails, +1 trims charging, ±1j moves reactive power
    weight: Floats
    upper_pu: Floats


class Outcome(IntEnum):
    OPTIMAL = 0
    LEAST_VIOLATING = 1
    FAILED = 2


class Correction(NamedTuple):
    outcome: Outcome
    x_pu: Floats  # meaningless after a failure
    iterations: int
