"""`simgrid sweep`."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from simgrid._cores import usable_cores
from simgrid.cli import output
from simgrid.cli.studies import resumable
from simgrid.errors import InputError, SolveError
from simgrid.results.metrics import sweeps
from simgrid.results.report.painter import skip_generated_docstrings
from simgrid.results.report.wording import number
from simgrid.results.store import files as layout
from simgrid.scenario import parse_setting
from simgrid.study.sweep import sweep


def parse_vary(texts: list[str]) -> dict[str, list[Any]]:
    """The texts of `--vary` as lists of values by dotted key."""
    vary: dict[str, list[Any]] = {}
    for text in texts:
        key, _, listed = (part.strip() for part in text.partition("="))
        items = re.findall(r"""(?:\[[^\]]*\]|"[^"]*"|[^,])+""", listed)  # commas in lists and quotes stay
        if not key or not items or key in vary:
            raise InputError(f"--vary {text}: give each key once, as KEY=A,B,C")
        vary[key] = [parse_setting(f"{key}={item}")[1] for item in dict.fromkeys(map(str.strip, items))]
    return vary


def run(
    source: str,
    varied: list[str],
    controllers: list[str] | None,
    out: Path | None,
    jobs: int | None,
    metric: str,
    at_most: float | None,
    as_json: bool,
    options: dict[str, Any],
) -> None:
    """Run a sweep, and print and plot its table."""
    vary = parse_vary(varied)
    sweeps.check_metric(metric)
    if at_most is not None and not all(
        isinstance(value, int | float) for value in next(iter(vary.values()), [None])
    ):
        raise InputError("--at-most needs a first --vary whose values are numbers")
    name = Path(source).resolve().parent.name if Path(source).name == "scenario.toml" else Path(source).stem
    folder = out or Path("results", layout.safe_name(f"{name}-sweep"))
    with resumable(folder, "the same command continues"), output.progress_bars(0, "runs") as update:
        options |= {
            "jobs": jobs or usable_cores(),
            "progress": lambda done, of: update("sweep", done, of),
        }
        table = sweep(source, vary, controllers, out=folder, **options)
    _draw(table, metric, at_most, folder / "sweep.png")
    if as_json:
        output.print_json(table.to_dict("records"))
    else:
        _print(table, metric, at_most)
    if unsolved := int((table.failed_intervals > 0).sum()):
        output.warn([f"{unsolved} runs have intervals without a power-flow solution; see failed_intervals"])
    output.say(f"Results: {folder}")
    if len(failed := table[table.error != ""]):
        labels = failed[[*vary, "controller", "seed"]].to_dict("records")
        lines = [
            f"  {', '.join(f'{k}={v}' for k, v in row.items())}: {why}"
            for row, why in zip(labels, failed.error, strict=True)
        ]
        raise SolveError("\n".join([f"{len(failed)} of {len(table)} runs failed:", *lines]))


def _print(table: pd.DataFrame, metric: str, at_most: float | None) -> None:
    found, largest = sweeps.curves(table, metric), table[metric].astype(float).abs().max()

    def cell(row: pd.Series) -> str:
        spread = f" ± {number(row.high - row['mean'], 10 * largest)}" if row.seeds > 1 else ""
        return number(row["mean"], 10 * largest) + spread

    columns = {label: curve.apply(cell, axis=1).rename(index=str) for label, (_, curve) in found.items()}
    title = f"{metric}: mean ± 95 % confidence over seeds" if table.seed.nunique() > 1 else metric
    output.print_table(pd.DataFrame(columns).fillna(""), title, max_rows=None)
    if at_most is not None:
        output.print_table(
            sweeps.reach(table, metric, at_most),
            f"Up to where {metric} is at most {at_most:g}",
            max_rows=None,
        )


def _draw(table: pd.DataFrame, metric: str, at_most: float | None, path: Path) -> None:
    skip_generated_docstrings()
    from matplotlib.figure import Figure

    from simgrid.results import appearance, plots

    figure = Figure((7.5, 4.2), 130, layout="constrained")
    ax = plots.sweep_curves(table, metric, figure.add_subplot())
    if at_most is not None:
        ax.axhline(at_most, color=appearance.LIMIT, linewidth=0.8, linestyle="--")
    with layout.replacing(path) as temporary:
        figure.savefig(temporary, format="png")
