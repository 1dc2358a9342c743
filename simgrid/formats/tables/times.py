"""Dates and clock times as people write them, and local time across clock changes."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from simgrid._arrays import Bools, Floats, Ints

DAY_S = 86_400
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH_DAYS = 25_569
_MONTH_NAMES = (
    "jan",
    "feb",
    "mar mär mrz mrt",
    "apr",
    "may mai mei",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct okt",
    "nov",
    "dec dez",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()}
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
ZONE_HOURS |= {"wet": 0, "west": 1, "eet": 2, "eest": 3, "edt": -4, "est": -5, "cdt": -5, "mdt": -6}
ZONE_HOURS |= {"mst": -7, "pdt": -7, "pst": -8}  # BST and CST each mean several zones
_INTERVAL = re.compile(r"([^:]*\d:\d\d.*?) (?:-|–|to|bis) (.*)")
_COMPACT_HOUR = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([012]\d)(:\d\d)?")
_STAMP = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?P<date>\d{1,4}[-/.]\ ?\d\d?[-/.]\ ?\d{1,4}|\d{8}
      |\d\d?(?:st|nd|rd|th)?[-/. ]{1,2}[a-zä]{3,9}[-/., ]{1,2}\d{2,4}
      |[a-zä]{3,9}\.?\ \d\d?(?:st|nd|rd|th)?,?\ \d{4})
    (?:(?:t|_|(?<=\d{8}):|,?\ (?:at\ |-\ )?|(?<=\d{8})(?=\d{4}(?:\d\d)?$))(?P<clock>\d.*))?""",
    re.VERBOSE,
)
_CLOCK = re.compile(
    r"""(?:(?P<h>\d\d?)(?:[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?|(?=\ ?[ap]))
        |(?P<H>\d\d)(?P<M>\d\d)(?P<S>\d\d)?)
    (?:\ ?(?P<half>[ap])\.?m\.?|\ uhr)?
    \ ?\(?(?P<zone>[a-z]{1,4})?\ ?(?:(?P<sign>[-+])(?P<oh>\d\d?)(?::?(?P<om>\d\d))?)?\)?
    (?(sign)(?:\ \(.*\))?)""",
    re.VERBOSE,
)


class Stamps(NamedTuple):
    """Times as written. Both fields are NaN for a cell that is no time."""

    clock_s: Floats  # since 1970, as if the clock showed UTC
    offset_s: Floats  # from UTC; NaN for local time


def parse_stamps(cells: Sequence[str], day_first: bool) -> Stamps:
    """Read cells of text; `day_first` decides only dates such as 01/02/2025."""
    # 2024013117 is 17:00 on 31 January where the whole column reads so, and otherwise Unix time.
    if all(map(_COMPACT_HOUR.fullmatch, cells)):
        cells = [f"{cell[:8]} {cell[8:10]}{cell[10:] or ':00'}" for cell in cells]
    read = {cell: _stamp(cell, day_first) for cell in set(cells)}
    pairs = np.array([read[cell] for cell in cells], dtype=float).reshape(-1, 2)
    return Stamps(np.round(pairs[:, 0]), pairs[:, 1])


def join_time(parts: Sequence[str]) -> str:
    """One text from the cells of a date and a clock time; either may be spread over several cells."""
    if not any(parts):
        return ""
    if len(parts) == 2 and len(parts[0]) == 10 and parts[1][2:3] == ":" and len(parts[1]) <= 8:
        return f"{parts[0]} {parts[1]}"  # the usual case, quickly
    if len(parts) > 2 and parts[0].isdecimal() and len(parts[0]) <= 4 and len(parts[1]) <= 4:
        day, clock = "-".join(parts[:3]), list(parts[3:])
    else:  # a spreadsheet's dates come with a time of midnight
        day, clock = re.sub(r"[T ]00:00(:00)?$", "", parts[0]), list(parts[1:])
    if clock and all(part.isdecimal() and len(part) <= 2 for part in clock):
        return f"{day} " + ":".join(part.zfill(2) for part in [*clock, "0"][: max(len(clock), 2)])
    # A spreadsheet may put a clock time on the first day of its calendar, and 17:00-17:15 is no offset.
    text = re.sub(r"^(1899-12-3.|1900-01-01)T", "", " ".join(clock))
    text = re.sub(r"^(\d\d?:\d\d)[-–](?=\d\d?:\d\d$)", r"\1 - ", text)
    return f"{day} {text}".strip()


def interval_end(cell: str) -> str:
    """The second half of a cell such as "31.01.2026 17:00 - 31.01.2026 17:15"; "" if there is none."""
    return found[2] if (found := _INTERVAL.fullmatch(cell)) else ""


def order_matters(cells: Sequence[str]) -> bool:
    """Whether any cell starts like 01/02/2025."""
    return any(map(re.compile(r"\D*\d\d?[-/.] ?\d\d?[-/.]").match, cells))


