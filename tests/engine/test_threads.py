"""Spans on threads: the same result to the last bit, and users' code only where it allows that."""

import os
import signal
import threading
import time

import numpy as np
import pytest

import simgrid
from simgrid import Controller, ControllerError, InputError, Setpoints, _cores, open_results, simulate
from simgrid.controllers.curtailment.optimal import Dca
from simgrid.controllers.registry import known_names
from simgrid.engine import running
from tests.support import BATTERIES, FLEET, assert_same_run, feeder, scenario

CUTS = [0, 11, 13, 35, 38, 60, 62, 72]  # of `study`; the outages are at noon, when warm starts are in use


@pytest.fixture(autouse=True)
def spans(monkeypatch):
    """Lets small grids use threads, and lists the first interval of each span that went to one."""
    firsts, run_span = [], running._run_span

    def noted(simulation, first, last):
        firsts.append(first)
        return run_span(simulation, first, last)

    monkeypatch.setattr(running, "CONDUCTORS_PER_THREAD", 1)
    monkeypatch.setattr(running, "_run_span", noted)
    return firsts


def study(**settings):
    outages = [
        {"branches": [branch], "start": f"2025-06-0{day} {start}:00", "end": f"2025-06-0{day} {end}:00"}
        for branch, day, start, end in ((10, 1, 11, 13), (9, 2, 11, 14), (10, 3, 12, 14))
    ]
    options = {
        "volt_watt": {"start_pu": 1.03},
        "paper": {"type": "dca", "space": "voltage"},
        "reactive": {"type": "dca", "reactive_power": True},
        "fair": {"type": "dca", "fairness": 0.5},
        "capped": {"type": "dca", "yearly_cap_percent": 3},
    }
    return scenario(
        feeder(loops=1),
        step="1h",
        grid__vm_max_pu=1.03,
        forecast__method="error",
        prices__import_per_mwh=100,
        outages=outages,
        controllers=options,
        **settings,
    )


class Cap(Controller):
    """Notes who calls it and when, in a list that its copies share."""

    remembers = ()

    def __init__(self, act=lambda interval: None):
        calls = self.calls = []
        self.note = lambda interval: calls.append((threading.get_ident(), interval))
        self.act = act

    def control(self, observation):
        self.note(observation.interval)
        return self.act(observation.interval) or Setpoints(
            renewable_p_mw=observation.forecast(3).available_mw[-1]
        )


class IndependentCap(Cap):
    independent_spans = True


def called_in_order_here(calls):
    return calls == [(threading.get_ident(), interval) for interval in range(72)]


def run(controller, threads, of=None, **options):
    return simulate(of or study(), {"run": controller}, threads=threads, **options)["run"]


INDEPENDENT = {"none", "rule", "dca", "opf", "pro_rata", "lifo", "volt_var", "volt_watt", "cos_phi"}
INDEPENDENT |= {"paper", "reactive", "fair", "volt_var+dca"}
ALL, QUICK = {*known_names(), *INDEPENDENT, "capped", "tap+dca"}, ["none", "dca", "pro_rata", "rule"]


@pytest.mark.parametrize(
    "controller", QUICK + [pytest.param(name, marks=pytest.mark.slow) for name in sorted(ALL - {*QUICK})]
)
def test_no_built_in_controller_depends_on_the_number_of_threads(spans, controller):
    alone = run(controller, 1)
    assert not spans
    assert_same_run(run(controller, 3), alone)
    assert sorted(spans) == (CUTS[:-1] if controller in INDEPENDENT else [])


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["none", "reactive", "volt_var+dca", "pro_rata"])
def test_nor_does_a_run_of_full_spans_across_new_year_on_unbalanced_phases(spans, controller):
    months = study(time__end="2026-01-20", grid__phases=3)
    assert_same_run(run(controller, 4, months), run(controller, 1, months))
    assert len(spans) == 12


@pytest.mark.parametrize("devices", [{"storage": BATTERIES}, {"ev": FLEET}])
def test_devices_with_a_memory_keep_spans_in_turn(spans, devices):
    assert_same_run(run("dca", 3, study(**devices)), run("dca", 1, study(**devices)))
    assert not spans


