"""MATPOWER cases as other programs write them: .mat files, extra fields, and faults in unused data."""

import re

import numpy as np
import pytest
from scipy import io, sparse

from simgrid import InputError, load_grid, power_flow, solve_opf
from simgrid.grid.model import Cost

CASE = {
    "baseMVA": 100,
    "bus": [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [2, 1, 40, 10, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [3, 2, 20, 5, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    ],
    "gen": [[1, 0, 0, 99, -99, 1.02, 100, 1, 99, 0], [3, 0, 0, 30, -30, 1.01, 100, 0, 0, 0]],
    "branch": [
        [1, 2, 0.02, 0.06, 0, 0, 0, 0, 0, 0, 1, -360, 360],
        [2, 3, 0.02, 0.06, 0, 0, 0, 0, 0, 0, 1, -360, 360],
    ],
}
RUNPP_VM_PU = [1.02, 0.998254, 0.99113]  # pandapower, on the same circuit


def written(tmp_path, code):
    lines = [f"mpc.{name} = {str(value).replace('], [', '; ')};" for name, value in CASE.items()]
    (tmp_path / "case.m").write_text("\n".join(["function mpc = c", "define_constants;", *lines, code]))
    return load_grid(tmp_path / "case.m")


def assert_right_voltages(grid):
    np.testing.assert_allclose(power_flow(grid).buses.vm_pu, RUNPP_VM_PU, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"mpc": CASE}, {}),
        ({"results": CASE, "note": "solved"}, {"do_compression": True}),
        (CASE, {"format": "4"}),
    ],
    ids=["struct", "another name", "version 1"],
)
def test_mat_files(tmp_path, variables, options):
    io.savemat(tmp_path / "case.mat", variables, **options)
    assert_right_voltages(load_grid(tmp_path / "case.mat"))


def test_text_and_sparse_fields_of_a_mat_file(tmp_path):
    def cells(*texts):
        return np.array(texts, object)[:, None]

    extras = {
        "bus_name": cells("a", "", "Süd"),
        "genfuel": cells("coal", "wind"),
        "A": sparse.csc_array([[1.0]]),
    }
    io.savemat(tmp_path / "case.mat", {"mpc": CASE | extras})
    grid = load_grid(tmp_path / "case.mat")
    assert grid.buses.name.tolist() == ["a", "", "Süd"]
    assert grid.generators.plant_kind.tolist() == ["", "wind"]
    assert "mpc.A" in grid.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file" + bytes(200), "'-v7'"),
        (b"", "not a .mat file"),
        (b"# Created by Octave\n" * 20, "not a .mat file"),
        ({"x": 1.0}, "not a MATPOWER case"),
        ({"a": CASE, "b": CASE}, "several cases"),
    ],
    ids=range(5),
)
def test_other_mat_files_are_refused(tmp_path, content, message):
    path = tmp_path / "case.mat"
    path.write_bytes(content) if isinstance(content, bytes) else io.savemat(path, content)
    with pytest.raises(InputError, match=message):
        load_grid(path)


@pytest.mark.parametrize(
    ("code", "warning"),
    [
        ("mpc.switch = [1 2 0 0 0 1000 0];", "switches in mpc.switch"),
        ("mpc.if.map = [1 -2]; mpc.end = mpc.if.map(end);", "interface limits"),
        ("mpc.areas = [1 2; 3];\nmpc.areas(1) = 2;", r"mpc.areas is left out \(line 7"),
        ("mpc.A = sparse([1 1], [1 2], [1 -1]);", "mpc.A is left out .*'sparse'"),
        ("mpc.branch(1, RATE_A) = NaN;", "row 1: RATE_A is nan"),
        ("mpc.branch(1, RATE_A) = -1;", "row 1: RATE_A is -1"),
        ("mpc.branch(3, :) = [1 3 NaN NaN 0 0 0 0 -1 0 0 0 0];", "row 3: BR_R is nan"),
        ("mpc.gen(2, [PG VG]) = NaN; mpc.gen(1, [QG PMAX]) = NaN;", "row 1: PMAX is nan"),
        ("mpc.bus(2, [VM VA BASE_KV]) = NaN;", "row 2: VM is nan"),
        ("mpc.bus(2, VMIN) = 1.2;", "lower voltage limit is above the upper one at bus 2"),
        ("mpc.bus(2, BUS_TYPE) = 0;", "row 2: BUS_TYPE is 0"),
    ],
)
def test_unused_faults_get_a_warning(tmp_path, code, warning):
    grid = written(tmp_path, code)
    assert_right_voltages(grid)
    assert re.search(warning, grid.warnings[0])


def test_a_field_that_could_not_be_read_is_never_used(tmp_path):
    with pytest.raises(InputError, match="line 8"):
        written(tmp_path, "mpc.factor = unknown(2);\nmpc.bus(:, PD) = mpc.factor * mpc.bus(:, PD);")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("2 0 0 5 20 0; 2 0 0 2 20 0", "NCOST"),
        ("2 0 0 2 20 0", "1 rows"),
        ("2 0 0 2 20 0; 2 0 0 3 1 20 0", "line 7"),
        ("1 0 0 2 5 0 5 9; 2 0 0 2 20 0 0 0", "must rise"),
    ],
)
def test_faulty_costs_block_only_what_needs_costs(tmp_path, rows, cause):
    grid = written(tmp_path, f"mpc.gencost = [{rows}];")
    assert_right_voltages(grid)
    assert cause in grid.warnings[0]
    with pytest.raises(InputError, match=cause):
        solve_opf(grid)


def test_repeated_points_and_the_cost_of_a_unit_that_is_off(tmp_path):
    grid = written(tmp_path, "mpc.gencost = [1 0 0 3 0 0 0 0 99 990; 1 0 0 2 0 0 0 0 0 0];")
    assert (grid.p_costs, grid.warnings) == ((Cost(points=((0, 0), (99, 990))), Cost((0,))), ())
    assert written(tmp_path, "mpc.gencost = [2 0 0 1 4; 7 0 0 9 0];").p_costs == (Cost((4,)), Cost())
