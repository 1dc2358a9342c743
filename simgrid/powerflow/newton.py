"""Newton–Raphson, for PV nodes, reactive limits and states near the limit of what a grid can carry."""

import math
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.kernels.references import by_reference
from simgrid.powerflow.jacobian import (
    Jacobian,
    add_to_block,
    factor_blocks,
    fill_current_form,
    fill_power_form,
    new_jacobian,
    solve_jacobian,
)
from simgrid.powerflow.laws import law_factors, plant_output
from simgrid.powerflow.network import PQ, PV, Network
from simgrid.powerflow.terminals import PER_RATED, Feeds, Laws

FAILED = -1  # in place of an iteration count
_ITERATIONS = 30
_FINAL_STEP = 1e-6  # the error left is about its square
_LARGEST_STEP = 0.7  # in radians and in ln|v|, or in pu
_DIFFERENCE = 1e-7  # laws have corners, so their slopes are taken over this step, in pu or of a rating
_HOLD_SIDES_BELOW = 1e-3  # a step that stays this small, but no smaller, swings across a law's jump

# The rows of `Newton.terminals`: the power in pu, and its derivatives by the terminal's |u|, by the
# plant's voltage, and by the set P and Q.
POWER, _BY_OWN, _BY_PLANT, BY_P, BY_Q = range(5)


@by_reference
class Newton(NamedTuple):
    """Work arrays, which all switching states of a grid can share."""

    jacobian: Jacobian
    terminals: Complexes  # [the rows above, terminal]
    side: Floats  # per terminal: see `law_factors`
    held_q: Floats  # per node: the reactive power of generators that met a limit
    step: Complexes  # the mismatch, then the step


def new_newton(network: Network) -> Newton:
    """Room for Newton–Raphson on a network."""
    count, terminals = len(network.kind), len(network.feeds.ends)
    per_terminal = np.zeros((BY_Q + 1, terminals), complex)
    per_terminal[BY_P], per_terminal[BY_Q] = 1, 1j
    jacobian = new_jacobian(network.pattern)
    return Newton(jacobian, per_terminal, np.zeros(terminals), np.zeros(count), np.zeros(count, complex))


@inner_kernel
def between(v: Complexes, a: int, b: int) -> complex:
    """v[a] − v[b], where b may be earth."""
    return v[a] - v[b] if b < len(v) else v[a]


@inner_kernel
def newton(network: Network, injection: Complexes, v: Complexes, work: Newton) -> int:
    """Damped Newton–Raphson from v. Returns the iterations, or FAILED; a false solution is a failure.

    A generator that passes a reactive limit is held at it.
    """
    jacobian, step = work.jacobian, work.step
    for i in range(len(v)):
        jacobian.kind[i], work.held_q[i] = network.kind[i], 0.0
    total = since_switch = swings = 0
    last, caution, has_corners = np.inf, 1.0, _has_laws(network.laws)
    while since_switch < _ITERATIONS * (1 + 2 * has_corners):
        total, since_switch = total + 1, since_switch + 1
        factor_jacobian(network, injection, v, work, swings > 4)
        solve_jacobian(network.pattern, jacobian.blocks, step)
        largest = 0.0
        for i in range(len(v)):
            size = max(abs(step[i].real), abs(step[i].imag))
            if not size < np.inf:
                return FAILED
            largest = max(largest, size)
        if has_corners:  # full steps can jump to and fro across a steep piece of a curve
            caution = 0.5 * caution if largest > (1 - 0.1 * caution) * last else min(1.0, 1.5 * caution)
            swings, last = swings + (largest < _HOLD_SIDES_BELOW), largest
        damping = 1.0 if largest < _FINAL_STEP else min(caution, _LARGEST_STEP / largest)
        for i in range(len(v)):
            if network.is_balanced:
                turn_rad, growth = damping * step[i].real, 1.0 + damping * step[i].imag
                v[i] *= complex(growth * math.cos(turn_rad), growth * math.sin(turn_rad))
            else:
                v[i] += damping * step[i]
        if largest < _FINAL_STEP:
            if not (network.has_pv and _meet_reactive_limits(network, work)):
                return total if _is_operable(network, v, jacobian) else FAILED
            since_switch, swings, last = 0, 0, np.inf
    return FAILED


@inner_kernel
def _has_laws(laws: Laws | None) -> bool:
    """Whether the network has any."""
    return laws is not None


@inner_kernel
def _meet_reactive_limits(network: Network, work: Newton) -> bool:
    """Turn PV nodes beyond a limit into PQ nodes at it. Returns whether there were any."""
    jacobian, switched = work.jacobian, False
    for i in range(len(network.kind)):
        if jacobian.kind[i] == PV:
            q_pu = jacobian.power[i].imag
            allowed_pu = min(max(q_pu, network.q_range_pu[i, 0]), network.q_range_pu[i, 1])
            if allowed_pu != q_pu:
                jacobian.kind[i], work.held_q[i], switched = PQ, allowed_pu, True
    return switched


