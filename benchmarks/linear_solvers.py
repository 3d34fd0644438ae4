"""Our linear solver against MUMPS, GAMG and hypre, and our dense kernels against LAPACK's. It wants two idle cores.

    .venv/bin/python benchmarks/linear_solvers.py FOLDER

The matrix is the Gauss-Newton matrix of examples/balls_3d.toml on 32^3 cells, on 2 ranks, after three steps. The others
get it without its stored zeros. Each is timed in its second solve, so that MUMPS keeps its analysis, as it would from
one step to the next. An iterative one is stopped when it has taken twice as long as MUMPS.
"""

import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

from cases import made
from commands import ROOT, python, released

import rtepetsc as rt

RTOL = 1e-4
LAPACK_RELEASE = "24cb33f"
"""It has the same ordering and the same factors, from LAPACK's and BLAS's kernels."""
TIME_A_PLANE = """
from timeit import repeat
import numpy as np
from rtepetsc.numerics.cholesky import PlaneFactor
stencil = np.random.default_rng(0).standard_normal((33, 65, 9, 5, 9))
stencil[:, :, :, 0] = 100 * np.eye(9)
factor, right = PlaneFactor(33, 65, 9), np.ones(33 * 65 * 9)
for work in lambda: factor.factor(stencil), lambda: factor.solve(right.copy()):
    print(min(repeat(work, number=1, repeat=20)))
"""


def without_zeros(matrix):
    from petsc4py import PETSc

    from rtepetsc.convexification.sparse import distributed, own_rows

    rows = own_rows(matrix.convert("aij", PETSc.Mat()))
    rows.eliminate_zeros()
    lean = distributed(rows, rows.shape[0], matrix.getComm())
    lean.setOption(PETSc.Mat.Option.SPD, True)
    return lean


def rival(name, matrix, gradient, most_seconds):
    """The step, and the seconds to set up the preconditioner anew and solve."""
    from petsc4py import PETSc

    ksp, step, comm = PETSc.KSP().create(), gradient.duplicate(), matrix.getComm().tompi4py()
    ksp.setOperators(matrix)
    ksp.setType("preonly" if name == "mumps" else "cg")
    ksp.getPC().setType("cholesky" if name == "mumps" else name)
    if name == "mumps":
        ksp.getPC().setFactorSolverType("mumps")
    else:
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setUp()
    matrix.stateIncrease()
    norms, start = [], perf_counter()

    def test(ksp, iteration, norm):
        norms.append(norm)
        late = comm.bcast(perf_counter() - start > most_seconds)
        return 2 if norm < RTOL * norms[0] else -3 if late else 0

    ksp.setConvergenceTest(test)
    ksp.solve(gradient, step)
    seconds, iterations = comm.bcast(perf_counter() - start), ksp.getIterationNumber()
    ksp.destroy()
    return step, seconds, iterations


def compare(place):
    from dataclasses import replace

    from petsc4py import PETSc

    case = replace(rt.load_case(place / "case.toml"), solver=rt.Settings(max_iterations=3, diagnostics=False))
    with rt.Convexification(case, rt.load_data(place / "data.npz")) as problem:
        x, ksp, seconds = problem.initial_guess(), problem.snes.getKSP(), problem._progress.clock.seconds
        problem.snes.solve(None, x)
        gradient, step, factoring = x.duplicate(), x.duplicate(), seconds["factorisation"]
        problem.snes.computeFunction(x, gradient)
        problem.snes.computeJacobian(x, *ksp.getOperators())
        ksp.setTolerances(rtol=RTOL)
        start = perf_counter()
        ksp.solve(gradient, step)
        own = max(x.getComm().tompi4py().allgather(perf_counter() - start + seconds["factorisation"] - factoring))
        matrix = without_zeros(ksp.getOperators()[0])
        exact, direct, _ = rival("mumps", matrix, gradient, float("inf"))
        found = {"ours": (step, own, ksp.getIterationNumber()), "mumps": (exact, direct, 1)}
        found |= {name: rival(name, matrix, gradient, 2 * direct) for name in ("gamg", "hypre")}
    for name, (step, seconds, iterations) in found.items():
        error = (step - exact).norm() / exact.norm()
        PETSc.Sys.Print(f"{name}: {seconds / own:.1f} times our time; {iterations} iterations; error {error:.0e}")


def plane_seconds(source):
    variables = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    return map(float, subprocess.check_output([sys.executable, "-P", "-c", TIME_A_PLANE], env=variables).split())


if __name__ == "__main__":
    if sys.argv[1] == "--ranks":
        compare(Path(sys.argv[2]))
    else:
        print(python(__file__, "--ranks", made(Path(sys.argv[1], "table32"))), end="")
        with released(LAPACK_RELEASE) as source:
            ratios = (old / new for old, new in zip(plane_seconds(source), plane_seconds(ROOT), strict=True))
            print(
                "a plane of 64 x 32 cells: LAPACK takes {:.1f} times as long to factor, {:.1f} to solve".format(*ratios)
            )
