"""What PETSc, MPI and BLAS are in use, and whether they fit together."""

import math
import platform
import shlex
import sys
from typing import Any

import numpy as np
from mpi4py import MPI

from .. import __version__
from . import launcher, memory
from .borrow import loaded, mpi_library

_PACKAGES = ("petsc4py", "mpi4py", "numpy", "scipy", "numba")
_SOLVERS = ("mumps", "superlu_dist", "suitesparse", "hypre")


def versions() -> dict[str, str]:
    """The versions of the package, of MPI, and of the numerical libraries that are loaded."""
    vendor, release = MPI.get_vendor()
    found = {"rtepetsc": __version__, "python": platform.python_version(), "mpi": f"{vendor} {_dotted(release)}"}
    if petsc := sys.modules.get("petsc4py.PETSc"):
        found["petsc"] = _dotted(petsc.Sys.getVersion())
    return found | {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}


def examine(comm: MPI.Comm) -> tuple[dict[str, str], list[str]]:
    """Facts about the installation, and the problems among them. Collective; PETSc has been started."""
    import scipy.linalg  # noqa: F401
    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    from . import kernel_cache

    facts, problems = versions(), []
    scalar, index = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)
    solvers = [name for name in _SOLVERS if PETSc.Sys.hasExternalPackage(name)]
    facts["petsc"] += f", {scalar} scalars, {index} indices, external solvers: {', '.join(solvers) or 'none'}"
    facts["mpi"] += f", {mpi_library() or 'library unknown'}"
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    facts["blas"] = "\n".join(map(_described, pools)) or "no optimised library is loaded"
    if reference := loaded("blas/libblas"):
        facts["blas"] += f"\nthe slow reference BLAS, {reference}; Debian's libopenblas0-pthread replaces it"
    store = kernel_cache.store()
    facts["kernels"] = f"kept in {store}" if store else "compiled anew in each job; set NUMBA_CACHE_DIR to keep them"
    facts["memory"] = f"{memory.room() / 1e9:.1f} GB on this node"
    if math.isfinite(limit := memory.own_limit()):
        facts["memory"] += f", and {limit / 1e9:.1f} GB a process (ulimit)"
    facts["ranks"] = str(comm.size)
    if scalar != np.float64:
        problems.append(f"PETSc has {scalar} scalars; a build with real double precision is needed")
    if PETSc.COMM_WORLD.size != comm.size:
        problems.append("PETSc and mpi4py count different ranks, so they were built with different MPI libraries")
    elif not _solves(PETSc):
        problems.append("PETSc solves a small linear system wrongly; its BLAS may not suit this processor")
    if comm.size == 1:
        command = launcher.chosen()
        facts["launcher"] = shlex.join(command) or "none found: one rank works; for more, set RTEPETSC_MPIEXEC"
        if command and command != launcher.matching() and not launcher.works(command):
            problems.append(f"{shlex.join(command)} does not start two ranks of mpi4py's MPI")
    return facts, problems


def _solves(petsc: Any, n: int = 100) -> bool:
    """Whether a dense LU solve, which goes through PETSc's BLAS and LAPACK, returns the known solution."""
    values = np.eye(n) + 1 / (1 + np.add.outer(np.arange(n), np.arange(n)))
    matrix = petsc.Mat().createDense(n, array=values.copy(), comm=petsc.COMM_SELF)
    matrix.assemble()
    x, b = matrix.createVecs()
    b.array[:] = values.sum(axis=1)
    solver = petsc.PC().create(petsc.COMM_SELF)
    solver.setType("lu")
    solver.setOperators(matrix)
    solver.apply(b, x)
    right = np.allclose(x.array, 1)
    for each in (solver, x, b, matrix):
        each.destroy()
    return right


def _described(pool: dict[str, Any]) -> str:
    return f"{pool['internal_api']} {pool['version']}, threads: {pool['num_threads']}, {pool['filepath']}"


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))
