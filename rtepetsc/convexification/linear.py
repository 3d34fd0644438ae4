"""The linear solver of a step: which matrix, which preconditioner, and which Krylov method."""

import weakref

import numpy as np
from petsc4py import PETSc

from ..numerics.options import defaults, reason_name
from ..runtime.timing import Clock
from .functional import Functional
from .hessian import Hessian, MatrixFree, assembled
from .memory import stores_matrix
from .options import PREFIX, asked
from .preconditioners import Planes, Schur
from .stencils import Kind

RTOL, MOST_ITERATIONS = 3e-2, 400
"""With factors of planes the residual measures the error of the step, and a closer solve saves no steps."""
FOREIGN_RTOL, FOREIGN_ITERATIONS = 1e-4, 2000
"""A weaker preconditioner lets the residual fall long before the step has its full length."""


def _detach_from_python(solvers: list[PETSc.KSP]) -> None:
    """Takes away preconditioners of type python. It does not communicate, and runs at the latest when Python exits.

    PETSc destroys a KSP that a script still holds after Python has ended, and such a preconditioner would then crash.
    """
    for ksp in solvers:
        if ksp and ksp.getPC().getType() == "python":
            ksp.getPC().setType("none")


class LinearSolver:
    """Sets up a KSP, and keeps its matrix and its preconditioner up to date. PETSc options override the defaults.

    The matrix is assembled, unless Gauss-Newton steps with our own preconditioner can do without it: where it would be
    too large, and for several views or added terms. `needs_entries` says that the method is another one.
    """

    def __init__(self, functional: Functional, clock: Clock, needs_entries: bool) -> None:
        self.functional, self.clock, layout = functional, clock, functional.layout
        self.own: Planes | Schur | None = None
        if functional.recipes[0].scheme == "box":
            self.own = (Planes if len(layout.fans) == 1 else Schur)(functional, clock)
        fits = stores_matrix(layout.fans, layout.block, layout.comm.size) and not functional.added
        stored = fits or needs_entries or not self.own or asked("pc_type", "mat_type")
        self.hessian: Hessian = assembled(functional) if stored else MatrixFree(functional)
        self.ksp: PETSc.KSP | None = None
        self._retired: list[Hessian] = []
        self._adopted: list[PETSc.KSP] = []
        self._detach = weakref.finalize(self, _detach_from_python, self._adopted)

    @property
    def matrix(self) -> PETSc.Mat:
        return self.hessian.matrix

    def adopt(self, ksp: PETSc.KSP, same_matrix: bool = True) -> PETSc.KSP:
        """Sets up the KSP that the steps come from. Call this before the options are read.

        TAO lengthens its KSP's prefix. That is undone unless an option has it, so -ksp_type works for every method.
        `same_matrix` says that the KSP's operator is the matrix that preconditions it.
        """
        own = (ksp.getOptionsPrefix() or "").removeprefix(PREFIX)
        if not asked(f"{own}ksp_", f"{own}pc_"):
            own = ""
        ksp.setOptionsPrefix(PREFIX + own)
        trust_region = asked("tao_type") and ksp.getType() == "stcg"  # TAO's trust regions need that one
        if asked(f"{own}pc_type"):
            ksp.setType("stcg" if trust_region else "cg")
            ksp.setTolerances(rtol=FOREIGN_RTOL, max_it=FOREIGN_ITERATIONS)
        else:
            self._set_defaults(ksp, "stcg" if trust_region else self._method(same_matrix))
        if not asked(f"{own}ksp_type") and ksp.getType() in ("cg", "stcg"):
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self.ksp = ksp
        self._adopted.append(ksp)
        return ksp

    def _method(self, same_matrix: bool) -> str:
        """The Schur preconditioner is a whole solve, and an iterative one, so a method round it must be flexible."""
        if not isinstance(self.own, Schur):
            return "cg"
        return "preonly" if same_matrix and not self.functional.added else "fcg"

    def _set_defaults(self, ksp: PETSc.KSP, method: str) -> None:
        ksp.setType(method)
        ksp.setTolerances(rtol=RTOL, max_it=MOST_ITERATIONS)
        pc, mumps = ksp.getPC(), PETSc.Sys.hasExternalPackage("mumps")
        if self.own:
            pc.setType("python")
            pc.setPythonContext(self.own)
        elif mumps or self.functional.comm.size == 1:
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps" if mumps else "petsc")
        else:
            pc.setType("redundant")
            with defaults(pc.getOptionsPrefix() or "", redundant_pc_type="cholesky"):
                pc.setFromOptions()

    def _uses_own(self, ksp: PETSc.KSP | None) -> bool:
        return ksp is not None and ksp.getPC().getType() == "python" and ksp.getPC().getPythonContext() is self.own

    @property
    def replaced(self) -> bool:
        """Whether the user has put another preconditioner in the place of ours."""
        return bool(self.own and self.ksp and not self._uses_own(self.ksp))

    def suit_preconditioner(self) -> bool:
        """If a script has replaced ours, gives the new one what it needs. Returns whether `matrix` is now another."""
        if not (self.ksp and self.replaced):
            return False
        if (self.ksp.rtol, self.ksp.max_it) == (RTOL, MOST_ITERATIONS) and not asked("ksp_rtol", "ksp_max_it"):
            self.ksp.setTolerances(rtol=FOREIGN_RTOL, max_it=FOREIGN_ITERATIONS)
        if not isinstance(self.hessian, MatrixFree):
            return False
        if self.ksp.getType() == "preonly" and not asked("ksp_type"):
            self.ksp.setType("cg")
            self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._retired.append(self.hessian)  # the solver still holds its matrix
        self.hessian = assembled(self.functional)
        return True

    def update(self, x: PETSc.Vec, kind: Kind = "gauss-newton", ksp: PETSc.KSP | None = None) -> None:
        """Assembles and factors at x. No old factor is kept, so a resumed solve takes the same steps."""
        with self.clock("assembly"):
            self.hessian.assemble(x, kind, self.own if self._uses_own(ksp or self.ksp) else None)

    def take_inner_iterations(self) -> int:
        """Those on the image of several views, since the last call."""
        if not isinstance(self.own, Schur):
            return 0
        count, self.own.iterations = self.own.iterations, 0
        return count

    def failure(self) -> str:
        """How the last solve failed, if it did."""
        return self._failure(self.ksp) if self.ksp else ""

    def _failure(self, ksp: PETSc.KSP) -> str:
        inner = [self.own.ksp] if isinstance(self.own, Schur) and self._uses_own(ksp) else []
        for each in ksp, *inner:
            if (code := each.getConvergedReason()) < 0:
                reason = reason_name(PETSc.KSP.ConvergedReason, code)
                return f"the linear solver ({each.getType()} with {each.getPC().getType()}) failed with {reason}"
        return ""

    def true_length(self, x: PETSc.Vec, gradient: PETSc.Vec, kind: Kind = "gauss-newton") -> float:
        """The length of the step at x by the default solver, which the user's options do not reach; inf if it fails."""
        ksp, step = PETSc.KSP().create(self.functional.comm), gradient.duplicate()
        ksp.setOptionsPrefix("check_")
        ksp.setOperators(self.matrix)
        self._set_defaults(ksp, self._method(same_matrix=True))
        if ksp.getType() == "cg":
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self.update(x, kind, ksp)
        ksp.solve(gradient, step)
        length = np.inf if self._failure(ksp) else step.norm()
        step.destroy()
        ksp.destroy()
        return length

    def destroy(self) -> None:
        self._detach()
        for ksp in self._adopted:
            ksp.destroy()
        for hessian in self.hessian, *self._retired:
            hessian.destroy()
        if self.own:
            self.own.release()
        if isinstance(self.own, Schur):
            self.own.free()
