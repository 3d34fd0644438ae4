"""The commands give the same answer on any number of ranks."""

import json

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.experiment.geometry import Grid
from rtepetsc.numerics.options import defaults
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
        (SOLID | {"cells": [6, 4, 4]}, "fit_cuts = 1", (8,)),
    ],
    ids=["2-D", "3-D", "3-D, paper", "more ranks than planes"],
)
def test_rank_counts_agree(mpirun, tmp_path, shape, solver, counts):
    text = CASE.format(solver=solver, **shape)
    (tmp_path / "case.toml").write_text(text)
    case = rt.load_case(tmp_path / "case.toml")
    with defaults("fit_", tao_max_it=30):  # ranks that share a core are slow to exchange
        serial = rt.run(case)
    assert max(counts) < 8 or rt.estimate(case, 8)["working_ranks"] < 8
    for ranks in counts:
        result = solved(mpirun, tmp_path, ranks, text, "-fit_tao_max_it", "30")[0]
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


PEAK = "1024 * int(open('/proc/self/status').read().partition('VmHWM:')[2].split()[0])"
"""Unlike ru_maxrss, this does not start from the size of the parent process."""


def test_ranks_share_the_memory_for_a_table_as_estimated(mpirun, tmp_path):
    (tmp_path / "case.toml").write_text(
        "[domain]\ndim = 3\n[grid]\ncells = [6, 6, 6]\n"
        '[solver]\nsecond_stage = "never"\ndiagnostics = false\nmodes = 3\n'
    )
    case, points, sources = rt.load_case(tmp_path / "case.toml"), Grid(rt.Domain(3), (64,) * 3).detectors(), 161
    radiance = 200 + np.random.default_rng(0).normal(size=(len(points), sources))
    data = rt.Data(points, np.linspace(-0.5, 0.5, sources), radiance)
    rt.save_data(data, tmp_path / "data.npz")
    script = f"""
import rtepetsc as rt
from pathlib import Path
from mpi4py import MPI
from rtepetsc.io.data.data_file import open_data
reconstruct, before = rt.reconstruct, {PEAK}
reconstruct(rt.load_case("case.toml"), open_data(Path("data.npz")))
if peaks := MPI.COMM_WORLD.gather({PEAK} - before):
    print(max(peaks))
"""
    grown, _ = [], rt.run(case)  # which compiles the kernels
    for ranks in 3, 1, 3:  # the first compiles those that only several ranks use
        done = mpirun(ranks, "-c", script, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        grown.append(int(done.stdout))
    estimate = rt.estimate(case, data=data)["memory_bytes"] - rt.estimate(case)["memory_bytes"]
    _, alone, shared = grown
    assert shared < 0.6 * alone and estimate == pytest.approx(alone, rel=0.3)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_ranks_make_the_same_of_a_flawed_table(mpirun, tmp_path, suffix):
    """With a reference from a second file, repeated and shuffled detectors, and more ranks than sources."""
    random, points = np.random.default_rng(0), Grid(rt.Domain(3), (9, 14, 11)).detectors()
    points, sources = (
        random.permutation(np.vstack([points, points[::7]])),
        np.linspace(-0.5, 0.5, 9 if suffix != ".h5" else 3),
    )
    clean = np.exp(-(np.sin(2 * points[:, :1] + sources) ** 2) * np.cos(points[:, 1:2]))
    radiance = np.where(random.random(clean.shape) < 0.03, np.nan, clean * random.normal(1, 0.002, clean.shape))
    (
        radiance[points[:, 1] == 0.5, 2],
        radiance[np.flatnonzero((points[:, 2] == 2) & (abs(points[:, :2]) < 0.2).all(1))[0]],
    ) = np.nan, 0
    rt.save_data(rt.Data(points, sources, radiance), tmp_path / f"data{suffix}")
    rt.save_data(rt.Data(points[::-1], sources, np.ones_like(clean)), tmp_path / f"empty{suffix}")
    script = f"""
import numpy as np, pytest, rtepetsc as rt
from pathlib import Path
from mpi4py import MPI
from rtepetsc.io.data.data_file import open_data
from rtepetsc.measurement.readings import Readings
case, comm, files = rt.Case(cells=(7, 6, 5), domain=rt.Domain(3)), MPI.COMM_WORLD, dict(reference=Path("empty{suffix}"))
stored = open_data(Path("data{suffix}"), **files)
assert not isinstance(stored.radiance, np.ndarray) and not isinstance(stored.reference, np.ndarray)
shared, whole = Readings(case, stored, comm), Readings(case, rt.load_data("data{suffix}", **files))
assert shared.own.value.size < 0.4 * whole.own.value.size
assert whole.report["flaws"] and whole.report["repeated_readings"]
assert shared.report == whole.report and (shared.white, shared.gain) == pytest.approx((whole.white, whole.gain))
for name, digest in whole.survey.digests.items():
    assert shared.survey.digests[name] == digest | {{"sums": pytest.approx(digest["sums"], rel=1e-12)}}
points = case.grid.detectors()[comm.rank :: comm.size]
for one, other in zip(shared.at(points), whole.at(points)):
    np.testing.assert_allclose(one, other, atol=1e-12)
"""
    done = mpirun(4 if suffix == ".h5" else 3, "-m", "mpi4py", "-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
