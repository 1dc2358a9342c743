"""The contract of `rule`, `dca` and `opf`, point by point, on a grid small enough to reason about."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import Controller, InputError, Setpoints, simulate
from simgrid.controllers.curtailment.optimal import Dca, Opf
from simgrid.controllers.curtailment.rule import Rule
from simgrid.grid.model import Branches, Buses, Generators, Grid, Loads, Nodes, Renewables
from simgrid.opf.curtailment.control_space import ControlSpace
from simgrid.opf.curtailment.interior_point import CurtailmentOpf
from simgrid.opf.curtailment.problem import Correction, Outcome
from tests.contract import Audited, audit
from tests.support import BATTERIES, scenario

OPTIMISERS = {"dca": Dca, "opf": Opf, "voltage space": lambda **options: Dca(space="voltage", **options)}
optimisers = pytest.mark.parametrize("make", OPTIMISERS.values(), ids=OPTIMISERS)
everyone = pytest.mark.parametrize("make", [*OPTIMISERS.values(), Rule], ids=[*OPTIMISERS, "rule"])


def two_feeders(plants=None, loads=None, ratings=None, vm_min_pu=0.9, vm_max_pu=1.1, **branches):
    """Slack 0, busbar 1, and the feeders 1-2-3 and 1-4-5. Powers are in MW by node, ratings by to node."""
    plants, loads, ratings = plants or {}, loads or {}, ratings or {}
    rating_pu = [ratings.get(node, np.inf) / 10 for node in range(1, 6)]
    columns = {"rating_from_pu": rating_pu, "rating_to_pu": rating_pu, "rates_current": True} | branches
    plant_mw = np.array(list(plants.values()), float)
    return Grid(
        name="two feeders",
        base_mva=10.0,
        nodes=Nodes.of(6, base_kv=20.0, vm_min_pu=vm_min_pu, vm_max_pu=vm_max_pu),
        buses=Buses.of(6, id=np.arange(6).astype(str), node=np.arange(6)),
        branches=Branches.of(
            5,
            name=[f"to {node}" for node in range(1, 6)],
            from_node=[0, 1, 2, 1, 4],
            to_node=[1, 2, 3, 4, 5],
            z_pu=[0.003 + 0.01j, *[0.06 + 0.04j] * 4],
            **columns,
        ),
        generators=Generators.of(1, name="grid", node=0, is_slack=True, is_external=True),
        loads=Loads.of(
            len(loads), name=[f"load {n}" for n in loads], node=list(loads), p_mw=list(loads.values())
        ),
        renewables=Renewables.of(
            len(plants),
            name=[f"plant {node}" for node in plants],
            node=list(plants),
            p_mw=plant_mw,
            rated_mw=plant_mw,
            rated_mva=1.2 * plant_mw,
        ),
    )


def one_hour(grid, hours=1, **settings):
    constant = {"loads__p_profile": 1.0, "renewables__pv_profile": 1.0, "renewables__wind_profile": 1.0}
    return scenario(grid, step="1h", time__end=f"2025-06-01T0{hours}:00:00", **constant, **settings)


class Decided(Controller):
    """Keeps what the controllers before it have left."""

    def control(self, observation):
        self.p_mw, self.q_mvar = observation.renewable_p_mw.copy(), observation.renewable_q_mvar.copy()
        self.battery_mw, self.state = observation.battery_p_mw.copy(), observation.state


class Ask(Controller):
    def __init__(self, **setpoints):
        self.setpoints = setpoints

    def control(self, observation):
        return Setpoints(**self.setpoints)


def decide(grid, controller, before=(), **settings):
    """The audited outcome of one interval, with its row of the table `intervals`."""
    audited = Audited(controller, not isinstance(controller, Rule), min_effect=controller.min_effect)
    seen = Decided()
    seen.row = simulate(one_hour(grid, **settings), {"x": [*before, audited, seen]})["x"].intervals.iloc[0]
    assert not audited.breaches
    seen.asked = audited.asked
    return seen


@optimisers
@pytest.mark.parametrize("limit", ["voltage", "from end", "to end", "apparent power"])
def test_each_kind_of_limit_is_met_exactly(make, limit):
    rated = [np.inf, np.inf, 0.3, np.inf, np.inf]
    options = {
        "voltage": {"vm_max_pu": 1.04},
        "from end": {"rating_from_pu": rated},
        "to end": {"rating_to_pu": rated},
        "apparent power": {"ratings": {3: 3.0}, "rates_current": False},
    }[limit]
    seen = decide(two_feeders({3: 5.0}, **options), make())
    assert seen.state.excess.max() == pytest.approx(0, abs=1e-5) and not seen.row.fallback
    if limit == "apparent power":
        assert seen.p_mw == pytest.approx([3.0], abs=1e-3)


@everyone
def test_no_plant_is_curtailed_for_an_overload_that_it_hardly_reaches(make):
    """Curtailing the other feeder saves its lines' reactive losses, and so lifts the voltage a little."""
    seen = decide(two_feeders({3: 8.0}, {5: 5.0}, {5: 4.0}), make())
    assert seen.p_mw == pytest.approx([8.0]) and seen.row.infeasible
    assert np.array_equal(seen.asked.beyond_control, np.flatnonzero(seen.state.violated))
    assert seen.asked.relief_mw == 0


