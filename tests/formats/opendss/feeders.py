"""Feeders of our own in OpenDSS's language, and OpenDSS's own answers on them."""

import numpy as np
import pytest

import simgrid
from tests.support import ROOT

dss = pytest.importorskip("dss")
CASES = ROOT / "tests" / "data" / "phases"

SMALL = """\
Clear
Set DefaultBaseFrequency=60
New Circuit.small basekV=12.47 pu=1.02 bus1=Grid MVAsc3=200 MVAsc1=180
New Linecode.wire nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.3 c1=10 c0=5 units=km normamps=300
New Line.main bus1=Grid bus2=Town linecode=wire length=3 units=km
New Load.town bus1=Town kV=12.47 kW=900 pf=0.95
{more}
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""


def write(folder, more="", text=SMALL):
    master = folder / "Master.dss"
    master.write_text(text.replace("{more}", more))
    return master


def numbers(values):
    return "[" + " ".join(f"{value:.5f}" for value in values) + "]"


def oracle(master, *commands):
    """OpenDSS reads the script by itself, and solves it."""
    engine = dss.DSS
    engine.AllowChangeDir = False
    settings = "set tolerance=1e-10 maxiterations=200 maxcontroliter=200"
    for command in (f'redirect "{master}"', settings, *commands, "solve"):
        engine.Text.Command = command
    assert engine.ActiveCircuit.Solution.Converged
    return engine


def voltages_pu(engine, deltas=()):
    """By "bus.phase": to conductor 4 where there is one, to the next phase on `deltas`, else to earth."""
    circuit, found = engine.ActiveCircuit, {}
    for name in circuit.AllBusNames:
        bus = circuit.Buses(name)
        v = dict(zip(bus.Nodes, np.asarray(bus.Voltages).view(complex) / (1e3 * bus.kVBase), strict=True))
        for phase in set(v) & {1, 2, 3}:
            across = (v[phase] - v[phase % 3 + 1]) / np.sqrt(3) if name in deltas else v[phase] - v.get(4, 0)
            found[f"{name}.{phase}"] = abs(across)
    return found


def by_phase(flow):
    return {f"{bus}.{row.phase:.0f}": row.vm_pu for bus, row in flow.buses.iterrows()}


def oracle_day(engine, read, steps=24, step="1h"):
    """What `read(circuit)` gives in each step, starting from the solved snapshot."""
    engine.Text.Command = f"set mode=daily stepsize={step} number=1"
    rows = []
    for _ in range(steps):
        engine.ActiveCircuit.Solution.Solve()
        assert engine.ActiveCircuit.Solution.Converged
        rows.append(read(engine.ActiveCircuit))
    return np.array(rows)


def run(master, controller="none", **settings):
    keys = {key.replace("__", "."): value for key, value in settings.items()}
    return simgrid.simulate(simgrid.load_scenario(master, set=keys), controller)[controller]


def summary(run):
    return run.manifest["totals"]


def random_feeder(seed):
    """A radial MV feeder with every kind of service transformer and load model, and its floating buses."""
    rng = np.random.default_rng(seed)
    u = rng.uniform
    lines = [
        "Clear",
        "Set DefaultBaseFrequency=60",
        f"New Circuit.random basekV=69 pu={u(0.99, 1.06)} angle={u(-40, 40)} bus1=hv MVAsc3=900 MVAsc1=700",
        "New Transformer.sub buses=[hv m0] conns=[delta wye] kvs=[69 12.47] kvas=[8000 8000] xhl=7",
        f"~ wdg=2 tap={u(0.97, 1.04)} rneut=0.4 xneut=0.2",
        "New WireData.al rac=0.35 runits=km gmrac=0.6 gmrunits=cm diam=1.6 radunits=cm normamps=350",
        "New LineGeometry.pole nconds=4 nphases=3 reduce=yes",
        *(
            f"~ cond={k + 1} wire=al x={x} h={9 - 1.5 * (k == 3)} units=m"
            for k, x in enumerate((-1, 0.3, 1, 0))
        ),
        "New Linecode.four nphases=4 units=km rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .45]",
        "~ xmatrix=[.75|.67 .75|.65 .67 .75|.67 .65 .67 .75] cmatrix=[0|0 0|0 0 0|0 0 0 0]",
        *(f"New Loadshape.s{k} npts=24 interval=1 mult={numbers(u(0.2, 1.2, 24))}" for k in range(3)),
        f"Edit Loadshape.s2 qmult={numbers(u(0.2, 1.2, 24))}",
        f"New Loadshape.sun npts=12 interval=1 mult={numbers(u(0, 1.1, 12))}",
    ]
    models, deltas = iter(np.tile(rng.permutation([1, 2, 3, 4, 5, 8]), 20)), []

    def load(bus, phases, conn, kv, kw):
        model, shares = next(models), rng.dirichlet([1, 1, 1], 2).ravel()
        # Models 3 and 4 jump at the edges of their band, where a grid can have two solutions or none.
        low, high = (0.6, 1.3) if model in (3, 4) else (u(0.9, 1.0), u(1.0, 1.06))
        lines.append(
            f"New Load.l{len(lines)} bus1={bus} phases={phases} conn={conn} kv={kv} kw={kw * u(0.4, 1)} "
            f"pf={u(0.85, 1) * rng.choice([1, 1, -1])} model={model} vminpu={low} vmaxpu={high} "
            f"cvrwatts={u(0.5, 1.5)} cvrvars={u(1, 3)} zipv={numbers([*shares, 0.5])} "
            f"daily=s{rng.integers(3)}"
        )

    for k, service in enumerate(rng.permutation(np.tile(np.arange(5), 2)), 1):
        m, phase = f"m{k}", rng.integers(1, 4)
        lines.append(
            f"New Line.{m} bus1=m{rng.integers(k)} bus2={m} geometry=pole length={u(0.5, 3)} units=km"
        )
        three = f"New Transformer.t{k} kvs=[12.47 0.48] kvas=[300 300] xhl=4 %noloadloss=0.2 %imag=0.5"
        if service == 0:  # four wires, with the neutral earthed at both ends
            lines += [
                f"{three} buses=[{m} a{k}.1.2.3.4] conns=[delta wye] leadlag={rng.choice(['lead', 'lag'])}",
                f"New Line.b{k} phases=4 bus1=a{k}.1.2.3.4 bus2=b{k}.1.2.3.4 linecode=four length=0.2",
                *(f"New Reactor.{b}{k} phases=1 bus1={b}{k}.4 bus2={b}{k}.0 r={u(2, 20)} x=0" for b in "ab"),
                f"New PVSystem.p{k} phases=1 bus1=b{k}.{phase}.4 kv=0.277 kva=20 pmpp=22 pf=-0.95 daily=sun",
            ]
            load(f"b{k}.{phase % 3 + 1}.4", 1, "wye", 0.277, 30)
            load(f"b{k}.1.2.3.4", 3, "wye", 0.48, 90)
        elif service == 1:  # a delta without earth
            lines.append(f"{three} buses=[{m} d{k}] conns=[{rng.choice(['wye', 'delta'])} delta]")
            deltas.append(f"d{k}")
            load(f"d{k}", 3, "delta", 0.48, 150)
            load(f"d{k}.{phase}.{phase % 3 + 1}", 1, "delta", 0.48, 50)
        elif service == 2:  # centre-tapped
            lines.append(
                f"New Transformer.t{k} phases=1 windings=3 buses=[{m}.{phase} c{k}.1.0 c{k}.0.2] "
                "kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4"
            )
            load(f"c{k}.1", 1, "wye", 0.12, 15)
            load(f"c{k}.1.2", 1, "wye", 0.24, 25)
        elif service == 3:  # two phases of a lateral
            pair = f"{phase}.{phase % 3 + 1}"
            lines += [
                f"New Line.v{k} phases=2 bus1={m}.{pair} bus2=v{k}.{pair} r1=1.4 x1=1 r0=2.2 x0=3",
                f"New Capacitor.v{k} phases=1 bus1=v{k}.{phase} kv=7.2 kvar=50",
            ]
            load(f"v{k}.{pair}", 2, "wye", 12.47, 400)
        else:  # three windings on three buses, and a generator
            lines += [
                f"New Transformer.t{k} windings=3 buses=[{m} w{k} z{k}] conns=[wye wye delta] "
                "kvs=[12.47 0.48 0.48] kvas=[500 300 200] xhl=5 xht=7 xlt=4",
                f"New Generator.g{k} bus1=w{k} kv=0.48 kw=120 pf=0.9 model={rng.integers(1, 3)} daily=s2",
            ]
            deltas.append(f"z{k}")
            load(f"z{k}", 3, "delta", 0.48, 100)
            load(m, 3, "delta", 12.47, 900)
    lines += ["Set VoltageBases=[69 12.47 0.48 0.208]", "CalcVoltageBases", f"Set LoadMult={u(0.8, 1.2)}"]
    return "\n".join(lines), deltas
