"""The prices that a rolling plan adds to the scenario's: for energy left, for shortfall and for wear."""

import numpy as np

from simgrid._arrays import Bools
from simgrid.engine import Setup
from simgrid.opf.multi_period.horizon import Horizon, typical_price_per_mwh

# What a MWh short of a target costs, in dearest prices of the horizon.
EV_SHORTFALL = 100.0
_BATTERY_SHORTFALL = 10.0
# In dearest prices, on the energy lost in a round trip. It settles ties at a price of zero.
_LEAST_WEAR = 1e-2


def priced(setup: Setup, horizon: Horizon, ends_the_run: bool) -> tuple[Horizon, float]:
    """The horizon with those prices, and its dearest price per MWh."""
    stores, slots, batteries = horizon.stores, horizon.slots, len(setup.batteries)
    given = horizon.import_per_mwh, horizon.export_per_mwh, -horizon.curtailment_per_mwh
    prices = np.array([price for price in given if price is not None])
    is_tariff = len(prices) == len(given)  # then the typical price is a mean of them, and never the dearest
    typical = typical_price_per_mwh(setup.grid, horizon) if batteries or not is_tariff else 0.0
    dearest = float(max(abs(typical), abs(prices).max())) or 1.0
    round_trip = stores.charge_efficiency * stores.discharge_efficiency
    value, target_mwh = np.zeros(len(stores)), stores.target_mwh
    shortfall = np.full(len(stores), dearest * EV_SHORTFALL)
    shortfall[:batteries] = dearest * _BATTERY_SHORTFALL
    if ends_the_run:  # then energy is worth nothing, but the run must not live on what it was given
        table, hours = setup.batteries, setup.time.intervals * setup.time.step_h
        target_mwh = np.append(
            table.initial_mwh * (1 - table.self_discharge_per_h) ** hours, target_mwh[batteries:]
        )
    elif batteries:  # between what a stored MWh would earn and cost, so the end neither fills nor empties
        value[:batteries] = (max(typical, 0.0) * np.sqrt(round_trip) / stores.charge_efficiency)[:batteries]
    stores = stores.changed(value_per_mwh=value, target_mwh=target_mwh, shortfall_per_mwh=shortfall)
    # Just enough wear that wasting energy in a round trip never pays, however low the price.
    per_mwh_lost = _LEAST_WEAR * dearest - prices.min(axis=0, initial=0.0)
    wear = per_mwh_lost[slots.period] * (1 / round_trip - 1)[slots.store]
    return horizon._replace(stores=stores, wear_per_mwh=wear), dearest


def curtailing_pays(horizon: Horizon) -> Bools:
    """Per period, whether the prices alone may call for curtailment."""
    if horizon.export_per_mwh is None or horizon.import_per_mwh is None:
        return np.ones(len(horizon.hours), bool)
    return np.minimum(horizon.export_per_mwh, horizon.import_per_mwh) + horizon.curtailment_per_mwh < 0
