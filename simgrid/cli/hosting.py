"""`simgrid hosting`."""

from pathlib import Path
from typing import Any

import simgrid
from simgrid.cli import output
from simgrid.errors import InputError
from simgrid.results.store.spreadsheet import write_csv
from simgrid.scenario.model import Scenario
from simgrid.study.hosting.capacity import Hosting


def run(scenario: Scenario, buses: str | None, out: Path | None, as_json: bool, **options: Any) -> None:
    """Find the hosting capacity, print it, and write its tables and plots to `out`."""
    if out and out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"--out {out}: already exists; name a new folder")
    chosen = None if buses is None else [bus.strip() for bus in buses.split(",") if bus.strip()]

    def progress(done: int, total: int) -> None:
        if done < total:
            output.say(f"{done:,} of {total:,} buses")

    found = simgrid.hosting(scenario, chosen, progress=progress, **options)
    for note in found.notes:
        output.say(f"note: {note}")
    if as_json:
        output.print_json(found.rows())
    else:
        local = found.table["time"].dt.tz_convert(scenario.time.zone).dt.strftime("%Y-%m-%d %H:%M")
        shown = found.table.assign(time=local.fillna("")).sort_values("firm_mw", kind="stable")
        for key in ("firm_mw", "flexible_mw"):
            shown[key] = shown[key].map(lambda size_mw: f"{size_mw:.4g}")
        shown["already_violated"] = shown.already_violated.map({True: "yes", False: ""})
        percent = options["curtail_at_most"]
        output.print_table(shown, f"{scenario.name}: least room first; flexible with {percent:g} % curtailed")
    if out:
        _write(found, out)
        output.say(f"Table and plots: {out}")
    elif not as_json:
        output.say("--out DIR writes the whole table, the map and, for one bus, its curve.")


def _write(found: Hosting, folder: Path) -> None:
    from matplotlib.figure import Figure  # slow to import

    folder.mkdir(parents=True, exist_ok=True)
    write_csv(found.table, folder / "hosting.csv")
    figure = Figure(figsize=(9, 6), layout="constrained")
    found.plot_map(ax=figure.subplots())
    figure.savefig(folder / "map.png", dpi=130)
    if not found.curve.empty:
        write_csv(found.curve, folder / "curve.csv")
        figure = Figure(figsize=(7, 4), layout="constrained")
        found.plot_curve(figure.subplots())
        figure.savefig(folder / "curve.png", dpi=130)
