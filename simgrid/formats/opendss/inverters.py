"""What OpenDSS's PV systems and batteries feed in, before any inverter control."""

import numpy as np

from simgrid._arrays import Floats
from simgrid.formats.opendss.compiling import Model, Record


def corners(model: Model, name: str) -> tuple[Floats, Floats]:
    """The x and y of an XYCurve, by rising x."""
    curve = next(one for one in model["xycurve"] if one["name"] == name)
    x, y = np.array(curve["xarray"] or [0.0], float), np.array(curve["yarray"] or [0.0], float)
    order = np.argsort(x, kind="stable")
    return x[order], y[order]


def _factor(model: Model, name: str | None, at: Floats) -> Floats:
    """A curve's value, with its outer pieces extended as OpenDSS does; 1 without a curve."""
    if not name:
        return np.ones_like(at)
    x, y = corners(model, name)
    if len(x) == 1:
        return np.full_like(at, y[0])
    piece = np.searchsorted(x, at).clip(1, len(x) - 1)
    width = x[piece] - x[piece - 1]
    return y[piece - 1] + (at - x[piece - 1]) * (y[piece] - y[piece - 1]) / np.where(width > 0, width, np.inf)


def pv_output(model: Model, pv: Record, sun: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
    """A PVSystem's kW and kvar, for a series of multipliers on its irradiance."""
    kva, factor = pv["kva"], pv["pf"]
    panel_kw = pv["irradiance"] * sun * pv["pmpp"] * _factor(model, pv["p-tcurve"], temperature_c)
    # Between cut-out and cut-in, the inverter stays as it was.
    starts, stops = panel_kw >= pv["%cutin"] / 100 * kva, panel_kw < pv["%cutout"] / 100 * kva
    decided = np.maximum.accumulate(np.where(starts | stops, np.arange(len(sun)), 0))
    is_on = ~stops[decided]
    p_kw = panel_kw * _factor(model, pv["effcurve"], panel_kw / kva)
    p_kw = is_on * np.minimum(p_kw, pv["pmpp"] * pv["%pmpp"] / 100).clip(0)

    tangent = np.sign(factor) * np.sqrt(1 / factor**2 - 1) if factor else 0.0
    q_kvar = np.full_like(p_kw, pv["kvar"]) if pv["by_kvar"] else p_kw * tangent
    full_var_kw = pv["%pminkvarmax"] / 100 * pv["pmpp"]
    room = np.minimum(p_kw / full_var_kw, 1) if full_var_kw > 0 else 1.0
    q_kvar = q_kvar.clip(-room * pv["kvarmaxabs"], room * pv["kvarmax"])
    q_kvar *= (p_kw >= pv["%pminnovars"] / 100 * pv["pmpp"]) & (is_on | (not pv["varfollowinverter"]))

    if pv["pfpriority"]:
        if tangent and not pv["by_kvar"]:
            p_kw = np.minimum(p_kw, np.where(q_kvar != 0, q_kvar / tangent, np.inf))
        share = kva / np.maximum(np.hypot(p_kw, q_kvar), kva)
        return p_kw * share, q_kvar * share
    if pv["wattpriority"]:
        p_kw = np.minimum(p_kw, kva)
        return p_kw, np.sign(q_kvar) * np.minimum(abs(q_kvar), np.sqrt(kva**2 - p_kw**2))
    q_kvar = q_kvar.clip(-kva, kva)
    return np.minimum(p_kw, np.sqrt(kva**2 - q_kvar**2)), q_kvar


def storage_output_kw(unit: Record, shape: Floats, step_h: float) -> Floats:
    """What a battery with `dispmode=follow` discharges: its shape, until it is full or at its reserve."""
    idling_kw = unit["%idlingkw"] / 100 * unit["kwrated"]
    most_kw = min(unit["kwrated"] * unit["%kwrated"] / 100, unit["kva"])
    stored_kwh, reserve_kwh = unit["kwhstored"], unit["kwhrated"] * unit["%reserve"] / 100
    output_kw = np.full(len(shape), -idling_kw)
    for step, wish_kw in enumerate((shape * unit["kwrated"]).clip(-most_kw, most_kw).tolist()):
        if (wish_kw > 0 and stored_kwh > reserve_kwh) or (wish_kw < 0 and stored_kwh < unit["kwhrated"]):
            output_kw[step], drawn_kw = wish_kw, wish_kw + idling_kw
            drawn_kw *= 100 / unit["%effdischarge"] if drawn_kw > 0 else unit["%effcharge"] / 100
            stored_kwh = min(max(stored_kwh - drawn_kw * step_h, reserve_kwh), unit["kwhrated"])
    return output_kw
