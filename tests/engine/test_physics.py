"""Conservation laws in every interval, whatever a controller asks for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from simgrid import Controller, Setpoints, simulate
from simgrid.grid.model import Cost
from tests.support import BATTERIES, FLEET, assert_same_run, feeder, scenario


class Erratic(Controller):
    """Asks for random and often impossible things, and notes what the what-if power flow promised."""

    def start(self, setup):
        self.rng, self.setup, self.promised = np.random.default_rng(0), setup, []

    def control(self, observation):
        def noise(table, size):
            return self.rng.normal(0, size, len(table)) if self.rng.random() < 0.7 else None

        grid = observation.grid
        asked = Setpoints(
            renewable_p_mw=noise(grid.renewables, 2),
            renewable_q_mvar=noise(grid.renewables, 1),
            battery_p_mw=noise(self.setup.batteries, 1),
            battery_q_mvar=noise(self.setup.batteries, 0.3),
            ev_p_mw=noise(self.setup.ev_names, 0.01),
            tap_position=noise(grid.taps, 4),
            generator_p_mw=noise(grid.generators, 1),
        )
        self.promised.append(observation.what_if(asked).vm_pu)
        return asked


def imbalance_mw(rows):
    supply = rows.import_mw + rows.generation_mw + rows.available_mw - rows.curtailed_mw
    demand = rows.load_mw + rows.own_consumption_mw + rows.replayed_storage_mw + rows.battery_mw + rows.ev_mw
    return (supply - demand - rows.loss_mw).abs().max()


@pytest.mark.parametrize("pv_buses", [0, 2])
def test_power_balances_in_every_interval(pv_buses):
    outage = {"branches": [6], "start": "2025-06-02 10:00", "end": "2025-06-02 20:00"}
    study = scenario(feeder(pv_buses=pv_buses), storage=BATTERIES, ev=FLEET, outages=[outage])
    for run in simulate(study, ["none", "rule", "cra+dca", "tap+volt_var", Erratic()]).values():
        assert run.intervals.converged.all()
        assert imbalance_mw(run.intervals) < 1e-7, run.name


def test_what_if_is_what_happens():
    erratic = Erratic()
    run = simulate(scenario(days=12, step="15min", storage=BATTERIES), erratic)["Erratic"]
    assert run.table("voltages").to_numpy() == pytest.approx(np.array(erratic.promised), abs=1e-7)
    taps = run.table("taps").iloc[:, 0]
    assert (taps.min(), taps.max()) == (-5, 5)
    assert run.intervals.tap_operations.sum() == np.abs(np.diff(taps, prepend=0)).sum()
    assert (run.intervals.curtailed_mw.between(0, run.intervals.available_mw + 1e-12)).all()


@pytest.mark.parametrize("minutes", [5, 15, 60])
@pytest.mark.parametrize("controller", ["none", "sra", "cra", "self_consumption", Erratic()])
def test_stored_energy_balances(minutes, controller):
    study = scenario(days=5, step=f"{minutes}min", storage=BATTERIES, ev=FLEET)
    (run,) = simulate(study, controller).values()
    step_h = minutes / 60

    p_mw, energy_mwh = run.table("battery_power").to_numpy(), 2.0 * run.table("battery_soc").to_numpy()
    before_mwh = np.vstack([[1.0, 1.0], energy_mwh[:-1]]) * 0.95 ** (step_h / 24)
    assert energy_mwh == pytest.approx(
        before_mwh + step_h * np.where(p_mw > 0, 0.9 * p_mw, p_mw / 0.8), abs=1e-12
    )
    assert (p_mw <= 0.6).all() and (p_mw >= -0.4).all() and (energy_mwh <= 2 + 1e-12).all()
    assert (energy_mwh[p_mw < 0] >= 0.2 - 1e-12).all()

    p_kw, soc, sessions = run.table("ev_power").astype(float), run.table("ev_soc"), run.table("sessions")
    stored_kwh = step_h * p_kw.where(p_kw < 0, 0.9 * p_kw).where(p_kw > 0, p_kw / 0.85)
    assert len(sessions) >= 12 * 5
    for stay in sessions.itertuples():
        during = (p_kw.index < stay.departure) & (p_kw.index + pd.Timedelta(minutes=minutes) > stay.arrival)
        assert stored_kwh[stay.ev][during].sum() == pytest.approx(stay.delivered_kwh, abs=1e-4)
        if not during[-1]:  # a stay that the run's end cuts short asks for less
            assert stay.short_kwh == pytest.approx(
                max(0, 60 * (0.9 - soc[stay.ev][during].iloc[-1])), abs=1e-4
            )
    assert (p_kw[soc.isna()].fillna(0) == 0).all(axis=None)
    assert p_kw.sum(axis=1).to_numpy() == pytest.approx(1e3 * run.intervals.ev_mw, abs=1e-4)


def test_the_seed_decides_the_result():
    def run(seed):
        return simulate(scenario(ev=FLEET, seed=seed, forecast__method="error"), "sra+dca")["sra+dca"]

    first = run(1)
    assert_same_run(first, run(1))
    for column in ("load_mw", "available_mw", "ev_mw"):
        assert not np.allclose(first.intervals[column], run(2).intervals[column])


def test_an_outage_leaves_demand_unserved_for_exactly_its_time():
    study = scenario(
        outages=[{"branches": [1], "start": "2025-06-01 06:00", "end": "2025-06-01 09:00"}], ev=FLEET
    )
    run, intact = simulate(study)["none"], simulate(replace(study, outages=()))["none"]
    out = np.isin(np.arange(288), np.arange(24, 36))
    assert (run.table("voltages")["5"].isna() == out).all()
    assert run.intervals.unserved_mw.to_numpy() == pytest.approx(intact.intervals.load_mw * out)
    assert (run.intervals[out][["available_mw", "ev_mw", "import_mw"]] == 0).all(axis=None)
    assert run.intervals.converged.all()


@pytest.mark.parametrize("pv_buses", [0, 1])
@pytest.mark.parametrize("controller", ["none", "rule", "dca", "tap+volt_var"])
def test_an_interval_without_a_solution_is_flagged_and_forgotten(tmp_path, controller, pv_buses):
    def run(spike):
        load = pd.Series(1.0, pd.date_range("2025-06-01", periods=96, freq="15min", name="time"), name="load")
        load.iloc[40] = spike
        load.to_csv(tmp_path / "load.csv")
        profile = {"file": str(tmp_path / "load.csv")}
        study = scenario(feeder(pv_buses=pv_buses), days=1, profiles__load=profile, loads__p_profile="load")
        return simulate(study, controller)[controller]

    failed, sound = run(500.0), run(1.0)
    assert np.flatnonzero(~failed.intervals.converged).tolist() == [40]
    assert failed.manifest["totals"]["failed_intervals"] == 1
    assert failed.table("voltages").iloc[40].isna().all() and np.isnan(failed.intervals.loss_mw.iloc[40])
    assert failed.table("voltages").to_numpy()[41:] == pytest.approx(
        sound.table("voltages").to_numpy()[41:], abs=1e-6
    )


def test_cost_is_exchange_curtailment_and_generation():
    costs = (Cost((7.0, 50.0)), Cost(points=((0.0, 1.0), (0.2, 3.0), (1.0, 19.0))))
    grid = replace(feeder(pv_buses=1, plant_mw=3.0), p_costs=costs)
    prices = {"import_per_mwh": 100.0, "export_per_mwh": 40.0, "curtailment_per_mwh": 15.0}
    priced, unpriced = (
        simulate(scenario(grid, prices=given), "rule")["rule"].intervals for given in (prices, {})
    )
    exchange = priced.import_mw * np.where(priced.import_mw > 0, 100, 40)
    assert priced.curtailed_mw.any() and (priced.import_mw > 0).any()
    assert priced.cost.to_numpy() == pytest.approx(0.25 * (exchange + 15 * priced.curtailed_mw + 5))
    assert unpriced.cost.to_numpy() == pytest.approx(0.25 * (7 + 50 * unpriced.import_mw + 5))


def test_a_battery_rests_while_it_is_unavailable():
    class Greedy(Controller):
        def control(self, observation):
            return Setpoints(battery_p_mw=0.01, battery_q_mvar=1.0)

    period = {"start": "2025-06-01 01:00", "end": "2025-06-01 02:00", "what": ["charge"]}
    run = simulate(scenario(days=1, storage=[BATTERIES[0] | {"unavailable": [period]}]), Greedy())["Greedy"]
    assert np.flatnonzero(run.intervals.battery_mw == 0).tolist() == [4, 5, 6, 7]
    assert (run.table("battery_reactive") == 0.2).all(axis=None)