@inner_kernel
def _is_operable(network: Network, v: Complexes, jacobian: Jacobian) -> bool:
    """Whether a solution is one that a grid could run at, and not one of the equations' other roots.

    At those, a branch has more than 90° across its impedance, or a node is past the nose of its curve,
    which turns the sign of its pivot's determinant. Series capacitors turn signs too, so a solution may
    have as many such pivots as the flat start has.
    """
    for b in range(len(network.branch_turn)):
        v_from, v_to = v[network.branch_ends[b, 0]], v[network.branch_ends[b, 1]]
        if (v_from * (v_to * network.branch_turn[b]).conjugate()).real <= 0:
            return False
    turned = _turned_pivots(network, jacobian)
    if turned == 0 or not network.is_balanced:
        return turned == 0
    fill_power_form(network.pattern, network.y, network.v_starts[len(network.v_starts) - 1], jacobian)
    factor_blocks(network.pattern, jacobian)
    return turned <= _turned_pivots(network, jacobian)


@inner_kernel
def _turned_pivots(network: Network, jacobian: Jacobian) -> int:
    """How many pivots of the factored Jacobian have no positive determinant."""
    count = 0
    for d in network.pattern.diagonal:
        count += (
            jacobian.blocks[d, 0] * jacobian.blocks[d, 3] <= jacobian.blocks[d, 1] * jacobian.blocks[d, 2]
        )
    return count


@inner_kernel
def factor_jacobian(
    network: Network, injection: Complexes, v: Complexes, work: Newton, holds_sides: bool
) -> None:
    """Take the terminals' powers, the mismatch and the Jacobian at v, and factor it.

    On a balanced grid, `jacobian.power` is left with what the generators at each node have to add.
    """
    feeds, jacobian, power = network.feeds, work.jacobian, work.terminals[POWER]
    power[:] = 0
    for place in range(min(len(injection), len(feeds.start) - 1)):
        for k in range(feeds.start[place], feeds.start[place + 1]):
            power[feeds.terminal[k]] += feeds.factor[k] * injection[place]
    _apply_laws(network.laws, feeds, injection, v, work, holds_sides)
    if network.is_balanced:
        fill_power_form(network.pattern, network.y, v, jacobian)
        for t in range(len(power)):
            jacobian.power[feeds.ends[t, 0]] -= power[t]
        for i in range(len(v)):
            mismatch, kind = complex(0.0, work.held_q[i]) - jacobian.power[i], jacobian.kind[i]
            work.step[i] = complex(mismatch.real if kind <= PV else 0.0, mismatch.imag if kind == PQ else 0.0)
    _add_slopes(network.laws, network, v, work)
    factor_blocks(network.pattern, jacobian)


@inner_kernel
def _plant_voltage(laws: Laws, feeds: Feeds, v: Complexes, place: int) -> tuple[float, int]:
    """The mean voltage of a plant's terminals that have supply, in pu, and how many those are."""
    total, count = 0.0, 0
    for k in range(feeds.start[place], feeds.start[place + 1]):
        if feeds.factor[k] != 0:
            t = feeds.terminal[k]
            u = between(v, feeds.ends[t, 0], feeds.ends[t, 1])
            total, count = total + math.sqrt(u.real**2 + u.imag**2) * laws.law[t, PER_RATED], count + 1
    return total / max(count, 1), count


@kernel
def fill_outputs(laws: Laws, feeds: Feeds, v: Complexes, output: Complexes) -> None:
    """Turn the plants' set powers in `output` into what their curves give at v, in pu."""
    for plant, place in enumerate(feeds.plant_place):
        s, (vm, count) = output[laws.plant[plant]], _plant_voltage(laws, feeds, v, place)
        output[laws.plant[plant]] = complex(*plant_output(laws, plant, s.real, s.imag, vm)) if count else 0j


@inner_kernel
def _apply_laws(
    laws: Laws | None, feeds: Feeds, injection: Complexes, v: Complexes, work: Newton, holds_sides: bool
) -> None:
    """Turn the terminals' set powers into what they give at v, with its derivatives."""
    if laws is None:
        return
    values = work.terminals
    values[_BY_OWN : _BY_PLANT + 1] = 0
    values[BY_P], values[BY_Q] = 1, 1j
    for plant, place in enumerate(feeds.plant_place):
        first, last = feeds.start[place], feeds.start[place + 1]
        s, (vm, count) = (
            injection[place] if place < len(injection) else 0j,
            _plant_voltage(laws, feeds, v, place),
        )
        less = _DIFFERENCE * max(laws.rated_pu[plant], 1e-9)
        given = complex(*plant_output(laws, plant, s.real, s.imag, vm))
        by_p = (given - complex(*plant_output(laws, plant, s.real - less, s.imag, vm))) * (1 / less)
        by_q = (given - complex(*plant_output(laws, plant, s.real, s.imag - less, vm))) * (1 / less)
        by_vm = complex(*plant_output(laws, plant, s.real, s.imag, vm + _DIFFERENCE)) - given
        for k in range(first, last):
            t, factor = feeds.terminal[k], feeds.factor[k]
            values[POWER, t], values[BY_P, t], values[BY_Q, t] = factor * given, by_p, by_q
            values[_BY_PLANT, t] = by_vm * (factor / _DIFFERENCE / max(count, 1))
    for t in range(len(laws.has_law)):
        if laws.has_law[t]:
            per_rated, s = laws.law[t, PER_RATED], values[POWER, t]
            m = abs(between(v, feeds.ends[t, 0], feeds.ends[t, 1])) * per_rated
            if not holds_sides:
                work.side[t] = m
            of_p, of_q = law_factors(laws, t, m, work.side[t])
            more_p, more_q = law_factors(laws, t, m + _DIFFERENCE, work.side[t])
            for row in range(BY_Q + 1):
                values[row, t] = complex(values[row, t].real * of_p, values[row, t].imag * of_q)
            rise = complex(s.real * (more_p - of_p), s.imag * (more_q - of_q))
            values[_BY_OWN, t] = rise * (per_rated / _DIFFERENCE)


