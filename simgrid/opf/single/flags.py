"""Applying what a grid's file says for its optimal power flow: pandapower's `controllable` and the like."""

from dataclasses import replace

import numpy as np

from simgrid.grid.model import Cost, Grid


def with_opf_data(grid: Grid, objective: str) -> tuple[Grid, tuple[str, ...]]:
    """The grid on which to pose this objective, and notes on what changed.

    Voltage bands hold wherever generators' voltages are controls. Devices are dispatched for "cost" alone,
    which is the problem that the file's flags were set for.
    """
    count, notes = len(grid.opf.controllable), []
    if len(grid.opf.voltage_bands) and objective != "curtailment":
        freed = grid.generators.is_external[grid.opf.voltage_bands.generator].sum()
        grid = _with_voltage_bands(grid)
        if freed:
            notes.append(
                f"{freed} external grids are controllable: their voltage moves within the bus's limits."
            )
    if count and objective == "cost":
        grid = _with_devices_as_generators(grid)
        notes.append(
            f"{count} controllable devices are listed as generators, so demand and charging are negative."
        )
    elif count:
        notes.append(
            f"The {count} devices marked as controllable are dispatched for the objective 'cost' only."
        )
    return grid, tuple(notes)


def _with_voltage_bands(grid: Grid) -> Grid:
    bands, generators = grid.opf.voltage_bands, grid.generators
    bands = bands.take(generators.in_service[bands.generator])
    node, is_held = generators.node[bands.generator], bands.vm_min_pu == bands.vm_max_pu
    low_pu, high_pu = grid.nodes.vm_min_pu.copy(), grid.nodes.vm_max_pu.copy()
    np.maximum.at(low_pu, node, bands.vm_min_pu)
    np.minimum.at(high_pu, node, bands.vm_max_pu)
    low_pu[node[is_held]] = high_pu[node[is_held]] = bands.vm_min_pu[is_held]
    is_external = generators.is_external.copy()
    is_external[bands.generator] = False
    return replace(
        grid,
        nodes=grid.nodes.changed(vm_min_pu=low_pu, vm_max_pu=high_pu),
        generators=generators.changed(is_external=is_external),
    )


def _with_devices_as_generators(grid: Grid) -> Grid:
    devices = grid.opf.controllable
    tables = {name: getattr(grid, name) for name in ("loads", "renewables", "storage")}

    def joined(first: tuple[Cost, ...], second: tuple[Cost, ...]) -> tuple[Cost, ...]:
        if not first and not second:
            return ()
        return (first or (Cost(),) * len(grid.generators)) + (second or (Cost(),) * len(devices))

    return replace(
        grid,
        generators=grid.generators.joined(devices),
        p_costs=joined(grid.p_costs, grid.opf.p_costs),
        q_costs=joined(grid.q_costs, grid.opf.q_costs),
        **{name: table.take(~np.isin(table.name, devices.name)) for name, table in tables.items()},
    )
