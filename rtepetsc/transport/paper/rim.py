"""Where the planes of a fan are read: at detectors on their rims."""

from dataclasses import dataclass

import numpy as np

from ...experiment.fan import Fan
from ...experiment.geometry import Array, Domain


@dataclass(frozen=True, eq=False)
class Rim:
    """The same detectors for every plane, at parts `across` of the width and `up` of the depth.

    Those with up = 1 lie where the plane ends. A short plane lacks those of the sides that are not below its end.
    """

    across: Array
    up: Array

    @classmethod
    def at(cls, domain: Domain, points: Array) -> "Rim":
        up = (points[:, -1] - domain.y[0]) / domain.depth
        return cls(points[:, 0] / domain.sides[0] + 0.5, np.where(up > 1 - 1e-9, 1, up))

    @classmethod
    def of_nodes(cls, nx: int, ny: int) -> "Rim":
        """Up the left side, along the top, and down the right side."""
        side, zeros = np.arange(1, ny) / ny, np.zeros(ny - 1)
        across = np.concatenate([zeros, np.arange(nx + 1) / nx, zeros + 1])
        return cls(across, np.concatenate([side, np.ones(nx + 1), side[::-1]]))

    def points(self, fan: Fan) -> tuple[Array, Array]:
        """The detectors (planes, detectors, dim), and which of them exist."""
        domain, ends = fan.grid.domain, fan.rows[:, None] / fan.cells[1]
        y = domain.y[0] + domain.depth * np.minimum(self.up, ends)
        return fan.points((self.across - 0.5) * domain.sides[0], y, fan.tilts[:, None]), self.exists(fan)

    def exists(self, fan: Fan) -> Array:
        return (self.up == 1) | (self.up < fan.rows[:, None] / fan.cells[1] - 1e-9)

    def spots(self, fan: Fan) -> tuple[Array, Array, Array, Array]:
        """The places, in x1 and y, at which any of the planes is read.

        For each: its detector, its level, and 0 on a side or else the number of its level among the planes' ends,
        counted from 1. Last, the spot of each (detector, plane).
        """
        (ends, end_of), top, count = np.unique(fan.rows, return_inverse=True), self.up == 1, len(self.up)
        used = np.vstack([~top, *[top] * len(ends)])
        end, detector = np.nonzero(used)
        level = np.where(end, ends[end - 1], self.up[detector] * fan.cells[1])
        numbers = used.cumsum().reshape(used.shape) - 1
        return detector, level, end, numbers[top[:, None] * (end_of + 1), np.arange(count)[:, None]]
