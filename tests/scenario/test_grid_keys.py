"""The keys of `[grid]` that turn a file's elements into curtailable plants."""

import numpy as np
import pandapower as pp
import pytest

from simgrid import InputError, load_grid, load_scenario, power_flow, simulate
from tests.formats.nets import feeder

SIMBENCH = "simbench:1-LV-rural1--2-sw"


def uncontrolled(storage, **span):
    return simulate(load_scenario(SIMBENCH, set={"grid.storage": storage}, **span), ["none"])


def test_dispatched_simbench_storage_keeps_its_generation():
    replay, dispatch = (
        uncontrolled(mode, start="2016-06-01", end="2016-06-03").summary.loc["none"]
        for mode in ("replay", "dispatch")
    )
    assert dispatch.violating_intervals == replay.violating_intervals > 0
    assert dispatch.loss_mwh == pytest.approx(replay.loss_mwh, rel=1e-6)
    assert dispatch.available_mwh > replay.available_mwh
    plants = load_scenario(SIMBENCH, end="2016-01-02", set={"grid.storage": "dispatch"}).grid.renewables
    assert plants.kind[np.char.startswith(plants.name, "storage")].tolist() == ["pv"] * 5


@pytest.mark.slow
def test_the_year_of_simbench_storage_under_dispatch():
    replay, dispatch = (uncontrolled(mode).summary.loc["none"] for mode in ("replay", "dispatch"))
    assert dispatch.violating_intervals == replay.violating_intervals == 2549
    assert dispatch.available_mwh - replay.available_mwh == pytest.approx(125.5, abs=0.05)


def hours(source, count=1, **grid):
    time = {"start": "2026-06-14T12:00", "end": f"2026-06-14T{12 + count}:00", "step": "1h"}
    return {"grid": {"source": source, **grid}, "time": time | {"zone": "Europe/Berlin"}}


def available_mwh(document):
    return simulate(load_scenario(document), ["none"]).summary.available_mwh["none"]


@pytest.mark.parametrize(
    ("scaling", "counts", "mwh"), [(0, True, 0), (0.5, True, 1), (2, True, 4), (0, False, 2)]
)
def test_an_sgens_scaling_holds_under_a_profile(scaling, counts, mwh):
    net = feeder()
    pp.create_sgen(net, 3, 2, scaling=scaling)
    document = hours(net, plant_scaling=counts) | {"renewables": {"profile": 1.0}}
    assert available_mwh(document) == pytest.approx(mwh)
    assert any("silences" in text for text in load_scenario(document).warnings) == (mwh == 0)


def test_genfuel():
    source = "matpower:case_ACTIVSg200"
    assert any("genfuel is ignored" in text for text in load_scenario(hours(source)).warnings)
    assert not any(
        "genfuel" in text for text in load_scenario(hours(source, genfuel="dispatchable")).warnings
    )
    before, after = load_grid(source), load_scenario(hours(source, genfuel="curtailable")).grid
    wind = np.isin(before.generators.name, after.renewables.name)
    assert after.renewables.kind.tolist() == ["wind"] * 6
    np.testing.assert_allclose(power_flow(after).buses, power_flow(before).buses, atol=1e-8)
    document = hours(source, genfuel="curtailable") | {"renewables": {"wind_profile": 0.5}}
    assert available_mwh(document) == pytest.approx(before.generators.p_max_mw[wind].sum() / 2)
    with pytest.raises(InputError, match="whose outage belongs in its profile"):
        load_scenario(document | {"outages": [{"generators": [str(after.renewables.name[0])]}]})


def test_units_out_of_service_can_become_plants(tmp_path):
    (tmp_path / "case.m").write_text("""
        mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 2 10 2 0 0 1 1 0 110 1 1.1 0.9];
        mpc.gen = [1 0 0 50 -50 1 100 1 100 0; 2 5 0 5 -5 1 100 0 20 0];
        mpc.branch = [1 2 0.01 0.05 0 100 0 0 0 0 1 -360 360];
        mpc.gen_name = {'coal 1' 'STEAM' 'Coal'; 'roof 7' 'RTPV' 'Solar'};""")
    source = str(tmp_path / "case.m")
    assert any(
        "has no effect" in text for text in load_scenario(hours(source, genfuel="curtailable")).warnings
    )
    plants = load_scenario(hours(source, genfuel="all_curtailable")).grid.renewables
    assert (plants.label[0], plants.kind[0], plants.p_mw[0], plants.rated_mw[0]) == ("roof 7", "pv", 0, 20)
