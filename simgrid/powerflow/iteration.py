"""The one iteration for all grids without PV nodes: v ← w + Y⁻¹ Aᵀ i(A·v).

w is the no-load voltage, A takes the conductors' voltages to the terminals', and i is each terminal's
current under its law. Each lane is a state of its own. The lane is the innermost axis, so the same code
solves one state, or many in vector registers.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Indices, Ints
from simgrid.kernels.compiling import inlined_kernel, inner_kernel
from simgrid.kernels.lanes import Lanes, Pack, aligned_zeros, if_above, larger, packs, raw, smaller
from simgrid.kernels.references import by_reference
from simgrid.powerflow.laws import law_factors, plant_output
from simgrid.powerflow.network import PQ, Network
from simgrid.powerflow.terminals import PER_RATED, Feeds, Laws

# A law that jumps at the edge of its band may have no solution on either side. From here on, each
# terminal keeps the side that it is on.
_HOLD_SIDES_AFTER = 25
_GAP_PER_STEP = 30.0  # a plant's distance from its curve, over its rating, beside the step in voltage

SET_P, SET_Q, _OUT_P, _OUT_Q, _GAP_P, _GAP_Q, _PLANT_ROWS = range(7)
OUTER, _MOVED, _DAMPING, _CEILING, _LAST_GAP, SPARE = range(6)
_SCRATCH_ROWS = SPARE + 16


@by_reference
class States(NamedTuple):
    """The states under way, as [row, lane] arrays with real and imaginary parts apart, all in pu."""

    p: Floats  # per terminal, at its rated voltage
    q: Floats
    side: Floats  # per terminal: see `law_factors`
    v_re: Floats  # per conductor, and a last row for earth
    v_im: Floats
    x_re: Floats  # first the currents, then what they add to the no-load voltage
    x_im: Floats
    plants: Floats  # _PLANT_ROWS per plant that follows curves
    scratch: Floats


@by_reference
class Sweep(NamedTuple):
    """The part of the LU factors that the terminals with power need: theirs, and all eliminated later."""

    sizes: Ints  # how many terminals and conductors are listed; −1 at first
    is_used: Bools  # per terminal
    was_used: Bools
    is_needed: Bools  # per conductor
    terminals: Indices
    conductors: Indices  # in the order of elimination
    start: Indices  # row r has L from start[2r], U from start[2r + 1], and ends at start[2r + 2]
    column: Indices
    value: Complexes
    pivot: Complexes  # per row, inverted
    no_load: Complexes


def new_states(network: Network, lanes: int) -> States:
    """Room for this many states of a network, and of its other switching states."""
    terminals, conductors = len(network.feeds.ends), len(network.kind) + 1
    sizes = [terminals] * 3 + [conductors] * 4 + [_PLANT_ROWS * len(network.feeds.plant_place), _SCRATCH_ROWS]
    return States._make(aligned_zeros(rows * lanes).reshape(rows, lanes) for rows in sizes)


def new_sweep(network: Network) -> Sweep:
    """Room for the sweep of one switching state."""
    terminals, conductors, entries = len(network.feeds.ends), len(network.kind), len(network.y)
    return Sweep(
        sizes=np.full(2, -1),
        is_used=np.zeros(terminals, bool),
        was_used=np.zeros(terminals, bool),
        is_needed=np.zeros(conductors + 1, bool),
        terminals=np.zeros(terminals, np.uint32),
        conductors=np.zeros(conductors, np.uint32),
        start=np.zeros(2 * conductors + 1, np.uint32),
        column=np.zeros(entries, np.uint32),
        value=np.zeros(entries, complex),
        pivot=np.zeros(conductors, complex),
        no_load=np.zeros(conductors, complex),
    )


@inner_kernel
def take_powers(
    network: Network, injection: Complexes, rows: Ints, states: States, sweep: Sweep, width: Lanes
) -> None:
    """Share these rows of an [interval, place] array among the terminals. Spare lanes repeat the last row."""
    feeds, scratch = network.feeds, states.scratch
    p, q, taken = packs(states.p, width, 0), packs(states.q, width, 0), packs(scratch, width, SPARE)
    places, plant = len(feeds.start) - 1, 0
    sweep.is_used[:] = False
    for place in range(places):
        has_power, last = False, len(rows) - 1
        for lane in range(len(width)):
            s = injection[np.uint64(rows[min(lane, last)]), place] if place < injection.shape[1] else 0j
            scratch[SPARE, lane], scratch[SPARE + 1, lane] = s.real, s.imag
            has_power |= (s.real != 0) | (s.imag != 0)
        if plant < len(feeds.plant_place) and feeds.plant_place[plant] == place:
            own = packs(states.plants, width, plant * _PLANT_ROWS)
            own[SET_P] = own[_OUT_P] = taken[0]
            own[SET_Q] = own[_OUT_Q] = taken[1]
            own[_GAP_P] = own[_GAP_Q] = 0.0
            has_power, plant = True, plant + 1
        if has_power:
            for k in range(feeds.start[place], feeds.start[place + 1]):
                t, factor = feeds.terminal[k], feeds.factor[k]
                if sweep.is_used[t]:
                    p[t], q[t] = p[t] + factor * taken[0], q[t] + factor * taken[1]
                elif factor != 0:
                    p[t], q[t], sweep.is_used[t] = factor * taken[0], factor * taken[1], True
    for lane in range(len(width)):
        row = rows[min(lane, len(rows) - 1)]
        scratch[OUTER, lane] = injection[row, places].real if places < injection.shape[1] else 0.0
    _plan_sweep(network, sweep)


@inner_kernel
def _plan_sweep(network: Network, sweep: Sweep) -> None:
    """List the terminals that have power and the rows that they need, unless those are as before."""
    changed = sweep.sizes[0] < 0
    for t in range(len(sweep.is_used)):
        changed |= sweep.is_used[t] != sweep.was_used[t]
    if not changed:
        return
    pattern = network.pattern
    order, start, diagonal, column = pattern.order, pattern.start, pattern.diagonal, pattern.column
    needed, terminals, rows, entries = sweep.is_needed, 0, 0, 0
    needed[:] = False
    for t in range(len(sweep.is_used)):
        sweep.was_used[t] = sweep.is_used[t]
        if sweep.is_used[t]:
            needed[network.feeds.ends[t, 0]] = needed[network.feeds.ends[t, 1]] = True
            sweep.terminals[terminals], terminals = t, terminals + 1
    for i in order:
        if needed[i] and diagonal[i] + 1 < start[i + 1]:
            needed[column[diagonal[i] + 1]] = True
    for i in order:
        if needed[i] and network.kind[i] == PQ:
            sweep.conductors[rows] = i
            sweep.pivot[rows], sweep.no_load[rows] = network.y_factors[diagonal[i]], network.v_starts[0, i]
            for k in range(start[i], start[i + 1]):
                if k == diagonal[i]:
                    sweep.start[2 * rows + 1] = entries
                elif needed[column[k]] and network.kind[column[k]] == PQ:
                    sweep.column[entries], sweep.value[entries] = column[k], network.y_factors[k]
                    entries += 1
            rows += 1
            sweep.start[2 * rows] = entries
    sweep.sizes[0], sweep.sizes[1] = terminals, rows


@inlined_kernel
def _no_load(network: Network, i: int, outer: Pack) -> tuple[Pack, Pack]:
    """The no-load voltage of a conductor, with the outer grids moved by `outer` pu."""
    w, per_outer = network.v_starts[0, i], network.v_outer[i]
    return w.real + outer * per_outer.real, w.imag + outer * per_outer.imag


@inner_kernel
def iterate(
    network: Network, states: States, sweep: Sweep, width: Lanes, is_warm: bool, step_pu: float, most: int
) -> int:
    """Iterate until the root mean square of the step in voltage is under `step_pu` in every lane.

    It starts from w, or if `is_warm` from the states' voltages. Returns the iterations, or −1 if `most`
    weren't enough; the lanes that didn't settle then have NaN at conductor 0.
    """
    v_re, v_im = packs(states.v_re, width, 0), packs(states.v_im, width, 0)
    x_re, x_im = packs(states.x_re, width, 0), packs(states.x_im, width, 0)
    scratch, conductors = packs(states.scratch, width, 0), sweep.conductors[: sweep.sizes[1]]
    start, column, value, outer = raw(sweep.start), raw(sweep.column), raw(sweep.value), scratch[OUTER]
    is_moved = False
    for lane in range(len(width)):
        is_moved |= states.scratch[OUTER, lane] != 0
    for i in range(len(network.kind)):
        if sweep.is_needed[i] and not (is_warm and network.kind[i] == PQ):
            v_re[i], v_im[i] = _no_load(network, i, outer)
    settled, unsettled, iteration = max(len(conductors), 1) * step_pu**2, 1, 0
    while unsettled and iteration < most:
        scratch[_MOVED] = 0.0
        _follow_curves(network.laws, network.feeds, states, width, iteration, settled / step_pu**2)
        for i in conductors:
            x_re[i] = x_im[i] = 0.0
        _add_currents(network.laws, network.feeds, states, sweep, width, iteration >= _HOLD_SIDES_AFTER)
        for r in range(len(conductors)):  # x ← L⁻¹ x
            if start[2 * r] < start[2 * r + 1]:
                i = conductors[r]
                re, im = x_re[i], x_im[i]
                for k in range(start[2 * r], start[2 * r + 1]):
                    a, j = value[k], column[k]
                    re, im = (
                        re - a.real * x_re[j] + a.imag * x_im[j],
                        im - a.real * x_im[j] - a.imag * x_re[j],
                    )
                x_re[i], x_im[i] = re, im
        moved = scratch[_MOVED]
        for r in range(len(conductors) - 1, -1, -1):  # x ← U⁻¹ x and v ← w + x
            i = conductors[r]
            re, im = x_re[i], x_im[i]
            for k in range(start[2 * r + 1], start[2 * r + 2]):
                a, j = value[k], column[k]
                re, im = re - a.real * x_re[j] + a.imag * x_im[j], im - a.real * x_im[j] - a.imag * x_re[j]
            a, w = sweep.pivot[r], sweep.no_load[r]
            re, im = a.real * re - a.imag * im, a.real * im + a.imag * re
            e, f = w.real + re, w.imag + im
            if is_moved:
                e, f = e + outer * network.v_outer[i].real, f + outer * network.v_outer[i].imag
            moved += (e - v_re[i]) * (e - v_re[i]) + (f - v_im[i]) * (f - v_im[i])
            x_re[i], x_im[i], v_re[i], v_im[i] = re, im, e, f
        scratch[_MOVED], unsettled, iteration = moved, 0, iteration + 1
        for lane in range(len(width)):
            unsettled += not states.scratch[_MOVED, lane] < settled
    _expand(network, states, sweep, width)
    for lane in range(len(width)):
        if not states.scratch[_MOVED, lane] < settled:
            states.v_re[0, lane] = np.nan
    return -1 if unsettled else iteration


@inlined_kernel
def across(feeds: Feeds, states: States, width: Lanes, terminal: int) -> tuple[Pack, Pack]:
    """A terminal's voltage in pu."""
    v_re, v_im = packs(states.v_re, width, 0), packs(states.v_im, width, 0)
    a, b = feeds.ends[terminal, 0], feeds.ends[terminal, 1]
    return v_re[a] - v_re[b], v_im[a] - v_im[b]


