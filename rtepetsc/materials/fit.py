"""From the cell image to the bodies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

from ..distribution.slabs import Window, image_slabs
from ..experiment.geometry import Array, Grid
from ..runtime.progress import Layers, Progress
from ..views.view import View
from .outcome import Outcome
from .search import FALLING, STAGE, Population, own_slab
from .settings import Search
from .splines import Splines
from .stage import Stage
from .starts import Starts
from .verdict import announce, misgivings


class Shapes(NamedTuple):
    """This rank's slabs: of `images` on the case's grid, by name, and of mu_a on the `fine` grid of the fit.

    That has the values which fit best, even where known levels take their place in the images.
    """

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
) -> Shapes | None:
    """It starts from the `images` of the two stages, with mu_s times a factor, and reports in the record. Collective.

    Shapes that only solver.levels asked for are discarded if the object seems not to be made of such.
    """
    case, comm = search.case, progress.comm
    team, slabs = MPI.COMM_SELF if search.alone and comm.size > 1 else comm, image_slabs(case.grid, comm)
    if search.alone:
        images = {name: Window(slabs, 0, slabs.shape[0]).fetch(image) for name, image in images.items()}
    views = views_on(team)
    starts = Starts(search, Splines(search.spans, team), images["mu_a"], images.get("mu_a_convexification"))
    population = Population(search, starts, progress, kept)
    stage, ranked = population.run(lambda grid, reference: Stage(views, factor, search, grid, starts, reference))
    outcome = Outcome(stage, ranked, images["mu_a"], progress.record["second_stage"]["error"])
    report = comm.bcast(outcome.report() | {"settled": bool(ranked[0].fall <= FALLING * search.modes)})
    progress.record[STAGE] = report = report | {"kept": bool(case.solver.materials) or not misgivings(report)}
    announce(report, progress)
    if not report["kept"]:
        return None
    images = {name: own_slab(image, search, comm) for name, image in outcome.images().items()}
    return Shapes(images, own_slab(stage.image(ranked[0].shape), search, comm), stage.sets.grid)
