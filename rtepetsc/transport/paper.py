"""The paper's model for the fit: the image is laid on the planes of a fan, which are swept and read on the rim."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..experiment.fan import Fan
from ..experiment.geometry import Array, Grid
from ..experiment.medium import Medium
from ..numerics.lanes import LANES, aligned
from ..numerics.slabs import Slabs
from .model import image_slabs
from .planes import Planes
from .radiance import coarsened
from .rim import Rim
from .sweep import Sweep
from .tangent import Tangent, paths_of

ROUGH, FINE = 24, 48
"""Directions a radian that scatter: in the sweep that is differentiated, and in those that predict."""
NARROW = 48
"""An image with at most so many cells across is swept with twice as many, or the rays would blur its shadows."""


def sweep_cuts(medium: Medium, nx: int, ny: int) -> tuple[int, int]:
    """Into how many parts the sweep cuts a cell of the image, across and up."""
    return 2 if nx <= NARROW else 1, medium.sublayers(ny)


class Paper:
    """A Planar Model. `grid` is the image's, and the object is turned by `quarters` to stand in the rig of `medium`.

    Along y, the image's cells are those of the fan or equal parts of them.
    """

    direct_share = 1.0

    def __init__(
        self, grid: Grid, quarters: int, medium: Medium, fan: Fan, rim: Rim, sources: Array, slabs: Slabs
    ) -> None:
        self.medium, self.rim, self.slabs, self._sources = medium, rim, slabs, sources
        seen, own = Grid(medium.domain, grid.cells[:: -1 if quarters % 2 else 1]), slabs.box[0]
        self.fan = Fan(seen, fan.tilts[own], fan.rows[own] * seen.cells[-1] // fan.cells[1])
        x2 = (seen.centres[-1][:, None] * self.fan.tilts).clip(*seen.centres[1][[0, -1]])
        self.planes = Planes(grid, image_slabs(grid, slabs.comm), quarters, x2, np.full_like(x2, seen.spacing[1]))
        self.cuts = sweep_cuts(medium, *self.fan.cells)
        self._fans = [self.fan[start : start + LANES] for start in range(0, len(self.fan.tilts), LANES)]

    def _sweep(self, fan: Fan, scale: int, per_radian: int) -> Sweep:
        fan = fan.refined(scale * self.cuts[0], scale * self.cuts[1])
        return Sweep(self.medium, fan, self._sources[self.slabs.box[1]], self.medium.directions(per_radian))

    def _spread(self, block: Array, scale: int = 1) -> Array:
        return block.repeat(scale * self.cuts[1], axis=0).repeat(scale * self.cuts[0], axis=1)

    def on_planes(self, image: Array) -> list[tuple[Fan, Array]]:
        """Each block of this rank's planes, with its absorption (rows, cells, planes)."""
        self.planes.load(image)
        blocks = (np.atleast_3d(block).astype(float) for block in self.planes.blocks)
        return [(fan, block[..., : len(fan.tilts)]) for fan, block in zip(self._fans, blocks, strict=True)]

    def predict(self, image: Array) -> Array:
        """Extrapolated from the sweep that is differentiated and one twice as fine."""
        values = [np.zeros((0, *self.slabs.local[1:]))]
        for fan, mu_a in self.on_planes(image):
            coarse, fine = (self.rim.read(self._sweep(fan, scale, FINE), self._spread(mu_a, scale)) for scale in (1, 2))
            values.append((4 * fine - coarse) / 3)
        return np.concatenate(values).astype(np.float32)

    @cached_property
    def _tangents(self) -> list[Tangent]:
        sweeps = [self._sweep(fan, 1, ROUGH) for fan in self._fans]
        paths = paths_of(sweeps[0], self._sources, self.slabs.box[1]) if sweeps else None
        return [Tangent(sweep, paths, self.rim, not self.planes.flat) for sweep in sweeps if paths]

    def linearise(self, image: Array) -> Array:
        for tangent, (_, mu_a) in zip(self._tangents, self.on_planes(image), strict=True):
            tangent.linearise(self._spread(mu_a))
        return self.predict(image)

    def _forward(self, tangent: Tangent, block: Array) -> Array:
        change = block if self.cuts == (1, 1) else self._spread(block)
        return tangent.forward(np.ascontiguousarray(change).reshape(-1, *block.shape[2:]))

    def _backward(self, tangent: Tangent, weights: Array) -> Array:
        change = tangent.backward(weights).reshape(-1, tangent.sweep.n, *weights.shape[1:])
        return change if self.cuts == (1, 1) else coarsened(change, *self.cuts[::-1]) * np.float32(np.prod(self.cuts))

    def tangent(self, change: Array) -> Array:
        self.planes.load(change)
        blocks = self.planes.in_lanes(np.zeros(self.slabs.local, dtype=np.float32))
        for readings, tangent, block in zip(blocks, self._tangents, self.planes.blocks, strict=True):
            readings[...] = self._forward(tangent, block)
        return self.planes.by_plane(blocks, self.slabs.local)

    def adjoint(self, weights: Array) -> Array:
        for block, tangent, part in zip(self.planes.blocks, self._tangents, self.planes.in_lanes(weights), strict=True):
            block[...] = self._backward(tangent, part)
        return self.planes.unload()

    def sketch(self, probes: Array, scales: Array) -> Array:
        """In 2-D the lanes hold probes, and in 3-D planes."""
        count, rows, *rest = probes.shape
        probes, flat = probes.reshape(count, rows, rest[0] * rest[1]), self.planes.flat
        self.planes.load(scales)
        for first, tangent, block in zip(range(0, rows, LANES), self._tangents, self.planes.blocks, strict=True):
            own, factors = probes[:, first : first + LANES], np.atleast_3d(block)
            images = np.empty((*own.shape[:2], *block.shape[:2]), dtype=np.float32)
            batches = [(slice(i, i + LANES), 0) for i in range(0, count, LANES)] if flat else range(count)
            for batch in batches:
                change = self._backward(tangent, _in_lanes(own[batch])) * factors
                images[batch] = np.moveaxis(change, -1, 0)[: len(own[batch])]
            if flat:
                self.slabs.comm.Allreduce(MPI.IN_PLACE, images)
            for plane in images.swapaxes(0, 1):
                plane[...] = _orthonormal(plane.reshape(count, -1)).reshape(plane.shape)
            for batch in batches:
                own[batch] = self._forward(tangent, _in_lanes(images[batch]) * factors).T[: len(own[batch])]
        return probes.reshape(count, rows, *rest)


def _in_lanes(values: Array) -> Array:
    lanes = aligned((*values.shape[1:], LANES))
    lanes[..., : len(values)] = np.moveaxis(values, 0, -1)
    return lanes


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span, except that directions which rounding hides are shortened."""
    rows = rows.astype(float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    factor = np.linalg.cholesky(rows @ rows.T + 1e-11 * np.eye(len(rows)))
    return np.linalg.inv(factor) @ rows
