"""Smart charging in which each EV plans on its own (Slager 2019)."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simgrid._arrays import Floats
from simgrid.controllers.charging import device_plans
from simgrid.engine import Controller, EvState, Observation, Setpoints, Setup
from simgrid.errors import InputError
from simgrid.grid.topology import feeders

_OWN_WEIGHT_UNDER_PRICES = 0.05  # small, so that a lone EV takes the cheapest hours


@dataclass
class Sra(Controller):
    """Each EV fills the valleys of a steering signal, counting the plans already made."""

    signal: Annotated[
        Literal["feeder", "household", "price"],
        Field(description="the forecast net load behind the transformer or at the bus, or the import price"),
    ] = "feeder"
    horizon_h: Annotated[float, Field(gt=0, le=24 * 31, description="how far a plan reaches")] = 24.0
    replan_minutes: Annotated[
        float | None, Field(gt=0, description="also plan again this often, with a new forecast")
    ] = None

    remembers = tuple(f"_plans.{name}" for name in device_plans.REMEMBERED)
    _plan = staticmethod(device_plans.plan_charging)

    def start(self, setup: Setup) -> None:
        """Group the nodes that share a signal, and begin without any plan."""
        if self.signal == "price" and not setup.has_prices:
            raise InputError("signal = 'price' needs [prices] import_per_mwh in the scenario")
        step_s, efficiency = setup.time.step_s, self._efficiencies(setup)
        self._horizon = math.ceil(3600 * self.horizon_h / step_s)
        self._settings = device_plans.PlanSettings(
            group_of_node=np.arange(len(setup.grid.nodes))
            if self.signal == "household"
            else feeders(setup.grid),
            efficiency=efficiency,
            step_s=float(step_s),
            own_weight=_OWN_WEIGHT_UNDER_PRICES if self.signal == "price" else 1.0,
            renew_after=math.ceil(60 * self.replan_minutes / step_s)
            if self.replan_minutes
            else self._horizon,
        )
        self._groups = int(self._settings.group_of_node.max()) + 1
        self._plans = device_plans.new_schedules(efficiency.shape[1], self._groups, self._horizon)
        self._p_mw = np.zeros(efficiency.shape[1])

    def _efficiencies(self, setup: Setup) -> Floats:
        """[(charge, discharge), device]."""
        return np.outer(
            [setup.ev_charge_efficiency, setup.ev_discharge_efficiency], np.ones(len(setup.ev_names))
        )

    def control(self, observation: Observation) -> Setpoints | None:
        """Plan the EVs that are due, and return every EV's power for this interval."""
        return self._schedule(observation, observation.evs) if len(self._p_mw) else None

    def _schedule(self, observation: Observation, devices: EvState) -> Setpoints:
        """Plan where that is due, and return the power of all devices as `ev_p_mw`."""
        setpoints, now = Setpoints(ev_p_mw=self._p_mw), observation.interval
        if due := device_plans.follow(self._plans, self._settings, devices, now, self._p_mw):
            signal_mw = self._signal_mw(observation, devices)
            setpoints.iterations, setpoints.fallback = self._plan(
                self._plans, self._settings, devices, due, now, signal_mw, self._p_mw
            )
            setpoints.solves = due
        return setpoints

    def _signal_mw(self, observation: Observation, devices: EvState) -> Floats:
        """[interval, group]. A price is scaled so that its spread weighs as much as all chargers at once."""
        forecast, group_of_node = observation.forecast(self._horizon), self._settings.group_of_node
        price = forecast.import_price_per_mwh if self.signal == "price" else None
        if price is None:
            return forecast.net_load_mw(group_of_node)
        chargers_mw = np.bincount(
            group_of_node[devices.node], devices.max_charge_mw * devices.connected, self._groups
        )
        return np.outer((price - price.min()) / (np.ptp(price) or 1.0), chargers_mw)
