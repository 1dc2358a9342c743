"""SRA and CRA on the instances of Slager's thesis."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from benchmarks.common import Section, Timing, in_turn, require_same, times
from simgrid._arrays import Floats
from simgrid.optimize import solve_cra, solve_sra
from simgrid.optimize.allocation import sra

_INSTANCES = 300
_ROUNDS = 5


def _each(solve: Callable[[Floats], Any], costs: Floats) -> Callable[[], Timing]:
    """Work that solves all instances, and counts the mean time of one."""
    solve(costs[0])  # loads the kernels

    def work() -> Timing:
        started = time.perf_counter()
        answers = [solve(c) for c in costs]
        return Timing([(time.perf_counter() - started) / len(costs)], answers)

    return work


def _piqp(n: int) -> Callable[[Floats], Floats]:
    """Its sparse solver, set up once: each instance only updates the costs."""
    solver = piqp.SparseSolver()
    solver.setup(
        sparse.identity(n, format="csc"),
        np.zeros(n),
        sparse.csc_matrix(np.ones((1, n))),
        np.array([n / 2]),
        x_l=np.zeros(n),
        x_u=np.ones(n),
    )

    def solve(c: Floats) -> Floats:
        solver.update(c=-c)
        solver.solve()
        return solver.result.x.copy()

    return solve


def _dense(c: Floats) -> Floats:
    """The method of `solve_sra`, with the Newton system (9) of 3n + 1 equations handed to LAPACK."""
    n, work = len(c), np.ones((sra.WORK_ROWS, len(c)))
    work[sra.C], x, level = c, np.full(n, 0.5), (c - 0.5).mean()
    gradient, dg = x - c + level, np.vstack([np.eye(n), -np.eye(n)])
    dual = np.r_[-gradient, gradient].clip(0) + 0.1 * (abs(gradient).mean() + 1e-3)
    matrix, size, rows = np.zeros((3 * n + 1, 3 * n + 1)), 1.0, np.arange(n, 3 * n)
    matrix[:n], matrix[-1, :n] = np.c_[np.eye(n), dg.T, np.ones(n)], 1
    while True:
        slack = np.r_[1 - x, x]
        mu = min(0.5, max(0.05, (1 - size) ** 2)) * (slack @ dual) / (2 * n)
        matrix[rows, rows % n], matrix[rows, rows] = -dual * np.repeat([1, -1], n), slack
        step = np.linalg.solve(
            matrix, -np.r_[x - c + dg.T @ dual + level, dual * slack - mu, x.sum() - n / 2]
        )
        size = min(1.0, 0.99 / max(1e-3, (dg @ step[:n] / slack).max(), (-step[n:-1] / dual).max()))
        if sra.finish(work, n, n / 2, float(n), level + step[-1]):
            return work[sra.X]
        x, dual, level = x + size * step[:n], dual + size * step[n:-1], level + size * step[-1]


def _thesis() -> Section:
    costs, upper = np.random.default_rng(0).uniform(-500, 500, (_INSTANCES, 100)), np.ones(100)
    solvers = {
        "`solve_sra`": lambda c: solve_sra(c, upper, 50).x,
        "the same method, dense solve": _dense,
        "PIQP": _piqp(100),
    }
    timings = in_turn({name: _each(solve, costs) for name, solve in solvers.items()}, _ROUNDS)
    ours = timings["`solve_sra`"]
    for name, timing in timings.items():
        objectives = [(0.5 * x**2 - costs * x).sum(axis=1) for x in np.array([ours.answer, timing.answer])]
        require_same(f"objective of {name}", abs(objectives[0] / objectives[1] - 1).max(), 0, 1e-8)
    return Section(
        "SRA",
        f"{_INSTANCES} instances as in Slager's thesis: n = 100, C = 50, u = 1, c uniform in ±500. Each is "
        "one call from Python. PIQP's sparse solver is set up once and gets new costs. The objectives agree "
        "to 1e-8.",
        ("solver", "time per instance", "`solve_sra` is faster by"),
        [(name, str(timing), times(timing.seconds / ours.seconds)) for name, timing in timings.items()],
    )


def _growth() -> Section:
    rows = []
    for n in (100, 1_000, 10_000, 100_000):
        costs, cells = np.random.default_rng(n).uniform(-500, 500, (max(3, 20_000 // n), n)), []
        works = {
            "SRA": _each(lambda c: solve_sra(c, 1.0, len(c) / 2), costs),
            "CRA": _each(lambda c: solve_cra(c, -1.0, 1.0, -5.0, 5.0), costs),
        }
        for timing in in_turn(works).values():
            require_same("share converged", np.mean([answer.converged for answer in timing.answer]), 1, 0)
            iterations = np.mean([answer.iterations for answer in timing.answer])
            cells += [str(timing), f"{iterations:.0f}", f"{1e9 * timing.seconds / n / iterations:.1f} ns"]
        rows.append((f"{n:,}", *cells))
    return Section(
        "SRA and CRA by size",
        "The same costs at other n. SRA has C = n/2; CRA has −1 ≤ x ≤ 1 and running sums within ±5.",
        ("n", "SRA", "iterations", "per iteration and n", "CRA", "iterations", "per iteration and n"),
        rows,
    )


def sections() -> Iterator[Section]:
    """The thesis's comparison, and how the time grows with n."""
    yield _thesis()
    yield _growth()
