"""When a log's sessions begin and end."""

import re

import numpy as np

from simgrid._arrays import Floats, Texts
from simgrid.formats.series.stated import zone_in
from simgrid.formats.session_logs.acn import last_input
from simgrid.formats.session_logs.layouts import Layout
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.cells import key_of
from simgrid.formats.tables.times import Stamps, parse_stamps, to_utc

_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_DURATION_UNITS_S = {"duration_s": 1.0, "duration_min": 60.0, "duration_h": 3600.0}


def stay_times(
    table: DataTable, layout: Layout, given_zone: str | None, usual_zone: str
) -> tuple[Floats, Floats, Floats]:
    """Arrival, departure and declared departure, in seconds since 1970 in UTC.

    Times without an offset are in the given zone, else in one that their header states, else in the usual
    one. In the hour that the clocks repeat, the first pass that fits counts.
    """
    duration_s = _duration_s(table, layout)
    meanings = ["arrival", "declared_departure", *(["departure"] if duration_s is None else [])]
    texts = [_texts(table, layout, meaning) for meaning in meanings]
    times: dict[str, Floats] = {}
    for meaning, (name, cells), stamps in zip(meanings, texts, table.stamps(*texts), strict=True):
        zone = (
            _zone(table, name, given_zone, usual_zone)
            if np.isnan(stamps.offset_s[cells != ""]).any()
            else "UTC"
        )
        earlier_s, later_s, skipped = to_utc(_with_stated_zone(table, layout, meaning, stamps), zone)
        cause = f"{name} '{{}}' doesn't exist in {zone}, where the clocks skip it. Is ev.zone right?"
        table.refuse(skipped, cause, cells)
        if (twofold := later_s > earlier_s).any():
            table.notes.append(
                f"{table.place(int(twofold.argmax()))}: {name} falls in the hour that the clocks repeat; "
                "the first pass that fits was taken. An offset, such as +01:00, would settle it."
            )
        times[meaning] = np.where(earlier_s <= times["arrival"], later_s, earlier_s) if times else earlier_s
    arrival_s, declared_s = times["arrival"], times["declared_departure"]
    departure_s = times["departure"] if duration_s is None else arrival_s + duration_s
    return arrival_s, departure_s, np.where(np.isnan(declared_s), departure_s, declared_s)


def _texts(table: DataTable, layout: Layout, meaning: str) -> tuple[str, Texts]:
    """The name and the cells of a time, which may be spread over several columns."""
    names = [name for name in layout.names(meaning) if not _is_zone(name)] or layout.names(meaning)
    required = meaning != "declared_departure"
    if not required and layout.kind == "ACN-Data" and not table.find(names[0]):
        return names[0], last_input(table.texts("userInputs", required=False), "requestedDeparture")
    return " with ".join(names), table.joined(names, required)


def _zone(table: DataTable, name: str, given: str | None, usual: str) -> str:
    """The zone of a column such as "Start (UTC)"."""
    stated = zone_in(name)
    if isinstance(stated, int):  # the signs of the Etc zones are the reverse of the offsets'
        stated = None if stated % 3600 else f"Etc/GMT{-stated // 3600:+}" if stated else "UTC"
    if stated and given and stated != given:
        table.warnings.append(f'{table.path}: {name} states its zone, but ev.zone = "{given}" was used.')
    elif stated and not given and stated != usual:
        table.notes.append(f"{table.path.name}: the zone of {name} is the one that its name states.")
    return given or stated or usual


def _is_zone(name: str) -> bool:
    return key_of(name).endswith(("zone", "tz"))


def _with_stated_zone(table: DataTable, layout: Layout, meaning: str, stamps: Stamps) -> Stamps:
    """Use a column of zones such as MST beside the times. Named in ev.columns, it overrules their offsets."""
    names, keys = layout.names(meaning), [key_of(name) for name in table.header]
    if key_of(names[-1]) not in keys:
        return stamps
    place = keys.index(key_of(names[-1]))
    name = next(filter(_is_zone, table.header[place : place + 2]), None)
    if name is None:
        return stamps
    zones, row_zone = np.unique(table.texts(name, required=False), return_inverse=True)
    offset_s = parse_stamps([f"2000-01-01 00:00 {zone}" for zone in zones], True).offset_s[row_zone]
    if _is_zone(names[-1]):
        table.refuse(np.isnan(offset_s), f"{name} is '{{}}', which is no known offset.", zones[row_zone])
        return stamps._replace(offset_s=offset_s)
    if (abs(offset_s - stamps.offset_s) > 0).any():
        listed = ", ".join(f'"{column}"' for column in (*names, name))
        table.warnings.append(
            f"{table.path}: the offsets in {names[-1]} were used, but {name} states another zone. If that is "
            f"the zone of these clock times, set ev.columns.{meaning} = [{listed}]."
        )
    elif (np.isnan(stamps.offset_s) & ~np.isnan(offset_s)).any():
        table.notes.append(f"{table.path.name}: the zone of {names[-1]} is that in {name}.")
    return stamps._replace(offset_s=np.where(np.isnan(stamps.offset_s), offset_s, stamps.offset_s))


def _duration_s(table: DataTable, layout: Layout) -> Floats | None:
    """The length of each stay, if the log gives that in place of the departure."""
    for meaning, unit_s in _DURATION_UNITS_S.items():
        if meaning in layout.columns:
            return table.numbers(layout.name(meaning)) * unit_s
    if "duration" not in layout.columns:
        return None
    cells = table.texts(name := layout.name("duration"))
    found = [_DURATION.fullmatch(cell) for cell in cells.tolist()]
    parts = np.array([match.groups("0") if match else ["nan"] * 4 for match in found], float).reshape(-1, 4)
    cause = f"{name} is '{{}}', not a duration such as 1:30:00. A number needs duration_s, _min or _h."
    table.refuse(np.isnan(parts[:, 0]), cause, cells)
    return parts @ np.array([86_400.0, 3600.0, 60.0, 1.0])
