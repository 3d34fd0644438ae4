"""The image model. With a smooth step H, and the values c_0 of the background and c_k of the materials,

    mu_a = c_0 + sum over k of (c_k - c_(k-1)) H(phi_1) ... H(phi_k).

So phi_1 outlines all bodies, and phi_2 the part of them that is not of the first material.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..distribution.regridding import AlongAxes, as_image
from ..distribution.slabs import Slabs, image_slabs
from ..experiment.case import Case
from ..experiment.fields import cell_means
from ..experiment.geometry import Array, Grid
from .splines import Splines

SAMPLES = {2: 5.0, 3: 1.8}
"""By dimension, cells are cut until a span has so many samples along each axis."""
INNER = 12.0
"""An edge between two materials costs so many times one to the background, or bodies would grow caps of another."""
f32 = np.float32


class Shape(NamedTuple):
    """This rank's `coefficients` of each phi_k, and all the `values` c_k. H rises from -`width` to `width`."""

    coefficients: Array
    values: Array
    width: float


def sampled(grid: Grid, spans: Grid) -> Grid:
    """The grid at whose centres shapes are drawn."""
    cuts = np.ceil(SAMPLES[grid.domain.dim] * np.divide(spans.cells, grid.cells) - 1e-9).clip(1).astype(int)
    return Grid(grid.domain, tuple((cuts * grid.cells).tolist()))


def _step(u: Array) -> Array:
    """From 0 at u = -1 to 1 at u = 1, with the slope 15 (1 - u^2)^2 / 16."""
    return f32(0.5) + u * (f32(15 / 16) + u * u * (f32(3 / 16) * u * u - f32(5 / 8)))


class LevelSets:
    """Draws shapes on a grid, as means over `samples` of its cells. Lengths are in spans, and all is collective."""

    def __init__(self, case: Case, splines: Splines, grid: Grid) -> None:
        self.splines, self.grid, given = splines, grid, case.solver
        self.samples = sampled(grid, splines.spans)
        self.cuts = tuple(np.roll(np.floor_divide(self.samples.cells, grid.cells), -1).tolist())
        bounds = self.cuts[0] * image_slabs(grid, splines.comm).bounds
        self.slabs = Slabs(image_slabs(self.samples, splines.comm).shape, splines.comm, bounds=bounds)
        self.bases = splines.bases(self.samples)
        self.evaluation = AlongAxes(self.bases, splines.comm, bounds)
        spacing = self.samples.spacing / splines.spans.spacing
        self.volume, self.least_width = float(spacing.prod()), float(spacing.max())
        self.background = given.levels[0] if given.levels else 0.0
        self.allowed: Array = np.ones((), f32)
        if given.clear is not None:
            *rest, across = self.slabs.box
            self.allowed = as_image(cell_means(given.clear, self.samples, (across, *rest), 1) == 0)

    def means(self, samples: Array) -> Array:
        """Over each cell."""
        for axis, cuts in enumerate(self.cuts):
            if cuts > 1:
                first, *others = (samples[(slice(None),) * axis + (slice(k, None, cuts),)] for k in range(cuts))
                samples = sum(others, first) / f32(cuts)
        return samples

    def shared(self, image: Array) -> Array:
        """The transpose of `means`."""
        for axis, cuts in enumerate(self.cuts):
            if cuts > 1:
                image = (image / f32(cuts)).repeat(cuts, axis)
        return image


