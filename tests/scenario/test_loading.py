"""From a scenario file to a Scenario, and what is said when that fails."""

import json
import pickle
import random
import subprocess
import sys
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from simgrid.errors import InputError
from simgrid.formats import load_grid
from simgrid.scenario import copy_scenario, load_scenario, parse_setting, shipped_scenarios
from simgrid.scenario.schema.document import validate

DATA = Path(__file__).parents[1] / "data"
EV_CASE = DATA / "reference/ev-case33"
SIMBENCH = "simbench:1-LV-rural1--2-sw"


def everything(scenario, series):
    return series.values(scenario.shapes.window(0, scenario.time.intervals))


def test_the_ev_reference():
    scenario, table = load_scenario(EV_CASE / "scenario.toml"), pd.read_csv(EV_CASE / "profiles.csv")
    assert (scenario.name, scenario.time.start) == ("ev-case33", datetime(2026, 1, 14, 12, tzinfo=UTC))
    np.testing.assert_allclose(everything(scenario, scenario.load_p_mw).sum(axis=1), 3.715 * table["load"])
    np.testing.assert_allclose(everything(scenario, scenario.load_q_mvar).sum(axis=1), 2.3)
    for price in scenario.prices[:2]:
        np.testing.assert_array_equal(everything(scenario, price)[:, 0], table["price_per_mwh"])
    requested_kwh = pd.read_csv(EV_CASE / "sessions.csv")["energy_kwh"].sum()
    assert scenario.fleet.arriving(0, 96).target_mwh.sum() * 1e3 == pytest.approx(requested_kwh)
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("name", "batteries", "hours"), [("ieee118", 50, 96), ("ieee30", 5, 24), ("rts24", 10, 24)]
)
def test_the_storage_references(name, batteries, hours):
    scenario = load_scenario(DATA / f"reference/storage-{name}/scenario.toml")
    assert (scenario.time.intervals, scenario.time.step_s, scenario.warnings) == (hours, 3600, ())
    assert scenario.batteries.node.tolist() == list(range(batteries))
    assert set(scenario.batteries.discharge_efficiency) == {0.97}


def test_a_grid_with_profiles_is_a_scenario():
    grid, scenario = load_grid(SIMBENCH), load_scenario(SIMBENCH, start="2016-06-01", end="2016-06-02")
    first = 152 * 96 - 4  # the clocks have gone forward
    expected = grid.profiles.shapes[first : first + 96, grid.profiles.load_q] * grid.loads.q_mvar
    np.testing.assert_array_equal(everything(scenario, scenario.load_q_mvar), expected)
    assert load_scenario(grid).time.intervals == 35_136
    with pytest.raises(InputError, match="no value for 2017-01-01 00:00"):
        load_scenario(grid, end="2017-01-02")


@pytest.mark.parametrize(
    ("mode", "replayed", "batteries"), [("replay", 5, 0), ("dispatch", 0, 5), ("ignore", 0, 0)]
)
def test_the_grids_own_storage(mode, replayed, batteries):
    scenario = load_scenario(SIMBENCH, end="2016-01-02", set={"grid.storage": mode})
    assert (len(scenario.grid.storage), len(scenario.storage_p_mw.shape)) == (replayed, replayed)
    assert (scenario.batteries.max_charge_mw > 0).sum() == batteries


def test_loads_are_overridden_added_and_scaled(study):
    scenario = study("""
        [loads]
        p_profile = 0.5
        scale = 2
        [[loads.override]]
        buses = [2]
        p_profile = 3
        scale = 10
        [[loads.add]]
        buses = [2, 33]
        p_mw = 0.4
        power_factor = 0.8
    """)
    p_mw, q_mvar = (everything(scenario, series)[0] for series in (scenario.load_p_mw, scenario.load_q_mvar))
    np.testing.assert_allclose(p_mw[[0, 1, -2, -1]], [0.1 * 60, 0.09, 0.4 * 60, 0.4])
    np.testing.assert_allclose(q_mvar[[0, 1, -2, -1]], [0.06 * 60, 0.04, 0.3 * 60, 0.3])
    assert scenario.grid.loads.name[-2:].tolist() == ["load at 2", "load at 33"]


def test_pv_scale_changes_rating_and_output_of_pv_alone():
    one, two = (
        load_scenario("rural-feeder", end="2025-01-03", set={"renewables.pv_scale": s}) for s in (1, 2)
    )
    factor = np.where(one.grid.renewables.kind == "pv", 2, 1)
    assert set(factor) == {1, 2}
    np.testing.assert_allclose(
        everything(two, two.renewable_p_mw), everything(one, one.renewable_p_mw) * factor
    )
    np.testing.assert_allclose(two.grid.renewables.rated_mva, one.grid.renewables.rated_mva * factor)


