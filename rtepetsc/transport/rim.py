"""Where the planes of a fan are read: at detectors on their rims."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..experiment.fan import Fan
from ..experiment.geometry import Array, Domain
from .sweep import Step, Sweep


class Taps(NamedTuple):
    """On one level of a sweep, ln u at `x` cells from the left goes to `detectors` with `weights` (taps, planes)."""

    x: Array
    detectors: Array
    weights: Array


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
        points = fan.points((self.across - 0.5) * domain.sides[0], y, fan.tilts[:, None])
        return points, (self.up == 1) | (self.up < ends - 1e-9)

    def taps(self, fan: Fan, level: int) -> Taps:
        """Between two levels, a side is read linearly."""
        exists = self.up[:, None] * fan.cells[1] < fan.rows - 1e-6
        side = (1 - abs(self.up[:, None] * fan.cells[1] - level)) * exists
        weights = np.where(self.up[:, None] == 1, fan.rows == level, np.where(side > 1e-6, side, 0))
        detectors = np.flatnonzero(weights.any(axis=1))
        return Taps(self.across[detectors] * fan.cells[0], detectors, weights[detectors])

    def read(self, sweep: Sweep, mu_a: Array) -> Array:
        """ln(u / u0), as (planes, sources, detectors), for mu_a (rows, cells, planes)."""
        values = np.zeros((len(sweep.sources), len(self.up), len(sweep.fan.tilts)))
        for _, taps, u in self.visits(sweep, mu_a):
            values[:, taps.detectors] += taps.weights * np.log(u / sweep.medium.inflow)
        return values.transpose(2, 0, 1)

    def visits(self, sweep: Sweep, mu_a: Array) -> Iterator[tuple[Step, Taps, Array]]:
        """Each step of a sweep, with its level's taps and the radiance (sources, taps, planes) at them."""
        for step in sweep.steps(mu_a):
            taps = self.taps(sweep.fan, step.row)
            yield step, taps, sweep.read(step, taps.x).clip(1e-30 * sweep.medium.inflow)
