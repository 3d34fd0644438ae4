"""The views as a finished fit last saw them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..measurement.response import Response
from ..runtime.progress import Progress
from ..views.scans import pixel_views
from ..views.triangulation import MOVES, ROLL
from ..views.view import View
from .calibration import moved_views
from .padding import padded_views, refitted


def as_fitted(views: Sequence[View], summary: dict[str, Any], progress: Progress) -> Sequence[View]:
    """The views of a case as given, with the summary's padding, geometry and response. Collective.

    The padding is fitted anew, since a result does not hold it.
    """
    geometry = summary.get("geometry", {})
    moves = {move: geometry[move] * (np.pi / 180 if move == ROLL else 1) for move in MOVES if move in geometry}
    views = moved_views(padded_views(views, refitted(views, summary.get("padding", {}), progress), progress), moves)
    if "response" not in summary:
        return views
    response = Response(tuple(summary["response"]["coefficients"]))
    return [view.responding(response) for view in pixel_views(views)]
