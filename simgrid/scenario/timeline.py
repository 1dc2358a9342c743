"""The run's intervals, and periods within them."""

import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from simgrid.errors import InputError
from simgrid.formats.limits import MAX_INTERVALS
from simgrid.formats.tables.times import show
from simgrid.grid.model import GridProfiles
from simgrid.scenario.model import Timeline
from simgrid.scenario.schema.fields import step_seconds
from simgrid.scenario.schema.sections import Period, TimeSection


def seconds(moment: datetime, zone: str) -> int:
    """Since 1970. A local time that the clocks repeat means its first pass."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=ZoneInfo(zone))
        if moment.astimezone(UTC).astimezone(moment.tzinfo).time() != moment.time():
            raise InputError(f"{moment:%Y-%m-%d %H:%M} doesn't exist in {zone}, where the clocks skip it.")
    return round(moment.timestamp())


def start_s(time: Timeline, interval: int = 0) -> int:
    """When an interval starts, in seconds since 1970."""
    return round(time.start.timestamp()) + interval * time.step_s


def year_start_s(year: int, zone: str) -> int:
    """When a local calendar year starts, in seconds since 1970."""
    return round(datetime(year, 1, 1, tzinfo=ZoneInfo(zone)).timestamp())


def year_of(time_s: float, zone: str) -> int:
    """The local calendar year of a time in seconds since 1970."""
    return datetime.fromtimestamp(time_s, ZoneInfo(zone)).year


def resolve_time(section: TimeSection, own: GridProfiles | None) -> Timeline:
    """The timeline, with the gaps in `section` filled from the grid's own profiles."""
    zone = section.zone or (own.zone if own else "UTC")
    step_s = step_seconds(section.step) if section.step else own.step_s if own else 900
    first_s = last_s = None
    if own and own.repeats:  # one turn of the pattern, by the local clock
        first_s = seconds(section.start or own.start, zone)
        end = datetime.fromtimestamp(first_s, ZoneInfo(zone)) + timedelta(
            seconds=len(own.shapes) * own.step_s
        )
        last_s = first_s + max(math.ceil((end.timestamp() - first_s) / step_s), 1) * step_s
    elif own:
        first_s = seconds(own.start, zone)
        last_s = first_s + len(own.shapes) * own.step_s
    first_s = seconds(section.start, zone) if section.start else first_s
    last_s = seconds(section.end, zone) if section.end else last_s
    if first_s is None or last_s is None:
        raise InputError("it needs `start` and `end`, since the grid brings no profiles.")
    if last_s <= first_s:
        raise InputError(f"the end, {show(last_s, zone)}, is not after the start, {show(first_s, zone)}.")
    intervals, rest_s = divmod(last_s - first_s, step_s)
    if rest_s:
        raise InputError(
            f"from {show(first_s, zone)} to {show(last_s, zone)} is not a whole number of steps of "
            f"{step_s / 60:g} min; {show(last_s - rest_s + step_s, zone)} would do as the end."
        )
    if intervals > MAX_INTERVALS:
        raise InputError(f"the run has {intervals:,} intervals, and the limit is {MAX_INTERVALS:,}.")
    return Timeline(datetime.fromtimestamp(first_s, UTC), step_s, intervals, zone)


def intervals_of(period: Period, time: Timeline) -> range:
    """The intervals of the run that a period touches."""
    first_s = seconds(period.start, time.zone) if period.start else start_s(time)
    last_s = seconds(period.end, time.zone) if period.end else start_s(time, time.intervals)
    if period.start and period.end and last_s <= first_s:
        raise InputError("the end is not after the start.")
    first, last = (first_s - start_s(time)) // time.step_s, math.ceil((last_s - start_s(time)) / time.step_s)
    return range(max(first, 0), min(last, time.intervals))
