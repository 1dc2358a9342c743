"""From a pandapower net to a Grid."""

import copy
from dataclasses import replace
from typing import Any

import pandas as pd

from simgrid.formats.checks import checked, listing
from simgrid.formats.pandapower.devices import Devices, owners
from simgrid.formats.pandapower.frames import guarded, words
from simgrid.formats.pandapower.network import build_network
from simgrid.formats.pandapower.profiles import read_profiles
from simgrid.formats.pandapower.screening import doubts, refuse_unsupported
from simgrid.grid.model import Grid


def from_net(original: Any, name: str | None = None, where: str | None = None) -> Grid:
    """Convert a net, leaving it as it is."""
    name = name or str(original.get("name") or "pandapower net")
    where = where or name
    with guarded(where):
        net = _working_copy(original)
        if "autoTap" in net.trafo:
            # SimBench leaves the type empty, and pandapower then ignores the tap position.
            kind = words(net.trafo, "tap_changer_type").tolist()
            net.trafo["tap_changer_type"] = [word or "Ratio" for word in kind]
        refuse_unsupported(net, where)
        network = build_network(net)
        devices = Devices(net, network)
        generators, warnings = devices.generators(), doubts(net)
        if others := sorted({*owners(net.poly_cost), *owners(net.pwl_cost)} - set(generators.name)):
            warnings.append(f"The costs of {listing(others)} are left out: only gen and ext_grid have costs.")
        grid = Grid(
            name=name,
            base_mva=float(net.sn_mva),
            nodes=network.nodes,
            buses=network.buses,
            branches=network.branches,
            taps=network.taps,
            generators=generators,
            loads=devices.loads(),
            renewables=devices.renewables(),
            storage=devices.storage(),
            p_costs=devices.costs(generators, "p"),
            q_costs=devices.costs(generators, "q"),
            warnings=tuple(warnings),
        )
        grid = replace(grid, profiles=read_profiles(devices, grid, where))
    return checked(grid, where)


def _working_copy(net: Any) -> Any:
    """A deep copy, except for the profiles, which are large and only read."""
    profiles = net.get("profiles")
    shared = {id(table): table for table in (profiles or {}).values() if isinstance(table, pd.DataFrame)}
    return copy.deepcopy(net, shared)
