"""From shapes to the power at each connection, for the run and for forecasts alike."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Complexes, Floats, Indices, Ints
from simgrid.kernels.compiling import kernel
from simgrid.scenario.model import Scaled, Scenario

_DENSE_PER_TERM = 32  # about as many entries of a dense matrix are multiplied in the time of one sparse term


class InjectionMap(NamedTuple):
    """injection[connection] = Σ factor · shapes[shape], in pu; P is at place 2·connection, and Q after it."""

    shape: Indices
    place: Indices
    factor_pu: Floats


class Injections:
    """A scenario's series as linear maps of its shapes. It holds no value of any interval."""

    def __init__(self, scenario: Scenario) -> None:
        grid = scenario.grid
        self.storage_p_mw, self.connections = scenario.storage_p_mw, grid.connections
        loads, plants, storage = self.connections.loads, self.connections.renewables, grid.storage.wired
        self.node_count, self.base_mva = len(grid.nodes), grid.base_mva
        self.load_p_mw, self.load_q_mvar = scenario.load_p_mw, scenario.load_q_mvar
        self.renewable_p_mw, self.renewable_q_mvar = scenario.renewable_p_mw, scenario.renewable_q_mvar
        self.generator_p_mw, self.prices = scenario.generator_p_mw, scenario.prices
        self.reserves = scenario.reserves
        storage_q_mvar = Scaled(np.zeros(len(grid.storage), np.int64), grid.storage.q_mvar)
        self.demand = self._terms(
            (loads, scenario.load_p_mw, -1),
            (loads, scenario.load_q_mvar, -1j),
            (storage, scenario.storage_p_mw, -1),
            (storage, storage_q_mvar, -1j),
        )
        self.renewables = self._terms(
            (plants, scenario.renewable_p_mw, 1), (plants, scenario.renewable_q_mvar, 1j)
        )
        outer = scenario.outer_voltage_pu or Scaled(np.zeros(0, np.int64), np.zeros(0))
        place = np.full(len(outer.shape), 2 * self.connections.outer_voltage)
        outer_voltage = _merged(outer.shape, place, outer.factor)  # a change in pu
        parts: Any = zip(self.demand, self.renewables, outer_voltage, strict=True)
        self._all = InjectionMap(*(np.concatenate(part) for part in parts))
        self._grouped: dict[bytes, Floats | sparse.csr_array] = {}

    def fill(self, injection_pu: Complexes, shapes: Floats) -> None:
        """Write all that follows a profile into an [interval, connection] array, in one pass over it."""
        _sum_terms(*self._all, shapes, injection_pu.view(float))

    def net_load_mw(self, shapes: Floats, group_of_node: Ints | None) -> Floats:
        """[interval, group]: demand less uncurtailed renewables. Without groups, each node is one."""
        groups = np.arange(self.node_count) if group_of_node is None else group_of_node
        key = groups.tobytes()
        if key not in self._grouped:
            self._grouped[key] = self._net_load_matrix(groups, shapes.shape[1])
        return np.ascontiguousarray(shapes @ self._grouped[key])

    def _net_load_matrix(self, groups: Ints, width: int) -> Floats | sparse.csr_array:
        """[shape, group] in MW; dense unless that would be far larger."""
        shape, place, factor_pu = (np.r_[both] for both in zip(self.demand, self.renewables, strict=True))
        is_p = place % 2 == 0
        matrix = sparse.csr_array(
            (
                -self.base_mva * factor_pu[is_p],
                (shape[is_p], groups[self.connections.node[place[is_p] // 2]]),
            ),
            shape=(width, int(groups.max()) + 1),
        )
        return matrix.toarray() if width * matrix.shape[1] <= _DENSE_PER_TERM * matrix.nnz else matrix

    def _terms(self, *parts: tuple[Ints, Scaled, complex]) -> InjectionMap:
        shape = np.concatenate([series.shape for _, series, _ in parts])
        place = np.concatenate([2 * at + bool(sign.imag) for at, _, sign in parts])
        factor = np.concatenate([series.factor * (sign.real + sign.imag) for _, series, sign in parts])
        return InjectionMap(*_merged(shape, place, factor / self.base_mva))


def _merged(shape: Ints, place: Ints, factor: Floats) -> tuple[Indices, Indices, Floats]:
    """One term per pair of shape and place, however many elements share it."""
    terms = sparse.coo_array(
        (factor, (shape, place)), shape=(shape.max(initial=0) + 1, place.max(initial=0) + 1)
    )
    terms.sum_duplicates()
    terms.eliminate_zeros()
    return terms.row.astype(np.uint32), terms.col.astype(np.uint32), terms.data


class Forecast:
    """What is expected from now on. Row 0 is the present interval; the rows stop where the run does."""

    def __init__(self, injections: Injections, shapes: Floats) -> None:
        self._injections, self._shapes = injections, shapes

    def __len__(self) -> int:
        return len(self._shapes)

    @property
    def load_p_mw(self) -> Floats:
        """The active demand, as [interval, load]."""
        return self._injections.load_p_mw.values(self._shapes)

    @property
    def load_q_mvar(self) -> Floats:
        """The reactive demand, as [interval, load]."""
        return self._injections.load_q_mvar.values(self._shapes)

    @property
    def available_mw(self) -> Floats:
        """What the plants could feed in, as [interval, plant]."""
        return self._injections.renewable_p_mw.values(self._shapes).clip(0)

    @property
    def summed_available_mw(self) -> Floats:
        """Per renewable, `available_mw` summed over the intervals, without making that array."""
        series = self._injections.renewable_p_mw
        sums = (
            series.values(part.sum(axis=0)) for part in (self._shapes.clip(0), self._shapes.clip(None, 0))
        )
        return np.maximum(*sums)

    @property
    def generator_p_mw(self) -> Floats:
        """The generators' schedule, as [interval, generator]."""
        return self._injections.generator_p_mw.values(self._shapes)

    @cached_property
    def injection_pu(self) -> Complexes:
        """[interval, node]: uncurtailed renewables less demand, without generators, batteries and EVs."""
        return self._injections.connections.by_node(self.places_pu)

    @cached_property
    def places_pu(self) -> Complexes:
        """The same as [interval, connection], with the outer grids' voltage: what the power flow takes."""
        injection_pu = np.empty((len(self), len(self._injections.connections)), complex)
        self._injections.fill(injection_pu, self._shapes)
        return injection_pu

    def net_load_mw(self, group_of_node: Ints | None = None) -> Floats:
        """Demand less uncurtailed renewables: [interval, node], or summed over groups numbered from 0."""
        return self._injections.net_load_mw(self._shapes, group_of_node)

    @property
    def import_price_per_mwh(self) -> Floats | None:
        """What imports cost in each interval; None if the scenario has no such price."""
        return self._price(self._injections.prices.import_per_mwh)

    @property
    def export_price_per_mwh(self) -> Floats | None:
        """[interval]: what export earns; None where the scenario has no import price."""
        return self._price(self._injections.prices.export_per_mwh)

    @property
    def curtailment_price_per_mwh(self) -> Floats | None:
        """[interval]: the compensation for curtailed energy, or None."""
        return self._price(self._injections.prices.curtailment_per_mwh)

    @property
    def battery_reserve_soc(self) -> Floats | None:
        """[interval, battery]: the least state of charge at the interval's end, or None if there is none."""
        reserve = self._injections.reserves.battery_soc
        return None if reserve is None else reserve.values(self._shapes)

    @property
    def ev_reserve_soc(self) -> Floats | None:
        """[interval]: the same for every EV that is connected."""
        reserve = self._injections.reserves.ev_soc
        return None if reserve is None else reserve.values(self._shapes)[:, 0]

    def _price(self, price: Scaled | None) -> Floats | None:
        return None if price is None else price.values(self._shapes)[:, 0]


def total_mw(series: Scaled, counted: Bools, shapes: Floats) -> Floats:
    """Per interval, the sum over the counted elements."""
    return shapes @ np.bincount(series.shape, series.factor * counted, shapes.shape[1])


@kernel
def _sum_terms(shape: Indices, place: Indices, factor: Floats, shapes: Floats, total: Floats) -> None:
    """total[t, place] = Σ factor · shapes[t, shape]."""
    for t in range(len(shapes)):
        for k in range(total.shape[1]):
            total[t, k] = 0.0
        for k in range(len(shape)):
            total[t, place[k]] += factor[k] * shapes[t, shape[k]]
