"""What the views say of images on one grid."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..distribution.slabs import image_slabs
from ..experiment.geometry import Array, Grid
from ..measurement.misfit import FOLDS, Errors, Misfit, counted, offsets_of
from ..measurement.rays import Rays
from ..runtime.timing import LOGGED
from ..transport.operator import Jacobian
from ..views.model import Defaults
from ..views.view import View

EXPLAINED = 0.15
"""Until the model's error is under this part of the shadows, readings that fit badly show what the image still lacks,
and heavy tails would write them off."""


class DataTerms:
    """The views' rays and operators on a grid, with mu_s times a factor. Every method is collective."""

    def __init__(self, views: Sequence[View], grid: Grid, factor: float = 1.0) -> None:
        self.views, self.grid, self.factor, self.slabs = views, grid, factor, image_slabs(grid, views[0].comm)
        terms = [view.term(grid, factor) for view in views]
        self.rays, self.operators = [term.rays for term in terms], [term.operator for term in terms]

    @property
    def held_out(self) -> float:
        """The number of readings that are."""
        return float(sum(np.prod(rays.slabs.shape) for rays in self.rays) / FOLDS)

    @cached_property
    def empties(self) -> list[Array]:
        """The predictions for the medium without absorber."""
        with LOGGED["predict"]:
            return [operator.predict(np.zeros(self.slabs.local, dtype=np.float32)) for operator in self.operators]

    def evaluate(self, image: Array, linearise: bool = False) -> "Evaluation":
        """With `linearise`, the operators then differentiate at the image."""
        image, residuals = image.astype(np.float32, copy=False), []
        for index, (rays, operator) in enumerate(zip(self.rays, self.operators, strict=True)):
            values = rays.value + self.empties[index] if rays.relative else rays.value
            with LOGGED["linearise" if linearise else "predict"]:
                prediction = operator.linearise(image) if linearise else operator.predict(image)
            residuals.append((prediction - values) * (rays.weight > 0))
        return Evaluation(self, image, residuals, list(map(Errors.of, self.rays, residuals)))


class Evaluation(NamedTuple):
    """An image and, for each view, its prediction less the readings, which is 0 where those are absent."""

    terms: DataTerms
    image: Array
    residuals: list[Array]
    errors: list[Errors]

    @property
    def misfit(self) -> float:
        """The rms, over the views, of the error on held-out readings."""
        return float(np.sqrt(np.mean([errors.total**2 for errors in self.errors])))

    def squares(self) -> float:
        """The sum of the residuals' squares, in units of their noise, with nothing taken out."""
        return sum(rays.slabs.total(counted(rays, residual) * residual**2) for rays, residual in self.by_view())

    def by_view(self) -> list[tuple[Rays, Array]]:
        return list(zip(self.terms.rays, self.residuals, strict=True))

    def jacobians(self, hold_out: bool, defaults: Defaults) -> list[Jacobian]:
        """With the weights that the errors imply. The image must be that of the last linearisation."""
        found = []
        for index, (rays, residual) in enumerate(self.by_view()):
            errors = self.errors[index]
            heavy = defaults.tails < np.inf and errors.model < EXPLAINED * self._shadows(index)
            offset = offsets_of(rays, residual) / errors.model if defaults.offsets else 0.0
            misfit = Misfit(rays, residual, errors, hold_out, defaults.tails if heavy else np.inf, offset)
            found.append(Jacobian(self.terms.operators[index], misfit))
        return found

    def _shadows(self, index: int) -> float:
        """The model's error that an empty image would leave in a view."""
        rays = self.terms.rays[index]
        empty = 0 if rays.relative else self.terms.empties[index]
        return Errors.of(rays, (empty - rays.value) * (rays.weight > 0)).model
