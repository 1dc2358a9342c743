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
from simgrid.powerflow.jacobian import Jacobian, factor_jacobian, solve_adjoint
from simgrid.powerflow.limits import measure, squared
from simgrid.powerflow.network import PQ, PV, Limits, Network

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
    excess, nodes, worst = working.excess, len(v), -np.inf
    measure(limits, v, excess[:nodes], working.loading)
    for i in range(nodes):
        excess[nodes + i] = limits.vm_range_pu[i, 0] - excess[i]
        excess[i] -= limits.vm_range_pu[i, 1]
    for b in range(len(working.loading)):
        excess[2 * (nodes + b)] = working.loading[b, 0] - 1.0
        excess[2 * (nodes + b) + 1] = working.loading[b, 1] - 1.0
    for value in excess:
        worst = value if value > worst else worst
    return worst


@inner_kernel
def add_violated(
    network: Network, working: WorkingSet, sub: Subproblem, count: int, most: int, peaks_only: bool
) -> tuple[int, bool]:
    """Add up to `most` violated limits, the worst first. Returns the count, and whether none is left out.

    Along a feeder only the peak of a violation is likely to bind, so the rest can wait.
    """
    nodes, excess, last = len(network.kind), working.excess, min(count + most, len(sub.value))
    while True:
        worst, left_out = -1, False
        for limit in range(len(excess)):
            if excess[limit] > FEASIBLE and not working.holds[limit]:
                left_out = True
                if worst >= 0 and excess[limit] <= excess[worst]:
                    continue
                if not peaks_only or _is_peak(network, excess, limit, nodes):
                    worst = limit
        if worst < 0 or count == last:
            return count, not left_out or count == len(sub.value)
        _put(working, sub, count, worst, 0.0)
        count += 1


@inner_kernel
def _is_peak(network: Network, excess: Floats, limit: int, nodes: int) -> bool:
    if limit >= 2 * nodes:
        return excess[limit] >= excess[limit ^ 1]  # the branch's other end
    node, pattern = limit % nodes, network.pattern
    for k in range(pattern.start[node], pattern.start[node + 1]):
        if excess[limit - node + pattern.column[k]] > excess[limit]:
            return False
    return True


@inner_kernel
def linearise(
    network: Network,
    limits: Limits,
    jacobian: Jacobian,
    controls: Controls,
    v: Complexes,
    working: WorkingSet,
    sub: Subproblem,
    count: int,
    unit_pu: float,
) -> None:
    """Fill c and ∇c = (∂s/∂x)ᵀ J⁻ᵀ ∂c/∂(θ, ln|v|): one factorisation, and one adjoint solve per row."""
    factor_jacobian(network.pattern, network.y, v, jacobian)
    adjoint = working.adjoint
    for row in range(count):
        limit = working.limit[row]
        sub.value[row] = working.excess[limit]
        _voltage_gradient(limits, v, limit, working.excess[limit], adjoint)
        solve_adjoint(network.pattern, jacobian.blocks, adjoint)
        for j in range(len(controls.node)):
            node, direction = np.uint64(controls.node[j]), controls.direction[j]
            by_p = adjoint[node].real * direction.real if jacobian.kind[node] <= PV else 0.0
            by_q = adjoint[node].imag * direction.imag if jacobian.kind[node] == PQ else 0.0
            sub.gradient[row, j] = unit_pu * (by_p + by_q)


@inner_kernel
def _voltage_gradient(limits: Limits, v: Complexes, limit: int, excess: float, gradient: Complexes) -> None:
    """∂c/∂θ + j·∂c/∂ln|v| per node. For a current I = Σ y·v, d ln|I| = Re Σ (y·v / I)(d ln|v| + j·dθ)."""
    nodes = len(v)
    gradient[:] = 0
    if limit < nodes:
        gradient[limit] = complex(0.0, limits.vm_range_pu[limit, 1] + excess)
    elif limit < 2 * nodes:
        gradient[limit - nodes] = complex(0.0, excess - limits.vm_range_pu[limit - nodes, 0])
    else:
        branch, end = divmod(limit - 2 * nodes, 2)
        i, j, loading = limits.ends[branch, 0], limits.ends[branch, 1], excess + 1.0
        from_part, to_part = (
            limits.two_port[branch, 2 * end] * v[i],
            limits.two_port[branch, 2 * end + 1] * v[j],
        )
        current = from_part + to_part
        per_current = current.conjugate() * (loading / max(squared(current), 1e-300))
        gradient[i] += 1j * from_part * per_current
        gradient[j] += 1j * to_part * per_current
        if not limits.rates_current[branch]:  # |S| = |v|·|I|
            gradient[limits.ends[branch, end]] += complex(0.0, loading)
