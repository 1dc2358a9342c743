"""The limits that the control-space method watches: which they are, their values and their gradients.

Limits are numbered: upper voltages, lower voltages, then both ends of each branch. A limit's excess
c is in pu of voltage or a fraction of the rating, and is positive where it is violated.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.kernels.compiling import inner_kernel
from simgrid.opf.curtailment.problem import Controls
from simgrid.optimize.dc.subproblem import Subproblem
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.limits import find_excess as measure_excess
from simgrid.powerflow.limits import is_peak
from simgrid.powerflow.network import Network
from simgrid.powerflow.sensitivity import by_injection, differentiate
from simgrid.powerflow.sensitivity import linearise as factor_at
from simgrid.powerflow.single import Workspace

FEASIBLE = 1e-7  # the largest excess that counts as none


class WorkingSet(NamedTuple):
    limit: Ints  # of each row of the subproblem; −1 after the last
    holds: Bools  # per limit
    merit_weight: Floats  # per row
    excess: Floats  # per limit
    loading: Floats
    adjoint: Complexes


def new_working_set(nodes: int, branches: int, rows: int) -> WorkingSet:
    limits = 2 * nodes + 2 * branches
    return WorkingSet(
        limit=np.full(rows + 1, -1),
        holds=np.zeros(limits, bool),
        merit_weight=np.zeros(rows),
        excess=np.zeros(limits),
        loading=np.zeros((branches, 2)),
        adjoint=np.zeros(nodes, complex),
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
    working.limit[row], working.holds[limit], working.merit_weight[row] = limit, True, 0.0
    sub.multiplier[row], sub.curvature[row] = multiplier, 0.0


@inner_kernel
def find_excess(limits: Limits, v: Complexes, working: WorkingSet) -> float:
    """c of every limit at v. Returns the largest."""
    excess, worst = working.excess, -np.inf
    measure_excess(limits, v, excess)
    for value in excess:
        worst = value if value > worst else worst
    return worst


@inner_kernel
def add_violated(
    limits: Limits, working: WorkingSet, sub: Subproblem, count: int, most: int, peaks_only: bool
) -> tuple[int, bool]:
    """Add up to `most` violated limits, the worst first. Returns the count, and whether none is left out.

    Along a feeder only the peak of a violation is likely to bind, so the rest can wait.
    """
    excess, last = working.excess, min(count + most, len(sub.value))
    while True:
        worst, left_out = -1, False
        for limit in range(len(excess)):
            if excess[limit] > FEASIBLE and not working.holds[limit]:
                left_out = True
                if worst >= 0 and excess[limit] <= excess[worst]:
                    continue
                if not peaks_only or is_peak(limits, excess, limit):
                    worst = limit
        if worst < 0 or count == last:
            return count, not left_out or count == len(sub.value)
        _put(working, sub, count, worst, 0.0)
        count += 1


@inner_kernel
def linearise(
    network: Network,
    limits: Limits,
    work: Workspace,
    controls: Controls,
    s: Complexes,
    v: Complexes,
    working: WorkingSet,
    sub: Subproblem,
    count: int,
    unit_pu: float,
) -> None:
    """Fill c and ∇c: one factorisation, and one adjoint solve per row."""
    factor_at(network, s, v, work)
    for row in range(count):
        limit = working.limit[row]
        sub.value[row] = working.excess[limit]
        differentiate(network, limits, limit, v, work)
        for j in range(len(controls.node)):
            by_power = by_injection(network, work, controls.node[j])
            sub.gradient[row, j] = unit_pu * (by_power * controls.direction[j].conjugate()).real