@inner_kernel
def _add_currents(
    laws: Laws | None, feeds: Feeds, states: States, sweep: Sweep, width: Lanes, holds_sides: bool
) -> None:
    """x += Aᵀ conj(s / u), with s from each terminal's law at its voltage u."""
    v_re, v_im = packs(states.v_re, width, 0), packs(states.v_im, width, 0)
    x_re, x_im = packs(states.x_re, width, 0), packs(states.x_im, width, 0)
    set_p, set_q, side = packs(states.p, width, 0), packs(states.q, width, 0), packs(states.side, width, 0)
    earth = len(states.v_re) - 1
    for t in sweep.terminals[: sweep.sizes[0]]:
        a, b = feeds.ends[t, 0], feeds.ends[t, 1]
        e, f, p, q = v_re[a], v_im[a], set_p[t], set_q[t]
        if laws is not None and b != earth:
            e, f = e - v_re[b], f - v_im[b]
        square = e * e + f * f
        if laws is not None and laws.has_law[t]:
            m = math.sqrt(square) * laws.law[t, PER_RATED]
            if not holds_sides:
                side[t] = m
            of_p, of_q = law_factors(laws, t, m, side[t])
            p, q = p * of_p, q * of_q
        scale = 1.0 / square
        re, im = (p * e + q * f) * scale, (p * f - q * e) * scale
        x_re[a], x_im[a] = x_re[a] + re, x_im[a] + im
        if laws is not None and b != earth:
            x_re[b], x_im[b] = x_re[b] - re, x_im[b] - im


