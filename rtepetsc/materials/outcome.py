"""What a search found: the best shape's fields and figures, its rivals, and the reasons to doubt it."""

from typing import Any

import numpy as np

from ..distribution.regridding import AlongAxes, as_image, regridded
from ..distribution.slabs import field_box
from ..experiment.fields import cell_means
from ..experiment.geometry import Array, Grid
from ..runtime.progress import Progress
from .bodies import bodies
from .level_sets import Drawing
from .search import difference
from .stage import Candidate, Stage

RIVAL = 0.25
"""A candidate fits about as well as the best if its score is higher by less than this part of the best's prior."""
DIFFERENT = 0.3
"""A rival that differs by more than this part is another shape."""
WORSE = 1.5
"""Shapes should leave no more than so many times the held-out misfit of the cell image."""
SOFTEST = 1.0
"""Nor should their edges be more than so many times as wide as they are drawn at unit slope."""
VALUE_ERROR = 0.02
"""The part of a value that the prior and the grid leave in doubt, however exact the data."""


class Outcome:
    """`ranked` starts with the best. Arrays are images on the case's grid. All is collective."""

    def __init__(self, stage: Stage, ranked: list[Candidate]) -> None:
        self.stage, self.ranked, self.best, self.case = stage, ranked, ranked[0], stage.search.case
        self.comm, self.drawing = stage.starts.splines.comm, Drawing(stage.sets, ranked[0].shape)
        self.order = np.argsort(self.best.shape.values)
        self.rivals = [each for each in ranked if each.score <= self.best.score + RIVAL * self.best.prior]
        self.image, self.disagreement = self._on_cells(self.drawing.image), np.float32(0)
        self.differences = []
        for candidate in ranked:
            image = self._on_cells(stage.image(candidate.shape))
            self.differences.append(difference(stage, image, self.image))
            if len(self.differences) <= len(self.rivals):
                self.disagreement = np.maximum(self.disagreement, abs(image - self.image))

    def _on_cells(self, image: Array) -> Array:
        return regridded(image, self.stage.sets.grid, self.case.grid, self.comm)

    def _levels(self, grid: Grid) -> list[Array]:
        """For each material in order of value, a function at the cells' centres that is positive just inside it."""
        evaluation = AlongAxes(self.stage.starts.splines.bases(grid), self.comm)
        levels = [evaluation(part.astype(np.float32)) for part in self.best.shape.coefficients]
        if (clear := self.case.solver.clear) is not None:
            cleared = as_image(cell_means(clear, grid, field_box(grid, self.comm), 1) != 0) > 0
            levels[0] = np.where(cleared, -abs(levels[0]), levels[0])
        return [np.min([*levels[: k + 1], *(-each for each in levels[k + 1 : k + 2])], axis=0) for k in self.order]

    def images(self) -> dict[str, Array]:
        levels = {f"level_set_{number}": level for number, level in enumerate(self._levels(self.case.grid), 1)}
        return {"mu_a": self.image, "disagreement": self.disagreement} | levels

    def _materials(self) -> list[dict[str, Any]]:
        """A value's spread joins the cost's curvature, the rivals' values and VALUE_ERROR."""
        values, samples = self.best.shape.values[self.order], self.stage.sets.samples
        curvature = values * self.stage.uncertainties(self.best.shape)[self.order]
        rivalry = np.max([abs(np.sort(each.shape.values) - values) for each in self.rivals], axis=0)
        spreads = np.sqrt(curvature**2 + rivalry**2 + (VALUE_ERROR * values) ** 2) * (not self.case.solver.levels)
        return [
            {"value": float(value), "spread": float(spread), "bodies": bodies(level > 0, samples, self.comm)}
            for value, spread, level in zip(values, spreads, self._levels(samples), strict=True)
        ]

    def report(self) -> dict[str, Any]:
        """For the summary."""
        return {
            "materials": self._materials(),
            "misfit": self.best.misfit,
            "cells": list(self.stage.sets.grid.cells),
            "spans": list(self.stage.search.spans.cells),
            "softness": self.drawing.softness(),
            "disagreement": max(self.differences[: len(self.rivals)]),
            "candidates": [
                {
                    "origin": each.origin,
                    "score": each.score,
                    "misfit": each.misfit,
                    "difference": apart,
                    "prior": each.prior,
                }
                for each, apart in zip(self.ranked, self.differences, strict=True)
            ],
        }


def announce(report: dict[str, Any], cell_misfit: float, progress: Progress) -> None:
    """Says what was found, and warns of what speaks against it."""
    for number, material in enumerate(report["materials"], 1):
        found, spread = material["bodies"], f" +- {material['spread']:.2g}" * bool(material["spread"])
        count, volume = f"{len(found)} {'body' if len(found) == 1 else 'bodies'}", sum(each["volume"] for each in found)
        progress.say(f"material {number}: mu_a = {material['value']:.4g}{spread}, in {count} of volume {volume:.4g}")
    if report["disagreement"] > DIFFERENT:
        progress.warn(
            f"the shape is in doubt: another that fits about as well differs from it by {report['disagreement']:.0%}. "
            "The field disagreement shows where. Another view, or solver.levels, would help to tell them apart"
        )
    signs = {
        f"the shapes miss the held-out readings by {report['misfit']:.1e} and the cell image by {cell_misfit:.1e}": (
            report["misfit"] > WORSE * cell_misfit
        ),
        "the fit leaves wide grey edges": report["softness"] > SOFTEST,
    }
    if seen := [sign for sign, shown in signs.items() if shown]:
        progress.warn(
            f"the object may not be sharp bodies of so few materials: {', and '.join(seen)}. Compare the field "
            "mu_a_cells, and try more solver.materials or solver.shape_spans"
        )
