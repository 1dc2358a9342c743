"""One clear sky, written in each layout, gives the PV output that pvlib gives for it."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pvlib
import pytest

from simgrid.errors import InputError

LATITUDE, LONGITUDE = 45.0, 8.0
PLACE = {"weather.latitude": LATITUDE, "weather.longitude": LONGITUDE}
ROOFS = "".join(
    f'[profiles.{name}]\nmodel = "pv"\nazimuth_degree = {azimuth}\n'
    f'[[renewables.add]]\nbuses = 5\nkind = "pv"\nrated_mw = 1\nprofile = "{name}"\n'
    for name, azimuth in (("east", 90), ("west", 270))
)
TURBINE = '[[renewables.add]]\nbuses = 5\nkind = "wind"\nrated_mw = 1\n'
JUNE = pd.date_range("2021-06-01", "2021-06-12", freq="h", inclusive="left")
YEAR = pd.date_range("2021-01-01", periods=8760, freq="h")


def sky(times, late_min=0.0):
    """At these times in UTC, plus some minutes, with 15 °C and 2 m/s of wind."""
    moments = (times + pd.Timedelta(minutes=late_min)).tz_localize("UTC")
    sun = pvlib.solarposition.ephemeris(moments, LATITUDE, LONGITUDE)
    clear = pvlib.clearsky.simplified_solis(sun["apparent_elevation"]).fillna(0)
    clear["ghi"] = (
        clear.dni * np.cos(np.radians(sun["apparent_zenith"])) + clear.dhi
    )  # the model fits each alone
    return clear.assign(
        zenith=sun["apparent_zenith"], azimuth=sun["azimuth"], bhi=clear.ghi - clear.dhi
    ).set_axis(times)


@cache
def expected_mwh():
    """Of the east and the west roof from 2 to 10 June, in steps of five minutes."""
    fine, yields = sky(pd.date_range("2021-06-02", "2021-06-11", freq="5min")), []
    for azimuth in (90, 270):
        light = pvlib.irradiance.get_total_irradiance(
            30, azimuth, fine.zenith, fine.azimuth, fine.dni, fine.ghi, fine.dhi, 1327, model="haydavies"
        )["poa_global"]
        power = pvlib.pvsystem.pvwatts_dc(light, pvlib.temperature.faiman(light, 15, 1), 0.9, -0.0037)
        yields.append(power.sum() / 12)
    return yields


def lines(form, frame, shift_h=0):
    return "".join(
        form.format(t=row.Index + pd.Timedelta(hours=shift_h), h=row.Index.hour + 1, w=row) + "\n"
        for row in frame.itertuples()
    )


def open_meteo():
    return (
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "45.0,8.0,250.0,7200,Europe/Rome,CEST\n\n"
        "time,temperature_2m (°F),wind_speed_10m (km/h),wind_speed_100m (km/h),shortwave_radiation (W/m²),"
        "direct_radiation (W/m²)\n"
        + lines("{t:%FT%H:%M},59,7.2,32.4,{w.ghi:.1f},{w.bhi:.1f}", sky(JUNE, -30), 2)
    )


def nsrdb():
    return (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\nNSRDB,1,45,8,1,250,1\n"
        "Year,Month,Day,Hour,Minute,GHI,DNI,DHI,Temperature,Wind Speed\n"
        + lines("{t:%Y,%m,%d,%H},30,{w.ghi:.1f},{w.dni:.1f},{w.dhi:.1f},15,1.6", sky(JUNE, 30), 1)
    )


def pvgis_hourly(slope=0):
    return (
        "Latitude (decimal degrees):\t45.000\nLongitude (decimal degrees):\t8.000\nElevation (m):\t250\n"
        f"Radiation database:\tPVGIS-SARAH3\n\nSlope: {slope} deg. \nAzimuth: 0 deg. \n"
        "time,Gb(i),Gd(i),Gr(i),T2m,WS10m,Int\n"
        + lines("{t:%Y%m%d:%H}10,{w.bhi:.1f},{w.dhi:.1f},0,15,2,0", sky(JUNE, 10))
    )


def pvgis_epw():
    row = "{t:%Y,%m,%d},{h},0,?,15,5,60,0,0,0,0,{w.ghi:.1f},{w.dni:.1f},{w.dhi:.1f},0,0,0,0,0,2" + ",0" * 13
    head = "LOCATION,town,-,-,-,0,45,8,1,250\n" + "COMMENTS\n" * 5
    return f"{head}COMMENTS 2,Irradiance Time Offset (h):-0.8239\nDATA\n" + lines(row, sky(YEAR, 10.566))


def reference_year():
    head = "TRY\nLage: 45°00'N <- B.  08°00'O <- L.\nRG IS MM DD HH WG t B D\n***\n"
    return head + lines("1 1 {t:%m %d} {h} 2 15 {w.bhi:.0f} {w.dhi:.0f}", sky(YEAR, 30 - 32))


def station():
    rows = sky(JUNE, -30).assign(ghi=lambda w: w.ghi * 0.36, dhi=lambda w: w.dhi * 0.36)
    return "STATIONS_ID;MESS_DATUM;FD_LBERG;FG_LBERG;eor\n" + lines(
        "1;{t:%Y%m%d%H}:00;{w.dhi:.1f};{w.ghi:.1f};eor", rows
    )


def own_table():
    return "time,sun,sky,temp_air,wind_speed\n" + lines("{t},{w.ghi:.1f},{w.dhi:.1f},15,2", sky(JUNE, 30))


OWN_KEYS = PLACE | {"weather.columns": {"ghi": "sun", "dhi": "sky"}}


@pytest.fixture
def june(study, tmp_path):
    def load(text, settings=None, plants=ROOFS, year=2021):
        (tmp_path / "weather.csv").write_text(text, encoding="utf-8")
        days = {"time.start": f"{year}-06-02", "time.end": f"{year}-06-11", "weather.file": "weather.csv"}
        return study(plants, days | (settings or {}))

    return load


def mwh(scenario):
    return scenario.renewable_p_mw.values(scenario.shapes.window(0, scenario.time.intervals)).sum(axis=0) / 4


@pytest.mark.parametrize(
    ("layout", "settings"),
    [
        (open_meteo, {}),
        (nsrdb, {}),
        (pvgis_hourly, {}),
        (pvgis_epw, {}),
        (reference_year, {}),
        (station, PLACE | {"weather.mean_temperature_c": 15, "weather.mean_wind_m_s": 2}),
        (own_table, OWN_KEYS),
    ],
)
def test_east_and_west_roofs_yield_what_pvlib_gives(june, layout, settings):
    scenario = june(layout(), settings)
    # Ten minutes' error in the times would move each by 2 %, in opposite ways.
    np.testing.assert_allclose(mwh(scenario), expected_mwh(), rtol=0.012)
    assert not scenario.warnings


def test_global_irradiance_alone_is_split(june):
    scenario = june(own_table(), PLACE | {"weather.columns": {"ghi": "sun"}})
    np.testing.assert_allclose(mwh(scenario), expected_mwh(), rtol=0.03)


def test_wind_comes_from_the_highest_column(june):
    assert mwh(june(open_meteo(), plants=TURBINE)) == pytest.approx(9 * 24 * (9**3 - 27) / (12**3 - 27))


def test_a_real_year_keeps_its_dates(june):
    with pytest.raises(InputError, match=r"runs from 2021-05-31 23:00.*shift_days"):
        june(open_meteo(), year=2022)
    moved = june(open_meteo(), {"weather.shift_days": 365}, year=2022)
    np.testing.assert_allclose(mwh(moved), mwh(june(open_meteo())), rtol=1e-3)
    with pytest.raises(InputError, match="needs a whole year"):
        june(open_meteo(), {"weather.repeat": True}, year=2022)


@pytest.mark.parametrize(("key", "value", "lag"), [("zone", "Etc/GMT-2", 120), ("label", "middle", 30)])
def test_irradiance_out_of_step_with_the_sun(june, key, value, lag):
    warning = june(own_table(), OWN_KEYS | {f"weather.{key}": value}).warnings[0]
    assert int(re.search(r"out of step with the sun.*?(\d+) min early", warning)[1]) == pytest.approx(
        lag, abs=6
    )


def test_gaps_are_refused_or_filled_on_request(june):
    text = "".join(line for line in own_table().splitlines(keepends=True) if "06-05" not in line)
    with pytest.raises(InputError, match=r"on 2021-06-05 00:00.*`fill`"):
        june(text, OWN_KEYS)
    filled = june(text, OWN_KEYS | {"weather.fill": "previous_day"})
    np.testing.assert_allclose(mwh(filled), expected_mwh(), rtol=0.012)


def test_irradiance_on_a_slope_fits_no_other_roof(june):
    with pytest.raises(InputError, match="a tilt of 35° and an azimuth of 180°"):
        june(pvgis_hourly(slope=35))


def test_tmy2_is_in_tenths(june):
    path = f"{pvlib.__path__[0]}/data/12839.tm2"
    speed = pvlib.iotools.read_tmy2(path)[0]["Wspd"].to_numpy()[152 * 24 : 161 * 24] / 10 * 10 ** (1 / 7)
    scenario = june("", {"weather.file": path, "time.zone": "Etc/GMT+5"}, TURBINE)
    assert mwh(scenario) == pytest.approx(((speed**3 - 27) / (12**3 - 27)).clip(0, 1).sum())
