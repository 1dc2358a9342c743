"""Grids in .npz files, their hashes, and how they print."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from simgrid import InputError, load_grid
from simgrid.formats.cache import grid_hash, write_grid

FORMAT_1 = Path(__file__).parents[1] / "data/format1"


@pytest.fixture(scope="module")
def grid():
    return load_grid("matpower:case30pwl")


def test_a_stored_grid_comes_back_whole(tmp_path, grid):
    grid = replace(grid, loads=grid.loads.changed(p_z=0.3, label="Mühle"), warnings=("odd",))
    write_grid(grid, tmp_path / "grid.npz")
    back = load_grid(tmp_path / "grid.npz")
    assert (grid_hash(back), back.p_costs, back.warnings) == (grid_hash(grid), grid.p_costs, ("odd",))
    assert back.loads.to_frame().equals(grid.loads.to_frame())


def test_other_npz_files_are_refused(tmp_path):
    outline = b'{"class": "Popen", "fields": {}}'
    np.savez(tmp_path / "grid.npz", outline=np.frombuffer(outline, np.uint8))
    with pytest.raises(InputError, match="not a grid that simgrid stored"):
        load_grid(tmp_path / "grid.npz")


def test_stored_studies_keep_their_grids_hash():
    manifest = (FORMAT_1 / "stored/none/manifest.json").read_text()
    assert grid_hash(load_grid(FORMAT_1 / "grid")) in manifest


def test_the_hash_sees_a_newer_column(grid):
    assert grid_hash(replace(grid, loads=grid.loads.changed(q_exponent=2))) != grid_hash(grid)


def test_a_grid_prints_briefly(grid):
    assert repr(grid) == "<Grid 'matpower:case30pwl': 30 buses, 41 lines, 6 generators, 20 loads>"
    assert repr(grid.loads).startswith("<Loads: 20 rows of name, node")
    assert "<th>loads</th><td>20</td><td>189.2 MW</td>" in grid._repr_html_()
    assert "&lt;b&gt;" in replace(grid, name="<b>")._repr_html_()
    assert "<td>load 30</td>" in grid.loads._repr_html_()
