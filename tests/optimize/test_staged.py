"""The quadratic programmes of plans in control space, against PIQP."""

import numpy as np
import pytest

from simgrid.optimize.staged.program import Couplings, Variables
from simgrid.optimize.staged.solver import Guess, solve_qp

piqp = pytest.importorskip("piqp")


def random_programme(seed, penalty, periods=12, stores=5, ports=3, limits=15):
    """Stores that come and go, half of them with one balance for the stay, under soft dense limits."""
    rng, columns, rhs = np.random.default_rng(seed), [], []

    def add(cost, upper, entries, period=-1, port=0, sign=0.0):
        rows, factors = zip(*[*entries, (-1, 0.0), (-1, 0.0)][:2], strict=True)
        columns.append(
            (cost, rng.uniform(0, 0.1) * (period >= 0), 0.0, upper, rows, factors, period, port, sign)
        )

    price = rng.uniform(-0.3, 1, periods)
    for store in range(stores):
        first, last, port = rng.integers(0, 4), periods - rng.integers(0, 4), rng.integers(ports)
        for t in range(first, last):
            if store % 2 or t == first:
                rhs.append(0.5 * (t == first))
            row = len(rhs) - 1
            add(price[t], rng.choice([0, 0.5, 1, 1]), [(row, -0.9)], t, port, -1.0)
            if store % 2:
                add(0.1 - price[t], 1.0, [(row, 1.1)], t, port, 1.0)
            if store % 2 or t == last - 1:
                add(-0.5 * (t == last - 1), 3.0, [(row, 1.0), *[(row + 1, -0.99)] * bool(t < last - 1)])
    period = np.sort(rng.integers(0, periods, limits))
    for _ in period:
        rhs.append(rng.uniform(-0.5, 1))
        add(0.0, np.inf, [(len(rhs) - 1, 1.0)])
        add(penalty, np.inf, [(len(rhs) - 1, -1.0)])
    couplings = Couplings(np.searchsorted(period, np.arange(periods + 1)), rng.normal(size=(limits, ports)))
    return Variables(*map(np.array, zip(*columns, strict=True))), couplings, np.array(rhs), period


def checked(variables, couplings, rhs, period, **options):
    """Our solution, once it has been compared with PIQP's."""
    matrix = np.zeros((len(rhs) + 1, len(variables.cost)))
    for side in range(2):
        matrix[variables.row[:, side], np.arange(len(variables.cost))] += variables.factor[:, side]
    matrix = matrix[:-1]
    matrix[len(rhs) - len(period) :] += (
        (period[:, None] == variables.period) * couplings.gradient[:, variables.port] * variables.sign
    )
    peer = piqp.DenseSolver()
    peer.setup(
        np.asfortranarray(np.diag(variables.curvature)),
        variables.cost,
        np.asfortranarray(matrix),
        rhs,
        x_l=variables.lower,
        x_u=variables.upper,
    )
    assert peer.solve() == piqp.PIQP_SOLVED

    ours = solve_qp(variables, couplings, rhs, 1e-8, **options)
    assert ours.is_solved and ours.iterations < 40
    assert matrix @ ours.x == pytest.approx(rhs, abs=1e-7)
    objective = variables.cost @ ours.x + variables.curvature @ ours.x**2 / 2
    assert objective == pytest.approx(peer.result.info.primal_obj, rel=1e-7, abs=1e-5)
    assert (variables.lower <= ours.x).all() and (ours.x <= variables.upper).all()
    slope = variables.cost + variables.curvature * ours.x - matrix.T @ ours.y
    is_inside = (variables.lower + 1e-2 < ours.x) & (ours.x < variables.upper - 1e-2)
    assert slope[is_inside] == pytest.approx(0, abs=1e-4)
    return ours


@pytest.mark.parametrize("by_store", [False, True])
@pytest.mark.parametrize("penalty", [1.0, 1e4])
@pytest.mark.parametrize("seed", range(10))
def test_both_orders_of_elimination_find_the_optimum(seed, penalty, by_store):
    checked(*random_programme(seed, penalty), by_store=by_store)


@pytest.mark.parametrize("limits", [0, 1])
@pytest.mark.parametrize("seed", range(10))
def test_stores_that_no_limit_sees(seed, limits):
    variables, *rest = random_programme(seed, 1e4, stores=9, limits=limits)
    checked(variables._replace(lower=np.where(variables.upper == 0.5, 0.02, 0.0)), *rest)


@pytest.mark.parametrize("curvature", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(10))
def test_a_lone_balance_needs_no_iterating(seed, curvature):
    variables, couplings, rhs, period = random_programme(seed, 1.0, stores=1, limits=0)
    variables.cost[:], variables.curvature[:-1], variables.lower[-1] = variables.cost.round(1), curvature, 1.0
    assert checked(variables, couplings, rhs, period).iterations == 1
    assert not solve_qp(variables, couplings, rhs - 100).is_solved


def test_a_good_guess_saves_iterations_and_a_bad_one_does_no_harm():
    cold = warm = 0
    for seed in range(10):
        variables, *rest = random_programme(seed, 1e4)
        first, nudged = checked(variables, *rest), variables._replace(cost=1.01 * variables.cost)
        cold += checked(nudged, *rest).iterations
        warm += checked(nudged, *rest, guess=Guess(first.x, first.y, 1e-3)).iterations
        misled = solve_qp(variables, *rest[:2], 1e-8, guess=Guess(first.x[::-1].copy(), -1e3 * first.y, 1e-9))
        assert misled.is_solved and variables.cost @ misled.x == pytest.approx(
            variables.cost @ first.x, abs=1e-2
        )
    assert warm < 0.7 * cold
