"""One Gauss-Newton step in one plane: the linearised misfit plus the prior, minimised within bounds by TAO.

The misfit's Hessian is dense and spans many orders of magnitude. It is small enough to factor, since only the
cells in and near the absorbers are unknowns of their own.
"""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from ..physics.geometry import Array
from ..priors import Prior
from ..solvers.options import defaults

PREFIX = "fit_"
TOLERANCE = 3e-4
"""Newton's method stops at a step of this size, relative to the image."""
MARGIN = 3e-4
"""How far, relative to the largest value, a step may readily lift a cell off its bound."""


class _Dense:
    """A preconditioner that solves exactly with the dense matrix of TAO's free variables."""

    length = np.inf

    def setUp(self, pc: PETSc.PC) -> None:
        self._factor = cho_factor(pc.getOperators()[1].getDenseArray(), lower=True, check_finite=False)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.getArray()[:] = cho_solve(self._factor, x.getArray(True), check_finite=False)
        self.length = y.norm()


class Step:
    """Minimises slope . d + d . normal d / 2 + prior(expand x), where d = x - start.

    `expand` takes the unknowns to the prior's ghosted image, flattened.
    """

    def __init__(self, start: Array, slope: Array, normal: Array, prior: Prior, expand: sp.csr_array) -> None:
        self.start, self.slope, self.normal, self.prior, self.expand = start, slope, normal, prior, expand
        self._dense = _Dense()

    def _image(self, x: PETSc.Vec) -> Array:
        return (self.expand @ x.getArray(True)).reshape(self.prior.shape)

    def _evaluate(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        cost, gradient.getArray()[:] = self._gradient(x)
        return cost

    def _gradient(self, x: PETSc.Vec) -> tuple[float, Array]:
        change = x.getArray(True) - self.start
        bend = self.normal @ change
        cost, _, push = self.prior.cost(self._image(x))
        return change @ (self.slope + bend / 2) + cost, self.slope + bend + push.ravel() @ self.expand

    def _hessian(self, tao: PETSc.TAO, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        """The Hessian, plus Coleman and Li's term |gradient| / (distance to a bound), which vanishes at the solution.

        Without that term, Newton's steps cross the bounds so far that little of them can be taken.
        """
        dense = matrix.getDenseArray()
        dense.T[...] = self.normal
        sparse = (self.expand.T @ self.prior.hessian(self._image(x))[0] @ self.expand).tocoo()
        dense[sparse.coords] += sparse.data
        diagonal = np.einsum("ii->i", dense)
        m = x.getArray(True)
        room = np.minimum(m - self._limits[0], self._limits[1] - m) + MARGIN * abs(m).max() + 1e-12
        diagonal += abs(self._gradient(x)[1]) / room + 1e-12 * diagonal.max()
        matrix.assemble()

    def _settled(self, tao: PETSc.TAO) -> None:
        if self._dense.length <= TOLERANCE * tao.getSolution().norm():
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_STEPTOL)

    def solve(self, lower: Array, upper: Array) -> tuple[Array, int]:
        """The minimiser within the bounds, and the number of Newton steps. Each of them lowers the cost."""
        n = len(self.start)
        with ExitStack() as stack:
            self._limits = limits = lower.clip(PETSc.NINFINITY), upper.clip(max=PETSc.INFINITY)
            values = (self.start.clip(*limits), *limits)
            x, *bounds = (PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF) for array in values)
            matrix = PETSc.Mat().createDense((n, n), comm=PETSc.COMM_SELF).setUp()
            tao = PETSc.TAO().create(PETSc.COMM_SELF)
            for item in (x, *bounds, matrix, tao):
                stack.callback(item.destroy)
            matrix.assemble()
            tao.setOptionsPrefix(PREFIX)
            tao.setType("bnls")
            tao.setObjectiveGradient(self._evaluate, None)
            tao.setHessian(self._hessian, matrix)
            tao.setVariableBounds(bounds)
            tao.setTolerances(gatol=1e-12, grtol=0, gttol=0)
            tao.setMaximumIterations(100)
            tao.setConvergenceTest(self._settled)
            ksp = tao.getKSP()
            ksp.setType("preonly")
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._dense)
            with defaults(PREFIX, tao_bnk_init_type="constant", tao_ls_type="armijo"):
                tao.setFromOptions()
            tao.solve(x)
            return x.getArray().clip(lower, upper), tao.getIterationNumber()
