"""The levers of a plan: the powers of stores and the curtailment of plants, period by period.

Powers are counted in `unit_mw`, the mean rating of a lever, and the grid sees them summed by *port*: the
active power at each place that has a device, then the reactive power at each place that can give some.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.response import LossCurvature, Response
from simgrid.opf.multi_period.stores import Slots, StoreVariables
from simgrid.optimize.staged.program import Variables

_LEAST_CURVATURE = 1e-4  # per price and range: it settles ties among devices whose losses are nil


class Point(NamedTuple):
    """A setting of all levers, in units. Stores draw, so charging is positive."""

    p: Floats  # per slot
    q: Floats  # per slot
    curtailed: Floats  # [period, plant]


def new_variables(count: int) -> Variables:
    """Variables from 0 up, without cost, that stand in no row and add to no port."""
    cost, curvature, lower, sign = np.zeros((4, count))
    row, period, port = np.full((count, 2), -1), np.full(count, -1), np.zeros(count, np.int64)
    return Variables(
        cost, curvature, lower, np.full(count, np.inf), row, np.zeros((count, 2)), period, port, sign
    )


class _Columns:
    """Takes the stores' variables and balances as a `Formulation` would, and keeps them as `Variables`."""

    def __init__(self, room: int, unit_mw: float, places: Ints, reactive_places: Ints) -> None:
        self.unit_mw, self._places, self._reactive_places = unit_mw, places, reactive_places
        self.variables, self.count, self.rhs = new_variables(room), 0, np.zeros(0)

    def add(self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike | None = None) -> Ints:
        first, self.count = self.count, self.count + np.size(upper)
        self.variables.lower[first : self.count] = np.divide(lower, self.unit_mw)
        self.variables.upper[first : self.count] = np.divide(upper, self.unit_mw)
        return np.arange(first, self.count)

    def add_rows(self, rhs: Floats) -> Ints:
        self.rhs = np.concatenate([self.rhs, rhs / self.unit_mw])
        return np.arange(len(self.rhs) - len(rhs), len(self.rhs))

    def enter(self, rows: Ints, variables: Ints, factor: ArrayLike) -> None:
        entry = 2 * variables + (self.variables.row[variables, 0] >= 0)
        self.variables.row.ravel()[entry], self.variables.factor.ravel()[entry] = rows, factor

    def inject(
        self, variables: Ints, block: Ints | int, node: Ints, active: ArrayLike = 0, reactive: ArrayLike = 0
    ) -> None:
        places, first = (self._places, 0) if active else (self._reactive_places, len(self._places))
        self.variables.period[variables], self.variables.sign[variables] = block, active or reactive
        self.variables.port[variables] = first + np.searchsorted(places, node)

    def charge(self, variables: Ints, cost: ArrayLike) -> None:
        self.variables.cost[variables] += np.multiply(cost, self.unit_mw)


