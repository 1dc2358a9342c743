"""Curtailment that makes room for Q(V) in an inverter at its rating.

An inverter of rating S that gives P has only u = √(S² − P²) left for what its curve asks. The first MW cut
from it therefore frees many Mvar, and once the curve is met, a further MW frees none. No tangent describes
that, and the optimum is usually at the corner. So a step has two variables for such a plant. One changes u
up to the corner, at the convex cost P(u) = √(S² − u²), and the control itself cuts beyond it.

The plant takes the first before the second, as the subproblem does wherever the reactive power helps.
Other plants keep their tangent. Only balanced grids are treated so.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.kernels.compiling import inner_kernel
from simgrid.kernels.references import by_reference
from simgrid.opf.curtailment.problem import Controls, Task
from simgrid.optimize.dc.layout import Bends, Subproblem
from simgrid.powerflow.laws import plant_output
from simgrid.powerflow.terminals import VOLT_VAR, Laws

# The corner moves with the voltage. Aiming at where it would be this much further out keeps a plant on its
# curve during the last small steps. It costs about 0.02 % on the SimBench MV grids.
_MARGIN_PU, _WIDEST_MARGIN_PU = 2e-5, 1e-3
_SPARE_FROM, _SPARE_TO, _CUT_FROM, _CUT_TO = range(4)


@by_reference
class Headroom(NamedTuple):
    """Per plant whose active power comes before its Q(V). Its variable follows all the controls'."""

    plant: Ints  # its row in `Laws`
    control: Ints  # the one that curtails it
    node: Ints
    rated_pu: Floats
    is_split: Bools  # whether it has two variables at the present x
    spare_pu: Floats  # u at the present x, or at the corner if x is beyond it
    ranges_pu: Floats  # [plant, the columns above]: how far u and the control can change
    by_output: Complexes  # [row of the working set, plant]: ∂c/∂P + j·∂c/∂Q by what the plant really gives


def new_headroom(task: Task, rows: int) -> Headroom | None:
    """Room for the plants of a task whose first controls curtail them; None if no plant needs it."""
    network, controls = task.solver.network, task.controls
    if (laws := network.laws) is None or not network.is_balanced:
        return None
    plant = np.flatnonzero(laws.has_curve[:, VOLT_VAR] & ~laws.reactive_first)
    control, count = laws.plant[plant], len(plant)
    if not count or not np.array_equal(controls.node[control], network.feeds.plant_place[plant]):
        return None
    node = task.solver.grid.renewables.node[control].astype(np.int64)
    work = np.zeros(count, bool), np.zeros(count), np.zeros((count, 4)), np.zeros((rows, count), complex)
    return Headroom(plant, control, node, laws.rated_pu[plant], *work)


@inner_kernel
def note_outputs(headroom: Headroom, adjoint: Complexes, row: int) -> None:
    """Keep the gradient by the plants' nodes of the limit that was last differentiated."""
    for k in range(len(headroom.node)):
        headroom.by_output[row, k] = adjoint[headroom.node[k]]


@inner_kernel
def _other_side(rated_pu: float, side_pu: float) -> float:
    """√(S² − side²), or 0: P from |Q| at the rating, or |Q| from P."""
    return math.sqrt(max(rated_pu * rated_pu - side_pu * side_pu, 0.0))


