"""Builds the functional of some views on a grid of the object."""

from collections.abc import Sequence

import numpy as np

from ..experiment.fan import Slices
from ..experiment.fields import evaluate
from ..experiment.geometry import Array, Grid
from ..experiment.settings import Reasons
from ..runtime.parallel import agreed
from ..views.view import LineView
from .basis import Basis
from .boundary import Boundary
from .functional import Functional
from .image import Image
from .layout import INNER, Layout
from .planes import Plane, free_modes, planes_of
from .priors import Bounds, ImageSmoothing, ImageTerm, Variation
from .recipe import Recipe
from .settings import Plan, weighted
from .unknowns import OneView, SeveralViews


def functional_for(views: Sequence[LineView], plan: Plan, grid: Grid, reasons: Reasons) -> Functional:
    """The caller destroys it. Collective."""
    comm, modes = views[0].comm, max(each.recipe.modes for each in plan.views)
    block = modes + bool(plan.views[0].recipe.coupling)
    layout = Layout(plan.fans(views, grid), block, comm)
    boundaries, recipes, planes = [], [], []
    free = np.zeros((*layout.owned, block), bool)
    for number, (view, each, part) in enumerate(zip(views, plan.views, layout.parts, strict=True)):
        basis = Basis(view.medium.d, each.recipe.modes, view.medium.centre)
        boundary = Boundary(view, view.seen(grid), part, basis, each.recipe.background)
        recipe = weighted(each, view, boundary.signal, reasons)
        with agreed(comm):
            planes += planes_of(number, boundary, recipe, modes)
        part.of(free)[..., : recipe.modes] = free_modes(boundary, recipe)[..., None]
        boundaries.append(boundary)
        recipes.append(recipe)
    if block == modes:
        return Functional(OneView(layout, free, None), planes, boundaries, recipes)
    free[..., -1] = _with_image(views, planes, layout)
    if len(views) == 1:
        image = Image(layout.with_block(1), _priors(views, recipes), free[..., -1], recipes[0].scheme == "box")
        return Functional(OneView(layout, free, image), planes, boundaries, recipes)
    image = _shared_image(views, recipes, grid)
    posed = [(plane.sites, views[plane.view].pose) for plane in planes]
    return Functional(SeveralViews(layout, free, image, posed), planes, boundaries, recipes)


def _with_image(views: Sequence[LineView], planes: Sequence[Plane], layout: Layout) -> Array:
    """The owned nodes whose site has an image. One view's own is zero outside the object, and where that is clear."""
    case, marked = views[0].case, np.zeros(layout.ghosted_shape[:3], bool)
    clear = views[0].pose.field(case.solver.clear or 0.0, case.domain, outside=1.0) if len(views) == 1 else 0.0
    for plane in planes:
        plane.sites.at(marked)[...] = evaluate(clear, plane.sites.x).reshape(plane.sites.shape) == 0
    return marked[INNER]


def _shared_image(views: Sequence[LineView], recipes: Sequence[Recipe], grid: Grid) -> Image:
    fan = Slices.of_cells(grid)
    layout = Layout([fan], 1, views[0].comm)
    (part,), free = layout.parts, np.zeros(layout.owned, bool)
    layer, row, column = part.indices()
    (nx, ny), x1, y = fan.cells, grid.centres[0], grid.centres[-1]
    centres = fan.points(x1[column.clip(max=nx - 1)], y[row.clip(max=ny - 1)], fan.tilts[layer])
    part.of(free)[...] = (row < ny) & (column < nx) & (evaluate(views[0].case.solver.clear or 0.0, centres) == 0)
    return Image(layout, _priors(views, recipes), free, centred=True)


def _priors(views: Sequence[LineView], recipes: Sequence[Recipe]) -> list[ImageTerm]:
    """Each view brings its own share of the weights, as it does of the data."""
    case = views[0].case
    depth = views[0].medium.domain.depth if len(views) == 1 else case.domain.depth
    lower, upper = case.solver.bounds
    return [
        Variation(sum(recipe.variation for recipe in recipes)),
        ImageSmoothing(sum(recipe.image_smoothing for recipe in recipes)),
        Bounds(sum(recipe.bound_penalty for recipe in recipes), lower * depth, upper * depth),
    ]
