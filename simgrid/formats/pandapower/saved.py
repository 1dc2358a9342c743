"""pandapower's tagged JSON values, decoded as plain data.

pandapower's own decoder imports and calls whatever a tag names. Here a tag is only a word.
"""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simgrid.formats.limits import MAX_NESTING

_PLAIN_TYPE = re.compile(r"(?i)bool(ean)?|(u?int|float)(8|16|32|64)")


@dataclass(frozen=True, eq=False)
class Saved:
    """An object, such as a controller, as its class's name and its attributes. It has no behaviour."""

    kind: str
    attributes: dict[str, Any]


def opened(thing: Any) -> Saved:
    """The same view of an object, whether it is alive in a net or was read from a file."""
    return thing if isinstance(thing, Saved) else Saved(type(thing).__name__, getattr(thing, "__dict__", {}))


def plain(value: Any, depth: int = 0) -> Any:
    """Unwrap the tagged values in parsed JSON. Raises RecursionError if it nests too deeply."""
    if depth > MAX_NESTING:
        raise RecursionError
    if isinstance(value, list):
        return [plain(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    if "_class" not in value:
        return {key: plain(item, depth + 1) for key, item in value.items()}
    kind, inner = str(value["_class"]), value.get("_object")
    if kind in ("DataFrame", "GeoDataFrame"):
        return _table(value, depth)
    if isinstance(inner, str) and value.get("_module") == "numpy":
        return inner.lower() == "true" if kind.startswith("bool") else float(inner)
    if isinstance(inner, str) and (kind == "pandapowerNet" or inner.startswith("{")):
        content = plain(json.loads(inner), depth + 1)
        return content if kind == "pandapowerNet" else Saved(kind, content)
    return plain(inner, depth + 1)


def from_columns(columns: dict[str, Any]) -> pd.DataFrame:
    """A table that was saved as {column: {index: value}}, in the order of its index."""
    table = _with_whole_index(pd.DataFrame(columns))
    return table.sort_index() if table.index.dtype == np.int64 else table


def _table(tagged: dict[str, Any], depth: int) -> pd.DataFrame:
    content = json.loads(tagged["_object"])
    if tagged["_class"] == "GeoDataFrame":
        return pd.DataFrame()  # only for drawing
    if tagged.get("orient") != "split":
        table = from_columns(content)
    else:
        columns = [tuple(name) if isinstance(name, list) else name for name in content["columns"]]
        table = pd.DataFrame(content["data"], index=content["index"], columns=columns)
        table = table if tagged.get("is_multiindex") else _with_whole_index(table)
    for column in table.columns:
        dtype = str((tagged.get("dtype") or {}).get(str(column), "object"))
        if _PLAIN_TYPE.fullmatch(dtype):
            if table[column].dtype.name != dtype:
                table[column] = table[column].astype(dtype, errors="ignore")
        elif column != "geo" and not pd.api.types.is_numeric_dtype(table[column]):
            cells = [plain(cell, depth + 1) for cell in table[column]]
            table[column] = pd.Series(cells, index=table.index, dtype=object)
    return table


def _with_whole_index(table: pd.DataFrame) -> pd.DataFrame:
    if all(str(label).isdecimal() for label in table.index):
        table.index = table.index.astype(np.int64)
    return table
