"""The sites of a block: the grid's nodes, followed by the helpers that a problem needs.

Each site has two variables and two equality rows, and a helper uses only some of them:
- an *inner* point lies behind a variable ideal transformer, for each tap or shunt that is a control. Its one
  row keeps it in phase with its node, and two limits bound the ratio;
- a *tie* has one row, a node's |v|², to be held at a value or shared between blocks;
- the *tally* has one row, the active power that all loads draw beyond their rated power;
- a *scaler* has one variable, which scales loads: the factor on all of them, or the power that a node sheds.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.model import Grid
from simgrid.optimize.kkt.elimination import ANYWHERE, FIRST, LAST

_NONE = np.zeros(0, np.int64)


class Taps(NamedTuple):
    """Windings whose turns may change, by these factors on what the branch table holds."""

    branch: Ints = _NONE
    on_to_side: Bools = np.zeros(0, bool)
    lowest: Floats = np.zeros(0)
    highest: Floats = np.zeros(0)


class Extras(NamedTuple):
    """What a problem adds to the plain network."""

    taps: Taps = Taps()
    shunts: Ints = _NONE  # nodes whose susceptance may be anything from none to all
    ties: Ints = _NONE
    scaled_load_mva: Complexes | None = None  # per node, what the load factor multiplies
    held_pu: Floats | None = None  # per node, a voltage that doesn't move; NaN elsewhere
    sheds: Ints = _NONE  # nodes whose loads may be shed, each by a scaler of its own; not with a load factor
    has_tally: bool = False


class Scaling(NamedTuple):
    """The loads of `node` are multiplied by offset + slope·x, with x the second variable of `site`."""

    node: Ints
    site: Ints
    offset: Floats
    slope: Floats
    load: Complexes  # in typical powers, at 1 pu


class Sites:
    """Numbers the sites. `held` are the nodes that need a tie to hold their voltage."""

    def __init__(self, grid: Grid, extras: Extras, held: Ints) -> None:
        branches, taps, self._grid, self._extras = grid.branches, extras.taps, grid, extras
        tapped = np.where(taps.on_to_side, branches.to_node[taps.branch], branches.from_node[taps.branch])
        self.hosts = np.concatenate([tapped, extras.shunts])  # the node of each inner point
        self.tied = np.concatenate([extras.ties, held])  # the node of each tie
        has_factor = extras.scaled_load_mva is not None
        sizes = (
            len(grid.nodes),
            len(self.hosts),
            len(self.tied),
            extras.has_tally,
            has_factor,
            len(extras.sheds),
        )
        self.count = sum(sizes)
        _, self.inner, self.ties, self.tally, self.factor, self.sheds = np.split(
            np.arange(self.count), np.cumsum(sizes)[:-1]
        )

    def follows(self, is_slack: Bools) -> Ints:
        """Per site, when to eliminate it; see `Pattern.follows`."""
        follows = np.full(self.count, ANYWHERE)
        follows[np.flatnonzero(is_slack)] = follows[self.tally] = follows[self.factor] = LAST
        follows[self.inner] = follows[self.sheds] = FIRST
        follows[self.ties] = self.tied
        return follows

    def are_on(self, node_on: Bools) -> Bools:
        """[block, site], from the nodes that are supplied."""
        always = np.ones((len(node_on), len(self.tally) + len(self.factor)), bool)
        parts = node_on[:, self.hosts], node_on[:, self.tied], always, node_on[:, self._extras.sheds]
        return np.column_stack([node_on, *parts])

    def scaling(self, supplied: Bools, unit_mw: float) -> Scaling:
        """The load factor multiplies its loads. Shedding x of a load P leaves 1 − x/P of it."""
        if self._extras.scaled_load_mva is not None:
            load = np.asarray(self._extras.scaled_load_mva * supplied / unit_mw, complex)
            node = np.flatnonzero(load)
            ones = np.ones(len(node))
            return Scaling(node, np.repeat(self.factor, len(node)), 0 * ones, ones, load[node])
        loads, load, node = self._grid.loads, np.zeros(len(supplied), complex), self._extras.sheds
        np.add.at(load, loads.node, (loads.p_mw + 1j * loads.q_mvar) / unit_mw)
        return Scaling(node, self.sheds, np.ones(len(node)), -1 / load[node].real, load[node])


class Tiles:
    """Numbers the pairs of sites in some lists: the diagonal first, then each pair and its mirror image."""

    def __init__(self, sites: int, **lists: tuple[Ints, Ints]) -> None:
        i, j = (np.concatenate(ends) for ends in zip(*lists.values(), strict=True))
        apart = i != j
        keys, pair = np.unique((np.minimum(i, j) * sites + np.maximum(i, j))[apart], return_inverse=True)
        ends = np.column_stack(np.divmod(keys, sites))
        self.row = np.concatenate([np.arange(sites), ends.ravel()])
        self.column = np.concatenate([np.arange(sites), ends[:, ::-1].ravel()])
        forward, backward = i.copy(), i.copy()
        forward[apart], backward[apart] = sites + 2 * pair + (i > j)[apart], sites + 2 * pair + (i < j)[apart]
        cuts = np.cumsum([len(ends[0]) for ends in lists.values()])[:-1]
        #: By the name of a list, the tiles [pair, (ii, ij, ji, jj)].
        self.corners = dict(
            zip(lists, np.split(np.column_stack([i, forward, backward, j]), cuts), strict=True)
        )
