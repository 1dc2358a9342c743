"""Two threads against one, on grids of three sizes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import simgrid
from benchmarks.common import Section, in_turn, times
from benchmarks.scale import write_study
from benchmarks.year import GRID, simulation
from simgrid.scenario import Scenario

_LARGE = "simbench:1-MVLV-rural-all-2-sw"
_SPRING = {"start": "2016-04-01", "end": "2016-06-20"}  # eight spans


def _row(label: str, scenario: Scenario, controller: str, repeats: int) -> tuple[str, ...]:
    one, two = in_turn({str(n): simulation(scenario, controller, n) for n in (1, 2)}, repeats).values()
    ours, theirs = (timing.answer.intervals.drop(columns="controller_seconds") for timing in (one, two))
    if not ours.equals(theirs):
        raise AssertionError(f"{label}, {controller}: the intervals depend on the number of threads")
    return label, f"`{controller}`", str(one), str(two), times(one.seconds / two.seconds)


def sections() -> Iterator[Section]:
    """Runs on one thread and on two."""
    small, large = simgrid.load_scenario(GRID), simgrid.load_scenario(_LARGE)
    simgrid.simulate(small, "dca")  # loads the kernels
    rows = [_row(f"`{GRID}`, 103 nodes, a year", small, "dca", 3)]
    with tempfile.TemporaryDirectory() as scratch:
        feeders = simgrid.load_scenario(write_study(Path(scratch), buses=1000, years=1, evs=0))
        rows += [_row("made-up feeders, 1,000 buses, a year", feeders, name, 2) for name in ("none", "dca")]
    rows += [
        _row(f"`{_LARGE}`, 5,481 buses, a year", large, "none", 2),
        _row("the same, 1 April to 19 June", simgrid.load_scenario(_LARGE, **_SPRING), "dca", 1),
    ]
    yield Section(
        "Two threads against one",
        "The time is the whole of `simulate` with all traces stored, and the table of intervals is the same "
        "to the last bit. The last row covers 80 days and is one run. On the smallest grid, the second "
        "thread shares only the writing.",
        ("study", "controller", "one thread", "two threads", "speed"),
        rows,
    )
