"""Curtailed energy by the limit that caused it."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import ControllerError, load_scenario, simulate
from simgrid.controllers.curtailment.common import tight_causes
from simgrid.controllers.curtailment.optimal import Dca, Opf
from simgrid.controllers.curtailment.rule import Rule
from simgrid.controllers.curtailment.sharing import Lifo, ProRata
from simgrid.results import limit_metrics, metrics, open_results
from tests.controllers.test_contract import Ask, one_hour, two_feeders
from tests.support import DATA, feeder, scenario

ORCHARD = DATA / "phases" / "lv_orchard" / "Master.dss"


def with_savings():
    return {"dca": Dca(), "fair": Dca(fairness=0.5), "pro_rata": ProRata(), "lifo": Lifo()}


def energies(table, controller):
    return table.loc[controller].set_index(["element", "limit"]).curtailed_mwh.to_dict()


def test_the_parts_add_up():
    study = scenario(feeder(plant_mw=2.5, rating_pu=0.8), time__start="2025-05-31", time__end="2025-06-02")
    for_limits = with_savings() | {
        "rule": Rule(),
        "held": Rule(hold_minutes=120),
        "capped": Dca(yearly_cap_percent=20),
        "chain": [Rule(fraction=0.8), Dca(reactive_power=True)],
        "lifted": [Dca(), Ask(renewable_p_mw=1.0 + 1e3 * (np.arange(8) > 0)), Dca()],
    }
    results = simulate(study, for_limits | {"none": "none", "curve": ["volt_watt", "dca"]})
    table, whole = limit_metrics(results, "month"), metrics(results, "month").curtailed_mwh
    parts = table.curtailed_mwh.groupby(["controller", "period"]).sum().reindex(whole.index, fill_value=0)
    assert parts.to_numpy() == pytest.approx(whole.to_numpy(), rel=1e-9) and whole["dca"].all()
    unnamed = table[table.limit == "no grid limit"].index.get_level_values("controller")
    assert set(unnamed) - {"lifted"} <= {"curve"} and (table.curtailed_mwh >= 0).all()


def test_each_feeder_answers_for_its_own_plants():
    grid = two_feeders({2: 4.0, 3: 6.0, 5: 5.0}, ratings={5: 3.0}, vm_max_pu=1.05)
    results = simulate(one_hour(grid, 2), with_savings() | {"opf": Opf(), "paper": Dca(space="voltage")})
    table = limit_metrics(results)
    for name, run in results.items():
        lost_mwh = run.table("curtailment").sum().to_numpy()
        right = {("bus 3", "vm_max_pu"): lost_mwh[:2].sum(), ("to 5", "loading_percent"): lost_mwh[2]}
        assert energies(table, name) == pytest.approx(right, rel=0.05), name
    assert (table.binding_intervals == 2).all()


def test_without_multipliers_the_limits_that_are_just_met_are_the_causes():
    class Unpriced(Dca):
        def control(self, observation):
            setpoints = super().control(observation)
            return replace(setpoints, causes=tight_causes(observation, setpoints))

    grid = two_feeders({2: 4.0, 3: 6.0, 5: 5.0}, ratings={5: 3.0}, vm_max_pu=1.05)
    table = limit_metrics(simulate(one_hour(grid), {"unpriced": Unpriced(), "dca": Dca()}))
    assert energies(table, "unpriced") == pytest.approx(energies(table, "dca"), rel=0.05)


def test_a_rule_blames_the_limit_that_needed_its_stage():
    grid = two_feeders({3: 5.0, 5: 5.0}, ratings={5: 2.0}, vm_max_pu=1.05)
    table = limit_metrics(simulate(one_hour(grid), "rule"))
    assert energies(table, "rule") == pytest.approx({("to 5", "loading_percent"): 7.0})
    assert table.saving_mwh_per_a.isna().all()


def test_relief_goes_to_the_limit_beyond_control():
    vm_max_pu = np.array([1.1, 1.1, 1.1, 0.99, 1.1, 1.1])
    grid = two_feeders({3: 2.0, 5: 5.0}, ratings={5: 3.0}, vm_max_pu=vm_max_pu, rates_current=False)
    table = limit_metrics(simulate(one_hour(grid), with_savings()))
    for name in with_savings():
        right = {("bus 3", "vm_max_pu"): 2.0, ("to 5", "loading_percent"): 2.0}
        assert energies(table, name) == pytest.approx(right, rel=0.02), name


def test_what_no_limit_caused_has_a_row_of_its_own():
    chains = {"x": [Ask(renewable_p_mw=4.0), Dca()]}
    table = limit_metrics(
        simulate(one_hour(two_feeders({3: 5.0}, ratings={3: 3.0}, rates_current=False)), chains)
    )
    right = {("none", "no grid limit"): 1.0, ("to 3", "loading_percent"): 1.0}
    assert energies(table, "x") == pytest.approx(right, abs=1e-3)


def assert_savings(before, after, predicted_mwh):
    saved_mwh = (before.summary.curtailed_mwh - after.summary.curtailed_mwh).to_dict()
    assert min(saved_mwh.values()) > 0
    assert predicted_mwh.groupby("controller").sum().to_dict() == pytest.approx(saved_mwh, rel=0.05)


def test_the_saving_of_two_volts_and_of_an_ampere_matches_a_second_run():
    grid = feeder(plant_mw=2.5, rating_pu=0.8)
    before = simulate(scenario(grid, days=2), with_savings() | {"opf": Opf()})
    table = limit_metrics(before)

    higher = replace(grid, nodes=grid.nodes.changed(vm_max_pu=grid.nodes.vm_max_pu + 2 / 20e3))
    after = simulate(scenario(higher, days=2), with_savings() | {"opf": Opf()})
    assert_savings(before, after, 2 * table.saving_mwh_per_v)

    grid = feeder(plant_mw=2.5, rating_pu=0.25)
    before = simulate(scenario(grid, days=2), with_savings())
    stronger = feeder(plant_mw=2.5, rating_pu=0.25 + np.sqrt(3) * 20e3 / 10e6)
    after = simulate(scenario(stronger, days=2), with_savings())
    assert_savings(before, after, limit_metrics(before).saving_mwh_per_a)


def test_the_saving_on_four_wires():
    study = load_scenario(ORCHARD)
    before, nodes = simulate(study, with_savings()), study.grid.nodes
    table = limit_metrics(before)
    assert table.element.str.fullmatch(r"bus .*\.[123]").all()
    assert table.saving_mwh_per_percent.to_numpy() == pytest.approx(table.saving_mwh_per_v * 2.31, rel=0.01)
    grid = replace(study.grid, nodes=nodes.changed(vm_max_pu=nodes.vm_max_pu + 1e-4))
    after = simulate(replace(study, grid=grid), with_savings())
    assert_savings(before, after, 0.01 * table.saving_mwh_per_percent)


def test_results_of_the_release_say_that_causes_were_not_recorded():
    results = open_results(next((DATA / "format1").glob("**/study.json")).parent)
    table = limit_metrics(results)
    assert set(table.limit) == {"not recorded"}
    assert table.curtailed_mwh.sum() == pytest.approx(results.summary.curtailed_mwh.sum())


def test_nothing_curtailed_gives_an_empty_table():
    table = limit_metrics(simulate(one_hour(two_feeders({3: 1.0})), ["none", "dca"]))
    assert table.empty and list(table.columns[:4]) == [
        "element",
        "limit",
        "binding_intervals",
        "curtailed_mwh",
    ]


@pytest.mark.parametrize("cause", [(999, 1.0, 0.0), (0, -1.0, 0.0), (0, np.nan, 0.0)])
def test_a_senseless_cause_stops_its_controller(cause):
    with pytest.raises(ControllerError, match="each of causes must hold"):
        simulate(one_hour(two_feeders({3: 1.0})), {"x": Ask(causes=[cause])})
