"""The Newton system of an iteration: slack elimination, inertia correction, refinement (Kardoš, section 2).

Every method linearises a pair's complementarity as a·Δs + b·Δz = aim; an interior method has a = z and
b = s. Eliminating Δs and Δz, with Σ = a/b, leaves

    [ ∇²L + ∇qᵀΣ∇q + δI   Jᵀ ] [Δx]     [ dual + ∇qᵀΣ(side + aim/a) ]
    [ J                    0  ] [Δy] = − [ equality                    ]
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import kernel
from simgrid.kernels.lanes import aligned_empty, raw
from simgrid.optimize.interior_point.pieces import by_entries
from simgrid.optimize.interior_point.products import (
    add_side_curvature,
    add_side_transpose,
    add_sparse_product,
    side_product,
)
from simgrid.optimize.interior_point.program import Point
from simgrid.optimize.interior_point.residuals import Problem, Residuals, State
from simgrid.optimize.interior_point.vectors import largest, largest_product
from simgrid.optimize.kkt.protocol import RIGID, KktMatrix, KktSolver

_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-9, 1e-10  # static shifts, which refinement takes out again
_STIFFEST = 1e14  # the most that one row of h may add to the Hessian
_MAX_SHIFT = 1e12
_BORDER_SHARE = 1e-4  # of δ, where the border is spared: its powers move a hundred times as far as voltages


class _Pairs(NamedTuple):
    inverse_a: Floats  # zero for an absent side
    b: Floats
    sigma: Floats  # per side
    soft: Ints


def shifts(least: float, last: float) -> Iterator[float]:
    """The δ to try in turn, from the `least` on. `last` is the latest that an iteration needed, or zero."""
    shift = least
    while shift <= _MAX_SHIFT:
        yield shift
        if shift > least or shift >= 1e-4:
            shift *= 8 if last else 100
        else:
            shift = max(last / 3, 3 * least, 1e-8) if last else 1e-4


class NewtonSystem:
    """Factored once, solved for as many right-hand sides as a method likes."""

    def __init__(self, problem: Problem, kkt: KktSolver, state: State, a: Floats, b: Floats) -> None:
        self.problem, self.state, self._kkt = problem, state, kkt
        point, at = state.point, state.evaluation
        self._pairs = _Pairs(np.empty(len(a)), b, np.empty(len(problem.bound)), problem.soft)
        self._by_pairs(_weigh, a, *self._pairs)
        self._hessian = problem.program.functions.hessian(point.x, at, point.y, point.z)
        self._condensed = aligned_empty(len(self._hessian))
        self._condensed[:] = self._hessian
        add_side_curvature(*problem.blocks, at.gradients, self._pairs.sigma, _STIFFEST, self._condensed)
        self.shift = self._spared = 0.0

    def factor(
        self, least_shift: float, last_shift: float, by_inertia: bool, spare_border: bool = False
    ) -> bool:
        """Find a δ for which the step goes downhill: Wächter and Biegler's algorithm IC.

        Negative curvature comes from the voltages, and has the size of the admittances. Such a δ also damps
        the border's powers, which steadies the first steps, but can then hold them back for hundreds of
        iterations. With `spare_border` they get only a small share of it.
        """
        for shift in shifts(least_shift, last_shift):
            border_shift = max(least_shift, _BORDER_SHARE * shift) if spare_border else None
            primal = self.factor_with(shift, border_shift)
            if self._kkt.inertia() == self.problem.row_count if by_inertia else self._curves_upwards(primal):
                return True
        return False

    def factor_with(self, shift: float, border_shift: float | None = None) -> Floats:
        """Factor the matrix with this δ, or another on the border. Returns the Hessian's added diagonal."""
        problem, state, self.shift = self.problem, self.state, shift
        primal, dual = np.empty(len(problem.free)), (problem.rows - 1.0) * RIGID - _DUAL_FLOOR
        _diagonal(state.curvature, self._pairs.sigma, problem.free, shift + _PRIMAL_FLOOR, primal)
        self._spared = 0.0 if border_shift is None else shift - border_shift
        if self._spared:
            primal[problem.program.layout.size :] -= self._spared
        self._kkt.factor(KktMatrix(self._condensed, state.evaluation.jacobian, primal, dual))
        return primal

    def _curves_upwards(self, diagonal: Floats) -> bool:
        """The inertia-free test of Chiang and Zavala on the tangential step: ΔxᵀWΔx ≥ κ‖Δx‖²."""
        dual, equality, side = self.state.residuals
        dx = self.solve(self.aim(0.0), Residuals(dual, 0 * equality, side)).x
        product = diagonal * dx
        self.problem.add_product(self._condensed, False, dx, product)
        curvature, length = self.problem.processes.sums(dx @ product, dx @ dx)
        return bool(curvature >= 1e-11 * length)

    def aim(self, mu: float, step: Point | None = None, weight: float = 1.0) -> Floats:
        """μ − s·z − weight·Δs·Δz: the right-hand side of the complementarity rows, Torres (4.9)."""
        point = self.state.point
        out = np.empty(len(point.s))
        by_entries(
            _aim,
            len(out),
            mu,
            point.s,
            point.z,
            weight if step else 0.0,
            (step or point).s,
            (step or point).z,
            out,
        )
        return out

    @cached_property
    def affine(self) -> Point:
        """The predictor, Torres (4.3)."""
        return self.solve(self.aim(0.0))

    @cached_property
    def affine_lengths(self) -> tuple[float, float]:
        """The primal and the dual length that the step to μ = 0 can take."""
        return self.problem.step_lengths(self.state.point, self.affine)

    def solve(self, aim: Floats, residuals: Residuals | None = None) -> Point:
        """The step that removes the residuals, by default those of the current point."""
        problem, gradients = self.problem, self.state.evaluation.gradients
        dx, dy, dz = self.right_side(aim, residuals or self.state.residuals)
        ds = np.empty(len(aim))
        self._kkt.solve(dx, dy)
        dx *= problem.free
        dy *= problem.rows
        side_product(*problem.blocks, gradients, dx, ds)
        self._by_pairs(_recover, *self._pairs, aim, ds, dz)
        return Point(dx, dy, ds, dz)

    def right_side(self, aim: Floats, residuals: Residuals) -> tuple[Floats, Floats, Floats]:
        """The two parts of the right-hand side once Δs and Δz are eliminated, and minus the Δz of Δx = 0."""
        pull, dx, dy = np.empty(len(aim)), -residuals.dual, -residuals.equality
        self._by_pairs(_pull, *self._pairs, residuals.side, aim, pull)
        add_side_transpose(*self.problem.blocks, self.state.evaluation.gradients, pull, dx)
        return dx, dy, pull

    def refined(self, step: Point, residuals: Residuals | None = None) -> Point:
        """Iterative refinement on the system before elimination, for as long as it pays."""
        problem = self.problem
        vars(self).pop("affine", None)  # every method is done with it, and here memory is at its peak
        wanted = residuals or self.state.residuals
        weight = problem.dual_weight(self.state)

        def size(of: Residuals) -> float:
            return problem.processes.max(max(largest_product(of.dual, weight), largest(of.equality)))

        left = self.left_over(step, wanted)
        error, enough = size(left), max(1e-4 * size(wanted), 1e-10)
        for _ in range(6):
            if not error > enough:
                break
            better = self.solve(np.zeros(len(step.s)), left)
            for correction, part in zip(better, step, strict=True):
                correction += part
            left = self.left_over(better, wanted)
            before, error = error, size(left)
            if error < before:
                step = better
            if not error < 0.3 * before:
                break
        return step

    def release(self) -> None:
        """Free what solving needs. Only `problem` and `state` can be used afterwards."""
        del self._pairs, self._hessian, self._condensed

    def predicted(self, step: Point, length: float) -> Residuals:
        """The primal residuals after a part of the step, by the linear model."""
        problem, at, (dual, equality, side) = self.problem, self.state.evaluation, self.state.residuals
        change = np.empty(len(side))
        side_product(*problem.blocks, at.gradients, step.x, change)
        change += step.s[: len(side)]
        change[problem.soft] -= step.s[len(side) :]
        change *= problem.present[: len(side)]
        return Residuals(dual, self._linear_equality(length * step.x, equality), side + length * change)

    def _by_pairs(self, work: Callable[..., None], *arguments: np.ndarray) -> None:
        """Run a kernel over all pairs: in pieces, unless soft sides tie entries that lie far apart."""
        by_entries(work, 0 if len(self._pairs.soft) else len(self._pairs.sigma), *arguments)

    def _linear_equality(self, dx: Floats, equality: Floats) -> Floats:
        result = equality.copy()
        self.problem.add_product(self.state.evaluation.jacobian, False, dx, result)
        add_sparse_product(*self.problem.border, dx, result)
        self.problem.overlap.rows.collect(result)
        result *= self.problem.rows
        return result

    def left_over(self, step: Point, wanted: Residuals) -> Residuals:
        """What a step leaves of the residuals that it was to remove, in the system before elimination."""
        problem, at = self.problem, self.state.evaluation
        dual = wanted.dual + (self.state.curvature + self.shift) * step.x
        if self._spared:
            dual[problem.program.layout.size :] -= self._spared * step.x[problem.program.layout.size :]
        problem.add_product(self._hessian, False, step.x, dual)
        problem.add_transposed(at, step.y, step.z, dual)
        return Residuals(dual, self._linear_equality(step.x, wanted.equality), problem.no_side_residual)


