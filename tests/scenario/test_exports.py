"""Profiles in the layouts that portals and meters export. Each right value is a sum by hand."""

import numpy as np
import pandas as pd
import pytest

from simgrid.errors import InputError
from simgrid.formats.series.stated import unit_in
from simgrid.scenario import load_scenario
from simgrid.scenario.profiles.daylight import pv_at_night
from simgrid.scenario.profiles.shapes import FromNewYear, Steps

BERLIN = "Europe/Berlin"
GRID = {
    "buses": "bus,vn_kv\nstation,0.4\nfarm,0.4\n",
    "external_grids": "bus\nstation\n",
    "lines": "from_bus,to_bus,length_m,r_ohm_per_km,x_ohm_per_km\nstation,farm,100,0.2,0.08\n",
    "loads": "bus,p_kw,power_factor\nfarm,8,1\n",
}


@pytest.fixture
def load(tmp_path):
    """A scenario whose one load of 8 kW follows the profile in `text`."""
    for name, text in GRID.items():
        (tmp_path / f"{name}.csv").write_text(text)
    (tmp_path / "data").mkdir()

    def scenario(text, start="2025-01-14", end="2025-01-15", local=BERLIN, more=None, **keys):
        if isinstance(text, str):
            (tmp_path / "data/m.csv").write_text(text, encoding="utf-8")
        source = {"file": str(tmp_path / "data/m.csv")} if isinstance(text, str) else {"data": text}
        return load_scenario(
            {
                "grid": {"source": str(tmp_path)},
                "time": {"start": start, "end": end, "step": "1h", "zone": local},
                "profiles": {"m": source | {key.rstrip("_"): value for key, value in keys.items()}},
                **(more or {"loads": {"p_profile": "m"}}),
            }
        )

    return scenario


def kw(scenario):
    return scenario.load_p_mw.values(scenario.shapes.window(0, scenario.time.intervals))[:, 0] * 1e3


def rows(form, start="2025-01-14", count=24, step="1h", zone=None):
    """Lines from a format in which {t} is the time, {u} the next, and {k} the row's number from 1."""
    times = pd.date_range(start, periods=count + 1, freq=step, tz=zone)
    return "".join(form.format(t=times[k], u=times[k + 1], k=k + 1) + "\n" for k in range(count))


