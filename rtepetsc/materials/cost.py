"""What a shape costs, in the unit of chi^2, for the residual r, the coefficients p and the values c:

    F(|r|^2)  +  stiffness p . R p  +  GREY grey  +  tether |ln (c / anchor)|^2.

The variance of r is unknown. It is that of the noise, plus `spread` times what the mean square of r has beyond it. F is
the integral of d|r|^2 / variance: chi^2 up to the noise, and a logarithm from there on.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array
from .level_sets import Drawing, LevelSets, Shape
from .unknowns import Unknowns
from .whitened import Sensitivity, Whitened

GREY = 0.75
"""The cost of an edge, a span long, at unit slope of its level set. Without it a shape would fade instead of move."""
SPREAD = 1.3
"""The spread where each reading has an error of its own. It is more in proportion where they share fewer modes."""


class Point(NamedTuple):
    """`push` is R times the coefficients."""

    drawing: Drawing
    residual: Array
    variance: float
    misfit: float
    prior: float
    push: Array

    @property
    def cost(self) -> float:
        return self.misfit + self.prior


@dataclass(frozen=True, eq=False)
class Cost:
    """The model's error has at most so many independent `modes`. `grey` is a factor on GREY. All is collective."""

    data: Whitened
    sets: LevelSets
    unknowns: Unknowns
    modes: float
    anchor: Array
    tether: float
    stiffness: float = 1.0
    grey: float = 1.0
    least_variance: float = 0.0

    def at(self, shape: Shape) -> Point:
        """With the transport as it was last linearised."""
        return self.of(Drawing(self.sets, shape))

    def of(self, drawing: Drawing) -> Point:
        shape, count, residual = drawing.shape, self.data.count, self.data.residual(drawing.image)
        push = self._rough(shape.coefficients)
        own = np.array([np.square(residual).sum(dtype=float), np.vdot(shape.coefficients, push)])
        squares, roughness = self.unknowns.comm.allreduce(own)
        least, spread = max(self.data.noise, self.least_variance), SPREAD * max(count / self.modes, 1)
        variance = least + spread * max(squares / count - least, 0)
        misfit = min(squares / least, count) + count / spread * np.log(variance / least)
        drift = np.log(shape.values / self.anchor)
        prior = self.stiffness * roughness + self.grey * GREY * drawing.grey + self.tether * drift @ drift
        return Point(drawing, residual, float(variance), float(misfit), float(prior), push)

    def gradient(self, point: Point, sensitivity: Sensitivity) -> Array:
        """Of half the cost."""
        edges = self.stiffness * point.push + self.grey * GREY / 2 * point.drawing.grey_gradient()
        values = self.tether * np.log(point.drawing.shape.values / self.anchor)
        return sensitivity.back(point.residual) / point.variance + self.unknowns.gathered(edges, values)

    def curvature(self, point: Point, sensitivity: Sensitivity, step: Array) -> Array:
        """The Gauss-Newton matrix of half the cost, times a step."""
        coefficients, logs = self.unknowns.parts(step)
        prior = self.unknowns.gathered(self.stiffness * self._rough(coefficients), self.tether * logs)
        return sensitivity.back(sensitivity.forward(step)) / point.variance + prior

    def _rough(self, coefficients: Array) -> Array:
        return np.array([self.sets.splines.rough(part) for part in coefficients])
