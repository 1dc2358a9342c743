"""Energy, cost and solver metrics per period, for the whole grid and for each plant."""

import numpy as np
import pandas as pd

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError, suggest
from simgrid.results.metrics.periods import By, by_controller, months_of, per_element, period_names, period_of
from simgrid.results.metrics.phases import PHASES
from simgrid.results.store.runs import Results, Run
from simgrid.results.store.totals import SHORT_KWH, session_summands, violating

_ENERGY_FIGURES = ("ev_requested_kwh", "ev_delivered_kwh", "ev_unmet_kwh")
_SHORTFALL_FIGURES = (
    "ev_surplus_kwh",
    "ev_sessions",
    "ev_short_sessions",
    "ev_short_mean_kwh",
    "ev_short_max_kwh",
)


def baseline_of(results: Results, baseline: str | None) -> str:
    """The run that gains are measured against: the one named, else `rule`, else the first."""
    if baseline is not None and baseline not in results:
        raise InputError(
            f"{results.folder}: there is no run '{baseline}' to take as the "
            f"baseline.{suggest(baseline, results)}"
        )
    return baseline or ("rule" if "rule" in results else next(iter(results), ""))


def metrics(results: Results, by: By = "month", *, baseline: str | None = None) -> pd.DataFrame:
    """The whole grid's figures by controller and local "month", "season" or "year".

    The gain in in-feed is against `baseline`: by default `rule` if it ran, else the first run.
    """
    capacity_mwh = results.elements("batteries").capacity_mwh.sum()
    tables = {name: _figures(run, by, capacity_mwh) for name, run in results.recorded().items()}
    base = tables.get(baseline_of(results, baseline))
    for table in tables.values():
        base_mwh = np.full(len(table), np.nan)
        if base is not None:  # an unfinished run is compared only where it covers the same intervals
            base_mwh = base.in_feed_mwh.reindex(table.index).where(
                base.intervals.reindex(table.index) == table.intervals
            )
        table["in_feed_gain_mwh"] = table.in_feed_mwh - base_mwh
        table["in_feed_gain_percent"] = 100 * _ratio(table.in_feed_gain_mwh.to_numpy(), np.asarray(base_mwh))
    return by_controller(tables)


def plant_metrics(results: Results, by: By = "year") -> pd.DataFrame:
    """Available and curtailed energy by controller, period and plant."""
    tables, names = {}, results.elements("plants").index.rename("plant")
    for name, run in results.recorded("daily_available").items():
        periods, available, curtailed = _plant_energies(run, by)
        percent = 100 * _ratio(curtailed, available)
        tables[name] = per_element(
            periods, by, names, available_mwh=available, curtailed_mwh=curtailed, curtailed_percent=percent
        )
    return by_controller(tables)


def curtailed_mwh(results: Results, by: By) -> pd.Series:
    """That column of `metrics` alone, at a fraction of the cost."""
    tables = {}
    for name, run in results.recorded().items():
        periods, place = np.unique(period_of(run._months, by), return_inverse=True)
        energy_mwh = np.bincount(place, run.intervals.curtailed_mw) * run.step_h
        tables[name] = pd.Series(energy_mwh, pd.Index(period_names(periods, by), name="period"))
    return by_controller(tables)


def fairness(available_mwh: Floats, curtailed_mwh: Floats) -> Floats:
    """Jain's index of the plants' curtailed shares: 1 if all lose alike, 1/n if one of n bears it all."""
    share = np.nan_to_num(_ratio(curtailed_mwh, available_mwh))
    return _ratio(share.sum(axis=-1) ** 2, (available_mwh > 0).sum(axis=-1) * (share**2).sum(axis=-1))


def _ratio(top: np.ndarray, bottom: np.ndarray | float) -> Floats:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=np.greater(bottom, 0))


def _plant_energies(run: Run, by: By) -> tuple[Ints, Floats, Floats]:
    """The periods, and the [period, plant] energies available and curtailed."""
    available, curtailed = run._kept("daily_available"), run._kept("daily_curtailed")
    periods, place = np.unique(period_of(months_of(available.index, run.zone), by), return_inverse=True)
    in_period = 1.0 * (place == np.arange(len(periods))[:, None])
    return periods, in_period @ available.to_numpy(), in_period @ curtailed.to_numpy()


