"""From a scenario's intervals to the periods of a multi-period OPF; shared by `plan` and `mpopf`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.engine import Forecast, Setup
from simgrid.errors import InputError
from simgrid.kernels.compiling import kernel
from simgrid.opf.multi_period.horizon import Horizon
from simgrid.opf.multi_period.solver import Schedule
from simgrid.opf.multi_period.stores import Slots, Stores

_NO_LIMIT_MVAR = 1e6  # files write such numbers for a slack without limits


class Stays(NamedTuple):
    """EVs at their chargers. `stores.device` is the EV's number, and times count from the run's start."""

    stores: Stores
    arrival_s: Floats
    departure_s: Floats
    max_charge_mw: Floats
    max_discharge_mw: Floats


NO_STAYS = Stays(Stores.of(), *np.zeros((4, 0)))
_NO_SLOTS = Slots(*np.zeros((2, 0), np.int64), *np.zeros((3, 0)))


class Orders(NamedTuple):
    """A schedule as the plant takes it: [period, device], named as in `Setpoints`."""

    renewable_p_mw: Floats
    battery_p_mw: Floats
    battery_q_mvar: Floats
    ev_p_mw: Floats
    ev_q_mvar: Floats
    generator_p_mw: Floats
    generator_q_mvar: Floats
    generator_vm_pu: Floats


def battery_stores(setup: Setup, energy_mwh: Floats) -> Stores:
    """Batteries are the first devices; EVs follow."""
    table = setup.batteries
    shared = (
        "name",
        "capacity_mwh",
        "min_mwh",
        "charge_efficiency",
        "discharge_efficiency",
        "self_discharge_per_h",
    )
    columns = {name: getattr(table, name) for name in shared}
    return Stores.of(
        len(table), device=np.arange(len(table)), place=table.wired, initial_mwh=energy_mwh, **columns
    )


def horizon_of(setup: Setup, forecast: Forecast, edges: Ints, batteries: Stores, stays: Stays) -> Horizon:
    """Period t spans the intervals edges[t] ≤ i < edges[t + 1]; the forecast begins with the first.

    Without prices or generator costs, energy from the slacks costs one per MWh.
    """
    grid, periods, lengths = setup.grid, len(edges) - 1, edges[1:] - edges[:-1]

    def mean(series: np.ndarray) -> np.ndarray:
        if len(series) == periods:
            return series
        return (np.add.reduceat(series, edges[:-1] - edges[0]).T / lengths).T

    def during(first: int, last: int) -> Bools:
        return (edges[:-1] < last) & (edges[1:] > first)

    lost_branches = np.zeros((periods, len(grid.branches)), bool)
    lost_generators = np.zeros((periods, len(grid.generators)), bool)
    for outage in setup.outages:
        lost_branches[np.ix_(during(outage.first, outage.last), outage.branches)] = True
        lost_generators[np.ix_(during(outage.first, outage.last), outage.generators)] = True
    table, stores, slots = setup.batteries, batteries, _NO_SLOTS
    if len(table):
        ratings = np.array([table.max_charge_mw, table.max_discharge_mw, table.max_q_mvar]).repeat(periods, 1)
        for rule in setup.restrictions:
            barred = np.array([rule.no_charge, rule.no_discharge, rule.no_reactive])
            ratings.reshape(3, -1, periods)[np.ix_(barred, rule.batteries, during(rule.first, rule.last))] = (
                0.0
            )
        slots = Slots(
            *np.divmod(np.arange(len(table) * periods), periods), ratings[0], ratings[1], ratings[2]
        )
    if len(stays.stores):
        stores, slots = _with_stays(
            batteries, slots, stays, edges.astype(float) * setup.time.step_s, setup.ev_q_share
        )

    prices: Sequence[Floats | None] = forecast.import_price_per_mwh, forecast.export_price_per_mwh
    if not setup.has_prices and (not grid.p_costs or grid.phases):
        prices = np.ones(len(forecast)), np.ones(len(forecast))
    import_price, export_price = (None if price is None else mean(price) for price in prices)
    curtailment_price = forecast.curtailment_price_per_mwh
    return Horizon(
        hours=lengths * setup.time.step_h,
        injection_mva=mean(forecast.places_pu) * grid.base_mva,
        available_mw=mean(forecast.available_mw),
        scheduled_mw=mean(forecast.generator_p_mw),
        lost_branches=lost_branches,
        lost_generators=lost_generators,
        stores=stores,
        slots=slots,
        ramp_mw_per_h=setup.ramp_mw_per_h,
        earlier_mw=np.full(len(grid.generators), np.nan),
        import_per_mwh=import_price,
        export_per_mwh=export_price,
        curtailment_per_mwh=np.zeros(periods) if curtailment_price is None else mean(curtailment_price),
        wear_per_mwh=np.zeros(len(slots.store)),
        reserve_mwh=_reserve_mwh(forecast, edges, len(table), stores, slots),
    )


def _reserve_mwh(
    forecast: Forecast, edges: Ints, batteries: int, stores: Stores, slots: Slots
) -> Floats | None:
    """Per slot, the highest reserve of its period's intervals; None if the scenario has no reserves."""
    battery_soc, ev_soc = forecast.battery_reserve_soc, forecast.ev_reserve_soc
    if battery_soc is None and ev_soc is None:
        return None
    soc = np.zeros((len(forecast), batteries + 1))  # the last column is that of all EVs
    soc[:, :-1], soc[:, -1] = (0.0 if given is None else given for given in (battery_soc, ev_soc))
    soc = np.maximum.reduceat(soc, edges[:-1] - edges[0])
    return soc[slots.period, np.minimum(slots.store, batteries)] * stores.capacity_mwh[slots.store]


