"""What the methods of minimising share: evaluations, the linear solver, and the judgement of when to stop."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..numerics.options import given, reason_name
from ..runtime.timing import Clock
from .control import Control, Outcome
from .functional import Functional
from .linear import LinearSolver

Watch = Callable[[Outcome, PETSc.Vec], bool]
"""Called on every rank at each iterate that the solve means to go on from; it returns True to stop there. However the
solve ends, it is then called exactly once with the final Outcome, which alone has a reason."""

MOST_STALLS = 10
"""A solve is given up after so many steps in a row whose linear solve failed, or that were wrongly short.

A single one is no reason to stop: conjugate gradients that are cut short still give a step that lowers J.
"""
_ONLY_SHOW = ("monitor", "view", "converged_reason")


class Minimisation:
    """One solve. A short step counts as convergence only if the linear solver that gave it can be believed."""

    def __init__(
        self,
        functional: Functional,
        x: PETSc.Vec,
        control: Control,
        clock: Clock,
        watch: Watch,
        earlier: Sequence[float],
    ) -> None:
        self.functional, self.control, self.clock, self._watch = functional, control, clock, watch
        self.outcome, self.change = Outcome(history=list(earlier)), np.inf
        self.tolerance, self.limit = control.tolerance, float(control.max_iterations)
        self._owned: list[Any] = []
        self._at, self._gradient, self._last = (self.own(x.copy()) for _ in range(3))
        self._at.set(np.nan)
        self._value, self._stalls, self._earlier = np.nan, 0, len(earlier)
        self._linear: LinearSolver | None = None
        options = given("ksp_", "pc_", "redundant_", "snes_", "tao_", "mat_")
        self._altered = any(all(word not in name for word in _ONLY_SHOW) for name in options)

    def own(self, item: Any) -> Any:
        self._owned.append(item)
        return item

    @property
    def linear(self) -> LinearSolver:
        if self._linear is None:
            with self.clock("assembly"):
                self._linear = self.own(LinearSolver(self.functional, self.clock))
        return self._linear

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

    def moved(self, x: PETSc.Vec) -> float:
        """The distance from the last iterate, or inf at the first."""
        if len(self.outcome.history) == self._earlier:
            return np.inf
        return float(
            np.sqrt(self.functional.comm.allreduce(np.sum((x.getArray(True) - self._last.getArray(True)) ** 2)))
        )

    def finished(
        self,
        x: PETSc.Vec,
        step: float,
        verdict: tuple[bool, str] | None = None,
        true_step: Callable[[], float] | None = None,
    ) -> bool:
        """Records an iterate, which is `step` away from the last, and says whether to stop there.

        `verdict` is that of a test of PETSc's, if one holds. `true_step` gives the step that the method would take
        with the default linear solver, if that is not the Gauss-Newton step.
        """
        outcome, target = self.outcome, self.control.target
        outcome.iterations = len(outcome.history)
        outcome.history.append(self.evaluate(x))
        x.copy(self._last)
        self.change = step / _size(x)
        if not np.isfinite(outcome.history[-1]):
            return self.end(False, "J is not finite")
        if outcome.history[-1] < target:
            return self.end(True, f"J fell below the target, {target:g}")
        short = self.change <= self.tolerance
        doubt = self._doubt(x, true_step) if short else self._failure()
        if short and not doubt:
            return self.end(True, f"the step fell below the tolerance, {self.tolerance:g}")
        self._stalls = self._stalls + 1 if doubt else 0
        if self._stalls == MOST_STALLS:
            return self.end(False, doubt)
        if verdict:
            return self.end(*verdict)
        if outcome.iterations >= self.limit:
            return self.end(False, "the iteration limit was reached")
        return bool(self._watch(outcome, x)) and self.end(False, "stopped on request")

    def _failure(self) -> str:
        return self._linear.failure() if self._linear else ""

    def _doubt(self, x: PETSc.Vec, true_step: Callable[[], float] | None = None, always: bool = False) -> str:
        """Why a short step does not show that x is the minimiser, if it does not."""
        if (failure := self._failure()) or not (always or (self._altered and self._linear) or given("tao_type")):
            return failure
        self.evaluate(x)
        step = true_step() if true_step else self.linear.true_length(x, self._gradient)
        return "" if step <= self.tolerance * _size(x) else "the chosen solver stalls where the default one would go on"

    def end(self, converged: bool, reason: str) -> bool:
        failure = "" if converged else self._failure()
        self.outcome.converged = converged
        self.outcome.reason = f"{reason}; {failure}" if failure not in reason else reason
        return True

    def end_as_petsc_did(self, reasons: type, code: int) -> None:
        """For a solver that has stopped by a rule of its own. If it claims convergence, that is checked."""
        if not self.outcome.reason:
            doubt = self._doubt(self._last, always=True) if code > 0 else ""
            self.end(code > 0 and not doubt, petsc_reason(reasons, code) + (doubt and f", but {doubt}"))

    def close(self, x: PETSc.Vec) -> Outcome:
        """Leaves x at the last recorded iterate, and frees PETSc's objects, which takes all ranks."""
        if len(self.outcome.history) == self._earlier:
            self.outcome.iterations = self._earlier
            self.outcome.history.append(self.evaluate(self._last))
        self._last.copy(x)
        while self._owned:
            self._owned.pop().destroy()
        return self.outcome


def petsc_reason(reasons: type, code: int) -> str:
    return f"PETSc stopped with {reason_name(reasons, code)}"


def _size(x: PETSc.Vec) -> float:
    return x.norm() + 1e-4 * np.sqrt(x.getSize())