def _figures(run: Run, by: By, capacity_mwh: float) -> pd.DataFrame:
    rows, step_h, period = run.intervals, run.step_h, period_of(run._months, by)
    order = np.argsort(period, kind="stable")
    periods, starts = np.unique(period[order], return_index=True)

    def total(values: pd.Series) -> np.ndarray:
        ordered = values.to_numpy()[order]
        return np.add.reduceat(np.where(ordered == ordered, ordered, 0), starts)

    def largest(values: pd.Series) -> Floats:
        return np.fmax.reduceat(values.to_numpy()[order], starts)

    available_mwh, curtailed_mwh = total(rows.available_mw) * step_h, total(rows.curtailed_mw) * step_h
    sessions = _session_figures(run, by, periods)
    figures = {
        "intervals": np.diff(starts, append=len(rows)),
        "failed_intervals": total(~rows.converged),
        **{f"{kind}_intervals": total(rows[kind]) for kind in ("overvoltage", "undervoltage", "overload")},
        "vm_min_pu": -largest(-rows.vm_min_pu),
        "vm_max_pu": largest(rows.vm_max_pu),
        "loading_max_percent": largest(rows.loading_max_percent),
        "available_mwh": available_mwh,
        "curtailed_mwh": curtailed_mwh,
        "curtailed_percent": 100 * _ratio(curtailed_mwh, available_mwh),
        "curtailment_fairness": fairness(*_plant_energies(run, by)[1:])
        if "daily_available" in run.tables
        else np.nan,
        "in_feed_mwh": available_mwh - curtailed_mwh,
        **{f"{kind}_mwh": total(rows[f"{kind}_mw"]) * step_h for kind in ("load", "unserved", "loss")},
        "peak_import_mw": largest(rows.import_mw).clip(0),
        "peak_export_mw": largest(-rows.import_mw).clip(0),
        "cost": total(rows.cost),
        **{key: sessions[key] for key in _ENERGY_FIGURES},
        "battery_cycles": _ratio(total(rows.battery_drawn_mwh), capacity_mwh),
        "tap_operations": total(rows.tap_operations),
        "solves": total(rows.solves),
        "fallbacks": total(rows.fallback),
        **_solve_times(rows, period, periods),
        "violating_intervals": total(violating(rows)),
    }
    if "beyond_control" in rows:  # runs that earlier versions stored lack these
        figures |= {
            "beyond_control_intervals": total(rows.beyond_control),
            "missed_intervals": total(violating(rows) & ~rows.beyond_control),
            "relief_mwh": total(rows.relief_mw) * step_h,
            "stored_start_mwh": rows.stored_start_mwh.to_numpy()[order][starts],
            "stored_end_mwh": rows.stored_end_mwh.to_numpy()[order][np.r_[starts[1:], len(rows)] - 1],
            **{key: sessions[key] for key in _SHORTFALL_FIGURES},
        }
    if "unbalance" in rows:
        figures["unbalance_intervals"] = total(rows.unbalance)
        figures |= {key: largest(rows[key]) for key in ("unbalance_max_percent", "neutral_max_a")}
        for lowest, highest in ((f"phase_{k}_vm_min_pu", f"phase_{k}_vm_max_pu") for k in PHASES):
            figures |= {lowest: -largest(-rows[lowest]), highest: largest(rows[highest])}
    return pd.DataFrame(figures, index=pd.Index(period_names(periods, by), name="period"))


def _session_figures(run: Run, by: By, periods: Ints) -> dict[str, Floats]:
    """A session counts in the period in which it began."""
    figures = {key: np.zeros(len(periods)) for key in (*_ENERGY_FIGURES, *_SHORTFALL_FIGURES)}
    short_sum_kwh = np.zeros(len(periods))
    for sessions in run.parts("sessions") if "sessions" in run.tables else ():
        place = np.searchsorted(
            periods, period_of(months_of(pd.DatetimeIndex(sessions.arrival), run.zone), by)
        )
        for key, values in session_summands(sessions).items():
            np.add.at(figures[key], place, np.asarray(values, float))
        if "short_kwh" in sessions:
            short_kwh = sessions.short_kwh.where(sessions.short_kwh > SHORT_KWH, 0.0).to_numpy()
            np.add.at(short_sum_kwh, place, short_kwh)
            np.maximum.at(figures["ev_short_max_kwh"], place, short_kwh)
    figures["ev_short_mean_kwh"] = short_sum_kwh / figures["ev_short_sessions"].clip(1)
    return figures


def _solve_times(rows: pd.DataFrame, period: Ints, periods: Ints) -> dict[str, Floats]:
    """The controller's time in the intervals in which it solved something."""
    solving = rows.solves.to_numpy() > 0
    time_ms, period = 1e3 * rows.controller_seconds.to_numpy()[solving], period[solving]
    samples = (time_ms[period == number] for number in periods)
    spread = np.array(
        [np.percentile(sample, [50, 95, 100]) if len(sample) else [np.nan] * 3 for sample in samples]
    )
    return dict(zip(("solve_median_ms", "solve_p95_ms", "solve_max_ms"), spread.T, strict=True))
