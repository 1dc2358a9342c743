"""Which column of a session log means what."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.cells import key_of

Columns = Mapping[str, Sequence[str]]  # the log's names by simgrid's; several columns can make one time

_OWN_WORDS = ("ev", "bus", "station", "arrival", "departure", "energy_kwh", "max_charge_kw")
_ELAAD: Columns = {
    "station": ["ChargePoint"],
    "connector": ["Connector"],
    "arrival": ["UTCTransactionStart"],
    "departure": ["UTCTransactionStop"],
    "energy_kwh": ["TotalEnergy"],
    "max_charge_kw": ["MaxPower"],
}
_ACN: Columns = {
    "station": ["stationID"],
    "arrival": ["connectionTime"],
    "departure": ["disconnectTime"],
    "declared_departure": ["requestedDeparture"],
    "energy_kwh": ["kWhDelivered"],
}
# Headers of operators' exports that leave no doubt; the first that a log has counts.
_PLAIN: Mapping[str, Sequence[Sequence[str]]] = {
    "station": [["CP ID"], ["Station Name"], ["Station ID"], ["Charge Point ID"], ["Charger ID"]],
    "connector": [["Connector"], ["Connector ID"], ["Port Number"]],
    "arrival": [["Start Date", "Start Time"], ["Start Date Time"], ["Start Date"], ["Start Time"]],
    "departure": [["End Date", "End Time"], ["End Date Time"], ["End Date"], ["End Time"]],
    "energy_kwh": [["Total kWh"], ["Energy kWh"], ["kWh"]],
}


class Layout(NamedTuple):
    """A log's columns. One that isn't named goes by simgrid's own name."""

    kind: Literal["own", "ElaadNL", "ACN-Data", "other"]
    columns: Columns

    def names(self, meaning: str) -> Sequence[str]:
        """The log's columns for one of simgrid's."""
        return self.columns.get(meaning, [meaning])

    def name(self, meaning: str) -> str:
        """The same, where it can only be one column."""
        return self.names(meaning)[0]


def header_words(given: Columns) -> list[str]:
    """Names by which the header row of a log is found."""
    named = [
        *given.values(),
        *_ELAAD.values(),
        *_ACN.values(),
        *(n for ways in _PLAIN.values() for n in ways),
    ]
    return [*_OWN_WORDS, *(name for names in named for name in names)]


def layout_of(table: DataTable, given: Columns) -> Layout:
    """The layout that the header shows, with the `given` columns in place of its own."""
    header = {key_of(name): name for name in table.header}

    def has(names: Sequence[str]) -> bool:
        return all(map(table.places, names))

    for name in (name for names in given.values() for name in names if not has([name])):
        table.texts(name)  # records that it is missing, with the nearest name
    table.finish()
    if has(_ELAAD["arrival"]):
        layout = Layout("ElaadNL", _ELAAD)
    elif has(_ACN["arrival"]):
        layout = Layout("ACN-Data", _ACN)
    elif has(["arrival"]) and not given:
        return Layout("own", {})
    else:
        plain = {key: next(filter(has, ways), None) for key, ways in _PLAIN.items() if not has([key])}
        layout = Layout("other", {k: [header[key_of(n)] for n in ns] for k, ns in plain.items() if ns})
    settled = {_quantity(key) for key in given}
    found = {key: names for key, names in layout.columns.items() if _quantity(key) not in settled}
    if layout.kind == "other" and found:
        said = "; ".join(f"{key} from {' and '.join(names)}" for key, names in found.items())
        table.notes.append(f"{table.path.name}: {said}. The key ev.columns names others.")
    layout = layout._replace(columns={**found, **given})
    needed = {
        "arrival": ["arrival"],
        "departure": ["departure", *(key for key in given if key.startswith("duration"))],
        "energy_kwh": ["energy_kwh", "energy_wh", "energy_mwh"],
    }
    if lacking := [key for key, ways in needed.items() if not any(has(layout.names(way)) for way in ways)]:
        example = ", ".join(f'{key} = "..."' for key in lacking)
        raise InputError(
            f"{table.path}: no column is known to hold {listing(lacking)}. Choose among "
            f"{listing(table.header, 30)} with the key ev.columns = {{ {example} }}."
        )
    return layout


def _quantity(key: str) -> str:
    """What a key settles: energy_kwh and energy_wh both settle "energy_", and a duration the departure."""
    if key.startswith("duration"):
        return "departure"
    stem, _, unit = key.rpartition("_")
    return f"{stem}_" if unit in ("w", "kw", "mw", "wh", "kwh", "mwh") else key
