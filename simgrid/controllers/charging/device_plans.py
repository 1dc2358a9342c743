"""Charging schedules of devices that each plan on their own, and the kernels that make and follow them.

A schedule is the change of stored energy y in each coming interval. A device minimises
Σ ½·own·p² + (signal + plans of its group)·p with p = y / (η·Δt), so later plans avoid earlier ones.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.engine import EvState
from simgrid.kernels.compiling import direct, inner_kernel, kernel
from simgrid.kernels.references import by_reference
from simgrid.optimize.allocation import cra, sra
from simgrid.optimize.allocation.checked import MAX_ITERATIONS
from simgrid.optimize.allocation.cra import BOUND, allocate_cumulative
from simgrid.optimize.allocation.level_search import search_level
from simgrid.optimize.allocation.sra import allocate

_DEVIATION_MWH = 1e-9
_COST, _WEIGHT, _UPPER, _ANSWER = range(4)


@by_reference
class Schedules(NamedTuple):
    """Interval t is in row t mod horizon."""

    stored_mwh: Floats  # [row, device]
    planned_mw: Floats  # [group, row]: the sum over a group's devices
    group: Ints  # per device: where its plan is counted; −1 without a plan
    expected_mwh: Floats  # the stored energy if all has gone to plan
    arrival_s: Floats  # of the session that was planned
    renew_at: Ints  # the interval at which the plan is made again
    ends_at: Ints
    due: Ints  # the devices that need a plan now
    vectors: Floats
    work: Floats


REMEMBERED = Schedules._fields[:7]


@by_reference
class PlanSettings(NamedTuple):
    """What is the same for all plans of a run."""

    group_of_node: Ints
    efficiency: Floats  # [(charge, discharge), device]
    step_s: float
    own_weight: float
    renew_after: int


def new_schedules(devices: int, groups: int, horizon: int) -> Schedules:
    """Empty schedules that reach `horizon` intervals ahead."""
    return Schedules(
        stored_mwh=np.zeros((horizon, devices)),
        planned_mw=np.zeros((groups, horizon)),
        group=np.full(devices, -1),
        expected_mwh=np.zeros(devices),
        arrival_s=np.zeros(devices),
        renew_at=np.zeros(devices, np.int64),
        ends_at=np.zeros(devices, np.int64),
        due=np.zeros(devices, np.int64),
        vectors=np.zeros((4, horizon)),
        work=np.zeros((max(sra.WORK_ROWS, cra.WORK_ROWS), horizon)),
    )


@inner_kernel
def _grid_mw(stored_mwh: float, charge: float, discharge: float, step_s: float) -> float:
    """The mean power at the grid that changes the stored energy by this much in one interval."""
    return stored_mwh * (1 / charge if stored_mwh > 0 else discharge) * (3600 / step_s)


@inner_kernel
def _take_step(plans: Schedules, settings: PlanSettings, now: int, p_mw: Floats) -> None:
    """Write the power that every plan has for this interval, and free its row for a later one."""
    row = now % len(plans.stored_mwh)
    stored_mwh, charge, discharge = plans.stored_mwh[row], settings.efficiency[0], settings.efficiency[1]
    for k in range(len(p_mw)):
        p_mw[k] = _grid_mw(stored_mwh[k], charge[k], discharge[k], settings.step_s)
    for k in range(len(p_mw)):
        plans.expected_mwh[k] += stored_mwh[k]
        stored_mwh[k] = 0.0
    plans.planned_mw[:, row] = 0.0


@direct
@kernel
def follow(plans: Schedules, settings: PlanSettings, devices: EvState, now: int, p_mw: Floats) -> int:
    """Write this interval's power and return 0, or return how many devices need a plan first."""
    due, flagged, horizon = 0, 0, len(plans.stored_mwh)
    for k in range(len(p_mw)):  # without branches, so that it vectorises; p_mw holds the flags for now
        off_plan = (
            (devices.arrival_s[k] != plans.arrival_s[k])
            | (abs(devices.energy_mwh[k] - plans.expected_mwh[k]) > _DEVIATION_MWH)
            | (now >= plans.renew_at[k])
        )
        flag = ((plans.group[k] >= 0) != devices.connected[k]) | (devices.connected[k] & off_plan)
        p_mw[k] = flag
        flagged += flag
    for k in range(len(p_mw) if flagged else 0):
        if p_mw[k]:
            if plans.group[k] >= 0 and now < plans.ends_at[k]:
                for later in range(horizon):
                    _set(plans, settings, k, later, 0.0)
            plans.group[k], plans.due[due] = -1, k
            due += devices.connected[k]
    if due == 0:
        _take_step(plans, settings, now, p_mw)
    return due


@inner_kernel
def _set(plans: Schedules, settings: PlanSettings, k: int, row: int, stored_mwh: float) -> None:
    """Change one interval of a plan, and its group's sum with it."""
    old_mwh, charge, discharge = (
        plans.stored_mwh[row, k],
        settings.efficiency[0, k],
        settings.efficiency[1, k],
    )
    if stored_mwh != old_mwh:
        change_mw = _grid_mw(stored_mwh, charge, discharge, settings.step_s)
        plans.planned_mw[plans.group[k], row] += change_mw - _grid_mw(
            old_mwh, charge, discharge, settings.step_s
        )
        plans.stored_mwh[row, k] = stored_mwh


