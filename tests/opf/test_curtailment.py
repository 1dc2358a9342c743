"""`CurtailmentOpf`, judged by the power flow and by a search over its one control."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import power_flow
from simgrid.opf.curtailment.interior_point import CurtailmentOpf
from simgrid.opf.curtailment.problem import Controls, Outcome, Task
from simgrid.opf.curtailment.sensitivity import Kind, list_limits
from simgrid.powerflow.snapshot import snapshot_injection_pu
from simgrid.powerflow.solver import Solver
from tests.support import feeder


def problem(grid, share=1.0):
    plants = grid.renewables
    controls = Controls(
        plants.node, np.full(len(plants), -1 + 0j), np.ones(len(plants)), share * plants.p_mw / grid.base_mva
    )
    task = Task(Solver(grid), controls, snapshot_injection_pu(grid), power_flow(grid).v_pu)
    return CurtailmentOpf(task.solver, controls), task


def all_soft(task):
    """Both ends of a branch count, so each has half the price."""
    return task._replace(price=np.where(list_limits(task.solver).kind == Kind.RATING, 5e6, 1e7))


def flow_after(grid, x_pu):
    return power_flow(
        replace(grid, renewables=grid.renewables.changed(p_mw=grid.renewables.p_mw - x_pu * grid.base_mva))
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_answer_lies_on_a_limit_and_depends_on_the_arguments_alone(seed):
    grid = feeder(
        seed=seed, loops=seed % 3, pv_buses=seed % 2, plant_mw=2.5, rating_pu=1.2, rates_current=seed < 3
    )
    solver, task = problem(grid)
    first = solver.solve(task)
    flow = flow_after(grid, first.x_pu)
    assert first.outcome == Outcome.OPTIMAL
    assert max(flow.vm_max_pu / 1.05, flow.loading_max_percent / 100) == pytest.approx(1, abs=1e-6)
    # Losses relieve a transformer, so another start may find another local optimum. It lies on a limit too.
    flow = flow_after(grid, solver.solve(task._replace(v_pu=np.nan * task.v_pu)).x_pu)
    assert max(flow.vm_max_pu / 1.05, flow.loading_max_percent / 100) == pytest.approx(1, abs=1e-6)
    assert np.array_equal(solver.solve(task).x_pu, first.x_pu)


def test_it_reads_the_ranges_at_each_solve():
    grid = feeder(plant_mw=2.5, rating_pu=1.2)
    solver, task = problem(grid)
    task.controls.upper_pu[:] *= 0.05
    assert solver.solve(task).outcome == Outcome.FAILED
    correction = solver.solve(all_soft(task))
    assert correction.outcome == Outcome.OPTIMAL
    assert correction.x_pu == pytest.approx(task.controls.upper_pu, abs=1e-6)


def test_a_plant_with_next_to_no_power():
    grid = feeder(plant_mw=2.5)
    solver, task = problem(grid)
    task.controls.upper_pu[0] = 1e-190
    assert solver.solve(task).outcome == Outcome.OPTIMAL


def test_the_least_sum_of_violations():
    """Curtailing the one plant relieves its own line, and deepens the undervoltage at a heavy load."""
    grid = feeder(count=4, load_mw=0.0)
    ratings = [np.inf, np.inf, 0.3]
    grid = replace(
        grid,
        nodes=grid.nodes.changed(vm_min_pu=[0.9, 1.02, 1.02, 0.9], vm_max_pu=1.2),
        branches=grid.branches.changed(from_node=[0, 1, 1], rating_from_pu=ratings, rating_to_pu=ratings),
        loads=grid.loads.changed(p_mw=[12.0, 0.0], q_mvar=[3.0, 0.0]),
        renewables=grid.renewables.changed(p_mw=[0.0, 6.0]),
    )
    solver, task = problem(grid)
    correction = solver.solve(all_soft(task))

    def violation(x_pu):
        flow = flow_after(grid, np.array([0.0, x_pu]))
        return (grid.nodes.vm_min_pu - flow.buses.vm_pu).clip(0).sum() + max(
            flow.loading_max_percent / 100 - 1, 0
        )

    assert correction.outcome == Outcome.OPTIMAL
    assert 0.1 < correction.x_pu[1] < 0.5
    assert violation(correction.x_pu[1]) <= min(map(violation, np.linspace(0, 0.6, 61))) + 1e-6


def test_no_power_flow_at_all_is_a_failure():
    grid = feeder(load_mw=200.0)
    solver, task = problem(grid)
    assert solver.solve(task).outcome == Outcome.FAILED
