"""Scenarios written in Python: from dicts that hold tables and grids to what a TOML file would say.

Each object is set aside under a name such as "<loads.measured.0>", which then stands where the path of
its file would. Validation, hashing and the stored settings thus treat files and objects alike.
"""

import io
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from simgrid.errors import InputError, import_extra
from simgrid.formats.stored_grid import write_grid
from simgrid.formats.tables.frames import frame_cells
from simgrid.grid.model import Grid

_TABLE_KEYS = ("file", "sessions", "stations", "mapping", "phase_table")
_LOOKUP_KEYS = ("stations", "mapping", "max_charge_kw")  # here a Series is a dict by its index
_TAKES_A_PROFILE = re.compile(r"(.*_)?profile|.*_per_mwh|vm_pu")


def is_grid(value: object) -> bool:
    """Whether this is a Grid or a pandapower net. A net is a Mapping too, so ask this first."""
    return isinstance(value, Grid) or type(value).__name__ == "pandapowerNet"


def is_document(source: object) -> bool:
    """Whether this is a dict shaped like a scenario file."""
    return isinstance(source, Mapping) and not is_grid(source)


def lift_objects(document: Mapping[str, Any], objects: dict[str, Any]) -> dict[str, Any]:
    """A copy of the document in plain values. Its tables and grid move to `objects`, by their new names."""
    lifter = _Lifter(objects)
    plain: dict[str, Any] = lifter.plain(document, ())
    if lifter.profiles and isinstance(plain.setdefault("profiles", {}), dict):
        plain["profiles"] |= lifter.profiles
    return plain


def as_file(value: Any, name: str) -> tuple[str, bytes]:
    """The suffix and the content of a file that reads as this net, Grid or pandas object does."""
    import pyarrow as pa
    from pyarrow import parquet

    if isinstance(value, Grid):
        with tempfile.TemporaryDirectory() as scratch:
            write_grid(value, path := Path(scratch, "grid.npz"))
            return ".npz", path.read_bytes()
    if is_grid(value):
        return ".json", import_extra("pandapower", "simbench", "Storing a net").to_json(value).encode()
    cells, stream = frame_cells(value, name), io.BytesIO()
    columns = [list(map(str, column)) if column.dtype == object else column for column in cells.columns]
    parquet.write_table(pa.table(list(map(pa.array, columns)), names=cells.header), stream)
    return ".parquet", stream.getvalue()


class _Lifter:
    """One pass over a document."""

    def __init__(self, objects: dict[str, Any]) -> None:
        self._objects = objects
        self.profiles: dict[str, dict[str, Any]] = {}  # for series given where a profile's name belongs

    def plain(self, value: Any, place: tuple[str, ...]) -> Any:
        """The value at this place of the document, as TOML could hold it."""
        if type(value) in (str, int, float, bool):
            return value
        import pandas as pd

        if is_grid(value) and place in (("grid",), ("grid", "source")):
            name = self._keep(value, ("grid",))
            return name if len(place) == 2 else {"source": name}
        if isinstance(value, pd.Series | pd.DataFrame) and place[0] != "controllers":
            return self._pandas(value, place)
        if isinstance(value, Mapping):
            return self._table(value, place)
        if isinstance(value, list | tuple | range | np.ndarray | pd.Index):
            return [self.plain(item, (*place, str(number))) for number, item in enumerate(value)]
        if isinstance(value, np.datetime64 | pd.Timestamp):
            return pd.Timestamp(value).to_pydatetime()
        if isinstance(value, PurePath):
            return value.as_posix()
        return value.item() if isinstance(value, np.generic) else value

    def _table(self, table: Mapping[Any, Any], place: tuple[str, ...]) -> dict[str, Any]:
        import pandas as pd

        table = {str(key): value for key, value in table.items()}
        if "data" in table and _takes_data(place):
            data = table.pop("data")
            if isinstance(data, list | tuple | np.ndarray) and np.ndim(data) == 1:
                data = pd.Series(data)
            if not isinstance(data, pd.Series | pd.DataFrame):
                raise InputError(
                    f"{'.'.join(place)}.data: it should be a pandas DataFrame or Series, "
                    f"not {type(data).__name__}. A path goes under `file`."
                )
            table["file"] = data
        return {key: self.plain(value, (*place, key)) for key, value in table.items()}

    def _pandas(self, value: Any, place: tuple[str, ...]) -> Any:
        import pandas as pd

        key = place[-1]
        if place[0] == "profiles" and len(place) == 2:
            return {"file": self._keep(value, place)}
        if key in _LOOKUP_KEYS and isinstance(value, pd.Series):
            return self._table(value.to_dict(), place)
        if key in _TABLE_KEYS:
            return self._keep(value, place[:-1] if key == "file" else place)
        if _TAKES_A_PROFILE.fullmatch(key):
            self.profiles[".".join(place)] = {"file": self._keep(value, place)}
            return ".".join(place)
        if key in ("buses", "names") and isinstance(value, pd.Series):
            return self.plain(value.tolist(), place)
        raise InputError(
            f"{'.'.join(place)}: a {type(value).__name__} can't stand here. It can be a profile, the `data` "
            "of a profile or of meters, or ev.sessions."
        )

    def _keep(self, value: Any, place: tuple[str, ...]) -> str:
        stem = re.sub(r"[^\w. -]", "_", ".".join(place))
        name, copies = f"<{stem}>", 1
        while name in self._objects:
            copies += 1
            name = f"<{stem} {copies}>"
        self._objects[name] = value
        return name


def _takes_data(place: tuple[str, ...]) -> bool:
    """A profile, an entry of meters, or the weather."""
    is_profile = len(place) == 2 and place[0] == "profiles"
    return is_profile or (len(place) == 3 and place[1] == "measured") or place == ("weather",)
