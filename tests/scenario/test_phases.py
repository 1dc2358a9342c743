"""Grids with phases, and the keys that put devices on them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simgrid
from simgrid import load_grid, load_scenario, power_flow, simulate
from simgrid.cli.solves import powerflow
from simgrid.errors import InputError
from simgrid.grid.sequences import phases_of
from simgrid.scenario.loading.copying import copy_scenario
from tests.support import assert_same_run

DAY = {"start": "2025-06-01", "end": "2025-06-03"}
ORCHARD = Path(__file__).parents[1] / "data" / "phases" / "lv_orchard" / "Master.dss"
TABLES = {
    "buses": "bus,vn_kv\nmv,20\na,0.4\nb,0.4\nc,0.4\nd,0.4\n",
    "external_grids": "bus,vm_pu\nmv,1.0\n",
    "transformers": "hv_bus,lv_bus,rated_kva,vk_percent,vkr_percent,vector_group,vk0_percent\n"
    "mv,a,250,4,1,Dyn,3\n",
    "lines": "from_bus,to_bus,length_m,r_ohm_per_km,x_ohm_per_km,r0_ohm_per_km,x0_ohm_per_km,phases\n"
    "a,b,100,0.2,0.08,0.7,0.3,\nb,c,150,0.4,0.1,1.2,0.4,2-3\nc,d,80,0.6,0.1,2.4,0.4,L3\n",
    "loads": "name,bus,p_kw,q_kvar,phase\nb1,b,3,1,1\nb2,b,2,0,b\nc,c,5,1,2-3\nd,d,4,1,\n",
}


@pytest.fixture
def street(tmp_path):
    """A folder with a two- and a single-phase lateral. A keyword replaces a text in that table."""

    def write(**changes):
        for name, text in TABLES.items():
            (tmp_path / f"{name}.csv").write_text(text.replace(*changes[name]) if name in changes else text)
        return tmp_path

    return write


def load(source, grid=None, **tables):
    return load_scenario({"grid": {"source": source, **(grid or {})}, "time": DAY, **tables})


def on(scenario, table):
    return phases_of(scenario.grid, table.wiring).tolist()


def roofs(buses, kw=4, **keys):
    return {"buses": buses, "kind": "pv", "rated_mw": kw / 1e3, **keys}


def test_laterals_follow_a_sweep_in_volts_and_amperes(street):
    def matrix(z1, z0):
        return np.eye(3) * z1 + (z0 - z1) / 3

    z_ohm = [  # the transformer, then the lines
        matrix(*((1 + 15**0.5 * 1j) / 100 * 0.4**2 / 0.25 * np.array([1, 0.75]))),
        0.1 * matrix(0.2 + 0.08j, 0.7 + 0.3j),
        0.15 * matrix(0.4 + 0.1j, 1.2 + 0.4j),
        0.08 * matrix(0.6 + 0.1j, 2.4 + 0.4j),
    ]
    source = 400 / 3**0.5 * np.exp(-2j * np.pi / 3 * np.arange(3))
    v = np.tile(source, (4, 1))
    for _ in range(50):
        i = np.zeros((4, 3), complex)
        i[1, :2] = np.conj(np.array([3e3 + 1e3j, 2e3]) / v[1, :2])
        i[2, 1:] = np.conj((5e3 + 1e3j) / (v[2, 1] - v[2, 2])) * np.array([1, -1])
        i[3, 2] = np.conj((4e3 + 1e3j) / v[3, 2])
        v = source - np.cumsum([z @ i[k:].sum(axis=0) for k, z in enumerate(z_ohm)], axis=0)
    buses = power_flow(load_grid(street())).buses.drop("mv")
    assert buses.phase.tolist() == [1, 2, 3, 1, 2, 3, 2, 3, 3]
    assert buses.vm_pu.to_numpy() == pytest.approx(
        abs(np.r_[v[0], v[1], v[2, 1:], v[3, 2]] / source[0]), abs=1e-8
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loads": ("4,1,\n", "4,1,1\n")}, "d can't be on phase 1, since bus d has only phase 3"),
        ({"loads": ("0,b\n", "0,4\n")}, r"loads.csv, line 3: phase is '4'"),
        ({"lines": ("L3", "1")}, "phase 1 of bus c, d has no path to a slack"),
        ({"lines": ("0.7,0.3", "0.7,")}, "go together"),
        ({"transformers": ("Dyn", "Dx")}, "vector_group is 'Dx'"),
    ],
)
def test_faulty_tables_are_named(street, changes, message):
    with pytest.raises(InputError, match=message):
        load_grid(street(**changes))


def test_added_devices_follow_their_homes_unless_large_or_told(street):
    added = [roofs(["b", "b", "c"]), roofs(["b"], 30), roofs(["b"], 30, phase="home"), roofs(["a"], phase=3)]
    battery = {"buses": ["b"], "capacity_mwh": 0.01, "max_charge_mw": 0.003}
    scenario = load(street(), renewables={"add": added}, storage=[battery, battery | {"phase": "3-1"}])
    assert on(scenario, scenario.grid.renewables) == [1, 2, 23, 0, 1, 3]
    assert on(scenario, scenario.batteries) == [1, 31]


def test_chargers_follow_a_moved_home_below_11_kw(street):
    moved = {"override": [{"names": "b?", "phase": 3}]}
    fleet = {"count": 9, "buses": ["b"], "charger_kw": [7.4, 11], "charger_shares": [0.5, 0.5]}
    scenario = load(street(), loads=moved, ev={"fleet": fleet})
    stays = scenario.fleet.arriving(0, 192)
    assert set(zip(stays.max_charge_mw * 1e3, on(scenario, stays), strict=True)) == {(7.4, 3), (11, 0)}
    assert set(stays.node) == {scenario.grid.node_of_bus["b"]}


def test_stations_take_phases_from_their_table_and_the_key(street):
    log = pd.DataFrame({"ev": list("vwxyz"), "station": list("pqrst"), "max_charge_kw": [22, 3, 3, 22, 3]})
    log = log.assign(arrival="2025-06-01 10:00", departure="2025-06-01 14:00", energy_kwh=5)
    stations = pd.DataFrame(
        {"station": list("pqrst"), "bus": list("aaabc"), "phase": ["2", "2", "all", "", ""]}
    )
    scenario = load(street(), ev={"sessions": log, "stations": stations, "phase": {"q": 1}})
    assert on(scenario, scenario.fleet.arriving(0, 192)) == [2, 1, 0, 0, 23]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"renewables": {"add": [roofs(["d"], phase=2)]}},
            "add.0.phase: pv at d can't be on phase 2, since bus d",
        ),
        ({"renewables": {"add": [roofs(["a"], phase="home")]}}, "there is no load at bus a"),
        ({"renewables": {"add": [roofs(["a"], phase=4)]}}, "it should be 1, 2, 3"),
        ({"renewables": {"add": [roofs(["e"], phase=1)]}}, "the grid has no bus 'e'"),
        ({"ev": {"fleet": {"count": 4}, "phase": 1}}, r"ev.phase: charger \d can't be on phase 1"),
        ({"grid": {"phase_table": pd.DataFrame({"name": ["b3"], "phase": [1]})}}, "nothing is named 'b3'"),
    ],
)
def test_phases_that_cannot_be_are_named(street, tables, message):
    with pytest.raises(InputError, match=message):
        load(street(), **tables)


def test_a_balanced_grid_refuses_a_phase():
    with pytest.raises(InputError, match=r"add\.0\.phase: the grid is balanced"):
        load("matpower:case33bw", renewables={"add": [roofs([5], phase=1)]})


def test_the_balanced_view_leaves_phases_out(street):
    scenario = load(street(), {"phases": 1}, renewables={"add": [roofs(["d"], phase=3)]})
    assert scenario.grid.phases is None
    assert [note for note in scenario.notes if "phase" in note or "Assumed" in note] == [
        "With grid.phases = 1, what the scenario says of phases is left out."
    ]


def test_roofs_take_the_phases_of_an_opendss_model():
    own = load(ORCHARD).grid
    buses = [own.node_names[node].removeprefix("bus ") for node in own.loads.node]
    scenario = load(ORCHARD, renewables={"add": [roofs(buses, phase="home")]})
    assert on(scenario, scenario.grid.renewables)[-len(buses) :] == on(scenario, own.loads)
    assert {1, 2, 3} <= set(on(scenario, own.loads))
    with pytest.raises(InputError, match="has no balanced form"):
        load(ORCHARD, {"phases": 1})


def test_the_seed_and_a_table_place_the_homes(tmp_path):
    def village(seed, **keys):
        return load_scenario("pv-hosting", seed=seed, set={"grid.phases": 3} | keys, **DAY)

    first, second = village(1), village(2)
    assert set(on(first, first.grid.loads)) == {1, 2, 3}
    assert on(first, first.grid.loads) != on(second, second.grid.loads)
    notes = " ".join(first.notes)
    assert all(text in notes for text in ("z0 = 4·z1", "Dyn", "Phases assumed for loads"))

    table = pd.DataFrame({"name": ["homes 3", ""], "bus": ["", "4"], "phase": ["all", "c"]})
    listed = village(1, **{"grid.phase_table": table})
    assert on(listed, listed.grid.loads) == [0, 3, *on(first, first.grid.loads)[2:]]
    assert on(listed, listed.grid.renewables)[:2] == [0, 3]
    copy = copy_scenario({"grid": {"source": first.grid, "phase_table": table}, "time": DAY}, tmp_path)
    assert on(copied := load_scenario(copy), copied.grid.loads)[:2] == [0, 3]


def test_with_all_devices_on_all_phases_a_run_is_the_balanced_one():
    keys = {
        "renewables.pv_scale": 3,
        "ev": {"fleet": {"count": 10}},
        "outages": [{"branches": ["line 4-5"], "start": "2025-06-02T10:00", "end": "2025-06-02T12:00"}],
    }
    balanced, unbalanced = (
        simulate(load_scenario("pv-hosting", set=keys | more, **DAY), ["none", "rule"]).summary
        for more in ({}, {"grid.phases": 3, "grid.single_phase_max_kw": 0})
    )
    assert balanced.curtailed_mwh["rule"] > 0
    for name in (
        "curtailed_mwh",
        "loss_mwh",
        "vm_max_pu",
        "vm_min_pu",
        "violating_intervals",
        "ev_delivered_kwh",
    ):
        assert unbalanced[name].tolist() == pytest.approx(balanced[name].tolist(), rel=1e-6)


def test_a_run_with_a_tap_changer_and_an_outage_resumes(street, tmp_path):
    def interrupt(name, done):
        raise KeyboardInterrupt

    taps = (
        "percent\nmv,a,250,4,1,Dyn,3",
        "percent,tap_step_percent,tap_min,tap_max\nmv,a,250,4,1,Dyn,3,2,-3,3",
    )
    scenario = load(
        street(transformers=taps),
        ev={"fleet": {"count": 4}},
        outages=[{"branches": "line 3", "start": "2025-06-01T19:00", "end": "2025-06-02T09:00"}],
        controllers={"tap": {"vm_set_pu": 1.04}},
    )
    with pytest.raises(KeyboardInterrupt):
        simulate(scenario, "tap", out=tmp_path / "out", progress=interrupt)
    whole = simulate(scenario, "tap")
    assert whole.summary.vm_max_pu["tap"] > 1.03
    assert_same_run(simulate(scenario, "tap", out=tmp_path / "out", resume=True)["tap"], whole["tap"])


def test_the_street_shows_what_the_balanced_view_misses():
    june = {"start": "2025-06-01", "end": "2025-06-15"}
    real, balanced = (
        simulate(load_scenario("single-phase-street", set=keys, **june), ["none", "rule"]).summary
        for keys in ({}, {"grid.phases": 1})
    )
    assert balanced.violating_intervals["none"] == balanced.curtailed_mwh["rule"] == 0
    assert real.overvoltage_intervals["none"] > 50
    assert real.overvoltage_intervals["rule"] == 0


def test_the_command_lists_each_phase_and_the_opf_refuses(street, capsys):
    powerflow(str(street()), False, True)
    printed = json.loads(capsys.readouterr().out)
    assert [(row["bus"], row["phase"]) for row in printed["buses"]][-3:] == [("c", 2), ("c", 3), ("d", 3)]
    assert printed["vm_min_pu"] == pytest.approx(min(row["vm_pu"] for row in printed["buses"]))
    powerflow(str(street()), False, False)
    assert "pu at bus d.3 to" in capsys.readouterr().out
    with pytest.raises(InputError, match="is unbalanced"):
        simgrid.solve_opf(load_grid(street()))
