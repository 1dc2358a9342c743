"""Hosting capacity of a whole grid, beside its uncontrolled year and bisection with power-grid-model."""

import time
from collections.abc import Iterator

import numpy as np

import simgrid
from benchmarks.batch_peers import power_grid_model
from benchmarks.common import Section, duration, in_turn, require_same, times
from benchmarks.year import simulation
from simgrid._arrays import Complexes, Floats
from simgrid.engine.injections import Forecast, Injections
from simgrid.grid.model import VOLTAGE_TOLERANCE_PU, Grid

_GRID = "simbench:1-MV-rural--0-sw"
_ACCURACY = 1e-3
_PEER_BUSES = 2


def _bisect(grid: Grid, injection_pu: Complexes, allowed_pu: Floats, node: int, profile: Floats) -> float:
    """The firm size in MW under [interval, node] upper voltages. Smaller sizes skip what held at a larger."""
    low_mw, high_mw, rows = 0.0, 16.0, np.flatnonzero(profile > 0)
    while high_mw - low_mw > _ACCURACY * high_mw and high_mw > 1e-6:
        size_mw, trial_pu = (low_mw + high_mw) / 2, injection_pu[rows]
        trial_pu[:, node] += size_mw / grid.base_mva * profile[rows]
        above = (power_grid_model(grid, trial_pu)() > allowed_pu[rows]).any(axis=1)
        low_mw, high_mw, rows = (low_mw, size_mw, rows[above]) if above.any() else (size_mw, high_mw, rows)
    return low_mw


def sections() -> Iterator[Section]:
    """One table, with a row per kind of new plant."""
    scenario = simgrid.load_scenario(_GRID)
    grid, year_s = scenario.grid, in_turn({"year": simulation(scenario, "none")}, 5)["year"].seconds
    truth = Forecast(Injections(scenario), scenario.shapes.window(0, scenario.time.intervals))
    simgrid.hosting(simgrid.load_scenario(_GRID, end="2016-01-02"))  # loads the kernels
    plant = int(np.flatnonzero(grid.renewables.kind == "pv")[0])
    sun = truth.available_mw[:, plant] / grid.renewables.rated_mw[plant]
    before_pu, limit_pu = power_grid_model(grid, truth.injection_pu)(), grid.nodes.vm_max_pu
    allowed_pu = np.where(before_pu > limit_pu + VOLTAGE_TOLERANCE_PU, before_pu, limit_pu)
    allowed_pu += 0.995 * VOLTAGE_TOLERANCE_PU  # as `hosting` has it
    rows, largest_error = [], 0.0
    for title, like, profile in (
        ("constant", None, 1 + 0 * sun),
        ("PV", str(grid.renewables.name[plant]), sun),
    ):
        (seconds,), found = in_turn({"all": lambda like=like: simgrid.hosting(scenario, like=like).table}, 1)[
            "all"
        ]
        chosen = found[found.limit.str.endswith("vm_max_pu")].nsmallest(_PEER_BUSES, "firm_mw")
        started = time.perf_counter()
        for bus, size_mw in chosen.firm_mw.items():
            theirs_mw = _bisect(grid, truth.injection_pu, allowed_pu, grid.node_of_bus[str(bus)], profile)
            require_same(f"firm size at bus {bus}", size_mw, theirs_mw, 2 * _ACCURACY * size_mw)
        peer_s, ours_s = (time.perf_counter() - started) / len(chosen), seconds / len(found)
        exact = simgrid.hosting(scenario, list(found.index[5::40]), like=like, exact=True).table.flexible_mw
        largest_error = max(largest_error, abs(found.flexible_mw[exact.index] / exact - 1).max())
        rows.append(
            (
                title,
                duration(seconds),
                f"{seconds / year_s:.0f}",
                duration(ours_s),
                duration(peer_s),
                times(peer_s / ours_s),
            )
        )
    yield Section(
        "Hosting capacity",
        f"All {len(found)} buses of `{_GRID}` over its year, firm and with 3 % curtailed; one run "
        f"each. Its uncontrolled year takes {duration(year_s)}. The peer is bisection with power-grid-model "
        f"in batch mode on the {_PEER_BUSES} buses with the least room. It finds only the firm size, to "
        "0.1 %, looks only at voltages, and drops intervals that have held at a larger size. The sizes "
        "agree to 0.2 %.",
        ("new plant", "all buses", "in uncontrolled years", "per bus", "peer, per bus", "speed"),
        rows,
        f"On three buses, solving every curtailed interval moves the flexible size by at most "
        f"{100 * largest_error:.2f} %.",
    )
