"""The time series that a net's `ConstControl` controllers feed to its elements."""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from simgrid._arrays import Floats, Ints
from simgrid.formats.checks import listing
from simgrid.formats.pandapower.frames import names, numbers
from simgrid.formats.pandapower.saved import Saved, opened
from simgrid.grid.model import Grid, GridProfiles

# For each series of GridProfiles: the net's table and column, and the grid's table.
_SERIES = {
    "load_p": ("load", "p_mw", "loads"),
    "load_q": ("load", "q_mvar", "loads"),
    "renewable_p": ("sgen", "p_mw", "renewables"),
    "renewable_q": ("sgen", "q_mvar", "renewables"),
    "storage_p": ("storage", "p_mw", "storage"),
    "generator_p": ("gen", "p_mw", "generators"),
}
_FOLLOWED = {(element, column) for element, power, _ in _SERIES.values() for column in (power, "scaling")}
_EARLIEST_STAMP_MS = (
    10**11
)  # in 1973. `to_json` writes times as milliseconds, and no step is numbered so high.
_NO_TIME = datetime(1970, 1, 1)

Written = dict[tuple[str, str], Floats]  # by an element's name and the column that is written


class _Unusable(Exception):
    """Why a controller is left out."""


def read_const_controls(net: Any, grid: Grid) -> tuple[GridProfiles | None, list[str]]:
    """The series as `run_timeseries` would apply them, and warnings about the controllers left out."""
    written: Written = {}
    steps: pd.Index | None = None
    warnings, others = [], 0
    for number, controller in _running(net.controller):
        if controller.kind != "ConstControl":
            others += 1
        elif controller.attributes.get("data_source") is not None:
            try:
                steps, series = _series(controller.attributes, steps)
                written |= series
            except _Unusable as cause:
                warnings.append(f"The ConstControl in row {number} of net.controller is left out: {cause}.")
    if others:
        warnings.append(f"The net's {others} pandapower controllers are left out.")
    if steps is None:
        return None, warnings
    storage = grid.storage
    if rigid := [name for name in storage.name[storage.q_mvar != 0].tolist() if (name, "scaling") in written]:
        warnings.append(f"The reactive power of {listing(rigid)} doesn't follow its series of scaling.")
    return _profiles(net, grid, written, steps), warnings


def _running(controllers: pd.DataFrame) -> list[tuple[Any, Saved]]:
    """Those in service, in the order in which pandapower runs them, so that the last one wins."""
    column = "object" if "object" in controllers else "controller"  # its name up to version 2.1
    if column not in controllers:
        return []
    order = np.lexsort((numbers(controllers, "order", 0.0), numbers(controllers, "level", 0.0)))
    order = order[numbers(controllers, "in_service", 1.0)[order] != 0]
    return [(controllers.index[row], opened(controllers[column].iloc[row])) for row in order]


def _series(controller: dict[str, Any], steps: pd.Index | None) -> tuple[pd.Index, Written]:
    """A controller's time steps, which must be `steps` if those are given, and what it writes."""
    element, column = str(controller.get("element")), str(controller.get("variable"))
    if (element, column) == ("ext_grid", "vm_pu"):
        raise _Unusable("give the outer grid's voltage as a profile, with the key grid.outer_vm_pu")
    if (element, column) not in _FOLLOWED:
        raise _Unusable(f"simgrid takes no series for {element}.{column} from a net")
    source = opened(controller["data_source"])
    if source.kind != "DFData" or not isinstance(frame := source.attributes.get("df"), pd.DataFrame):
        raise _Unusable(f"its data source is a {source.kind}, and only DFData is read")
    if steps is None:
        _timing(frame.index)
    elif not frame.index.equals(steps):
        raise _Unusable("its time steps aren't those of the controllers before it")
    rows, profiles = _listed(controller.get("element_index")), _listed(controller.get("profile_name"))
    if missing := [name for name in profiles if name not in frame.columns]:
        raise _Unusable(f"its data has no column {listing(missing)}")
    try:
        values = frame[profiles].to_numpy(dtype=float) * np.asarray(
            controller.get("scale_factor", 1.0), float
        )
        values = np.broadcast_to(values, (len(frame), len(rows)))
        series = {(f"{element} {int(row)}", column): values[:, k] for k, row in enumerate(rows)}
    except (TypeError, ValueError):
        raise _Unusable("its data isn't one column of numbers for each element") from None
    if (gaps := ~np.isfinite(values).all(axis=1)).any():
        raise _Unusable(f"its data has no value at the time step {frame.index[gaps.argmax()]}")
    return frame.index, series


def _listed(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def _timing(steps: pd.Index) -> tuple[datetime, int, str]:
    """The start, the step in seconds and the zone, as `GridProfiles` holds them."""
    if len(steps) and pd.api.types.is_integer_dtype(steps):
        if steps[0] >= _EARLIEST_STAMP_MS:
            steps = pd.to_datetime(steps, unit="ms")
        elif (np.diff(steps) == 1).all():
            return _NO_TIME, 0, ""
    if isinstance(steps, pd.DatetimeIndex) and len(steps) > 1:
        step_s = (steps[1:] - steps[:-1]).total_seconds().to_numpy()
        if (step_s == step_s[0]).all() and step_s[0] >= 1 and step_s[0] % 1 == 0:
            if steps.tz is None:
                return steps[0].to_pydatetime(), int(step_s[0]), ""
            zone = getattr(steps.tz, "key", None) or getattr(steps.tz, "zone", None) or "UTC"
            return steps[0].tz_convert("UTC").to_pydatetime(), int(step_s[0]), zone
    raise _Unusable("its time steps are neither consecutive numbers nor evenly spaced times")


def _profiles(net: Any, grid: Grid, written: Written, steps: pd.Index) -> GridProfiles:
    shapes: list[Floats] = [np.ones(len(steps))]
    numbered: dict[str, Any] = {}
    bases = {}
    for key, (element, column, own) in _SERIES.items():
        table, units = net[element], getattr(grid, own)
        still = {name: numbers(table, name) for name in (column, "scaling")}
        row_of = {name: row for row, name in enumerate(names(element, table).tolist())}
        shape: Ints = np.zeros(len(units), np.int64)
        base = getattr(units, column).copy()
        for k, name in enumerate(units.name.tolist()):
            if any((name, factor) in written for factor in still):
                power, scaling = (written.get((name, f), values[row_of[name]]) for f, values in still.items())
                series = power * scaling
                peak = series[abs(series).argmax()]
                # A shape needs something to multiply, and forecasts expect a plant's to stay below 1.
                if base[k] == 0 or (key == "renewable_p" and series.max() > base[k]):
                    base[k] = series.max() if key == "renewable_p" and series.max() > 0 else peak
                shape[k] = len(shapes)
                shapes.append(series / (base[k] or 1.0))
        numbered[key] = shape
        if (base != getattr(units, column)).any():
            bases[key] = base
    return GridProfiles(*_timing(steps), np.column_stack(shapes), bases=bases, **numbered)
