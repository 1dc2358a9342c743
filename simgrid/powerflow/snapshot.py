"""The power flow of a grid as its file describes it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simgrid._arrays import Complexes
from simgrid.grid.model import Grid
from simgrid.powerflow import block
from simgrid.powerflow.network import scheduled_generation
from simgrid.powerflow.solver import Solver


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A solved snapshot. Unless it `converged`, every figure is NaN."""

    converged: bool
    iterations: int
    vm_min_pu: float
    vm_max_pu: float
    loading_max_percent: float
    loss_mw: float  # in the branches
    import_mw: float  # from the slacks
    unserved_mw: float  # demand in islands without a slack
    buses: pd.DataFrame  # by the file's bus number: vm_pu, va_degree; NaN where dead
    branches: pd.DataFrame  # by name: loading_percent; 0 where there is no rating
    v_pu: Complexes  # per node


def snapshot_injection_pu(grid: Grid) -> Complexes:
    """Per node, everything that the file schedules."""
    generators, injection_pu = grid.generators, grid.fixed_injection_pu()
    active, reactive = scheduled_generation(grid)
    scheduled_mva = generators.p_mw * active + 1j * generators.q_mvar * reactive
    np.add.at(injection_pu, generators.node, scheduled_mva / grid.base_mva)
    return injection_pu


def power_flow(grid: Grid, *, enforce_q_limits: bool = False) -> PowerFlow:
    """Solve the AC power flow of the grid's own snapshot.

    With `enforce_q_limits`, a generator that would pass a reactive limit stays at it and lets its
    voltage go. Slacks have no limits.
    """
    solver, injection_pu = Solver(grid, enforce_q_limits), snapshot_injection_pu(grid)
    v_pu = np.full(len(grid.nodes), np.nan, complex)
    iterations = solver.solve(injection_pu, v_pu)
    flows = solver.flows_at(injection_pu, v_pu)
    v_pu[solver.dead] = np.nan
    at_bus, totals = v_pu[grid.buses.node], flows.totals[:, 0].tolist()
    return PowerFlow(
        converged=iterations >= 0,
        iterations=max(iterations, 0),
        vm_min_pu=totals[block.VM_MIN],
        vm_max_pu=totals[block.VM_MAX],
        loading_max_percent=100 * totals[block.LOADING_MAX],
        loss_mw=totals[block.LOSS] * grid.base_mva,
        import_mw=float(flows.slack_pu.sum()) * grid.base_mva,
        unserved_mw=float(grid.loads.p_mw[solver.dead[grid.loads.node]].clip(0).sum()),
        buses=pd.DataFrame(
            {"vm_pu": abs(at_bus), "va_degree": np.angle(at_bus, deg=True)},
            index=pd.Index(grid.buses.labels(), name="bus"),
        ),
        branches=pd.DataFrame(
            {"loading_percent": flows.loading_percent[:, 0].astype(float)},
            index=pd.Index(grid.branches.name, name="branch"),
        ),
        v_pu=v_pu,
    )
