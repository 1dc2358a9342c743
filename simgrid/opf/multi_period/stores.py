"""Batteries and EV sessions over a horizon (BATTPOWER).

    E(t) = kept^Δt · E(t − 1) + Δt·(η_charge·charge − discharge / η_discharge)

A store that can only gain energy can't pass a bound and come back, so one such row covers its whole stay.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints, Texts
from simgrid.grid.table import Table, column
from simgrid.kernels.compiling import kernel
from simgrid.opf.model.formulation import Formulation
from simgrid.optimize.interior_point.driver import Solution

_BURNT = 1e-6  # typical powers lost to charging and discharging at once, above which it isn't rounding


@dataclass(frozen=True, eq=False)
class Stores(Table):
    """Batteries, and stays of EVs. Each is present for one run of consecutive periods."""

    name: Texts = column(str)
    device: Ints = column(np.int64)  # the same in the next plan, which can then start from this one
    node: Ints = column(np.int64)
    capacity_mwh: Floats = column(float)
    initial_mwh: Floats = column(float)  # with a `previous` stay: what is added to the energy it ended with
    previous: Ints = column(np.int64, -1)  # an earlier row
    min_mwh: Floats = column(float, 0.0)
    target_mwh: Floats = column(float, 0.0)  # at the end of its last period
    value_per_mwh: Floats = column(float, 0.0)  # of the energy that it ends with
    shortfall_per_mwh: Floats = column(float, np.inf)  # the cost of missing the target; inf forbids it
    charge_efficiency: Floats = column(float, 1.0)
    discharge_efficiency: Floats = column(float, 1.0)
    self_discharge_per_h: Floats = column(float, 0.0)


class Slots(NamedTuple):
    """What a store can do in one period. Sorted by store, then period; every store has at least one."""

    store: Ints
    period: Ints
    max_charge_mw: Floats
    max_discharge_mw: Floats
    max_q_mvar: Floats


class StoreSchedule(NamedTuple):
    """Per slot. Charging is positive, and the energy is that at the period's end."""

    p_mw: Floats
    q_mvar: Floats
    energy_mwh: Floats


