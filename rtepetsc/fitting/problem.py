"""One round's problem, for the views' Jacobians K and weights w:

minimise  sum over views of  w s^2 / 2  +  prior(x),      where  s = residual + K (x - start),  within bounds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..distribution.slabs import Slabs
from ..experiment.geometry import Array
from ..transport.operator import Jacobian
from .prior import Prior


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The `residuals` have had their offsets eliminated. A cell whose `upper` bound is 0 is held at 0.

    Changes in the image are measured against its rms or, if that is less, against `faint`. All is collective.
    """

    jacobians: Sequence[Jacobian]
    residuals: Sequence[Array]
    prior: Prior
    start: Array
    lower: float
    upper: Array
    faint: float
    slabs: Slabs

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.where(self.upper, np.float32(self.lower), np.float32(0)), self.upper

    def pulled(self, forces: Iterable[Array]) -> Array:
        """The sum of K^T force over the views."""
        first, *others = (jacobian.back(force) for jacobian, force in zip(self.jacobians, forces, strict=True))
        return sum(others, first)

    def misfit(self, slacks: Sequence[Array]) -> float:
        return sum(k.slabs.total(k.misfit.weight * s * s) for k, s in zip(self.jacobians, slacks, strict=True)) / 2

    def objective(self, image: Array) -> tuple[float, Array]:
        """Its value and its gradient."""
        slacks = [r + k.forward(image - self.start) for k, r in zip(self.jacobians, self.residuals, strict=True)]
        pull = self.pulled(k.misfit.weight * s for k, s in zip(self.jacobians, slacks, strict=True))
        cost, push = self.prior.cost(image)
        return cost + self.misfit(slacks), pull + push

    def hessian(self, image: Array, change: Array) -> Array:
        """Its product with a change."""
        pull = self.pulled(k.misfit.weight * k.forward(change) for k in self.jacobians)
        return pull + self.prior.curvature(image, change)
