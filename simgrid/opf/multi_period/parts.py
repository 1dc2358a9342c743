"""One process's run of periods in a plan that several solve together (Kardoš, section 4).

The process builds the network, the generators and the plants of its own periods, as if they were a horizon
of their own. What ties them to the others' are rows that several hold: the ramps across a cut, and the
balance of each store that is there on both sides of one.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Bools, Floats, Ints
from simgrid._communicator import Communicator
from simgrid.grid.model import Grid
from simgrid.opf.model.formulation import Formulation, filled
from simgrid.opf.model.network import AcNetwork
from simgrid.opf.multi_period.horizon import Horizon, HorizonModel, store_variables
from simgrid.opf.multi_period.solver import MultiPeriodOpf
from simgrid.opf.multi_period.stores import Slots, StoreSchedule
from simgrid.optimize.interior_point.options import Options

# The fields of a `Horizon` that have an entry per period, and per slot.
PER_PERIOD = (
    "hours",
    "injection_mva",
    "available_mw",
    "scheduled_mw",
    "lost_branches",
    "lost_generators",
    "import_per_mwh",
    "export_per_mwh",
    "curtailment_per_mwh",
)
PER_SLOT = "wear_per_mwh", "reserve_mwh"


class Part:
    """This process's `periods` of a horizon, and those as a `horizon` that counts from the first of them.

    The periods on both sides of a cut must be equally long. The stores' data stay whole, in `for_stores`,
    because what a store can reach depends on all its time.
    """

    def __init__(self, whole: Horizon, processes: Communicator) -> None:
        self.processes, self.periods = processes, processes.share(len(whole.hours))
        first, slots = self.periods.start, whole.slots
        self.slots = np.flatnonzero((slots.period >= first) & (slots.period < self.periods.stop))
        own = {
            name: values[index]
            for names, index in ((PER_PERIOD, np.array(self.periods)), (PER_SLOT, self.slots))
            for name in names
            if (values := getattr(whole, name)) is not None
        }
        own_slots = Slots._make(column[self.slots] for column in slots)
        self.horizon = whole._replace(slots=own_slots._replace(period=own_slots.period - first), **own)
        kept = {name: getattr(whole, name) for name in ("hours", "slots", *PER_SLOT)}
        self.for_stores = self.horizon._replace(**kept)


class PartOpf(MultiPeriodOpf):
    """Solves `part.horizon`, in step with the processes that have the other parts."""

    def __init__(self, part: Part, grid: Grid, options: Options, coordinates: str) -> None:
        super().__init__(grid, options, coordinates)
        self._part = part

    def _model(self, network: AcNetwork, horizon: Horizon, exports: Bools) -> HorizonModel:
        return _PartModel(network, self._part, exports)


class _PartModel(HorizonModel):
    def __init__(self, network: AcNetwork, part: Part, exports: Bools) -> None:
        self._part = part
        super().__init__(network, part.horizon, exports)
        self.formulation.divide(part.processes)

    def _add_ramps(self) -> None:
        """Across a cut, the later process has the row p(t) − change = 0, and the earlier adds −p(t − 1)."""
        formulation, processes = self.formulation, self._part.processes
        rank, units = processes.rank, self.p.generators
        ran_last = processes.everyone(formulation.network.generator_on[-1])
        if rank:
            self.horizon = self.horizon._replace(earlier_mw=np.where(ran_last[rank - 1], 0.0, np.nan))
        super()._add_ramps()
        rows = unit = np.zeros(0, np.int64)
        for kind, index, device, period in formulation.tags:
            if kind == "ramp_row":
                rows, unit = index[period == 0], device[period == 0]
        following = [*processes.everyone(unit), unit[:0]][rank + 1]
        copies = formulation.add_rows(np.zeros(len(following)))
        row, piece = np.nonzero(following[:, None] == self.p.owner)
        formulation.enter(copies[row], self.p.variables[-1, piece], -1.0)
        keys = np.append(rank * units + unit, (rank + 1) * units + following)
        formulation.share_rows(np.append(rows, copies), keys)

    def _add_stores(self) -> Any:
        return _PartStores(self.formulation, self._part)


class _PartStores:
    """Stands in for `StoreVariables`, with only the variables of this process's periods in the programme."""

    def __init__(self, formulation: Formulation, part: Part) -> None:
        self._part, horizon, draft = part, part.horizon, _Draft(formulation.unit_mw)
        supplied, own = np.zeros(len(part.for_stores.slots.store)), horizon.slots
        supplied[part.slots] = formulation.network.node_on[own.period, horizon.stores.place[own.store]]
        part.processes.add_up(supplied)
        self._whole = store_variables(draft, part.for_stores, supplied > 0)
        self._whole.label(draft)  # type: ignore[arg-type]
        self._place = draft.transfer(formulation, part.periods)
        self.reachable_mwh = self._whole.reachable_mwh

    def against_the_flow(self, x_mw: Floats, periods: int, everywhere: bool) -> Ints:
        """As in `StoreVariables`, but always for all periods. Returns this process's variables."""
        periods = len(self._part.for_stores.hours)
        found = self._place[self._whole.against_the_flow(self._of_all(x_mw), periods, everywhere)]
        return found[found >= 0]

    def schedule(self, x_mw: Floats) -> StoreSchedule:
        """As in `StoreVariables`, for this process's slots."""
        whole = self._whole.schedule(self._of_all(x_mw))
        return StoreSchedule._make(column[self._part.slots] for column in whole)

    def _of_all(self, x_mw: Floats) -> Floats:
        """The stores' variables of all processes."""
        values = np.where(self._place >= 0, x_mw[self._place], 0.0)
        self._part.processes.add_up(values)
        return values


