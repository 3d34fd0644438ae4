"""The quadrature over one side of the prism, as points of a panel see it.

A point at the height d above the side receives int u(x, w) |w . normal| d / r^dim dx, where r is the length of the ray
from x, and w its direction. From afar, the midpoint rule on the side's cells serves. From near by, the tiles crowd
towards the point, and u is interpolated linearly between the cells. So the panel may touch the prism.
"""

from typing import Any, NamedTuple

import numpy as np

from ...experiment.geometry import Array
from ...numerics.compiled import inline, kernel

CROWDING = 1.5
"""Tiles near a point are even in t, where x = distance * sinh(CROWDING sinh(t / CROWDING))."""
NEAR = 0.6
"""Their steps in t are this part of the widest angle, since wider ones would skip cells."""
f32 = np.float32
Rules = tuple[Array, Array, Array, Array, bool]


class Side(NamedTuple):
    """The grid's padded `shape` and `spacing`, and `axes`: that of the side's normal, and the two along it."""

    dim: int
    shape: Array
    spacing: Array
    axes: tuple[int, int, int]


class Tiles(NamedTuple):
    """Those of point i are starts[i] to starts[i + 1]. Each has a cell, its ray's two angles, and a weight.

    The angles are in `levels` to half a turn, the polar one from the last axis and the azimuth from -pi.
    """

    starts: Array
    cells: Array
    polar: Array
    azimuth: Array
    weights: Array


@inline
def _arctan2(y: Any, x: Any) -> Any:
    """In single precision and to 2e-5, by Hastings' polynomial, in a form that the compiler vectorises."""
    ratio = min(abs(x), abs(y)) / max(abs(x), abs(y), f32(1e-30))
    s = ratio * ratio
    angle = f32(0.999866) + s * (f32(-0.3302995) + s * (f32(0.180141) + s * (f32(-0.085133) + s * f32(0.0208351))))
    angle *= ratio
    angle = f32(np.pi / 2) - angle if abs(y) > abs(x) else angle
    angle = f32(np.pi) - angle if x < 0 else angle
    return -angle if y < 0 else angle


@kernel
def _rule(cells: int, spacing: float, foot: float, distance: float, step: float) -> tuple[Array, Array]:
    """The middles and widths, in cells, of the tiles along one axis. None spans much more than the angle `step`."""
    if cells == 1 or spacing <= step * distance:
        return np.arange(cells) + 0.5, np.ones(cells)
    nearest, scale = min(max(foot / spacing, 0.0), cells), distance / spacing
    first = CROWDING * np.arcsinh(np.arcsinh(-nearest / scale) / CROWDING)
    last = CROWDING * np.arcsinh(np.arcsinh((cells - nearest) / scale) / CROWDING)
    count = int((last - first) / (NEAR * step)) + 1
    middles, widths = np.empty(count), np.empty(count)
    for i in range(count):
        t = (first + (i + 0.5) * (last - first) / count) / CROWDING
        middles[i] = nearest + scale * np.sinh(CROWDING * np.sinh(t))
        widths[i] = scale * np.cosh(CROWDING * np.sinh(t)) * np.cosh(t) * (last - first) / count
    return middles, widths


@kernel
def _measure(rays: Array, normal: Array, dim: int, levels: int, weights: Array, polar: Array, azimuth: Array) -> None:
    """Multiplies the weights by |w . normal| / r^dim, and finds the angles of the rays (3, tiles)."""
    scale, xs, ys, zs = f32(levels / np.pi), rays[0], rays[1], rays[2]
    a, b, c = f32(normal[0]), f32(normal[1]), f32(normal[2])
    for at in range(len(weights)):
        x, y, z = xs[at], ys[at], zs[at]
        square = x * x + y * y + z * z
        weights[at] *= abs(a * x + b * y + c * z) / (square * (square if dim == 3 else np.sqrt(square)))
        polar[at] = np.int32(_arctan2(np.sqrt(x * x + y * y), z) * scale + f32(0.5))
        azimuth[at] = np.int32((_arctan2(y, x) + f32(np.pi)) * scale + f32(0.5))


