"""From the cell image to the bodies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

from ..distribution.slabs import Window, image_slabs
from ..experiment.geometry import Array, Grid
from ..runtime.progress import Layers, Progress
from ..views.view import View
from .outcome import Outcome, announce
from .search import STAGE, Population
from .settings import Search
from .splines import Splines
from .starts import Starts


class Shapes(NamedTuple):
    """This rank's slabs: of `images` on the case's grid, by name, and of mu_a on the `fine` grid of the fit."""

    images: dict[str, Array]
    fine: Array
    grid: Grid


def fit_shapes(
    views_on: Callable[[MPI.Comm], Sequence[View]],
    search: Search,
    images: dict[str, Array],
    factor: float,
    progress: Progress,
    kept: dict[str, Layers],
) -> Shapes:
    """It starts from the `images` of the two stages, with mu_s times a factor, and reports in the record. Collective."""
    case, comm = search.case, progress.comm
    team, slabs = MPI.COMM_SELF if search.alone and comm.size > 1 else comm, image_slabs(case.grid, comm)
    if search.alone:
        images = {name: Window(slabs, 0, slabs.shape[0]).fetch(image) for name, image in images.items()}
    views, splines = views_on(team), Splines(search.spans, team)
    starts = Starts(case, splines, search.materials, images["mu_a"], images.get("mu_a_convexification"))
    stage, ranked = Population(views, factor, search, starts, progress, kept).run()
    outcome = Outcome(stage, ranked)
    progress.record[STAGE] = report = comm.bcast(outcome.report())
    announce(report, progress.record["second_stage"]["error"], progress)

    def own(image: Array, grid: Grid) -> Array:
        return image[image_slabs(grid, comm).part] if search.alone else image

    images = {name: own(image, case.grid) for name, image in outcome.images().items()}
    return Shapes(images, own(outcome.drawing.image, stage.sets.grid), stage.sets.grid)
