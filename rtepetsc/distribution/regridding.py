"""Moves images from the planes of a fan to a Cartesian grid, and from one grid to another. All is collective."""

import numpy as np
from mpi4py import MPI
from scipy.ndimage import map_coordinates

from ..experiment.fan import Fan, Images
from ..experiment.geometry import Array, Grid, lattice
from ..experiment.pose import Pose
from .slabs import Slabs, Window, image_slabs

SAMPLES = 16
"""Points across a cell at which the interpolant between planes is averaged."""


def as_field(image: Array) -> Array:
    """An image with the public axes, x1[, x2], y."""
    return np.ascontiguousarray(np.moveaxis(image, -1, 0), dtype=float)


def as_image(field: Array) -> Array:
    """The inverse of `as_field`, in single precision."""
    return np.ascontiguousarray(np.moveaxis(field, 0, -1), dtype=np.float32)


def to_cells(fan: Fan, images: Images, comm: MPI.Comm) -> Array:
    """The cell means of the field that is linear between the planes. Each rank brings a run of planes, in order."""
    grid, slabs, (nx, ny) = fan.grid, image_slabs(fan.grid, comm), fan.cells
    numbers = np.array([p for part in comm.allgather(list(images)) for p in part])
    held = Slabs((len(numbers), ny, nx), comm, bounds=np.cumsum([0, *comm.allgather(len(images))]))
    own = np.reshape([np.pad(image, [(0, ny - len(image)), (0, 0)]) for image in images.values()], held.local)
    if grid.domain.dim == 2:
        return Window(held, 0, 1).fetch(own)[0, slabs.part]
    shares = np.zeros((ny, len(numbers), slabs.local[0]))
    for k, y in enumerate(grid.centres[-1]):
        present = fan.rows[numbers] > k
        shares[k, present] = _averaging(fan.points(0.0, y, fan.tilts[numbers[present]])[:, 1], grid, slabs.part)
    used = np.flatnonzero(shares.any(axis=(0, 2)))
    window = Window(held, used.min(initial=len(numbers)), used.max(initial=0) + 1)
    return (shares[:, window.start : window.stop].swapaxes(1, 2) @ window.fetch(own).swapaxes(0, 1)).swapaxes(0, 1)


def _averaging(x2: Array, grid: Grid, cells: slice) -> Array:
    """The matrix (planes, cells) that averages over each cell the interpolant of values at x2."""
    samples = grid.centres[1][cells, None] + ((np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5) * grid.spacing[1]
    left, f = np.divmod(np.interp(samples, x2, np.arange(len(x2))), 1)
    matrix, cell = np.zeros((len(x2) + 1, len(samples))), np.arange(len(samples))[:, None]
    np.add.at(matrix, (left.astype(int), cell), (1 - f) / SAMPLES)
    np.add.at(matrix, (left.astype(int) + 1, cell), f / SAMPLES)
    return matrix[:-1]


def cell_shares(new: int, old: int) -> Array:
    """The matrix that takes values in so many equal cells to their means over another number."""
    edges, cells = np.arange(new + 1)[:, None] * old / new, np.arange(old)
    overlaps = np.minimum(edges[1:], cells + 1) - np.maximum(edges[:-1], cells)
    return overlaps.clip(0) * new / old


def _interpolation(new: int, old: int) -> Array:
    """The matrix that is linear between the centres of the old cells."""
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    return (1 - abs(centres.clip(0, old - 1) - np.arange(old))).clip(0)


class AlongAxes:
    """One matrix along each axis of an image, from even slabs to those with these `bounds`, or else even ones."""

    def __init__(self, matrices: list[Array], comm: MPI.Comm, bounds: Array | None = None) -> None:
        first, *self._others = matrices
        source, target = Slabs(first.shape[1:], comm), Slabs(first.shape[:1], comm, bounds=bounds)
        used = np.flatnonzero(first[target.part].any(axis=0))
        self._window = Window(source, used.min(initial=source.shape[0]), used.max(initial=0) + 1)
        self._first = first[target.part, self._window.start : self._window.stop]

    def __call__(self, image: Array) -> Array:
        values, (*between, last) = np.tensordot(self._first, self._window.fetch(image), 1), self._others
        return (between[0] @ values if between else values) @ last.T

    def transposed(self, image: Array) -> Array:
        *between, last = self._others
        values = between[0].T @ (image @ last) if between else image @ last
        return self._window.add(np.tensordot(self._first.T, values, 1))


def along_axes(matrices: list[Array], image: Array, comm: MPI.Comm) -> Array:
    return AlongAxes([matrix.astype(image.dtype) for matrix in matrices], comm)(image)


def regridded(image: Array, old: Grid, new: Grid, comm: MPI.Comm, smooth: bool = False) -> Array:
    """The means over the cells of another grid of the same prism. If `smooth`, a finer one is interpolated instead."""
    if old.cells == new.cells:
        return image
    counts = zip(np.roll(new.cells, -1), np.roll(old.cells, -1), strict=True)
    matrices = [
        (_interpolation if smooth and after > before else cell_shares)(after, before) for after, before in counts
    ]
    return along_axes(matrices, image, comm)


def from_rig(image: Array, seen: Grid, pose: Pose, grid: Grid, comm: MPI.Comm) -> Array:
    """An image on a grid of a rig, interpolated to the centres of a grid of the object."""
    if seen == grid and pose.quarters == 0:
        return image
    slabs, order = image_slabs(grid, comm), np.roll(np.arange(grid.domain.dim), -1)
    lower, axes = np.transpose(seen.domain.spans)[0], [grid.centres[axis] for axis in order]

    def indices(axes: list[Array]) -> Array:
        points = pose.to_rig(np.roll(lattice(axes), 1, axis=-1))
        return np.moveaxis(
            ((points - lower) / seen.spacing - 0.5).clip(0, np.subtract(seen.cells, 1))[..., order], -1, 0
        )

    own = axes[0][slabs.part]
    reach = indices([own, *(axis[[0, -1]] for axis in axes[1:])])[0]
    window = Window(image_slabs(seen, comm), reach.min(initial=seen.cells[1]), reach.max(initial=0) + 2)
    values, result = window.fetch(image), np.empty(slabs.local)
    for layer in range(len(own)):
        at = indices([own[layer : layer + 1], *axes[1:]])
        at[0] -= window.start
        result[layer] = map_coordinates(values, at, order=1, mode="nearest")[0]
    return result
