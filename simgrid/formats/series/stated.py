"""The time zone and the units that a file states: in its header, around its data, or in a column."""

import re
import zoneinfo
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.cells import key_of
from simgrid.formats.tables.times import ZONE_HOURS

PVGIS_STAMP = re.compile(r"\d{8}:\d{4}")
_OFFSET = re.compile(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?([-+])(\d\d?)(?::?(\d\d))?)?")
# Portals write CET also where they mean the clocks of Central Europe, with summer time.
_CLOCKS = {
    "Europe/Berlin": r"cet|cest|mez|mesz",
    "Europe/Athens": r"eet|eest",
    "Europe/Lisbon": r"wet west",
    "Europe/London": r"(gmt|utc) bst",
    "America/New_York": r"est edt|ept",
    "America/Chicago": r"cst cdt|cpt",
    "America/Denver": r"mst mdt|mpt",
    "America/Los_Angeles": r"pst pdt|ppt",
    "Etc/GMT+5": r"est",
    "Etc/GMT+7": r"mst",
    "Etc/GMT+8": r"pst",
    "Etc/GMT-10": r"aest",
}
ZONE_COLUMNS = ("time zone", "tz", "zeitzone", "tijdzone", "utc offset", "fuseau horaire")
UNIT_COLUMNS = ("unit", "units", "uom", "unit of measurement", "einheit", "eenheid", "unité", "unidad")
_SMARD_HEADER = re.compile(r"(?i)(original|berechnete )auflösung|(original|calculated) resolution")
_POWER_OR_ENERGY = re.compile(r"(?i)(?<![^\W_])(?<!/)([kmg]?)(w|var)(h?)(/h)?(?![^\W_]|/)")
_RATING = re.compile(r"(?i)(?<![^\W_])\d+([.,]\d+)? ?[kmg]?wp?(?![^\W_])")  # as in "PV 10 kW"
_POWER_WORDS = {"power", "leistung", "vermogen", "puissance", "potenza", "p", "max", "load", "demand"}
_MONEY = re.compile(r"(?i)price|preis|prijs|prix|prezzo|cost|[€$£]|(?<![a-z])(eur|usd|gbp|chf|per)(?![a-z])")
_PER_KWH = re.compile(r"(?i)((?<![a-z])(?:ct|c|cents?|¢|p|pence|rp|öre|øre)[. _]?)?(?:/|per)[ _]?kwh")


class StatedZone(NamedTuple):
    """A zone by name, or else offsets from UTC in seconds: one for all rows, or one for each."""

    name: str | None
    offset_s: float | Floats
    said: str  # for a message: "UTC, as the header says"


