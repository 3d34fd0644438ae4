"""A failure on one rank, on some or on all ends the job with one message."""

import pytest

HEAD = """
import sys
from rtepetsc.errors import InputError, require
from rtepetsc.runtime import failure, parallel
from rtepetsc.runtime.parallel import agreed
def short(grace=0.3): failure.GRACE = parallel.PATIENCE = grace
"""
COMMAND = """
from rtepetsc.cli import commands, main
def command(args, comm):
    {body}
commands.init = commands.doctor = command
sys.exit(main())
"""


def command(mpirun, ranks, body, *words):
    script = HEAD + COMMAND.format(body=body.replace("\n", "\n    "))
    return mpirun(ranks, "-c", script, *(words or ["init"]), timeout=60)


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ("short(); 1 / (comm.rank == 0); comm.barrier()", 4, "ZeroDivisionError"),
        ("1 / 0", 4, "error: an unexpected failure"),
        ("short(); require(comm.rank != 2, 'bad'); comm.barrier()", 2, "error: on rank 2: bad"),
        ("with agreed(comm): require(comm.rank == 0, f'bad {comm.rank}')", 2, "error: bad 1"),
        ("short()\nwith agreed(comm): comm.rank == 1 and open('absent'); comm.barrier()", 4, "on rank 1: [Errno 2]"),
        ("with agreed(comm):\n require(comm.rank != 1, 'bad')\n with agreed(comm): pass", 2, "on rank 1: bad"),
    ],
    ids=["some", "all", "bad input on one", "agreed", "agreed, the others in a collective", "agreed, nested"],
)
def test_the_command_line_ends_with_one_message(mpirun, body, status, message):
    done = command(mpirun, 3, body)
    assert done.returncode == status and message in done.stderr
    assert done.stderr.count("rtepetsc: error") == 1 and done.stderr.count("Traceback") <= ("1 / " in body)


@pytest.mark.parametrize("line", ["short(); 1 / (world.rank - 1); world.barrier()", "1 / 0"], ids=["one", "all"])
def test_an_uncaught_exception_ends_a_script_with_one_traceback(mpirun, line):
    done = mpirun(2, "-c", f"{HEAD}world = parallel.MPI.COMM_WORLD\n{line}", timeout=60)
    assert done.returncode == 1 and done.stderr.count("Traceback") == done.stderr.count("ZeroDivisionError") == 1


@pytest.mark.parametrize(
    ("options", "cause"), [(["-ksp_type", "cgg"], "KSP type cgg"), (["-options_file", "absent"], "absent")]
)
def test_an_option_that_petsc_refuses_is_bad_input(mpirun, options, cause):
    body = "from petsc4py import PETSc; PETSc.KSP().create().setFromOptions()"
    done = mpirun(2, "-c", HEAD + "short(1)" + COMMAND.format(body=body), "doctor", *options, timeout=60)
    assert done.returncode == 2 and cause in done.stderr
    assert done.stderr.count("rtepetsc: error") == 1 and "Traceback" not in done.stderr


def test_progress_that_cannot_be_written_costs_one_warning(mpirun):
    body = "import os; os.dup2(os.open('/dev/full', os.O_WRONLY), 1)\nfor _ in 'abc': parallel.say(comm, _)\nreturn 0"
    done = command(mpirun, 1, body)
    assert (done.returncode, done.stderr) == (0, "warning: progress cannot be shown (No space left on device)\n")


CASE = """
[grid]
cells = [8, 6]
[sources]
count = 9
[[absorption.shapes]]
kind = "ball"
centre = [0.1, 1.5]
radius = 0.3
value = 2.0
"""
KINDS = {"table": "", "scan": "[instrument]\npanel = [0, 2.2]\npixels = [32]\npitch = 0.1\n[scattering]\nmu_s = 0.0"}
FEW_STEPS = "-fit_tao_max_it", "10", "-snes_stol", "0.1"
INJECT = """
from rtepetsc import reconstruction
from rtepetsc.cli import commands, main
calls = []
def inject(frame, event, _):
    if event == "call" and "/rtepetsc/{place}" in frame.f_code.co_filename and frame.f_code.co_name.islower():
        calls.append(frame.f_code.co_name)
        if len(calls) == {call}:
            short()
            raise {error}("injected")
if parallel.MPI.COMM_WORLD.rank == {rank}:
    sys.setprofile(inject)
sys.exit(main())
"""


def injected(mpirun, folder, kind, place, call, error, rank=1):
    """A run on two ranks, of which one fails at the given call of any function in this file or folder."""
    (folder / "case.toml").write_text(CASE + KINDS[kind])
    script = HEAD + INJECT.format(place=place, call=call, error=error, rank=rank)
    return mpirun(2, "-c", script, "run", "case.toml", "--out", "out", *FEW_STEPS, cwd=folder, timeout=240)


@pytest.mark.parametrize(
    ("kind", "place", "call", "error"),
    [
        ("scan", "io/cases/", 3, "OSError"),
        ("table", "simulation/", 3, "MemoryError"),
        ("table", "convexification/hessian", 12, "OSError"),
        ("scan", "io/checkpoint", 8, "KeyError"),
        ("scan", "priors/huber", 20, "MemoryError"),
        ("scan", "diagnosis/resolution", 1, "KeyError"),
        ("scan", "io/results/vtk_files", 3, "OSError"),
    ],
    ids=["reading", "simulation", "convexification", "checkpoint", "fit", "diagnostics", "saving"],
)
def test_a_failure_of_one_rank_in_any_stage_ends_the_run(mpirun, tmp_path, kind, place, call, error):
    done = injected(mpirun, tmp_path, kind, place, call, error)
    assert done.returncode == 4 and ("out of memory" if error == "MemoryError" else "injected") in done.stderr
    assert done.stderr.count("rtepetsc: error") == 1 and done.stderr.count("Traceback") == (error == "KeyError")
    assert (tmp_path / "out" / "summary.json").exists() == place.startswith("diagnosis")
