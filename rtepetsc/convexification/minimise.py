"""Minimises the functional: Gauss-Newton through SNES, Newton and quasi-Newton through TAO, or gradient descent."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from types import TracebackType
from typing import Self

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, require
from ..numerics.options import TAO_REASONS, defaults
from ..runtime.progress import Interrupted
from ..runtime.timing import Clock
from .control import Control, Outcome
from .descent import descend
from .functional import Functional
from .hessian import assembled
from .options import PREFIX, asked, unprefixed_too
from .stopping import Minimisation, Watch, petsc_reason, unwatched

REFRESH = 5
"""L-BFGS gets a new initial matrix every so many iterations, since the cells that rest on a bound change."""
MEMORY = 4
"""A step must lower J only against the largest of so many last values, as Grippo, Lampariello and Lucidi allow. A full
step takes cells of the image past their bound, which raises J, and the next brings them back."""
NONMONOTONE_STEPS = 16
"""That holds for so many steps. Later ones must lower J, or they can go round in a cycle near the minimiser."""
ROUNDING = 1e-12
"""The line search forgives J this much of a rise. Otherwise rounding would stop it short of a tight tolerance."""
_NEVER = 10**9


def on_all_ranks(error: BaseException | None) -> bool:
    """Whether a block was left in a way that all ranks share. Only then may PETSc's objects be destroyed.

    To destroy them waits for all ranks. So after any other exception they are left to PETSc's own collector.
    """
    return error is None or isinstance(error, InputError | Interrupted)


class Minimiser:
    """The solvers of a functional, each made on first use. It is a context manager, and reads PETSc's options."""

    def __init__(self, functional: Functional, control: Control, clock: Clock) -> None:
        self.functional, self.control, self.clock = functional, control, clock
        self.runs: dict[str, Minimisation] = {}
        self._options = ExitStack()

    def _run(self, method: str) -> Minimisation:
        if method not in self.runs:
            self._options.enter_context(unprefixed_too())
            self.runs[method] = Minimisation(self.functional, self.control, self.clock, needs_entries=method != "snes")
        return self.runs[method]

    @cached_property
    def snes(self) -> PETSc.SNES:
        return _snes(self._run("snes"))

    @cached_property
    def tao(self) -> PETSc.TAO:
        run = self._run("tao")
        self._options.enter_context(defaults(PREFIX, tao_nls_init_type="constant", tao_lmvm_mat_lmvm_hist_size=30))
        history = PETSc.Options(PREFIX).getString("tao_lmvm_mat_lmvm_hist_size")
        self._options.enter_context(defaults(tao_lmvm_mat_lmvm_hist_size=history))  # PETSc 3.18 drops the prefix there
        return _tao(run)

    def solve(self, x: PETSc.Vec, watch: Watch = unwatched, earlier: Sequence[float] = ()) -> Outcome:
        """Overwrites the start x with the minimiser, by the control's method. See Minimisation for the rest."""
        method = {"gauss-newton": "snes", "descent": "descent"}.get(self.control.optimizer, "tao")
        run = self._run(method)
        run.watch, run.earlier = watch, earlier
        run.begin(x)
        if method == "snes":
            self.snes.solve(None, x)
            run.outcome.linear_iterations = self.snes.getLinearSolveIterations()
            run.end_as_petsc_did(PETSc.SNES.ConvergedReason, self.snes.getConvergedReason())
        elif method == "tao":
            self.tao.solve(x)
            run.end_as_petsc_did(TAO_REASONS, self.tao.getConvergedReason())
        else:
            descend(run, x)
        run.release_factors()
        return run.finish(x)

    def outcome_at(self, x: PETSc.Vec) -> Outcome | None:
        """That of the solve which ended at x, if one of these solvers made it. Collective."""
        return next((run.outcome for run in self.runs.values() if run.outcome.history and run.last.equal(x)), None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if on_all_ranks(error):
            while self.runs:
                self.runs.popitem()[1].destroy()
        self._options.close()


def _snes(run: Minimisation) -> PETSc.SNES:
    """It solves gradient = 0 with the Gauss-Newton matrix as Jacobian, and backtracks on J."""
    require(not asked("snes_convergence_test"), "-snes_convergence_test is not supported; use -snes_stol or -snes_rtol")
    linear, reasons, dm = run.linear, PETSc.SNES.ConvergedReason, run.functional.unknowns.dm
    snes = run.own(PETSc.SNES().create(run.functional.comm))
    snes.setOptionsPrefix(PREFIX)
    snes.setDM(dm)
    linear.adopt(snes.getKSP())
    snes.setFunction(lambda _, x, gradient: run.evaluate(x, gradient), run.own(dm.createGlobalVec()))

    def objective(snes: PETSc.SNES, trial: PETSc.Vec) -> float:
        """The search is told, for the iterate itself, the largest of the last few values."""
        value, history = run.evaluate(trial), run.outcome.history
        if trial != snes.getSolution():
            return value * (1 - ROUNDING)
        recent = history[-MEMORY:] if len(history) <= NONMONOTONE_STEPS else []
        return max([value, *recent])

    def jacobian(snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if linear.suit_preconditioner():
            snes.setJacobian(jacobian, linear.matrix, linear.matrix)
        linear.update(x)

    snes.setObjective(objective)
    snes.setJacobian(jacobian, linear.matrix)
    snes.setTolerances(rtol=0, atol=0, stol=run.tolerance, max_it=_NEVER)
    slopes: list[float] = []
    full = [0.0]

    def measure(x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """A step that the line search has cut is no sign of convergence, so it is measured before."""
        full[0] = step.norm()
        return False

    def test(snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        x, (*_, run.tolerance, most) = snes.getSolution(), snes.getTolerances()
        if iteration == 0:
            run.begin(x)
            run.limit = run.control.max_iterations if most == _NEVER else np.inf
            slopes.clear()
        slopes.append(norms[2])
        run.outcome.linear_iterations = snes.getLinearSolveIterations()
        code = _snes_test(snes, iteration, slopes)
        verdict = (code > 0, petsc_reason(reasons, code)) if code else None
        if not run.finished(x, max(full[0], run.moved(x)), verdict):
            return reasons.ITERATING
        return code or (reasons.CONVERGED_SNORM_RELATIVE if run.outcome.converged else reasons.DIVERGED_MAX_IT)

    snes.setConvergenceTest(test)
    snes.setLineSearchPreCheck(measure)
    with defaults(PREFIX, snes_divergence_tolerance=1e300, snes_max_linear_solve_fail=_NEVER, snes_max_funcs=_NEVER):
        snes.setFromOptions()
    return snes


def _snes_test(snes: PETSc.SNES, iteration: int, slopes: list[float]) -> int:
    """SNES's default test but for the step, which petsc4py cannot call. `slopes` are the norms of the gradient."""
    (rtol, atol, _, most), reasons = snes.getTolerances(), PETSc.SNES.ConvergedReason
    growth = PETSc.Options(PREFIX).getReal("snes_divergence_tolerance", -1.0)
    tests = {
        reasons.CONVERGED_FNORM_ABS: slopes[-1] < atol,
        reasons.CONVERGED_FNORM_RELATIVE: slopes[-1] < rtol * slopes[0],
        reasons.DIVERGED_FUNCTION_COUNT: 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations(),
        reasons.DIVERGED_DTOL: 0 < growth * slopes[0] < slopes[-1],
        reasons.DIVERGED_MAX_IT: iteration >= most,
    }
    return next((code for code, holds in tests.items() if holds), reasons.ITERATING)


def _tao(run: Minimisation) -> PETSc.TAO:
    """L-BFGS if the control asks for it, and else Newton's method. The Gauss-Newton matrix preconditions either."""
    tao, newton = run.own(PETSc.TAO().create(run.functional.comm)), run.control.optimizer != "quasi-newton"
    tao.setOptionsPrefix(PREFIX)
    tao.setType(PETSc.Options(PREFIX).getString("tao_type", "nls" if newton else "lmvm"))
    tao.setSolution(run.own(run.last.copy()))
    tao.setObjectiveGradient(lambda _, x, gradient: run.evaluate(x, gradient), None)
    tao.setTolerances(gatol=0, grtol=0, gttol=0)
    tao.setMaximumIterations(_NEVER)
    tao.setMaximumFunctionEvaluations(_NEVER)
    initial_matrix = not newton and run.control.preconditioned and tao.getType() in ("lmvm", "blmvm")
    ksp = _give_initial_matrix(run, tao) if initial_matrix else _give_hessian(run, tao)

    def test(tao: PETSc.TAO) -> None:
        x = tao.getSolution()
        first = tao.getIterationNumber() == 0
        if first:
            run.begin(x)
        elif run.outcome.reason:
            return
        code = tao.getConvergedReason()  # of TAO's own test, which petsc4py runs first
        trusted = code and code != TAO_REASONS.CONVERGED_STEPTOL  # that is a short step, which is checked at the end
        verdict = (code > 0, petsc_reason(TAO_REASONS, code)) if trusted else None
        run.outcome.linear_iterations += ksp.getIterationNumber() if ksp and not first else 0
        if run.finished(x, run.moved(x) * (1 if newton else 100), verdict):
            ending = TAO_REASONS.CONVERGED_USER if run.outcome.converged else TAO_REASONS.DIVERGED_USER
            tao.setConvergedReason(code or ending)
        elif ksp and not newton and (first or run.outcome.iterations % REFRESH == 1):
            run.linear.update(x)

    tao.setConvergenceTest(test)
    run.limit = np.inf if asked("tao_max_it") else run.limit
    tao.setFromOptions()
    return tao


def _give_hessian(run: Minimisation, tao: PETSc.TAO) -> PETSc.KSP | None:
    """Returns TAO's KSP, if its type has one. Far from the minimiser the exact Hessian is indefinite, and not used."""
    if not (ksp := tao.getKSP()):
        return None
    linear, exact = run.linear, run.own(assembled(run.functional))

    def hessian(_: PETSc.TAO, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        linear.suit_preconditioner()
        linear.update(x)
        exact.assemble(x, "newton" if run.change < 0.01 else "gauss-newton")

    tao.setHessian(hessian, exact.matrix, linear.matrix)
    return linear.adopt(ksp, same_matrix=False)


def _give_initial_matrix(run: Minimisation, tao: PETSc.TAO) -> PETSc.KSP:
    """Returns the KSP that applies L-BFGS's initial matrix."""
    run.linear.update(run.last)
    tao.setLMVMH0(run.linear.matrix)
    ksp = run.linear.adopt(tao.getLMVMH0KSP())
    ksp.setFromOptions()
    return ksp
