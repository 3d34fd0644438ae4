"""Discrete directions, and the Henyey-Greenstein law among them."""

import numpy as np
from numpy.polynomial import Chebyshev, Legendre
from numpy.polynomial.legendre import leggauss
from scipy.linalg import hadamard

from ...experiment.geometry import Array


class Ordinates:
    """A rule on the circle or sphere that resolves the first `moments` harmonics, an even number.

    It has 2 `moments` even steps in azimuth and, in 3-D, `moments` Gauss rings about the last axis. `directions`
    (n, 3) and `weights` are those of the first octant, or quadrant. Bit a of an octant's number mirrors axis a.

    The law's harmonics are g^l. The part `peak` = g^moments of it is too narrow for the rule and is set aside
    (delta-M). `law` holds the rest, as a Chebyshev series in the cosine of the angle.
    """

    def __init__(self, dim: int, moments: int, g: float) -> None:
        self.dim, self.moments, self.octants = dim, moments, 2**dim
        half = moments // 2
        heights, rings = (part[::-1] for part in leggauss(moments)) if dim == 3 else (np.zeros(1), np.ones(1))
        self.polar = np.arccos(heights)
        polar, azimuth = np.meshgrid(self.polar[:half], (np.arange(half) + 0.5) * np.pi / moments, indexing="ij")
        across = np.sin(polar) * [np.cos(azimuth), np.sin(azimuth)]
        self.directions = np.stack([*across, np.cos(polar)], axis=-1).reshape(-1, 3)
        self.weights = np.repeat(rings[:half], half) * np.pi / moments
        self.signs = 1 - 2 * (np.arange(self.octants)[:, None] >> np.arange(3) & 1)

        self.peak = max(g, 0.0) ** moments
        self._harmonics = (g ** np.arange(moments) - self.peak) / (1 - self.peak)
        self.law = self._series(moments).coef

    @property
    def everywhere(self) -> Array:
        """The directions of all octants, (octants, n, 3)."""
        return self.signs[:, None] * self.directions

    def _series(self, moments: int) -> Chebyshev:
        """The law without its peak, scaled to unit mass, as a polynomial in the cosine with so many harmonics."""
        degree, harmonics = np.arange(moments), self._harmonics[:moments]
        if self.dim == 3:
            return Chebyshev.interpolate(Legendre((2 * degree + 1) * harmonics / (4 * np.pi)), moments - 1)
        return Chebyshev(np.where(degree, 2, 1) * harmonics / (2 * np.pi))

    def blocks(self, incoming: "Ordinates") -> Array:
        """The matrix law(w . w') dw', from another rule, is H diag(blocks) H, with Hadamard's H over the octants."""
        pairs = self._series(incoming.moments)(self.everywhere @ incoming.directions.T) * incoming.weights
        return np.tensordot(hadamard(self.octants), pairs, 1) / self.octants
