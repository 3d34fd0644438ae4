"""The known part of the medium: mu_s and the phase function K."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..errors import require
from ..parts import MODELS
from .fields import Field, evaluate
from .geometry import Array, Domain, Grid, lattice
from .quadrature import gauss

if TYPE_CHECKING:
    ModelName = str
else:
    ModelName = Literal[*MODELS]
Kernel = Callable[[Array, Array, Array], Array]
"""K(x, alpha, beta): x has shape (P, 1, 1, dim), alpha (A, 1), beta (B,); the value broadcasts to (P, A, B)."""


@dataclass(frozen=True)
class Scattering:
    """mu_s, and how light scatters.

    In the paper's model it scatters among the sources' directions, by `kernel` or else by
    K = (1 - g^2) / (2d (1 + g^2 - 2g cos((alpha - beta) / length))). `normalize` divides K by its integral over beta,
    so that scattering neither adds nor removes light. In the physical model it scatters into all directions, by the
    Henyey-Greenstein law with mean cosine g.
    """

    mu_s: float | Field = 5.0
    g: float = 0.5
    normalize: bool = False
    kernel: Kernel | None = None
    model: ModelName = "paper"
    length: float = 1.0

    def __post_init__(self) -> None:
        require(callable(self.mu_s) or 0 <= self.mu_s < np.inf, f"scattering.mu_s must be 0 or more, not {self.mu_s}")
        require(-1 < self.g < 1, f"scattering.g must lie strictly between -1 and 1, not {self.g}")
        require(self.model in MODELS, f"scattering.model must be {' or '.join(MODELS)}, not {self.model!r}")
        require(0 < self.length < np.inf, f"scattering.length must be positive, not {self.length}")

    @property
    def absent(self) -> bool:
        """Whether all light is direct."""
        return not callable(self.mu_s) and self.mu_s == 0

    def scaled(self, factor: float) -> "Scattering":
        mu_s = self.mu_s
        return replace(self, mu_s=(lambda x: factor * evaluate(mu_s, x)) if callable(mu_s) else factor * mu_s)

    def weights(self, x: Array, alpha: Array, beta: Array, dbeta: Array) -> Array:
        """K(x, alpha, beta) dbeta for a quadrature rule (beta, dbeta) on [-d, d], at points x (P, dim).

        The shape is (P, A, B), or (1, A, B) for a kernel that does not depend on x.
        """
        if self.kernel is None:
            cosine = np.cos((alpha[:, None] - beta) / self.length)
            phase = (1 - self.g**2) / (1 + self.g**2 - 2 * self.g * cosine) / dbeta.sum()
        else:
            phase = np.asarray(self.kernel(x[:, None, None, :], alpha[:, None], beta), dtype=float)
        matrix = np.broadcast_to(phase, np.broadcast_shapes(phase.shape, (1, len(alpha), len(beta)))) * dbeta
        return matrix / matrix.sum(axis=-1, keepdims=True) if self.normalize else matrix

    def survey(self, domain: Domain, d: float) -> tuple[int, float]:
        """The Gauss nodes that integrate K over beta to 1e-6, and the largest rate mu_s int K dbeta of scattering in.

        Both are taken from a coarse lattice of points, which is the same on every rank.
        """
        x = lattice(Grid(domain, (6,) * domain.dim).centres).reshape(-1, domain.dim)
        alpha, raw = np.linspace(-d, d, 9), replace(self, normalize=False)
        exact = raw.weights(x, alpha, *gauss(d, 128))
        require(np.isfinite(exact).all() and exact.min() >= 0, "scattering.kernel must be finite and not negative")
        gain = exact.sum(axis=-1)
        require(not self.normalize or gain.min() > 0, "scattering.normalize needs a kernel with a positive integral")
        for count in range(4, 97, 4):
            if abs(raw.weights(x, alpha, *gauss(d, count)).sum(axis=-1) - gain).max() <= 1e-6 * gain.max():
                break
        mu_s = evaluate(self.mu_s, lattice(Grid(domain, (24,) * domain.dim).centres))
        require(np.isfinite(mu_s).all() and mu_s.min() >= 0, "scattering.mu_s must be finite and not negative")
        return count, float(mu_s.max() * (1 if self.normalize else gain.max()))
