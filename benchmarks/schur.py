"""BATTPOWER's comparison of the Schur and direct KKT solvers, over batteries and periods. It needs Linux."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.common import Section, Timing, in_turn, require_same, times
from benchmarks.memory import added_peak_mb
from benchmarks.plan import ieee118
from simgrid import plan
from simgrid._arrays import Floats
from simgrid.optimize.interior_point import driver
from simgrid.optimize.kkt.arrowhead import ArrowheadSolver
from simgrid.optimize.kkt.direct import DirectSolver
from simgrid.optimize.kkt.protocol import KktMatrix, KktSolver

_PICTURE = Path(__file__).parents[1] / "docs" / "schur-and-direct.png"
_BATTERIES, _PERIODS = (1, 10, 50, 100), (24, 96, 240)
_SOLVERS: dict[str, Any] = {"schur": partial(ArrowheadSolver, threads=1), "direct": DirectSolver}


class Cost(NamedTuple):
    """What one solver needs for one iteration."""

    time: Timing
    memory_mb: float


def _first_system(batteries: int, periods: int) -> tuple[Any, KktMatrix]:
    """The layout and border of a plan, and the KKT matrix of its first iteration."""
    with (
        patch.object(driver, "choose_kkt", wraps=driver.choose_kkt) as chosen,
        patch.object(ArrowheadSolver, "factor", autospec=True, side_effect=ArrowheadSolver.factor) as factor,
    ):
        plan(ieee118(periods, batteries), kkt="schur", threads=1, max_iterations=1)
    return chosen.call_args.args[:2], factor.call_args.args[1]


def _iteration(solver: KktSolver, matrix: KktMatrix) -> Floats:
    """One factorisation and two solves, as for a predictor and a corrector. Returns Δx."""
    solver.factor(matrix)
    for _ in range(2):
        x, y = np.cos(np.arange(len(matrix.primal))), np.zeros(len(matrix.dual))
        solver.solve(x, y)
    return x


def _started(name: str, structure: Any, matrix: KktMatrix) -> KktSolver:
    """A solver after its first iteration, in which it orders the matrix."""
    solver: KktSolver = _SOLVERS[name](*structure)
    _iteration(solver, matrix)
    return solver


def _compare(batteries: int, periods: int) -> dict[str, Cost]:
    structure, matrix = _first_system(batteries, periods)
    made = {name: added_peak_mb(partial(_started, name, structure, matrix)) for name in _SOLVERS}
    runs = in_turn({name: partial(_iteration, solver, matrix) for name, (_, solver) in made.items()})
    ours, theirs = (run.answer for run in runs.values())
    require_same("the step", abs(ours - theirs).max(), 0.0, 1e-3 * abs(theirs).max())
    return {name: Cost(runs[name], made[name][0]) for name in _SOLVERS}


def _draw(costs: dict[tuple[int, int], dict[str, Cost]]) -> None:
    """Time and memory over the batteries, with a colour per horizon and a line style per solver."""
    figure, styles = Figure(figsize=(9, 3.8), layout="constrained"), {"schur": "-", "direct": "--"}
    time, memory = figure.subplots(1, 2)
    for k, periods in enumerate(_PERIODS):
        for name, style in styles.items():
            line = [costs[batteries, periods][name] for batteries in _BATTERIES]
            time.loglog(_BATTERIES, [1e3 * cost.time.seconds for cost in line], f"C{k}o{style}", markersize=4)
            memory.loglog(_BATTERIES, [cost.memory_mb for cost in line], f"C{k}o{style}", markersize=4)
    for axes, label in ((time, "time per iteration (ms)"), (memory, "memory (MB)")):
        axes.set(xlabel="batteries", ylabel=label)
        axes.set_xticks(_BATTERIES, [str(count) for count in _BATTERIES])
        axes.grid(alpha=0.3)
    keys = [Line2D([], [], color=f"C{k}", label=f"{periods} periods") for k, periods in enumerate(_PERIODS)]
    keys += [Line2D([], [], color="black", linestyle=style, label=name) for name, style in styles.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(_PICTURE, dpi=90, metadata={"Software": None})


def sections() -> Iterator[Section]:
    """The table. It also draws the picture."""
    costs = {
        (batteries, periods): _compare(batteries, periods) for batteries in _BATTERIES for periods in _PERIODS
    }
    _draw(costs)
    rows, speed_ups, savings = [], [], []
    for (batteries, periods), both in costs.items():
        schur, direct = both.values()
        speed_ups.append(direct.time.seconds / schur.time.seconds)
        savings.append(direct.memory_mb / schur.memory_mb)
        time = str(schur.time), str(direct.time), times(speed_ups[-1])
        memory = f"{schur.memory_mb:.1f} MB", f"{direct.memory_mb:.1f} MB", times(savings[-1])
        rows.append([str(batteries), str(periods), *time, *memory])
    yield Section(
        "The Schur solver against a direct one",
        "IEEE 118 with hourly periods, on one thread. As in the paper, only the linear solver is measured. "
        "The time is that of one factorisation and two solves of the first iteration's KKT matrix, as the "
        "median of three runs taken in turn; ordering the matrix isn't counted. The memory is the most that "
        "setting the solver up and using it adds to the process. `direct` is QDLDL's sparse LDLᵀ, where the "
        "paper has MATLAB's sparse LU. The steps agree to 1e-3 before refinement.",
        [
            "batteries",
            "periods",
            "time, `schur`",
            "`direct`",
            "ratio",
            "memory, `schur`",
            "`direct`",
            "ratio",
        ],
        rows,
        f"The direct solver takes {min(speed_ups):.1f} to {max(speed_ups):.1f} times the time, and "
        f"{min(savings):.1f} to {max(savings):.1f} times the memory.",
        _PICTURE.name,
    )
