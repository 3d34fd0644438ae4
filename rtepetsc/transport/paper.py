"""The paper's model for the fit: the image is laid on the planes of a fan, which are swept and read on the rim."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..experiment.fan import Fan
from ..experiment.geometry import Array, Grid
from ..experiment.medium import Medium
from ..numerics.lanes import LANES, in_lanes
from ..numerics.slabs import Slabs
from .block import Derivative, Setting, predicted
from .model import image_slabs
from .planes import Planes
from .rim import Rim


class Paper:
    """A Planar Model. `grid` is the image's, and the object is turned by `quarters` to stand in the rig of `medium`.

    Along y, the image's cells are those of the fan or equal parts of them.
    """

    direct_share = 1.0

    def __init__(
        self, grid: Grid, quarters: int, medium: Medium, fan: Fan, rim: Rim, sources: Array, slabs: Slabs
    ) -> None:
        self.medium, self.slabs = medium, slabs
        seen, own = Grid(medium.domain, grid.cells[:: -1 if quarters % 2 else 1]), slabs.box[0]
        self.setting = Setting(medium, rim, sources, slabs.box[1], fan.cells[0])
        fan = Fan(seen, fan.tilts[own], fan.rows[own] * seen.cells[-1] // fan.cells[1])
        # A block that is not full costs as much as one that is, so it gets the shortest planes.
        self.order = slice(None, None, -1 if fan.rows[:1].sum() < fan.rows[-1:].sum() else 1)
        fan = fan[self.order]
        x2 = (seen.centres[-1][:, None] * fan.tilts).clip(*seen.centres[1][[0, -1]])
        self.planes = Planes(grid, image_slabs(grid, slabs.comm), quarters, x2, np.full_like(x2, seen.spacing[1]))
        self._fans = [fan[start : start + LANES] for start in range(0, len(fan.tilts), LANES)]

    def on_planes(self, image: Array) -> list[tuple[Fan, Array]]:
        """Each block of this rank's planes, which are in `order`, with its absorption (rows, cells, planes)."""
        self.planes.load(image)
        blocks = (np.atleast_3d(block) for block in self.planes.blocks)
        return [(fan, block[..., : len(fan.tilts)].copy()) for fan, block in zip(self._fans, blocks, strict=True)]

    def predict(self, image: Array) -> Array:
        values = [predicted(self.setting, fan, mu_a) for fan, mu_a in self.on_planes(image)]
        return np.concatenate([np.zeros((0, *self.slabs.local[1:]), dtype=np.float32), *values])[self.order].copy()

    @cached_property
    def derivatives(self) -> list[Derivative]:
        return Derivative.of(self.setting, self._fans)

    def linearise(self, image: Array) -> Array:
        for derivative, (_, mu_a) in zip(self.derivatives, self.on_planes(image), strict=True):
            derivative.linearise(mu_a)
        return self.predict(image)

    def tangent(self, change: Array) -> Array:
        self.planes.load(change)
        blocks = [each.forward(block) for each, block in zip(self.derivatives, self.planes.blocks, strict=True)]
        return self.planes.by_plane(blocks, self.slabs.local)[self.order]

    def adjoint(self, weights: Array) -> Array:
        parts = self.planes.in_blocks(weights[self.order])
        for block, derivative, part in zip(self.planes.blocks, self.derivatives, parts, strict=True):
            block[...] = derivative.backward(part)
        return self.planes.unload()

    def sketch(self, probes: Array, scales: Array) -> Array:
        """In 2-D the lanes hold probes, and in 3-D planes."""
        count, rows, *rest = probes.shape
        probes, flat = probes.reshape(count, rows, rest[0] * rest[1]), self.planes.flat
        self.planes.load(scales)
        for first, derivative, block in zip(range(0, rows, LANES), self.derivatives, self.planes.blocks, strict=True):
            own, factors = probes[:, self.order][:, first : first + LANES], np.atleast_3d(block)
            images = np.empty((*own.shape[:2], *block.shape[:2]), dtype=np.float32)
            batches = [(slice(i, i + LANES), 0) for i in range(0, count, LANES)] if flat else range(count)
            for batch in batches:
                change = derivative.backward(in_lanes(own[batch])) * factors
                images[batch] = np.moveaxis(change, -1, 0)[: len(own[batch])]
            if flat:
                self.slabs.comm.Allreduce(MPI.IN_PLACE, images)
            for plane in images.swapaxes(0, 1):
                plane[...] = _orthonormal(plane.reshape(count, -1)).reshape(plane.shape)
            for batch in batches:
                own[batch] = derivative.forward(in_lanes(images[batch]) * factors).T[: len(own[batch])]
        return probes.reshape(count, rows, *rest)


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span, except that directions which rounding hides are shortened."""
    rows = rows.astype(float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    factor = np.linalg.cholesky(rows @ rows.T + 1e-11 * np.eye(len(rows)))
    return np.linalg.inv(factor) @ rows
