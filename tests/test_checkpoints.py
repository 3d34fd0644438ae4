"""A solve that is stopped, killed or short of disk goes on to the same result."""

import errno
import json
import os
import signal
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.studies.common import distance, with_solver

SCRIPT = """
import os, signal, sys, numpy as np, rtepetsc as rt
from mpi4py import MPI
savez, calls = np.savez, []

def dying(file, **arrays):
    calls.append(file)
    if len(calls) == int(sys.argv[3]) and MPI.COMM_WORLD.rank == 1:
        file.write(b"PK half a file")
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    savez(file, **arrays)

np.savez = dying
sys.path.insert(0, sys.argv[4])
from test_checkpoints import CASES, data_for
dim = int(sys.argv[2])
rt.reconstruct(CASES[dim], data_for(dim), checkpoint=sys.argv[1])
"""
COMMON = dict(sources=rt.Sources(count=13), solver=rt.Settings(fit_cuts=2, diagnostics=False))
CASES = {
    2: rt.Case(cells=(12, 10), absorption=rt.Ball((0.1, 1.5), 0.25, 4), **COMMON),
    3: rt.Case(cells=(7, 4, 6), domain=rt.Domain(dim=3), absorption=rt.Ball((0.1, 0, 1.5), 0.3, 4), **COMMON),
}


@cache
def data_for(dim):
    return rt.simulate(CASES[dim])


@cache
def whole(dim):
    return rt.reconstruct(CASES[dim], data_for(dim))


def assert_resumes(dim, folder):
    result = rt.reconstruct(CASES[dim], data_for(dim), checkpoint=folder)
    assert result.summary["iterations"] == whole(dim).summary["iterations"]
    assert distance(result.fields["mu_a"], whole(dim).fields["mu_a"]) < 1e-4


def saved(folder):
    return json.loads((folder / "checkpoint.json").read_text())["state"]


def test_a_solve_that_stops_at_every_step_ends_the_same(tmp_path):
    stages = []
    while (result := rt.reconstruct(CASES[2], data_for(2), checkpoint=tmp_path, wall_time=0)).summary["interrupted"]:
        assert not result.fields and len(stages) < 60
        stages.append(saved(tmp_path)["stage"])
    assert stages.count("convexification") > 5 and stages.count("second stage") >= 2
    assert result.summary["history"] == whole(2).summary["history"]
    assert (result.fields["mu_a"] == whole(2).fields["mu_a"]).all()


@pytest.mark.parametrize(("dim", "stage"), [(2, "convexification"), (3, "convexification"), (3, "second stage")])
def test_a_kill_during_a_write_resumes_on_another_rank_count(mpirun, tmp_path, dim, stage):
    write = 4 if stage == "convexification" else whole(dim).summary["iterations"] + 4
    assert mpirun(2, "-c", SCRIPT, tmp_path, dim, write, os.path.dirname(__file__)).returncode != 0
    assert saved(tmp_path)["stage"] == stage and len(list(tmp_path.glob("state-*"))) == 2
    assert_resumes(dim, tmp_path)
    assert len(list(tmp_path.glob("state-*"))) == 1


def test_frames_do_not_repeat_across_stops(tmp_path):
    times, whole_run = [], []
    rt.reconstruct(CASES[2], data_for(2), series={"iterates": lambda time, *_: whole_run.append(time)})
    options = dict(checkpoint=tmp_path, wall_time=0, series={"iterates": lambda time, *_: times.append(time)})
    while rt.reconstruct(CASES[2], data_for(2), **options).summary["interrupted"]:
        assert len(times) < 60
    assert times == whole_run


def test_sigterm_saves_and_stops(tmp_path):
    def terminate(time, *_):
        if time == 3:
            signal.raise_signal(signal.SIGTERM)

    summary = rt.reconstruct(CASES[2], data_for(2), checkpoint=tmp_path, series={"iterates": terminate}).summary
    assert (summary["interrupted"], summary["reason"]) == (True, "SIGTERM")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert_resumes(2, tmp_path)


@pytest.mark.parametrize("name", ["data", "solver.modes", "grid.cells", "scattering.mu_s"])
def test_a_checkpoint_of_another_problem_is_refused_by_name(tmp_path, name):
    case, data = CASES[2], data_for(2)
    rt.reconstruct(case, data, checkpoint=tmp_path, wall_time=0)
    case, data = {
        "data": (case, replace(data, radiance=rt.Noise(white=1e-5).applied_to(data.radiance))),
        "solver.modes": (with_solver(case, modes=4, fit_cuts=2), data),
        "grid.cells": (replace(case, cells=(10, 12)), data),
        "scattering.mu_s": (replace(case, scattering=rt.Scattering(mu_s=5.1)), data),
    }[name]
    with pytest.raises(rt.InputError, match=f"differs in {name}$"):
        rt.reconstruct(case, data, checkpoint=tmp_path)


def test_a_damaged_checkpoint_is_refused(tmp_path):
    rt.reconstruct(CASES[2], data_for(2), checkpoint=tmp_path, wall_time=0)
    (file,) = tmp_path.glob("state-*/0.npz")
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(rt.InputError, match="damaged"):
        rt.reconstruct(CASES[2], data_for(2), checkpoint=tmp_path)


def test_a_full_disk_costs_neither_the_solve_nor_the_last_checkpoint(tmp_path, monkeypatch):
    def full(file, **arrays):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    rt.reconstruct(CASES[2], data_for(2), checkpoint=tmp_path, wall_time=0)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        summary = rt.reconstruct(CASES[2], data_for(2), checkpoint=tmp_path).summary
    assert summary["converged"] and "No space left" in summary["warnings"][0]
    assert_resumes(2, tmp_path)
