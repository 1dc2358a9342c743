"""pandapower's JSON and Excel files of every version, read as plain data.

Only tables, numbers and text are decoded, and saved objects such as controllers stay inert.
"""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.control.util.characteristic import Characteristic, SplineCharacteristic
from pandapower.io_utils import from_dict_of_dfs

from simgrid.errors import InputError
from simgrid.formats.limits import MAX_NESTING
from simgrid.formats.pandapower.convert import from_net
from simgrid.formats.pandapower.frames import guarded, numbers
from simgrid.formats.pandapower.network import point
from simgrid.formats.pandapower.saved import Saved, from_columns, opened, plain
from simgrid.formats.text import check_workbook, read_bytes, read_text
from simgrid.grid.model import Grid

# The columns of a workbook that pandapower would decode into objects.
_OBJECT_COLUMNS = ["object", "recycle", "q_max_characteristic", "q_min_characteristic"]
# Entries that are dictionaries in every version, and no tables.
_DICTIONARIES = ("std_types", "user_pf_options", "profiles", "parameters", "index_names")
# A grid needs none of these, and pandapower's conversion of old files trips over some.
_UNUSED = ("std_types", "dtypes", "line_geodata", "measurement", "group")


def from_file(path: Path) -> Grid:
    """Read what `to_json` or `to_excel` wrote."""
    with guarded(str(path)):
        net = _from_json(path) if path.suffix.lower() == ".json" else _from_workbook(path)
        warnings = _bring_up_to_date(net)
    return from_net(net, path.stem, str(path), warnings)


def _is_used(key: str) -> bool:
    return not (key in _UNUSED or key.startswith(("_", "res_")) or key.endswith("_std_types"))


def _bring_up_to_date(net: Any) -> list[str]:
    """Convert the net to today's format, and say what is lost on the way."""
    warnings = []
    # pandapower would call on the objects while it converts, and decode the geometry.
    controllers, curves = net.pop("controller"), net.pop("characteristic", None)
    places = net.pop("bus_geodata", None)
    net["controller"] = pandapower.create_empty_network().controller
    if len(net.pop("piecewise_linear_cost", ())):
        warnings.append("The piecewise linear costs of pandapower 1 are left out.")
    for table in net.values():
        if isinstance(table, pd.DataFrame) and "geo" in table:
            table["geo"] = _geo([point(cell) for cell in table["geo"]], table.index)
    if "sn_kva" in net or "p_kw" in net.load:  # version 1 left out the tables that were empty
        for name in ("gen", "sgen"):
            if net[name].empty:
                net[name] = net[name].rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
    pandapower.convert_format(net)

    net["controller"] = controllers
    if isinstance(curves, pd.DataFrame) and "object" in curves:
        net["characteristic"] = curves.assign(object=[_curve(opened(saved)) for saved in curves["object"]])
    if isinstance(places, pd.DataFrame) and len(places):
        places = places[~places.index.duplicated()].reindex(net.bus.index)
        net.bus["geo"] = _geo(np.c_[numbers(places, "x"), numbers(places, "y")].tolist(), net.bus.index)
    net.pwl_cost["points"] = [json.loads(p) if isinstance(p, str) else p for p in net.pwl_cost.points]
    return warnings


def _geo(points: list[Any], index: pd.Index) -> pd.Series:
    """GeoJSON points, written anew."""
    cells = [
        json.dumps({"type": "Point", "coordinates": p}) if np.isfinite(p).all() else None for p in points
    ]
    return pd.Series(cells, index=index, dtype=object)


def _curve(saved: Saved) -> Callable[[float], Any]:
    """A characteristic of pandapower 2, made anew from its numbers when a transformer first calls on it."""

    def value_at(x: float) -> Any:
        given, spare_net = saved.attributes, pandapower.pandapowerNet({})
        if saved.kind not in ("Characteristic", "SplineCharacteristic"):
            raise ValueError(f"a transformer's characteristic is a {saved.kind}, which isn't read")
        points = np.array(given["x_vals"], float), np.array(given["y_vals"], float)
        if saved.kind == "Characteristic":
            return Characteristic(spare_net, *points)(x)
        stated = given | given.get("kwargs", {})  # older versions keep the options beside the points
        options = {key: stated[key] for key in ("interpolator_kind", "kind", "fill_value") if key in stated}
        if isinstance(options.get("fill_value"), list):
            options["fill_value"] = tuple(options["fill_value"])
        return SplineCharacteristic(spare_net, *points, **options)(x)

    return value_at


def _from_json(path: Path) -> Any:
    try:
        content = json.loads(read_text(path))
        content = plain(json.loads(content) if isinstance(content, str) else content)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise InputError(f"{path}: it nests deeper than the limit of {MAX_NESTING}.") from None
    if isinstance(content, dict) and isinstance(content.get("bus"), dict) and "vn_kv" in content["bus"]:
        content = _from_untagged(content)
    if not isinstance(content, dict) or not isinstance(content.get("bus"), pd.DataFrame):
        raise InputError(f"{path}: this is not a net saved by pandapower.to_json; it has no bus table.")
    net = pandapower.create_empty_network()
    if "format_version" not in content:
        del net["format_version"]
    net.update({key: value for key, value in content.items() if _is_used(key)})
    return net


def _from_untagged(content: dict[str, Any]) -> dict[str, Any]:
    """Up to version 1.5, each table is a plain dictionary of columns."""
    entries = dict(content.get("parameters", {}).get("parameter", {}))
    for key, value in content.items():
        is_table = isinstance(value, dict) and key not in _DICTIONARIES and _is_used(key)
        is_table = is_table and all(isinstance(column, dict) for column in value.values())
        entries[key] = from_columns(value) if is_table else value
    return entries


def _from_workbook(path: Path) -> Any:
    data = read_bytes(path)
    check_workbook(data, path)
    sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, index_col=0, engine="openpyxl")
    if not {"bus", "parameters"} <= set(sheets):
        raise InputError(f"{path}: this is not a net saved by pandapower.to_excel; it has no sheet 'bus'.")
    if "parameter" in sheets["parameters"]:  # version 1 has a row for each, and later ones a column
        sheets["parameters"] = sheets["parameters"][["parameter"]].T.reset_index(drop=True)
    apart = {
        name: sheets.pop(name) for name in ("controller", "characteristic", "bus_geodata") if name in sheets
    }
    geo = sheets["bus"].get("geo")
    safe = {
        name: sheet.drop(columns=[*_OBJECT_COLUMNS, "geo"], errors="ignore")
        for name, sheet in sheets.items()
        if _is_used(name) and (len(sheet) or name != "user_pf_options")
    }
    if "dtypes" in sheets:
        safe["dtypes"] = sheets["dtypes"][sheets["dtypes"]["element"].isin(safe)]
    net = from_dict_of_dfs(safe)
    net.bus["geo"] = geo
    for name, sheet in apart.items():
        for column in {"object", "controller"} & set(sheet.columns):
            sheet[column] = [_from_cell(cell) for cell in sheet[column]]
        net[name] = sheet
    if "polynomial_cost" in net:  # version 1 prints an array of coefficients into each cell
        net.polynomial_cost["c"] = [[_printed_numbers(cell)] for cell in net.polynomial_cost["c"]]
    return net


def _from_cell(cell: Any) -> Any:
    """An object in a workbook's cell. Excel cuts off long text, and then nothing of it can be used."""
    try:
        return plain(json.loads(cell))
    except (TypeError, ValueError):
        return None


def _printed_numbers(cell: Any) -> list[float]:
    return [float(word) for word in str(cell).translate(str.maketrans("[],", "   ")).split()]
