"""All the checks of an image against its data. They know the summary, and nothing else of how it was fitted."""

from collections.abc import Sequence
from typing import Any

from ..experiment.geometry import Array
from ..fitting.data_terms import DataTerms
from ..runtime.progress import Progress
from ..views.view import View
from .frames import comparison
from .resolution import resolution
from .set_up import SetUp
from .verdict import check


def examine(
    set_up: SetUp, views: Sequence[View], image: Array, progress: Progress
) -> tuple[Array, dict[str, Any] | None]:
    """Records the misfit and any warning, and returns the resolution field and the frame to show. Collective.

    The image is on the case's grid, and `views` have the fitted padding, geometry and response.
    """
    grid = set_up.case.grid
    final = DataTerms(views, grid, set_up.factor).evaluate(image)
    check(final, set_up, progress)
    errors = [each.model for each in final.errors]
    return resolution(views, final.image, grid, errors, set_up.factor, progress.stop_if_due), comparison(final)
