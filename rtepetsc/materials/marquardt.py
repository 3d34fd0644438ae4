"""Levenberg-Marquardt steps on a shape's cost, as a TAO of prefix shape_. Its KSP, of the same prefix, solves

(G^T G / variance + R + damping) step = -gradient.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from ..errors import require
from ..experiment.geometry import Array
from ..numerics.options import TAO_REASONS, given
from .cost import Cost, Point
from .level_sets import Shape
from .unknowns import STRETCH
from .whitened import Sensitivity

PREFIX = "shape_"
TRIES, STIFFER, SOFTER, LEAST_DAMPING = 8, 5.0, 3.0, 1e-4
"""A step that does not lower the cost is tried again with more damping, and one that does eases it."""
CORRECTIONS = 2
"""Where a solve is cheap, a step is bent so many times towards the residual that it was meant to give. The valleys of
the cost are narrow and curved: one edge must make up for another."""
SHORTENINGS = 2
"""Where a solve is dear, a step that fails is first halved so many times, and the next one gets the damping."""
SETTLED = 4e-4
"""The steps stop when one lowers the cost by less than this for each mode of the model's error."""
KRYLOV_TOLERANCE, KRYLOV_STEPS = 0.03, {2: 20, 3: 12}
"""The steps are by dimension."""


class System:
    """The damped Gauss-Newton matrix at a point, as the context of a PETSc matrix and of its preconditioner."""

    def __init__(self, cost: Cost, ksp: PETSc.KSP, right: PETSc.Vec, left: PETSc.Vec) -> None:
        self.cost, self.ksp, self._right, self._left = cost, ksp, right, left

    def move_to(self, point: Point) -> Sensitivity:
        self._point, self._sensitivity = point, self.cost.data.sensitivity(point.drawing, self.cost.unknowns)
        return self._sensitivity

    def damp(self, damping: float) -> None:
        self._damping = damping
        diagonal = np.full(self.cost.unknowns.size, damping)
        diagonal[self.cost.unknowns.split :] += STRETCH**2 * self.cost.tether
        self._inverse = self._sensitivity.inverse(self._point.variance, self.cost.stiffness, diagonal)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        step = x.getArray(True)
        y.setArray(self.cost.curvature(self._point, self._sensitivity, step) + self._damping * step)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._inverse(x.getArray(True)))

    def solve(self, right: Array) -> Array:
        self._right.setArray(right)
        self.ksp.solve(self._right, self._left)
        return self._left.getArray().copy()


@contextmanager
def system_for(cost: Cost) -> Iterator[System]:
    """Conjugate gradients or, where the preconditioner is a factorisation, that alone. Collective."""
    comm, sizes = cost.unknowns.comm, (cost.unknowns.size, None)
    with ExitStack() as stack:
        right, ksp = PETSc.Vec().createMPI(sizes, comm=comm), PETSc.KSP().create(comm)
        left = right.duplicate()
        system = System(cost, ksp, right, left)
        matrix = PETSc.Mat().createPython([right.getSizes()] * 2, system, comm).setUp()
        for made in right, left, matrix, ksp:
            stack.callback(made.destroy)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        ksp.setType("preonly" if cost.data.factored else "cg")
        ksp.setTolerances(rtol=KRYLOV_TOLERANCE, max_it=KRYLOV_STEPS[cost.unknowns.free.ndim])
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(system)
        try:
            ksp.setFromOptions()
            yield system
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            require(not given(PREFIX), f"the shapes cannot be fitted with {', '.join(sorted(given(PREFIX)))}: {cause}")
            raise


class _Steps:
    """What TAO calls. An exception is kept for the caller, since PETSc would wrap it in one of its own."""

    def __init__(self, system: System, point: Point, damping: float, watch: Callable[[], None]) -> None:
        self.system, self.cost, self.point, self.damping, self.watch = system, system.cost, point, damping, watch
        self.fault: BaseException | None = None

    def solve(self, tao: PETSc.TAO) -> None:
        """TAO is shown the cost as its function, and the last fall in that as its residual."""
        reason, fall = TAO_REASONS.DIVERGED_MAXITS, 0.0
        try:
            tao.monitor(0, self.point.cost, fall, 0.0, 1.0)
            for count in range(1, tao.getMaximumIterations() + 1):
                before = self.point.cost
                tao.getSolution().getArray()[:] += self._step()
                fall = before - self.point.cost
                tao.setIterationNumber(count)
                tao.monitor(count, self.point.cost, fall, 0.0, 1 / self.damping)
                self.watch()
                if fall <= tao.getTolerances()[0]:
                    reason = TAO_REASONS.CONVERGED_GATOL
                    break
        except BaseException as error:
            self.fault, reason = error, TAO_REASONS.DIVERGED_USER
        tao.setConvergedReason(reason)

    def _step(self) -> Array | float:
        sensitivity = self.system.move_to(self.point)
        gradient, damping = self.cost.gradient(self.point, sensitivity), self.damping
        for _ in range(TRIES):
            self.system.damp(damping)
            whole = self.system.solve(-gradient)
            if self.cost.data.factored:
                (step, point), ease = self._corrected(whole, sensitivity), SOFTER
            else:
                step, point = self._shortened(whole)
                ease = SOFTER if step is whole else 1 / STIFFER
            if point.cost < self.point.cost:
                self.point, self.damping = point, max(damping / ease, LEAST_DAMPING)
                return step
            damping *= STIFFER
        return 0.0

    def _shortened(self, step: Array) -> tuple[Array, Point]:
        point = self._after(step)
        for _ in range(SHORTENINGS):
            if point.cost < self.point.cost:
                break
            step = step / 2
            point = self._after(step)
        return step, point

    def _corrected(self, step: Array, sensitivity: Sensitivity) -> tuple[Array, Point]:
        point = self._after(step)
        meant = self.point.residual + sensitivity.forward(step)
        for _ in range(CORRECTIONS):
            bent = step - self.system.solve(sensitivity.back(point.residual - meant) / self.point.variance)
            if not (other := self._after(bent)).cost < point.cost:
                break
            step, point = bent, other
        return step, point

    def _after(self, step: Array) -> Point:
        return self.cost.at(self.cost.unknowns.moved(self.point.drawing.shape, step))


def descend(cost: Cost, shape: Shape, damping: float, most: int, watch: Callable[[], None]) -> tuple[Point, float]:
    """Where so many steps at `most` lead, and the damping to go on with. Collective."""
    comm = cost.unknowns.comm
    if not comm.allreduce(cost.unknowns.split):
        return cost.at(shape), damping
    with system_for(cost) as system, ExitStack() as stack:
        steps = _Steps(system, cost.at(shape), damping, watch)
        moved, tao = PETSc.Vec().createMPI((cost.unknowns.size, None), comm=comm), PETSc.TAO().createPython(steps, comm)
        for made in moved, tao:
            stack.callback(made.destroy)
        tao.setOptionsPrefix(PREFIX)
        tao.setSolution(moved)
        tao.setTolerances(gatol=SETTLED * cost.modes)
        tao.setMaximumIterations(most)
        tao.setFromOptions()
        require(tao.getType() == "python", f"shapes are fitted by Levenberg-Marquardt steps; drop -{PREFIX}tao_type")
        tao.solve()
        if steps.fault:
            raise steps.fault
    return steps.point, steps.damping
