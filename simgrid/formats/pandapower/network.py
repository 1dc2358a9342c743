"""Nodes, branches and tap changers, from the per-unit case that pandapower itself builds."""

import json
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus

from simgrid._arrays import Floats, Ints
from simgrid.formats.pandapower.frames import flags, names, numbers, words
from simgrid.formats.pandapower.taps import read_taps
from simgrid.grid.model import Branches, Buses, Nodes, TapChangers, TapSteps

# Those of a net's own options for runpp that change its admittances.
_MODEL_OPTIONS = {
    "trafo_model": "t",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
}


class Network(NamedTuple):
    """The passive part of a net."""

    nodes: Nodes
    buses: Buses
    branches: Branches
    taps: TapChangers
    tap_steps: TapSteps
    xward_node: Ints  # each extended ward's inner voltage source


def build_network(net: Any) -> Network:
    """Convert the passive part of a net, which pandapower changes on the way."""
    _init_runpp_options(
        net,
        algorithm="nr",
        calculate_voltage_angles=True,
        init="flat",
        max_iteration="auto",
        tolerance_mva=1e-8,
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=False,
        check_connectivity=False,
        voltage_depend_loads=False,
        numba=False,
        lightsim2grid=False,
        **{key: net.user_pf_options.get(key, default) for key, default in _MODEL_OPTIONS.items()},
    )
    case, _ = _pd2ppc(net)
    lookups = net._pd2ppc_lookups
    ends = case["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)
    bus_rows = lookups["bus"][net.bus.index.to_numpy()]

    # Fused buses leave rows behind that nothing refers to.
    used = np.concatenate([bus_rows, ends.ravel()])
    kept = used[np.sort(np.unique(used, return_index=True)[1])]
    node_of_row = np.full(len(case["bus"]), -1)
    node_of_row[kept] = np.arange(len(kept))
    nodes = _nodes(net, case["bus"][kept], node_of_row[bus_rows])
    x, y = np.array([point(cell) for cell in net.bus.get("geo", [None] * len(net.bus))]).T
    buses = Buses.of(
        len(net.bus),
        id=net.bus.index.astype(str).tolist(),
        node=node_of_row[bus_rows],
        name=words(net.bus, "name"),
        x=x,
        y=y,
    )
    branches = _branches(net, case["branch"].real, node_of_row[ends], nodes.base_kv)
    first_trafo = lookups["branch"].get("trafo", (0, 0))[0]
    xward_node = branches.to_node[slice(*lookups["branch"].get("xward", (0, 0)))]
    return Network(nodes, buses, branches, *read_taps(net, case, first_trafo), xward_node)


def point(geo: Any) -> tuple[float, float]:
    """The coordinates of a GeoJSON point, or NaN."""
    try:
        while isinstance(geo, str):  # a workbook has it encoded twice
            geo = json.loads(geo)
        x, y = geo["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan


def _nodes(net: Any, rows: Floats, bus_node: Ints) -> Nodes:
    lowest, highest, on = np.zeros(len(rows)), np.full(len(rows), np.inf), np.ones(len(rows), bool)
    np.maximum.at(lowest, bus_node, numbers(net.bus, "min_vm_pu", 0.0))
    np.minimum.at(highest, bus_node, numbers(net.bus, "max_vm_pu", np.inf))
    on[bus_node] = flags(net.bus, "in_service")
    return Nodes.of(
        len(rows),
        base_kv=rows[:, idx_bus.BASE_KV],
        vm_min_pu=lowest,
        vm_max_pu=np.where(highest == 2.0, np.inf, highest),  # pandapower's filler for "none"
        shunt_pu=(rows[:, idx_bus.GS] + 1j * rows[:, idx_bus.BS]) / net.sn_mva,
        in_service=on,
    )


def _branches(net: Any, rows: Floats, ends: Ints, base_kv: Floats) -> Branches:
    name, rating_ka = np.empty(len(rows), object), np.full((len(rows), 2), np.inf)
    is_transformer = np.zeros(len(rows), bool)
    for element, (first, last) in net._pd2ppc_lookups["branch"].items():
        table = net.switch[net._impedance_bb_switches] if element == "switch" else net[element]
        windings = (" hv", " mv", " lv") if element == "trafo3w" else ("",)
        name[first:last] = [label + winding for winding in windings for label in names(element, table)]
        is_transformer[first:last] = element.startswith("trafo")
        share = numbers(table, "max_loading_percent", 100.0) / 100
        rating_ka[first:last] = _ratings_ka(element, table) * np.tile(share, len(windings))[:, None]
    rating_pu = np.where(rating_ka > 0, rating_ka * np.sqrt(3) * base_kv[ends] / net.sn_mva, np.inf)
    shunt = rows[:, idx_brch.BR_G] + 1j * rows[:, idx_brch.BR_B]
    return Branches.of(
        len(rows),
        name=name.tolist(),
        from_node=ends[:, 0],
        to_node=ends[:, 1],
        z_pu=rows[:, idx_brch.BR_R] + 1j * rows[:, idx_brch.BR_X],
        y_from_pu=shunt / 2,
        y_to_pu=(shunt + rows[:, idx_brch.BR_G_ASYM] + 1j * rows[:, idx_brch.BR_B_ASYM]) / 2,
        ratio=np.where(rows[:, idx_brch.TAP] == 0, 1.0, rows[:, idx_brch.TAP]),
        shift_rad=np.radians(rows[:, idx_brch.SHIFT]),
        in_service=rows[:, idx_brch.BR_STATUS] != 0,
        is_transformer=is_transformer,
        rating_from_pu=rating_pu[:, 0],
        rating_to_pu=rating_pu[:, 1],
        rates_current=True,
    )


def _ratings_ka(element: str, table: Any) -> Floats:
    """The currents at both ends at which pandapower reports a loading of 100 %."""

    def winding_ka(power: str, side: str) -> Floats:
        return numbers(table, power) / (np.sqrt(3) * numbers(table, f"vn_{side}_kv"))

    derating = numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
    if element == "trafo":
        return np.column_stack([winding_ka("sn_mva", side) * derating for side in ("hv", "lv")])
    if element == "trafo3w":
        hv, mv, lv = (winding_ka(f"sn_{side}_mva", side) for side in ("hv", "mv", "lv"))
        star = np.full(len(table), np.inf)
        return np.column_stack([np.concatenate([hv, star, star]), np.concatenate([star, mv, lv])])
    return (numbers(table, "in_ka" if element == "switch" else "max_i_ka", np.inf) * derating)[:, None]
