"""Least curtailment by the convex–concave procedure, with the power-flow equations eliminated.

Each limit c(x) ≤ 0 of the working set is replaced by a convex bound, and the answer of that subproblem is
held against the power flow. `bounds.py` has the bounds, and docs/methods.md the details.
"""

import math

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.kernels.sums import dot
from simgrid.opf.curtailment.bounds import (
    bend_rating,
    by_controls,
    choose_units,
    largest_of,
    promised_gain,
    step_pays,
)
from simgrid.opf.curtailment.headroom import (
    Headroom,
    add_headroom,
    narrow_ranges,
    note_outputs,
    split_controls,
)
from simgrid.opf.curtailment.problem import Controls
from simgrid.opf.curtailment.working_set import (
    FEASIBLE,
    WorkingSet,
    add_violated,
    keep_binding,
    measure_limits,
)
from simgrid.optimize.dc.layout import Bends, Subproblem
from simgrid.optimize.dc.subproblem import solve_subproblem
from simgrid.powerflow.gauges import Limits
from simgrid.powerflow.network import Network
from simgrid.powerflow.sensitivity import differentiate, linearise
from simgrid.powerflow.single import FAILED, Workspace, solve_state

# These were set by trial on the SimBench and PGLib grids.
_MAX_ITERATIONS = 1000
_CONTROLS_PER_LIMIT = 16  # for so many controls, an iteration may take in one more limit
_OVERSHOOT = 0.01  # a step may violate unwatched limits by this much, or by as much as it set out to cure
_FIRST_PENALTY, _LAST_PENALTY, _PENALTY_GROWTH = 1e2, 1e6, 1e2
_PROGRESS = 0.9  # that count starts again when the worst excess has fallen to this share
# The power flow jumps where generators meet reactive limits, and steps across a jump can cycle. After so
# many steps from a feasible point to an excess of this size, such steps are shortened instead. The size is
# halved with each, since a jump can be smaller.
_MAX_RELAPSES, _RELAPSE = 5, 1e-4
_SPLIT_ITERATIONS = 20  # after these, all plants go back to their tangents: see `headroom.py`
# Steps zigzag about the corners of Q(V) for ever smaller gains, so this share of the cost is negligible.
_CURVE_ACCURACY = 2e-4
_MAX_RETREATS = 3  # from a dead end to the last feasible point


