"""`tap` where a step can't do what it should."""

from dataclasses import replace

import pytest

from simgrid import simulate
from tests.controllers.test_contract import one_hour
from tests.support import feeder


def taps_and_voltages(grid, **options):
    run = simulate(one_hour(grid, controllers__tap=options), "tap")["tap"]
    return run.table("taps").iloc[0, 0], run.table("voltages").iloc[0]


@pytest.mark.parametrize("node", [1, 5])
def test_a_transformer_fed_from_below_stays(node):
    grid = feeder(plant_mw=0.1)
    grid = replace(grid, generators=grid.generators.changed(node=node, vm_set_pu=1.05))
    position, vm_pu = taps_and_voltages(grid)
    assert position == 0 and vm_pu.max() <= 1.0501  # the open end is lifted a little by its own charging


def test_a_transformer_whose_voltage_a_generator_holds_stays():
    grid = feeder(pv_buses=1)
    assert taps_and_voltages(replace(grid, generators=grid.generators.changed(node=[0, 1])))[0] == 0


@pytest.mark.parametrize(("vm_set_pu", "end"), [(1.2, -5), (0.8, 5)])
def test_a_tap_stops_at_the_end_of_its_range(vm_set_pu, end):
    assert taps_and_voltages(feeder(), vm_set_pu=vm_set_pu)[0] == end


def test_a_tap_stops_before_the_voltage_collapses():
    position, vm_pu = taps_and_voltages(feeder(4, plant_mw=0.0, load_mw=32.5), vm_set_pu=0.5)
    assert 0 < position < 5 and vm_pu.notna().all()
