"""Security-constrained OPF against IPOPT 3.14's results and against the power flow after each outage."""

from dataclasses import replace

import pytest

from benchmarks import ipopt_opf
from simgrid import InputError, load_grid, power_flow, solve_opf


@pytest.mark.parametrize("coordinates", ["polar", "rectangular"])
@pytest.mark.parametrize("kkt", ["schur", "direct"])
@pytest.mark.parametrize(
    ("name", "outages", "cost"),
    [
        ("case24_ieee_rts", [7, 23, 25, 28], 63368.97),
        ("case118_ieee", [21, 105, 106, 141, 163], 98038.02),
        ("case57_ieee", [3, 8, 15, 22], None),
    ],
)
def test_references(name, outages, cost, kkt, coordinates):
    result = solve_opf(load_grid(f"pglib:{name}"), outages=outages, kkt=kkt, coordinates=coordinates)
    if cost is None:
        assert (result.status, result.objective) == ("infeasible", None)
        assert "branch 8" in set(result.violations.outage)
    else:
        assert result.objective == pytest.approx(cost, rel=1e-6)


def test_the_dispatch_survives_branch_and_generator_outages():
    grid = load_grid("pglib:case24_ieee_rts")
    # Otherwise the slack's voltage may differ from outage to outage.
    grid = replace(
        grid, generators=grid.generators.changed(is_external=grid.generators.is_slack, vm_set_pu=1.04)
    )
    after = {
        "branch 7": grid.without([6], []),
        "gen 9": grid.without([], [8]),
        "gen 24": grid.without([], [23]),
    }
    result = solve_opf(grid, outages=list(after))
    assert result.objective == pytest.approx(
        ipopt_opf.least_cost(grid, list(after.values())).compiled(bound_relax_factor=0.0)().objective,
        rel=1e-6,
    )
    assert result.objective > 1.001 * solve_opf(grid).objective
    for state in after.values():
        units = state.generators.changed(p_mw=result.generators.p_mw, vm_set_pu=result.generators.vm_pu)
        flow = power_flow(replace(state, generators=units))
        assert 0.95 - 1e-6 <= flow.vm_min_pu <= flow.vm_max_pu <= 1.05 + 1e-6
        assert flow.loading_max_percent <= 100 + 1e-4


def test_piecewise_costs_are_shared_by_segment():
    grid = load_grid("matpower:case30pwl")
    expected = ipopt_opf.least_cost(grid, [grid.without([row], []) for row in (0, 4)]).compiled()().objective
    assert solve_opf(grid, outages=[1, 5]).objective == pytest.approx(expected, rel=1e-6)


def test_outages_that_split_the_grid_are_named_and_left_out():
    grid = load_grid("matpower:case9")
    result = solve_opf(grid, outages="all")
    assert result.notes == ("Outages left out because they split the grid: branch 1, branch 4, branch 7.",)
    assert result.objective == pytest.approx(solve_opf(grid, outages=[2, 3, 5, 6, 8, 9]).objective)
    assert result.status == "optimal"
    alone = solve_opf(grid, outages=["gen 1"])
    assert alone.notes == ("Outages left out because they are slacks: gen 1.",)
    assert alone.objective == pytest.approx(solve_opf(grid).objective, rel=1e-6)


def test_unknown_outages_and_too_many():
    grid = load_grid("pglib:case118_ieee")
    with pytest.raises(InputError, match=r"(?s)0 is neither.*187 is neither.*Did you mean 'gen 2'"):
        solve_opf(grid, outages=[0, 187, "gen2"])
    with pytest.raises(InputError, match=r"needs about 0\.\d+ GB"):
        solve_opf(grid, outages="all", memory_gb=0.01)
