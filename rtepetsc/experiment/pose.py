"""Where a rig stands against the object: a turn and a shift between their coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from .fields import Field, evaluate
from .geometry import Array, Domain
from .scattering import Scattering


def turning(degrees: float, dim: int) -> Array:
    """The matrix that turns vectors from x1 towards y. It is exact for quarter turns."""
    cos, sin = np.round([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 15)
    matrix = np.eye(dim)
    matrix[0, 0], matrix[0, -1], matrix[-1, 0], matrix[-1, -1] = cos, -sin, sin, cos
    return matrix


@dataclass(frozen=True, eq=False)
class Pose:
    """The rig's origin and, as rows, its axes, in the object's coordinates. Its sources lie on its own x1 axis."""

    origin: Array
    axes: Array

    @classmethod
    def turned(cls, domain: Domain, degrees: float) -> "Pose":
        """The paper's rig, after the object was turned about the prism's centre."""
        axes = turning(degrees, domain.dim)
        return cls(domain.centre - domain.centre @ axes, axes)

    def to_rig(self, points: Array) -> Array:
        return (points - self.origin) @ self.axes.T

    def to_object(self, points: Array) -> Array:
        return points @ self.axes + self.origin

    @property
    def quarters(self) -> int | None:
        """By how many quarters the object is turned from x1 towards y, if that is all that the axes do."""
        dim = len(self.axes)
        return next((k for k in range(4) if np.allclose(self.axes, turning(90 * k, dim), atol=1e-9)), None)

    def prism(self, domain: Domain) -> Domain:
        """The smallest prism of the rig that holds the object's."""
        if self._is_identity:
            return domain
        corners = self.to_rig(domain.corners)
        y = corners[:, -1]
        return Domain(domain.dim, tuple(abs(corners[:, :-1]).max(axis=0)), (float(y.min()), float(y.max())))

    def field(self, field: Field | float, domain: Domain, outside: float = 0.0) -> Field | float:
        """A field of the object as the rig sees it. It is `outside` where the rig's prism exceeds the object's."""
        if self._is_identity:
            return field
        filled = np.isclose(self.prism(domain).sides.prod(), domain.sides.prod(), rtol=1e-9, atol=0)
        if not callable(field) and (filled or field == outside):
            return field

        def seen(points: Array) -> Array:
            x = self.to_object(points)
            values = evaluate(field, x.clip(*np.transpose(domain.spans)))
            return values if filled else np.where(domain.holds(x), values, outside)

        return seen

    def scattering(self, scattering: Scattering, domain: Domain) -> Scattering:
        kernel = scattering.kernel
        turned = None if kernel is None else lambda x, alpha, beta: kernel(self.to_object(x), alpha, beta)
        return replace(scattering, mu_s=self.field(scattering.mu_s, domain), kernel=turned)

    @property
    def _is_identity(self) -> bool:
        return self.quarters == 0 and not self.origin.any()
