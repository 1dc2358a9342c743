"""The multi-period OPF as a programme: one block per period, tied by stored energy and ramps."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.model import Grid
from simgrid.opf.model.formulation import Formulation
from simgrid.opf.model.generators import Outputs, add_outputs, add_reactive_power, even_dispatch_mw
from simgrid.opf.model.network import AcNetwork
from simgrid.opf.multi_period.inverters import Inverters, InverterVariables
from simgrid.opf.multi_period.stores import Builder, Slots, Stores, StoreVariables


class Horizon(NamedTuple):
    """All that a plan is made from, besides the grid. Arrays have the period as their first axis."""

    hours: Floats
    injection_mva: Complexes  # [period, place of `grid.connections`]: uncurtailed renewables less demand
    available_mw: Floats  # [period, plant]: how much of that may be curtailed
    scheduled_mw: Floats  # [period, generator]: followed where the grid has no costs
    lost_branches: Bools  # [period, branch]
    lost_generators: Bools
    stores: Stores
    slots: Slots
    ramp_mw_per_h: Floats  # per generator
    earlier_mw: Floats  # per generator, its output before the first period; NaN if there is none
    import_per_mwh: Floats | None  # if given, these two replace the costs of the slacks
    export_per_mwh: Floats | None
    curtailment_per_mwh: Floats
    wear_per_mwh: Floats  # per slot, a cost on discharging
    reserve_mwh: Floats | None = None  # per slot, the least energy at its end, besides the store's minimum
    inverters: Inverters | None = None  # if given, plants' reactive power is chosen, on top of the injection

    @property
    def surplus_mw(self) -> Floats:
        """Per period, the renewables less the demand at its rated power."""
        return self.injection_mva.real[:, :-1].sum(axis=1)


def typical_price_per_mwh(grid: Grid, horizon: Horizon) -> float:
    """The mean of the prices, or else the marginal cost at which the merit order meets the mean demand."""
    if horizon.import_per_mwh is not None and horizon.export_per_mwh is not None:
        return float(np.average(horizon.import_per_mwh + horizon.export_per_mwh, weights=horizon.hours) / 2)
    demand_mw = -np.average(horizon.surplus_mw, weights=horizon.hours)
    units = grid.generators
    low_mw = np.where(units.p_min_mw > -np.inf, units.p_min_mw, np.minimum(units.p_max_mw, -abs(demand_mw)))
    high_mw = np.where(units.p_max_mw < np.inf, units.p_max_mw, np.maximum(low_mw, 0) + abs(demand_mw) + 1)
    steps: list[tuple[float, float]] = []
    for k in np.flatnonzero(units.in_service & (low_mw < high_mw)):
        cost, output = grid.p_costs[k], np.linspace(low_mw[k], high_mw[k], 9)
        per_h = (
            np.interp(output, *np.transpose(cost.points))
            if cost.points
            else np.polyval(cost.coefficients[::-1], output)
        )
        steps += zip(np.diff(per_h) / np.diff(output), np.diff(output), strict=True)
    if not steps:
        return 0.0
    slope, width_mw = np.transpose(sorted(steps))
    return float(np.interp(demand_mw - low_mw[units.in_service].sum(), np.cumsum(width_mw), slope))


def store_variables(builder: Builder, horizon: Horizon, supplied: Bools) -> StoreVariables:
    """Add a horizon's batteries and EVs to a programme. They have power only in the `supplied` slots."""
    slots = Slots(*horizon.slots[:2], *(rating * supplied for rating in horizon.slots[2:]))
    return StoreVariables(
        builder, horizon.stores, slots, horizon.hours, horizon.wear_per_mwh, horizon.reserve_mwh
    )


