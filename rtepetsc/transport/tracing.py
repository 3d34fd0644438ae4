"""Compiled line integrals through an image of constant cells, and their transposes.

A beam is followed from layer to layer along the axis on which it advances fastest. In each it covers a box, at most a
cell wide, that stands for its own width and for its slant across the layer. Lengths are in cells, and images have a
margin of PAD zeros on every side, so that no index needs a check.
"""

from typing import Any

import numpy as np

from ..experiment.geometry import Array
from ..numerics.compiled import inline, kernel
from ..numerics.lanes import get, put, zero

PAD = 2
_HALF, _ONE, _THIN = np.float32(0.5), np.float32(1), np.float32(1e-4)


@inline
def _box(centre: float, slope: float, width: float) -> tuple[Any, Any]:
    """The first of the two cells that the box may touch, and the share of the second."""
    size = min(np.sqrt(slope * slope + width * width + _THIN), _ONE)
    cell = np.int32(centre - _HALF)
    return cell, min(max((centre - np.float32(cell + 1)) / size + _HALF, np.float32(0)), _ONE)


@kernel
def through_planes(image: Array, paths: Array, places: Array, sums: Array, back: bool) -> None:
    """Adds to `sums` the integrals through a flattened plane, or through LANES planes. With `back`, the transpose.

    A beam's row of `paths` is (centre, slope, width, widening, length a layer), from its first layer on, and its row
    of `places` is (entry of `sums`, first layer's offset, layers, stride of a layer, stride across).
    """
    most = places[:, 2].max()
    cells, shares = np.empty(most, dtype=np.int32), np.empty(most, dtype=np.float32)
    for beam in range(len(paths)):
        centre, slope, width, widening, length = paths[beam]
        entry, offset, layers, along, across = places[beam]
        for k in range(layers):
            cell, shares[k] = _box(centre + slope * np.float32(k), slope, width + widening * np.float32(k))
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
def through_volume(image: Array, vectors: Array, spacing: Array, offsets: Array, sums: Array, back: bool) -> None:
    """As `through_planes`, for any panel in 3-D. `sums` is (rows, shots, columns).

    `vectors` holds each shot's source, first pixel, u and v, in the image's indices. `offsets` places the beams of a
    pixel, in steps of u and v from its centre, and its last row is their width.
    """
    flat, shape = image.reshape(-1), np.array(image.shape)
    strides, d = np.array([shape[1] * shape[2], shape[2], 1]), np.empty(3)
    cells, shares = np.empty((2, shape.max()), dtype=np.int32), np.empty((2, shape.max()), dtype=np.float32)
    for row, shot, column in np.ndindex(sums.shape):
        source, first, u, v = vectors[shot, 0], vectors[shot, 1], vectors[shot, 2], vectors[shot, 3]
        for beam in range(len(offsets) - 1):
            m, length = 0, 0.0
            for a in range(3):
                d[a] = first[a] + (column + offsets[beam, 0]) * u[a] + (row + offsets[beam, 1]) * v[a] - source[a]
                m, length = a if abs(d[a]) > abs(d[m]) else m, length + (d[a] * spacing[a]) ** 2
            start, stop = max(PAD, min(source[m], source[m] + d[m])), min(shape[m] - PAD, source[m] + max(d[m], 0))
            for a in ((m + 1) % 3, (m + 2) % 3):
                rate = d[m] / (d[a] if abs(d[a]) > 1e-12 else 1e-12)
                one, other = (PAD - 0.5 - source[a]) * rate, (shape[a] - PAD + 0.5 - source[a]) * rate
                start, stop = max(start, source[m] + min(one, other)), min(stop, source[m] + max(one, other))
            if start >= stop:
                continue
            low = int(start + 0.5)
            layers = int(stop + 0.5) - low
            for side, a in enumerate(((m + 1) % 3, (m + 2) % 3)):
                slope, far = d[a] / d[m], low + 0.5 - source[m]
                spread = np.hypot((u[a] - slope * u[m]) * offsets[-1, 0], (v[a] - slope * v[m]) * offsets[-1, 1]) / d[m]
                centre, width = np.float32(source[a] + slope * far), np.float32(spread * far)
                step, widening = np.float32(slope), np.float32(spread)
                for k in range(layers):
                    cells[side, k], shares[side, k] = _box(
                        centre + step * np.float32(k), step, width + widening * np.float32(k)
                    )
            p, q = strides[(m + 1) % 3], strides[(m + 2) % 3]
            length = np.sqrt(length) / abs(d[m]) / (len(offsets) - 1)
            value, total = np.float32(length * sums[row, shot, column]), np.float32(0)
            for k in range(layers):
                i, f, g = (low + k) * strides[m] + cells[0, k] * p + cells[1, k] * q, shares[0, k], shares[1, k]
                for j, share in ((i, _ONE - g), (i + q, g)):
                    if back:
                        put(flat, j, get(flat, j) + value * share * (_ONE - f))
                        put(flat, j + p, get(flat, j + p) + value * share * f)
                    else:
                        total += share * ((_ONE - f) * get(flat, j) + f * get(flat, j + p))
            if not back:
                sums[row, shot, column] += length * total
