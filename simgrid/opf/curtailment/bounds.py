"""The convex bound that stands for a limit in one step d, and how well the bounds have held.

It is c + ∇c·d + α‖d‖². On feeders voltage is close to concave in the injections, so α = 0 holds; α is raised
only when the power flow shows that a bound failed and the step didn't pay.

A rating is a circle in the plane of P and Q. Where reactive power can move, its bound gets the term ½(h·d)²
too, with h·d the change of the flow along that circle. Without it α would have to stand in, and would
shorten the steps of every control in the grid.
"""

import math

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.sums import dot
from simgrid.opf.curtailment.problem import Controls
from simgrid.opf.curtailment.working_set import FEASIBLE, WorkingSet
from simgrid.optimize.dc.layout import Bends, Subproblem
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.network import Network
from simgrid.powerflow.sensitivity import by_injection, differentiate_across
from simgrid.powerflow.single import Workspace

# These were set by trial on the SimBench and PGLib grids.
_NEGLIGIBLE_GAIN = 1e-7  # as a share of all the power that could be changed
_POWER_FLOW_NOISE = 3e-10  # of an excess


@inner_kernel
def choose_units(controls: Controls, least_unit_cost: float, unit_pu: Floats, sub: Subproblem) -> float:
    """Fill the subproblem's unit of each control, and its weights. Returns its unit of cost.

    That is the cost of all that could be changed, at the highest weight. A control's unit is the geometric
    mean of its range and that total, so that ‖d‖² treats one large plant like many small ones.
    """
    total_pu = 1e-12
    for upper_pu in controls.upper_pu:
        total_pu += upper_pu
    unit_cost = max(largest_of(controls.weight) * total_pu, least_unit_cost, 1e-300)
    for j in range(len(unit_pu)):
        unit_pu[j] = math.sqrt(max(controls.upper_pu[j], 1e-12 * total_pu) * total_pu)
        sub.weight[j] = controls.weight[j] * (unit_pu[j] / unit_cost)
    return unit_cost


@inner_kernel
def by_controls(
    network: Network, work: Workspace, controls: Controls, unit_pu: Floats, scale: float, gradient: Floats
) -> None:
    """The gradient of what was last differentiated, times `scale`, in the subproblem's variables."""
    for j in range(len(unit_pu)):
        by_power = by_injection(network, work, controls.node[j])
        gradient[j] = scale * unit_pu[j] * (by_power * controls.direction[j].conjugate()).real


@inner_kernel
def bend_rating(
    network: Network,
    limits: Limits,
    work: Workspace,
    controls: Controls,
    unit_pu: Floats,
    working: WorkingSet,
    bends: Bends,
    row: int,
) -> None:
    """Give a rating's bound the curvature of its circle in the plane of P and Q. Other limits get none."""
    limit = working.limit[row]
    bends.tilt[row], bends.is_bent[row] = 0.0, 0 <= limit - 2 * len(limits.per_base) < len(limits.column)
    if not bends.is_bent[row]:
        bends.across[row] = 0.0
        return
    # A step ends on the circle of a hard limit, and near the present loading of a soft one.
    radius = 1 + working.allowance[limit] + (working.price[limit] < np.inf) * max(working.excess[limit], 0.0)
    differentiate_across(network, limits, limit, work.v, work)
    by_controls(network, work, controls, unit_pu, 1 / math.sqrt(radius), bends.across[row])


@inner_kernel
def largest_of(values: Floats) -> float:
    """The largest value, or 0."""
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    return largest


@inner_kernel
def promised_gain(
    sub: Subproblem,
    bends: Bends | None,
    working: WorkingSet,
    count: int,
    penalty: float,
    also_negligible: float,
) -> tuple[float, bool]:
    """By how much the convex bounds say that w·x + Σ μ_i·max(0, c_i) falls, and whether x is final."""
    gain, negligible, met = -dot(sub.weight, sub.step), _NEGLIGIBLE_GAIN + also_negligible, True
    if bends is not None:
        for j in range(len(sub.step)):
            gain -= 0.5 * bends.stiffness[j] * sub.step[j] ** 2
    for row in range(count):
        ceiling = min(sub.price[row], penalty)
        is_paid = sub.multiplier[row] == ceiling  # otherwise the bound is met, up to rounding
        weight = min(ceiling, max(0.2 * working.merit_weight[row], 2 * sub.multiplier[row]))
        working.merit_weight[row] = weight
        gain += weight * (max(sub.value[row], 0.0) - is_paid * max(sub.model[row], 0.0))
        negligible += _POWER_FLOW_NOISE * weight
        met &= sub.value[row] <= FEASIBLE or is_paid
    return gain if gain > negligible else -np.inf, met and gain <= negligible


@inner_kernel
def step_pays(sub: Subproblem, working: WorkingSet, count: int, saved: float, promised: float) -> bool:
    """Hold a step against the power flow. If it gains too little, raise α wherever the bound failed.

    `saved` is the fall of w·x, in the subproblem's unit of cost.
    """
    gain, length = saved, dot(sub.step, sub.step)
    for row in range(count):
        excess = working.excess[working.limit[row]]
        gain += working.merit_weight[row] * (max(sub.value[row], 0.0) - max(excess, 0.0))
    pays = gain >= 0.2 * promised
    for row in range(count):
        failure = working.excess[working.limit[row]] - sub.model[row]
        # A step that promised nothing was made for feasibility alone, so there the bound has to hold.
        if failure > 0 and (not pays or (promised == -np.inf and failure > FEASIBLE)):
            sub.curvature[row] += 1.2 * failure / length
        elif failure < 0:  # looser than it had to be
            sub.curvature[row] = max(0.0, sub.curvature[row] + 0.5 * failure / length)
    return pays
