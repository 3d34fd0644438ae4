"""Arrays that are cut along one axis into a slab for each rank."""

from collections.abc import Callable
from math import prod

import numpy as np
from mpi4py import MPI

from ..experiment.geometry import Array, Box, Grid
from ..numerics.compiled import compiled
from .scatter import Scatter


class Slabs:
    """Rank r holds the indices from `bounds[r]` to `bounds[r + 1]` along `axis` of an array of this shape."""

    def __init__(self, shape: tuple[int, ...], comm: MPI.Comm, axis: int = 0, bounds: Array | None = None) -> None:
        self.shape, self.comm, self.axis = tuple(shape), comm, axis
        self.bounds = np.arange(comm.size + 1) * shape[axis] // comm.size if bounds is None else np.asarray(bounds)
        self.part = slice(int(self.bounds[comm.rank]), int(self.bounds[comm.rank + 1]))
        self.box = tuple(self.part if i == axis else slice(0, n) for i, n in enumerate(shape))
        self.local = tuple(part.stop - part.start for part in self.box)

    def sum(self, values: Array, axes: tuple[int, ...]) -> Array:
        """The sum of the whole array over some axes, which are kept. Collective."""
        sums = values.sum(axis=axes, keepdims=True, dtype=float)
        if self.axis in axes and self.comm.size > 1:
            sums = np.ascontiguousarray(sums)
            self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def mean(self, values: Array) -> float:
        return self.total(np.broadcast_to(values, self.local)) / float(np.prod(self.shape))

    def total(self, values: Array) -> float:
        return float(self.comm.allreduce(values.sum(dtype=float)))

    def random(self, seed: int) -> Array:
        """This rank's part of an array of random signs that is the same on any number of ranks."""
        signs, rows = np.empty(self.local, np.float32), prod(self.shape[: self.axis])
        step = prod(self.shape[self.axis + 1 :])
        first, stride = self.part.start * step + (seed + 1 << 40), self.shape[self.axis] * step
        _signs(signs.reshape(rows, signs.size // rows), first, stride)
        return signs

    def filtered(self, method: Callable[[Array], Array], values: Array, reach: int) -> Array:
        """This rank's part of what a filter that looks so far along the cut axis makes of the whole. Collective."""
        window = Window(self, self.part.start - reach, self.part.stop + reach)
        own = slice(self.part.start - window.start, self.part.stop - window.start)
        return method(window.fetch(values))[(slice(None),) * self.axis + (own,)]

    def picked(self, own: Array, indices: Array) -> Array:
        """whole[indices], for an array that is cut along its first axis. Each rank has indices of its own."""
        wanted, inverse = np.unique(indices, return_inverse=True)
        return Scatter(self.bounds, wanted, self.comm).fetch(own)[inverse]

    def taken(self, other: "Slabs", own: Array) -> Array:
        """This rank's slab of an array that the ranks hold in other slabs along the same axis. Collective."""
        return np.ascontiguousarray(Window(other, self.part.start, self.part.stop).fetch(own))

    def on_root(self, own: Array) -> Array:
        """The whole array on rank 0, and none of it on the others. Collective."""
        return Window(self, 0, self.shape[self.axis] * (self.comm.rank == 0)).fetch(own)


def image_slabs(grid: Grid, comm: MPI.Comm) -> Slabs:
    """An image has axes ([x2,] y, x1), and ranks hold runs of the first. Rays cross few cells along x2."""
    return Slabs((*grid.cells[1:], grid.cells[0]), comm)


def field_box(grid: Grid, comm: MPI.Comm) -> Box:
    """This rank's cells of an image, along the public axes x1[, x2], y."""
    *rest, across = image_slabs(grid, comm).box
    return across, *rest


@compiled()
def _signs(signs: Array, first: int, stride: int) -> None:
    """From each entry's index in the whole array, by the mixing function of SplitMix64."""
    for row in range(signs.shape[0]):
        for column in range(signs.shape[1]):
            bits = np.uint64(first + row * stride + column)
            bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
            signs[row, column] = -1 if bits >> np.uint64(63) else 1


class Window:
    """A run of indices along the cut axis that a rank works on, whoever holds them. Every method is collective."""

    def __init__(self, slabs: Slabs, start: int, stop: int) -> None:
        self._axis, count = slabs.axis, slabs.shape[slabs.axis]
        self.start = min(max(int(start), 0), count)
        self.stop = min(max(int(stop), self.start), count)
        self._scatter = Scatter(slabs.bounds, np.arange(self.start, self.stop), slabs.comm)

    def fetch(self, own: Array) -> Array:
        """The window's values, given each rank's slab."""
        return self._scatter.fetch(own.swapaxes(0, self._axis)).swapaxes(0, self._axis)

    def add(self, window: Array) -> Array:
        """This rank's slab of the sum of all ranks' windows: the transpose of `fetch`."""
        return self._scatter.add(window.swapaxes(0, self._axis)).swapaxes(0, self._axis)


class Recut:
    """Between slabs along the first axis of an array (rows, shots, ...), and even slabs along the second.

    Slabs that are cut along the second already stay as they are. Every method is collective.
    """

    def __init__(self, slabs: Slabs) -> None:
        rows, shots = slabs.shape[:2]
        self._own_rows = slabs.local[0]
        self.shots = np.arange(shots)[Slabs((shots,), slabs.comm).part]
        self._shape = rows, shots
        wanted = (np.arange(rows)[:, None] * shots + self.shots).ravel()
        self._scatter = None if slabs.axis else Scatter(slabs.bounds * shots, wanted, slabs.comm)

    def by_shot(self, own: Array) -> Array:
        """All rows of this rank's `shots`."""
        if self._scatter is None:
            return own
        lines = self._scatter.fetch(own.reshape(prod(own.shape[:2]), *own.shape[2:]))
        return lines.reshape(self._shape[0], len(self.shots), *own.shape[2:])

    def by_row(self, own: Array) -> Array:
        """The inverse of `by_shot`."""
        if self._scatter is None:
            return own
        lines = self._scatter.add(own.reshape(prod(own.shape[:2]), *own.shape[2:]))
        return lines.reshape(self._own_rows, self._shape[1], *own.shape[2:])
