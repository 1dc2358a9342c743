"""Weather in a table with named columns, such as those of Open-Meteo and of the DWD's stations."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.formats.series import IRREGULAR, time_axis, value_column, values_along
from simgrid.formats.series.instants import Written, instants, written_times
from simgrid.formats.series.stated import PVGIS_STAMP, facts, unit_clues
from simgrid.formats.series.time_columns import time_columns
from simgrid.formats.tables import DataTable
from simgrid.formats.tables.cells import key_of
from simgrid.formats.tables.times import Stamps
from simgrid.formats.weather.record import IRRADIANCES, WeatherRecord, around, is_typical

# pvlib's names first, then those of Open-Meteo, PVGIS, renewables.ninja, the DWD and NASA POWER.
COLUMN_NAMES = {
    "ghi": "ghi shortwave_radiation shortwave_radiation_instant G(h) swgdn irradiance_surface "
    "radiation_surface FG_LBERG GS_10 ALLSKY_SFC_SW_DWN global_horizontal_irradiance global_radiation "
    "globalstrahlung",
    "dni": "dni direct_normal_irradiance direct_normal_irradiance_instant Gb(n)",
    "dhi": "dhi diffuse_radiation diffuse_radiation_instant Gd(h) FD_LBERG DS_10 "
    "diffuse_horizontal_irradiance",
    "bhi": "bhi direct_radiation direct_radiation_instant",
    "temp_air": "temp_air temperature_2m T2m temperature air_temperature temp TT_TU TT_10 lufttemperatur",
    "wind_speed": "wind_speed wind_speed_10m WS10m FF_10 wind windgeschwindigkeit",
}
_WIND_AT = re.compile(r"(?:windspeed|ws)(\d+)m")
# Factors to W/m², and to J/m² for what is summed over an interval.
_POWERS_PER_AREA = {"w/m": 1.0, "kw/m": 1e3}
_ENERGIES_PER_AREA = {"j/m": 1.0, "kj/m": 1e3, "mj/m": 1e6, "j/cm": 1e4, "wh/m": 3600.0, "kwh/m": 3.6e6}
_SPEEDS = {"m/s": 1.0, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "mph": 0.44704, "mp/h": 0.44704, "kn": 1852 / 3600}
_SPEEDS |= {"kt": _SPEEDS["kn"], "knots": _SPEEDS["kn"]}
_TEMPERATURES = {"c": (1.0, 0.0), "f": (5 / 9, -160 / 9), "k": (1.0, -273.15)}  # factor and offset to °C
_DWD_TIME = "MESS_DATUM"
_NO_VALUE = -999.0  # of the DWD and NASA


class TableReading(NamedTuple):
    """The scenario's keys that say how to read a table of weather."""

    columns: Mapping[str, str]
    time_column: Sequence[str] | None
    zone: str
    zone_is_sure: bool
    label: str | None
    wind_height_m: float | None


def weather_of_table(table: DataTable, keys: TableReading) -> WeatherRecord:
    """Find the columns by their names, and convert them from the units that the table states."""
    names, heights_m = _find_columns(table, keys)
    is_dwd = bool(table.find(_DWD_TIME))
    columns = time_columns(table, _DWD_TIME if is_dwd and not keys.time_column else keys.time_column)
    zone = "UTC" if is_dwd and not keys.zone_is_sure else keys.zone
    times = written_times(table, columns, zone, keys.zone_is_sure)
    label, why = (
        (keys.label, "the key `label` says") if keys.label else _usual_label(table, names, times.texts[0])
    )
    if label:
        meaning = "an instant" if label == "middle" else f"the {label} of its interval"
        table.notes.append(f"{table.path.name}: each time is {meaning}, as {why}.")

    if label == "middle" or is_typical(times.stamps.clock_s):
        values = {quantity: times.table.numbers(name, gaps=True) for quantity, name in names.items()}
        times.table.finish()
        edges_s, values, typical, offset_s = _one_per_row(times, label, values)
    else:
        # The DWD's hours of sunshine are those of true solar time, which drifts against the clock.
        step_s = IRREGULAR if is_dwd and ":" in times.texts[0] else None
        axis = time_axis(table, columns, zone, label, keys.zone_is_sure, step_s=step_s)
        values = {quantity: values_along(table, axis, name, zone) for quantity, name in names.items()}
        edges_s, typical, offset_s = axis.edges_s, False, 0
    usual_s = int(np.median(np.diff(edges_s)))
    values = {
        quantity: _in_common_unit(table, quantity, names[quantity], numbers, usual_s, is_dwd)
        for quantity, numbers in values.items()
    }
    air_lag_s = usual_s // 2 if why.startswith("Open-Meteo") and label == "end" else 0  # those are instants
    return WeatherRecord("a table", edges_s, values, _place(table), typical, offset_s, heights_m, air_lag_s)


def _one_per_row(
    times: Written, label: str | None, values: dict[str, Floats]
) -> tuple[Ints, dict[str, Floats], bool, int]:
    """For instants and for typical years, whose rows don't simply follow each other."""
    table, clock_s = times.table, times.stamps.clock_s.astype(np.int64)
    if not is_typical(clock_s):
        return *around(instants(table, times.stamps, times.zone).astype(np.int64), 0, values, table.path), 0
    first = Stamps(times.stamps.clock_s[:1], times.stamps.offset_s[:1])
    offset_s = int(clock_s[0] - instants(table, first, times.zone)[0])
    middle_s = {"middle": 0, "end": -1800}.get("start" if times.counted else label or "start", 1800)
    return *around(clock_s - offset_s + middle_s, offset_s, values, table.path), offset_s