@inner_kernel
def _pose(
    plans: Schedules, settings: PlanSettings, devices: EvState, k: int, now: int, signal_mw: Floats
) -> tuple[int, float]:
    """Fill the cost and the charging bounds of device k. Returns the intervals and the energy to store."""
    step_s, horizon, start_s = settings.step_s, len(plans.stored_mwh), now * settings.step_s
    stay = max(devices.declared_departure_s[k] - start_s, 0.0) / step_s
    count = max(1, min(math.ceil(stay), len(signal_mw)))
    group, stored_per_mw = settings.group_of_node[devices.node[k]], settings.efficiency[0, k] * step_s / 3600
    full_mwh, room_mwh, row = devices.max_charge_mw[k] * stored_per_mw, 0.0, now % horizon
    for t in range(count):
        planned_mw = plans.planned_mw[group, row + t - horizon * (row + t >= horizon)]
        plans.vectors[_COST, t] = -(signal_mw[t, group] + planned_mw) * stored_per_mw
        plans.vectors[_WEIGHT, t] = settings.own_weight
        plans.vectors[_UPPER, t] = full_mwh * (min(stay - t, 1.0) if t else devices.share[k])
        room_mwh += plans.vectors[_UPPER, t]
    later_mwh = full_mwh * max(stay - count, 0.0)  # a stay beyond the horizon takes its share later
    need_mwh = (devices.target_mwh[k] - devices.energy_mwh[k]) * room_mwh / max(room_mwh + later_mwh, 1e-300)
    plans.group[k], plans.expected_mwh[k], plans.arrival_s[k] = (
        group,
        devices.energy_mwh[k],
        devices.arrival_s[k],
    )
    plans.renew_at[k] = now + min(settings.renew_after, max(1, count // 2) if later_mwh > 0 else count)
    return count, min(need_mwh, room_mwh)


@inner_kernel
def _adopt(plans: Schedules, settings: PlanSettings, k: int, now: int, count: int) -> None:
    """Make the answer device k's plan for the next `count` intervals."""
    horizon = len(plans.stored_mwh)
    row, plans.ends_at[k] = now % horizon, now + count
    charge, discharge = settings.efficiency[0, k], settings.efficiency[1, k]
    charging_mw, discharging_mw = (
        _grid_mw(1.0, charge, discharge, settings.step_s),
        -_grid_mw(-1.0, charge, discharge, settings.step_s),
    )
    planned_mw = plans.planned_mw[plans.group[k]]
    for t in range(count):  # its old plan has been cleared, and most intervals of the new one are empty too
        stored_mwh = plans.vectors[_ANSWER, t]
        if stored_mwh != 0:
            at = np.uint64(row + t - horizon * (row + t >= horizon))
            plans.stored_mwh[at, k] = stored_mwh
            mw_per_mwh = charging_mw if stored_mwh > 0 else discharging_mw
            planned_mw[at] += stored_mwh * mw_per_mwh


@direct
@kernel
def plan_charging(
    plans: Schedules,
    settings: PlanSettings,
    devices: EvState,
    due: int,
    now: int,
    signal_mw: Floats,
    p_mw: Floats,
) -> tuple[int, bool]:
    """Plan each due device by SRA, and write this interval's power of all.

    Returns the iterations, and whether their cap cut any plan short.
    """
    iterations, cut_short, v = 0, False, plans.vectors
    for k in plans.due[:due]:
        count, need_mwh = _pose(plans, settings, devices, k, now, signal_mw)
        answer = v[_ANSWER, :count]
        used = search_level(settings.own_weight, v[_COST], v[_UPPER], need_mwh, answer)
        if used < 0:
            used = allocate(v[_WEIGHT], v[_COST], v[_UPPER], need_mwh, answer, plans.work, MAX_ITERATIONS)
        iterations, cut_short = iterations + (used if used >= 0 else MAX_ITERATIONS), cut_short or used < 0
        _adopt(plans, settings, k, now, count)
    _take_step(plans, settings, now, p_mw)
    return iterations, cut_short


@direct
@kernel
def plan_both_ways(
    plans: Schedules,
    settings: PlanSettings,
    devices: EvState,
    due: int,
    now: int,
    signal_mw: Floats,
    p_mw: Floats,
) -> tuple[int, bool]:
    """The same by CRA: the running sum stays between the device's floor and its capacity."""
    iterations, cut_short, v, work = 0, False, plans.vectors, plans.work
    for k in plans.due[:due]:
        count, need_mwh = _pose(plans, settings, devices, k, now, signal_mw)
        stay = devices.declared_departure_s[k] / settings.step_s - now
        drawn_mwh = devices.max_discharge_mw[k] * settings.step_s / 3600 / settings.efficiency[1, k]
        for t in range(count):
            work[BOUND, t] = -drawn_mwh * (min(stay - t, 1.0) if t else devices.share[k])
            work[BOUND + 1, t] = v[_UPPER, t]
            work[BOUND + 2, t] = min(devices.min_mwh[k] - devices.energy_mwh[k], 0.0)
            work[BOUND + 3, t] = max(devices.capacity_mwh[k] - devices.energy_mwh[k], 0.0)
        work[BOUND + 2, count - 1] = min(
            max(need_mwh, work[BOUND + 2, count - 1]), work[BOUND + 3, count - 1]
        )
        work[BOUND + 3, count - 1] = max(work[BOUND + 2, count - 1], 0.0)
        v[_ANSWER] = 0.0
        used = allocate_cumulative(v[_WEIGHT], v[_COST], v[_ANSWER, :count], work, MAX_ITERATIONS)
        iterations, cut_short = iterations + (used if used >= 0 else MAX_ITERATIONS), cut_short or used < 0
        _adopt(plans, settings, k, now, count)
    _take_step(plans, settings, now, p_mw)
    return iterations, cut_short
