"""All the checks of an image against its data. They know the summary, and nothing else of how it was fitted."""

from collections.abc import Sequence
from typing import Any

from ..experiment.geometry import Array
from ..fitting.data_terms import DataTerms, Evaluation
from ..runtime.progress import Progress
from ..views.view import View
from .frames import comparison
from .overflow import overflow_warnings
from .resolution import resolution
from .set_up import SetUp
from .verdict import judge


def examine(
    set_up: SetUp, views: Sequence[View], image: Array, progress: Progress
) -> tuple[Array, dict[str, Any] | None]:
    """Records the misfit and any warning, and returns the resolution field and the frame to show. Collective.

    The image is on the case's grid, and `views` have the fitted padding, geometry and response.
    """
    grid = set_up.case.grid
    final = DataTerms(views, grid, set_up.factor).evaluate(image)
    for warning in overflow_warnings(views):
        progress.warn(warning)
    judge(final, set_up, progress)
    field = resolution(views, final.image, grid, _model_errors(final, set_up), set_up.factor, progress.stop_if_due)
    return field, comparison(final)


def _model_errors(final: Evaluation, set_up: SetUp) -> list[float]:
    """For each view. A fit on finer cells than the result's leaves less, and that is what limits its resolution."""
    own, recorded = [each.model for each in final.errors], set_up.fit.get("errors", ())
    if len(recorded) != len(own):
        return own
    return [min(error, model) for error, (_, model) in zip(own, recorded, strict=True)]
