"""The interior-point driver ends where rounding keeps the balances from getting any better."""

import pytest

from simgrid import load_scenario, plan, simulate


def test_a_branch_of_almost_no_impedance():
    """One branch of case141 has 6e-7 pu. With nothing to decide, the plan is the power flow."""
    scenario = load_scenario(
        {
            "grid": {"source": "matpower:case141", "vm_min_pu": 0.85},
            "time": {"start": "2026-01-14", "end": "2026-01-15", "step": "1h"},
            "loads": {"p_profile": "household", "q_profile": 1.0, "scale": 1.3},
            "prices": {"import_per_mwh": 50.0},
        }
    )
    found = plan(scenario, max_iterations=30)
    assert found.status == "optimal"
    assert found.objective == pytest.approx(simulate(scenario, ["none"]).summary.cost.iloc[0], rel=1e-6)
