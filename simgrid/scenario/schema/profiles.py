"""The keys for time series: profiles, weather and forecasts."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from simgrid.scenario.schema.fields import (
    Amount,
    Columns,
    FilePath,
    Moment,
    Number,
    Positive,
    Repeat,
    RowFilter,
    RowStep,
    Section,
    Share,
    Shown,
    TableKeys,
    Whole,
    Zone,
)


class FileProfile(TableKeys):
    """A column of a CSV, TSV, Excel or Parquet file. Each value is the mean over its interval.

    If the file's step differs from the run's, the values are resampled so that energy is conserved.
    """

    file: FilePath
    """The table."""
    column: Columns | None = None
    """The column with the values; by default the one with the profile's name, or the only one with numbers.
    Several are added up, and `"#3"` is the third."""
    time_column: Columns | None = None
    """The column with the times, or several that make one time, such as `["date", "clock"]`. By default they
    are found by their names and contents."""
    where: RowFilter | None = None
    """Only the rows with these texts, such as `{ Register = "draw" }`. A list allows several, and `*`
    stands for any text."""
    start: Moment | None = None
    """For a file without times, the time of its first row. `step` is then needed too."""
    step: RowStep | None = None
    """How long each row lasts; by default the times show it. Times are rounded to it. With `"irregular"`,
    each row lasts until the next."""
    zone: Zone | None = None
    """The zone of times without an offset; by default the one that the file states, or the scenario's."""
    label: Literal["start", "end"] | None = None
    """Which end of its interval a time stands for; by default the start, unless the header says otherwise."""
    unit: Literal["pu", "percent", "W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh"] | None = None
    """By default the one that the file states, or else `pu`. `pu` and `percent` are relative to an element's
    own power. With a unit of power, or of energy per interval, every element that follows the profile takes
    that power."""
    cumulative: bool | None = None
    """The values are readings of a meter's register, and their differences are the energy."""
    scale: Number = 1.0
    """A factor on the values."""
    normalize: bool = False
    """Divide by the largest magnitude first, which makes a measured series relative."""
    fill: Literal["previous", "linear", "zero"] | None = None
    """How to fill missing values. Without it, a missing value is an error."""
    shift_days: Annotated[Whole, Field(ge=-100_000, le=100_000)] = 0
    """Move the file's times later by this much. A multiple of 7, such as 364, keeps the weekdays."""
    repeat: Repeat = False
    """Repeat the file end to end to cover the run: with `true` in elapsed time, and with `"local"` by the
    local clock, so that a daily or weekly pattern keeps its hours in summer time."""


class DemandModel(Section):
    """The German standard load profiles H25, G25 and L25 (BDEW, through demandlib), in local time.

    The value 1 is the standard profile's peak of the year.
    """

    model: Literal["household", "business", "farm"]
    """The kind of customer."""
    annual_kwh: Positive | None = None
    """If given, each load that follows the profile uses this much in a calendar year."""
    customers: Annotated[Whole, Field(ge=1)] = 1
    """Customers behind each load. More of them give a smoother curve."""
    variation: Annotated[Amount, Field(le=2)] | None = None
    """Standard deviation of the logarithm of one customer's demand about the standard profile: 0.6 for
    households and 0.2 for others by default. With 0, all follow the standard profile."""
    shapes: Annotated[Whole, Field(ge=1, le=256)] = 12
    """How many different curves are drawn. Loads take them in turn."""
    holidays: str | None = None
    """A country or region, such as `"DE"` or `"DE-BY"`, whose public holidays count as Sundays. Without it,
    they are ordinary days."""


class PvModel(Section):
    """PV output relative to its rated power, from the weather, by pvlib's PVWatts model."""

    model: Literal["pv"]
    """The model."""
    tilt_degree: Annotated[Amount, Field(le=90)] = 30.0
    """The modules' tilt from the horizontal."""
    azimuth_degree: Annotated[Amount, Field(le=360)] | None = None
    """The direction that the modules face, clockwise from north; by default towards the equator."""
    losses: Share = 0.1
    """The share lost to cables, soiling and the inverter."""
    dc_ac_ratio: Positive = 1.0
    """The modules' peak power over the rated power, at which the output is clipped."""


