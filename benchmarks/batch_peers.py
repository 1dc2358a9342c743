"""A year of power flows in power-grid-model and lightsim2grid, on the same per-unit network as ours.

Each function builds its model and input, and returns the call to time, which gives |v| as [interval, node].
"""

from collections.abc import Callable

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.grid.model import Grid
from simgrid.grid.topology import supply

_TOLERANCE = 1e-8


def power_grid_model(
    grid: Grid, injection_pu: Complexes, one_by_one: bool = False, threads: int = 1
) -> Callable[[], Floats]:
    """With the iterative-current method, which is its fastest here: as a batch, or a call per interval."""
    import power_grid_model as pgm

    count, branches, base_va, base_v = (
        len(grid.nodes),
        grid.branches.take(supply(grid).branch),
        1e6 * grid.base_mva,
        1e4,
    )
    loaded, slack = np.flatnonzero(injection_pu.any(axis=0)), grid.generators.take(grid.generators.is_slack)
    z_ohm, y_siemens = (
        branches.z_pu * base_v**2 / base_va,
        (branches.y_from_pu + branches.y_to_pu) * base_va / base_v**2,
    )
    rows = {
        "node": (count, {"u_rated": base_v}),
        "generic_branch": (
            len(branches),
            {"from_node": branches.from_node, "to_node": branches.to_node, "from_status": 1, "to_status": 1}
            | {"r1": z_ohm.real, "x1": z_ohm.imag, "g1": y_siemens.real, "b1": y_siemens.imag}
            | {"k": branches.ratio, "theta": branches.shift_rad, "sn": base_va},
        ),
        "sym_gen": (
            len(loaded),
            {"node": loaded, "status": 1, "type": 0, "p_specified": 0, "q_specified": 0},
        ),
        "source": (len(slack), {"node": slack.node, "status": 1, "u_ref": slack.vm_set_pu, "sk": 1e30}),
    }
    data, first_id = {}, 0
    for component, (size, columns) in rows.items():
        data[component] = pgm.initialize_array("input", component, size)
        for key, values in {"id": first_id + np.arange(size), **columns}.items():
            data[component][key] = values
        first_id += size
    model, s_va = pgm.PowerGridModel(data), base_va * injection_pu[:, loaded]
    update = {
        "sym_gen": {
            "p_specified": np.ascontiguousarray(s_va.real),
            "q_specified": np.ascontiguousarray(s_va.imag),
        }
    }

    def solve() -> Floats:
        return model.calculate_power_flow(
            update_data=update,
            calculation_method="iterative_current",
            error_tolerance=_TOLERANCE,
            threading=threads if threads > 1 else -1,
            output_component_types={"node": ["u_pu"]},
        )["node"]["u_pu"]

    def solve_one_by_one() -> Floats:
        vm_pu, wanted = [], {"node": ["u_pu"], "generic_branch": ["loading"]}
        for row in range(len(s_va)):
            model.update(update_data={"sym_gen": {key: part[row] for key, part in update["sym_gen"].items()}})
            solved = model.calculate_power_flow(
                calculation_method="iterative_current",
                error_tolerance=_TOLERANCE,
                output_component_types=wanted,
            )
            vm_pu.append(solved["node"]["u_pu"])
        return np.array(vm_pu)

    return solve_one_by_one if one_by_one else solve


def lightsim2grid(grid: Grid, injection_pu: Complexes, threads: int = 1) -> Callable[[], Floats]:
    """Newton–Raphson with KLU. Its time-series solver starts each interval from the one before.

    That solver takes no threads, so with several the intervals go to its solver for independent injections.
    """
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.injectionSweep import InjectionSweepCPP
    from lightsim2grid.network import LSGrid
    from lightsim2grid.timeSerie import TimeSeriesCPP

    fed = supply(grid)
    count, branches, slack = (
        len(grid.nodes),
        grid.branches.take(fed.branch),
        grid.generators.take(grid.generators.is_slack),
    )
    loaded = np.flatnonzero(injection_pu.any(axis=0)).astype(np.int32)
    lines, trafos = branches.take(~branches.is_transformer), branches.take(branches.is_transformer)
    model = LSGrid()
    model.set_sn_mva(grid.base_mva)
    model.init_bus(count, 1, grid.nodes.base_kv.copy(), len(lines), len(trafos))
    model.init_powerlines_full(
        lines.z_pu.real,
        lines.z_pu.imag,
        lines.y_from_pu,
        lines.y_to_pu,
        lines.from_node.astype(np.int32),
        lines.to_node.astype(np.int32),
    )
    model.init_trafo(
        trafos.z_pu.real,
        trafos.z_pu.imag,
        trafos.y_from_pu + trafos.y_to_pu,
        trafos.ratio,
        np.degrees(trafos.shift_rad),
        [True] * len(trafos),
        trafos.from_node.astype(np.int32),
        trafos.to_node.astype(np.int32),
        False,
    )
    model.init_loads(np.zeros(len(loaded)), np.zeros(len(loaded)), loaded)
    wide = np.full(len(slack), 1e9)
    model.init_generators(0 * wide, slack.vm_set_pu, -wide, wide, slack.node.astype(np.int32))
    model.add_gen_slackbus(0, 1.0)
    series = TimeSeriesCPP(model) if threads == 1 else InjectionSweepCPP(model)
    series.nb_thread = threads
    series.change_algorithm(AlgorithmType.NRSing_KLU)
    demand_mva, intervals = -grid.base_mva * injection_pu[:, loaded], len(injection_pu)
    inputs = (
        np.zeros((intervals, len(slack))),
        np.zeros((intervals, 0)),
        *map(np.ascontiguousarray, (demand_mva.real, demand_mva.imag)),
    )

    def solve() -> Floats:
        series.compute_Vs(*inputs, np.exp(1j * fed.angle_rad), 20, _TOLERANCE)
        return abs(series.get_voltages())

    return solve
