"""Admittances: the one place that turns the grid's tables into the entries of Y."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Bools, Complexes
from simgrid.grid.conductors import Conductors, Couplings, Ends, Phases
from simgrid.grid.model import Branches, Grid
from simgrid.grid.topology import Supply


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
    """Y of a balanced grid. Its pattern is symmetric, has every diagonal entry, and ignores switching."""
    start, end, nodes = grid.branches.from_node, grid.branches.to_node, np.arange(len(grid.nodes))
    rows = np.concatenate([start, start, end, end, nodes])
    columns = np.concatenate([start, end, start, end, nodes])
    values = np.concatenate([*two_ports, grid.nodes.shunt_pu])
    return sparse.coo_array((values, (rows, columns)), shape=(len(nodes), len(nodes))).tocsr()


def circuit_of(grid: Grid) -> Phases:
    """The grid's conductors and elements. A balanced grid has one conductor per node.

    Take the couplings' values from `coupling_admittances`, which knows the switching state.
    """
    if grid.phases:
        return grid.phases
    branches, nodes = grid.branches, np.arange(len(grid.nodes))
    count, shunts = len(branches), 2 * len(branches) + nodes
    ends = Ends.of(
        2 * count + len(nodes),
        conductor=np.r_[np.c_[branches.from_node, branches.to_node].ravel(), nodes],
        branch=np.r_[np.repeat(np.arange(count), 2), np.full(len(nodes), -1)],
        side=np.r_[np.tile([0, 1], count), 0 * nodes],
        rating_pu=np.r_[np.c_[branches.rating_from_pu, branches.rating_to_pu].ravel(), nodes + np.inf],
    )
    first_end = 2 * np.arange(count)[:, None]
    couplings = Couplings.of(
        4 * count + len(nodes),
        end=np.r_[np.add(first_end, [0, 0, 1, 1]).ravel(), shunts],
        other_end=np.r_[np.add(first_end, [0, 1, 0, 1]).ravel(), shunts],
        y_pu=np.nan,
    )
    return Phases(Conductors.of(len(nodes), node=nodes, phase=1), ends, couplings)


def coupling_admittances(grid: Grid, fed: Supply) -> Complexes:
    """The couplings of `circuit_of(grid)` in pu, with the present taps; zeros for what is switched off.

    A tap that gives a winding n times its turns scales its element's matrix as D·Y·D, with 1/n in D.
    """
    if not grid.phases:
        two_ports = np.column_stack(branch_admittances(grid.branches, fed.branch))
        return np.r_[two_ports.ravel(), grid.nodes.shunt_pu]
    ends, couplings, taps = grid.phases.ends, grid.phases.couplings, grid.taps
    # The entry added to each array is the one that −1 picks.
    scale = np.r_[1 / (1 + taps.step_pu * (taps.position - taps.neutral)), 1.0][ends.tap]
    scale *= np.r_[fed.branch, True][ends.branch] & np.r_[fed.generator, True][ends.source]
    scale *= np.r_[grid.phases.capacitors.closed, True][ends.capacitor]
    return couplings.y_pu * scale[couplings.end] * scale[couplings.other_end]
