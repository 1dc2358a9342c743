"""What a controller sees of the plant: read-only, and nothing of the true future."""

import copy
from datetime import datetime
from typing import Any, TypeVar

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.engine.batteries import BatteryState
from simgrid.engine.injections import Forecast
from simgrid.engine.plant import UNTOUCHED, Applied, Plant
from simgrid.engine.protocol import Setpoints
from simgrid.engine.vehicles import EvState
from simgrid.grid.model import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU, Grid
from simgrid.kernels.compiling import direct
from simgrid.powerflow.limits import NOT_CONVERGED, OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE, measure
from simgrid.powerflow.solver import Solver

Array = TypeVar("Array", bound=np.ndarray)
_measure = direct(measure)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.setflags(write=False)
    return view


class GridState:
    """A solved power flow. Arrays over nodes are indexed like `state.vm_pu[grid.renewables.node]`."""

    def __init__(self, solver: Solver, v_pu: Complexes, flags: int | None) -> None:
        self._solver, self._v_pu = solver, v_pu
        self._magnitudes: tuple[int, Floats, Floats] | None = None
        self._flags = self._measured[0] if flags is None else flags

    @property
    def _measured(self) -> tuple[int, Floats, Floats]:
        if self._magnitudes is None:
            limits = self._solver.limits
            vm_pu, loading = np.empty(len(self._v_pu)), np.empty(limits.per_rating.shape)
            self._magnitudes = _measure(limits, self._v_pu, vm_pu, loading), vm_pu, loading
        return self._magnitudes

    @property
    def converged(self) -> bool:
        """If not, every array holds NaN."""
        return not self._flags & NOT_CONVERGED

    @property
    def overvoltage(self) -> bool:
        return bool(self._flags & OVERVOLTAGE)

    @property
    def undervoltage(self) -> bool:
        return bool(self._flags & UNDERVOLTAGE)

    @property
    def overload(self) -> bool:
        return bool(self._flags & OVERLOAD)

    @property
    def within_limits(self) -> bool:
        """Converged, and nothing is violated."""
        return not self._flags

    @property
    def v_pu(self) -> Complexes:
        """Per node; NaN where dead."""
        return self._blank_dead(self._v_pu)

    @property
    def vm_pu(self) -> Floats:
        """Per node; NaN where dead."""
        return self._blank_dead(self._measured[1])

    @property
    def loading_percent(self) -> Floats:
        """Per branch, at its more loaded end; 0 where it has no rating."""
        return 100 * self._measured[2].max(axis=1)

    @property
    def excess(self) -> Floats:
        """Per limit, how far it is exceeded: in pu of voltage or as a fraction of the rating.

        Limits are numbered: the upper voltage of each node, the lower voltage of each node, then the from
        end and the to end of each branch. It is negative where a limit holds, and NaN at dead nodes.
        """
        vm_pu, range_pu = self.vm_pu, self._solver.limits.vm_range_pu
        return np.concatenate([vm_pu - range_pu[:, 1], range_pu[:, 0] - vm_pu, self._measured[2].ravel() - 1])

    @property
    def violated(self) -> Bools:
        """Per limit, whether `excess` is above the tolerance by which all results count violations."""
        excess, voltages = self.excess, 2 * len(self._v_pu)
        violated = excess > LOADING_TOLERANCE
        violated[:voltages] = excess[:voltages] > VOLTAGE_TOLERANCE_PU
        return violated

    def _blank_dead(self, values: Array) -> Array:
        values = values.copy()
        values[self._solver.dead] = np.nan
        return values


class Observation:
    """The present interval, as the controllers earlier in the chain have left it.

    It is valid during the call of `control`. Copy any array that you keep.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._available_mw = _read_only(plant.available_mw)
        self._batteries = BatteryState._make(map(_read_only, plant.batteries.state))
        nobody: Any = [np.zeros(0, bool), np.zeros(0, np.int64), *np.zeros((len(EvState._fields) - 2, 0))]
        self._evs = EvState._make(map(_read_only, plant.vehicles.state if plant.vehicles else nobody))
        self._show(UNTOUCHED)

    def _show(self, applied: Applied) -> None:
        self._applied = applied
        self._state: GridState | None = None

    @property
    def interval(self) -> int:
        """Counted from the run's start."""
        return self._plant.first + self._plant.row

    @property
    def time(self) -> datetime:
        """When the interval starts, in UTC."""
        return self._plant.scenario.time.at(self.interval)

    @property
    def step_h(self) -> float:
        return self._plant.scenario.time.step_h

    @property
    def grid(self) -> Grid:
        """With the present outages and tap positions."""
        return self.solver.grid

    @property
    def solver(self) -> Solver:
        """The compiled power flow of `grid`, for optimisers that run in kernels. Its layout may change."""
        return self._plant.solver_for(self._applied)

    @property
    def available_mw(self) -> Floats:
        """Per renewable plant."""
        return self._available_mw[self._plant.row]

    @property
    def renewable_p_mw(self) -> Floats:
        """The in-feed as it stands: what is available, unless an earlier controller curtailed."""
        p_mw = self._applied.renewable_p_mw
        return self.available_mw if p_mw is None else _read_only(p_mw)

    @property
    def renewable_q_mvar(self) -> Floats:
        q_mvar = self._applied.renewable_q_mvar
        return _read_only(self._plant.scheduled_q_mvar() if q_mvar is None else q_mvar)

    @property
    def load_p_mw(self) -> Floats:
        """Per load."""
        return self._plant.injections.load_p_mw.values(self._plant.shapes[self._plant.row])

    @property
    def load_q_mvar(self) -> Floats:
        return self._plant.injections.load_q_mvar.values(self._plant.shapes[self._plant.row])

    @property
    def batteries(self) -> BatteryState:
        return self._batteries

    @property
    def battery_p_mw(self) -> Floats:
        """Per battery, as it stands; charging is positive."""
        p_mw = self._applied.battery_p_mw
        return _read_only(np.zeros(len(self._batteries.energy_mwh)) if p_mw is None else p_mw)

    @property
    def evs(self) -> EvState:
        return self._evs

    @property
    def ev_p_mw(self) -> Floats:
        """Per EV, as it stands; charging is positive."""
        return _read_only(self._plant.ev_p_mw(self._applied))

    @property
    def tap_position(self) -> Ints:
        return self.grid.taps.position

    @property
    def injection_pu(self) -> Complexes:
        """Per node, everything as it stands but what slacks and regulating generators add."""
        return self._plant.injection_with(self._applied)

    @property
    def state(self) -> GridState:
        """The power flow if this controller does nothing."""
        if self._state is None:
            self._state = GridState(*self._plant.voltages_with(self._applied))
        return self._state

    def what_if(self, setpoints: Setpoints) -> GridState:
        """The power flow if these setpoints were returned. Nothing changes in the plant."""
        return GridState(*self._plant.voltages_with(self._plant.apply(self._applied, setpoints)))

    def after(self, setpoints: Setpoints) -> "Observation":
        """What the next controller would see after these setpoints: for one that consults another."""
        later = copy.copy(self)
        later._show(self._plant.apply(self._applied, setpoints))
        return later

    def forecast(self, intervals: int) -> Forecast:
        """Loads, renewables and prices for this many intervals, the present one first."""
        scenario, now = self._plant.scenario, self.interval
        count = max(1, min(intervals, scenario.time.intervals - now))
        return Forecast(self._plant.injections, scenario.forecaster.predict(now, count))
