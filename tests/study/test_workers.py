"""Calls in other processes: who takes which, and what comes back when one goes wrong."""

import multiprocessing
import operator
import os
import time
from functools import partial

import pytest

from simgrid.study.workers import in_processes


def test_a_groups_calls_stay_in_one_process():
    pids = dict(in_processes([os.getpid] * 6, 2, groups="aaabbb"))
    assert pids[0] != pids[3]  # the first calls that are handed out
    assert pids[0] == pids[1] == pids[2] or pids[3] == pids[4] == pids[5]  # the quicker one then helps


@pytest.mark.slow
def test_a_process_without_work_helps_with_anothers_group():
    assert len({pid for _, pid in in_processes([os.getpid] * 4, 2, groups="aaaa")}) == 2


def test_each_call_fails_alone():
    calls = [partial(os._exit, 9), partial(operator.truediv, 1, 0), lambda: 1, partial(operator.add, 1, 2)]
    dies, raises, stays, fine = (outcome for _, outcome in sorted(in_processes(calls, 1)))
    assert "was killed" in str(dies) and "can't be sent" in str(stays)
    assert isinstance(raises, ZeroDivisionError) and fine == 3


def test_no_process_outlives_a_caller_that_stops():
    before = set(multiprocessing.active_children())
    finished = in_processes([int, partial(time.sleep, 600)], 2)
    assert next(finished) == (0, 0)
    finished.close()
    assert set(multiprocessing.active_children()) == before
