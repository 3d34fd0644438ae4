"""What the views say of images on one grid."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array, Grid
from ..transport.model import image_slabs
from ..views.view import View
from .misfit import Errors


class Evidence:
    """The views' rays and models on a grid, with mu_s times a factor. Every method is collective."""

    def __init__(self, views: Sequence[View], grid: Grid, factor: float = 1.0) -> None:
        self.views, self.grid, self.factor = views, grid, factor
        self.terms, self.slabs = [view.term(grid, factor) for view in views], image_slabs(grid, views[0].comm)

    @cached_property
    def empties(self) -> list[Array]:
        """The predictions for the medium without absorber."""
        return [model.predict(np.zeros(self.slabs.local, dtype=np.float32)) for _, model in self.terms]

    def look(self, image: Array, linearise: bool = False) -> "Look":
        """The residuals of an image. With `linearise`, the models then differentiate there."""
        residuals = []
        for index, (rays, model) in enumerate(self.terms):
            values = rays.value + self.empties[index] if rays.relative else rays.value
            residuals.append(((model.linearise if linearise else model.predict)(image) - values) * (rays.weight > 0))
        errors = [Errors.of(rays, residual) for (rays, _), residual in zip(self.terms, residuals, strict=True)]
        return Look(self, image, residuals, errors)


class Look(NamedTuple):
    """An image and, for each view, its prediction less the readings, which is 0 where those are absent."""

    evidence: Evidence
    image: Array
    residuals: list[Array]
    errors: list[Errors]

    @property
    def misfit(self) -> float:
        """The rms, over the views, of the error on held-out readings."""
        return float(np.sqrt(np.mean([errors.total**2 for errors in self.errors])))
