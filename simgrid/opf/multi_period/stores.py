"""Batteries and EV sessions over a horizon (BATTPOWER).

    E(t) = kept^Δt · E(t − 1) + Δt·(η_charge·charge − discharge / η_discharge)

A store that can only gain energy can't pass a bound and come back, so one such row covers its whole stay,
or each part of it up to a period in which its reserve rises.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Bools, Floats, Ints, Texts
from simgrid.grid.table import Table, column
from simgrid.kernels.compiling import kernel
from simgrid.opf.model.formulation import Formulation

_BURNT = 1e-6  # typical powers lost to charging and discharging at once, above which it isn't rounding


@dataclass(frozen=True, eq=False)
class Stores(Table):
    """Batteries, and stays of EVs. Each is present for one run of consecutive periods."""

    name: Texts = column(str)
    device: Ints = column(np.int64)  # the same in the next plan, which can then start from this one
    place: Ints = column(np.int64)  # in `grid.connections`; on a balanced grid that is the node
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

    # A rolling plan makes several of these tables each time, so they skip `Table`'s checks and copies.

    def __len__(self) -> int:
        return len(self.device)

    def changed(self, **columns: Any) -> Self:
        """A copy with some columns replaced by arrays of their length and type."""
        return type(self)(**vars(self) | columns)

    def take(self, rows: np.ndarray) -> Self:
        """The rows picked by an index or a mask."""
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    def joined(self, other: Self) -> Self:
        """These rows, then the other's."""
        theirs = vars(other)
        return type(self)(**{name: np.concatenate([mine, theirs[name]]) for name, mine in vars(self).items()})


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


class Builder(Protocol):
    """What collects a programme's variables and rows. `Formulation` describes the methods."""

    unit_mw: float

    def add(self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike | None = None) -> Ints:
        """New variables between bounds in MW, Mvar or MWh."""

    def add_rows(self, rhs: Floats) -> Ints:
        """New equality rows with these right-hand sides."""

    def enter(self, rows: Ints, variables: Ints, factor: ArrayLike) -> None:
        """Add factor·variable to the left side of rows."""

    def inject(
        self, variables: Ints, block: Ints | int, node: Ints, active: ArrayLike = 0, reactive: ArrayLike = 0
    ) -> None:
        """Feed these multiples of the variables into places of the grid."""

    def charge(self, variables: Ints, cost: ArrayLike) -> None:
        """Add cost·variable to the objective."""


