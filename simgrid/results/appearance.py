"""The colours, labels and limits that the plots and the explorer share. None of it needs matplotlib."""

from collections.abc import Iterable

import numpy as np

from simgrid.errors import InputError
from simgrid.results.metrics.phases import PHASES, has_phases
from simgrid.results.store.runs import Results

# Okabe and Ito's colours, then some of Paul Tol's: distinct under the common colour-vision deficiencies.
_COLOURS = ("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#999933", "#882255")
NEUTRAL, LIMIT, BACKDROP = "#6E6E6E", "#000000", "#DDDDDD"
QUANTITIES = {
    "vm_max_pu": "Highest voltage (pu)",
    "vm_min_pu": "Lowest voltage (pu)",
    "loading_max_percent": "Highest loading (%)",
    "available_mw": "Available (MW)",
    "curtailed_mw": "Curtailed (MW)",
    "import_mw": "Import (MW)",
    "loss_mw": "Losses (MW)",
    "ev_mw": "EV charging (MW)",
    "battery_mw": "Battery charging (MW)",
}
# Only runs on unbalanced grids have these.
PHASE_QUANTITIES = {
    "unbalance_max_percent": "Highest unbalance (%)",
    "neutral_max_a": "Neutral current (A)",
    **{f"phase_{phase}_vm_max_pu": f"Highest on phase {phase} (pu)" for phase in PHASES},
    **{f"phase_{phase}_vm_min_pu": f"Lowest on phase {phase} (pu)" for phase in PHASES},
}
PHASE_COLOURS = {1: "#882255", 2: "#44AA99", 3: "#332288"}  # Paul Tol's


def colours(controllers: Iterable[str]) -> dict[str, str]:
    """One colour per controller, by its place in the study; no control is grey."""
    names = list(controllers)
    chosen = {name: _COLOURS[k % len(_COLOURS)] for k, name in enumerate(n for n in names if n != "none")}
    return {name: chosen.get(name, NEUTRAL) for name in names}


def colour_of(results: Results, controller: str) -> str:
    """A run's colour, which is the same in all plots of a study."""
    return colours(results.study["runs"])[controller]


def label_of(results: Results, quantity: str) -> str:
    """The name of a column of `intervals` in words, with its unit."""
    labels = QUANTITIES | (PHASE_QUANTITIES if has_phases(results) else {})
    if quantity not in labels:
        why = " of a balanced grid" * (quantity in PHASE_QUANTITIES)
        raise InputError(f"can't plot '{quantity}'{why}; choose from {', '.join(labels)}")
    return labels[quantity]


def phases_of(results: Results) -> list[int]:
    """The phases that any bus has, for a plot by phase."""
    if not has_phases(results):
        raise InputError(f"{results.folder}: the grid is balanced, so there is nothing to plot by phase")
    return sorted(set(results.study["elements"]["buses"]["phase"]))


def usual_limit(results: Results, quantity: str) -> float | None:
    """The limit on a column of `intervals` that most buses have, or full loading."""
    if quantity == "loading_max_percent":
        return 100.0
    key = quantity.split("_", 2)[2] if quantity.startswith("phase_") else quantity
    limits = [limit for limit in results.study["elements"]["buses"].get(key, ()) if limit]
    values, counts = np.unique(limits, return_counts=True)
    return float(values[counts.argmax()]) if limits else None
