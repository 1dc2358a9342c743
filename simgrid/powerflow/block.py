"""Many states at once: solving 16 side by side, and measuring them in vector registers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.grid.model import LOADING_TOLERANCE, UNBALANCE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from simgrid.kernels.compiling import inlined_kernel, inner_kernel, kernel
from simgrid.kernels.lanes import Pack, larger, packs, smaller
from simgrid.kernels.references import by_reference
from simgrid.powerflow.gauges import Currents, Limits
from simgrid.powerflow.iteration import SPARE, States, Sweep, across, aim_of, give, iterate, take_powers
from simgrid.powerflow.laws import law_factors
from simgrid.powerflow.limits import NOT_CONVERGED, OVERLOAD, OVERVOLTAGE, UNBALANCE, UNDERVOLTAGE
from simgrid.powerflow.network import Network
from simgrid.powerflow.terminals import PER_RATED, Laws

LANES = 16  # more are a little quicker on small grids, but fall out of the cache on large ones
_WIDTH = (0,) * LANES
_ITERATIONS = 80  # the IEEE 8500-node feeder needs 40 at its peak
# Root mean square of the last step. On unbalanced feeders the largest is then about 1e-8 pu, and switches
# of 1e7 S leave rounding errors that a smaller step would never get under.
_STEP_PU, _UNBALANCED_STEP_PU = 1e-9, 3e-9

# The rows of `Flows.totals`. DEMAND_CHANGE is what loads draw beyond their rated power, and OTHER_CHANGE
# what other devices outside their bands feed in beyond their set power. The last two have a row per phase.
VM_MIN, VM_MAX, LOADING_MAX, LOSS, DEMAND_CHANGE, OTHER_CHANGE, UNBALANCE_MAX, NEUTRAL_MAX_A = range(8)
VM_MIN_PHASE, VM_MAX_PHASE, _TOTALS = 8, 11, 14
_VALUE, _OTHER = _TOTALS, _TOTALS + 1  # two more rows of scratch


@by_reference
class Flows(NamedTuple):
    """Solved states. Time comes last, as in Parquet's columns; NaN marks a failure."""

    flags: NDArray[np.int8]
    vm_pu: NDArray[np.float32]  # [judged voltage, interval]; NaN where dead
    loading_percent: NDArray[np.float32]  # [branch or branch's conductor, interval]
    totals: Floats  # [the rows above, interval], per unit
    slack_pu: Floats  # [slack, interval]: active power into the grid
    plant_pu: Complexes  # [interval, plant]: written only for plants that follow curves
    unbalance_percent: NDArray[np.float32]  # [node with three phases, interval]
    neutral_a: NDArray[np.float32]  # [branch with a return current, interval]


def new_flows(intervals: int, limits: Limits, slacks: int, plants: int) -> Flows:
    """Room for this many solved states."""
    columns = int(limits.column[-1]) + 1 if len(limits.column) else 0
    return Flows(
        np.empty(intervals, np.int8),
        np.empty((len(limits.per_base), intervals), np.float32),
        np.empty((columns, intervals), np.float32),
        np.empty((_TOTALS, intervals)),
        np.empty((slacks, intervals)),
        np.zeros((intervals, plants), complex),
        np.empty((len(limits.unbalance_max), intervals), np.float32),
        np.empty((len(limits.neutral_base_a), intervals), np.float32),
    )


@kernel
def solve_lanes(network: Network, injection: Complexes, rows: Ints, states: States, sweep: Sweep) -> bool:
    """Solve up to LANES rows of an [interval, place] array. Returns whether all settled.

    A lane that didn't, as every lane on a grid with PV nodes, has NaN at conductor 0.
    """
    take_powers(network, injection, rows, states, sweep, _WIDTH)
    if network.has_pv:
        states.v_re[0] = np.nan
        return False
    step_pu = _STEP_PU if network.is_balanced else _UNBALANCED_STEP_PU
    return iterate(network, states, sweep, _WIDTH, False, step_pu, _ITERATIONS) >= 0


@kernel
def store_lanes(
    network: Network, limits: Limits, states: States, sweep: Sweep, rows: Ints, flows: Flows
) -> None:
    """Measure the solved lanes, and write them to these rows of `flows`."""
    totals = states.scratch[SPARE:]
    totals[:] = 0.0
    _store_voltages(limits, states, rows, flows)
    _store_branch_flows(limits, states, rows, flows)
    _store_unbalance(network.laws, limits, states, rows, flows)
    _store_laws(network.laws, network, limits, states, sweep, rows, flows)
    _store_exchange(network, limits, states, sweep, rows, flows)
    for lane, row in enumerate(rows):
        flows.flags[row] |= OVERLOAD * (totals[LOADING_MAX, lane] > 1.0 + LOADING_TOLERANCE)
        failed = math.isnan(states.v_re[0, lane])
        if failed:
            flows.flags[row] = NOT_CONVERGED
        for k in range(_TOTALS):
            flows.totals[k, row] = np.nan if failed or math.isinf(totals[k, lane]) else totals[k, lane]


