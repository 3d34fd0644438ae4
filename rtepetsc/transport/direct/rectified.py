"""The projector for a panel that is rolled or tilted. It traces an upright one in its place, and interpolates.

A central projection from one plane to another is a homography, and a parallel one is affine. The interpolation is
Catmull and Rom's cubic, which adds no blur of second order. Shadows of cells have detail as fine as a pixel, so it
interpolates between pixels that overlap by half: each is the mean of 2 x 2 of the upright panel's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...distribution.slabs import Slabs
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel, Parallel
from ...numerics.compiled import bare, inline
from ..operator import LinearOperator
from .in_sheets import InSheets

STEEPEST = np.sin(np.radians(20))
"""The most that the light may run along the axis. Past that the stages are so short that single beams are faster."""
FACING = 0.7
"""The least cosine between the light and the panel's normal. At a flatter angle its pixels differ too much."""
NEAREST = 1.3
"""Across the axis, a source must stand so many times as far from the prism's centre as its corners."""
MARGIN = 4
"""The pixels round an upright panel, for the cubic's taps."""
f32 = np.float32


def sheet_axis(grid: Grid, panel: Panel) -> int | None:
    """The axis that lies best across the light, if any will do. The one along the panel's columns is preferred."""
    if not (panel.point_sources or isinstance(panel, Parallel)):
        return None
    domain, directions = grid.domain, panel.directions(grid.domain.centre)
    if (directions * panel.normals).sum(axis=1).min() < FACING:
        return None
    slopes = abs(directions).max(axis=0)
    preferred = abs(panel.steps[:, 1]).sum(axis=0).argmax()
    for axis in np.argsort(slopes - 0.3 * (np.arange(3) == preferred), kind="stable"):
        distances = np.linalg.norm(np.delete(panel.sources - domain.centre, axis, axis=1), axis=1)
        if slopes[axis] <= STEEPEST and distances.min() > NEAREST * np.linalg.norm(np.delete(domain.sides, axis)) / 2:
            return int(axis)
    return None


def upright_panel(grid: Grid, panel: Panel, axis: int) -> tuple[Panel, Array]:
    """One behind the prism that sees all that this one sees of it, with beams about half as wide.

    The matrices (shots, 3, 3) take (column, row, 1) of the given panel to a multiple of the same on the upright one.
    """
    domain, z = grid.domain, np.eye(3)[axis]
    directions = panel.directions(domain.centre)
    normals = directions * (1 - z) / np.linalg.norm(directions * (1 - z), axis=1, keepdims=True)
    beyond = np.linalg.norm(domain.sides) / (directions * normals).sum(axis=1, keepdims=True)
    vectors = np.stack(
        [panel.vectors[:, 0], domain.centre + beyond * directions, np.cross(z, normals), z + 0 * normals], 1
    )
    unit = replace(panel, vectors=vectors, rows=1, columns=1)

    def maps(upright: Panel) -> Array:
        own, other = (_frames(each) for each in (panel, upright))
        return np.linalg.solve(other, own) if panel.point_sources else _affine(own, other)

    middle = np.append(panel.shadows(domain.centre[None])[:, 0], np.ones((len(vectors), 1)), axis=1)
    near = _mapped(maps(unit), middle[:, None] + np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]]))
    pitches = np.linalg.norm(near[:, 1:] - near[:, :1], axis=1) / 2
    edges = _mapped(maps(unit), _corners(panel, slice(0, panel.rows)))
    shadows = unit.shadows(domain.corners)
    low, high = np.fmax(shadows.min(axis=1), edges.min(axis=1)), np.fmin(shadows.max(axis=1), edges.max(axis=1))
    columns, rows = np.ceil(((high - low) / pitches).max(axis=0).clip(1)).astype(int) + 2 * MARGIN + 1
    vectors = vectors.copy()
    vectors[:, 1] += np.einsum("sk,ska->sa", (low + high) / 2, vectors[:, 2:])
    vectors[:, 2:] *= pitches[..., None]
    upright = replace(panel, vectors=vectors, rows=int(rows), columns=int(columns))
    return upright, maps(upright)


