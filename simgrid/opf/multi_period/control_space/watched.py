"""The limits that enter a plan's next step, and what exceeding each of them costs.

A pair of period and limit is known by its key, period · (number of limits) + limit.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.opf.multi_period.control_space.levers import Levers
from simgrid.opf.multi_period.response import Response, States

# What it costs to exceed a limit by what a unit of the most effective lever mends, in dearest prices.
# Each lies far above the next, and the last above an EV's shortfall even at a twentieth of that effect.
HOLDING, MEETABLE, BEYOND_CONTROL = 1e8, 1e6, 3e3

_PARALLEL = 0.98  # the cosine between two gradients above which the worse limit stands for both
_NEAR, _LEAST_MULTIPLIER = 0.05, 0.2  # a rating this near is taken to be worth that much, in dearest prices
_PICKS = 24  # limits that a period takes on in one step
_MOST_ENTRIES = 4_000_000  # of the gradients of violated limits that are taken in one step


class Rows(NamedTuple):
    """Linear limits gradient·ports[period] ≤ bound, each exceeded at its price. They are sorted by period."""

    key: Ints
    period: Ints
    gradient: Floats  # [row, port], scaled so that the largest entry is ±1
    bound: Floats
    price: Floats
    scale: Floats  # the limit's excess per unit of the row

    @staticmethod
    @cache
    def none(ports: int) -> "Rows":
        """No rows, on so many ports."""
        keys, floats = np.zeros(0, np.int64), np.zeros(0)
        return Rows(keys, keys, np.zeros((0, ports)), floats, floats, floats)

    def take(self, picked: np.ndarray) -> "Rows":
        """Some of the rows."""
        return Rows._make(part[picked] for part in self)


class Watched:
    """The working set of one plan. It starts from `keys`, and only grows."""

    def __init__(self, response: Response, levers: Levers, keys: Ints, min_effect: float) -> None:
        self._response, self._levers, self._min_effect = response, levers, max(min_effect, 1e-6)
        self.keys, self.beyond_control = keys, keys[:0]
        self._priced, self._multiplier = keys[:0], np.zeros(0)

    def candidates(self, states: States, is_elsewhere: Bools | None) -> Ints:
        """The sorted keys of the limits that are watched or violated; of too many, the worst.

        In a period whose state `is_elsewhere` than the step would like, any limit may be in its way.
        """
        excess, is_violated = states.excess.ravel(), states.excess > 0.5 * self._response.tolerance
        if is_elsewhere is not None:
            is_violated[is_elsewhere] = states.excess[is_elsewhere] > -1.0
        violated = is_violated.ravel().nonzero()[0]
        if not len(violated) + len(self.keys):
            return violated
        most = _MOST_ENTRIES // max(self._levers.shape[1], 1)
        if len(violated) > most:
            violated = np.setdiff1d(violated, self.keys)
            violated = violated[np.argsort(-excess[violated])[:most]]
        return np.union1d(self.keys[excess[self.keys] > -np.inf], violated)

    def rows(
        self, key: Ints, gradient: Floats, states: States, ports: Floats, wanted: Floats
    ) -> tuple[Rows, Rows]:
        """Linearise the candidates at the state that `ports` gave, and take on those that `wanted` violates.

        Returns the limits that the levers might meet, and those that no setting of them can.
        """
        period, limit = np.divmod(key, len(self._response.tolerance))
        excess, tolerance = states.excess.ravel()[key], self._response.tolerance[limit]
        at_idle = excess - np.einsum("ij,ij->i", gradient, ports[period])
        is_hopeless = at_idle + self._least(gradient, period) > tolerance
        is_beyond, holds = is_hopeless | _among(key, self.beyond_control), at_idle <= tolerance
        if is_beyond.any():
            # A lever without a real effect doesn't see such a limit. Nor is it asked to meet another that
            # is violated at the same time, since that is most likely the next one along the same feeder.
            k = np.flatnonzero(is_beyond | (~holds & _among(period, period[is_beyond])))
            power = self._response.power_pu(states, period[k], limit[k]) / self._levers.to_pu
            real = gradient[k] * (abs(gradient[k]) * power[:, None] >= self._min_effect)
            real_at_idle = excess[k] - np.einsum("ij,ij->i", real, ports[period[k]])
            is_hopeless[k] = real_at_idle + self._least(real, period[k]) > tolerance[k]
            is_beyond |= is_hopeless
            gradient[k[is_beyond[k]]], at_idle[k[is_beyond[k]]] = (
                real[is_beyond[k]],
                real_at_idle[is_beyond[k]],
            )
            self.give_up(key[is_beyond])

        is_taken = is_beyond | _among(key, self.keys)
        if not is_taken.all():
            expected = at_idle + np.einsum("ij,ij->i", gradient, wanted[period])
            is_taken |= _most_distinct(period, gradient, np.where(is_beyond, 0.0, expected))
        self.keys = key[is_taken]
        scale = abs(gradient).max(axis=1, initial=0.0)
        is_taken &= scale > 0
        scale[scale == 0] = 1.0
        price = np.where(is_beyond, BEYOND_CONTROL, np.where(holds, HOLDING, MEETABLE))
        rows = Rows(key, period, gradient / scale[:, None], -at_idle / scale, price, scale)
        return rows.take(is_taken & ~is_hopeless), rows.take(is_taken & is_hopeless)

    def note(self, rows: Rows, multiplier: Floats) -> None:
        """Keep the multipliers of a step's rows, for the curvature of the next."""
        self._priced, self._multiplier = rows.key, multiplier

    def curvature(
        self, rows: Rows, hopeless: Rows, key: Ints, across: Floats, states: States
    ) -> Floats | None:
        """[period, port]: a bound on the Hessian of the ratings times their multipliers; see `Levers.bends`.

        A rating bounds the modulus of a complex flow, which bends by 1/modulus at right angles to its
        gradient. Without this, reactive power would swing. `across` is that direction for each `key`.
        """
        known = np.append(self._multiplier, 0.0)[np.searchsorted(self._priced, rows.key)]
        last = np.where(_among(rows.key, self._priced), known, 0.0)
        is_near = states.excess.ravel()[rows.key] > -_NEAR
        multiplier = np.append(np.clip(last, _LEAST_MULTIPLIER * is_near, BEYOND_CONTROL), hopeless.price)
        keys, scale = np.append(rows.key, hopeless.key), np.append(rows.scale, hopeless.scale)
        period, limit = np.divmod(keys, len(self._response.tolerance))
        k = np.flatnonzero(self._response.is_rating[limit])
        if not len(k):
            return None
        levers, turned = self._levers, abs(across[np.searchsorted(key, keys[k])])
        reach = np.einsum("ij,ij->i", turned, (levers.highest_ports - levers.lowest_ports)[period[k]])
        weight = multiplier[k] / scale[k] * reach / np.maximum(1 + states.excess.ravel()[keys[k]], 1.0)
        by_port = np.zeros(levers.shape)
        np.add.at(by_port, period[k], weight[:, None] * turned)
        return by_port

    def give_up(self, keys: Ints) -> None:
        """From now on these limits count as beyond control."""
        if len(keys):
            self.beyond_control = np.union1d(self.beyond_control, keys)

    def _least(self, gradient: Floats, period: Ints) -> Floats:
        """Per row, the least gradient·ports that the levers' ratings allow."""
        best = np.where(gradient > 0, self._levers.lowest_ports[period], self._levers.highest_ports[period])
        return np.einsum("ij,ij->i", gradient, best)


def _among(keys: Ints, others: Ints) -> Bools:
    """`np.isin` for sorted `others`, without its overhead."""
    return np.append(others, -1)[np.searchsorted(others, keys)] == keys


def _most_distinct(period: Ints, gradient: Floats, excess: Floats) -> Bools:
    """In each period: the violated limit that is furthest away, then the furthest that points elsewhere, …"""
    length = np.sqrt(np.einsum("ij,ij->i", gradient, gradient)) + 1e-300
    left = np.flatnonzero(excess > 0)
    left = left[np.lexsort((-excess[left] / length[left], period[left]))]
    picked = np.zeros(len(period), bool)
    for _ in range(_PICKS):
        if not len(left):
            break
        leader = left[np.searchsorted(period[left], period[left])]
        picked[leader] = True
        cosine = np.einsum("ij,ij->i", gradient[left], gradient[leader]) / length[left] / length[leader]
        left = left[(cosine < _PARALLEL) & (left != leader)]
    return picked
