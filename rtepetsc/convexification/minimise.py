"""Minimises the functional: Gauss-Newton through SNES, Newton and quasi-Newton through TAO, or gradient descent.

These solvers read PETSc's options with no prefix, so -snes_monitor, -tao_view and -ksp_type act on them.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..errors import require
from ..numerics.options import TAO_REASONS, defaults, given
from ..runtime.timing import Clock
from .control import Control, Outcome
from .descent import descend
from .functional import Functional
from .stopping import Minimisation, Watch, petsc_reason

REFRESH = 5
"""L-BFGS gets a new initial matrix every so many iterations, since the cells that rest on a bound change."""
MEMORY = 4
"""A step must lower J only against the largest of so many last values, as Grippo, Lampariello and Lucidi allow. A full
step takes cells of the image past their bound, which raises J, and the next brings them back."""
LENIENT = 16
"""That holds for so many steps. Later ones must lower J, or they can go round in a cycle near the minimiser."""
ROUNDING = 1e-12
"""The line search forgives J this much of a rise. Otherwise rounding would stop it short of a tight tolerance."""
_NEVER = 10**9


def minimise(
    functional: Functional,
    x: PETSc.Vec,
    control: Control,
    clock: Clock,
    watch: Watch = lambda *_: False,
    earlier: Sequence[float] = (),
) -> Outcome:
    """Overwrites the start x with the minimiser. `earlier` is J at the iterates before x, if the solve is resumed.

    After an exception PETSc's objects are left to its own collector: to destroy them waits for all ranks, and the
    others may not have failed.
    """
    run = Minimisation(functional, x, control, clock, watch, earlier)
    {"gauss-newton": _by_snes, "descent": descend}.get(control.optimizer, _by_tao)(run, x)
    outcome = run.close(x)
    watch(outcome, x)
    return outcome


def _by_snes(run: Minimisation, x: PETSc.Vec) -> None:
    """SNES solves gradient = 0 with the Gauss-Newton matrix as Jacobian, and backtracks on J."""
    require(not given("snes_convergence_test"), "-snes_convergence_test is not supported; use -snes_stol or -snes_rtol")
    linear, reasons = run.linear, PETSc.SNES.ConvergedReason
    snes = run.own(PETSc.SNES().create(run.functional.comm))
    linear.adopt(snes.getKSP())
    snes.setFunction(lambda _, x, gradient: run.evaluate(x, gradient), run.own(x.duplicate()))

    def objective(_: PETSc.SNES, trial: PETSc.Vec) -> float:
        """The search is told, for the iterate itself, the largest of the last few values."""
        value, history = run.evaluate(trial), run.outcome.history
        return max([value, *history[-MEMORY:] * (len(history) <= LENIENT)]) if trial == x else value * (1 - ROUNDING)

    snes.setObjective(objective)
    snes.setJacobian(lambda _, x, *matrices: linear.update(x), linear.matrix)
    snes.setTolerances(rtol=0, atol=0, stol=run.tolerance, max_it=_NEVER)
    slopes: list[float] = []
    full = [0.0]

    def measure(x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """A step that the line search has cut is no sign of convergence, so it is measured before."""
        full[0] = step.norm()
        return False

    def test(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        slopes.append(norms[2])
        code, x = _snes_test(snes, iteration, slopes), snes.getSolution()
        verdict = (code > 0, petsc_reason(reasons, code)) if code else None
        if not run.finished(x, max(full[0], run.moved(x)), verdict):
            return reasons.ITERATING
        return code or (reasons.CONVERGED_SNORM_RELATIVE if run.outcome.converged else reasons.DIVERGED_MAX_IT)

    snes.setConvergenceTest(test)
    snes.setLineSearchPreCheck(measure)
    with defaults(snes_divergence_tolerance=1e300, snes_max_linear_solve_fail=_NEVER, snes_max_funcs=_NEVER):
        snes.setFromOptions()
    run.tolerance = snes.getTolerances()[2]
    run.limit = np.inf if given("snes_max_it") else run.limit
    snes.solve(None, x)
    run.outcome.linear_iterations = snes.getLinearSolveIterations()
    run.end_as_petsc_did(reasons, snes.getConvergedReason())


def _snes_test(snes: PETSc.SNES, iteration: int, slopes: list[float]) -> int:
    """SNES's default test but for the step, which petsc4py cannot call. `slopes` are the norms of the gradient."""
    (rtol, atol, _, most), reasons = snes.getTolerances(), PETSc.SNES.ConvergedReason
    growth = PETSc.Options().getReal("snes_divergence_tolerance", -1.0)
    tests = {
        reasons.CONVERGED_FNORM_ABS: slopes[-1] < atol,
        reasons.CONVERGED_FNORM_RELATIVE: slopes[-1] < rtol * slopes[0],
        reasons.DIVERGED_FUNCTION_COUNT: 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations(),
        reasons.DIVERGED_DTOL: 0 < growth * slopes[0] < slopes[-1],
        reasons.DIVERGED_MAX_IT: iteration >= most,
    }
    return next((code for code, holds in tests.items() if holds), reasons.ITERATING)


