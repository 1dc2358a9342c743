"""SRA and CRA against water-filling, a general QP solver and dense Newton systems."""

import numpy as np
import piqp
import pytest
from scipy.optimize import brentq

from simgrid import InputError
from simgrid.optimize import solve_cra, solve_sra
from simgrid.optimize.allocation import cra, sra
from simgrid.optimize.allocation.level_search import search_level


def water_filling(a, c, upper, total):
    def schedule(level):
        return ((c - level) / a).clip(0, upper)

    level = brentq(
        lambda level: schedule(level).sum() - total, (c - a * upper).min() - 1, c.max() + 1, xtol=1e-14
    )
    return schedule(level)


def general_qp(a, c, lower, upper, least, most):
    """PIQP finds which bounds hold; one dense solve then makes its answer exact."""
    n = len(c)
    sums = np.tril(np.ones((n, n)))
    solver = piqp.DenseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-11, 0
    solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = 1e-11, 0
    solver.setup(
        np.asfortranarray(np.diag(a)), -c, None, None, np.asfortranarray(sums), least, most, lower, upper
    )
    solver.solve()
    rows, bounds = np.vstack([np.eye(n), np.eye(n), sums, sums]), np.concatenate([lower, upper, least, most])
    holds = abs(rows @ solver.result.x - bounds) < 1e-7
    scaled = rows[holds] / np.sqrt(a)
    exact = c / a + np.linalg.lstsq(scaled, bounds[holds] - rows[holds] @ (c / a))[0] / np.sqrt(a)
    assert exact == pytest.approx(solver.result.x, abs=1e-4)
    return exact


def sra_instance(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 2, 7, 40, 100])
    upper = rng.uniform(0.1, 3, n) * (rng.random(n) > 0.2 * (seed % 2))
    upper[0] = 1.0
    c = rng.uniform(-1, 1, n) * rng.choice([0, 1, 500])
    a = 10 ** rng.uniform(-1.5, 1.5, n) if seed % 3 else np.ones(n)
    return a, c.round() if seed % 5 == 0 else c, upper, upper.sum() * rng.choice([1e-6, 0.3, 0.5, 1 - 1e-6])


def cra_instance(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 2, 7, 40])
    idle = rng.random(n) < 0.2 * (seed % 2)
    lower, upper = -rng.uniform(0, 2, n) * ~idle * (seed % 4 > 0), rng.uniform(0.1, 2, n) * ~idle
    path = np.cumsum(lower + (upper - lower) * rng.uniform(-0.3, 1.3, n).clip(0, 1))
    slack = rng.uniform(0, 3, (2, n)) * (rng.random((2, n)) > 0.3 * (seed % 3))
    c = rng.uniform(-1, 1, n) * rng.choice([0, 3, 500])
    return 10 ** rng.uniform(-1, 1, n), c, lower, upper, path - slack[0], path + slack[1]


def test_sra_equals_water_filling():
    for seed in range(1000):
        a, c, upper, total = sra_instance(seed)
        answer = solve_sra(c, upper, total, weights=a)
        assert answer.converged, seed
        assert answer.x == pytest.approx(water_filling(a, c, upper, total), abs=1e-6), seed


def test_cra_equals_a_general_qp_solver():
    for seed in range(600):
        a, c, *bounds = cra_instance(seed)
        answer = solve_cra(c, *bounds, weights=a)
        assert answer.converged, seed
        assert answer.x == pytest.approx(general_qp(a, c, *bounds), abs=1e-6), seed


@pytest.mark.parametrize("seed", range(10))
def test_sra_direction_equals_the_dense_newton_step(seed):
    rng, n, total, level, mu = np.random.default_rng(seed), 12, 5.0, 0.3, 0.02
    work = rng.uniform(0.1, 1, (sra.WORK_ROWS, n))
    work[sra.U] += work[sra.X]
    a, c, u, x, low, high = work[:6].copy()
    d_level, _ = sra.direction(work, n, total, level, mu)

    dg, g, dual, ones = (
        np.vstack([np.eye(n), -np.eye(n)]),
        np.r_[x - u, -x],
        np.r_[high, low],
        np.ones((n, 1)),
    )
    matrix = np.block(
        [
            [np.diag(a), dg.T, ones],
            [-dual[:, None] * dg, -np.diag(g), np.zeros((2 * n, 1))],
            [ones.T, np.zeros((1, 2 * n + 1))],
        ]
    )
    residual = np.r_[a * x - c + dg.T @ dual + level, -dual * g - mu, x.sum() - total]
    explicit = np.r_[work[sra.DX], work[sra.D_HIGH], work[sra.D_LOW], d_level]
    assert explicit == pytest.approx(np.linalg.solve(matrix, -residual), abs=1e-10)


