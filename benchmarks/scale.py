"""Time and peak memory at ten times the usual size, each run in a process of its own."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Section, duration, in_new_process

_FEEDER_BUSES = 20
_LARGE = "simbench:1-MVLV-rural-all-2-sw"
_SCENARIO = """
[grid]
source = "grid"
vm_max_pu = 1.045
[time]
start = 2025-01-01
end = {end}-01-01
[loads]
p_profile = "household"
[renewables]
pv_profile = "pv"
[ev.fleet]
count = {evs}
"""


def write_study(folder: Path, buses: int, years: int, evs: int) -> Path:
    """Equal 20 kV feeders from one busbar, with a load and a PV plant at every bus."""
    inner = range(1, buses + 1)
    tables = {
        "buses": ["bus,vn_kv", *(f"{bus},20" for bus in range(buses + 1))],
        "external_grids": ["bus,vm_pu", "0,1.02"],
        "lines": [
            "from_bus,to_bus,length_km,r_ohm_per_km,x_ohm_per_km,max_i_a",
            *(f"{(bus - 1) * (bus % _FEEDER_BUSES != 1)},{bus},1,0.2,0.12,360" for bus in inner),
        ],
        "loads": ["bus,p_kw,power_factor", *(f"{bus},100,0.97" for bus in inner)],
        "renewables": [
            "bus,kind,rated_kw",
            *(f"{bus},pv,{450 if bus <= 2 * _FEEDER_BUSES else 200}" for bus in inner),
        ],
    }
    (folder / "grid").mkdir()
    for name, lines in tables.items():
        (folder / "grid" / f"{name}.csv").write_text("\n".join(lines))
    (folder / "scenario.toml").write_text(_SCENARIO.format(end=2025 + years, evs=evs))
    return folder / "scenario.toml"


def _run(source: str | Path, controller: str, out: Path, *more: str) -> tuple[float, float]:
    """The run's own `seconds`, and its process's peak in MB."""
    _, peak_mb = in_new_process(
        "-m",
        "simgrid",
        "run",
        str(source),
        "-c",
        controller,
        "--no-report",
        "--out",
        str(out),
        "--overwrite",
        *more,
    )
    return json.loads((out / controller / "manifest.json").read_text())["totals"]["seconds"], peak_mb


def sections() -> Iterator[Section]:
    rows = []
    for controller, buses, years, evs in (
        ("dca", 100, 1, 0),
        ("dca", 100, 10, 0),
        ("dca", 1000, 1, 0),
        ("sra", 100, 1, 1000),
        ("sra", 100, 1, 10_000),
    ):
        with tempfile.TemporaryDirectory() as scratch:
            seconds, peak_mb = _run(
                write_study(Path(scratch), buses, years, evs), controller, Path(scratch, "out")
            )
        rows.append(
            (
                f"{buses:,} buses, {years} year{'s' * (years > 1)}" + f", {evs:,} EVs" * bool(evs),
                f"`{controller}`",
                duration(seconds),
                f"{peak_mb:,.0f} MB",
            )
        )
    with tempfile.TemporaryDirectory() as scratch:
        in_new_process("-m", "simgrid", "check", _LARGE)  # converts the grid once
        for label, more in (("all traces", ()), ("no traces", ("--set", "run.traces=[]"))):
            seconds, peak_mb = _run(_LARGE, "none", Path(scratch), *more)
            buses = len(json.loads(Path(scratch, "study.json").read_text())["elements"]["buses"]["name"])
            rows.append(
                (
                    f"`{_LARGE}`, {buses:,} buses, 1 year, {label}",
                    "`none`",
                    duration(seconds),
                    f"{peak_mb:,.0f} MB",
                )
            )
    yield Section(
        "Ten times the size",
        "Made-up 20 kV feeders with model loads and PV at 15-minute steps, two of which need curtailing; "
        "all traces are stored. "
        "The time is the run's `seconds`, and the memory is the peak of the whole process. One run each.",
        ("study", "controller", "time", "memory"),
        rows,
    )
