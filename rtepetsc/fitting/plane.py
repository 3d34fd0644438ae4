"""The data of one plane, and one round of fitting its image to them.

Images hold mu_a on the plane's cells, (rows, cells across), where the cells across may be cut finer than the grid's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..experiment.fan import Fan
from ..experiment.fields import Field
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from ..measurement.readings import Readings
from .edges import reweighted
from .misfit import Whitening, held_out
from .model import Model
from .patches import Patches
from .step import Step

SUPPORT = 0.04
"""The part of the typical absorption above which a cell counts as part of an absorber."""


@dataclass(frozen=True)
class Weights:
    """What all planes share in a round. `peak` is the typical absorption of the absorbers.

    `sigma` and `gain` are the sizes of the errors, and `clean` is the part of sigma^2 that is not noise.
    """

    sigma: float
    clean: float
    gain: float
    variation: float
    peak: float
    bounds: tuple[float, float]
    hold_out: bool


def places(plane: Fan, points: Array) -> Array:
    """Where points lie on the rim of a plane: 0 to 1 up the left side, 1 to 2 on the top, 2 to 3 down the right."""
    domain, top = plane.grid.domain, plane.grid.edges[-1][plane.rows[0]]
    across, up = points[:, 0] / domain.sides[0] + 0.5, (points[:, -1] - domain.y[0]) / (top - domain.y[0])
    return np.where(up > 1 - 1e-9, 1 + across, np.where(across < 0.5, up, 3 - up))


class Plane:
    """`data` is ln u at `points` on the rim of `fan`, a fan of one plane, with NaN for what is missing."""

    def __init__(
        self, medium: Medium, readings: Readings, clear: Field | None, fan: Fan, points: Array, data: Array
    ) -> None:
        self.medium, self.fan, self.sources, self._clear = medium, fan, readings.sources, clear
        self.places, self.data = places(fan, points), data
        self.empty = np.zeros((fan.rows[0], fan.cells[0]))
        if readings.log_reference is not None:
            self.data = data + self.model(self.empty).predict(self.empty)

    def model(self, image: Array) -> Model:
        cuts = image.shape[1] // self.fan.cells[0]
        across = 2 if cuts == 1 else 1
        return Model(self.medium, self.fan.refined(cuts, 1), self.sources, self.places, across)

    def residual(self, image: Array) -> Array:
        return self.model(image).predict(image) - self.data

    def clear(self, image: Array) -> NDArray[np.bool_]:
        fan = self.fan.refined(image.shape[1] // self.fan.cells[0], 1)
        return fan.cell_means(self._clear or 0.0, samples=1)[..., 0] != 0

    def spacing(self, image: Array) -> Array:
        """The sides of a cell, in units of the depth."""
        domain = self.medium.domain
        return np.array([domain.sides[0] / domain.depth / image.shape[1], 1 / self.fan.cells[1]])

    def patches(self, image: Array, peak: float) -> Patches:
        return Patches(image, self.fan.cells[1], SUPPORT * peak, self.clear(image))

    def improve(self, image: Array, patches: Patches, residual: Array, weights: Weights) -> tuple[Array, int]:
        """A Gauss-Newton step from an image that is constant on the patches: the new image, and its factorisations."""
        if not len(patches):
            return image, 0
        model = self.model(image)
        used = ~held_out(residual.shape) | (not weights.hold_out)
        white = Whitening(residual, used, weights.sigma, weights.gain)
        defect = residual - model.linearise(image)
        before, slope = white.cost(residual)
        jacobian = white.columns(model.jacobian(patches.labels))
        normal = jacobian.T @ jacobian
        del jacobian
        prior, mass = reweighted(image, self.spacing(image), weights.variation, weights.peak)
        slope = patches.sums(model.gradient(slope) + mass * weights.clean * (weights.bounds[0] == 0))
        step = Step(patches.means(image), slope, normal, prior, patches)
        values, iterations = step.solve(weights.bounds, weights.peak)
        change = patches.image(values) - image
        for length in 0.5 ** np.arange(6):
            trial = image + length * change
            if white.cost(model.rough(trial) + defect)[0] <= 2 * before + used.sum():
                return trial, iterations
        return image, iterations
