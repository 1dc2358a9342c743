"""A quick estimate of each bus's headroom in each interval, which says where the power flow has to look.

Each limit bounds the size of a phasor z: a voltage, a current or a negative sequence. A new current at a
bus moves z along a straight line, z + P·d, and the headroom is where that line meets the bound.
"""

import math

import numpy as np
from scipy import sparse

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.kernels.compiling import kernel
from simgrid.powerflow.limits import THIRD_TURN
from simgrid.powerflow.solver import Solver

_PROBE_MW = 1e-4  # small beside what any bus can take, and large beside the power flow's error
_NOISE_PU = 1e-10  # a phasor that the probe moves by less isn't moved


def allowance(solver: Solver, excess: Floats) -> Floats:
    """The excess that each limit may reach: its tolerance, or that much more where it is violated already."""
    tolerance = solver.catalogue.tolerance
    within = np.maximum((excess + tolerance) / 2, 0.995 * tolerance)
    return np.where(excess > tolerance, excess + 0.995 * tolerance, within)


def estimate_headroom(solver: Solver, injection_pu: Complexes, places: Ints, sign: float) -> Floats:
    """[place, interval]: about how much power, in pu, each place can feed in (sign 1) or draw (sign −1).

    It is NaN where the place has no supply or the interval no power flow.
    """
    v_pu, excess, _ = solver.solve_many(injection_pu)
    headroom_pu = np.full((len(places), len(v_pu)), np.nan)
    solved = np.flatnonzero(~np.isnan(v_pu[:, 0]))
    if not len(solved):
        return headroom_pu
    v_pu, excess, middle, probe_pu = v_pu[solved], excess[solved], len(solved) // 2, _probe_pu(solver)
    probes_pu = np.tile(injection_pu[solved[middle]], (1 + len(places), 1))
    probes_pu[1 + np.arange(len(places)), places] += sign * probe_pu
    probed_pu = solver.solve_many(probes_pu)[0]
    forms, per_excess = _phasors(solver, v_pu)
    moves = np.nan_to_num(forms @ (probed_pu[1:] - probed_pu[0]).T).T
    moves = np.ascontiguousarray(np.where(abs(moves) > _NOISE_PU, moves, 0) / probe_pu)
    z = np.ascontiguousarray(forms @ v_pu.T)
    with np.errstate(invalid="ignore"):  # a limit without a bound has no slack to speak of
        slack = np.nan_to_num((allowance(solver, excess) - excess).T * per_excess, nan=np.inf, posinf=np.inf)

    # The same power is another current at another voltage.
    feeds = solver.network.feeds
    own = np.minimum(feeds.start[places], len(feeds.terminal) - 1)
    at_place = v_pu[:, feeds.ends[feeds.terminal[own], 0]].T
    supplied = (feeds.factor[own] != 0) & (feeds.start[places + 1] > own)
    with np.errstate(divide="ignore", invalid="ignore"):
        turn = np.ascontiguousarray(np.nan_to_num(at_place[:, [middle]] / at_place).conj())
        soonest_pu = np.nan_to_num(abs(slack).min(axis=1) / abs(moves), nan=np.inf, posinf=np.inf)
    found_pu = np.full(turn.shape, np.inf)
    _meet_bounds(z, np.ascontiguousarray(slack), moves, turn, np.argsort(soonest_pu), soonest_pu, found_pu)
    headroom_pu[np.ix_(supplied, solved)] = found_pu[supplied]
    return headroom_pu


def _probe_pu(solver: Solver) -> float:
    """Grids of higher voltage need a larger probe to show above the power flow's error."""
    return _PROBE_MW * max(1.0, np.median(solver.grid.nodes.base_kv) ** 1.5 or 1e3) / solver.grid.base_mva


def _phasors(solver: Solver, v_pu: Complexes) -> tuple[sparse.csr_array, Floats]:
    """[limit, conductor]: z = this · v. And [limit, interval]: the change of |z| per unit of excess."""
    limits, conductors, flows = solver.limits, v_pu.shape[1], solver.limits.flows

    def rows_of(columns: np.ndarray, weights: list[complex]) -> sparse.csr_array:
        start = len(weights) * np.arange(len(columns) + 1)
        values = np.tile(np.array(weights, complex), len(columns))
        return sparse.csr_array((values, columns.ravel(), start), (len(columns), conductors + 1))[:, :-1]

    voltages = rows_of(limits.voltage_ends, [1, -1])
    currents = sparse.csr_array((flows.y, flows.conductor, flows.start), (len(flows.across), conductors))
    one, other = (rows_of(limits.three_phases, [1, a, a.conjugate()]) for a in (THIRD_TURN, 1 / THIRD_TURN))
    turns_forward = (abs(one @ v_pu[0]) > abs(other @ v_pu[0]))[:, None]
    positive = one.multiply(turns_forward) + other.multiply(~turns_forward)
    with np.errstate(divide="ignore"):
        base = np.repeat(1 / limits.per_base[:, None], len(v_pu), 1)
        rating = np.repeat(1 / limits.per_rating[:, None], len(v_pu), 1)
        rating[~limits.rates_current] /= abs(v_pu[:, flows.across[~limits.rates_current, 0]]).T
    forms = sparse.csr_array(sparse.vstack([voltages, voltages, currents, one + other - positive]))
    return forms, np.vstack([base, -base, rating, abs(positive @ v_pu.T)])


@kernel
def _meet_bounds(
    z: Complexes,
    slack: Floats,
    moves: Complexes,
    turn: Complexes,
    order: Ints,
    soonest_pu: Floats,
    headroom_pu: Floats,
) -> None:
    """Lower headroom[place, t] to the least P with |z + P·move·turn| = |z| + slack, over the limits.

    A negative slack is a lower bound. Limits come in the order of `soonest_pu`, the least P that could
    reach them, so that most of them are never looked at.
    """
    for place in range(len(moves)):
        largest_pu = np.inf
        for limit in order[place]:
            if 0.8 * soonest_pu[place, limit] >= largest_pu:  # 0.8 allows for `turn`
                break
            largest_pu = 0.0
            for t in range(z.shape[1]):
                start, d, room = z[limit, t], moves[place, limit] * turn[place, t], slack[limit, t]
                along, speed = start.real * d.real + start.imag * d.imag, d.real**2 + d.imag**2
                gain = room * (room + 2 * math.sqrt(start.real**2 + start.imag**2))  # of |z|²
                root = math.sqrt(along * along + speed * gain)
                reach_pu = gain / (along + (root if room > 0 else -root))
                if 0 <= reach_pu < headroom_pu[place, t]:
                    headroom_pu[place, t] = reach_pu
                largest_pu = max(largest_pu, headroom_pu[place, t])
