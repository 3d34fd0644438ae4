"""Compiled line integrals through an image of constant cells, and their transposes.

A beam is followed from layer to layer along the axis on which it advances fastest. In each it covers a box, at most a
cell wide, that stands for its own width and for its slant across the layer. Lengths are in cells, and images have a
margin of PAD zeros on every side, so that no index needs a check.
"""

from typing import Any

import numpy as np

from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...numerics.compiled import bare, inline, kernel
from ...numerics.lanes import add, get, put, zero

PAD = 2
RUN = 16
"""The cells along x1 that move between ranks together."""
WIDEST = 1.1
"""A pixel whose beam is wider than so many cells is traced as several beams."""
_HALF, _ONE, _THIN = np.float32(0.5), np.float32(1), np.float32(1e-4)


def beam_offsets(panel: Panel, grid: Grid) -> list[Array]:
    """Where a pixel's beams lie, in steps of u[ and of v] from its centre."""
    return [(np.arange(count) + 0.5) / count - 0.5 for count in np.ceil(panel.beam(grid) / WIDEST).clip(1)]


@inline
def box(centre: float, slope: float, width: float) -> tuple[Any, Any]:
    """The first of the two cells that the box may touch, and the share of the second."""
    size = min(np.sqrt(slope * slope + width * width + _THIN), _ONE)
    cell = np.int32(centre - _HALF)
    return cell, min(max((centre - np.float32(cell + 1)) / size + _HALF, np.float32(0)), _ONE)


@kernel
def through_planes(image: Array, paths: Array, places: Array, sums: Array, back: bool) -> None:
    """Adds to `sums` the integrals through a flattened plane, or a block of planes. With `back`, the transpose.

    A beam's row of `paths` is (centre, slope, width, widening, length a layer), from its first layer on, and its row
    of `places` is (entry of `sums`, first layer's offset, layers, stride of a layer, stride across).
    """
    most = places[:, 2].max()
    cells, shares = np.empty(most, dtype=np.int32), np.empty(most, dtype=np.float32)
    for beam in range(len(paths)):
        centre, slope, width, widening, length = paths[beam]
        entry, offset, layers, along, across = places[beam]
        for k in range(layers):
            cell, shares[k] = box(centre + slope * np.float32(k), slope, width + widening * np.float32(k))
            cells[k] = offset + k * along + cell * across
        if back:
            value = length * get(sums, entry)
            for k in range(np.uint32(layers)):
                i, second = cells[k], shares[k] * value
                put(image, i, get(image, i) + (value - second))
                put(image, i + across, get(image, i + across) + second)
        else:
            total = zero(image)
            for k in range(np.uint32(layers)):
                first = get(image, cells[k])
                total += first + shares[k] * (get(image, cells[k] + across) - first)
            put(sums, entry, get(sums, entry) + length * total)


@kernel
def through_volume(
    runs: Array, places: Array, shape: Array, frames: Array, spacing: Array, offsets: Array, sums: Array, back: bool
) -> None:
    """As `through_planes`, for any panel in 3-D. `sums` is (rows, shots, columns).

    The image has this `shape`. `places` holds, for each run of its cells and of a margin, the row of `runs` with their
    values; a row of one entry stands for all of them. `frames` (shots, 2, 3, 3) holds where the first pixel's ray
    starts and ends, and how those move with u and v. `offsets` places a pixel's beams, and its last row is their width.
    """
    strides = np.array([places.shape[1] * places.shape[2] * RUN, places.shape[2] * RUN, 1])
    work = np.empty((2, 3)), np.empty(shape.max() + 8, np.int32), np.empty((2, shape.max() + 8), np.float32)
    image = runs.reshape(-1), places.reshape(-1), np.uint32(runs.shape[1])
    for shot in range(sums.shape[1]):
        _beams(image, strides, shape, frames[shot], spacing, offsets, work, sums[:, shot], back)


