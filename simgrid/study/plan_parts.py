"""Dividing a plan's periods among processes, and joining the plans of the parts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from simgrid._communicator import Communicator
from simgrid.engine import Setup
from simgrid.opf.model.same_input import require_same_input
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.parts import Part, PartOpf
from simgrid.opf.multi_period.solver import MultiPeriodOpf
from simgrid.optimize.interior_point.options import Options

PlanT = TypeVar("PlanT", bound=Any)


def planned_in_parts(
    processes: Communicator,
    setup: Setup,
    whole_horizon: Callable[[], Horizon],
    options: Options,
    coordinates: str,
    planned: Callable[[Setup, Horizon, MultiPeriodOpf], PlanT],
) -> PlanT:
    """The whole plan in every process. `planned` makes that of a run of periods, with this solver."""
    time = setup.time

    def work(busy: Communicator) -> PlanT:
        horizon = whole_horizon()
        if busy.size == 1:
            return planned(setup, horizon, MultiPeriodOpf(setup.grid, options, coordinates))
        settings = replace(options, threads=None, memory_gb=None), coordinates, time  # machines may differ
        require_same_input(busy, settings, grid=setup.grid, scenario=horizon)
        part = Part(horizon, busy)
        del horizon  # the others' periods
        own_time = replace(time, start=time.at(part.periods.start), intervals=len(part.periods))
        solver = PartOpf(part, setup.grid, options, coordinates)
        own = planned(replace(setup, time=own_time), part.horizon, solver)
        del solver  # its factors
        return _joined(own, busy)

    plan = processes.divided(time.intervals, work)
    if processes.size <= time.intervals:
        return plan
    note = f"The plan has {time.intervals} periods, which leaves some of the {processes.size} processes idle."
    return replace(plan, notes=(*plan.notes, note))


def _joined(own: PlanT, processes: Communicator) -> PlanT:
    """One plan from those of all processes, whose scalars are the same. Bare arrays travel much quicker."""
    notes = dict.fromkeys(note for part in processes.everyone(own.notes) for note in part)
    whole: dict[str, Any] = {"notes": tuple(notes)}
    found = processes.everyone(own.violations if len(own.violations) else None)
    if violations := [part for part in found if part is not None]:
        whole["violations"] = pd.concat(violations, ignore_index=True)
    if own._orders is None:
        return replace(own, **whole)
    tables = {
        name: table for name, table in vars(own).items() if isinstance(table, pd.DataFrame) and len(table)
    }
    parts = processes.everyone([*(table.to_numpy() for table in tables.values()), *own._orders])
    arrays = [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    start, step = processes.broadcast(own.vm_pu.index[0]), own.vm_pu.index.freq
    times = pd.date_range(start, periods=len(arrays[0]), freq=step, name=own.vm_pu.index.name)
    for (name, table), values in zip(tables.items(), arrays, strict=False):
        whole[name] = pd.DataFrame(values, times, table.columns, copy=False)
    return replace(own, **whole, _orders=own._orders._make(arrays[len(tables) :]))
