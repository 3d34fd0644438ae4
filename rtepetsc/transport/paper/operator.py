"""The paper's model for the fit: the image is laid on the planes of a fan, which are swept and read on the rim."""

from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from ...distribution.slabs import Slabs
from ...experiment.fan import Fan
from ...experiment.geometry import Array, Grid
from ...experiment.medium import Medium
from ...measurement.misfit import Misfit
from ...numerics.lanes import LANES, in_batches, in_lanes
from ..metrics import Metric, Sketch
from ..operator import Operator
from ..planes import Planes
from .block import Derivative, Setting, predicted
from .rim import Rim


class Paper(Operator):
    """`grid` is the image's, and the object is turned by `quarters` to stand in the rig of `medium`.

    Along y, the image's cells are those of the fan or equal parts of them.
    """

    def __init__(
        self, grid: Grid, quarters: int, medium: Medium, fan: Fan, rim: Rim, sources: Array, slabs: Slabs
    ) -> None:
        super().__init__(grid, slabs)
        self._quarters = quarters
        seen, own = Grid(medium.domain, grid.cells[:: -1 if quarters % 2 else 1]), slabs.box[0]
        self.setting = Setting(medium, rim, sources, slabs.box[1], fan.cells[0])
        fan = Fan(seen, fan.tilts[own], fan.rows[own] * seen.cells[-1] // fan.cells[1])
        # The last block may have empty lanes, so it gets the shortest planes.
        self.order = slice(None, None, -1 if fan.rows[:1].sum() < fan.rows[-1:].sum() else 1)
        fan = fan[self.order]
        x2 = (seen.centres[-1][:, None] * fan.tilts).clip(*seen.centres[1][[0, -1]])
        self.planes = Planes(grid, self.cells, quarters, x2, np.full_like(x2, seen.spacing[1]))
        self._fans = [fan[batch] for batch in self.planes.batches]

    def on_planes(self, image: Array) -> list[tuple[Fan, Array]]:
        """Each block of this rank's planes, which are in `order`, with its absorption (rows, cells, planes)."""
        self.planes.load(image)
        pairs = zip(self._fans, self.planes.blocks, strict=True)
        return [(fan, block[..., : len(fan.tilts)].copy()) for fan, block in pairs]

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

    def tangents(self, changes: Array) -> Array:
        if not self._one_whole_plane:
            return super().tangents(changes)
        changes, readings = np.rot90(changes, -self._quarters, (1, 2)), []
        for batch in in_batches(len(changes)):
            readings.append(self.derivatives[0].forward(in_lanes(changes[batch], LANES)).T)
        return np.concatenate(readings)[: len(changes)].reshape(-1, *self.slabs.local)

    def adjoints(self, weights: Array) -> Array:
        if not self._one_whole_plane:
            return super().adjoints(weights)
        images, weights = np.empty((*self.cells.local, len(weights)), np.float32), weights.reshape(len(weights), -1)
        for batch in in_batches(len(weights)):
            lanes = self.derivatives[0].backward(in_lanes(weights[batch], LANES))
            images[..., batch] = np.rot90(lanes[..., : batch.stop - batch.start], self._quarters)
        return images

    @property
    def _one_whole_plane(self) -> bool:
        """If so, the lanes are free to hold several changes."""
        return self.grid.domain.dim == 2 and self.slabs.comm.size == 1

    def metric(self, misfit: Misfit, ridge: float, scales: Array) -> Metric:
        return Sketch(partial(self._project, scales), misfit, ridge, scales.ndim)

    def _project(self, scales: Array, probes: Array) -> Array:
        """What Sketch asks for. In a block of one plane, the lanes hold probes."""
        count, rows, shots, columns = probes.shape
        probes = probes.reshape(count, rows, shots * columns)
        self.planes.load(scales)
        blocks = zip(self.planes.batches, self._fans, self.derivatives, self.planes.blocks, strict=True)
        for planes, fan, derivative, factors in blocks:
            own, height, (_, across, width) = probes[:, self.order][:, planes], fan.rows.max(), factors.shape
            batches, width = ([(each, 0) for each in in_batches(count)], LANES) if width == 1 else (range(count), width)
            images = np.empty((*own.shape[:2], height, across), dtype=np.float32)
            for batch in batches:
                change = derivative.backward(in_lanes(own[batch], width))[:height] * factors[:height]
                images[batch] = np.moveaxis(change, -1, 0)[: len(own[batch])]
            if self.slabs.axis:
                self.slabs.comm.Allreduce(MPI.IN_PLACE, images)
            for plane in images.swapaxes(0, 1):
                plane[...] = _orthonormal(plane.reshape(count, -1)).reshape(plane.shape)
            for batch in batches:
                change = in_lanes(images[batch], width) * factors[:height]
                own[batch] = derivative.forward(change).T[: len(own[batch])]
        return probes.reshape(count, rows, shots, columns)


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span, except that directions which rounding hides are shortened."""
    rows = rows.astype(float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    factor = np.linalg.cholesky(rows @ rows.T + 1e-11 * np.eye(len(rows)))
    return np.linalg.inv(factor) @ rows
