"""The directions of Torres's five interior-point methods. Each takes a factored system and μ."""

from collections.abc import Callable

import numpy as np

from simgrid.optimize.interior_point.newton import NewtonSystem
from simgrid.optimize.interior_point.program import Point
from simgrid.optimize.interior_point.residuals import Residuals, moved
from simgrid.optimize.interior_point.vectors import gap_after

_CORRECTIONS = 3  # at most, after the first


def primal_dual(system: NewtonSystem, mu: float) -> Point:
    """Chapter 3: Newton's step towards s·z = μ."""
    return system.refined(system.solve(system.aim(mu)))


def predictor_corrector(system: NewtonSystem, mu: float) -> Point:
    """Section 4.1: the step allows for the second-order terms of the predictor."""
    return system.refined(*_corrected(system, mu, system.affine))


def multiple_predictor_corrector(system: NewtonSystem, mu: float) -> Point:
    """(4.18): each corrector is the predictor of the next, while that promises a smaller residual."""
    step, residuals = _corrected(system, mu, system.affine)
    for _ in range(_CORRECTIONS):
        again = _corrected(system, mu, step)
        if not _promise(system, again[0]) < _promise(system, step):
            break
        step, residuals = again
    return system.refined(step, residuals)


def composite_newton(system: NewtonSystem, mu: float) -> Point:
    """(4.16): further Newton steps with the same factors, on the true residuals where the step would end."""
    problem, state = system.problem, system.state
    step = predictor_corrector(system, mu)
    for _ in range(_CORRECTIONS):
        if (
            min(problem.step_lengths(state.point, step)) < 0.9
        ):  # the end of the step says little if it is out of reach
            break
        end = problem.evaluate(moved(state.point, step, 1.0, 1.0))
        aim = mu - end.point.s * end.point.z
        again = moved(step, system.refined(system.solve(aim, end.residuals), end.residuals), 1.0, 1.0)
        if min(problem.step_lengths(state.point, again)) < 0.9:
            break
        further = problem.evaluate(moved(state.point, again, 1.0, 1.0))
        if not sum(problem.errors(further)[:2]) < sum(problem.errors(end)[:2]):
            break
        step = again
    return step


def centrality_corrections(system: NewtonSystem, mu: float) -> Point:
    """Section 4.3: pull the outlying products of a longer step into [μ/10, 10μ], while the step grows."""
    point = system.state.point
    step, residuals = _corrected(system, mu, system.affine)
    none = Residuals(*(np.zeros(len(part)) for part in residuals))
    for _ in range(_CORRECTIONS):
        lengths = system.problem.step_lengths(point, step)
        if min(lengths) > 0.9:
            break
        primal, dual = (min(length + 0.2, 1.0) for length in lengths)
        products = (point.s + primal * step.s) * (point.z + dual * step.z)
        aim = np.maximum(np.clip(products, 0.1 * mu, 10 * mu) - products, -10 * mu)
        again = moved(step, system.solve(aim, none), 1.0, 1.0)
        longer = system.problem.step_lengths(point, again)
        if min(longer) < min(lengths) or sum(longer) < sum(lengths) + 0.02:
            break
        step = again
    return system.refined(step, residuals)


def _corrected(system: NewtonSystem, mu: float, predictor: Point) -> tuple[Point, Residuals]:
    """(4.9). The second-order terms fade out where little of the predictor can be taken."""
    problem, state = system.problem, system.state
    primal, dual = (
        system.affine_lengths if predictor is system.affine else problem.step_lengths(state.point, predictor)
    )
    residuals = state.residuals
    if problem.program.functions.quadratic and primal > 0.5:
        # What the linear model misses at x + αΔx is α²·g^q(Δx) and α²·h^q(Δx).
        end = problem.evaluate(moved(state.point, predictor, primal, 0.0))
        linear = system.predicted(predictor, primal)
        residuals = Residuals(
            residuals.dual,
            residuals.equality + end.residuals.equality - linear.equality,
            residuals.side + end.residuals.side - linear.side,
        )
    return system.solve(system.aim(mu, predictor, min(1.0, 10 * primal * dual)), residuals), residuals


def _promise(system: NewtonSystem, step: Point) -> float:
    """The share of the residuals and of the gap that would be left after the step."""
    point = system.state.point
    primal, dual = system.problem.step_lengths(point, step)
    left, gap = system.problem.processes.sums(
        gap_after(point.s, step.s, primal, point.z, step.z, dual), point.s @ point.z
    )
    return float(2 - primal - dual + left / (gap + 1e-300))


DIRECTIONS: dict[str, Callable[[NewtonSystem, float], Point]] = {
    "pd": primal_dual,
    "pc": predictor_corrector,
    "pcn": composite_newton,
    "mpc": multiple_predictor_corrector,
    "mcc": centrality_corrections,
}