def _stamp(cell: str, day_first: bool) -> tuple[float, float]:
    text = " ".join(cell.lower().removeprefix("'").split())
    if len(text) > 20 and (interval := _INTERVAL.fullmatch(text)):  # as in ENTSO-E's exports
        text = interval[1]
    if found := _STAMP.fullmatch(text):
        seconds, offset_s = _clock(found["clock"]) if found["clock"] else (0.0, np.nan)
        return _day(found["date"], day_first) * DAY_S + seconds, offset_s
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        number = float(text.replace(",", "."))
        if 20_000 < number < 80_000:
            return (number - _SPREADSHEET_EPOCH_DAYS) * DAY_S, np.nan
        for per_second in (1, 1e3, 1e6, 1e9):  # Unix time
            if 3e8 < number / per_second < 5e9:
                return number / per_second, 0.0
    return np.nan, np.nan


@lru_cache(maxsize=4096)
def _day(text: str, day_first: bool) -> float:
    parts = re.findall(r"\d+|[a-zä]{3,}", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts[0]) == 4 and parts[0].isdecimal():
        year, month, day = parts
    elif parts[0].isalpha() or not (day_first or parts[1].isalpha()):
        month, day, year = parts
    else:
        day, month, year = parts
    try:
        full_year = int(year) + ((2000 if int(year) < 69 else 1900) if len(year) == 2 else 0)
        found = date(full_year, _MONTHS[month[:3]] if month.isalpha() else int(month), int(day))
    except (KeyError, ValueError):
        return np.nan
    return found.toordinal() - _EPOCH_DAY if 1900 <= full_year <= 2200 else np.nan


@lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset if one is written."""
    found = _CLOCK.fullmatch(text)
    if not found or found["zone"] not in (None, *ZONE_HOURS):
        return np.nan, np.nan
    hour, minute = int(found["h"] or found["H"]), int(found["m"] or found["M"] or 0)
    second = float((found["s"] or found["S"] or "0").replace(",", "."))
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p") if hour <= 12 else 99
    seconds = hour * 3600 + minute * 60 + second
    offset_s = ZONE_HOURS[found["zone"]] * 3600.0 if found["zone"] else np.nan
    if found["sign"]:
        offset_s = (int(found["oh"]) * 3600 + int(found["om"] or 0) * 60) * (
            -1 if found["sign"] == "-" else 1
        )
    valid = minute < 60 and second < 60 and seconds <= DAY_S and not abs(offset_s) > 14 * 3600
    return (seconds, offset_s) if valid else (np.nan, np.nan)


class Instants(NamedTuple):
    """Seconds since 1970 in UTC. The two differ in the hour that a clock change repeats."""

    earlier_s: Floats
    later_s: Floats
    skipped: Bools  # the clocks jump over this time


def to_utc(stamps: Stamps, zone: str) -> Instants:
    """The instants that times mean; those without an offset are on the clocks of `zone`."""
    import pandas as pd

    earlier, later = stamps.clock_s - stamps.offset_s, stamps.clock_s - stamps.offset_s
    local = np.isnan(stamps.offset_s) & ~np.isnan(stamps.clock_s)
    # Only the days around a clock change need a look at each time, which is slow.
    days, day = np.unique(stamps.clock_s[local] // DAY_S, return_inverse=True)
    before_s, after_s = (offsets_s((days + shift) * DAY_S, zone)[day] for shift in (-1, 2))
    earlier[local] = later[local] = stamps.clock_s[local] - before_s
    local[local] = before_s != after_s
    clock = pd.DatetimeIndex(stamps.clock_s[local].astype(np.int64).astype("datetime64[s]"))
    both = []
    for summer in (True, False):
        aware = clock.tz_localize(ZoneInfo(zone), ambiguous=np.full(len(clock), summer), nonexistent="NaT")
        both.append(np.where(aware.isna(), np.nan, aware.as_unit("s").asi8))
    earlier[local], later[local] = np.minimum(*both), np.maximum(*both)
    return Instants(earlier, later, local & np.isnan(earlier))


def offsets_s(times_s: np.ndarray, zone: str) -> Ints:
    """How far the clocks of `zone` are ahead of UTC at these times, given in seconds since 1970."""
    import pandas as pd

    whole_s = np.asarray(times_s).astype(np.int64)
    aware = pd.DatetimeIndex(whole_s.astype("datetime64[s]"), tz=UTC).tz_convert(ZoneInfo(zone))
    return aware.tz_localize(None).as_unit("s").asi8 - whole_s


def show(time_s: float, zone: str) -> str:
    """A time for a message: local, with its offset."""
    moment = datetime.fromtimestamp(time_s, UTC).astimezone(ZoneInfo(zone))
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")
