"""Session logs as operators export them."""

import json

import numpy as np
import pandas as pd
import pytest

from simgrid import simulate
from simgrid.errors import InputError
from tests.scenario.test_fleets import LOG, sessions_of

ANYWHERE = LOG + 'stations = { "*" = 2 }\n'
FAST = {
    "stationID": "st-1",
    "connectionTime": "Wed, 14 Jan 2026 15:00:00 GMT",
    "disconnectTime": "Wed, 14 Jan 2026 15:45:00 GMT",
    "kWhDelivered": 30.0,
    "userInputs": None,
}
SLOW = FAST | {
    "stationID": "st-2",
    "disconnectTime": "Wed, 14 Jan 2026 20:00:00 GMT",
    "kWhDelivered": 8.0,
    "userInputs": [
        {"kWhRequested": 5.0, "requestedDeparture": "Wed, 14 Jan 2026 17:00:00 GMT"},
        {"kWhRequested": 60.0, "requestedDeparture": "Wed, 14 Jan 2026 19:00:00 GMT"},
    ],
}
ACN = '[ev]\nsessions = "acn.json"\nstations = { "*" = 2 }\n'


def test_what_was_metered_is_delivered(study, tmp_path):
    (tmp_path / "acn.json").write_text(json.dumps({"_meta": {}, "_items": [FAST, SLOW]}))
    scenario = study(ACN, {"time.step": "1h"})
    np.testing.assert_allclose(sessions_of(scenario).max_charge_mw, [0.04, 0.006656])
    assert simulate(scenario).summary.loc["none", "ev_delivered_kwh"] == pytest.approx(38)


@pytest.mark.parametrize(
    ("keys", "power_kw"),
    [
        ({"max_charge_kw": 11}, [40, 11]),
        ({"max_charge_kw": {"*": 3.7, "st-1": 50}}, [50, 3.7]),
        ({"max_charge_kw": {"*": 3.7, "st-?": 50}}, [50, 50]),
        ({"max_charge_kw": 11, "metered": False}, [11, 11]),
        ({"max_charge_kw": 3.7, "request": "requested"}, [40, 3.7]),
        ({"stations": "stations.csv"}, [150, 6.656]),
    ],
)
def test_power_by_station(study, tmp_path, keys, power_kw):
    (tmp_path / "acn.json").write_text(json.dumps([FAST, SLOW]))
    settings = {f"ev.{key}": value for key, value in keys.items()}
    scenario = study(ACN, settings, stations="station,bus,max_charge_kw\nst-1,2,150\nst-2,3,\n")
    np.testing.assert_allclose(sessions_of(scenario).max_charge_mw * 1e3, power_kw)


def test_a_download_that_is_cut_off_anywhere_gives_its_whole_sessions(study, tmp_path):
    text = json.dumps({"_meta": {}, "_items": [FAST, SLOW, SLOW | {"stationID": "st-3"}]}, indent=1)
    second_ends = text.rindex("},", 0, text.index("st-3")) + 1
    for stop in range(second_ends, text.rindex("}", 0, -1), 17):
        (tmp_path / "acn.json").write_text(text[:stop])
        scenario = study(ACN)
        assert sessions_of(scenario).target_mwh.sum() == pytest.approx(0.038)
        assert "cut off. Its 2 whole sessions" in scenario.warnings[0]
    (tmp_path / "acn.json").write_text(text.replace('"st-2"', "st-2"))
    with pytest.raises(InputError, match="line 12: this is not valid JSON"):
        study(ACN)


def test_acn_data_as_csv_and_as_a_dataframe(study, tmp_path):
    (tmp_path / "acn.json").write_text(json.dumps([FAST, SLOW]))
    frame, asked = pd.DataFrame([FAST, SLOW]), {"ev.request": "requested"}
    expected = sessions_of(study(ACN, asked))
    assert expected.loc["st-2", ["target_mwh", "declared_departure_s"]].tolist() == [0.06, 7 * 3600]
    pd.testing.assert_frame_equal(sessions_of(study(ANYWHERE, asked, log=frame.to_csv())), expected)
    frame["connectionTime"] = pd.to_datetime(frame.connectionTime, utc=True).dt.tz_convert("US/Pacific")
    pd.testing.assert_frame_equal(sessions_of(study(ACN, asked | {"ev.sessions": frame})), expected)


