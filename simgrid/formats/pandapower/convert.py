"""From a pandapower net to a Grid."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from simgrid.formats.checks import checked
from simgrid.formats.pandapower.const_control import read_const_controls
from simgrid.formats.pandapower.devices import Devices
from simgrid.formats.pandapower.frames import guarded, words
from simgrid.formats.pandapower.network import build_network
from simgrid.formats.pandapower.opf_flags import cost_warnings, read_costs, read_opf_data
from simgrid.formats.pandapower.profiles import read_profiles
from simgrid.formats.pandapower.screening import doubts, law_doubts, refuse_unsupported
from simgrid.formats.pandapower.three_phase import with_sequence_data
from simgrid.formats.unbalancing import as_unbalanced
from simgrid.grid.model import Grid


def from_net(
    original: Any, name: str | None = None, where: str | None = None, warnings: Sequence[str] = ()
) -> Grid:
    """Convert a net, leaving it as it is. `where` names it in errors, and `warnings` are passed on."""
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
        generators = devices.generators()
        grid = Grid(
            name=name,
            base_mva=float(net.sn_mva),
            nodes=network.nodes,
            buses=network.buses,
            branches=network.branches,
            taps=network.taps,
            tap_steps=network.tap_steps,
            generators=generators,
            loads=devices.loads(),
            renewables=devices.renewables(),
            storage=devices.storage(),
            opf=read_opf_data(devices, generators),
        )
        grid = replace(grid, warnings=(*warnings, *doubts(net), *law_doubts(grid)))
        grid, is_asymmetric = with_sequence_data(grid, devices)
        grid = _with_costs(_with_profiles(grid, devices, where), net, where)
    grid = checked(grid, where)
    return as_unbalanced(grid) if is_asymmetric else grid


def _with_profiles(grid: Grid, devices: Devices, where: str) -> Grid:
    """With SimBench's profiles, or else with the series of the net's controllers."""
    profiles, count = read_profiles(devices, grid, where), len(devices.net.controller)
    if profiles is None:
        profiles, warnings = read_const_controls(devices.net, grid)
    else:
        warnings = [f"The net's {count} pandapower controllers are left out; net.profiles counts."] * (
            count > 0
        )
    return replace(grid, profiles=profiles, warnings=(*grid.warnings, *warnings))


def _with_costs(grid: Grid, net: Any, where: str) -> Grid:
    """Faulty costs block only what needs costs."""
    controllable = grid.opf.controllable
    try:
        p_costs, q_costs = (read_costs(net, grid.generators, power) for power in "pq")
        p_others, q_others = (read_costs(net, controllable, power) for power in "pq")
    except ValueError as error:
        fault = f"{where}: {error}."
        warnings = (*grid.warnings, f"{fault} All costs are left out.")
        return replace(grid, opf=replace(grid.opf, cost_faults=(fault,)), warnings=warnings)
    return replace(
        grid,
        p_costs=p_costs,
        q_costs=q_costs,
        opf=replace(grid.opf, p_costs=p_others, q_costs=q_others),
        warnings=(*grid.warnings, *cost_warnings(net, grid.generators, controllable)),
    )


def _working_copy(net: Any) -> Any:
    """A deep copy, except for the profiles and controllers, which are large and only read."""
    profiles = net.get("profiles")
    shared = {id(table): table for table in (profiles or {}).values() if isinstance(table, pd.DataFrame)}
    working = copy.copy(net)
    del working["controller"]
    working = copy.deepcopy(working, shared)
    working["controller"] = net["controller"]
    return working
