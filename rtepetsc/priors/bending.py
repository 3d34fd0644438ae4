"""The smooth prior: the square of the image's curvature, divided by its local level.

Like Fisher's information, it lets a puff bend most where it is densest, and keeps its faint skirts flat. The curvature
is the image less a blurred copy. That is the Laplacian's for broad features but stays bounded for fine ones, so the
steps that the solver needs do not grow with the grid.
"""

import numpy as np

from ..experiment.geometry import Array
from ..fitting.prior import RELAXATION, Prior, Round
from .scales import DIM, STEP, Scales

STIFFNESS, LENGTH = 8.0, 0.1
"""To bend by the typical absorption within this part of the prism's size costs half of that, in a region so large."""
f32 = np.float32


class Bending(Prior):
    """The dual variable is the bending moment."""

    dual_fields = 1

    def __init__(self, state: Round) -> None:
        scales = Scales(state)
        width, length = scales.width / 2, LENGTH * scales.across
        laplacian = 2 / width**2 / state.typical
        stiffness = STIFFNESS * scales.volume * length ** (4 - state.grid.domain.dim) * laplacian**2
        self.slabs, self._blurred = scales.slabs, scales.blur(width)
        self.stiffness = f32(stiffness) / (scales.local_level() + f32(DIM / 2))
        self.step = 2 * STEP * state.typical / scales.force(scales.signal())

    def _bent(self, image: Array) -> Array:
        """It is its own transpose, and its norm is at most 1."""
        return image - self._blurred(image)

    def cost(self, image: Array) -> tuple[float, Array]:
        gradient = self.curvature(image, image)
        return self.slabs.total(image * gradient) / 2, gradient

    def curvature(self, image: Array, change: Array) -> Array:
        return self._bent(self.stiffness * self._bent(change))

    def proximal_step(self, image: Array, force: Array, duals: Array) -> Array:
        return image - f32(self.step) * (force + self._bent(duals[0]))

    def dual_step(self, ahead: Array, duals: Array, share: float) -> None:
        length = f32(share / self.step)
        moment = (duals[0] + length * self._bent(ahead)) * self.stiffness / (self.stiffness + length)
        duals[0] += f32(RELAXATION) * (moment - duals[0])


def bending(state: Round) -> Bending | None:
    return Bending(state) if state.smooth else None