def test_periods_cover_the_intervals_they_touch(study):
    scenario = study("""
        [[storage]]
        buses = [5, 5]
        capacity_mwh = 2
        max_charge_mw = 1
        self_discharge_per_day = 0.1
        min_soc = 0.25
        unavailable = [{ start = 2026-01-14T13:10:00, end = 2026-01-14T14:20:00, what = ["discharge"] }]
        [[outages]]
        branches = [3, "branch 7"]
        end = 2026-01-14T14:00:00+01:00
        [[outages]]
        generators = 1
        start = 2027-01-01
        [[generators.override]]
        names = "gen *"
        ramp_mw_per_h = 2
    """)
    (barred,), (outage,), batteries = scenario.restrictions, scenario.outages, scenario.batteries
    assert (barred.first, barred.last, *barred[3:]) == (4, 10, False, True, False)
    assert (outage.first, outage.last, outage.branches.tolist()) == (0, 4, [2, 6])
    assert batteries.name.tolist() == ["battery at 5", "battery at 5 (2)"]
    assert (batteries.initial_mwh[0], (1 - batteries.self_discharge_per_h[0]) ** 24) == pytest.approx(
        (0.5, 0.9)
    )
    assert scenario.ramp_mw_per_h.tolist() == [2]
    assert "outages.1 lies outside the run." in scenario.notes


def test_all_problems_are_reported_together(study, tmp_path):
    expected = [
        "loads.p_profil: unknown key. Did you mean 'p_profile'?",
        "loads.q_profile: there is no profile 'dayly' in [profiles]. Did you mean 'daily'?",
        "profiles.daily: " + str(tmp_path / "missing.csv") + ": there is no such file.",
        "profiles.sun.tilt: unknown key.",
        "storage.0.capacity_mwh is -1: it should be greater than or equal to 0.",
        "storage.1.buses: the grid has no bus '99'.",
        "outages.0.branches: nothing is named 'branch 77'.",
        "forecast.method is 'persistance': it should be 'perfect', 'persistence' or 'error'. Did you mean",
        "prices.seed: unknown key. It belongs in the top",
    ]
    with pytest.raises(InputError) as caught:
        study("""
            [profiles]
            daily = { file = "missing.csv" }
            sun = { model = "pv", tilt = 3 }
            [loads]
            p_profil = "daily"
            q_profile = "dayly"
            [[storage]]
            buses = [1]
            capacity_mwh = -1
            max_charge_mw = 1
            [[storage]]
            buses = [99]
            capacity_mwh = 1
            max_charge_mw = 1
            [[outages]]
            branches = [77]
            [forecast]
            method = "persistance"
            [prices]
            seed = 1
        """)
    assert len(caught.value.problems) == len(expected)
    for part in expected:
        assert f"study.toml: {part}" in str(caught.value)


def test_the_controllers_problems_join_the_others():
    def check(names, options, folder):
        return [f"{names} {options} {folder.name}"]

    with pytest.raises(InputError) as caught:
        load_scenario(EV_CASE, set={"controllers.a.b": [1], "seed": -1}, check_controllers=check)
    assert caught.value.problems[1:] == ("['none'] {'a': {'b': [1]}} ev-case33",)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"format": 2}, "format 2, and this simgrid reads up to 1"),
        ({"name": "../out"}, "name is '../out'"),
        ({"time.zone": "Europe/Berlim"}, "Did you mean 'Europe/Berlin'"),
        ({"time.step": 15}, "time.step is 15"),
        ({"time.step": "7min"}, "not a whole number of steps"),
        ({"time.end": "2026-01-14"}, "not after the start"),
        ({"time.end": "2199-01-01", "time.step": "1s"}, "the limit is 20,000,000"),
        ({"time.start": "2025-03-30T02:30", "time.zone": "Europe/Berlin"}, "doesn't exist"),
        ({"grid.vm_min_pu": 1.2}, "vm_min_pu is above vm_max_pu"),
        ({"loads.scale": True}, "should be a number"),
        ({"loads.scale": float("nan")}, "finite"),
        ({"run.traces": ["voltage"]}, "Did you mean 'voltages'"),
        ({"storage.3.capacity_mwh": 1}, "number of an entry"),
        ({"loads.add": [{"buses": 3}]}, "needs `p_mw`"),
        ({"profiles.a.model": "houshold"}, "Did you mean 'household'"),
    ],
)
def test_faults_are_named(study, settings, message):
    with pytest.raises(InputError, match=message):
        study(settings=settings)


