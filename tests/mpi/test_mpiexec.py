"""Real processes under mpiexec, on this machine's shared memory, against the optimum of one."""

import json
import subprocess
import sys

import pandas as pd
import pytest

from benchmarks.mpi import LOCAL_MPI, mpiexec
from simgrid import load_grid, load_scenario, plan, solve_opf
from tests.support import DATA, command, environment, run_cli

pytestmark = pytest.mark.slow

STORAGE = DATA / "reference" / "storage-rts24" / "scenario.toml"


def launched(*arguments, **options):
    """A hang fails the test. The limit leaves time to compile."""
    return subprocess.run(
        arguments,
        env=environment(**LOCAL_MPI),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )


def test_three_processes_print_and_write_the_plan_of_one(tmp_path):
    one = plan(load_scenario(STORAGE))
    done = launched(*mpiexec(3), *command("plan", STORAGE, "--mpi", "--json", "--out", tmp_path / "plan"))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["objective"] == pytest.approx(one.objective, rel=1e-7)
    assert done.stderr.count("Schedule:") == 1
    written = pd.read_csv(tmp_path / "plan" / "battery_energy_mwh.csv", index_col=0)
    assert written.to_numpy() == pytest.approx(one.battery_energy_mwh.to_numpy(), abs=1e-2)


def test_two_processes_find_the_secure_dispatch_of_one():
    one = solve_opf(load_grid("pglib:case118_ieee"), outages=[21, 105, 106, 141, 163])
    arguments = "opf", "pglib:case118_ieee", "--outages", "21,105,106,141,163", "--mpi", "--json"
    done = launched(*mpiexec(2), *command(*arguments))
    assert done.returncode == 0, done.stderr
    two = json.loads(done.stdout)
    assert two["objective"] == pytest.approx(one.objective, rel=1e-7)
    assert [row["p_mw"] for row in two["generators"]] == pytest.approx(list(one.generators.p_mw), abs=1e-3)


def test_a_file_that_one_process_lacks_ends_all_with_one_message(tmp_path):
    here, there = (command("plan", path, "--mpi") for path in (STORAGE, tmp_path / "missing.toml"))
    done = launched(*mpiexec(1), *here, ":", "-n", "1", *there)
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: process 2 of 2, on ") and "missing.toml" in line


FAULTY = """
import os, sys
from mpi4py import MPI
from simgrid.cli import main
from simgrid.optimize.kkt.across import Tree

def fault(*_):
    {}

if MPI.COMM_WORLD.rank == 1:
    Tree.solve = fault
main()
"""


def test_an_exception_within_a_solve_ends_all_with_one_message():
    done = launched(*mpiexec(2), sys.executable, "-c", FAULTY.format("1 / 0"), "plan", STORAGE, "--mpi")
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: process 2 of 2, on ") and "ZeroDivisionError" in line


def test_a_process_that_dies_takes_the_others_along():
    done = launched(*mpiexec(2), sys.executable, "-c", FAULTY.format("os._exit(9)"), "plan", STORAGE, "--mpi")
    assert done.returncode
    assert "optimal" not in done.stdout


def test_python_takes_a_communicator_with_more_processes_than_periods():
    script = f"""
import simgrid
from mpi4py import MPI
scenario = simgrid.load_scenario({str(STORAGE)!r}, end="2026-01-12T02:00:00")
found = MPI.COMM_WORLD.gather(simgrid.plan(scenario, mpi=MPI.COMM_WORLD).objective)
if found:
    print(found)
"""
    one = plan(load_scenario(STORAGE, end="2026-01-12T02:00:00"))
    done = launched(*mpiexec(3), sys.executable, "-m", "mpi4py", "-c", script)
    assert json.loads(done.stdout) == pytest.approx([one.objective] * 3, rel=1e-7)


def test_without_mpiexec_one_process_solves_and_says_so():
    done = launched(*command("opf", "matpower:case9", "--mpi"))
    assert done.returncode == 0
    assert done.stdout.startswith("optimal") and "mpiexec -n N" in done.stderr


def test_the_mpiexec_of_another_library_is_refused():
    done = run_cli("opf", "matpower:case9", "--mpi", env=environment(**LOCAL_MPI, OMPI_COMM_WORLD_SIZE="4"))
    assert done.returncode == 2
    assert "mpiexec started 4 processes, but MPI sees this one alone" in done.stderr