@inner_kernel
def _write(states: States, rows: Ints, trace: np.ndarray) -> None:
    """trace[rows] ← the scratch row _VALUE."""
    values, first = states.scratch[SPARE + _VALUE], np.uint64(rows[0])
    if len(rows) == LANES and rows[LANES - 1] - rows[0] == LANES - 1:  # the rows are sorted
        for lane in range(LANES):
            trace[first + np.uint64(lane)] = values[lane]
    else:
        for lane in range(len(rows)):
            trace[np.uint64(rows[lane])] = values[lane]


@inner_kernel
def _store_voltages(limits: Limits, states: States, rows: Ints, flows: Flows) -> None:
    """The judged voltages, their extremes, and the flags that they raise."""
    v_re, v_im = packs(states.v_re, _WIDTH, 0), packs(states.v_im, _WIDTH, 0)
    totals = packs(states.scratch, _WIDTH, SPARE)
    for phase in range(3):
        totals[VM_MIN_PHASE + phase], totals[VM_MAX_PHASE + phase] = np.inf, -np.inf
    for k in range(len(limits.per_base)):  # VM_MIN and VM_MAX hold the worst excesses meanwhile
        a, b, phase = limits.voltage_ends[k, 0], limits.voltage_ends[k, 1], limits.phase[k]
        e, f = v_re[a] - v_re[b], v_im[a] - v_im[b]
        vm = totals[_VALUE] = math.sqrt(e * e + f * f) * limits.per_base[k]
        totals[VM_MIN] = larger(totals[VM_MIN], limits.vm_range_pu[k, 0] - vm)
        totals[VM_MAX] = larger(totals[VM_MAX], vm - limits.vm_range_pu[k, 1])
        if phase >= 0:
            totals[VM_MIN_PHASE + phase] = smaller(totals[VM_MIN_PHASE + phase], vm)
            totals[VM_MAX_PHASE + phase] = larger(totals[VM_MAX_PHASE + phase], vm)
        _write(states, rows, flows.vm_pu[k])
    for lane, row in enumerate(rows):
        below, above = states.scratch[SPARE + VM_MIN, lane], states.scratch[SPARE + VM_MAX, lane]
        flows.flags[row] = OVERVOLTAGE * (above > VOLTAGE_TOLERANCE_PU)
        flows.flags[row] |= UNDERVOLTAGE * (below > VOLTAGE_TOLERANCE_PU)
    totals[VM_MIN], totals[VM_MAX] = np.inf, -np.inf
    for phase in range(3):
        totals[VM_MIN] = smaller(totals[VM_MIN], totals[VM_MIN_PHASE + phase])
        totals[VM_MAX] = larger(totals[VM_MAX], totals[VM_MAX_PHASE + phase])


@inlined_kernel
def _flow(currents: Currents, states: States, row: int) -> tuple[Pack, Pack, Pack]:
    """A row's current as its real and imaginary part, and its active power, in pu."""
    v_re, v_im = packs(states.v_re, _WIDTH, 0), packs(states.v_im, _WIDTH, 0)
    a, b = currents.across[row, 0], currents.across[row, 1]
    re = im = 0.0 * v_re[a]
    for k in range(currents.start[row], currents.start[row + 1]):
        y, j = currents.y[k], currents.conductor[k]
        re, im = re + y.real * v_re[j] - y.imag * v_im[j], im + y.real * v_im[j] + y.imag * v_re[j]
    return re, im, (v_re[a] - v_re[b]) * re + (v_im[a] - v_im[b]) * im


@inner_kernel
def _store_branch_flows(limits: Limits, states: States, rows: Ints, flows: Flows) -> None:
    """Loadings, losses and return currents."""
    v_re, v_im = packs(states.v_re, _WIDTH, 0), packs(states.v_im, _WIDTH, 0)
    totals, count, open_neutral = packs(states.scratch, _WIDTH, SPARE), len(limits.column), -1
    for k in range(count):  # DEMAND_CHANGE and OTHER_CHANGE hold the return current meanwhile
        re, im, power = _flow(limits.flows, states, k)
        totals[LOSS] += limits.per_phase * power
        rated = (re * re + im * im) * limits.per_rating[k] ** 2
        if not limits.rates_current[k]:
            near = limits.flows.across[k, 0]
            rated *= v_re[near] * v_re[near] + v_im[near] * v_im[near]
        is_first = k == 0 or limits.column[k - 1] != limits.column[k]
        totals[_OTHER] = rated if is_first else larger(totals[_OTHER], rated)
        if k + 1 == count or limits.column[k + 1] != limits.column[k]:
            loading = math.sqrt(totals[_OTHER])
            totals[LOADING_MAX], totals[_VALUE] = larger(totals[LOADING_MAX], loading), 100.0 * loading
            _write(states, rows, flows.loading_percent[limits.column[k]])
        if limits.neutral[k] >= 0:
            if open_neutral != limits.neutral[k]:
                _close_neutral(limits, states, rows, flows, open_neutral)
            totals[DEMAND_CHANGE], totals[OTHER_CHANGE] = (
                totals[DEMAND_CHANGE] + re,
                totals[OTHER_CHANGE] + im,
            )
            open_neutral = limits.neutral[k]
    _close_neutral(limits, states, rows, flows, open_neutral)


