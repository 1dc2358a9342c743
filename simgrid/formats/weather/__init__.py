"""Weather files: the formats of their own, and any table with named columns."""

from simgrid.formats.weather.downloads import read_download
from simgrid.formats.weather.record import IRRADIANCES, WeatherRecord
from simgrid.formats.weather.tables import COLUMN_NAMES, TableReading, weather_of_table

__all__ = [
    "COLUMN_NAMES",
    "IRRADIANCES",
    "TableReading",
    "WeatherRecord",
    "read_download",
    "weather_of_table",
]
