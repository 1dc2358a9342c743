"""The convex problem of a step in voltage space, by a dual method that a sparse factor preconditions.

    minimise  ½ Σ_j S_j·|d_j|² + Σ_f h_f(g_f·d)

h_f is the sum of the hinges on function f (see `Hinges`), so it is convex and piecewise linear, and its
slope μ_f is the function's one multiplier. The dual gradient method needs about as many iterations as the
condition number of G, the matrix of the g_f. The alternating direction method of multipliers (ADMM) needs
tens, since each of its iterations solves with S + Gᵀ·diag(ρ)·G.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Indices
from simgrid.kernels.compiling import inlined_kernel, inner_kernel
from simgrid.optimize.dc.dual_gradient import Hinges
from simgrid.optimize.dc.normal_equations import NormalEquations, factor, new_normal_equations, solve

_RELAXATION = 1.6  # the usual over-relaxation of ADMM, which must lie between 0 and 2


class Splitting(NamedTuple):
    """The state of the method. The caller sets `stiffness` and `coupling` before each solve."""

    stiffness: Floats  # S, per variable
    coupling: Floats  # ρ, per function: how firmly g·d is tied to `target`; 0 leaves the function out
    multiplier: Floats  # μ, per function: the warm start, then the answer
    target: Floats  # per function, the copy of g·d that h sees: the warm start, then the answer
    change: Floats  # per function, g·d
    at_corner: Bools  # per function, whether the target lies at a corner of h
    step: Complexes  # d
    row_start: Indices  # function f has the hinges row[row_start[f]:row_start[f + 1]], by their corners
    row: Indices
    stairs: Floats  # in that order, [hinge, (its corner, the slope of h before it, what it adds to that)]
    equations: NormalEquations


def new_splitting(hinges: Hinges, variables: int) -> Splitting:
    """Room for a problem in this many complex variables, with all multipliers at 0."""
    functions, row = len(hinges.start) - 1, np.argsort(hinges.function, kind="stable")
    coupling, multiplier, target, change = np.zeros((4, functions))
    return Splitting(
        np.zeros(variables),
        coupling,
        multiplier,
        target,
        change,
        at_corner=np.zeros(functions, bool),
        step=np.zeros(variables, complex),
        row_start=np.searchsorted(hinges.function[row], np.arange(functions + 1)).astype(np.uint32),
        row=row.astype(np.uint32),
        stairs=np.zeros((len(row), 3)),
        equations=new_normal_equations(hinges.start, hinges.variable, variables),
    )


@inner_kernel
def _build_stairs(hinges: Hinges, work: Splitting, f: int) -> None:
    """Sort the hinges of a function by their corners, and add up the slope of h along them."""
    first, last, stairs, slope = (
        np.int64(work.row_start[f]),
        np.int64(work.row_start[f + 1]),
        work.stairs,
        0.0,
    )
    for k in range(first, last):  # insertion sort, since the order seldom changes
        i, place = work.row[k], k
        corner = -hinges.value[i] / hinges.sign[i] if hinges.sign[i] else 0.0
        while place > first and stairs[place - 1, 0] > corner:
            stairs[place, 0], work.row[place] = stairs[place - 1, 0], work.row[place - 1]
            place -= 1
        stairs[place, 0], work.row[place] = corner, i
        slope += min(hinges.sign[i], 0.0) * hinges.weight[i]
    for k in range(first, last):
        stairs[k, 1], stairs[k, 2] = slope, abs(hinges.sign[work.row[k]]) * hinges.weight[work.row[k]]
        slope += stairs[k, 2]


@inlined_kernel
def _update_multiplier(work: Splitting, f: int) -> None:
    """The proximal step on h: find the target z and the slope μ of h at z with μ + ρ·z = μ_old + ρ·g·d."""
    rho, stairs = work.coupling[f], work.stairs
    pull = work.multiplier[f] + rho * (_RELAXATION * work.change[f] + (1 - _RELAXATION) * work.target[f])
    slope, at_corner = stairs[work.row_start[f], 1], False
    for k in range(work.row_start[f], work.row_start[f + 1]):
        climbed = pull - rho * stairs[k, 0] - stairs[k, 1]
        slope += min(max(climbed, 0.0), stairs[k, 2])
        at_corner |= (climbed > 0.0) & (climbed < stairs[k, 2])
    work.multiplier[f], work.target[f], work.at_corner[f] = slope, (pull - slope) / rho, at_corner


@inner_kernel
def minimise_by_splitting(hinges: Hinges, work: Splitting, iterations: int) -> None:
    """Factor once and take so many steps of ADMM. Leaves d and μ in `work`."""
    equations, d = work.equations, work.step
    factor(equations, hinges.gradient, work.coupling, work.stiffness)
    for f in range(len(work.coupling)):
        if work.coupling[f] > 0:
            _build_stairs(hinges, work, f)
    d[:] = 0
    work.change[:] = 0.0
    residual = equations.vector
    for _ in range(iterations):
        # Solving for the change of d corrects the rounding of an ill-conditioned factor as it goes.
        for j in range(len(d)):
            residual[j] = -work.stiffness[j] * d[j]
        for f in range(len(work.coupling)):
            if work.coupling[f] > 0:
                force = work.coupling[f] * (work.target[f] - work.change[f]) - work.multiplier[f]
                for k in range(hinges.start[f], hinges.start[f + 1]):
                    g = hinges.gradient[k]
                    residual[hinges.variable[k]] += complex(force * g.real, force * g.imag)
        solve(equations)
        for j in range(len(d)):
            d[j] += residual[j]
        for f in range(len(work.coupling)):
            if work.coupling[f] > 0:
                along = 0.0
                for k in range(hinges.start[f], hinges.start[f + 1]):
                    g, move = hinges.gradient[k], d[hinges.variable[k]]
                    along += g.real * move.real + g.imag * move.imag
                work.change[f] = along
                _update_multiplier(work, f)