def test_any_layout_through_columns(study):
    text = "Card;Post;Day;From;Until;Wh\nc1;P1;14.01.2026;13:00;14.01.2026 15:00;9000\n;P2;14.01.2026;14:00;"
    text += "14.01.2026 14:30;11000\n"
    toml = LOG + "stations = { P1 = 4, P2 = 9 }\nmax_charge_kw = 11\ncharge_efficiency = 0.9\n"
    with pytest.raises(InputError, match=r"arrival, departure, energy_kwh.*Card, Post.*ev\.columns"):
        study(toml, log=text)
    toml += 'columns = { ev = "Card", station = "Post", arrival = ["Day", "From"], energy_wh = "Wh" }'
    found = sessions_of(study(toml, {"ev.columns.departure": "Until"}))
    assert found.index.tolist() == ["c1", "P2"]
    np.testing.assert_allclose(
        found[["node", "arrival_s", "departure_s", "target_mwh", "max_charge_mw"]],
        [[3, 3600, 10_800, 0.0081, 0.011], [8, 7200, 9000, 0.0099, 0.022]],
    )
    with pytest.raises(InputError, match=r"no column 'Untill'.*Did you mean 'Until'"):
        study(toml, {"ev.columns.departure": "Untill"})


@pytest.mark.parametrize(("key", "cell"), [("duration", "1:30:00"), ("duration_min", "90")])
def test_a_duration_in_place_of_the_departure(study, key, cell):
    scenario = study(
        ANYWHERE, {f"ev.columns.{key}": "Stay"}, log=f"Start Time,Stay,kWh\n2026-01-14 13:00,{cell},3"
    )
    np.testing.assert_allclose(sessions_of(scenario)[["departure_s", "max_charge_mw"]], [[9000, 0.00368]])
    assert "ev.max_charge_kw sets it" in scenario.warnings[0]


def test_bad_rows_are_refused_or_counted(study):
    rows = ["13:00,2026-01-14,14:00,5", "13:00,,,", "14:00,,,", "15:00,2026-01-14,14:00,7"]
    rows += ["15:00,2026-01-14,16:00,-2", "16:00,2026-01-14,16:00,1"]
    text = "CP ID,Start Date,Start Time,End Date,End Time,Total kWh\n"
    text += "".join(f"51,2026-01-14T00:00:00,{row}\n" for row in rows)
    with pytest.raises(InputError, match=r"ev\.skip_bad_rows = true, faulty rows \(4\)"):
        study(ANYWHERE, log=text)
    scenario = study(ANYWHERE + "skip_bad_rows = true")
    assert sessions_of(scenario).target_mwh.tolist() == [0.005]
    assert scenario.warnings[0].endswith(
        "4 of 6 rows, with 7 kWh, are faulty and were skipped: 2 like line 3: End Date is empty; "
        "1 like line 5: the departure is before the arrival; 1 like line 6: energy_kwh is negative."
    )
    assert any("1 sessions that end as they begin, with 1 kWh" in note for note in scenario.notes)
    with pytest.raises(InputError, match="station '51' has no bus"):
        study(LOG + "skip_bad_rows = true")


def test_a_zone_beside_the_times(study):
    text = (
        "Start Date,Start Time Zone,End Date,End Time Zone,kWh\n2026-01-14 09:00@,MST,2026-01-14 10:00@,MST,5"
    )
    toml = ANYWHERE + "max_charge_kw = 7\n"
    assert sessions_of(study(toml, log=text.replace("@", ""))).arrival_s.tolist() == [4 * 3600]
    doubted = study(toml, log=text.replace("@", "+00"))
    assert 'ev.columns.arrival = ["Start Date", "Start Time Zone"]' in doubted.warnings[0]
    toml += (
        'columns = { arrival = ["Start Date", "Start Time Zone"], departure = ["End Date", "End Time Zone"] }'
    )
    assert sessions_of(study(toml))[["arrival_s", "departure_s"]].to_numpy().tolist() == [[14_400, 18_000]]


def test_a_zone_and_a_unit_in_the_header(study):
    toml = ANYWHERE + 'max_charge_kw = 7\n[ev.columns]\narrival = "In (UTC+1)"\ndeparture = "Out (UTC+1)"\n'
    text = "In (UTC+1),Out (UTC+1),Energy (Wh)\n2026-01-14 14:00,2026-01-14 16:00,5000"
    scenario = study(toml + 'energy_wh = "Energy (Wh)"', log=text)
    assert sessions_of(scenario).arrival_s.tolist() == [3600]
    assert not scenario.warnings
    contradicted = study(toml + 'energy_kwh = "Energy (Wh)"', {"ev.zone": "UTC"})
    assert sessions_of(contradicted).arrival_s.tolist() == [7200]
    assert 'ev.zone = "UTC" was used' in contradicted.warnings[0]
    assert "states Wh, but ev.columns names it as energy_kwh" in contradicted.warnings[2]
