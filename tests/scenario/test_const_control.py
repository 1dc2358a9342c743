"""A net's ConstControl series, against pandapower's own controllers and runpp."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from simgrid import InputError, load_grid, load_scenario, simulate
from tests.formats.nets import assert_runpp_voltages, feeder

pytestmark = pytest.mark.filterwarnings("ignore")
TIME = {"start": "2026-06-14T12:00", "step": "1h", "zone": "Europe/Berlin"}


def controlled(index=None):
    net = feeder()
    net.load.loc[0, "p_mw"], net.load["scaling"] = 0.0, [0.8, 1.0]
    pp.create_sgens(net, [2, 3], [0.0, 1.0], q_mvar=[0.0, 0.3])
    pp.create_storage(net, 3, 0.0, 5)
    pp.create_gen(net, 1, 1.0, 1.0)
    data = DFData(pd.DataFrame(np.random.default_rng(1).uniform(0.2, 2, (4, 4)), index, list("abcd")))
    ConstControl(net, "load", "p_mw", net.load.index, ["a", "b"], data, scale_factor=2.0)
    ConstControl(net, "load", "scaling", 1, "c", data)
    ConstControl(net, "sgen", "p_mw", [0, 1], ["d", "c"], data)
    ConstControl(net, "sgen", "q_mvar", 0, "a", data, scale_factor=-0.2)
    ConstControl(net, "storage", "p_mw", 0, "b", data, scale_factor=-1.0)
    ConstControl(net, "gen", "p_mw", 0, "d", data)
    ConstControl(net, "load", "q_mvar", 0, "a", data, in_service=False)
    return net


@pytest.mark.parametrize("saved", [False, True])
def test_the_series_give_pandapowers_voltages(tmp_path, saved):
    source = net = controlled()
    if saved:
        pp.to_json(net, source := str(tmp_path / "net.json"))
    assert_runpp_voltages(load_grid(source), net)
    scenario = load_scenario({"grid": {"source": source}, "time": TIME, "run": {"traces": ["voltages"]}})
    ours = simulate(scenario, ["none"])["none"].table("voltages")
    assert len(ours) == 4
    for step in range(4):
        for controller in net.controller.object[net.controller.in_service]:
            controller.time_step(net, step)
        pp.runpp(net, numba=False, lightsim2grid=False)
        np.testing.assert_allclose(ours.iloc[step], net.res_bus.vm_pu, atol=1e-6, rtol=0)


@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_series_with_times_bring_their_own(zone):
    net = controlled(pd.date_range("2026-06-14 12:00", periods=4, freq="30min", tz=zone))
    time = load_scenario(net, set={} if zone else {"time.zone": "Europe/Berlin"}).time
    assert (time.start.isoformat(), time.step_s, time.intervals) == ("2026-06-14T10:00:00+00:00", 1800, 4)


def test_numbered_rows_need_a_start():
    net = controlled()
    with pytest.raises(InputError, match="have no times"):
        load_scenario(net)
    keys = {"grid.profiles_start": "2026-06-14", "grid.profiles_step": "2h"}
    assert load_scenario(net, start="2026-06-14T02:00", set=keys).time.intervals == 3
    with pytest.raises(InputError, match="no value for 2026-06-14 08:00"):
        load_scenario(net, end="2026-06-15", set=keys)
    ignoring = load_scenario(net, start="2026-06-14", end="2026-06-15", set={"grid.profiles": "ignore"})
    assert ignoring.grid.loads.p_mw.tolist() == [0, 3]


def test_what_cannot_be_followed_is_named():
    net, frame = feeder(), pd.DataFrame({"a": [1.0, 2.0], "gap": [1.0, np.nan]})
    ConstControl(net, "load", "p_mw", 0, "a", DFData(frame))
    ConstControl(net, "trafo", "tap_pos", 0, "a", DFData(frame))
    ConstControl(net, "load", "p_mw", 1, "gap", DFData(frame))
    ConstControl(net, "load", "q_mvar", 0, "b", DFData(frame))
    ConstControl(net, "load", "q_mvar", 1, "a", DFData(frame.iloc[:1]))
    causes = ["trafo.tap_pos", "no value at the time step 1", "no column b", "time steps aren't those"]
    for cause, warning in zip(causes, load_grid(net).warnings, strict=True):
        assert cause in warning
