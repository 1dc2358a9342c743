"""The operations between processes, and that a failure in one reaches all."""

import math

import numpy as np
import pytest

from simgrid import InputError
from simgrid._communicator import ALONE
from simgrid.errors import SolveError
from tests.mpi.threads import outcomes, results


def operations(processes):
    rank, vector = processes.rank, np.arange(3.0) + processes.rank
    processes.add_up(vector)
    return {
        "scalars": (processes.sum(rank + 1), processes.max(rank), processes.min(2 - rank)),
        "several": (processes.sums(1, rank), processes.maxima(-rank, rank)),
        "flags": (processes.any(rank == 0), processes.any(False)),
        "objects": (processes.everyone(str(rank)), processes.broadcast([rank]), vector.tolist()),
    }


def test_every_process_gets_the_same_answers():
    expected = {
        "scalars": (6, 2, 0),
        "several": ((3, 3), (0, 2)),
        "flags": (True, False),
        "objects": (["0", "1", "2"], [0], [3, 6, 9]),
    }
    assert results(3, operations) == [expected] * 3
    assert results(1, operations) == [operations(ALONE)]


def test_one_process_that_is_not_a_number_shows_in_all():
    found = results(
        3, lambda group: [f(math.nan if group.rank == 1 else 1.0) for f in (group.max, group.min)]
    )
    assert np.isnan(found).all()


def test_deliveries_and_shares():
    assert results(3, lambda group: group.deliver(group.rank, 0 if group.rank else None)) == [[1, 2], [], []]
    assert results(3, lambda group: list(group.share(7))) == [[0, 1], [2, 3], [4, 5, 6]]


@pytest.mark.parametrize("count", [1, 2, 4, 9])
def test_processes_that_are_too_many_get_the_result(count):
    assert results(4, lambda group: group.divided(count, lambda few: few.sum(1))) == [min(count, 4)] * 4


@pytest.mark.parametrize("failing", [0, 2])
@pytest.mark.parametrize("turn", range(7))
def test_a_failure_ends_all_wherever_the_others_are(turn, failing):
    def work(group):
        steps = (
            lambda: group.sum(1.0),
            lambda: group.add_up(np.ones(4)),
            lambda: group.everyone("item"),
            lambda: group.broadcast("item"),
            lambda: group.deliver("item", 0 if group.rank else None),
            lambda: group.divided(2, lambda few: few.max(1.0)),
            lambda: None,
        )
        for number, step in enumerate(steps):
            if (number, group.rank) == (turn, failing):
                raise KeyError("lost")
            step()

    errors = outcomes(3, work)
    assert {type(error) for error in errors} == {SolveError}
    (message,) = {str(error) for error in errors}
    assert message.startswith(f"process {failing + 1} of 3, on ")
    assert "KeyError: 'lost' (test_communicator.py, line" in message
    assert isinstance(errors[failing].__cause__, KeyError)


def test_bad_input_stays_bad_input_and_reaches_idle_processes():
    def work(few):
        if few.rank == 1:
            raise InputError("loads.csv is missing")
        few.sum(1.0)

    for error in outcomes(3, lambda group: group.divided(2, work)):
        assert isinstance(error, InputError)
        assert str(error).count("process") == 1
        assert str(error).endswith(": loads.csv is missing")


def test_an_error_of_all_reads_as_that_of_one_and_leaves_them_usable():
    def work(group):
        with pytest.raises(InputError, match=r"^2 problems:\n  - one\n  - two$"), group.together():
            raise InputError("one", "two")
        return group.sum(1)

    assert results(2, work) == [2, 2]


def test_processes_that_are_out_of_step_end():
    for error in outcomes(2, lambda group: group.add_up(np.ones(2 + group.rank))):
        assert "out of step" in str(error)
