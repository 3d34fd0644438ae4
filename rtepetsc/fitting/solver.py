"""Solves a round's Problem with a TAO of prefix fit_: by the splitting, or by a method of TAO's own."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..distribution.petsc_objects import as_array, as_vector, shell_matrix
from ..errors import InputError
from ..experiment.geometry import Array
from ..numerics.options import TAO_REASONS, given, withheld
from .problem import Problem
from .splitting import Duals, Splitting

PREFIX = "fit_"
HEEDED = "type", "max_it", "gatol", "grtol", "gttol", "monitor", "smonitor", "monitor_short", "view", "converged_reason"
"""The options that act on the splitting."""
IDLE = "catol", "crtol", "python_type"
"""Those that act on no method, though TAO reads them."""
CHECK = 10
"""The splitting's steps between two tests for stopping."""


class _Callbacks:
    """What TAO calls. An exception is kept for the caller, since PETSc would wrap it in one of its own."""

    def __init__(self, problem: Problem, duals: Duals, watch: Callable[[int], None]) -> None:
        self.problem, self.duals, self.watch, self.image = problem, duals, watch, problem.start
        self.fault: BaseException | None = None

    @contextmanager
    def _guarded(self, tao: PETSc.TAO) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.fault = error
            tao.setConvergedReason(TAO_REASONS.DIVERGED_USER)

    def solve(self, tao: PETSc.TAO) -> None:
        """TAO is shown the misfit as its function, and the image's relative change in CHECK steps as its residual."""
        with self._guarded(tao):
            problem, count, changes = self.problem, 0, [1.0]
            splitting, size = Splitting(problem, self.duals), np.inf
            while not (reason := self._reason(tao, count, changes, size, problem.misfit(splitting.slacks))):
                last, steps = splitting.image, min(CHECK, tao.getMaximumIterations() - count)
                for _ in range(steps):
                    splitting.step()
                count += steps
                size = max(np.sqrt(problem.slabs.mean(splitting.image**2)), problem.faint)
                changes.append(np.sqrt(problem.slabs.mean((splitting.image - last) ** 2)) / size)
            tao.getSolution().setArray(splitting.image.ravel())
            tao.setConvergedReason(reason)

    def _reason(self, tao: PETSc.TAO, count: int, changes: list[float], size: float, misfit: float) -> int:
        """Why to stop, or 0. The tolerances are on the change: its rms, relative, and against the first one."""
        if not np.isfinite(changes[-1] + misfit):
            return int(TAO_REASONS.DIVERGED_NAN)
        tao.setIterationNumber(count)
        tao.monitor(count, misfit, changes[-1], 0.0, self.problem.prior.step)
        self.watch(count)
        absolute, relative, reduction = tao.getTolerances()
        tests = {
            TAO_REASONS.CONVERGED_GRTOL: count and changes[-1] <= relative,
            TAO_REASONS.CONVERGED_GATOL: count and changes[-1] * size <= absolute,
            TAO_REASONS.CONVERGED_GTTOL: count and changes[-1] <= reduction * changes[1],
            TAO_REASONS.DIVERGED_MAXITS: count >= tao.getMaximumIterations(),
        }
        return next((reason for reason, met in tests.items() if met), 0)

    def monitor(self, tao: PETSc.TAO) -> None:
        with self._guarded(tao):
            self.watch(tao.getIterationNumber())

    def objective(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, slope = self.problem.objective(as_array(x, self.problem.slabs))
        gradient.setArray(slope.ravel())
        return value

    def update_hessian(self, tao: PETSc.TAO, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        self.image = as_array(x, self.problem.slabs)

    def hessian(self, change: Array) -> Array:
        return self.problem.hessian(self.image, change)


def minimise(
    problem: Problem, duals: Duals, tolerance: float, most: int, watch: Callable[[int], None]
) -> tuple[Array, int, bool]:
    """The round's image, its steps, and whether it met the tolerance before the `most`.

    Raises FloatingPointError, on every rank, if they diverge.
    """
    slabs, callbacks = problem.slabs, _Callbacks(problem, duals, watch)
    method = PETSc.Options(PREFIX).getString("tao_type", "python")
    ignored = {f"{PREFIX}tao_{name}" for name in IDLE}
    if method == "python":
        ignored = given(PREFIX) - {f"{PREFIX}tao_{name}" for name in HEEDED}
    with ExitStack() as stack:

        def kept(made: Any) -> Any:
            stack.callback(made.destroy)
            return made

        x, tao = kept(as_vector(problem.start, slabs)), kept(PETSc.TAO().createPython(callbacks, slabs.comm))
        tao.setOptionsPrefix(PREFIX)
        tao.setSolution(x)
        tao.setTolerances(gatol=0.0, grtol=tolerance)
        tao.setMaximumIterations(most)
        try:
            with withheld(ignored):
                tao.setFromOptions()
            if method != "python":
                tao.setVariableBounds(tuple(kept(as_vector(bound, slabs)) for bound in problem.bounds))
                tao.setObjectiveGradient(callbacks.objective, None)
                hessian = kept(shell_matrix(slabs, slabs, callbacks.hessian, callbacks.hessian))
                tao.setHessian(callbacks.update_hessian, hessian, hessian)
                tao.setMonitor(callbacks.monitor)
                if (ksp := tao.getKSP()) and ksp.getPC().getType() in ("ilu", "icc", "bjacobi"):
                    ksp.getPC().setType("none")  # PETSc's defaults need the Hessian's entries
            tao.solve()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"the fit cannot run with {', '.join(sorted(given(PREFIX)))}: {cause}") from error
        if callbacks.fault:
            raise callbacks.fault
        if tao.getConvergedReason() == TAO_REASONS.DIVERGED_NAN:
            raise FloatingPointError
        image = as_array(x, slabs)
        image = image if method == "python" else image.clip(*problem.bounds)  # some of TAO's methods ignore them
        return image, tao.getIterationNumber(), tao.getConvergedReason() > 0
