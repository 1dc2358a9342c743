"""Tables from pandas objects, row filters, and times that are spread over several columns."""

import numpy as np
import pandas as pd
import pytest

from simgrid.errors import InputError
from simgrid.formats.tables import frame_hash, table_from_frame
from simgrid.formats.tables.times import parse_stamps

QUARTER_TO_SIX = pd.Timestamp("2026-01-31 17:45").timestamp()


def test_a_series_keeps_both_passes_of_the_repeated_hour():
    index = pd.date_range("2025-10-26", periods=5, freq="h", tz="Europe/Berlin")
    table = table_from_frame(pd.Series([1, None, 3, 4, 5], index, dtype="Float64"), "data")
    (stamps,) = table.stamps(("time", table.texts("time")))
    assert (stamps.clock_s - stamps.offset_s).tolist() == [moment.timestamp() for moment in index]
    np.testing.assert_array_equal(table.numbers("value", gaps=True), [1, np.nan, 3, 4, 5])


def test_the_hash_follows_values_names_and_times():
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": ["x", None]}, pd.date_range("2026-01-01", periods=2))
    others = [frame.assign(a=[1.0, 3.0]), frame.rename(columns={"a": "c"}), frame.shift(freq="1h")]
    assert frame_hash(frame) == frame_hash(frame.copy())
    assert len({frame_hash(one) for one in [frame, *others]}) == 4


@pytest.mark.parametrize(
    "row",
    [
        ["31.01.2026", "17:45"],
        ["2026-01-31T00:00:00", "17:45:00"],
        ["2026-01-31", "17:45-18:00"],
        [2026, 1, 31, 17, 45],
        ["31/01/2026", 17, 45],
        ["Jan 31, 2026", "5:45 PM"],
    ],
)
def test_several_columns_make_one_time(row):
    table = table_from_frame(pd.DataFrame([row]), "data")
    (stamps,) = table.stamps(("time", table.joined(table.header)))
    assert stamps.clock_s.tolist() == [QUARTER_TO_SIX]
    assert np.isnan(stamps.offset_s).all()


@pytest.mark.parametrize(
    ("text", "offset_h"),
    [
        ("Sat Jan 31 2026 17:45:00 GMT+0200 (CEST)", 2),
        ("31/01/2026 17:45:00 (CET) - 31/01/2026 18:00:00", 1),
        ("2026-01-31 17:45 to 2026-01-31 18:00", np.nan),
        ("20260131:1745", np.nan),
        ("2026013117:45", np.nan),
    ],
)
def test_times_as_portals_write_them(text, offset_h):
    np.testing.assert_array_equal(parse_stamps([text], True), [[QUARTER_TO_SIX], [offset_h * 3600]])


def test_rows_are_picked_by_their_text():
    frame = pd.DataFrame({"Register": ["Draw day", "Feed", "Draw night"], "kwh": [1, 2, 3]})
    table = table_from_frame(frame, "data")
    assert table.where({"register": ["draw*"]}).numbers("#2").tolist() == [1, 3]
    with pytest.raises(InputError, match="The column has Draw day, Draw night, Feed"):
        table.where({"Register": ["draw"]})
