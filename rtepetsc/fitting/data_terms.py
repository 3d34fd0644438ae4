"""What the views say of images on one grid."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..distribution.slabs import image_slabs
from ..experiment.geometry import Array, Grid
from ..measurement.misfit import Errors
from ..measurement.rays import Rays
from ..runtime.timing import LOGGED
from ..views.view import View


class DataTerms:
    """The views' rays and operators on a grid, with mu_s times a factor. Every method is collective."""

    def __init__(self, views: Sequence[View], grid: Grid, factor: float = 1.0) -> None:
        self.views, self.grid, self.factor, self.slabs = views, grid, factor, image_slabs(grid, views[0].comm)
        terms = [view.term(grid, factor) for view in views]
        self.rays, self.operators = [term.rays for term in terms], [term.operator for term in terms]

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

    def by_view(self) -> list[tuple[Rays, Array]]:
        return list(zip(self.terms.rays, self.residuals, strict=True))
