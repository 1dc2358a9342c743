"""Multi-period OPF: against IPOPT and the direct solver, over long horizons, with many EVs, and rolling."""

import json
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks import ipopt_plan
from benchmarks.common import Section, best_of, duration, in_new_process, require_same, times
from simgrid import load_grid, load_scenario, plan, simulate
from simgrid.controllers.predictive.mpopf import Mpopf
from simgrid.scenario.model import Scenario

REFERENCES = Path(__file__).parents[1] / "tests" / "data" / "reference"


def sections() -> Iterator[Section]:
    yield _against_ipopt()
    yield _horizons()
    yield _many_evs()
    yield _warm_starts()


def _against_ipopt(names: tuple[str, ...] = ("storage-ieee118", "ev-case33")) -> Section:
    rows = []
    for name in names:
        scenario = load_scenario(REFERENCES / name / "scenario.toml")
        seconds, schur = best_of(partial(plan, scenario, kkt="schur", threads=1), 5)
        direct_seconds, direct = best_of(partial(plan, scenario, kkt="direct"), 2)
        theirs = ipopt_plan.least_cost(scenario).compiled()()
        for ours in (schur, direct):
            require_same(name, ours.objective or 0.0, theirs.objective, 1e-5 * theirs.objective)
        runs = (seconds, schur), (direct_seconds, direct), (theirs.seconds, theirs)
        cells = [f"{duration(spent)} ({run.iterations})" for spent, run in runs]
        rows.append([f"`{name}`", *cells, times(direct_seconds / seconds), times(theirs.seconds / seconds)])
    return Section(
        "Multi-period OPF against IPOPT",
        "96 periods: IEEE 118 with 50 batteries, and a 33-bus feeder with 300 EVs. One thread; iterations in "
        "brackets. simgrid's time is all of `plan`, its tables included; IPOPT's leaves out building the "
        "model. The costs agree to 1e-5.",
        ["scenario", "`schur`", "`direct`", "IPOPT", "`direct` / `schur`", "IPOPT / `schur`"],
        rows,
    )


def ieee118(hours: int) -> Scenario:
    """IEEE 118 with 10 batteries, under the repeated load of `storage-ieee118`."""
    batteries = {"buses": list(range(1, 11)), "capacity_mwh": 100, "max_charge_mw": 10, "initial_soc": 0.0}
    scenario = REFERENCES / "storage-ieee118" / "scenario.toml"
    start = load_scenario(scenario).time
    settings = {"profiles.daily.repeat": True, "storage": [batteries]}
    return load_scenario(scenario, end=start.at(hours).replace(tzinfo=None).isoformat(), set=settings)


def _horizons() -> Section:
    rows, paces = [], []
    with tempfile.TemporaryDirectory() as folder:
        answer, measured = Path(folder) / "answer.json", {}
        for hours, low_memory in ((24, 0), (96, 0), (384, 0), (1536, 0), (8760, 0), (1536, 1)):
            _, peak_mb = in_new_process("-m", "benchmarks.plan", str(hours), str(low_memory), str(answer))
            measured[hours, low_memory] = *json.loads(answer.read_text()), peak_mb
    *_, idle_mb = measured.pop((24, 0))
    require_same("low memory", measured[1536, 1][0], measured[1536, 0][0], 1e-9 * measured[1536, 0][0])
    for (hours, low_memory), (objective, iterations, seconds, peak_mb) in measured.items():
        require_same(
            f"{hours} periods, per day", objective / hours, measured[96, 0][0] / 96, 1e-2 * objective / hours
        )
        pace, growth = seconds / iterations / hours, f"{(peak_mb - idle_mb) / (hours - 24):.2f} MB"
        label = f"{hours:,}" + ", `low_memory`" * low_memory
        rows.append([label, str(iterations), duration(seconds), duration(pace), f"{peak_mb:,.0f} MB", growth])
        paces += [pace] * (not low_memory)
    return Section(
        "Long horizons",
        "IEEE 118 with 10 batteries and hourly periods, one thread, each in a process of its own. The peak "
        "is that of the whole process; the last column is its growth beyond a plan of 24 periods.",
        ["periods", "iterations", "time", "per iteration and period", "peak memory", "per period"],
        rows,
        "From 96 to 8,760 periods, the time per iteration and period varies by a factor of "
        f"{max(paces) / min(paces):.1f}.",
    )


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
    result = plan(scenario, threads=1)
    replayed = simulate(scenario, {"plan": result.controller()}).summary.loc["plan"]
    require_same("cost in the engine", result.objective or 0.0, replayed.cost, 1e-6 * replayed.cost)
    require_same("violating intervals", replayed.violating_intervals, 0, 0)
    sizes = len(scenario.grid.buses), result.ev_p_mw.shape[1], scenario.time.intervals
    return Section(
        "A thousand buses with 850 EVs",
        "The size of BATTPOWER's largest case: `matpower:case1197` with its fleet model, least cost of "
        "imports, one thread. Carried out in the engine, the plan costs the same to 1e-6 and violates "
        "nothing.",
        ["buses", "EVs", "periods", "iterations", "time", "lowest voltage"],
        [
            [
                *(f"{size:,}" for size in sizes),
                str(result.iterations),
                duration(result.seconds),
                f"{replayed.vm_min_pu:.4f} pu",
            ]
        ],
    )


def _warm_starts() -> Section:
    rows, ratios = [], []
    for name, source, year, settings in (
        ("SimBench LV with batteries", "simbench:1-LV-rural1--2-sw", 2016, {"grid.storage": "dispatch"}),
        ("`storage-mpc`", "storage-mpc", 2025, {}),
        ("`ev-neighbourhood`", "ev-neighbourhood", 2025, {}),
    ):
        totals = {"warm": [0.0] * 4, "cold": [0.0] * 4}
        for month in (1, 4, 7, 10):
            scenario = load_scenario(
                source, start=f"{year}-{month:02}-10", end=f"{year}-{month:02}-13", set=settings
            )
            runs = simulate(scenario, {start: Mpopf(warm_start=start == "warm") for start in totals})
            for start, sums in totals.items():
                row = runs.summary.loc[start]
                more = (
                    row.solves,
                    runs[start].intervals.iterations.sum(),
                    row.controller_seconds,
                    row.loss_mwh,
                )
                totals[start] = [a + b for a, b in zip(sums, more, strict=True)]
        (plans, warm, warm_s, warm_mwh), (_, cold, cold_s, cold_mwh) = totals.values()
        require_same(f"{name}, losses", warm_mwh, cold_mwh, 1e-2 * cold_mwh)
        ratios.append(cold / warm)
        per_plan = (
            f"{cold / plans:.1f}",
            f"{warm / plans:.1f}",
            times(ratios[-1]),
            duration(cold_s / plans),
            duration(warm_s / plans),
        )
        rows.append([name, f"{plans:.0f}", *per_plan])
    return Section(
        "Warm starts of the rolling plan",
        "`mpopf` with its defaults on three days of each season, per plan of 96 periods. Both ways end with "
        "the same losses to 1 %.",
        ["scenario", "plans", "iterations, cold", "warm", "ratio", "time, cold", "warm"],
        rows,
        f"Warm starts divide the iterations by {min(ratios):.1f} to {max(ratios):.1f}.",
    )


if __name__ == "__main__":  # one row of `_horizons`
    hours, low_memory, path = sys.argv[1:]
    solved = plan(ieee118(int(hours)), low_memory=low_memory == "1", threads=1)
    Path(path).write_text(json.dumps([solved.objective, solved.iterations, solved.seconds]))
