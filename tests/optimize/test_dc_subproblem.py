"""The convex problem of a convex–concave step, against SciPy's SLSQP."""

import numpy as np
import pytest
from scipy.optimize import minimize

from simgrid.optimize.dc.layout import new_subproblem
from simgrid.optimize.dc.subproblem import solve_subproblem

VARIABLES, CONSTRAINTS, PENALTY = 9, 5, 100.0


def random_problem(seed):
    """Some constraints are bent, one has an α, one is soft, and two are nearly the same."""
    rng = np.random.default_rng(seed)
    sub, bends = new_subproblem(VARIABLES, CONSTRAINTS, is_bent=True)
    sub.weight[:] = rng.uniform(0.01, 1, VARIABLES)
    sub.lower[:], sub.upper[:] = -rng.uniform(0, 0.2, VARIABLES), rng.uniform(0.2, 1, VARIABLES)
    sub.value[:] = rng.uniform(-0.1, 0.5, CONSTRAINTS)
    sub.gradient[:] = rng.normal(-0.5, 1, (CONSTRAINTS, VARIABLES))
    bends.is_bent[:3] = True
    bends.across[:3] = rng.normal(0, 2, (3, VARIABLES))
    sub.gradient[1], bends.across[1] = sub.gradient[0] * 1.001, bends.across[0]
    bends.stiffness[:2], sub.curvature[3], sub.price[2] = 3.0, 0.5, 0.2
    return sub, bends


@pytest.mark.parametrize("seed", range(12))
def test_the_dual_method_reaches_the_optimum(seed):
    sub, bends = random_problem(seed)

    def models(d):
        return sub.value + sub.gradient @ d + (bends.across @ d) ** 2 / 2 + sub.curvature * (d @ d)

    def cost(d, excess):
        return sub.weight @ d + bends.stiffness @ d**2 / 2 + np.minimum(sub.price, PENALTY) @ excess

    reference = minimize(
        lambda z: cost(z[:VARIABLES], z[VARIABLES:]),
        np.r_[np.zeros(VARIABLES), np.ones(CONSTRAINTS)],
        method="SLSQP",
        bounds=[*zip(sub.lower, sub.upper, strict=True), *[(0, None)] * CONSTRAINTS],
        constraints={"type": "ineq", "fun": lambda z: z[VARIABLES:] - models(z[:VARIABLES])},
        options={"ftol": 1e-9, "maxiter": 500},
    )
    for follows in False, True:  # called from Python, the kernel is interpreted
        with np.errstate(divide="ignore"):
            assert solve_subproblem(sub, bends, CONSTRAINTS, PENALTY, follows)
        assert sub.model == pytest.approx(models(sub.step), abs=1e-9)
        assert cost(sub.step, sub.model.clip(0)) == pytest.approx(reference.fun, abs=2e-5)
