"""A study in words: the comparison table, the finding and the caveats, for the terminal and the report."""

import math
from typing import Any

import pandas as pd

from simgrid.results.store.runs import Results

# Label, column of the summary, format, and whether the row stays when it is zero for every controller.
_ROWS = (
    ("Intervals", "intervals", ",.0f", True),
    ("Lowest voltage (pu)", "vm_min_pu", ".4f", True),
    ("Highest voltage (pu)", "vm_max_pu", ".4f", True),
    ("Highest loading (%)", "loading_max_percent", ".1f", False),
    ("Overvoltage intervals", "overvoltage_intervals", ",.0f", True),
    ("Undervoltage intervals", "undervoltage_intervals", ",.0f", True),
    ("Overload intervals", "overload_intervals", ",.0f", True),
    ("Unbalance intervals", "unbalance_intervals", ",.0f", False),
    ("Highest unbalance (%)", "unbalance_max_percent", ".2f", False),
    ("Highest neutral current (A)", "neutral_max_a", ".1f", False),
    ("Violating intervals beyond control", "beyond_control_intervals", ",.0f", False),
    ("Violating intervals missed", "missed_intervals", ",.0f", False),
    ("Available (MWh)", "available_mwh", "", False),
    ("Curtailed (MWh)", "curtailed_mwh", "", False),
    ("Curtailed (%)", "curtailed_percent", ".2f", False),
    ("Spent on limits beyond control (MWh)", "relief_mwh", "", False),
    ("Losses (MWh)", "loss_mwh", "", True),
    ("Unserved (MWh)", "unserved_mwh", "", False),
    ("EV requested (kWh)", "ev_requested_kwh", "", False),
    ("EV delivered (kWh)", "ev_delivered_kwh", "", False),
    ("EV unmet (kWh)", "ev_unmet_kwh", "", False),
    ("EV charge above target (kWh)", "ev_surplus_kwh", "", False),
    ("EV sessions that end short", "ev_short_sessions", ",.0f", False),
    ("Their mean shortfall (kWh)", "ev_short_mean_kwh", "", False),
    ("Their largest shortfall (kWh)", "ev_short_max_kwh", "", False),
    ("Stored at the start (MWh)", "stored_start_mwh", "", False),
    ("Stored at the end (MWh)", "stored_end_mwh", "", False),
    ("Cost", "cost", "", False),
    ("Tap operations", "tap_operations", ",.0f", False),
    ("Capacitor switchings", "capacitor_switchings", ",.0f", False),
    ("Solves", "solves", ",.0f", False),
    ("Fallbacks", "fallbacks", ",.0f", False),
    ("Failed intervals", "failed_intervals", ",.0f", True),
    ("Seconds", "seconds", ".2f", True),
)
# These rows show whenever the other figure is there, and only then.
_SHOWN_WITH = {
    "missed_intervals": ["beyond_control_intervals"],
    "relief_mwh": ["beyond_control_intervals", "relief_mwh"],
    "stored_start_mwh": ["stored_start_mwh", "stored_end_mwh"],
    "stored_end_mwh": ["stored_start_mwh", "stored_end_mwh"],
}


def number(value: float, largest: float | None = None) -> str:
    """About five digits of `largest`, by default the value itself, without an exponent where it can be."""
    if pd.isna(value):
        return "–"
    size = abs(value if largest is None else largest)
    if not 1e-4 <= size < math.inf:
        return f"{value:.3g}"
    decimals = 4 - math.floor(math.log10(size))
    return f"{value:z,.{min(max(decimals, int(size < 1e5)), 6)}f}"


