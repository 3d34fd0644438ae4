"""Takes what lives on the planes, or on the image's layers, to the cells of a grid of the object. All is collective."""

from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from ..distribution.regridding import from_rig, regridded, to_cells
from ..distribution.slabs import Slabs, image_slabs
from ..experiment.fan import Images
from ..experiment.geometry import Array, Grid, midpoints
from ..views.view import LineView
from .functional import Functional


def absorption_at_sites(functional: Functional, x: PETSc.Vec) -> Array:
    """For one view, mu_a at the site of each owned node: the image if there is one, or else (3.48)."""
    nodes, cells = functional.split(x)
    if functional.image:
        return cells / functional.image.depth
    return functional.at_sites(nodes, lambda system: system.outputs()[:, -1], 1)[..., 0]


def on_planes(functional: Functional, values: Array, view: int = 0) -> Images:
    """Values at the sites of the owned nodes, on the cells of a view's owned planes. A shared plane goes to rank 0."""
    part = functional.layout.parts[view]
    fan, strips = part.fan, part.comm.gather(part.of(values))
    if strips is None:
        return {}
    planes = zip(part.numbers, np.concatenate(strips, axis=1), strict=True)
    if functional.recipes[view].scheme == "box":
        return {p: plane[: fan.rows[p], :-1].copy() for p, plane in planes}
    inner = {p: np.pad(plane[1:-1, 1:-1], 1, mode="edge") for p, plane in planes}
    cells = {p: midpoints(midpoints(plane).T).T for p, plane in inner.items()}
    return {p: plane for p, plane in cells.items() if len(fan.tilts) == 1 or 0 < p < len(fan.tilts) - 1}


def _on_object(functional: Functional, values: Array, views: Sequence[LineView], view: int, grid: Grid) -> Array:
    fan, comm = functional.layout.fans[view], functional.comm
    return from_rig(to_cells(fan, on_planes(functional, values, view), comm), fan.grid, views[view].pose, grid, comm)


def shared_image(functional: Functional, cells: Array) -> Array:
    """This rank's slab of the image that several views share, given its owned cells."""
    assert functional.image
    layout = functional.image.layout
    grid, own = layout.fans[0].grid, layout.slab(cells)
    held = Slabs(layout.slabs.shape[:-1], layout.comm, bounds=layout.slabs.bounds)
    return np.ascontiguousarray(
        image_slabs(grid, layout.comm).taken(held, own)[..., : grid.cells[-1] if grid.domain.dim == 3 else None, :-1]
    )


def absorption(functional: Functional, x: PETSc.Vec, views: Sequence[LineView], grid: Grid) -> Array:
    """This rank's slab of mu_a on a grid of the object, within its bounds."""
    bounds = views[0].case.solver.bounds
    if len(views) == 1:
        return _on_object(functional, absorption_at_sites(functional, x).clip(*bounds), views, 0, grid)
    assert functional.image
    image = shared_image(functional, functional.unknowns.split(x)[1] / functional.image.depth).clip(*bounds)
    return regridded(image, functional.image.layout.fans[0].grid, grid, functional.comm, smooth=True)


def modes_and_residuals(
    functional: Functional, x: PETSc.Vec, views: Sequence[LineView], grid: Grid
) -> Iterator[tuple[str, Array]]:
    """Each view's coefficients W, and the root of the integrand of its system terms, as named slabs."""
    nodes, block = functional.split(x)[0], functional.layout.block
    width = block - bool(functional.image)
    modes = functional.at_sites(nodes, lambda system: system.jet[0], width)
    squares = functional.at_sites(nodes, lambda system: system.residual() ** 2 / (2 * system.sites.volume), block)
    residuals = {"residual_equation": np.sqrt(squares[..., :width].sum(axis=-1))}
    if functional.image:
        residuals["residual_coupling"] = np.sqrt(squares[..., -1])
    for view, recipe in enumerate(functional.recipes):
        suffix = f"_view_{view + 1}" if len(views) > 1 else ""
        for name, values in ({f"W_{s}": modes[..., s] for s in range(recipe.modes)} | residuals).items():
            yield name + suffix, _on_object(functional, values, views, view, grid)
