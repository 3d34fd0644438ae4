"""Starting MPI and PETSc, and launching ranks."""

import os
import re
import signal
import subprocess
import sys

import pytest

from rtepetsc.runtime import launcher, startup

DOCTOR = "-m", "rtepetsc", "doctor"
UNSET = dict.fromkeys(startup.THREAD_VARIABLES, "")


def with_command(body, *options):
    """Python's arguments to run the command line, with `body` in the place of a command."""
    head = "import sys; from rtepetsc.cli import commands, main\ndef command(args, comm):\n"
    return "-c", f"{head}    {body}\ncommands.doctor = command\nsys.exit(main())", "doctor", *options


def test_doctor_on_two_ranks_with_one_thread_each_reports_unused_options(mpirun):
    done = mpirun(2, *DOCTOR, "-mat_view", "::ascii_info", "-ksp_tpye", "cg", env=UNSET)
    assert done.returncode == 0, done.stderr
    assert re.search(r"ranks +2\n", done.stdout) and done.stdout.count("fit together") == 1
    assert set(re.findall(r"threads: (\d+)", done.stdout)) == {"1"}
    assert "rows=100, cols=100" in done.stdout
    assert "these PETSc options were not used: -ksp_tpye\n" in done.stderr


def test_a_chosen_number_of_threads_is_left_alone(monkeypatch):
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": "3"})
    startup.limit_threads()
    assert os.environ == {"OMP_NUM_THREADS": "3"}


def test_a_launcher_of_another_mpi_is_refused(mpirun):
    done = mpirun(1, *DOCTOR, env={"MV2_COMM_WORLD_SIZE": "4"})
    assert done.returncode == 2 and "started 4 processes, but each is alone" in done.stderr


def test_a_launcher_whose_processes_stay_apart_does_not_match():
    assert not launcher.works([sys.executable, "-c", "print('<1>', '<1>')"])
    assert not launcher.works(["no-such-launcher"])


def test_an_exception_on_one_rank_ends_all(mpirun):
    done = mpirun(2, *with_command("1 / (comm.rank - 1); comm.barrier()"), timeout=60)
    assert done.returncode == 4 and "ZeroDivisionError" in done.stderr


def test_an_unknown_petsc_type_is_bad_input(mpirun):
    body = "from petsc4py import PETSc; PETSc.KSP().create().setFromOptions()"
    done = mpirun(2, *with_command(body, "-ksp_type", "cgg"), timeout=60)
    assert done.returncode == 2 and "KSP type cgg" in done.stderr and "Traceback" not in done.stderr


def test_a_missing_options_file_ends_all_ranks(mpirun):
    done = mpirun(2, *DOCTOR, "-options_file", "absent", timeout=60)
    assert done.returncode == 2 and "absent" in done.stderr and "Traceback" not in done.stderr


def test_sigterm_reaches_every_rank_and_leaves_it_time_to_stop():
    rank = """
import signal, sys, time
from rtepetsc.runtime import startup
comm, stop = startup.start_program(), []
signal.signal(signal.SIGTERM, lambda *_: stop.append(True))
startup.start_petsc()
comm.barrier()
comm.rank or print("ready", flush=True)
for _ in range(600):
    stop or time.sleep(0.05)
time.sleep(2.5)
sys.exit(3 if comm.allreduce(len(stop)) == 2 else 9)
"""
    parent = "import sys; from rtepetsc.runtime.launcher import *; sys.exit(supervise(sys.argv[1:], environment(2)))"
    command = [sys.executable, "-c", parent, *launcher.chosen(), "-n", "2", sys.executable, "-c", rank]
    with subprocess.Popen(command, env=os.environ, stdout=subprocess.PIPE, start_new_session=True) as process:
        assert process.stdout.readline().strip() == b"ready"
        os.killpg(process.pid, signal.SIGTERM)
        assert process.wait(60) == 3


@pytest.mark.parametrize("args", [["-n"], ["-n", "0", "doctor"], ["-n", "two", "doctor"]])
def test_a_bad_rank_count_is_refused(args):
    assert launcher.main(args) == 2


def test_the_default_rank_count_follows_slurm_or_the_cores(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "96")
    assert launcher.default_ranks() == 96
    monkeypatch.delenv("SLURM_NTASKS")
    monkeypatch.setattr("psutil.cpu_count", lambda logical: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    assert launcher.default_ranks() == 3
