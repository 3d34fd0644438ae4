"""Minimises the functional: Gauss-Newton through SNES, Newton and quasi-Newton through TAO, or gradient descent.

These solvers read PETSc's options with no prefix, so -snes_monitor, -tao_view and -ksp_type act on them.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..numerics.options import TAO_REASONS, defaults
from ..runtime.timing import Clock
from .control import Control, Outcome
from .descent import descend
from .functional import Functional
from .line_search import shorten
from .linear import LinearSolver

Watch = Callable[[Outcome, PETSc.Vec], bool]
"""Called on every rank after each iteration. It returns True to stop."""
REFRESH = 5
"""L-BFGS gets a new initial matrix every so many iterations, since the cells that rest on a bound change."""


def minimise(
    functional: Functional,
    x: PETSc.Vec,
    control: Control,
    clock: Clock,
    watch: Watch = lambda *_: False,
    earlier: Sequence[float] = (),
) -> Outcome:
    """Overwrites the start x with the minimiser. `earlier` is J at the iterates before x, if the solve is resumed."""
    with ExitStack() as stack:
        run = Minimisation(functional, x, control, clock, watch, stack)
        run.outcome.history += earlier
        method = {"gauss-newton": _by_snes, "descent": descend}.get(control.optimizer, _by_tao)
        method(run, x)
        return run.outcome


class Minimisation:
    """What the methods share: evaluations, the linear solver, the test for stopping, and the PETSc objects to free."""

    def __init__(
        self, functional: Functional, x: PETSc.Vec, control: Control, clock: Clock, watch: Watch, stack: ExitStack
    ) -> None:
        self.functional, self.control, self.clock, self._watch, self._stack = functional, control, clock, watch, stack
        self.outcome, self.change = Outcome(), np.inf
        self._at, self._gradient = self.own(x.duplicate()), self.own(x.duplicate())
        self._at.set(np.nan)
        self._value = np.nan

    def own(self, item: Any) -> Any:
        self._stack.callback(item.destroy)
        return item

    def linear_solver(self, ksp: PETSc.KSP) -> LinearSolver:
        with self.clock("assembly"):
            return self.own(LinearSolver(self.functional, ksp, self.clock))

    def evaluate(self, x: PETSc.Vec, gradient: PETSc.Vec | None = None) -> float:
        """J(x), and its gradient if asked. Line searches ask for the two apart, so the last pair is kept."""
        same = np.array_equal(x.getArray(True), self._at.getArray(True))
        if self.functional.comm.allreduce(not same):
            with self.clock("residuals"):
                self._value = self.functional.evaluate(x, self._gradient)
            x.copy(self._at)
        if gradient is not None:
            self._gradient.copy(gradient)
        return self._value

    def finished(self, x: PETSc.Vec, step: float) -> bool:
        """Records an iterate, which is `step` away from the last, and says whether to stop there."""
        outcome, control = self.outcome, self.control
        outcome.iterations = len(outcome.history)
        outcome.history.append(self.evaluate(x))
        self.change = step / (x.norm() + 1e-4 * np.sqrt(x.getSize()))
        if outcome.history[-1] < control.target:
            return self.end(True, f"J fell below the target, {control.target:g}", x)
        if self.change <= control.tolerance:
            return self.end(True, f"the step fell below the tolerance, {control.tolerance:g}", x)
        if self._watch(outcome, x):
            return self.end(False, "stopped on request")
        return outcome.iterations >= control.max_iterations and self.end(False, "the iteration limit was reached")

    def end(self, converged: bool, reason: str, x: PETSc.Vec | None = None) -> bool:
        self.outcome.converged, self.outcome.reason = converged, reason
        if x is not None:
            self._watch(self.outcome, x)
        return True

    def end_as_petsc_did(self, reasons: type, code: int) -> None:
        if not self.outcome.reason:
            name = max((name for name, value in vars(reasons).items() if value == code), key=len, default=code)
            self.end(code > 0, f"PETSc stopped with {name}")


def _by_snes(run: Minimisation, x: PETSc.Vec) -> None:
    """SNES solves gradient = 0 with the Gauss-Newton matrix as Jacobian, and backtracks on J."""
    snes, reasons = run.own(PETSc.SNES().create(run.functional.comm)), PETSc.SNES.ConvergedReason
    linear = run.linear_solver(snes.getKSP())
    snes.setFunction(lambda _, x, gradient: run.evaluate(x, gradient), run.own(x.duplicate()))
    snes.setObjective(lambda _, x: run.evaluate(x))
    snes.setJacobian(lambda _, x, *matrices: linear.update(x), linear.matrix)
    snes.setTolerances(rtol=0, atol=0, stol=1e-9, max_it=run.control.max_iterations + 1)
    first: list[float] = []
    lengths, ours = [np.inf], not PETSc.Options().hasName("snes_linesearch_type")

    def search(x: PETSc.Vec, step: PETSc.Vec) -> bool:
        lengths.append(step.norm())
        if ours and not shorten(run.evaluate, run.outcome.history, x, step, step.dot(snes.getFunction()[0])):
            run.end(False, "no step lowers J")
        return True

    def test(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        rtol, atol, _, most = snes.getTolerances()
        first.append(norms[2])
        if run.finished(snes.getSolution(), lengths[-1]) or run.outcome.reason:
            return reasons.CONVERGED_SNORM_RELATIVE if run.outcome.converged else reasons.DIVERGED_MAX_IT
        if norms[2] <= max(atol, rtol * first[0]):
            return reasons.CONVERGED_FNORM_ABS
        return reasons.DIVERGED_MAX_IT if iteration >= most else reasons.ITERATING

    snes.setConvergenceTest(test)
    snes.setLineSearchPreCheck(search)
    with defaults(snes_linesearch_type="basic", snes_divergence_tolerance=1e300, snes_max_linear_solve_fail=10**6):
        snes.setFromOptions()
    snes.solve(None, x)
    run.outcome.linear_iterations = snes.getLinearSolveIterations()
    run.end_as_petsc_did(reasons, snes.getConvergedReason())


def _by_tao(run: Minimisation, x: PETSc.Vec) -> None:
    """Newton's method on the exact Hessian, or L-BFGS. The Gauss-Newton matrix preconditions either."""
    tao, previous = run.own(PETSc.TAO().create(run.functional.comm)), run.own(x.copy())
    newton, control = run.control.optimizer == "newton", run.control
    tao.setType("nls" if newton else "lmvm")
    tao.setSolution(x)
    tao.setObjectiveGradient(lambda _, x, gradient: run.evaluate(x, gradient), None)
    tao.setTolerances(gatol=0, grtol=0, gttol=0)
    tao.setMaximumIterations(control.max_iterations + 1)
    tao.setMaximumFunctionEvaluations(30 * control.max_iterations)
    options: dict[str, Any] = {"tao_nls_init_type": "constant"} if newton else {"tao_lmvm_mat_lmvm_hist_size": 30}
    if newton:
        linear = run.linear_solver(tao.getKSP())
        exact = run.own(linear.exact())

        def hessian(_: PETSc.TAO, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            linear.update(x)
            exact.assemble(x, "newton" if run.change < 0.01 else "gauss-newton")

        tao.setHessian(hessian, exact.matrix, linear.matrix)
    elif control.preconditioned:
        linear = run.linear_solver(run.own(PETSc.KSP().create(run.functional.comm)))
        linear.ksp.setOperators(linear.matrix)
        linear.update(x)
        tao.setLMVMH0(linear.matrix)
        linear.configure(tao.getLMVMH0KSP())

    def test(_: PETSc.TAO) -> None:
        previous.axpy(-1, x)
        step = previous.norm() * (1 if newton else 100) if tao.getIterationNumber() else np.inf
        x.copy(previous)
        if run.finished(x, step):
            tao.setConvergedReason(TAO_REASONS.CONVERGED_USER if run.outcome.converged else TAO_REASONS.DIVERGED_USER)
        elif control.preconditioned and not newton and run.outcome.iterations % REFRESH == 1:
            linear.update(x)

    tao.setConvergenceTest(test)
    with defaults(**options):
        tao.setFromOptions()
        tao.solve()
    run.end_as_petsc_did(TAO_REASONS, tao.getConvergedReason())