def test_a_users_process_keeps_spans_in_turn(spans):
    seen = []

    def growth(env, world):
        for interval in range(72):
            seen.append((threading.get_ident(), interval))
            world.scale_loads(1 + interval // 30 * world.random.random())
            yield env.timeout(3600)

    several = run("dca", 3, processes=[growth])
    assert called_in_order_here(seen) and not spans
    assert_same_run(several, run("dca", 1, processes=[growth]))


def test_a_users_controller_is_called_in_order_on_the_callers_thread():
    own = Cap()
    run(["dca", own], 3)
    assert called_in_order_here(own.calls)


def test_a_subclass_doesnt_inherit_the_permission():
    calls = []

    class Logged(Dca):
        def start(self, setup):
            super().start(setup)
            self.only_on_violation = False

        def control(self, observation):
            calls.append((threading.get_ident(), observation.interval))
            return super().control(observation)

    run(Logged(), 3)
    assert called_in_order_here(calls)


def test_a_users_controller_that_allows_it_runs_on_several_threads_at_once():
    meeting = threading.Barrier(2, timeout=60)
    own = IndependentCap(lambda interval: None if interval not in CUTS[:2] else meeting.wait() and None)
    several = run(own, 2)
    assert len({thread for thread, _ in own.calls}) == 2
    assert sorted(interval for _, interval in own.calls) == list(range(72))
    assert_same_run(several, run(Cap(), 1))


@pytest.mark.parametrize("threads", [1, 3])
def test_a_warm_start_ends_with_the_span(threads):
    class Counter(Controller):
        independent_spans = True

        def begin_span(self):
            self.calls = np.zeros(1, int)

        def control(self, observation):
            self.calls += 1
            return Setpoints(iterations=self.calls[0])

    expected = np.concatenate([1 + np.arange(length) for length in np.diff(CUTS)])
    assert run(Counter(), threads).intervals.iterations.tolist() == expected.tolist()


def test_a_controller_that_cant_be_copied_stays_on_one_thread():
    own = IndependentCap()
    own.lock = threading.Lock()
    run(own, 3)
    assert called_in_order_here(own.calls)


def test_spans_that_began_from_a_wrong_tap_position_are_run_again():
    def move(interval):
        return Setpoints(tap_position=2) if interval == 20 else None

    several = run(IndependentCap(move), 3)
    assert several.table("taps").iloc[:, 0].tolist() == [0] * 20 + [2] * 52
    assert_same_run(several, run(Cap(move), 1))


@pytest.mark.parametrize("order", [(3, 1, 2), pytest.param((1, 3, 1), marks=pytest.mark.slow)])
def test_a_run_resumes_with_any_number_of_threads(tmp_path, order):
    def interrupt(name, done):
        if done in (13, 38):
            raise KeyboardInterrupt

    for threads, done in zip(order[:2], (13, 38), strict=True):
        with pytest.raises(KeyboardInterrupt):
            run("dca", threads, out=tmp_path, resume=True, progress=interrupt)
        assert len(open_results(tmp_path)["run"].intervals) == done
    assert_same_run(run("dca", order[2], out=tmp_path, resume=True), run("dca", 1))


def test_the_earliest_failure_stops_the_run_although_a_later_one_happened_first():
    later_failed = threading.Event()

    def fail(interval):
        if interval == 36:
            later_failed.set()
        if interval in (20, 36) and later_failed.wait(60):
            raise ValueError("no")

    stopped = []
    for threads in (3, 1):
        with pytest.raises(ControllerError, match=r"interval 20\): ValueError: no") as failure:
            run(IndependentCap(fail), threads)
        stopped.append(failure.value.results["run"])
    assert stopped[0].status == "stopped" and len(stopped[0].intervals) == 20
    assert_same_run(*stopped)


@pytest.mark.skipif(os.name == "nt", reason="signals can't be sent to a thread there")
def test_ctrl_c_ends_the_threads_within_an_interval(tmp_path):
    recorded = threading.Event()

    def dawdle(interval):
        if interval == 14 and recorded.wait(60):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if interval >= 14:
            time.sleep(0.3)

    own = IndependentCap(dawdle)
    with pytest.raises(KeyboardInterrupt):
        run(own, 2, out=tmp_path, progress=lambda name, done: done == 13 and recorded.set())
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("simgrid")]
    assert 34 not in [interval for _, interval in own.calls]
    assert len(open_results(tmp_path)["run"].intervals) == 13


def test_threads_dont_run_far_ahead_of_the_recorder(spans):
    ahead = []

    def slowly(name, done):
        time.sleep(0.03)
        ahead.append(sum(first >= done for first in spans))

    run("none", 2, progress=slowly)
    assert len(ahead) == 7 and max(ahead) <= 3


def test_small_grids_and_huge_spans_stay_on_one_thread(spans, monkeypatch):
    for name, value in (("CONDUCTORS_PER_THREAD", 6), ("_BYTES_FOR_COPIES", 10**6)):
        with monkeypatch.context() as patch:
            patch.setattr(running, name, value)
            run("none", 4)
        assert not spans


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2"])
def test_a_bad_number_of_threads_is_refused(threads):
    with pytest.raises(InputError, match="threads must be a whole number of at least 1"):
        simgrid.simulate("rural-feeder", threads=threads)


@pytest.mark.parametrize(
    ("asked", "quota", "expected"),
    [("", "max 100000", 8), ("3", "max 100000", 3), ("4,2", "", 4), ("0", "250000 100000", 3), ("x", "", 8)],
)
def test_the_default_follows_the_environment_and_the_containers_quota(
    monkeypatch, tmp_path, asked, quota, expected
):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(_cores, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert _cores.default_threads() == expected
