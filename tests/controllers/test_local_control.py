"""`volt_var`, `volt_watt`, `cos_phi` and `tap`: their curves, and pandapower's own controllers."""

import warnings

import numpy as np
import pytest

import simgrid
from simgrid import InputError, simulate
from tests.support import feeder, scenario


def plants_of(study, run):
    """[interval, plant]: voltage, in-feed, reactive power and what was available."""
    available_mw = study.renewable_p_mw.values(study.shapes.window(0, study.time.intervals))
    vm_pu = run.table("voltages").to_numpy(float)[:, study.grid.renewables.node]
    q_mvar = run.table("reactive").to_numpy(float) if "reactive" in run.tables else 0.0
    return vm_pu, available_mw - run.table("curtailment").to_numpy(), q_mvar, available_mw


@pytest.mark.parametrize(
    ("options", "corners_pu", "max_q_mvar"),
    [
        ({}, (0.93, 0.97, 1.03, 1.07), 3 * 0.484322),
        ({"preset": "ieee1547", "priority": "reactive"}, (0.92, 0.98, 1.02, 1.08), 0.44 * 3.3),
        (
            {"corners_pu": [1.0, 1.02, 1.02, 1.025], "max_q": 0.9},
            (1.0, 1.02, 1.02, 1.025),
            2.7,
        ),  # loop gain ≫ 1
    ],
)
def test_volt_var_settles_on_its_curve(options, corners_pu, max_q_mvar):
    study = scenario(feeder(plant_mw=3.0), controllers__volt_var=options)
    run = simulate(study, "volt_var")["volt_var"]
    vm_pu, p_mw, q_mvar, _ = plants_of(study, run)
    aim_mvar = max_q_mvar * np.interp(vm_pu, corners_pu, [1, 0, 0, -1])
    spare_mvar = np.inf if "priority" in options else np.sqrt(3.3**2 - p_mw**2)
    assert not run.intervals.fallback.any() and q_mvar.min() < -0.5
    assert q_mvar == pytest.approx(aim_mvar.clip(-spare_mvar, spare_mvar), abs=1e-4)
    assert np.hypot(p_mw, q_mvar).max() <= 3.3 + 1e-6


def test_volt_watt_settles_on_its_curve():
    study = scenario(feeder(plant_mw=4.0), controllers__volt_watt={"start_pu": 1.04, "end_pu": 1.05})
    run = simulate(study, "volt_watt")["volt_watt"]
    vm_pu, p_mw, _, available_mw = plants_of(study, run)
    assert run.intervals.curtailed_mw.max() > 1 and not run.intervals.fallback.any()
    assert p_mw == pytest.approx(np.minimum(available_mw, np.interp(vm_pu, [1.04, 1.05], [4, 0])), abs=1e-4)


@pytest.mark.parametrize("fixed", [False, True])
def test_cos_phi_follows_the_in_feed(fixed):
    study = scenario(days=10, controllers__cos_phi={"power_factor": 0.95, "fixed": fixed})
    _, p_mw, q_mvar, _ = plants_of(study, simulate(study, "cos_phi")["cos_phi"])
    feeding = p_mw > 0.01
    expected = 0.95 if fixed else 1 - 0.1 * (p_mw[feeding] / 1.6 - 0.5).clip(0)
    assert p_mw[feeding] / np.hypot(p_mw, q_mvar)[feeding] == pytest.approx(expected, abs=1e-6)
    assert q_mvar.max() <= 0 and q_mvar.min() < -0.3


def test_a_narrow_band_does_not_make_the_tap_hunt():
    options = {"vm_set_pu": 1.004, "dead_band_pu": 1e-4}
    run = simulate(scenario(controllers__tap=options, renewables__scale=0.0, loads__p_profile=1.0), "tap")[
        "tap"
    ]
    assert run.intervals.tap_operations.iloc[0] == 1 and run.intervals.tap_operations.sum() == 1
    assert abs(run.table("voltages")["1"] - 1.004).max() <= 0.0055


def test_volt_watt_settles_where_full_output_has_no_power_flow():
    keys = {"renewables.scale": 15}
    study = simgrid.load_scenario("rural-feeder", start="2025-06-01", end="2025-06-03", set=keys)
    results = simulate(study, ["none", "volt_watt"])
    assert not results["none"].intervals.converged.all() and results["volt_watt"].intervals.converged.all()
    vm_pu, p_mw, _, available_mw = plants_of(study, results["volt_watt"])
    cap_mw = study.grid.renewables.rated_mw * np.interp(vm_pu, [1.06, 1.1], [1, 0])
    assert p_mw == pytest.approx(np.minimum(available_mw, cap_mw), abs=1e-5 * cap_mw.max())


