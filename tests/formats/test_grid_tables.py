"""simgrid's own grid tables, against the same grid built in pandapower."""

import random

import numpy as np
import pandapower as pp
import pytest

from simgrid.errors import InputError
from simgrid.formats import load_grid
from simgrid.formats.cache import grid_hash
from simgrid.grid.model import Cost
from simgrid.powerflow import power_flow

TABLES = {
    "buses": "bus,vn_kv,capacitor_kvar\nmv,20,\nstation,0.4,\nmill,0.4,10\nend,0.4,\n",
    "external_grids": "bus,vm_pu,cost_per_mwh\nmv,1.02,50\n",
    "transformers": "hv_bus,lv_bus,rated_kva,vn_lv_kv,vk_percent,vkr_percent,iron_loss_kw,shift_degree,"
    "tap_step_percent,tap_min,tap_max,tap_pos\nmv,station,400,0.41,4,1.2,0.6,150,2.5,-2,2,1\n",
    "lines": "from_bus,to_bus,length_m,r_ohm_per_km,x_ohm_per_km,c_nf_per_km,max_i_a,parallel,in_service\n"
    "station,mill,200,0.2,0.08,800,270,2,yes\nmill,end,100,0.3,0.08,0,200,,\nstation,end,300,0.3,0.08,0,200,,no\n",
    "loads": "bus,p_kw,power_factor\nmill,80,0.8\n",
    "renewables": "bus,kind,rated_kw\nend,PV,30\n",
    "generators": "bus,p_kw,vm_pu\nend,10,1.0\n",
}


def save(folder, **changes):
    for name, text in (TABLES | changes).items():
        (folder / f"{name}.csv").write_text(text)
    return folder


@pytest.mark.filterwarnings("ignore")
def test_matches_pandapower(tmp_path):
    net = pp.create_empty_network()
    mv, station, mill, end = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4))
    pp.create_ext_grid(net, mv, 1.02)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, mv, station, 0.4, 20, 0.41, 1.2, 4, 0.6, 0, 150, tap_pos=1, **tap
    )
    pp.create_line_from_parameters(net, station, mill, 0.2, 0.2, 0.08, 800, 0.27, parallel=2)
    pp.create_line_from_parameters(net, mill, end, 0.1, 0.3, 0.08, 0, 0.2)
    pp.create_shunt(net, mill, q_mvar=-0.01)
    pp.create_load(net, mill, 0.08, 0.06)
    pp.create_sgen(net, end, 0.03)
    pp.create_gen(net, end, 0.01, 1.0)
    grid = load_grid(save(tmp_path))
    assert grid.p_costs == (Cost((0, 50, 0)), Cost())
    for position in (1, -1):
        net.trafo["tap_pos"] = position
        pp.runpp(net, trafo_model="pi", numba=False, lightsim2grid=False, tolerance_mva=1e-10)
        flow = power_flow(grid.with_taps(np.array([position])))
        np.testing.assert_allclose(flow.buses, net.res_bus[["vm_pu", "va_degree"]], atol=1e-6, rtol=0)
        expected = [*net.res_line.loading_percent, 0, *net.res_trafo.loading_percent]
        np.testing.assert_allclose(flow.branches.loading_percent, expected, atol=1e-3)


def test_a_german_spreadsheets_tables_are_the_same_grid(tmp_path):
    clean = grid_hash(load_grid(save(tmp_path)))
    german = {name: text.replace(",", ";").replace(".", ",") for name, text in TABLES.items()}
    german["external_grids"] = (
        "Netz\n\nBUS;Vm (pu);Cost per MWh\nMV;1,020;50\n"  # only its neighbours settle 1,020
    )
    assert grid_hash(load_grid(save(tmp_path, **german))) == clean


def test_all_faults_are_reported_together(tmp_path):
    save(
        tmp_path,
        loads="bus,p_kw,power_facter\nmil,80,0.8\n",
        renewables="bus,kind,rated_kw\nend,sun,x\n",
        lines=TABLES["lines"].replace("mill,end,100", "mv,end,0"),
    )
    with pytest.raises(InputError) as caught:
        load_grid(tmp_path)
    for part in (
        "loads.csv, line 2: the grid has no bus 'mil'. Did you mean 'mill'?",
        "unknown column 'power_facter'. Did you mean 'power_factor'?",
        "renewables.csv, line 2: kind is 'sun'",
        "rated_kw is 'x', which is not a number",
        "lines.csv, line 3: its buses differ in vn_kv",
        "lines.csv, line 3: the length must be above zero",
    ):
        assert part in str(caught.value)


def test_a_mistyped_file_is_not_passed_over(tmp_path):
    (save(tmp_path) / "loads.csv").rename(tmp_path / "load.csv")
    with pytest.raises(InputError, match=r"Did you mean 'loads\.csv'"):
        load_grid(tmp_path)


def test_damaged_tables_give_a_grid_or_a_clean_error(tmp_path):
    rng, refused = random.Random(7), 0
    for _ in range(300):
        name = rng.choice(list(TABLES))
        at, scrap = rng.randrange(len(TABLES[name])), rng.choice([*',\n"-0x', "", "nan", "inf", "1e999"])
        save(tmp_path, **{name: TABLES[name][:at] + scrap + TABLES[name][at + rng.choice([0, 1, 3, 500]) :]})
        try:
            assert np.isfinite(load_grid(tmp_path).branches.z_pu).all()
        except InputError:
            refused += 1
    assert 100 < refused < 300


def test_unit_slips_get_a_warning(tmp_path):
    assert not load_grid(save(tmp_path)).warnings
    slips = {
        "lines": TABLES["lines"].replace("length_m", "length_km"),
        "transformers": TABLES["transformers"].replace("kva", "mva"),
    }
    first, second = load_grid(save(tmp_path, **slips)).warnings
    assert "length in m" in first
    assert "kVA" in second
