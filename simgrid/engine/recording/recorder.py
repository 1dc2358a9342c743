"""Streaming a run to Parquet in parts, with a manifest and a checkpoint.

A part's files are written first, then the checkpoint, then the manifest, each under a temporary name
that is renamed. The manifest says how many parts count, so a run that is killed at any moment opens.
"""

import json
import time
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simgrid.engine.recording.tabulate import SpanTables
from simgrid.engine.span import SPAN_INTERVALS, Columns, Trace
from simgrid.kernels.compiling import kernel, work_clock
from simgrid.results.store import files as layout
from simgrid.results.store.totals import add_totals, no_totals

_FLUSH_AFTER_S = 5.0  # what a kill can cost
_PART_CELLS = 10_000_000  # of the widest table; each column of each part has a fixed cost in Parquet
_PART_INTERVALS = (1_920, 19_200)
_WRITE_BUFFER_BYTES = 2**18  # without one, each column costs several system calls
_BATCH_ROWS = 2**15  # Arrow encodes this many values at a time; more than a part has
_PICKED_AT_ONCE = 512  # columns; the copy in between then stays in the cache
_TIME = pa.timestamp("us", "UTC")
_MOSTLY_ZERO = ("curtailment", "ev_power", "ev_soc")  # the others don't compress


class _Buffer:
    """The rows of one trace that wait for the next part."""

    def __init__(self, trace: Trace, capacity: int) -> None:
        self.time = np.empty(capacity, trace.time.dtype)
        self.values = np.empty((len(trace.names), capacity), trace.values.dtype)
        self.count = 0
        kind = pa.from_numpy_dtype(self.values.dtype)
        fields = [pa.field(name, kind, nullable=False) for name in trace.names]
        self._schema = _indexed_by_time(pa.schema([pa.field("time", _TIME, nullable=False), *fields]))

    def add(self, trace: Trace) -> None:
        """Append a span's rows."""
        rows = slice(self.count, self.count + len(trace.time))
        self.time[rows] = trace.time
        if trace.pick is not None:
            for first in range(0, len(trace.pick), _PICKED_AT_ONCE):
                picked = slice(first, first + _PICKED_AT_ONCE)
                self.values[picked, rows] = trace.values[trace.pick[picked]]
        elif trace.values.dtype == np.float32 and trace.values.T.flags.c_contiguous:
            _transpose(trace.values.T, self.values, self.count)
        else:
            self.values[:, rows] = trace.values
        self.count = rows.stop

    def table(self, count: int) -> pa.Table:
        """The first `count` rows, without a copy."""
        whole = pa.array(self.values.reshape(-1))
        columns = [whole.slice(start, count) for start in range(0, len(whole), len(self.time))]
        return pa.Table.from_arrays([pa.array(self.time[:count], _TIME), *columns], schema=self._schema)


@kernel
def _transpose(rows: np.ndarray, columns: np.ndarray, offset: int) -> None:
    """columns[:, offset + t] = rows[t]. Four columns at a time take less than half as long as one by one."""
    last = len(columns) - 1
    for first in range(0, len(columns), 4):
        i, j = np.uint64(first), np.uint64(min(first + 1, last))
        k, m = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        for t in range(len(rows)):
            at = np.uint64(offset + t)
            columns[i, at], columns[j, at] = rows[t, i], rows[t, j]
            columns[k, at], columns[m, at] = rows[t, k], rows[t, m]


def _indexed_by_time(schema: pa.Schema) -> pa.Schema:
    """Add the note by which pandas makes the time column its index."""
    time_column = {
        "name": "time",
        "field_name": "time",
        "pandas_type": "datetimetz",
        "numpy_type": "datetime64[us]",
    }
    note = {
        "index_columns": ["time"],
        "column_indexes": [],
        "columns": [{**time_column, "metadata": {"timezone": "UTC"}}],
    }
    return schema.with_metadata({"pandas": json.dumps(note)})


def _table(spans: list[Columns]) -> pa.Table:
    kinds = {"M": _TIME, "O": pa.string()}
    joined = {key: np.concatenate([span[key] for span in spans]) for key in spans[0]}
    table = pa.table({key: pa.array(values, kinds.get(values.dtype.kind)) for key, values in joined.items()})
    return table.cast(_indexed_by_time(table.schema)) if "time" in joined else table


