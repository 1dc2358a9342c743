"""Reactive power: least curtailment with it on a large grid beside IPOPT, and a year on Q(V) curves."""

from collections.abc import Callable, Iterator

import numpy as np

import simgrid
from benchmarks.common import Section, Timing, in_turn, require_same, times
from benchmarks.ipopt_change import as_power_flow
from benchmarks.ipopt_opf import best_settings
from benchmarks.year import GRID, simulation
from simgrid.controllers.curtailment.optimal import Dca, Opf
from simgrid.engine.injections import Forecast, Injections
from simgrid.opf.curtailment.problem import Controls
from simgrid.powerflow.solver import Solver
from simgrid.scenario import Scenario

_LARGE_GRID = "simbench:1-MVLV-rural-all-2-sw"
_NOON = {"start": "2016-05-29T12:45", "end": "2016-05-29T13:00"}  # dozens of transformers are overloaded
_CHAINS = ("none", "volt_var", "tap+volt_var+dca")
_SAME_COST = 1e-3  # as a share; the problem has many local optima that lie this close


def sections() -> Iterator[Section]:
    """One interval of the large grid, then the year of the MV grid."""
    yield _one_interval(_LARGE_GRID)
    yield _year(simgrid.load_scenario(GRID))


def _ours(scenario: Scenario, controller: Opf) -> Callable[[], Timing]:
    """The controller's own time in the one interval, with its cost in MW and its iterations."""

    def work() -> Timing:
        run = simgrid.simulate(scenario, {"run": controller}, threads=1)["run"]
        row, totals = run.intervals.iloc[0], run.manifest["totals"]
        require_same("violations and fallbacks", totals["violating_intervals"] + row.fallback, 0, 0)
        moved_mvar = abs(run.table("reactive").to_numpy()[0] - _scheduled(scenario)[1]).sum()
        cost_mw = row.curtailed_mw + controller.reactive_weight * moved_mvar
        return Timing([row.controller_seconds], (cost_mw, row.iterations))

    work()  # loads the kernels
    return work


def _scheduled(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Per plant, the MW and the Mvar that it offers in the first interval."""
    shapes = scenario.shapes.window(0, 1)[0]
    injections = Injections(scenario)
    return injections.renewable_p_mw.values(shapes).clip(0), injections.renewable_q_mvar.values(shapes)


def _ipopt(scenario: Scenario, like: Opf) -> Timing:
    """IPOPT's own time for the problem that a controller with these options poses."""
    grid, plants, (p_mw, q_mvar) = scenario.grid, scenario.grid.renewables, _scheduled(scenario)
    spare_mvar = np.sqrt((plants.rated_mva**2 - p_mw**2).clip(0))
    most_mvar = np.minimum(spare_mvar, plants.rated_mw * np.tan(np.arccos(like.min_power_factor)))
    controls = Controls(
        node=np.tile(plants.node, 3),
        direction=np.repeat([-1, 1j, -1j], len(plants)),
        weight=np.repeat([1, like.reactive_weight, like.reactive_weight], len(plants)),
        upper_pu=np.r_[p_mw, most_mvar - q_mvar, most_mvar + q_mvar].clip(0) / grid.base_mva,
    )
    injection_pu = Forecast(Injections(scenario), scenario.shapes.window(0, 1)).injection_pu[0]
    solver, ipopt = Solver(grid), as_power_flow(grid, controls)
    solver.solve(injection_pu, v_pu := solver.new_voltages())
    ipopt.configure(best_settings())
    answer = ipopt.solve(injection_pu, v_pu)
    require_same("IPOPT's success", answer.solved, True, 0)
    return Timing([answer.seconds], (answer.objective_pu * grid.base_mva, answer.iterations))


def _one_interval(source: str) -> Section:
    scenario, dca = simgrid.load_scenario(source, **_NOON), Dca(reactive_power=True)
    ours = in_turn({"`opf`": _ours(scenario, Opf(reactive_power=True)), "`dca`": _ours(scenario, dca)})
    timings = {"IPOPT": (ipopt := _ipopt(scenario, dca)), **ours}
    for name, timing in ours.items():
        require_same(f"cost of {name}", timing.answer[0], ipopt.answer[0], _SAME_COST * ipopt.answer[0])
    return Section(
        "Least curtailment with reactive power",
        f"`{source}` has {len(scenario.grid.nodes):,} nodes and {len(scenario.grid.renewables):,} plants. "
        "All three solve the interval at 12:45 on 29 May 2016 from the uncontrolled state, with "
        "`reactive_power = true`. The cost is the MW curtailed plus 0.01 per Mvar. IPOPT runs once, and only "
        "its own clock counts. Ours is the whole call of the controller, set-up and Python included.",
        ("solver", "time", "speed", "iterations", "cost in MW"),
        [
            (name, str(run), times(ipopt.seconds / run.seconds), str(run.answer[1]), f"{run.answer[0]:.4f}")
            for name, run in timings.items()
        ],
    )


def _year(scenario: Scenario) -> Section:
    works = {chain: simulation(scenario, chain) for chain in _CHAINS}
    works[_CHAINS[-1]]()  # loads the kernels
    timings, rows = in_turn(works), []
    for chain, timing in timings.items():
        totals, slower = timing.answer.manifest["totals"], timing.seconds / timings["none"].seconds
        violating, curtailed_mwh = totals["violating_intervals"], totals["curtailed_mwh"]
        rows.append((f"`{chain}`", str(timing), times(slower), f"{violating:,}", f"{curtailed_mwh:,.0f}"))
    solved = timings[_CHAINS[-1]].answer.intervals.query("solves > 0")
    return Section(
        "A year on inverter curves",
        f"The whole of `simulate` on one thread, for the {scenario.time.intervals:,} intervals of `{GRID}`. "
        f"All {len(scenario.grid.renewables)} plants follow Q(V), also within each solve of `dca`. No peer "
        "is timed here, so the yardstick is the year without control.",
        ("controllers", "time", "time beside `none`", "violating intervals", "curtailed MWh"),
        rows,
        f"In the chain, `dca` solves {solved.iterations.mean():.1f} convex problems per violating interval.",
    )