def _find_columns(table: DataTable, keys: TableReading) -> tuple[dict[str, str], tuple[float, float]]:
    """The column of each quantity, and the heights of the lowest and the highest wind."""
    stems: dict[str, str] = {}
    for place, whole in enumerate(table.header):
        for stem in (
            whole,
            re.split(r" ?[\[(]", whole)[0],
            re.sub(r"(?i)[_ ](k?w_?m2|m_?s|km_?h|c)$", "", whole),
        ):
            stems.setdefault(key_of(stem), table.name_of(place))
    known = {quantity: [key_of(name) for name in names.split()] for quantity, names in COLUMN_NAMES.items()}
    known["wind_speed"] += ["f"] if table.find(_DWD_TIME) else []
    names = {
        quantity: stems[found[0]]
        for quantity, all_names in known.items()
        if (found := [name for name in all_names if name in stems])
    }
    winds = {float(at[1]): name for stem, name in stems.items() if (at := _WIND_AT.fullmatch(stem))}
    heights_m = (keys.wind_height_m or 10.0,) * 2
    if winds and "wind_speed" not in keys.columns:
        names |= {"wind_speed": winds[min(winds)], "wind_aloft": winds[max(winds)]}
        heights_m = (min(winds), max(winds))
    for quantity, name in keys.columns.items():
        names[quantity] = value_column(table, None, name)
    if not names:
        raise InputError(
            f"{table.path}: this is no weather file of a known format, and none of "
            f"{listing(table.header, 8)} is a known name. Name its columns with the key "
            'columns = { ghi = "…", temp_air = "…", wind_speed = "…" }.'
        )
    return names, (heights_m[0], heights_m[-1])


def _usual_label(table: DataTable, names: Mapping[str, str], first_time: str) -> tuple[str | None, str]:
    """What the times stand for in the layouts that are known, and who writes them so."""
    sunshine = [name for quantity, name in names.items() if quantity in IRRADIANCES]
    if "utcoffsetseconds" in facts(table) or any(name.startswith("shortwave_radiation") for name in sunshine):
        is_mean = any("_instant" not in name for name in sunshine)
        return "end" if is_mean else "middle", "Open-Meteo writes them"
    if table.find(_DWD_TIME):
        return "end", "the DWD writes them"
    if PVGIS_STAMP.fullmatch(first_time):
        return "middle", "PVGIS writes them"
    if all(table.find(name) for name in ("Year", "Minute", "GHI", "DNI")):
        return "middle", "the NSRDB writes them"
    return None, ""


def _in_common_unit(
    table: DataTable, quantity: str, name: str, values: Floats, step_s: int, is_dwd: bool
) -> Floats:
    values = np.where(values == _NO_VALUE, np.nan, values)
    if quantity in IRRADIANCES:
        factors = _POWERS_PER_AREA | {unit: joule / step_s for unit, joule in _ENERGIES_PER_AREA.items()}
        units, usual = {unit: (factor, 0.0) for unit, factor in factors.items()}, "j/cm" if is_dwd else "w/m"
    elif quantity == "temp_air":
        units, usual = _TEMPERATURES, "c"
    else:
        units, usual = {unit: (factor, 0.0) for unit, factor in _SPEEDS.items()}, "m/s"
    clues = (re.sub(r"\b(deg ?|degrees? )|[°º]", " ", clue.casefold()) for clue in unit_clues(table, name))
    words = (word for clue in clues for word in reversed(re.findall(r"[a-z]+(?:/[a-z]+)?", clue)))
    stated = next((word for word in words if word in units and not is_dwd), None)
    if not stated and re.fullmatch(r"wind_?speed_\d+m", name):
        table.warnings.append(
            f"{table.path.name}: '{name}' has no unit and is taken as m/s, but Open-Meteo's usual unit is "
            f'km/h. To settle it, name the column "{name} (km/h)" or "{name} (m/s)".'
        )
    unit = stated or usual
    shown = f"°{unit.upper()}" if quantity == "temp_air" else unit
    if quantity in IRRADIANCES:
        shown = unit.replace("w", "W").replace("mj", "MJ").replace("j", "J") + "²"
    table.notes.append(f"{table.path.name}: {quantity} is '{name}', in {shown.replace('°K', 'K')}.")
    return values * units[unit][0] + units[unit][1]


def _place(table: DataTable) -> tuple[float, float] | None:
    """Latitude and longitude, from the lines above the data or from columns that hold one value each."""
    above = " ".join(str(cell) for row in table.cells.remarks for cell in row)
    known, place = facts(table), []
    for names in (
        ("latitude", "lat", "latitudedecimaldegrees"),
        ("longitude", "lon", "longitudedecimaldegrees"),
    ):
        said = [known.get(name, "") for name in names] + re.findall(rf'\b{names[1]}"?: "?(-?[\d.]+)', above)
        if (column := table.find(*names)) and len(cells := set(table.texts(column, False).tolist())) == 1:
            said += cells
        place += [float(text.replace(",", ".")) for text in said if re.fullmatch(r"-?\d+([.,]\d+)?", text)][
            :1
        ]
    return (place[0], place[1]) if len(place) == 2 and abs(place[0]) <= 90 and abs(place[1]) <= 180 else None