@inner_kernel
def _close_neutral(limits: Limits, states: States, rows: Ints, flows: Flows, neutral: int) -> None:
    """Write the return current that has been added up, and clear the sum."""
    if neutral >= 0:
        totals = packs(states.scratch, _WIDTH, SPARE)
        re, im = totals[DEMAND_CHANGE], totals[OTHER_CHANGE]
        totals[_VALUE] = math.sqrt(re * re + im * im) * limits.neutral_base_a[neutral]
        totals[NEUTRAL_MAX_A] = larger(totals[NEUTRAL_MAX_A], totals[_VALUE])
        totals[DEMAND_CHANGE] = totals[OTHER_CHANGE] = 0.0
        _write(states, rows, flows.neutral_a[neutral])


@inner_kernel
def _store_unbalance(laws: Laws | None, limits: Limits, states: States, rows: Ints, flows: Flows) -> None:
    """Negative over positive sequence at each node with three phases, as `limits.find_excess` has it."""
    if laws is None:
        return
    v_re, v_im = packs(states.v_re, _WIDTH, 0), packs(states.v_im, _WIDTH, 0)
    totals, sine = packs(states.scratch, _WIDTH, SPARE), math.sqrt(0.75)
    totals[_OTHER] = 0.0
    for k in range(len(limits.unbalance_max)):
        a, b, c = limits.three_phases[k, 0], limits.three_phases[k, 1], limits.three_phases[k, 2]
        e, f = v_re[a] - 0.5 * (v_re[b] + v_re[c]), v_im[a] - 0.5 * (v_im[b] + v_im[c])
        g, h = sine * (v_im[c] - v_im[b]), sine * (v_re[b] - v_re[c])
        one, other = (e + g) * (e + g) + (f + h) * (f + h), (e - g) * (e - g) + (f - h) * (f - h)
        ratio = math.sqrt(smaller(one, other) / larger(one, other))
        totals[UNBALANCE_MAX], totals[_VALUE] = larger(totals[UNBALANCE_MAX], ratio), 100.0 * ratio
        totals[_OTHER] = larger(totals[_OTHER], ratio - limits.unbalance_max[k])
        _write(states, rows, flows.unbalance_percent[k])
    for lane, row in enumerate(rows):
        flows.flags[row] |= UNBALANCE * (states.scratch[SPARE + _OTHER, lane] > UNBALANCE_TOLERANCE)


@inner_kernel
def _store_laws(
    laws: Laws | None,
    network: Network,
    limits: Limits,
    states: States,
    sweep: Sweep,
    rows: Ints,
    flows: Flows,
) -> None:
    """What the plants give and the loads draw at the solved voltages. `states.p` gets the true powers."""
    if laws is None:
        return
    totals, scratch = packs(states.scratch, _WIDTH, SPARE), states.scratch[SPARE:]
    for plant in range(len(laws.plant)):
        totals[_VALUE], totals[_OTHER] = aim_of(laws, network.feeds, states, _WIDTH, plant)
        give(network.feeds, states, _WIDTH, plant, totals[_VALUE], totals[_OTHER])
        for lane, row in enumerate(rows):
            flows.plant_pu[row, laws.plant[plant]] = complex(scratch[_VALUE, lane], scratch[_OTHER, lane])
    p = packs(states.p, _WIDTH, 0)
    for t in sweep.terminals[: sweep.sizes[0]]:
        if laws.has_law[t]:
            e, f = across(network.feeds, states, _WIDTH, t)
            m = math.sqrt(e * e + f * f) * laws.law[t, PER_RATED]
            change = p[t] * (law_factors(laws, t, m, m)[0] - 1.0)
            p[t] += change
            if laws.is_load[t]:
                totals[DEMAND_CHANGE] -= limits.per_phase * change
            else:
                totals[OTHER_CHANGE] += limits.per_phase * change


@inner_kernel
def _store_exchange(
    network: Network, limits: Limits, states: States, sweep: Sweep, rows: Ints, flows: Flows
) -> None:
    """What each slack supplies: the power into the elements at its node, less what devices there give."""
    totals, p = packs(states.scratch, _WIDTH, SPARE), packs(states.p, _WIDTH, 0)
    for slack in range(len(flows.slack_pu)):
        totals[_VALUE] = 0.0 * packs(states.v_re, _WIDTH, 0)[0]
        for k in range(len(limits.slack)):
            if limits.slack[k] == slack:
                totals[_VALUE] += limits.per_phase * _flow(limits.exchange, states, k)[2]
        for t in sweep.terminals[: sweep.sizes[0]]:
            if limits.slack_of_conductor[network.feeds.ends[t, 0]] == slack:
                totals[_VALUE] -= limits.per_phase * p[t]
        _write(states, rows, flows.slack_pu[slack])


@kernel
def store_phasors(states: States, rows: Ints, v_pu: Complexes) -> None:
    """Write the complex voltages as [interval, conductor]."""
    for lane, row in enumerate(rows):
        for i in range(v_pu.shape[1]):
            v_pu[row, i] = complex(states.v_re[i, lane], states.v_im[i, lane])
