"""Curtailing many intervals in one call, where a call for each would cost more than its power flows.

A built-in controller offers this with a method `curtail_batch`. It gives the answers that `control` would,
each from that interval's state alone, and leaves to `control` whichever intervals it likes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Complexes, Floats, Ints
from simgrid.engine.chain import failure_of
from simgrid.engine.grid_state import StatesAhead
from simgrid.engine.protocol import Controller
from simgrid.engine.recording.control_log import ControlLog
from simgrid.engine.system import System
from simgrid.kernels.compiling import work_clock
from simgrid.powerflow.solver import Solver

_MOST_NODES = 1000  # on larger grids the calls cost little beside the solves, and a batch would take seconds


class Batch(NamedTuple):
    """Intervals as scheduled, each with a violation or without a power flow. Arrays have a row for each."""

    solver: Solver
    available_mw: Floats  # per plant
    places_pu: Complexes  # as `Observation.places_pu`; a copy
    v_pu: Complexes  # as `GridState.conductor_v_pu`
    flags: Ints  # those of `powerflow.limits`


class Curtailed(NamedTuple):
    """The intervals of a batch that have been decided."""

    rows: Ints  # of the batch
    p_mw: Floats  # [decided row, plant]: the in-feed
    iterations: Ints | None  # per decided row, of its one solve; None for a controller that solves nothing
    causes: Sequence[Sequence[float]]  # the row of the batch, then an entry of `Setpoints.causes`


class Batches:
    """Hands batches to the last controller of a chain, and carries out what it decides."""

    def __init__(self, system: System, log: ControlLog, name: str, controller: Controller) -> None:
        self._system, self._log, self._name = system, log, name
        # A subclass may have changed `control`, so what a parent class offers doesn't count.
        self._method: Callable[[Controller, Batch], Curtailed | None] = vars(type(controller))[
            "curtail_batch"
        ]
        self._controller = controller

    @staticmethod
    def suit(system: System, controller: Controller) -> bool:
        """Whether the controller takes batches, and the grid is small enough for them to pay."""
        takes = "curtail_batch" in vars(type(controller)) and controller.only_on_violation
        return takes and len(system.grid.nodes) <= _MOST_NODES

    def decide(self, block: StatesAhead, intervals: list[int]) -> list[int]:
        """Decide what can be of these intervals of a block. Returns those that still need a call."""
        system, span, offered = self._system, self._system.span, np.array(intervals)
        rows, in_block = offered - span.first, offered - block.first
        batch = Batch(
            block.solver,
            system.renewables.available_mw[rows],
            span.injection_pu[rows],
            block.v_pu[in_block],
            block.flows.flags[in_block],
        )
        started = work_clock()
        try:
            curtailed = self._method(self._controller, batch)
        except Exception as error:
            system.begin(rows[0])
            raise failure_of(self._name, system, error) from error
        if curtailed is None or not len(curtailed.rows):
            return intervals
        decided, causes = rows[curtailed.rows], np.array(curtailed.causes, float).reshape(-1, 4)
        causes[:, 0] = rows[causes[:, 0].astype(np.int64)]
        self._log.note_batch(decided, work_clock() - started, curtailed.iterations, causes)
        system.renewables.curtail_rows(decided, curtailed.p_mw)
        system.power_flows.mark_changed(decided)
        return list(np.delete(offered, curtailed.rows).tolist())