def words_of(name: str) -> list[str]:
    """The words of a column's name in lower case: "DateTimeUTC" has date, time and utc."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def facts(table: DataTable) -> dict[str, str]:
    """What the lines around the data say, by `key_of` the name: "Name: value", or names above values."""
    found: dict[str, str] = {}
    rows = [[str(cell) for cell in row] for row in table.cells.remarks]
    for names, values in pairwise(rows):
        if sum(name != "" for name in names) > 2 and len(values) > 2:
            found |= {key_of(name): value for name, value in zip(names, values, strict=False)}
    for row in rows:
        cells = [cell for cell in row if cell]
        name, *value = (
            re.split(r"[:=]", ",".join(cells), maxsplit=1) if ":" in cells[0] or len(cells) == 1 else cells
        )
        found.setdefault(key_of(name), " ".join(value).strip(" ,\t"))
    return found


def zone_in(text: str) -> str | int | None:
    """The zone that a text names: by its name, or as a fixed offset from UTC in seconds."""
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][\w+-]+)+", text):
        if name in zoneinfo.available_timezones():
            return name
    words = " ".join(words_of(text))
    named = next((name for name, short in _CLOCKS.items() if re.search(rf"\b({short})\b", words)), None)
    offset = _OFFSET.search(re.sub(r"(?<=[a-z])(?=UTC|Utc|GMT)", " ", text))
    if offset and (not named or (offset[1] and not re.search(r"cest|mesz|eest|dt\b|bst", words))):
        return (int(offset[2] or 0) * 3600 + int(offset[3] or 0) * 60) * (-1 if offset[1] == "-" else 1)
    return named


def stated_zone(table: DataTable, names: Sequence[str], first_time: str) -> StatedZone | None:
    """The zone of the times in the columns with these names, if the file tells it."""
    if column := table.find(*ZONE_COLUMNS):
        kinds, kind = np.unique(table.texts(column, required=False), return_inverse=True)
        offsets_s = [_offset_s(text) for text in kinds.tolist()]
        if not np.isnan(offsets_s).all() and kinds.tolist() not in (["CET"], ["MEZ"], ["EET"]):
            return StatedZone(
                None, np.array(offsets_s)[kind], f"{listing(kinds)}, as the column '{column}' says"
            )
    for zone, source in _zone_clues(table, names, first_time):
        if isinstance(zone, str):
            return StatedZone(zone, np.nan, f"{zone}, as {source}")
        if zone is not None:
            return StatedZone(None, zone, f"UTC{f'{zone / 3600:+g}' if zone else ''}, as {source}")
    return None


def _offset_s(text: str) -> float:
    if text.casefold() in ZONE_HOURS:
        return ZONE_HOURS[text.casefold()] * 3600.0
    zone = zone_in(f"UTC{text}" if text[:1] in ("+", "-") else text)
    return zone if isinstance(zone, int) else np.nan


def _zone_clues(
    table: DataTable, names: Sequence[str], first_time: str
) -> Iterator[tuple[str | int | None, str]]:
    """The surest first."""
    for name in reversed(names):
        yield zone_in(name), "the header says"
        for row in table.cells.units:
            yield from (
                (zone_in(str(row[at])), "the header says") for at in table.places(name) if at < len(row)
            )
    if column := table.find(*ZONE_COLUMNS):
        yield zone_in(str(table.texts(column, required=False)[0])), f"the column '{column}' says"
    known, above = facts(table), "the lines above the data say"
    if re.fullmatch(r"-?\d+", known.get("utcoffsetseconds", "")):  # Open-Meteo keeps one offset all year
        yield int(known["utcoffsetseconds"]), above
    for text in (known.get(key_of(name), "") for name in ZONE_COLUMNS):
        hours = re.fullmatch(r"[-+]?\d\d?(\.\d+)?", text)  # NSRDB
        yield round(float(text) * 3600) if hours else zone_in(text), above
    subject = rf"{re.escape(names[-1])}|times|time ?stamps?|zeiten|zeitangaben|uhrzeiten"
    for line in _lines(table):
        if found := re.search(
            rf"(?i)(?<!\w)(?:{subject}) (?:are |is |sind )?(?:given )?(?:in )?([^,;]+)", line
        ):
            yield zone_in(found[1]), above
    if PVGIS_STAMP.fullmatch(first_time):
        yield 0, "PVGIS writes them"
    if any(map(_SMARD_HEADER.search, table.header)):
        yield "Europe/Berlin", "SMARD writes them"
    if names == ["time"] and table.find("local_time") and table.texts("local_time", False)[0] != first_time:
        yield 0, "they stand beside a column of local times"


def _lines(table: DataTable) -> list[str]:
    return [", ".join(str(cell) for cell in row if cell != "") for row in table.cells.remarks]


def unit_in(text: str) -> str | None:
    """The unit of power or energy that a name holds, or "percent". Reactive units count as active ones."""
    if re.search(r"(?i)[\[(] ?% ?[\])]|^%$|[ _](%|percent)$", text):
        return "percent"
    spelled = re.sub(r"(?i)\b(k|m)(?:ilo|ega)watts?(?:[- ]?(h)ours?)?", r"\1W\2", text)
    spelled = _RATING.sub("", re.sub(r"(?<=[a-z])(?=(Kwh?|KWh?|Mwh?|MWh?)$)", " ", spelled))
    units = set()
    for found in _POWER_OR_ENERGY.finditer("" if _MONEY.search(text) else spelled):
        marked = spelled[found.start() - 1 : found.start()] in ("(", "[") or found[0] == spelled == "W"
        # A lone w is a letter like any other, unless it is in brackets or ends a name such as power_w.
        if (
            found[1]
            or found[3]
            or marked
            or (found.end() == len(spelled) and _POWER_WORDS & set(words_of(text)))
        ):
            prefix = "k" if found[1] in ("k", "K") else found[1].upper()
            units.add(f"{prefix}W{'h' if found[3] and not found[4] else ''}")
    return units.pop() if len(units) == 1 else None


def stated_unit(table: DataTable, column: str) -> str | None:
    """The unit that the file gives a column, as the key `unit` would name it."""
    return next(filter(None, map(unit_in, unit_clues(table, column))), None)


def stated_price_factor(table: DataTable, column: str) -> float:
    """What turns a column's prices into prices per MWh: 1000 for EUR/kWh, 10 for ct/kWh, and else 1."""
    for text in unit_clues(table, column):
        if found := _PER_KWH.search(text):
            return 10.0 if found[1] else 1000.0
    return 1.0


def unit_clues(table: DataTable, column: str) -> Iterator[str]:
    """The texts that may hold a column's unit, the surest first."""
    for place in table.places(column)[:1]:
        name = table.header[place]
        yield name
        yield from (str(row[place]) for row in table.cells.units if place < len(row))
        beside = [at for unit in UNIT_COLUMNS for at in table.places(unit)]
        if beside:
            nearest = table.name_of(min(beside, key=lambda at: abs(at - place - 0.5)))
            units = sorted(set(table.texts(nearest, required=False).tolist()) - {"", "-"})
            if len({unit.casefold() for unit in units}) > 1:
                raise InputError(
                    f"{table.path}: its rows have different units: {listing(units)}. "
                    f'Pick some with the key where = {{ "{nearest}" = "{units[0]}" }}.'
                )
            yield from units
        for line in _lines(table) if name else ():  # "electricity in kW", or "P: PV system power (W)"
            yield from re.findall(rf"(?:^|[:,] ){re.escape(name)}(?: in |: )([^,]+)", line)
    known = facts(table)
    said = (known.get(key_of(name), "") for name in UNIT_COLUMNS)
    yield from (text for text in said if " in " not in text)  # that would be one column's