@inner_kernel
def aim_of(laws: Laws, feeds: Feeds, states: States, width: Lanes, plant: int) -> tuple[Pack, Pack]:
    """What a plant's curves ask for at the mean voltage of its terminals, in pu; 0 without supply."""
    own, place = packs(states.plants, width, plant * _PLANT_ROWS), feeds.plant_place[plant]
    total, count = 0.0 * own[SET_P], 0
    for k in range(feeds.start[place], feeds.start[place + 1]):
        if feeds.factor[k] != 0:
            e, f = across(feeds, states, width, feeds.terminal[k])
            total, count = (
                total + math.sqrt(e * e + f * f) * laws.law[feeds.terminal[k], PER_RATED],
                count + 1,
            )
    if count == 0:
        return total, total
    return plant_output(laws, plant, own[SET_P], own[SET_Q], total * (1 / count))


@inlined_kernel
def give(feeds: Feeds, states: States, width: Lanes, plant: int, p: Pack, q: Pack) -> None:
    """Put a plant's output on its terminals."""
    place = feeds.plant_place[plant]
    for k in range(feeds.start[place], feeds.start[place + 1]):
        packs(states.p, width, 0)[feeds.terminal[k]] = feeds.factor[k] * p
        packs(states.q, width, 0)[feeds.terminal[k]] = feeds.factor[k] * q


