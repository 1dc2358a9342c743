"""pandapower's three-phase nets, against runpp_3ph."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from simgrid import load_grid, load_scenario, power_flow
from simgrid.formats.cache import grid_hash
from simgrid.formats.stored_grid import read_stored_grid, write_grid
from simgrid.formats.unbalancing import as_balanced, as_unbalanced

DAY = {"start": "2026-06-01", "end": "2026-06-02"}


def village(group="Dyn", sn_mva=1.0, asymmetric=True, **trafo):
    """A ring with an open switch, a weak outer grid, and every kind of device in wye and delta."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    mv, lv = pp.create_buses(net, 2, 20.0), pp.create_buses(net, 5, 0.4)
    pp.create_ext_grid(net, mv[0], 1.02, 10, s_sc_max_mva=20, rx_max=0.3, x0x_max=2.0, r0x0_max=0.2)
    zero = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 150}
    pp.create_line_from_parameters(net, *mv, 4, 0.3, 0.12, 250, 0.3, **zero)
    shift_degree = 0 if group == "YNyn" else 150
    data = {
        "vk0_percent": 3.5,
        "vkr0_percent": 1.0,
        "mag0_percent": 300,
        "mag0_rx": 0.2,
        "si0_hv_partial": 0.7,
    }
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5}
    pp.create_transformer_from_parameters(
        net, mv[1], lv[0], 0.4, 20.5, 0.41, 1.2, 4, 0.6, 0.3, shift_degree, vector_group=group,
        tap_changer_type="Ratio", **(data | taps | {"tap_pos": 1} | trafo),
    )  # fmt: skip
    for k in range(5):
        line = pp.create_line_from_parameters(
            net, lv[k], lv[(k + 1) % 5], 0.1, 0.2, 0.08, 260, 0.27, parallel=1 + (k == 0), **zero
        )
    pp.create_switch(net, lv[0], line, "l", closed=False)
    pp.create_shunt(net, lv[2], -0.01)
    pp.create_load(net, lv[1], 0.02, 0.005)
    pp.create_load(net, lv[4], 0.015, 0.004, type="delta")
    pp.create_sgen(net, lv[3], 0.01, type="wye")
    if asymmetric:
        pp.create_asymmetric_load(net, lv[2], 0.02, 0.005, 0.001, 0.004, 0, 0.002, scaling=0.9)
        pp.create_asymmetric_load(net, lv[3], 0.004, 0.012, 0, 0.001, 0.003, 0, type="delta")
        pp.create_asymmetric_load(net, mv[1], 0.2, 0.05, 0.1)
        pp.create_asymmetric_load(net, lv[1], 0.5, in_service=False)
        pp.create_asymmetric_sgen(net, lv[4], 0, 0.011, 0, name="PV")
        pp.create_asymmetric_sgen(net, lv[1], 0.002, 0, 0.006, type="delta")
    return net


def assert_matches(grid, net):
    flow = power_flow(grid)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=100)
    for phase, letter in enumerate("abc", start=1):
        ours, theirs = flow.buses[flow.buses.phase == phase], net.res_bus_3ph
        v_pu = theirs[f"vm_{letter}_pu"] * np.exp(1j * np.radians(theirs[f"va_{letter}_degree"]))
        assert abs(ours.vm_pu * np.exp(1j * np.radians(ours.va_degree)) - v_pu).max() < 2e-6
    assert abs(ours.unbalance_percent - theirs.unbalance_percent).max() < 1e-3
    lines = flow.branches.loc[[f"line {k}" for k in net.line.index]]
    assert np.allclose(lines.loading_percent, net.res_line_3ph.loading_percent, atol=0.01)
    return flow


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"group": "YNyn", "sn_mva": 10, "tap_side": "lv"},
        {"group": "Yzn"},
        {"group": "Yzn", "sn_mva": 2, "parallel": 2},
        {"xn_ohm": 0.01, "vk0_percent": 0, "vkr0_percent": 0},
    ],
)
def test_voltages_are_those_of_runpp_3ph(keys):
    net = village(**keys)
    flow = assert_matches(load_grid(net), net)
    assert flow.buses.unbalance_percent.max() > 0.5
    grid = load_grid(net)
    shunt_free_mw = grid.loads.p_mw.sum() - grid.renewables.p_mw.sum() + flow.loss_mw
    assert flow.import_mw == pytest.approx(shunt_free_mw, abs=1e-7)


def test_a_moved_tap_gives_what_the_net_gives_with_it():
    assert_matches(load_grid(village()).with_taps(np.array([-2])), village(tap_pos=-2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tap_dependency_table")
@pytest.mark.parametrize("case", ["on_peak_566", "off_peak_1440"])
def test_the_european_feeder(case):
    net = pandapower.networks.ieee_european_lv_asymmetric(case)
    grid = load_grid(net)
    net.sn_mva = 0.1  # runpp_3ph stops at a mismatch of 3e-8 pu, which on the net's own 100 MVA is 3 W a bus
    assert_matches(grid, net)


def test_asymmetric_elements_become_a_device_for_each_phase(tmp_path):
    grid = load_grid(village())
    assert grid.renewables.name.tolist()[1:] == [
        "asymmetric_sgen 0",
        "asymmetric_sgen 1 a",
        "asymmetric_sgen 1 c",
    ]
    assert grid.renewables.kind[1] == "pv"
    write_grid(grid, tmp_path / "grid.npz")
    assert grid_hash(read_stored_grid(tmp_path / "grid.npz")) == grid_hash(grid)


def test_the_balanced_view_is_that_of_runpp():
    net = village()
    flow = power_flow(as_balanced(load_grid(net)))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert abs(flow.buses.vm_pu - net.res_bus.vm_pu).max() < 1e-7


def test_a_symmetric_net_stays_balanced_until_asked():
    net = village(asymmetric=False)
    grid = load_grid(net)
    assert grid.phases is None
    assert_matches(as_unbalanced(grid), net)
    scenario = load_scenario({"grid": {"source": net, "phases": 3}, "time": DAY})
    assert not [note for note in scenario.notes if "for want of data" in note]


def test_a_net_with_a_voltage_holding_generator_stays_balanced():
    net = village()
    pp.create_gen(net, 1, 0.1, 1.02)
    grid = load_grid(net)
    assert grid.phases is None
    assert any("sum of their phases" in text and "gen 0" in text for text in grid.warnings)


def test_behind_an_unearthed_winding_voltages_are_between_phases():
    net = village("Dd", asymmetric=False)
    balanced, grid = power_flow(load_grid(net)), as_unbalanced(load_grid(net))
    assert any("No winding earths bus 2, 3" in note for note in grid.notes)
    assert abs(power_flow(grid).buses.vm_pu - balanced.buses.vm_pu).max() < 1e-6
