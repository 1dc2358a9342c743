"""Table 1 of Merkli et al. repeated: the voltage-space method beside IPOPT, from perturbed optima."""

import time
from collections.abc import Iterator

import numpy as np

import simgrid
from benchmarks.common import Section, duration
from benchmarks.ipopt_change import LeastChange
from simgrid._arrays import Complexes, Floats
from simgrid.opf.curtailment.problem import Controls
from simgrid.opf.curtailment.voltage_space import admittance_of
from simgrid.opf.single.merkli import Rows, VoltageProblem
from simgrid.powerflow.solver import Solver

_CASES = ("case6ww", "case9", "case14", "case30", "case39", "case57", "case118")
_STARTS = 10
_TOLERANCE, _OUTER, _INNER = 1e-3, 400, 200


class Experiment:
    """Problem (8) on one case. Powers are stacked, P then Q, and may move as far as generators allow."""

    def __init__(self, case: str) -> None:
        grid = simgrid.load_grid(f"matpower:{case}")
        self.count = count = len(grid.nodes)
        optimum = simgrid.solve_opf(grid).buses
        self.optimum_pu = (optimum.vm_pu * np.exp(1j * np.radians(optimum.va_degree))).to_numpy()
        self.solver = Solver(grid)
        self.admittance, fixed, units = admittance_of(self.solver), grid.fixed_injection_pu(), grid.generators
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
        everywhere = np.ones(count, bool)
        self.ipopt = LeastChange(grid, self.controls, everywhere, everywhere, ~everywhere, warm=False)

    def powers(self, v_pu: Complexes) -> Floats:
        s_pu = v_pu * (self.admittance @ v_pu).conj()
        return np.r_[s_pu.real, s_pu.imag]

    def violation(self, v_pu: Complexes) -> float:
        """The largest, in pu of power or voltage or as a fraction of a rating."""
        limits, powers = self.solver.limits, self.powers(v_pu)
        _, vm_pu, loading, _ = self.solver.measure(v_pu)
        low_pu, high_pu = limits.vm_range_pu.T
        return max(
            0.0,
            *np.r_[
                self.low - powers, powers - self.high, low_pu - vm_pu, vm_pu - high_pu, loading.ravel() - 1
            ],
        )

    def start(self, seed: int) -> Complexes:
        """The optimum with uniform noise, scaled until the largest violation is about 1 pu."""
        noise = np.random.default_rng(seed).uniform(-1e-2, 1e-2, 2 * self.count).view(complex)
        for _ in range(5):
            noise /= self.violation(self.optimum_pu + noise)
        return self.optimum_pu + noise

    def by_dc(self, start_pu: Complexes) -> tuple[Complexes, float]:
        before, every, v_pu = self.powers(start_pu), np.arange(2 * self.count), start_pu.copy()
        rows = Rows(
            np.tile(every, 4),
            np.repeat([1.0, -1.0] * 2, len(every)),
            np.r_[before, before, self.high, self.low],
            np.repeat([1.0, 0.0], 2 * len(every)),
        )
        problem = VoltageProblem(self.admittance, self.solver.limits, np.ones(self.count, bool), rows)
        started = time.perf_counter()
        problem.descend(v_pu, _TOLERANCE, _OUTER, _INNER)
        return v_pu, time.perf_counter() - started

    def by_ipopt(self, start_pu: Complexes) -> tuple[Complexes, float]:
        nearest = self.powers(start_pu).clip(self.low, self.high)  # the change up to here is unavoidable
        self.controls.upper_pu[:] = np.r_[(self.high - nearest)[self.moves], (nearest - self.low)[self.moves]]
        answer = self.ipopt.solve(nearest[: self.count] + 1j * nearest[self.count :], start_pu)
        return answer.v_pu, answer.seconds


def sections() -> Iterator[Section]:
    rows = []
    for case in _CASES:
        experiment, cells = Experiment(case), []
        starts = [experiment.start(seed) for seed in range(_STARTS)]
        experiment.by_dc(starts[0])  # loads the kernels
        for solve in (experiment.by_dc, experiment.by_ipopt):
            ends, seconds = zip(*map(solve, starts), strict=True)
            changes = [
                abs(experiment.powers(end) - experiment.powers(start)).sum()
                for start, end in zip(starts, ends, strict=True)
            ]
            cells += [
                duration(np.mean(seconds)),
                f"{np.mean(changes):.3f}",
                f"{max(map(experiment.violation, ends)):.0e}",
            ]
        rows.append((case, *cells))
    yield Section(
        "The voltage-space DC method",
        "The experiment of Merkli's Table 1. The voltages of each MATPOWER case's optimum get uniform "
        "noise until the largest "
        "violation is about 1 pu, and both solvers look from there for the least 1-norm change of powers "
        "that keeps all limits. "
        f"The DC method runs up to {_OUTER} convex problems of {_INNER} inner iterations, to a tolerance of "
        f"{_TOLERANCE:g}. "
        f"Times and objectives (pu) are means over {_STARTS} starts; the violation is the worst. The "
        "answers are reported, not required to agree.",
        ("case", "DC time", "objective", "violation", "IPOPT time", "objective", "violation"),
        rows,
    )
