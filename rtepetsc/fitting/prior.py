"""What the solver asks of a prior, and what a prior is made from. docs/code.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..distribution.regridding import as_image
from ..distribution.slabs import Slabs, field_box
from ..experiment.fields import cell_means
from ..experiment.geometry import Array, Grid
from ..transport.operator import Jacobian
from .data_terms import Evaluation
from .settings import Plan

RELAXATION = 1.8
"""Every variable moves so many times its plain step. Below 2 it converges, and needs about proportionally fewer."""
LEAST_OPTICAL_DEPTH = 0.02
"""The least typical absorption, times the prism's size."""
THIN = 0.1
"""With no image yet, the absorbers are taken to fill this part of the depth."""


@dataclass(frozen=True, eq=False)
class Round:
    """A round at its start. `progress` runs from 0 in the first to 1 in the last. Everything is collective."""

    plan: Plan
    start: Evaluation
    jacobians: Sequence[Jacobian]
    progress: float
    smooth: bool = False
    """Whether the object is taken to be smooth, and not sharp."""

    @property
    def grid(self) -> Grid:
        return self.start.terms.grid

    @property
    def size(self) -> float:
        """That of the prism, in the plane of x1 and y."""
        return float(np.sqrt(self.grid.domain.sides[[0, -1]].prod()))

    @property
    def model_share(self) -> float:
        """The part of the errors' variance that is the model's, and not noise."""
        return float(np.mean([(each.model / each.total) ** 2 for each in self.start.errors]))

    @cached_property
    def typical(self) -> float:
        """The typical absorption: from known levels, the image or, while that is empty, the shadows."""
        levels, start = self.plan.case.solver.levels, self.start
        if levels and self.plan.defaults.by_signal:
            return levels[-1] - levels[0]
        shadows = (peak(residual, rays.slabs) for rays, residual in start.by_view())
        found = peak(start.image, start.terms.slabs) or max(shadows) / THIN / self.size
        return max(found, LEAST_OPTICAL_DEPTH / self.size)

    def bounds(self) -> tuple[float, Array]:
        """The least value, and the largest in each cell. Where that is 0, the cell is known to be clear."""
        given, slabs = self.plan.case.solver, self.start.terms.slabs
        lower, upper = np.clip(given.bounds, -1e30, 1e30)
        uppers = np.full(slabs.local, upper, dtype=np.float32)
        if given.clear is not None:
            uppers *= as_image(cell_means(given.clear, self.grid, field_box(self.grid, slabs.comm), 1) == 0)
        return float(lower), uppers


def peak(values: Array, slabs: Slabs) -> float:
    """The typical value where an array is large."""
    size = abs(values)
    return float(np.sqrt(slabs.total(size * size * size) / max(slabs.total(size), 1e-300)))


class Prior(ABC):
    """A cost on images, in the unit of the misfit, chi^2 / 2. Arrays are this rank's slab, and all is collective.

    Under a unit force, a cell moves by `step` times its `mobility`. Bounds are the solver's. A cost with a simple
    proximal map needs no dual variables. Otherwise it has so many `dual_fields`, and those that were saved with a
    checkpoint are handed to it again.
    """

    step: float
    mobility: Array | float = 1.0
    dual_fields = 0

    @abstractmethod
    def cost(self, image: Array) -> tuple[float, Array]:
        """The whole image's cost and its gradient, for TAO's own methods."""

    def curvature(self, image: Array, change: Array) -> Array:
        """A positive semi-definite stand-in for the cost's Hessian times a change, for TAO's Newton methods."""
        return np.zeros_like(change)

    @abstractmethod
    def proximal_step(self, image: Array, force: Array, duals: Array) -> Array:
        """The x that minimises cost(x) + force . x + |x - image|^2 / (2 step mobility), for fixed duals."""

    def dual_step(self, ahead: Array, duals: Array, share: float) -> None:  # noqa: B027
        """Steps the duals in place, at the extrapolated image, by RELAXATION * share / (step |operator|^2)."""

    def report(self) -> dict[str, Any]:
        """For the summary."""
        return {}
