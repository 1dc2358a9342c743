"""Loads that depend on their voltage: ZIP and exponential ones.

The right-hand side holds every load at its rated power. What a law adds to a node's balance is a sum of
terms share·draw·(|v|ⁿ − 1), one for each exponent n ≠ 0. The share is 1 unless a scaler acts on the node.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.grid.model import Grid
from simgrid.opf.model.sites import Scaling
from simgrid.optimize.interior_point.program import Evaluation, Layout


class LawTerms(NamedTuple):
    """One entry for each node, exponent and kind of power."""

    node: Ints
    exponent: Floats
    part: Ints  # 0 for active power, 1 for reactive
    shares: sparse.csr_array  # [term, 2·place + part]: how much of a connection's power follows the term

    def draws(self, injection: Complexes) -> Floats:
        """[block, term], from the injections [block, place] at rated voltage."""
        return -(self.shares @ np.ascontiguousarray(injection, complex).view(float).T).T


def law_terms(grid: Grid) -> LawTerms:
    """Split the law of each connection into powers of |v|."""
    connections = grid.connections
    if not connections.law.any():
        none = np.zeros(0, np.int64)
        return LawTerms(none, np.zeros(0), none, sparse.csr_array((0, 2 * len(connections))))
    z, i, exponent = connections.law.reshape(-1, 3).T  # by 2·place + part
    column, ones = np.tile(np.arange(len(z)), 3), np.ones(len(z))
    share, exponent = np.concatenate([z, i, 1 - z - i]), np.concatenate([2 * ones, ones, exponent])
    column, share, exponent = (values[share * exponent != 0] for values in (column, share, exponent))
    keys = np.column_stack([connections.node[column // 2], exponent, column % 2])
    keys, term = np.unique(keys, axis=0, return_inverse=True)
    shares = sparse.csr_array((share, (term.ravel(), column)), shape=(len(keys), 2 * len(connections)))
    return LawTerms(keys[:, 0].astype(np.int64), keys[:, 1], keys[:, 2].astype(np.int64), shares)


class LoadLaws:
    """Adds the terms to a block's functions and derivatives. Powers are in typical powers.

    scaler_tiles: [row of `scaling`, (ii, ij, ji, jj)] for its node i and its site j.
    tally_tiles: the same for the tally i and each term's node j; no rows if there is no tally.
    """

    def __init__(
        self,
        terms: LawTerms,
        layout: Layout,
        polar: bool,
        scaling: Scaling,
        scaler_tiles: Ints,
        tally_tiles: Ints,
    ) -> None:
        self.terms, self._layout, self._polar = terms, layout, polar
        self._blocks = np.arange(layout.blocks)[:, None]
        scaler_of_node = np.full(layout.pattern.sites, -1)
        scaler_of_node[scaling.node] = np.arange(len(scaling.node))
        self._scaled = np.flatnonzero(scaler_of_node[terms.node] >= 0)
        scaler = scaler_of_node[terms.node[self._scaled]]
        self._scaling, self._scaler_tiles = (
            Scaling._make(part[scaler] for part in scaling),
            scaler_tiles[scaler],
        )
        self._tallied = np.flatnonzero(terms.part[: len(tally_tiles)] == 0)
        self._tally_tiles = tally_tiles[self._tallied]

    def add_values(self, draws: Floats, x: Floats, out: Evaluation) -> None:
        """Add to g and its Jacobian."""
        node, part, scaled, tallied = self.terms.node, self.terms.part, self._scaled, self._tallied
        change, slopes, _ = self._powers(x)
        drawn = draws * self._shares(x)
        self._add(out.g, 2 * node + part, drawn * change)
        self._add(out.g, 2 * self._tally_tiles[:, 0], (drawn * change)[:, tallied])
        for k, slope in enumerate(slopes):
            self._add(out.jacobian, 4 * node + 2 * part + k, drawn * slope)
            self._add(out.jacobian, 4 * self._tally_tiles[:, 1] + k, (drawn * slope)[:, tallied])
        by_scaler = (draws * change)[:, scaled] * self._scaling.slope
        self._add(out.jacobian, 4 * self._scaler_tiles[:, 1] + 2 * part[scaled] + 1, by_scaler)

    def add_curvature(self, draws: Floats, x: Floats, y: Floats, out: Floats) -> None:
        """Add the tiles of ∇²(y·g)."""
        node, tiles = self.terms.node, self._scaler_tiles
        _, slopes, bends = self._powers(x)
        weight = self._read(y, 2 * node + self.terms.part)
        weight[:, self._tallied] += self._read(y, 2 * self._tally_tiles[:, 0])
        weight *= draws
        for k, bend in enumerate(bends):
            self._add(out, 4 * node + k, weight * self._shares(x) * bend)
        for k, slope in enumerate(slopes):
            mixed = (weight * slope)[:, self._scaled] * self._scaling.slope
            self._add(out, 4 * tiles[:, 1] + 2 * k + 1, mixed)
            self._add(out, 4 * tiles[:, 2] + 2 + k, mixed)

    def _powers(self, x: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """|v|ⁿ − 1 per [block, term], with its gradient and its Hessian in the node's two variables."""
        n, node = self.terms.exponent, self.terms.node
        a, b = self._read(x, 2 * node) * (not self._polar), self._read(x, 2 * node + 1)
        square = np.maximum(a * a + b * b, 1e-12)
        power = square ** (n / 2)
        first, second = n * power / square, n * (n - 2) * power / square**2
        bends = [
            first * (not self._polar) + second * a * a,
            second * a * b,
            second * a * b,
            first + second * b * b,
        ]
        return power - 1, [first * a, first * b], bends

    def _shares(self, x: Floats) -> Floats:
        shares, scaling = np.ones((self._layout.blocks, len(self.terms.node))), self._scaling
        shares[:, self._scaled] = scaling.offset + scaling.slope * self._read(x, 2 * scaling.site + 1)
        return shares

    def _read(self, vector: Floats, entry: Ints) -> Floats:
        return vector[self._layout.index(self._blocks, entry)]

    def _add(self, flat: Floats, entry: Ints, values: Floats) -> None:
        """Add [block, entry] to an array that has the same number of entries for each block."""
        lanes = len(self._layout.lanes)
        chunk, lane = np.divmod(self._blocks, lanes)
        np.add.at(flat.reshape(self._layout.chunks, -1, lanes), (chunk, entry, lane), values)
