"""Who bears curtailment: `pro_rata`, `lifo`, and the options of `dca` for fairness and a yearly cap."""

import json
from dataclasses import replace

import numpy as np
import pytest

from simgrid import InputError, Setpoints, load_scenario, simulate
from simgrid.controllers.curtailment.optimal import Dca
from simgrid.controllers.curtailment.sharing import Lifo, ProRata
from simgrid.results import metrics, plant_metrics
from tests.contract import audit
from tests.controllers.test_contract import ODD_GRIDS, Ask, decide, one_hour, two_feeders
from tests.study.test_resume import busy_scenario, interrupt
from tests.support import DATA, assert_same_run, feeder, scenario

RULES = {
    "available": ProRata,
    "rated": lambda **options: ProRata(basis="rated", **options),
    "lifo": Lifo,
}
SHARING = RULES | {
    "all": lambda: ProRata(scope="all"),
    "fair dca": lambda: Dca(fairness=0.5),
    "capped dca": lambda: Dca(yearly_cap_percent=3),
}
rules = pytest.mark.parametrize("make", RULES.values(), ids=RULES)
everyone = pytest.mark.parametrize("make", SHARING.values(), ids=SHARING)
ORCHARD = DATA / "phases" / "lv_orchard" / "Master.dss"


class Bisecting(Ask):
    """The rules for all plants, from power flows alone."""

    only_on_violation = True

    def __init__(self, rule):
        self.rule = rule

    def in_feed_mw(self, observation, kept):
        available_mw = observation.available_mw
        if self.rule == "lifo":
            return np.clip(
                kept * available_mw.sum() - (available_mw.cumsum() - available_mw), 0, available_mw
            )
        return kept * (available_mw if self.rule == "available" else 2 * observation.grid.renewables.rated_mw)

    def control(self, observation):
        low, high = 0.0, 1.0
        for _ in range(24):
            kept = (low + high) / 2
            state = observation.what_if(Setpoints(renewable_p_mw=self.in_feed_mw(observation, kept)))
            low, high = (kept, high) if state.excess.max() <= 0 else (low, kept)
        return Setpoints(renewable_p_mw=self.in_feed_mw(observation, low))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("grid", [feeder(plant_mw=2.5), feeder(loops=2, plant_mw=3, rating_pu=0.7)])
def test_each_plant_loses_what_bisection_finds(rule, grid):
    results = simulate(scenario(grid, days=2), {"ours": RULES[rule](scope="all"), "theirs": Bisecting(rule)})
    ours, theirs = (run.table("curtailment").to_numpy() for run in results.values())
    assert theirs.max() > 0.1 and ours == pytest.approx(theirs, abs=1e-3)
    assert not results.summary.fallbacks.any()


def test_each_feeder_has_a_share_of_its_own():
    grid = two_feeders({2: 4.0, 3: 6.0, 4: 1.0, 5: 5.0}, vm_max_pu=1.05)
    seen, offered_mw = decide(grid, ProRata()), grid.renewables.p_mw
    share = seen.p_mw / offered_mw
    assert share[0] == pytest.approx(share[1]) and share[2] == pytest.approx(share[3])
    assert share[0] < share[2] < 1 and seen.state.vm_pu[[3, 5]] == pytest.approx(1.05, abs=1e-6)
    assert np.ptp(decide(grid, ProRata(scope="all")).p_mw / offered_mw) < 1e-12


@rules
def test_a_healthy_feeder_takes_part_only_if_all_do(make):
    grid = two_feeders({2: 4.0, 3: 6.0, 5: 1.0}, vm_max_pu=1.05)
    assert decide(grid, make()).p_mw[2] == 1.0
    assert decide(grid, make(scope="all")).p_mw[2] < 0.9


@rules
def test_weak_plants_join_in_when_the_others_are_off(make):
    """At node 1, a plant has some 2 % of the effect on the voltage at 3 that one there has."""
    grid = two_feeders({3: 1.0, 1: 20.0}, vm_max_pu=np.array([1.1, 1.1, 1.1, 1.004, 1.1, 1.1]))
    seen = decide(grid, make())
    assert seen.p_mw[0] == 0 and 5 < seen.p_mw[1] < 20 and not seen.row.fallback
    assert seen.state.vm_pu[3] == pytest.approx(1.004, abs=1e-6)


def test_lifo_follows_its_order():
    grid = two_feeders({2: 4.0, 3: 1.0}, ratings={2: 3.0}, rates_current=False)
    assert decide(grid, Lifo()).p_mw == pytest.approx([3.0, 0.0], abs=1e-3)
    for order in ("plant 3", "plant 2"), ("plant 2",):
        assert decide(grid, Lifo(order=order)).p_mw == pytest.approx([2.0, 1.0], abs=0.01)


@pytest.mark.parametrize(
    ("order", "message"), [(["plant3"], "no plant has the name 'plant3'"), (["plant 3"] * 2, "listed twice")]
)
def test_a_wrong_order_is_refused(order, message):
    with pytest.raises(InputError, match=message):
        simulate(one_hour(two_feeders({3: 1.0}), controllers__lifo__order=order), "lifo")


@everyone
def test_a_hopeless_limit_costs_nothing_and_the_others_are_met(make):
    seen = decide(two_feeders({2: 4.0, 3: 6.0}, {5: 5.0}, {5: 4.0}, vm_max_pu=1.05), make())
    assert seen.state.vm_pu[3] == pytest.approx(1.05, abs=1e-5) and not seen.row.fallback
    assert seen.row.beyond_control and seen.row.relief_mw == 0


