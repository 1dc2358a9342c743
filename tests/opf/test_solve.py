"""`solve_opf` against PGLib's baseline, IPOPT and the power flow."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import ipopt_opf
from benchmarks.opf import IEEE, baselines
from simgrid import InputError, load_grid, power_flow, solve_opf
from simgrid.grid.model import Cost
from simgrid.optimize.interior_point.options import CHOICES
from tests.support import DATA, feeder

COORDINATES = ("polar", "rectangular")
BASELINES = {case.name: case for case in baselines()}
load_grid = cache(load_grid)


def ipopt(model):
    answer = model.compiled(bound_relax_factor=0.0)()
    assert answer.solved
    return answer.objective


def with_load(grid, factor):
    return replace(
        grid, loads=grid.loads.changed(p_mw=factor * grid.loads.p_mw, q_mvar=factor * grid.loads.q_mvar)
    )


def dispatched(grid, result):
    """The grid set as the result says, for the power flow."""
    units, branches = result.generators, grid.branches.changed(ratio=result.branches.ratio)
    generators = grid.generators.changed(
        p_mw=units.p_mw, q_mvar=units.q_mvar, vm_set_pu=units.vm_pu.fillna(1.0)
    )
    nodes = grid.nodes
    if "shunt_mvar" in result.buses:
        nodes = nodes.changed(shunt_pu=nodes.shunt_pu.real + 1j * result.buses.shunt_mvar / grid.base_mva)
    return replace(grid, generators=generators, branches=branches, nodes=nodes)


@pytest.mark.parametrize(
    "name",
    [
        name if case.buses <= 600 else pytest.param(name, marks=pytest.mark.slow)
        for name, case in BASELINES.items()
    ],
)
def test_pglib_baseline(name):
    assert solve_opf(load_grid(f"pglib:{name}")).objective == pytest.approx(
        BASELINES[name].objective, rel=1e-4
    )


@pytest.mark.parametrize("name", IEEE)
def test_six_methods_in_both_coordinates_reach_the_least_losses(name):
    grid = load_grid(f"matpower:{name}")
    expected_mw = ipopt(ipopt_opf.least_losses(grid))
    for coordinates in COORDINATES:
        for method in CHOICES["method"][1:]:
            result = solve_opf(grid, objective="losses", method=method, coordinates=coordinates)
            assert result.objective == pytest.approx(expected_mw, rel=1e-5), (coordinates, method)
        flow = power_flow(dispatched(grid, result))
        assert flow.buses.vm_pu.to_numpy() == pytest.approx(result.buses.vm_pu.to_numpy(), abs=1e-6)


OPTIONS = [
    {"start": "B"},
    *({"method": "nip", "start": start} for start in "ABCD"),
    *({"method": method, "step": step} for method in ("pd", "pc") for step in ("common", "box")),
    *({"method": method, "barrier": rule} for method in ("pd", "pc") for rule in CHOICES["barrier"][1:]),
    *({"method": method} for method in ("pcn", "mpc", "mcc")),
    {"curvature": "test"},
    {"kkt": "direct"},
    {"kkt": "direct", "curvature": "test"},
    {"low_memory": True},
]


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_every_option_reaches_the_optimum_without_restoration(monkeypatch, options, coordinates):
    monkeypatch.delattr("simgrid.optimize.interior_point.restoration.elastic")
    for name in ("case30_ieee", "case118_ieee__sad"):
        result = solve_opf(load_grid(f"pglib:{name}"), coordinates=coordinates, **options)
        assert result.objective == pytest.approx(BASELINES[name].objective, rel=1e-4)


@pytest.mark.parametrize("name", [name for name, case in BASELINES.items() if case.buses <= 300])
def test_restoration_tells_feasible_from_infeasible(monkeypatch, name):
    grid = load_grid(f"pglib:{name}")
    beyond = 1.1 * solve_opf(grid, objective="loadability").objective
    assert solve_opf(with_load(grid, beyond)).status == "infeasible"
    monkeypatch.setattr("simgrid.optimize.interior_point.driver.JAMMED", 0.0)
    assert solve_opf(grid).objective == pytest.approx(BASELINES[name].objective, rel=1e-4)


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize(
    "name", ["matpower:case14", "pglib:case30_ieee", "pglib:case57_ieee", "pglib:case118_ieee"]
)
def test_loadability_and_shedding_agree_with_ipopt(name, coordinates):
    grid = load_grid(name)
    factor = -ipopt(ipopt_opf.greatest_load(grid))
    assert solve_opf(grid, objective="loadability", coordinates=coordinates).objective == pytest.approx(
        factor, rel=1e-5
    )
    heavy = with_load(grid, 1.2 * factor)
    for objective, per_bus in (("shedding", False), ("shedding_per_bus", True)):
        result = solve_opf(heavy, objective=objective, coordinates=coordinates)
        assert result.objective == pytest.approx(ipopt(ipopt_opf.least_shedding(heavy, per_bus)), rel=1e-5)
        assert solve_opf(grid, objective=objective, coordinates=coordinates).objective == pytest.approx(
            0, abs=1e-4
        )
    assert result.buses.shed_mw.sum() == pytest.approx(result.objective)


def test_twin_transformers_do_not_hold_the_taps_on_a_saddle():
    grid = load_grid("pglib:case179_goc")
    fixed_mw = solve_opf(grid, objective="losses", redispatch=True, taps=False).objective
    assert solve_opf(grid, objective="losses", redispatch=True).objective < fixed_mw


def test_loadability_on_the_schedule_as_torres_has_it():
    grid = load_grid("matpower:case57")
    expected = -ipopt(ipopt_opf.greatest_load(grid, redispatch=False))
    assert solve_opf(grid, objective="loadability", redispatch=False).objective == pytest.approx(
        expected, rel=1e-5
    )


def cubic(grid):
    return replace(grid, p_costs=tuple(Cost((*cost.coefficients, 1e-4)) for cost in grid.p_costs))


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize(
    "make",
    [
        lambda: load_grid("matpower:case30pwl"),
        lambda: load_grid("matpower:case30Q"),
        lambda: cubic(load_grid("matpower:case9")),
        lambda: replace(g := load_grid("pglib:case30_ieee"), branches=g.branches.changed(rates_current=True)),
        lambda: replace(
            g := load_grid("pglib:case14_ieee"),
            generators=g.generators.changed(is_external=[0, 0, 0, 1, 0], vm_set_pu=1.03),
        ),
    ],
    ids=["piecewise", "reactive", "cubic", "current limits", "outer grid"],
)
def test_costs_and_limits_agree_with_ipopt(make, coordinates):
    grid = make()
    assert solve_opf(grid, coordinates=coordinates).objective == pytest.approx(
        ipopt(ipopt_opf.least_cost(grid)), rel=1e-6
    )


def test_a_concave_piecewise_cost_is_noted():
    grid = load_grid("matpower:case9")
    costs = (Cost(points=((0, 0), (100, 3000), (300, 4000))), *grid.p_costs[1:])
    assert "gen 1 isn't convex" in solve_opf(replace(grid, p_costs=costs)).notes[0]


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_tables_describe_a_power_flow_and_prices_are_derivatives(coordinates):
    grid = load_grid("pglib:case30_ieee__api")
    result = solve_opf(grid, coordinates=coordinates, tolerance=1e-9)
    flow = power_flow(dispatched(grid, result))
    assert flow.buses.to_numpy() == pytest.approx(result.buses[["vm_pu", "va_degree"]].to_numpy(), abs=1e-6)
    assert flow.branches.loading_percent.to_numpy() == pytest.approx(
        result.branches.loading_percent.to_numpy(), abs=1e-4
    )

    def gain(**changes):
        return result.objective - solve_opf(replace(grid, **changes), tolerance=1e-9).objective

    more_load = grid.loads.changed(p_mw=grid.loads.p_mw - 1e-3 * (np.arange(len(grid.loads)) == 5))
    assert gain(loads=more_load) / 1e-3 == pytest.approx(
        result.buses.price_per_mwh.iloc[grid.loads.node[5]], rel=1e-3
    )
    binding = result.binding
    assert binding["value"].to_numpy() == pytest.approx(binding["limit"].to_numpy(), abs=1e-3)
    rating = 1.00001 * grid.branches.rating_from_pu
    wider = grid.branches.changed(rating_from_pu=rating, rating_to_pu=rating)
    assert gain(branches=wider) / 1e-3 == pytest.approx(
        binding.price[binding.kind == "loading"].sum(), rel=1e-2
    )
    higher = grid.nodes.changed(vm_max_pu=grid.nodes.vm_max_pu + 1e-5)
    assert gain(nodes=higher) / 1e-5 == pytest.approx(binding.price[binding.kind == "vm_max"].sum(), rel=1e-2)
    assert result.violations.empty


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize("base_mva", [1e-2, 10.0, 1e4])
def test_curtailment_behind_a_phase_shift_in_any_per_unit_base(base_mva, coordinates):
    grid = feeder(loops=1, pv_buses=1, rating_pu=0.7)
    expected_mw, scale = solve_opf(grid, objective="curtailment").objective, base_mva / grid.base_mva
    b = grid.branches
    branches = b.changed(
        z_pu=b.z_pu * scale,
        y_from_pu=b.y_from_pu / scale,
        y_to_pu=b.y_to_pu / scale,
        rating_from_pu=0.7 / scale,
        rating_to_pu=0.7 / scale,
    )
    result = solve_opf(
        replace(grid, base_mva=base_mva, branches=branches), objective="curtailment", coordinates=coordinates
    )
    assert result.objective == pytest.approx(expected_mw, rel=1e-6)
    fed_in_mw = grid.renewables.p_mw - result.buses.curtailed_mw.to_numpy()[grid.renewables.node]
    flow = power_flow(replace(grid, renewables=grid.renewables.changed(p_mw=fed_in_mw)))
    assert max(flow.vm_max_pu / 1.05, flow.loading_max_percent / 100) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_two_slacks_and_a_dead_island(coordinates):
    grid = feeder(pv_buses=1, plant_mw=0.0, seed=1)
    leaf = max(set(range(10)) - {*grid.branches.from_node, *grid.generators.node})
    units = grid.generators.changed(
        is_slack=True, va_set_rad=[0, np.radians(-150.5)], vm_set_pu=1.02, is_external=True
    )
    grid = replace(grid.without(grid.branches.to_node == leaf, []), generators=units)
    result, flow = solve_opf(grid, objective="losses", taps=False, coordinates=coordinates), power_flow(grid)
    assert result.objective == pytest.approx(flow.loss_mw, rel=1e-5)
    assert result.buses[["vm_pu", "va_degree"]].to_numpy() == pytest.approx(
        flow.buses.to_numpy(), abs=1e-6, nan_ok=True
    )
    assert np.isnan(result.buses.vm_pu[leaf])
    assert "0.4 MW of demand" in result.notes[0]


def test_a_file_with_dead_buses_and_odd_numbers():
    grid = load_grid(DATA / "inputs" / "awkward_case.m")
    result = solve_opf(grid, objective="losses", taps=False, shunts=False)
    assert np.isnan(result.buses.vm_pu[77])
    assert power_flow(dispatched(grid, result)).buses.vm_pu[45] == pytest.approx(
        result.buses.vm_pu[45], abs=1e-6
    )


@pytest.mark.parametrize("on_to_side", [False, True])
def test_a_tap_changer_stays_in_its_range(on_to_side):
    grid = feeder(plant_mw=0.0)
    grid = replace(grid, taps=grid.taps.changed(lowest=-2, highest=1, on_to_side=on_to_side))
    best_mw = min(power_flow(grid.with_taps(np.array([position]))).loss_mw for position in (-2, 1))
    assert solve_opf(grid, objective="losses").objective == pytest.approx(best_mw, rel=1e-5)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_an_infeasible_problem_names_its_limits(coordinates):
    grid = load_grid("matpower:case33bw")
    grid = replace(grid, nodes=grid.nodes.changed(vm_min_pu=np.maximum(grid.nodes.vm_min_pu, 0.915)))
    grid = replace(grid, generators=grid.generators.changed(is_external=True, p_max_mw=3.0))
    result, flow = solve_opf(grid, coordinates=coordinates), power_flow(grid)
    assert (result.status, result.objective) == ("infeasible", None)
    assert result.buses.empty and result.generators.empty and result.branches.empty and result.binding.empty
    expected = {f"bus {bus}": 0.915 - vm_pu for bus, vm_pu in flow.buses.vm_pu.items() if vm_pu < 0.915}
    assert result.violations.set_index("element").excess.to_dict() == pytest.approx(
        expected | {"gen 1": flow.import_mw - 3}, abs=1e-5
    )


def test_a_voltage_that_cannot_be_held_is_named():
    result = solve_opf(load_grid("matpower:case16ci"), objective="losses", coordinates="rectangular")
    assert result.violations[["kind", "element", "limit"]].to_numpy().tolist() == [
        ["vm_held", "bus 4", pytest.approx(1)]
    ]


def test_a_load_beyond_voltage_collapse_is_infeasible():
    result = solve_opf(with_load(load_grid("matpower:case33bw"), 20))
    assert result.status == "infeasible"
    assert {"vm_min", "p_balance"} <= set(result.violations.kind)


def test_an_unfinished_or_unbounded_run_is_no_solution():
    unfinished = solve_opf(load_grid("pglib:case118_ieee"), max_iterations=4)
    assert (unfinished.status, unfinished.objective, unfinished.iterations) == ("iteration_limit", None, 4)
    assert unfinished.buses.empty and unfinished.violations.empty
    grid = feeder(pv_buses=1)
    units = grid.generators.changed(node=0)  # one buys cheaply what the other sells dearly, without limit
    unbounded = solve_opf(
        replace(
            grid,
            generators=units,
            p_costs=(Cost((0, 1)), Cost((0, 2))),
            nodes=grid.nodes.changed(vm_max_pu=2),
        )
    )
    assert (unbounded.status, unbounded.objective) == ("unbounded", None)


def test_a_tolerance_beyond_rounding_is_a_stall():
    result = solve_opf(load_grid("pglib:case14_ieee"), tolerance=1e-20)
    assert (result.status, result.objective) == ("stalled", None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pcc"}, "Did you mean 'pc'"),
        ({"objective": "loss"}, "Did you mean 'losses'"),
        ({"coordinates": "cartesian"}, "polar, rectangular"),
        ({"tolerence": 1e-3}, "Did you mean 'tolerance'"),
        ({"tolerance": 0.0}, "between 0 and 1"),
        ({"max_iterations": 0}, "at least 1"),
        ({"start": "C"}, "needs method 'nip'"),
        ({"kkt": "direct", "low_memory": True}, "needs kkt 'schur'"),
        ({"taps": True}, "don't apply"),
        ({"objective": "losses", "outages": [1]}, "need the objective 'cost'"),
        ({}, "no generator costs"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        solve_opf(feeder(), **options)


def test_crossed_limits_are_bad_input():
    grid = load_grid("matpower:case9")
    with pytest.raises(InputError, match="gen 2 has p_min_mw above p_max_mw"):
        solve_opf(replace(grid, generators=grid.generators.changed(p_min_mw=[0, 400, 0])))
