"""What a search found: the best shape's fields and figures, and how its rivals differ."""

from typing import Any

import numpy as np

from ..distribution.regridding import AlongAxes, as_image, regridded
from ..distribution.slabs import field_box
from ..experiment.fields import cell_means
from ..experiment.geometry import Array, Grid
from .bodies import bodies
from .level_sets import Drawing, Shape
from .search import difference
from .stage import Candidate, Stage

RIVAL = 0.13
"""A candidate fits about as well as the best if its score is higher by less than this, for each mode of the error."""
AS_GOOD, BLURRED = 0.95, 0.4
"""The cell image is a rival too, if shapes of unknown value leave more than this part of its held-out misfit, and it
differs from them by more than its blur explains."""
BLUR_ERROR = 0.6
"""A body with blurred edges can trade its size for its value, by about this part of the share that is blurred."""


class Outcome:
    """`ranked` starts with the best. Known levels take the place of the fitted values. All is collective."""

    def __init__(self, stage: Stage, ranked: list[Candidate], cells: Array, cell_misfit: float) -> None:
        self.stage, self.ranked, self.best = stage, ranked, ranked[0]
        self.case, self.comm = stage.search.case, stage.splines.comm
        self.drawing = Drawing(stage.sets, self._written(self.best.shape))
        self._order = np.argsort(self.drawing.shape.values)
        self._rivals = [each for each in ranked if each.score <= self.best.score + RIVAL * stage.search.modes]
        self._image = self._on_cells(self.drawing.image)
        self._disagreement, self._differences = np.zeros_like(self._image), []
        for place, candidate in enumerate(ranked):
            image = self._on_cells(stage.image(self._written(candidate.shape)))
            self._differences.append(difference(stage, image, self._image))
            if place < len(self._rivals):
                self._disagreement = np.maximum(self._disagreement, abs(image - self._image))
        self._cell_misfit, self._rivalry = cell_misfit, max(self._differences[: len(self._rivals)])
        self._cell_difference = difference(stage, cells, self._image)
        as_good = self.best.misfit > AS_GOOD * cell_misfit and not self.case.solver.levels
        if as_good and self._cell_difference > BLURRED:
            self._disagreement = np.maximum(self._disagreement, abs(cells - self._image))
            self._rivalry = max(self._rivalry, self._cell_difference)

    def _written(self, shape: Shape) -> Shape:
        levels = self.case.solver.levels
        return shape._replace(values=np.array(levels[1:])) if levels else shape

    def _on_cells(self, image: Array) -> Array:
        return regridded(image, self.stage.sets.grid, self.case.grid, self.comm)

    def _levels(self, grid: Grid) -> list[Array]:
        """For each material in order of value, a function at the cells' centres that is positive just inside it."""
        evaluation = AlongAxes(self.stage.splines.bases(grid), self.comm)
        levels = [evaluation(part.astype(np.float32)) for part in self.best.shape.coefficients]
        if (clear := self.case.solver.clear) is not None:
            cleared = as_image(cell_means(clear, grid, field_box(grid, self.comm), 1)) != 0
            levels[0] = np.where(cleared, -abs(levels[0]), levels[0])
        return [np.min([*levels[: k + 1], *(-inner for inner in levels[k + 1 : k + 2])], axis=0) for k in self._order]

    def images(self) -> dict[str, Array]:
        """On the case's grid."""
        levels = {f"level_set_{number}": level for number, level in enumerate(self._levels(self.case.grid), 1)}
        return {"mu_a": self._image, "disagreement": self._disagreement} | levels

    def _spreads(self, values: Array) -> Array:
        """They join the cost's curvature, the rivals' values and the edges' blur."""
        if self.case.solver.levels:
            return np.zeros_like(values)
        curvature = values * self.stage.uncertainties(self.best.shape)[self._order]
        rivalry = np.max([abs(np.sort(each.shape.values) - values) for each in self._rivals], axis=0)
        blur = BLUR_ERROR * values * self.drawing.blurs()[self._order]
        return np.sqrt(curvature**2 + rivalry**2 + blur**2)

    def _bodies(self) -> list[list[dict[str, Any]]]:
        """Those of each material, less the specks that are smaller than a span each way."""
        samples, least = self.stage.sets.samples, self.stage.search.spans.spacing.prod()
        found = (bodies(level > 0, samples, self.comm) for level in self._levels(samples))
        return [[body for body in each if body["volume"] >= least] for each in found]

    def report(self) -> dict[str, Any]:
        """For the summary."""
        values = self.drawing.shape.values[self._order]
        figures = np.transpose([values, self._spreads(values), self.best.shape.values[self._order]]).tolist()
        return {
            "materials": [
                {"value": value, "spread": spread, "best_fit": fitted, "bodies": found}
                for (value, spread, fitted), found in zip(figures, self._bodies(), strict=True)
            ],
            "misfit": self.best.misfit,
            "cell_misfit": self._cell_misfit,
            "cell_difference": self._cell_difference,
            "cells": list(self.stage.sets.grid.cells),
            "spans": list(self.stage.search.spans.cells),
            "softness": self.drawing.softness(),
            "disagreement": self._rivalry,
            "candidates": [
                {
                    "origin": each.origin,
                    "score": each.score - self.best.score,
                    "misfit": each.misfit,
                    "difference": apart,
                }
                for each, apart in zip(self.ranked, self._differences, strict=True)
            ],
        }
