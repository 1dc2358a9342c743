"""What the power through the slacks costs, and the model of that cost in one step."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.kernels.compiling import kernel
from simgrid.kernels.sums import dot
from simgrid.opf.multi_period.horizon import Horizon

_LEAST_LOSS_PRICE = 0.05  # in dearest prices: where losses cost nothing, steps still need some damping
_LEAST_PASSING = 1e-2  # in units, so that a period without exchange still has a scale for its errors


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
        length, per_mwh = horizon.hours / horizon.hours[0], np.ones((3, len(horizon.hours)))
        for k, price in enumerate(
            (horizon.import_per_mwh, horizon.export_per_mwh, horizon.curtailment_per_mwh)
        ):
            if price is not None:
                per_mwh[k] = price
        dearest = float(abs(per_mwh).max()) or 1.0
        per_mwh *= length / dearest
        return cls(per_mwh[0], per_mwh[1], per_mwh[2], length, dearest * unit_mw * float(horizon.hours[0]))


class Exchange(NamedTuple):
    """Each slack's power into the grid as idle + slope·ports, in units, with its price.

    Where it can pass zero it is *kinked*: it has the price of export, and a row adds what import costs more.
    Where export earns more than import costs, the cost is concave and keeps its present price.
    """

    slope: Floats  # [period, slack, port]
    idle: Floats  # [period, slack], as are the next two
    price: Floats
    is_kinked: Floats  # 1 or 0
    port_cost: Floats  # [period, port]: per unit fed in
    loss_price: Floats  # per period
    may_curtail: Floats  # per period, 1 if the prices alone may call for it, else 0


def exchange_at(
    prices: Prices, slope: Floats, slack: Floats, ports: Floats, lowest: Floats, highest: Floats
) -> Exchange:
    """The model around the slacks' powers at these ports, which can range from `lowest` to `highest`."""
    by_slack, by_period = np.empty((3, *slack.shape)), np.empty((2, len(slack)))
    exchange = Exchange(
        slope, by_slack[0], by_slack[1], by_slack[2], np.zeros(ports.shape), by_period[0], by_period[1]
    )
    _fill(prices, slack, ports, lowest, highest, exchange)
    return exchange


@kernel
def _fill(
    prices: Prices, slack: Floats, ports: Floats, lowest: Floats, highest: Floats, out: Exchange
) -> None:
    """All of an `Exchange` but its slope."""
    for t in range(len(slack)):
        bought, sold, loss_price = prices.bought[t], prices.sold[t], _LEAST_LOSS_PRICE * prices.dearest[t]
        for k in range(slack.shape[1]):
            slope = out.slope[t, k]
            out.idle[t, k] = least = most = slack[t, k] - dot(slope, ports[t])
            for port in range(len(slope)):
                one, other = slope[port] * lowest[t, port], slope[port] * highest[t, port]
                least, most = least + min(one, other), most + max(one, other)
            price = bought if slack[t, k] > 0 else sold
            loss_price = max(loss_price, price)
            if bought > sold:
                price = bought if least >= 0 and most > 0 else sold
            out.price[t, k], out.is_kinked[t, k] = price, bought > sold and least < 0 < most
            for port in range(len(slope)):
                out.port_cost[t, port] += price * slope[port]
        cheaper = min(bought, sold)  # less half of it, as room for marginal losses
        out.loss_price[t], out.may_curtail[t] = (
            loss_price,
            cheaper - abs(cheaper) / 2 + prices.curtailed[t] < 0,
        )


@kernel
def compare(
    prices: Prices, exchange: Exchange, ports: Floats, slack: Floats, errors: Floats
) -> tuple[float, float]:
    """Add to errors[period] how far the model's cost at `ports` is from that of the true powers `slack`.

    Returns the true cost, and the money that passes the slacks at the dearest price.
    """
    total = passing = 0.0
    for t in range(len(slack)):
        bought, sold, cost, expected, passed = prices.bought[t], prices.sold[t], 0.0, 0.0, _LEAST_PASSING
        for k in range(slack.shape[1]):
            power = exchange.idle[t, k] + dot(exchange.slope[t, k], ports[t])
            expected += power * (bought if exchange.is_kinked[t, k] and power > 0 else exchange.price[t, k])
            cost += slack[t, k] * (bought if slack[t, k] > 0 else sold)
            passed += abs(slack[t, k])
        errors[t] += abs(cost - expected)
        total, passing = total + cost, passing + passed * prices.dearest[t]
    return total, passing
