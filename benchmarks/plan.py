"""Multi-period OPF: against IPOPT and the direct solver, and with many EVs on one and two threads."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.common import Section, Timing, in_turn, require_same, times
from simgrid import load_grid, load_scenario, plan, simulate
from simgrid.scenario.model import Scenario

REFERENCES = Path(__file__).parents[1] / "tests" / "data" / "reference"


def sections() -> Iterator[Section]:
    """The two tables."""
    yield _against_ipopt()
    yield _many_evs()


def ipopt_run(scenario: Scenario) -> Callable[[], Timing]:
    """Build a scenario's plan for IPOPT at its best settings. Each call of the result solves it."""
    # Imported here, so that CasADi doesn't count in the memory of a process that measures simgrid.
    from benchmarks.ipopt_opf import best_settings
    from benchmarks.ipopt_plan import least_cost

    solve = least_cost(scenario).compiled(**best_settings())

    def run() -> Timing:
        answer = solve()
        return Timing([answer.seconds], answer)

    return run


def _against_ipopt(names: tuple[str, ...] = ("storage-ieee118", "ev-case33")) -> Section:
    rows = []
    for name in names:
        scenario = load_scenario(REFERENCES / name / "scenario.toml")
        works = {kkt: partial(plan, scenario, kkt=kkt, threads=1) for kkt in ("schur", "direct")}
        works["schur"]()  # loads the kernels
        schur, direct, theirs = runs = list(in_turn({**works, "IPOPT": ipopt_run(scenario)}).values())
        for ours in (schur, direct):
            require_same(name, ours.answer.objective, theirs.answer.objective, 1e-5 * theirs.answer.objective)
        ratios = (times(other.seconds / schur.seconds) for other in (direct, theirs))
        rows.append([f"`{name}`", *(f"{run} ({run.answer.iterations})" for run in runs), *ratios])
    return Section(
        "Multi-period OPF against IPOPT",
        "96 periods: IEEE 118 with 50 batteries, and a 33-bus feeder with 300 EVs. One thread; medians of "
        "three runs taken in turn, with the iterations in brackets. IPOPT has its adaptive barrier rule, "
        "simgrid's tolerance and plain MUMPS settings. simgrid's time is all of `plan`, its tables included; "
        "IPOPT's leaves out building the model. The costs agree to 1e-5.",
        ["scenario", "`schur`", "`direct`", "IPOPT", "`direct` / `schur`", "IPOPT / `schur`"],
        rows,
    )


def ieee118(hours: int, batteries: int = 10) -> Scenario:
    """IEEE 118 with a battery at each of its first buses, under the repeated load of `storage-ieee118`."""
    buses = list(range(1, batteries + 1))
    storage = {"buses": buses, "capacity_mwh": 100, "max_charge_mw": 10, "initial_soc": 0.0}
    scenario = REFERENCES / "storage-ieee118" / "scenario.toml"
    start = load_scenario(scenario).time
    settings = {"profiles.daily.repeat": True, "storage": [storage]}
    return load_scenario(scenario, end=start.at(hours).replace(tzinfo=None).isoformat(), set=settings)


def town(count: int = 850) -> Scenario:
    """MATPOWER's 1,197-bus distribution grid with a fleet, under the load and prices of `ev-case33`."""
    grid, profiles = load_grid("matpower:case1197"), str(REFERENCES / "ev-case33" / "profiles.csv")
    settings = {
        "grid.vm_min_pu": 0.9,
        "time": {
            "start": "2026-01-14T12:00:00",
            "end": "2026-01-15T12:00:00",
            "step": "15min",
            "zone": "UTC",
        },
        "profiles.daily": {"file": profiles, "column": "load"},
        "profiles.spot": {"file": profiles, "column": "price_per_mwh"},
        "loads.p_profile": "daily",
        "prices.import_per_mwh": "spot",
        "ev": {"charge_efficiency": 0.92, "fleet": {"count": count}},
    }
    # The file makes its slack deliver at least 10 MW, which is five times the load.
    return load_scenario(replace(grid, generators=grid.generators.changed(p_min_mw=0.0)), set=settings)


def _many_evs() -> Section:
    scenario = town()
    plan(scenario, threads=1, max_iterations=1)  # loads the kernels
    one, two = in_turn(
        {str(threads): partial(plan, scenario, threads=threads) for threads in (1, 2)}
    ).values()
    result = one.answer
    require_same("charging on two threads", abs(result.ev_p_mw - two.answer.ev_p_mw).max().max(), 0, 0)
    replayed = simulate(scenario, {"plan": result.controller()}).summary.loc["plan"]
    require_same("cost in the engine", result.objective, replayed.cost, 1e-6 * replayed.cost)
    require_same("violating intervals", replayed.violating_intervals, 0, 0)
    counts = len(scenario.grid.buses), result.ev_p_mw.shape[1], scenario.time.intervals, result.iterations
    return Section(
        "A thousand buses with 850 EVs",
        "The size of BATTPOWER's largest case: `matpower:case1197` with its fleet model, least cost of "
        "imports. Medians of three runs taken in turn. The plan is the same to the last bit on one and two "
        "threads. Carried out in the engine, it costs the same to 1e-6 and violates nothing.",
        ["buses", "EVs", "periods", "iterations", "one thread", "two threads", "speed-up"],
        [[*(f"{count:,}" for count in counts), str(one), str(two), f"{one.seconds / two.seconds:.2f}×"]],
    )
