"""A grid's own controls, with OpenDSS's static control mode as the oracle."""

import numpy as np
import pytest

import simgrid
from simgrid.controllers.local.regulators import with_grid_controls
from simgrid.controllers.registry import controller_class
from tests.formats.opendss.feeders import (
    CASES,
    by_phase,
    numbers,
    oracle,
    oracle_day,
    run,
    summary,
    voltages_pu,
    write,
)

# Each regulator and each bank has a feeder of its own, on which the power flows both ways.
REGULATORS = [
    "r=3 x=5 ptphase=max",
    "ldc_z=4 ptphase=min maxtapchange=1 delay=20",
    "bus=end{k}.2 delay=25",
    "r=4 x=4 band=9 vlimit=122",
    "tapwinding=1 r=2 x=2 ptphase=3 inversetime=yes",
    "r=3 x=3 cogen=yes revvreg=119 revband=2 revr=1 revx=1 revthreshold=150",
    "r=3 x=3 reversible=yes revneutral=yes revthreshold=150",
]
BANKS = [
    ("", "type=voltage terminal=2 onsetting=119 offsetting=121.3 ptphase=avg"),
    ("conn=delta", "type=voltage terminal=2 ptratio=104 onsetting=119 offsetting=121.3 ptphase=2"),
    ("", "type=current ctratio=1 onsetting=80 offsetting=45 ctphase=max"),
    ("numsteps=3", "type=kvar onsetting=150 offsetting=-20"),
    ("", "type=kvar terminal=2 onsetting=9000 offsetting=-9000 voltoverride=yes vmin=118 vmax=121.3"),
    ("", "type=pf onsetting=0.93 offsetting=-0.97 pctminkvar=80"),
    ("", "type=time onsetting=7 offsetting=19"),
    ("", "type=time onsetting=20 offsetting=5"),
]


def star_of_feeders(seed):
    rng = np.random.default_rng(seed)
    hours = np.arange(24)
    demand = 0.55 + 0.4 * np.sin(hours / 2) + rng.uniform(-0.1, 0.1, 24)
    lines = [
        f"New Loadshape.demand npts=24 interval=1 mult={numbers(demand)}",
        f"New Loadshape.sun npts=24 interval=1 mult={numbers(np.sin(hours / 4 - 1.3).clip(0))}",
        "Edit Vsource.source mvasc3=2000 mvasc1=2000",
    ]

    def feeder(k, start):
        lines.append(f"New Line.l{k} bus1={start} bus2=end{k} linecode=wire length=8 units=km")
        for phase in (1, 2, 3):
            kw = rng.uniform(550, 800)
            lines.append(
                f"New Load.l{k}_{phase} bus1=end{k}.{phase} phases=1 kv=7.2 kw={kw} pf=0.9 daily=demand"
            )

    for k, settings in enumerate(REGULATORS):
        lines.append(f"New Transformer.r{k} buses=[Grid out{k}] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1")
        feeder(k, f"out{k}")
        lines += [
            f"New Generator.g{k} bus1=end{k} kv=12.47 kw=2200 pf=1 daily=sun",
            f"New RegControl.r{k} transformer=r{k} winding=2 vreg=121 band=2 ptratio=60 ctprim=200 "
            + settings.format(k=k),
        ]
    for k, (bank, settings) in enumerate(BANKS, len(REGULATORS)):
        feeder(k, "Grid")
        lines += [
            f"New Capacitor.c{k} bus1=end{k} kv=12.47 kvar=450 {bank}",
            f"New CapControl.c{k} capacitor=c{k} element=Line.l{k} {settings}",
        ]
    return "\n".join(lines)


