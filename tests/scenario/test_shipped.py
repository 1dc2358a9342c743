"""Each shipped scenario shows what its description promises."""

import pytest

from simgrid import simulate
from simgrid.scenario import load_scenario


def curtailed_share(summary):
    return summary.curtailed_mwh / summary.available_mwh


@pytest.mark.parametrize("name", ["rural-feeder", "storage-mpc"])
def test_curtailment_cures_the_overvoltage(name):
    summary = simulate(name, ["none", "rule", "dca"]).summary
    assert summary.overvoltage_intervals["none"] > 1000
    assert summary.violating_intervals[["rule", "dca"]].tolist() == [0, 0]
    assert 0 < 2 * summary.curtailed_mwh["dca"] < summary.curtailed_mwh["rule"]


def test_planned_charging_cures_the_evening_peak():
    summary = simulate(load_scenario("ev-neighbourhood", end="2025-02-01"), ["none", "sra"]).summary
    assert summary.overload_intervals["none"] > 100
    assert summary.violating_intervals["sra"] == 0
    assert summary.ev_delivered_kwh["sra"] == pytest.approx(summary.ev_delivered_kwh["none"], rel=1e-6)


def test_the_hosting_limit_lies_within_the_sweep():
    low, high = (
        curtailed_share(
            simulate(load_scenario("pv-hosting", set={"renewables.pv_scale": scale}), ["rule", "dca"]).summary
        )
        for scale in (1, 3)
    )
    assert low.max() < 0.01
    assert high.min() > 0.06