class WindModel(Section):
    """Wind power relative to its rated power, from the weather and a cubic power curve."""

    model: Literal["wind"]
    """The model."""
    hub_height_m: Positive = 100.0
    """The weather's wind is raised to this height by the 1/7 power law."""
    cut_in_m_s: Amount = 3.0
    """Output starts here."""
    rated_m_s: Positive = 12.0
    """Rated power is reached here."""
    cut_out_m_s: Positive = 25.0
    """The turbine stops above this."""


Quantity = Literal["ghi", "dni", "dhi", "bhi", "temp_air", "wind_speed"]
MODELS = ("household", "business", "farm", "pv", "wind")


def _kind_of_profile(value: Any) -> str | None:
    if not isinstance(value, dict | Section):
        return None
    model = value.get("model") if isinstance(value, dict) else getattr(value, "model", None)
    if model is None:
        return "<file>"
    return None if model not in MODELS else f"<{model}>" if model in ("pv", "wind") else "<demand>"


PROFILE_KINDS: dict[str, type[Section]] = {
    "<file>": FileProfile,
    "<demand>": DemandModel,
    "<pv>": PvModel,
    "<wind>": WindModel,
}
Profile = Annotated[
    Annotated[FileProfile, Tag("<file>")]
    | Annotated[DemandModel, Tag("<demand>")]
    | Annotated[PvModel, Tag("<pv>")]
    | Annotated[WindModel, Tag("<wind>")],
    Discriminator(
        _kind_of_profile,
        custom_error_type="profile",
        custom_error_message=f"it should be a table with a `file`, or with a `model` of {', '.join(MODELS)}",
    ),
]


class WeatherSection(TableKeys):
    """The weather behind the PV and wind models: seeded and synthetic, or from a [file](profiles.md#weather).

    Synthetic weather has seasons, spells of several days, and more wind under clouds. It depends on the
    seed and the date alone, so a shorter run sees the same days.
    """

    file: FilePath | None = None
    """EPW, TMY2, TMY3, a download from PVGIS, the NSRDB, Open-Meteo or the DWD, or any table."""
    repeat: bool | None = None
    """Use the file's first year for every year. By default only a typical year is repeated."""
    shift_days: Annotated[Whole, Field(ge=-100_000, le=100_000)] | None = None
    """Move the file's times later by this much."""
    fill: Literal["linear", "previous_day"] | None = None
    """How to fill missing or impossible values. Without it, they are an error."""
    columns: Annotated[dict[Quantity, str], Shown("table")] | None = None
    """A table's own names for `ghi`, `dni`, `dhi`, `bhi` (direct horizontal), `temp_air` and `wind_speed`."""
    time_column: Columns | None = None
    """A table's column with the times, as for a profile."""
    zone: Zone | None = None
    """The zone of a table's times without an offset; by default the one it states, or the scenario's."""
    label: Literal["start", "middle", "end"] | None = None
    """Where in its interval a table's time lies; `middle` for instants. By default the start, unless the
    layout is a known one."""
    wind_height_m: Positive | None = None
    """The height of a table's wind speed, if the column's name doesn't give it; by default 10."""
    latitude: Annotated[Number, Field(ge=-90, le=90)] = 52.0
    """Degrees north. A file that names its place needs neither this nor the longitude."""
    longitude: Annotated[Number, Field(ge=-180, le=180)] = 10.0
    """Degrees east."""
    clearness: Annotated[Number, Field(ge=0.2, le=0.95)] = 0.6
    """Typical sunshine as a share of that under a clear sky."""
    mean_wind_m_s: Positive = 4.8
    """The mean wind speed at 10 m. If a file has no wind, the PV model uses it for cooling."""
    mean_temperature_c: Annotated[Number, Field(ge=-60, le=60)] = 10.0
    """The air's yearly mean. It is also used if a file has no temperatures."""


class ForecastSection(Section):
    """What controllers know of the future. The present interval, prices and nightfall are always known."""

    method: Literal["perfect", "persistence", "error"] = "perfect"
    """`persistence` expects the same as at that time on the last day; on the run's first day, the same as
    now. `error` multiplies the truth by a seeded log-normal factor of mean 1."""
    load_error: Annotated[Amount, Field(le=2)] = 0.1
    """For `error`: the relative standard deviation a day ahead. It grows with the root of the lead time, up
    to four days. All loads err together."""
    renewable_error: Annotated[Amount, Field(le=2)] = 0.25
    """The same for plants. All PV errs together, and so does all wind."""
