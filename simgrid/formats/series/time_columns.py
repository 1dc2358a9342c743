"""Which columns of a table hold its times, and what they say."""

import re
from collections.abc import Sequence

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.series.stated import words_of, zone_in
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.times import DAY_S, Stamps, interval_end, join_time, parse_stamps, to_utc

DATE_NAMES = ("date", "datum", "day")
TIME_NAMES = ("time", "timestamp", "datetime", "utc_timestamp", "time_utc", "zeit", "zeitstempel", "uhrzeit")
_CALENDAR_NAMES = (("year", "jahr", "yyyy"), ("month", "monat", "mm"), ("day", "tag", "dd"))
_HOUR_NAMES = ("hour", "hh", "hr", "stunde", "hora", "ora", "uur", "heure", "he", "hour ending")
_PERIOD_NAMES = ("period", "periodo", "settlement period", "trading period", "interval")
_END_WORDS = {"to", "until", "end", "ending", "stop", "ende", "bis", "tot", "eind", "do", "fin", "fine"}
_START_WORDS = {"from", "start", "begin", "beginning", "von", "anfang", "beginn", "van", "vanaf", "od"}
_TIME_WORDS = {"date", "datum", "time", "timestamp", "zeit"}
_CLOCK_ONLY = re.compile(r"(?:1899-12-3.T|1900-01-01T)?\d\d?:\d\d")
_PERIODS_PER_DAY = np.array([24, 48, 96, 144, 288, 1440])
_SAMPLE_ROWS = 2000


def time_columns(table: DataTable, named: str | Sequence[str] | None) -> tuple[str, ...]:
    """The columns that make one time. A date or a clock time that is named alone gets its other half."""
    names = [named] if isinstance(named, str) else list(named or ())
    if len(names) > 1 or (names and not table.places(names[0])):
        return tuple(names)
    first = names[0] if names else table.find(*TIME_NAMES)
    is_clock = first is not None and (_is_clock(table, first) or _is_count(table, first))
    calendar = [name for choices in _CALENDAR_NAMES if (name := table.find(*choices))]
    if len(calendar) == 3 and (first is None or is_clock):
        return (*calendar, *(_with_minute(table, first) if first else _clock_beside(table, calendar[-1])))
    if first and is_clock:
        return (_date_beside(table, first), *_with_minute(table, first))
    first = first or _dated_column(table)
    days = _sample(table, first)
    if len(set(days)) < len(days) and not (parse_stamps(days, day_first=True).clock_s % DAY_S > 0).any():
        return (first, *_clock_beside(table, first))
    return (first,)


def written(table: DataTable, name: str) -> str:
    """A column's name as the file has it."""
    places = table.places(name)
    return table.header[places[0]] if places else name


def names_an_end(name: str) -> bool:
    """Whether a column's name says that it holds the ends of intervals, as "Until (time)" does."""
    words = set(words_of(name))
    return bool(words & _END_WORDS) and not words & _START_WORDS


def counts_periods(table: DataTable, columns: Sequence[str]) -> bool:
    """Whether the last column counts a day's periods from 1, such as its hours from 1 to 24."""
    if len(columns) not in (2, 4) or not _is_count(table, columns[-1]):
        return False
    counts = table.numbers(columns[-1], gaps=True)
    is_period = any(word.startswith("period") for word in words_of(columns[-1]))
    return bool(np.nanmax(counts) >= 24 or is_period or (columns[-1] == "he" or names_an_end(columns[-1])))


def period_stamps(table: DataTable, columns: Sequence[str], zone: str) -> Stamps:
    """When numbered periods start. They count elapsed time if the days of a clock change show that."""
    (days,) = table.stamps((columns[0], table.joined(columns[:-1])))
    counts = table.numbers(columns[-1])
    table.finish()
    counts = counts - (counts.min() > 0)
    per_day = _PERIODS_PER_DAY[np.searchsorted(_PERIODS_PER_DAY * 25 / 24, counts.max() + 1).clip(max=5)]
    step_s = DAY_S // per_day
    table.notes.append(
        f"{table.path.name}: '{columns[-1]}' counts each day's periods of {step_s / 60:g} min."
    )
    midnight_s = to_utc(days, zone).earlier_s
    day_s = to_utc(days._replace(clock_s=days.clock_s + DAY_S), zone).earlier_s - midnight_s
    latest_s = {
        length_s: (counts[day_s == length_s].max(initial=0) + 1) * step_s for length_s in (82_800, 90_000)
    }
    if any(length_s == end_s for length_s, end_s in latest_s.items()):
        return Stamps(days.clock_s + counts * step_s, days.clock_s - midnight_s)
    return Stamps(days.clock_s + counts * step_s, days.offset_s)


