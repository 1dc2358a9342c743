"""report.html, with the plots and metrics that go with it."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from simgrid._garbage import collected_rarely
from simgrid.errors import InputError
from simgrid.results import appearance
from simgrid.results.explorer import page as explorer
from simgrid.results.metrics.by_period import baseline_of, metrics, plant_metrics
from simgrid.results.metrics.limits import limit_metrics
from simgrid.results.metrics.periods import PERIODS
from simgrid.results.metrics.violations import branch_metrics, bus_metrics
from simgrid.results.metrics.voltage_quality import voltage_quality
from simgrid.results.metrics.worst import worst_elements
from simgrid.results.report import wording
from simgrid.results.report.painter import Painter
from simgrid.results.report.tables import short_tables
from simgrid.results.store import files as layout
from simgrid.results.store.runs import Results, Run
from simgrid.results.store.spreadsheet import write_csv

_LISTED_SPELLS = 20


@collected_rarely()
def write(results: Results, picture: str, baseline: str | None, painter: Painter | None = None) -> Path:
    """Write the metrics, the plots in the format `picture`, the explorer and the page, whose path it is.

    A `painter` that was started earlier draws the plots while the rest is written.
    """
    if picture not in ("png", "svg", "pdf"):
        raise InputError(f"plots can be saved as png, svg or pdf, not '{picture}'")
    baseline = baseline_of(results, baseline)
    pictures = (painter or Painter()).order(results, picture)
    tables = _write_metrics(results, baseline)
    write_csv(results.summary, results.folder / "summary.csv")
    worst = worst_elements(results)
    explorer.write(results, worst)

    time, quality = results.study["time"], tables["voltage_quality"]
    start = pd.Timestamp(time["start"]).tz_convert(time["zone"])
    template = resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        study=results.study,
        start=start,
        end=start + pd.Timedelta(seconds=time["step_s"] * time["intervals"]),
        finding=wording.finding(results),
        caveats=wording.caveats(results),
        comparison=wording.comparison(results),
        colours=appearance.colours(results.study["runs"]),
        details=_details(results, tables, baseline),
        basis=quality.attrs["basis"] if len(quality) else "",
        short_tables=list(short_tables(results, worst)),
        explorer=explorer.NAME,
        figures=pictures(),
        failed={name: spells for name, run in results.recorded().items() if (spells := _failed_spells(run))},
        runs=results,
        as_json=lambda content: json.dumps(content, indent=1, ensure_ascii=False),
    )
    with layout.replacing(results.folder / "report.html") as temporary:
        temporary.write_text(page, encoding="utf-8")
    return results.folder / "report.html"


def _write_metrics(results: Results, baseline: str) -> dict[str, pd.DataFrame]:
    tables = {"voltage_quality": voltage_quality(results)}
    for by in PERIODS:
        tables[f"by_{by}"] = metrics(results, by, baseline=baseline or None)
        for kind, compute in (
            ("plants", plant_metrics),
            ("buses", bus_metrics),
            ("branches", branch_metrics),
        ):
            tables[f"{kind}_by_{by}"] = compute(results, by)
    if results.recorded("causes"):
        tables["limits_by_year"] = limit_metrics(results)
    for name, table in tables.items():
        if len(table):
            write_csv(table, results.folder / "metrics" / f"{name}.csv")
    return tables


def _details(results: Results, tables: dict[str, pd.DataFrame], baseline: str) -> pd.DataFrame:
    """Figures beyond the summary, as text with one column per controller."""
    rows: dict[str, pd.Series] = {}
    years, weeks = tables["by_year"], tables["voltage_quality"]
    if len(years):
        years_of = years.groupby("controller")
        figures = {
            f"In-feed gained over “{baseline}” (MWh)": years_of.in_feed_gain_mwh.sum(min_count=1),
            "Fairness of curtailment (1 is even; lowest year)": years_of.curtailment_fairness.min(),
            "Peak import (MW)": years_of.peak_import_mw.max(),
            "Peak export (MW)": years_of.peak_export_mw.max(),
            "Battery cycles": years_of.battery_cycles.sum(min_count=1),
        }
        for label, values in figures.items():
            if values.any():
                rows[label] = values.apply(wording.number, largest=10 * values.abs().max())
    if len(weeks):
        passes = weeks.passes.groupby("controller")
        rows["Weeks that pass the voltage quality check"] = (
            passes.sum().astype(str) + " of " + passes.size().astype(str)
        )
    return pd.DataFrame(rows).T.reindex(columns=list(results)).astype(object).fillna("–")


def _failed_spells(run: Run) -> list[Any]:
    """When the power flow didn't converge, in words."""
    first, end = (
        np.flatnonzero(np.diff(~run.intervals.converged.to_numpy(), prepend=False, append=False))
        .reshape(-1, 2)
        .T
    )
    listed = [
        f"{run.local_time[a]:%Y-%m-%d %H:%M}, {b - a} × {60 * run.step_h:g} min"
        for a, b in zip(first[:_LISTED_SPELLS], end, strict=False)
    ]
    return listed + [f"and {len(first) - _LISTED_SPELLS} more spells"] * (len(first) > _LISTED_SPELLS)