@rules
def test_relief_is_reported(make):
    seen = decide(two_feeders({3: 2.0, 5: 2.0}, vm_max_pu=np.array([1.1, 1.1, 1.1, 0.99, 1.1, 1.1])), make())
    assert seen.p_mw == pytest.approx([0.0, 2.0], abs=1e-6)
    assert seen.row.beyond_control and seen.row.relief_mw == pytest.approx(2.0)


@everyone
def test_an_earlier_cap_is_kept(make):
    seen = decide(two_feeders({2: 4.0, 3: 9.0}, vm_max_pu=1.05), make(), [Ask(renewable_p_mw=[0.1, 9.0])])
    assert seen.p_mw[0] <= 0.1 and seen.state.vm_pu[3] == pytest.approx(1.05, abs=1e-5)


@everyone
def test_in_feed_beyond_collapse_is_curtailed(make):
    seen = decide(two_feeders({3: 500.0}), make())
    assert seen.state.excess.max() == pytest.approx(0, abs=1e-5) and not seen.row.infeasible


@pytest.mark.parametrize("name", ODD_GRIDS)
def test_the_smallest_and_oddest_grids(name):
    grid = ODD_GRIDS[name][0]
    breaches, _ = audit(one_hour(grid), {k: make() for k, make in SHARING.items()})
    assert not any(breaches.values()), breaches


@pytest.mark.parametrize("before", [[], ["volt_var"], ["volt_watt"]], ids=str)
def test_the_contract_holds_on_a_meshed_grid(before):
    study = scenario(feeder(14, seed=3, loops=2, plant_mw=3, rating_pu=0.8), days=1)
    breaches, results = audit(study, {name: make() for name, make in SHARING.items()}, before)
    assert not any(breaches.values()), breaches
    assert results.summary.curtailed_mwh.min() > 1 and not results.summary.violating_intervals.any()


def test_the_same_share_on_four_wires():
    breaches, results = audit(load_scenario(ORCHARD), {name: make() for name, make in SHARING.items()})
    curtailed_kwh = 1e3 * results.summary.curtailed_mwh
    assert not any(breaches.values()) and not results.summary.violating_intervals.any()
    assert curtailed_kwh["all"] == pytest.approx(24.35, rel=2e-3)
    assert 5.792 < curtailed_kwh["fair dca"] < curtailed_kwh["available"] < curtailed_kwh["all"]


def test_fairness_moves_from_least_curtailment_to_equal_shares():
    steps = {f"{fairness}": Dca(fairness=fairness) for fairness in (0.0, 0.3, 0.7, 1.0)}
    results = simulate(scenario(feeder(plant_mw=2.5), days=2), steps | {"equal": ProRata()})
    figures = metrics(results, "year")
    assert (np.diff(figures.curtailed_mwh[:4]) > 0).all() and (
        np.diff(figures.curtailment_fairness[:4]) > 0
    ).all()
    ours, theirs = (results[name].table("curtailment").to_numpy() for name in ("1.0", "equal"))
    assert ours == pytest.approx(theirs, abs=1e-3)


def test_a_yearly_cap_holds_for_each_plant_and_year():
    days = {"time__start": "2025-12-30", "time__end": "2026-01-03"}
    study = scenario(
        two_feeders({2: 8.0, 3: 2.0}, vm_max_pu=1.05), step="1h", renewables__pv_profile=1.0, **days
    )
    caps = {"free": None, "capped": 40.0, "loose": 100.0, "too tight": 0.0}
    results = simulate(study, {name: Dca(yearly_cap_percent=cap) for name, cap in caps.items()})
    worst = plant_metrics(results).curtailed_percent.groupby(["controller", "period"]).max()
    assert (worst["free"] > 80).all() and worst["capped"].to_numpy() == pytest.approx([40.0, 40.0], abs=1e-4)
    total_mwh = results.summary.curtailed_mwh
    assert total_mwh["capped"] > total_mwh["free"] == pytest.approx(total_mwh["loose"])
    assert not results.summary.violating_intervals.any()  # the limits come first


def test_a_cap_and_the_causes_survive_resuming(tmp_path):
    study = busy_scenario(controllers__x={"type": "dca", "fairness": 0.3, "yearly_cap_percent": 30})
    with pytest.raises(KeyboardInterrupt):
        simulate(study, "x", out=tmp_path, resume=True, progress=interrupt)
    resumed = simulate(study, "x", out=tmp_path, resume=True)["x"]
    assert_same_run(resumed, simulate(study, "x")["x"])
    assert "causes" in resumed.tables


def test_a_plant_without_a_rating_is_capped_by_what_it_offers():
    grid = two_feeders({2: 4.0, 3: 6.0}, vm_max_pu=1.05)
    grid = replace(grid, renewables=grid.renewables.changed(rated_mw=np.array([0.0, 6.0])))
    assert np.ptp(decide(grid, ProRata(basis="rated")).p_mw / [4.0, 6.0]) < 1e-9


@pytest.mark.slow
def test_the_reference_year():
    right = json.loads((DATA / "planning" / "shares-1-MV-rural--2-sw.json").read_text())
    controllers = {name: make(scope="all") for name, make in RULES.items()}
    summary = simulate(load_scenario(f"simbench:{right['grid']}"), controllers).summary
    expected_mwh = [right[f"{name}_curtailed_mwh"] for name in ("available", "rated", "last_in_first_out")]
    assert summary.curtailed_mwh.tolist() == pytest.approx(expected_mwh, rel=2e-3)
    assert not summary.violating_intervals.any() and not summary.fallbacks.any()
