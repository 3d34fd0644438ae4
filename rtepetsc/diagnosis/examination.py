"""All the checks of an image against its data. They know the summary, and nothing else of how it was fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..experiment.geometry import Array
from ..fitting.calibration import moved_views
from ..fitting.data_terms import DataTerms
from ..runtime.progress import Progress
from ..views.triangulation import MOVES, ROLL
from ..views.view import View
from .candidates import Sets
from .frames import comparison
from .resolution import resolution
from .verdict import judge


def examine(
    views: Sequence[View], sets: Sets, image: Array, summary: dict[str, Any], progress: Progress
) -> tuple[Array, dict[str, Any] | None]:
    """Records the misfit and any warning, and returns the resolution field and the frame to show. Collective.

    The image is on the case's grid, and `views` are those of the set-up as given.
    """
    fit, geometry, grid = summary.get("second_stage", {}), summary.get("geometry", {}), views[0].case.grid
    factor = fit.get("scattering_factor", 1.0) if fit.get("kept") else 1.0
    moves = {move: geometry[move] * (np.pi / 180 if move == ROLL else 1) for move in MOVES if move in geometry}
    views = moved_views(views, moves)
    final = DataTerms(views, grid, factor).evaluate(image)
    judge(final, sets, bool(fit), progress)
    errors = [each.model for each in final.errors]
    return resolution(views, final.image, grid, errors, factor, progress.stop_if_due), comparison(final)
