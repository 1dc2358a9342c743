"""Stored runs: reading, metrics, plots and the report."""

from pathlib import Path

from simgrid.results.metrics.by_period import metrics, plant_metrics
from simgrid.results.metrics.limits import limit_metrics
from simgrid.results.metrics.violations import branch_metrics, bus_metrics
from simgrid.results.metrics.voltage_quality import voltage_quality
from simgrid.results.store.runs import Results, Run, open_results

__all__ = [
    "Results",
    "Run",
    "branch_metrics",
    "bus_metrics",
    "limit_metrics",
    "metrics",
    "open_results",
    "plant_metrics",
    "voltage_quality",
    "write_report",
]


def write_report(results: Results, *, plots: str = "png", baseline: str | None = None) -> Path:
    """Write report.html, explorer.html, plots/ (as "png", "svg" or "pdf") and metrics/ beside the results.

    Gains in in-feed are measured against `baseline`: by default `rule` if it ran, else the first run.
    """
    from simgrid.results.report.page import write  # only a report needs its libraries

    return write(results, plots, baseline)
