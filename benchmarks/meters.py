"""A year of thousands of meters: reading against pyarrow alone, and the memory of a whole run.

python -m benchmarks.meters 500   # a smaller trial, which only prints
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv, parquet

from benchmarks.common import Section, Timing, duration, in_new_process, in_turn, require_same, times
from benchmarks.scale import write_study
from simgrid import load_scenario, open_results
from simgrid.scenario import Scenario

METERS = 5000
_TIMES = pd.date_range("2025-01-01", "2026-01-01", freq="15min", inclusive="left", tz="UTC")
_SCENARIO = """
[grid]
source = "grid"
[time]
start = 2025-01-01
end = 2026-01-01
[renewables]
pv_profile = "pv"
[[loads.measured]]
unit = "kWh"
"""
LAYOUTS = {
    "wide Parquet": ("wide.parquet", ""),
    "long CSV, by meter": ("by_meter.csv", 'id_column = "meter"'),
    "long CSV, by time": ("by_time.csv", 'id_column = "meter"'),
}


def write_meters(folder: Path, meters: int) -> float:
    """A grid with a bus and a load per meter, and a scenario per layout. Returns the energy in MWh."""
    write_study(folder, meters, 1, 0)
    rng = np.random.default_rng(0)
    kwh = np.array([rng.gamma(2.0, 5.0, len(_TIMES)).round(2) for _ in range(meters)])
    names = pa.array([f"load {number + 1}" for number in range(meters)])
    stamps = pa.array(_TIMES.strftime("%Y-%m-%d %H:%M"))
    wide = pa.table([pa.array(_TIMES), *kwh], names=["time", *names.to_pylist()])
    parquet.write_table(wide, folder / "wide.parquet")
    schema = pa.schema({"meter": pa.string(), "time": pa.string(), "kWh": pa.float64()})
    for file, order in (("by_meter.csv", "C"), ("by_time.csv", "F")):
        with csv.CSVWriter(
            folder / file, schema, write_options=csv.WriteOptions(quoting_style="none")
        ) as out:
            for first in range(0, kwh.size, 2**22):
                rows = np.arange(first, min(first + 2**22, kwh.size))
                meter, time = np.unravel_index(rows, kwh.shape, order)  # type: ignore[call-overload]
                out.write(pa.table([names.take(meter), stamps.take(time), kwh[meter, time]], schema=schema))
    for file, keys in LAYOUTS.values():
        (folder / f"{file}.toml").write_text(f'{_SCENARIO}file = "{file}"\n{keys}')
    return float(kwh.sum() / 1e3)


def _by_pyarrow(path: Path) -> pa.Table:
    if path.suffix == ".parquet":
        return parquet.ParquetFile(path).read()
    text = pa.dictionary(pa.int32(), pa.string())
    types = {"meter": text, "time": pa.timestamp("s"), "kWh": pa.float64()}
    return csv.read_csv(
        path, csv.ReadOptions(block_size=2**23), convert_options=csv.ConvertOptions(column_types=types)
    )


def _demand_mwh(scenario: Scenario) -> float:
    spans = ((first, min(first + 960, len(_TIMES))) for first in range(0, len(_TIMES), 960))
    return float(sum(scenario.load_p_mw.values(scenario.shapes.window(*span)).sum() for span in spans) / 4)


def reading_times(folder: Path, file: str, repeats: int) -> tuple[Timing, Timing]:
    """The time that the meters add to loading the scenario, and the time that pyarrow needs for the file."""
    pa.set_cpu_count(os.cpu_count() or 1)
    scenario_file = folder / f"{file}.toml"

    def total_mwh() -> Timing:  # so that only one copy of the table is held
        ((seconds,), table) = in_turn({file: lambda: _by_pyarrow(folder / file)}, 1)[file]
        columns = [column for column in table.columns if pa.types.is_floating(column.type)]
        return Timing([seconds], sum(compute.sum(column).as_py() for column in columns) / 1e3)

    works = {
        "bare": lambda: load_scenario(scenario_file, set={"loads.measured": []}),
        "ours": lambda: load_scenario(scenario_file),
    }
    works["bare"]()  # imports what loading needs
    bare, ours, theirs = in_turn(works | {"theirs": total_mwh}, repeats).values()
    require_same(file, _demand_mwh(ours.answer), theirs.answer, 1e-9 * theirs.answer)
    return Timing([run_s - bare.seconds for run_s in ours.runs_s]), theirs


def whole_run(folder: Path, file: str, energy_mwh: float) -> tuple[float, float]:
    """The wall time in seconds and the peak memory in MB of `simgrid run`."""
    out = folder / "out"
    arguments = ("run", str(folder / f"{file}.toml"), "--no-report", "--out", str(out), "--overwrite")
    measured = in_new_process("-m", "simgrid", *arguments)
    demand_mwh = open_results(out)["none"].intervals.load_mw.sum() / 4
    require_same(f"the run of {file}", demand_mwh, energy_mwh, 1e-9 * energy_mwh)
    return measured


def sections(meters: int = METERS) -> Iterator[Section]:
    """The table for docs/performance.md."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        energy_mwh = write_meters(folder := Path(scratch), meters)
        for layout, (file, _) in LAYOUTS.items():
            ours, theirs = reading_times(folder, file, 1 if file.endswith(".csv") else 3)
            run_s, peak_mb = whole_run(folder, file, energy_mwh)
            size = f"{(folder / file).stat().st_size / 1e6:,.0f} MB"
            reading = str(ours), str(theirs), times(ours.seconds / theirs.seconds)
            rows.append((layout, size, *reading, duration(run_s), f"{peak_mb:,.0f} MB"))
    yield Section(
        "Many meters",
        f"A year of {meters:,} made-up meters at 15 minutes, on a grid with a bus for each. simgrid's time "
        "is what the meters add to `load_scenario`, with the hash and the scratch file. pyarrow reads the "
        "file into one table, with the column types given. Both use all cores, and their sums agree. The run "
        "is the command `simgrid run` under `none` with all traces, and the memory is its peak.",
        ("layout", "file", "simgrid", "pyarrow", "ratio", "whole run", "memory"),
        rows,
    )


if __name__ == "__main__":
    print(next(sections(int(sys.argv[1]))).markdown())
