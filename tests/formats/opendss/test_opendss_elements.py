"""Feeders of our own, with OpenDSS as the oracle."""

import numpy as np
import pytest

import simgrid
from tests.formats.opendss.feeders import (
    SMALL,
    by_phase,
    numbers,
    oracle,
    oracle_day,
    random_feeder,
    run,
    voltages_pu,
    write,
)

SUN = np.sin(np.linspace(-1, 4.2, 24)).clip(0) * 1.1


def assert_same_day(master, deltas=(), tolerance=1e-6):
    """The snapshot and each hour of the day. Returns our grid."""
    engine, grid = oracle(master), simgrid.load_grid(master)
    flow = simgrid.power_flow(grid)
    assert by_phase(flow) == pytest.approx(voltages_pu(engine, deltas), abs=tolerance)
    assert 1e3 * flow.import_mw == pytest.approx(-engine.ActiveCircuit.TotalPower[0], rel=1e-5)
    ours = run(master, time__step="1h").table("voltages")
    theirs = oracle_day(engine, lambda _: list(map(voltages_pu(engine, deltas).get, ours.columns)))
    assert ours.to_numpy() == pytest.approx(theirs, abs=tolerance)
    return grid


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 14))])
def test_random_feeders(seed, tmp_path):
    text, deltas = random_feeder(seed)
    grid = assert_same_day(write(tmp_path, text=text), deltas)
    assert not grid.warnings


def test_inverters_and_shapes_of_every_kind(tmp_path):
    rng = np.random.default_rng(0)
    rng.uniform(100, 600, 24).astype(np.float32).tofile(tmp_path / "actual.sng")
    pv = "phases=3 bus1=Town kv=12.47 daily=sun"
    more = f"""
        New Loadshape.sun npts=24 interval=1 mult={numbers(SUN)}
        New Loadshape.actual npts=24 interval=1 sngfile=actual.sng useactual=yes
        New Loadshape.both npts=8 interval=3 useactual=yes mult=[1 2 3 4 5 6 7 800] qmult=[9 80 7 6 5 4 3 2]
        ~ interval=1
        New Loadshape.uneven npts=4 interval=0 hour=[0 7 18 24] mult=[0.3 1 0.8 0.3]
        New Loadshape.cycle npts=24 interval=1 mult={numbers(np.sin(np.arange(24) / 2))}
        New TShape.heat npts=24 interval=1 temp={numbers(20 + 35 * SUN)}
        New XYCurve.derating npts=3 xarray=[0 25 50] yarray=[1.1 1 0.88]
        New XYCurve.efficiency npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.94 0.97]
        New PVSystem.real {pv} kva=500 pmpp=600 effcurve=efficiency p-tcurve=derating tdaily=heat %cutin=30
        New PVSystem.vars {pv} kva=300 pmpp=320 kvar=-120 %cutin=0 %cutout=0
        New PVSystem.watts {pv} kva=300 pmpp=320 pf=0.9 wattpriority=yes conn=delta
        New PVSystem.factor {pv} kva=300 pmpp=340 pf=-0.9 pfpriority=yes %pmpp=95 irradiance=0.9
        New Load.pf bus1=Town kv=12.47 kw=1 pf=0.9 daily=actual
        New Load.kvar bus1=Town.2 phases=1 kv=7.2 kw=1 kvar=1 daily=both
        New Load.uneven bus1=Town kv=12.47 kw=500 daily=uneven
        New Load.fixed bus1=Town kv=12.47 kw=200 daily=uneven status=fixed
        New Load.shares bus1=Town kv=12.47 kw=200 model=8 zipv=[0.5 0.4 0.3 0.1 0.2 0.3 0]
        New Storage.follows bus1=Town kv=12.47 kwrated=300 kva=300 kwhrated=900 %stored=60 dispmode=follow
        ~ daily=cycle
        Set LoadMult=0.8
    """
    grid = assert_same_day(write(tmp_path, more))
    assert grid.renewables.name.tolist() == ["real", "vars", "watts", "factor"]
    assert grid.storage.initial_mwh == pytest.approx([0.54])
    assert grid.storage.min_mwh == pytest.approx([0.18])


