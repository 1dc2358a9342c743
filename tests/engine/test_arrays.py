"""The short cuts by which arrays are summed and stored, against plain numpy."""

import numpy as np
import pytest

from simgrid.engine import injections
from simgrid.engine.injections import Forecast, Injections
from simgrid.engine.recording import recorder
from simgrid.engine.span import Trace
from tests.support import scenario


@pytest.mark.parametrize("dense_per_term", [0, 1000])
@pytest.mark.parametrize("groups", [None, np.arange(10) % 3])
def test_the_net_load_is_demand_less_what_is_available(monkeypatch, dense_per_term, groups):
    monkeypatch.setattr(injections, "_DENSE_PER_TERM", dense_per_term)
    study = scenario(days=1)
    forecast, grid = Forecast(Injections(study), study.shapes.window(0, 96)), study.grid
    member = np.eye(10) if groups is None else np.eye(3)[groups]
    expected_mw = (
        forecast.load_p_mw @ member[grid.loads.node] - forecast.available_mw @ member[grid.renewables.node]
    )
    net_load_mw = forecast.net_load_mw(groups)
    assert type(net_load_mw) is np.ndarray and net_load_mw.flags.c_contiguous
    np.testing.assert_allclose(net_load_mw, expected_mw, atol=1e-12)


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 1030])
@pytest.mark.parametrize("is_picked", [False, True])
def test_a_trace_is_stored_as_it_was_given(width, is_picked):
    rng, names = np.random.default_rng(width), [str(k) for k in range(width)]
    rows, time = rng.random((7, width), np.float32), np.arange(7).astype("datetime64[us]")
    pick = rng.integers(width, size=width) if is_picked else None
    parts = [Trace(names, time[part], rows[part].T, pick) for part in (slice(3), slice(3, 7))]
    buffer = recorder._Buffer(parts[0], 9)
    for part in parts:
        buffer.add(part)
    stored = buffer.table(7).to_pandas().to_numpy()
    np.testing.assert_array_equal(stored, rows[:, pick] if is_picked else rows)
