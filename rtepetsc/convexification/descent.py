"""The gradient descent (4.18), W <- W - step J'(W), with the gradient taken in H1 as the theorems take it."""

import numpy as np
from petsc4py import PETSc

from ..errors import require
from .stopping import Minimisation


class Ball:
    """The set B(R) of (4.1): unknowns with the given boundary values whose H1 norm is at most the radius.

    Such a vector is the harmonic extension of its boundary values plus a part that is orthogonal to it, so the
    projection onto the ball scales that part.
    """

    def __init__(self, run: Minimisation, ksp: PETSc.KSP, x: PETSc.Vec, radius: float) -> None:
        self.functional, self.radius = run.functional, radius
        self.centre, self._work = run.own(x.copy()), run.own(x.duplicate())
        correction = run.own(x.duplicate())
        self.functional.sobolev(x, self._work)
        ksp.solve(self._work, correction)
        require(not run.linear.failure(), f"the centre of the ball of solver.radius is unknown: {run.linear.failure()}")
        self.centre.axpy(-1, correction)
        self.least = self.functional.sobolev(self.centre, self._work)
        require(
            radius**2 > self.least, f"solver.radius must exceed {np.sqrt(self.least):.4g}, which the data alone take"
        )

    def project(self, x: PETSc.Vec) -> None:
        square = self.functional.sobolev(x, self._work)
        if square > self.radius**2:
            scale = np.sqrt((self.radius**2 - self.least) / (square - self.least))
            x.axpby(1 - scale, scale, self.centre)


def descend(run: Minimisation, x: PETSc.Vec) -> None:
    """Uses the control's fixed step, or else one that doubles after each success and halves until J falls."""
    linear, control = run.linear, run.control
    ksp = linear.adopt(run.own(PETSc.KSP().create(run.functional.comm)))
    ksp.setTolerances(rtol=1e-10)
    ksp.setFromOptions()
    linear.update(x, "sobolev")
    ksp.setOperators(linear.matrix)
    gradient, direction, trial = (run.own(x.duplicate()) for _ in range(3))
    ball = None if control.radius is None else Ball(run, ksp, x, control.radius)
    if ball:
        ball.project(x)
    step = control.step or 1.0

    def true_step() -> float:
        length = direction.norm()
        return moved * linear.true_length(x, gradient, "sobolev") / length if length else np.inf

    while not run.finished(x, moved := 100 * run.moved(x), true_step=true_step):
        value = run.evaluate(x, gradient)
        ksp.solve(gradient, direction)
        while True:
            trial.waxpy(-step, direction, x)
            if ball:
                ball.project(trial)
            if control.step or run.evaluate(trial) <= value + 0.1 * (gradient.dot(trial) - gradient.dot(x)):
                break
            if (step := step / 2) < 1e-30:
                run.end(False, "no step lowers J")
                return
        if not run.evaluate(trial) < 1e6 * run.outcome.history[0]:
            run.end(False, f"the descent diverges: solver.step = {step:g} is too large")
            return
        step = control.step or 2 * step
        trial.copy(x)
