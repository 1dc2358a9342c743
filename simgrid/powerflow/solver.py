"""The power flow of one switching state, for any number of injections."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.grid.admittance import circuit_of, coupling_admittances
from simgrid.grid.curves import Curves
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply, supply
from simgrid.kernels.compiling import direct
from simgrid.powerflow import block, limits, sensitivity
from simgrid.powerflow.gauges import Catalogue, Gauges
from simgrid.powerflow.iteration import States, Sweep, new_states, new_sweep
from simgrid.powerflow.network import Equations
from simgrid.powerflow.newton import fill_outputs
from simgrid.powerflow.single import Workspace, new_workspace, solve_state
from simgrid.powerflow.terminals import Feeds, Laws, lay_out_terminals

_solve_lanes, _store_lanes = direct(block.solve_lanes), direct(block.store_lanes)
_store_phasors, _solve_state = direct(block.store_phasors), direct(solve_state)
_measure, _measure_rows = direct(limits.measure), direct(limits.measure_rows)
_fill_gradients, _fill_outputs = direct(sensitivity.fill_gradients), direct(fill_outputs)
_KEPT_CURVES = 8  # a chain has a few sets of curves; more means that a controller makes them anew


class Measured(NamedTuple):
    """One solved state against its limits."""

    flags: int
    vm_pu: Floats  # per judged voltage, which on a balanced grid is per node; NaN where dead
    loading: Floats  # per branch, or per conductor of a branch, as a fraction of its rating
    excess: Floats  # per limit


class _Devices:
    """The terminals under one set of curves, and the work arrays that fit them."""

    def __init__(self, feeds: Feeds, laws: Laws | None) -> None:
        self.feeds, self.laws = feeds, laws
        self.work: Workspace | None = None
        self.states: States | None = None


class _Shared:
    """What the solvers of a grid's switching states have in common."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._circuit = grid, circuit_of(grid)
        self.equations, self.gauges = Equations(grid, self._circuit), Gauges(grid, self._circuit)
        self.plant_places = grid.connections.renewables
        self.flows: block.Flows | None = None  # work space of `solve_many`
        self._devices: dict[Curves | None, _Devices] = {}
        self._supply: dict[bytes, Supply] = {}

    def devices(self, curves: Curves | None) -> _Devices:
        """The terminals under these curves."""
        if curves not in self._devices:
            if len(self._devices) == _KEPT_CURVES:
                self._devices.clear()
            self._devices[curves] = _Devices(*lay_out_terminals(self._grid, self._circuit, curves))
        return self._devices[curves]

    def supply(self, grid: Grid) -> Supply:
        """What is fed in this switching state. The last answer is kept, since taps don't change it."""
        key = grid.branches.in_service.tobytes() + grid.generators.in_service.tobytes()
        if key not in self._supply:
            self._supply = {key: supply(grid)}
        return self._supply[key]


