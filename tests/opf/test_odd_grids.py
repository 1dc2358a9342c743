"""`solve_opf` on the smallest and oddest grids, against their power flows."""

import pytest

from simgrid import load_grid, power_flow, solve_opf

TWO_BUSES = """define_constants;
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1 1; 2 1 40 10 0 0 1 1 0 20 1 1.1 .9];
mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
mpc.branch = [1 2 .02 .06 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 20 0];
"""
THIRD_BUS = "mpc.bus(3, :) = [3 1 5 1 0 0 1 1 0 20 1 1.1 .9];"
CHANGES = {
    "two buses": "",
    "one bus": "mpc.bus = [1 3 40 10 0 0 1 1 0 20 1 1 1]; mpc.branch = [];",
    "only the slack's bus is alive": "mpc.branch(1, BR_STATUS) = 0; mpc.bus(1, PD) = 5;",
    "no load": "mpc.bus(2, [PD QD]) = 0; mpc.gen(1, PMIN) = -9;",
    "a dead bus": THIRD_BUS,
    "a slack alone on an island": f"{THIRD_BUS} mpc.bus(3, [BUS_TYPE VMAX VMIN]) = [3 1 1];"
    "mpc.gen(2, :) = [3 0 0 99 -99 1 100 1 99 0]; mpc.gencost(2, :) = mpc.gencost;",
    "parallel branches": "mpc.branch(2, :) = [2 1 .02 .06 0 0 0 0 0 0 1 -360 360];",
    "a branch from a bus to itself": "mpc.branch(2, :) = [2 2 .02 .06 .1 0 0 0 0 0 1 -360 360];",
    "no reactance": "mpc.branch(1, BR_X) = 0;",
    "a phase shift": "mpc.branch(1, SHIFT) = 150; mpc.bus(2, VA) = -150;",
}


@pytest.mark.parametrize("coordinates", ["polar", "rectangular"])
@pytest.mark.parametrize("change", CHANGES)
def test_with_nothing_to_choose_the_optimum_is_the_power_flow(tmp_path, change, coordinates):
    (tmp_path / "case.m").write_text(TWO_BUSES + CHANGES[change])
    grid = load_grid(tmp_path / "case.m")
    flow = power_flow(grid)
    expected = {
        "cost": 20 * (grid.loads.p_mw.sum() - flow.unserved_mw + flow.loss_mw),
        "losses": flow.loss_mw,
        "shedding_per_bus": 0,
        "curtailment": 0,
    }
    for objective, value in expected.items():
        fixed = {"taps": False} if objective == "losses" else {}
        result = solve_opf(grid, objective=objective, coordinates=coordinates, **fixed)
        assert result.objective == pytest.approx(value, abs=1e-3), objective
        assert result.buses.vm_pu.tolist() == pytest.approx(flow.buses.vm_pu.tolist(), abs=1e-5, nan_ok=True)
        assert (len(result.branches), len(result.violations)) == (len(grid.branches), 0)
