"""Tables and JSON on standard output; progress and warnings on standard error."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from simgrid.results.report.wording import number

_MAX_ROWS = 25


def say(message: str) -> None:
    """Print a message on standard error, which keeps standard output for results."""
    print(message, file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    """Print each warning on standard error."""
    for warning in warnings:
        say(f"warning: {warning}")


def print_json(content: Any) -> None:
    """Print strict JSON, with null for NaN and infinity."""
    print(json.dumps(_with_nulls(content), indent=1, allow_nan=False, default=str))


def _with_nulls(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: _with_nulls(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_with_nulls(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def print_table(frame: pd.DataFrame, title: str = "", max_rows: int | None = _MAX_ROWS) -> None:
    """Print a table whole: it may be wider than the terminal, but no figure is cut."""
    frame = frame.reset_index(drop=frame.index.names == [None])
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, key in enumerate(frame):
        table.add_column(Text(str(key)), justify="right" if place else "left", no_wrap=True)
    for row in frame.iloc[:max_rows].itertuples(index=False):
        table.add_row(*(Text(number(cell) if isinstance(cell, float) else str(cell)) for cell in row))
    if title:
        print(f"\n{title}")
    Console(width=1000).print(table)
    if max_rows and len(frame) > max_rows:
        print(f"… and {len(frame) - max_rows} more")


@contextmanager
def progress_bars(total: int, unit: str) -> Iterator[Any]:
    """Yield `update(name, done)`: a bar per name on a terminal, otherwise a line when a name is done."""
    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    tasks: dict[str, progress.TaskID] = {}
    said: dict[str, int] = {}
    with progress.Progress(
        *columns, console=console, disable=not console.is_terminal, transient=True
    ) as bars:

        def update(name: str, done: int, of: int = total) -> None:
            if name not in tasks:
                tasks[name] = bars.add_task(name, total=of)
            bars.update(tasks[name], completed=done)
            if not console.is_terminal and 2 * done // of > said.get(name, 0):
                said[name] = 2 * done // of
                say(f"{name}: {done:,} of {of:,} {unit}")

        yield update
