"""All that a reconstruction knows in advance: the prism, the sources and the scattering."""

from copy import copy

import numpy as np

from ..errors import require
from .geometry import Array, Domain
from .quadrature import Rule, gauss
from .scattering import Scattering
from .sources import Sources


class Medium:
    """The experiment without its absorber, and the resolution that its scattering calls for.

    The sources lie on the x1 axis, within d of `centre`.
    """

    def __init__(self, domain: Domain, sources: Sources, scattering: Scattering, centre: float = 0.0) -> None:
        require(
            domain.y[0] > 0,
            f"without a scan the sources lie at y = 0, so domain.y must be [a, b] with 0 < a < b, not {list(domain.y)}",
        )
        require(
            sources.radius < domain.y[0],
            f"sources.radius = {sources.radius} reaches into the prism, which starts at y = {domain.y[0]}",
        )
        self.domain, self.scattering, self.centre = domain, scattering, centre
        self.d = sources.half_length
        self.inflow = sources.inflow(domain.dim)
        self.kernel_nodes, self.rate = scattering.survey(domain, self.d)

    @property
    def aperture(self) -> float:
        """The angle, in radians, that the line of sources spans as seen from the centre of the prism."""
        return 2 * np.arctan(self.d / np.mean(self.domain.y))

    def scaled(self, factor: float) -> "Medium":
        """The same, with mu_s times a factor."""
        medium = copy(self)
        medium.scattering, medium.rate = self.scattering.scaled(factor), self.rate * factor
        return medium

    def entering(self, points: Array, sources: Array) -> Array:
        """Whether (points, sources) a ray enters the prism at a point of its sides."""
        half = self.domain.half_widths[0]
        return (abs(points[:, :1]) > half * (1 - 1e-9)) & (sources * np.sign(points[:, :1]) > half)

    def directions(self, per_radian: float) -> Rule:
        """A rule in beta that resolves the kernel, and shadows at so many nodes a radian."""
        count = max(self.kernel_nodes, int(np.ceil(per_radian * self.aperture)))
        return gauss(self.d, count, self.domain.half_widths[0], self.centre)

    def sublayers(self, rows: int) -> int:
        """Into how many layers to cut each of so many rows, to keep them optically thin to scattering."""
        slant = np.hypot(1, (self.d + abs(self.centre) + self.domain.half_widths[0]) / self.domain.y[1])
        return max(1, int(np.ceil(self.rate * slant * self.domain.depth / rows / 0.4)))
