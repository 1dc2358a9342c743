"""The figures of a run's summary, added up span by span."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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
)
_EXTREMES = {"vm_min_pu": min, "vm_max_pu": max, "loading_max_percent": max}


def no_totals() -> dict[str, Any]:
    """Extremes are None until an interval has converged."""
    return {key: None if key in _EXTREMES else 0 for key in SUMMARY}


def add_totals(totals: dict[str, Any], lists: Mapping[str, Mapping[str, np.ndarray]], step_h: float) -> None:
    """Add a span's tables. An interval that didn't converge adds nothing to losses, cost or extremes."""
    rows, sessions = lists["intervals"], lists.get("sessions", {})
    solved = rows["converged"]
    for key, pick in _EXTREMES.items():
        if solved.any():
            extreme = float(rows[key][solved].min() if pick is min else rows[key][solved].max())
            totals[key] = extreme if totals[key] is None else pick(totals[key], extreme)
    summands = {
        "intervals": np.ones(len(solved), int),
        "failed_intervals": ~solved,
        "violating_intervals": rows["overvoltage"] | rows["undervoltage"] | rows["overload"],
        "fallbacks": rows["fallback"],
        "loss_mwh": rows["loss_mw"][solved] * step_h,
        "cost": rows["cost"][solved],
    }
    summands |= {
        f"{key}_intervals": rows[key] for key in ("overvoltage", "undervoltage", "overload", "infeasible")
    }
    summands |= {f"{key}_mwh": rows[f"{key}_mw"] * step_h for key in ("available", "curtailed", "unserved")}
    summands |= {key: rows[key] for key in ("solves", "controller_seconds", "tap_operations")}
    for key in ("requested_kwh", "delivered_kwh", "unmet_kwh"):
        summands[f"ev_{key}"] = sessions.get(key, np.zeros(0))
    for key, values in summands.items():
        totals[key] += values.sum().item()
