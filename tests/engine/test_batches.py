"""Intervals that are decided in batches, against a call for each."""

import pandas as pd
import pytest

from simgrid import load_scenario, simulate
from simgrid.controllers.curtailment.optimal import Dca
from simgrid.controllers.curtailment.rule import Rule
from simgrid.controllers.local.tap import Tap
from simgrid.controllers.local.volt_var import VoltVar
from simgrid.engine.batches import Batches

JUNE = {"start": "2025-06-01", "end": "2025-06-13"}
STUDIES = {
    "plain": lambda: (load_scenario("rural-feeder", **JUNE), []),
    "curves and a tap that moves": lambda: (
        load_scenario("simbench:1-MV-rural--2-sw", start="2016-01-01", end="2016-01-04"),
        [Tap(vm_set_pu=1.018, dead_band_pu=0.005), VoltVar()],
    ),
    "limits that can't be met at times": lambda: (
        load_scenario("simbench:1-HV-mixed--2-sw", start="2016-05-27", end="2016-05-27T12:00"),
        [],
    ),
}


@pytest.mark.parametrize("make", [Rule, Dca])
@pytest.mark.parametrize("name", STUDIES)
def test_a_batch_gives_what_single_calls_give(name, make, monkeypatch):
    (study, before), offered, decide = STUDIES[name](), [], Batches.decide

    def counted(self, block, intervals):
        offered.extend(intervals)
        return decide(self, block, intervals)

    class OneByOne(make):
        """A subclass gets no batches."""

    monkeypatch.setattr(Batches, "decide", counted)
    single = simulate(study, {"x": [*before, OneByOne()]})["x"]
    assert not offered
    batched = simulate(study, {"x": [*before, make()]})["x"]
    assert len(offered) == len(set(offered)) > 10
    assert batched.manifest["totals"]["tap_operations"] or not before
    for table in "intervals", "causes", "curtailment":
        ours, theirs = (
            run.table(table).drop(columns=["controller_seconds", "iterations"], errors="ignore")
            for run in (batched, single)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-5)