def charging(node, mw):
    return {"storage": [BATTERIES[0] | {"buses": [node], "capacity_mwh": 50.0, "max_charge_mw": mw}]}


@optimisers
@pytest.mark.parametrize(
    ("node", "min_effect", "left_mw"),
    [(3, 0.05, 1.0), (3, 0.0, 0.0), (4, 0.05, 1.0), (4, 0.01, 0.0), (5, 0.9, 0.0)],
)
def test_the_threshold_decides_who_gives_way(make, node, min_effect, left_mw):
    """Of a MW less at 3, 0.2 % reaches the overloaded line, of one at 4 about 4 %, and of one at 5 all."""
    grid, controller = two_feeders({}, {5: 4.5}, {5: 4.0}), make(trim=True, min_effect=min_effect)
    seen = decide(grid, controller, [Ask(battery_p_mw=np.inf)], **charging(node, 1.0))
    assert seen.battery_mw == pytest.approx([left_mw], abs=1e-4)
    assert seen.asked.relief_mw == pytest.approx(1 - left_mw, abs=1e-4)


@optimisers
@pytest.mark.parametrize("hopeless", ["nothing", "the slack", "the next line"])
def test_a_weak_device_meets_a_limit_unless_its_feeder_stays_overloaded(make, hopeless):
    loads, ask = {5: 4.0}, [Ask(battery_p_mw=np.inf)]
    current_pu = decide(
        two_feeders({}, loads, {4: 10.0}), Rule(), ask, **charging(3, 3.0)
    ).state.loading_percent[3]
    ratings = {4: current_pu / 10 / 1.0005} | ({5: 3.0} if hopeless == "the next line" else {})
    vm_max_pu = [0.99 if hopeless == "the slack" else 1.1, *[1.1] * 5]
    seen = decide(
        two_feeders({}, loads, ratings, vm_max_pu=vm_max_pu), make(trim=True), ask, **charging(3, 3.0)
    )
    if hopeless == "the next line":
        assert seen.battery_mw == pytest.approx([3.0])
    else:
        assert seen.battery_mw[0] < 2.5 and seen.state.loading_percent[3] == pytest.approx(100, abs=0.01)


@optimisers
def test_a_weak_device_does_not_join_in_with_a_strong_one(make):
    batteries = {"storage": [*charging(4, 1.0)["storage"], *charging(5, 0.1)["storage"]]}
    seen = decide(
        two_feeders({}, {5: 4.5}, {5: 4.0}), make(trim=True), [Ask(battery_p_mw=np.inf)], **batteries
    )
    assert seen.battery_mw == pytest.approx([1.0, 0.0], abs=1e-4)


@optimisers
def test_a_weak_device_does_not_finish_a_strong_one_s_work_on_an_overloaded_feeder(make):
    """The line to 4 is 2 kW over its rating, of which the battery there can take off 1.2 kW."""
    batteries = {"storage": [*charging(3, 3.0)["storage"], *charging(4, 0.0012)["storage"]]}
    loads, ask = {5: 4.0}, [Ask(battery_p_mw=np.inf)]
    flow_mw = (
        decide(two_feeders({}, loads, {4: 10.0}), Rule(), ask, **batteries).state.loading_percent[3] / 10
    )
    seen = decide(two_feeders({}, loads, {4: flow_mw - 0.002, 5: 3.0}), make(trim=True), ask, **batteries)
    assert seen.battery_mw == pytest.approx([3.0, 0.0], abs=1e-5)


@everyone
def test_other_limits_are_met_as_if_the_hopeless_one_were_not_there(make):
    options = {"plants": {2: 3.0, 3: 5.0}, "loads": {5: 5.0}, "vm_max_pu": 1.05}
    alone, beside = (decide(two_feeders(ratings=ratings, **options), make()) for ratings in ({}, {5: 4.0}))
    assert alone.state.within_limits and alone.row.curtailed_mw > 1
    assert beside.p_mw == pytest.approx(alone.p_mw, abs=1e-3) and beside.asked.relief_mw == 0


