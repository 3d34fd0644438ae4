"""What is assumed of the image m, one plane at a time. Both stages of a reconstruction use it.

m is the absorption times the depth of the prism, and lengths are in units of that depth. The cost per cell is

    variation (s(|grad m|) + ACROSS s(dm/dx2)) + smoothing |grad m|^2 / 2,     s(g) = sqrt(g^2 + rounding^2).

The image is continued by zero, as the medium is: without that, absorber drains out through the unseen bottom.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .physics.geometry import Array

ACROSS = 0.25
"""The weight of differences between planes. It is low, since each plane has data of its own."""


class Neighbour(NamedTuple):
    """The image in the next plane, and 1 / its distance, both at this plane's cells, and the link's weight."""

    image: Array
    nearness: Array
    share: float = 1.0


@lru_cache(maxsize=8)
def _differences(shape: tuple[int, int]) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """Maps from an array with a rim of ghosts to its inner values, and to their left and lower neighbours."""
    rows, columns = shape
    inner = [sp.eye_array(n - 2, n, k=1) for n in shape]
    before = [sp.eye_array(n - 2, n) for n in (rows, columns)]
    pairs = (inner, (inner[0], before[1]), (before[0], inner[1]))
    own, left, below = (sp.csr_array(sp.kron(*pair, format="csr")) for pair in pairs)
    return own, left, below


class Prior:
    """The cost summed over the inner entries of a ghosted image (rows, columns), by backward differences.

    `variation` may vary over those entries. The cost of a difference to a neighbour is counted in full.
    """

    def __init__(
        self, shape: tuple[int, ...], spacing: Array, variation: Array | float, smoothing: float, rounding: float = 1.0
    ) -> None:
        self.shape = shape
        self.own, left, below = _differences(shape)
        self.slopes = sp.vstack([(self.own - left) / spacing[0], (self.own - below) / spacing[-1]], format="csr")
        self.variation, self.smoothing, self.rounding = np.ravel(variation), smoothing, rounding
        self._last: tuple[Array, Array] | None = None

    def _gradients(self, image: Array, neighbours: Sequence[Neighbour]) -> tuple[Array, Array]:
        """The two slopes in the plane and one to each neighbour, and the rounded length that each belongs to."""
        m = self.own @ image.ravel()
        between = [(m - other.image.ravel()) * other.nearness.ravel() for other in neighbours]
        g = np.vstack([(self.slopes @ image.ravel()).reshape(2, -1), *between])
        return g, np.sqrt(_pooled(g**2) + self.rounding**2)

    def cost(self, image: Array, neighbours: Sequence[Neighbour] = ()) -> tuple[float, float, Array]:
        """The cost within the plane, the cost towards the neighbours, and the gradient of their sum."""
        g, s = self._gradients(image, neighbours)
        weights = _weights(neighbours)
        edges, squares = weights * self.variation * (s - self.rounding), weights * self.smoothing * g**2 / 2
        flux = weights * (self.variation / s + self.smoothing) * g
        gradient = self.slopes.T @ flux[:2].ravel()
        for part, other in zip(flux[2:], neighbours, strict=True):
            gradient += self.own.T @ (part * other.nearness.ravel())
        within, between = edges[0].sum() + squares[:2].sum(), edges[2:].sum() + squares[2:].sum()
        return within, between, gradient.reshape(image.shape)

    def hessian(
        self, image: Array, neighbours: Sequence[Neighbour] = (), exactness: float | None = None
    ) -> tuple[sp.coo_array, Array]:
        """The Hessian on the ghosted image, and minus its entries towards each neighbour.

        Newton's method overshoots on total variation. An `exactness` below 1 blends in the safe matrix of lagged
        diffusivity. With None this is the primal-dual matrix of Chan, Golub and Mulet: an estimate of g / s is carried
        from call to call, and it becomes exact as the image settles.
        """
        g, s = self._gradients(image, neighbours)
        p = self._dual(g) if exactness is None else exactness * g / s
        weights = _weights(neighbours)
        diagonal = weights * (self.variation * (1 - p * g / s) / s + self.smoothing)
        mixed = -self.variation * (p[0] * g[1] + p[1] * g[0]) / (2 * s[0] ** 2)
        n = g.shape[1]
        inner = sp.diags_array([diagonal[:2].ravel(), mixed, mixed], offsets=[0, n, -n])
        links = diagonal[2:] * np.reshape([other.nearness for other in neighbours], (-1, n)) ** 2
        matrix = self.slopes.T @ inner @ self.slopes + self.own.T @ sp.diags_array(links.sum(axis=0)) @ self.own
        return matrix.tocoo(), links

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
