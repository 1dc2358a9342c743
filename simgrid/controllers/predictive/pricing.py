"""The prices that a rolling plan adds to the scenario's: for energy left, for shortfall and for wear."""

import numpy as np

from simgrid._arrays import Bools
from simgrid.engine import Setup
from simgrid.opf.multi_period.horizon import Horizon, typical_price_per_mwh

# What a MWh short of a target costs, in dearest prices of the horizon.
EV_SHORTFALL = 100.0
_BATTERY_SHORTFALL = 10.0
_LEAST_WEAR = (
    1e-2  # in dearest prices, on the energy lost in a round trip; it settles ties at a price of zero
)


def priced(setup: Setup, horizon: Horizon, ends_the_run: bool) -> tuple[Horizon, float]:
    """The horizon with those prices, and its dearest price per MWh."""
    stores, slots = horizon.stores, horizon.slots
    typical = typical_price_per_mwh(setup.grid, horizon)
    prices = [part for part in (horizon.import_per_mwh, horizon.export_per_mwh) if part is not None]
    prices.append(-horizon.curtailment_per_mwh)
    dearest = float(max(abs(typical), np.abs(prices).max())) or 1.0
    is_battery = stores.device < len(setup.batteries)
    round_trip = stores.charge_efficiency * stores.discharge_efficiency
    # Between what a stored MWh would earn and what it would cost, so the end neither fills nor empties.
    value = max(typical, 0.0) * np.sqrt(round_trip) / stores.charge_efficiency
    target_mwh = stores.target_mwh.copy()
    if ends_the_run:  # then energy is worth nothing, but the run must not live on what it was given
        table, hours = setup.batteries, setup.time.intervals * setup.time.step_h
        target_mwh[: len(table)] = table.initial_mwh * (1 - table.self_discharge_per_h) ** hours
    stores = stores.changed(
        value_per_mwh=value * is_battery * (not ends_the_run),
        target_mwh=target_mwh,
        shortfall_per_mwh=dearest * np.where(is_battery, _BATTERY_SHORTFALL, EV_SHORTFALL),
    )
    # Just enough wear that wasting energy in a round trip never pays, however low the price.
    lowest = np.min(prices, axis=0).clip(max=0.0) - _LEAST_WEAR * dearest
    wear = -lowest[slots.period] * (1 / round_trip[slots.store] - 1)
    return horizon._replace(stores=stores, wear_per_mwh=wear), dearest


def curtailing_pays(horizon: Horizon) -> Bools:
    """Per period, whether the prices alone may call for curtailment."""
    if horizon.export_per_mwh is None or horizon.import_per_mwh is None:
        return np.ones(len(horizon.hours), bool)
    return np.minimum(horizon.export_per_mwh, horizon.import_per_mwh) + horizon.curtailment_per_mwh < 0
