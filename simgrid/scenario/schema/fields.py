"""The kinds of value that a scenario's keys take."""

import math
import re
import zoneinfo
from datetime import date, datetime, time
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from simgrid.errors import suggest
from simgrid.formats.tables import TableOptions

_SECONDS = {
    "s": 1,
    "sec": 1,
    "second": 1,
    "min": 60,
    "minute": 60,
    "h": 3600,
    "hour": 3600,
    "d": 86400,
    "day": 86400,
}


class Shown(NamedTuple):
    """How the reference page names a kind of value."""

    words: str


class Section(BaseModel):
    """A table of the scenario. Its docstring and those of its keys are the reference page."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _label(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("it should be a whole number or a name in quotation marks")
    return str(value).strip()


def _number_or_name(value: Any) -> Any:
    if isinstance(value, str):
        return float(value) if re.fullmatch(r"[-+]?\d{1,15}(\.\d+)?", value) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError("it should be a finite number or the name of a profile")
    return float(value)


def _moment(value: Any) -> datetime:
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            value = None
    if not isinstance(value, date):
        raise ValueError("it should be a date or a time such as 2026-01-31 or 2026-01-31T17:45:00")
    if not 1900 <= value.year <= 2200:
        raise ValueError("the year should be from 1900 to 2200")
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def _clock(value: Any) -> time:
    if isinstance(value, time):
        return value
    if not isinstance(value, str) or not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", value)):
        raise ValueError('it should be a clock time such as "17:00"')
    return time(int(found[1]), int(found[2]))


def step_seconds(text: str) -> int:
    """The length of a duration such as "15min"."""
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?)? ?([a-z]+?)s?", text.strip().lower())
    seconds = float(found[1] or 1) * _SECONDS.get(found[2], 0) if found else 0
    if not 1 <= seconds <= 86400 or seconds % 1:
        raise ValueError('it should be whole seconds up to a day, such as "30s", "15min" or "1h"')
    return int(seconds)


def _step(value: Any) -> str:
    step_seconds(str(value))
    return str(value)


def _row_step(value: Any) -> str:
    return value if value == "irregular" else _step(value)


def _repeat(value: Any) -> Any:
    if value not in (True, False, "local", "true", "false"):
        raise ValueError('it should be true, false or "local"')
    return value


def _row_filter(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError('it should be a table such as { Register = "draw" }')
    return {name: [str(text) for text in _as_list(texts)] for name, texts in value.items()}


def _zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggest(name, sorted(zoneinfo.available_timezones()))
        raise ValueError(f'it should be a time zone such as "UTC" or "Europe/Berlin".{hint}') from None
    return name


def _file_name(name: str) -> str:
    if not name.strip() or len(name) > 100 or name.startswith(".") or re.search(r"[/\\:\x00-\x1f]", name):
        raise ValueError("it names a folder, so it should be short, without / \\ : or a leading dot")
    return name


def _path(text: str) -> str:
    if not text.strip() or re.search(r"[\x00-\x1f]", text):
        raise ValueError("it should be a path; write those of Windows with / or in 'single quotation marks'")
    return text.strip().replace("\\", "/")


Number = Annotated[float, BeforeValidator(_no_flag), Shown("number")]
Amount = Annotated[Number, Field(ge=0), Shown("number ≥ 0")]
Positive = Annotated[Number, Field(gt=0), Shown("number > 0")]
Share = Annotated[Number, Field(ge=0, le=1), Shown("0 to 1")]
Efficiency = Annotated[Number, Field(gt=0, le=1), Shown("above 0, up to 1")]
Whole = Annotated[int, BeforeValidator(_no_flag), Shown("whole number")]
Label = Annotated[str, BeforeValidator(_label), Shown("number or name")]
Labels = Annotated[list[Label], BeforeValidator(_as_list), Shown("list")]
SomeLabels = Annotated[Labels, Field(min_length=1)]
Names = Annotated[list[str], BeforeValidator(_as_list), Shown("list of names")]
Columns = Annotated[list[Label], BeforeValidator(_as_list), Field(min_length=1), Shown("name or list")]
Signal = Annotated[float | str, BeforeValidator(_number_or_name), Shown("profile or number")]
Moment = Annotated[datetime, BeforeValidator(_moment), Shown("date or time")]
Clock = Annotated[time, BeforeValidator(_clock), Shown("clock time")]
Step = Annotated[str, BeforeValidator(_step), Shown("duration")]
RowStep = Annotated[str, BeforeValidator(_row_step), Shown('duration or `"irregular"`')]
Repeat = Annotated[bool | Literal["local"], BeforeValidator(_repeat), Shown('true, false or `"local"`')]
RowFilter = Annotated[dict[str, list[str]], BeforeValidator(_row_filter), Shown("table")]
Zone = Annotated[str, AfterValidator(_zone), Shown("time zone")]
FileName = Annotated[str, AfterValidator(_file_name)]
FilePath = Annotated[str, AfterValidator(_path), Shown("path")]


class TableKeys(Section):
    """These keys settle what a table leaves open. They are seldom needed."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark, where only numbers like `1,234` show it."""
    date_order: Literal["day_first", "month_first"] | None = None
    """Where only dates like `01/02/2025` show it."""
    encoding: str | None = None
    """Of a text file that is neither Unicode nor Windows-1252, such as `"cp1250"`."""
    sheet: str | None = None
    """Of a workbook; by default the one with the columns that are asked for."""

    def table_options(self) -> TableOptions:
        """These keys as the table reader takes them."""
        return TableOptions(self.decimal, self.date_order, self.encoding, self.sheet)
