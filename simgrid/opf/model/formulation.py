"""Putting devices on a network: the linear part of every OPF, and the way back from its solution."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from simgrid._arrays import Complexes, Floats, Ints
from simgrid._communicator import ALONE, Communicator
from simgrid.grid.model import Grid
from simgrid.opf.model.network import AcNetwork
from simgrid.optimize.interior_point.driver import Solution
from simgrid.optimize.interior_point.memory import estimate_bytes, require_memory
from simgrid.optimize.interior_point.options import Options
from simgrid.optimize.interior_point.overlap import WHOLE, Overlap
from simgrid.optimize.interior_point.program import Program

# When no point keeps every limit, what exceeding one costs: per pu of voltage, per rating or radian, and
# per typical power. They make a hundredth of a pu about as bad as a tenth of a rating.
_LENIENCY = {"vm": 100.0, "loading": 10.0, "angle": 10.0, "tap": np.inf, "shunt": np.inf}
DEVICE_LENIENCY = 30.0
_KEYS = 2**48  # for each call of `share_variables` and `share_rows`


def filled(*parts: ArrayLike) -> list[np.ndarray]:
    """`np.broadcast_arrays`, several times faster on small arrays because it copies."""
    shape = np.broadcast(*parts).shape
    return [part if getattr(part, "shape", None) == shape else np.full(shape, part) for part in parts]  # type: ignore[misc]


def require_room(grid: Grid, blocks: int, variables_per_block: float, options: Options) -> None:
    """Raise InputError with the estimated size if so many blocks of this grid wouldn't fit in memory."""
    one_block = AcNetwork(grid).layout
    require_memory(estimate_bytes(one_block, blocks, int(blocks * variables_per_block), options), options)


class Named(NamedTuple):
    """Variables whose bounds are limits that a user set, and that may therefore be reported as violated."""

    kinds: tuple[str | None, str | None]  # of the lower and of the upper bound; None for one that never gives
    unit: str
    variables: Ints
    names: np.ndarray
    block: Ints
    offset: Floats  # what to add to a variable to get the quantity that is limited


