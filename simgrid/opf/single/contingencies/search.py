"""A quick search for the outages that one dispatch can survive together, and for those of them that bind.

It works on the generators' settings alone. Each round solves the outages' power flows, linearises the limits
that are exceeded or nearly so, and takes the step of a quadratic programme in which a limit may be exceeded
at a price. An outage whose limits the step can't meet is *in doubt*. Its price falls as its excess grows,
which minimises roughly the number of such outages (Candès, Wakin and Boyd's reweighted 1-norm), and it gets
a slack voltage of its own. Later rounds give up those still in doubt, and lower the cost.

The answer is approximate, and only starts the exact problem.
"""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from simgrid._arrays import Bools, Floats, Ints
from simgrid.grid.model import Cost
from simgrid.grid.topology import Supply
from simgrid.opf.model.generators import reactive_range_mvar
from simgrid.opf.single.contingencies.screening import Case, Screening
from simgrid.opf.single.security import Dispatch
from simgrid.optimize.elastic_qp import solve_elastic_qp

# Excesses are in the units of `Screening`: about shares of a rating.
_NEAR = 0.02  # a limit with less room than this becomes a cut
_IDLE_ROUNDS = 4  # after which a cut that has had more room is dropped
_MET = 1e-5  # an excess below this counts as none
_BINDS = 1e-3  # room below which an outage is posed from the start
_SLIGHT = 0.02  # the excess at which the price of an outage in doubt has halved
_INTACT_PRICE = 100.0  # that of an outage not in doubt is one
_VOLTAGE_UNIT_PU = 0.01  # of a step; it changes the flows about as much as one typical power
# By round, the curvature that keeps a step short, and later the weight of the cost at a mean marginal cost
# of one. Steps get shorter, and the linear model more exact. Chosen on PGLib's cases 118, 300 and 1354.
_CURVATURES = np.geomspace(0.02, 0.1, 7)
_SETTLING_CURVATURES = np.geomspace(0.02, 0.5, 14)
_GIVE_UP_ABOVE = np.geomspace(0.1, _MET, 14)  # the excess, in the settling rounds
_PER_REACTIVE = 0.1  # in a step's squared length, the weight of the reactive power that it moves
_COST_WEIGHTS, _COST_CURVATURE = np.geomspace(0.02, 0.003, 7), 3e-3
_SCREEN_ALL_EVERY = 3  # rounds; the others look only at outages that have been among the worst for a limit

_log = logging.getLogger(__package__)


class Found(NamedTuple):
    """Where the search ended. Outages are numbered as they were given."""

    dispatch: Dispatch
    given_up: list[int]
    binding: list[int]  # or nearly so
    cases: list[Case]


def search(
    screening: Screening,
    dispatch: Dispatch,
    states: Sequence[Supply],
    hopeless: Callable[[list[int]], list[int]],
) -> Found:
    """From a dispatch that suits the intact grid, look for a cheap one that survives most of these states.

    `hopeless` picks, from the numbers of some states, those that no dispatch survives.
    """
    work = _Search(screening, dispatch, states)
    for number, curvature in enumerate(_CURVATURES):
        work.screen(number % _SCREEN_ALL_EVERY == 0)
        work.step(curvature)
        if number in (0, _SCREEN_ALL_EVERY):
            work.give_up(hopeless(work.in_doubt()))
    for number, (excess, curvature) in enumerate(zip(_GIVE_UP_ABOVE, _SETTLING_CURVATURES, strict=True)):
        work.give_up(work.in_doubt(excess))
        is_full = number % 2 == 1
        if work.screen(is_full) <= 10 * _MET and is_full and work.is_decided():
            break
        work.step(curvature)
    work.give_up(work.in_doubt())
    for number, weight in enumerate(_COST_WEIGHTS):
        work.screen(number % _SCREEN_ALL_EVERY == 2)
        work.step(_COST_CURVATURE, weight)
    return work.found()