@pytest.mark.parametrize("seed", range(10))
def test_cra_direction_equals_the_dense_newton_step(seed):
    rng, n, mu = np.random.default_rng(seed), 9, 0.02
    work, (a, c) = rng.uniform(0.1, 1, (cra.WORK_ROWS, n)), rng.uniform(0.5, 2, (2, n))
    work[cra.OPEN : cra.OPEN + 2], work[cra.VALUE + 1] = 1, work[cra.VALUE].cumsum()
    x = work[cra.VALUE].copy()
    bound, slack, dual = (work[row : row + 4].ravel().copy() for row in (cra.BOUND, cra.SLACK, cra.DUAL))
    cra.direction(a, c, work, n, mu)

    sums, sign, m = np.tril(np.ones((n, n))), np.repeat([1, -1, 1, -1], n), 4 * n
    rows = sign[:, None] * np.vstack([np.eye(n), np.eye(n), sums, sums])
    matrix = np.block(
        [
            [np.diag(a), np.zeros((n, m)), -rows.T],
            [rows, -np.eye(m), np.zeros((m, m))],
            [np.zeros((m, n)), np.diag(dual), np.diag(slack)],
        ]
    )
    residual = np.r_[a * x - c - rows.T @ dual, rows @ x - sign * bound - slack, slack * dual - mu]
    explicit = np.r_[work[cra.STEP], work[cra.D_SLACK : cra.D_DUAL + 4].ravel()]
    assert explicit == pytest.approx(np.linalg.solve(matrix, -residual), abs=1e-10)


@pytest.mark.parametrize("cap", [0, 1, 2, 5])
def test_a_capped_solve_is_still_feasible(cap):
    cut_short = 0
    for seed in range(100):
        a, c, upper, total = sra_instance(seed)
        answer = solve_sra(c, upper, total, weights=a, max_iterations=cap)
        assert answer.iterations <= cap
        assert answer.x.sum() == pytest.approx(total, abs=1e-9)
        assert (answer.x >= 0).all() and (answer.x <= upper).all()
        a, c, lower, upper, least, most = cra_instance(seed)
        x, iterations, converged = solve_cra(c, lower, upper, least, most, weights=a, max_iterations=cap)
        assert iterations <= cap
        assert (x >= lower).all() and (x <= upper).all()
        assert (x.cumsum() >= least - 1e-9).all() and (x.cumsum() <= most + 1e-9).all()
        cut_short += (not answer.converged) + (not converged)
    assert cut_short > 50


def test_problems_without_an_interior():
    assert solve_sra([1, 2, 3], 1, 0).x.tolist() == [0, 0, 0]
    assert solve_sra([1, 2, 3], [1, 0, 2], 3).x.tolist() == [1, 0, 2]
    assert solve_sra([1, 2, 3], 0, 0).x.tolist() == [0, 0, 0]
    assert solve_sra([7], 2, 0.5).x == pytest.approx([0.5])
    assert solve_cra([5, -5, 0], -1, 1, [0.5, 0, 1], [0.5, 0, 1]).x == pytest.approx([0.5, -0.5, 1])
    assert solve_cra([5, -5, 0], 0, 1, [-np.inf, -np.inf, 3], np.inf).x == pytest.approx([1, 1, 1])
    assert solve_cra([5, -5], 0, 0, 0, 0).x.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_sra([1, 2], 1, 3), "only 0 to 2"),
        (lambda: solve_sra([1, np.nan], 1, 1), "finite"),
        (lambda: solve_sra([1, 2], 1, 1, weights=[1, 0]), "weights > 0"),
        (lambda: solve_sra([1, 2], [1, 2, 3], 1), "upper has shape"),
        (lambda: solve_cra([1, 2], 0, 1, [0, 3], 5), "no schedule"),
        (lambda: solve_cra([1, 2], 1, 0, 0, 5), "lower ≤ upper"),
    ],
)
def test_bad_problems_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("spread", [0, 1e-3, 1, 1e3])
def test_the_level_search_finds_the_same_optimum_or_says_that_it_failed(spread):
    rng, found = np.random.default_rng(0), 0
    for n in rng.integers(1, 100, 100):
        c, upper, x = 5 + spread * rng.normal(size=n), rng.integers(0, 3, n) * 1.0, np.empty(n)
        upper[0] = 0.3
        total = rng.uniform(0, upper.sum())
        if search_level(0.5, c, upper, total, x) > 0:
            found += 1
            assert x == pytest.approx(water_filling(0.5, c, upper, total), abs=1e-8)
    assert found >= 90