@inner_kernel
def _follow_curves(
    laws: Laws | None, feeds: Feeds, states: States, width: Lanes, iteration: int, conductors: float
) -> None:
    """Move each plant's output towards its curves: out ← out + ω·(aim − out).

    Undamped, steep curves on weak grids swing for ever. ω is the secant estimate of 1/(1 + loop gain),
    under a ceiling that drops whenever the gap grows.
    """
    if laws is None:
        return
    if len(laws.plant) == 0:
        return
    scratch = packs(states.scratch, width, 0)
    size = along = change = relative = 0.0 * scratch[OUTER]
    for plant in range(len(laws.plant)):
        own = packs(states.plants, width, plant * _PLANT_ROWS)
        p, q = aim_of(laws, feeds, states, width, plant)
        p, q = p - own[_OUT_P], q - own[_OUT_Q]
        closed_p, closed_q, square = own[_GAP_P] - p, own[_GAP_Q] - q, p * p + q * q
        size, relative = size + square, relative + square * (1 / max(laws.rated_pu[plant], 1e-9) ** 2)
        along += own[_GAP_P] * closed_p + own[_GAP_Q] * closed_q
        change += closed_p * closed_p + closed_q * closed_q
        own[_GAP_P], own[_GAP_Q] = p, q
    if iteration < 2:  # the first gap is against the start, so it says nothing of the loop
        scratch[_DAMPING] = scratch[_CEILING] = 1.0
    else:
        relaxed = smaller(1.5 * scratch[_CEILING], 1.0)
        scratch[_CEILING] = if_above(size, scratch[_LAST_GAP], larger(0.5 * scratch[_DAMPING], 0.01), relaxed)
        secant = if_above(along, 0.0, scratch[_DAMPING] * along / change, 1.0)
        scratch[_DAMPING] = smaller(scratch[_CEILING], secant)
    scratch[_LAST_GAP] = size
    scratch[_MOVED] = relative * (conductors / len(laws.plant) / _GAP_PER_STEP**2)
    for plant in range(len(laws.plant)):
        own = packs(states.plants, width, plant * _PLANT_ROWS)
        own[_OUT_P] += scratch[_DAMPING] * own[_GAP_P]
        own[_OUT_Q] += scratch[_DAMPING] * own[_GAP_Q]
        give(feeds, states, width, plant, own[_OUT_P], own[_OUT_Q])


@inner_kernel
def _expand(network: Network, states: States, sweep: Sweep, width: Lanes) -> None:
    """Find the voltages of the conductors that the iteration left out, by one back substitution."""
    pattern = network.pattern
    order, start, diagonal, column = pattern.order, pattern.start, pattern.diagonal, pattern.column
    v_re, v_im = packs(states.v_re, width, 0), packs(states.v_im, width, 0)
    x_re, x_im = packs(states.x_re, width, 0), packs(states.x_im, width, 0)
    outer = packs(states.scratch, width, 0)[OUTER]
    for rank in range(len(order) - 1, -1, -1):
        i = order[rank]
        if sweep.is_needed[i] and network.kind[i] == PQ:
            continue
        re = im = 0.0 * outer
        if network.kind[i] == PQ:
            for k in range(diagonal[i] + 1, start[i + 1]):
                a, j = network.y_factors[k], column[k]
                re, im = re - a.real * x_re[j] + a.imag * x_im[j], im - a.real * x_im[j] - a.imag * x_re[j]
            a = network.y_factors[diagonal[i]]
            re, im = a.real * re - a.imag * im, a.real * im + a.imag * re
        e, f = _no_load(network, i, outer)
        x_re[i], x_im[i], v_re[i], v_im[i] = re, im, e + re, f + im
