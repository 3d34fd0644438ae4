"""The linear solver: conjugate gradients, preconditioned by exact factors of single planes.

Only the prior on the image links one plane to the next, so the factors need no communication and the iteration
count does not depend on the number of ranks.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..experiment.geometry import Array
from ..numerics.cholesky import PlaneFactor
from ..numerics.dissection import UPPER
from ..numerics.options import defaults, given, reason_name
from ..runtime.timing import Clock
from .functional import Functional
from .hessian import Hessian, Kind

RTOL, MOST_ITERATIONS = 3e-2, 400
"""With factors of planes the residual measures the error of the step, and a closer solve saves no steps."""
FOREIGN_RTOL, FOREIGN_ITERATIONS = 1e-4, 2000
"""A weaker preconditioner lets the residual fall long before the step has its full length."""


class Planes:
    """A PETSc preconditioner of type python. In 2-D on several ranks, each of them factors the one plane."""

    def __init__(self, functional: Functional, clock: Clock) -> None:
        self.layout, self.clock = functional.layout, clock
        layout = self.layout
        self.shared = layout.shape[0] == 1 and layout.comm.size > 1
        self._rows = layout.fan.rows[layout.planes] + 1
        self._factors: dict[int, PlaneFactor] = {}

    def factor(self, index: int, stencil: Array) -> None:
        """Factors an owned plane from its ghosted stencil, with a shift if the matrix is singular to rounding."""
        layout, rows = self.layout, int(self._rows[index])
        with self.clock("factorisation"):
            if index not in self._factors:
                self._factors[index] = PlaneFactor(rows, layout.shape[2], layout.block)
            stencil = self._summed(stencil, 1) if self.shared else stencil
            stencil = stencil[1 : rows + 1, 1:-1, :, : len(UPPER)]
            for shift in 10.0 ** np.arange(-12, 1):
                if self._factors[index].factor(stencil):
                    return
                stencil = stencil.copy()
                diagonal = np.einsum("kirr->kir", stencil[:, :, :, 0])
                diagonal += shift * diagonal.max(axis=(0, 1))
            self._factors[index].values[:] = np.nan

    def release(self) -> None:
        self._factors.clear()

    def _summed(self, part: Array, ghosts: int) -> Array:
        """The whole plane, from each rank's rows."""
        layout = self.layout
        whole = np.zeros((layout.shape[1] + 2 * ghosts, *part.shape[1:]))
        whole[layout.rows.start : layout.rows.stop + 2 * ghosts] = part
        layout.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        with self.clock("triangular solves"):
            for index, plane in enumerate(self.layout.array(y)):
                whole = self._summed(plane, 0) if self.shared else plane
                self._factors[index].solve(whole.reshape(-1))
                if self.shared:
                    plane[...] = whole[self.layout.rows]


class LinearSolver:
    """Sets up a KSP, and keeps its matrix and its preconditioner up to date. PETSc options override the defaults."""

    def __init__(self, functional: Functional, clock: Clock) -> None:
        self.functional, self.clock = functional, clock
        self.hessian = Hessian(functional)
        self.matrix = self.hessian.matrix
        self.planes = Planes(functional, clock)
        self.ksp: PETSc.KSP | None = None

    def adopt(self, ksp: PETSc.KSP) -> PETSc.KSP:
        """Sets up the KSP that the steps come from. Call this before the options are read.

        TAO gives its KSP a prefix. That is dropped unless an option has it, so that -ksp_type works for every method.
        """
        prefix = ksp.getOptionsPrefix() or ""
        if not given(f"{prefix}ksp_", f"{prefix}pc_"):
            ksp.setOptionsPrefix(prefix := "")
        if not (given("tao_type") and ksp.getType() == "stcg"):  # TAO's trust regions need that one
            ksp.setType("cg")
        if not given(f"{prefix}ksp_type"):
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        if given(f"{prefix}pc_type"):
            ksp.setTolerances(rtol=FOREIGN_RTOL, max_it=FOREIGN_ITERATIONS)
        else:
            ksp.setTolerances(rtol=RTOL, max_it=MOST_ITERATIONS)
            self._precondition(ksp.getPC())
        self.ksp = ksp
        return ksp

    def _precondition(self, pc: PETSc.PC) -> None:
        mumps = PETSc.Sys.hasExternalPackage("mumps")
        if self.functional.recipe.scheme == "box":
            pc.setType("python")
            pc.setPythonContext(self.planes)
        elif mumps or self.functional.comm.size == 1:
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps" if mumps else "petsc")
        else:
            pc.setType("redundant")
            with defaults(pc.getOptionsPrefix() or "", redundant_pc_type="cholesky"):
                pc.setFromOptions()

    def update(self, x: PETSc.Vec, kind: Kind = "gauss-newton", ksp: PETSc.KSP | None = None) -> None:
        """Assembles and factors at x. No old factor is kept, so a resumed solve takes the same steps."""
        ksp = ksp or self.ksp
        ours = ksp is not None and ksp.getPC().getType() == "python"
        with self.clock("assembly"):
            self.hessian.assemble(x, kind, self.planes.factor if ours else None)

    def failure(self) -> str:
        """How the last solve failed, if it did."""
        return _failure(self.ksp) if self.ksp else ""

    def true_length(self, x: PETSc.Vec, gradient: PETSc.Vec, kind: Kind = "gauss-newton") -> float:
        """The length of the step at x by the default solver, which the user's options do not reach; inf if it fails."""
        ksp, step = PETSc.KSP().create(self.functional.comm), gradient.duplicate()
        ksp.setOptionsPrefix("check_")
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=RTOL, max_it=MOST_ITERATIONS)
        ksp.setOperators(self.matrix)
        self._precondition(ksp.getPC())
        self.update(x, kind, ksp)
        ksp.solve(gradient, step)
        length = np.inf if _failure(ksp) else step.norm()
        step.destroy()
        ksp.destroy()
        return length

    def exact(self) -> Hessian:
        """A second matrix, for an operator that differs from the one that preconditions."""
        return Hessian(self.functional)

    def destroy(self) -> None:
        self.hessian.destroy()
        self.planes.release()


def _failure(ksp: PETSc.KSP) -> str:
    if (code := ksp.getConvergedReason()) >= 0:
        return ""
    reason = reason_name(PETSc.KSP.ConvergedReason, code)
    return f"the linear solver ({ksp.getType()} with {ksp.getPC().getType()}) failed with {reason}"