class HorizonModel:
    """The variables of one horizon on its network.

    Where exporting earns more than importing costs, the exchange's cost is concave. It is then replaced by
    one of its two lines, the export price if `exports[period]`.
    """

    def __init__(self, network: AcNetwork, horizon: Horizon, exports: Bools) -> None:
        self.horizon, grid, hours = horizon, network.grid, horizon.hours[:, None]
        self.formulation = formulation = Formulation(network, horizon.injection_mva)
        self._periods = periods = np.arange(len(hours))[:, None]
        self.p = self._add_active_power(exports)
        formulation.inject(self.p.variables, periods, grid.generators.node[self.p.owner], active=1)
        self.q = add_reactive_power(formulation, grid.q_costs, hours)
        for kind, outputs in (("p", self.p), ("q", self.q)):
            formulation.tag(kind, outputs.variables, np.arange(len(outputs.owner)), periods)
        self._add_ramps()
        self.curtailed = self._add_curtailment()
        self.inverters = None
        if horizon.inverters:
            self.inverters = InverterVariables(
                formulation, horizon.inverters, horizon.available_mw, self.curtailed
            )
        self.stores = self._add_stores()

    def _add_curtailment(self) -> Ints:
        """[period, plant]: from none to all that is available, at the price of curtailment."""
        formulation, horizon, network = self.formulation, self.horizon, self.formulation.network
        plants = network.grid.renewables.node
        curtailed = formulation.add(0.0, horizon.available_mw * network.node_on[:, plants], 0.0)
        formulation.inject(curtailed, self._periods, plants, active=-1)
        formulation.charge(curtailed, (horizon.hours * horizon.curtailment_per_mwh)[:, None])
        formulation.tag("curtailed", curtailed, np.arange(len(plants)), self._periods)
        return curtailed

    def _add_stores(self) -> StoreVariables:
        """Batteries and EVs, which can do nothing while their node has no supply."""
        horizon, slots = self.horizon, self.horizon.slots
        supplied = self.formulation.network.node_on[slots.period, horizon.stores.place[slots.store]]
        stores = store_variables(self.formulation, horizon, supplied)
        stores.label(self.formulation)
        return stores

    def _add_active_power(self, exports: Bools) -> Outputs:
        """Generators within their ranges, or on schedule where the grid has no costs."""
        formulation, horizon, network = self.formulation, self.horizon, self.formulation.network
        units, on, hours = network.grid.generators, network.generator_on, horizon.hours[:, None]
        follows = ~units.is_slack & (not network.grid.p_costs)
        low_mw = np.where(on, np.where(follows, horizon.scheduled_mw, units.p_min_mw), 0.0)
        high_mw = np.where(on, np.where(follows, horizon.scheduled_mw, units.p_max_mw), 0.0)
        surplus_mw = network.grid.connections.by_node(horizon.injection_mva).real * network.node_on
        start_mw = even_dispatch_mw(low_mw, high_mw, -surplus_mw.sum(axis=1))
        costs = network.grid.p_costs
        if horizon.import_per_mwh is None or horizon.export_per_mwh is None:
            return add_outputs(formulation, "p", (low_mw, high_mw), on, costs, hours, start_mw)

        # A slack's output has two pieces, import above zero and export below; one does for a single price.
        others = add_outputs(
            formulation, "p", (low_mw, high_mw), on, costs, hours, start_mw, np.flatnonzero(~units.is_slack)
        )
        slack = np.flatnonzero(units.is_slack)
        kinked = (horizon.export_per_mwh < horizon.import_per_mwh)[:, None]
        ranges = [part[:, slack] for part in (low_mw, high_mw, start_mw)]
        bought = formulation.add(*(np.where(kinked, part.clip(0), part) for part in ranges))
        price = np.where(exports & ~kinked[:, 0], horizon.export_per_mwh, horizon.import_per_mwh)
        formulation.charge(bought, hours * price[:, None])
        formulation.name(
            bought[~kinked[:, 0]], ("p_min", None), "MW", units.name[slack], self._periods[~kinked[:, 0]]
        )
        formulation.name(bought, (None, "p_max"), "MW", units.name[slack], self._periods)
        pieces = [bought]
        if kinked.any():
            pieces.append(
                sold := formulation.add(*(np.where(kinked, part.clip(max=0), 0.0) for part in ranges))
            )
            formulation.charge(sold, hours * horizon.export_per_mwh[:, None])
            formulation.name(sold, ("p_min", None), "MW", units.name[slack], self._periods)
        owner = np.concatenate([others.owner, np.tile(slack, len(pieces))])
        return Outputs(np.hstack([others.variables, *pieces]), owner, len(units))

    def _add_ramps(self) -> None:
        """p(t) − p(t − 1) = a bounded variable, for dispatched units that run in both periods."""
        formulation, horizon, network = self.formulation, self.horizon, self.formulation.network
        units, on = network.grid.generators, network.generator_on
        limited = (horizon.ramp_mw_per_h < np.inf) & (units.is_slack | bool(network.grid.p_costs))
        if not limited.any():
            return
        period, unit = np.nonzero(on & np.vstack([np.isfinite(horizon.earlier_mw), on[:-1]]) & limited)
        hours = (horizon.hours[period] + horizon.hours[np.maximum(period - 1, 0)]) / 2
        change = formulation.add(-horizon.ramp_mw_per_h[unit] * hours, horizon.ramp_mw_per_h[unit] * hours)
        rows = formulation.add_rows(np.where(period == 0, horizon.earlier_mw[unit], 0.0))
        formulation.enter(rows, change, -1.0)
        row_of: Ints = np.full((len(on) + 1, len(units)), -1)
        row_of[period, unit] = rows
        for shift, sign in ((0, 1.0), (1, -1.0)):
            row = row_of[shift : shift + len(on), self.p.owner]
            formulation.enter(row[row >= 0], self.p.variables[row >= 0], sign)
        formulation.name(change, ("ramp_down", "ramp_up"), "MW", units.name[unit], period)
        formulation.tag("ramp", change, unit, period)
        formulation.tag("ramp_row", rows, unit, period)
