"""The terms of J that say what is assumed of the image m. The paper has none of them.

m is mu_a times the depth of the prism, and lengths are in units of that depth. Each term is a function of a cell's
jet: m, and its backward differences across, up and between layers. In the plane the image is continued by zero, as the
medium is. Without that, absorber drains out through the unseen bottom.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..experiment.geometry import Array

VALUE, ACROSS, UP, BETWEEN = range(4)
"""The entries of a jet."""
SLOPES = ACROSS, UP, BETWEEN
EXACTNESS = 0.5
"""The Gauss-Newton matrix has this share of total variation's exact Hessian, and the rest of lagged diffusivity.

The quadratic of lagged diffusivity lies above the term. A matrix that is at least half of it never overshoots so far as
to raise the term, whereas Newton's does.
"""

Sparse = dict[tuple[int, int], Array]
"""A small matrix at each cell, by the row and column of its entries that are not zero."""


class ImageTerm(ABC):
    """Half the square of a residual. `volumes` has the share of the prism that each entry of the jet counts for."""

    name: str

    @abstractmethod
    def residual(self, jet: Sequence[Array], volumes: Sequence[Array]) -> list[Array]:
        """Its rows, each an array over the cells."""

    @abstractmethod
    def jacobian(self, jet: Sequence[Array], volumes: Sequence[Array]) -> Sparse:
        """The derivatives of the rows by the jet."""

    def hessian(self, jet: Sequence[Array], volumes: Sequence[Array], exact: bool) -> Sparse:
        """The second derivatives of the term by the jet. This default holds where each row is linear in one entry."""
        return {(entry, entry): slope**2 for (_, entry), slope in self.jacobian(jet, volumes).items()}


class ImageSmoothing(ImageTerm):
    """The mean of weight |grad m|^2 / 2."""

    name = "image_smoothing"

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def residual(self, jet: Sequence[Array], volumes: Sequence[Array]) -> list[Array]:
        return [np.sqrt(self.weight * volumes[entry]) * jet[entry] for entry in SLOPES]

    def jacobian(self, jet: Sequence[Array], volumes: Sequence[Array]) -> Sparse:
        return {(row, entry): np.sqrt(self.weight * volumes[entry]) for row, entry in enumerate(SLOPES)}


class Bounds(ImageTerm):
    """The mean of weight times the squared distance of m from the interval [lower, upper]."""

    name = "bounds"

    def __init__(self, weight: float, lower: float, upper: float) -> None:
        self.weight, self.lower, self.upper = weight, lower, upper

    def residual(self, jet: Sequence[Array], volumes: Sequence[Array]) -> list[Array]:
        return [np.sqrt(2 * self.weight * volumes[VALUE]) * (jet[VALUE] - jet[VALUE].clip(self.lower, self.upper))]

    def jacobian(self, jet: Sequence[Array], volumes: Sequence[Array]) -> Sparse:
        outside = (jet[VALUE] < self.lower) | (jet[VALUE] > self.upper)
        return {(0, VALUE): np.sqrt(2 * self.weight * volumes[VALUE]) * outside}


class Variation(ImageTerm):
    """The mean of weight (s - 1), where s = sqrt(1 + |g|^2), for the gradient g in a layer and for that between layers.

    This is total variation with its corner rounded.
    Since s - 1 = |g|^2 / (s + 1), it is half the square of g sqrt(2 / (s + 1)), which is a smooth residual.
    """

    name = "variation"
    groups = (ACROSS, UP), (BETWEEN,)

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def _lengths(self, jet: Sequence[Array]) -> list[tuple[tuple[int, ...], Array]]:
        """Each group of slopes with its s."""
        return [(group, np.sqrt(1 + sum(jet[entry] ** 2 for entry in group))) for group in self.groups]

    def residual(self, jet: Sequence[Array], volumes: Sequence[Array]) -> list[Array]:
        return [
            np.sqrt(2 * self.weight * volumes[entry] / (s + 1)) * jet[entry]
            for group, s in self._lengths(jet)
            for entry in group
        ]

    def jacobian(self, jet: Sequence[Array], volumes: Sequence[Array]) -> Sparse:
        slopes: Sparse = {}
        for group, s in self._lengths(jet):
            factor = np.sqrt(2 * self.weight * volumes[group[0]] / (s + 1))
            bend = 1 / (2 * s * (s + 1))
            slopes |= {(SLOPES.index(i), j): factor * ((i == j) - bend * jet[i] * jet[j]) for i in group for j in group}
        return slopes

    def hessian(self, jet: Sequence[Array], volumes: Sequence[Array], exact: bool) -> Sparse:
        second: Sparse = {}
        for group, s in self._lengths(jet):
            factor, bend = self.weight * volumes[group[0]] / s, (1.0 if exact else EXACTNESS) / s**2
            second |= {(i, j): factor * ((i == j) - bend * jet[i] * jet[j]) for i in group for j in group}
        return second
