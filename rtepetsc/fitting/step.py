"""One Gauss-Newton step in one plane: the linearised misfit plus the prior, minimised within bounds by TAO.

The misfit's Hessian is dense and spans many orders of magnitude. It is small enough to factor, since only the
cells in and near the absorbers are unknowns of their own.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from ..convexification.priors import Prior
from ..experiment.geometry import Array
from ..numerics.options import TAO_REASONS, defaults
from .interior import approach
from .patches import Patches, ghosted

PREFIX = "fit_"
APPROACH, TOLERANCE = 2e-5, 2e-5
"""The relative steps at which the interior path hands over to TAO, and at which TAO stops."""
POLISH = 10
"""The most steps that TAO takes."""


class _Dense:
    """A preconditioner that solves exactly with the dense matrix of TAO's free variables."""

    length = np.inf

    def setUp(self, pc: PETSc.PC) -> None:
        self._factor = cho_factor(pc.getOperators()[1].getDenseArray(), lower=True, check_finite=False)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.getArray()[:] = cho_solve(self._factor, x.getArray(True), check_finite=False)
        self.length = y.norm()


class Step:
    """Minimises slope . d + d . normal d / 2 + prior(image of x) over the patches' values x, where d = x - start."""

    def __init__(self, start: Array, slope: Array, normal: Array, prior: Prior, patches: Patches) -> None:
        self.start, self.slope, self.normal, self.prior, self.patches = start, slope, normal, prior, patches
        labels = ghosted(patches.labels + 1).ravel()[prior.cells] - 1
        rows, columns = np.broadcast_arrays(labels[:, None], labels)
        self._kept = (rows >= 0) & (columns >= 0)
        places, self._sums = np.unique((rows * len(start) + columns)[self._kept], return_inverse=True)
        self._places = np.divmod(places, len(start))
        self._dense = _Dense()

    def _image(self, x: Array) -> Array:
        return ghosted(self.patches.image(x))

    def _cost(self, x: Array) -> tuple[float, Array]:
        """The cost and its gradient."""
        change = x - self.start
        bend = self.normal @ change
        cost, _, push = self.prior.cost(self._image(x))
        push = self.patches.sums(push[1:-2, 1:-2])
        return float(change @ (self.slope + bend / 2)) + cost, self.slope + bend + push

    def _hessian(self, x: Array, dense: Array) -> Array:
        dense.T[...] = self.normal
        blocks = self.prior.hessian(self._image(x))[0]
        dense[self._places] += np.bincount(self._sums, blocks[self._kept])
        diagonal = np.einsum("ii->i", dense)
        diagonal += 1e-13 * diagonal.max()
        return dense

    def _tao_cost(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        cost, gradient.getArray()[:] = self._cost(x.getArray(True))
        return cost

    def _tao_hessian(self, tao: PETSc.TAO, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        self._hessian(x.getArray(True), matrix.getDenseArray())
        matrix.assemble()

    def _settled(self, tao: PETSc.TAO) -> None:
        if self._dense.length <= self._small:
            tao.setConvergedReason(TAO_REASONS.CONVERGED_STEPTOL)

    def solve(self, bounds: tuple[float, float], scale: float) -> tuple[Array, int]:
        """The minimiser within the bounds, and the number of factorisations. `scale` is the size of the unknowns."""
        n = len(self.start)
        room = np.empty((n, n), order="F")
        derivatives = (lambda x: self._cost(x)[1]), (lambda x: self._hessian(x, room))
        near, steps = approach(*derivatives, self.start, bounds, scale, APPROACH)
        self._small = TOLERANCE * max(float(np.linalg.norm(near)), scale)
        with ExitStack() as stack:
            values = near, *(np.full(n, bound) for bound in np.clip(bounds, PETSc.NINFINITY, PETSc.INFINITY))
            x, *limits = (PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF) for array in values)
            matrix = PETSc.Mat().createDense((n, n), array=room, comm=PETSc.COMM_SELF)
            tao = PETSc.TAO().create(PETSc.COMM_SELF)
            for item in (x, *limits, matrix, tao):
                stack.callback(item.destroy)
            matrix.assemble()
            tao.setOptionsPrefix(PREFIX)
            tao.setType("bnls")
            tao.setObjectiveGradient(self._tao_cost, None)
            tao.setHessian(self._tao_hessian, matrix)
            tao.setVariableBounds(limits)
            tao.setTolerances(gatol=1e-12, grtol=0, gttol=0)
            tao.setMaximumIterations(POLISH)
            tao.setConvergenceTest(self._settled)
            ksp = tao.getKSP()
            ksp.setType("preonly")
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._dense)
            with defaults(PREFIX, tao_bnk_init_type="constant"):
                tao.setFromOptions()
            tao.solve(x)
            return x.getArray().clip(*bounds), steps + tao.getIterationNumber()