class _Draft:
    """A `Builder` that only takes notes, from which `transfer` builds the part that lies in some periods."""

    def __init__(self, unit_mw: float) -> None:
        self.unit_mw, self._variables, self._rhs = unit_mw, 0, np.zeros(0)
        self._added: list[tuple[Ints, ArrayLike, ArrayLike, ArrayLike | None]] = []
        self._entered: list[list[np.ndarray]] = []
        self._injected: list[list[np.ndarray]] = []
        self._charged: list[list[np.ndarray]] = []
        self._named: list[tuple[tuple[str | None, str | None], str, list[np.ndarray]]] = []

    def add(self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike | None = None) -> Ints:
        shape = np.broadcast(lower, upper).shape
        variables = self._variables + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._variables += variables.size
        self._added.append((variables, lower, upper, start))
        return variables

    def add_rows(self, rhs: Floats) -> Ints:
        self._rhs = np.append(self._rhs, rhs)
        return np.arange(len(self._rhs) - rhs.size, len(self._rhs)).reshape(rhs.shape)

    def enter(self, rows: Ints, variables: Ints, factor: ArrayLike) -> None:
        self._entered.append(filled(rows, variables, factor))

    def inject(
        self, variables: Ints, block: Ints | int, node: Ints, active: ArrayLike = 0, reactive: ArrayLike = 0
    ) -> None:
        self._injected.append(filled(variables, block, node, active, reactive))

    def charge(self, variables: Ints, cost: ArrayLike) -> None:
        self._charged.append(filled(variables, cost))

    def name(
        self, variables: Ints, kinds: tuple[str | None, str | None], unit: str, *more: ArrayLike
    ) -> None:
        self._named.append((kinds, unit, filled(variables, *more)))

    def tag(self, *_: object) -> None:
        """Tags serve the warm starts of a rolling plan, which is never divided."""

    def transfer(self, formulation: Formulation, periods: range) -> Ints:
        """Build what lies in these periods. Returns each variable's index there, or −1 if it lies outside."""
        row, column, factor = (np.concatenate(part, axis=None) for part in zip(*self._entered, strict=True))
        of_variable, of_row = self._periods(row, column)
        is_own, place = np.isin(of_variable, periods), np.full(self._variables, -1)
        for variables, *values in self._added:
            own = is_own[variables]
            place[variables[own]] = formulation.add(
                *(part if part is None else np.broadcast_to(part, own.shape)[own] for part in values)  # type: ignore[arg-type]
            )
        own = is_own[column]
        held, row_place = np.unique(row[own]), np.full(len(self._rhs), -1)
        row_place[held] = formulation.add_rows(np.where(np.isin(of_row[held], periods), self._rhs[held], 0.0))
        formulation.enter(row_place[row[own]], place[column[own]], factor[own])
        cut = np.intersect1d(held, row[~own])
        formulation.share_rows(row_place[cut], cut)

        def picked(variables: Ints, *more: np.ndarray) -> list[np.ndarray]:
            own = is_own[variables]
            return [place[variables[own]], *(part[own] for part in more)]

        for notes in self._injected:
            variables, period, *rest = picked(*notes)
            formulation.inject(variables, period - periods.start, *rest)
        for notes in self._charged:
            variables, cost = picked(*notes)
            formulation.charge(variables, cost)
        for kinds, unit, notes in self._named:
            variables, names, period, *offset = picked(*notes)
            formulation.name(variables, kinds, unit, names, period - periods.start, *offset)
        return place

    def _periods(self, row: Ints, column: Ints) -> tuple[Ints, Ints]:
        """The period of each variable and of each row.

        A power's is the one that it flows in, a row's that of its last power, and an energy's that of its
        first row.
        """
        of_power, of_row = np.full(self._variables, -1), np.zeros(len(self._rhs), np.int64)
        for variables, period, *_ in self._injected:
            of_power[variables] = period
        np.maximum.at(of_row, row, of_power[column])
        of_energy = np.full(self._variables, of_row.max(initial=0))
        np.minimum.at(of_energy, column, of_row[row])
        return np.where(of_power >= 0, of_power, of_energy), of_row
