"""`mpopf`: its years, its warm starts, and PyPSA's rolling horizon with HiGHS beside it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import pypsa_rolling
from benchmarks.common import Section, duration, in_turn, require_same, times
from simgrid import load_scenario, simulate
from simgrid.controllers.predictive.mpopf import Mpopf
from simgrid.scenario.model import Scenario


def _spot_per_mwh() -> pd.Series:
    """A made-up hourly price for 2016: 70, negative for three hours around noon, and 120 in the evening."""
    hours = pd.date_range("2016-01-01", "2017-01-01", freq="h", tz="UTC")
    dip, peak = (np.exp(-(((hours.hour - at) / width) ** 2)) for at, width in ((11, 2.5), (18, 2.0)))
    return pd.Series(70 - 115 * dip + 50 * peak + np.random.default_rng(0).normal(0, 8, len(hours)), hours)


_MV = {"grid.storage": "dispatch", "prices.import_per_mwh": _spot_per_mwh()}
# Each study's source, its year, and what is set.
_STUDIES = {
    "`storage-mpc`": ("storage-mpc", 2025, {}),
    "`ev-neighbourhood`": ("ev-neighbourhood", 2025, {}),
    "SimBench MV": ("simbench:1-MV-semiurb--2-sw", 2016, _MV),
}
_SHIPPED, _SEASONS = list(_STUDIES)[:2], (1, 4, 7, 10)
_HORIZON_H, _REPLAN_H = 24.0, 6.0


def _sample(name: str, month: int, days: int) -> Scenario:
    """So many days from the 10th of a month."""
    source, year, settings = _STUDIES[name]
    return load_scenario(
        source, start=f"{year}-{month:02}-10", end=f"{year}-{month:02}-{10 + days}", set=settings
    )


def _run(scenarios: list[Scenario], **options: float) -> pd.Series:
    """The summaries of `mpopf`, summed, with its plans and their iterations."""
    rows = []
    for scenario in scenarios:
        results = simulate(scenario, {"mpopf": Mpopf(**options)}, threads=1)
        iterations = results["mpopf"].intervals.iterations
        more = pd.Series({"plans": (iterations > 0).sum(), "all_iterations": iterations.sum()})
        rows.append(pd.concat([results.summary.select_dtypes("number").iloc[0], more]))
    return sum(rows)


def sections() -> Iterator[Section]:
    """The three tables. The first also loads the kernels for the others."""
    warm_starts = _warm_starts()
    yield _years()
    yield _beside_pypsa()
    yield warm_starts


def _years() -> Section:
    rows = []
    for name, (source, _, _) in _STUDIES.items():
        is_whole = name in _SHIPPED
        scenarios = [load_scenario(source)] if is_whole else [_sample(name, month, 7) for month in _SEASONS]
        days, first = sum(each.time.intervals * each.time.step_h / 24 for each in scenarios), scenarios[0]
        timing = in_turn({name: partial(_run, scenarios)}, repeats=1)[name]
        totals, stores = timing.answer, len(first.batteries) + (len(first.fleet.names) if first.fleet else 0)
        require_same(f"{name}, failed intervals", totals.failed_intervals, 0, 0)
        counts = (
            len(first.grid.buses),
            stores,
            days,
            totals.plans,
            totals.violating_intervals,
            totals.fallbacks,
        )
        rows.append(
            [name, *(f"{count:,.0f}" for count in counts), str(timing), duration(timing.seconds / days)]
        )
    return Section(
        "The rolling plan",
        "`mpopf` with its defaults and perfect forecasts at steps of 15 minutes: all of `simulate`, one run, "
        "one thread. SimBench MV is `1-MV-semiurb--2-sw` with its batteries dispatched, under a made-up spot "
        "price that is negative around noon, for a week of each season. With forecasts that err, a plan is "
        "made every hour.",
        [
            "study",
            "buses",
            "batteries and EVs",
            "days",
            "plans",
            "violating intervals",
            "fallbacks",
            "time",
            "per day",
        ],
        rows,
    )


def _beside_pypsa() -> Section:
    rows, ratios = [], []
    pypsa_rolling.rolling(_sample(_SHIPPED[0], 4, 1), _HORIZON_H, _HORIZON_H)  # its first call imports more
    for name in _STUDIES:
        scenario = _sample(name, 4, 2)
        works = {
            "peer": partial(pypsa_rolling.rolling, scenario, _HORIZON_H, _REPLAN_H),
            "ours": partial(_run, [scenario], horizon_h=_HORIZON_H, replan_h=_REPLAN_H),
        }
        peer, ours = in_turn(works, repeats=3 if name == _SHIPPED[0] else 1).values()
        (schedule, highs_s), mine = peer.answer, ours.answer
        theirs = simulate(scenario, {"pypsa": schedule}, threads=1).summary.iloc[0]
        require_same(f"{name}, kWh for EVs", mine.ev_delivered_kwh, theirs.ev_delivered_kwh, 1e-2)
        require_same(f"{name}, MWh stored at the end", mine.stored_end_mwh, theirs.stored_end_mwh, 1e-3)
        require_same(f"{name}, violating intervals", mine.violating_intervals, 0, 0)
        ratios.append(peer.seconds / ours.seconds)
        answers = f"{theirs.cost:,.2f}", f"{mine.cost:,.2f}", f"{theirs.violating_intervals:.0f}"
        rows.append([name, str(peer), duration(highs_s), str(ours), times(ratios[-1]), *answers])
    return Section(
        "Beside PyPSA's rolling horizon",
        "`optimize_with_rolling_horizon` with HiGHS (simplex, direct interface, one thread) against all of "
        f"`simulate`, on 10 and 11 April. Both plan {_HORIZON_H:.0f} hours ahead every {_REPLAN_H:.0f} "
        "hours, on the same grid, stores and prices. PyPSA's model is linear: it has ratings, but no "
        "voltages, losses or reactive power. It knows each EV in advance, while `mpopf` plans again at "
        "each arrival. Both schedules are carried out in the AC power flow, where they give the EVs the "
        "same energy and leave the same in the batteries. `mpopf` violates no limit. A time without a "
        "spread is from one run.",
        [
            "study",
            "PyPSA",
            "of that in HiGHS",
            "`mpopf`",
            "ratio",
            "cost, PyPSA",
            "cost, `mpopf`",
            "violating intervals, PyPSA",
        ],
        rows,
        f"`mpopf` is {min(ratios):,.0f} to {max(ratios):,.0f} times as fast.",
    )


def _warm_starts() -> Section:
    rows, ratios = [], []
    for name in _SHIPPED:
        scenarios = [_sample(name, month, 3) for month in _SEASONS]
        cold, warm = _run(scenarios, warm_start=False), _run(scenarios)
        require_same(f"{name}, cost", warm.cost, cold.cost, 1e-3 * abs(cold.cost))
        ratios.append(cold.all_iterations / warm.all_iterations)
        counts = cold.plans, warm.plans, cold.all_iterations, warm.all_iterations
        rows.append([name, *(f"{count:,.0f}" for count in counts), times(ratios[-1])])
    return Section(
        "Warm starts of the rolling plan",
        "`mpopf` on three days of each season. Warm, it keeps a plan that still holds and otherwise starts "
        "from it; cold is `warm_start = false`. Both cost the same to 0.1 %.",
        ["study", "plans, cold", "warm", "iterations, cold", "warm", "ratio"],
        rows,
        f"Warm starts divide the iterations by {min(ratios):.1f} to {max(ratios):.1f}.",
    )
