"""Reading a stored study."""

import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simgrid._arrays import Ints
from simgrid.errors import InputError, suggest
from simgrid.results.store import files as layout
from simgrid.results.store.totals import PHASE_SUMMARY, SUMMARY

_KEPT_BYTES = 30_000_000


class Run:
    """What one controller did. Tables are read when asked for, and are indexed by UTC time."""

    def __init__(self, name: str, folder: Path, keep_alive: object = None) -> None:
        self.name, self.folder, self._keep_alive = name, folder, keep_alive
        #: The run's manifest.json: status, totals, the resolved scenario, input hashes and versions.
        self.manifest: dict[str, Any] = layout.read_json(folder / layout.MANIFEST)
        self._memo: dict[Any, Any] = {}  # what several metrics and plots need

    def __repr__(self) -> str:
        return f"<Run '{self.name}': {self.manifest['totals']['intervals']} intervals, {self.status}>"

    def _repr_html_(self) -> str:
        return _as_html(self, pd.Series(self.manifest["totals"], dtype=object, name=self.name).to_frame())

    @property
    def status(self) -> str:
        """Either "complete", "incomplete" (interrupted, or still running) or "stopped" (by a failure)."""
        return str(self.manifest["status"])

    @property
    def zone(self) -> str:
        """The scenario's time zone, in which periods are counted."""
        return str(self.manifest["time"]["zone"])

    @property
    def step_h(self) -> float:
        """The length of an interval in hours."""
        return float(self.manifest["time"]["step_s"] / 3600)

    @cached_property
    def tables(self) -> list[str]:
        """The names of the tables that this run has."""
        return sorted(path.name for path in self.folder.iterdir() if path.is_dir() and self._paths(path.name))

    def _paths(self, name: str) -> list[Path]:
        paths = (layout.part_path(self.folder, name, number) for number in range(self.manifest["parts"]))
        return [path for path in paths if path.exists()]

    def _files(self, name: str) -> Iterator[tuple[Path, pq.ParquetFile]]:
        if not (paths := self._paths(name)):
            hint = suggest(name, self.tables) or f" It has: {', '.join(self.tables) or 'none yet'}."
            raise InputError(f"{self.folder}: this run has no table '{name}'.{hint}")
        for path in paths:
            try:
                yield path, pq.ParquetFile(path, pre_buffer=False)
            except (OSError, pa.ArrowException) as error:
                raise InputError(f"{path}: damaged ({error})") from None

    def _read(self, name: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        for path, file in self._files(name):
            try:
                yield file.read(columns, use_threads=False, use_pandas_metadata=True)
            except (OSError, pa.ArrowException) as error:
                raise InputError(f"{path}: damaged ({error})") from None

    def parts(self, name: str) -> Iterator[pd.DataFrame]:
        """A table piece by piece, for runs that don't fit in memory."""
        return (table.to_pandas(use_threads=False) for table in self._read(name))

    def table(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A whole table, or some of its columns; docs/results.md lists the tables."""
        return pa.concat_tables(self._read(name, columns)).to_pandas(use_threads=False)

    def _columns(self, name: str) -> list[str]:
        """The names of a trace's columns, without reading it."""
        if (name, "columns") not in self._memo:
            stored = next(self._files(name))[1].schema_arrow.names
            self._memo[name, "columns"] = [column for column in stored if column != "time"]
        return self._memo[name, "columns"]

    def _arrays(self, name: str) -> Iterable[np.ndarray]:
        """A trace piece by piece as [element, interval]. A small one is read once and kept."""
        if (name, "arrays") not in self._memo:
            pieces = (
                np.stack([column.to_numpy() for column in table.drop(["time"])]) for table in self._read(name)
            )
            if sum(path.stat().st_size for path in self._paths(name)) > _KEPT_BYTES:
                return pieces
            self._memo[name, "arrays"] = list(pieces)
        return self._memo[name, "arrays"]

    def _kept(self, name: str) -> pd.DataFrame:
        """A small table, read once."""
        if name not in self._memo:
            self._memo[name] = self.table(name)
        return self._memo[name]

    @property
    def intervals(self) -> pd.DataFrame:
        """One row per interval: totals, extremes, flags and solver statistics."""
        return self._kept("intervals")

    @cached_property
    def _months(self) -> Ints:
        return self.local_time.to_numpy().astype("datetime64[M]").astype(np.int64)

    @cached_property
    def local_time(self) -> pd.DatetimeIndex:
        """The clock time at which each interval starts."""
        return self.intervals.index.tz_convert(self.zone).tz_localize(None)


class Results(Mapping[str, Run]):
    """The runs of one scenario, as a mapping from each controller's name to its `Run`."""

    def __init__(self, folder: Path, keep_alive: object = None) -> None:
        self.folder, self._keep_alive = folder, keep_alive
        #: The folder's study.json: the runs, the grid's elements, notes and warnings.
        self.study: dict[str, Any] = layout.read_json(folder / layout.STUDY)
        self._memo: dict[str, Any] = {}  # what the report and its plots both need
        folders = {name: folder / layout.safe_name(place) for name, place in self.study["runs"].items()}
        self._runs = {
            name: Run(name, place, keep_alive)
            for name, place in folders.items()
            if (place / layout.MANIFEST).exists()
        }

    def __getitem__(self, controller: str) -> Run:
        return self._runs[controller]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        return f"<Results of '{self.study['name']}' in {self.folder}: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        return _as_html(self, self.summary.astype(object).T)

    def recorded(self, table: str = "intervals") -> dict[str, Run]:
        """The runs that have rows of this table."""
        return {
            name: run
            for name, run in self.items()
            if run.manifest["totals"]["intervals"] and table in run.tables
        }

    def summary_rows(self) -> list[dict[str, Any]]:
        """The summary as plain values, one dictionary per controller."""
        keys = self._summary_keys()
        return [
            {
                "controller": name,
                **{key: run.manifest["totals"].get(key) for key in keys},
                "status": run.status,
            }
            for name, run in self.items()
        ]

    def _summary_keys(self) -> list[str]:
        """A study that an earlier version stored has the figures of that version."""
        stored = {key for run in self.values() for key in run.manifest["totals"]} or set(SUMMARY)
        return [key for key in (*SUMMARY, *PHASE_SUMMARY) if key in stored]

    @property
    def summary(self) -> pd.DataFrame:
        """One row per controller, as in summary.csv."""
        columns = ["controller", *self._summary_keys(), "status"]
        return pd.DataFrame(self.summary_rows(), columns=columns).set_index("controller")

    def elements(self, kind: str) -> pd.DataFrame:
        """The "buses", "branches", "plants", "batteries" or "generators", named as in the traces."""
        if kind not in self.study["elements"]:
            raise InputError(f"no elements '{kind}'; there are {', '.join(self.study['elements'])}")
        columns = self.study["elements"][kind]  # JSON has null for NaN and for "no limit"
        typed = {
            key: np.array(values, float) if None in values else values for key, values in columns.items()
        }
        return pd.DataFrame(typed).set_index("name")


def _as_html(shown: Run | Results, figures: pd.DataFrame) -> str:
    """For notebooks: a heading and a table, with all names escaped."""
    table = figures.to_html(float_format=lambda value: f"{value:,.6g}", na_rep="–")
    return f"<p>{html.escape(repr(shown)[1:-1])}</p>{table}"


def open_results(folder: str | Path) -> Results:
    """Open what `simulate` or `simgrid run` stored. An interrupted run opens with what it had finished."""
    return Results(Path(folder))