HOURS = [str(hour) for hour in range(1, 25)]
SPANS = [f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in range(24)]
# In each, the hour that ends at k o'clock on 14 January in Berlin holds k kWh.
LAYOUTS = {
    "date and clock": ("Data;Hora;kw\n" + rows("{t:%Y/%m/%d};{t:%H:%M};{k}"), {"time_column": "Hora"}),
    "from and until": (
        "From (date);From (time);Until (date);Until (time);Volume;Unit\n"
        + rows("{t:%d/%m/%Y};{t:%T};{u:%d/%m/%Y};{u:%T};{k};kWh"),
        {},
    ),
    "named columns": ("a,b,kwh\n" + rows("{t:%H:%M},{t:%F},{k}"), {"time_column": ["b", "a"]}),
    "calendar": ("Year,Month,Day,Hour,kw\n" + rows("{t:%Y,%m,%d,%H},{k}"), {}),
    "periods": ("Year,Month,Day,Period,kw\n" + rows("{t:%Y,%m,%d},{k},{k}"), {}),
    "hour ending": ("date,hour,kw\n" + rows("{t:%F},{k},{k}"), {}),
    "ends by name": ("Interval end,kw\n" + rows("{u},{k}"), {}),
    "row per day": (f"Giorno;{';'.join(SPANS)}\n14/01/2025;{';'.join(HOURS)}\n", {"unit": "kWh"}),
    "row per day by ends": (
        f"date,{','.join(span[6:] for span in SPANS)}\n2025-01-14,{','.join(HOURS)}\n",
        {"unit": "kWh"},
    ),
    "row per day by number": (
        f"day,{','.join('H' + hour for hour in HOURS)}\n2025-01-14,{','.join(HOURS)}\n",
        {"unit": "kWh"},
    ),
    "filter": ("time,register,kwh\n" + rows("{t},draw,{k}\n{t},feed,0"), {"where": {"register": "draw"}}),
    "two tariffs": (
        "time,low,high\n" + rows("{t},{k},", count=1) + rows("{u},1,{k}", count=23),
        {"column": ["low", "high"], "unit": "kWh"},
    ),
    "plain list": ("kw\n" + rows("{k}"), {"start_": "2025-01-14", "step": "1h"}),
    "no header": (rows("{k}"), {"start_": "2025-01-14", "step": "1h", "unit": "kW"}),
    "total without label": ("time,kwh\n" + rows("{t},{k}") + ",\n,300\n", {}),
    "total over all": (
        "from,to,kwh\n" + rows("{t},{u},{k}") + "2025-01-14 00:00:00,2025-01-15 00:00:00,300\n",
        {},
    ),
    "units below captions": ("time,P\n,Analog\nhh:mm,[W]\n" + rows("{t},{k}000"), {}),
    "late seconds": ("time,kw\n" + rows("{t:%F %H:%M}:{k:02},{k}"), {"step": "1h"}),
    "ENTSO-E": (
        '"MTU (UTC)","Area","Actual Total Load (MW)"\n'
        + rows('"{t:%d/%m/%Y %T} - {u:%d/%m/%Y %T}","BZN|FI","0.0{k:02}"', "2025-01-13 23:00"),
        {},
    ),
    "SMARD": (
        "Datum von;Datum bis;Netzlast [MWh] Berechnete Auflösungen;Rest [MWh] Berechnete Auflösungen\n"
        + rows("{t:%d.%m.%Y %H:%M};{u:%d.%m.%Y %H:%M};0,0{k:02};-"),
        {"column": "Netzlast"},
    ),
    "PVGIS": (
        "Latitude (decimal degrees):\t45.000\n\ntime,P,T2m\n"
        + rows("{t:%Y%m%d:%H}10,{k}000.0,3.1", "2025-01-13 23:00")
        + "\nP: PV system power (W)\nT2m: 2-m air temperature (degree Celsius)\n\nPVGIS, 2001-2025\n",
        {"column": "P"},
    ),
    "renewables.ninja": (
        "# Units: time in UTC, local_time in Europe/Berlin, electricity in kW\ntime,local_time,electricity\n"
        + rows("{t},{u},{k}", "2025-01-13 23:00"),
        {},
    ),
    "Open-Meteo": (
        "latitude,longitude,utc_offset_seconds,timezone\n52.5,13.4,10800,Europe/Athens\n\ntime,x (kW)\n"
        + rows("{t},{k}", "2025-01-14 02:00"),
        {},
    ),
    "NEM12": (
        "100,NEM12,202501160000,A,B\n200,41,E1B1,1,E1,N1,7,KWH,60,\n"
        f"300,20250114,{'0,' * 9}{','.join(HOURS[:15])},A\n300,20250115,{','.join(HOURS[15:])}{',0' * 15},A\n"
        f"200,41,E1B1,2,B1,N1,7,KWH,60,\n300,20250114{',7' * 24},A\n900\n",
        {"where": {"channel": "E1"}},
    ),
    "NSRDB": (
        "Source,Latitude,Longitude,Time Zone\nNSRDB,40.5,-108.5,-7\nYear,Month,Day,Hour,Minute,kw\n"
        + rows("{t:%Y,%m,%d,%H},30,{k}", "2025-01-13 16:00"),
        {},
    ),
    "zone in a column": ("time,Time Zone,kw\n" + rows("{t},UTC+03:00,{k}", "2025-01-14 02:00"), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(load, layout):
    text, keys = LAYOUTS[layout]
    scenario = load(text, cumulative=False, **keys)
    np.testing.assert_allclose(kw(scenario), np.arange(1, 25))
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("filter", 'where = { "register" = "draw" }'),
        ("plain list", "`start` and `step`"),
        ("two tariffs", "choose one of low, high with the key `column`"),
    ],
)
def test_a_refusal_names_the_key_that_settles_it(load, layout, message):
    with pytest.raises(InputError, match=message):
        load(LAYOUTS[layout][0])


