"""The keys of `[grid]` that turn a file's elements into curtailable plants."""

import numpy as np
import pytest

from simgrid import load_scenario, simulate

SIMBENCH = "simbench:1-LV-rural1--2-sw"


def uncontrolled(storage, **span):
    return simulate(load_scenario(SIMBENCH, set={"grid.storage": storage}, **span), ["none"])


def test_dispatched_simbench_storage_keeps_its_generation():
    replay, dispatch = (
        uncontrolled(mode, start="2016-06-01", end="2016-06-03").summary.loc["none"]
        for mode in ("replay", "dispatch")
    )
    assert dispatch.violating_intervals == replay.violating_intervals > 0
    assert dispatch.loss_mwh == pytest.approx(replay.loss_mwh, rel=1e-6)
    assert dispatch.available_mwh > replay.available_mwh
    plants = load_scenario(SIMBENCH, end="2016-01-02", set={"grid.storage": "dispatch"}).grid.renewables
    assert plants.kind[np.char.startswith(plants.name, "storage")].tolist() == ["pv"] * 5


@pytest.mark.slow
def test_the_year_of_simbench_storage_under_dispatch():
    replay, dispatch = (uncontrolled(mode).summary.loc["none"] for mode in ("replay", "dispatch"))
    assert dispatch.violating_intervals == replay.violating_intervals == 2549
    assert dispatch.available_mwh - replay.available_mwh == pytest.approx(125.5, abs=0.05)
