"""The table reader: whatever way a table is saved, the same values come back, or a clear refusal."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from simgrid.errors import InputError
from simgrid.formats import text as text_files
from simgrid.formats.series import read_series_table, time_axis, values_along
from simgrid.formats.tables import TableOptions, read_table

INPUTS = Path(__file__).parents[1] / "data/inputs"
BERLIN = "Europe/Berlin"


def series(path, zone=BERLIN, label="start", **options):
    table = read_series_table(path, ["load"], TableOptions(**options))
    axis = time_axis(table, None, zone, label)
    values = values_along(table, axis, "load", zone)
    return datetime.fromtimestamp(axis.start_s, UTC), axis.step_s, values.tolist()


@pytest.fixture
def write(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


def numbers(path, **options):
    table = read_table(path, ["a"], TableOptions(**options))
    values = table.numbers("a")
    table.finish()
    return values.tolist()


def test_the_autumn_spreadsheet_is_the_clean_file():
    expected = pd.read_csv(INPUTS / "autumn_clean.csv")["load"].tolist()
    assert len(expected) == 100
    for name in ("autumn_clean.csv", "autumn_spreadsheet.csv"):
        assert series(INPUTS / name) == (datetime(2025, 10, 25, 22, tzinfo=UTC), 900, expected)


LOCAL_FORMS = ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M", "%d-%b-%Y %H:%M"]
OFFSET_FORMS = ["%Y-%m-%dT%H:%M:%S%z", "%a, %d %b %Y %H:%M:%S %z", "%Y%m%dT%H%M%S%z", "%B %d, %Y %H:%M %Z"]


def random_table(rng):
    """The text of a series across a clock change, and what it says."""
    start = rng.choice([datetime(2025, 3, 29, 20, tzinfo=UTC), datetime(2025, 10, 25, 20, tzinfo=UTC)])
    step_s, label = rng.choice([900, 1800, 3600]), rng.choice(["start", "end"])
    values = [round(rng.uniform(-5000, 5000), 2) for _ in range(40)]
    form, decimal, grouping = rng.choice(LOCAL_FORMS + OFFSET_FORMS), rng.choice(".,"), rng.choice(["", ","])
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")
    pad = rng.choice(["{}", " {} "]).format
    rows = []
    for row, value in enumerate(values):
        moment = (start + timedelta(seconds=(row + (label == "end")) * step_s)).astimezone(ZoneInfo(BERLIN))
        rows.append([pad(moment.strftime(form)), "Süd; a, b", pad(f"{value:{grouping}.2f}".translate(marks))])
    if form in OFFSET_FORMS:
        rng.shuffle(rows)
    elif rng.random() < 0.3:
        rows.reverse()
    rows.insert(rng.randrange(len(rows)), rng.choice([[], ["", "", ""], ["# a remark"]]))
    title = rng.choice([[], [["Load"], []], [["Meter", "7"], ["Exported, at last"]]])
    out = io.StringIO()
    writer = csv.writer(out, delimiter=rng.choice(",;\t|"), lineterminator=rng.choice(["\n", "\r\n", "\r"]))
    writer.writerows(
        [*title, [rng.choice(["time", "Zeit", "From"]), "note", rng.choice(["load", " LOAD "])], *rows]
    )
    return out.getvalue(), label, (start, step_s, values)


def test_write_vary_and_read_back(write):
    rng = random.Random(3)
    for _ in range(300):
        text, label, expected = random_table(rng)
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
        assert series(write(text, encoding), label=label) == expected, text


def test_damaged_tables_give_values_or_a_clean_error(tmp_path):
    rng, path, refused = random.Random(4), tmp_path / "table.csv", 0
    for _ in range(600):
        data = bytearray(random_table(rng)[0].encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([0, 1, 200])] = rng.choice(
                [rng.randbytes(2), b'"', b"\n", b";", b"9", b""]
            )
        path.write_bytes(data)
        try:
            assert not np.isinf(series(path)[2]).any()
        except InputError as error:
            assert "table.csv" in str(error)
            refused += 1
    assert 200 < refused < 600


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "indexed parquet"])
def test_excel_and_parquet(tmp_path, kind):
    frame = pd.read_csv(INPUTS / "autumn_clean.csv", parse_dates=["time"])
    frame["time"] = frame["time"].dt.tz_convert(BERLIN).dt.as_unit("us" if kind == "parquet" else "ns")
    path = tmp_path / f"table.{kind[-7:]}"
    if kind == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"about": ["a meter"]}).to_excel(book, sheet_name="Notes")
            frame.assign(time=frame["time"].dt.tz_localize(None)).to_excel(book, startrow=2, startcol=1)
    else:
        (frame if kind == "parquet" else frame.set_index("time").rename_axis(None)).to_parquet(path)
    assert series(path) == series(INPUTS / "autumn_clean.csv")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged"):
        series(path)


def test_day_or_month_first_is_asked_for(write):
    path = write("time,load\n01/02/2025 00:00,1\n01/02/2025 01:00,2\n")
    with pytest.raises(InputError, match=r"line 2: '01/02/2025 00:00'.*date_order"):
        series(path)
    assert series(path, "UTC", date_order="day_first")[0] == datetime(2025, 2, 1, tzinfo=UTC)
    assert series(path, "UTC", date_order="month_first")[0] == datetime(2025, 1, 2, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1,234;x\n0,5;y\n", [1.234, 0.5]),
        ("a;b\n1,234;0.5\n", [1234]),
        ("a;b\n1.234;0,5\n", [1234]),
        ("a,b\n1.234,x\n", [1.234]),
        ("a;b\n1 234,5;x\n−2;y\n1'000;z\n", [1234.5, -2, 1000]),
        ("a,b\n60%,x\n(2.5),y\n€3,z\n1.5E-3,w\n", [0.6, -2.5, 3, 0.0015]),
        ("sep=;\na;b\n[kW];-\n1;2\nTotal;3\n", [1]),
    ],
)
def test_numbers(write, text, expected):
    assert numbers(write(text)) == expected


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_the_decimal_mark_is_asked_for(write, cell, point, comma):
    path = write(f"a;b\n{cell};1\n")
    with pytest.raises(InputError, match=r"line 2: .*decimal = "):
        numbers(path)
    assert (numbers(path, decimal="."), numbers(path, decimal=",")) == ([point], [comma])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n0,5,3\n", "line 3: it has more cells"),
        ("a,b\n1,2\n\n3 kW,4\n", "line 4: a is '3 kW', which is not a number"),
        ("a,b\n,2\n", "line 2: a has no value"),
        ("a,b\ninf,2\n", "not finite"),
        ("a,A,a\n1,2,3\n", "2 columns are named 'a'"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2: is a quotation mark left open"),
        ("aa,b\n1,2\n", "no column 'a'.*Did you mean 'aa'"),
        ("\n\n", "empty"),
        ("2026-01-14,1\n2026-01-15,2\n", "needs a header row"),
    ],
)
def test_faults_are_named(write, text, message):
    with pytest.raises(InputError, match=message):
        numbers(write(text))


@pytest.mark.parametrize(
    "text",
    [
        "Datum;Uhrzeit;load\n14.01.2026;23:00;1\n14.01.2026;24:00;2\n",
        "time,load\n1768428000,1\n1768431600,2\n",
        "time,load\n46036.958333333,1\n46037,2\n",
        "Time (UTC-05:00),load\n2026-01-14 17:00,1\n2026-01-14 18:00,2\n",
        "MTU,load\n14.01.2026 23:00 - 15.01.2026 00:00,1\n15.01.2026 00:00 - 15.01.2026 01:00,2\n",
        "utc_timestamp,load\n2026-01-14 22:00,1\n2026-01-14 23:00,2\n",
        ",load\n2026-01-14 23:00,1\n2026-01-15,2\n2026-01-15,2\n",
    ],
)
def test_other_ways_to_write_times(write, text):
    assert series(write(text)) == (datetime(2026, 1, 14, 22, tzinfo=UTC), 3600, [1, 2])


@pytest.mark.parametrize("top", ["", "Date:;2026-02-01\nMeter 7;\n\n", "Meter;7\n"])
@pytest.mark.parametrize("header", [";value\n", "From;value\n;kW\n", "From;value\n# checked\n"])
def test_a_header_without_any_known_name(write, top, header):
    table = read_series_table(write(f"{top}{header}2026-01-14 23:00;1\n2026-01-15;2\n"), [], TableOptions())
    assert values_along(table, time_axis(table, None, "UTC", "start"), "value", "UTC").tolist() == [1, 2]


def test_a_file_that_begins_in_the_repeated_hour(write):
    path = write("time,load\n2025-10-26 02:30,1\n2025-10-26 03:00,2\n2025-10-26 03:30,3\n")
    assert series(path) == (datetime(2025, 10, 26, 1, 30, tzinfo=UTC), 1800, [1, 2, 3])


def test_ends_written_on_the_old_clock(write):
    path = write(
        "time,load\n2025-03-30 01:00,1\n2025-03-30 02:00,2\n2025-03-30 04:00,3\n2025-03-30 05:00,4\n"
    )
    assert series(path, label="end") == (datetime(2025, 3, 29, 23, tzinfo=UTC), 3600, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["03-30 01:00", "03-30 02:00"], "line 3: this time doesn't exist in Europe/Berlin.*zone"),
        (["01-01 00:00", "01-01 01:00", "01-01 01:00"], "line 4: .*comes twice"),
        (["01-01 00:00", "01-01 01:00", "01-01 02:00", "01-01 02:10"], "line 5: .*off the file's step"),
        (["10-26 02:00", "10-26 03:00", "10-26 02:00", "10-26 00:00", "10-26 01:00"], "which is which"),
        (["02-28 00:00", "02-29 00:00"], "line 3: time is '2025-02-29 00:00'"),
    ],
)
def test_faulty_times_are_named(write, times, message):
    with pytest.raises(InputError, match=message):
        series(write("time,load\n" + "".join(f"2025-{time},{row}\n" for row, time in enumerate(times))))


def test_another_code_page_gets_a_warning_and_can_be_named(write):
    path = write("a,b\nŁódź,1\n", "cp1250")
    assert "Windows-1252" in read_table(path, ["a"]).warnings[0]
    assert read_table(path, ["a"], TableOptions(encoding="cp1250")).texts("a").tolist() == ["Łódź"]


def test_text_is_tidied_and_survives_a_stray_byte(tmp_path):
    (tmp_path / "t.csv").write_bytes("a,p_kw\nSu\u0308d\u00a0 1,２ kW\n".encode() + b"S\xfcd 1,3\n")
    table = read_table(tmp_path / "t.csv", ["a"])
    assert (table.texts("a").tolist(), table.numbers("p_kw").tolist()) == (["Süd 1", "Süd 1"], [2, 3])


def test_a_file_beyond_the_limit_is_refused(write):
    with pytest.raises(InputError, match="the limit is 3"):
        text_files.read_bytes(write("a\n1\n"), limit=3)
