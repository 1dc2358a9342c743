"""EPW, TMY2, TMY3, PVGIS and NSRDB through pvlib, and the test reference years of the DWD."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.weather.record import WeatherRecord, around, typical_edges_s

_QUANTITIES = ("ghi", "dni", "dhi", "temp_air", "wind_speed")
_NSRDB_WIND_HEIGHT_M = 2.0  # it comes from MERRA-2


def read_download(text: str, path: Path) -> WeatherRecord | None:
    """Read a weather file that has a format of its own; None if the text is in none of them."""
    text = text.lstrip("\n")
    for kind, start, read in _FORMATS:
        if re.match(start, text[:20_000], re.IGNORECASE):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    return read(text, path)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
                raise InputError(
                    f"{path}: it begins as {kind} files do, but can't be read as one ({error!r}). "
                    "Take it as it was downloaded."
                ) from None
    return None


def _columns(frame: Any, names: tuple[str, ...] = _QUANTITIES) -> dict[str, Floats]:
    return {name: frame[name].to_numpy(dtype=float) for name in names if name in frame}


def _hourly_year(kind: str, frame: Any, facts: dict[str, Any], path: Path) -> WeatherRecord:
    """Rows that are the means over a year's hours, in the standard time of their place."""
    offset_s = round(facts["TZ"] * 3600)
    if (frame.index[0].month, frame.index[0].day) != (1, 1):
        raise InputError(f"{path}: it has {len(frame):,} rows, and needs every hour from 1 January on.")
    edges_s, place = typical_edges_s(len(frame), offset_s, path), (facts["latitude"], facts["longitude"])
    return WeatherRecord(kind, edges_s, _columns(frame), place, typical=True, offset_s=offset_s)


def _epw(text: str, path: Path) -> WeatherRecord:
    from pvlib import iotools

    frame, facts = iotools.read_epw(io.StringIO(text.lstrip()))
    record = _hourly_year("EPW", frame, facts, path)
    if not (found := re.search(r"Irradiance Time Offset \(h\): ?([-+]?[\d.]+)", text[:5000])):
        return record
    # Whatever zone its header names, PVGIS puts into hour h the irradiance at h + offset in UTC.
    edges_s = typical_edges_s(len(record.edges_s) - 1, 0, path) + round(float(found[1]) * 3600) + 1800
    kind = f"EPW from PVGIS, whose hour h is at h {float(found[1]):+g} in UTC"
    return replace(record, kind=kind, edges_s=edges_s, offset_s=0)


def _tmy3(text: str, path: Path) -> WeatherRecord:
    from pvlib import iotools

    frame, facts = iotools.read_tmy3(io.StringIO(text.lstrip()))
    return _hourly_year("TMY3", frame, facts, path)


def _tmy2(text: str, path: Path) -> WeatherRecord:
    from tempfile import TemporaryDirectory

    from pvlib import iotools

    # pvlib reads only from a path, and stumbles over a town's name with a space in it.
    head, _, rows = text.partition("\n")
    with TemporaryDirectory() as folder:
        (copy := Path(folder) / "copy.tm2").write_text(
            f"{head[:7]}town {head[30:]}\n{rows.rstrip()}\n", "utf-8"
        )
        frame, facts = iotools.read_tmy2(str(copy))
    frame = frame.assign(
        ghi=frame["GHI"],
        dni=frame["DNI"],
        dhi=frame["DHI"],
        temp_air=frame["DryBulb"] / 10,
        wind_speed=frame["Wspd"] / 10,
    )
    return _hourly_year("TMY2", frame, facts, path)


def _at_instants(kind: str, frame: Any, columns: dict[str, Floats], place: Any, path: Path) -> WeatherRecord:
    offset_s = round(frame.index[0].utcoffset().total_seconds())
    edges_s, columns, typical = around(frame.index.as_unit("s").asi8, offset_s, columns, path)
    return WeatherRecord(kind, edges_s, columns, (place["latitude"], place["longitude"]), typical, offset_s)


def _nsrdb(text: str, path: Path) -> WeatherRecord:
    from pvlib import iotools

    frame, facts = iotools.read_nsrdb_psm4(io.StringIO(text))
    record = _at_instants("NSRDB", frame, _columns(frame), facts, path)
    return replace(record, wind_heights_m=(_NSRDB_WIND_HEIGHT_M, _NSRDB_WIND_HEIGHT_M))


