"""A piecewise constant field from the facets across which it jumps, with no voxels.

The value at a point is the sum of the jumps met by a line that comes from y = -infinity. Facets are sorted into
columns over the (x1, x2) plane, so that a point tests only the few in its own column.
"""

import numpy as np

from ...errors import require
from ...experiment.geometry import Array
from ...experiment.shapes import Shape
from ...measurement.positions import Indices
from ...numerics.compiled import compiled, inline

_MAX_ENTRIES = 4_000_000


class Solid(Shape):
    """`jumps` holds, for each oriented facet, the step in the number of covering cells and in their total value.

    With `value`, that is the value wherever the number is not zero or, with `parity`, odd.
    """

    def __init__(
        self, points: Array, facets: Indices, jumps: Array, dim: int, value: float | None = None, parity: bool = False
    ) -> None:
        corners = points[facets]
        if points.shape[1] == 2:  # A segment is the foot of a triangle that stands on the plane x2 = 0.
            corners = np.insert(corners[:, [0, 1, 0]], 1, [0.0, 0.0, 1.0], axis=2)
        self._lower, self._upper = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        self._axes, self._value, self._mask = [0, 1, 2] if dim == 3 else [0, 2], value, 1 if parity else -1
        met = np.ptp(corners[:, :, :2], axis=1).all(axis=1)
        if dim == 2:
            met &= (corners[:, :, 1].min(axis=1) <= 0) & (corners[:, :, 1].max(axis=1) > 0)
        require(met.any(), "the mesh has no volume" if dim == 3 else "the mesh misses the plane x2 = 0 of a 2-D case")
        corners, jumps = corners[met], jumps[met]
        shape = np.array([4096, 1]) if dim == 2 else np.full(2, int(np.clip(4 * np.sqrt(len(corners)), 128, 1024)))
        self._columns = _columns(corners, self._lower, self._upper, shape)
        order = np.argsort(corners[:, :, 1], axis=1, kind="stable")
        turn = np.where((order[:, 1] - order[:, 0]) % 3 == 1, 1.0, -1.0)
        self._facets = np.column_stack(
            [_edges(np.take_along_axis(corners, order[..., None], 1)), jumps * turn[:, None]]
        )

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._lower[self._axes], self._upper[self._axes]

    def paint(self, points: Array, under: Array | float) -> Array:
        values = np.array(np.broadcast_to(under, points.shape[:-1]), dtype=float, order="C")
        flat = np.require(points.reshape(-1, len(self._axes)), float, ["C", "W"])
        value = np.nan if self._value is None else float(self._value)
        _paint(values.reshape(-1), flat, self._facets, self._lower, self._upper, *self._columns, value, self._mask)
        return values


def _edges(corners: Array) -> Array:
    """For corners sorted along x2: their nine coordinates, then d(x1, y) / dx2 on the edges 0-2, 0-1 and 1-2."""
    steps = corners[:, [2, 1, 2]] - corners[:, [0, 0, 1]]
    slopes = steps[:, :, ::2] / np.where(steps[:, :, 1:2] > 0, steps[:, :, 1:2], 1.0)
    return np.column_stack([corners.reshape(-1, 9), slopes.reshape(-1, 6)])


def _columns(corners: Array, lower: Array, upper: Array, shape: Indices) -> tuple[Array, Indices, Indices, Indices]:
    """Columns per unit length, their numbers, where each column's list starts, and the lists of facets."""
    while True:
        density = shape / np.maximum(upper - lower, 1e-300)[:2]
        index = np.minimum(((corners[:, :, :2] - lower[:2]) * density).astype(np.intp), shape - 1)
        first, widths = index.min(axis=1), np.ptp(index, axis=1) + 1
        counts = widths.prod(axis=1)
        if counts.sum() <= max(_MAX_ENTRIES, 8 * len(corners)):
            break
        shape = (shape + 1) // 2
    facet = np.repeat(np.arange(len(corners)), counts)
    i, j = np.divmod(np.arange(len(facet)) - (np.cumsum(counts) - counts)[facet], widths[facet, 1])
    column = (first[facet, 0] + i) * shape[1] + first[facet, 1] + j
    starts = np.append(0, np.cumsum(np.bincount(column, minlength=shape.prod())))
    return density, shape, starts, facet[np.argsort(column, kind="stable")]


@inline
def _crossing(facets: Array, f: int, x1: float, x2: float, y: float) -> int:
    """+1 or -1, by orientation, if the facet lies under the point, and otherwise 0.

    Facets that share an edge compute it from the same numbers, so a line through it meets exactly one of them.
    """
    if not facets[f, 1] <= x2 < facets[f, 7]:
        return 0
    corner, edge = (0, 11) if x2 < facets[f, 4] else (3, 13)
    s, t = x2 - facets[f, 1], x2 - facets[f, corner + 1]
    long, short = facets[f, 0] + s * facets[f, 9], facets[f, corner] + t * facets[f, edge]
    if (x1 < long) == (x1 < short):
        return 0
    y_long, y_short = facets[f, 2] + s * facets[f, 10], facets[f, corner + 2] + t * facets[f, edge + 1]
    if y < y_long + (x1 - long) / (short - long) * (y_short - y_long):
        return 0
    return 1 if x1 < long else -1


@compiled()
def _paint(
    values: Array, points: Array, facets: Array, lower: Array, upper: Array, density: Array, shape: Indices,
    starts: Indices, lists: Indices, value: float, mask: int,
) -> None:  # fmt: skip
    for p in range(len(points)):
        x1, x2, y = points[p, 0], points[p, 1] if points.shape[1] == 3 else 0.0, points[p, -1]
        if not (lower[0] <= x1 < upper[0] and lower[1] <= x2 < upper[1] and lower[2] <= y < upper[2]):
            continue
        i = min(int((x1 - lower[0]) * density[0]), shape[0] - 1)
        column = i * shape[1] + min(int((x2 - lower[1]) * density[1]), shape[1] - 1)
        count = total = 0.0
        for entry in range(starts[column], starts[column + 1]):
            f = lists[entry]
            sign = _crossing(facets, f, x1, x2, y)
            if sign:
                count += sign * facets[f, 15]
                total += sign * facets[f, 16]
        if int(count) & mask:
            values[p] = max(total / count, 0.0) if np.isnan(value) else value
