"""EVs from session logs and from the fleet model."""

import json
import random
from functools import reduce
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from simgrid.errors import InputError
from simgrid.scenario.model import Sessions

AWKWARD = (Path(__file__).parents[1] / "data/inputs/awkward_sessions.csv").read_text()
LOG = '[ev]\nsessions = "log.csv"\n'
HEADER = "ev,bus,arrival,departure,energy_kwh,max_charge_kw"


def log(*rows, more=""):
    return "\n".join([HEADER + more, *rows]).replace("@", "2026-01-14 ").replace("#", "2026-01-15 ")


def sessions_of(scenario):
    found = scenario.fleet.arriving(0, scenario.time.intervals)
    return pd.DataFrame(found.columns(), index=scenario.fleet.names[found.ev])


@pytest.mark.parametrize("step", ["5min", "15min", "1h"])
def test_the_awkward_sessions(study, step):
    scenario = study(LOG, {"time.step": step}, log=AWKWARD)
    found = sessions_of(scenario)
    possible_mwh = found.max_charge_mw * (found.departure_s - found.arrival_s) / 3600
    expected = {"short": 1.0, "too_much": 7.4, "off_grid_times": 13.75, "nothing": 0, "exactly_enough": 22}
    assert (np.minimum(possible_mwh, found.target_mwh) * 1e3).to_dict() == pytest.approx(expected)
    assert (found.target_mwh - found.arrival_mwh).sum() == pytest.approx(0.073)
    assert "Sessions outside the run are left out: after_the_run." in scenario.notes
    assert "Too short a stay for the request: off_grid_times, too_much." in scenario.notes


def test_faulty_rows_are_all_named(study):
    rows = ["a,5,@13:00,@20:00,5,11", "a,5,@14:00,@15:00,5,11", "a,5,@16:00,@17:00,5,11"]
    rows += [
        "b,5,@14:00,@13:00,5,11",
        "c,34,@13:00,@14:00,5,11",
        "d,5,@13:00,@14:00,-5,11",
        "e,5,soon,@14:00,5,11",
    ]
    with pytest.raises(InputError) as caught:
        study(LOG, log=log(*rows))
    assert sorted(problem.split("log.csv, ")[1][:38] for problem in caught.value.problems) == [
        "line 3: this session overlaps the same",
        "line 4: this session overlaps the same",
        "line 5: the departure is not after the",
        "line 6: the grid has no bus '34'. Did ",
        "line 7: energy_kwh is negative.",
        "line 8: arrival is 'soon', which is no",
    ]


def test_damaged_logs_give_sessions_or_a_clean_error(study):
    rng, refused = random.Random(8), 0
    for _ in range(200):
        at, scrap = rng.randrange(len(AWKWARD)), rng.choice([*',\n"-0:x', "", "nan", "inf", "1e999"])
        try:
            found = sessions_of(
                study(LOG, log=AWKWARD[:at] + scrap + AWKWARD[at + rng.choice([0, 1, 3, 500]) :])
            )
            assert np.isfinite(found).all(axis=None)
        except InputError:
            refused += 1
    assert 50 < refused < 200


def test_sessions_in_one_interval_get_separate_names(study):
    rows = ["a,5,@13:00,@14:05,1,11", "a,5,@14:10,@15:00,1,11", "a,6,@15:00,@16:00,1,11"]
    assert sessions_of(study(LOG, log=log(*rows))).index.tolist() == ["a", "a (2)", "a"]


def test_sessions_are_cut_to_the_run(study):
    scenario = study(
        LOG, log=log("a,5,@11:00,@15:00,8,11,", "b,5,#10:00,#14:00,8,11,#13:00", more=",declared_departure")
    )
    found = sessions_of(scenario)[["arrival_s", "departure_s", "declared_departure_s", "target_mwh"]]
    np.testing.assert_allclose(found, [[0, 10_800, 10_800, 0.006], [79_200, 86_400, 86_400, 0.004]])
    assert any("cut by the run's range" in note for note in scenario.notes)


def test_batteries_in_a_log(study):
    text = log(
        "a,5,@13:00,@15:00,10,11,50,0.4,7,5", more=",capacity_kwh,arrival_soc,max_discharge_kw,min_kwh"
    )
    found = sessions_of(study(LOG, log=text))
    columns = ["capacity_mwh", "arrival_mwh", "target_mwh", "max_discharge_mw", "min_mwh"]
    np.testing.assert_allclose(found[columns], [[0.05, 0.02, 0.03, 0.007, 0.005]])


def test_an_acn_data_export(study, tmp_path):
    item = {
        "stationID": "2-39-78-362",
        "connectionTime": "Wed, 14 Jan 2026 15:00:00 GMT",
        "disconnectTime": "Wed, 14 Jan 2026 20:30:00 GMT",
        "kWhDelivered": 7.932,
        "userInputs": [{"requestedDeparture": "Wed, 14 Jan 2026 19:00:00 GMT", "kWhRequested": 20}],
    }
    items = [item, item | {"stationID": "other", "userInputs": None}]
    (tmp_path / "acn.json").write_text(json.dumps({"_meta": {}, "_items": items}))
    toml = '[ev]\nsessions = "acn.json"\ncharge_efficiency = 0.5\nstations = { "2-39-78-362" = 4, "*" = 9 }'
    found = sessions_of(study(toml))[
        ["node", "arrival_s", "departure_s", "declared_departure_s", "target_mwh"]
    ]
    np.testing.assert_allclose(
        found, [[3, 10_800, 30_600, 25_200, 0.003966], [8, 10_800, 30_600, 30_600, 0.003966]]
    )
    np.testing.assert_allclose(
        sessions_of(study(toml, {"ev.request": "requested"})).target_mwh, [0.01, 0.003966]
    )


