"""Profiles from files and from the models, and forecasts of them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from simgrid.errors import InputError
from simgrid.scenario import load_scenario
from simgrid.scenario.profiles.shapes import Series

METER = (
    '[profiles]\nmeter = { file = "meter.csv" }\n[[loads.add]]\nbuses = 5\np_mw = 1\np_profile = "meter"\n'
)
PLANTS = "".join(f'[[renewables.add]]\nbuses = 5\nkind = "{kind}"\nrated_mw = 1\n' for kind in ("pv", "wind"))
YEAR = {"time.start": "2025-01-01", "time.end": "2026-01-01", "time.zone": "Europe/Berlin"}
TMY3 = Path(pvlib.__file__).parent / "data/723170TYA.CSV"


def table(values, start="2026-01-14 12:00", step="1h"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=step), name="value").to_csv()


def frame(scenario, series):
    time = scenario.time
    index = pd.date_range(time.start, periods=time.intervals, freq=f"{time.step_s}s").tz_convert(time.zone)
    return pd.DataFrame(series.values(scenario.shapes.window(0, time.intervals)), index)


def metered(study, text, step="1h", **keys):
    settings = {f"profiles.meter.{key}": value for key, value in keys.items()}
    scenario = study(METER, settings | {"time.step": step}, meter=text)
    return frame(scenario, scenario.load_p_mw).iloc[:, -1].to_numpy()


def test_resampling_is_the_mean_over_seconds():
    rng = np.random.default_rng(6)
    for _ in range(200):
        own_s, step_s, first_s = rng.integers(1, 40, 3).tolist()
        values = rng.normal(size=(rng.integers(1, 30), 2))
        by_second = np.tile(np.repeat(values, own_s, axis=0), (500, 1))[first_s : first_s + 7 * step_s]
        means = Series(1000, own_s, values).means(1000 + first_s, step_s, 7)
        np.testing.assert_allclose(means, by_second.reshape(7, step_s, 2).mean(axis=1), atol=1e-12)


@pytest.mark.parametrize("step", ["5min", "15min", "1h"])
def test_meter_readings_keep_their_energy(study, step):
    kwh = np.arange(1.0, 145)
    p_mw = metered(study, table(kwh, "2026-01-14 12:10", "10min"), step, unit="kWh", label="end")
    np.testing.assert_allclose(p_mw.reshape(24, -1).mean(axis=1) * 1e3, kwh.reshape(24, 6).sum(axis=1))


@pytest.mark.parametrize(
    ("text", "first_missing"),
    [
        (table(np.ones(24), "2025-01-14 12:00"), "2026-01-14 12:00"),
        (table(np.ones(23)), "2026-01-15 11:00"),
        (table([1, 1, np.nan, *[1] * 21]), "2026-01-14 14:00"),
        (table(np.ones(24)).replace("2026-01-14 15:00:00,1.0\n", ""), "2026-01-14 15:00"),
    ],
    ids=["another year", "too short", "empty cell", "missing row"],
)
def test_a_gap_is_an_error_with_its_time(study, text, first_missing):
    with pytest.raises(InputError, match=f"meter.csv: 'value' has no value for {first_missing}"):
        metered(study, text)


@pytest.mark.parametrize(("fill", "expected"), [("previous", [1, 1]), ("linear", [2, 3]), ("zero", [0, 0])])
def test_gaps_are_filled_on_request(study, fill, expected):
    assert metered(study, table([1, np.nan, np.nan, *[4] * 21]), fill=fill)[1:3].tolist() == expected


def test_shift_repeat_and_normalize(study):
    values = np.arange(24.0)
    assert metered(study, table(values, "2025-01-15 12:00"), shift_days=364).tolist() == values.tolist()
    repeated = metered(study, table(values, "2020-01-01"), repeat=True, normalize=True, scale=23)
    np.testing.assert_allclose(repeated, np.roll(values, 12))


def test_kilowatts_taken_as_a_factor_get_a_warning(study):
    assert "give its `unit`" in study(METER, meter=table(np.full(24, 350))).warnings[0]


def test_pv_and_wind_have_seasons_and_share_their_weather(study):
    scenario = study(PLANTS, YEAR)
    pv, wind = (column for _, column in frame(scenario, scenario.renewable_p_mw).items())
    # Yields in northern Germany are about 950 h for PV and 2,000 to 3,000 h for new turbines.
    assert 850 < pv.sum() / 4 < 1150
    assert 1800 < wind.sum() / 4 < 3200
    assert pv["2025-06"].sum() > 3 * pv["2025-12"].sum()
    assert wind[wind.index.month.isin([1, 2, 12])].mean() > wind["2025-06":"2025-08"].mean()
    assert not pv.between_time("23:00", "03:00").any()
    july = pv["2025-07"]
    middle_h = np.average(july.index.hour + (july.index.minute + 7.5) / 60, weights=july)
    assert middle_h == pytest.approx(13 + 26 / 60, abs=0.25)  # solar noon at 10° E in summer time
    days = pd.concat([pv, wind], axis=1).resample("D").mean()
    assert (days - days.rolling(31, center=True).mean()).corr().iloc[0, 1] < -0.1


def test_models_depend_on_date_and_seed_alone(study):
    def values(start, end, seed=0, more=""):
        settings = YEAR | {"time.start": start, "time.end": end, "seed": seed, "loads.p_profile": "household"}
        scenario = study(PLANTS + more, settings)
        both = [frame(scenario, series) for series in (scenario.renewable_p_mw, scenario.load_p_mw)]
        return pd.concat(both, axis=1)["2024-12-31":"2025-01-01"].to_numpy()[:, :34]

    short = values("2024-12-31", "2025-01-02")
    np.testing.assert_array_equal(short, values("2023-12-30", "2025-01-05", more="[ev.fleet]\ncount = 2"))
    assert (short != values("2024-12-31", "2025-01-02", seed=1)).any(axis=0).all()


def test_a_long_run_keeps_two_years_at_most(study):
    scenario = study(settings=YEAR | {"time.end": "2035-01-01", "loads.p_profile": "farm"})
    assert scenario.time.intervals == 3652 * 96
    for first in (0, 35_000, 200_000, 340_000):
        assert scenario.shapes.window(first, first + 96).shape == (96, 13)
    assert len(scenario.shapes._blocks) == 2


def test_households_vary_about_the_standard_profile(study):
    from demandlib import bdew

    filters = list(warnings.filters)
    profiles = {
        "varied": {"model": "household", "annual_kwh": 3500},
        "plain": {"model": "household", "variation": 0},
    }
    override = [{"buses": 2, "p_profile": "plain"}]
    scenario = study(
        settings=YEAR | {"profiles": profiles, "loads.p_profile": "varied", "loads.override": override}
    )
    p_mw = frame(scenario, scenario.load_p_mw)
    assert warnings.filters == filters
    np.testing.assert_allclose(p_mw.iloc[:, 1:].sum() / 4, 3.5)
    assert p_mw.iloc[:, 1:].max().nunique() == 12
    standard = bdew.H25(pd.date_range("2025-01-01", "2025-12-31 23:45", freq="15min"))
    july = standard.index.month == 7
    np.testing.assert_allclose(
        p_mw.loc["2025-07", 0], 0.1 * standard.to_numpy()[july] / standard.to_numpy().max()
    )


def test_a_typical_year_against_pvlibs_model_chain(study):
    settings = {
        "time.start": "2024-01-01",
        "time.end": "2025-01-01",
        "time.zone": "Etc/GMT+5",
        "time.step": "1h",
    }
    scenario = study(PLANTS, settings | {"weather.file": TMY3})
    ours = frame(scenario, scenario.renewable_p_mw)[0]
    np.testing.assert_allclose(ours["2024-02-29"], ours["2024-02-28"], atol=0.01)

    weather, place = pvlib.iotools.read_tmy3(TMY3, coerce_year=2025)
    weather.index -= pd.Timedelta("30min")
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=30,
        module_parameters={"pdc0": 1, "gamma_pdc": -0.0037},
        inverter_parameters={"pdc0": 2},
        temperature_model_parameters={"u0": 25, "u1": 6.84 / 2},
    )
    location = pvlib.location.Location(place["latitude"], place["longitude"])
    chain = pvlib.modelchain.ModelChain(system, location, aoi_model="no_loss", temperature_model="faiman")
    theirs = 0.9 * chain.run_model(weather.drop(columns="albedo")).results.dc.to_numpy()
    ours = ours.drop(ours["2024-02-29"].index).to_numpy()
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.01)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.999


def test_an_epw_file_gives_the_same_as_its_tmy3(study, tmp_path):
    weather, place = pvlib.iotools.read_tmy3(TMY3)
    hours = pd.date_range("2021-01-01", periods=8760, freq="h")
    rows = pd.DataFrame(0, range(8760), range(35))
    rows[0], rows[1], rows[2], rows[3] = 2021, hours.month, hours.day, hours.hour + 1
    for column, name in {6: "temp_air", 13: "ghi", 14: "dni", 15: "dhi", 21: "wind_speed"}.items():
        rows[column] = weather[name].to_numpy()
    head = f"LOCATION,Town,,,,0,{place['latitude']},{place['longitude']},-5,0\n" + "COMMENTS\n" * 7
    (tmp_path / "site.epw").write_text(head + rows.to_csv(header=False, index=False))
    epw, tmy3 = (study(PLANTS, {"weather.file": file}).shapes.window(0, 96) for file in ("site.epw", TMY3))
    assert epw[:, 1].max() > 0
    np.testing.assert_array_equal(epw, tmy3)

    rows.loc[30, 13] = 9999
    (tmp_path / "site.epw").write_text(head + rows.to_csv(header=False, index=False))
    with pytest.raises(InputError, match="ghi is 9999 on 02 January, 06:00"):
        study(PLANTS, {"weather.file": "site.epw"})


def forecasting(method):
    scenario = load_scenario("storage-mpc", set={"forecast.method": method})
    columns = (scenario.load_p_mw, scenario.renewable_p_mw, scenario.prices.import_per_mwh)
    return scenario.forecaster.predict, scenario.shapes.window(0, 35_040), *(s.shape[0] for s in columns)


@pytest.mark.parametrize("method", ["perfect", "persistence", "error"])
def test_every_forecast_keeps_what_is_known(method):
    predict, truth, _, pv, price = forecasting(method)
    for now in (0, 50, 17_000, 35_040 - 200):
        expected, real = predict(now, 200), truth[now : now + 200]
        np.testing.assert_array_equal(expected[0], real[0])
        np.testing.assert_array_equal(expected[:, [0, price]], real[:, [0, price]])
        np.testing.assert_array_equal(expected[:9], predict(now, 9))
        assert expected.min() >= 0
        assert expected[:, pv].max() <= 1
        assert not expected[real[:, pv] == 0, pv].any()
        assert np.array_equal(expected, real) == (method == "perfect")


def test_persistence_repeats_the_last_day():
    predict, truth, load, *_ = forecasting("persistence")
    np.testing.assert_array_equal(predict(500, 193)[1:, load], np.tile(truth[405:501, load], 2))
    np.testing.assert_array_equal(predict(0, 96)[:, load], truth[0, load])


def test_the_error_is_unbiased_and_grows_with_the_lead_time():
    predict, truth, load, *_ = forecasting("error")
    ratio = np.array(
        [predict(now, 97)[:, load] / truth[now : now + 97, load] for now in range(0, 34_000, 17)]
    )
    np.testing.assert_allclose(ratio.std(axis=0)[[6, 24, 96]], [0.025, 0.05, 0.1], rtol=0.1)
    np.testing.assert_allclose(ratio.mean(axis=0), 1, atol=0.015)
