"""ZIP loads, tap characteristics, older files and runopp's flags, against pandapower itself."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import SplineCharacteristic
from pandapower.io_utils import to_dict_of_dfs

from simgrid import InputError, load_grid, power_flow, solve_opf
from tests.formats.nets import assert_runpp_voltages, feeder

pytestmark = pytest.mark.filterwarnings("ignore")
SHARES = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]


@pytest.mark.parametrize("counted", [True, False])
def test_zip_loads(counted):
    net = feeder()
    net.load[SHARES] = [[30.0, 20, 10, 70], [100, 0, 0, 100]]
    net.load["scaling"] = 1.5
    pp.create_load(net, pp.create_bus(net, 20, in_service=False), 1, const_z_p_percent=50)
    net.user_pf_options = {"voltage_depend_loads": counted}
    grid = load_grid(net)
    assert (grid.loads.p_z.any(), grid.warnings) == (counted, ())
    assert_runpp_voltages(grid, net)


def test_each_load_at_a_bus_keeps_its_own_law():
    net = feeder()
    net.load.loc[1, SHARES] = [100.0, 0, 100, 0]
    pp.create_sgen(net, 3, 2)
    grid = load_grid(net)
    assert "At bus 3 each load keeps its own ZIP shares" in grid.warnings[0]
    net.load = net.load.drop(1)
    pp.create_shunt(net, 3, p_mw=3, q_mvar=1.5)
    assert_runpp_voltages(grid, net)


def test_voltage_laws_in_grid_tables(tmp_path):
    tables = {
        "buses": "bus,vn_kv\na,0.4\nb,0.4",
        "external_grids": "bus\na",
        "lines": "from_bus,to_bus,length_m,r_ohm_per_km,x_ohm_per_km\na,b,400,0.2,0.08",
        "loads": "bus,p_kw,q_kvar,const_z_percent,const_i_q_percent,p_exponent\n"
        "b,60,20,30,50,\nb,40,10,,,1.4",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    v = 1.0
    for _ in range(50):
        m = abs(v)
        kva = 60 * (0.3 * m**2 + 0.7) + 20j * (0.3 * m**2 + 0.5 * m + 0.2) + 40 * m**1.4 + 10j
        v = 1 - (0.08 + 0.032j) / 0.4**2 * np.conj(kva / 1000 / v)
    assert power_flow(load_grid(tmp_path)).vm_min_pu == pytest.approx(abs(v), abs=1e-8)


def with_tap_table(side, angle_degree=0.0):
    net, step = feeder(), np.arange(-9, 10)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {
            "id_characteristic": 4,
            "step": step,
            "voltage_ratio": 1 + 0.015 * step + 2e-4 * step**2,
            "angle_deg": angle_degree * step,
            "vk_percent": 12 + 0.3 * step,
            "vkr_percent": 0.3 - 0.01 * step,
        }
    )
    net.trafo[["tap_dependency_table", "id_characteristic_table", "tap_side", "tap_pos"]] = [True, 4, side, 2]
    net.trafo["tap_changer_type"] = "Tabular"
    return net


def with_tap_spline():
    net = feeder()
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    net.trafo[["tap_dependent_impedance", "vk_percent_characteristic", "tap_pos"]] = [True, 0, 2]
    SplineCharacteristic(net, [-9, 0, 9], [9, 12, 13])
    return net


def save_workbook(sheets, path):
    with pd.ExcelWriter(path) as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name)


@pytest.mark.parametrize("form", ["hv", "lv", "spline.json", "spline.xlsx"])
def test_moved_taps_follow_their_characteristic(tmp_path, form):
    source = net = with_tap_spline() if "." in form else with_tap_table(form)
    if form.endswith("json"):
        pp.to_json(net, source := str(tmp_path / form))
    elif form.endswith("xlsx"):
        save_workbook(to_dict_of_dfs(net, include_empty_tables=False), source := tmp_path / form)
    grid = load_grid(source)
    for position in (2, -7, 9, 2):
        net.trafo["tap_pos"], grid = position, grid.with_taps(np.array([position]))
        assert_runpp_voltages(grid, net)


def test_a_tabulated_phase_shifter_stays_where_it_is():
    net = with_tap_table("hv", angle_degree=0.5)
    grid = load_grid(net)
    assert len(grid.taps) == 0
    assert_runpp_voltages(grid, net)


def tables_of_version_1():
    """In kW, with generation negative."""
    on = {"in_service": True, "name": "x"}
    line = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "c_nf_per_km": 250.0, "imax_ka": 0.4, "parallel": 1}
    device = {"bus": 10, "scaling": 1.0, "type": None, **on}
    return {
        "parameters": pd.DataFrame(
            {"parameter": {"name": "old", "version": 1.4, "f_hz": 50, "sn_kva": 1000}}
        ),
        "bus": pd.DataFrame({"vn_kv": 20.0, "type": "b", **on}, index=[2, 10]),
        "bus_geodata": pd.DataFrame({"x": [3.0], "y": [4.0]}, index=[10]),
        "ext_grid": pd.DataFrame([{"bus": 2, "vm_pu": 1.01, "va_degree": 0.0, **on}]),
        "line": pd.DataFrame([{"from_bus": 2, "to_bus": 10, "length_km": 5.0, **line, **on}]),
        "load": pd.DataFrame([{"p_kw": 3000.0, "q_kvar": 500.0, **device}]),
        "sgen": pd.DataFrame([{"p_kw": -1000.0, "q_kvar": 0.0, **device}]),
    }


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_files_of_version_1(tmp_path, suffix):
    tables = tables_of_version_1()
    text = json.dumps({name: json.loads(table.to_json()) for name, table in tables.items()}, sort_keys=True)
    (tmp_path / "net.json").write_text(text)
    save_workbook(tables, tmp_path / "net.xlsx")
    grid = load_grid(tmp_path / f"net{suffix}")
    assert (grid.loads.p_mw[0], grid.renewables.p_mw[0], grid.buses.x[1]) == (3, 1, 3)
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, index=[2, 10])
    pp.create_ext_grid(net, 2, 1.01)
    pp.create_line_from_parameters(net, 2, 10, 5, 0.2, 0.1, 250, 0.4)
    pp.create_load(net, 10, 2, 0.5)
    assert_runpp_voltages(grid, net)


def test_a_workbook_of_version_2_with_coordinates(tmp_path):
    net = feeder()
    sheets = to_dict_of_dfs(net, include_empty_tables=False)
    sheets["parameters"][["version", "format_version"]] = ["2.14.11", "2.14.0"]
    sheets["bus"] = sheets["bus"].drop(columns="geo")
    sheets["bus_geodata"] = pd.DataFrame({"x": [1.0], "y": [2.0], "coords": [None]}, index=[1])
    sheets["dtypes"].loc[9999] = ["bus_geodata", "x", "float64"]
    save_workbook(sheets, tmp_path / "net.xlsx")
    grid = load_grid(tmp_path / "net.xlsx")
    assert (grid.buses.x[1], grid.buses.y[1]) == (1, 2)
    assert_runpp_voltages(grid, net)


def flagged(case):
    net = feeder()
    net.trafo["shift_degree"] = 0.0
    pp.create_poly_cost(net, 0, "ext_grid", 50, cp2_eur_per_mw2=0 if case == "piecewise" else 2)
    free = {"controllable": True, "min_q_mvar": -0.2, "max_q_mvar": 0.5}
    gen = {"min_p_mw": 0, "max_p_mw": 9, "min_q_mvar": -9, "max_q_mvar": 9}
    if case in ("sgen", "congested"):
        pp.create_sgen(net, 3, 1, min_p_mw=0, max_p_mw=6, **free)
        pp.create_sgen(net, 2, 1, min_p_mw=0, max_p_mw=6, controllable=False)
        pp.create_poly_cost(net, 0, "sgen", 10)
        net.line["max_loading_percent"] = [100.0, 15.0 if case == "congested" else 100.0]
    elif case in ("load", "piecewise"):
        pp.create_load(net, 3, 1, min_p_mw=0.5, max_p_mw=6, **free)
        if case == "load":
            pp.create_poly_cost(net, 2, "load", -95, cp2_eur_per_mw2=-1)
        else:
            pp.create_pwl_cost(net, 2, "load", [[0, 6, -95]])
    elif case == "storage":
        pp.create_storage(net, 3, 1, 10, min_p_mw=-2, max_p_mw=3, **free)
        pp.create_poly_cost(net, 0, "storage", -20)
    elif case == "ext_grid":
        net.ext_grid["controllable"] = True
    else:
        own = {"controllable": False} if case == "fixed gen" else {"min_vm_pu": 0.9, "max_vm_pu": 1.0}
        pp.create_gen(net, 3, 2, vm_pu=0.99, **gen, **own)
        pp.create_poly_cost(net, 0, "gen", 60, cp2_eur_per_mw2=1)
    return net


@pytest.mark.parametrize(
    "case", ["sgen", "congested", "load", "piecewise", "storage", "ext_grid", "fixed gen", "gen limit"]
)
def test_the_flags_count_as_in_runopp(case):
    net = flagged(case)
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = [-50.0, 50, -50, 50]
    grid = load_grid(net)
    result = solve_opf(grid)
    assert_runpp_voltages(grid, net)
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("COST", "GRAD", "COMP")}
    pp.runopp(net, numba=False, OPF_FLOW_LIM=2, **tight)
    assert result.objective == pytest.approx(net.res_cost, rel=1e-5)
    np.testing.assert_allclose(result.buses.vm_pu, net.res_bus.vm_pu, atol=1e-4)


def test_a_faulty_cost_blocks_only_the_opf():
    net = feeder()
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 3, 10], [4, 6, 20]])
    grid = load_grid(net)
    assert power_flow(grid).converged
    with pytest.raises(InputError, match="ext_grid 0 in pwl_cost"):
        solve_opf(grid)
