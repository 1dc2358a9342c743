"""Every optimiser on the smallest and oddest grids."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import plan, simulate, solve_opf
from simgrid.grid.model import Branches, Buses, Cost, Generators, Grid, Loads, Nodes, Renewables
from tests.support import scenario

Z_PU = (0.0824 + 0.032j) / 0.16  # 400 m of cable at 400 V, on 1 MVA


def chain(buses, lines, load=True, plant=True):
    """A slack at bus 0 and `lines` cables in a row; the last bus has 1 kW of load and 100 kW of PV."""
    last = buses - 1
    return Grid(
        name="odd",
        base_mva=1.0,
        nodes=Nodes.of(buses, base_kv=0.4, vm_min_pu=0.95, vm_max_pu=1.05),
        buses=Buses.of(buses, id=np.arange(buses).astype(str), node=np.arange(buses)),
        branches=Branches.of(
            lines,
            name=[f"line {k}" for k in range(lines)],
            from_node=np.arange(lines),
            to_node=np.arange(lines) + 1,
            z_pu=Z_PU,
        ),
        generators=Generators.of(1, name="grid", node=0, is_slack=True, is_external=True, vm_set_pu=1.02),
        loads=Loads.of(int(load), name="home", node=last, p_mw=0.001),
        renewables=Renewables.of(int(plant), name="roof", node=last, p_mw=0.1, rated_mw=0.1, rated_mva=0.1),
    )


def most_fed_in_mw():
    """By hand: with V₂ = 1.05 and real power P, |V₂ − Z·P/V₂| = 1.02."""
    z = Z_PU / 1.05
    return np.roots([abs(z) ** 2, -2 * 1.05 * z.real, 1.05**2 - 1.02**2]).min()


# Each grid with the MW that it has to curtail.
ODD = {
    "one bus": (chain(1, 0), 0.0),
    "one empty bus": (chain(1, 0, load=False, plant=False), 0.0),
    "two buses": (chain(2, 1), 0.099 - most_fed_in_mw()),
    "no load": (chain(2, 1, load=False), 0.1 - most_fed_in_mw()),
    "no plant": (chain(2, 1, plant=False), 0.0),
    "nothing at all": (chain(2, 1, load=False, plant=False), 0.0),
    "all in an island": (chain(3, 1), 0.0),
    "a slack alone": (chain(2, 0), 0.0),
}


def steady(grid, **settings):
    profiles = {"loads__p_profile": 1.0, "renewables__profile": 1.0}
    return scenario(grid, step="1h", time__end="2025-06-01T04:00", **profiles, **settings)


@pytest.mark.parametrize("kkt", ["schur", "direct"])
@pytest.mark.parametrize("coordinates", ["polar", "rectangular"])
@pytest.mark.parametrize("name", ODD)
def test_one_snapshot(name, coordinates, kkt):
    grid, curtailed_mw = ODD[name]
    result = solve_opf(grid, objective="curtailment", coordinates=coordinates, kkt=kkt)
    assert result.objective == pytest.approx(curtailed_mw, abs=1e-6)
    costed = replace(grid, renewables=Renewables.of(), p_costs=(Cost((0.0, 50.0)),))
    has_load = len(grid.loads) and len(grid.branches) == len(grid.nodes) - 1
    for objective in ["cost", "losses", *(["shedding", "shedding_per_bus"] if has_load else [])]:
        assert solve_opf(costed, objective=objective, coordinates=coordinates, kkt=kkt).status == "optimal"


@pytest.mark.parametrize("method", ["pd", "pc", "pcn", "mpc", "mcc", "nip"])
@pytest.mark.parametrize("name", ["one empty bus", "two buses"])
def test_every_method(name, method):
    grid, curtailed_mw = ODD[name]
    result = solve_opf(grid, objective="curtailment", method=method)
    assert result.objective == pytest.approx(curtailed_mw, abs=1e-6)


@pytest.mark.parametrize("name", ODD)
def test_plans_and_controllers(name):
    grid, curtailed_mw = ODD[name]
    assert plan(steady(grid)).curtailed_mw.to_numpy().sum() == pytest.approx(4 * curtailed_mw, abs=1e-6)
    summary = simulate(steady(grid), ["opf", "mpopf"]).summary
    assert summary.curtailed_mwh.to_numpy() == pytest.approx(4 * curtailed_mw, abs=1e-4)
    assert not summary[["violating_intervals", "fallbacks"]].to_numpy().any()


@pytest.mark.parametrize("name", ODD)
def test_with_a_battery(name):
    grid, curtailed_mw = ODD[name]
    battery = {"buses": [len(grid.nodes) - 1], "capacity_mwh": 0.02, "max_charge_mw": 0.01, "initial_soc": 0}
    battery |= {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    study = steady(grid, storage=[battery], prices={"import_per_mwh": 100, "curtailment_per_mwh": 10})
    assert plan(study).curtailed_mw.to_numpy().sum() == pytest.approx(
        max(4 * curtailed_mw - 0.02, 0), abs=1e-6
    )
    summary = simulate(study, "mpopf").summary.iloc[0]
    assert (summary.violating_intervals, summary.fallbacks) == (0, 0)