def test_switches_sources_and_odd_conductors(tmp_path):
    more = """
        New Line.spur bus1=Town bus2=Far linecode=wire length=9 units=km
        New Load.far bus1=Far kv=12.47 kw=100
        Open Line.spur term=2
        New Line.tie bus1=Town bus2=Yard switch=yes
        New SwtControl.tie switchedobj=Line.tie action=open
        New Line.off bus1=Town bus2=Nowhere linecode=wire enabled=no
        New Vsource.second bus1=Mill basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=40
        var @ohm=3 @bus=Mill
        New Reactor.choke bus1=@bus.1.2.3 bus2=Town r=1 x=(2 @ohm *)
        New Reactor.shunt bus1=Mill bus2=Soil.0.0.0 r=500 x=2000
        New Capacitor.series bus1=Town bus2=Beyond cuf=500
        New Load.beyond bus1=Beyond kv=12.47 kw=300
        New Capacitor.floating bus1=Town bus2=Town.4.4.4 kv=12.47 kvar=300
        New Line.double phases=6 bus1=Town.1.2.3.1.2.3 bus2=Pole.1.2.3.4.5.6 r1=0.6 x1=0.8 r0=1 x0=2
        New Load.upper bus1=Pole.5 phases=1 kv=7.2 kw=400
        New AutoTrans.auto buses=[Town Low] kvs=[12.47 0.48] kvas=[500 500] xhx=4
        New Load.low bus1=Low kv=0.48 kw=100
        New Load.nowhere bus1=Low.7 phases=1 kv=0.277 kw=5
        MakeBusList
        SetBusXY bus=Town x=3 y=4
    """
    master = write(tmp_path, more)
    circuit, grid = oracle(master).ActiveCircuit, simgrid.load_grid(master)
    theirs = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
    theirs |= {f"pole.4.{phase}": theirs[f"pole.{phase + 3}"] for phase in (1, 2, 3)}
    flow = simgrid.power_flow(grid)
    ours = by_phase(flow)
    dead = {key for key, vm_pu in ours.items() if np.isnan(vm_pu)}
    assert dead == {f"{bus}.{phase}" for bus in ("far", "yard") for phase in (1, 2, 3)}
    assert {key: ours[key] for key in ours.keys() - dead} == pytest.approx(
        {key: theirs[key] for key in ours.keys() - dead}, abs=1e-6
    )
    assert "pole.4.2" in ours
    assert flow.unserved_mw == pytest.approx(0.1)
    assert any("load.nowhere" in warning for warning in grid.warnings)
    town = grid.node_of_bus["town"]
    assert (grid.buses.x[town], grid.buses.y[town]) == (3, 4)


def test_ratings_limits_and_missing_voltage_bases(tmp_path):
    more = """
        New Transformer.t buses=[Town Shop] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] normhkva=360
        New Load.shop bus1=Shop.2 phases=1 kv=0.277 kw=90
        Set NormVminpu=0.93
    """
    master = write(tmp_path, more, SMALL.replace("CalcVoltageBases", ""))
    grid, circuit = simgrid.load_grid(master), oracle(master).ActiveCircuit
    loading_percent = simgrid.power_flow(grid).branches.loading_percent
    for name, ours, rating_a in (
        ("line.main", "line main", 300),
        ("transformer.t", "trafo t", 360 / 0.48 / 3**0.5),
    ):
        circuit.SetActiveElement(name)
        current_a = circuit.ActiveCktElement.CurrentsMagAng[::2].max()
        assert loading_percent[ours] == pytest.approx(100 * current_a / rating_a, rel=1e-5)
    assert grid.nodes.base_kv == pytest.approx([12.47, 12.47, 0.48], rel=1e-3)
    assert set(grid.nodes.vm_min_pu) == {0.93}
    assert set(grid.nodes.vm_max_pu) == {np.inf}


def test_a_yearly_shape_goes_before_a_daily_one_and_what_is_left_out_is_named(tmp_path):
    year = np.arange(8760) / 8760
    np.savetxt(tmp_path / "year.csv", year)
    more = """
        New Loadshape.year npts=8760 interval=1 mult=(file=year.csv)
        New Loadshape.day npts=2 interval=12 mult=[0.5 1]
        Edit Load.town daily=day yearly=year
        New Load.other bus1=Town kv=12.47 kw=100 daily=day
        New Isource.injector bus1=Town amps=1
        New Monitor.watch element=Line.main
        New Generator.holds bus1=Town kv=12.47 kw=10 model=3
    """
    master = write(tmp_path, more)
    scenario = simgrid.load_scenario(master)
    assert (scenario.time.intervals, scenario.time.step_s) == (8760, 3600)
    demand_mw = scenario.load_p_mw.values(scenario.shapes.window(0, 8760))
    assert demand_mw[:, 0] == pytest.approx(0.9 * year)
    assert demand_mw[:, 1] == pytest.approx(np.tile(np.repeat([0.05, 0.1], 12), 365))
    grid = simgrid.load_grid(master)
    assert "isource: injector" in " ".join(grid.warnings)
    assert "generator.holds" in " ".join(grid.warnings)
    assert "monitor watch" in " ".join(grid.notes)
