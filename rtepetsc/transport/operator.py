"""What the fit asks of the light's transport in one view."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from ..distribution.petsc_objects import shell_matrix
from ..distribution.slabs import Slabs, image_slabs
from ..experiment.geometry import Array, Grid
from ..measurement.misfit import Misfit
from ..runtime.timing import LOGGED
from .metrics import Filter, Metric


class Operator(ABC):
    """The readings of one view, as a function of mu_a on a grid.

    Images are this rank's part of `cells`, and readings its part, `slabs`, of the view's (rows, shots, columns). Both
    are in single precision, and every method is collective.
    """

    direct_share: Array | float = 1.0
    """The part of each reading's light that came straight from its source, at the image of `linearise`."""

    def __init__(self, grid: Grid, slabs: Slabs) -> None:
        self.grid, self.slabs, self.cells = grid, slabs, image_slabs(grid, slabs.comm)

    @abstractmethod
    def predict(self, image: Array) -> Array:
        """ln(I / I0), where I0 is the light with nothing in the beam."""

    def linearise(self, image: Array) -> Array:
        """Sets the image at which `tangent` and `adjoint` differentiate, and returns the prediction there."""
        return self.predict(image)

    @abstractmethod
    def tangent(self, change: Array) -> Array:
        """The change in the prediction."""

    @abstractmethod
    def adjoint(self, weights: Array) -> Array:
        """The transpose of `tangent`."""

    def tangents(self, changes: Array) -> Array:
        """`tangent` of each of several changes. Both arrays count them along their first axis."""
        return np.array([self.tangent(change) for change in changes])

    def adjoints(self, weights: Array) -> Array:
        """`adjoint` of each of several sets of weights. The result counts them along its last axis."""
        return np.stack([self.adjoint(each) for each in weights], axis=-1)

    def mat(self) -> PETSc.Mat:
        """`tangent` and `adjoint` as a matrix, which the caller destroys. It numbers both arrays in C order."""
        return shell_matrix(self.slabs, self.cells, self.tangent, self.adjoint)

    def metric(self, misfit: Misfit, ridge: float, scales: Array) -> Metric:
        """The preconditioner: about (K S^2 K^T + ridge)^-1, for the Jacobian K and the image of scales S."""
        jacobian = Jacobian(self, misfit)
        return Filter(lambda values: jacobian.forward(jacobian.back(values)), self.slabs, self.direct_share, ridge)

    @property
    def unscattered(self) -> "Operator":
        """That of the light which comes straight from the source, where it can be told apart."""
        return self

    def scattered_to_direct(self, image: Array) -> float | None:
        """The typical ratio of the two behind the prism, where they can be told apart."""
        return None


class LinearOperator(Operator):
    def predict(self, image: Array) -> Array:
        return self.tangent(image)


class Jacobian:
    """K: an operator's tangent, and then the misfit's elimination of offsets."""

    def __init__(self, operator: Operator, misfit: Misfit) -> None:
        self.operator, self.misfit, self.slabs = operator, misfit, misfit.slabs

    def forward(self, change: Array) -> Array:
        with LOGGED["tangent"]:
            return self.misfit.reduced(self.operator.tangent(change))

    def back(self, weights: Array) -> Array:
        with LOGGED["adjoint"]:
            return self.operator.adjoint(self.misfit.reduced_back(weights))