@pytest.mark.parametrize("between", ["\ntime,daily\n", "========\nCosts\ntime,kw\n"])
def test_a_second_table_is_left_out_with_a_warning(load, between):
    scenario = load("time,kw\n" + rows("{t},2") + between + rows("{t},9"))
    np.testing.assert_allclose(kw(scenario), 2)
    assert "a second table begins here" in scenario.warnings[0]


def test_a_value_for_the_skipped_hour_in_a_file_that_repeats_the_autumn_hour(load):
    text = "time,kw\n" + rows("{t:%F %T},1", "2025-03-30", 5100, zone=BERLIN) + "2025-03-30 02:00:00,7\n"
    first, *lines = text.splitlines(keepends=True)
    scenario = load(first + "".join(sorted(lines)), "2025-03-30", "2025-03-31")
    np.testing.assert_allclose(kw(scenario), np.ones(23))
    assert "although they have values" in scenario.warnings[0]


def test_a_series_is_read_and_hashed_like_a_file(load):
    series = pd.Series(
        np.arange(24.0) % 5, pd.date_range("2025-01-14", periods=24, freq="h", tz=BERLIN), name="p_kw"
    )
    scenario = load(series)
    np.testing.assert_allclose(kw(scenario), series)
    assert scenario.input_hashes == load(series.copy()).input_hashes != load(series + 1).input_hashes
    np.testing.assert_allclose(kw(load(pd.DataFrame({"a": 1, "b_kw": series}), column="b_kw")), series)


REGISTER = "time,Import kWh\n" + rows("{t},{k}20.5", count=25)


def test_a_register_gives_its_differences_or_a_warning(load):
    assert "only ever rises" in load(REGISTER).warnings[0]
    np.testing.assert_allclose(kw(load(REGISTER, cumulative=True)), 100)
    np.testing.assert_allclose(kw(load(REGISTER.replace("Import", "Meter reading"))), 100)


def test_a_register_may_be_read_at_any_time_and_be_swapped(load):
    text = "time,kwh\n2025-01-13 22:00,900\n2025-01-14 06:00,916\n2025-01-14 07:30,\n2025-01-15 02:00,936\n"
    scenario = load(text, cumulative=True)
    np.testing.assert_allclose(kw(scenario), [2] * 6 + [1] * 18)
    assert "spread evenly" in scenario.warnings[0]
    with pytest.raises(InputError, match="no value for 2025-01-14 23:00"):
        load(REGISTER.replace("2520.5", "0.3"), cumulative=True)


@pytest.mark.parametrize("label", ["start", "end"])
def test_a_step_that_changes_keeps_the_energy(load, label):
    time = "{t}" if label == "start" else "{u}"
    text = "time,kwh\n" + rows(time + ",4", count=10) + rows(time + ",2", "2025-01-14 10:00", 56, "15min")
    np.testing.assert_allclose(kw(load(text, label=label)), [4] * 10 + [8] * 14)


def test_a_few_missing_rows_are_no_change_of_step(load):
    lines = rows("{t},1", count=96, step="15min").splitlines(keepends=True)
    del lines[41:49:2]
    with pytest.raises(InputError, match="no value for 2025-01-14 10:15"):
        load("time,kwh\n" + "".join(lines))


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
@pytest.mark.parametrize("days_before", [0, 1, 2])
def test_daily_totals_across_a_clock_change(load, day, hours, days_before):
    first = pd.Timestamp(day) - pd.Timedelta(days=days_before)
    scenario = load(
        "date,kwh\n" + rows("{t:%F},46", first, 3, "D"), day, pd.Timestamp(day) + pd.Timedelta(days=1)
    )
    np.testing.assert_allclose(kw(scenario), np.full(hours, 46 / hours))


