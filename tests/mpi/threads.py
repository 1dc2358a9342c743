"""Running work in several processes without mpiexec, on threads that stand in for them."""

from benchmarks.mpi_threads import on_threads


def outcomes(size, work):
    """What `work(processes)` returns or raises in each of so many processes."""
    return on_threads(size, work)[0]


def results(size, work):
    """The same, where nothing may be raised."""
    found = outcomes(size, work)
    for failed in (outcome for outcome in found if isinstance(outcome, BaseException) and outcome.__cause__):
        raise failed
    assert not any(isinstance(outcome, BaseException) for outcome in found), found
    return found
