"""Table 1 of Merkli et al. repeated: the voltage-space method beside IPOPT, from perturbed optima."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import simgrid
from benchmarks.common import Section, duration, times
from benchmarks.ipopt_change import LeastChange
from benchmarks.ipopt_opf import best_settings
from simgrid._arrays import Complexes, Floats
from simgrid.opf.curtailment.problem import Controls
from simgrid.opf.curtailment.voltage_space import admittance_of
from simgrid.opf.single.merkli import Descent, Rows, VoltageProblem
from simgrid.opf.single.merkli_factored import FactoredDescent
from simgrid.powerflow.solver import Solver

ACCURACY = 1e-2
_FACTORED_STEPS = 100
_NO_LIMIT_PU = 1e6  # stands for a generator's infinite range, since rows need finite bounds
_SMALL = 118  # buses
# The published method gets the paper's range of inner iterations: (convex problems, iterations of each).
_SMALL_EFFORT, _LARGE_EFFORT = (400, 100), (10, 1000)
_PUBLISHED_STARTS = 10
_TOLERANCES = 1e-2, 5e-3, 2e-3, 1e-3, 5e-4  # for its stopping rule, tried in turn on the small cases


class Case(NamedTuple):
    """A row of Table 1, and how it is repeated."""

    name: str
    paper_speedup: float
    starts: int
    barrier: float | None  # IPOPT's first, or None for its adaptive rule: the quickest on other starts


CASES = (
    Case("case6ww", 55 / 2.2, 100, None),
    Case("case9", 65 / 2.3, 100, 1e-2),
    Case("case14", 68 / 3.5, 100, 1e-2),
    Case("case30", 77 / 10, 100, 1e-3),
    Case("case39", 92 / 23, 100, None),
    Case("case57", 97 / 25, 100, None),
    Case("case118", 213 / 76, 100, 1e-3),
    Case("case2383wp", 3.5 / 4.4, 3, 5e-4),
    Case("case2737sop", 3.3 / 2.4, 3, 5e-4),
    Case("case3120sp", 2.8 / 4.0, 3, 5e-4),  # the paper prints 3210, which MATPOWER doesn't have
    Case("case9241pegase", 15 / 16, 2, 5e-4),
)


class Run(NamedTuple):
    """One solve, as judged from its voltages alone."""

    seconds: float
    iterations: float
    objective_pu: float
    violation: float


class Experiment:
    """Problem (8) on one case. Powers are stacked, P then Q, and may move as far as generators allow."""

    def __init__(self, case: str) -> None:
        grid = simgrid.load_grid(f"matpower:{case}")
        self.count = count = len(grid.nodes)
        optimum = simgrid.solve_opf(grid).buses
        self.optimum_pu = (optimum.vm_pu * np.exp(1j * np.radians(optimum.va_degree))).to_numpy()
        self.solver = Solver(grid)
        self.admittance, fixed = admittance_of(self.solver), grid.fixed_injection_pu()
        units = grid.generators.take(grid.generators.in_service)
        self.low, self.high = (
            np.r_[fixed.real, fixed.imag]
            + np.bincount(np.r_[units.node, count + units.node], np.r_[p, q], 2 * count) / grid.base_mva
            for p, q in ((units.p_min_mw, units.q_min_mvar), (units.p_max_mw, units.q_max_mvar))
        )
        self.moves = np.flatnonzero(self.low < self.high)
        direction = np.where(self.moves < count, 1, 1j)
        self.controls = Controls(
            np.tile(self.moves % count, 2),
            np.r_[direction, -direction],
            np.ones(2 * len(direction)),
            np.zeros(2 * len(direction)),
        )
        everywhere, powers = np.ones(count, bool), 2 * count
        self.ipopt = LeastChange(grid, self.controls, everywhere, everywhere, ~everywhere, warm=False)
        rows = Rows(
            np.tile(np.arange(powers), 4),
            np.repeat([1.0, -1.0] * 2, powers),
            np.r_[np.zeros(2 * powers), self.high, self.low].clip(-_NO_LIMIT_PU, _NO_LIMIT_PU),
            np.repeat([1.0, 0.0], 2 * powers),
        )
        self.problem = VoltageProblem(self.admittance, self.solver.limits, everywhere, rows)
        self.factored = FactoredDescent(self.problem)

    def powers(self, v_pu: Complexes) -> Floats:
        """The injections at these voltages, in pu."""
        s_pu = v_pu * (self.admittance @ v_pu).conj()
        return np.r_[s_pu.real, s_pu.imag]

    def violation(self, v_pu: Complexes) -> float:
        """The largest, in pu of power or voltage or as a fraction of a rating."""
        limits, powers = self.solver.limits, self.powers(v_pu)
        _, vm_pu, loading, _ = self.solver.measure(v_pu)
        low_pu, high_pu = limits.vm_range_pu.T
        excess = self.low - powers, powers - self.high, low_pu - vm_pu, vm_pu - high_pu, loading.ravel() - 1
        return float(np.concatenate(excess).max(initial=0.0))

    def start(self, seed: int) -> Complexes:
        """The optimum with uniform noise, scaled until the largest violation is about 1 pu."""
        noise = np.random.default_rng(seed).uniform(-1e-2, 1e-2, 2 * self.count).view(complex)
        for _ in range(5):
            noise /= self.violation(self.optimum_pu + noise)
        return self.optimum_pu + noise

    def by_factored(self, start_pu: Complexes, tolerance: float = ACCURACY) -> Run:
        """The method with its preconditioned inner solver."""
        return self._descended(start_pu, lambda v_pu: self.factored.descend(v_pu, tolerance, _FACTORED_STEPS))

    def as_published(self, start_pu: Complexes, tolerance: float) -> Run:
        """Algorithm 1 on the dual gradient method. Its iterations are the inner ones."""
        outer, inner = _SMALL_EFFORT if self.count <= _SMALL else _LARGE_EFFORT
        run = self._descended(start_pu, lambda v_pu: self.problem.descend(v_pu, tolerance, outer, inner))
        return run._replace(iterations=inner * run.iterations)

    def by_ipopt(self, start_pu: Complexes) -> Run:
        """IPOPT from the same voltages, as it is configured."""
        nearest = self.powers(start_pu).clip(self.low, self.high)  # the change up to here is unavoidable
        self.controls.upper_pu[:] = np.r_[(self.high - nearest)[self.moves], (nearest - self.low)[self.moves]]
        answer = self.ipopt.solve(nearest[: self.count] + 1j * nearest[self.count :], start_pu)
        return self._judged(start_pu, answer.v_pu, answer.seconds, answer.iterations)

    def _descended(self, start_pu: Complexes, descend: Callable[[Complexes], Descent]) -> Run:
        started, v_pu = time.perf_counter(), start_pu.copy()
        self.problem.rows.bound[: 4 * self.count] = np.tile(self.powers(start_pu), 2)
        self.problem.multiplier[:] = self.factored.multiplier[:] = 0.0
        iterations = descend(v_pu).iterations
        return self._judged(start_pu, v_pu, time.perf_counter() - started, iterations)

    def _judged(self, start_pu: Complexes, v_pu: Complexes, seconds: float, iterations: int) -> Run:
        change_pu = abs(self.powers(v_pu) - self.powers(start_pu)).sum()
        return Run(seconds, iterations, change_pu, self.violation(v_pu))

    def condition_number(self) -> float:
        """Of the powers' Jacobian at the last solve's end, with rows of unit length.

        Turning all voltages alike changes no power, so the smallest singular value, 0, is left out.
        """
        hinges, rows = self.problem.hinges, 2 * self.count
        start, entries = hinges.start[: rows + 1].astype(int), slice(hinges.start[rows])
        gradients = sparse.csr_array((hinges.gradient[entries], hinges.variable[entries].astype(int), start))
        jacobian = sparse.hstack([gradients.real, gradients.imag], format="csr")
        jacobian = sparse.diags_array(1 / linalg.norm(jacobian, axis=1)) @ jacobian
        square, first = sparse.csc_array(jacobian.T @ jacobian), np.ones(rows)
        largest = linalg.eigsh(square, 1, v0=first, tol=1e-3, return_eigenvectors=False)
        smallest = linalg.eigsh(square, 2, sigma=-1e-13, v0=first, tol=1e-3, return_eigenvectors=False)
        return float(np.sqrt(largest[0] / smallest.max()))


def loosened(barrier: float | None) -> dict[str, Any]:
    """IPOPT's options for stopping at the accuracy of the table."""
    settings = best_settings(tol=1.0, constr_viol_tol=ACCURACY, compl_inf_tol=ACCURACY, dual_inf_tol=1e2)
    return settings | ({"mu_strategy": "monotone", "mu_init": barrier} if barrier else {})


