"""Connections: the places of the vector that the power flow takes as its input.

A connection is a set of terminals together with a voltage law. Devices that agree in both add up in one
place. The places come in this order:

1. one per node: constant power, spread over all of its phases;
2. one per other wiring of an unbalanced grid;
3. one per distinct wiring and law among the loads that have a law or a wiring of their own;
4. one per renewable plant, so that each can follow curves of its own;
5. one last place, which holds no power: its real part moves the outer grids' voltage, in pu.
"""

from dataclasses import dataclass

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.grid.table import Table

LAW_COLUMNS = ("p_z", "p_i", "p_exponent", "q_z", "q_i", "q_exponent")


@dataclass(frozen=True, eq=False)
class Connections:
    """The places of a grid's injections. Batteries, EVs and generators have theirs in `table.wired`."""

    node: Ints  # per place that holds power
    wiring: Ints  # a node, or the number of nodes plus a row of `Wirings`
    law: Floats  # [place, LAW_COLUMNS]; zeros mean constant power
    loads: Ints  # the place of each load
    renewables: Ints  # and of each plant
    node_count: int

    def __len__(self) -> int:
        return len(self.node) + 1

    @property
    def outer_voltage(self) -> int:
        """The place whose real part is added to the voltage of every outer grid, in pu."""
        return len(self.node)

    def by_node(self, injection_pu: Complexes) -> Complexes:
        """Sum injections [..., place] to [..., node], each at its rated voltage and before any curve."""
        total_pu = injection_pu[..., : self.node_count].copy()
        others = slice(self.node_count, min(len(self.node), injection_pu.shape[-1]))
        np.add.at(total_pu.T, self.node[others], injection_pu[..., others].T)
        return total_pu


def lay_out_connections(node_of_wiring: Ints, node_count: int, loads: Table, plants: Ints) -> Connections:
    """Number the places. `plants` is the wiring of each renewable plant."""
    columns = loads.columns()
    laws = np.column_stack([columns[name] for name in LAW_COLUMNS])
    place = np.where(columns["wiring"] < 0, columns["node"], columns["wiring"])
    apart = laws.any(axis=1) | (place >= node_count)
    kinds, kind = np.unique(np.c_[place, laws][apart], axis=0, return_inverse=True)
    place[apart] = len(node_of_wiring) + kind.ravel()
    wiring = np.r_[np.arange(len(node_of_wiring)), kinds[:, 0].astype(np.int64), plants]
    law = np.zeros((len(wiring), len(LAW_COLUMNS)))
    law[len(node_of_wiring) : len(wiring) - len(plants)] = kinds[:, 1:]
    own = np.arange(len(wiring) - len(plants), len(wiring))
    return Connections(node_of_wiring[wiring], wiring, law, place, own, node_count)
