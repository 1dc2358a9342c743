"""Limits that can never hold are warned of when a scenario is loaded."""

from dataclasses import replace

from tests.support import feeder, scenario


def held(grid, **settings):
    return [warning for warning in scenario(grid, **settings).warnings if "is held" in warning]


def test_a_slack_outside_its_band_is_named():
    assert not held(feeder(), grid__vm_max_pu=1.02)
    (warning,) = held(feeder(), grid__vm_max_pu=1.01)
    assert "bus 0" in warning and "above" in warning and "gen 1 holds 1.02 pu against 1.01" in warning
    assert "below" in held(feeder(), grid__vm_min_pu=1.03)[0]


def test_a_generator_counts_unless_a_reactive_limit_can_let_its_voltage_go():
    grid = feeder(pv_buses=1)
    grid = replace(grid, generators=grid.generators.changed(q_min_mvar=-1.0, q_max_mvar=1.0))
    assert "gen 2 holds 1.035 pu" in held(grid, grid__vm_max_pu=1.03)[0]
    assert not held(grid, grid__vm_max_pu=1.03, grid__enforce_q_limits=True)