class Outcome(NamedTuple):
    """One solver's runs on a case, with a column per start."""

    seconds: Floats
    iterations: Floats
    objective_pu: Floats
    violation: Floats

    @classmethod
    def of(cls, runs: list[Run]) -> "Outcome":
        """From the runs in the order of the starts."""
        return cls(*np.transpose(runs))

    def gap(self, optimum: "Outcome") -> float:
        """How far the mean objective is above that of the optimum, as a share of it."""
        return self.objective_pu.mean() / optimum.objective_pu.mean() - 1

    def is_accurate(self, optimum: "Outcome") -> bool:
        """Whether every run keeps the limits, and the mean objective is the optimum's, both to 1 %."""
        return bool(self.violation.max() <= ACCURACY and self.gap(optimum) <= ACCURACY)

    def first(self, starts: int) -> "Outcome":
        """The runs from the first so many starts."""
        return self._make(part[:starts] for part in self)

    def gaps(self, optimum: "Outcome") -> str:
        """The same in per cent, and then that of the worst start."""
        worst = (self.objective_pu / optimum.objective_pu - 1).max()
        return f"{100 * self.gap(optimum):+.1f} % ({100 * worst:+.1f})"


def prepare(case: Case) -> tuple[Experiment, list[Complexes], Outcome, float]:
    """All that isn't timed: the experiment, its starts, their optima, and the condition number."""
    experiment = Experiment(case.name)
    starts = [experiment.start(seed) for seed in range(case.starts)]
    experiment.ipopt.configure(best_settings(tol=1e-4))
    optimum = Outcome.of([experiment.by_ipopt(start) for start in starts])
    experiment.ipopt.configure(loosened(case.barrier))
    experiment.by_factored(starts[0])
    return experiment, starts, optimum, experiment.condition_number()


