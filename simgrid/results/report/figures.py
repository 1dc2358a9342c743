"""Which plots a report shows, laid out as figures."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib import dates, rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from simgrid.results import plots
from simgrid.results.metrics.phases import has_phases
from simgrid.results.store import files as layout
from simgrid.results.store.runs import Results

_WIDTH_IN, _DPI = 9.0, 110
_STYLE: Any = {"font.size": 9.5, "text.usetex": False, "axes.formatter.useoffset": False, "axes.titley": 1.0}
Draw = Callable[..., Any]  # takes ax=


class Sheet(NamedTuple):
    """One figure of the report, with its file's name and its words."""

    name: str  # of the file
    title: str
    caption: str
    figure: Figure


def paint(results: Results, picture: str) -> list[dict[str, str]]:
    """Save each figure in plots/ in the format `picture`. Returns its title, caption and PNG in base 64."""
    painted = []
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a name in a script that the font lacks
        for sheet in sheets(results):
            png = io.BytesIO()
            sheet.figure.savefig(png, format="png", pil_kwargs={"compress_level": 1})
            with layout.replacing(results.folder / "plots" / f"{sheet.name}.{picture}") as temporary:
                if picture == "png":
                    temporary.write_bytes(png.getvalue())
                else:
                    sheet.figure.savefig(temporary, format=picture)
            text = base64.b64encode(png.getvalue()).decode()
            painted.append({"title": sheet.title, "caption": sheet.caption, "png": text})
    return painted


def rehearse() -> None:
    """Draw a small figure for nobody, so that fonts and modules are loaded when the real ones are due."""
    with rc_context(_STYLE):
        _stacked([lambda ax: ax.imshow([[0.0]])], 0.5).savefig(io.BytesIO(), format="png")


def _stacked(
    draws: Sequence[Draw], height_in: float, right_in: float = 0.2, same_scale: bool = False
) -> Figure:
    """Panels above each other. Margins are fixed, because automatic layout doubles the time to draw."""
    gap_in, bottom_in = 0.33, 0.5
    total_in = len(draws) * (height_in + gap_in) + bottom_in
    figure, left_in = Figure((_WIDTH_IN, total_in), _DPI), 0.8
    for place, draw in enumerate(draws):
        foot_in = total_in - (place + 1) * (height_in + gap_in)
        ax = figure.add_axes(
            (
                left_in / _WIDTH_IN,
                foot_in / total_in,
                1 - (left_in + right_in) / _WIDTH_IN,
                height_in / total_in,
            )
        )
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        ax.yaxis.set_label_coords(-0.62 / (_WIDTH_IN - left_in - right_in), 0.5)
        ax.xaxis.set_label_coords(0.5, -0.28 / height_in)
        draw(ax=ax)
        if place < len(draws) - 1:
            ax.xaxis.set_visible(False)
        if place and (legend := ax.get_legend()):  # the first panel's serves for all
            legend.remove()
    if same_scale:
        low, high = zip(*(ax.get_ylim() for ax in figure.axes), strict=True)
        for ax in figure.axes:
            ax.set(
                ylim=(min(low), max(high)),
                xlim=max((other.get_xlim() for other in figure.axes), key=lambda span: span[1]),
            )
    return figure


def _side_by_side(left: Draw, right: Draw, left_share: float) -> Figure:
    figure = Figure((_WIDTH_IN, 3.0), _DPI)
    left(ax=figure.add_axes((0.09, 0.17, left_share - 0.11, 0.71)))
    right(ax=figure.add_axes((left_share + 0.08, 0.17, 0.9 - left_share, 0.71)))
    if legend := figure.axes[1].get_legend():
        legend.remove()
    return figure


