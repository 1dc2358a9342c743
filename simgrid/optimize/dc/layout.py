"""The arrays of the convex problem that `subproblem.py` states and solves."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Indices, Ints
from simgrid.kernels.references import by_reference


@by_reference
class Subproblem(NamedTuple):
    """Data, answer and work space. Only the first `count` constraints are used.

    Among the dual variables, i is the multiplier of constraint i, and `count` + i is its tilt.
    """

    weight: Floats
    lower: Floats
    upper: Floats
    value: Floats  # c
    gradient: Floats  # g, [constraint, variable]
    curvature: Floats  # α
    price: Floats  # p: finite for a constraint that may be exceeded at that cost
    multiplier: Floats  # λ: the warm start, then the answer
    step: Floats  # d
    model: Floats  # c + g·d + ½(h·d)² + α‖d‖²

    norm: Floats  # ‖g‖
    along: Floats  # g·d
    reduced_cost: Floats  # per variable, w + Σλ·(g + s·h)
    cost_rate: Floats  # its change along the Newton direction; scratch outside the line search
    changed: Indices  # the variables that a Newton step has changed
    free: Indices  # those that are off their bounds
    slope: Floats  # of the dual, per dual variable
    ascent: Floats  # the Newton direction, per dual variable
    moving: Ints  # the dual variables that a Newton step changes
    forward: Floats  # per moving one, the substitution's result
    free_rows: Floats  # [moving, free] without gaps: the constraints' gradients
    cholesky: Floats  # a lower triangle, row after row, with inverted pivots


@by_reference
class Bends(NamedTuple):
    """The second-order terms. Kernels that get None for these are compiled without the code for them."""

    is_bent: Bools
    across: Floats  # h, [constraint, variable]; zeros unless the constraint is bent
    tilt: Floats  # s: the warm start, then h·d
    stiffness: Floats  # κ, per variable

    along: Floats  # h·d
    factor: Floats  # of each h in a sum
    is_held: Bools  # the tilt stays as it is, while the multiplier is on its way to 0


def new_subproblem(variables: int, constraints: int, is_bent: bool) -> tuple[Subproblem, Bends | None]:
    """Room for a problem of up to this size, with or without bent constraints."""
    duals = constraints * (1 + is_bent)
    weight, lower, upper, step, reduced_cost, cost_rate = np.zeros((6, variables))
    value, curvature, multiplier, model, norm, along = np.zeros((6, constraints))
    changed, free = np.zeros((2, variables), np.uint32)
    slope, ascent, forward = np.zeros((3, duals))
    sub = Subproblem(
        weight, lower, upper, value, np.zeros((constraints, variables)), curvature,
        np.full(constraints, np.inf), multiplier, step, model, norm, along, reduced_cost, cost_rate, changed,
        free, slope, ascent, np.zeros(duals, np.int64), forward, np.empty(duals * variables),
        np.empty(duals * (duals + 1) // 2),
    )  # fmt: skip
    if not is_bent:
        return sub, None
    (bent, is_held), (tilt, along, factor) = np.zeros((2, constraints), bool), np.zeros((3, constraints))
    return sub, Bends(
        bent, np.zeros((constraints, variables)), tilt, np.zeros(variables), along, factor, is_held
    )