def _frames(panel: Panel) -> Array:
    """For each shot, the columns u, v and the ray to the first pixel; if parallel, u, v, that pixel and the ray."""
    first: Array = panel.centres - ((panel.counts - 1) / 2) @ panel.steps
    parts = [first - panel.sources] if panel.point_sources else [first, panel.vectors[:, 0]]
    return np.stack([*panel.steps.swapaxes(0, 1), *parts], axis=-1)


def _affine(own: Array, other: Array) -> Array:
    maps = np.linalg.solve(other[..., [0, 1, 3]], own[..., :3] - other[..., 2:3] * [0, 0, 1])
    maps[:, 2] = 0, 0, 1
    return maps


def _corners(panel: Panel, rows: slice) -> Array:
    return np.array([[column, row, 1] for column in (0, panel.columns - 1) for row in (rows.start, rows.stop - 1)])


def _mapped(maps: Array, pixels: Array) -> Array:
    """NaN for a ray that never meets the other plane."""
    images = pixels @ maps.swapaxes(1, 2)
    return images[..., :2] / np.where(images[..., 2:] > 0, images[..., 2:], np.nan)


class Rectified(LinearOperator):
    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs, axis: int) -> None:
        super().__init__(grid, slabs)
        upright, maps = upright_panel(grid, panel, axis)
        heights = _mapped(maps, _corners(panel, slabs.part))[..., 1]
        ends = np.where(np.isnan(heights).any(), [0, upright.rows], [heights.min() - 2, heights.max() + MARGIN])
        first, stop = ends.clip(0, upright.rows).astype(int).tolist() if slabs.local[0] else (0, 0)
        self._sheets = InSheets(grid, upright, slabs, axis, slice(first, stop))
        self._shape = stop - first, *upright.shape[1:]
        maps[:, :, 2] += slabs.part.start * maps[:, :, 1]
        maps[:, :2] -= np.array([[0.5], [first + 0.5]]) * maps[:, 2:]
        self._maps = maps

    def tangent(self, change: Array) -> Array:
        values = np.empty(self.slabs.local, f32)
        _interpolate(self._sheets.tangent(change), self._maps, values, False)
        return values

    def adjoint(self, weights: Array) -> Array:
        upright = np.zeros(self._shape, f32)
        _interpolate(upright, self._maps, np.require(weights, f32, ["C", "W"]), True)
        return self._sheets.adjoint(upright)


@inline
def _cubic(t: float) -> tuple[Any, ...]:
    """The weights of five values, for the cubic through the means of neighbours, at t past the second mean."""
    s, half = f32(1) - t, f32(0.5) * t * (f32(1) - t)
    a, b, c, d = -half * s, s + half * (f32(2) - f32(3) * t), t + half * (f32(2) - f32(3) * s), -half * t
    return a / f32(2), (a + b) / f32(2), (b + c) / f32(2), (c + d) / f32(2), d / f32(2)


@bare
def _interpolate(upright: Array, maps: Array, values: Array, back: bool) -> None:
    """Both arrays are (rows, shots, columns). A pixel whose taps leave the upright panel does not see the prism.

    The maps count the overlapping pixels, of which the first lies between the upright panel's first two.
    """
    for shot in range(len(maps)):
        (a, b, c), (d, e, f), (g, h, i) = maps[shot, 0], maps[shot, 1], maps[shot, 2]
        for row in range(values.shape[0]):
            for column in range(values.shape[2]):
                scale = 1 / (g * column + h * row + i)
                x, y = (a * column + b * row + c) * scale, (d * column + e * row + f) * scale
                total = f32(0)
                if scale > 0 and 1 <= x < upright.shape[2] - 3 and 1 <= y < upright.shape[0] - 3:
                    left, top = np.uint32(x - 1), np.uint32(y - 1)
                    across, down = _cubic(f32(x - 1 - left)), _cubic(f32(y - 1 - top))
                    for j in range(np.uint32(5)):
                        for k in range(np.uint32(5)):
                            if back:
                                upright[top + j, shot, left + k] += down[j] * across[k] * values[row, shot, column]
                            else:
                                total += down[j] * across[k] * upright[top + j, shot, left + k]
                if not back:
                    values[row, shot, column] = total
