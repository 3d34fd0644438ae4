"""What a shape costs, in the unit of chi^2: F(|r|^2) + stiffness (p . R p + GREY * grey), for coefficients p.

The variance of the residual r is unknown. It is the noise's, n, or more by `spread` times what the mean square exceeds
that by. F is the integral of d|r|^2 / variance: chi^2 up to the noise, and a logarithm beyond it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array
from .level_sets import Drawing, LevelSets, Shape
from .unknowns import Unknowns
from .whitened import Sensitivity, Whitened

GREY = 0.6
"""The cost of an edge, a span long, at unit slope of its level set. Without it a shape would fade instead of move."""
OVERFIT = 2.0
"""A fitted shape hides about half of the model's error."""
TETHER = 1000.0
"""The cost of the squared change in a value's logarithm within a round, which the linearisation must cover."""


class Point(NamedTuple):
    drawing: Drawing
    residual: Array
    variance: float
    misfit: float
    prior: float
    push: Array
    """R times the coefficients."""

    @property
    def cost(self) -> float:
        return self.misfit + self.prior


@dataclass(frozen=True, eq=False)
class Cost:
    """The model's error is taken to have at most so many independent `modes`, however many the readings. Collective."""

    data: Whitened
    sets: LevelSets
    unknowns: Unknowns
    modes: float
    stiffness: float = 1.0
    grey: float = 1.0
    least_variance: float = 0.0
    anchor: Array | None = None

    def at(self, shape: Shape) -> Point:
        """With the transport as it was last linearised."""
        drawing = Drawing(self.sets, shape)
        return self.of(drawing, self.data.residual(drawing.image))

    def of(self, drawing: Drawing, residual: Array) -> Point:
        coefficients, count, comm = drawing.shape.coefficients, self.data.count, self.unknowns.comm
        push = np.array([self.sets.splines.rough(part) for part in coefficients])
        squares, roughness = comm.allreduce(np.array([np.sum(residual**2, dtype=float), np.vdot(coefficients, push)]))
        least, spread = max(self.data.noise, self.least_variance), OVERFIT * max(count / self.modes, 1)
        variance = least + spread * max(squares / count - least, 0)
        misfit = min(squares / least, count) + count / spread * np.log(variance / least)
        prior = self.stiffness * roughness + self.grey * GREY * drawing.grey
        prior += TETHER * np.sum(self._drift(drawing) ** 2)
        return Point(drawing, residual, variance, float(misfit), float(prior), push)

    def _drift(self, drawing: Drawing) -> Array:
        values = drawing.shape.values
        return np.log(values / (values if self.anchor is None else self.anchor))

    @property
    def tether(self) -> float:
        return TETHER * (self.anchor is not None)

    def gradient(self, point: Point, sensitivity: Sensitivity) -> Array:
        """Of half the cost."""
        prior = self.stiffness * point.push + self.grey * GREY / 2 * point.drawing.grey_gradient()
        return sensitivity.back(point.residual) / point.variance + self.unknowns.gathered(
            prior, TETHER * self._drift(point.drawing)
        )

    def curvature(self, point: Point, sensitivity: Sensitivity, step: Array) -> Array:
        """The Gauss-Newton matrix of half the cost, times a step."""
        coefficients, logs = self.unknowns.parts(step)
        push = np.array([self.sets.splines.rough(part) for part in coefficients])
        prior = self.unknowns.gathered(self.stiffness * push, self.tether * logs)
        return sensitivity.back(sensitivity.forward(step)) / point.variance + prior
