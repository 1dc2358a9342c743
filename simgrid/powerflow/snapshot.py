"""The power flow of a grid as its file describes it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simgrid._arrays import Complexes
from simgrid.grid.curves import Curves
from simgrid.grid.model import Grid
from simgrid.powerflow import block
from simgrid.powerflow.network import DEAD, scheduled_generation
from simgrid.powerflow.solver import Solver

# An exponential load jumps at the edge of its band, so a feeder can have several solutions. Raising the
# powers in ever smaller steps ends at the highest one, which is the one that OpenDSS gives.
_FROM_ABOVE = 1 - 0.2 * 0.5 ** np.arange(16)


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A solved snapshot. Unless it `converged`, every figure is NaN.

    On an unbalanced grid, `buses` has a row per bus and phase, with the columns `phase` and
    `unbalance_percent`, and `branches` has the column `neutral_a`. The extremes are over all phases.
    """

    converged: bool
    iterations: int
    vm_min_pu: float
    vm_max_pu: float
    loading_max_percent: float
    loss_mw: float  # in the branches
    import_mw: float  # from the slacks
    unserved_mw: float  # demand in islands without a slack
    buses: pd.DataFrame  # by the file's bus number: vm_pu, va_degree; NaN where dead
    branches: pd.DataFrame  # by name: loading_percent, of the most loaded conductor; 0 without a rating
    v_pu: Complexes  # per node; on an unbalanced grid per conductor, against earth


def snapshot_injection_pu(grid: Grid) -> Complexes:
    """Per node, everything that the file schedules, as if all of it were constant and balanced."""
    return grid.connections.by_node(snapshot_places_pu(grid))


def snapshot_places_pu(grid: Grid) -> Complexes:
    """Everything that the file schedules, by the places of `grid.connections`."""
    places, generators = grid.connections, grid.generators
    active, reactive = scheduled_generation(grid)
    injection_mva = np.zeros(len(places), complex)
    np.add.at(injection_mva, generators.wired, generators.p_mw * active + 1j * generators.q_mvar * reactive)
    np.add.at(injection_mva, places.renewables, grid.renewables.p_mw + 1j * grid.renewables.q_mvar)
    for table, place in ((grid.loads, places.loads), (grid.storage, grid.storage.wired)):
        np.subtract.at(injection_mva, place, table.p_mw + 1j * table.q_mvar)
    injection_mva /= grid.base_mva
    return injection_mva


def power_flow(grid: Grid, *, enforce_q_limits: bool = False, curves: Curves | None = None) -> PowerFlow:
    """Solve the AC power flow of the grid's own snapshot.

    With `enforce_q_limits`, a generator that would pass a reactive limit stays at it and lets its
    voltage go. Slacks have no limits. With `curves`, the renewable plants follow them in place of the file's.
    """
    if grid.controls and not curves:
        curves = grid.controls.curves(len(grid.renewables))
    solver, injection_pu = Solver(grid, enforce_q_limits, curves=curves), snapshot_places_pu(grid)
    v_pu = solver.new_voltages()
    if grid.phases and grid.loads.p_exponent.any():
        for share in _FROM_ABOVE:
            solver.solve(share * injection_pu, v_pu)
    iterations = solver.solve(injection_pu, v_pu)
    flows = solver.flows_at(injection_pu, v_pu)
    v_pu[solver.network.kind == DEAD] = np.nan
    totals = flows.totals[:, 0].tolist()
    return PowerFlow(
        converged=iterations >= 0,
        iterations=max(iterations, 0),
        vm_min_pu=totals[block.VM_MIN],
        vm_max_pu=totals[block.VM_MAX],
        loading_max_percent=100 * totals[block.LOADING_MAX],
        loss_mw=totals[block.LOSS] * grid.base_mva,
        import_mw=float(flows.slack_pu.sum()) * grid.base_mva,
        unserved_mw=float(grid.loads.p_mw[solver.dead[grid.loads.node]].clip(0).sum()),
        buses=_buses(solver, v_pu, flows),
        branches=_branches(solver, flows),
        v_pu=v_pu,
    )


def _buses(solver: Solver, v_pu: Complexes, flows: block.Flows) -> pd.DataFrame:
    grid, gauges, ends = solver.grid, solver.gauges, solver.limits.voltage_ends
    bus, voltage = gauges.voltages_of(grid.buses.node)
    with_earth = np.r_[v_pu, 0]
    across_pu = ((with_earth[ends[:, 0]] - with_earth[ends[:, 1]]) * solver.limits.per_base)[voltage]
    table = pd.DataFrame(
        {"vm_pu": abs(across_pu), "va_degree": np.angle(across_pu, deg=True)},
        index=pd.Index(grid.buses.labels(), name="bus")[bus],
    )
    if grid.phases:
        unbalance_percent = np.full(len(grid.nodes), np.nan)
        unbalance_percent[gauges.three_phase_node] = flows.unbalance_percent[:, 0]
        table.insert(0, "phase", gauges.voltage_phase[voltage])
        table["unbalance_percent"] = unbalance_percent[grid.buses.node[bus]]
    return table


def _branches(solver: Solver, flows: block.Flows) -> pd.DataFrame:
    grid, gauges = solver.grid, solver.gauges
    loading_percent, neutral_a = np.zeros(len(grid.branches)), np.full(len(grid.branches), np.nan)
    with np.errstate(invalid="ignore"):  # a failed state is NaN throughout
        np.maximum.at(loading_percent, gauges.column_branch, flows.loading_percent[:, 0])
    table = pd.DataFrame({"loading_percent": loading_percent}, pd.Index(grid.branches.name, name="branch"))
    if grid.phases:
        neutral_a[gauges.neutral_branch] = flows.neutral_a[:, 0]
        table["neutral_a"] = neutral_a
    return table