class Formulation:
    """Collects border variables and rows. Powers go in as MW, energies as MWh, and costs per those."""

    def __init__(self, network: AcNetwork, injection_mva: Complexes) -> None:
        """`injection_mva[block, node]` is what no variable controls; see `AcNetwork.loaded`."""
        self.network, self.layout, self.unit_mw = network, network.layout, network.unit_mw
        self._injection_mva, self._rhs = injection_mva, [network.rhs.copy()]
        self._lower, self._upper, self._start = [network.lower], [network.upper], [network.x_start]
        self._costs: list[tuple[int, Ints, ArrayLike]] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self.processes = ALONE  # see `divide`
        self._shared_variables: list[tuple[Ints, Ints]] = []
        self._shared_rows: list[tuple[Ints, Ints]] = []
        self.named: list[Named] = []
        self.tags: list[tuple[str, Ints, Ints, Ints | int]] = []
        self.constant = 0.0  # of the objective
        self.scale: float | None = None  # see Program
        self.priced_blocks = self.layout.blocks  # the first so many have costs of their own
        self.variable_count = self.row_count = self.layout.size

    def add(self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike | None = None) -> Ints:
        """New variables in the shape of their bounds. They start halfway unless told otherwise."""
        low, high = filled(np.divide(lower, self.unit_mw), np.divide(upper, self.unit_mw))
        if start is None:
            first = np.clip(0.0, low, high)
            bounded = high - low < np.inf
            first[bounded] = (low[bounded] + high[bounded]) / 2
        else:
            first = np.clip(np.divide(start, self.unit_mw), low, high)
        for parts, values in ((self._lower, low), (self._upper, high), (self._start, first)):
            parts.append(values.ravel())
        self.variable_count += low.size
        return np.arange(self.variable_count - low.size, self.variable_count).reshape(low.shape)

    def add_rows(self, rhs: Floats) -> Ints:
        """New equality rows in the shape of their right-hand sides."""
        self._rhs.append(rhs.ravel() / self.unit_mw)
        self.row_count += rhs.size
        return np.arange(self.row_count - rhs.size, self.row_count).reshape(rhs.shape)

    def enter(self, rows: Ints, variables: Ints, factor: ArrayLike) -> None:
        """Add factor·variable to the left side of rows."""
        row, column, value = (part.ravel() for part in filled(rows, variables, factor))
        self._entries.append((row, column, value))

    def inject(
        self, variables: Ints, block: Ints | int, node: Ints, active: ArrayLike = 0, reactive: ArrayLike = 0
    ) -> None:
        """Feed these multiples of the variables into nodes."""
        for entry, factor in enumerate((active, reactive)):
            if np.count_nonzero(factor):
                self.enter(self.layout.index(block, 2 * node + entry), variables, np.negative(factor))

    def charge(self, variables: Ints, cost: ArrayLike, power: int = 1) -> None:
        """Add cost·variable^power to the objective."""
        self._costs.append((power, variables, np.multiply(cost, self.unit_mw**power)))

    def name(
        self,
        variables: Ints,
        kinds: tuple[str | None, str | None],
        unit: str,
        names: ArrayLike,
        block: ArrayLike,
        offset: ArrayLike = 0.0,
    ) -> None:
        """Say which limits the bounds of these variables stand for; see `Named`."""
        self.named.append(
            Named(kinds, unit, variables, np.asarray(names), np.asarray(block), np.asarray(offset))
        )

    def tag(self, kind: str, index: Ints, device: Ints, period: Ints | int) -> None:
        """Say what variables or rows stand for, so that a later plan can find their values."""
        self.tags.append((kind, index, device, period))

    def share_variables(self, variables: Ints, keys: Ints) -> None:
        """Make these the same variables as those that other processes give this key in this same call.

        The bounds and the costs are those of the first process that has the variable.
        """
        self._shared_variables.append((variables, keys + len(self._shared_variables) * _KEYS))

    def share_rows(self, rows: Ints, keys: Ints) -> None:
        """Add these rows to those that other processes give this key in this same call, both sides."""
        self._shared_rows.append((rows, keys + len(self._shared_rows) * _KEYS))

    def divide(self, processes: Communicator) -> None:
        """Make this one process's part of a programme. Each calls this once it has added everything."""
        self.processes, self.constant = processes, processes.sum(self.constant)

    def _overlap(self) -> Overlap:
        if self.processes.size == 1:
            return WHOLE
        none = [(np.zeros(0, np.int64), np.zeros(0, np.int64))]
        variables, rows = (np.hstack(shared + none) for shared in (self._shared_variables, self._shared_rows))
        return Overlap(self.processes, (variables[0], variables[1]), (rows[0], rows[1]))

    def drop_rows(self, rows: Ints) -> None:
        """Take equality rows of the blocks out of the programme."""
        self._rhs[0][rows] = np.nan

    def program(self, grid_penalty: float = np.inf) -> Program:
        """With a finite `grid_penalty`, the grid's limits are soft, at that multiple of their leniency."""
        network, layout, count = self.network, self.layout, self.variable_count
        cost = np.zeros((max([2, *(power for power, _, _ in self._costs)]), count))
        for power, variables, factor in self._costs:
            cost[power - 1, variables] += factor
        none = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        row, column, value = (np.concatenate(part) for part in zip(*self._entries + none, strict=True))
        border = sparse.csc_array(
            (value.astype(float), (row, column - layout.size)), (self.row_count, count - layout.size)
        )

        penalty = np.broadcast_to(np.inf, len(network.limit) + 2 * count)  # takes no memory
        if grid_penalty < np.inf:
            penalty = grid_penalty * self._grid_leniency()

        y_start = np.zeros(self.row_count)
        per_site = np.zeros((layout.pattern.sites, 2))
        per_site[: len(network.vm_min_pu), 0] = 1.0  # active power has a price of about one, reactive of none
        is_priced = np.arange(layout.blocks) < self.priced_blocks
        y_start[: layout.size] = layout.pack(np.outer(is_priced, per_site), 0.0)
        lower, upper, rhs, x_start = map(np.concatenate, (self._lower, self._upper, self._rhs, self._start))
        overlap = self._overlap()
        if len(foreign := overlap.variables.foreign):
            lower[foreign], upper[foreign], cost[:, foreign] = -np.inf, np.inf, 0.0
        program = Program(
            layout, border, network, cost, lower, upper, rhs, network.limit, network.span, penalty,
            self._leniency, x_start, y_start, self.scale, overlap,
        )  # fmt: skip
        return network.loaded(program, self._injection_mva)

    def _grid_leniency(self) -> Floats:
        """Per side, what exceeding a limit of the grid costs; infinite for the devices' limits."""
        network, layout, count = self.network, self.layout, self.variable_count
        per_row = [
            np.full(len(rows.element), _LENIENCY[rows.kind.split("_")[0]]) for rows in network.limit_rows
        ]
        per_site = np.full((layout.pattern.sites, 2), np.inf)
        per_site[: len(network.vm_min_pu), 1] = np.where(network.vm_min_pu > 0, _LENIENCY["vm"], np.inf)
        bounds = np.full((2, count), np.inf)
        bounds[0, : layout.size] = layout.pack(per_site.ravel(), np.inf)
        per_site[: len(network.vm_min_pu), 1] = _LENIENCY["vm"]
        bounds[1, : layout.size] = layout.pack(per_site.ravel(), np.inf)
        return np.concatenate([layout.pack(np.concatenate(per_row), np.inf), bounds.ravel()])

    def _leniency(self) -> Floats:
        """The same with the devices' limits that a user set."""
        leniency, first = self._grid_leniency(), len(self.network.limit)
        for named in self.named:
            for side, kind in enumerate(named.kinds):
                if kind:
                    leniency[first + side * self.variable_count + named.variables] = DEVICE_LENIENCY
        return leniency

    def values(self, solution: Solution, variables: Ints) -> Floats:
        """In MW, Mvar or MWh."""
        return solution.x[variables] * self.unit_mw

    def prices(self, solution: Solution) -> Complexes:
        """[block, node]: what one more MW (real part) or Mvar of demand adds to the objective."""
        pairs = np.ascontiguousarray(self.layout.unpack(solution.y[: self.layout.size])).view(complex)
        prices = pairs[:, : len(self.network.grid.nodes)] / self.unit_mw
        return np.where(self.network.node_on, prices, complex(np.nan, np.nan))
