"""Opening the file or table that a scenario names for its weather."""

import hashlib

from simgrid.errors import InputError
from simgrid.formats.series import HEADER_WORDS, without_captions
from simgrid.formats.text import decode, read_bytes
from simgrid.formats.weather import (
    COLUMN_NAMES,
    TableReading,
    read_download,
    weather_of_table,
)
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.recorded_weather import RecordedWeather
from simgrid.scenario.schema.fields import TableKeys
from simgrid.scenario.schema.profiles import WeatherSection

_TABLE_KEYS = {"columns", "time_column", "zone", "label", "wind_height_m", *TableKeys.model_fields}


def read_weather(section: WeatherSection, time: Timeline, reading: Reading) -> RecordedWeather:
    """Read `section.file`, which has a format of its own or else is a table."""
    assert section.file
    path, record = reading.path(section.file), None
    if section.file not in reading.objects and not (data := read_bytes(path)).startswith(
        (b"PAR1", b"PK", b"\xd0\xcf")
    ):
        reading.hashes[section.file] = hashlib.sha256(data).hexdigest()
        record = read_download(decode(data, path, section.encoding).content, path)
    if record and (idle := sorted(section.model_fields_set & _TABLE_KEYS - {"encoding"})):
        raise InputError(f"{path}: this is {record.kind}, on which {', '.join(idle)} would have no effect.")
    if not record:
        names = {str(quantity): name for quantity, name in (section.columns or {}).items()}
        known = [name for spellings in COLUMN_NAMES.values() for name in spellings.split()]
        expected = [*known, *names.values(), *(section.time_column or ()), *HEADER_WORDS]
        table = without_captions(reading.table(section.file, expected, section.table_options()))
        zone = section.zone or time.zone
        keys = TableReading(
            names, section.time_column, zone, bool(section.zone), section.label, section.wind_height_m
        )
        record = weather_of_table(table, keys)
        reading.notes += table.notes
        reading.warnings += table.warnings
    return RecordedWeather(record, section, time, reading)
