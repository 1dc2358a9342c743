"""How a limit, or a slack's power, follows the injections: one factorisation, and one adjoint solve each.

With the power flow F(v, s) = 0, a function c(v) has dc/ds = −(J⁻ᵀ ∂c/∂v)ᵀ ∂F/∂s. Voltage laws and
inverter curves are part of F, so they are in the loop.
"""

import math

from simgrid._arrays import Complexes, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.powerflow.gauges import Currents, Limits
from simgrid.powerflow.jacobian import solve_adjoint
from simgrid.powerflow.limits import THIRD_TURN, current_of, sequences, squared
from simgrid.powerflow.network import PQ, PV, Network
from simgrid.powerflow.newton import BY_P, BY_Q, between, factor_jacobian
from simgrid.powerflow.single import Workspace

_LET_GO_PU = 1e-9  # a PV node this far from its setpoint has met a reactive limit
_LIVE_PU = 0.3  # a conductor below this is a neutral, whose voltage has no angle to measure against


@inner_kernel
def linearise(network: Network, injection: Complexes, v: Complexes, work: Workspace) -> None:
    """Factor the Jacobian at a solved state, for `differentiate`."""
    kind = work.newton.jacobian.kind
    for i in range(len(v)):
        lets_go = network.kind[i] == PV and abs(abs(v[i]) - abs(network.v_starts[0, i])) > _LET_GO_PU
        kind[i], work.v[i] = PQ if lets_go else network.kind[i], v[i]
    factor_jacobian(network, injection, v, work.newton, False)


@inner_kernel
def differentiate(network: Network, limits: Limits, limit: int, v: Complexes, work: Workspace) -> None:
    """Solve the adjoint system of one limit's excess, for `by_injection`.

    The numbers after the last limit stand for the slacks' active powers.
    """
    gradient, voltages, flows = work.adjoint, len(limits.per_base), len(limits.column)
    gradient[:] = 0  # g such that dc = Re(conj(g)·dv)
    slack = limit - (2 * voltages + flows + len(limits.unbalance_max))
    if limit < 2 * voltages:
        k, sign = limit % voltages, 1.0 if limit < voltages else -1.0
        a, b = limits.voltage_ends[k, 0], limits.voltage_ends[k, 1]
        if not math.isnan(limits.per_base[k]):
            u = between(v, a, b)
            gradient[a] = u * (sign * limits.per_base[k] / math.sqrt(squared(u)))
            if b < len(v):
                gradient[b] = -gradient[a]
    elif limit < 2 * voltages + flows:
        _of_loading(limits, limit - 2 * voltages, v, gradient)
    elif slack < 0:
        _of_unbalance(limits, limit - 2 * voltages - flows, v, gradient)
    else:
        for row in range(len(limits.slack)):
            if limits.slack[row] == slack:
                near = limits.exchange.across[row, 0]
                gradient[near] += limits.per_phase * current_of(limits.exchange, v, row)
                _add_current(limits.exchange, row, limits.per_phase * v[near], gradient)
    _to_injections(network, limits, slack, v, work)


@inner_kernel
def differentiate_across(network: Network, limits: Limits, limit: int, v: Complexes, work: Workspace) -> None:
    """As `differentiate`, for the part of a change in a rating's flow that is at right angles to the flow.

    That is loading × dφ, where φ is the angle between current and voltage. It leaves the loading as it is
    to first order, and adds its square over twice the loading to second order.
    """
    gradient, row = work.adjoint, limit - 2 * len(limits.per_base)
    gradient[:] = 0
    current, near = current_of(limits.flows, v, row), limits.flows.across[row, 0]
    loading = math.sqrt(squared(current)) * limits.per_rating[row]
    if not limits.rates_current[row]:
        loading *= math.sqrt(squared(v[near]))
    if squared(v[near]) > _LIVE_PU**2:
        gradient[near] = -1j * v[near] * (loading / squared(v[near]))
    _add_current(limits.flows, row, 1j * current * (loading / max(squared(current), 1e-300)), gradient)
    _to_injections(network, limits, -1, v, work)