@inline
def _between(middle: float, cells: int) -> tuple[int, float]:
    """The cell whose centre is the last before this place, and the share of the next."""
    place = min(max(middle - 0.5, 0.0), cells - 1.0)
    return int(place), place - int(place)


@kernel
def _rules(side: Side, point: Array, height: float, step: float) -> Rules:
    """`_rule` along both axes of the side, and whether any tile is other than a cell."""
    shape, spacing, (_, b, c) = side.shape, side.spacing, side.axes
    beside = max(-point[b], point[b] - shape[b] * spacing[b], 0.0)
    above = max(-point[c], point[c] - shape[c] * spacing[c], 0.0)
    distance = np.sqrt(height**2 + beside**2 + above**2)
    p, dp = _rule(shape[b], spacing[b], point[b], distance, step)
    q, dq = _rule(shape[c], spacing[c], point[c], distance, step)
    return p, dp, q, dq, max(spacing[b], spacing[c] * (side.dim - 2)) > step * distance


@kernel
def _own_tiles(side: Side, point: Array, height: float, rules: Rules, normal: Array, levels: int, tiles: Tiles) -> None:
    """Sets the angles and weights of one point's tiles, row after row."""
    (axis, b, c), (p, dp, q, dq, _) = side.axes, rules
    rays = np.empty((3, len(p) * len(q)), f32)
    rays[axis] = height
    along, up, weights = rays[b], rays[c], tiles.weights[: len(p) * len(q)]
    heights, widths = (point[c] - q * side.spacing[c]).astype(f32), (dq * side.spacing[c]).astype(f32)
    for i in range(len(p)):
        offset, size = f32(point[b] - p[i] * side.spacing[b]), f32(abs(height) * dp[i] * side.spacing[b])
        for j in range(len(q)):
            at = np.uint64(i * len(q) + j)
            along[at], up[at], weights[at] = offset, heights[j], size * widths[j]
    _measure(rays, normal, side.dim, levels, weights, tiles.polar, tiles.azimuth)


@kernel
def _shared_out(side: Side, p: Array, q: Array, own: Tiles, tiles: Tiles) -> int:
    """Shares each tile at (p, q) among the four cells around it, and returns how many shares there are."""
    rows, columns, filled = side.shape[side.axes[1]], side.shape[side.axes[2]], 0
    for i in range(len(p)):
        row, down = _between(p[i], rows)
        for j in range(len(q)):
            (column, right), at = _between(q[j], columns), i * len(q) + j
            for corner in range(4):
                share = (down if corner & 1 else 1 - down) * (right if corner & 2 else 1 - right)
                if share > 0:
                    tiles.cells[filled] = (row + corner % 2) * columns + column + corner // 2
                    tiles.polar[filled], tiles.azimuth[filled] = own.polar[at], own.azimuth[at]
                    tiles.weights[filled] = own.weights[at] * share
                    filled += 1
    return filled


@kernel
def _room(points: int, count: int) -> Tiles:
    starts, cells = np.zeros(points + 1, np.int64), np.empty(count, np.uint32)
    return Tiles(starts, cells, np.empty(count, np.uint16), np.empty(count, np.uint16), np.empty(count, f32))


@kernel
def tiles_of(side: Side, points: Array, heights: Array, normal: Array, step: float, levels: int) -> Tiles:
    """For points (n, 3), counted from the prism's lower corner. `heights` are their signed distances from the side."""
    rules = [_rules(side, points[index], heights[index], step) for index in range(len(points))]
    tiles = _room(len(points), sum([len(rule[0]) * len(rule[2]) * (4 if rule[4] else 1) for rule in rules]))
    starts, cells, polar, azimuth, weights = tiles
    for index, rule in enumerate(rules):
        (p, _, q, _, near), at = rule, starts[index]
        count, rest = len(p) * len(q), Tiles(starts, cells[at:], polar[at:], azimuth[at:], weights[at:])
        own = _room(0, count) if near else rest
        _own_tiles(side, points[index], heights[index], rule, normal, levels, own)
        if near:
            count = _shared_out(side, p, q, own, rest)
        else:
            cells[at : at + count] = np.arange(count)
        starts[index + 1] = at + count
    end = starts[-1]
    return Tiles(starts, cells[:end], polar[:end], azimuth[:end], weights[:end])
