"""ACN-Data, Caltech's open set of charging sessions: its JSON downloads and its drivers' inputs."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from simgrid._arrays import Texts
from simgrid.errors import InputError
from simgrid.formats.tables import DataTable, TableOptions
from simgrid.formats.tables.cells import Cells
from simgrid.formats.text import decode, read_bytes

CHARGER_KW = 6.656  # the data don't record it; most of the network's chargers give 32 A at 208 V
_FIELDS = ("stationID", "connectionTime", "disconnectTime", "kWhDelivered", "userInputs")


def read_acn_json(path: Path, more_fields: tuple[str, ...] = ()) -> DataTable:
    """A row per session. A download that is cut off gives its whole sessions, with a warning."""
    data = read_bytes(path)
    text, warnings = decode(data, path).content, []
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        # No session closes after the fault, so the text merely stops.
        content = [] if "}" in text[error.pos :] else _whole_items(text)
        if not content:
            raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
        warnings.append(f"{path}: the file is cut off. Its {len(content):,} whole sessions were read.")
    except RecursionError:
        raise InputError(f"{path}: the JSON nests too deeply.") from None
    items = content.get("_items") if isinstance(content, dict) else content
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError(f"{path}: this is not an ACN-Data export, which has a list of sessions in '_items'.")
    header = list(dict.fromkeys([*_FIELDS, *(key for key in more_fields if any(key in i for i in items))]))
    columns = [np.array(["" if i.get(key) is None else str(i[key]) for i in items], object) for key in header]
    cells = Cells(header, columns, np.arange(1, len(items) + 1), "", [], tuple(warnings))
    table = DataTable(path, cells, TableOptions(decimal="."), hashlib.sha256(data).hexdigest())
    table.row_word = "session"
    return table


def _whole_items(text: str) -> list[Any]:
    """The sessions before the place where the text stops."""
    opening = re.search(r'"_items"\s*:\s*\[\s*|\A\s*\[\s*', text)
    items: list[Any] = []
    decoder, comma, place = json.JSONDecoder(), re.compile(r"\s*,?\s*"), opening.end() if opening else None
    while place is not None:
        try:
            item, end = decoder.raw_decode(text, place)
        except json.JSONDecodeError:
            break
        items.append(item)
        place = between.end() if (between := comma.match(text, end)) else None
    return items


def last_input(user_inputs: Texts, field: str) -> Texts:
    """Per session, a field of the driver's last input; "" if there is none.

    The cells hold a list of inputs as JSON or Python prints it.
    """
    pattern = re.compile(rf"""["']{field}["']: *(?:["']([^"']*)["']|([-\d.e+]+))""")
    found = (pattern.search(cell.rpartition("{")[2]) for cell in user_inputs.tolist())
    return np.array([match[1] or match[2] or "" if match else "" for match in found], dtype=str)