@inner_kernel
def _add_slopes(laws: Laws | None, network: Network, v: Complexes, work: Newton) -> None:
    """Add the devices' part of the Jacobian; on an unbalanced grid, also the network's and the mismatch."""
    if laws is None:
        return
    feeds, values, jacobian = network.feeds, work.terminals, work.jacobian
    if network.is_balanced:
        for t in range(len(feeds.ends)):
            i = feeds.ends[t, 0]
            by_log = (values[_BY_OWN, t] + values[_BY_PLANT, t]) * abs(v[i])
            block = jacobian.blocks[network.pattern.diagonal[i]]
            block[1] -= by_log.real * (jacobian.kind[i] <= PV)
            block[3] -= by_log.imag * (jacobian.kind[i] == PQ)
        return
    pattern = network.pattern
    start, column = pattern.start, pattern.column
    _find_changed_rows(network, work)
    fill_current_form(network.pattern, network.y_factors, jacobian)
    for i in range(len(v)):
        work.step[i] = 0
        if jacobian.kind[i] == PQ:
            for k in range(start[i], start[i + 1]):
                work.step[i] -= network.y[k] * v[column[k]]
    for t in range(len(feeds.ends)):
        if values[POWER, t] != 0:
            u = between(v, feeds.ends[t, 0], feeds.ends[t, 1])
            current = (values[POWER, t] / u).conjugate()
            for end in range(2):
                conductor = feeds.ends[t, end]
                if conductor < len(v) and jacobian.kind[conductor] == PQ:
                    work.step[conductor] += (1 - 2 * end) * current
            _couple(network, v, jacobian, t, t, values[_BY_OWN, t], -current / u.conjugate())
    _couple_plants(laws, network, v, work)


@inner_kernel
def _find_changed_rows(network: Network, work: Newton) -> None:
    """Mark the conductors at which a device adds to the Jacobian, and all that are eliminated after them."""
    feeds, pattern, changed = network.feeds, network.pattern, work.jacobian.changed
    changed[:] = False
    for t in range(len(feeds.ends)):
        if work.terminals[POWER, t] != 0:
            changed[feeds.ends[t, 0]] = True
            if feeds.ends[t, 1] < len(changed):
                changed[feeds.ends[t, 1]] = True
    for place in feeds.plant_place:  # a plant's terminals follow each other's voltages
        for k in range(feeds.start[place], feeds.start[place + 1]):
            for conductor in feeds.ends[feeds.terminal[k]]:
                if conductor < len(changed):
                    changed[conductor] = True
    for i in pattern.order:
        if changed[i] and pattern.diagonal[i] + 1 < pattern.start[i + 1]:
            changed[pattern.column[pattern.diagonal[i] + 1]] = True


@inner_kernel
def _couple_plants(laws: Laws, network: Network, v: Complexes, work: Newton) -> None:
    """Add how each terminal of a plant with curves follows the voltage at all of its terminals."""
    feeds, values, jacobian = network.feeds, work.terminals, work.jacobian
    for place in feeds.plant_place:
        for k in range(feeds.start[place], feeds.start[place + 1]):
            for other in range(feeds.start[place], feeds.start[place + 1]):
                t, seen = feeds.terminal[k], feeds.terminal[other]
                if feeds.factor[k] != 0 and feeds.factor[other] != 0:
                    _couple(
                        network, v, jacobian, t, seen, values[_BY_PLANT, t] * laws.law[seen, PER_RATED], 0j
                    )


@inner_kernel
def _couple(
    network: Network, v: Complexes, jacobian: Jacobian, t: int, seen: int, slope: complex, mirror: complex
) -> None:
    """Add how terminal t's current follows the voltage u of terminal `seen`.

    Its power changes by slope·d|u|, and its current by mirror·conj(du) besides.
    """
    ends = network.feeds.ends
    u = between(v, ends[seen, 0], ends[seen, 1])
    by_size = (slope / between(v, ends[t, 0], ends[t, 1])).conjugate() * (1 / abs(u))
    by_re, by_im = by_size * u.real + mirror, by_size * u.imag - 1j * mirror
    for end in range(2):
        for other_end in range(2):
            sign = -1.0 if end == other_end else 1.0
            add_to_block(
                network.pattern, jacobian, ends[t, end], ends[seen, other_end], sign * by_re, sign * by_im
            )