@everyone
def test_relief_stops_at_a_limit_that_holds(make):
    """The plant overloads its own line, but without it the load next to it would be under its voltage."""
    grid = two_feeders({3: 6.0}, {2: 8.0}, {3: 1.0}, vm_min_pu=0.97)
    seen = decide(grid, make())
    assert seen.state.overload and not seen.state.undervoltage
    if make is Rule:
        assert seen.p_mw == pytest.approx([0.6 * 6.0])
    else:
        assert seen.state.vm_pu[2] == pytest.approx(0.97, abs=1e-5)
    assert seen.asked.relief_mw == pytest.approx(6.0 - seen.p_mw[0])


@optimisers
def test_relief_takes_over_the_work_of_other_plants(make):
    """Plant 3 is switched off for a voltage that stays too high, after which plant 5 overloads nothing."""
    grid = two_feeders({3: 3.0, 5: 4.0}, {}, {1: 5.0}, vm_max_pu=[1.1, 1.1, 1.1, 0.99, 1.1, 1.1])
    seen = decide(grid, make(weights={"plant 3": 5.0}))
    assert seen.p_mw == pytest.approx([0.0, 4.0], abs=1e-3)


def test_rule_caps_only_the_plants_that_help_where_no_stage_clears():
    grid = two_feeders({3: 3.0, 5: 4.0}, vm_max_pu=[1.1, 1.1, 1.1, 0.99, 1.1, 1.1])
    assert decide(grid, Rule()).p_mw == pytest.approx([0.0, 4.0])
    assert decide(grid, Rule(min_effect=0.01)).p_mw == pytest.approx([0.0, 0.0])


def test_rule_spares_a_feeder_that_its_stage_would_harm():
    grid = two_feeders({3: 6.0, 5: 5.0}, {5: 6.0}, {3: 2.0, 5: 2.0})
    seen = decide(grid, Rule())
    assert seen.p_mw == pytest.approx([0.3 * 6.0, 5.0]) and seen.state.within_limits


def test_rule_relieves_one_feeder_although_a_cap_would_harm_the_other():
    """Plant 5 has too high a voltage, but the load at 4 needs it for its own."""
    seen = decide(two_feeders({3: 6.0, 5: 5.0}, {4: 8.0}, {3: 2.0}, 0.975, [*[1.1] * 5, 1.0]), Rule())
    assert seen.p_mw == pytest.approx([0.3 * 6.0, 5.0]) and seen.state.overvoltage and not seen.state.overload


def test_rule_stops_where_export_would_turn_into_a_larger_import():
    seen = decide(two_feeders({3: 10.0}, {3: 5.0}, {3: 0.5}), Rule())
    assert seen.p_mw == pytest.approx([6.0])


def test_rule_lets_go_of_a_held_cap_that_would_break_a_limit():
    class Shift(Controller):
        """The battery discharges in the first hour, and is a heavy load in the second."""

        def control(self, observation):
            return Setpoints(battery_p_mw=np.inf if observation.interval else -np.inf)

    study = one_hour(two_feeders({3: 4.0}, {}, {3: 3.0}), hours=2, **charging(3, 6.0))
    breaches, results = audit(study, {"x": Audited(Rule(fraction=0.3, hold_minutes=120), False)}, [Shift()])
    assert not breaches["x"] and results["x"].intervals.curtailed_mw.tolist() == pytest.approx([2.8, 0.0])


@everyone
def test_an_earlier_cap_is_kept(make):
    seen = decide(two_feeders({3: 6.0, 5: 6.0}, {}, {3: 4.0}), make(), [Ask(renewable_p_mw=[6.0, 1.0])])
    assert seen.p_mw[1] == pytest.approx(1.0, abs=1e-4) and seen.state.within_limits


@optimisers
@pytest.mark.parametrize(("min_power_factor", "most_mvar"), [(0.95, 5 * 0.32868), (0.5, 5 * 0.44**0.5)])
def test_reactive_power_stays_within_power_factor_and_rating(make, min_power_factor, most_mvar):
    grid = two_feeders({3: 5.0}, vm_max_pu=1.02)
    seen = decide(grid, make(reactive_power=True, min_power_factor=min_power_factor))
    assert seen.q_mvar == pytest.approx([-most_mvar], rel=1e-3)
    assert seen.state.vm_pu.max() == pytest.approx(1.02, abs=1e-5)


@optimisers
def test_trimming_meets_a_lower_voltage_limit_and_never_reverses_a_battery(make):
    ask = [Ask(battery_p_mw=np.inf)]
    seen = decide(two_feeders({}, {3: 2.0}, vm_min_pu=0.96), make(trim=True), ask, **charging(3, 3.0))
    assert seen.state.vm_pu.min() == pytest.approx(0.96, abs=1e-5) and 0 < seen.battery_mw[0] < 3
    assert not seen.row.fallback
    seen = decide(two_feeders({}, {3: 4.0}, vm_min_pu=0.96), make(trim=True), ask, **charging(3, 3.0))
    assert seen.battery_mw == pytest.approx([0.0], abs=1e-4) and seen.row.infeasible


