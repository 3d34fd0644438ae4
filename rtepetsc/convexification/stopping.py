"""What the methods of minimising share: evaluations, the linear solver, and the judgement of when to stop."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..numerics.options import reason_name
from ..runtime.timing import Clock
from .control import Control, Outcome
from .functional import Functional
from .linear import LinearSolver
from .options import SOLVERS, asked

Watch = Callable[[Outcome, PETSc.Vec], bool]
"""Called on every rank at each iterate that the solve means to go on from; it returns True to stop there. However the
solve ends, it is then called exactly once with the final Outcome, which alone has a reason."""

MOST_STALLS = 10
"""A solve is given up after so many steps in a row whose linear solve failed, or that were wrongly short.

A single one is no reason to stop: conjugate gradients that are cut short still give a step that lowers J.
"""
_ONLY_SHOW = ("monitor", "view", "converged_reason")


def unwatched(outcome: Outcome, x: PETSc.Vec) -> bool:
    return False


class Minimisation:
    """The state of a solver, through any number of solves. `outcome` is that of the last.

    A short step counts as convergence only if the linear solver that gave it can be believed. `watch` sees the next
    solve, and `earlier` is J at the iterates before its start, if it is resumed.
    """

    def __init__(self, functional: Functional, control: Control, clock: Clock, needs_entries: bool) -> None:
        self.functional, self.control, self.clock = functional, control, clock
        self.watch: Watch = unwatched
        self.earlier: Sequence[float] = ()
        self.outcome, self.change = Outcome(), np.inf
        self.tolerance, self.limit = control.tolerance, float(control.max_iterations)
        self._owned: list[Any] = []
        self._at, self._gradient, self.last = (self.own(functional.unknowns.dm.createGlobalVec()) for _ in range(3))
        self._at.set(np.nan)
        self._value, self._stalls, self._needs_entries = np.nan, 0, needs_entries
        self._linear: LinearSolver | None = None

    def begin(self, x: PETSc.Vec) -> None:
        """Starts the record of a solve from x."""
        self.outcome, self.change, self._stalls = Outcome(history=list(self.earlier)), np.inf, 0
        x.copy(self.last)

    def own(self, item: Any) -> Any:
        """Returns the item, which `destroy` will destroy."""
        self._owned.append(item)
        return item

    @property
    def linear(self) -> LinearSolver:
        if self._linear is None:
            with self.clock("assembly"):
                self._linear = self.own(LinearSolver(self.functional, self.clock, self._needs_entries))
        return self._linear

    @property
    def _altered(self) -> bool:
        """Whether the user has changed how a step is found."""
        options = any(all(word not in name for word in _ONLY_SHOW) for name in asked(*SOLVERS))
        return bool(self._linear and (options or self._linear.replaced))

    def evaluate(self, x: PETSc.Vec, gradient: PETSc.Vec | None = None) -> float:
        """J(x), and its gradient if asked. Line searches ask for the two apart, so the last pair is kept."""
        same = np.array_equal(x.getArray(True), self._at.getArray(True))
        if self.functional.comm.allreduce(not same):
            with self.clock("residuals"):
                self._value = sum(self.functional.evaluate(x, self._gradient).values())
            x.copy(self._at)
        if gradient is not None:
            self._gradient.copy(gradient)
        return self._value

    def moved(self, x: PETSc.Vec) -> float:
        """The distance from the last iterate, or inf at the first."""
        if len(self.outcome.history) == len(self.earlier):
            return np.inf
        return float(
            np.sqrt(self.functional.comm.allreduce(np.sum((x.getArray(True) - self.last.getArray(True)) ** 2)))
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
        outcome.image_iterations += self._linear.take_inner_iterations() if self._linear else 0
        x.copy(self.last)
        self.change = step / self._size(x)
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
        return bool(self.watch(outcome, x)) and self.end(False, "stopped on request")

    def _failure(self) -> str:
        return self._linear.failure() if self._linear else ""

    def _doubt(self, x: PETSc.Vec, true_step: Callable[[], float] | None = None, always: bool = False) -> str:
        """Why a short step does not show that x is the minimiser, if it does not."""
        if (failure := self._failure()) or not (always or self._altered or asked("tao_type")):
            return failure
        self.evaluate(x)
        step = true_step() if true_step else self.linear.true_length(x, self._gradient)
        return (
            ""
            if step <= self.tolerance * self._size(x)
            else "the chosen solver stalls where the default one would go on"
        )

    def end(self, converged: bool, reason: str) -> bool:
        failure = "" if converged else self._failure()
        self.outcome.converged = converged
        self.outcome.reason = f"{reason}; {failure}" if failure not in reason else reason
        return True

    def end_as_petsc_did(self, reasons: type, code: int) -> None:
        """For a solver that has stopped by a rule of its own. If it claims convergence, that is checked."""
        if not self.outcome.reason:
            doubt = self._doubt(self.last, always=True) if code > 0 else ""
            self.end(code > 0 and not doubt, petsc_reason(reasons, code) + (doubt and f", but {doubt}"))

    def finish(self, x: PETSc.Vec) -> Outcome:
        """Leaves x at the last recorded iterate, and shows the watcher the end."""
        if len(self.outcome.history) == len(self.earlier):
            self.outcome.iterations = len(self.earlier)
            self.outcome.history.append(self.evaluate(self.last))
        self.last.copy(x)
        self.watch(self.outcome, x)
        self.watch, self.earlier = unwatched, ()
        return self.outcome

    def release_factors(self) -> None:
        """Frees most of the memory. The next solve allocates it again."""
        if self._linear and self._linear.own:
            self._linear.own.release()

    def _size(self, x: PETSc.Vec) -> float:
        """That against which a step is measured. It does not vanish for an empty medium."""
        return x.norm() + 1e-4 * np.sqrt(self.functional.layout.size)

    def destroy(self) -> None:
        """Frees PETSc's objects, which takes all ranks."""
        while self._owned:
            self._owned.pop().destroy()


def petsc_reason(reasons: type, code: int) -> str:
    return f"PETSc stopped with {reason_name(reasons, code)}"
