"""What a net says for `runopp`: costs, `controllable`, and the generators' voltage limits."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from simgrid.formats.checks import listing
from simgrid.formats.pandapower.devices import Devices, scaled
from simgrid.formats.pandapower.frames import flags, names, numbers
from simgrid.grid.model import Cost, Generators, OpfData, VoltageBands

_CONSUMERS = ("load", "storage")  # pandapower counts their power as drawn


def read_costs(net: Any, units: Generators, power: str) -> tuple[Cost, ...]:
    """The costs of the active ("p") or reactive ("q") power fed in: one per unit, or none.

    Raises ValueError if a piecewise cost of one of them is faulty.
    """
    unit, wanted = "mw" if power == "p" else "mvar", set(units.name.tolist())
    poly, pwl = net.poly_cost, net.pwl_cost
    columns = (f"c{power}0_eur", f"c{power}1_eur_per_{unit}", f"c{power}2_eur_per_{unit}2")
    terms = np.column_stack([numbers(poly, column, 0.0) for column in columns])
    terms[poly.et.isin(_CONSUMERS).to_numpy()] *= -1  # every term, as in runopp
    found = {
        name: Cost(tuple(row)) for name, row in zip(_owners(poly), terms.tolist(), strict=True) if any(row)
    }
    for name, kind, segments in zip(_owners(pwl), pwl.power_type, pwl.points, strict=True):
        if kind == power and name in wanted:
            points = _corners(name, segments)
            mirrored = tuple((-drawn, cost) for drawn, cost in reversed(points))
            found[name] = Cost(points=mirrored if name.startswith(_CONSUMERS) else points)
    costs = tuple(found.get(name, Cost()) for name in units.name.tolist())
    return costs if any(cost != Cost() for cost in costs) else ()


def read_opf_data(devices: Devices, generators: Generators) -> OpfData:
    """The controllable devices and the generators' voltage bands, yet without costs."""
    controllable = reduce(Generators.joined, [_controllable(devices, kind) for kind in ("sgen", *_CONSUMERS)])
    outer, gen = devices.net.ext_grid, devices.net.gen
    is_fixed = numbers(gen, "controllable", 1.0) == 0
    low_pu = np.where(is_fixed, numbers(gen, "vm_pu"), numbers(gen, "min_vm_pu", 0.0))
    high_pu = np.where(is_fixed, numbers(gen, "vm_pu"), numbers(gen, "max_vm_pu", np.inf))
    bands = VoltageBands.of(  # the generators' table starts with these two
        len(outer) + len(gen),
        generator=np.arange(len(outer) + len(gen)),
        vm_min_pu=np.r_[np.zeros(len(outer)), low_pu],
        vm_max_pu=np.r_[np.full(len(outer), np.inf), high_pu],
    )
    stated = np.r_[flags(outer, "controllable"), (low_pu > 0) | (high_pu < np.inf)]
    return OpfData(controllable, voltage_bands=bands.take(stated & generators.in_service[bands.generator]))


def cost_warnings(net: Any, generators: Generators, controllable: Generators) -> list[str]:
    """About costs that don't count, or not as a reader of the net might think."""
    poly, pwl, found = net.poly_cost, net.pwl_cost, []
    if others := sorted({*_owners(poly), *_owners(pwl)} - {*generators.name, *controllable.name}):
        found.append(
            f"The costs of {listing(others)} are left out: only gen, ext_grid and controllable sgen, load "
            "and storage have costs."
        )
    even = [flags(poly, column) for column in ("cp0_eur", "cq0_eur", "cp2_eur_per_mw2", "cq2_eur_per_mvar2")]
    consumers = {name for name in controllable.name.tolist() if name.startswith(_CONSUMERS)}
    if negated := sorted(consumers & set(_owners(poly[np.any(even, axis=0)]))):
        found.append(
            f"As in runopp, the constant and quadratic costs of {listing(negated)} count negatively."
        )
    return found


def _controllable(devices: Devices, element: str) -> Generators:
    """The rows marked as controllable, with the power that they feed in."""
    table = devices.active(element)
    table = table[flags(table, "controllable")]
    columns: dict[str, np.ndarray] = {}
    for power, unit in (("p", "mw"), ("q", "mvar")):
        now = scaled(table, f"{power}_{unit}")
        low, high = (
            numbers(table, f"min_{power}_{unit}", -np.inf),
            numbers(table, f"max_{power}_{unit}", np.inf),
        )
        if element in _CONSUMERS:
            now, low, high = -now, -high, -low
        columns |= {f"{power}_{unit}": now, f"{power}_min_{unit}": low, f"{power}_max_{unit}": high}
    node = devices.node(table)
    return Generators.of(len(table), name=names(element, table), node=node, regulates=False, **columns)


def _owners(costs: pd.DataFrame) -> list[str]:
    """The names of the elements that the rows of a cost table belong to."""
    return [f"{kind} {index:.0f}" for kind, index in zip(costs.et, numbers(costs, "element"), strict=True)]


def _corners(name: str, segments: Any) -> tuple[tuple[float, float], ...]:
    """From pandapower's (from, to, slope) segments, whose first line runs through the origin."""
    fault = ValueError(f"the segments {segments} of {name} in pwl_cost aren't [from, to, slope], end to end")
    try:
        lower, upper, slope = np.array(segments, float).T
    except (TypeError, ValueError):
        raise fault from None
    if np.ndim(lower) != 1 or not ((lower[1:] == upper[:-1]).all() and (lower < upper).all()):
        raise fault
    costs = np.cumsum(np.r_[lower[0] * slope[0], (upper - lower) * slope])
    return tuple(zip(np.r_[lower[0], upper].tolist(), costs.tolist(), strict=True))
