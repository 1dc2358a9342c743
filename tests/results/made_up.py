"""A stored study written from made-up traces, without the engine."""

import json

import numpy as np
import pandas as pd

from simgrid import open_results
from simgrid.results.store.totals import no_totals

FLAGS = ("overvoltage", "undervoltage", "overload", "fallback", "infeasible")
NUMBERS = (
    *(
        "vm_min_pu",
        "vm_max_pu",
        "loading_max_percent",
        "load_mw",
        "unserved_mw",
        "available_mw",
        "curtailed_mw",
    ),
    *("battery_mw", "battery_drawn_mwh", "ev_mw", "loss_mw", "import_mw", "cost", "controller_seconds"),
)


def store(folder, start, step_s, count, runs, zone="Europe/Berlin", cuts=()):
    """`runs` maps a name to its tables: columns by name, or ready DataFrames. `cuts` end the parts."""
    time = pd.date_range(
        pd.Timestamp(start, tz=zone), periods=count, freq=f"{step_s}s", name="time"
    ).tz_convert("UTC")
    when = {"start": time[0].isoformat(), "step_s": step_s, "intervals": count, "zone": zone}
    elements = {
        "buses": {"name": ["a", "b"], "vm_min_pu": [0.95, 0.9], "vm_max_pu": [1.05, None]},
        "branches": {"name": ["line"]},
        "plants": {"name": ["p", "q"]},
        "batteries": {"name": ["store"], "capacity_mwh": [4.0]},
    }
    study = {
        "format": 1,
        "name": "made up",
        "time": when,
        "runs": {name: name for name in runs},
        "elements": elements,
    }
    (folder / "study.json").write_text(json.dumps(study))
    for name, tables in runs.items():
        blank = (
            dict.fromkeys(FLAGS, False)
            | dict.fromkeys(NUMBERS, 0.0)
            | {"converged": True, "solves": 0, "tap_operations": 0}
        )
        for key, table in (tables | {"intervals": blank | tables.get("intervals", {})}).items():
            (folder / name / key).mkdir(parents=True)
            if isinstance(table, pd.DataFrame):
                table.to_parquet(folder / name / key / "part-00000.parquet")
                continue
            for number, rows in enumerate(np.split(np.arange(count), cuts)):
                pd.DataFrame(table, index=time).iloc[rows].to_parquet(
                    folder / name / key / f"part-{number:05d}.parquet"
                )
        totals = no_totals() | {"intervals": count}
        manifest = {"format": 1, "status": "complete", "time": when, "parts": len(cuts) + 1, "totals": totals}
        (folder / name / "manifest.json").write_text(json.dumps(manifest))
    return open_results(folder)
