"""`low_memory` part by part against the ordinary driver, and long vectors on threads against one thread."""

import tracemalloc
from dataclasses import replace

import pytest

from benchmarks.plan import ieee118
from simgrid import InputError, load_grid, plan, solve_opf
from simgrid.optimize.interior_point import driver, memory, pieces
from simgrid.optimize.interior_point.streamed import run
from tests.controllers.test_planning import WAVE, carried_out, reference, tariff, too_weak
from tests.support import BATTERIES, FLEET, feeder, scenario


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(memory, "_PART_BYTES", 1)
    monkeypatch.setattr(memory, "_LEAST_PARTS", 2)


def streamed(monkeypatch, study, **options):
    with monkeypatch.context() as patch:
        patch.delattr(driver, "choose_kkt")  # so the ordinary driver can't step in
        return plan(study, low_memory=True, **options)


def with_voltage_laws():
    grid = feeder(plant_mw=0.2)
    return replace(grid, loads=grid.loads.changed(p_z=0.6))


OUTAGE = {"start": "2026-01-12T07:00", "end": "2026-01-12T11:00", "branches": [7], "generators": [3]}
STUDIES = {
    "ramps and an outage": lambda _: reference(
        "storage-rts24", **{"generators.ramp_mw_per_h": 45}, outages=[OUTAGE]
    ),
    "stays over many parts": lambda _: reference("ev-case33"),
    "EVs that give back": lambda path: scenario(days=3, step="1h", ev=FLEET, **tariff(path, WAVE)),
    "voltage laws": lambda path: scenario(
        with_voltage_laws(), days=1, step="1h", storage=BATTERIES, **tariff(path, WAVE)
    ),
    "no stores": lambda path: scenario(days=1, step="1h", **tariff(path, WAVE)),
    "a short last part": lambda _: ieee118(25),
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_same_plan_in_the_same_steps(small_parts, monkeypatch, tmp_path, name):
    study = STUDIES[name](tmp_path)
    ours, whole = streamed(monkeypatch, study), plan(study, method="pc")
    assert ours.objective == pytest.approx(whole.objective, rel=1e-7)
    assert abs(ours.iterations - whole.iterations) <= 1
    assert ours.vm_pu.to_numpy() == pytest.approx(whole.vm_pu.to_numpy(), abs=1e-4)
    assert ours.price_per_mwh.to_numpy() == pytest.approx(whole.price_per_mwh.to_numpy(), rel=1e-3, abs=1e-3)


def test_later_rounds_start_from_the_first(small_parts, monkeypatch, tmp_path):
    study = scenario(days=1, step="1h", storage=BATTERIES, **tariff(tmp_path, WAVE - 120))
    result = streamed(monkeypatch, study)
    assert carried_out(study, result).cost == pytest.approx(result.objective, rel=1e-6)
    # Equal prices leave open which direction is fixed in which hour, so the two may end at different optima.
    assert result.objective == pytest.approx(plan(study).objective, rel=1e-4)


def test_threads_change_nothing(small_parts, monkeypatch):
    monkeypatch.setattr(run, "_PARTS_PER_THREAD", 1)
    monkeypatch.setattr(pieces, "_PIECE", 64)
    study = ieee118(32)
    for solve in (plan, lambda study, threads: streamed(monkeypatch, study, threads=threads)):
        assert solve(study, threads=3).generator_p_mw.equals(solve(study, threads=1).generator_p_mw)


@pytest.mark.slow
def test_it_takes_less_than_a_third_of_the_memory(small_parts, monkeypatch):
    study, peaks = ieee118(192), []
    streamed(monkeypatch, ieee118(24))  # loads the kernels
    solve = driver.InteriorPoint.solve

    def measured(*arguments):
        tracemalloc.reset_peak()  # the constructor allocates a block that it never touches
        return solve(*arguments)

    monkeypatch.setattr(driver.InteriorPoint, "solve", measured)
    for low_memory in (False, True):
        tracemalloc.start()
        plan(study, low_memory=low_memory, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] / 3


def test_the_ordinary_driver_takes_over_if_it_fits(small_parts):
    assert plan(too_weak(), low_memory=True).violations.kind.eq("vm_min").any()
    with pytest.raises(InputError, match=r"A solve in parts found no optimum\. This problem needs about"):
        plan(too_weak(), low_memory=True, memory_gb=0.01)


def test_outages_share_their_variables_and_are_solved_whole(small_parts):
    grid, outages = load_grid("matpower:case118"), list(range(20, 40))
    ours = solve_opf(grid, outages=outages, low_memory=True)
    assert ours.objective == pytest.approx(solve_opf(grid, outages=outages).objective, rel=1e-7)
