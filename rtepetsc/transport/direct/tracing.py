"""Compiled line integrals through an image of constant cells, and their transposes.

A beam is followed from layer to layer along the axis on which it advances fastest. In each it covers a box, at most a
cell wide, that stands for its own width and for its slant across the layer. Lengths are in cells, and images have a
margin of PAD zeros on every side, so that no index needs a check.
"""

from typing import Any

import numpy as np

from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...numerics.compiled import inline, kernel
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
    flat, table, width, beams = runs.reshape(-1), places.reshape(-1), runs.shape[1], len(offsets) - 1
    strides = np.array([places.shape[1] * places.shape[2] * RUN, places.shape[2] * RUN, 1])
    origin, s, d = PAD * (strides[0] + strides[1]) + RUN, np.empty(3), np.empty(3)
    cells, shares = np.empty((2, shape.max()), dtype=np.int32), np.empty((2, shape.max()), dtype=np.float32)
    for row, shot, column, beam in np.ndindex((*sums.shape, beams)):
        near, far, m, length = frames[shot, 0], frames[shot, 1], 0, 0.0
        u, v = column + offsets[beam, 0], row + offsets[beam, 1]
        for a in range(3):
            s[a] = near[0, a] + u * near[1, a] + v * near[2, a]
            d[a] = far[0, a] + u * far[1, a] + v * far[2, a] - s[a]
            m = a if abs(d[a]) > abs(d[m]) else m
            length += (d[a] * spacing[a]) ** 2
        start, stop = max(0, s[m] + min(d[m], 0)), min(shape[m], s[m] + max(d[m], 0))
        for a in ((m + 1) % 3, (m + 2) % 3):
            rate = d[m] / (d[a] if abs(d[a]) > 1e-12 else 1e-12)
            one, other = (-0.5 - s[a]) * rate, (shape[a] + 0.5 - s[a]) * rate
            start, stop = max(start, s[m] + min(one, other)), min(stop, s[m] + max(one, other))
        if start >= stop:
            continue
        low = int(start + 0.5)
        layers, ahead = int(stop + 0.5) - low, low + 0.5 - s[m]
        for side, a in enumerate(((m + 1) % 3, (m + 2) % 3)):
            slope = d[a] / d[m]
            first = _width(near, a, m, slope, offsets[-1])
            spread = (_width(far, a, m, slope, offsets[-1]) - first) / d[m]
            centre, size = np.float32(PAD + s[a] + slope * ahead), np.float32(first + spread * ahead)
            step, widening = np.float32(slope), np.float32(spread)
            for k in range(layers):
                along = np.float32(k)
                cells[side, k], shares[side, k] = box(centre + step * along, step, size + widening * along)
        p, q = strides[(m + 1) % 3], strides[(m + 2) % 3]
        length = np.sqrt(length) / abs(d[m]) / beams
        value, total = np.float32(length * sums[row, shot, column]), np.float32(0)
        for k in range(layers):
            i = origin + (low + k) * strides[m] + (cells[0, k] - PAD) * p + (cells[1, k] - PAD) * q
            f, g = shares[0, k], shares[1, k]
            for j, share in ((i, _ONE - g), (i + q, g)):
                left, right = _address(table, width, j), _address(table, width, j + p)
                if back:
                    add(flat, left, value * share * (_ONE - f))
                    add(flat, right, value * share * f)
                else:
                    total += share * ((_ONE - f) * get(flat, left) + f * get(flat, right))
        if not back:
            sums[row, shot, column] += length * total


@inline
def _width(frame: Array, a: int, m: int, slope: float, sides: Array) -> float:
    """That of a beam along the axis a, at one of its ends."""
    along_u, along_v = (frame[1, a] - slope * frame[1, m]) * sides[0], (frame[2, a] - slope * frame[2, m]) * sides[1]
    return np.sqrt(along_u * along_u + along_v * along_v)


@inline
def _address(table: Array, width: int, cell: int) -> int:
    return table[np.uint64(cell) // np.uint64(RUN)] * width + (cell & width - 1)
