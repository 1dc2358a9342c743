"""Taking a run from its checkpoint to its end: span after span, or several at once on threads.

Spans are independent if no device has a memory, no process of the user's runs, and every controller says so.
Each thread then runs the main loop in a copy of the simulation, and spans are recorded in their order. A span
does the same arithmetic in whichever copy it runs, so no result depends on the number of threads.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from simgrid._arrays import Floats
from simgrid._garbage import collected_rarely
from simgrid.engine.chain import Chain
from simgrid.engine.processes import span_cuts
from simgrid.engine.recording.recorder import Recorder
from simgrid.engine.recording.tabulate import SpanTables
from simgrid.engine.simulation import Simulation
from simgrid.engine.span import SPAN_INTERVALS, Columns
from simgrid.errors import ControllerError
from simgrid.scenario.model import Scenario

# Only kernels run side by side. With fewer conductors than this for each thread, Python's share of a span is
# so large that the threads mostly wait for the interpreter. Found by trial on feeders of 100 to 1,000 buses.
CONDUCTORS_PER_THREAD = 500
_BYTES_FOR_COPIES = 2 * 2**30  # which any machine with many cores can spare
_BYTES_PER_STATE = 56  # per conductor and interval: its injection, voltage and measurements, with the blocks
_WAKE_EVERY_S = 0.1  # a wait without an end can miss Ctrl-C, and on Windows always does

Progress = Callable[[int], None]  # is told how many intervals are done
Checkpoint = Mapping[str, np.ndarray]


@collected_rarely()
def record(simulation: Simulation, recorder: Recorder, progress: Progress, threads: int = 1) -> None:
    """Run what the recorder lacks, on up to this many threads. `progress` is called on the present one."""
    if recorder.intervals:
        simulation.restore(recorder.checkpoint)
    if (useful := _useful_threads(simulation)) > 1:
        # BLAS's own threads would compete with ours. Their number can change a last bit, so it is always one.
        with threadpool_limits(1):
            if threads > 1:
                _on_threads(simulation, recorder, progress, min(threads, useful))
            _in_turn(simulation, recorder, progress, threads)
    else:
        _in_turn(simulation, recorder, progress, threads)


def _useful_threads(simulation: Simulation) -> int:
    """How many spans of this run can and should be under way at once, on a machine with cores enough."""
    if not simulation.has_independent_spans:
        return 1
    grid = simulation.scenario.grid
    conductors = len(grid.phases.conductors if grid.phases else grid.nodes)
    span_bytes = _BYTES_PER_STATE * conductors * SPAN_INTERVALS
    spans = len(span_cuts(simulation.scenario, 0, simulation.scenario.time.intervals)) - 1
    return min(spans, conductors // CONDUCTORS_PER_THREAD, _BYTES_FOR_COPIES // span_bytes)


def _in_turn(simulation: Simulation, recorder: Recorder, progress: Progress, threads: int) -> None:
    """Run span after span. Other threads can still share the writing."""

    def on_span(count: int, own_tables: dict[str, Columns]) -> None:
        recorder.add(simulation.tables(count, own_tables), simulation.save())
        recorder.write_if_due(pool if threads > 1 else None)
        progress(recorder.intervals)

    if recorder.intervals < (last := simulation.scenario.time.intervals):
        with ThreadPoolExecutor(threads, "simgrid") as pool, _keeping_what_was_done(simulation, recorder):
            simulation.run(recorder.intervals, last, on_span)


@contextmanager
def _keeping_what_was_done(simulation: Simulation, recorder: Recorder) -> Iterator[None]:
    """If a controller or a process fails in here, record its span up to that interval."""
    try:
        yield
    except ControllerError as failure:
        recorder.stop(simulation.unfinished(recorder.intervals), str(failure))
        raise


class _UnderWay(NamedTuple):
    """A span, and the copy of the simulation in whose arrays it stays until it is recorded."""

    simulation: Simulation
    outcome: "Future[tuple[SpanTables, Checkpoint]]"


def _on_threads(simulation: Simulation, recorder: Recorder, progress: Progress, threads: int) -> None:
    """Run spans side by side, for as long as each leaves the devices as it found them.

    If one doesn't, as when a tap moves, those after it began from a wrong state. They are dropped, and
    `simulation` is left at the end of that span for the caller to go on from there.
    """
    scenario, devices = _shared(simulation.scenario), simulation.system.save()
    waiting = deque(pairwise(span_cuts(scenario, recorder.intervals, scenario.time.intervals)))
    try:  # one more than there are threads, so that none idles while a span waits for its turn to be recorded
        chains = [deepcopy(simulation.chain) for _ in range(min(threads + 1, len(waiting)))]
    except Exception:  # a controller holds what can't be copied, such as an open file
        return
    under_way = deque[_UnderWay]()
    pool = ThreadPoolExecutor(threads, "simgrid")

    def begin_next_span(copy: Simulation) -> None:
        under_way.append(_UnderWay(copy, pool.submit(_run_span, copy, *waiting.popleft())))

    try:
        for chain in chains:
            begin_next_span(_copy(scenario, chain, devices))
        while under_way:
            copy, outcome = under_way[0]
            while not wait([outcome], _WAKE_EVERY_S).done:
                pass
            with _keeping_what_was_done(copy, recorder):
                tables, checkpoint = outcome.result()
            recorder.add(tables, checkpoint)
            under_way.popleft()
            is_unchanged = all(np.array_equal(checkpoint[key], devices[key], True) for key in devices)
            if waiting and is_unchanged:
                begin_next_span(copy)
            recorder.write_if_due(pool)
            progress(recorder.intervals)
            if not is_unchanged:
                simulation.restore(checkpoint)
                return
    finally:
        for span in under_way:
            span.simulation.abandoned = True
        pool.shutdown(cancel_futures=True)


def _copy(scenario: Scenario, chain: Chain, devices: Checkpoint) -> Simulation:
    """A simulation with solvers and arrays of its own, and with its devices in this state."""
    copy = Simulation(scenario, chain)
    copy.restore({**devices, **chain.save()})
    return copy


def _run_span(simulation: Simulation, first: int, last: int) -> tuple[SpanTables, Checkpoint]:
    """The tables of one span, which are valid until the simulation runs another, and the state after it."""
    closed: list[SpanTables] = []
    simulation.run(first, last, lambda count, own: closed.append(simulation.tables(count, own)))
    return closed[0], simulation.save()


def _shared(scenario: Scenario) -> Scenario:
    """The scenario in a form that threads can share."""
    series = _SeriesInTurn(scenario)
    return replace(scenario, shapes=series, forecaster=series)


class _SeriesInTurn:
    """A scenario's shapes and forecasts for one thread at a time, since they keep caches and read files."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._lock = scenario, threading.Lock()

    def window(self, first: int, last: int) -> Floats:
        """As in `Shapes`."""
        with self._lock:
            return self._scenario.shapes.window(first, last)

    def predict(self, now: int, count: int) -> Floats:
        """As in `Forecaster`."""
        with self._lock:
            return self._scenario.forecaster.predict(now, count)