@pytest.mark.parametrize("make", [Dca, Opf])
def test_a_multiplier_is_what_the_limit_costs(make):
    controller = make()
    cost_mw = [
        decide(two_feeders({3: 5.0}, vm_max_pu=vm), controller).row.curtailed_mw for vm in (1.0401, 1.04)
    ]
    limits, per_pu = controller.binding()
    assert limits.tolist() == [3] and per_pu[0] == pytest.approx((cost_mw[1] - cost_mw[0]) / 1e-4, rel=1e-2)
    cost_mw = [decide(two_feeders({3: 5.0}, {}, {3: mw}), controller).row.curtailed_mw for mw in (3.003, 3.0)]
    assert controller.binding()[1].sum() == pytest.approx((cost_mw[1] - cost_mw[0]) / 1e-3, rel=1e-2)


def break_down(monkeypatch, method, when=lambda task: True):
    solve, failure = method.solve, Correction(Outcome.FAILED, np.zeros(1), 1)
    monkeypatch.setattr(method, "solve", lambda self, task: failure if when(task) else solve(self, task))


def test_a_failed_warm_start_is_followed_by_a_cold_one(monkeypatch):
    grid = two_feeders({3: 5.0}, vm_max_pu=1.04)
    expected_mw = decide(grid, Dca()).p_mw
    break_down(monkeypatch, ControlSpace, lambda task: task.allowance is None)
    seen = decide(grid, Dca())
    assert seen.p_mw == pytest.approx(expected_mw) and not (seen.row.fallback or seen.row.infeasible)


@pytest.mark.parametrize("make", [Dca, Opf])
def test_if_both_methods_fail_a_common_share_keeps_the_limits(monkeypatch, make):
    for method in ControlSpace, CurtailmentOpf:
        break_down(monkeypatch, method)
    seen = decide(two_feeders({2: 2.0, 3: 5.0}, vm_max_pu=1.04), make())
    assert seen.row.fallback and not seen.row.infeasible
    assert seen.state.vm_pu.max() == pytest.approx(1.04, abs=1e-5)
    assert seen.p_mw[0] / 2 == pytest.approx(seen.p_mw[1] / 5)


@everyone
def test_a_grid_without_any_power_flow_is_not_called_infeasible(make):
    seen = decide(two_feeders({3: 1.0}, {5: 500.0}), make())
    assert not seen.state.converged and not seen.row.infeasible and seen.p_mw == pytest.approx([1.0])


@everyone
def test_in_feed_beyond_collapse_is_curtailed(make):
    seen = decide(two_feeders({3: 400.0}), make())
    assert seen.state.within_limits and (
        make is Rule or seen.state.vm_pu.max() == pytest.approx(1.1, abs=1e-5)
    )


def cut_down(grid, nodes):
    """The first nodes of a grid."""
    branches = grid.branches.take(grid.branches.to_node < nodes)
    kept = np.arange(nodes)
    return replace(grid, nodes=grid.nodes.take(kept), buses=grid.buses.take(kept), branches=branches)


ODD_GRIDS = {
    "one bus": (cut_down(two_feeders({0: 1.0}, {0: 2.0}, vm_max_pu=0.99), 1), 0.0),
    "two buses": (cut_down(two_feeders({1: 5.0}, {}, {1: 2.0}, rates_current=False), 2), 3.0),
    "no plant": (two_feeders({}, {5: 5.0}, {5: 4.0}), 0.0),
    "nothing at all": (two_feeders(vm_max_pu=0.99), 0.0),
    "a plant at the slack": (two_feeders({0: 5.0}, {5: 5.0}, {5: 4.0}), 0.0),
    "an island": (
        two_feeders({3: 5.0, 5: 5.0}, {4: 1.0}, {3: 2.0}, rates_current=False, in_service=[1, 1, 1, 0, 1]),
        3.0,
    ),
}


@pytest.mark.parametrize("name", ODD_GRIDS)
def test_the_smallest_and_oddest_grids(name):
    grid, least_mw = ODD_GRIDS[name]
    for make in OPTIMISERS.values():
        for options in {}, {"reactive_power": True, "trim": True}:
            row = decide(grid, make(**options)).row
            assert row.curtailed_mw == pytest.approx(least_mw, abs=2e-3)
            assert not row.fallback and row.infeasible == (least_mw == 0)
    assert decide(grid, Rule()).row.curtailed_mw == pytest.approx(3.5 if least_mw else 0)


def test_the_threshold_is_a_share():
    with pytest.raises(InputError, match="min_effect"):
        simulate(one_hour(two_feeders(), controllers={"dca": {"min_effect": 5}}), "dca")