class StoreVariables:
    """Adds the stores to a formulation. `wear_per_mwh[slot]` is a cost on discharging."""

    def __init__(
        self, formulation: Formulation, stores: Stores, slots: Slots, hours: Floats, wear_per_mwh: Floats
    ) -> None:
        self._formulation, self._stores, self._slots = formulation, stores, slots
        store, period, count = slots.store, slots.period, len(stores)
        self._ends = np.searchsorted(store, np.arange(count + 1))
        self._stored = hours[period] * stores.charge_efficiency[store]
        self._taken = hours[period] / stores.discharge_efficiency[store]
        self._kept = (1 - stores.self_discharge_per_h[store]) ** hours[period]
        self._two_way: Bools = (np.bincount(store, slots.max_discharge_mw, count) > 0)[store]
        self._reactive: Bools = (np.bincount(store, slots.max_q_mvar, count) > 0)[store]

        def powers(
            kind: str, which: Bools | slice, lower: Floats | float, upper: Floats, sign: complex
        ) -> Ints:
            variables = formulation.add(lower, upper[which], 0.0)
            formulation.inject(variables, period[which], stores.node[store[which]], sign.real, sign.imag)
            formulation.tag(kind, variables, stores.device[store[which]], period[which])
            return variables

        self.charge = powers("charge", slice(None), 0.0, slots.max_charge_mw, -1)
        self.discharge = powers("discharge", self._two_way, 0.0, slots.max_discharge_mw, 1)
        self._q = powers("store_q", self._reactive, -slots.max_q_mvar[self._reactive], slots.max_q_mvar, -1j)
        formulation.charge(self.discharge, (wear_per_mwh * hours[period])[self._two_way])
        self._add_energy()

    def _add_energy(self) -> None:
        formulation, stores, (store, period, *_) = self._formulation, self._stores, self._slots
        is_stepped = self._two_way | (self._kept < 1)
        closes = is_stepped.copy()  # whether a row ends with this slot
        closes[self._ends[1:] - 1] = True
        row_of_slot: Ints = np.cumsum(closes) - closes
        closing = np.flatnonzero(closes)
        first, last = row_of_slot[self._ends[:-1]], row_of_slot[self._ends[1:] - 1]
        owner, kept = store[closing], self._kept[closing]

        # No bound asks for more than charging at full power would give.
        self.initial_mwh, fullest_mwh = self._run(self._slots.max_charge_mw * self._stored, may_clip=True)
        lower = np.minimum(stores.min_mwh[owner], fullest_mwh[closing])
        chained = np.flatnonzero(stores.previous >= 0)
        wanted_mwh = stores.target_mwh.copy()
        wanted_mwh[stores.previous[chained]] = np.maximum(
            wanted_mwh[stores.previous[chained]], -stores.initial_mwh[chained]
        )
        self.reachable_mwh = fullest_mwh[closing][last]
        floor_mwh = lower[last]
        lower[last] = np.maximum(floor_mwh, np.minimum(wanted_mwh, self.reachable_mwh))
        energy = formulation.add(lower, stores.capacity_mwh[owner], self.initial_mwh[owner])

        rhs = np.zeros(len(closing))
        rhs[first] = stores.initial_mwh
        rhs[first[chained]] = self.initial_mwh[chained] - self.reachable_mwh[stores.previous[chained]]
        rows = formulation.add_rows(kept * rhs)
        before = np.arange(len(closing)) - 1
        before[first] = np.where(stores.previous >= 0, last[stores.previous], -1)
        follows = before >= 0
        formulation.enter(rows, energy, 1.0)
        formulation.enter(rows[follows], energy[before[follows]], -kept[follows])
        formulation.enter(rows[row_of_slot], self.charge, -self._stored)
        formulation.enter(rows[row_of_slot[self._two_way]], self.discharge, self._taken[self._two_way])
        formulation.charge(energy[last], -stores.value_per_mwh)
        formulation.name(energy[last], ("target", None), "MWh", stores.name, period[closing[last]])

        # The energy at the end is its variable less the shortfall, so the bounds that physics sets stay hard.
        soft = np.flatnonzero(stores.shortfall_per_mwh < np.inf)
        shortfall = formulation.add(0.0, (lower[last] - floor_mwh)[soft], 0.0)
        formulation.enter(rows[last[soft]], shortfall, -1.0)
        formulation.charge(shortfall, (stores.shortfall_per_mwh + stores.value_per_mwh)[soft])
        when = np.where(is_stepped[closing], period[closing], -1)
        formulation.tag("energy", energy, stores.device[owner], when)
        formulation.tag("energy_row", rows, stores.device[owner], when)
        formulation.tag("shortfall", shortfall, stores.device[soft], -1)

    def _run(self, change_mwh: Floats, may_clip: bool = False) -> tuple[Floats, Floats]:
        """The energy of each store on arrival, and of each slot at its end."""
        stores = self._stores
        initial_mwh, energy_mwh = stores.initial_mwh.copy(), np.empty(len(change_mwh))
        capacity_mwh = stores.capacity_mwh + (0.0 if may_clip else np.inf)
        _accumulate(
            self._ends, stores.previous, capacity_mwh, self._kept, change_mwh, initial_mwh, energy_mwh
        )
        return initial_mwh, energy_mwh

    def _flows_mw(self, solution: Solution) -> tuple[Floats, Floats]:
        discharge_mw = np.zeros(len(self.charge))
        discharge_mw[self._two_way] = self._formulation.values(solution, self.discharge)
        return self._formulation.values(solution, self.charge).clip(0), discharge_mw.clip(0)

    def against_the_flow(self, solution: Solution, periods: int, everywhere: bool) -> Ints:
        """Where a store burns energy by charging and discharging at once: the smaller of the two variables.

        Only the first `periods` count. If there is any such slot, `everywhere` answers for all of them.
        """
        charge_mw, discharge_mw = self._flows_mw(solution)
        burnt_mw = np.minimum(charge_mw, discharge_mw) * (1 - self._stored / self._taken)
        early = self._slots.period < periods
        burns = early & (burnt_mw > _BURNT * self._formulation.unit_mw)
        if everywhere and burns.any():
            burns = early & self._two_way
        gains = charge_mw * self._stored >= discharge_mw * self._taken
        return np.concatenate([self.charge[burns & ~gains], self.discharge[(burns & gains)[self._two_way]]])

    def schedule(self, solution: Solution) -> StoreSchedule:
        """The one power per slot that changes the energy as the solution does."""
        charge_mw, discharge_mw = self._flows_mw(solution)
        change_mwh = charge_mw * self._stored - discharge_mw * self._taken
        q_mvar = np.zeros(len(change_mwh))
        q_mvar[self._reactive] = self._formulation.values(solution, self._q)
        p_mw = change_mwh / np.where(change_mwh > 0, self._stored, self._taken)
        return StoreSchedule(p_mw, q_mvar, self._run(change_mwh)[1])


@kernel
def _accumulate(
    ends: Ints,
    previous: Ints,
    capacity_mwh: Floats,
    kept: Floats,
    change_mwh: Floats,
    initial_mwh: Floats,
    out: Floats,
) -> None:
    """E ← min(kept·E + change, capacity), slot by slot. A stay that follows another starts from its end."""
    for store in range(len(previous)):
        if previous[store] >= 0:
            initial_mwh[store] = max(0.0, initial_mwh[store] + out[ends[previous[store] + 1] - 1])
        energy_mwh = initial_mwh[store]
        for slot in range(ends[store], ends[store + 1]):
            out[slot] = energy_mwh = min(kept[slot] * energy_mwh + change_mwh[slot], capacity_mwh[store])