@kernel
def _aim(mu: float, s: Floats, z: Floats, weight: float, ds: Floats, dz: Floats, out: Floats) -> None:
    """The change wanted in each product s·z: μ − s·z, less the weighted term Δs·Δz of a predictor."""
    for k in range(len(s)):
        out[k] = mu - s[k] * z[k] - weight * ds[k] * dz[k]


@kernel
def _weigh(a: Floats, inverse_a: Floats, b: Floats, sigma: Floats, soft: Ints) -> None:
    """1/Σ = b/a, plus the same of the excess where a side is soft."""
    for k in range(len(sigma)):
        inverse_a[k], sigma[k] = 1 / a[k] if a[k] > 0 else 0.0, a[k] / b[k]
    count, of_side = len(sigma), raw(sigma)
    a, b, inverse_a = a[count:], b[count:], inverse_a[count:]
    for k in range(len(soft)):
        inverse_a[k] = 1 / a[k]
    for k in range(len(soft)):
        of_side[soft[k]] /= 1 + of_side[soft[k]] * b[k] * inverse_a[k]


@kernel
def _diagonal(curvature: Floats, sigma: Floats, free: Floats, shift: float, out: Floats) -> None:
    """∇²f + Σ of both bounds + δ."""
    below, above = sigma[len(sigma) - 2 * len(out) :], sigma[len(sigma) - len(out) :]
    for k in range(len(out)):
        out[k] = curvature[k] + below[k] + above[k] + shift if free[k] else RIGID