def test_monthly_totals(load):
    scenario = load("date,kwh\n" + rows("{t:%F},743", "2025-01-01", 3, "MS"), "2025-03-01", "2025-04-01")
    np.testing.assert_allclose(kw(scenario), np.ones(743))


@pytest.mark.parametrize("cell", ["", "0", "N/A"])
def test_a_row_for_the_skipped_hour(load, cell):
    text = "time,kw\n" + rows("{t},{k}", "2025-03-30", 5).replace(",3\n", f",{cell}\n")
    assert kw(load(text, "2025-03-30", "2025-03-30T05:00")).tolist() == [1, 2, 4, 5]


def test_zeros_at_night_do_not_hide_a_file_without_summer_time(load):
    with pytest.raises(InputError, match="doesn't exist in Europe/Berlin"):
        load("time,kw\n" + rows("{t},0", "2025-03-30"), "2025-03-30", "2025-03-30T05:00")


@pytest.mark.parametrize(
    "text",
    [
        "MTU (CET/CEST),kw\n"
        + rows("{t:%d/%m/%Y %T (%Z)} - {u:%d/%m/%Y %T (%Z)},{k}", "2025-10-26", 25, zone=BERLIN),
        "MTU (CET/CEST),kw\n"
        + rows("{t:%d.%m.%Y %H:%M} - {u:%d.%m.%Y %H:%M},{k}", "2025-10-26", 25, zone=BERLIN),
        "date (CET/CEST),period,kw\n" + rows("2025-10-26,{k},{k}", count=25),
    ],
)
def test_the_long_day_in_a_zone_that_the_header_states(load, text):
    scenario = load(text, "2025-10-25T22:00", "2025-10-26T23:00", local="UTC")
    np.testing.assert_allclose(kw(scenario), np.arange(1, 26))


def test_keys_overrule_the_file_with_a_warning(load):
    scenario = load("Time (UTC),Energy (Wh)\n" + rows("{t},5"), zone=BERLIN, unit="kWh")
    np.testing.assert_allclose(kw(scenario), 5)
    assert "in UTC, as the header says" in scenario.warnings[0]
    assert "in Wh" in scenario.warnings[1]


def test_a_stated_unit_is_used_unless_the_keys_make_the_profile_relative(load):
    text = "time,Power (kW)\n" + rows("{t},5")
    scenario = load(text)
    np.testing.assert_allclose(kw(scenario), 5)
    assert "m.csv gives 'Power (kW)' in kW." in scenario.notes
    np.testing.assert_allclose(kw(load(text, normalize=True)), 8)
    scaled = load(text, scale=0.1)
    np.testing.assert_allclose(kw(scaled), 4)
    assert 'Set unit = "kW"' in scaled.warnings[0]


def test_units_in_names():
    units = {
        "kW": ["p_kw", "Import T1 kW", "Q [kvar]", "kWh/h"],
        "kWh": ["UsageKwh", "Usage(Real energy in kilowatt-hours)", "kWh.first"],
        "W": ["power_w", "P (W)"],
        None: ["PV 10 kW", "pv_5kw", "EUR/MWh", "price_mwh", "GHI (W/m²)", "kW/kWp", "bus w", "var", "flow"],
    }
    assert {unit: [unit_in(name) for name in names] for unit, names in units.items()} == {
        unit: [unit] * len(names) for unit, names in units.items()
    }


@pytest.mark.parametrize(
    ("header", "cell"), [("Price [EUR/MWh]", 250), ("€/kWh", 0.25), ("Preis (ct/kWh)", 25)]
)
def test_prices_are_per_mwh(load, header, cell):
    scenario = load(f"time,{header}\n" + rows(f"{{t}},{cell}"), more={"prices": {"import_per_mwh": "m"}})
    np.testing.assert_allclose(scenario.prices.import_per_mwh.values(scenario.shapes.window(0, 24)), 250)


