"""Moves images between the ranks, and from the planes of a fan to the cells of the Cartesian grid."""

import numpy as np
from mpi4py import MPI

from ..experiment.fan import Fan, Images
from ..experiment.geometry import Array, Box, Grid
from ..runtime.parallel import share
from .radiance import coarsened

SAMPLES = 16
"""Points across a cell at which the interpolant between planes is averaged."""


def dealt_planes(fan: Fan, comm: MPI.Comm) -> range:
    """This rank's planes when they are dealt out like cards, so that each rank gets a part of every absorber."""
    return range(comm.rank, len(fan.tilts), comm.size)


def deal(images: Images, comm: MPI.Comm) -> Images:
    """Sends each plane to the rank that `dealt_planes` names."""
    parts = [{p: image for p, image in images.items() if p % comm.size == rank} for rank in range(comm.size)]
    return dict(sorted(item for part in comm.alltoall(parts) for item in part.items()))


def slab(grid: Grid, comm: MPI.Comm) -> Box:
    """This rank's cells of a result."""
    return (*grid.whole[:-1], share(grid.cells[-1], comm))


def to_cells(fan: Fan, images: Images, comm: MPI.Comm) -> Array:
    """The means over this rank's `slab` of the field that is linear between the planes."""
    grid, rows = fan.grid, slab(fan.grid, comm)[-1]
    images = {p: coarsened(image, 1, image.shape[1] // grid.cells[0]) for p, image in images.items()}
    parts = [{p: image[wanted] for p, image in images.items()} for wanted in comm.allgather(rows)]
    strips = {p: strip for part in comm.alltoall(parts) for p, strip in part.items()}
    cells = np.empty((*grid.cells[:-1], rows.stop - rows.start))
    for k, y in enumerate(grid.centres[-1][rows]):
        planes = sorted(p for p, strip in strips.items() if k < len(strip))
        values = np.array([strips[p][k] for p in planes]).T
        if grid.domain.dim == 2:
            cells[:, k] = values[:, 0]
        else:
            cells[..., k] = values @ _averaging(fan.points(0.0, y, fan.tilts[planes])[:, 1], grid)
    return cells


def _averaging(x2: Array, grid: Grid) -> Array:
    """The matrix (planes, cells) that averages over each cell the interpolant of values at x2."""
    samples = grid.centres[1][:, None] + ((np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5) * grid.spacing[1]
    left, f = np.divmod(np.interp(samples, x2, np.arange(len(x2))), 1)
    matrix, cell = np.zeros((len(x2) + 1, len(samples))), np.arange(len(samples))[:, None]
    np.add.at(matrix, (left.astype(int), cell), (1 - f) / SAMPLES)
    np.add.at(matrix, (left.astype(int) + 1, cell), f / SAMPLES)
    return matrix[:-1]