class _Search:
    """The state of the search. Case 0 is the intact grid, and a *cut* is one limit of one case."""

    def __init__(self, screening: Screening, dispatch: Dispatch, states: Sequence[Supply]) -> None:
        self._screening, self._dispatch, network = screening, dispatch, screening.network
        self._cases = [Case(state) for state in (network.fed, *states)]
        self._unmet = np.zeros(len(self._cases))  # by the last step, per case
        self._watched = np.zeros(len(self._cases), bool)
        self._is_given_up = np.zeros(len(self._cases), bool)
        self._has_own_slack = np.zeros(len(self._cases), bool)
        self._cuts = np.zeros((0, 2), np.int64)
        self._recent: list[Ints] = []  # for the last few steps, the cuts that were near after it
        self._binding = np.zeros(0, np.int64)  # the cases of the cuts that the last step ended on
        self._sharing = np.zeros(0, np.int64)  # per limit, the cases not in doubt that exceed it
        units, nodes = network.grid.generators, screening.regulated
        self._unit = np.concatenate([np.ones(2 * len(units)), np.full(len(nodes), _VOLTAGE_UNIT_PU)])
        low_q, high_q = reactive_range_mvar(units)
        self._low, self._high = (
            np.concatenate([p_mw / network.unit_mw, q_mvar / network.unit_mw, vm_pu[nodes]])
            for p_mw, q_mvar, vm_pu in (
                (units.p_min_mw, low_q, network.vm_min_pu),
                (units.p_max_mw, high_q, network.vm_max_pu),
            )
        )
        on = network.fed.generator
        acts = on & ~network.is_slack[units.node], on & ~np.isin(units.node, nodes), np.ones(len(nodes), bool)
        self._free = np.flatnonzero(np.concatenate(acts) & (self._low < self._high))
        self._slack_voltages = 2 * len(units) + np.flatnonzero(network.is_slack[nodes])
        # A step's length counts the reactive power that it moves too, which is much between close generators.
        self._reactive = screening.intact_slopes(dispatch, nodes, reactive=True)

    def screen(self, everything: bool) -> float:
        """Add cuts: for each limit the worst cases not in doubt, and the worst limits of those in doubt.

        Returns the largest excess of a case that isn't in doubt.
        """
        in_doubt = self._unmet > _MET
        looked = np.flatnonzero((self._watched | everything) & ~self._is_given_up)
        excess, solved = self._screening.excess(self._dispatch, [self._cases[k] for k in looked], -_NEAR)
        self._unmet[looked[~solved & (looked > 0)]] = np.inf
        entries = excess.tocoo()
        by_size = np.argsort(-entries.data, kind="stable")
        case, limit, beyond = looked[entries.row[by_size]], entries.col[by_size], entries.data[by_size]
        is_violated = beyond > _NEAR + _MET
        trusted, doubted = np.flatnonzero(~in_doubt[case]), np.flatnonzero(in_doubt[case] & is_violated)
        failing = trusted[is_violated[trusted]]
        picked = [
            trusted[first_of_each(limit[trusted], 1)],
            failing[first_of_each(limit[failing], 2)],
            doubted[first_of_each(case[doubted], 3)],
        ]
        new = np.column_stack([case, limit])[
            np.concatenate([*picked, np.flatnonzero(is_violated & (case == 0))])
        ]
        cuts = np.unique(np.vstack([*self._recent, new]), axis=0)
        self._cuts = cuts[np.isin(cuts[:, 0], looked[solved])]
        self._watched[case[trusted[first_of_each(limit[trusted], 3)]]] = True
        self._watched[self._cuts[:, 0]] = self._watched[looked[~solved]] = self._watched[0] = True
        self._unmet[np.setdiff1d(looked[solved], self._cuts[:, 0])] = 0.0
        self._sharing = np.bincount(limit[is_violated & ~in_doubt[case]], minlength=excess.shape[1])
        worst = beyond[trusted].max(initial=_NEAR) - _NEAR
        _log.debug(
            "%d outages screened, %d in doubt; the others exceed a limit by %.1e; %d cuts",
            len(looked), in_doubt.sum(), worst, len(self._cuts),
        )  # fmt: skip
        return float(worst)

    def step(self, step_curvature: float, cost_weight: float = 0.0) -> None:
        """Linearise the cuts, solve the quadratic programme, and move the dispatch.

        A step that also lowers the cost puts no case in doubt: those that are left can be secured.
        """
        free, unit, controls = self._free, self._unit[self._free], self._controls()
        values, slopes = self._linearised()
        case = self._cuts[:, 0]
        # After the free controls come the changes in the slack voltages of the cases that have their own.
        own = np.unique(case[self._has_own_slack[case]])
        by_slack, reactive_by_slack = (
            _VOLTAGE_UNIT_PU * part[:, self._slack_voltages].sum(axis=1) for part in (slopes, self._reactive)
        )
        rows = np.hstack([slopes[:, free] * unit, (case[:, None] == own) * by_slack[:, None]])
        reactive = self._reactive[:, free] * unit
        moved = linalg.block_diag(
            reactive.T @ reactive, reactive_by_slack @ reactive_by_slack * np.eye(len(own))
        )
        gradient, curvature = (
            np.zeros(rows.shape[1]),
            step_curvature * (np.eye(rows.shape[1]) + _PER_REACTIVE * moved),
        )
        if cost_weight:
            slope, bend = cost_weight * self._cost()[:, free]
            gradient[: len(free)] = slope * unit
            curvature[np.diag_indices(len(free))] += bend
        price = _SLIGHT / (_SLIGHT + self._unmet[case].clip(max=1.0))
        # One cut speaks for all the cases that exceed its limit, so that a single outage can't oust many.
        price *= np.where(self._unmet[case] > _MET, 1.0, np.sqrt(self._sharing[self._cuts[:, 1]].clip(1)))
        price[case == 0] = _INTACT_PRICE
        low, high = (
            np.concatenate([(side - controls)[free] / unit, np.full(len(own), far)])
            for side, far in ((self._low, -np.inf), (self._high, np.inf))
        )
        step, _ = solve_elastic_qp(gradient, curvature, (low, high), rows, values, price)
        step = self._screening.processes.broadcast(step)  # machines may round differently
        self._note(-(values + rows @ step), may_doubt=not cost_weight)
        for share in (1.0, 0.5, 0.25):  # a step that leaves the intact grid no power flow is shortened
            trial = controls.copy()
            trial[free] += share * step[: len(free)] * unit
            if settled := self._screening.flows(self._with(trial), self._cases[:1])[0]:
                self._dispatch = settled
                for k, rise_pu in zip(own, share * step[len(free) :] * _VOLTAGE_UNIT_PU, strict=True):
                    self._cases[k] = Case(self._cases[k].state, self._cases[k].slack_rise_pu + rise_pu)
                break

    def in_doubt(self, above: float = _MET) -> list[int]:
        """The outages whose limits the last step didn't meet, or that have no power flow."""
        return np.flatnonzero(self._unmet[1:] > above).tolist()

    def is_decided(self) -> bool:
        """Whether every outage in doubt is given up."""
        return bool(self._is_given_up[self._unmet > _MET].all())

    def give_up(self, outages: list[int]) -> None:
        """Look at these no more."""
        self._is_given_up[1:][outages] = True

    def found(self) -> Found:
        """The result, without the intact case."""
        given_up = self.in_doubt()
        binding = np.setdiff1d(self._binding - 1, [-1, *given_up]).tolist()
        return Found(self._dispatch, given_up, binding, self._cases[1:])

    def _note(self, room: Floats, may_doubt: bool) -> None:
        """Take note of the room that the linear model leaves each cut after a step."""
        case = self._cuts[:, 0]
        self._recent = [*self._recent[1 - _IDLE_ROUNDS :], self._cuts[room < _NEAR]]
        self._binding = case[room < _BINDS]
        if may_doubt:
            self._unmet[case] = 0.0
            np.maximum.at(self._unmet, case, -room * (case > 0))
            self._has_own_slack |= (self._unmet > _MET) & self._screening.slack_may_move

    def _linearised(self) -> tuple[Floats, Floats]:
        """Cases with equally many cuts go together, since a batch takes as long as its longest."""
        case = self._cuts[:, 0]
        if not len(case):
            return np.zeros(0), np.zeros((0, len(self._unit)))
        self._cuts = self._cuts[np.lexsort((case, np.bincount(case)[case]))]
        first = np.flatnonzero(np.diff(self._cuts[:, 0], prepend=-1))
        cases = [self._cases[k] for k in self._cuts[first, 0]]
        values, slopes = self._screening.linearised(
            self._dispatch, cases, np.split(self._cuts[:, 1], first[1:])
        )
        self._cuts = self._cuts[is_found := np.isfinite(values)]
        return values[is_found], slopes[is_found]

    def _controls(self) -> Floats:
        return np.concatenate(
            [self._dispatch.p, self._dispatch.q, self._dispatch.x[self._screening.regulated, 1]]
        )

    def _with(self, controls: Floats) -> Dispatch:
        count, x = len(self._dispatch.p), self._dispatch.x.copy()
        x[self._screening.regulated, 1] = controls[2 * count :]
        return Dispatch(controls[:count].copy(), controls[count : 2 * count].copy(), x)

    def _cost(self) -> Floats:
        """[(slope, curvature), control] of the cost of active power, in units of the mean marginal cost."""
        network = self._screening.network
        units, count = network.grid.generators, len(self._dispatch.p)
        around_mw = (self._dispatch.p[:, None] + [-0.1, 0.0, 0.1]) * network.unit_mw  # wide enough for a kink
        below, at, above = (
            np.transpose([*map(_value, network.grid.p_costs, around_mw)]) * network.fed.generator
        )
        terms = np.zeros((2, len(self._unit)))
        terms[:, :count] = (above - below) / 0.2, ((above - 2 * at + below) / 0.1**2).clip(0)
        mean = abs(terms[0]).sum() / max(np.count_nonzero(terms[0]), 1)
        # The slacks' power is no control: it follows the others.
        nodes = np.flatnonzero(network.is_slack)
        slopes = self._screening.intact_slopes(self._dispatch, nodes, reactive=False)
        there: Bools = (units.node == nodes[:, None]) & network.fed.generator
        terms[0] += (there @ terms[0, :count] / there.sum(axis=1)) @ slopes
        return terms / (mean or 1.0)


def _value(cost: Cost, output_mw: Floats) -> Floats:
    """The cost per hour. A piecewise one goes on along its end segments."""
    if len(cost.points) < 2:
        return np.asarray(np.polyval(cost.coefficients[::-1], output_mw), float)
    x, y = np.transpose(cost.points)
    k = (np.searchsorted(x, output_mw) - 1).clip(0, len(x) - 2)
    return y[k] + (output_mw - x[k]) * (np.diff(y) / np.diff(x).clip(1e-12))[k]


def first_of_each(keys: Ints, count: int) -> Ints:
    """The positions of the first `count` occurrences of every key."""
    order = np.argsort(keys, kind="stable")
    return order[np.arange(len(keys)) - np.searchsorted(keys[order], keys[order]) < count]