def _pvgis(text: str, path: Path) -> WeatherRecord:
    from pvlib import iotools

    form = "json" if text.startswith("{") else "csv"
    if "time(UTC)" not in text:
        frame, facts = iotools.read_pvgis_hourly(io.StringIO(text), form)
        return _pvgis_hourly(frame, facts, path)
    frame, facts = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), form)
    place = facts["inputs"].get("location", facts["inputs"])
    record = _at_instants("a typical year from PVGIS", frame, _columns(frame), place, path)
    late_s = round(3600 * (place.get("irradiance_time_offset") or place.get("irradiance time offset") or 0))
    return replace(record, edges_s=record.edges_s + late_s, air_lag_s=-late_s, typical=True)


def _pvgis_hourly(frame: Any, facts: dict[str, Any], path: Path) -> WeatherRecord:
    """Its irradiance is that on the plane for which it was asked, which may be horizontal or tracking."""
    inputs, columns = facts["inputs"], _columns(frame, (*_QUANTITIES, "poa_global"))
    fixed = inputs.get("mounting_system", {}).get("fixed", {})
    said = [str(fixed[key]["value"] if fixed else inputs.get(key.title())) for key in ("slope", "azimuth")]
    tilt, from_south = (re.match(r"-?[\d.]+", text) for text in said)
    plane = (float(tilt[0]), (float(from_south[0]) + 180) % 360) if tilt and from_south else None
    parts = _columns(frame, ("poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"))
    if parts:
        columns["poa_global"] = np.sum(list(parts.values()), axis=0)
    if plane and plane[0] == 0:
        columns["ghi"] = columns.pop("poa_global")
        columns |= {"bhi": parts["poa_direct"]} if parts else {}
    record = _at_instants("an hourly series from PVGIS", frame, columns, inputs.get("location", inputs), path)
    return replace(record, plane_degree=plane)


def _reference_year(text: str, path: Path) -> WeatherRecord:
    """The DWD's TRY 2010 names its station's place, and TRY 2015 has its place in the file's name."""
    head, _, rows = text.partition("\n***")
    names = head.rstrip().rpartition("\n")[2].split()
    values = dict(zip(names, np.loadtxt(io.StringIO(rows.partition("\n")[2]), ndmin=2).T, strict=True))
    place = None
    if found := re.search(r"Lage: *(\d+)\D(\d+)'N\D+(\d+)\D(\d+)'O", head):
        place = (int(found[1]) + int(found[2]) / 60, int(found[3]) + int(found[4]) / 60)
    elif found := re.search(r"_([45]\d{5})([01]\d{5})_", path.name):
        place = (int(found[1]) / 1e4, int(found[2]) / 1e4)
    columns = {"bhi": values["B"], "dhi": values["D"], "temp_air": values["t"], "wind_speed": values["WG"]}
    edges_s = typical_edges_s(len(values["B"]), 3600, path)  # its hours end on the hour in CET
    record = WeatherRecord("a test reference year of the DWD", edges_s, columns, place, True, 3600)
    if "RG" not in names or not place:
        return record
    # TRY 2010 says CET too, but its sunshine keeps solar time: each region's is early by its longitude.
    late_s = round((15 - place[1]) * 240)
    kind = f"{record.kind}, with its irradiance in solar time"
    return replace(record, kind=kind, edges_s=edges_s + late_s, air_lag_s=-late_s)


# Each format's name, what its files begin with, and its reader.
_FORMATS: tuple[tuple[str, str, Callable[[str, Path], WeatherRecord]], ...] = (
    ("EPW", r"\s*LOCATION,(?!.*latitude)(.*,){8}", _epw),
    ("TMY3", r".*\nDate \(MM/DD/YYYY\),", _tmy3),
    ("TMY2", r" \d{5} .{22} .. +-?\d+ [NS] ", _tmy2),
    ("NSRDB", r"Source,Location ID,", _nsrdb),
    ("PVGIS", r'Latitude \(decimal degrees\):|\{\s*"(inputs|meta|outputs)":', _pvgis),
    ("TRY", r"(?s).*\n *(RG|RW) +(IS|HW) +MM +DD +HH ", _reference_year),
)