class Levers:
    """The devices of one horizon: their constraints, their ports, and how losses grow with their use."""

    def __init__(self, horizon: Horizon, response: Response, losses: LossCurvature) -> None:
        grid, stores, slots, periods = response.grid, horizon.stores, horizon.slots, len(horizon.hours)
        place, plants = stores.place[slots.store], grid.connections.renewables
        supplied = response.supplied(slots.period, place)
        self.slots = slots = Slots(slots.store, slots.period, *(rating * supplied for rating in slots[2:]))
        available_mw = horizon.available_mw * response.supplied(np.arange(periods)[:, None], plants)
        ratings_mw = np.maximum(slots.max_charge_mw, slots.max_discharge_mw)
        ratings_mw = ratings_mw if ratings_mw.any() else available_mw
        self.unit_mw = unit_mw = float(ratings_mw.sum() / max(np.count_nonzero(ratings_mw), 1)) or 1.0
        self.to_pu, self.available = unit_mw / grid.base_mva, available_mw / unit_mw

        self.places = np.union1d(stores.place, plants)
        reactive_places = np.unique(place[horizon.slots.max_q_mvar > 0])
        self._reactive = np.searchsorted(self.places, reactive_places)
        self.plant_port = np.searchsorted(self.places, plants)
        self.shape = periods, len(self.places) + len(reactive_places)
        columns = _Columns(4 * len(place) + len(stores), unit_mw, self.places, reactive_places)
        self.stores = StoreVariables(
            columns, stores, slots, horizon.hours, horizon.wear_per_mwh, horizon.reserve_mwh
        )
        self.variables = Variables._make(part[: columns.count] for part in columns.variables)
        self.rhs = columns.rhs
        entry = self.variables.period * self.shape[1] + self.variables.port
        self._p_entry, self._q_entry = entry[self.stores.charge], entry[self.stores.q]

        most_q = slots.max_q_mvar / unit_mw
        self.least = Point(-slots.max_discharge_mw / unit_mw, -most_q, 0 * self.available)
        self.most = Point(slots.max_charge_mw / unit_mw, most_q, self.available)
        self.width = Point(self.most.p - self.least.p, 2 * most_q, self.available)
        self.lowest_ports, self.highest_ports = self.ports(self.most), self.ports(self.least)
        self.curvature = self._bound_losses(losses.between(self.places) * self.to_pu)

    def ports(self, point: Point) -> Floats:
        """[period, port]: what the levers feed in."""
        ports = self._drawn(point.p, point.q)
        ports[:, self.plant_port] += point.curtailed
        return -ports

    def _drawn(self, p: Floats, q: Floats) -> Floats:
        size = self.shape[0] * self.shape[1]
        drawn = np.bincount(self._p_entry, p, size).astype(float, copy=False)
        if len(self._q_entry):
            drawn += np.bincount(self._q_entry, q[self.stores.is_reactive], size)
        return drawn.reshape(self.shape)

    def injection_pu(self, idle_pu: Complexes, ports: Floats) -> Complexes:
        """The power flow's input [period, place], from that with all levers at zero."""
        injection_pu, count = idle_pu.copy(), len(self.places)
        injection_pu.real[:, self.places] += self.to_pu * ports[:, :count]
        injection_pu.imag[:, self.places[self._reactive]] += self.to_pu * ports[:, count:]
        return injection_pu

    def by_port(self, gradients: Complexes) -> Floats:
        """[row, port] per unit, from ∂/∂P + j·∂/∂Q per pu at `places`."""
        return self.to_pu * np.concatenate([gradients.real, gradients.imag[:, self._reactive]], axis=1)

    def _bound_losses(self, hessian: Floats) -> Point:
        """Per lever, a curvature D with Δᵀ·H·Δ ≤ Σ D·Δ² among the levers of its kind.

        Dᵢ = Σⱼ Hᵢⱼ·wⱼ / wᵢ for the levers' ranges w. It is exact when all move by one share of their range.
        """
        count, width = len(self.places), self.width
        drawn = self._drawn(width.p, width.q)
        drawn[:, :count] = drawn[:, :count] @ hessian
        by_q = np.zeros(len(width.q))
        if len(self._q_entry):
            drawn[:, count:] = drawn[:, count:] @ hessian[np.ix_(self._reactive, self._reactive)]
            by_q[self.stores.is_reactive] = drawn.ravel()[self._q_entry]
        by_plants = width.curtailed @ hessian[self.plant_port][:, self.plant_port]
        sums = drawn.ravel()[self._p_entry], by_q, by_plants
        return Point._make(
            (total + _LEAST_CURVATURE) / np.maximum(range_, 1e-9)
            for total, range_ in zip(sums, width, strict=True)
        )

    def bends(self, loss_price: Floats, by_port: Floats | None) -> Point:
        """Per lever, the curvature of its cost: the losses' at `loss_price[period]`, and its port's.

        `by_port[period, port]` is Σⱼ Hᵢⱼ·wⱼ of another Hessian, as in `_bound_losses`.
        """
        weight, (p, q, curtailed) = loss_price[self.slots.period], self.curvature
        bends = Point(weight * p, weight * q, loss_price[:, None] * curtailed)
        if by_port is None:
            return bends
        by_q = np.zeros(len(q))
        by_q[self.stores.is_reactive] = by_port.ravel()[self._q_entry]
        sums = by_port.ravel()[self._p_entry], by_q, by_port[:, self.plant_port]
        return Point._make(
            bend + total / np.maximum(width, 1e-9)
            for bend, total, width in zip(bends, sums, self.width, strict=True)
        )

    def around(self, point: Point, bends: Point, radius: Floats | None, money: float) -> Variables:
        """The stores' variables with the cost ½·bend·Δ² on each lever's distance from `point`.

        No lever moves further than `radius[period]` times its range. The stores' own costs count in `money`.
        """
        variables, stores = Variables._make(part.copy() for part in self.variables), self.stores
        variables.cost[:] /= money
        for which, slots, sign, at, bend, width in (
            (stores.charge, slice(None), 1.0, point.p, bends.p, self.width.p),
            (stores.discharge, stores.is_two_way, -1.0, point.p, bends.p, self.width.p),
            (stores.q, stores.is_reactive, 1.0, point.q, bends.q, self.width.q),
        ):
            if len(which):
                centre, variables.curvature[which] = sign * at[slots], bend[slots]
                variables.cost[which] -= bend[slots] * centre
                if radius is not None:
                    _confine(variables, which, centre, (radius[self.slots.period] * width)[slots])
        return variables

    def curtailment(self, picked: Bools, point: Point, bends: Point, radius: Floats | None) -> Variables:
        """The same for the curtailment of the picked [period, plant]."""
        period, plant = np.nonzero(picked)
        variables, centre = new_variables(len(period)), point.curtailed[picked]
        variables.upper[:], variables.sign[:] = self.available[picked], -1.0
        variables.period[:], variables.port[:] = period, self.plant_port[plant]
        variables.curvature[:] = bends.curtailed[picked]
        variables.cost[:] = -variables.curvature * centre
        if radius is not None:
            _confine(variables, np.arange(len(period)), centre, radius[period] * variables.upper)
        return variables


def _confine(variables: Variables, which: Ints, centre: Floats, reach: Floats) -> None:
    lower, upper = variables.lower[which], variables.upper[which]
    variables.lower[which], variables.upper[which] = (
        np.clip(centre + side, lower, upper) for side in (-reach, reach)
    )