def end_texts(table: DataTable, columns: Sequence[str], texts: list[str]) -> list[str] | None:
    """Each row's end as written: in the same cell as its start, or in columns with a name such as "To"."""
    if interval_end(texts[0]):
        return [interval_end(text) for text in texts]
    taken = [place for name in columns for place in table.places(name)]
    after = range(max(taken) + 1, min(max(taken) + 3, len(table.header)))
    ends = [table.name_of(place) for place in after if names_an_end(table.header[place])]
    return table.joined(ends, required=False).tolist() if ends else None


def stated_lengths_s(starts: list[str], ends: list[str], day_first: bool) -> Floats:
    """How long rows say that they last, by the clock; NaN where they don't."""
    clock_only = bool(_CLOCK_ONLY.match(ends[0]))
    dated = [join_time(["2000-01-01", end]) for end in ends] if clock_only else ends
    lengths_s = parse_stamps(dated, day_first).clock_s - parse_stamps(starts, day_first).clock_s
    return lengths_s % DAY_S if clock_only else lengths_s


def _sample(table: DataTable, name: str, rows: int = _SAMPLE_ROWS) -> list[str]:
    """The first cells of a column that aren't empty, as text."""
    cells = table.cells.columns[table.places(name)[0]][:rows].tolist()
    return [str(cell).removesuffix(".0") for cell in cells if cell != "" and cell == cell]


def _is_clock(table: DataTable, name: str) -> bool:
    return any(map(_CLOCK_ONLY.match, _sample(table, name, 3)))


def _is_count(table: DataTable, name: str) -> bool:
    cells = _sample(table, name)
    return bool(cells) and all(cell.isdecimal() and len(cell) <= 4 and int(cell) <= 1500 for cell in cells)


def _is_dated(table: DataTable, place: int) -> bool:
    first = _sample(table, f"#{place + 1}", 3)[:1]
    if first and re.fullmatch(r"[\d.,]+", first[0]) and first[0].count(".") < 2:
        # Many a measurement would pass for Unix time or a spreadsheet's date.
        name = table.header[place]
        if not (
            _TIME_WORDS & set(words_of(name))
            or (name == "#1" and len(first[0]) >= 8 and first[0].isdecimal())
        ):
            return False
    return any(np.isfinite(parse_stamps(first, order).clock_s).any() for order in (True, False))


def _dated_column(table: DataTable) -> str:
    if day := table.find(*DATE_NAMES):
        return day
    dated = [table.name_of(place) for place in range(len(table.header)) if _is_dated(table, place)]
    if not dated:
        raise InputError(
            f"{table.path}: none of {listing(table.header, 12)} holds times. Name that column with the key "
            "`time_column`; for a plain list of values, give the keys `start` and `step`."
        )
    starts = [name for name in dated if not names_an_end(name)] or dated
    in_utc = [name for name in starts if zone_in(name) == 0]
    marked = [name for name in starts if _START_WORDS & set(words_of(name))]
    zoned = [name for name in starts if zone_in(name) is not None and "mtu" in words_of(name)]
    for found in (starts, in_utc, marked, zoned):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{table.path}: which of {listing(dated, 12)} holds the times? "
        "Name that column 'time', or give its name with the key `time_column`."
    )


def _date_beside(table: DataTable, clock: str) -> str:
    """The nearest column of dates, to the left if there is one."""
    if day := table.find(*DATE_NAMES):
        return day
    at = table.places(clock)[0]
    for place in (*range(at - 1, -1, -1), *range(at + 1, len(table.header))):
        if _is_dated(table, place):
            return table.name_of(place)
    raise InputError(
        f"{table.path}: '{clock}' holds no dates, and no other column does. "
        "Say when the rows begin and how long each lasts with the keys `start` and `step`."
    )


def _clock_beside(table: DataTable, day: str) -> tuple[str, ...]:
    """The columns with the time of day that goes with a column of dates, if there are any."""
    at = table.places(day)[0]
    near = [
        table.name_of(place) for place in (*range(at + 1, at + 4), at - 1) if 0 <= place < len(table.header)
    ]
    if clocks := [name for name in near if _is_clock(table, name)]:
        return (min(clocks, key=lambda name: names_an_end(name) != names_an_end(day)),)
    count = table.find(*_HOUR_NAMES, *_PERIOD_NAMES)
    return _with_minute(table, count) if count and _is_count(table, count) else ()


def _with_minute(table: DataTable, hour: str) -> tuple[str, ...]:
    minute = table.find("minute", "minuto", "minuut")
    return (hour, minute) if minute and _is_count(table, hour) else (hour,)
