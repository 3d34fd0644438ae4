"""The known part of the medium: mu_s and the phase function K."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import require
from .fields import Field
from .geometry import Array

Kernel = Callable[[Array, Array, Array], Array]
"""K(x, alpha, beta): x has shape (P, 1, 1, dim), alpha (A, 1), beta (B,); the value broadcasts to (P, A, B)."""


@dataclass(frozen=True)
class Scattering:
    """mu_s, and K = (1 - g^2) / (2d (1 + g^2 - 2g cos(alpha - beta))) unless `kernel` replaces it.

    `normalize` divides K by its integral over beta, so that scattering neither adds nor removes light.
    """

    mu_s: float | Field = 5.0
    g: float = 0.5
    normalize: bool = False
    kernel: Kernel | None = None

    def __post_init__(self) -> None:
        require(callable(self.mu_s) or 0 <= self.mu_s < np.inf, f"scattering.mu_s must be 0 or more, not {self.mu_s}")
        require(-1 < self.g < 1, f"scattering.g must lie strictly between -1 and 1, not {self.g}")
