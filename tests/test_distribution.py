"""What moves between the ranks, and through what."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from test_direct import ORBITS, rig

import rtepetsc as rt
from rtepetsc.cli.warm_up import tiny_case
from rtepetsc.distribution.petsc_objects import as_array, as_vector
from rtepetsc.distribution.scatter import Scatter
from rtepetsc.distribution.slabs import Recut, Slabs, image_slabs
from rtepetsc.experiment.geometry import Grid
from rtepetsc.intake import views_of
from rtepetsc.simulation import simulated
from rtepetsc.transport.direct.dealing import fit_slabs
from rtepetsc.transport.direct.operator import projector

WORLD = MPI.COMM_WORLD
SCATTERINGS = {"paper": None, "direct": rt.Scattering(0.0), "physical": rt.Scattering(1.0, model="physical")}


def scatters_fetch_and_add_any_entries():
    for seed in range(20):
        random = np.random.default_rng(seed)
        bounds = np.sort([0, *random.integers(0, 9, WORLD.size - 1), 8])
        whole = random.integers(0, 50, (8, *random.integers(0, 4, seed % 3))).astype(["f4", "f8", "i8"][seed % 3])
        wants = random.random((WORLD.size, 8)) < random.random((WORLD.size, 1))
        scatter = Scatter(bounds, np.flatnonzero(wants[WORLD.rank]), WORLD)
        own = slice(*bounds[WORLD.rank : WORLD.rank + 2])
        assert np.array_equal(scatter.fetch(whole[own]), whole[wants[WORLD.rank]])
        assert np.array_equal(scatter.add(whole[wants[WORLD.rank]]), (whole.T * wants.sum(axis=0)).T[own])
    slabs, whole = Slabs((5, 2, 3), WORLD), np.arange(30.0).reshape(5, 2, 3)
    recut = Recut(slabs)
    assert np.array_equal(recut.by_shot(whole[slabs.box]), whole[:, recut.shots])
    assert np.array_equal(recut.by_row(whole[:, recut.shots]), whole[slabs.box])


def projectors_fetch_just_the_cells_that_they_touch():
    for turn in 0, 90, "skew":
        domain, panel = rig(3, turn)
        grid = Grid(domain, (16, 24, 16))
        slabs, whole = fit_slabs(grid, panel, WORLD), projector(grid, panel, Slabs(panel.shape, MPI.COMM_SELF))
        shared, cells, image = projector(grid, panel, slabs), image_slabs(grid, WORLD), whole.cells.random(0)
        readings, own_rows = whole.tangent(image), np.zeros(panel.shape, np.float32)
        assert shared.tangent(image[cells.box]) == pytest.approx(readings[slabs.box], abs=1e-5)
        assert shared.adjoint(readings[slabs.box]) == pytest.approx(whole.adjoint(readings)[cells.box], abs=1e-5)
        own_rows[slabs.box] = 1
        touched = (whole.adjoint(own_rows) != 0).any(axis=1 if turn == 90 else 2)
        if turn != "skew":
            touched[cells.part] = False
        assert getattr(shared, "_planes", shared)._scatter._count == pytest.approx(touched.sum(), abs=3)


def orbits_are_traced_alike_on_any_ranks():
    for name, cells in product(ORBITS, [(16, 24, 13), (9, 2, 9)]):
        domain, panel = rig(3, name)
        grid, panel = Grid(domain, cells), replace(panel, rows=2 if cells[1] == 2 else panel.rows)
        slabs, whole = fit_slabs(grid, panel, WORLD), projector(grid, panel, Slabs(panel.shape, MPI.COMM_SELF))
        shared, cells, image = projector(grid, panel, slabs), image_slabs(grid, WORLD), whole.cells.random(0)
        readings = whole.tangent(image)
        assert shared.tangent(image[cells.box]) == pytest.approx(readings[slabs.box], abs=1e-5), name
        assert shared.adjoint(readings[slabs.box]) == pytest.approx(whole.adjoint(readings)[cells.box], abs=1e-4), name
    domain, panel = rig(3, "parallel", pitch=1.4 / 24)
    grid, panel = Grid(domain, (16, 24, 13)), replace(panel, rows=24)
    assert projector(grid, panel, fit_slabs(grid, panel, WORLD))._heights == 24 // WORLD.size


def each_derivative_is_a_matrix_for_ksp():
    for scattering in SCATTERINGS.values():
        case = tiny_case(3, scattering)
        operator = views_of(case, simulated(case, WORLD), WORLD)[0].term(case.grid).operator
        operator.linearise(np.ones(operator.cells.local, np.float32))
        matrix, change, weights = operator.mat(), operator.cells.random(0), operator.slabs.random(1)
        x, y = as_vector(change, operator.cells), as_vector(weights, operator.slabs)
        back, forward = matrix.createVecs()
        matrix.mult(x, forward)
        matrix.multTranspose(y, back)
        assert matrix.getSize() == (np.prod(operator.slabs.shape), np.prod(case.cells))
        assert np.array_equal(as_array(forward, operator.slabs), operator.tangent(change))
        assert forward.dot(y) == pytest.approx(back.dot(x), abs=1e-5 * forward.norm() * y.norm())
        ksp = PETSc.KSP().create(WORLD)
        ksp.setOperators(matrix)
        ksp.setType("lsqr")
        ksp.getPC().setType("none")
        ksp.setTolerances(max_it=20)
        ksp.solve(forward, back)
        assert ksp.getResidualNorm() < 0.2 * forward.norm()


def a_rank_keeps_only_its_rows_of_a_simulated_scan():
    instrument = rt.Instrument(panel=(0, 0, 2.2), pixels=(16, 60), pitch=(0.2, 0.04))
    case = rt.Case(**vars(tiny_case(3, rt.Scattering(0.0))) | {"instrument": instrument, "noise": rt.Noise(0.1, 0.01)})
    own, whole = simulated(case, WORLD).frames, rt.simulate(case, comm=MPI.COMM_SELF).frames
    assert own.values.shape[1] <= 60 / WORLD.size + 8
    assert np.array_equal(own.values, whole[:, own.first : own.first + own.values.shape[1]])


def a_pending_message_of_the_callers_is_left_alone():
    after, before = (WORLD.rank + 1) % WORLD.size, (WORLD.rank - 1) % WORLD.size
    case = tiny_case(3, rt.Scattering(0.0))
    sent = WORLD.Isend(np.full(48, WORLD.rank, np.float32), after, tag=0)
    result, message = rt.run(case), np.empty(48, np.float32)
    WORLD.Recv(message, before, tag=0)
    sent.Wait()
    awaited = WORLD.Irecv(np.empty(48, np.float32), MPI.ANY_SOURCE, MPI.ANY_TAG)
    again = rt.run(case)
    assert (message == before).all() and not awaited.Test() and result.comm is WORLD
    awaited.Cancel()
    awaited.Wait()
    assert np.array_equal(result.fields["mu_a"], again.fields["mu_a"])


def test_on_three_ranks(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__, env={"PETSC_OPTIONS": "-fit_tao_max_it 10"})
    assert done.returncode == 0, done.stderr


def test_the_log_shows_stages_kernels_and_messages_and_idle_options_are_named(mpirun, tmp_path):
    (tmp_path / "case.toml").write_text(
        "[scattering]\nmu_s = 0\n[grid]\ncells = [8, 8]\n[instrument]\npanel = [0, 2.2]\npixels = [30]\npitch = 0.1\n"
    )
    options = "-log_view", "-fit_tao_max_it", "10", "-fit_tao_max_funcs", "5", "-fit_tao_gatol", "1e-9"
    done = mpirun(2, "-m", "rtepetsc", "run", "case.toml", *options, cwd=tmp_path)
    assert "these PETSc options were not used: -fit_tao_max_funcs\n" in done.stderr
    stage = re.search(
        r"(?s)Stage \d+: convexification.*?Stage \d+: second stage(.*?)Stage \d+: diagnostics", done.stdout
    )[1]
    messages = dict(re.findall(r"^(\S+(?: set-up)?) +\d+ \S+ \S+ +\S+ \S+ +\S+ (\S+)", stage, re.MULTILINE))
    assert {"linearise", "metric", "metric set-up", "prior set-up", "TaoSolve"} <= messages.keys()
    assert all(float(messages[name]) > 0 for name in ("tangent", "adjoint", "prior", "SFBcastBegin"))


if __name__ == "__main__":
    scatters_fetch_and_add_any_entries()
    projectors_fetch_just_the_cells_that_they_touch()
    orbits_are_traced_alike_on_any_ranks()
    each_derivative_is_a_matrix_for_ksp()
    a_rank_keeps_only_its_rows_of_a_simulated_scan()
    a_pending_message_of_the_callers_is_left_alone()
