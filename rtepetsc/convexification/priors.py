"""What is assumed of the image m, one plane at a time. Both stages of a reconstruction use it.

m is the absorption times the depth of the prism, and lengths are in units of that depth. The cost per cell is

    variation (s(|grad m|) + ACROSS s(dm/dx2)) + smoothing |grad m|^2 / 2,     s(g) = sqrt(g^2 + rounding^2).

The image is continued by zero, as the medium is: without that, absorber drains out through the unseen bottom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..experiment.geometry import Array

ACROSS = 0.25
"""The weight of differences between planes. It is low, since each plane has data of its own."""
OFFSETS = np.array([(0, 0), (0, -1), (-1, 0)])
"""The steps (row, column) from a cell to itself and to its left and lower neighbours."""


class Neighbour(NamedTuple):
    """The image in the next plane, and 1 / its distance, both at this plane's cells, and the link's weight."""

    image: Array
    nearness: Array
    share: float = 1.0


class Prior:
    """The cost summed over the inner entries of a ghosted image (rows, columns), by backward differences.

    `variation` may vary over those entries. The cost of a difference to a neighbour is counted in full. `cells`
    has a column for each of them: the places in the flattened image that lie at OFFSETS from it.
    """

    def __init__(
        self, shape: tuple[int, ...], spacing: Array, variation: Array | float, smoothing: float, rounding: float = 1.0
    ) -> None:
        own = np.arange(shape[0] * shape[1]).reshape(shape)[1:-1, 1:-1].ravel()
        self.cells: NDArray[np.int64] = own + (OFFSETS @ (shape[1], 1))[:, None]
        self._steps = spacing[[0, -1], None]
        self.variation, self.smoothing, self.rounding = np.ravel(variation), smoothing, rounding
        self._last: tuple[Array, Array] | None = None

    def _gradients(self, image: Array, neighbours: Sequence[Neighbour]) -> tuple[Array, Array]:
        """The two slopes in the plane and one to each neighbour, and the rounded length that each belongs to."""
        m = image.ravel()[self.cells]
        between = [(m[0] - other.image.ravel()) * other.nearness.ravel() for other in neighbours]
        g = np.vstack([(m[0] - m[1:]) / self._steps, *between])
        return g, np.sqrt(_pooled(g**2) + self.rounding**2)

    def cost(self, image: Array, neighbours: Sequence[Neighbour] = ()) -> tuple[float, float, Array]:
        """The cost within the plane, the cost towards the neighbours, and the gradient of their sum."""
        g, s = self._gradients(image, neighbours)
        weights = _weights(neighbours)
        edges, squares = weights * self.variation * (s - self.rounding), weights * self.smoothing * g**2 / 2
        flux = weights * (self.variation / s + self.smoothing) * g
        flux[:2] /= self._steps
        for part, other in zip(flux[2:], neighbours, strict=True):
            part *= other.nearness.ravel()
        gradient = np.bincount(self.cells.ravel(), np.append(flux.sum(axis=0), -flux[:2]), image.size)
        within, between = edges[0].sum() + squares[:2].sum(), edges[2:].sum() + squares[2:].sum()
        return within, between, gradient.reshape(image.shape)

    def hessian(
        self, image: Array, neighbours: Sequence[Neighbour] = (), exactness: float | None = None
    ) -> tuple[Array, Array]:
        """The Hessian as blocks (3, 3, entries) on `cells`, and minus its entries towards each neighbour.

        Newton's method overshoots on total variation. An `exactness` below 1 blends in the safe matrix of lagged
        diffusivity. With None this is the primal-dual matrix of Chan, Golub and Mulet: an estimate of g / s is carried
        from call to call, and it becomes exact as the image settles.
        """
        g, s = self._gradients(image, neighbours)
        p = self._dual(g) if exactness is None else exactness * g / s
        weights = _weights(neighbours)
        diagonal = weights * (self.variation * (1 - p * g / s) / s + self.smoothing)
        mixed = -self.variation * (p[0] * g[1] + p[1] * g[0]) / (2 * s[0] ** 2)
        links = diagonal[2:] * np.reshape([other.nearness for other in neighbours], (-1, g.shape[1])) ** 2
        (a, b), c = diagonal[:2] / self._steps**2, mixed / self._steps.prod()
        return np.array([[a + b + 2 * c + links.sum(axis=0), -a - c, -b - c], [-a - c, a, c], [-b - c, c, b]]), links

    def _dual(self, g: Array) -> Array:
        p = np.zeros_like(g)
        if self._last is not None:
            old, p = self._last
            s = np.sqrt(_pooled(old**2) + self.rounding**2)
            p = (g - p * _pooled(old * (g - old)) / s) / s
            p /= np.sqrt(_pooled(p**2)).clip(1)
        self._last = g, p
        return p


def _pooled(parts: Array) -> Array:
    """Replaces the two rows of the in-plane slopes by their sum."""
    parts[:2] = parts[0] + parts[1]
    return parts


def _weights(neighbours: Sequence[Neighbour]) -> Array:
    return np.array([1, 1, *(ACROSS * other.share for other in neighbours)])[:, None]