def _with_stays(
    batteries: Stores, slots: Slots, stays: Stays, edges_s: Floats, q_share: float
) -> tuple[Stores, Slots]:
    """An EV can use its charger for the share of each period that it is there."""
    evs, count, inner_s = stays.stores, len(batteries), edges_s[1:-1]
    first = inner_s.searchsorted(stays.arrival_s, "right")
    length = np.maximum(inner_s.searchsorted(stays.departure_s) + 1 - first, 1)
    numbers, ratings = np.empty((2, total := int(length.sum())), np.int64), np.empty((2, total))
    _fill_slots(np.array(stays[1:], float), first, length, edges_s, numbers, ratings)
    more = Slots(numbers[0] + count, numbers[1], ratings[0], ratings[1], q_share * ratings[0])
    if not count:
        return evs, more
    renumbered = evs.changed(
        device=count + evs.device, previous=np.where(evs.previous < 0, -1, count + evs.previous)
    )
    return batteries.joined(renumbered), Slots._make(
        np.concatenate(both) for both in zip(slots, more, strict=True)
    )


@kernel
def _fill_slots(
    stays: Floats, first: Ints, length: Ints, edges_s: Floats, numbers: Ints, ratings: Floats
) -> None:
    """Per slot, its (stay, period) and its ratings (charge, discharge), from the four arrays of `Stays`."""
    slot = 0
    for stay in range(len(first)):
        for t in range(first[stay], first[stay] + length[stay]):
            there_s = min(stays[1, stay], edges_s[t + 1]) - max(stays[0, stay], edges_s[t])
            share = max(there_s, 0.0) / (edges_s[t + 1] - edges_s[t])
            numbers[0, slot], numbers[1, slot] = stay, t
            ratings[0, slot], ratings[1, slot] = share * stays[2, stay], share * stays[3, stay]
            slot += 1


def by_device(setup: Setup, horizon: Horizon, per_slot: Floats, absent: float = 0.0) -> Floats:
    """[..., period, device] from [..., slot]: the batteries, then the EVs."""
    periods, devices = len(horizon.hours), len(setup.batteries) + len(setup.ev_names)
    table = np.full((*per_slot.shape[:-1], periods * devices), absent)
    table[..., horizon.slots.period * devices + horizon.stores.device[horizon.slots.store]] = per_slot
    return table.reshape(*per_slot.shape[:-1], periods, devices)


