"""From the light that leaves the prism to the light on points of a panel.

A point receives the sum over the tiles of the sides that it sees. For each shot, the light of a side's cells is laid
out in charts of the two angles, and is interpolated there by cubics. So the panel shows no trace of the discrete
directions, and a place of the panel needs only a few bytes for each tile.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...experiment.geometry import Array, Grid
from ...numerics.compiled import bare
from ...numerics.lanes import get, put, zero, zeros
from .angles import Cubics, chart, entries_read, levels_of
from .beams import in_space, padded
from .ordinates import Ordinates
from .tiles import Side, Tiles, tiles_of
from .windows import add_to_window, window

TOUCH = 0.02
"""A point nearer than this part of a cell to the prism is taken to be this far outside."""
STEP = 1.3
"""The widest tile, in steps between two directions. The midpoint rule aliases no harmonic of the rule until 2."""
WIDEST = 0.6
"""The same in radians, however few the directions are."""


class Sight(NamedTuple):
    """A side of so many `cells`, as the `points` of a panel that are above it see it.

    The tiles read only some `entries` of a chart. Cell i has them at `slots` + i * stride in the light that leaves.
    """

    points: Array
    tiles: Tiles
    cells: int
    entries: Array
    slots: Array


def face_count(grid: Grid) -> int:
    return sum(int(np.prod(grid.cells)) // n for n in grid.cells)


@bare
def _gather(
    sight: Sight, cubics: Cubics, stride: int, outside: Array, lane: int, charts: Array, sums: Array, light: Array
) -> None:
    """Adds the side's light to the points. `sums` is room for one value of four lanes."""
    (starts, cells, polar, azimuth, weights), slots, size = sight.tiles, sight.slots, np.uint64(cubics.size)
    _, turns, ring_starts, ring_weights, turn_starts, turn_weights = cubics
    for cell in range(np.uint64(sight.cells)):
        values = outside[cell * np.uint64(stride) :, lane]
        for read, entry in enumerate(sight.entries):
            charts[cell * size + entry] = values[slots[read]]
    for index, point in enumerate(sight.points):
        total = zero(sums)
        for tile in range(np.uint64(starts[index]), np.uint64(starts[index + 1])):
            ring, turn = polar[tile], azimuth[tile]
            at = np.int64(cells[tile] * size + ring_starts[ring] + turn_starts[turn])
            value = window(charts, at, total)
            if len(ring_weights):
                value *= get(ring_weights, 4 * ring)
                for step in range(1, 4):
                    value += window(charts, at + step * turns, total) * get(ring_weights, 4 * ring + step)
            total += value * (get(turn_weights, turn) * weights[tile])
        put(sums, 0, total)
        for part in range(4):
            light[point] += sums[0]["lanes"][part]


@bare
def _spread(sight: Sight, cubics: Cubics, stride: int, outside: Array, lane: int, charts: Array, light: Array) -> None:
    """Adds the transpose of `_gather` to `outside`."""
    (starts, cells, polar, azimuth, weights), slots, size = sight.tiles, sight.slots, np.uint64(cubics.size)
    _, turns, ring_starts, ring_weights, turn_starts, turn_weights = cubics
    for entry in range(np.uint64(sight.cells) * size):
        charts[entry] = 0
    for index, point in enumerate(sight.points):
        given = np.float32(light[point])
        for tile in range(np.uint64(starts[index]), np.uint64(starts[index + 1])):
            ring, turn = polar[tile], azimuth[tile]
            at = np.int64(cells[tile] * size + ring_starts[ring] + turn_starts[turn])
            value = get(turn_weights, turn) * (weights[tile] * given)
            if len(ring_weights):
                for step in range(4):
                    add_to_window(charts, at + step * turns, value * get(ring_weights, 4 * ring + step))
            else:
                add_to_window(charts, at, value)
    for cell in range(np.uint64(sight.cells)):
        values = outside[cell * np.uint64(stride) :, lane]
        for read, entry in enumerate(sight.entries):
            values[slots[read]] += charts[cell * size + entry]


class Readout:
    """For the light that leaves a grid along the directions of a rule."""

    def __init__(self, grid: Grid, rule: Ordinates) -> None:
        self._grid, self._stride, self._levels = grid, len(rule.weights), levels_of(rule)
        self._step = min(STEP * np.pi / rule.moments, WIDEST)
        self._numbers, self._cubics = chart(rule)
        largest_side = int(np.prod(grid.cells)) // min(grid.cells)
        self._charts, self._sums = np.zeros(largest_side * len(self._numbers), np.float32), zeros(1, 4)

    def sights(self, points: Array, normal: Array) -> Iterator[Sight]:
        """Those of the sides that these points of a plane see."""
        (shape, corner, spacing), dim = padded(self._grid), self._grid.domain.dim
        points, normal = in_space(self._outside(points)) - corner, in_space(normal)
        for axes in [(0, 1, 2), (1, 0, 2), (2, 0, 1)][:dim]:
            axis, side = axes[0], Side(dim, shape, spacing, axes)
            for lower in False, True:
                heights = points[:, axis] - (0 if lower else shape[axis] * spacing[axis])
                above = np.flatnonzero(heights < 0 if lower else heights > 0)
                if len(above):
                    tiles = tiles_of(side, points[above], heights[above], normal, self._step, self._levels)
                    entries = entries_read(self._cubics, tiles.polar, tiles.azimuth)
                    slots = self._slots(axis, lower)[entries]
                    yield Sight(above, tiles, int(shape.prod() // shape[axis]), entries, slots)

    def _outside(self, points: Array) -> Array:
        """The points, with those on the prism or in it moved out through the nearest side."""
        domain, spacing = self._grid.domain, self._grid.spacing
        offsets = points - domain.centre
        clearances = (abs(offsets) - domain.sides / 2) / spacing
        nearest = clearances.argmax(axis=1, keepdims=True) == np.arange(domain.dim)
        return points + nearest * np.sign(offsets) * (TOUCH - clearances).clip(0) * spacing

    def _slots(self, axis: int, lower: bool) -> Array:
        """Past the side's horizon nothing leaves, so the mirrored direction stands in."""
        cells, n = np.array(self._grid.cells), self._stride
        octants = self._numbers // n & ~(1 << axis) | int(lower) << axis
        first_face = (cells.prod() // cells[:axis]).sum()
        return ((octants * face_count(self._grid) + first_face) * n + self._numbers % n).astype(np.uint32)

    def gather(self, sight: Sight, outside: Array, lane: int, light: Array) -> None:
        """Adds what leaves by a side, in one lane of `outside` (entries, lanes), to the light on the points."""
        _gather(sight, self._cubics, self._stride, outside, lane, self._charts, self._sums, light)

    def spread(self, sight: Sight, outside: Array, lane: int, light: Array) -> None:
        """Adds the transpose of `gather` to `outside`."""
        _spread(sight, self._cubics, self._stride, outside, lane, self._charts, light)
