"""The SimBench MV year: without control beside batch power flows, and under `dca` beside IPOPT."""

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import simgrid
from benchmarks import batch_peers
from benchmarks.common import Section, duration, in_new_process, in_turn, require_same, times
from benchmarks.ipopt_change import as_power_flow
from simgrid._arrays import Complexes
from simgrid.engine.injections import Forecast, Injections
from simgrid.opf.curtailment.problem import Controls
from simgrid.powerflow.solver import Solver
from simgrid.results import Results, Run, write_report
from simgrid.scenario import Scenario

GRID = "simbench:1-MV-rural--2-sw"
_CONTROLLERS = ["none", "rule", "pro_rata", "dca"]
_PEERS = {"power-grid-model": batch_peers.power_grid_model, "lightsim2grid": batch_peers.lightsim2grid}
_THREADS = (1, 2)
_IPOPT_SOLVES = 300


def simulation(scenario: Scenario, controller: str, threads: int = 1) -> Callable[[], Run]:
    """The call to time: all of `simulate`, from the loaded scenario to the stored result."""
    return lambda: simgrid.simulate(scenario, controller, threads=threads)[controller]


def sections() -> Iterator[Section]:
    """The year, one of its solves, and its report."""
    scenario = simgrid.load_scenario(GRID)
    truth = Forecast(Injections(scenario), scenario.shapes.window(0, scenario.time.intervals))
    runs = simgrid.simulate(scenario, _CONTROLLERS, threads=1)  # also loads the kernels
    works: dict[str, Callable[[], Any]] = {}
    for threads in _THREADS:
        for name, build in _PEERS.items():
            works[f"{name} {threads}"] = build(scenario.grid, truth.injection_pu, threads=threads)
        works |= {f"{name} {threads}": simulation(scenario, name, threads) for name in _CONTROLLERS}
    timings, vm_pu = in_turn(works), runs["none"].table("voltages").to_numpy()
    cells: dict[str, list[str]] = {name: [f"{name}, no control"] for name in _PEERS}
    cells |= {name: [f"simgrid, `{name}`"] for name in _CONTROLLERS}
    for threads in _THREADS:
        peers = [timings[f"{name} {threads}"] for name in _PEERS]
        for name, peer in zip(_PEERS, peers, strict=True):
            difference_pu = abs(peer.answer[:, scenario.grid.buses.node] - vm_pu).max()
            require_same(f"largest voltage difference to {name}", difference_pu, 0, 1e-6)
        for name, row in cells.items():
            timing = timings[f"{name} {threads}"]
            row += [str(timing), times(min(peer.seconds for peer in peers) / timing.seconds)]
    with tempfile.TemporaryDirectory() as scratch:
        _, peak_mb = in_new_process(
            "-m", "simgrid", "run", GRID, "-c", "none", "-c", "rule", "-c", "dca", "--out", scratch
        )
    yield Section(
        "A year on a real grid",
        f"`{GRID}` has {len(scenario.grid.nodes)} nodes and {scenario.time.intervals:,} intervals. Our time "
        "is the whole of `simulate`: set-up, profiles, power flows, loadings, the controller and writing "
        "Parquet. The peers get the same per-unit network and ready injections per node, and are timed for "
        "the batch solve of voltages alone. Every voltage of the uncontrolled year agrees to 1e-6 pu. Each "
        "speed is beside the faster peer's uncontrolled year on as many threads.",
        ("work", "one thread", "speed", "two threads", "speed"),
        list(cells.values()),
        f"`simgrid run` with `none`, `rule`, `dca` and the report peaks at {peak_mb:,.0f} MB.",
    )
    yield _one_solve(scenario, truth.injection_pu, runs["dca"])
    yield _report(scenario)


def _one_solve(scenario: Scenario, injection_pu: Complexes, dca: Run) -> Section:
    grid, plants = scenario.grid, scenario.grid.renewables
    controls = Controls(
        plants.node, np.full(len(plants), -1 + 0j), np.ones(len(plants)), np.zeros(len(plants))
    )
    solved = np.flatnonzero(dca.intervals.solves)
    # Three stretches of consecutive solves, so that IPOPT's warm start is as good as ours.
    stretch = _IPOPT_SOLVES // 3
    picked = np.concatenate([part[: stretch + 1] for part in np.array_split(solved, 3)])
    ipopt, solver, seconds, worst_mw = as_power_flow(grid, controls, warm=True), Solver(grid), [], 0.0
    for interval in picked:
        controls.upper_pu[:] = (
            scenario.renewable_p_mw.values(scenario.shapes.window(interval, interval + 1))[0].clip(0)
            / grid.base_mva
        )
        solver.solve(injection_pu[interval], v_pu := np.full(len(grid.nodes), np.nan, complex))
        answer = ipopt.solve(injection_pu[interval], v_pu)
        ours_mw = dca.intervals.curtailed_mw.iloc[interval]
        require_same(
            f"curtailment in interval {interval}", ours_mw, answer.objective_pu * grid.base_mva, 1e-4
        )
        seconds.append(answer.seconds)
        worst_mw = max(worst_mw, abs(ours_mw - answer.objective_pu * grid.base_mva))
    warm = np.arange(len(picked)) % (stretch + 1) > 0
    theirs, ours = (
        np.mean(np.array(seconds)[warm]),
        dca.intervals.controller_seconds.iloc[picked[warm]].mean(),
    )
    return Section(
        "One least-curtailment problem",
        f"The mean over {warm.sum()} violating intervals of that year, in three consecutive stretches. "
        "IPOPT starts from the "
        "primal and dual solution of the interval before, and only its own clock counts. "
        "Ours is the whole call of the controller during the run, Python included.",
        ("solver", "time", "speed"),
        [
            ("IPOPT, warm-started", duration(theirs), times(1)),
            ("`dca`", duration(ours), times(theirs / ours)),
        ],
        f"The optima differ by at most {worst_mw:.0e} MW. Over the year `dca` solves "
        f"{dca.intervals.iterations.iloc[solved].mean():.1f} convex problems per violating interval.",
    )


def _report(scenario: Scenario) -> Section:
    three = ["none", "rule", "dca"]
    results = simgrid.simulate(scenario, three)
    page = write_report(results)  # imports matplotlib
    timings = in_turn(
        {
            "the three runs": lambda: simgrid.simulate(scenario, three),
            "the report": lambda: write_report(Results(results.folder)),
        }
    )
    return Section(
        "The report",
        "This is the time to write all metrics as CSV, all plots, the HTML page and the explorer from the "
        "stored runs of that year under `none`, `rule` and `dca`.",
        (*timings, "the page's size"),
        [(*map(str, timings.values()), f"{page.stat().st_size / 1e6:.1f} MB")],
    )
