"""Both KKT solvers against dense linear algebra, on random matrices of every kind of border."""

import numpy as np
import pytest
from scipy import sparse

from simgrid.optimize.interior_point.driver import choose_kkt
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.program import Layout, Pattern
from simgrid.optimize.kkt import arrowhead, large_fronts
from simgrid.optimize.kkt.arrowhead import ArrowheadSolver
from simgrid.optimize.kkt.direct import DirectSolver
from simgrid.optimize.kkt.elimination import ANYWHERE, LAST
from simgrid.optimize.kkt.protocol import KktMatrix
from simgrid.optimize.kkt.threads import share, share_in_order

SITES = 9


def random_layout(rng, blocks):
    """A tree with some loops, and one site on its own."""
    edges = {(int(rng.integers(site)), site) for site in range(1, SITES - 1)} | {(0, 5), (2, 7), (3, 6)}
    ends = np.array(sorted(edges))
    rows, columns = (np.concatenate([np.arange(SITES), part.ravel()]) for part in (ends, ends[:, ::-1]))
    follows = np.full(SITES, ANYWHERE)
    follows[[1, 4]] = LAST, 3
    return Layout(Pattern(SITES, rows, columns, np.zeros((0, 4), np.int64), follows), blocks)


def random_border(rng, layout, kind):
    """Each column lists the rows of one variable; the border's own rows are numbered from `layout.size`."""
    blocks, first = layout.blocks, layout.size
    columns = [layout.index(block, np.array([2, 3])) for block in range(blocks)]  # both rows of a site
    rows = 0
    if "chain" in kind:  # three stores with a row per block
        for store in range(3):
            for block in range(blocks):
                row = first + rows + block
                columns += [[layout.index(block, 2 * store + 4), row], [row, row + 1][: blocks - block]]
            rows += blocks
    if "stays" in kind:  # devices that come and go, with one row each; some share a site
        for _ in range(14):
            arrival, site = rng.integers(blocks), rng.integers(SITES)
            columns += [
                [layout.index(block, 2 * site), first + rows]
                for block in range(arrival, min(arrival + 4, blocks))
            ]
            rows += 1
    if "long" in kind:  # stays of two chunks, some of which feed two sites
        for stay in range(8):
            sites = [stay, 8 - stay // 2][: 1 + stay % 2]
            columns += [
                [layout.index(block, 2 * site), first + rows]
                for block in range(3 * stay, min(3 * stay + 16, blocks))
                for site in sites
            ]
            rows += 1
    if "shared" in kind:
        columns += [layout.index(np.arange(blocks), entry) for entry in (0, 7, 16)]
    row, column = np.concatenate(columns), np.repeat(np.arange(len(columns)), [len(part) for part in columns])
    return sparse.csc_array((rng.uniform(0.5, 2, len(row)), (row, column)), (first + rows, len(columns)))


def random_matrix(rng, layout, border, convex):
    """The matrix in the solvers' form, and dense."""
    pattern, count = layout.pattern, 2 * SITES
    hessian, jacobian = np.zeros((2, layout.size, layout.size))
    tiles = np.zeros((2, layout.padded_blocks, len(pattern.tile_row), 2, 2))
    for block in range(layout.padded_blocks):
        h, j = rng.standard_normal((2, count, count))
        h, j = h + h.T + (20 if convex else -1) * np.eye(count), j + 5 * np.eye(count)
        for tile, (row, column) in enumerate(zip(pattern.tile_row, pattern.tile_column, strict=True)):
            local = 2 * row + np.arange(2), 2 * column + np.arange(2)
            tiles[:, block, tile] = h[np.ix_(*local)], j[np.ix_(*local)]
            place = np.ix_(*(layout.index(block, part) for part in local))
            hessian[place], jacobian[place] = tiles[:, block, tile]
    variables, rows = layout.size + border.shape[1], border.shape[0]
    primal = rng.uniform(0.1, 3, variables) * (1 if convex else rng.choice([-1, -1, 1], variables))
    dense = np.diag(np.concatenate([primal, np.full(rows, -1e-10)]))
    dense[: layout.size, : layout.size] += hessian
    dense[variables : variables + layout.size, : layout.size] = jacobian
    dense[variables:, layout.size : variables] = border.toarray()
    dense[:variables, variables:] = dense[variables:, :variables].T
    whole = Layout(pattern, layout.padded_blocks)
    curvature, slopes = (whole.pack(part.reshape(whole.blocks, -1), 0.0) for part in tiles)
    return KktMatrix(curvature, slopes, primal, np.full(rows, -1e-10)), dense


def solved(solver, matrix, rhs):
    x, y = rhs[: len(matrix.primal)].copy(), rhs[len(matrix.primal) :].copy()
    solver.solve(x, y)
    return np.concatenate([x, y])


@pytest.fixture(params=["small", "large"])
def fronts(request, monkeypatch):
    """With "large", these small matrices take the ways of large ones: BLAS by panels, and merged chunks."""
    if request.param == "large":
        monkeypatch.setattr(large_fronts, "_BLAS_WORK", 100)
        monkeypatch.setattr(arrowhead, "_MANY_PORTS", 1)
        for name in ("_PANEL", "_STRIP", "_ROWS"):
            monkeypatch.setattr(large_fronts, name, 3)
    return request.param


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(
    ("blocks", "kind"),
    [
        (1, ""),
        (2, "chain"),
        (13, "chain"),
        (19, "stays"),
        (9, "shared"),
        (11, "chain stays shared"),
        (35, "long"),
        (22, "long shared"),
    ],
)
def test_solution_and_inertia(blocks, kind, convex, fronts):
    rng = np.random.default_rng(blocks)
    layout = random_layout(rng, blocks)
    border = random_border(rng, layout, kind)
    solvers = (
        ArrowheadSolver(layout, border),
        ArrowheadSolver(layout, border, low_memory=True),
        DirectSolver(layout, border),
    )
    assert (solvers[0]._merged_slot is not None) == (
        fronts == "large" and kind.startswith(("long", "shared"))
    )
    for _ in range(2):  # the second time in used storage
        matrix, dense = random_matrix(rng, layout, border, convex)
        rhs = rng.standard_normal(len(dense))
        expected, negative = np.linalg.solve(dense, rhs), np.count_nonzero(np.linalg.eigvalsh(dense) < 0)
        assert blocks == 1 or (negative == len(matrix.dual)) == convex
        for solver in solvers:
            solver.factor(matrix)
            answer = solved(solver, matrix, rhs)
            if isinstance(solver, DirectSolver):  # it shifts the diagonal, and counts on refinement
                answer += solved(solver, matrix, rhs - dense @ answer)
            assert answer == pytest.approx(expected, abs=1e-7 * abs(expected).max())
            assert solver.inertia() == negative


@pytest.mark.parametrize("low_memory", [False, True])
@pytest.mark.parametrize("kind", ["chain stays", "long"])
def test_threads_and_batches_change_nothing(monkeypatch, low_memory, kind, fronts):
    rng = np.random.default_rng(0)
    layout = random_layout(rng, 35)
    border = random_border(rng, layout, kind)
    matrix, dense = random_matrix(rng, layout, border, convex=True)
    rhs = rng.standard_normal(len(dense))
    alone = ArrowheadSolver(layout, border, threads=1)
    monkeypatch.setattr("simgrid.optimize.kkt.blocks._THREAD_SIZE", 1)
    monkeypatch.setattr(arrowhead, "_BATCH_BYTES", 1)
    together = ArrowheadSolver(layout, border, low_memory, threads=3)
    for solver in (alone, together):
        solver.factor(matrix)
    assert np.array_equal(solved(alone, matrix, rhs), solved(together, matrix, rhs))
    assert alone.inertia() == together.inertia()


def test_tasks_finish_in_order_and_a_failure_reaches_the_caller():
    finished = []

    def prepare(task, thread):
        return sum(share(lambda inner, _: task * inner, 4, 3))

    assert share_in_order(prepare, lambda task, _: finished.append(task), 50, 3) == list(range(0, 300, 6))
    assert finished == list(range(50))
    with pytest.raises(ZeroDivisionError):
        share_in_order(lambda task, _: 1 / (task - 7), lambda *_: None, 50, 3)


class DenseOuter:
    def __init__(self, rows, variables):
        self.rows, self.variables = np.array(rows, int), np.array(variables, int)

    def factor(self, schur):
        self.schur = schur

    def solve(self, vector):
        vector[:] = np.linalg.solve(self.schur, vector)


@pytest.mark.parametrize(
    ("kind", "rows", "variables"),
    [("", [], []), ("", [], [3]), ("chain stays shared", [18, 0, 60], [20, 2]), ("long", [7, 1], [4])],
)
def test_outer_unknowns_are_left_to_their_own_solver(kind, rows, variables, fronts):
    rng = np.random.default_rng(1)
    layout = random_layout(rng, 19)
    border = random_border(rng, layout, kind)
    matrix, dense = random_matrix(rng, layout, border, convex=False)
    outer = DenseOuter(layout.size + np.array(rows), variables)
    solver, rhs = ArrowheadSolver(layout, border, outer=outer), rng.standard_normal(len(dense))
    solver.factor(matrix)
    expected = np.linalg.solve(dense, rhs)
    assert solved(solver, matrix, rhs) == pytest.approx(expected, abs=1e-7 * abs(expected).max())
    negative = [np.count_nonzero(np.linalg.eigvalsh(part) < 0) for part in (dense, outer.schur)]
    assert solver.inertia() == negative[0] - negative[1]


def test_the_default_solver_goes_by_the_size_of_the_fronts():
    layout = random_layout(np.random.default_rng(0), 1)

    def chosen(rows):
        one_site = np.vstack([np.ones(rows), np.zeros((layout.size - 1, rows))])
        return type(choose_kkt(layout, sparse.csc_array(np.vstack([one_site, np.eye(rows)])), Options()))

    assert (chosen(50), chosen(600)) == (ArrowheadSolver, DirectSolver)


def test_fronts_follow_the_devices_that_are_present():
    rng = np.random.default_rng(0)
    sizes = [
        ArrowheadSolver(layout := random_layout(rng, blocks), random_border(rng, layout, "chain")).front_size
        for blocks in (20, 200)
    ]
    assert sizes == [8, 8]
