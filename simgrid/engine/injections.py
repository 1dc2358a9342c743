"""From shapes to the power at each node, for the run and for forecasts alike."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Complexes, Floats, Indices, Ints
from simgrid.grid.model import Loads, Renewables, Storage
from simgrid.kernels.compiling import kernel
from simgrid.scenario.model import Scaled, Scenario


class InjectionMap(NamedTuple):
    """injection[node] = Σ factor · shapes[shape], per unit; P of a node is at place 2·node, Q after it."""

    shape: Indices
    place: Indices
    factor_pu: Floats

    def add_to(self, injection_pu: Complexes, shapes: Floats) -> None:
        """Add to an [interval, node] array."""
        _add_terms(*self, shapes, injection_pu.view(float))


class Injections:
    """A scenario's series as linear maps of its shapes. It holds no value of any interval."""

    def __init__(self, scenario: Scenario) -> None:
        grid = scenario.grid
        self.storage_p_mw = scenario.storage_p_mw
        self.node_count, self.base_mva = len(grid.nodes), grid.base_mva
        self.load_p_mw, self.load_q_mvar = scenario.load_p_mw, scenario.load_q_mvar
        self.renewable_p_mw, self.renewable_q_mvar = scenario.renewable_p_mw, scenario.renewable_q_mvar
        self.generator_p_mw, self.prices = scenario.generator_p_mw, scenario.prices
        storage_q_mvar = Scaled(np.zeros(len(grid.storage), np.int64), grid.storage.q_mvar)
        self.demand = self._terms(
            (grid.loads, scenario.load_p_mw, -1),
            (grid.loads, scenario.load_q_mvar, -1j),
            (grid.storage, scenario.storage_p_mw, -1),
            (grid.storage, storage_q_mvar, -1j),
        )
        self.renewables = self._terms(
            (grid.renewables, scenario.renewable_p_mw, 1), (grid.renewables, scenario.renewable_q_mvar, 1j)
        )

        self._grouped: dict[bytes, tuple[Indices, Indices, Floats, int]] = {}

    def net_load_terms(self, group_of_node: Ints | None) -> tuple[Indices, Indices, Floats, int]:
        """Shape, group and factor of each term of the groups' net load in MW, and the number of groups."""
        groups = np.arange(self.node_count) if group_of_node is None else group_of_node
        key = groups.tobytes()
        if key not in self._grouped:
            shape, place, factor_pu = (np.r_[both] for both in zip(self.demand, self.renewables, strict=True))
            terms = _merged(shape, groups[place // 2], -self.base_mva * factor_pu * (place % 2 == 0))
            self._grouped[key] = (*terms, int(groups.max()) + 1)
        return self._grouped[key]

    def _terms(self, *parts: tuple[Loads | Renewables | Storage, Scaled, complex]) -> InjectionMap:
        shape = np.concatenate([series.shape for _, series, _ in parts])
        place = np.concatenate([2 * table.node + bool(sign.imag) for table, _, sign in parts])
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
        """[interval, load]."""
        return self._injections.load_p_mw.values(self._shapes)

    @property
    def load_q_mvar(self) -> Floats:
        """[interval, load]."""
        return self._injections.load_q_mvar.values(self._shapes)

    @property
    def available_mw(self) -> Floats:
        """[interval, renewable]."""
        return self._injections.renewable_p_mw.values(self._shapes).clip(0)

    @property
    def generator_p_mw(self) -> Floats:
        """[interval, generator]: the schedule."""
        return self._injections.generator_p_mw.values(self._shapes)

    @cached_property
    def injection_pu(self) -> Complexes:
        """[interval, node]: uncurtailed renewables less demand, without generators, batteries and EVs."""
        injection_pu = np.zeros((len(self), self._injections.node_count), complex)
        self._injections.demand.add_to(injection_pu, self._shapes)
        self._injections.renewables.add_to(injection_pu, self._shapes)
        return injection_pu

    def net_load_mw(self, group_of_node: Ints | None = None) -> Floats:
        """Demand less uncurtailed renewables: [interval, node], or summed over groups numbered from 0."""
        shape, group, factor_mw, count = self._injections.net_load_terms(group_of_node)
        net_load_mw = np.zeros((len(self), count))
        _add_terms(shape, group, factor_mw, self._shapes, net_load_mw)
        return net_load_mw

    @property
    def import_price_per_mwh(self) -> Floats | None:
        """[interval], or None where the scenario has no such price."""
        return self._price(self._injections.prices.import_per_mwh)

    @property
    def export_price_per_mwh(self) -> Floats | None:
        """[interval]: what export earns; None where the scenario has no import price."""
        return self._price(self._injections.prices.export_per_mwh)

    @property
    def curtailment_price_per_mwh(self) -> Floats | None:
        """[interval]: the compensation for curtailed energy, or None."""
        return self._price(self._injections.prices.curtailment_per_mwh)

    def _price(self, price: Scaled | None) -> Floats | None:
        return None if price is None else price.values(self._shapes)[:, 0]


def total_mw(series: Scaled, counted: Bools, shapes: Floats) -> Floats:
    """Per interval, the sum over the counted elements."""
    return shapes @ np.bincount(series.shape, series.factor * counted, shapes.shape[1])


@kernel
def _add_terms(shape: Indices, place: Indices, factor: Floats, shapes: Floats, total: Floats) -> None:
    """total[t, place] += factor · shapes[t, shape]."""
    for t in range(len(shapes)):
        for k in range(len(shape)):
            total[t, place[k]] += factor[k] * shapes[t, shape[k]]
