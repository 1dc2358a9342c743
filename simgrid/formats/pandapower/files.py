"""pandapower's JSON and Excel files, read as plain data.

pandapower's own loaders import and call whatever a file names. Here only tables, numbers and text
are decoded, and saved objects such as controllers stay inert.
"""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from simgrid.errors import InputError
from simgrid.formats.limits import MAX_NESTING
from simgrid.formats.pandapower.convert import from_net
from simgrid.formats.pandapower.frames import guarded
from simgrid.formats.pandapower.network import point
from simgrid.formats.text import check_workbook, read_bytes, read_text
from simgrid.grid.model import Grid

_PLAIN_TYPE = re.compile(r"(?i)bool(ean)?|(u?int|float)(8|16|32|64)")
# The columns of a workbook that pandapower would decode into objects.
_OBJECT_COLUMNS = ["object", "recycle", "q_max_characteristic", "q_min_characteristic"]


def from_file(path: Path) -> Grid:
    """Read what `to_json` or `to_excel` wrote."""
    with guarded(str(path)):
        net = _from_json(path) if path.suffix.lower() == ".json" else _from_workbook(path)
        # Older formats are converted through their controllers, which are only counted here.
        controllers = net.pop("controller", ())
        net["controller"] = pandapower.create_empty_network().controller
        pandapower.convert_format(net)
        net["controller"] = net.controller.reindex(range(len(controllers)))
        net.pwl_cost["points"] = [json.loads(p) if isinstance(p, str) else p for p in net.pwl_cost.points]
    return from_net(net, path.stem, str(path))


def _from_json(path: Path) -> Any:
    try:
        content = _plain(json.loads(read_text(path)), 0)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise InputError(f"{path}: it nests deeper than the limit of {MAX_NESTING}.") from None
    if not isinstance(content, dict) or not isinstance(content.get("bus"), pd.DataFrame):
        raise InputError(f"{path}: this is not a net saved by pandapower.to_json; it has no bus table.")
    net = pandapower.create_empty_network()
    if "format_version" not in content:
        del net["format_version"]
    net.update({key: value for key, value in content.items() if not key.startswith("_")})
    return net


def _plain(value: Any, depth: int) -> Any:
    """Unwrap pandapower's tagged values without looking up what the tags name."""
    if depth > MAX_NESTING:
        raise RecursionError
    if isinstance(value, list):
        return [_plain(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    if "_class" not in value:
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    inner = value.get("_object")
    if value["_class"] == "DataFrame":
        return _table(value, depth)
    if isinstance(inner, str) and value["_class"] == "pandapowerNet":
        inner = json.loads(inner)
    if isinstance(inner, str) and value.get("_module") == "numpy":
        return inner.lower() == "true" if value["_class"].startswith("bool") else float(inner)
    return _plain(inner, depth + 1)


def _table(tagged: dict[str, Any], depth: int) -> pd.DataFrame:
    content = json.loads(tagged["_object"])
    if tagged.get("orient") == "split":
        table = pd.DataFrame(content["data"], index=content["index"], columns=content["columns"])
    else:
        table = pd.DataFrame(content)
    if not tagged.get("is_multiindex") and all(str(label).isdecimal() for label in table.index):
        table.index = table.index.astype(np.int64)
    for column in table.columns:
        dtype = str((tagged.get("dtype") or {}).get(column, "object"))
        if _PLAIN_TYPE.fullmatch(dtype):
            table[column] = table[column].astype(dtype, errors="ignore")
        elif column != "geo" and not pd.api.types.is_numeric_dtype(table[column]):
            cells = [_plain(cell, depth + 1) for cell in table[column]]
            table[column] = pd.Series(cells, index=table.index, dtype=object)
    return _with_plain_points(table)


def _from_workbook(path: Path) -> Any:
    data = read_bytes(path)
    check_workbook(data, path)
    sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, index_col=0, engine="openpyxl")
    if not {"bus", "parameters"} <= set(sheets):
        raise InputError(f"{path}: this is not a net saved by pandapower.to_excel; it has no sheet 'bus'.")
    safe = {
        name: _with_plain_points(sheet.drop(columns=_OBJECT_COLUMNS, errors="ignore"))
        for name, sheet in sheets.items()
    }
    return from_dict_of_dfs(safe)


def _with_plain_points(table: pd.DataFrame) -> pd.DataFrame:
    """Write the geometry anew, since pandapower hands it to a decoder of objects."""
    if "geo" in table:
        points = [point(cell) for cell in table["geo"]]
        cells = [
            json.dumps({"type": "Point", "coordinates": p}) if np.isfinite(p).all() else None for p in points
        ]
        table["geo"] = pd.Series(cells, index=table.index, dtype=object)
    return table
