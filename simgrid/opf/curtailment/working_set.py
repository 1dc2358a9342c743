"""The limits that the control-space method watches, one for each row of its subproblem."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.references import by_reference
from simgrid.opf.curtailment.sensitivity import FAR_INSIDE
from simgrid.optimize.dc.layout import Subproblem
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.limits import find_excess, is_peak

FEASIBLE = 1e-7  # the largest excess that counts as none
MAX_ROWS = 512
_MAX_SOFT_ROWS = MAX_ROWS // 2  # the rest is kept for hard limits


@by_reference
class WorkingSet(NamedTuple):
    """Which limits are watched, and how all of them stand."""

    limit: Ints  # of each row of the subproblem; −1 after the last
    merit_weight: Floats  # per row
    holds: Bools  # per limit, whether it has a row
    price: Floats  # per limit, in the subproblem's units; inf for a hard one
    allowance: Floats  # per limit
    excess: Floats  # per limit, beyond its allowance


def new_working_set(limits: int) -> WorkingSet:
    """An empty working set among this many limits, all of them hard."""
    rows = min(limits, MAX_ROWS)
    return WorkingSet(
        limit=np.full(rows + 1, -1),
        merit_weight=np.zeros(rows),
        holds=np.zeros(limits, bool),
        price=np.full(limits, np.inf),
        allowance=np.zeros(limits),
        excess=np.zeros(limits),
    )


@inner_kernel
def keep_binding(working: WorkingSet, sub: Subproblem) -> int:
    """Start from the limits that bound in the last solve, with their multipliers. Returns how many."""
    working.holds[:] = False
    count = 0
    for row in range(len(working.limit)):
        limit = working.limit[row]
        working.limit[row] = -1
        if limit < 0:
            break
        if sub.multiplier[row] > 0:
            _put(working, sub, count, limit, sub.multiplier[row])
            count += 1
    return count


@inner_kernel
def _put(working: WorkingSet, sub: Subproblem, row: int, limit: int, multiplier: float) -> None:
    """Give a limit this row, with a bound that starts as its tangent."""
    working.limit[row], working.holds[limit], working.merit_weight[row] = limit, True, 0.0
    sub.multiplier[row], sub.curvature[row], sub.price[row] = multiplier, 0.0, working.price[limit]


@inner_kernel
def measure_limits(limits: Limits, v: Complexes, working: WorkingSet) -> float:
    """Fill each limit's excess at v. Returns the largest of a hard limit, or 0."""
    excess, worst = working.excess, 0.0
    find_excess(limits, v, excess)
    for limit in range(len(excess)):
        excess[limit] = max(excess[limit] - working.allowance[limit], FAR_INSIDE)
        if excess[limit] > worst and working.price[limit] == np.inf:
            worst = excess[limit]
    return worst


@inner_kernel
def add_violated(
    limits: Limits, working: WorkingSet, sub: Subproblem, count: int, most: int, peaks_only: bool
) -> tuple[int, bool]:
    """Add up to `most` violated limits, the worst first. Returns the count, and whether none is left out.

    Along a feeder only the peak of a violation is likely to bind, so the other hard limits can wait.
    Soft limits all add to the cost, so they don't wait, and don't count towards `most`.
    """
    excess, soft_rows = working.excess, 0
    for row in range(count):
        soft_rows += sub.price[row] < np.inf
    while True:
        worst, left_out = -1, False
        for limit in range(len(excess)):
            if excess[limit] > FEASIBLE and not working.holds[limit]:
                is_soft = working.price[limit] < np.inf
                if is_soft and soft_rows == _MAX_SOFT_ROWS:
                    continue
                left_out = True
                if worst >= 0 and excess[limit] <= excess[worst]:
                    continue
                if is_soft or (most > 0 and (not peaks_only or is_peak(limits, excess, limit))):
                    worst = limit
        if worst < 0 or count == len(sub.value):
            return count, not left_out or count == len(sub.value)
        _put(working, sub, count, worst, 0.0)
        soft_rows += sub.price[count] < np.inf
        most -= sub.price[count] == np.inf
        count += 1
