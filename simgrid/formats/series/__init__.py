"""Time series in a table: its layout, its times as intervals in UTC, and its columns along them."""

from simgrid.formats.series.axis import IRREGULAR, TimeAxis, counted_axis, time_axis
from simgrid.formats.series.layouts import HEADER_WORDS, by_interval, read_series_table, without_captions
from simgrid.formats.series.stated import stated_price_factor, stated_unit
from simgrid.formats.series.values import value_column, values_along

__all__ = [
    "HEADER_WORDS",
    "IRREGULAR",
    "TimeAxis",
    "by_interval",
    "counted_axis",
    "read_series_table",
    "stated_price_factor",
    "stated_unit",
    "time_axis",
    "value_column",
    "values_along",
    "without_captions",
]