def test_any_value_at_any_key_is_taken_or_refused_cleanly(tmp_path):
    def places(holder):
        for key in range(len(holder)) if isinstance(holder, list) else list(holder):
            yield holder, key
            if isinstance(holder[key], dict | list):
                yield from places(holder[key])

    rng, refused = random.Random(5), 0
    texts = [copy_scenario(name, tmp_path / name).read_text() for name in shipped_scenarios()]
    for _ in range(1000):
        document = tomllib.loads(rng.choice(texts))
        for _ in range(2):
            holder, key = rng.choice(list(places(document)))
            holder[key] = rng.choice(
                [-1, 0.5, True, "x", [], [[1]], [{}], {}, {"a": 1}, {"model": []}, 1e400]
            )
        file, problems = validate(document, "f")
        assert file or problems
        refused += bool(problems)
    assert refused > 800


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loads.add": [{"buses": 18, "p_mw": 300}]}, "load at 18: .*Are kW given as MW"),
        ({"renewables.add": [{"buses": 18, "kind": "other", "rated_mw": 500}]}, "Are kW given as MW"),
        ({"storage": [{"buses": 3, "capacity_mwh": 10, "max_charge_mw": 0.005}]}, "takes 2000 h"),
        ({"prices.import_per_mwh": 0.3}, "per kWh"),
    ],
)
def test_unit_slips_get_a_warning(study, settings, message):
    assert pd.Series(study(settings=settings).warnings).str.contains(message).sum() == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a.b=2", ("a.b", 2)),
        ("a = [0.5, 0]", ("a", [0.5, 0])),
        ("a=1h", ("a", "1h")),
        ('a="x=1"', ("a", "x=1")),
    ],
)
def test_settings_are_toml_or_text(text, expected):
    assert parse_setting(text) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding(tmp_path, encoding):
    path = copy_scenario(EV_CASE, tmp_path / "ev-case33")
    path.write_bytes(f"# Süd\n{path.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert load_scenario(path).settings == load_scenario(EV_CASE).settings


def test_every_input_shows_in_settings_or_hashes(tmp_path):
    path = copy_scenario("storage-mpc", tmp_path)

    def fingerprint(**options):
        scenario = load_scenario(path, end="2025-01-02", **options)
        return json.dumps([scenario.settings, scenario.input_hashes])

    seen = [fingerprint(), fingerprint(seed=9), fingerprint(set={"storage.0.capacity_mwh": 1})]
    assert fingerprint() == seen[0]
    for name, old, new in [("tariff.csv", "180", "181"), ("grid/lines.csv", "0.206", "0.207")]:
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new, 1))
        seen.append(fingerprint())
    assert len(set(seen)) == 5


@pytest.mark.parametrize("name", shipped_scenarios())
def test_shipped_scenarios_are_a_year_and_travel_without_their_files(tmp_path, name):
    scenario = load_scenario(copy_scenario(name, tmp_path / "copy"), set={"forecast.method": "error"})
    (tmp_path / "copy").rename(tmp_path / "gone")
    sent = pickle.loads(pickle.dumps(scenario))
    assert (sent.time.intervals, sent.warnings) == (35_040, ())
    np.testing.assert_array_equal(
        sent.forecaster.predict(20_000, 96), scenario.forecaster.predict(20_000, 96)
    )


def test_a_copy_gathers_outside_files_and_never_overwrites(tmp_path):
    text = (
        (EV_CASE / "scenario.toml")
        .read_text()
        .replace('"profiles.csv', f'"{EV_CASE.as_posix()}/profiles.csv')
    )
    (tmp_path / "a").mkdir()
    (tmp_path / "a/s.toml").write_text(text.replace('"sessions.csv', '"../sessions.csv'))
    (tmp_path / "sessions.csv").write_bytes((EV_CASE / "sessions.csv").read_bytes())
    path = copy_scenario(tmp_path / "a/s.toml", tmp_path / "b/c")
    assert set(load_scenario(path).input_hashes) == {
        "matpower:case33bw",
        "inputs/profiles.csv",
        "inputs/sessions.csv",
    }
    assert "# energy_kwh goes into the battery" in path.read_text()
    with pytest.raises(InputError, match="nothing is overwritten"):
        copy_scenario("rural-feeder", tmp_path / "b/c")
    assert not (tmp_path / "b/c/grid").exists()


def test_a_copy_from_a_grid(tmp_path):
    copied, direct = load_scenario(copy_scenario(SIMBENCH, tmp_path / "a")), load_scenario(SIMBENCH)
    assert copied.time == direct.time
    np.testing.assert_array_equal(everything(copied, copied.load_p_mw), everything(direct, direct.load_p_mw))
    path = copy_scenario(DATA / "inputs/awkward_case.m", tmp_path / "b")
    assert list(load_scenario(path, end="2026-01-02").input_hashes) == ["inputs/awkward_case.m"]


def test_slow_libraries_are_imported_only_when_used():
    code = f"import sys, simgrid.scenario as s; s.load_scenario({str(EV_CASE)!r}); print(*sys.modules)"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"pvlib", "demandlib", "pandapower", "openpyxl"} & set(ran.stdout.split())
