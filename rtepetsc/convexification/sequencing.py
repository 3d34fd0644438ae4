"""Grid sequencing: J is minimised on coarser grids first, and each minimiser is prolonged to start the next."""

import numpy as np
from petsc4py import PETSc

from ..experiment.geometry import Array, Grid
from .functional import Functional
from .layout import Layout

FEWEST_CELLS, FEWEST_ALONG = 1500, 8
"""No coarser grid has fewer cells than these, in all and along an axis. It would cost more to set up than it saves."""


def coarser_grids(grid: Grid) -> list[Grid]:
    """The grid, halved again and again, the coarsest first."""
    halved = tuple(max(-(-n // 2), min(n, FEWEST_ALONG)) for n in grid.cells)
    if halved == grid.cells or np.prod(halved, dtype=object) < FEWEST_CELLS:
        return []
    coarse = Grid(grid.domain, halved)
    return [*coarser_grids(coarse), coarse]


def prolonged(coarse: Functional, x: PETSc.Vec, fine: Functional, start: PETSc.Vec) -> None:
    """Overwrites the free unknowns of the fine `start` with the multilinear interpolant of x. Collective."""
    result = start.copy()
    old, new = coarse.unknowns.arrays(x, readonly=True), fine.unknowns.arrays(result)
    for name, layout in fine.unknowns.layouts.items():
        in_cells = name == "image" or (name == "unknowns" and fine.image is not None)
        _interpolate(coarse.unknowns.layouts[name], old[name], layout, new[name], layout.block - in_cells)
    np.copyto(start.getArray(), result.getArray(True), where=fine.unknowns.free)
    result.destroy()


def _interpolate(coarse: Layout, old: Array, fine: Layout, new: Array, modes: int) -> None:
    """The first `modes` unknowns of a block lie at the nodes, and any other at the centre of the cell."""
    for source, first, part in zip(coarse.fans, coarse.starts, fine.parts, strict=False):
        between = _linear(part.fan.tilts[part.planes], source.tilts)
        used = np.flatnonzero(between.any(axis=0))
        start, stop = used.min(initial=len(source.tilts)), used.max(initial=-1) + 1
        planes, target = coarse.whole_planes(old, first + start, first + stop), part.of(new)
        target[...] = 0
        (old_x, *_, old_y), (new_x, *_, new_y) = source.grid.edges, part.fan.grid.edges
        for unknowns, shift in (slice(modes), 0.0), (slice(modes, None), 0.5):
            (old_hx, *_, old_hy), (new_hx, *_, new_hy) = shift * source.grid.spacing, shift * part.fan.grid.spacing
            across = _linear(new_x + new_hx, old_x[: len(old_x) - (shift > 0)] + old_hx)
            for number in used:
                up = _linear(new_y[part.rows] + new_hy, old_y[: source.rows[number] + (shift == 0)] + old_hy)
                values = planes[number - start, : up.shape[1], : across.shape[1], unknowns]
                values = across @ np.tensordot(up, values, 1)
                for plane in np.flatnonzero(between[:, number]):
                    target[plane, ..., unknowns] += between[plane, number] * values


def _linear(new: Array, old: Array) -> Array:
    """The matrix that interpolates linearly from values at `old` to `new`, and is constant past the ends."""
    places = np.interp(new, old, np.arange(len(old)))
    return (1 - abs(places[:, None] - np.arange(len(old)))).clip(0)
