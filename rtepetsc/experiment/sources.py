"""The line of sources (alpha, 0[, 0]), |alpha| <= d."""

from dataclasses import dataclass

import numpy as np

from ..errors import require
from .geometry import Array
from .quadrature import gauss


@dataclass(frozen=True)
class Sources:
    """`count` evenly spaced sources, ends included, with d = half_length.

    `strength` is the radiance u0 that enters the prism. Left out, it follows from `radius`.
    """

    half_length: float = 0.5
    count: int = 41
    radius: float = 0.05
    strength: float | None = None

    def __post_init__(self) -> None:
        for name in ("half_length", "radius", "strength"):
            value = getattr(self, name)
            require(value is None or 0 < value < np.inf, f"sources.{name} must be positive, not {value}")
        require(self.count >= 3, f"sources.count must be at least 3, not {self.count}")

    @property
    def positions(self) -> Array:
        return np.linspace(-self.half_length, self.half_length, self.count)

    def inflow(self, dim: int) -> float:
        """u0: the integral along a radius of f = C exp(-r^2 / (eps^2 - r^2)), where f has unit mass."""
        if self.strength is not None:
            return self.strength

        def moment(power: int) -> float:
            r, weights = gauss(0.5, 128, centre=0.5)
            return float(weights @ (r**power * np.exp(-r * r / (1 - r * r))))

        sphere = 2 * np.pi * (dim - 1) * self.radius ** (dim - 1)
        return moment(0) / (sphere * moment(dim - 1))