def test_two_curves_hold_together():
    study = scenario(feeder(plant_mw=4.0), controllers__volt_watt={"start_pu": 1.04, "end_pu": 1.06})
    vm_pu, p_mw, q_mvar, available_mw = plants_of(study, *simulate(study, "volt_watt+volt_var").values())
    assert (available_mw - p_mw).max() > 0.2 and q_mvar.min() < -0.5
    assert p_mw == pytest.approx(np.minimum(available_mw, np.interp(vm_pu, [1.04, 1.06], [4, 0])), abs=1e-4)
    aim_mvar = 4 * 0.484322 * np.interp(vm_pu, (0.93, 0.97, 1.03, 1.07), [1, 0, 0, -1])
    assert q_mvar == pytest.approx(aim_mvar, abs=1e-4)


def test_the_three_chain():
    study = scenario(feeder(plant_mw=4.0), controllers__tap={"vm_set_pu": 1.0})
    summary = simulate(study, ["dca", "volt_var+dca", "tap+volt_var+dca"]).summary
    assert not summary.violating_intervals.any() and summary.curtailed_mwh.is_monotonic_decreasing
    assert summary.curtailed_mwh.iloc[2] < 0.5 * summary.curtailed_mwh.iloc[0]


def test_a_grid_without_tap_changers_is_refused():
    with pytest.raises(InputError, match="no transformer with a tap changer"):
        simulate(simgrid.load_scenario("matpower:case33bw", start="2025-01-01", end="2025-01-02"), "tap")


def pandapower_week(add_controllers, read):
    """Step pandapower's controllers through SimBench's MV grid, each interval from the one before."""

    import pandapower as pp
    import simbench

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net("1-MV-rural--2-sw")
        net.trafo["tap_changer_type"] = "Ratio"
        series = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
        add_controllers(net)
        for interval in range(672):
            for (table, column), values in series.items():
                if values.shape[1]:
                    net[table][column] = values.iloc[interval]
            pp.runpp(net, run_control=True, max_iter=200, init_vm_pu=1.025, lightsim2grid=False)
            yield read(net)


def simbench_week(controller, options):
    study = simgrid.load_scenario(
        "simbench:1-MV-rural--2-sw", end="2016-01-08", set={f"controllers.{controller}": options}
    )
    return simulate(study, controller)[controller]


@pytest.mark.slow
def test_tap_agrees_with_pandapower_over_a_week():
    from pandapower.control import DiscreteTapControl

    def add(net):
        for trafo in net.trafo.index:
            DiscreteTapControl(net, trafo, 1.011, 1.028)

    theirs = np.array(list(pandapower_week(add, lambda net: [*net.trafo.tap_pos, *net.res_bus.vm_pu])))
    run = simbench_week("tap", {"vm_set_pu": 1.0195, "dead_band_pu": 0.0085})
    assert run.intervals.tap_operations.sum() > 2
    assert (run.table("taps").to_numpy() == theirs[:, :2]).all()
    assert run.table("voltages").to_numpy() == pytest.approx(theirs[:, 2:], abs=1e-6)


@pytest.mark.slow
def test_volt_var_agrees_with_pandapower_over_a_week():
    from pandapower.control.controller.DERController import DERController, QModelQVCurve

    def add(net):
        curve = QModelQVCurve(
            {"vm_points_pu": (0, 0.92, 0.98, 1.02, 1.08, 2), "q_points_pu": (0.44, 0.44, 0, 0, -0.44, -0.44)}
        )
        DERController(
            net,
            net.sgen.index,
            q_model=curve,
            saturate_sn_mva=net.sgen.sn_mva,
            q_prio=False,
            damping_coef=1.15,
            max_q_error=1e-5,
            max_p_error=1e-6,
        )

    theirs = np.array(list(pandapower_week(add, lambda net: net.res_bus.vm_pu.tolist())))
    run = simbench_week("volt_var", {"preset": "ieee1547"})
    assert run.table("reactive").min(axis=None) < -0.1
    assert run.table("voltages").to_numpy() == pytest.approx(theirs, abs=1e-6)