@kernel
def minimise(
    network: Network,
    limits: Limits,
    work: Workspace,
    controls: Controls,
    sub: Subproblem,
    bends: Bends | None,
    headroom: Headroom | None,
    working: WorkingSet,
    per_control: Floats,
    per_conductor: Complexes,
    s: Complexes,
    injection: Complexes,
    v_start: Complexes,
    has_start: bool,
    least_unit_cost: float,
    patience: int,
    accuracy: float,
) -> tuple[bool, int, float]:
    """Merkli's Algorithm 1 on the controls; with `has_start`, from the x in `per_control[1]`.

    Returns whether it succeeded, the number of convex problems solved, and their unit of cost.
    """
    x, x_trial, x_feasible, unit_pu = per_control[0], per_control[1], per_control[2], per_control[3]
    v, v_trial = per_conductor[0], per_conductor[1]
    solvable = _begin(controls, v_start, has_start, x_trial, v)
    unit_cost = choose_units(controls, least_unit_cost, unit_pu, sub)
    count = keep_binding(working, sub)
    penalty, reach, promised, gained, worst = _FIRST_PENALTY, 1.0, 0.0, 0.0, 0.0
    relapses, relapse_at, retreats, unmet, worst_before, was_feasible = 0, _RELAPSE, 0, 0, np.inf, False
    stays, complete, settled = True, False, False  # `stays`: the trial point is x itself, so it needs no test
    for iteration in range(_MAX_ITERATIONS):
        _copy(injection, s)
        _copy(v, v_trial)
        for j in range(len(x)):
            s[controls.node[j]] += controls.direction[j] * x_trial[j]
        moved = False
        known = iteration == 0 and solvable and not has_start
        if known or solve_state(network, s, v_trial, work) != FAILED:
            worst_trial = measure_limits(limits, v_trial, working)
            relapse = not stays and worst <= 10 * FEASIBLE and worst_trial > relapse_at
            relapses += relapse
            saved = (dot(x, controls.weight) - dot(x_trial, controls.weight)) / unit_cost
            if relapse and relapses > _MAX_RELAPSES:
                relapse_at = max(0.5 * relapse_at, 10 * FEASIBLE)
                reach = 0.25 * min(reach, math.sqrt(dot(sub.step, sub.step)))
            elif stays or step_pays(sub, working, count, saved, promised):
                watched, most = count, 4 + 4 * iteration + len(x) // _CONTROLS_PER_LIMIT
                count, complete = add_violated(limits, working, sub, count, most, not settled)
                if not stays and count > watched and worst_trial > max(worst, _OVERSHOOT):
                    _copy(x, x_trial)  # go back, now watching the limits that the step ran into
                    stays = True
                    continue
                _copy(x_trial, x)
                _copy(v_trial, v)
                worst, reach, moved = worst_trial, min(1.0, 2 * reach), True
                gained += (not stays) * max(promised, 0.0)
                if worst <= 10 * FEASIBLE:
                    _copy(x, x_feasible)
                    was_feasible = True
                linearise(network, s, v, work)
                for row in range(count):  # one adjoint solve each
                    sub.value[row] = working.excess[working.limit[row]]
                    differentiate(network, limits, working.limit[row], v, work)
                    by_controls(network, work, controls, unit_pu, 1.0, sub.gradient[row])
                    if headroom is not None:
                        note_outputs(headroom, work.adjoint, row)
                    if bends is not None:
                        bend_rating(network, limits, work, controls, unit_pu, working, bends, row)
                if headroom is not None:
                    splits = iteration <= _SPLIT_ITERATIONS
                    split_controls(
                        network.laws,  # type: ignore[arg-type]
                        controls,
                        headroom,
                        sub,
                        bends,  # type: ignore[arg-type]
                        count,
                        x,
                        unit_pu,
                        injection,
                        v,
                        splits,
                    )
        elif stays:
            break
        else:
            reach = 0.25 * min(reach, math.sqrt(dot(sub.step, sub.step)))

        for j in range(len(x)):
            sub.lower[j] = max(-x[j] / unit_pu[j], -reach)
            sub.upper[j] = min((controls.upper_pu[j] - x[j]) / unit_pu[j], reach)
        if headroom is not None:
            narrow_ranges(headroom, sub, unit_pu, reach)
        penalty = _solve_with_penalty_update(sub, bends, count, penalty, moved and not stays)
        unmet = unmet + moved if largest_of(sub.multiplier[:count]) >= _LAST_PENALTY else 0
        if worst < _PROGRESS * worst_before:
            unmet, worst_before = 0, worst
        negligible = accuracy * gained
        if headroom is not None:
            negligible += _CURVE_ACCURACY * dot(x, controls.weight) / unit_cost
        promised, settled = promised_gain(sub, bends, working, count, penalty, negligible)
        if math.isnan(penalty) or unmet >= patience or (settled and complete and worst > 10 * FEASIBLE):
            if not was_feasible or retreats == _MAX_RETREATS:
                break
            # A dead end. Go back to the last feasible point, and stay close to the limits from there.
            _copy(x_feasible, x_trial)
            sub.multiplier[:count], sub.curvature[:count] = 0.0, 0.0
            retreats, relapses, unmet = retreats + 1, _MAX_RELAPSES, 0
            penalty, reach, promised, stays, settled = _FIRST_PENALTY, 0.1**retreats, 0.0, True, False
            continue
        if settled and complete:
            return True, iteration + 1, unit_cost
        stays = settled  # and takes in the limits that were left waiting
        if headroom is not None and iteration == _SPLIT_ITERATIONS:
            sub.curvature[:count], stays = 0.0, True
        for j in range(len(x)):
            x_trial[j] = min(max(x[j] + (not stays) * unit_pu[j] * sub.step[j], 0.0), controls.upper_pu[j])
        if headroom is not None and not stays:
            add_headroom(headroom, sub, controls, unit_pu, x_trial)
    working.limit[:] = -1
    return False, iteration + 1, unit_cost


@inner_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """target ← source, which numba can't spell as a slice without its runtime."""
    for k in range(len(source)):
        target[k] = source[k]


@inner_kernel
def _begin(controls: Controls, v_start: Complexes, has_start: bool, x: Floats, v: Complexes) -> bool:
    """Unless x is given, start at 0, or with all active power changed if there is no power flow at 0.

    Returns whether there is one.
    """
    solvable = not math.isnan(v_start[0].real)
    _copy(v_start, v)
    if not has_start:
        for j in range(len(x)):
            x[j] = 0.0 if solvable or controls.direction[j].imag else controls.upper_pu[j]
    return solvable


@inner_kernel
def _solve_with_penalty_update(
    sub: Subproblem, bends: Bends | None, count: int, penalty: float, follows: bool
) -> float:
    """Raise β while a multiplier is held back by it. Returns β, or NaN if the subproblem failed."""
    if penalty > _FIRST_PENALTY and largest_of(sub.multiplier[:count]) < 0.5 * penalty / _PENALTY_GROWTH:
        penalty /= _PENALTY_GROWTH
    while solve_subproblem(sub, bends, count, penalty, follows):
        if largest_of(sub.multiplier[:count]) < penalty or penalty >= _LAST_PENALTY:
            return penalty
        penalty, follows = penalty * _PENALTY_GROWTH, False
    return np.nan
