"""One step of a plan in control space: the quadratic programme at a solved state, and its solution.

minimise    the cost of the slacks' power, linear in the ports but for the kink between its two prices
          + the costs of curtailment, wear and shortfall, less the value of the energy left
          + ½·D·Δ² for each lever's move Δ, a bound on what the linear losses and ratings miss
          + the price of each watched limit times its excess
subject to  the stores' balances and the levers' ranges.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.opf.multi_period.control_space.columns import new_variables, pose
from simgrid.opf.multi_period.control_space.exchange import Exchange, Prices, exchange_at
from simgrid.opf.multi_period.control_space.levers import Levers
from simgrid.opf.multi_period.control_space.watched import Rows, Watched
from simgrid.opf.multi_period.response import Response, States
from simgrid.optimize.staged.program import Couplings
from simgrid.optimize.staged.solver import Guess, QpSolution, solve_qp

_BINDS = 1e-4  # the multiplier, in dearest prices, from which a limit is watched in the next plan too
_MANY_MORE = 3  # times the last step's couplings and a few: then its solution misleads more than it helps
_WARM_MU = 1e-3  # the barrier weight with which a step starts from the one before; from 1e-4 to 1e-2 will do


class Step(NamedTuple):
    """Where a step leads, and what its model expects there."""

    solution: QpSolution
    row_key: Ints  # of each of its couplings
    by_slot: Floats  # as from `Levers.read`
    point: Floats
    ports: Floats
    exchange: Exchange
    damping: Floats  # per period, the quadratic term of the move
    rows: Rows  # the limits that might be met
    excess: Floats  # of each
    binding: Ints  # their keys, where they bind


class Model:
    """The programme at the solved `states`, which `ports` gave in place of those `wanted`."""

    def __init__(
        self,
        levers: Levers,
        prices: Prices,
        response: Response,
        watched: Watched,
        states: States,
        ports: Floats,
        wanted: Floats,
    ) -> None:
        self._levers, self._prices, self._watched = levers, prices, watched
        keys = watched.candidates(states, None if ports is wanted else (ports != wanted).any(axis=1))
        by_slacks, by_limits = response.derivatives(states, keys, levers.places)
        slope = levers.by_port(by_slacks).reshape(len(ports), response.slack_count, levers.shape[1])
        slack = np.divide(states.slack_pu, levers.to_pu, order="C")
        self._exchange = exchange_at(prices, slope, slack, ports, levers.lowest_ports, levers.highest_ports)
        self._limits, by_ratings = Rows.none(levers.shape[1]), None
        if len(keys):
            by_limits = levers.to_pu * by_limits
            self._limits, hopeless = watched.rows(keys, levers.by_port(by_limits), states, ports, wanted)
            np.add.at(self._exchange.port_cost, hopeless.period, hopeless.price[:, None] * hopeless.gradient)
            self._exchange.may_curtail[watched.keys // len(response.tolerance)] = 1.0
            by_ratings = watched.curvature(
                self._limits, hopeless, keys, levers.by_port(1j * by_limits), states
            )
        self._bends = levers.bends(self._exchange.loss_price, by_ratings)

    def _couplings(self) -> Rows:
        """The limits, and for each kinked slack a row whose excess is its import. Such rows have keys < 0."""
        exchange, prices = self._exchange, self._prices
        kinked = exchange.is_kinked.ravel().nonzero()[0]
        if not len(kinked):
            return self._limits
        period, slack = np.divmod(kinked, exchange.idle.shape[1])
        gradient, premium = exchange.slope[period, slack], (prices.bought - prices.sold)[period]
        kinks = Rows(
            -1 - kinked, period, gradient, -exchange.idle.take(kinked), premium, np.ones(len(period))
        )
        if not len(self._limits.key):
            return kinks
        rows = Rows._make(map(np.concatenate, zip(self._limits, kinks, strict=True)))
        return rows.take(rows.period.argsort(kind="stable"))

    def solve(
        self, point: Floats, radius: Floats | None, locked: Ints, tolerance: float, last: Step | None
    ) -> Step | None:
        """Step from `point`, by at most `radius[period]` of each range. `locked` variables stay at zero.

        `last` is the step that led to the point, if there was one. Returns None if the solver fails.
        """
        levers, prices, exchange, rows = self._levers, self._prices, self._exchange, self._couplings()
        own, count, balances = levers.variable_count, len(rows.key), len(levers.rhs)
        reach = np.full(len(point), np.inf) if radius is None else radius[levers.period] * levers.width
        levers.curtailed(reach)[(exchange.may_curtail == 0)[:, None] & (levers.curtailed(point) <= 0)] = 0.0
        port_cost = exchange.port_cost.copy()
        port_cost[:, levers.plant_port] -= prices.curtailed[:, None]  # each plant has a port of its own
        variables, by_lever = new_variables(own + 2 * count), (point, self._bends, reach)
        pose(levers.layout, own, by_lever, port_cost, 1 / prices.money, balances, rows.price, variables)
        variables.lower[locked] = variables.upper[locked] = 0.0
        couplings = Couplings(rows.period.searchsorted(np.arange(levers.shape[0] + 1)), rows.gradient)
        guess = self._guess(last, rows) if last else None
        solution = solve_qp(
            variables, couplings, np.concatenate([levers.rhs, rows.bound]), tolerance, guess=guess
        )
        if not solution.is_solved:
            return None

        after, by_slot = levers.read(solution.x[:own], 10 * tolerance)
        damping = np.bincount(
            levers.period, 0.5 * self._bends * (after - point) ** 2, levers.shape[0]
        ).astype(float)
        excess, binding = self._limits.scale, self._limits.key
        if len(binding):
            is_limit = rows.key >= 0
            multiplier = -solution.y[balances:][is_limit]
            excess, binding = solution.x[own + count :][is_limit] * excess, binding[multiplier > _BINDS]
            self._watched.note(self._limits, multiplier)
        ports = levers.ports(after)
        return Step(
            solution, rows.key, by_slot, after, ports, exchange, damping, self._limits, excess, binding
        )

    def _guess(self, last: Step, rows: Rows) -> Guess | None:
        """The last step's solution on these couplings. A new one has no multiplier yet."""
        if len(rows.key) > _MANY_MORE * (len(last.row_key) + 8):
            return None
        own, balances = self._levers.variable_count, len(self._levers.rhs)
        known = dict(zip(last.row_key.tolist(), last.solution.y[balances:].tolist(), strict=True))
        y = np.append(last.solution.y[:balances], [known.get(key, 0.0) for key in rows.key.tolist()])
        room = rows.bound - np.einsum("ij,ij->i", rows.gradient, last.ports[rows.period])
        return Guess(np.concatenate([last.solution.x[:own], room, -room * (rows.key < 0)]), y, _WARM_MU)
