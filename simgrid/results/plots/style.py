"""What all plots share: labels that stay text, the legend, limits and the time axis."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from simgrid._arrays import Floats
from simgrid.errors import InputError, suggest
from simgrid.results.appearance import LIMIT, usual_limit
from simgrid.results.store.runs import Results, Run


def plain(name: object) -> str:
    """A user's name as a label: never mathtext, and not so long that it hides the plot."""
    text = " ".join(str(name).split())
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def axes_for(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(9, 3.5), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def run_of(results: Results, controller: str | None, table: str = "intervals") -> Run:
    """The run of that name; by default the one with the most violations."""
    runs = results.recorded(table)
    if controller is None and runs:
        return max(runs.values(), key=lambda run: run.manifest["totals"]["violating_intervals"])
    if controller not in runs:
        raise InputError(
            f"{results.folder}: no run '{controller}' has the table '{table}'.{suggest(controller, runs)}"
        )
    return runs[controller]


def legend(ax: Axes, handles: Sequence[Any], names: Iterable[object], side: str = "left") -> None:
    """One row above the axes. The invisible prefix keeps names that start with an underscore."""
    labels = ["\u200b" * str(name).startswith("_") + plain(name) for name in names]
    ax.legend(
        handles,
        labels,
        loc="lower right" if side == "right" else "lower left",
        bbox_to_anchor=(float(side == "right"), 1),
        ncols=6,
        frameon=False,
        borderpad=0,
        borderaxespad=0.3,
        handlelength=1.2,
        columnspacing=1.2,
    )


def name_run(ax: Axes, run: Run) -> None:
    """Say on the axes which run they show."""
    ax.set_title(plain(run.name), loc="left", fontsize="medium", y=1, pad=4)


def draw_limit(ax: Axes, results: Results, quantity: str) -> None:
    """A dashed line at the limit that most buses have, or at full loading."""
    if (limit := usual_limit(results, quantity)) is not None:
        ax.axhline(limit, color=LIMIT, linewidth=0.8, linestyle="--")


def day_numbers(run: Run) -> Floats:
    """Each interval's start in matplotlib's days, in local clock time."""
    return (run.local_time.to_numpy() - np.datetime64(dates.get_epoch())) / np.timedelta64(1, "D")


def label_x(ax: Axes, places: Iterable[float], labels: Iterable[str]) -> None:
    """Like `set_xticks`, but the ticks are made only if they are drawn."""
    ax.xaxis.set_major_locator(ticker.FixedLocator(list(places)))
    ax.xaxis.set_major_formatter(ticker.FixedFormatter(list(labels)))


def time_axis(ax: Axes, first_day: float, last_day: float) -> None:
    """Label the x axis with local dates."""
    label_x(ax, *_date_ticks(first_day, last_day))
    ax.set_xlim(first_day, last_day)


@lru_cache(8)
def _date_ticks(first_day: float, last_day: float) -> tuple[list[float], list[str]]:
    locator = dates.AutoDateLocator(minticks=4, maxticks=13)
    ticks = locator.tick_values(*dates.num2date([first_day, last_day]))
    ticks = [tick for tick in ticks if first_day <= tick < last_day]
    formatter = dates.ConciseDateFormatter(locator, show_offset=False)
    formatter.formats[2], formatter.zero_formats[2] = "%a %d", "%d %b"
    return ticks, formatter.format_ticks(ticks)
