"""The report's short tables: what limits the grid, and who bears it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simgrid.results.metrics.by_period import fairness
from simgrid.results.metrics.limits import NO_GRID_LIMIT, NOT_RECORDED, limit_metrics
from simgrid.results.metrics.phases import PHASES, has_phases
from simgrid.results.metrics.worst import Worst, in_order
from simgrid.results.report.wording import number
from simgrid.results.store.runs import Results
from simgrid.results.store.totals import SHORT_KWH

_LISTED = 5
_NOTHING_MWH = 1e-9
_LIMITS = {
    "vm_max_pu": "Upper voltage",
    "vm_min_pu": "Lower voltage",
    "loading_percent": "Rating",
    "unbalance_percent": "Unbalance",
}


class ShortTable(NamedTuple):
    """A table of text. The name of its index heads the first column."""

    title: str
    caption: str
    cells: pd.DataFrame


def short_tables(results: Results, worst: Worst) -> Iterator[ShortTable]:
    """The tables that this study has something to show in."""
    if results.recorded("causes"):
        yield _limits(results)
    if len(worst.plants) and worst.plants.curtailed_mwh.max() > _NOTHING_MWH:
        yield _plants(results, worst.plants)
        if len(in_order(worst.plants)) > 1:
            yield _fairness(results, worst.plants)
    if len(worst.buses):
        yield _buses(results, worst.buses)
    if len(worst.branches) and worst.branches.loading_max_percent.max() > 0:
        yield _branches(results, worst.branches)
    if has_phases(results) and results.recorded():
        yield _phases(results)
    if len(short := _short_stays(results)):
        caption = "How far below its target each EV left, summed over the stays that ended short."
        cells = _by_run(
            results, short, "EV", lambda row: f"{_figure(row.short_kwh)} kWh in {_counted(row.stays, 'stay')}"
        )
        yield ShortTable("EVs that leave short", caption + _of(short, "EVs"), cells)


def _figure(value: float) -> str:
    """Three digits or the whole number."""
    return number(value, 100 * value) if 0 < value < 100 else f"{value:,.0f}"


def _energy(energy_mwh: float) -> str:
    return f"{_figure(energy_mwh)} MWh" if energy_mwh >= 1 else f"{_figure(1e3 * energy_mwh)} kWh"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _of(ranked: pd.DataFrame, plural: str) -> str:
    count = len(in_order(ranked))
    return f" These are the first {_LISTED} of {count:,} {plural}." if count > _LISTED else ""


def _by_run(results: Results, ranked: pd.DataFrame, heading: str, cell: Callable[[Any], str]) -> pd.DataFrame:
    """The first elements of a table by controller and element, with a column for each run in it."""
    names = in_order(ranked)[:_LISTED]
    rows = ranked[ranked.index.get_level_values(-1).isin(names)]
    cells = {row.Index: cell(row) for row in rows.itertuples()}
    runs = [name for name in results if name in ranked.index.unique(0)]
    columns = {run: [cells.get((run, name), "–") for name in names] for run in runs}
    return pd.DataFrame(columns, names.rename(heading))


def _limits(results: Results) -> ShortTable:
    limits = limit_metrics(results).reset_index().drop(columns="period")
    limits = limits[limits.limit != NOT_RECORDED[1]]
    limits["name"] = [
        "No grid limit" if (element, limit) == NO_GRID_LIMIT else f"{_LIMITS.get(limit, limit)} of {element}"
        for element, limit in zip(limits.pop("element"), limits.pop("limit"), strict=True)
    ]
    limits = limits.groupby(["controller", "name"]).sum(min_count=1)
    limits = limits.sort_values("curtailed_mwh", ascending=False)

    def cell(row: Any) -> str:
        text = f"{_energy(row.curtailed_mwh)} in {_counted(row.binding_intervals, 'interval')}"
        savings = {"V": row.saving_mwh_per_v, "A": row.saving_mwh_per_a, "%": row.saving_mwh_per_percent}
        unit = next((unit for unit, saving_mwh in savings.items() if saving_mwh > 0), None)
        return f"{text}\n1 {unit} more saves {_energy(savings[unit])}" if unit else text

    caption = (
        "The curtailment that each limit caused. Savings are first-order figures for a limit that is widened "
        "alone, where the controller gives them; they end where the next limit binds."
    )
    return ShortTable(
        "Binding limits", caption + _of(limits, "limits"), _by_run(results, limits, "Limit", cell)
    )


def _plants(results: Results, plants: pd.DataFrame) -> ShortTable:
    curtailed = plants[plants.curtailed_mwh > _NOTHING_MWH]
    cells = _by_run(
        results,
        curtailed,
        "Plant",
        lambda row: f"{_energy(row.curtailed_mwh)} ({row.curtailed_percent:.1f} %)",
    )
    buses = results.elements("plants").bus[cells.index]
    cells.index = pd.Index([f"{name}, at bus {bus}" for name, bus in buses.items()], name="Plant")
    caption = "Curtailed energy, and its share of what the plant had available."
    return ShortTable("Plants that lose most", caption + _of(curtailed, "curtailed plants"), cells)


def _fairness(results: Results, plants: pd.DataFrame) -> ShortTable:
    """Each run that curtails, beside the one that curtails least of those that keep the limits best."""
    summary = results.summary
    summary = summary[summary.index.isin(plants.index.unique(0)) & (summary.curtailed_mwh > _NOTHING_MWH)]
    sound = summary[(summary.status == "complete") & (summary.failed_intervals == 0)]
    least = next(iter(sound.sort_values(["violating_intervals", "curtailed_mwh"]).index), None)
    columns = {}
    for name, totals in summary.iterrows():
        own, extra = plants.loc[name], "–"
        if name == least:
            extra = "the reference"
        elif name in sound.index:
            extra_mwh = totals.curtailed_mwh - summary.curtailed_mwh[least]
            share = extra_mwh / summary.curtailed_mwh[least]
            extra = f"{'−' if extra_mwh < 0 else '+'}{_energy(abs(extra_mwh))} ({100 * share:+z,.1f} %)"
        columns[name] = {
            "Curtailed": _energy(totals.curtailed_mwh),
            "Beyond the least curtailment": extra,
            "Fairness index": f"{fairness(own.available_mwh.to_numpy(), own.curtailed_mwh.to_numpy()):.2f}",
            "Largest share that a plant loses (%)": f"{own.curtailed_percent.max():.1f}",
            "Violating intervals": f"{totals.violating_intervals:,}",
        }
    caption = (
        "The index is 1 if all plants lose the same share, and 1/n if one of n bears it all. The reference "
        "is the run that curtails least, of those here with the fewest violating intervals."
    )
    return ShortTable("What fairness costs", caption, pd.DataFrame(columns).rename_axis(""))


def _with_hours(text: str, row: Any, hours: float) -> str:
    if hasattr(row, "phase"):
        text += f" on phase {row.phase}" if row.phase else " on the neutral"
    return f"{text}, {hours:,.6g} h" if hours else text


def _buses(results: Results, buses: pd.DataFrame) -> ShortTable:
    def cell(row: Any) -> str:
        if np.isnan(row.vm_pu):
            return "–"
        text = _with_hours(f"{row.vm_pu:.4f} pu", row, row.voltage_hours)
        if np.isfinite(getattr(row, "unbalance_max_percent", np.nan)):
            text += f"\nunbalance {row.unbalance_max_percent:.2f} %"
            text += f", {row.unbalance_hours:,.6g} h" if row.unbalance_hours else ""
        return text

    caption = "The voltage nearest to a limit or furthest beyond it, and the hours in violation."
    return ShortTable("Worst buses", caption + _of(buses, "buses"), _by_run(results, buses, "Bus", cell))


def _branches(results: Results, branches: pd.DataFrame) -> ShortTable:
    def cell(row: Any) -> str:
        if np.isnan(row.loading_max_percent):
            return "–"
        text = _with_hours(f"{row.loading_max_percent:.1f} %", row, row.hours)
        neutral_a = getattr(row, "neutral_max_a", np.nan)
        return f"{text}\nneutral {neutral_a:,.1f} A" if np.isfinite(neutral_a) else text

    caption = "The highest loading, and the hours of overload." + _of(branches, "branches")
    return ShortTable("Worst branches", caption, _by_run(results, branches, "Branch", cell))


def _phases(results: Results) -> ShortTable:
    columns: dict[str, dict[int, str]] = {}
    for name, run in results.recorded().items():
        for phase in PHASES:
            low, high = (run.intervals[f"phase_{phase}_vm_{end}_pu"] for end in ("min", "max"))
            if np.isfinite(low.min()):
                columns.setdefault(name, {})[phase] = f"{low.min():.4f} to {high.max():.4f} pu"
    cells = pd.DataFrame(columns).fillna("–").rename_axis("Phase")
    return ShortTable("Phases", "The range of each phase's voltage over all buses.", cells)


def _short_stays(results: Results) -> pd.DataFrame:
    """By controller and EV, from the largest: the sum of its shortfalls and their number."""
    parts = []
    for name, run in results.recorded("sessions").items():
        for sessions in run.parts("sessions"):
            short_kwh = sessions.get("short_kwh", sessions.unmet_kwh)  # earlier versions stored only that
            stays = pd.DataFrame({"controller": name, "ev": sessions.ev, "short_kwh": short_kwh, "stays": 1})
            parts.append(stays[short_kwh > SHORT_KWH].groupby(["controller", "ev"], observed=True).sum())
    if not parts:
        return pd.DataFrame()
    return pd.concat(parts).groupby(level=[0, 1]).sum().sort_values("short_kwh", ascending=False)
