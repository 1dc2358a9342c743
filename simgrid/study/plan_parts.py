"""Dividing a plan's periods among processes, and joining the plans of the parts."""

from collections.abc import Callable
from dataclasses import fields, replace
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
        return _joined(busy.everyone(own))

    plan = processes.divided(time.intervals, work)
    if processes.size <= time.intervals:
        return plan
    note = f"The plan has {time.intervals} periods, which leaves some of the {processes.size} processes idle."
    return replace(plan, notes=(*plan.notes, note))


def _joined(parts: list[PlanT]) -> PlanT:
    """One plan from those of consecutive runs of periods. Its scalars are the same in all of them."""
    first, whole = parts[0], {}
    for field in fields(first):
        pieces = [getattr(part, field.name) for part in parts]
        if isinstance(pieces[0], pd.DataFrame) and (tables := [table for table in pieces if len(table)]):
            whole[field.name] = pd.concat(tables, ignore_index=field.name == "violations")
    orders = first._orders and first._orders._make(
        np.concatenate(pieces) for pieces in zip(*(part._orders for part in parts), strict=True)
    )
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    return replace(first, **whole, notes=tuple(notes), _orders=orders)