class Drawing:
    """A shape's `image`, and its `grey`: the integral of the steps' slopes, which is the edges' area / |grad phi|.

    Lists have an array of samples for each material, unless they are said to be on the cells. All is collective.
    """

    def __init__(self, sets: LevelSets, shape: Shape) -> None:
        self.sets, self.shape = sets, shape
        scaled = (shape.coefficients / shape.width).astype(f32)
        self._heights = [sets.evaluation(part).clip(-1, 1) for part in scaled]
        self._steps = [_step(u) for u in self._heights]
        self._slopes = [f32(15 / 16 / shape.width) * np.square(1 - u * u) for u in self._heights]
        self._edges = [slope * f32(INNER if k else 1) for k, slope in enumerate(self._slopes)]
        self._within: list[Array] = [sets.allowed]
        for step in self._steps:
            self._within.append(self._within[-1] * step)
        self._jumps = np.diff(shape.values, prepend=sets.background).astype(f32)
        parts = (jump * within for jump, within in zip(self._jumps, self._within[1:], strict=True))
        self.image = sets.means(sum(parts, f32(sets.background) * sets.allowed))
        edges = (within * edge for within, edge in zip(self._within[:-1], self._edges, strict=True))
        self.grey = sets.volume * float(sets.splines.comm.allreduce(sum(each.sum(dtype=float) for each in edges)))

    @cached_property
    def by_level(self) -> list[Array]:
        """The derivative of mu_a by each phi_k."""
        derivatives, rise = [], np.zeros((), f32)
        for k in reversed(range(len(self._steps))):
            rise = rise + self._jumps[k]
            derivatives.append(self._within[k] * self._slopes[k] * rise)
            rise = rise * self._steps[k]
        return derivatives[::-1]

    @cached_property
    def fractions(self) -> list[Array]:
        """On the cells, the share of each material: the derivative of mu_a by its value."""
        return [self.sets.means(share) for share in self._shares()]

    def grey_gradient(self) -> Array:
        """By the coefficients."""
        gradients, inner = [], np.zeros((), f32)
        for k in reversed(range(len(self._steps))):
            u = self._heights[k]
            bend = f32(-15 / 4 / self.shape.width**2 * (INNER if k else 1)) * u * (1 - u * u)
            gradients.append(self.sets.evaluation.transposed(self._within[k] * (bend + self._slopes[k] * inner)))
            inner = self._edges[k] + self._steps[k] * inner
        return self.sets.volume * np.array(gradients[::-1], dtype=float)

    def softness(self) -> float:
        """The mean of 1 / |grad phi_1| along the outline, by which its edges are wider than `width`."""
        sets = self.sets
        spacing = np.roll(sets.samples.spacing / sets.splines.spans.spacing, -1)

        def slopes(step: Array) -> Array:
            axes = (axis for axis, count in enumerate(step.shape) if count > 1)
            return np.sqrt(sum((np.gradient(step, spacing[axis], axis=axis) ** 2 for axis in axes), 0 * step))

        area = sets.slabs.total(sets.slabs.filtered(slopes, self._steps[0], 1))
        return sets.slabs.total(self._slopes[0]) / area if area else 0.0

    def blurs(self) -> Array:
        """The share of each material that its edges mix with something else."""
        total = self.sets.slabs.total
        return np.array([total(share * (1 - share)) / max(total(share), 1e-30) for share in self._shares()])

    def _shares(self) -> Iterator[Array]:
        return (outer - inner for outer, inner in pairwise([*self._within[1:], np.zeros((), f32)]))

    def tangent(self, coefficients: Array, values: Array) -> Array:
        """The change in the image."""
        moves = zip(self.by_level, coefficients.astype(f32), strict=True)
        first, *others = (slope * self.sets.evaluation(move) for slope, move in moves)
        change = self.sets.means(sum(others, first))
        return sum((f32(rise) * fraction for rise, fraction in zip(values, self.fractions, strict=True)), change)

    def adjoint(self, weights: Array) -> tuple[Array, Array]:
        """The transpose of `tangent`."""
        shared = self.sets.shared(weights)
        coefficients = np.array([self.sets.evaluation.transposed(slope * shared) for slope in self.by_level], float)
        values = np.array([np.sum(fraction * weights, dtype=float) for fraction in self.fractions])
        return coefficients, self.sets.splines.comm.allreduce(values)
