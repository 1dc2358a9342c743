"""CSV files that are safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from simgrid.results.store.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return (
        f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
    )


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with its index if that is named."""
    table = table.reset_index(drop=table.index.names == [None]).rename(columns=_as_text)
    for key in table:
        if not pd.api.types.is_numeric_dtype(table[key]):
            table[key] = table[key].map({cell: _as_text(cell) for cell in table[key].unique()})
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, encoding="utf-8")
