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
from simgrid.opf.multi_period.control_space.levers import Levers, Point, new_variables
from simgrid.opf.multi_period.control_space.watched import Rows, Watched
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.response import Response, States
from simgrid.opf.multi_period.stores import StoreSchedule
from simgrid.optimize.staged.program import Couplings, Variables
from simgrid.optimize.staged.solver import solve_qp

_LEAST_LOSS_PRICE = 0.05  # in dearest prices: where losses cost nothing, steps still need some damping
_BINDS = 1e-4  # the multiplier, in dearest prices, from which a limit is watched in the next plan too


class Prices(NamedTuple):
    """Per period, what a unit of power costs for the period's length, counted in `money`."""

    bought: Floats
    sold: Floats
    curtailed: Floats
    dearest: Floats
    money: float  # the cost of a unit for the first period, at the horizon's dearest price

    @classmethod
    def of(cls, horizon: Horizon, unit_mw: float) -> "Prices":
        """Without prices, energy from the slacks costs one per MWh."""
        ones, length = np.ones(len(horizon.hours)), horizon.hours / horizon.hours[0]
        given = horizon.import_per_mwh, horizon.export_per_mwh, horizon.curtailment_per_mwh
        per_mwh = np.array([ones if price is None else price for price in given])
        dearest = float(abs(per_mwh).max()) or 1.0
        bought, sold, curtailed = per_mwh * (length / dearest)
        return cls(bought, sold, curtailed, length, dearest * unit_mw * horizon.hours[0])

    def of_exchange(self, slack: Floats) -> Floats:
        """[period, slack]: the price that applies to these powers into the grid."""
        return np.where(slack > 0, self.bought[:, None], self.sold[:, None])