@inner_kernel
def _to_injections(network: Network, limits: Limits, slack: int, v: Complexes, work: Workspace) -> None:
    """Turn `work.adjoint` from a gradient in the voltages into one in the injections.

    `slack` is the number of the slack whose power is being differentiated, or negative.
    """
    gradient = work.adjoint
    if network.is_balanced:  # to (θ, ln|v|), by dv = v·(j·dθ + d ln|v|)
        for i in range(len(v)):
            gradient[i] = 1j * gradient[i].conjugate() * v[i]
    solve_adjoint(network.pattern, work.newton.jacobian.blocks, gradient)
    kind = work.newton.jacobian.kind
    for i in range(len(v)):
        if kind[i] == PV:
            gradient[i] = gradient[i].real
        elif kind[i] != PQ:  # what is fed in at a slack only takes the place of the slack's own power
            own = slack >= 0 and limits.slack_of_conductor[i] == slack
            gradient[i] = -limits.per_phase * own * (1.0 + 0j if network.is_balanced else v[i])


@inner_kernel
def by_injection(network: Network, work: Workspace, place: int) -> complex:
    """∂c/∂P + j·∂c/∂Q of the limit last differentiated, by the power at one place, all in pu."""
    feeds, values, total = network.feeds, work.newton.terminals, 0j
    for k in range(feeds.start[place], feeds.start[place + 1]):
        t, factor = feeds.terminal[k], feeds.factor[k]
        if factor != 0:
            a, b = feeds.ends[t, 0], feeds.ends[t, 1]
            by_power = between(work.adjoint, a, b)
            if network.is_balanced:
                by_power = by_power.conjugate()
            else:  # the adjoint is by current, which is conj(s / u)
                u = between(work.v, a, b)
                by_power *= u.conjugate() * (1 / squared(u))
            total += factor * complex((by_power * values[BY_P, t]).real, (by_power * values[BY_Q, t]).real)
    return total


@inner_kernel
def _add_current(currents: Currents, row: int, weight: complex, gradient: Complexes) -> None:
    """Add the gradient of Re(conj(weight)·I)."""
    for k in range(currents.start[row], currents.start[row + 1]):
        gradient[currents.conductor[k]] += weight * currents.y[k].conjugate()


@inner_kernel
def _of_loading(limits: Limits, row: int, v: Complexes, gradient: Complexes) -> None:
    """Add the gradient of |I| / rating, or of |v|·|I| / rating."""
    current, near = current_of(limits.flows, v, row), limits.flows.across[row, 0]
    loading = math.sqrt(squared(current)) * limits.per_rating[row]
    if not limits.rates_current[row]:
        loading *= math.sqrt(squared(v[near]))
        gradient[near] += v[near] * (loading / max(squared(v[near]), 1e-300))
    _add_current(limits.flows, row, current * (loading / max(squared(current), 1e-300)), gradient)


@inner_kernel
def _of_unbalance(limits: Limits, row: int, v: Complexes, gradient: Complexes) -> None:
    """Add the gradient of the smaller sequence over the larger."""
    larger, smaller = sequences(limits, v, row)
    turn = THIRD_TURN
    if squared(smaller) > squared(larger):
        larger, smaller, turn = smaller, larger, turn.conjugate()
    ratio = math.sqrt(squared(smaller) / max(squared(larger), 1e-300))
    up, down = (
        smaller * (ratio / max(squared(smaller), 1e-300)),
        larger * (ratio / max(squared(larger), 1e-300)),
    )
    for conductor in limits.three_phases[row]:
        gradient[conductor] += up - down
        up, down = up * turn, down * turn.conjugate()


@kernel
def fill_gradients(
    network: Network,
    limits: Limits,
    work: Workspace,
    injection: Complexes,
    v: Complexes,
    pairs: Ints,
    places: Ints,
    gradients: Complexes,
) -> None:
    """Fill [pair, place] for pairs of (row of `injection` and `v`, limit), sorted by row."""
    for pair in range(len(pairs)):
        row = pairs[pair, 0]
        if pair == 0 or row != pairs[pair - 1, 0]:
            linearise(network, injection[row], v[row], work)
        differentiate(network, limits, pairs[pair, 1], v[row], work)
        for k in range(len(places)):
            gradients[pair, k] = by_injection(network, work, places[k])
