"""Small made-up grids and scenarios, and an independent dense power-flow model to check against."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import simgrid
from simgrid.grid.model import Branches, Buses, Generators, Grid, Loads, Nodes, Renewables, TapChangers

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"


def feeder(
    count=10, seed=0, loops=0, pv_buses=0, plant_mw=1.6, load_mw=0.4, rating_pu=np.inf, rates_current=True
):
    """A 20 kV tree behind a transformer that shifts by 150°, with a load and a plant at each bus."""
    rng = np.random.default_rng(seed)
    start = [0, *(max(1, node - rng.integers(1, 3)) for node in range(2, count))]
    end = list(range(1, count))
    for _ in range(loops):
        one, other = rng.choice(np.arange(1, count), 2, replace=False)
        start, end = [*start, one], [*end, other]
    first = np.arange(len(start)) == 0
    z_pu = np.where(
        first, 0.002 + 0.04j, rng.uniform(0.01, 0.04, len(start)) + 1j * rng.uniform(0.01, 0.03, len(start))
    )
    inner = np.arange(2, count)
    held = rng.choice(inner, pv_buses, replace=False)
    return Grid(
        name="feeder",
        base_mva=10.0,
        nodes=Nodes.of(count, base_kv=20.0, vm_min_pu=0.95, vm_max_pu=1.05),
        buses=Buses.of(count, id=np.arange(count).astype(str), node=np.arange(count)),
        branches=Branches.of(
            len(start),
            name=[f"branch {row + 1}" for row in range(len(start))],
            from_node=start,
            to_node=end,
            z_pu=z_pu,
            y_from_pu=0.001j,
            y_to_pu=0.001j,
            shift_rad=np.radians(150) * first,
            is_transformer=first,
            rating_from_pu=rating_pu,
            rating_to_pu=rating_pu,
            rates_current=rates_current,
        ),
        generators=Generators.of(
            1 + pv_buses,
            name=[f"gen {row + 1}" for row in range(1 + pv_buses)],
            node=[0, *held],
            p_mw=[0, *[0.3] * pv_buses],
            is_slack=np.arange(1 + pv_buses) == 0,
            is_external=np.arange(1 + pv_buses) == 0,
            vm_set_pu=[1.02, *[1.035] * pv_buses],
        ),
        loads=Loads.of(
            len(inner), name=[f"load {node}" for node in inner], node=inner, p_mw=load_mw, q_mvar=load_mw / 4
        ),
        renewables=Renewables.of(
            len(inner),
            name=[f"plant {node}" for node in inner],
            node=inner,
            p_mw=plant_mw,
            rated_mw=plant_mw,
            rated_mva=1.1 * plant_mw,
            kind=np.where(inner % 2, "pv", "wind"),
        ),
        taps=TapChangers.of(1, branch=0, position=0, lowest=-5, highest=5, step_pu=0.01),
    )


def without_plants(grid):
    return replace(grid, renewables=Renewables.of())


def scenario(grid=None, days=3, step="15min", **settings):
    """The feeder from 1 June under synthetic weather; `a__b=1` sets the key a.b."""
    start = np.datetime64("2025-06-01")
    keys = {
        "time.start": str(start),
        "time.end": str(start + days),
        "time.step": step,
        "time.zone": "Europe/Berlin",
        "loads.p_profile": "household",
        "renewables.pv_profile": "pv",
        "renewables.wind_profile": "wind",
        "weather.mean_wind_m_s": 7.0,
    }
    keys |= {key.replace("__", "."): value for key, value in settings.items()}
    return simgrid.load_scenario(grid or feeder(), set=keys)


BATTERIES = [
    {
        "buses": [4, 9],
        "capacity_mwh": 2.0,
        "max_charge_mw": 0.6,
        "max_discharge_mw": 0.4,
        "max_q_mvar": 0.2,
        "charge_efficiency": 0.9,
        "discharge_efficiency": 0.8,
        "self_discharge_per_day": 0.05,
        "min_soc": 0.1,
        "initial_soc": 0.5,
    }
]
FLEET = {
    "charge_efficiency": 0.9,
    "discharge_efficiency": 0.85,
    "fleet": {"count": 12, "v2g_share": 0.5, "departure_error_min": 90},
}


def dense_admittance(grid):
    """Y stamped branch by branch, without the package's builder."""
    y = np.diag(grid.nodes.shunt_pu)
    b = grid.branches
    for k in np.flatnonzero(b.in_service):
        pi = np.array([[1, -1], [-1, 1]]) / b.z_pu[k] + np.diag([b.y_from_pu[k], b.y_to_pu[k]])
        ideal = np.diag([1 / (b.ratio[k] * np.exp(1j * b.shift_rad[k])), 1])
        ends = [b.from_node[k], b.to_node[k]]
        y[np.ix_(ends, ends)] += ideal.conj() @ pi @ ideal
    return y


def command(*arguments):
    return [sys.executable, "-m", "simgrid", *map(str, arguments)]


def environment(**more):
    """For a child process that must import this checkout."""
    return os.environ | {"PYTHONPATH": str(ROOT)} | more


def run_cli(*arguments, **options):
    options.setdefault("env", environment())
    return subprocess.run(command(*arguments), capture_output=True, text=True, **options)


def assert_same_run(one, other):
    """Every stored value but the timings is identical."""
    assert one.tables == other.tables
    for name in one.tables:
        ours, theirs = (
            run.table(name).drop(columns="controller_seconds", errors="ignore") for run in (one, other)
        )
        assert ours.equals(theirs), name
    untimed = [
        {k: v for k, v in run.manifest["totals"].items() if "seconds" not in k} for run in (one, other)
    ]
    assert untimed[0] == untimed[1]
