"""The commands give the same answer on any number of ranks."""

import json

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.studies.common import distance

CASE = """
[domain]
dim = {dim}
[sources]
count = 15
[scattering]
normalize = true
[grid]
cells = {cells}
[[absorption.shapes]]
kind = "ball"
centre = {centre}
radius = 0.25
value = 4.0
[noise]
gain = 0.01
white = 0.001
[solver]
{solver}
"""
FLAT = dict(dim=2, cells=[14, 11], centre=[0.1, 1.5])
SOLID = dict(dim=3, cells=[8, 5, 7], centre=[0.1, -0.1, 1.5])
PAPER = 'preset = "paper"\noptimizer = "gauss-newton"\nsmoothing = 1e-3\ntarget = 0'


def solved(mpirun, folder, ranks, text, *options):
    (folder / "case.toml").write_text(text)
    done = mpirun(ranks, "-m", "rtepetsc", "run", "case.toml", "--out", ranks, *options, cwd=folder, timeout=240)
    assert done.returncode == 0, done.stderr
    return rt.load_result(folder / str(ranks)), done.stdout


@pytest.mark.parametrize(
    ("shape", "solver", "counts"),
    [
        (FLAT, "fit_cuts = 2\nmodes = 10", (3,)),
        (SOLID, "fit_cuts = 2", (3,)),
        (SOLID, PAPER, (3,)),
        (SOLID | {"cells": [6, 4, 4]}, "fit_cuts = 1", (10,)),
    ],
    ids=["2-D", "3-D", "3-D, paper", "more ranks than planes"],
)
def test_rank_counts_agree(mpirun, tmp_path, shape, solver, counts):
    text = CASE.format(solver=solver, **shape)
    (tmp_path / "case.toml").write_text(text)
    case = rt.load_case(tmp_path / "case.toml")
    serial = rt.run(case)
    assert max(counts) < 10 or rt.estimate(case, 10)["working_ranks"] < 10
    for ranks in counts:
        result = solved(mpirun, tmp_path, ranks, text)[0]
        assert result.summary["iterations"] == serial.summary["iterations"]
        for name, field in serial.fields.items():
            assert distance(result.fields[name], field) < 1e-3, (ranks, name)


def test_petsc_options_and_series_on_two_ranks(mpirun, tmp_path):
    options = "-snes_monitor", "-snes_view", "-ksp_type", "fgmres", "-log_view", "--series", "iterates"
    text = CASE.format(solver='second_stage = "never"', **SOLID)
    result, printed = solved(mpirun, tmp_path, 2, text, *options, "--series", "radiance")
    assert printed.count("SNES Function norm") == result.summary["iterations"] + 1
    assert "type: fgmres" in printed and "SNESSolve" in printed
    frames = {path.stem: path.read_text().count("<DataSet") for path in (tmp_path / "2/series").glob("*.pvd")}
    assert frames == {"iterates": result.summary["iterations"] + 1, "radiance": 15}


def test_halves_of_the_world_solve_problems_of_their_own(mpirun):
    script = """
import json, rtepetsc as rt
from mpi4py import MPI
half = MPI.COMM_WORLD.rank // 2
case = rt.Case(cells=(10, 10), absorption=rt.Ball((0, 1.5), 0.25, 2 + half), solver=rt.Settings(second_stage="never"))
masses = [rt.run(case, comm=comm).gather("mu_a").mean() for comm in (MPI.COMM_WORLD.Split(half), MPI.COMM_SELF)]
if masses := MPI.COMM_WORLD.gather(masses):
    print(json.dumps(masses))
"""
    done = mpirun(3, "-c", script)
    assert done.returncode == 0, done.stderr
    together, alone = np.transpose(json.loads(done.stdout))
    assert together == pytest.approx(alone, rel=1e-4) and alone[2] > 1.2 * alone[0]


def test_a_solve_that_does_not_converge_says_so(mpirun, tmp_path):
    (tmp_path / "case.toml").write_text(CASE.format(solver='max_iterations = 2\nsecond_stage = "never"', **FLAT))
    done = mpirun(2, "-m", "rtepetsc", "run", "case.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 1 and "did not converge" in done.stderr
    assert not rt.load_result(tmp_path / "out").summary["converged"]


def test_a_job_that_overflows_petscs_integers_is_refused_whatever_the_memory(monkeypatch):
    monkeypatch.setattr("rtepetsc.runtime.memory.room", lambda: np.inf)
    monkeypatch.setattr("rtepetsc.estimation.PETSc.IntType", np.int32)
    with pytest.raises(rt.InputError, match="overflow PETSc's integers"):
        rt.run(rt.Case(cells=(1400,) * 3, domain=rt.Domain(dim=3)))


def test_a_job_that_cannot_fit_in_memory_is_refused_at_once():
    with pytest.raises(rt.InputError, match=r"needs about .* GB in a node"):
        rt.run(rt.Case(cells=(30000, 30000)))


def test_the_estimate_allows_for_the_data_and_holds_against_the_measured_peak(mpirun):
    script = """
import json, resource, numpy as np, rtepetsc as rt
from rtepetsc.experiment.geometry import Grid
case = rt.Case(cells=(8,) * 3, domain=rt.Domain(3), solver=rt.Settings(second_stage="never", diagnostics=False))
points = Grid(case.domain, (100,) * 3).detectors()
data = rt.Data(points, case.sources.positions, 200 + np.random.default_rng(0).normal(size=(len(points), 41)))
rt.reconstruct(case, data)
peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([rt.estimate(case)["memory_bytes"], rt.estimate(case, data=data)["memory_bytes"], peak]))
"""
    done = mpirun(1, "-c", script)
    assert done.returncode == 0, done.stderr
    without, estimate, peak = json.loads(done.stdout)
    assert without < 0.8 * peak and estimate == pytest.approx(peak, rel=0.3)
