"""Each element's figures over a whole run, and the elements in order from the worst."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from simgrid.results.metrics.by_period import plant_metrics
from simgrid.results.metrics.phases import owners
from simgrid.results.metrics.violations import branch_metrics, bus_metrics
from simgrid.results.store.runs import Results


class Worst(NamedTuple):
    """The tables of `worst_buses`, `worst_branches` and `worst_plants`; empty without the trace."""

    buses: pd.DataFrame
    branches: pd.DataFrame
    plants: pd.DataFrame


def worst_elements(results: Results) -> Worst:
    """All three rankings, which the report, its map and the explorer share."""
    if "worst" not in results._memo:
        results._memo["worst"] = Worst(worst_buses(results), worst_branches(results), worst_plants(results))
    return results._memo["worst"]


def _over_years(table: pd.DataFrame, rules: dict[str, str]) -> pd.DataFrame:
    """Fold the periods of a table by controller, period and element, with a rule for each column."""
    kept = {key: rule for key, rule in rules.items() if key in table}
    return table.groupby(level=[0, 2], sort=False).agg(kept)


def _by_whole(results: Results, kind: str, table: pd.DataFrame, worst_by: list[str]) -> pd.DataFrame:
    """Of the phases of each bus or branch, the row of the worst."""
    runs = table.index.get_level_values(0)
    names = np.tile(owners(results, kind), runs.nunique())
    table = table.set_axis(pd.MultiIndex.from_arrays([runs, names], names=["controller", "name"]))
    table = table.sort_values(worst_by, ascending=False, kind="stable")
    return table[~table.index.duplicated()]


def worst_buses(results: Results) -> pd.DataFrame:
    """By controller and bus, worst first: the `hours` in violation and the voltage `vm_pu` that comes
    closest to a limit or goes furthest beyond it. With phases, both are those of the bus's worst phase.
    """
    if not results.recorded("voltages"):
        return pd.DataFrame()
    counts = dict.fromkeys(("overvoltage_intervals", "undervoltage_intervals", "unbalance_intervals"), "sum")
    peaks = {"vm_min_pu": "min"} | dict.fromkeys(("vm_max_pu", "phase", "unbalance_max_percent"), "max")
    table, step_h = _over_years(bus_metrics(results), counts | peaks), results.study["time"]["step_s"] / 3600
    limits = results.elements("buses").loc[table.index.get_level_values(1)]
    # A bus without limits is ranked as if it had the ±10 % of EN 50160.
    above = table.vm_max_pu - limits.vm_max_pu.fillna(1.1).to_numpy()
    below = limits.vm_min_pu.replace(0.0, 0.9).to_numpy() - table.vm_min_pu
    voltage_h = (table.overvoltage_intervals + table.undervoltage_intervals) * step_h
    unbalance_h = table.get("unbalance_intervals", 0) * step_h
    table = table.assign(
        voltage_hours=voltage_h,
        unbalance_hours=unbalance_h,
        hours=np.maximum(voltage_h, unbalance_h),
        excess_pu=np.fmax(above, below),
        vm_pu=table.vm_max_pu.where(above >= below, table.vm_min_pu),
    )
    return _by_whole(results, "buses", table, ["hours", "voltage_hours", "excess_pu"])


def worst_branches(results: Results) -> pd.DataFrame:
    """By controller and branch, worst first: `hours` of overload and peak loading of its worst conductor."""
    if not results.recorded("loadings"):
        return pd.DataFrame()
    peaks = dict.fromkeys(("loading_max_percent", "phase", "neutral_max_a"), "max")
    table = _over_years(branch_metrics(results), {"overload_intervals": "sum"} | peaks)
    table["hours"] = table.overload_intervals * results.study["time"]["step_s"] / 3600
    return _by_whole(results, "branches", table, ["hours", "loading_max_percent"])


def worst_plants(results: Results) -> pd.DataFrame:
    """By controller and plant, from the most curtailed: available and curtailed MWh, and the share in %."""
    if not results.recorded("daily_available"):
        return pd.DataFrame()
    table = _over_years(plant_metrics(results), {"available_mwh": "sum", "curtailed_mwh": "sum"})
    available_mwh = table.available_mwh.where(table.available_mwh > 0)
    table["curtailed_percent"] = 100 * table.curtailed_mwh / available_mwh
    return table.sort_values("curtailed_mwh", ascending=False, kind="stable")


def in_order(table: pd.DataFrame) -> pd.Index:
    """The elements of one of these tables, each ranked by the run in which it does worst."""
    return table.index.get_level_values(-1).unique()