def test_an_elaadnl_export(study):
    text = (
        "TransactionId;ChargePoint;Connector;UTCTransactionStart;UTCTransactionStop;TotalEnergy;MaxPower\n"
        "1;AB12;2;14/01/2026 13:00;14/01/2026 15:30;6,5;3,375\n"
    )
    toml, berlin = LOG + 'stations = "map.csv"', {"time.zone": "Europe/Berlin"}
    found = sessions_of(study(toml, berlin, log=text, map="station,bus\nAB12,7\n"))
    columns = ["node", "arrival_s", "target_mwh", "max_charge_mw"]
    np.testing.assert_allclose(found.loc["AB12/2", columns], [6, 7200, 0.0065, 0.003375])
    with pytest.raises(InputError, match=r"line 2: station 'AB12' has no bus.*Did you mean 'AB13'"):
        study(toml, map="station,bus\nAB13,7\n")


def modelled(study, start="2025-07-07", end="2025-07-14", step="15min", **keys):
    settings = {"time.start": start, "time.end": end, "time.step": step, "time.zone": "Europe/Berlin"}
    return study(settings=settings | {"ev.fleet": {"count": 2000} | keys})


def test_the_models_defaults(study):
    found = sessions_of(modelled(study)).query("8 * 3600 < arrival_s < 5 * 86400 + 8 * 3600")
    hour, km = (found.arrival_s / 3600 - 5) % 24 + 5, found.trip_mwh * 1e5 / 18
    owners = pd.DataFrame({"hour": hour, "km": km}).groupby(level=0)
    np.testing.assert_allclose(owners.mean().mean(), [17, 52], rtol=0.02)
    np.testing.assert_allclose(owners.mean().std(), [1.5, 22], rtol=0.06)
    assert owners.var().hour.mean() ** 0.5 == pytest.approx(0.25, rel=0.05)
    assert (owners.var().km / owners.mean().km ** 2).mean() ** 0.5 == pytest.approx(0.1, rel=0.05)
    assert (found.departure_s - found.arrival_s).mean() / 3600 == pytest.approx(24 - 9.5, abs=0.02)
    shares = (found.max_charge_mw * 1e6 / 230).round().value_counts(normalize=True).to_dict()
    assert shares == pytest.approx({10: 0.7, 16: 0.2, 48: 0.1}, abs=0.03)
    assert found.arrival_mwh.isna().all()
    assert found.departure_s.equals(found.declared_departure_s)


def test_weekends_v2g_and_surprises(study):
    keys = {
        "weekend_arrival": "12:00",
        "weekend_distance_km": 13,
        "v2g_share": 0.5,
        "departure_error_min": 30,
    }
    found = sessions_of(modelled(study, **keys))
    saturday = found.query("5 * 86400 + 4 * 3600 < arrival_s < 6 * 86400")
    assert saturday.arrival_s.mean() / 3600 % 24 == pytest.approx(12, abs=0.15)
    assert saturday.trip_mwh.mean() * 1e5 / 18 == pytest.approx(13, rel=0.03)
    assert (saturday.departure_s - saturday.declared_departure_s).std() == pytest.approx(1800, rel=0.05)
    assert (saturday.max_discharge_mw > 0).mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(
    "wild", [{}, {"arrival_daily_spread_min": 900, "departure_error_min": 600, "away_h": 0.1}]
)
def test_the_model_keeps_the_fleets_promises(study, step, wild):
    scenario = modelled(study, "2025-10-20", "2025-11-03", step, count=100, **wild)
    fleet, count, step_s = scenario.fleet, scenario.time.intervals, scenario.time.step_s
    cuts = [0, 1, 2, 70, 71, 200, count]
    pieces = reduce(Sessions.joined, (fleet.arriving(a, b) for a, b in pairwise(cuts)))
    found = sessions_of(scenario)
    pd.testing.assert_frame_equal(pd.DataFrame(pieces.columns(), index=found.index), found)
    assert found.arrival_s.is_monotonic_increasing
    for leaving in (found.departure_s, found.declared_departure_s):
        assert ((found.arrival_s >= 0) & (found.arrival_s < leaving) & (leaving <= count * step_s)).all()
    left_in = np.ceil(found.groupby("ev").departure_s.shift() / step_s)
    assert not (left_in > found.arrival_s // step_s).any()
    assert found.arrival_mwh.notna().equals(left_in.isna())


def test_a_shorter_run_meets_the_same_trips(study):
    long, short = sessions_of(modelled(study, count=20)), sessions_of(modelled(study, "2025-07-09", count=20))
    long, short = long.query("arrival_s > 2 * 86400"), short.query("arrival_s > 0")
    np.testing.assert_array_equal(long.arrival_s - 2 * 86400, short.arrival_s)
    np.testing.assert_array_equal(long.trip_mwh, short.trip_mwh)
