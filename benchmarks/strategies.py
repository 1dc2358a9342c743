"""Ways of charging BATTPOWER's fleet on its two public feeders, from noon to noon. Nothing here is timed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import simgrid
from benchmarks.common import Section, require_same
from simgrid.scenario.model import Scenario

_PICTURE = Path(__file__).parents[1] / "docs" / "charging-strategies.png"
_HOURS = pd.date_range("2026-01-14 12:00", periods=24, freq="h", tz="UTC")
# A made-up winter day from noon: demand as a share of its peak, and the price per MWh.
_DEMAND = [88, 86, 85, 87, 92, 98, 100, 98, 93, 85, 76, 68, 62, 57, 54, 53, 55, 61, 72, 84, 91, 93, 92, 90]
_PRICE = [66, 62, 63, 70, 86, 112, 128, 118, 96, 78, 62, 51, 44, 38, 31, 30, 36, 48, 70, 96, 104, 92, 80, 72]
_LOWEST_PU = 0.9  # the limit of both cases
_TOLERANCE = 1e-6  # case141 has a branch of 6e-7 pu, whose flow rounds by more than the default allows
_Q_SHARE = 0.44  # kvar per kW, which is a power factor of 0.92 at full power


class Feeder(NamedTuple):
    """A MATPOWER case, with its loads scaled so that it just keeps its limits without EVs."""

    case: str
    load_scale: float
    evs: int


FEEDERS = Feeder("case85", 0.75, 1000), Feeder("case141", 1.3, 1000)  # the paper goes up to 1,000 EVs


def study(feeder: Feeder, **settings: Any) -> Scenario:
    """The fleet has the defaults of Table III. Its two consumptions are ours, and average 18 kWh/100 km."""
    fleet = {"count": feeder.evs, "consumption_kwh_per_100km": [16.5, 24], "consumption_shares": [0.8, 0.2]}
    document = {
        "grid": {"source": f"matpower:{feeder.case}"},
        "time": {"start": "2026-01-14T12:00", "end": "2026-01-15T12:00", "step": "15min"},
        "profiles": {
            "demand": pd.Series(np.divide(_DEMAND, 100), _HOURS),
            "price": pd.Series(_PRICE, _HOURS, float),
        },
        "loads": {"p_profile": "demand", "q_profile": 1.0, "scale": feeder.load_scale},
        "prices": {"import_per_mwh": "price"},
        "ev": {"fleet": fleet},
        "controllers": {"cheapest": {"type": "sra", "signal": "price"}},
    }
    return simgrid.load_scenario(document, set=settings)


def runs(feeder: Feeder) -> Iterator[tuple[str, pd.Series, pd.DataFrame]]:
    """Each strategy's name, summary and intervals, all from the engine's power flow."""
    scenario = study(feeder, **{"ev.max_q_share": _Q_SHARE})
    planned = {
        "plan, blind to voltage": study(feeder, **{"grid.vm_min_pu": 0.5}),
        "plan": study(feeder),
        "plan with reactive power": scenario,
    }
    plans = {name: simgrid.plan(assumed, tolerance=_TOLERANCE) for name, assumed in planned.items()}
    controllers: dict[str, Any] = {"on arrival": "none", "by price": "cheapest", "valley filling": "sra"}
    for name, controller in (controllers | plans).items():
        # The first two plans leave the chargers' reactive power at zero, although this scenario allows some.
        results = simgrid.simulate(scenario, controller.controller() if name in plans else controller)
        summary = results.summary.iloc[0]
        require_same(f"{name}: unmet kWh", summary.ev_unmet_kwh, 0.0, 1e-5 * summary.ev_requested_kwh)
        if name in plans:
            require_same(f"{name}: cost", summary.cost, controller.objective, 1e-6 * summary.cost)
        yield name, summary, results[results.summary.index[0]].table("intervals")


def _draw(intervals: dict[Feeder, dict[str, pd.DataFrame]]) -> None:
    """Charging and the lowest voltage over the day, with a column per feeder."""
    figure = Figure(figsize=(9, 5), layout="constrained")
    columns = figure.subplots(2, len(intervals), sharex=True).T
    for (feeder, tables), (power, voltage) in zip(intervals.items(), columns, strict=True):
        for name, table in tables.items():
            edges_h = np.linspace(12, 36, len(table) + 1)
            style = {"baseline": None, "linewidth": 2.2 if name == "plan" else 1.2}
            power.stairs(table.ev_mw, edges_h, label=name, **style)
            voltage.stairs(table.vm_min_pu, edges_h, **style)
        power.set(title=f"{feeder.case} with {feeder.evs:,} EVs", ylabel="charging (MW)")
        voltage.axhline(_LOWEST_PU, color="black", linestyle=":", linewidth=1)
        voltage.set(ylabel="lowest voltage (pu)", xlabel="time of day", xlim=(12, 36))
        voltage.set_xticks(range(12, 37, 6), [f"{hour % 24:02}:00" for hour in range(12, 37, 6)])
    figure.legend(
        *columns[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(_PICTURE, dpi=90, metadata={"Software": None})


def sections() -> Iterator[Section]:
    """The table of both feeders. It also draws the picture."""
    rows, intervals, findings = [], {}, []
    for feeder in FEEDERS:
        summaries, intervals[feeder] = {}, {}
        for name, summary, table in runs(feeder):
            summaries[name], intervals[feeder][name] = summary, table
            saved = summaries["on arrival"].cost - summary.cost
            rows.append(
                (
                    feeder.case,
                    name,
                    f"{summary.cost:,.0f}",
                    f"{saved:,.0f}",
                    f"{summary.loss_mwh:.2f}",
                    f"{table.ev_mw.max():.2f}",
                    f"{table.vm_min_pu.min():.3f}",
                    f"{summary.violating_intervals:.0f}",
                )
            )
        for name in ("plan", "plan with reactive power"):
            require_same(f"{name}: violating intervals", summaries[name].violating_intervals, 0, 0)
        arrival, blind, plan, reactive = (
            summaries[name].cost
            for name in ("on arrival", "plan, blind to voltage", "plan", "plan with reactive power")
        )
        findings.append(
            f"On {feeder.case} the plan keeps every limit and costs {100 * (1 - plan / arrival):.1f} % less "
            "than charging on arrival. Keeping the limits takes "
            f"{100 * (plan - blind) / (arrival - blind):.1f} % of the saving that is possible without them, "
            f"and reactive power saves {plan - reactive:,.0f} more."
        )
    _draw(intervals)
    fleets = " and ".join(f"{feeder.evs:,} EVs on {feeder.case}" for feeder in FEEDERS)
    scales = " and ".join(f"{feeder.load_scale:g}" for feeder in FEEDERS)
    yield Section(
        "Charging strategies",
        f"BATTPOWER's fleet, with {fleets}, from noon to noon in steps of 15 minutes. Demand and prices are "
        f"those of a made-up winter day. The loads are scaled by {scales}, so that without EVs each feeder "
        f"just keeps its limit of {_LOWEST_PU:g} pu. The paper solves only the plan on these feeders, and "
        "describes such a plan as a compromise between price and losses; the other strategies are here to "
        "measure that. *By price* and *valley filling* are `sra` with the price and with the feeder's load "
        "as its signal. The plans know the whole day, and in the last one chargers give up to "
        f"{_Q_SHARE:g} kvar per kW. Every figure comes from a run of the engine, in which every EV gets its "
        "energy and every plan costs what it promised. The cost is that of all imported energy.",
        (
            "case",
            "strategy",
            "cost",
            "saved",
            "losses, MWh",
            "peak charging, MW",
            "lowest pu",
            "violating intervals",
        ),
        rows,
        " ".join(findings),
        _PICTURE.name,
    )