def device_orders(
    setup: Setup, horizon: Horizon, p_mw: Floats, q_mvar: Floats, curtailed_mw: Floats
) -> Orders:
    """From the stores' powers [period, device] and the curtailment. Generators stay on their schedule."""
    count, units = len(setup.batteries), setup.grid.generators
    return Orders(
        renewable_p_mw=horizon.available_mw - curtailed_mw,
        battery_p_mw=p_mw[:, :count],
        battery_q_mvar=q_mvar[:, :count],
        ev_p_mw=p_mw[:, count:],
        ev_q_mvar=q_mvar[:, count:],
        generator_p_mw=horizon.scheduled_mw,
        generator_q_mvar=units.q_mvar[None].repeat(len(p_mw), 0),
        generator_vm_pu=units.vm_set_pu[None].repeat(len(p_mw), 0),
    )


def orders_of(setup: Setup, schedule: Schedule) -> Orders:
    """From a solution of the interior-point method."""
    horizon, stores, units = schedule.model.horizon, schedule.stores, setup.grid.generators
    p_mw, q_mvar = by_device(setup, horizon, stores.p_mw), by_device(setup, horizon, stores.q_mvar)
    vm_pu = abs(schedule.model.formulation.network.voltages_pu(schedule.solution.x, units.node))
    return device_orders(setup, horizon, p_mw, q_mvar, schedule.curtailed_mw)._replace(
        generator_p_mw=schedule.generator_p_mw,
        generator_q_mvar=schedule.generator_q_mvar,
        generator_vm_pu=np.where(np.isnan(vm_pu), units.vm_set_pu, vm_pu),
    )


def ordered_fields(setup: Setup, devices_only: bool = False) -> tuple[str, ...]:
    """The setpoints that a plan decides on this grid. The others needn't be sent."""
    units, nodes = setup.grid.generators, setup.grid.nodes
    is_pinned = (nodes.vm_min_pu[units.node] == units.vm_set_pu) & (
        nodes.vm_max_pu[units.node] == units.vm_set_pu
    )
    decided = {
        "renewable_p_mw": len(setup.grid.renewables),
        "battery_p_mw": len(setup.batteries),
        "battery_q_mvar": setup.batteries.max_q_mvar.any(),
        "ev_p_mw": len(setup.ev_names),
        "ev_q_mvar": setup.ev_q_share,
    }
    if not devices_only:
        decided["generator_p_mw"] = bool(setup.grid.p_costs) and not units.is_slack.all()
        decided["generator_q_mvar"] = (~units.regulates & ~units.is_slack).any()
        decided["generator_vm_pu"] = (
            (units.regulates | units.is_slack) & ~units.is_external & ~is_pinned
        ).any()
    return tuple(name for name, is_decided in decided.items() if is_decided)


def exports_freely(setup: Setup) -> bool:
    """Whether no slack has a lower limit on its power. Such a limit is the plan's to keep, not `dca`'s."""
    units = setup.grid.generators
    return bool(np.isinf(units.p_min_mw[units.is_slack]).all())


def beyond_control_space(setup: Setup) -> list[str]:
    """What the scenario has that only a plan in voltage space takes into account."""
    grid, slack = setup.grid, setup.grid.generators.is_slack
    q_limits_mvar = np.array([grid.generators.q_min_mvar, grid.generators.q_max_mvar])[:, slack]
    has = {
        "generator costs": grid.q_costs or (grid.p_costs and not (setup.has_prices and slack.all())),
        "generators' voltages or reactive power to choose": ordered_fields(setup)
        != ordered_fields(setup, True),
        "a ramp limit on a slack": np.isfinite(setup.ramp_mw_per_h[slack]).any(),
        "reactive limits on a slack": (abs(q_limits_mvar) < _NO_LIMIT_MVAR).any(),
    }
    return [what for what, is_there in has.items() if is_there]


def in_control_space(setup: Setup, space: str | None) -> bool:
    """Whether to plan in control space: if asked to, on an unbalanced grid, or where that loses nothing."""
    grid = setup.grid
    if space == "voltage" and grid.phases is not None:
        raise InputError(f"space 'voltage' takes only balanced grids, and {grid.name} is unbalanced")
    if space == "control" and grid.phases is None and grid.p_costs and not setup.has_prices:
        raise InputError("space 'control' knows no generator costs; give an import price or leave space out")
    return space == "control" if space else grid.phases is not None or not beyond_control_space(setup)


def variables_per_period(setup: Setup) -> int:
    """Roughly, for the estimate of memory."""
    grid = setup.grid
    return 2 * len(grid.generators) + len(grid.renewables) + 3 * len(setup.batteries) + len(setup.ev_names)
