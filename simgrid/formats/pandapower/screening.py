"""What in a pandapower net is refused, and what is left out with a warning."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from simgrid._arrays import Bools
from simgrid.errors import InputError
from simgrid.formats.checks import check_bus_count, listing
from simgrid.formats.pandapower.frames import flags, names, numbers, words
from simgrid.grid.model import Grid

_FACTS = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_DC = ("bus_dc", "line_dc", "source_dc", "load_dc")
_ONE_BUS = "load sgen gen ext_grid storage shunt ward xward motor asymmetric_load asymmetric_sgen switch"
_BUS_COLUMNS = {
    **dict.fromkeys(_ONE_BUS.split(), ("bus",)),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
_NEEDED = {
    "bus": ("vn_kv",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
}
_IGNORED_OPTIONS = ("distributed_slack", "tdpf", "enforce_q_lims", "enforce_p_lims")


def refuse_unsupported(net: Any, where: str) -> None:
    """Name every element that is faulty, or that the grid model can't hold."""
    check_bus_count(len(net.bus), where)
    problems = [
        f"{where}: {listing(names(element, net[element])[bad])}: {cause}."
        for element, bad, cause in _faults(net)
        if bad.any()
    ]
    slack_gen = flags(net.gen, "slack") & flags(net.gen, "in_service")
    if not flags(net.ext_grid, "in_service").any() and not slack_gen.any():
        problems.append(f"{where}: the grid has no slack (ext_grid, or gen with slack=True) in service.")
    if problems:
        raise InputError(*problems)


def _faults(net: Any) -> Iterator[tuple[str, Bools, str]]:
    for element in _FACTS + _DC:
        kind = "FACTS devices and converters" if element in _FACTS else "DC grids"
        yield element, flags(net[element], "in_service"), f"{kind} are not supported"
    table = net.impedance
    uneven = np.any([~np.isclose(numbers(table, f"{p}ft_pu"), numbers(table, f"{p}tf_pu")) for p in "rx"], 0)
    yield "impedance", uneven & flags(table, "in_service"), "it must be the same in both directions"
    for element, bus_columns in _BUS_COLUMNS.items():
        yield element, net[element].index.duplicated(), "this index is used more than once"
        for column in bus_columns:
            yield element, ~net[element][column].isin(net.bus.index).to_numpy(), f"{column} is not a bus"
    yield "bus", net.bus.index.duplicated(), "this index is used more than once"
    for element, needed in _NEEDED.items():
        for column in needed:
            yield element, ~np.isfinite(numbers(net[element], column)), f"{column} is not a finite number"
    yield "bus", numbers(net.bus, "vn_kv") <= 0, "vn_kv must be above zero"


def doubts(net: Any) -> list[str]:
    """Warnings about what a reader of the net might not expect."""
    found = []
    for element in ("gen", "sgen"):
        table = net[element]
        silent = flags(table, "in_service") & (numbers(table, "scaling") == 0) & flags(table, "p_mw")
        if silent.any():
            found.append(f"scaling = 0 silences {listing(names(element, table)[silent])}.")
    moved = abs(numbers(net.trafo, "tap_pos") - numbers(net.trafo, "tap_neutral")) > 0
    if (inert := moved & (words(net.trafo, "tap_changer_type") == "")).any():
        which = listing(names("trafo", net.trafo)[inert])
        found.append(f"{which}: tap_pos has no effect, as in pandapower, since tap_changer_type is empty.")
    tabulated = net.trafo[flags(net.trafo, "tap_dependency_table")]
    if len(tabulated):
        positions = tabulated.groupby("id_characteristic_table").tap_pos.transform("nunique").to_numpy()
        if (positions > 1).any():
            found.append(
                f"{listing(names('trafo', tabulated)[positions > 1])} share a tap characteristic at "
                "different positions; as in runpp, they start with the values of one of those."
            )
    if options := [option for option in _IGNORED_OPTIONS if net.user_pf_options.get(option)]:
        found.append(f"The net's power flow options {', '.join(options)} are left out.")
    if flags(net.dcline, "in_service").any():
        found.append("Each DC line is a pair of generators with fixed active power, as in runpp.")
    return found


def law_doubts(grid: Grid) -> list[str]:
    """A warning where ZIP loads give other voltages than in runpp, which has one law for a whole bus."""
    loads = grid.loads
    laws = np.column_stack([loads.p_z, loads.p_i, loads.q_z, loads.q_i])
    if not laws.any():
        return []
    others = np.concatenate([grid.renewables.node, grid.storage.node])
    kinds = np.r_[np.c_[loads.node, laws], np.c_[others, np.zeros((len(others), 4))]]
    per_node = np.bincount(np.unique(kinds, axis=0)[:, 0].astype(np.int64), minlength=len(grid.nodes))
    if not (mixed := per_node[grid.buses.node] > 1).any():
        return []
    return [
        f"At bus {listing(grid.buses.id[mixed])} each load keeps its own ZIP shares, whereas runpp applies "
        "their average to all that the bus draws and feeds in."
    ]
