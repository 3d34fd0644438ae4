"""Starting MPI and PETSc, and launching ranks."""

import os
import re
import shlex
import signal
import subprocess
import sys
from functools import cache
from importlib import import_module

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rtepetsc.runtime import launcher, memory, startup

DOCTOR = "-m", "rtepetsc", "doctor"
SRUN = """#!/bin/sh
# As Slurm's where the site's default does not suit this MPI: without --mpi=pmix, each task is alone.
[ "$1" = --mpi=pmix ] || exec echo "<1> <1>"
shift
unset SLURM_JOB_ID
exec {mpiexec} "$@"
"""
UNSET = dict.fromkeys(startup.THREAD_VARIABLES, "")


def test_doctor_on_two_ranks_with_one_thread_each_reports_unused_options(mpirun):
    done = mpirun(
        2, *DOCTOR, "-mat_view", "::ascii_info", "-ksp_tpye", "cg", env=UNSET | {"PETSC_OPTIONS": "-pc_tpye lu"}
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"ranks +2\n", done.stdout) and done.stdout.count("fit together") == 1
    assert set(re.findall(r"threads: (\d+)", done.stdout)) == {"1"}
    assert "rows=100, cols=100" in done.stdout
    assert set(re.findall("options were not used: (.*)", done.stderr)[0].split()) == {"-ksp_tpye", "-pc_tpye"}
    assert re.search(r"kernels +kept in /", done.stdout)


def test_a_chosen_number_of_threads_is_left_alone(monkeypatch):
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": "3"})
    startup.limit_threads()
    assert os.environ == {"OMP_NUM_THREADS": "3"}


@pytest.mark.parametrize(("variables", "inside"), [({}, 1), ({"OPENBLAS_NUM_THREADS": "2"}, 2)])
def test_threads_are_limited_within_a_call_and_then_restored(monkeypatch, variables, inside):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    import_module("scipy.linalg")
    monkeypatch.setattr(os, "environ", variables)
    with threadpool_limits(2):
        before = threads()
        assert max(startup.one_thread()(threads)()) == inside
        assert threads() == before


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step\n0::/", "memory/job/memory.limit_in_bytes")],
)
def test_the_room_is_the_limit_of_an_enclosing_control_group(tmp_path, monkeypatch, membership, file):
    (tmp_path / "cgroup").write_text(membership)
    limit = tmp_path / file
    (limit.parent / "step").mkdir(parents=True)
    (limit.parent / "step" / limit.name).write_text("max\n")
    limit.write_text("123456789\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.room() == 123456789


def test_the_own_limit_tells_what_can_still_be_allocated(mpirun):
    script = """
import mmap, resource, psutil
from rtepetsc.runtime.memory import own_limit
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
untouched = mmap.mmap(-1, 5 * 10**8)
left = own_limit() - psutil.Process().memory_info().rss
bytes(int(0.95 * left))
print("fits")
bytes(int(1.05 * left))
"""
    done = mpirun(1, "-c", script)
    assert done.stdout == "fits\n" and "MemoryError" in done.stderr


def test_a_launcher_of_another_mpi_is_refused(mpirun):
    done = mpirun(1, *DOCTOR, env={"MV2_COMM_WORLD_SIZE": "4"})
    assert done.returncode == 2 and "started 4 processes, but each is alone" in done.stderr


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({}, 1),
        ({"SLURM_PROCID": "0", "SLURM_TASK_PID": str(os.getppid())}, 1),
        ({"SLURM_PROCID": "0", "SLURM_TASK_PID": str(os.getpid())}, 4),
        ({"SLURM_PROCID": "2"}, 4),
    ],
    ids=["allocation", "interactive shell", "first task", "later task"],
)
def test_a_slurm_step_counts_only_for_its_tasks(monkeypatch, variables, ranks):
    monkeypatch.setattr(os, "environ", {"SLURM_STEP_NUM_TASKS": "4"} | variables)
    assert startup.launched_ranks() == ranks


def test_srun_is_found_with_the_option_that_it_needs_and_starts_the_ranks(tmp_path, monkeypatch, capfd):
    srun = tmp_path / "srun"
    srun.write_text(SRUN.format(mpiexec=shlex.join(launcher.chosen())))
    srun.chmod(0o755)
    monkeypatch.setattr("shutil.which", lambda name: str(srun) if name in ("srun", str(srun)) else None)
    monkeypatch.setattr(launcher, "matching", cache(launcher.matching.__wrapped__))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.delenv("RTEPETSC_MPIEXEC", raising=False)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert launcher.matching.__wrapped__() == []
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert launcher.chosen() == [str(srun), "--mpi=pmix"]
    assert launcher.main(["-n", "2", "doctor"]) == 0
    assert re.search(r"ranks +2\n", capfd.readouterr().out)


def test_srun_may_reach_other_hosts(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    assert "OMPI_MCA_btl" in launcher.environment(4, ["mpiexec"]).keys() - launcher.environment(4, ["srun"]).keys()


def test_a_killed_rank_is_explained(monkeypatch, capsys):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    assert launcher.supervise(["sh", "-c", "exit 137"], dict(os.environ)) == 137
    assert "a rank was killed" in capsys.readouterr().err


def test_a_launcher_whose_processes_stay_apart_does_not_match():
    assert not launcher.works([sys.executable, "-c", "print('<1>', '<1>')"])
    assert not launcher.works(["no-such-launcher"])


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