def plant(rated_mw, **more):
    return {
        "renewables": {"add": [{"buses": "farm", "kind": "pv", "rated_mw": rated_mw, "profile": "m"}]},
        **more,
    }


def sunshine(peak_h):
    values = np.cos((np.arange(72) + 0.5 - peak_h) * np.pi / 12).clip(min=0) * 0.8
    return pd.Series(values, pd.date_range("2025-01-14", periods=72, freq="h"), name="pv")


@pytest.mark.parametrize(("peak_h", "warned"), [(12, False), (14.5, False), (0, True), (19, True)])
def test_pv_that_peaks_at_night(load, peak_h, warned):
    assert bool(list(pv_at_night(load(sunshine(peak_h), more=plant(0.01))))) == warned


def test_a_pattern_repeats_by_the_local_clock(load):
    week = pd.Series(np.arange(168.0), pd.date_range("2024-01-01", periods=168, freq="h"), name="kw")
    scenario = load(week, "2025-03-01", "2025-11-05", repeat="local", cumulative=False)
    local = pd.date_range("2025-03-01", "2025-11-05", freq="h", tz=BERLIN, inclusive="left")
    np.testing.assert_allclose(kw(scenario), local.day_of_week * 24 + local.hour)
    with pytest.raises(InputError, match="needs whole days"):
        load(week[:30], repeat="local")


def test_the_shipped_tariff_peaks_at_five_in_july():
    scenario = load_scenario("storage-mpc", start="2025-07-01", end="2025-07-02")
    assert scenario.prices.import_per_mwh.values(scenario.shapes.window(0, 96)).argmax() == 17 * 4


def test_a_pattern_starts_afresh_at_new_year():
    local = pd.date_range("2024-12-30", "2025-04-02", freq="h", tz=BERLIN)
    means = FromNewYear(3600, np.arange(120.0)[:, None], BERLIN).means(
        int(local[0].timestamp()), 3600, len(local)
    )
    np.testing.assert_array_equal(means[:, 0], ((local.day_of_year - 1) * 24 + local.hour) % 120)


def test_unequal_intervals_are_averaged_over_seconds():
    rng = np.random.default_rng(8)
    for _ in range(100):
        lengths_s, (step_s, first_s) = rng.integers(1, 30, 6), rng.integers(1, 40, 2).tolist()
        values = rng.normal(size=(6, 2))
        by_second = np.tile(np.repeat(values, lengths_s, axis=0), (60, 1))[first_s : first_s + 7 * step_s]
        means = Steps(np.cumsum([1000, *lengths_s]), values).means(1000 + first_s, step_s, 7)
        np.testing.assert_allclose(means, by_second.reshape(7, step_s, 2).mean(axis=1), atol=1e-12)


@pytest.mark.parametrize("rated_mw", [0.02, 5.0])
def test_forecasts_of_a_profile_in_mw_err_as_in_per_unit(load, rated_mw):
    more = plant(rated_mw, forecast={"method": "error", "renewable_error": 1.0})
    scenarios = [
        load(sunshine(12) * factor, end="2025-01-17", more=more, unit=unit)
        for unit, factor in (("pu", 1), ("MW", rated_mw))
    ]
    relative, in_mw = (s.renewable_p_mw.values(s.forecaster.predict(0, 72)) for s in scenarios)
    assert relative.max() == pytest.approx(rated_mw)
    np.testing.assert_allclose(in_mw, relative)


def test_a_public_holiday_is_a_sunday(load):
    def days(**keys):
        profiles = {
            "profiles": {"m": {"model": "business", "variation": 0, **keys}},
            "loads": {"p_profile": "m"},
        }
        return kw(load("", "2025-01-05", "2025-01-08", more=profiles)).reshape(3, 24)

    sunday, epiphany, tuesday = days(holidays="DE-BY")
    np.testing.assert_array_equal(epiphany, sunday)
    np.testing.assert_array_equal(days(), [sunday, tuesday, tuesday])
    with pytest.raises(InputError, match=r"DE has .*BY"):
        days(holidays="DE-XX")