class StoreVariables:
    """Adds the stores to a programme. `wear_per_mwh[slot]` is a cost on discharging.

    `reserve_mwh[slot]` is a minimum of energy that varies in time, the matrix SOCMi of the paper.
    The methods that read a solution take `x_mw`, all the programme's variables in MW, Mvar or MWh.
    """

    def __init__(
        self,
        builder: Builder,
        stores: Stores,
        slots: Slots,
        hours: Floats,
        wear_per_mwh: Floats,
        reserve_mwh: Floats | None = None,
    ) -> None:
        self._builder, self._stores, self._slots = builder, stores, slots
        store, period, count = slots.store, slots.period, len(stores)
        self._ends = np.searchsorted(store, np.arange(count + 1))
        self._stored = hours[period] * stores.charge_efficiency[store]
        self._taken = hours[period] / stores.discharge_efficiency[store]
        self._kept = (1 - stores.self_discharge_per_h[store]) ** hours[period]
        self.is_two_way: Bools = (np.bincount(store, slots.max_discharge_mw, count) > 0)[store]
        self.is_reactive: Bools = (np.bincount(store, slots.max_q_mvar, count) > 0)[store]
        self._is_stepped = self.is_two_way | (self._kept < 1)
        closes = self._is_stepped.copy()
        closes[self._ends[1:] - 1] = True
        self.initial_mwh, fullest_mwh = self._run(slots.max_charge_mw * self._stored, may_clip=True)
        least_mwh = stores.min_mwh[store]
        if reserve_mwh is not None:
            reserve_mwh = np.minimum(reserve_mwh, fullest_mwh)
            least_mwh, before_mwh = np.maximum(least_mwh, reserve_mwh), np.roll(reserve_mwh, 1)
            before_mwh[self._ends[:-1]] = 0.0
            closes |= reserve_mwh > before_mwh
        self._closing = np.flatnonzero(closes)  # per row, the slot with which it ends
        self._row_of_slot: Ints = np.cumsum(closes) - closes
        self._first: Ints = self._row_of_slot[self._ends[:-1]]  # per store, its first row
        self._last: Ints = self._row_of_slot[self._ends[1:] - 1]

        self.charge = self._add_powers(slice(None), 0.0, slots.max_charge_mw, -1)
        self.discharge = self._add_powers(self.is_two_way, 0.0, slots.max_discharge_mw, 1)
        self.q = self._add_powers(
            self.is_reactive, -slots.max_q_mvar[self.is_reactive], slots.max_q_mvar, -1j
        )
        self._energy, shortfall_mwh = self._add_energy(least_mwh, fullest_mwh)
        self._rows = self._add_balances()
        self._soft, self._shortfall = self._add_shortfall(shortfall_mwh)
        builder.charge(self.discharge, (wear_per_mwh * hours[period])[self.is_two_way])
        builder.charge(self._energy[self._last], -stores.value_per_mwh)

    def _add_powers(self, slots: Bools | slice, lower: Floats | float, upper: Floats, sign: complex) -> Ints:
        """Powers within their ratings, each of which feeds `sign` times itself into its place."""
        variables, place = (
            self._builder.add(lower, upper[slots], 0.0),
            self._stores.place[self._slots.store[slots]],
        )
        self._builder.inject(variables, self._slots.period[slots], place, sign.real, sign.imag)
        return variables

    def _add_energy(self, least_mwh: Floats, fullest_mwh: Floats) -> tuple[Ints, Floats]:
        """least ≤ E ≤ capacity per slot, and at the end the target and enough for the next trip.

        No bound asks for more than charging at full power would give, `fullest_mwh`. Also returns, per
        store, how far its last bound lies above its minimum.
        """
        stores, last, owner = self._stores, self._last, self._slots.store[self._closing]
        self.reachable_mwh = fullest_mwh[self._closing[last]]
        lower = np.minimum(least_mwh, fullest_mwh)[self._closing]
        follows, wanted_mwh = stores.previous >= 0, stores.target_mwh.copy()
        before = stores.previous[follows]
        wanted_mwh[before] = np.maximum(wanted_mwh[before], -stores.initial_mwh[follows])
        floor_mwh = lower[last]
        lower[last] = np.maximum(floor_mwh, np.minimum(wanted_mwh, self.reachable_mwh))
        energy = self._builder.add(lower, stores.capacity_mwh[owner], self.initial_mwh[owner])
        return energy, lower[last] - floor_mwh

    def _add_balances(self) -> Ints:
        """E − kept·E_before − stored·charge + taken·discharge = 0, with a known E_before on the right."""
        builder, stores, first, kept = self._builder, self._stores, self._first, self._kept[self._closing]
        rhs, before = np.zeros(len(kept)), np.arange(len(kept)) - 1
        rhs[first] = np.where(
            stores.previous < 0, stores.initial_mwh, self.initial_mwh - self.reachable_mwh[stores.previous]
        )
        before[first] = np.where(stores.previous < 0, -1, self._last[stores.previous])
        rows, follows = builder.add_rows(kept * rhs), before >= 0
        builder.enter(rows, self._energy, 1.0)
        builder.enter(rows[follows], self._energy[before[follows]], -kept[follows])
        builder.enter(rows[self._row_of_slot], self.charge, -self._stored)
        builder.enter(rows[self._row_of_slot[self.is_two_way]], self.discharge, self._taken[self.is_two_way])
        return rows

    def _add_shortfall(self, most_mwh: Floats) -> tuple[Ints, Ints]:
        """The energy at the end is its variable less the shortfall, so the bounds of physics stay hard."""
        stores, soft = self._stores, np.flatnonzero(self._stores.shortfall_per_mwh < np.inf)
        shortfall = self._builder.add(0.0, most_mwh[soft], 0.0)
        self._builder.enter(self._rows[self._last[soft]], shortfall, -1.0)
        self._builder.charge(shortfall, (stores.shortfall_per_mwh + stores.value_per_mwh)[soft])
        return soft, shortfall

    def label(self, formulation: Formulation) -> None:
        """Name the targets for the table of violations, and tag all for the next plan's warm start."""
        stores, closing, last = self._stores, self._closing, self._last
        device, period = stores.device[self._slots.store], self._slots.period
        formulation.name(self._energy[last], ("target", None), "MWh", stores.name, period[closing[last]])
        formulation.tag("charge", self.charge, device, period)
        formulation.tag("discharge", self.discharge, device[self.is_two_way], period[self.is_two_way])
        formulation.tag("store_q", self.q, device[self.is_reactive], period[self.is_reactive])
        when = np.where(self._is_stepped[closing], period[closing], -1)
        inner = (
            np.diff(self._slots.store[closing], append=-1) == 0
        )  # rows that another of their store follows
        when[inner] = period[closing[inner]]
        formulation.tag("energy", self._energy, device[closing], when)
        formulation.tag("energy_row", self._rows, device[closing], when)
        formulation.tag("shortfall", self._shortfall, stores.device[self._soft], -1)

    def _run(self, change_mwh: Floats, may_clip: bool = False) -> tuple[Floats, Floats]:
        """The energy of each store on arrival, and of each slot at its end."""
        stores = self._stores
        initial_mwh, energy_mwh = stores.initial_mwh.copy(), np.empty(len(change_mwh))
        capacity_mwh = stores.capacity_mwh + (0.0 if may_clip else np.inf)
        _accumulate(
            self._ends, stores.previous, capacity_mwh, self._kept, change_mwh, initial_mwh, energy_mwh
        )
        return initial_mwh, energy_mwh

    def _flows_mw(self, x_mw: Floats) -> tuple[Floats, Floats]:
        """Per slot, the charging and the discharging."""
        discharge_mw = np.zeros(len(self.charge))
        discharge_mw[self.is_two_way] = x_mw[self.discharge]
        return np.maximum(x_mw[self.charge], 0.0), np.maximum(discharge_mw, 0.0)

    def against_the_flow(self, x_mw: Floats, periods: int, everywhere: bool) -> Ints:
        """Where a store burns energy by charging and discharging at once: the smaller of the two variables.

        Only the first `periods` count. If there is any such slot, `everywhere` answers for all of them.
        """
        charge_mw, discharge_mw = self._flows_mw(x_mw)
        burnt_mw = np.minimum(charge_mw, discharge_mw) * (1 - self._stored / self._taken)
        early = self._slots.period < periods
        burns = early & (burnt_mw > _BURNT * self._builder.unit_mw)
        if everywhere and burns.any():
            burns = early & self.is_two_way
        gains = charge_mw * self._stored >= discharge_mw * self._taken
        return np.concatenate([self.charge[burns & ~gains], self.discharge[(burns & gains)[self.is_two_way]]])

    def schedule(self, x_mw: Floats) -> StoreSchedule:
        """The one power per slot that changes the energy as the solution does."""
        charge_mw, discharge_mw = self._flows_mw(x_mw)
        change_mwh = charge_mw * self._stored - discharge_mw * self._taken
        q_mvar = np.zeros(len(change_mwh))
        q_mvar[self.is_reactive] = x_mw[self.q]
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