def measure(case: Case) -> tuple[Outcome, Outcome, Outcome, Outcome, float]:
    """The optimum, IPOPT, the factored method, the published one, and the condition number."""
    experiment, starts, optimum, condition = prepare(case)
    for method in (experiment.factored.descend, lambda *given: experiment.problem.descend(*given, 1)):
        method(starts[0].copy(), ACCURACY, 1)  # loads the kernels
    in_turn = [(experiment.by_ipopt(start), experiment.by_factored(start)) for start in starts]
    ipopt, factored = (Outcome.of(list(runs)) for runs in zip(*in_turn, strict=True))
    for name, outcome in (("IPOPT's reference", optimum), ("IPOPT", ipopt), ("simgrid", factored)):
        if not outcome.is_accurate(optimum):
            raise AssertionError(f"{case.name}: {name} misses the accuracy: {outcome}")
    is_small = experiment.count <= _SMALL
    few = starts[: _PUBLISHED_STARTS if is_small else 1]
    for tolerance in _TOLERANCES if is_small else _TOLERANCES[:1]:
        published = Outcome.of([experiment.as_published(start, tolerance) for start in few])
        if published.is_accurate(optimum.first(len(few))):
            break
    return optimum, ipopt, factored, published, condition


def sections() -> Iterator[Section]:
    """The table with the preconditioned inner solver, then with the published one."""
    tuned, as_published, speedups, finished = [], [], [], []
    for case in CASES:
        optimum, ipopt, factored, published, condition = measure(case)
        speedups.append(ipopt.seconds.mean() / factored.seconds.mean())
        cells = [
            (duration(one.seconds.mean()), f"{one.iterations.mean():.1f}", one.gaps(optimum))
            for one in (ipopt, factored)
        ]
        tuned.append(
            (
                case.name,
                str(case.starts),
                *cells[0],
                *cells[1],
                times(speedups[-1]),
                times(case.paper_speedup),
            )
        )
        optimum, ipopt = (one.first(len(published.seconds)) for one in (optimum, ipopt))
        reached = published.is_accurate(optimum)
        finished.append(ipopt.seconds.mean() / published.seconds.mean() if reached else np.nan)
        as_published.append(
            (
                case.name,
                f"{condition:,.0f}",
                f"{published.iterations.mean():,.0f}",
                duration(published.seconds.sum() / published.iterations.sum()),
                duration(published.seconds.mean()),
                f"{published.violation.max():.2g}",
                published.gaps(optimum),
                f"{finished[-1]:.2f}×" if reached else "not reached",
            )
        )
    small = sum(case.starts == 100 for case in CASES)
    yield Section(
        "The voltage-space method beside IPOPT",
        "The experiment of Merkli's Table 1. The voltages of each MATPOWER case's optimum get uniform noise "
        "until the largest violation is about 1 pu. Both solvers start there, and look for the least 1-norm "
        "change of powers that keeps all limits. An accuracy of 1 % here means that no run exceeds a limit "
        "by more than 0.01 pu or 1 % of a rating, and that the mean objective is at most 1 % above that "
        "of an accurate solve by IPOPT. The gap is that excess, with the worst start's in brackets. It can "
        "be negative, since limits may be exceeded a little. Each solver "
        "stops by its own rule, and IPOPT has the quickest settings that we found to reach the accuracy. "
        "Times are means over the starts, on one thread, without the set-up that a case needs only once: "
        "IPOPT's derivatives and simgrid's pivot order. The paper has 100 starts throughout. Unlike the "
        "paper, simgrid solves its convex problems with a sparse factor; the next table is without it.",
        (
            "case",
            "starts",
            "IPOPT",
            "iterations",
            "gap",
            "simgrid",
            "steps",
            "gap",
            "faster by",
            "in the paper",
        ),
        tuned,
        f"simgrid is {times(min(speedups[:small]))} to {times(max(speedups[:small]))} as fast as IPOPT up to "
        f"{_SMALL} buses, and {times(min(speedups[small:]))} to {times(max(speedups[small:]))} beyond.",
    )
    yield Section(
        "The same with the published inner solver",
        f"Algorithm 1 with the dual gradient method, which factors nothing. Up to {_SMALL} buses it has "
        f"{_PUBLISHED_STARTS} starts, at most {_SMALL_EFFORT[0]} convex problems of {_SMALL_EFFORT[1]} inner "
        f"iterations, and the loosest tolerance from {_TOLERANCES[0]:g} to {_TOLERANCES[-1]:g} that reaches "
        f"the accuracy. Beyond, it has one start and {_LARGE_EFFORT[0]} problems of {_LARGE_EFFORT[1]:,}. "
        "In the worst case an accelerated gradient method needs iterations in proportion to the condition "
        "number, which here is that of the powers' Jacobian with its rows scaled to unit length.",
        (
            "case",
            "condition number",
            "inner iterations",
            "each",
            "time",
            "worst violation",
            "gap",
            "speed beside IPOPT",
        ),
        as_published,
        f"It is faster than IPOPT on {np.sum(np.array(finished) > 1)} of the {len(CASES)} cases, and doesn't "
        f"reach the accuracy on {np.isnan(finished).sum()}.",
    )
