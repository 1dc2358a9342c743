"""From a pandas Series or DataFrame to a header and columns of cells."""

import hashlib
from typing import Any

import numpy as np

from simgrid.errors import InputError
from simgrid.formats.tables.cells import Cells, cell_of


def frame_cells(data: Any, name: str) -> Cells:
    """The columns as a file would hold them. The index comes first, unless it only counts the rows."""
    import pandas as pd

    frame = data.to_frame("value" if data.name is None else data.name) if data.ndim == 1 else data
    if frame.columns.nlevels > 1:
        raise InputError(f"{name}: its columns have several levels. Pick one, or join their names.")
    header, columns = [], []
    for level, title in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        is_counter = title is None and pd.api.types.is_integer_dtype(index)
        if not is_counter and (title is None or title not in frame.columns):
            unnamed = "time" if isinstance(index, pd.DatetimeIndex) and "time" not in frame.columns else ""
            header.append(unnamed if title is None else str(title))
            columns.append(_column(index.to_series()))
    for title, column in frame.items():
        header.append(str(title))
        columns.append(_column(column))
    return Cells(header, columns, np.arange(1, len(frame) + 1), "", [])


def cells_hash(cells: Cells) -> str:
    """SHA-256 of the names and the cells, which is the same in every process."""
    digest = hashlib.sha256(repr(cells.header).encode())
    for column in cells.columns:
        digest.update(repr(column.tolist()).encode() if column.dtype == object else column.tobytes())
        digest.update(column.dtype.str.encode())
    return digest.hexdigest()


def _column(column: Any) -> np.ndarray:
    """Numbers stay as they are, without a copy. Times become ISO text, in UTC if they have a zone."""
    import pandas as pd

    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        return column.to_numpy()
    if pd.api.types.is_datetime64_any_dtype(column):
        zoned = column.dt.tz is not None
        clock = (column.dt.tz_convert(None) if zoned else column).dt.round("s").to_numpy()
        texts = np.datetime_as_string(clock, unit="s", timezone="UTC" if zoned else "naive")
        return np.where(column.isna(), "", texts).astype(object)
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return np.array(["" if missing else cell_of(value) for value, missing in pairs], dtype=object)
