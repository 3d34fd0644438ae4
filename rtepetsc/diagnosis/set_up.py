"""A set-up as it was given, with what its fit found besides the image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..experiment.case import Case
from ..fitting.calibration import moved_views
from ..measurement.data import Data
from ..measurement.response import Response
from ..measurement.scan import Scan
from ..views.scans import pixel_views
from ..views.triangulation import MOVES, ROLL
from ..views.view import View

Sets = Sequence[Data | Scan]


@dataclass(frozen=True)
class SetUp:
    """`summary` is that of the result."""

    case: Case
    sets: Sets
    summary: dict[str, Any]

    @property
    def factor(self) -> float:
        """That on mu_s."""
        fit = self.summary.get("second_stage", {})
        return fit.get("scattering_factor", 1.0) if fit.get("kept") else 1.0

    @property
    def fitted(self) -> bool:
        """Whether the second stage ran. The first stage's few modes do not claim to explain the data."""
        return "second_stage" in self.summary

    def calibrated(self, views: Sequence[View]) -> Sequence[View]:
        """With the panel's fitted moves and response. Collective."""
        geometry = self.summary.get("geometry", {})
        moves = {move: geometry[move] * (np.pi / 180 if move == ROLL else 1) for move in MOVES if move in geometry}
        views = moved_views(views, moves)
        if "response" not in self.summary:
            return views
        response = Response(tuple(self.summary["response"]["coefficients"]))
        return [view.responding(response) for view in pixel_views(views)]
