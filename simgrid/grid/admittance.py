"""Branch and bus admittances: the one place that turns the grid's tables into Y."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Complexes
from simgrid.grid.model import Branches, Grid


class BranchAdmittances(NamedTuple):
    """i_from = ff·v_from + ft·v_to and i_to = tf·v_from + tt·v_to, per unit."""

    ff: Complexes
    ft: Complexes
    tf: Complexes
    tt: Complexes


def branch_admittances(branches: Branches, live: Bools) -> BranchAdmittances:
    """The two-port of every branch; zeros where it isn't `live`."""
    series = np.divide(1, branches.z_pu, out=np.zeros(len(branches), complex), where=live)
    turns = branches.ratio * np.exp(1j * branches.shift_rad)
    return BranchAdmittances(
        ff=(series + live * branches.y_from_pu) / branches.ratio**2,
        ft=-series / turns.conj(),
        tf=-series / turns,
        tt=series + live * branches.y_to_pu,
    )


def bus_admittance(grid: Grid, two_ports: BranchAdmittances) -> sparse.csr_array:
    """Y over all nodes. Its pattern is symmetric, has every diagonal entry, and ignores switching."""
    start, end, nodes = grid.branches.from_node, grid.branches.to_node, np.arange(len(grid.nodes))
    rows = np.concatenate([start, start, end, end, nodes])
    columns = np.concatenate([start, end, start, end, nodes])
    values = np.concatenate([*two_ports, grid.nodes.shunt_pu])
    return sparse.coo_array((values, (rows, columns)), shape=(len(nodes), len(nodes))).tocsr()
