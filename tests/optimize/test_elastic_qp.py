"""The dense quadratic programme against its optimality conditions and SciPy's SLSQP."""

import numpy as np
import pytest
from scipy import optimize

from simgrid.optimize.elastic_qp import solve_elastic_qp


@pytest.mark.parametrize(("seed", "count"), [(0, 0), (1, 4), (2, 25), (3, 25)])
def test_against_slsqp(seed, count):
    random, size = np.random.default_rng(seed), 6
    root, rows = random.normal(size=(size, size)), random.normal(size=(count, size))
    curvature, gradient = 0.1 * root @ root.T + 0.01 * np.eye(size), random.normal(size=size)
    offset, price = random.normal(size=count), 10 ** random.uniform(-2, 2, count)
    lower, upper = np.array([0, -1, -np.inf, 0.5, -2, -np.inf]), np.array([1, 0, 0.2, 2, np.inf, np.inf])
    d, z = solve_elastic_qp(gradient, curvature, (lower, upper), rows, offset, price)

    peer = optimize.minimize(
        lambda v: gradient @ v[:size] + v[:size] @ curvature @ v[:size] / 2 + price @ v[size:],
        np.zeros(size + count),
        jac=lambda v: np.r_[gradient + curvature @ v[:size], price],
        method="SLSQP",
        bounds=[*zip(lower, upper, strict=True), *[(0, None)] * count],
        constraints=[optimize.LinearConstraint(np.c_[rows, -np.eye(count)], ub=-offset)] if count else (),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert d == pytest.approx(peer.x[:size], abs=1e-4)
    excess = rows @ d + offset
    assert z[excess > 1e-3] == pytest.approx(price[excess > 1e-3], abs=1e-4)
    assert z[excess < -1e-3] == pytest.approx(0, abs=1e-4)