@inner_kernel
def split_controls(
    laws: Laws,
    controls: Controls,
    headroom: Headroom,
    sub: Subproblem,
    bends: Bends,
    count: int,
    x: Floats,
    unit_pu: Floats,
    injection: Complexes,
    v: Complexes,
    is_wanted: bool,
) -> None:
    """Choose the plants that get two variables at x, and fill in their costs, ranges and gradients."""
    margin_pu = _MARGIN_PU
    for row in range(count):  # the step will use up what room the binding limits have
        if sub.multiplier[row] > 0:
            margin_pu = max(margin_pu, min(_MARGIN_PU - sub.value[row], _WIDEST_MARGIN_PU))
    for k in range(len(headroom.plant)):
        j, extra, rated_pu = headroom.control[k], len(x) + k, headroom.rated_pu[k]
        offered_pu, vm_pu = injection[controls.node[j]].real, abs(v[headroom.node[k]])
        asked_pu = plant_output(laws, headroom.plant[k], 0.0, 0.0, vm_pu)[1]
        sign, least_pu = math.copysign(1.0, asked_pu), _other_side(rated_pu, offered_pu)
        set_pu, harm = offered_pu - x[j], 0.0
        for row in range(count):
            harm += (sub.multiplier[row] + max(sub.value[row], 0.0)) * sign * headroom.by_output[row, k].imag
            sub.gradient[row, extra] = 0.0
        corner_pu = abs(plant_output(laws, headroom.plant[k], 0.0, 0.0, vm_pu - sign * margin_pu)[1])
        corner_pu = min(
            max(corner_pu, abs(asked_pu)), _other_side(rated_pu, offered_pu - controls.upper_pu[j])
        )
        has_corner = least_pu < corner_pu < rated_pu and 0 < set_pu <= rated_pu * (1 + 1e-9)
        is_capped = plant_output(laws, headroom.plant[k], set_pu, 0.0, vm_pu)[0] < set_pu
        headroom.is_split[k] = is_wanted and has_corner and harm <= 0 and not is_capped  # by P(V)
        if not headroom.is_split[k]:
            continue
        spare_pu = headroom.spare_pu[k] = min(_other_side(rated_pu, set_pu), corner_pu)
        corner_cut_pu, ranges_pu = offered_pu - _other_side(rated_pu, corner_pu), headroom.ranges_pu[k]
        ranges_pu[_SPARE_FROM] = min(least_pu - spare_pu, 0.0)
        ranges_pu[_SPARE_TO] = (corner_pu - spare_pu) * (spare_pu < abs(asked_pu))
        ranges_pu[_CUT_FROM] = min(corner_cut_pu - x[j], 0.0)
        ranges_pu[_CUT_TO] = max(controls.upper_pu[j] - max(corner_cut_pu, x[j]), 0.0)
        p_pu = _other_side(rated_pu, spare_pu)
        sub.weight[extra] = sub.weight[j] * spare_pu / p_pu  # −P′(u), then −P″(u)
        bends.stiffness[extra] = sub.weight[j] * unit_pu[j] * rated_pu**2 / p_pu**3
        for row in range(count):
            by_output = unit_pu[j] * headroom.by_output[row, k]
            sub.gradient[row, j], bends.across[row, j] = -by_output.real, 0.0
            sub.gradient[row, extra] = sign * by_output.imag - by_output.real * spare_pu / p_pu


@inner_kernel
def narrow_ranges(headroom: Headroom, sub: Subproblem, unit_pu: Floats, reach: float) -> None:
    """Keep each of a plant's two variables on its side of the corner, and within `reach`."""
    for k in range(len(headroom.plant)):
        j, extra, ranges_pu = headroom.control[k], len(unit_pu) + k, headroom.ranges_pu[k]
        sub.lower[extra] = sub.upper[extra] = 0.0
        if headroom.is_split[k]:
            sub.lower[extra] = max(ranges_pu[_SPARE_FROM] / unit_pu[j], -reach)
            sub.upper[extra] = min(ranges_pu[_SPARE_TO] / unit_pu[j], reach)
            sub.lower[j] = max(ranges_pu[_CUT_FROM] / unit_pu[j], -reach)
            sub.upper[j] = min(ranges_pu[_CUT_TO] / unit_pu[j], reach)


@inner_kernel
def add_headroom(headroom: Headroom, sub: Subproblem, controls: Controls, unit_pu: Floats, x: Floats) -> None:
    """Add to x the curtailment that the step's changes of u take."""
    for k in range(len(headroom.plant)):
        if headroom.is_split[k]:
            j, rated_pu, spare_pu = headroom.control[k], headroom.rated_pu[k], headroom.spare_pu[k]
            more_pu = unit_pu[j] * sub.step[len(x) + k]
            cut_pu = _other_side(rated_pu, spare_pu) - _other_side(rated_pu, spare_pu + more_pu)
            x[j] = min(max(x[j] + cut_pu, 0.0), controls.upper_pu[j])
