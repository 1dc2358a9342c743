"""The KKT solver across processes against dense linear algebra on the sum of their matrices."""

import numpy as np
import pytest

from simgrid.optimize.interior_point.overlap import Overlap
from simgrid.optimize.kkt.across import AcrossSolver
from tests.mpi.threads import results
from tests.optimize.test_kkt import random_border, random_layout, random_matrix, solved


def part(rank, kind, convex):
    """A process's problem. All share its last three variables, and its stores' rows meet the next's."""
    rng, blocks = np.random.default_rng(rank), 3 if rank == 1 else 2
    layout = random_layout(rng, blocks)
    border = random_border(rng, layout, kind)
    matrix, dense = random_matrix(rng, layout, border, convex)
    three, none = np.arange(3), np.zeros((2, 0), np.int64)
    variables = np.array([len(matrix.primal) - 3 + three, three]) if "shared" in kind else none
    firsts = layout.size + blocks * three
    ends = [[*firsts, *firsts + blocks - 1], [*three + 3 * rank, *three + 3 * rank + 3]]
    return layout, border, matrix, dense, variables, np.array(ends) if "chain" in kind else none


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(
    ("size", "kind"), [(2, ""), (2, "shared"), (3, "chain"), (5, "shared"), (7, "chain stays shared")]
)
def test_solution_and_inertia(size, kind, convex):
    parts, numbers, places = [part(rank, kind, convex) for rank in range(size)], {}, []
    for rank, (_, _, matrix, dense, variables, rows) in enumerate(parts):
        names = {index: ("variable", key) for index, key in variables.T}
        names |= {len(matrix.primal) + index: ("row", key) for index, key in rows.T}
        places.append([numbers.setdefault(names.get(k, (rank, k)), len(numbers)) for k in range(len(dense))])
    whole, rhs = np.zeros((len(numbers), len(numbers))), np.zeros(len(numbers))
    sides = [np.random.default_rng(rank).standard_normal(len(places[rank])) for rank in range(size)]
    for place, side, (_, _, _, dense, _, _) in zip(places, sides, parts, strict=True):
        whole[np.ix_(place, place)] += dense
        rhs[place] += side

    def work(processes):
        layout, border, matrix, _, variables, rows = parts[processes.rank]
        solver = AcrossSolver(layout, border, Overlap(processes, variables, rows))
        solver.factor(matrix)
        return solved(solver, matrix, sides[processes.rank]), solver.inertia()

    expected, negative = np.linalg.solve(whole, rhs), np.count_nonzero(np.linalg.eigvalsh(whole) < 0)
    for place, (answer, inertia) in zip(places, results(size, work), strict=True):
        assert answer == pytest.approx(expected[place], abs=1e-7 * abs(expected).max())
        assert inertia == negative
