"""The levers of a plan: the powers of stores and the curtailment of plants, period by period.

Powers are counted in `unit_mw`, the mean rating of a lever, and the grid sees them summed by *port*: the
active power at each place that has a device, then the reactive power at each place that can give some.

A *point* is a setting of all levers: each slot's active power, then its reactive power if any store has
some, then the curtailment as [period, plant]. All of them draw, so charging is positive.
"""

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.opf.multi_period.control_space import columns
from simgrid.opf.multi_period.control_space.columns import STORE_COLUMNS, Devices, Layout, new_variables
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.response import LossCurvature, Response

_LEAST_CURVATURE = 1e-4  # per price and range: it settles ties among devices whose losses are nil


class Levers:
    """The devices of one horizon: their constraints, their ports, and how losses grow with their use."""

    def __init__(self, horizon: Horizon, response: Response, losses: LossCurvature) -> None:
        self._devices = devices = self._devices_of(horizon, response)
        self.unit_mw, self.to_pu = devices.unit_mw, devices.unit_mw / response.grid.base_mva
        self.shape = len(horizon.hours), len(self.places) + len(self._reactive)
        self.plant_port, self.has_reactive = devices.plant_port, len(self._reactive) > 0
        stores, slots = len(horizon.stores), len(devices.period)
        self.first_curtailed = slots * (1 + self.has_reactive)
        count = self.first_curtailed + devices.available_mw.size
        room = count + 2 * slots + stores + 1
        self.layout = layout = Layout(
            new_variables(room),
            np.empty(room, np.int64),
            np.empty(slots),
            np.empty(slots, np.int64),
            np.empty((3, slots)),
            np.empty(stores),
            np.empty((2, count)),
            np.empty((3, count), np.int64),
        )
        self.variable_count, balances = columns.lay_out(
            devices, len(self.places), self.shape[1], layout, np.empty(stores, np.int64)
        )
        self.rhs, self.least, self.most = layout.rhs[:balances], layout.ranges[0], layout.ranges[1]
        self.period, self._entry = layout.cells[0], layout.cells[1]
        self.width = self.most - self.least
        self.lowest_ports, self.highest_ports = self.ports(self.most), self.ports(self.least)
        self._per_width = 1 / np.maximum(self.width, 1e-9)
        self._curvature = self._bound_losses(losses.between(self.places))

    def _devices_of(self, horizon: Horizon, response: Response) -> Devices:
        """Find the places and ports. A device can do nothing while its place has no supply."""
        stores, slots, plants = horizon.stores, horizon.slots, response.grid.connections.renewables
        by_slot = np.zeros((5, len(slots.store)))
        by_slot[0], by_slot[1], by_slot[2] = slots.max_charge_mw, slots.max_discharge_mw, slots.max_q_mvar
        by_slot[3] = horizon.wear_per_mwh
        if horizon.reserve_mwh is not None:
            by_slot[4] = horizon.reserve_mwh
        available_mw = np.array(horizon.available_mw, float, order="C")
        if not response.supplies_all:
            by_slot[:3] *= response.supplied(slots.period, stores.place[slots.store])
            available_mw *= response.supplied(np.arange(len(horizon.hours))[:, None], plants)
        ratings_mw = np.maximum(by_slot[0], by_slot[1])
        if not (count := np.count_nonzero(ratings_mw)):
            ratings_mw, count = available_mw, np.count_nonzero(available_mw)

        is_used = np.zeros(horizon.injection_mva.shape[1], bool)
        is_used[stores.place] = is_used[plants] = True
        self.places = places = is_used.nonzero()[0]
        self._reactive, links = places[:0], np.zeros((3, len(stores)), np.int64)
        links[0], links[1] = stores.previous, places.searchsorted(stores.place)
        if np.count_nonzero(slots.max_q_mvar):
            self._reactive = np.unique(links[1, slots.store[slots.max_q_mvar > 0]])
            # A store without reactive power has levers of no range, for which any port will do.
            links[2] = len(places) + self._reactive.searchsorted(links[1]) % len(self._reactive)
        return Devices(
            np.array([getattr(stores, name) for name in STORE_COLUMNS], float),
            links,
            by_slot,
            np.array(slots.period, np.int64),
            slots.store.searchsorted(np.arange(len(stores) + 1)),
            np.array(horizon.hours, float),
            available_mw,
            places.searchsorted(plants),
            float(ratings_mw.sum()) / count if count else 1.0,
        )

    def curtailed(self, by_lever: Floats) -> Floats:
        """The part of a point, or of any array over the levers, that is [period, plant]; as a view."""
        return by_lever[self.first_curtailed :].reshape(self.shape[0], len(self.plant_port))

    def without_plants(self, point: Floats) -> Floats:
        """The point with all plants curtailed fully."""
        return np.append(point[: self.first_curtailed], self.most[self.first_curtailed :])

    def ports(self, point: Floats) -> Floats:
        """[period, port]: what the levers feed in."""
        drawn = np.bincount(self._entry, point, self.shape[0] * self.shape[1])
        return np.negative(drawn, dtype=float).reshape(self.shape)

    def injection_pu(self, idle_pu: Complexes, ports: Floats) -> Complexes:
        """The power flow's input [period, place], from that with all levers at zero."""
        injection_pu, count = idle_pu.copy(), len(self.places)
        injection_pu.real[:, self.places] += self.to_pu * ports[:, :count]
        if self.has_reactive:
            injection_pu.imag[:, self.places[self._reactive]] += self.to_pu * ports[:, count:]
        return injection_pu

    def by_port(self, gradients: Complexes) -> Floats:
        """[row, port], from ∂/∂P + j·∂/∂Q at `places`."""
        if not self.has_reactive:
            return gradients.real.copy()
        return np.concatenate([gradients.real, gradients.imag[:, self._reactive]], axis=1)

    def _bound_losses(self, hessian_pu: Floats) -> Floats:
        """Per lever, a curvature D with Δᵀ·H·Δ ≤ Σ D·Δ² among the levers of its kind.

        Dᵢ = Σⱼ Hᵢⱼ·wⱼ / wᵢ for the levers' ranges w. It is exact when all move by one share of their range.
        """
        cell, rows, count = self.layout.cells[2], (2 + self.has_reactive) * self.shape[0], len(self.places)
        sums = np.bincount(cell, self.width, rows * count).reshape(rows, count) @ hessian_pu
        return (self.to_pu * sums.take(cell) + _LEAST_CURVATURE) * self._per_width

    def bends(self, loss_price: Floats, by_port: Floats | None) -> Floats:
        """Per lever, the curvature of its cost: the losses' at `loss_price[period]`, and its port's.

        `by_port[period, port]` is Σⱼ Hᵢⱼ·wⱼ of another Hessian, as in `_bound_losses`.
        """
        bends = loss_price[self.period] * self._curvature
        return bends if by_port is None else bends + by_port.take(self._entry) * self._per_width

    def read(self, x: Floats, noise: float) -> tuple[Floats, Floats]:
        """The point that a solution sets, and [(MW, Mvar, MWh at the end, units burnt), slot]."""
        point, by_slot = np.empty(len(self.width)), np.empty((4, len(self._devices.period)))
        columns.read(self._devices, self.layout, x, noise, point, by_slot)
        return point, by_slot

    def against_the_flow(self, by_slot: Floats, periods: int, everywhere: bool, noise: float) -> Ints:
        """Where a store burns more than `noise` by charging and discharging at once: the smaller variable.

        Only the first `periods` count. If there is any such slot, `everywhere` answers for all of them.
        """
        early, charge = self._devices.period < periods, self.layout.charge
        burns = (early & (by_slot[3] > noise)).nonzero()[0]
        if not len(burns):
            return burns
        if everywhere:
            burns = np.flatnonzero(early & (self.layout.lever[charge + 1] == np.arange(len(charge))))
        return charge[burns] + (by_slot[0, burns] >= 0)
