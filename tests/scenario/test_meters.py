"""A meter per element. Every layout must give the numbers that were written, read whole or in pieces."""

import pickle

import numpy as np
import pandas as pd
import pytest

from simgrid import load_scenario
from simgrid.errors import InputError
from simgrid.formats.meters import pieces, scratch
from simgrid.scenario import copy_scenario
from simgrid.scenario.meters import layouts

ZONE = "Europe/Berlin"
# The clocks go back on the second day.
TIMES = pd.date_range("2025-10-25", "2025-10-27", freq="h", tz=ZONE, inclusive="left", name="time")
COUNT = 70  # more than are read at once
NAMES = [f"house {number}" for number in range(COUNT)]
KW = pd.DataFrame(np.random.default_rng(1).integers(100, 9999, (len(TIMES), COUNT)) / 1e3, TIMES, NAMES)


def on_the_clock(frame):
    return frame.set_axis(frame.index.tz_localize(None))


def long(frame=KW, value="kW"):
    return on_the_clock(frame).reset_index().melt("time", var_name="meter", value_name=value)


@pytest.fixture(params=["whole", "in pieces"])
def load(request, tmp_path, monkeypatch):
    """Load a scenario with these entries of meters, in one of the two ways of reading."""
    in_pieces = request.param == "in pieces"
    monkeypatch.setattr(layouts, "IN_PIECES_FROM_BYTES", 0 if in_pieces else 10**9)
    monkeypatch.setattr(layouts, "IN_PIECES_FROM_ROWS", 0 if in_pieces else 10**9)
    if in_pieces:  # and without the table reader to fall back on
        for module, name, value in (
            (layouts, "WHOLE_UP_TO_BYTES", 0),
            (layouts, "WHOLE_UP_TO_ROWS", 0),
            (pieces, "PIECE_BYTES", 9000),
            (pieces, "PIECE_ROWS", 500),
            (scratch, "IN_MEMORY_BYTES", 5000),
        ):
            monkeypatch.setattr(module, name, value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid").mkdir()
    for name, text in {
        "buses": "bus,vn_kv\na,20\nb,20",
        "external_grids": "bus\na",
        "lines": "from_bus,to_bus,length_km,r_ohm_per_km,x_ohm_per_km,max_i_a\na,b,1,0.2,0.1,300",
        "loads": "name,bus,p_kw,q_kvar\n" + "".join(f"{name},b,4,1\n" for name in NAMES),
        "renewables": "name,bus,kind,rated_kw\nroof,b,pv,10\nbarn,a,pv,20",
    }.items():
        (tmp_path / "grid" / f"{name}.csv").write_text(text)

    def loaded(*entries, section="loads", **settings):
        time = {"start": "2025-10-25", "end": "2025-10-27", "step": "1h", "zone": ZONE}
        return load_scenario(
            {"grid": {"source": "grid"}, "time": time, section: {"measured": entries}, "prices": {}},
            set={"renewables.profile": 0.5} | {key.replace("__", "."): v for key, v in settings.items()},
        )

    return loaded


def kw(scenario, series="load_p_mw"):
    return getattr(scenario, series).values(scenario.shapes.window(0, scenario.time.intervals)) * 1e3


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def wide_csv(path):
    on_the_clock(KW).iloc[:, ::-1].to_csv(path)


def wide_german(path):
    frame = on_the_clock(KW).add_suffix(" [kW]")
    frame.insert(0, "Uhrzeit", frame.index.strftime("%H:%M"))
    text = frame.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", index_label="Datum")
    path.write_bytes(f"Zähler der Straße\n\n{text}Summe;;1,5\n".replace("\n", "\r\n").encode("utf-8-sig"))


def long_csv(path):
    long().to_csv(path, index=False)


def long_by_time(path):
    by_time = on_the_clock(KW).stack().rename_axis(["time", "meter"]).rename("kW")
    by_time.to_csv(path)


def long_shuffled(path):
    frame = KW.reset_index().melt("time", var_name="meter", value_name="kW").sample(frac=1, random_state=0)
    frame.astype({"meter": "category"}).to_parquet(path, index=False)


def folder(path):
    path.mkdir()
    for name in NAMES:
        on_the_clock(KW)[name].rename("power_kw").to_csv(path / f"{name.replace(' ', '_').upper()}.csv")


@pytest.mark.parametrize(
    ("write", "keys"),
    [
        (wide_csv, {"unit": "kW"}),
        (wide_german, {}),
        (KW.to_parquet, {"unit": "kW"}),
        (long_csv, {"id_column": "meter"}),
        (long_by_time, {"id_column": "meter", "column": "kW", "unit": "kW"}),
        (long_shuffled, {"id_column": "meter"}),
        (folder, {}),
    ],
)
def test_every_layout_gives_what_was_written(load, tmp_path, write, keys):
    write(tmp_path / "meters")
    scenario = load({"file": "meters"} | keys)
    same(kw(scenario), KW)
    same(kw(scenario, "load_q_mvar"), KW / 4)
    assert not scenario.warnings
    assert f"70 of 70 loads, in kW at 60 min; {KW.sum().sum() / 1e3:.6g} MWh" in " ".join(scenario.notes)
    same(kw(pickle.loads(pickle.dumps(scenario))), KW)


def test_dataframes_and_their_hashes(load):
    indexed = KW.stack().rename_axis(["time", "meter"]).to_frame("kW")
    for frame, keys in ((KW, {}), (long(), {"id_column": "meter"}), (indexed, {"id_column": "meter"})):
        changed = frame.copy()
        changed.iloc[-1, -1] += 1e-9
        first, again, other = (load({"data": d, "unit": "kW"} | keys) for d in (frame, frame.copy(), changed))
        same(kw(first), KW)
        assert first.input_hashes == again.input_hashes != other.input_hashes


def test_a_change_in_any_file_changes_the_hash(load, tmp_path):
    for write, keys, file in ((long_csv, {"id_column": "meter"}, "a"), (folder, {}, "b/HOUSE_33.csv")):
        write(tmp_path / file[0])
        before = load({"file": file[0]} | keys).input_hashes
        (tmp_path / file).write_text((tmp_path / file).read_text().rstrip() + "1\n")
        assert load({"file": file[0]} | keys).input_hashes[file[0]] != before[file[0]]


def test_reactive_power(load, tmp_path):
    kvar = -KW.iloc[::-1].set_axis(TIMES)
    long().assign(Q=long(kvar).kW).to_csv("long.csv", index=False)
    KW.add_prefix("P_").join(kvar.add_prefix("Q_")).to_csv("both.csv")
    KW.add_suffix(" (kW)").join(kvar.add_suffix(" (Mvar)") / 1e3).to_csv("units.csv")
    for entries in (
        [{"file": "long.csv", "id_column": "meter", "q_column": "Q", "unit": "kW"}],
        [{"file": "both.csv", "pattern": "P_*", "q_pattern": "Q_*", "unit": "kW"}],
        [{"file": "units.csv"}],
        [{"data": kvar, "unit": "kvar"}, {"data": KW, "unit": "kW"}],
    ):
        scenario = load(*entries, loads__scale=2)
        same(kw(scenario), 2 * KW)
        same(kw(scenario, "load_q_mvar"), 2 * kvar)
        assert not scenario.warnings


def test_each_meter_of_a_long_table_has_its_own_gaps_and_step(load):
    rng = np.random.default_rng(2)
    frame, expected = long(), KW.copy()
    gaps = rng.random(KW.shape) < 0.03
    gaps[26] = False  # without the first 2:00, nothing would tell that the other is the second
    gaps[:, 5] = False
    expected[gaps] = 0.0
    frame = frame[~gaps.T.ravel() & (frame.meter != "house 40")]
    days = pd.DataFrame(
        {"time": pd.to_datetime(["2025-10-25", "2025-10-26"]), "meter": "house 40", "kW": [1, 2]}
    )
    expected["house 40"] = np.repeat([1.0, 2.0], [24, 25])
    pd.concat([frame, days]).to_csv("long.csv", index=False)
    entry = {"file": "long.csv", "id_column": "meter"}
    with pytest.raises(InputError, match=r"meter 'house \d' has no value for 2025-10-2.*`fill`"):
        load(entry)
    scenario = load(entry | {"fill": "zero"})
    same(kw(scenario), expected)
    assert len(scenario.warnings) == 5
    assert "more remarks on other meters" in scenario.warnings[-1]


def test_registers_picked_from_among_others_and_resampled(load):
    edges = TIMES.append(TIMES[-1:] + pd.Timedelta("1h"))
    register = pd.DataFrame(np.vstack([np.zeros(COUNT), KW.cumsum()]) + 500, edges, NAMES)
    draw = long(register, "reading").assign(kind="draw", unit="kWh")
    pd.concat([draw.assign(kind="blind", unit="kvarh", reading=7), draw]).to_csv("m.csv", index=False)
    entry = {"file": "m.csv", "id_column": "meter", "where": {"kind": "draw"}, "cumulative": True}
    np.testing.assert_allclose(
        kw(load(entry, time__step="30min")), KW.to_numpy().repeat(2, axis=0), rtol=1e-9
    )


def test_a_mapping_adds_and_divides_meters(load, tmp_path):
    KW.iloc[:, :4].set_axis(["0017", "18", "feeder", "spare"], axis=1).to_csv("m.csv")
    rows = (
        "meter,load,share\n17,house 3,\n18,house 3,\nfeeder,house 1,0.25\nfeeder,house 2,0.75\nlost,house 9,"
    )
    (tmp_path / "map.csv").write_text(rows)
    scenario = load({"file": "m.csv", "unit": "kW", "mapping": "map.csv"})
    a, b, feeder = KW.to_numpy().T[:3]
    same(kw(scenario)[:, :4].T, [np.full(len(a), 4), feeder / 4, feeder * 0.75, a + b])
    assert [warning.partition(": ")[2][:60] for warning in scenario.warnings] == [
        "Meters that match no load are left out (1): spare.",
        "The mapping's meters are absent (1): lost.",
        "Loads without a meter (67): house 0, house 4, house 5, house",
    ]
    by_dict = load({"file": "m.csv", "unit": "kW", "mapping": {"spare": "house 0"}}, loads__p_profile=0.5)
    same(kw(by_dict)[:, :2].T, [KW.iloc[:, 3], np.full(len(a), 2)])
    assert any("Loads without a meter (69)" in note for note in by_dict.notes)


def test_plants_and_later_entries(load):
    output = KW.iloc[:, :2].set_axis(["roof", "barn"], axis=1)
    by_bus = pd.DataFrame({"meter": ["m1"], "bus": ["a"]})
    later = {"data": (output.roof / 10).rename("m1"), "unit": "pu", "mapping": by_bus}
    scenario = load({"data": output, "unit": "kW"}, later, section="renewables")
    same(kw(scenario, "renewable_p_mw").T, [output.roof, output.roof * 2])
    turned = load({"data": -output, "unit": "kW"}, section="renewables")
    assert "roof, barn is mostly negative" in turned.warnings[0]


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda t: t.replace("house", "Haus"), {}, r"no meter belongs to a load.*Haus 0.*house 0.*`mapping`"),
        (lambda t: t.replace("house 1,", "House_0,"), {}, r"'house 0' and 'House_0' both fit house 0"),
        (lambda t: t + "2025-10-25 05:00:00,house 69,99\n", {}, r"05:00\+02:00 comes twice"),
        (lambda t: t + "2025-10-27 05:00:00,house 69,oops\n", {}, r"line 3432: kW is 'oops'"),
        (
            lambda t: t.replace("2025-10-25 09:00:00,house 69", "soon,house 69"),
            {},
            r"'soon', which is not a date",
        ),
        (lambda t: t + "2025-10-27 05:00:00,,1\n", {}, r"meter is empty|rows have no meter"),
        (lambda t: t, {"id_column": "metre"}, r"no column 'metre'.*Did you mean 'meter'"),
        (lambda t: t, {"mapping": {"house 1": "huose 1"}}, r"no load is named 'huose 1'. Did you mean"),
        (lambda t: t, {"where": {"meter": "x"}}, r"`where` asks"),
    ],
)
def test_faults_are_named(load, tmp_path, change, keys, message):
    (tmp_path / "m.csv").write_text(change(long().to_csv(index=False)))
    with pytest.raises(InputError, match=rf"loads\.measured\.0: .*({message})"):
        load({"file": "m.csv", "id_column": "meter"} | keys)