def switching(circuit):
    taps = [control.TapNumber for control in circuit.RegControls]
    return [*taps, *(state for bank in circuit.Capacitors for state in bank.States)]


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))])
def test_every_kind_of_control_acts_as_in_opendss(seed, tmp_path):
    master = write(tmp_path, star_of_feeders(seed))
    engine, grid = oracle(master), simgrid.load_grid(master)
    assert [*grid.taps.position, *grid.phases.capacitors.closed] == switching(engine.ActiveCircuit)
    assert by_phase(simgrid.power_flow(grid)) == pytest.approx(voltages_pu(engine), abs=1e-6)
    theirs, ours = oracle_day(engine, switching), run(master)
    assert np.ptp(theirs, axis=0).astype(bool).sum() >= theirs.shape[1] - 1
    np.testing.assert_array_equal(np.hstack([ours.table("taps"), ours.table("capacitors")]), theirs)


def test_controls_that_hunt_come_to_a_stop(tmp_path):
    more = """
        New Capacitor.c bus1=Town kv=12.47 kvar=1200
        New CapControl.c capacitor=c element=Line.main type=kvar onsetting=100 offsetting=-100
    """
    master = write(tmp_path, more)
    assert "find no rest" in simgrid.load_grid(master).warnings[0]
    assert summary(run(master))["failed_intervals"] == 0


def test_inverter_controls_become_curves(tmp_path):
    pv = "bus1=Far kv=12.47 kva=1300 pmpp=1200 daily=sun %cutin=0 %cutout=0"
    tight = "varchangetolerance=1e-6 voltagechangetolerance=1e-7 activepchangetolerance=1e-6"
    tight += " deltaq_factor=0.2 deltap_factor=0.2 refreactivepower=varmax"
    more = f"""
        New Line.far bus1=Town bus2=Far linecode=wire length=9 units=km
        New Loadshape.sun npts=24 interval=1 mult={numbers(np.linspace(0.1, 1, 24))}
        New PVSystem.a {pv} kvarmax=500 kvarmaxabs=400
        New PVSystem.b {pv}
        New PVSystem.c {pv}
        New PVSystem.d {pv}
        New XYCurve.qv npts=5 xarray=[0.5 0.97 1.02 1.09 1.5] yarray=[1 1 0 -1 -1]
        New XYCurve.pv npts=4 xarray=[0.5 1.04 1.12 1.5] yarray=[1 1 0.2 0.2]
        New XYCurve.pf npts=3 xarray=[0 0.5 1] yarray=[-1 -1 -0.95]
        New InvControl.a derlist=[PVSystem.a] mode=voltvar vvc_curve1=qv {tight}
        New InvControl.b derlist=[PVSystem.b] mode=voltwatt voltwatt_curve=pv {tight}
        New InvControl.c derlist=[PVSystem.c] mode=wattpf wattpf_curve=pf {tight}
    """
    master = write(tmp_path, more)
    engine = oracle(master)
    assert by_phase(simgrid.power_flow(simgrid.load_grid(master))) == pytest.approx(
        voltages_pu(engine), abs=1e-5
    )
    theirs = oracle_day(engine, lambda circuit: max(circuit.AllBusVmagPu))
    assert run(master).intervals.vm_max_pu.to_numpy() == pytest.approx(theirs, abs=1e-5)
    assert summary(run(master, grid__controls="frozen"))["vm_max_pu"] > theirs.max() + 0.01


@pytest.mark.parametrize(
    ("names", "place"),
    [([], 0), (["sra"], 1), (["dca"], 0), (["volt_var", "rule", "dca"], 1), (["sra", "mpopf"], 1)],
)
def test_regulators_go_before_the_first_controller_that_keeps_limits(names, place):
    grid = simgrid.load_grid(CASES / "mv_prairie" / "Master.dss")
    chain = with_grid_controls([(name, controller_class(name)()) for name in names], grid)
    assert [name for name, _ in chain] == [*names[:place], "the grid's regulators", *names[place:]]


def test_stepping_gives_the_same_taps_as_skipping_ahead():
    master = CASES / "mv_prairie" / "Master.dss"
    stepper = simgrid.Stepper(simgrid.load_scenario(master))
    stepper.reset()
    steps = [stepper.step(None).interval["tap_operations"] for _ in range(96)]
    assert steps == run(master).intervals.tap_operations.tolist()
    assert sum(steps) == 29