@kernel
def _pull(
    inverse_a: Floats, b: Floats, sigma: Floats, soft: Ints, side: Floats, aim: Floats, out: Floats
) -> None:
    """out = −Σ·(side + aim/a − the excess's aim/a): minus the Δz of Δx = 0."""
    for k in range(len(sigma)):
        out[k] = -sigma[k] * (side[k] + aim[k] * inverse_a[k])
    aim, inverse_a, weight, pull = aim[len(sigma) :], inverse_a[len(sigma) :], raw(sigma), raw(out)
    for k in range(len(soft)):
        pull[soft[k]] += weight[soft[k]] * aim[k] * inverse_a[k]


@kernel
def _recover(
    inverse_a: Floats, b: Floats, sigma: Floats, soft: Ints, aim: Floats, ds: Floats, dz: Floats
) -> None:
    """From ∇q·Δx in ds and the pull in dz: Δz = Σ·∇q·Δx − pull, and Δs = (aim − b·Δz)/a."""
    for k in range(len(sigma)):
        change = sigma[k] * ds[k] - dz[k]
        ds[k], dz[k] = (aim[k] - b[k] * change) * inverse_a[k], change
    count, of_side = len(sigma), raw(dz)
    aim, b, inverse_a, ds, dz = aim[count:], b[count:], inverse_a[count:], ds[count:], dz[count:]
    for k in range(len(soft)):
        change = -of_side[soft[k]]
        ds[k], dz[k] = (aim[k] - b[k] * change) * inverse_a[k], change