def test_a_missing_or_contradicted_unit_is_a_warning(load):
    relative = load({"data": KW})
    same(kw(relative), 4 * KW)
    assert "states no unit" in relative.warnings[0]
    assert 'states kWh, but unit = "W"' in load({"data": KW.add_suffix("_kwh"), "unit": "W"}).warnings[0]


def test_a_row_per_meter_and_day(load):
    days = [
        (name, day, *KW[name][: 24 * 2].iloc[k * 24 : k * 24 + 24])
        for name in NAMES
        for k, day in enumerate(["2025-01-01", "2025-01-02"])
    ]
    pd.DataFrame(days, columns=["meter", "date", *(f"{h:02}:00" for h in range(24))]).to_csv(
        "m.csv", index=False
    )
    scenario = load(
        {"file": "m.csv", "id_column": "meter", "unit": "kWh"},
        time__start="2025-01-01",
        time__end="2025-01-03",
    )
    same(kw(scenario), KW[:48])


def test_a_copy_takes_the_folder_and_the_mapping_along(load, tmp_path):
    (tmp_path / "meters").mkdir()
    KW["house 0"].to_csv("meters/m1.csv")
    (tmp_path / "map.csv").write_text("meter,element\nm1,house 1")
    settings = load({"file": str(tmp_path / "meters"), "mapping": "map.csv", "unit": "kW"}).settings
    same(kw(load_scenario(copy_scenario(settings, "copy")))[:, 1], KW["house 0"])
    assert (tmp_path / "copy/inputs/meters/m1.csv").exists()