def _by_tao(run: Minimisation, x: PETSc.Vec) -> None:
    """Newton's method on the exact Hessian, or L-BFGS. The Gauss-Newton matrix preconditions either."""
    tao, newton = run.own(PETSc.TAO().create(run.functional.comm)), run.control.optimizer == "newton"
    tao.setType(PETSc.Options().getString("tao_type", "nls" if newton else "lmvm"))
    tao.setSolution(x)
    tao.setObjectiveGradient(lambda _, x, gradient: run.evaluate(x, gradient), None)
    tao.setTolerances(gatol=0, grtol=0, gttol=0)
    tao.setMaximumIterations(_NEVER)
    tao.setMaximumFunctionEvaluations(_NEVER)
    ksp = _give_hessian(run, tao) if newton else _give_initial_matrix(run, tao, x)

    def test(_: PETSc.TAO) -> None:
        if run.outcome.reason:
            return
        code = tao.getConvergedReason()  # of TAO's own test, which petsc4py runs first
        trusted = code and code != TAO_REASONS.CONVERGED_STEPTOL  # that is a short step, which is checked at the end
        verdict = (code > 0, petsc_reason(TAO_REASONS, code)) if trusted else None
        run.outcome.linear_iterations += ksp.getIterationNumber() if ksp else 0
        if run.finished(x, run.moved(x) * (1 if newton else 100), verdict):
            ending = TAO_REASONS.CONVERGED_USER if run.outcome.converged else TAO_REASONS.DIVERGED_USER
            tao.setConvergedReason(code or ending)
        elif ksp and not newton and run.outcome.iterations % REFRESH == 1:
            run.linear.update(x)

    tao.setConvergenceTest(test)
    run.limit = np.inf if given("tao_max_it") else run.limit
    with defaults(tao_nls_init_type="constant", tao_lmvm_mat_lmvm_hist_size=30):
        tao.setFromOptions()
        tao.solve()
    run.end_as_petsc_did(TAO_REASONS, tao.getConvergedReason())


def _give_hessian(run: Minimisation, tao: PETSc.TAO) -> PETSc.KSP | None:
    """Returns TAO's KSP, if its type has one. Far from the minimiser the exact Hessian is indefinite, and not used."""
    if not (ksp := tao.getKSP()):
        return None
    linear, exact = run.linear, run.own(run.linear.exact())

    def hessian(_: PETSc.TAO, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        linear.update(x)
        exact.assemble(x, "newton" if run.change < 0.01 else "gauss-newton")

    tao.setHessian(hessian, exact.matrix, linear.matrix)
    return linear.adopt(ksp)


def _give_initial_matrix(run: Minimisation, tao: PETSc.TAO, x: PETSc.Vec) -> PETSc.KSP | None:
    """Returns the KSP that applies L-BFGS's initial matrix, if it has one."""
    if not run.control.preconditioned or tao.getType() not in ("lmvm", "blmvm"):
        return _give_hessian(run, tao)
    run.linear.update(x)
    tao.setLMVMH0(run.linear.matrix)
    ksp = run.linear.adopt(tao.getLMVMH0KSP())
    ksp.setFromOptions()
    run.linear.update(x)
    return ksp