class Step(NamedTuple):
    """Where a step leads, and what its model expects there."""

    iterations: int
    x_mw: Floats  # the stores' variables
    stores: StoreSchedule
    point: Point
    ports: Floats
    exchange_cost: Floats  # per period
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
        self._levers, self._prices = levers, prices
        keys = watched.candidates(states, (ports != wanted).any(axis=1))
        limits, slacks = len(response.tolerance), response.slack_count
        periods = np.arange(len(ports))
        period = np.concatenate([np.repeat(periods, slacks), keys // limits])
        limit = np.concatenate(
            [np.tile(len(response.catalogue) + np.arange(slacks), len(ports)), keys % limits]
        )
        order = np.argsort(period, kind="stable")
        by_place = np.empty((len(order), len(levers.places)), complex)
        by_place[order] = response.gradients(states, period[order], limit[order], levers.places)
        by_slacks, by_limits = np.split(levers.by_port(by_place), [len(ports) * slacks])

        slack = states.slack_pu / levers.to_pu
        self._slope = by_slacks.reshape(len(ports), slacks, -1) / levers.to_pu
        self._idle = slack - np.einsum("tkp,tp->tk", self._slope, ports)
        price = prices.of_exchange(slack)
        loss_price = np.maximum(price.max(axis=1), _LEAST_LOSS_PRICE * prices.dearest)
        self._kinks = self._price_exchange(price)
        self._port_cost = np.einsum("tk,tkp->tp", self._price, self._slope)

        self._limits = self._kinks.take(np.zeros(0, np.int64))
        lowest = np.minimum(prices.bought, prices.sold)
        self._may_curtail = lowest - 0.5 * abs(lowest) + prices.curtailed < 0  # with room for marginal losses
        self._watched, by_ratings = watched, None
        if len(keys):
            self._limits, hopeless = watched.rows(keys, by_limits, states, ports, wanted)
            np.add.at(self._port_cost, hopeless.period, hopeless.price[:, None] * hopeless.gradient)
            self._may_curtail[watched.keys // limits] = True
            across = levers.by_port(1j * by_place[len(by_slacks) :])
            by_ratings = watched.curvature(self._limits, hopeless, keys, across, states)
        self._bends = levers.bends(loss_price, by_ratings)

    def _price_exchange(self, present: Floats) -> Rows:
        """Give each slack's power one price, and where it can pass zero a row that adds the dearer part.

        Where export earns more than import costs, the cost is concave and keeps its `present` price.
        """
        prices, levers, slope = self._prices, self._levers, self._slope
        middle, half = (
            (levers.highest_ports + levers.lowest_ports) / 2,
            (levers.highest_ports - levers.lowest_ports) / 2,
        )
        centre = self._idle + np.einsum("tkp,tp->tk", slope, middle)
        is_convex = (prices.bought > prices.sold)[:, None]
        self._is_kinked = is_convex & (abs(centre) < np.einsum("tkp,tp->tk", abs(slope), half))
        self._price = np.where(is_convex, prices.of_exchange(centre * ~self._is_kinked), present)
        period, gradient = np.nonzero(self._is_kinked)[0], slope[self._is_kinked]
        premium, unused = (prices.bought - prices.sold)[period], np.full(len(period), -1)
        return Rows(unused, period, gradient, -self._idle[self._is_kinked], premium, np.ones(len(period)))

    def solve(self, point: Point, radius: Floats | None, locked: Ints, tolerance: float) -> Step | None:
        """Step from `point`, by at most `radius[period]` of each range. `locked` variables stay at zero."""
        levers, prices = self._levers, self._prices
        stores = levers.around(point, self._bends, radius, prices.money)
        stores.lower[locked] = stores.upper[locked] = 0.0
        curtails = (levers.available > 0) & (self._may_curtail[:, None] | (point.curtailed > 0))
        plants = levers.curtailment(curtails, point, self._bends, radius)
        plants.cost[:] += prices.curtailed[plants.period]

        rows = Rows._make(map(np.concatenate, zip(self._limits, self._kinks, strict=True)))
        order = np.argsort(rows.period, kind="stable")
        rows, count, balances = rows.take(order), len(order), len(levers.rhs)
        leeway = new_variables(2 * count)  # each row's room, then its excess
        leeway.row[:count, 0] = leeway.row[count:, 0] = balances + np.arange(count)
        leeway.factor[:count, 0], leeway.factor[count:, 0], leeway.cost[count:] = 1.0, -1.0, rows.price
        variables = Variables._make(map(np.concatenate, zip(stores, plants, leeway, strict=True)))
        if self._port_cost.size:
            variables.cost[:] += variables.sign * self._port_cost[variables.period, variables.port]
        couplings = Couplings(np.searchsorted(rows.period, np.arange(levers.shape[0] + 1)), rows.gradient)
        solution = solve_qp(variables, couplings, np.concatenate([levers.rhs, rows.bound]), tolerance)
        if not solution.is_solved:
            return None

        x_mw, curtailed = levers.unit_mw * solution.x[: len(stores.cost)], np.zeros(curtails.shape)
        curtailed[curtails] = solution.x[len(stores.cost) : len(solution.x) - 2 * count]
        curtailed[curtailed < 10 * tolerance] = 0.0
        schedule, is_limit = levers.stores.schedule(x_mw), rows.key >= 0
        after = Point(schedule.p_mw / levers.unit_mw, schedule.q_mvar / levers.unit_mw, curtailed)
        ports = levers.ports(after)
        self._watched.note(self._limits, -solution.y[balances:][is_limit])
        return Step(
            solution.iterations,
            x_mw,
            schedule,
            after,
            ports,
            self._exchange_cost(ports),
            self._damping(point, after),
            self._limits,
            (solution.x[len(solution.x) - count :] * rows.scale)[is_limit],
            rows.key[is_limit & (solution.y[balances:] < -_BINDS)],
        )

    def _exchange_cost(self, ports: Floats) -> Floats:
        slack = self._idle + np.einsum("tkp,tp->tk", self._slope, ports)
        return (np.where(self._is_kinked, self._prices.of_exchange(slack), self._price) * slack).sum(axis=1)

    def _damping(self, before: Point, after: Point) -> Floats:
        p, q, curtailed = (
            bend * (new - old) ** 2 for bend, new, old in zip(self._bends, after, before, strict=True)
        )
        by_stores = np.bincount(self._levers.slots.period, p + q, len(curtailed))
        return 0.5 * (by_stores + curtailed.sum(axis=1))