def sheets(results: Results) -> Iterator[Sheet]:
    """The figures that this study has something to show in."""
    runs, with_voltages = results.recorded(), results.recorded("voltages")
    if not runs:
        return
    summary = results.summary
    counts = {
        "vm_max_pu": summary.overvoltage_intervals,
        "loading_max_percent": summary.overload_intervals,
        "vm_min_pu": summary.undervoltage_intervals,
    }
    if has_phases(results):
        counts["unbalance_max_percent"] = summary.unbalance_intervals
    ranked = sorted(counts, key=lambda key: -counts[key].max())
    if not summary.loading_max_percent.any():
        ranked.remove("loading_max_percent")
    critical, feeds_in = ranked[0], summary.available_mwh.any()
    charges = any(run.intervals[["ev_mw", "battery_mw"]].any(axis=None) for run in runs.values())

    def each(plot: Draw, names: Sequence[str] | dict[str, Any] = runs, **options: Any) -> list[Draw]:
        return [partial(plot, results, name, **options) for name in names]

    caption = "From the lowest to the highest bus voltage. Dashed lines are the limits that most buses have."
    yield Sheet(
        "voltage_band", "Voltage band", caption, _stacked(each(plots.voltage_band), 1.25, same_scale=True)
    )
    if has_phases(results):
        caption = "The highest and the lowest voltage of each phase."
        figure = _stacked(each(plots.phase_voltages), 1.25, same_scale=True)
        yield Sheet("phase_voltages", "Voltage by phase", caption, figure)
        left, right = (
            partial(plots.duration_curves, results, key) for key in ("unbalance_max_percent", "neutral_max_a")
        )
        caption = (
            "The grid's highest value in each interval, from the worst interval to the best. Unbalance is "
            "negative- over positive-sequence voltage; EN 50160 allows 2 % in 95 % of a week."
        )
        yield Sheet("unbalance", "Unbalance and neutral current", caption, _side_by_side(left, right, 0.5))
    if feeds_in:
        caption = "Grey above a line is what that controller curtailed."
        yield Sheet("in_feed", "In-feed", caption, _stacked([partial(plots.in_feed, results)], 2.3))
    if summary.curtailed_mwh.any():
        figure = _side_by_side(
            partial(plots.curtailment, results, "month"), partial(plots.curtailment, results, "season"), 0.66
        )
        yield Sheet(
            "curtailment",
            "Curtailment by month and season",
            "Seasons are named by their months, in local time.",
            figure,
        )
    left, right = (
        partial(plots.duration_curves, results, key)
        for key in [key for key in ranked if key != "unbalance_max_percent"][:2]
    )
    figure = _side_by_side(left, right, 0.5)
    yield Sheet(
        "duration_curves", "Duration curves", "The intervals, sorted from the worst to the best.", figure
    )
    first, *others = each(plots.heat_map, quantity=critical, colour_bar=False)
    figure = _stacked([partial(first, colour_bar=True), *others], 1.25, right_in=1.15)
    yield Sheet(
        "heat_maps",
        "By day and hour",
        "In local time, on one colour scale. White marks intervals without a value.",
        figure,
    )

    shown = [critical, *["in_feed_mw"] * int(feeds_in), *["charging_mw"] * charges]
    figure = _stacked([partial(plots.worst_week, results, key) for key in shown], 1.5)
    caption = (
        f"The week from {dates.num2date(plots.worst_week_start(results)):%d %B %Y} has the most intervals "
        "with a violation or curtailment."
    )
    yield Sheet("worst_week", "The worst week", caption, figure)
    if with_voltages:
        caption = "Boxes hold the middle half of the intervals; lines reach the extremes."
        yield Sheet(
            "bus_voltages",
            "Voltage by bus",
            caption,
            _stacked(each(plots.bus_boxes, with_voltages), 1.25, same_scale=True),
        )
        caption = (
            "The run with the most violations. Grey elements have none. Squares are slacks, and diamonds "
            "mark overloaded branches. The worst buses are named."
        )
        yield Sheet(
            "grid",
            "Where limits are violated",
            caption,
            _stacked([partial(plots.grid_map, results)], 4.0, right_in=1.0),
        )
    if summary.solves.any():
        caption = "Time spent in the controller, on the machine that made the run."
        yield Sheet(
            "solve_times", "Solve times", caption, _stacked([partial(plots.solve_times, results)], 2.0)
        )
