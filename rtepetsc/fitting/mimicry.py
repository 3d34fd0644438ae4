"""The change of an image that mimics a change of the response, and so must not count as evidence of one.

A response alters the image's scale and the profile of its edges. The prior has a preference about both, and the grid
draws edges wrongly. What is left as evidence is disagreement between shots, and cupping where the image is even.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.ndimage import correlate1d, morphological_gradient

from ..experiment.geometry import Array
from ..measurement.rays import Rays
from ..numerics.lanczos import eigenvalue_bound
from ..transport.operator import Jacobian
from .data_terms import Evaluation

STEPS = 30
"""Those towards y. With far fewer, thin walls pass for a response."""
SLACK = 1.2
"""How loose the bound that sets their length may be, and the margin that it is given."""
GRAZING = 3.0
"""A ray grazes an edge, and is left out, where the prediction's second difference is so many times its rms."""


class Mimicry:
    """Least squares for the change y = g x0 + e of the start x0, where e is free in proportion to x0's local range.

    Known levels fix the scale, so that g = 0. Everything is collective.
    """

    def __init__(self, start: Evaluation, jacobians: Sequence[Jacobian]) -> None:
        self.image, self.slabs = start.image, start.terms.slabs
        self.operators, self.misfits = [k.operator for k in jacobians], [k.misfit for k in jacobians]
        self.masks = [_clear_of_edges(rays, residual) for rays, residual in start.by_view()]
        self.freedom = self.slabs.filtered(partial(morphological_gradient, size=3, mode="constant"), self.image, 1)
        self.shadows = self._seen(self.image)
        self.size = 0.0 if start.terms.views[0].case.solver.levels else self._dot(self.shadows, self.shadows)
        self.bound = 0.0
        if self.slabs.total(self.freedom):
            self.bound = SLACK * eigenvalue_bound(self._normal, self.slabs.random(1), self.slabs.total, SLACK)

    def _normal(self, values: Array) -> Array:
        """The product with the normal matrix of e, in a symmetric form."""
        root = np.sqrt(self.freedom)
        return root * self._pulled(self._unscaled(values, self._seen(root * values))[1])

    def of(self, slopes: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The y that cancels most of these slopes, and what it leaves of them."""
        masked = [mask * slope for mask, slope in zip(self.masks, slopes, strict=True)]
        scaled = self._unscaled(np.zeros_like(self.image), masked)
        while self.bound:
            change, left = self._descended(*scaled)
            if not self._dot(left, left) > self._dot(scaled[1], scaled[1]):
                return change, left
            self.bound *= 2  # now and then the bound is none, and the steps grow
        return scaled

    def _descended(self, change: Array, left: list[Array]) -> tuple[Array, list[Array]]:
        """By Chebyshev's steps of the fourth kind. Conjugate gradients would differ with the number of ranks."""
        step = np.zeros_like(change)
        for k in range(STEPS):
            descent = self.freedom * self._pulled(left) / np.float32(self.bound)
            step = ((2 * k - 1) * step - (8 * k + 4) * descent) / np.float32(2 * k + 3)
            whole, seen = self._unscaled(step, self._seen(step))
            change = change + whole
            left = [old + new for old, new in zip(left, seen, strict=True)]
        return change, left

    def _unscaled(self, change: Array, seen: list[Array]) -> tuple[Array, list[Array]]:
        """Both, less the multiple of the start that explains most of what is seen."""
        part = self._dot(seen, self.shadows) / self.size if self.size else 0.0
        return change - part * self.image, [own - part * whole for own, whole in zip(seen, self.shadows, strict=True)]

    def _seen(self, change: Array) -> list[Array]:
        return [mask * operator.tangent(change) for mask, operator in zip(self.masks, self.operators, strict=True)]

    def _pulled(self, values: Sequence[Array]) -> Array:
        """The gradient of _dot(values, _seen(y)) by y."""
        pull = np.zeros_like(self.image)
        for mask, operator, misfit, own in zip(self.masks, self.operators, self.misfits, values, strict=True):
            pull += operator.adjoint(mask * misfit.reduced_back(misfit.weight * misfit.reduced(own)))
        return pull

    def _dot(self, first: Sequence[Array], second: Sequence[Array]) -> float:
        parts = zip(self.misfits, first, second, strict=True)
        return sum(m.slabs.total(m.weight * m.reduced(one) * m.reduced(other)) for m, one, other in parts)


def _clear_of_edges(rays: Rays, residual: Array) -> Array:
    """1 for such a ray, and 0 for one that grazes. It falls steeply but smoothly, so that rounding decides nothing."""
    second = partial(correlate1d, weights=[1, -2, 1], mode="nearest")
    predicted = rays.value + residual
    bend = abs(second(predicted, axis=2))
    if rays.slabs.shape[0] > 1:
        bend += abs(rays.slabs.filtered(partial(second, axis=0), predicted, 1))
    limit = GRAZING * max(np.sqrt(rays.slabs.mean(bend**2)), rays.noise)
    return 1 / (1 + (bend / np.float32(limit)).clip(max=100) ** 8)