def with_shares(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary with curtailment as a percentage."""
    return summary.assign(
        curtailed_percent=100 * summary.curtailed_mwh / summary.available_mwh.where(summary.available_mwh > 0)
    )


def comparison(results: Results) -> pd.DataFrame:
    """The summary as text, one column per controller."""
    summary, rows = with_shares(results.summary), {}
    for label, key, style, always in _ROWS:
        if key not in summary:  # a balanced grid, or stored by an earlier version
            continue
        values = summary[key].astype(float)
        if always or (summary[_SHOWN_WITH.get(key, [key])].astype(float).abs() > 1e-6).any(axis=None):
            largest = values.abs().max()
            rows[label] = [
                format(value, style) if style and pd.notna(value) else number(value, largest)
                for value in values
            ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(results)).rename_axis("")


def caveats(results: Results) -> list[str]:
    """What a reader has to know before trusting the figures."""
    found = []
    for name, run in results.items():
        totals, planned = run.manifest["totals"], run.manifest["time"]["intervals"]
        if run.status != "complete":
            found.append(
                f"{name}: {run.status} after {totals['intervals']:,} of {planned:,} intervals; its figures "
                "cover only those."
            )
        for key, meaning in (
            ("failed_intervals", "had no power-flow solution; their voltages, losses and cost are left out"),
            (
                "infeasible_intervals",
                "had limits that the controller couldn't keep; the table 'violations' lists them",
            ),
            ("fallbacks", "were decided by the controller's fallback"),
        ):
            if totals[key]:
                found.append(f"{name}: {totals[key]:,} of {totals['intervals']:,} intervals {meaning}.")
        if totals["unserved_mwh"]:
            found.append(f"{name}: {number(totals['unserved_mwh'])} MWh of demand had no path to a slack.")
        if short := totals.get("ev_short_sessions"):
            found.append(
                f"{name}: {short:,} of {totals['ev_sessions']:,} EV sessions ended short, by "
                f"{number(totals['ev_short_mean_kwh'])} kWh on average; "
                f"{number(round(totals['ev_unmet_kwh'], 6))} kWh were never made up. "
                "The table 'sessions' says which."
            )
        elif short is None and totals["ev_unmet_kwh"] > 1e-3:
            found.append(
                f"{name}: EVs left {number(totals['ev_unmet_kwh'])} kWh short; the table 'sessions' says "
                "which."
            )
    return found + [f"{name}: not started." for name in results.study["runs"] if name not in results]


def finding(results: Results) -> list[str]:
    """The outcome in a few sentences. Only complete runs without failed intervals are ranked."""
    summary = with_shares(results.summary)
    sound = summary[(summary.status == "complete") & (summary.failed_intervals == 0)]
    sentences = [_violations(str(name), row) for name, row in sound.iterrows() if row.violating_intervals]
    clean = sound[sound.violating_intervals == 0].sort_values(["curtailed_mwh", "cost"])
    if len(clean):
        best, worst = clean.iloc[0], clean.iloc[-1]
        text = (
            f"{_listed([_called(name) for name in clean.index])} {'keep' if len(clean) > 1 else 'keeps'} "
            "all limits"
        )
        if worst.curtailed_mwh < 1e-6:
            text += " without curtailing."
        elif worst.curtailed_mwh - best.curtailed_mwh > 1e-3 * worst.curtailed_mwh:
            text += (
                f". {_called(best.name)} curtails least: {_curtailed(best)}, against {_curtailed(worst)} "
                f"under {_called(worst.name)}."
            )
        else:
            text += f", curtailing {_curtailed(best)}."
        sentences.insert(0, text)
    elif len(sound):
        sentences.insert(0, "No run keeps all limits.")
    if left_out := [_called(name) for name in summary.index.difference(sound.index)]:
        sentences.append(f"Not ranked, being unfinished or having failed intervals: {_listed(left_out)}.")
    return sentences


def _called(name: Any) -> str:
    return f"“{name}”"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _curtailed(row: pd.Series) -> str:
    return f"{number(row.curtailed_mwh)} MWh ({row.curtailed_percent:.1f}\u00a0%)"


def _violations(name: str, row: pd.Series) -> str:
    extremes = (
        (row.overvoltage_intervals, f"voltage up to {row.vm_max_pu:.3f} pu"),
        (row.undervoltage_intervals, f"voltage down to {row.vm_min_pu:.3f} pu"),
        (row.overload_intervals, f"loading up to {row.loading_max_percent:.1f}\u00a0%"),
        (row.get("unbalance_intervals"), f"unbalance up to {row.get('unbalance_max_percent', 0):.2f}\u00a0%"),
    )
    return (
        f"Under {_called(name)}, {row.violating_intervals:,} of {row.intervals:,} intervals violate a limit, "
        f"with {_listed([text for count, text in extremes if count])}."
    ) + _beyond_control(row)


def _beyond_control(row: pd.Series) -> str:
    """How many of a run's violating intervals its controller had no means against."""
    if not row.get("beyond_control_intervals", 0) > 0:
        return ""
    spent = f"{number(row.relief_mwh)} MWh were" if row.relief_mwh > 1e-6 else "no energy was"
    if not row.missed_intervals:
        return f" All of them are beyond its control, and {spent} spent on easing them."
    return (
        f" Of these, {row.beyond_control_intervals:,.0f} are beyond its control and "
        f"{row.missed_intervals:,.0f} were missed; {spent} spent on easing limits that it can't keep."
    )
