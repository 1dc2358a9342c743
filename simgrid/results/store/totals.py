"""The figures of a run's summary, added up span by span."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# New figures go at the end, so that those of format 1 keep their places.
SUMMARY = (
    "intervals",
    "vm_min_pu",
    "vm_max_pu",
    "loading_max_percent",
    "overvoltage_intervals",
    "undervoltage_intervals",
    "overload_intervals",
    "available_mwh",
    "curtailed_mwh",
    "loss_mwh",
    "ev_requested_kwh",
    "ev_delivered_kwh",
    "cost",
    "failed_intervals",
    "solves",
    "fallbacks",
    "controller_seconds",
    "seconds",
    "violating_intervals",
    "infeasible_intervals",
    "unserved_mwh",
    "ev_unmet_kwh",
    "tap_operations",
    "beyond_control_intervals",
    "missed_intervals",
    "relief_mwh",
    "ev_surplus_kwh",
    "ev_sessions",
    "ev_short_sessions",
    "ev_short_mean_kwh",
    "ev_short_max_kwh",
    "stored_start_mwh",
    "stored_end_mwh",
)
# Only runs on unbalanced grids have these.
PHASE_SUMMARY = ("unbalance_intervals", "unbalance_max_percent", "neutral_max_a", "capacitor_switchings")
SHORT_KWH = 0.01  # an EV that misses less, some 50 m of driving, counts as charged
_EXTREMES = {"vm_min_pu": min, "vm_max_pu": max, "loading_max_percent": max}

Table = Mapping[str, Any]  # columns by name


def no_totals() -> dict[str, Any]:
    """Extremes are None until an interval has converged."""
    return {key: None if key in _EXTREMES else 0 for key in SUMMARY}


def violating(rows: Table) -> Any:
    """Per interval, whether it violates any limit."""
    return rows["overvoltage"] | rows["undervoltage"] | rows["overload"] | rows.get("unbalance", False)


def session_summands(sessions: Table) -> dict[str, Any]:
    """What each session adds to the EVs' figures; those of earlier versions have only the first three.

    Charge above an EV's target counts as surplus, not as delivered, so that it can't hide another's lack.
    """
    surplus_kwh = sessions.get("surplus_kwh", 0.0)
    summands = {
        "ev_requested_kwh": sessions["requested_kwh"],
        "ev_delivered_kwh": sessions["delivered_kwh"] - surplus_kwh,
        "ev_unmet_kwh": sessions["unmet_kwh"] + surplus_kwh,
    }
    if "short_kwh" in sessions:
        is_short = sessions["short_kwh"] > SHORT_KWH
        summands |= {
            "ev_surplus_kwh": surplus_kwh,
            "ev_sessions": np.ones(len(is_short), int),
            "ev_short_sessions": is_short,
        }
    return summands


def add_totals(totals: dict[str, Any], lists: Mapping[str, Table], step_h: float) -> None:
    """Add a span's tables. An interval that didn't converge adds nothing to losses, cost or extremes."""
    rows = lists["intervals"]
    solved, violates = rows["converged"], violating(rows)
    for key, pick in _EXTREMES.items():
        if solved.any():
            extreme = float(rows[key][solved].min() if pick is min else rows[key][solved].max())
            totals[key] = extreme if totals[key] is None else pick(totals[key], extreme)
    if "unbalance" in rows:
        for key in ("unbalance_max_percent", "neutral_max_a"):
            totals[key] = max(totals.get(key, 0.0), float(np.fmax.reduce(rows[key], initial=0.0)))
        for key, column in (("unbalance_intervals", "unbalance"), ("capacitor_switchings",) * 2):
            totals[key] = totals.get(key, 0) + int(np.sum(rows.get(column, 0)))
    if len(solved):
        if not totals["intervals"]:
            totals["stored_start_mwh"] = float(rows["stored_start_mwh"][0])
        totals["stored_end_mwh"] = float(rows["stored_end_mwh"][-1])
    summands = {
        "intervals": np.ones(len(solved), int),
        "failed_intervals": ~solved,
        "violating_intervals": violates,
        "missed_intervals": violates & ~rows["beyond_control"],
        "fallbacks": rows["fallback"],
        "loss_mwh": rows["loss_mw"][solved] * step_h,
        "cost": rows["cost"][solved],
    }
    for key in ("overvoltage", "undervoltage", "overload", "infeasible", "beyond_control"):
        summands[f"{key}_intervals"] = rows[key]
    for key in ("available", "curtailed", "unserved", "relief"):
        summands[f"{key}_mwh"] = rows[f"{key}_mw"] * step_h
    summands |= {key: rows[key] for key in ("solves", "controller_seconds", "tap_operations")}
    if "sessions" in lists:
        _add_shortfalls(totals, lists["sessions"]["short_kwh"])
        summands |= session_summands(lists["sessions"])
    for key, values in summands.items():
        totals[key] += values.sum().item()


def _add_shortfalls(totals: dict[str, Any], short_kwh: np.ndarray) -> None:
    """The mean and the largest shortfall among the sessions that end short, before these are counted."""
    short_kwh, before = short_kwh[short_kwh > SHORT_KWH], totals["ev_short_sessions"]
    if len(short_kwh):
        sum_kwh = totals["ev_short_mean_kwh"] * before + float(short_kwh.sum())
        totals["ev_short_mean_kwh"] = sum_kwh / (before + len(short_kwh))
        totals["ev_short_max_kwh"] = max(totals["ev_short_max_kwh"], float(short_kwh.max()))