class Solver:
    """The compiled power flow of a grid, in per unit.

    An injection has one entry per place of `grid.connections`, and leaves out what slacks and regulating
    generators add. Places that a shorter array lacks count as zero, so one entry per node will do for
    constant powers. Voltages are per conductor, which on a balanced grid is per node.
    """

    def __init__(
        self,
        grid: Grid,
        enforce_q_limits: bool = False,
        like: "Solver | None" = None,
        curves: Curves | None = None,
    ) -> None:
        """`like` is the same grid in another switching state; its pattern and work arrays are shared."""
        self.grid, self.enforce_q_limits, self.curves = grid, enforce_q_limits, curves
        self._shared: _Shared = like._shared if like else _Shared(grid)
        self.gauges, self._devices = self._shared.gauges, self._shared.devices(curves)
        fed = self._shared.supply(grid)
        couplings_pu = coupling_admittances(grid, fed)
        network = self._shared.equations.network(
            grid, fed, couplings_pu, enforce_q_limits, self._devices.feeds
        )
        self.network = network._replace(laws=self._devices.laws)
        self.limits = self.gauges.limits(network, couplings_pu)
        self.dead, self.slack_nodes = ~fed.node, self.gauges.slack_nodes
        self._conductors = len(network.kind)
        self._sizes = (
            len(self.limits.per_base),
            len(self.gauges.column_branch),
            len(self.limits.rival_start) - 1,
        )

    @cached_property
    def work(self) -> Workspace:
        """The arrays in which kernels solve one state."""
        self._devices.work = new_workspace(self.network, self._devices.work)
        return self._devices.work

    @property
    def catalogue(self) -> Catalogue:
        """The limits by number, with their names."""
        return self.gauges.catalogue

    def new_voltages(self, rows: int | None = None) -> Complexes:
        """NaN for each conductor, or for this many rows of them."""
        return np.full(self._conductors if rows is None else (rows, self._conductors), np.nan, complex)

    def new_flows(self, intervals: int) -> block.Flows:
        """Room for what `solve_rows` measures, in any switching state of this grid."""
        return block.new_flows(intervals, self.limits, len(self.slack_nodes), len(self.grid.renewables))

    def solve(self, injection_pu: Complexes, v_pu: Complexes) -> int:
        """Solve one state in place, from `v_pu` unless that is NaN. Returns the iterations, or −1."""
        self._check(injection_pu, v_pu, 1)
        return _solve_state(self.network, injection_pu, v_pu, self.work)

    def measure(self, v_pu: Complexes) -> Measured:
        """The voltages, loadings and excesses of a solved state."""
        self._check(v_pu, v_pu, 1)
        voltages, columns, count = self._sizes
        vm_pu, loading, excess = np.empty(voltages), np.empty(columns), np.empty(count)
        return Measured(_measure(self.limits, v_pu, vm_pu, loading, excess), vm_pu, loading, excess)

    def solve_rows(
        self, injection_pu: Complexes, rows: Ints, flows: block.Flows, v_pu: Complexes | None = None
    ) -> None:
        """Solve some rows of an [interval, place] array into the same rows of `flows` and `v_pu`."""
        self._check(injection_pu, v_pu, 2)
        self._solve_sorted(injection_pu, np.unique(np.asarray(rows, np.int64)), flows, v_pu)

    def _solve_sorted(
        self, injection_pu: Complexes, rows: Ints, flows: block.Flows, v_pu: Complexes | None
    ) -> None:
        """`solve_rows` for arrays that have been checked, and rows that rise."""
        network = self.network
        (states, sweep), last_pu = self._block, self.new_voltages()
        for first in range(0, len(rows), block.LANES):
            batch = rows[first : first + block.LANES]
            if not _solve_lanes(network, injection_pu, batch, states, sweep):
                for lane in np.flatnonzero(np.isnan(states.v_re[0, : len(batch)])).tolist():
                    _solve_state(network, injection_pu[batch[lane]], last_pu, self.work)
                    states.v_re[:-1, lane], states.v_im[:-1, lane] = last_pu.real, last_pu.imag
            _store_lanes(network, self.limits, states, sweep, batch, flows)
            if v_pu is not None:
                _store_phasors(states, batch, v_pu)

    def solve_many(self, injection_pu: Complexes) -> tuple[Complexes, Floats, Floats]:
        """Solve every row. Returns the voltages, the limits' excesses and the slacks' powers, by row."""
        count = len(injection_pu)
        self._check(injection_pu, None, 2)
        v_pu = np.empty((count, self._conductors), complex)
        flows = self._shared.flows
        if flows is None or len(flows.flags) < count:
            flows = self._shared.flows = self.new_flows(count)
        self._solve_sorted(injection_pu, np.arange(count, dtype=np.int64), flows, v_pu)
        return v_pu, self.excess_of(v_pu), flows.slack_pu[:, :count].copy().T

    def excess_of(self, v_pu: Complexes) -> Floats:
        """[row, limit]: `Measured.excess` for each row of solved states."""
        self._check(v_pu, v_pu, 2)
        _measure_rows(self.limits, v_pu, excess := np.empty((len(v_pu), self._sizes[2])))
        return excess

    def gradients(
        self, injection_pu: Complexes, v_pu: Complexes, rows: ArrayLike, limits: ArrayLike, places: ArrayLike
    ) -> Complexes:
        """[pair, place]: ∂/∂P + j·∂/∂Q of the excess of limits[k] in the solved state rows[k], per pu.

        Sort the pairs by row, since each new row costs a factorisation. The numbers after the last limit
        stand for the slacks' active powers.
        """
        self._check(injection_pu, v_pu, 2)
        pairs = np.empty((np.broadcast(rows, limits).size, 2), np.int64)
        pairs[:, 0], pairs[:, 1] = rows, limits
        chosen = np.array(places, np.int64, ndmin=1)
        bounds = len(v_pu), self._sizes[2] + len(self.slack_nodes)
        # Without their sign, negative numbers are huge.
        if (pairs.view(np.uint64) >= bounds).any() or (chosen.view(np.uint64) >= self._places).any():
            raise ValueError("a row, limit or place is out of range")
        gradients = np.empty((len(pairs), len(chosen)), complex)
        _fill_gradients(self.network, self.limits, self.work, injection_pu, v_pu, pairs, chosen, gradients)
        return gradients

    def flows_at(self, injection_pu: Complexes, v_pu: Complexes) -> block.Flows:
        """The flows of one solved state."""
        self._check(injection_pu, v_pu, 1)
        flows, (states, sweep), row = self.new_flows(1), self._block, np.zeros(1, np.int64)
        _solve_lanes(self.network._replace(has_pv=True), injection_pu[None], row, states, sweep)  # only takes
        states.v_re[:-1], states.v_im[:-1] = v_pu.real[:, None], v_pu.imag[:, None]
        _store_lanes(self.network, self.limits, states, sweep, row, flows)
        return flows

    def plant_output_pu(self, injection_pu: Complexes, v_pu: Complexes) -> Complexes:
        """What each renewable plant gives in a solved state, once its curves have acted on its set power."""
        output_pu = injection_pu[self._shared.plant_places]
        if (laws := self.network.laws) is not None and len(laws.plant):
            self._check(injection_pu, v_pu, 1)
            _fill_outputs(laws, self.network.feeds, v_pu, output_pu)
        return output_pu

    @property
    def _places(self) -> int:
        return len(self.network.feeds.start) - 1

    @cached_property
    def _block(self) -> tuple[States, Sweep]:
        self._devices.states = self._devices.states or new_states(self.network, block.LANES)
        return self._devices.states, new_sweep(self.network)

    def _check(self, injection_pu: Complexes, v_pu: Complexes | None, dimensions: int) -> None:
        """The kernels trust what they get."""
        for array in (injection_pu,) if v_pu is None else (injection_pu, v_pu):
            if array.dtype != np.complex128 or array.ndim != dimensions or not array.flags.c_contiguous:
                raise ValueError(f"expected a contiguous complex array of {dimensions} dimensions")
        if v_pu is not None and v_pu.shape[-1] != self._conductors:
            raise ValueError(f"expected voltages over {self._conductors} conductors")