class Recorder:
    """Writes one controller's folder. `intervals` counts what it has taken."""

    def __init__(self, folder: Path, manifest: dict[str, Any], started: float) -> None:
        """Begin a run, or continue one if the manifest names a checkpoint. `started` is a `work_clock`."""
        self._folder, self._manifest = folder, manifest
        self.checkpoint: Mapping[str, np.ndarray] = {}
        kept = manifest.get("checkpoint")
        if kept:
            self.checkpoint = layout.read_checkpoint(folder, kept["parts"])
        self._parts: int = kept["parts"] if kept else 0
        self._totals = dict(kept["totals"]) if kept else no_totals()
        self._started = started - self._totals["seconds"]
        self._buffers: dict[str, _Buffer] = {}
        self._lists: dict[str, list[Columns]] = {}
        self._written = self.intervals
        self._whole = True  # false while a span is half taken in
        self._capacity = _PART_INTERVALS[0]  # of a part; the first span shows how wide the tables are
        folder.mkdir(parents=True, exist_ok=True)
        self._commit("incomplete")
        layout.remove_parts(folder, self._parts)

    @property
    def intervals(self) -> int:
        """How many intervals have been taken, written or not."""
        return int(self._totals["intervals"])

    def add(self, span: SpanTables, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Copy a finished span, with the state from which the run would go on. `write_if_due` must follow."""
        self._take(span)
        self.checkpoint, self._whole = checkpoint, True

    def write_if_due(self, pool: Executor | None = None) -> None:
        """Write a part if the run is over, if another span might not fit, or if the last was long ago.

        With a pool, the part's tables are written side by side on its threads.
        """
        if self.intervals == self._manifest["time"]["intervals"]:
            self._write_part(pool)
            self._manifest["checkpoint"] = None
            self._commit("complete")
        elif (
            self.intervals - self._written + SPAN_INTERVALS > self._capacity
            or time.monotonic() - self._committed_at > _FLUSH_AFTER_S
        ):
            self.flush(pool)

    def stop(self, span: SpanTables | None, reason: str) -> None:
        """Keep what was done before a controller failed. A resumed run repeats this last span."""
        self.flush()
        if span:
            self._take(span)
            self._write_part()
        self._commit("stopped", reason)

    def flush(self, pool: Executor | None = None) -> None:
        """Write the spans that wait, with their checkpoint."""
        if self._whole and self._written < self.intervals < self._manifest["time"]["intervals"]:
            self._whole = False  # an interrupted write must not be tried again on half-emptied buffers
            self._write_part(pool)
            layout.write_checkpoint(self._folder, self._parts, self.checkpoint)
            self._manifest["checkpoint"] = {"parts": self._parts, "totals": self._timed_totals()}
            self._commit("incomplete")
            self._whole = True

    def _take(self, span: SpanTables) -> None:
        if not self._buffers:
            widest = max((len(trace.names) for trace in span.traces.values()), default=1)
            self._capacity = int(np.clip(_PART_CELLS // widest, *_PART_INTERVALS))
        self._whole = False
        for name, trace in span.traces.items():
            if name not in self._buffers:
                self._buffers[name] = _Buffer(trace, self._capacity)
            self._buffers[name].add(trace)
        for name, columns in span.lists.items():
            self._lists.setdefault(name, []).append(columns)
        add_totals(self._totals, span.lists, self._manifest["time"]["step_s"] / 3600)

    def _write_part(self, pool: Executor | None = None) -> None:
        names = [name for name, buffer in self._buffers.items() if buffer.count] + list(self._lists)
        list((pool.map if pool else map)(self._write_table, names))
        for buffer in self._buffers.values():
            buffer.count = 0
        self._lists.clear()
        self._parts, self._written = self._parts + 1, self.intervals

    def _write_table(self, name: str) -> None:
        buffer = self._buffers.get(name)
        table = buffer.table(buffer.count) if buffer else _table(self._lists[name])
        with (
            layout.replacing(layout.part_path(self._folder, name, self._parts)) as path,
            pa.output_stream(path, None, _WRITE_BUFFER_BYTES) as stream,
        ):
            pq.write_table(
                table,
                stream,
                compression="lz4" if name in _MOSTLY_ZERO else "none",
                use_dictionary=False,
                write_statistics=False,
                write_batch_size=_BATCH_ROWS,
            )

    def _timed_totals(self) -> dict[str, Any]:
        return self._totals | {"seconds": work_clock() - self._started}

    def _commit(self, status: str, error: str | None = None) -> None:
        self._manifest |= {
            "status": status,
            "error": error,
            "parts": self._parts,
            "totals": self._timed_totals(),
        }
        layout.write_json(self._folder / layout.MANIFEST, self._manifest)
        layout.remove_checkpoints(self._folder, but=(self._manifest.get("checkpoint") or {}).get("parts"))
        self._committed_at = time.monotonic()
