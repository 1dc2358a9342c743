"""The exact headroom of a bus in an interval, by the AC power flow."""

import math

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.kernels.compiling import kernel
from simgrid.powerflow.solver import Solver
from simgrid.study.hosting.estimate import allowance

NO_POWER_FLOW = -1  # in place of a limit: the grid collapses before any limit is reached
_SETTLED = 2e-4  # a secant step this small leaves an error of about 1e-6
_SAFE_SIDE = 1 - 1e-5
_MOST_STEPS = 60
_CELLS_AT_ONCE = 400_000  # states × limits; more falls out of the processor's cache


def find_headroom(
    solver: Solver,
    injection_pu: Complexes,
    rows: Ints,
    places: Ints,
    sign: float,
    start_pu: Floats,
    only_checks: Bools,
) -> tuple[Floats, Floats, Ints]:
    """For each pair of a row and a place: the most power in pu that keeps every limit, how much of that
    lies within the tolerance of the limit that binds, and that limit.

    The search begins at `start_pu`. Where `only_checks`, it ends there if that power keeps the limits, and
    the answer is NaN.
    """
    distinct, row = np.unique(rows, return_inverse=True)
    base_pu = injection_pu[distinct]
    base_excess = solver.solve_many(base_pu)[1]
    allowed = allowance(solver, base_excess)
    (headroom_pu, slope), limit = np.empty((2, len(rows))), np.empty(len(rows), np.int64)
    size = max(32, _CELLS_AT_ONCE // allowed.shape[1] // 32 * 32)
    for first in range(0, len(rows), size):
        batch = slice(first, first + size)
        states = base_pu[row[batch]], base_excess[row[batch]], allowed[row[batch]]
        headroom_pu[batch], slope[batch], limit[batch] = _search(
            solver, *states, places[batch], sign, start_pu[batch].copy(), only_checks[batch]
        )
    return headroom_pu, np.minimum(solver.catalogue.tolerance[limit] / slope, headroom_pu), limit


def _search(
    solver: Solver,
    base_pu: Complexes,
    last_excess: Floats,
    allowed: Floats,
    places: Ints,
    sign: float,
    power_pu: Floats,
    only_checks: Bools,
) -> tuple[Floats, Floats, Ints]:
    """The secant method on each limit by itself, kept within a bracket that it halves where it has to."""
    count = len(power_pu)
    last_pu, enough_pu, too_much_pu = np.zeros(count), np.zeros(count), np.full(count, np.inf)
    headroom_pu, limit, open_ = np.full(count, np.nan), np.full(count, NO_POWER_FLOW), np.arange(count)
    slope = np.full(count, np.inf)
    for step in range(_MOST_STEPS):
        trial_pu, here_pu = base_pu[open_], power_pu[open_]
        trial_pu[np.arange(len(open_)), places[open_]] += sign * here_pu
        holds, next_pu = np.empty(len(open_), bool), np.empty(len(open_))
        excess = solver.solve_many(trial_pu)[1]
        _secant_steps(open_, excess, here_pu, allowed, last_excess, last_pu, holds, next_pu, limit, slope)
        enough_pu[open_[holds]], too_much_pu[open_[~holds]] = here_pu[holds], here_pu[~holds]
        low_pu, high_pu = enough_pu[open_], too_much_pu[open_]
        is_inside = (next_pu >= low_pu) & (next_pu <= np.minimum(high_pu, 1e3 * here_pu))
        is_settled = is_inside & (abs(next_pu - here_pu) <= _SETTLED * here_pu)
        is_narrow = (high_pu - low_pu <= 0.1 * _SETTLED * low_pu) | (step + 1 == _MOST_STEPS)
        passes = holds & only_checks[open_] & (step == 0)
        ends = (is_settled | is_narrow) & ~passes
        headroom_pu[open_[ends]] = np.where(is_settled, _SAFE_SIDE * next_pu, low_pu)[ends]
        power_pu[open_] = np.where(is_inside, next_pu, np.minimum((low_pu + high_pu) / 2, 4 * here_pu))
        if not len(open_ := open_[~ends & ~passes]):
            break
    return headroom_pu, slope, limit


@kernel
def _secant_steps(
    pairs: Ints,
    excess: Floats,
    power_pu: Floats,
    allowed: Floats,
    last_excess: Floats,
    last_pu: Floats,
    holds: Bools,
    next_pu: Floats,
    limit: Ints,
    slopes: Floats,
) -> None:
    """For each state: whether it keeps the limits, and the least power at which a rising secant meets one.

    The first three arrays and `holds` and `next_pu` follow the states; the others are indexed by `pairs`.
    """
    for k, pair in enumerate(pairs):
        holds[k], next_pu[k], limit[pair], slopes[pair] = False, np.inf, NO_POWER_FLOW, np.inf
        if math.isnan(excess[k, 0]) or math.isnan(excess[k, -1]):
            continue
        per_step, holds[k] = 1.0 / (power_pu[k] - last_pu[pair]), True
        for number in range(excess.shape[1]):
            room = allowed[pair, number] - excess[k, number]
            slope = (excess[k, number] - last_excess[pair, number]) * per_step
            holds[k] &= room >= 0
            if slope > 0 and room < (next_pu[k] - power_pu[k]) * slope:
                next_pu[k], limit[pair], slopes[pair] = power_pu[k] + room / slope, number, slope
            last_excess[pair, number] = excess[k, number]
        last_pu[pair] = power_pu[k]
