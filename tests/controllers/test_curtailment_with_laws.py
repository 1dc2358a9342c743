"""Curtailment with inverter curves, voltage-dependent loads and single phases in the loop."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from simgrid import Controller, InputError, Setpoints, simulate
from simgrid.controllers.curtailment.optimal import Dca, Opf
from simgrid.controllers.curtailment.rule import Rule
from simgrid.controllers.local.volt_var import VoltVar
from tests.controllers.test_contract import Ask, decide, one_hour, two_feeders
from tests.controllers.test_contract_cases import audited, case
from tests.powerflow.test_laws import curves_of, unbalanced, with_laws
from tests.support import feeder


class Reference(Controller):
    """Least curtailment by SciPy's SLSQP on the power flow, from everything switched off.

    On a steep curve its last point can lie outside the limits, so the best one within them counts.
    """

    def control(self, observation):
        available_mw, kept = observation.available_mw, {}

        def seen(share):
            after = observation.after(Setpoints(renewable_p_mw=share * available_mw))
            if after.state.within_limits:
                kept[after.renewable_p_mw.sum()] = share * available_mw
            return after

        minimize(
            lambda share: -seen(share).renewable_p_mw.sum(),
            np.zeros(len(available_mw)),
            method="SLSQP",
            bounds=[(0, 1)] * len(available_mw),
            constraints={"type": "ineq", "fun": lambda share: -seen(share).state.excess.clip(-1)},
            options={"eps": 1e-5, "ftol": 1e-7},
        )
        return Setpoints(renewable_p_mw=kept[max(kept)])


def least_mw(grid, before=()):
    run = simulate(one_hour(grid), {"x": [*before, Reference()]})["x"]
    assert not run.manifest["totals"]["violating_intervals"]
    return run.intervals.curtailed_mw.iloc[0]


@pytest.mark.parametrize("kind", ["volt_var", "steep", "volt_watt", "cos_phi"])
@pytest.mark.parametrize("make", [Dca, Opf])
def test_least_curtailment_with_curves_in_force(make, kind):
    grid = feeder(7, plant_mw=6.0, rating_pu=1.3)
    before = [Ask(renewable_curves=curves_of(grid, kind))]
    seen = decide(grid, make(), before)
    assert seen.state.within_limits and seen.row.solves == 1 and not seen.row.fallback
    assert seen.row.curtailed_mw <= 1.005 * least_mw(grid, before)


@pytest.mark.parametrize("seed", range(4))
def test_curtailment_makes_room_for_the_curve_in_a_full_inverter(seed):
    grid = feeder(7, seed, plant_mw=4.0)
    plants = grid.renewables
    grid = replace(grid, renewables=plants.changed(rated_mw=plants.p_mw, rated_mva=1.001 * plants.p_mw))
    before = [VoltVar()]
    seen = decide(grid, Dca(), before)
    assert seen.state.within_limits and not seen.row.fallback
    assert 0 < seen.row.curtailed_mw <= 1.002 * least_mw(grid, before)
    assert seen.row.iterations <= 10  # with tangents alone it takes dozens


def test_a_plant_takes_the_room_that_its_curve_gives_it_after_the_correction():
    grid = two_feeders({2: 9.0, 3: 4.0}, {}, {2: 5.0})
    before = [Ask(renewable_curves=curves_of(grid, "volt_watt"))]
    seen = decide(grid, Dca(weights={"plant 3": 10.0}), before)
    cap_mw = 4.0 * (1.06 - seen.state.vm_pu[3]) / 0.03
    assert seen.p_mw[1] == pytest.approx(cap_mw, rel=2e-3) and seen.state.within_limits


@pytest.mark.parametrize("make", [Dca, Opf, lambda: Dca(space="voltage")])
def test_least_curtailment_with_voltage_dependent_loads(make):
    grid = with_laws(feeder(7, plant_mw=5.0, load_mw=1.5))
    seen = decide(grid, make())
    assert seen.row.curtailed_mw == pytest.approx(least_mw(grid), rel=1e-3) and not seen.row.fallback


@pytest.mark.parametrize("seed", range(3))
def test_least_curtailment_on_single_phases(seed):
    grid = unbalanced(feeder(7, seed, plant_mw=2.0, load_mw=0.1, rating_pu=0.8), seed)
    seen = decide(grid, Dca())
    assert seen.state.within_limits and not seen.row.fallback
    assert 0 < seen.row.curtailed_mw <= 1.001 * least_mw(grid)
    by_rule = decide(grid, Rule())
    assert not (by_rule.state.overvoltage or by_rule.state.overload)


@pytest.mark.parametrize("seed", range(3))
def test_the_contract_on_single_phases_with_a_load_that_is_too_heavy(seed):
    grid = unbalanced(
        feeder(7, seed, plant_mw=1.0, load_mw=np.array([0.1, 0.1, 0.1, 0.1, 2.0]), rating_pu=0.15), seed
    )
    for controller in Dca(), Dca(reactive_power=True), Rule():
        seen = decide(grid, controller)
        assert seen.state.overload and not seen.row.fallback


@pytest.mark.parametrize("controller", [Opf(), Dca(space="voltage")])
def test_the_other_methods_refuse_an_unbalanced_grid(controller):
    with pytest.raises(InputError, match=r"feeder is unbalanced.*Use dca"):
        simulate(one_hour(unbalanced(feeder(5))), {"x": controller})


def test_curves_and_limits_hold_together_on_a_simbench_grid():
    study = case("curves-then-dca")
    for curve in "volt_var", "cos_phi":
        summary = audited(study, {"dca": Dca()}, before=[curve])
        assert not summary.violating_intervals.any() and summary.solves["dca"] == 2
    assert simulate(study, "cos_phi+dca")["cos_phi+dca"].intervals.curtailed_mw.iloc[1] <= 24.3