@bare
def _beams(
    image: tuple, strides: Array, shape: Array, frame: Array, spacing: Array, offsets: Array, work: tuple, sums: Array,
    back: bool,
) -> None:  # fmt: skip
    """Those of one shot."""
    (flat, table, width), (ray, cells, shares), beams = image, work, len(offsets) - 1
    s, d, near, far, f, g = ray[0], ray[1], frame[0], frame[1], shares[0], shares[1]
    for row in range(sums.shape[0]):
        for index in range(sums.shape[1] * beams):
            column, beam = np.uint32(index) // np.uint32(beams), np.uint32(index) % np.uint32(beams)
            u, v, length = column + offsets[beam, 0], row + offsets[beam, 1], 0.0
            for a in range(3):
                s[a] = near[0, a] + u * near[1, a] + v * near[2, a]
                d[a] = far[0, a] + u * far[1, a] + v * far[2, a] - s[a]
                length += (d[a] * spacing[a]) ** 2
            m = int(abs(d[1]) > abs(d[0]))
            m = 2 if abs(d[2]) > abs(d[m]) else m
            a, b = (1, 2, 0)[m], (2, 0, 1)[m]
            start, stop = max(0, s[m] + min(d[m], 0)), min(shape[m], s[m] + max(d[m], 0))
            for side in a, b:
                rate = d[m] / (d[side] if abs(d[side]) > 1e-12 else 1e-12)
                one, other = (-0.5 - s[side]) * rate, (shape[side] + 0.5 - s[side]) * rate
                start, stop = max(start, s[m] + min(one, other)), min(stop, s[m] + max(one, other))
            if start >= stop:
                continue
            low = int(start + 0.5)
            layers, ahead = np.uint32(int(stop + 0.5) - low), low + 0.5 - s[m]
            one, other = _path(frame, s, d, a, m, ahead, offsets[-1]), _path(frame, s, d, b, m, ahead, offsets[-1])
            p, q, along = np.int32(strides[a]), np.int32(strides[b]), np.int32(strides[m])
            origin = np.int32(PAD * (strides[0] + strides[1]) + RUN + low * along - PAD * (p + q))
            for k in range((layers + np.uint32(7)) // np.uint32(8) * np.uint32(8)):
                i, f[k] = box(one[0] + one[1] * np.float32(k), one[1], one[2] + one[3] * np.float32(k))
                j, g[k] = box(other[0] + other[1] * np.float32(k), other[1], other[2] + other[3] * np.float32(k))
                cells[k] = origin + np.int32(k) * along + i * p + j * q
            length = np.sqrt(length) / abs(d[m]) / beams
            value, total = np.float32(length * sums[row, column]), np.float32(0)
            for k in range(layers):
                w, x = _address(table, width, cells[k]), _address(table, width, cells[k] + p)
                y, z = _address(table, width, cells[k] + q), _address(table, width, cells[k] + p + q)
                if back:
                    upper = value * g[k]
                    lower = value - upper
                    add(flat, w, lower * (_ONE - f[k]))
                    add(flat, x, lower * f[k])
                    add(flat, y, upper * (_ONE - f[k]))
                    add(flat, z, upper * f[k])
                else:
                    lower = get(flat, w) + f[k] * (get(flat, x) - get(flat, w))
                    upper = get(flat, y) + f[k] * (get(flat, z) - get(flat, y))
                    total += lower + g[k] * (upper - lower)
            if not back:
                sums[row, column] += length * total


@inline
def _path(frame: Array, s: Array, d: Array, a: int, m: int, ahead: float, sides: Array) -> tuple[Any, Any, Any, Any]:
    """A beam's centre, slope, width and widening along the axis a, in the layer so far `ahead` of its start."""
    slope = d[a] / d[m]
    first = _width(frame[0], a, m, slope, sides)
    spread = (_width(frame[1], a, m, slope, sides) - first) / d[m]
    centre, width = PAD + s[a] + slope * ahead, first + spread * ahead
    return np.float32(centre), np.float32(slope), np.float32(width), np.float32(spread)


@inline
def _width(frame: Array, a: int, m: int, slope: float, sides: Array) -> float:
    """That of a beam along the axis a, at one of its ends."""
    along_u, along_v = (frame[1, a] - slope * frame[1, m]) * sides[0], (frame[2, a] - slope * frame[2, m]) * sides[1]
    return np.sqrt(along_u * along_u + along_v * along_v)


@inline
def _address(table: Array, width: int, cell: int) -> int:
    return table[np.uint64(cell) // np.uint64(RUN)] * np.int64(width) + (cell & np.int64(width) - 1)
